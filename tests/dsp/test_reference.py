import numpy as np
import pytest

from ppg2abp.dsp.reference import judge, measure

TIME_S = np.arange(1024) / 125
WAVE = 100 + 20 * np.sin(2 * np.pi * 1.22 * TIME_S)


def during(start_s, end_s, value):
    return np.where((start_s < TIME_S) & (end_s > TIME_S), value, WAVE)


def test_pressures_are_means_of_beats_and_not_extremes():
    breathing = WAVE + 5 * np.sin(2 * np.pi * 0.244 * TIME_S)
    assert breathing.max() > 124
    assert judge(breathing, 125) == pytest.approx((120, 80, 100), abs=0.7)
    assert measure(breathing[None], 125)[0] == pytest.approx((120, 80, 100), abs=0.7)


@pytest.mark.parametrize(
    ("wave", "reason"),
    [
        (during(2, 2.1, np.nan), "gap"),
        (np.full(1024, 90.0), "flat"),
        (during(2, 3.5, 290), "flush"),
        (during(2, 3.5, 0), "out_of_range"),
        (np.minimum(WAVE, 112), "clipped"),
        (during(1, 5, 85), "no_beats"),
        (during(2.6, 2.7, 200), "artefact"),
    ],
)
def test_an_unusable_reference_is_named(wave, reason):
    assert judge(wave, 125) == reason


def test_a_flat_estimate_still_has_pressures():
    assert measure(np.full((1, 1024), 90.0), 125).tolist() == [[90, 90, 90]]
