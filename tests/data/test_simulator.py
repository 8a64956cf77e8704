import numpy as np
from scipy.signal import find_peaks

from ppg2abp.data.simulator import simulate
from ppg2abp.data.sources import list_entries


def test_asking_for_the_ecg_changes_nothing_else():
    plain, full = (simulate(3, 20, motion=0.1, channels=names) for names in ([], ["ecg"]))
    for name in ("ppg", "abp", "acc_g"):
        np.testing.assert_array_equal(getattr(plain, name), getattr(full, name))
    assert not plain.channels and full.channels["ecg"].values.size == full.ppg.size


def test_the_pulse_arrives_sooner_at_a_higher_pressure():
    recording = simulate(1, 600, noise=0, channels=["ecg"])
    r_waves, _ = find_peaks(recording.channels["ecg"].values, height=0.6, distance=40)
    beats = r_waves[:-1, None] + np.arange(60)
    arrival_s = np.diff(recording.ppg[beats]).argmax(axis=1) / recording.fs
    assert 0.2 < np.median(arrival_s) < 0.45
    assert np.corrcoef(arrival_s, recording.abp[beats].max(axis=1))[0, 1] < -0.7


def test_each_subject_has_an_age_and_a_sex():
    listing = list_entries("simulated", demographics=True, subjects=40, duration_s=5)
    pieces = [entry.load(channels=["ecg"])[0][1] for entry in listing.entries]
    assert [piece.person for piece in pieces] == [e.demographics for e in listing.entries]
    assert {piece.person["male"] for piece in pieces} == {0, 1}
    ages, levels = np.transpose([(piece.person["age"], piece.abp.max()) for piece in pieces])
    assert np.corrcoef(ages, levels)[0, 1] > 0.25 and "ecg" in pieces[0].channels
