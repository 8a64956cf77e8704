import numpy as np
import pytest

from ppg2abp.dsp.clock import BeatIntervals, find_offset
from ppg2abp.errors import UserError


def beats(seed, count=400, spread_s=0.04):
    length_s = 0.8 + spread_s * np.random.default_rng(seed).normal(size=count)
    return BeatIntervals(np.cumsum(length_s) - length_s, length_s)


def excerpt(whole, rows, offset_s):
    return BeatIntervals(whole.start_s[rows] - offset_s, whole.length_s[rows])


@pytest.mark.parametrize("offset_s", [-500.0, 0.0, 63.74])
def test_the_offset_is_found_whichever_is_longer_and_despite_missed_beats(offset_s):
    whole = beats(0)
    part = excerpt(whole, np.arange(100, 300), offset_s)
    part.length_s[::20] *= 2
    assert find_offset(part, whole).offset_s == pytest.approx(offset_s, abs=0.001)
    assert find_offset(whole, part).offset_s == pytest.approx(-offset_s, abs=0.001)


@pytest.mark.parametrize("seed", range(1, 6))
def test_another_person_does_not_match(seed):
    with pytest.raises(UserError, match="weakly"):
        find_offset(beats(seed), beats(0))


def test_paced_breathing_is_ambiguous():
    length_s = 0.8 + 0.05 * np.sin(2 * np.pi * np.arange(400) / 8)
    paced = BeatIntervals(np.cumsum(length_s) - length_s, length_s)
    with pytest.raises(UserError, match="about equally"):
        find_offset(excerpt(paced, np.arange(100, 200), 80), paced)


def test_too_few_or_too_regular_beats_are_refused():
    with pytest.raises(UserError, match="has 10 beats"):
        find_offset(beats(0, count=10), beats(0))
    with pytest.raises(UserError, match="too regular"):
        find_offset(beats(0), beats(0, spread_s=0))
