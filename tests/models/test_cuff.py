"""Cuff protocols, the trivial guesses and the tracker."""

import math

import numpy as np
import pandas as pd
import pytest
import torch

from ppg2abp.dsp.windows import Rows, Windows
from ppg2abp.errors import UserError
from ppg2abp.models.protocol import period_s, scored_rows, take_readings
from ppg2abp.models.tracker import Queries, Trace, Tracker
from ppg2abp.models.trivial import Guesses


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


def test_periods():
    names = [None, "none", "first", "every_30min", "every_2h", "every_90s"]
    assert list(map(period_s, names)) == [None, None, math.inf, 1800, 7200, 90]
    for bad in ("every_0min", "hourly", "every_30"):
        with pytest.raises(UserError, match=bad):
            period_s(bad)


def test_readings_are_not_scored_and_never_reach_back_or_across_records():
    windows = study([[np.nan, 120, 121, 122, 123, 124], [np.nan, np.nan, 150, 151, 152, 153]])
    cuff = take_readings(windows, 1800)
    assert cuff.row.tolist() == [1, 4, 8, 11]
    assert scored_rows(windows, cuff).tolist() == [2, 3, 5, 9, 10]
    held = Guesses([100, 55, 70], [math.inf], [[0.5] * 3]).predict(windows, cuff)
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
    assert Queries.of(windows, cuff, 2).reading_row[-1].tolist() == [11, 8]
    assert Queries.of(windows, cuff, 2).reading_row[-2].tolist() == [8, -1]


@pytest.mark.parametrize(("between", "within", "weight"), [(20, 1, 1), (0, 20, 0), (15, 15, 0.5)])
def test_the_blend_trusts_the_reading_as_far_as_it_deserves(between, within, weight):
    rng = np.random.default_rng(0)
    windows = study(rng.normal(120, between, (400, 1)) + rng.normal(0, within, (400, 10)))
    assert Guesses.fit(windows, (math.inf,)).weights[0][0] == pytest.approx(weight, abs=0.11)


@pytest.mark.parametrize(("signal", "noise", "most"), [(1, 1, 0.25), (0, 10, 1.0)])
def test_the_tracker_follows_a_true_signal_and_ignores_a_false_one(signal, noise, most):
    rng = np.random.default_rng(0)
    drift = rng.normal(0, 4, (60, 30)).cumsum(1)
    windows = study(rng.normal(120, 20, (60, 1)) + drift, 60)
    seen = np.repeat((signal * drift + rng.normal(0, noise, drift.shape)).reshape(-1, 1), 2, 1)
    trace = Trace.of(windows, 0 * seen + [120, 75], seen)
    queries = Queries.of(windows, take_readings(windows, math.inf))
    truth = torch.tensor(windows.table[["ref_sbp", "ref_dbp"]].to_numpy("f4"))
    tracker = Tracker()
    tracker.fit(trace, queries, truth, torch.ones(len(truth)))
    error = (tracker(trace, queries) - truth).abs().mean()
    assert error <= (most + 0.05) * (queries.reading[:, 0] - truth).abs().mean()
