"""The tracker on made-up signals, where the right answer is known."""

import numpy as np
import pandas as pd
import pytest

from ppg2abp.calibration.history import Observed
from ppg2abp.calibration.intervals import Intervals
from ppg2abp.calibration.methods import Tracked
from ppg2abp.calibration.population import Population
from ppg2abp.calibration.readings import place
from ppg2abp.calibration.schedules import Schedule, with_spans
from ppg2abp.calibration.tracker import SWINGS_S
from ppg2abp.calibration.tracker_fit import Sample, fit_tracker
from ppg2abp.dsp.windows import Rows, Windows
from ppg2abp.errors import UserError
from ppg2abp.models.cuff import Cuff, reference_spans, scored_rows
from ppg2abp.models.estimator import Estimate
from ppg2abp.recording import Readings

HOUR_S = 3600.0


def windows_at(start_s, **columns):
    table = pd.DataFrame({"start_s": start_s, "amplitude": 1.0, "hr_bpm": 70.0} | columns)
    table["end_s"] = table["start_s"] + 8
    return Windows(table, Rows([np.zeros((len(table), 1))]), 125)


def steady(count, change=0.0):
    return Estimate(*(np.full(count, mmhg) + change for mmhg in (115.0, 60.0, 80.0)))


def tracked(windows, readings, population="awake", plain=None):
    cuff = place(
        Readings(*np.array(readings, float).T), *windows.table[["start_s", "end_s"]].to_numpy().T
    )
    method = Tracked(Population.unmet(population, Intervals(), has_change=False))
    return method(Observed.of(windows, plain or steady(len(windows)), cuff))


DAY = windows_at(np.arange(0, 8 * HOUR_S, 60))


@pytest.mark.parametrize("reading", [(165, 100), (105, 68)])
def test_an_awake_person_s_level_is_kept_and_a_patient_s_fades(reading):
    awake, bedside = (tracked(DAY, [(0, *reading)], name) for name in ("awake", "bedside"))
    assert (np.abs(awake.estimate.pressures - reading) <= [7, 5]).all()
    assert abs(bedside.estimate.sbp[-1] - reading[0]) > 0.5 * abs(120 - reading[0])
    assert (np.diff(awake.half_width, axis=0) >= 0).all()


def test_a_reading_every_half_hour_draws_no_sawtooth():
    sbp = tracked(DAY, [(t, 165, 100) for t in np.arange(0, 8 * HOUR_S, 1800)]).estimate.sbp
    assert sbp.mean() == pytest.approx(165, abs=1.5) and np.ptp(sbp[60:]) < 2


def test_three_readings_are_averaged_and_narrow_the_interval():
    one, three = (tracked(DAY, [(0, 150, 90), (60, 138, 84), (120, 144, 81)][:n]) for n in (1, 3))
    assert three.estimate.pressures[30] == pytest.approx([144, 85], abs=2)
    assert (three.half_width[30] < one.half_width[30]).all()


def test_the_filter_is_the_gaussian_process_that_it_stands_for():
    rng = np.random.default_rng(0)
    time_s, sbp = np.sort(rng.choice(DAY.table["start_s"][:-1], 9, False)), rng.normal(140, 9, 9)
    found = tracked(DAY, np.column_stack([time_s, sbp, sbp - 50])).estimate.sbp[-1]
    tracker = Population.unmet("awake", Intervals(), False).tracker

    def kernel(gap_s):
        return np.exp(-np.abs(gap_s)[..., None] / SWINGS_S) @ np.square(tracker.swing_sd[0])

    between = kernel(time_s[:, None] - time_s) + tracker.cuff_sd[0] ** 2 * np.eye(9)
    weights = np.linalg.solve(between, kernel(DAY.table["start_s"].iloc[-1] - time_s))
    assert found == pytest.approx(124 + weights @ (sbp - 124))


def test_a_reading_in_a_gap_counts_from_the_next_window_on():
    windows = windows_at([0, 8, 16, 4000, 4008])
    found = tracked(windows, [(30, 170, 100)])
    assert np.isnan(found.age_s).tolist() == [True] * 3 + [False] * 2
    assert found.estimate.sbp[2] == 115 and found.estimate.sbp[3] > 160 and found.age_s[3] == 3970


@pytest.mark.parametrize(("signal", "column"), [(3.0, "amplitude"), (100.0, "hr_bpm")])
def test_amplitude_does_not_carry_to_another_session_and_heart_rate_does(signal, column):
    usual = windows_at([0.0]).table[column][0]

    def moved(worn):
        windows = windows_at([0, 600.0], worn=worn, **{column: [usual, signal]})
        same = windows_at([0, 600.0], worn=worn)
        return np.subtract(*(tracked(w, [(0, 130, 80)]).estimate.sbp[1] for w in (windows, same)))

    assert abs(moved(["a", "a"])) > 3
    assert moved(["a", "b"]) == pytest.approx(
        0 if column == "amplitude" else moved(["a", "a"]), abs=1
    )


@pytest.mark.parametrize(("signal", "noise", "most"), [(1, 1, 0.3), (0, 10, 1.05)])
def test_fitting_uses_a_true_signal_and_ignores_a_false_one(signal, noise, most):
    rng = np.random.default_rng(0)
    drift = rng.normal(0, 4, (60, 30)).cumsum(1)
    sbp = (rng.normal(120, 20, (60, 1)) + drift).ravel()
    record, start_s = np.divmod(np.arange(1800), 30)
    windows = windows_at(60.0 * start_s, record=record, ref_sbp=sbp, ref_dbp=sbp - 50)
    cuff = Cuff.from_reference(windows, np.inf)
    seen = (signal * drift + rng.normal(0, noise, drift.shape)).ravel()
    observed, rows = Observed.of(windows, steady(1800, seen), cuff), scored_rows(windows, cuff)
    truth = np.column_stack([sbp, sbp - 50])[rows]
    sample = Sample(observed.trace[rows], observed.history, observed.latest[rows], truth)
    tracker = fit_tracker(Population.unmet("bedside", Intervals(), False).tracker, [sample], 60)
    error = tracker.estimate(sample.trace, sample.history, sample.latest)[0] - truth
    assert np.abs(error).mean() <= most * np.abs(observed.held[rows, :2] - truth).mean()


def test_schedules():
    names = [None, "none", "first", "every_30min", "every_2h_of_subject", "every_90s"]
    assert [Schedule.parse(n).period_s for n in names] == [None, None, np.inf, 1800, 7200, 90]
    for bad in ("every_0min", "hourly", "every_30"):
        with pytest.raises(UserError, match=bad):
            Schedule.parse(bad)


@pytest.mark.parametrize(("start_unix_s", "age_s"), [(5000, 4000), (np.nan, 86_400)])
def test_a_person_s_first_reading_serves_their_later_records(start_unix_s, age_s):
    labels = {"record": list("xyz"), "subject": list("aab"), "session": ""}
    windows = windows_at(
        [0.0] * 3, **labels, start_unix_s=[1000, start_unix_s, 0], ref_sbp=120, ref_dbp=80
    )
    schedule = Schedule.parse("first_of_subject")
    timeline = schedule.timeline(windows)
    cuff = schedule.readings(timeline)
    assert scored_rows(timeline, cuff).tolist() == [1]
    assert Observed.of(timeline, steady(3), cuff).age_s.tolist() == [0, age_s, 0]


@pytest.mark.parametrize(
    ("rows", "timed", "spans"),
    [
        ([20], False, [[0, 40]]),
        ([20], True, [[17, 24]]),
        ([19, 20, 23], True, [[16, 20], [20, 22], [22, 27]]),
    ],
)
def test_a_reference_reading_is_compared_with_the_windows_around_it(rows, timed, spans):
    windows = windows_at(8.0 * np.arange(40), ref_time_s=np.nan, ref_timed=timed)
    windows.table.loc[rows, "ref_time_s"] = 8.0 * np.array(rows) + 4
    assert reference_spans(with_spans(windows, 60))[rows].tolist() == spans
