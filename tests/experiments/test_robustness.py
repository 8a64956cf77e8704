import os
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ppg2abp
from ppg2abp import UserError
from ppg2abp.data.excerpt import Excerpt, Piece
from ppg2abp.data.partition import subject_folds
from ppg2abp.evaluation.scored_models import ScoredModel
from ppg2abp.evaluation.scoring import Scoring, score
from ppg2abp.experiments.python_config import config_for
from ppg2abp.experiments.robustness import Corruptions, Curve
from ppg2abp.inference.checkpoint import load_checkpoint

OURS = "ppg2abp.data.corruptions"


def own(function, *levels, **more):
    return {"_target_": f"{OURS}.{function}", "levels": list(levels), **more}


@pytest.fixture(scope="module")
def run(trained, tmp_path_factory):
    """An evaluation under calibration, with the stores that it left in the cache."""
    folder, cache = tmp_path_factory.mktemp("curves"), Path(os.environ["PPG2ABP_CACHE"])
    data = ppg2abp.dataset("simulated", subjects=3, duration_s=100, seed=5, motion=0.2)
    before = set(cache.iterdir())
    corruptions = {
        "noise": own("noise", 1e-9, 2),
        "dead": own("clipping", 1),
        "artefacts": own("Artefacts", 1, recording=None),
    }
    settings = {"corruptions": corruptions, "beside": []}
    scores = ppg2abp.evaluate(
        trained, data, calibration="first", output_dir=folder, settings=settings
    )
    return scores, folder, set(cache.iterdir()) - before


def at(scores, corruption, level, target="sbp"):
    table = scores.robustness.set_index(["corruption", "level", "target"])
    return table.loc[corruption, level, target]


def test_level_0_is_exactly_the_clean_score(run):
    scores, metrics = run[0], run[0].metrics
    for target in ("sbp", "dbp", "map"):
        row, clean = at(scores, "noise", 0, target), metrics["models"]["cascade"][target]
        assert (row["mae"], row["me"], row["skill"]) == (clean["mae"], clean["me"], clean["skill"])
        assert (row["windows"], row["coverage"]) == (metrics["windows"], metrics["coverage"])
    assert metrics["coverage"] < row["ungated_coverage"] == pytest.approx(1)
    assert at(scores, "noise", 1e-9, "map")["mae"] == pytest.approx(clean["mae"], abs=1e-3)


def test_a_level_past_the_gate_says_so_and_is_scored_without_the_gate(run):
    scores, folder, _ = run
    row = at(scores, "noise", 2)
    assert (row["coverage"], row["note"]) == (0, "nothing accepted") and np.isnan(row["mae"])
    assert row["ungated_mae"] != at(scores, "noise", 0)["ungated_mae"]
    assert row["ungated_baseline_mae"] == at(scores, "noise", 0)["ungated_baseline_mae"]
    flat = at(scores, "dead", 1)  # of which no record can be prepared
    assert (flat["ungated_coverage"], flat["note"]) == (0, "nothing accepted")
    page = (folder / "report.html").read_text("utf-8")
    assert "nothing accepted" in page and "corruptions.artefacts.recording=FILE" in page
    assert pd.read_csv(folder / "robustness.csv").shape == scores.robustness.shape


def test_no_corrupted_store_is_left_in_the_cache(run):
    assert run[2] == set()


def test_a_cap_is_stated_and_each_fold_keeps_its_own_baselines(simulated_set, trained):
    data, models = simulated_set.where(range(4)), [ScoredModel.of(load_checkpoint(trained))]
    trials = [(fold, models) for fold in subject_folds(data, 2)]
    (scores,) = found = score(trials, data, "all", Scoring())
    corruptions = Corruptions.of({"max_hours": 0.12, "none": own("noise", 0)})
    corruptions.add_curves(found, trials, data, Scoring())
    assert "corruptions_capped" in scores.metrics["note_codes"]
    assert scores.metrics["corruptions"]["subjects"] == 2
    windows = scores.windows.query("scored")
    windows = windows[windows["subject"].isin([data.subjects[0], data.subjects[3]])]
    row = at(scores, "none", 0)
    for figure, column in (("mae", "sbp"), ("baseline_mae", "mean_sbp")):
        assert row[figure] == pytest.approx((windows[column] - windows["ref_sbp"]).abs().mean())


def test_a_shortened_record_has_its_step_in_the_middle_of_what_is_left(simulated_set, tmp_path):
    record, step = simulated_set.records["record"].iloc[1], Curve.of("step", own("gain_step", 2))
    excerpt = Excerpt.of(simulated_set, pd.Series({record: 8}), tmp_path)
    recipe = replace(simulated_set.recipe, quality={})
    with excerpt.changed(lambda piece: step.spoil(2, 0, piece)) as stepped:
        ratio = stepped.prepared(recipe).read().table["dc"]
    ratio /= excerpt.prepared(recipe).read().table["dc"]
    assert ratio.tolist() == pytest.approx([1] * 4 + [0.25] * 4, rel=0.01)


def test_the_draws_follow_the_seed_and_the_record():
    curve, sine = Curve.of("noise", own("noise", 1)), ppg2abp.Recording(np.sin(range(999)), 50)
    first, again, *others = (
        curve.spoil(1, seed, Piece(record, 0, 20, sine)).ppg
        for seed, record in [(0, "a"), (0, "a"), (1, "a"), (0, "b")]
    )
    assert np.array_equal(first, again) and not any(np.allclose(first, each) for each in others)


def doubled(ppg, fs_hz, level, rng):
    return ppg * 2**level


def test_a_users_own_may_be_a_function_in_python():
    given = {"+corruptions.doubled": doubled, "+corruptions.doubled.levels": [1]}
    (curve,) = Corruptions.of(config_for("evaluate", given)["corruptions"]).curves
    piece = Piece("a", 0, 20, ppg2abp.Recording(np.ones(500), 50))
    assert set(curve.spoil(1, 0, piece).ppg) == {2}


def test_a_users_own_is_a_target_and_its_faults_show_at_once(tmp_path, monkeypatch):
    code = "def lift(ppg, fs_hz, level, rng, keep=None):\n    return ppg[:keep] + level\n"
    (tmp_path / "own_corruption.py").write_text(code)
    monkeypatch.syspath_prepend(tmp_path)
    section = {"_target_": "own_corruption.lift", "levels": [3, 0, 1]}
    (curve,) = Corruptions.of({"lift": section, "off": None}).curves
    piece = Piece("a", 0, 20, ppg2abp.Recording(np.zeros(500), 50))
    assert curve.levels == [1, 3] and set(curve.spoil(3, 0, piece).ppg) == {3}
    for wrong, words in [
        (section | {"keep": 5}, r"corruptions.lift failed .* shape \(5,\)"),
        (section | {"levels": [-1]}, "corruptions.lift.levels=.* is too small"),
        ({"_target_": "own_corruption.lift"}, "needs a _target_ and levels"),
    ]:
        with pytest.raises(UserError, match=words):
            Corruptions.of({"lift": wrong})
