"""The learnt checks: pulses of every shape pass, also in part, and nothing else does."""

import hashlib

import numpy as np
import pytest

from ppg2abp import Recording, read
from ppg2abp.dsp.learnt.networks import networks_path
from ppg2abp.dsp.preprocess import Preprocess, make_windows
from ppg2abp.recording import Channel

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def times(fs_hz, duration_s=40):
    return np.arange(round(duration_s * fs_hz)) / fs_hz


def hiss(time_s):
    return np.random.default_rng(0).normal(size=len(time_s))


def waves(time_s, intervals_s, *parts, sizes=1):
    """Beats at these intervals in turn, each the sum of bells of (height, centre, width)."""
    age_s = time_s - (np.cumsum(np.resize(intervals_s, 150)) - 2.7)[:, None]
    beats = sum(a * np.exp(-0.5 * ((age_s - at_s) / wide_s) ** 2) for a, at_s, wide_s in parts)
    return np.resize(sizes, 150) @ beats


def ac_coupled(time_s):
    return waves(time_s, 60 / 62, (1, 0.2, 0.05), (-0.55, 0.32, 0.055), (0.07, 0.52, 0.07))


def deep_notch(time_s):
    return waves(time_s, [0.58, 0.7, 0.63, 0.57], (1, 0.12, 0.055), (0.33, 0.36, 0.05))


def lead(time_s):
    return waves(time_s, 1.0, (0.03, 0.1, 0.025), (1, 0.27, 0.012), (0.18, 0.53, 0.04))


def flicker(time_s):
    return np.sin(2 * np.pi * (2.2 * time_s + 0.8 * np.sin(time_s / 8))) + 0.6 * hiss(time_s)


def steps(time_s):
    phase = 2 * np.pi * (0.9 * time_s + 0.05 * np.sin(time_s))
    return np.sin(2 * phase) + 0.3 * np.sin(phase) + 0.3 * np.sin(4 * phase) + 0.12 * hiss(time_s)


@pytest.fixture
def judge_file(tmp_path, config):
    def judge(x, fs_hz, **options):
        path = tmp_path / "signal.csv"
        np.savetxt(path, 500 + 100 * x, "%.2f", header="ppg", comments="")
        preprocess = Preprocess(**config("preprocess"))
        return make_windows(read(path, fs=fs_hz, **options), preprocess, config("quality")).table

    return judge


@pytest.mark.parametrize(
    ("make", "fs_hz", "reason"),
    [
        (lead, 250, "ecg"),
        (lambda t: -lead(t) + 0.02 * hiss(t), 64, "ecg"),
        (lambda t: -(1.2 * t % 1) + 0.02 * hiss(t), 64, "artificial"),
        (lambda t: (t % 1 < 0.15) + 0.02 * hiss(t), 64, "artificial"),
        (lambda t: (1.3 * t % 1 < 0.5) + 0.05 * hiss(t), 30, "artificial"),
        (lambda t: np.sin(0.9 * np.pi * t) ** 3 + np.sin(0.9 * np.pi * t - 0.4), 50, "breathing"),
        (flicker, 25, "no_pulse"),
        (steps, 32, "movement"),
    ],
    ids=["lead", "lead inverted", "sawtooth", "blinking", "square", "breath", "off body", "steps"],
)
def test_what_is_no_pulse_is_refused_by_name(judge_file, make, fs_hz, reason):
    table = judge_file(make(times(fs_hz, 90)), fs_hz)
    assert not table.accepted.any() and table.reason.mode()[0] == reason


@pytest.mark.parametrize("way", [1, -1])
@pytest.mark.parametrize(("make", "bpm"), [(ac_coupled, 62), (deep_notch, 97)])
def test_odd_shapes_are_put_the_right_way_up_and_accepted(judge_file, make, bpm, way):
    table = judge_file(way * make(times(100)), 100)
    assert table.accepted.all() and (table.skewness > 0.5).all()
    np.testing.assert_allclose(table.hr_bpm.mean(), bpm, rtol=0.03)


def test_one_missing_sample_costs_nothing(judge_file, pulse):
    x = pulse(15, 200, 72)
    whole = judge_file(x, 200)
    x[1000] = np.nan
    (row,) = judge_file(x, 200).itertuples()
    assert row.accepted and not row.partial and row.hr_bpm == pytest.approx(72, abs=0.5)
    assert row.amplitude == pytest.approx(whole.amplitude[0], rel=1e-3)


@pytest.mark.parametrize("early", [0.45, 0.8])
@pytest.mark.parametrize("intervals_s", [(0.48, 1.0), (0.6, 1.2)])
def test_bigeminy_has_its_full_rate_and_is_irregular(windows_of, intervals_s, early):
    x = waves(times(64), intervals_s, (1, 0.15, 0.06), (0.35, 0.4, 0.08), sizes=[early, 1])
    table = windows_of(x).table
    assert table.accepted.all() and table.irregular.all()
    np.testing.assert_allclose(table.hr_bpm, 120 / sum(intervals_s), rtol=0.06)


@pytest.mark.parametrize(
    "spoil",
    [
        lambda t, x: x + 8 * np.exp(-(((t - 12.5) / 0.1) ** 2)),
        lambda t, x: x + 3 * (abs(t - 13) < 1.2) * np.convolve(hiss(t), np.hanning(16), "same"),
        lambda t, x: np.where(abs(t - 12) < 1, 0.4, x),
        lambda t, x: x + 100 * (t > 12.5),
        lambda t, x: x - 40 * (t == 12.5),
    ],
    ids=["knock", "shaking", "stuck", "step", "spike"],
)
def test_a_partly_clean_window_is_made_of_its_clean_beats(pulse, windows_of, spoil):
    whole, spoilt = windows_of(pulse(34)), windows_of(spoil(times(64, 34), pulse(34)))
    table = spoilt.table
    assert table.accepted.all() and table.partial.tolist() == [False, True, False, False]
    assert 0.4 <= table.clean_share[1] < 0.95 and table.hr_bpm[1] == pytest.approx(70, abs=1)
    np.testing.assert_allclose(table.amplitude, whole.table.amplitude, rtol=0.15)
    assert np.corrcoef(spoilt.ppg[1], whole.ppg[1])[0, 1] > 0.98


def test_a_mostly_spoilt_window_is_refused(pulse, windows_of):
    time_s = times(64, 25)
    shaking = (abs(time_s - 12.3) < 3.2) * np.convolve(hiss(time_s), np.hanning(16), "same")
    row = windows_of(pulse(25) + shaking).table.iloc[1]
    assert not row.accepted and not row.partial and row.clean_share < 0.4


def test_a_jolt_costs_only_its_beats(pulse, windows_of):
    acc_g = np.tile([0.0, 0, 1], (25 * 32, 1))
    acc_g[380:412, 0] = np.sin(np.arange(32))
    table = windows_of(pulse(25), acc_g=acc_g, acc_fs_hz=32).table
    assert table.accepted.all() and table.partial.tolist() == [False, True, False]
    np.testing.assert_allclose(table.motion_g, [0, 0.25, 0], atol=0.01)


@pytest.mark.parametrize(("swing_hz", "reason"), [(70 / 60, "swing"), (1.75, "")])
def test_a_wave_that_follows_the_arm_is_no_pulse(pulse, windows_of, swing_hz, reason):
    phase = 2 * np.pi * swing_hz * times(32, 25)
    acc_g = np.column_stack([0.08 * np.sin(phase), 0.03 * np.cos(2 * phase), 1 + 0 * phase])
    assert set(windows_of(pulse(25), acc_g=acc_g, acc_fs_hz=32).table.reason) == {reason}


def test_another_colour_saves_a_window_and_keeps_the_first_ones_units(pulse, windows_of):
    time_s, x = times(30, 25), pulse(25, 30)
    red = np.where(abs(time_s - 12.3) < 4.2, x.clip(max=0.5), x)
    alone = windows_of(red, 30).table
    table = windows_of(red, 30, channels={"green": Channel(50 * x, 30)}).table
    assert alone.accepted.tolist() == [True, False, True]
    assert table.accepted.all() and table.colour.tolist() == [0, 2, 0]
    assert table.amplitude[1] < table.amplitude[0]


def test_settings_from_before_these_checks_judge_whole_windows(pulse, windows_of, config):
    old = {k: v for k, v in config("quality").items() if k not in ("beats", "impostor", "swing")}
    x = pulse(25) + 8 * np.exp(-(((times(64, 25) - 12.5) / 0.1) ** 2))
    found = windows_of(x, quality=old)
    assert found.table.reason.tolist() == ["", "count", ""] and found.marks is None


@pytest.mark.parametrize("fs_hz", [20, 64, 500])
def test_the_models_rate_does_not_matter(pulse, config, fs_hz):
    settings = {"fs_hz": fs_hz, "window_samples": 5 * fs_hz + 1, "high_hz": 9}
    x = pulse(21) + 8 * np.exp(-(((times(64, 21) - 7) / 0.1) ** 2))
    preprocess = Preprocess(**config("preprocess") | settings)
    table = make_windows(Recording(x, 64), preprocess, config("quality")).table
    assert table.accepted.all() and table.partial.tolist() == [False, True, False, False]
    np.testing.assert_allclose(table.hr_bpm, 70, atol=1)


@pytest.mark.parametrize(
    ("version", "digest", "then"),
    [
        (
            1,
            "07a9221bd6a66ea3",
            [[0.983, 0.139, 0.021, 0.056], [0.999, 0.019, 0, 0], [0, 0.426, 0.974, 0.984]],
        ),
        (
            2,
            "02b9eaeb6c5162bc",
            [[0.979, 0.109, 0.207, 0.473], [0.998, 0.0, 0.013, 0.722], [0.0, 0.912, 0.188, 0.127]],
        ),
    ],
)
def test_a_released_fit_gives_the_scores_that_it_always_gave(
    windows_of, config, version, digest, then
):
    """Checkpoints name a version. If this fails, add a new version and leave this one as it was."""
    weights = networks_path(version).read_text("utf-8").encode()
    assert hashlib.sha256(weights).hexdigest()[:16] == digest
    time_s = times(64, 34)
    x = deep_notch(time_s) + time_s / 30 * np.sin(time_s**2 / 2) + 0.1 * np.sin(997 * time_s**2)
    table = windows_of(x, quality=config("quality") | {"networks": {"version": version}}).table
    scores = table[["beat_quality", "pulse_score", "impostor_score"]].to_numpy().T
    np.testing.assert_allclose(scores, then, atol=0.003)
