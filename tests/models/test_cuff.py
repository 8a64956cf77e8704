"""Readings taken from a reference, and the baselines."""

import math

import numpy as np
import pandas as pd
import pytest

from ppg2abp.dsp.windows import Rows, Windows
from ppg2abp.models.cuff import Cuff, one_per_period
from ppg2abp.models.trivial import Baselines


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


def test_one_reading_is_taken_a_period():
    assert one_per_period(np.array([0, 10, 29, 30, 100, 129, 131]), 30).tolist() == [0, 3, 4, 6]


def test_readings_never_reach_back_or_across_records():
    windows = study([[np.nan, 120, 121, 122, 123, 124], [np.nan, np.nan, 150, 151, 152, 153]])
    rows = np.array([1, 4, 8, 11])
    cuff = Cuff.at_rows(windows, rows, windows.table[["ref_sbp", "ref_dbp"]].to_numpy()[rows])
    assert cuff.previous.tolist() == [-1, 0, -1, 2]
    held = Baselines([100, 55, 70], [math.inf], [[0.5] * 3]).predict(windows.table, cuff.held)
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
    found = Baselines.fit(windows).predict(people, np.full((3, 2), 150.0))
    assert found["demographics"].sbp == pytest.approx([110, 150, 80 + age.mean()], abs=1)
    assert found["blend"].sbp[0] == pytest.approx(110, abs=5)  # the reading adds nothing to age
