import json
import sys

import pandas as pd
import pytest
import yaml

from ppg2abp.cli import main
from ppg2abp.data import partition
from ppg2abp.data.store import is_complete
from ppg2abp.evaluation import scoring

SMALL = ["data.subjects=8", "data.duration_s=40", "workers=1"]
SPACE = """\
trials: 2
parallel: 1
random_trials: 2
seed: 0
space:
  model:
    strength: {low: 0.01, high: 100.0, log: true}
    demographics: {choices: [true, false]}
"""


def metrics(folder):
    return json.loads((folder / "metrics.json").read_text())


def stamps(root):
    return {file: file.stat().st_mtime_ns for file in root.glob("*/model.ckpt")}


def test_a_failed_job_leaves_the_rest_and_a_rerun_skips_the_finished(tmp_path, capsys):
    root = tmp_path / "a sweep, (1)"
    words = ["train", "-m", *SMALL, "model=mean", "split.folds=2", f"output_dir={root}"]
    assert main([*words, "split.fold=0,5,1"]) == 1
    assert "1 of 3 jobs failed" in capsys.readouterr().err
    summary = pd.read_csv(root / "summary.csv")
    assert list(summary["status"]) == ["finished", "failed", "finished"]
    assert "split.fold=5" in summary["note"][1]
    before = stamps(root)
    assert main([*words, "split.fold=range(2)"]) == 0
    assert stamps(root) == before and len(before) == 2

    summary = pd.read_csv(root / "summary.csv")
    maes = pd.Series([metrics(root / j)["models"]["mean"]["sbp"]["mae"] for j in summary["job"]])
    assert list(summary["test_sbp_mae"]) == pytest.approx(list(maes), abs=1e-3)
    assert summary["note"].str.contains("SIMULATED").all()
    (spread,) = pd.read_csv(root / "spread.csv").itertuples()
    assert (spread.jobs, spread.test_sbp_mae_sd) == pytest.approx((2, maes.std()), abs=1e-3)

    assert main([*words, "split.fold=0", "data.noise=0.03"]) == 0
    assert len(stamps(root)) == 3


def test_evaluate_sweeps_too(trained, tmp_path):
    words = [*SMALL, f"checkpoint={trained / 'model.ckpt'}", "data.seed=8,9"]
    assert main(["evaluate", "--multirun", *words, f"output_dir={tmp_path}"]) == 0
    summary = pd.read_csv(tmp_path / "summary.csv")
    assert list(summary["data.seed"]) == [8, 9]
    assert summary["all_sbp_trivial_mae"].nunique() == 2


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("seed=1,two", "whole number"),
        ("seed=range(100000000)", "1 to 1000 jobs"),
        ("training.lr=interval(0,1)", "Cannot sweep"),
        ("seed=1,2 search=default", "cannot also sweep"),
        ("search=default search.space.training.lr.low=5", "search.space.training.lr"),
        ("search=default +search.space.sede.choices=[1,2]", "Did you mean 'seed'"),
        ("seed=1,2 hydra/launcher=slurm", "submitit_slurm"),
        ("seed=1,2 hydra/launcher=submitit_local hydra.launcher.time=3", "hydra.launcher.time"),
    ],
)
def test_a_bad_sweep_is_refused_before_any_job(words, said, tmp_path, capsys):
    assert main(["train", "-m", *words.split(), f"output_dir={tmp_path}"]) == 1
    assert said in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("module", "word", "extra"),
    [
        ("optuna", "search=default", "optuna"),
        ("hydra_plugins.hydra_submitit_launcher", "hydra/launcher=submitit_slurm", "slurm"),
    ],
)
def test_a_missing_extra_is_named(module, word, extra, tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, module, None)
    assert main(["train", "-m", word, f"output_dir={tmp_path}"]) == 1
    assert f"[{extra}]" in capsys.readouterr().err


def test_a_search_resumes_and_never_scores_the_test_split(tmp_path, monkeypatch):
    (tmp_path / "search").mkdir()
    (tmp_path / "search" / "mine.yaml").write_text(SPACE)
    splits, columns = set(), scoring.beside_reference

    def spy(windows, *rest):
        splits.update(windows.table["split"])
        return columns(windows, *rest)

    monkeypatch.setattr(scoring, "beside_reference", spy)
    root = tmp_path / "out"
    words = ["train", "--config-dir", str(tmp_path), "search=mine", "model=ridge", *SMALL]
    assert main([*words, f"output_dir={root}"]) == 0
    before = stamps(root)
    assert main([*words, f"output_dir={root}", "search.trials=3"]) == 0
    assert len(before) == 2 and len(stamps(root)) == 3 and stamps(root) | before == stamps(root)
    assert splits == {"val"}
    summary = pd.read_csv(root / "summary.csv")
    best = summary.loc[(summary["val_sbp_mae"] + summary["val_dbp_mae"]).idxmin()]
    chosen = yaml.safe_load((root / "best.yaml").read_text())
    assert chosen["model"]["strength"] == pytest.approx(best["model.strength"])
    assert chosen["score_test"] is True


def test_the_papers_folds_come_with_their_spread(tmp_path):
    words = ["experiment=paper_10fold", "data=simulated", *SMALL, "training.folds=2"]
    words += ["model.widths=[4,4]", "model.refiner_widths=[4]", "training.batch_size=4"]
    assert main(["train", *words, "trainer.max_epochs=1", f"output_dir={tmp_path}"]) == 0
    found = metrics(tmp_path)["cross_validation"]["none"]["simulated"]
    folds = pd.DataFrame(found["folds"])
    maes = folds["mae"].map(lambda each: each["cascade_paper"]["sbp"])
    assert list(folds["fold"]) == [0, 1] and folds["subjects"].sum() == found["subjects"]
    pooled = found["models"]["cascade_paper"]["sbp"]["mae"]
    assert (maes * folds["windows"]).sum() / found["windows"] == pytest.approx(pooled)
    assert found["fold_sd"]["cascade_paper"]["sbp"] == pytest.approx(maes.std())


def test_submitit_prepares_a_store_in_shards(tmp_path):
    root, cache = tmp_path / "jobs (1)", tmp_path / "cache"
    words = ["data.subjects=20", "data.duration_s=20", "shards=2", "shard=0,1", "workers=1"]
    words += [f"cache_dir={cache}", f"output_dir={root}", "hydra.launcher.timeout_min=5"]
    assert main(["prepare", "--multirun", "hydra/launcher=submitit_local", *words]) == 0
    (store,) = cache.iterdir()
    assert is_complete(store)
    assert list(pd.read_csv(root / "summary.csv")["status"]) == ["finished"] * 2
    assert len(list(root.glob("logs/**/*_log.out"))) == 2


def test_a_wider_sweep_reuses_its_jobs_and_a_narrower_one_keeps_their_rows(tmp_path):
    words = ["train", "-m", *SMALL, "model=mean", f"output_dir={tmp_path}"]
    assert main([*words, "split.seed=0,1"]) == 0
    before = stamps(tmp_path)
    assert main([*words, "split.seed=0,1", "split.val_fraction=0.15,0.3"]) == 0
    assert len(stamps(tmp_path)) == 4 and stamps(tmp_path) | before == stamps(tmp_path)
    assert main([*words, "split.seed=1"]) == 0
    summary = pd.read_csv(tmp_path / "summary.csv")
    jobs = summary[["split.seed", "split.val_fraction"]].to_numpy().tolist()
    assert sorted(jobs) == [[0, 0.15], [0, 0.3], [1, 0.15], [1, 0.3]]
    assert summary["test_sbp_mae"].notna().all()


def test_a_sweep_says_when_its_jobs_cannot_be_compared(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("ppg2abp.experiments.evaluate.write_evaluation_report", lambda *_: None)
    words = ["train", "-m", *SMALL, "model=ridge", f"output_dir={tmp_path}"]
    assert main([*words, "quality=default,none"]) == 0
    said = capsys.readouterr().out
    assert "easier windows" in said and "Choose settings by the val" in said
    assert "CHANGED DATA" not in said
    # As if the study's table had since put other people in the test split.
    draw = partition._draw
    monkeypatch.setattr(partition, "_draw", lambda subjects, count, _: draw(subjects, count, 1))
    assert main([*words, "model.clip=0.01,0.02"]) == 0
    assert "CHANGED DATA" in capsys.readouterr().out
