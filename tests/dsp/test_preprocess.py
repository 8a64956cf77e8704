from dataclasses import asdict

import numpy as np
import pytest

from ppg2abp.dsp import batches, preprocess
from ppg2abp.dsp.preprocess import Preprocess
from ppg2abp.errors import UserError

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@pytest.mark.parametrize("name", ["default", "paper_literal", "sech_paper", "sinbp_paper"])
def test_rate_gain_and_offset_do_not_matter(pulse, windows_of, config, name):
    settings = Preprocess(**config("preprocess", name))
    assert Preprocess(**asdict(settings)) == settings
    wanted = windows_of(pulse(30, 125), 125, name)
    assert wanted.ppg[:].shape == (3, settings.window_samples)
    np.testing.assert_allclose(wanted.table.start_s, np.arange(3) * settings.window_s)
    for fs_hz, gain, offset in ((30, 1, 1e6), (64, 1e-6, -3), (1000, 1e6, 0)):
        found = windows_of(gain * pulse(30, fs_hz) + offset, fs_hz, name)
        assert found.table.accepted.all()
        np.testing.assert_allclose(found.ppg[:], wanted.ppg[:], atol=0.04)
        np.testing.assert_allclose(found.table.amplitude, gain * wanted.table.amplitude, rtol=0.03)
        np.testing.assert_allclose((found.table.dc - offset) / gain, wanted.table.dc, rtol=0.02)


def test_device_rate_removes_what_a_camera_cannot_see(config, pulse):
    given = config("preprocess") | {"high_hz": 50}
    x = pulse(30, 125) + 0.2 * np.sin(2 * np.pi * 20 * np.arange(3750) / 125)
    rough = [
        np.diff(preprocess.make_windows(preprocess.Recording(x, 125), settings, {}).ppg[1], 2).std()
        for settings in (Preprocess(**given), Preprocess(**given | {"device_fs_hz": 30}))
    ]
    assert rough[1] < rough[0] / 10


@pytest.mark.parametrize("hole", [np.nan, np.inf])
def test_a_gap_has_a_row_and_nothing_crosses_it(pulse, windows_of, hole):
    x = pulse(42)
    x[1090:1101] = hole
    plain = windows_of(x)
    x[1101:] = 1000 * x[1101:] + 1e6
    stepped = windows_of(x)
    assert stepped.table.reason.tolist() == ["", "", "gap", "", ""]
    assert not stepped.ppg[2].any() and np.isnan(stepped.table.hr_bpm[2])
    np.testing.assert_allclose(stepped.ppg[:], plain.ppg[:], atol=1e-5)


@pytest.mark.parametrize("duration_s", [3, 20])
def test_nothing_but_gaps(pulse, windows_of, duration_s):
    x = pulse(duration_s)
    x[np.arange(len(x)) % 100 > 90] = np.nan
    assert set(windows_of(x).table.reason) == {"gap"}


@pytest.mark.parametrize("name", ["default", "sech_paper", "sinbp_paper"])
def test_blocks_do_not_show(pulse, windows_of, monkeypatch, name):
    x = pulse(120) + np.random.default_rng(0).normal(size=7680).cumsum() / 100
    whole = windows_of(x, preprocess=name).ppg[:]
    monkeypatch.setattr(batches, "BLOCK_SAMPLES", 2048)
    np.testing.assert_allclose(windows_of(x, preprocess=name).ppg[:], whole, atol=1e-3)


def test_margin_is_enough_for_a_buffer(pulse, windows_of, config):
    around = int(np.ceil(Preprocess(**config("preprocess")).margin_s / 8.192))
    x = pulse(130, 125)
    buffer = x[(7 - around) * 1024 : (8 + around) * 1024]
    np.testing.assert_allclose(
        windows_of(buffer, 125).ppg[around], windows_of(x, 125).ppg[7], atol=1e-3
    )


@pytest.mark.parametrize("duration_s", [2, 2.1, 5, 8.1])
@pytest.mark.parametrize("bpm", [65, 90, 140])
def test_a_short_clip_is_continued_in_time(pulse, windows_of, duration_s, bpm):
    clip = windows_of(pulse(duration_s, 1000, bpm), 1000)
    (row,) = clip.table.itertuples()
    assert row.short and row.accepted and row.end_s == duration_s
    assert row.hr_bpm == pytest.approx(bpm, abs=1.5)
    whole, real = windows_of(pulse(30, 125, bpm), 125).ppg[0], int(duration_s * 125)
    assert np.corrcoef(clip.ppg[0][:real], whole[:real])[0, 1] > 0.98
    assert np.corrcoef(clip.ppg[0], whole)[0, 1] > 0.9


@pytest.mark.parametrize(
    ("x", "cause"),
    [(np.arange(127), "at least 2 s"), (np.ones(999), "flat"), (np.full(999, np.nan), "finite")],
)
def test_no_signal(windows_of, x, cause):
    with pytest.raises(UserError, match=cause):
        windows_of(x)


@pytest.mark.parametrize(
    "change",
    [
        {"fs_hz": 0},
        {"fs_hz": "fast"},
        {"window_samples": 10},
        {"window_samples": 1000.5},
        {"filter": "elliptic"},
        {"order": 0},
        {"high_hz": 70},
        {"low_hz": float("nan")},
        {"stop_db": None},
        {"detrend_hz": 0},
        {"device_fs_hz": 1},
    ],
)
def test_bad_settings(config, change):
    with pytest.raises(UserError, match=next(iter(change))):
        Preprocess(**config("preprocess") | change)
