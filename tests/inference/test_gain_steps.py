import numpy as np
import pytest

import ppg2abp
from ppg2abp.data.corruptions import corrupted, gain_step
from ppg2abp.data.simulator import simulate
from ppg2abp.inference.gain_steps import find_steps


def test_a_step_is_found_where_it_is_and_with_its_size():
    amplitude = np.repeat([1, 0.25, 0.75], 30) * np.random.default_rng(0).lognormal(0, 0.03, 90)
    assert find_steps(amplitude) == pytest.approx({30: 0.25, 60: 3}, rel=0.05)


@pytest.mark.parametrize(
    "amplitude",
    [
        np.r_[np.ones(20), np.geomspace(1, 0.1, 20), np.full(20, 0.1)],
        np.repeat([1, 0.2, 1], [30, 6, 30]),
        np.repeat([1, 0.6], 30),
        np.repeat([1, 0.2], [30, 4]),
    ],
    ids=["slow", "passing", "small", "at the very end"],
)
def test_other_changes_are_no_steps(amplitude):
    assert find_steps(amplitude) == {}


def test_predict_warns_only_of_a_step_that_moves_the_estimates():
    model, clean = ppg2abp.load(), simulate(subject=0, duration_s=300, motion=0)
    stepped = corrupted(clean, gain_step, 2, [0], middle_s=147.456)

    def warnings(recording, cuff_method):
        given = {"calibration": [(5, 120, 80)], "cuff_method": cuff_method, "population": "awake"}
        notes = model.predict(recording, **given).warnings
        return [note for note in notes if note.code == "gain_step"]

    (note,) = warnings(stepped, "tracker")
    assert "falls to 2" in note and any(f"at {time_s} s" in note for time_s in (147, 156))
    assert not warnings(clean, "tracker")
    assert not warnings(stepped, "scaling")  # which does not look at the amplitude
