"""The tracker on made-up signals, where the right answer is known."""

import numpy as np
import pandas as pd
import pytest

from ppg2abp.calibration.intervals import Intervals
from ppg2abp.calibration.methods import Tracked
from ppg2abp.calibration.population import Population
from ppg2abp.calibration.readings import NO_READINGS
from ppg2abp.calibration.schedules import Schedule
from ppg2abp.calibration.timeline import ALONE, Place
from ppg2abp.calibration.tracker import SWINGS_S
from ppg2abp.calibration.tracker_fit import Sample, fit_tracker
from ppg2abp.dsp.windows import Rows, Windows
from ppg2abp.errors import UserError
from ppg2abp.evaluation.references import reference_spans, window_uses
from ppg2abp.inference.cautions import surprise_notes
from ppg2abp.inference.estimates import estimate
from ppg2abp.models.estimator import Estimate

HOUR_S = 3600.0


def windows_at(start_s, **columns):
    table = pd.DataFrame({"start_s": start_s, "amplitude": 1.0, "hr_bpm": 70.0} | columns)
    table["end_s"] = table["start_s"] + 8
    return Windows(table, Rows([np.zeros((len(table), 1))]), 125)


def steady(count, change=0.0):
    return Estimate(*(np.full(count, mmhg) + change for mmhg in (115.0, 60.0, 80.0)))


def tracker_of(population):
    return Tracked(Population.unmet(population, Intervals(), has_change=False))


def tracked(windows, readings, population="awake", timeline=ALONE):
    """The readings are of the timeline's first record."""
    rows = pd.DataFrame(readings, columns=["time_s", "sbp", "dbp"], dtype=float)
    rows = rows.assign(record=next(iter(timeline)), timed=True)
    method, uncalibrated = tracker_of(population), steady(len(windows))
    return estimate(None, method, windows, rows, timeline, uncalibrated=uncalibrated)


def scheduled(windows, calibration, uncalibrated):
    """The evidence under a schedule of readings from the reference, and the scored rows."""
    table = windows.table
    table["row"], table["ref_time_s"] = np.arange(len(table)), np.nan
    plan = Schedule.parse(calibration).plan(table, NO_READINGS)
    method, readings = tracker_of("bedside"), plan.calibrating
    evidence = estimate(None, method, windows, readings, plan.timeline, None, uncalibrated).evidence
    return evidence, np.flatnonzero(window_uses(table, evidence, readings, True) == "scored")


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
    tracker, end_s = tracker_of("awake").population.tracker, DAY.table["start_s"].iloc[-1]
    mean, _ = gaussian_process(tracker.swing_sd[0], tracker.cuff_sd[0], time_s, sbp - 124, end_s)
    assert found == pytest.approx(124 + mean)


def gaussian_process(swing_sd, cuff_sd, time_s, values, at_s):
    """The posterior mean and variance, at one time, of a pressure whose prior mean is 0."""

    def kernel(gap_s):
        return np.exp(-np.abs(gap_s)[..., None] / SWINGS_S) @ np.square(swing_sd)

    between = kernel(time_s[:, None] - time_s) + cuff_sd**2 * np.eye(len(time_s))
    weights = np.linalg.solve(between, kernel(at_s - time_s))
    return weights @ values, kernel(np.array(0)) - weights @ kernel(at_s - time_s)


@pytest.mark.parametrize(
    ("target", "usual", "swing_sd", "known_age", "cuff_sd"),
    [(0, 124, [13, 3, 7, 6, 4], 0.85, 5), (1, 75, [8.5, 2, 6, 5, 3], 0.9, 4)],
)
def test_one_ambulatory_reading_is_weighed_by_the_spreads_alone(
    target, usual, swing_sd, known_age, cuff_sd
):
    reading, swing_sd = (165, 100), [known_age * swing_sd[0], *swing_sd[1:]]
    found = tracked(windows_at([0, 4 * HOUR_S], age=40.0), [(0, *reading)], "ambulatory")
    mean, variance = gaussian_process(
        swing_sd, cuff_sd, np.zeros(1), [reading[target] - usual], 4 * HOUR_S
    )
    assert found.estimate.pressures[1, target] == pytest.approx(usual + mean)
    assert found.half_width[1, target] == pytest.approx(1.645 * np.sqrt(variance + cuff_sd**2))


@pytest.mark.parametrize(("level", "is_unusual"), [(128, False), (165, True)])
def test_repeated_readings_widen_the_prior_of_an_unusual_level_only(level, is_unusual):
    time_s = 1800.0 * np.arange(9)
    sbp = np.random.default_rng(0).normal(level, 6, 9)
    found = tracked(DAY, np.column_stack([time_s, sbp, sbp - 50]), "ambulatory")
    tracker = tracker_of("ambulatory").population.tracker
    level_sd = np.sqrt(tracker.filter(found.evidence.history).level_variance[-1, 0])
    assert level_sd > 30 if is_unusual else level_sd == 13
    end_s = DAY.table["start_s"].iloc[-1]
    mean, _ = gaussian_process([level_sd, 3, 7, 6, 4], 5, time_s, sbp - 124, end_s)
    assert found.estimate.sbp[-1] == pytest.approx(124 + mean)


def test_what_readings_are_said_to_buy_is_what_the_filter_gets_from_them():
    tracker = tracker_of("ambulatory").population.tracker
    found = tracked(DAY, [(7200 * number, 124, 75) for number in range(3)], "ambulatory")
    lasting = tracker.filter(found.evidence.history).covariances[:, :, :2, :2]
    said = [tracker.usual_pressure_sd(count, 7200, has_age=False) for count in (1, 2, 3)]
    np.testing.assert_allclose(said, np.sqrt(lasting.sum(axis=(2, 3))))


def test_a_reading_in_a_gap_counts_from_the_next_window_on():
    windows = windows_at([0, 8, 16, 4000, 4008])
    found = tracked(windows, [(30, 170, 100)])
    assert found.evidence.calibrated.tolist() == [False] * 3 + [True] * 2
    assert found.estimate.sbp[2] == 115 and found.estimate.sbp[3] > 160
    assert found.evidence.age_s[3] == 3970


@pytest.mark.parametrize(("signal", "column"), [(3.0, "amplitude"), (100.0, "hr_bpm")])
def test_amplitude_does_not_carry_to_another_session_and_heart_rate_does(signal, column):
    usual = windows_at([0.0]).table[column][0]

    def moved(wear):
        timeline = {"a": Place(), "b": Place(wear=wear)}
        windows = windows_at([0, 600.0], record=["a", "b"], **{column: [usual, signal]})
        same = windows_at([0, 600.0], record=["a", "b"])
        found = (tracked(each, [(0, 130, 80)], timeline=timeline) for each in (windows, same))
        return np.subtract(*(each.estimate.sbp[1] for each in found))

    assert abs(moved(0)) > 3
    assert moved(1) == pytest.approx(0 if column == "amplitude" else moved(0), abs=1)


def after_each(sbps, population="awake"):
    """The SBP 20 minutes after each of some half-hourly readings, and the warnings."""
    found = tracked(DAY, [(1800 * n, sbp, 80) for n, sbp in enumerate(sbps)], population)
    notes = list(surprise_notes(tracker_of(population), found.evidence))
    return found.estimate.sbp[20 + 30 * np.arange(len(sbps))].tolist(), notes


@pytest.mark.parametrize("population", ["awake", "ambulatory", "bedside"])
@pytest.mark.parametrize("place", [1, 3])
def test_a_mistyped_reading_counts_for_little_and_is_named(population, place):
    sbps = [210 if number == place else 120 for number in range(5)]
    estimates, (note,) = after_each(sbps, population)
    assert estimates == pytest.approx([120] * 5, abs=4)
    assert "210/80" in note and "120/80" in note and "counts for little" in note


def test_a_change_is_followed_once_a_later_reading_confirms_it():
    estimates, notes = after_each([120, 120, 170, 172, 171])
    assert estimates == pytest.approx([120, 120, 120, 172, 171], abs=3) and len(notes) == 2


def test_two_mistyped_readings_in_opposite_directions_confirm_nothing():
    assert after_each([130, 130, 210, 92, 130])[0] == pytest.approx([130] * 5, abs=2)


def test_a_mistyped_first_reading_gives_way_to_the_second():
    estimates, (note,) = after_each([210, 120, 120])
    assert estimates[1:] == pytest.approx([120, 120], abs=2) and "210/80" in note


@pytest.mark.parametrize(("signal", "noise", "most"), [(1, 1, 0.3), (0, 10, 1.05)])
def test_fitting_uses_a_true_signal_and_ignores_a_false_one(signal, noise, most):
    rng = np.random.default_rng(0)
    drift = rng.normal(0, 4, (60, 30)).cumsum(1)
    sbp = (rng.normal(120, 20, (60, 1)) + drift).ravel()
    record, start_s = np.divmod(np.arange(1800), 30)
    names = {"record": record.astype(str), "subject": record.astype(str), "session": ""}
    windows = windows_at(
        60.0 * start_s, **names, start_unix_s=np.nan, ref_sbp=sbp, ref_dbp=sbp - 50
    )
    seen = (signal * drift + rng.normal(0, noise, drift.shape)).ravel()
    evidence, rows = scheduled(windows, "first", steady(1800, seen))
    truth = np.column_stack([sbp, sbp - 50])[rows]
    sample = Sample(evidence.trace[rows], evidence.history, evidence.latest[rows], truth)
    tracker = fit_tracker(tracker_of("bedside").population.tracker, [sample], 60)
    error = tracker.estimate(sample.trace, sample.history, sample.latest)[0] - truth
    assert np.abs(error).mean() <= most * np.abs(evidence.cuff.held[rows] - truth).mean()


def test_schedules():
    names = [None, "none", "first", "every_30min", "every_2h_of_subject", "every_90s"]
    assert [Schedule.parse(n).period_s for n in names] == [None, None, np.inf, 1800, 7200, 90]
    for bad in ("every_0min", "hourly", "every_30"):
        with pytest.raises(UserError, match=bad):
            Schedule.parse(bad)


@pytest.mark.parametrize(("start_unix_s", "age_s"), [([1000, 5000], 4000), ([np.nan] * 2, 86_400)])
def test_a_person_s_first_reading_serves_their_later_records(start_unix_s, age_s):
    labels = {"record": list("xyz"), "subject": list("aab"), "session": ""}
    windows = windows_at(
        [0.0] * 3, **labels, start_unix_s=[*start_unix_s, 0], ref_sbp=120, ref_dbp=80
    )
    evidence, scored = scheduled(windows, "first_of_subject", steady(3))
    assert scored.tolist() == [1] and evidence.age_s.tolist() == [0, age_s, 0]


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
    assert reference_spans(windows, np.zeros(40), 60)[rows].tolist() == spans


def test_a_scored_reading_is_compared_with_no_window_that_a_later_reading_has_calibrated():
    windows = windows_at(8.0 * np.arange(40), ref_time_s=np.nan, ref_timed=True)
    windows.table.loc[20, "ref_time_s"] = 164.0
    latest = np.repeat([-1, 0, 1], [19, 3, 18])
    assert reference_spans(windows, latest, 60)[20].tolist() == [19, 22]
