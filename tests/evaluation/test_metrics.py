import numpy as np
import pandas as pd
import pytest

from ppg2abp.evaluation.metrics import Bootstrap, errors, summarise, wave_errors
from ppg2abp.evaluation.standards import grades


def test_errors_by_hand():
    found = errors(np.array([102.0, 116, 148]), np.array([100.0, 120, 140]))
    expected = {"mae": 14 / 3, "me": 2, "sd": 6, "rmse": 28**0.5, "r2": 1 - 84 / 800}
    assert {name: found[name] for name in expected} == pytest.approx(expected)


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
    found = grades(np.repeat([4, -10, 13, -16], counts), 100)
    assert (found["bhs"], found["ieee1708"]) == (bhs, ieee)


def test_aami_needs_85_subjects():
    error = np.tile([-7.0, 7.0], 50)
    assert grades(error, 85)["aami"] and not grades(error + 6, 85)["aami_errors"]
    assert grades(error, 84)["aami_errors"] and not grades(error, 84)["aami"]


def test_more_windows_of_the_same_people_do_not_narrow_an_interval():
    values, people = np.arange(10.0), pd.Series(range(10))
    few = Bootstrap(people).interval(values)
    assert Bootstrap(people.repeat(500)).interval(values.repeat(500)) == pytest.approx(few)
    assert few == pytest.approx([4.5 - 1.78, 4.5 + 1.78], abs=0.15)
    assert Bootstrap(people[:1]).interval(values[:1]) is None


def test_skill_is_against_the_best_guess_for_each_pressure():
    offsets = {"ref": (0, 0), "net": (4, 4), "mean": (16, 2), "hold_cuff": (8, 5)}
    table = pd.DataFrame({"subject": list("aabb")})
    for name, (sbp, dbp) in offsets.items():
        table[[f"{name}_sbp", f"{name}_dbp", f"{name}_map"]] = [120 + sbp, 80 + dbp, 90]
    net = summarise(table, ["net", "mean", "hold_cuff"])["net"]
    assert (net["sbp"]["trivial"], net["sbp"]["skill"]) == ("hold_cuff", 0.5)
    assert (net["dbp"]["trivial"], net["dbp"]["skill"], net["dbp"]["difference"]) == ("mean", 2, 2)


def test_waveform_errors_skip_unknown_samples():
    abp = np.array([[80, 120, np.nan, 100], [np.nan] * 4])
    found = wave_errors("net", np.array([[83.0, 119, 500, 102]] * 2), abp, abp + 10)
    assert found.loc[0, ["net_wave_mae", "net_wave_mae_unaligned"]].tolist() == [
        2,
        pytest.approx(26 / 3),
    ]
    assert np.isnan(found.loc[1, "net_wave_mae"])
