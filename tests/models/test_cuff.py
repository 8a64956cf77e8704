"""Readings taken from a reference, and the trivial guesses."""

import math

import numpy as np
import pandas as pd
import pytest

from ppg2abp.dsp.windows import Rows, Windows
from ppg2abp.models.cuff import Cuff, scored_rows
from ppg2abp.models.trivial import Baselines, held_pressures


def study(sbp, step_s=600.0):
    """A record for each row of `sbp`."""
    records, count = np.shape(sbp)
    sbp = np.ravel(sbp).astype(float)
    table = pd.DataFrame(
        {
            "record": np.repeat(np.arange(records), count),
            "start_s": np.tile(np.arange(count) * step_s, records),
            "amplitude": 1.0,
            "hr_bpm": 70.0,
            "ref_sbp": sbp,
            "ref_dbp": sbp - 45,
            "ref_map": sbp - 30,
        }
    )
    return Windows(table, Rows([np.zeros((len(table), 1))]), 125)


def test_readings_are_not_scored_and_never_reach_back_or_across_records():
    windows = study([[np.nan, 120, 121, 122, 123, 124], [np.nan, np.nan, 150, 151, 152, 153]])
    cuff = Cuff.from_reference(windows, 1800)
    assert cuff.row.tolist() == [1, 4, 8, 11]
    assert scored_rows(windows, cuff).tolist() == [2, 3, 5, 9, 10]
    held = Baselines([100, 55, 70], [math.inf], [[0.5] * 3]).predict(
        windows.table, held_pressures(cuff.pressures, cuff.latest(windows))
    )
    assert held["hold_cuff"].sbp.tolist() == [
        100,
        120,
        120,
        120,
        123,
        123,
        100,
        100,
        150,
        150,
        150,
        153,
    ]
    assert held["blend"].sbp[9] == 125


@pytest.mark.parametrize(("between", "within", "weight"), [(20, 1, 1), (0, 20, 0), (15, 15, 0.5)])
def test_the_blend_trusts_the_reading_as_far_as_it_deserves(between, within, weight):
    rng = np.random.default_rng(0)
    windows = study(rng.normal(120, between, (400, 1)) + rng.normal(0, within, (400, 10)))
    assert Baselines.fit(windows, (math.inf,)).weights[0][0] == pytest.approx(weight, abs=0.11)


def test_demographics_are_a_guess_and_the_blend_s_other_half():
    rng = np.random.default_rng(0)
    age = rng.uniform(20, 80, 200)
    windows = study(80 + age[:, None] + rng.normal(0, 5, (200, 6)))
    windows.table["subject"], windows.table["age"] = windows.table["record"], age.repeat(6)
    people = pd.DataFrame({"age": [30, 70, np.nan]})
    found = Baselines.fit(windows).predict(people, np.full((3, 3), 150.0))
    assert found["demographics"].sbp == pytest.approx([110, 150, 80 + age.mean()], abs=1)
    assert found["blend"].sbp[0] == pytest.approx(110, abs=5)  # the reading adds nothing to age
