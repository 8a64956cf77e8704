import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import roc_auc_score

from ppg2abp.evaluation.events import Events
from ppg2abp.files import plain
from ppg2abp.reports.page import _templates


def windows(ref_map, model_map=None, record="a", start_s=None, window_s=10.0, **more):
    """Windows of 10 s, so that a minute is six of them."""
    start_s = window_s * np.arange(len(ref_map)) if start_s is None else np.array(start_s, float)
    table = {"subject": record, "record": record, "start_s": start_s, "end_s": start_s + window_s}
    for name, mean in (("ref", ref_map), ("model", ref_map if model_map is None else model_map)):
        table |= {f"{name}_sbp": 120.0, f"{name}_dbp": 50.0, f"{name}_map": np.array(mean, float)}
    return pd.DataFrame(table | {"ref_time_s": np.nan} | more)


def figures(*tables, event="hypotension"):
    events = Events()
    for table in tables:
        events.add(table, ["model"])
    return events.figures(["model"])[event] if events else None


def test_sensitivity_and_precision_count_the_minutes_that_are_wholly_low():
    reference = [80] * 6 + [60] * 9 + [80] * 5  # minutes that end in windows 11 to 14
    model = [80] * 8 + [60] * 10 + [80] * 2  # 13 to 17
    found = figures(windows(reference, model))
    assert (found["moments"], found["episodes"], found["prevalence"]) == (15, 1, 4 / 15)
    own = found["models"]["model"]
    assert (own["sensitivity"], own["precision"], own["specificity"]) == (2 / 4, 2 / 5, 8 / 11)
    assert found["too_few"]


@pytest.mark.parametrize(
    ("reference", "episodes"), [([60] * 5 + [80] * 3, 0), ([65] * 8, 0), ([64.9] * 6, 1)]
)
def test_hypotension_is_under_65_for_a_whole_minute(reference, episodes):
    assert figures(windows(reference))["episodes"] == episodes


@pytest.mark.parametrize(("sbp", "dbp", "episodes"), [(140, 70, 1), (120, 90, 1), (139, 89, 0)])
def test_either_pressure_makes_hypertension(sbp, dbp, episodes):
    table = windows([100] * 6, ref_sbp=sbp, ref_dbp=dbp)
    assert figures(table, event="hypertension")["episodes"] == episodes


def test_no_minute_bridges_a_gap_or_two_records():
    assert figures(windows([60] * 10, start_s=[0, 10, 20, 30, 40, 60, 70, 80, 90, 100])) is None
    later = windows([60] * 5, record="b", start_s=[50, 60, 70, 80, 90])
    assert figures(windows([60] * 5), later) is None


def test_a_gap_does_not_make_two_episodes_of_one_but_another_record_does():
    gapped = windows([60] * 12, start_s=[*range(0, 60, 10), *range(100, 160, 10)])
    assert figures(gapped)["episodes"] == 1
    assert figures(gapped, windows([60] * 6, record="b"))["episodes"] == 2


def test_a_cuff_reading_is_judged_by_itself():
    table = windows([60, 80, 60], [60, 60, 80], start_s=[0, 900, 1800], ref_time_s=[5, 905, 1805])
    found = figures(table)
    assert (found["moments"], found["episodes"]) == (3, 2)
    assert found["models"]["model"]["sensitivity"] == 0.5


def test_a_model_that_never_alarms_has_no_precision_and_an_auroc_of_a_half():
    own = figures(windows([60] * 8 + [80] * 8, [85] * 16))["models"]["model"]
    assert own["auroc"] == 0.5 and own["sensitivity"] == 0 and np.isnan(own["precision"])


def test_the_other_peoples_mean_ranks_no_worse_than_a_constant():
    reference, upside_down = [60] * 6 + [80] * 6, [80] * 6 + [60] * 6
    guess = {"cohort_mean_sbp": 120.0, "cohort_mean_dbp": 50.0, "cohort_mean_map": upside_down}
    events, names = Events(), ["model", "cohort_mean"]
    events.add(windows(reference, upside_down, **guess), names)
    found = events.figures(names)["hypotension"]["models"]
    assert found["model"]["auroc"] < 0.5 == found["cohort_mean"]["auroc"]


def test_the_auroc_is_scikit_learns_however_the_windows_are_cut_into_pieces():
    rng, tables, true, margin = np.random.default_rng(0), [], [], []
    for record in "abcd":
        reference = 68 + 8 * np.sin(np.arange(400) / 12) + rng.normal(0, 1, 400)
        model = reference + rng.normal(0, 3, 400) + rng.normal(0, 4)
        tables.append(windows(reference, model, record, window_s=8.192))
        true += list(pd.Series(reference).rolling(8).max().dropna() < 65)
        margin += list(-pd.Series(model).rolling(8).max().dropna())
    whole = pd.concat(tables, ignore_index=True)
    found = figures(whole)
    assert found["models"]["model"]["auroc"] == pytest.approx(roc_auc_score(true, margin), abs=1e-3)
    assert not found["too_few"] and found["subjects"] == 4
    assert figures(*(whole[first : first + 97] for first in range(0, len(whole), 97))) == found


def test_the_report_gives_figures_only_where_there_are_enough_events():
    events = Events()
    for record in "abc":
        events.add(windows(([60] * 7 + [80] * 3) * 4, record=record), ["model"])
    metrics = {"events": plain(events.figures(["model"])), "audit": {"models": []}}
    page = _templates().get_template("robustness.html").module.events(metrics)
    low, high = page.split("Hypertension:")
    assert "12 episodes in 3 people" in low and "<td>1.00</td>" in low and "too few" not in low
    assert "0 episodes" in high and "too few" in high and "<table>" not in high
