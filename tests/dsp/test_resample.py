import numpy as np
import pytest

from ppg2abp.dsp import resample as module
from ppg2abp.dsp.resample import resample


def wave(count, fs_hz, hz=1.3):
    return np.sin(2 * np.pi * hz * np.arange(count) / fs_hz + 0.4)


@pytest.mark.parametrize("fs_hz", [29.97, 50, 64, 125, 500, 1000])
def test_keeps_the_time_axis(fs_hz):
    out = resample(wave(round(20 * fs_hz), fs_hz), fs_hz, 125)
    assert abs(len(out) - 2500) <= 2
    np.testing.assert_allclose(out[:-5], wave(len(out), 125)[:-5], atol=3e-3)


def test_does_not_alias():
    assert np.abs(resample(wave(10_000, 1000, hz=124), 1000, 125)[40:-40]).max() < 1e-3


@pytest.mark.parametrize("fs_hz", [50, 125, 1000])
@pytest.mark.parametrize("hole", [np.nan, np.inf])
def test_one_missing_sample_shows_and_nothing_crosses_it(fs_hz, hole):
    x = np.repeat([80.0, 120.0], 2 * fs_hz)
    x[2 * fs_hz] = hole
    out = resample(x, fs_hz, 125)
    assert 1 <= np.isnan(out).sum() <= 5
    assert set(out[~np.isnan(out)].round(6)) == {80, 120}


@pytest.mark.parametrize("x", [[], [1.0], [np.nan] * 5, [1, np.nan, 2, 3, np.nan]])
def test_scraps(x):
    assert len(resample(np.array(x), 50, 100)) == 2 * len(x)
    assert len(resample(np.array(x), 100, 50)) == (len(x) + 1) // 2


def test_blocks_do_not_show(monkeypatch):
    x = np.random.default_rng(0).normal(size=5000)
    x[1000:1400] = np.nan
    whole = resample(x, 500, 125)
    monkeypatch.setattr(module, "BLOCK_SAMPLES", 700)
    np.testing.assert_allclose(resample(x, 500, 125), whole, atol=1e-4)
