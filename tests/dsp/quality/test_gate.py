import numpy as np
import pytest
from scipy import signal

from ppg2abp import read
from ppg2abp.dsp.quality.gate import Gate
from ppg2abp.dsp.quality.stft import column_energy
from ppg2abp.errors import UserError

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.parametrize("bpm", range(40, 181, 20))
def test_clean_pulses_pass_at_their_rate(pulse, windows_of, bpm):
    phase = 2 * np.pi * bpm / 60 * np.arange(1600) / 64
    hiss = 0.01 * np.random.default_rng(bpm).normal(size=1600)
    for x in (
        pulse(25, bpm=bpm) + hiss,
        np.sin(phase) + 0.4 * np.sin(2 * phase + 1),
        np.sin(phase),
    ):
        table = windows_of(x).table
        assert table.accepted.all() and not table.irregular.any()
        np.testing.assert_allclose(table.hr_bpm, bpm, atol=1.5)


@pytest.mark.parametrize(
    "rates",
    [60 / np.random.default_rng(0).uniform(0.5, 1.1, 100), [70, 70, 70, 70, 100, 54], [90, 48]],
    ids=["fibrillation", "ectopic", "bigeminy"],
)
def test_an_irregular_rhythm_is_flagged_not_rejected(pulse, windows_of, rates):
    table = windows_of(pulse(83, bpm=rates)).table
    assert (table.accepted & table.irregular).mean() >= 0.9
    assert table.hr_bpm.median() == pytest.approx(1 / np.mean(1 / np.array(rates)), abs=4)


@pytest.mark.parametrize(
    ("exponent", "low_hz", "high_hz"), [(0, 0, 32), (1, 0, 32), (2, 0, 32), (0, 0.5, 4), (0, 1, 2)]
)
def test_noise_never_passes(windows_of, exponent, low_hz, high_hz):
    hz = np.fft.rfftfreq(2**17, 1 / 64).clip(min=0.01)
    spectrum = np.fft.rfft(np.random.default_rng(0).normal(size=2**17)) * hz ** (-exponent / 2)
    table = windows_of(np.fft.irfft(spectrum * ((hz > low_hz) & (hz <= high_hz)))).table
    assert not table.accepted.any() and (table.reason != "").all()
    assert table.hr_bpm.isna().all() and table.skewness.notna().all()


def test_a_slow_pulse_under_sensor_noise_keeps_its_rate(pulse, windows_of):
    hiss = np.diff(np.random.default_rng(0).normal(size=2501))
    table = windows_of(pulse(2500 / 30, 30, 52) + 0.3 * hiss, 30).table
    assert table.accepted.mean() >= 0.5
    np.testing.assert_allclose(table.hr_bpm.dropna(), 52, atol=3)


def held(x, start, stop):
    return np.r_[x[:start], np.full(stop - start, x[start]), x[stop:]]


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (lambda x: held(x, 700 + x[700:760].argmax(), 830), "flat"),
        (lambda x: held(x, 500, 1100), "flat"),
        (lambda x: x.clip(max=0.6), "clipped"),
        (lambda x: x.clip(min=0.6), "clipped"),
        (lambda x: x + 8 * np.exp(-(((np.arange(len(x)) - 800) / 6) ** 2)), "count"),
        (lambda x: x[::-1], "shape"),
        (lambda x: np.round(12 * x), ""),
        (lambda x: x.clip(min=0.08), ""),
    ],
)
def test_reasons_of_whole_windows(pulse, windows_of, config, spoil, reason):
    quality = config("quality") | {"beats": None}
    assert windows_of(spoil(pulse(25)), quality=quality).table.reason[1] == reason


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (lambda x: held(x, 500, 1100), "flat"),
        (lambda x: x.clip(max=0.6), "clipped"),
        (lambda x: x[::-1], "shape"),
        (lambda x: np.round(12 * x), ""),
    ],
)
def test_reasons(pulse, windows_of, spoil, reason):
    assert windows_of(spoil(pulse(25))).table.reason[1] == reason


def test_motion_is_judged_where_there_is_acceleration(pulse, windows_of, config):
    acc_g = np.tile([0.0, 0, 1], (25 * 32, 1))
    acc_g[270:500, 0] = 0.5 * np.sin(np.arange(230) / 4)
    acc_g[[5, 300]] = np.nan
    given = {"ppg": pulse(34), "acc_g": acc_g, "acc_fs_hz": 32}
    assert windows_of(**given).table.reason.tolist() == ["", "motion", "", ""]
    assert windows_of(**given, quality=config("quality") | {"motion": None}).table.accepted.all()


@pytest.mark.parametrize(
    ("hz", "acc_fs_hz", "reason"),
    [(0.08, 50, ""), (20, 50, ""), (0.7, 50, "motion"), (6, 50, "motion"), (2.2, 1, "motion")],
    ids=["tilt", "buzz", "arm", "tremor", "steps on a slow sensor"],
)
def test_only_motion_in_the_pulses_band_counts(pulse, windows_of, hz, acc_fs_hz, reason):
    acc_g = np.tile([0.0, 0, 1], (25 * acc_fs_hz, 1))
    acc_g[:, 0] = 0.4 * np.sin(2 * np.pi * hz * np.arange(len(acc_g)) / acc_fs_hz)
    assert set(windows_of(pulse(25), acc_g=acc_g, acc_fs_hz=acc_fs_hz).table.reason) == {reason}


def test_column_energy_is_the_spectrograms():
    x = np.random.default_rng(0).normal(size=(2, 1024))
    energy = signal.spectrogram(x, window="hann", nperseg=32, noverlap=16)[2].sum(axis=1)
    np.testing.assert_allclose(column_energy(x, 32, 16), energy / energy.max(axis=1)[:, None])


def test_the_papers_gate_passes_resting_rates_only(pulse, windows_of):
    shares = [
        windows_of(pulse(83, bpm=bpm), quality="stft_paper").table.accepted.mean()
        for bpm in (35, 70, 170)
    ]
    assert shares[0] == shares[2] == 0 and shares[1] >= 0.8


def test_no_gate_rejects_only_what_cannot_be_scaled(windows_of):
    table = windows_of(
        held(np.random.default_rng(0).normal(size=1600), 500, 1100), quality="none"
    ).table
    assert table.reason.tolist() == ["", "flat", ""]


@pytest.mark.parametrize(
    ("quality", "cause"),
    [
        ("default", "names with their settings"),
        ({"motoin": None}, "Did you mean 'motion'"),
        ({"motion": True}, "quality.motion is True"),
        ({"motion": {}}, "lacks max_sd_g"),
        ({"motion": {"max_g": 1}}, "max_sd_g"),
        ({"motion": {"max_sd_g": "high"}}, "Give a number"),
        ({"noise": {"mine": {"min_luck": 1}}}, "min_luck"),
        ({"networks": {"version": 99}}, "Upgrade ppg2abp"),
        ({"noise": {"mine": None}}, "needs patterns"),
    ],
)
def test_bad_configs(quality, cause):
    with pytest.raises(UserError, match=cause):
        Gate(quality)


def test_real_wrists(real_data, windows_of):
    def table(name):
        found = read(real_data / "e4" / name)
        return windows_of(found.ppg, acc_g=found.acc_g, acc_fs_hz=found.acc_fs_hz).table

    assert not table("physionet-stress-f07").accepted.any()
    assert not table("twristar/1574622389_A01F11.zip").query("62 < start_s < 354").accepted.any()
    still = table("physionet-stress-f05").query("940 < start_s < 2500")
    assert still.accepted.mean() > 0.8
    assert still.hr_bpm.median() == pytest.approx(74, abs=3)


def test_real_phones(real_data, windows_of):
    folders = sorted((real_data / "phone/welltory").glob("subject_*"))
    assert folders
    for folder in folders:
        found = read(folder / "PPG.csv")
        bpm = 60_000 / np.median(np.array((folder / "RR.txt").read_text().split(), float))
        assert windows_of(found.ppg, found.fs).table.hr_bpm.median() == pytest.approx(bpm, abs=3)
