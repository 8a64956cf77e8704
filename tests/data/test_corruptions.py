from dataclasses import replace

import numpy as np
import pytest
from scipy import signal

from ppg2abp import Recording, UserError
from ppg2abp.data import corruptions
from ppg2abp.data.excerpt import windows_within
from ppg2abp.data.simulator import simulate
from ppg2abp.recording import Channel

FS_HZ = 100.0
TIME_S = np.arange(30_000) / FS_HZ
SINE = 5 + np.sin(2 * np.pi * TIME_S)  # its height is 2


def spoilt(name, level, ppg=SINE, **more):
    return getattr(corruptions, name)(ppg, FS_HZ, level, np.random.default_rng(0), **more)


@pytest.mark.parametrize(
    "name", ["noise", "wander", "arm_swing", "frame_rate", "gain_step", "clipping", "dropouts"]
)
def test_a_corruption_fades_to_nothing_at_level_0(name):
    assert np.array_equal(spoilt(name, 0), SINE)


@pytest.mark.parametrize(("name", "top_hz"), [("noise", 10), ("wander", 0.6)])
def test_noise_has_its_sd_and_its_band(name, top_hz):
    added = spoilt(name, 0.25) - SINE
    hz, power = signal.welch(added, FS_HZ, nperseg=4096)
    assert added.std() == pytest.approx(0.5)
    assert hz[power > power.max() / 20].max() == pytest.approx(top_hz, abs=0.06)


def test_the_swing_is_as_tall_as_asked_and_at_a_walk():
    added = spoilt("arm_swing", 1.5) - SINE
    hz, power = signal.welch(added, FS_HZ, nperseg=2048)
    assert np.ptp(added) == pytest.approx(3) and 0.75 < hz[power.argmax()] < 1.05


def test_a_camera_joins_its_frames_by_lines_and_jitter_mistimes_them():
    lines = np.interp(TIME_S, TIME_S[::20], SINE[::20])
    assert spoilt("frame_rate", 200)[:-20] == pytest.approx(lines[:-20])
    late_s = (spoilt("jitter", 20, TIME_S) - TIME_S)[100:-100:10]  # every third frame
    assert late_s.std() == pytest.approx(0.02, rel=0.05)


def test_the_wristband_has_the_gain_of_its_three_filters():
    gain = 1 / np.hypot(1, 1 / 1) / np.hypot(1, 1 / 2) / (1 + (1 / 3) ** 8)  # at 1 Hz
    assert np.ptp(spoilt("wristband", 4)[2000:-2000]) == pytest.approx(2 * gain, rel=1e-3)


def test_gain_clipping_and_dropouts_do_what_their_levels_say():
    ratio = spoilt("gain_step", 2, middle_s=100) / SINE
    assert set(ratio[:10_000]) == {1} and set(ratio[10_000:]) == {0.25}
    assert spoilt("clipping", 1 / 3).max() == pytest.approx(5.5, abs=0.03)
    assert (np.diff(spoilt("dropouts", 0.3)) == 0).mean() == pytest.approx(0.3, abs=0.06)


def test_gaps_and_the_reference_stay_and_every_colour_is_spoilt_alike():
    ppg = np.where((TIME_S > 10) & (TIME_S < 12), np.nan, SINE)
    channels = {"green": Channel(3 * ppg, FS_HZ), "ecg": Channel(SINE, FS_HZ)}
    clean = Recording(ppg, FS_HZ, abp=SINE, channels=channels)
    noisy = corruptions.corrupted(clean, corruptions.noise, 0.5, [1], 0)
    assert np.array_equal(np.isnan(noisy.ppg), np.isnan(ppg)) and np.nanstd(noisy.ppg - ppg) > 0.9
    assert noisy.channels["green"].values == pytest.approx(3 * noisy.ppg, nan_ok=True)
    assert noisy.abp is SINE and noisy.channels["ecg"].values is SINE and clean.ppg is not noisy.ppg


def test_artefacts_are_cut_from_what_the_gate_rejects(tmp_path):
    ppg = simulate(subject=0, duration_s=33, motion=0).ppg
    np.save(tmp_path / "clean.npy", ppg)
    with pytest.raises(UserError, match="clean.npy: the quality gate finds no artefact"):
        corruptions.Artefacts(str(tmp_path / "clean.npy"), fs=125)
    ppg[1024:2048] = ppg.mean() + np.ptp(ppg) * np.sin(2 * np.pi * 6 * np.arange(1024) / 125)
    np.save(tmp_path / "shaken.npy", ppg)
    artefacts = corruptions.Artefacts(str(tmp_path / "shaken.npy"), fs=125)
    added = artefacts(SINE, FS_HZ, 2, np.random.default_rng(0)) - SINE
    hz, power = signal.welch(added, FS_HZ)
    assert hz[power.argmax()] == pytest.approx(6, abs=0.4) and 3 < np.ptp(added) < 4.5


def test_the_cap_shortens_people_before_it_drops_any(simulated_set):
    hour_each = replace(simulated_set, records=simulated_set.records.assign(windows=440))
    assert windows_within(hour_each, np.inf).tolist() == [440] * 12
    assert windows_within(hour_each, 6 * 3600).tolist() == [219] * 12
    fewer = windows_within(hour_each, 3600)
    assert fewer.tolist() == [109] * 4
    assert [name[-3:] for name in fewer.index] == ["000", "004", "007", "011"]
