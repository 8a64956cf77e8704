"""`compare` over several data sets: its cells, baselines and leaks, and what it fits again."""

import hashlib
import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from torch import nn

import ppg2abp
from ppg2abp.cli import main
from ppg2abp.data.partition import Fold, thinned
from ppg2abp.data.simulator import simulate
from ppg2abp.evaluation.matrix import model_rows
from ppg2abp.evaluation.scores import Scores
from ppg2abp.experiments import fit_cache
from ppg2abp.experiments.benchmark import add_benchmark_record, protocol_of
from ppg2abp.experiments.candidates import candidates_of
from ppg2abp.experiments.python_config import config_for
from ppg2abp.models.build import config_of
from ppg2abp.models.regression import Regression
from ppg2abp.recording import Readings

SETTINGS = {"part": "all", "folds": 2}
HIGHER_MMHG = 60


def people(numbers, higher_mmhg=0):
    recordings = {f"p{number}": simulate(number, 34, motion=0) for number in numbers}
    return {name: replace(each, abp=each.abp + higher_mmhg) for name, each in recordings.items()}


def data_set(recordings):
    return ppg2abp.dataset(recordings, settings={"workers": 1})


@pytest.fixture(scope="module")
def sets():
    """`a` shares an id with `b`, and a signal under another id with `c`, which is one person."""
    a, b = people(range(4)), people(range(4, 8), HIGHER_MMHG)
    b["p0"] = b.pop("p4")
    return {"a": data_set(a), "<b>": data_set(b), "c": data_set({"stranger": a["p1"]})}


@pytest.fixture(scope="module")
def compared(sets, tmp_path_factory):
    folder = tmp_path_factory.mktemp("matrix")
    settings = SETTINGS | {"validation": ["cross_dataset", "leave_dataset_out"], "figures": "svg"}
    return ppg2abp.compare(["ridge"], sets, output_dir=folder, settings=settings), folder


def cells(scores, target="sbp"):
    rows = model_rows(scores.matrix)
    return rows[rows["target"] == target].set_index(["trained_on", "scored_on"])


def test_a_planted_subject_flags_those_cells_and_no_others(compared):
    leaks = cells(compared[0])["leak"]
    assert leaks.to_dict() == {
        **dict.fromkeys([("a", "<b>"), ("<b>", "a"), ("a", "c"), ("c", "a")], True),
        **dict.fromkeys([("a", "a"), ("<b>", "<b>"), ("<b>", "c"), ("c", "<b>")], False),
        **dict.fromkeys([("<b>+c", "a"), ("a+c", "<b>"), ("a+<b>", "c")], True),
    }
    assert (cells(compared[0])["verdict"] == "leak").equals(leaks)
    notes = "\n".join(compared[0].notes)
    assert "from a on <b>: 1 scored subject(s) have the id of a training subject." in notes
    assert "from a on c: at least 4 scored windows are copies" in notes


def test_the_baselines_are_the_scored_set_s_own(compared):
    scores = compared[0]
    rows = scores.matrix.query("target == 'sbp' and scored_on == '<b>'")
    mae = rows.set_index(["trained_on", "model"])["mae"]
    assert mae["a", "mean"] == mae["<b>", "mean"] < mae["a", "source_mean"] / 2
    best = min(mae["a", name] for name in ("mean", "cohort_mean"))
    assert cells(scores)["skill"]["a", "<b>"] == pytest.approx(mae["a", "ridge"] / best)


def test_the_diagonal_is_what_the_set_gives_alone(compared, sets):
    alone = ppg2abp.compare(["ridge"], sets["a"], settings=SETTINGS).metrics["models"]["ridge"]
    own = cells(compared[0]).loc["a", "a"]
    assert [own["mae"], own["skill"]] == [alone["sbp"]["mae"], alone["sbp"]["skill"]]
    assert [own["skill_low"], own["skill_high"]] == alone["sbp"]["skill_ci"]


def test_few_people_say_what_they_cannot_show(compared):
    scores = compared[0]
    alone = cells(scores).loc["<b>", "c"]
    assert alone["mae"] > 0 and np.isnan(alone["skill"]) and alone["verdict"] == "too_few_subjects"
    said = dict(zip(scores.metrics["note_codes"], scores.notes, strict=True))
    assert said["few_subjects"].startswith("a, <b>: ") and said["one_subject"].startswith("c: ")


def test_the_files_agree(compared):
    scores, folder = compared
    written = pd.read_csv(folder / "matrix.csv")
    assert written["mae"].tolist() == pytest.approx(scores.matrix["mae"].tolist(), abs=1e-3)
    windows = pd.read_csv(folder / "windows.csv")
    errors = (windows["ridge_sbp"] - windows["ref_sbp"]).abs()
    by_cell = errors.groupby([windows["trained_on"], windows["scored_on"]]).mean()
    assert by_cell.to_dict() == pytest.approx(cells(scores)["mae"].to_dict(), abs=2e-3)
    page = (folder / "report.html").read_text("utf-8")
    assert "&lt;b&gt;" in page and ">a, <b>" not in page and "<td><b>" not in page
    assert "the others" in (folder / "tables.tex").read_text("utf-8")
    assert {"skill_none.svg", "forest_sbp_none.svg"} <= {file.name for file in folder.iterdir()}
    assert len(json.loads((folder / "metrics.json").read_bytes())["cells"]) == len(by_cell)
    shown = scores.table["sbp", "<b>"]["cross_dataset", "none", "ridge", "a"]
    assert shown == cells(scores)["skill"]["a", "<b>"] and f"{shown:.2f}" in repr(scores)


def test_adding_a_set_or_a_model_fits_only_what_is_new(compared, sets, monkeypatch):
    scores, folder = compared
    assert scores.metrics["fits"] == {"made": 3 + 2 * 2 + 3, "reused": 0}
    fits, fit = [], Regression.fit
    monkeypatch.setattr(Regression, "fit", lambda *each: fits.append(each[0]) or fit(*each))
    with pytest.raises(ppg2abp.UserError, match="holds a finished run"):
        ppg2abp.compare(["ridge", "rtbp"], sets, output_dir=folder, settings=SETTINGS)
    other = {"d": data_set(people([8])), "a": sets["a"]}
    more = ppg2abp.compare(["ridge", "rtbp"], other, settings=SETTINGS)
    assert more.metrics["fits"] == {"made": 1 + (2 + 2), "reused": 1 + 2} and len(fits) == 5
    again = cells(more).query("model == 'ridge'")
    assert again["mae"]["a", "a"] == cells(scores)["mae"]["a", "a"]
    assert not again["leak"].any()


def test_a_checkpoint_is_flagged_where_it_trained_and_a_cuff_set_has_limits(sets, tmp_path):
    def with_cuff(number, recording):
        reading = Readings(np.array([15.0]), np.array([110.0 + 5 * number]), np.array([70.0]))
        return replace(recording, abp=None, readings=reading)

    cuffed = {name: with_cuff(int(name[1:]), each) for name, each in people([8, 9]).items()}
    model = ppg2abp.train(sets["a"], "ridge", output_dir=tmp_path, settings={"score_test": False})
    both = {"a": sets["a"], "cuff": data_set(cuffed)}
    scores = ppg2abp.compare([model], both, calibration=["none", "first"], settings=SETTINGS)
    leaks = cells(scores).reset_index()[["trained_on", "scored_on", "calibration", "leak"]]
    assert leaks.to_numpy().tolist() == [
        ["checkpoint", "a", "none", True],
        ["checkpoint", "a", "first", True],
        ["checkpoint", "cuff", "none", False],
    ]
    said = dict(zip(scores.metrics["note_codes"], scores.notes, strict=True))
    assert said["no_waveform"].startswith("cuff: ") and said["no_window_left"].startswith("cuff: ")
    assert scores.readings[["scored_on", "use"]].to_numpy().tolist() == [["cuff", "scored"]] * 2


def network():
    return nn.Sequential(nn.Conv1d(1, 4, 9), nn.AdaptiveAvgPool1d(1), nn.Flatten(), Head())


class Head(nn.Module):
    gain = 1.0

    def forward(self, features):
        return self.gain * features[:, :2]


def test_a_fit_is_kept_for_its_data_recipe_and_code_only(simulated_set, monkeypatch):
    config = config_for("compare", {"models": [config_of(network), "ridge"]})
    everyone = Fold(simulated_set, simulated_set.part())

    def keys(fold=everyone, **changes):
        return [fit_cache._key(each, fold) for each in candidates_of(config | changes, [])]

    def changed(found):
        return [new != old for new, old in zip(found, first, strict=True)]

    first = keys()
    assert changed(keys(replace(everyone, test=simulated_set))) == [False, False]
    assert changed(keys(replace(everyone, train=simulated_set.where(range(9))))) == [True, True]
    assert changed(keys(seed=1)) == [True, False]
    assert changed(keys(training=config["training"] | {"lr": 0.5})) == [True, False]
    monkeypatch.setattr(Head, "gain", 2.0)  # as an edit to a constant elsewhere would
    assert changed(keys()) == [True, False]


WEIGHT = 1.0


def weighted(errors):
    return sum(WEIGHT * error for error in errors)


def own_loss(prediction, target):
    return weighted([(prediction - target).abs().mean()])


def test_a_fit_is_not_kept_when_a_constant_that_only_training_reads_changes(
    simulated_set, monkeypatch
):
    config = config_for("compare", {"models": [config_of(network)], "loss": own_loss})
    (candidate,), fold = candidates_of(config, []), Fold(simulated_set, simulated_set.part())
    first = fit_cache._key(candidate, fold)
    assert fit_cache._key(candidate, fold) == first
    monkeypatch.setitem(globals(), "WEIGHT", 2.0)
    assert fit_cache._key(candidate, fold) != first


def test_thinning_keeps_runs_from_all_of_a_subject_s_time(simulated_set):
    kept = thinned(simulated_set, 13).read().table
    numbers = (kept["row"] % 24).groupby(kept["subject"], observed=True).agg(tuple)
    assert len(numbers) == 12 and (*range(10), *range(20, 24)) in set(numbers)
    assert len(thinned(simulated_set, 24).read()) == len(simulated_set.read())


def test_the_benchmark_says_what_was_changed():
    def record(**changes):
        given = {"experiment": "benchmark", "data.root": "anywhere", "models": ["ridge"]}
        scores = Scores({"missing_sets": ["vitaldb"]})
        add_benchmark_record(scores, config_for("compare", given, changes))
        return scores.metrics["benchmark"]["changed"], scores.metrics["note_codes"]

    assert record(**{"training.lr": 0.1, "data.sets.vitaldb": None}) == ([], ["benchmark"])
    changes = {"folds": 2, "split.seed": 1, "corruptions.noise.levels": [9]}
    changed, codes = record(**changes)
    assert set(changed) == set(changes) and codes == ["benchmark_changed"]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("validation=cross_dataset", "needs two or more data sets"),
        ("validation=[cross_dataset,blocked]", "cannot be listed with other schemes"),
        ("experiment=benchmark", "data.root is not set. Add data.root="),
        ("experiment=benchmark models=[ridge] data.root=nowhere", "has none of the folders"),
    ],
)
def test_refusals(words, cause, tmp_path, capsys):
    assert main(["compare", *words.split(), f"output_dir={tmp_path}"]) == 1
    assert cause in capsys.readouterr().err and not any(tmp_path.iterdir())


def test_sets_must_be_prepared_alike(sets):
    other = ppg2abp.dataset(people([0]), settings={"workers": 1, "split.seed": 1})
    with pytest.raises(ppg2abp.UserError, match="a and z differ in the setting split"):
        ppg2abp.compare(["ridge"], {"a": sets["a"], "z": other})


def test_a_model_that_one_set_cannot_fit_leaves_only_those_cells_empty(sets):
    single = data_set({f"s{n}": simulate(n, 9, motion=0) for n in (20, 21)})  # a window each
    scores = ppg2abp.compare(["ridge_calibrated"], {"a": sets["a"], "z": single}, settings=SETTINGS)
    assert cells(scores).index.tolist() == [("a", "a"), ("a", "z")]
    assert any("could not be fitted on z" in note for note in scores.notes)


def test_the_benchmark_s_protocol_changes_only_with_its_version():
    config = config_for("compare", {"experiment": "benchmark", "data.root": "anywhere"})
    digest = hashlib.sha256(json.dumps(protocol_of(config), sort_keys=True).encode()).hexdigest()
    assert (config["benchmark"], digest[:12]) == (1, "89813ac84779")
