import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ppg2abp.evaluation.metrics import summarise
from ppg2abp.evaluation.standards import subject_sd_limit
from ppg2abp.evaluation.sums import TARGETS, Sums, terms, wave_errors


def figures(table, names, pieces=1):
    sums = Sums()
    for rows in np.array_split(np.arange(len(table)), pieces):
        sums.add(terms(table.iloc[rows], names), [table["subject"].iloc[rows]])
    return summarise(sums.table(), names)


def of(error, subjects=0, truth=120.0, pieces=1):
    table = pd.DataFrame({"subject": np.broadcast_to(subjects, len(error))})
    for target in TARGETS:
        table[f"ref_{target}"], table[f"net_{target}"] = truth, truth + np.array(error)
        table[f"mean_{target}"] = 130.0
    return figures(table, ["net", "mean"], pieces)["net"]["sbp"]


def test_errors_by_hand():
    found = of([2, -4, 8], truth=np.array([100.0, 120, 140]))
    expected = {"mae": 14 / 3, "me": 2, "sd": 6, "rmse": 28**0.5, "r2": 1 - 84 / 800}
    expected["r"] = np.corrcoef([102, 116, 148], [100, 120, 140])[0, 1]
    assert {name: found[name] for name in expected} == pytest.approx(expected)


def test_scoring_in_pieces_changes_nothing():
    rng = np.random.default_rng(0)
    given = rng.normal(0, 9, 400), np.arange(400) // 30, rng.normal(120, 15, 400)
    whole, cut = of(*given), of(*given, pieces=37)
    assert all(cut[key] == pytest.approx(value) for key, value in whole.items())


@pytest.mark.parametrize(
    ("counts", "bhs", "ieee"),
    [
        ((60, 25, 10, 5), "A", "C"),
        ((59, 26, 10, 5), "B", "D"),
        ((40, 25, 20, 15), "C", "D"),
        ((39, 61, 0, 0), "D", "D"),
        ((100, 0, 0, 0), "A", "A"),
    ],
)
def test_grades_at_their_edges(counts, bhs, ieee):
    found = of(np.repeat([4, -10, 13, -16], counts), np.arange(100) % 5)
    assert (found["bhs"], found["ieee1708"]) == (bhs, ieee)


def test_fewer_than_five_subjects_get_no_grade_and_no_verdict():
    keys = ("bhs", "ieee1708", "aami_errors", "aami", "verdict")
    four, five = (of(np.tile([-1.0, 1.0], 50), np.arange(100) % count) for count in (4, 5))
    assert [four[key] for key in keys] == [None, None, None, False, "too_few_subjects"]
    assert [five[key] for key in keys] == ["A", "A", True, False, "better"]


def test_aami_needs_85_subjects():
    error, people = np.tile([-7.0, 7.0], 85), np.arange(170) // 2
    assert of(error, people)["aami"] and not of(error + 6, people)["aami_errors"]
    assert of(error, people % 84)["aami_errors"] and not of(error, people % 84)["aami"]


def test_aami_bounds_the_spread_of_the_subjects_mean_errors():
    assert [subject_sd_limit(0), subject_sd_limit(-5)] == pytest.approx([6.95, 4.8], abs=0.02)
    found = of(np.tile([-7.5, 7.5], 50), np.arange(100))
    assert found["sd"] < 8 and not found["aami"] and not found["aami_errors"]


def test_more_windows_of_the_same_people_do_not_narrow_an_interval():
    values = people = np.arange(10.0)
    few = of(values, people)["mae_ci"]
    assert of(values.repeat(500), people.repeat(500))["mae_ci"] == pytest.approx(few)
    assert few == pytest.approx(list(stats.ttest_1samp(values, 0).confidence_interval()))
    assert of(values)["mae_ci"] is None


def test_skill_is_against_the_best_guess_for_each_pressure():
    offsets = {"ref": (0, 0), "net": (4, 4), "mean": (16, 2), "hold_cuff": (8, 5)}
    table = pd.DataFrame({"subject": list("aabb")})
    for name, (sbp, dbp) in offsets.items():
        table[[f"{name}_sbp", f"{name}_dbp", f"{name}_map"]] = [120 + sbp, 80 + dbp, 90]
    net = figures(table, ["net", "mean", "hold_cuff"])["net"]
    assert (net["sbp"]["trivial"], net["sbp"]["skill"]) == ("hold_cuff", 0.5)
    assert (net["dbp"]["trivial"], net["dbp"]["skill"], net["dbp"]["difference"]) == ("mean", 2, 2)


def test_waveform_errors_skip_unknown_samples():
    abp = np.array([[80, 120, np.nan, 100], [np.nan] * 4])
    found = pd.DataFrame(wave_errors("net", np.array([[83.0, 119, 500, 102]] * 2), abp, abp + 10))
    assert found.loc[0, ["net_wave_mae", "net_wave_mae_unaligned"]].tolist() == [
        2,
        pytest.approx(26 / 3),
    ]
    assert np.isnan(found.loc[1, "net_wave_mae"])
