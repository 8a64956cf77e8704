import json
import shutil

import pandas as pd
import pytest

from ppg2abp.cli import main
from ppg2abp.inference.checkpoint import load_checkpoint
from ppg2abp.inference.provenance import subject_hash
from ppg2abp.training.loop import Loop

DATA = ["data.subjects=4", "data.duration_s=130", "workers=1"]
SMALL = [*DATA, "split.test_fraction=0"]


def compare(folder, *words):
    assert main(["compare", *words, f"output_dir={folder}"]) == 0
    return json.loads((folder / "metrics.json").read_text())


@pytest.fixture(scope="module")
def ridge(tmp_path_factory):
    """A run on the same subjects, with a filter of its own."""
    folder = tmp_path_factory.mktemp("runs") / "ridge (é)"
    words = ["train", "model=ridge", "preprocess.high_hz=9", *DATA, f"output_dir={folder}"]
    assert main(words) == 0
    return folder


@pytest.fixture(scope="module")
def compared(tmp_path_factory, ridge):
    folder = tmp_path_factory.mktemp("compared")
    (folder / "configs" / "model").mkdir(parents=True)
    (folder / "configs/model/mine.yaml").write_text("defaults: [rtbp]\nname: mine\nstrength: 9.0\n")
    models = "models=[mine,mean,{model:rtbp,name:'<b>',strength:9.0}]"
    words = [models, f"checkpoints=[{ridge}]", "validation=[leave_subject_out,blocked]", "folds=2"]
    return folder / "out", compare(folder / "out", *SMALL, *words, f"--config-dir={folder}/configs")


def test_files_agree_with_each_other(compared):
    folder, metrics = compared
    assert list(metrics["models"]) == ["mine", "<b>", "ridge (é)", "mean"]
    assert metrics["models"]["mine"] == metrics["models"]["<b>"]
    windows, results = (pd.read_csv(folder / f"{name}.csv") for name in ("windows", "results"))
    assert len(windows) == metrics["counts"]["total"]
    assert windows["mine_sbp"][~windows["accepted"]].isna().all()
    results = results.set_index(["validation", "model", "target"])
    for prefix, found in {"": metrics, "blocked/": metrics["schemes"]["blocked"]}.items():
        scored = windows[windows[f"{prefix}scored"]]
        mae = (scored[f"{prefix}mine_sbp"] - scored["ref_sbp"]).abs().mean()
        assert found["models"]["mine"]["sbp"]["mae"] == pytest.approx(mae, abs=2e-3)
        assert results["mae"][found["validation"], "mine", "sbp"] == pytest.approx(mae, abs=2e-3)
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;" in page and "<td><b>" not in page
    assert all(word in page for word in ("PERSONAL", "LEAK in ridge (é)", "SIMULATED"))
    verdicts = {each["model"]: each["verdict"] for each in metrics["contrasts"]}
    assert (verdicts["mine"], verdicts["ridge (é)"]) == ("too_few_subjects", "leak")
    assert "no verdict, because of the leak" in page and "no verdict from fewer than 5" in page


def test_a_checkpoint_keeps_its_own_filter_and_is_audited(compared, ridge):
    folder, metrics = compared
    assert metrics["audit"]["models"] == ["ridge (é)"]
    own, ours = (pd.read_csv(each / "windows.csv") for each in (ridge, folder))
    both = own.merge(ours, on=["record", "start_s"])[["sbp", "ridge (é)_sbp"]].dropna()
    assert len(both) > 5
    assert both["ridge (é)_sbp"].tolist() == pytest.approx(both["sbp"].tolist(), abs=0.01)


def test_the_saved_config_repeats_the_run_without_the_users_config_folder(compared, tmp_path):
    folder, metrics = compared
    again = compare(tmp_path, f"--config={folder / 'config.yaml'}")
    assert again["models"] == metrics["models"]


def test_test_subjects_stay_out(tmp_path):
    metrics = compare(tmp_path, *DATA, "models=rtbp")
    assert metrics["subjects"] == 3 and "1 test subject(s) were left out" in metrics["notes"][-1]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("models=[rigde]", "Did you mean 'ridge'"),
        ("models=[{name:x}]", "Give a name"),
        ("models=[{model:ridge,depth:2}]", "depth"),
        ("models=[mean]", "Only baselines"),
        ("validation=block", "Did you mean 'blocked'"),
        ("models=[cascade] validation=left_one_out", "once for every window"),
        ("checkpoints=RIDGE preprocess=sech_paper", "preprocess.window_samples=1024"),
        ("calibration=often", "Unknown calibration"),
        ("calibration=every_1s", "no window to score"),
        ("part=test", "has no test subjects"),
        ("split.by=leaky_window", "its own folds"),
    ],
)
def test_refusals_name_the_cause_and_write_nothing(words, cause, ridge, tmp_path, capsys):
    words = [word.replace("RIDGE", str(ridge)) for word in words.split()]
    assert main(["compare", *SMALL, *words, f"output_dir={tmp_path}"]) == 1
    assert cause in capsys.readouterr().err and not any(tmp_path.iterdir())


def test_an_interrupted_comparison_trains_no_network_twice(tmp_path, monkeypatch):
    words = ["experiment=heads_ablation", "data=simulated", *SMALL, "folds=2"]
    words += ["models=[{model:cascade,widths:[4,4],refiner_widths:[4],heads:[sine]}]"]
    words += ["trainer.max_epochs=1", "training.steps_per_epoch=2", "training.batch_size=8"]
    words += ["keep_folds=true"]
    fit, seen = Loop.fit, []

    def interrupted_once(loop, model, train, val, *rest, **named):
        seen.append({*train.records["subject"], *val.records["subject"]})
        if len(seen) == 2:
            raise KeyboardInterrupt
        fit(loop, model, train, val, *rest, **named)

    monkeypatch.setattr(Loop, "fit", interrupted_once)
    assert main(["compare", *words, f"output_dir={tmp_path}"]) == 130
    metrics = compare(tmp_path, *words)
    assert len(seen) == 3 and seen[1] == seen[2]
    windows = pd.read_csv(tmp_path / "windows.csv")
    for fold, fitted in enumerate(seen[:2], 1):
        assert len(fitted) == 2 and not fitted & set(windows["subject"][windows["fold"] == fold])
        kept = load_checkpoint(tmp_path / f"cascade-leave_subject_out-fold{fold}-seed0.ckpt")
        met = {*kept.provenance.subjects, *kept.provenance.val_subjects}
        assert met == set(map(subject_hash, fitted))
    assert metrics["models"]["cascade"]["waveform"]["mae"] > 0
    assert "hold_cuff" in metrics["schemes"]["leave_subject_out+first"]["models"]


def test_the_leaderboard_ranks_like_with_like(ridge, compared, tmp_path, capsys):
    def copy(name, change=lambda metrics: None):
        folder = shutil.copytree(ridge, tmp_path / "runs" / name)
        metrics = json.loads((folder / "metrics.json").read_text())
        change(metrics)
        (folder / "metrics.json").write_text(json.dumps(metrics))
        return folder

    def lucky(metrics):
        metrics["models"]["ridge"]["sbp"]["mae"] = 0.1
        metrics["val"]["models"]["ridge"]["sbp"]["mae"] += 5

    copy("plain")
    copy("deep/lucky_on_test", lucky)
    copy("=leaky", lambda metrics: metrics["audit"].update(leak=True))
    copy("calibrated", lambda metrics: metrics.update(calibration="first"))
    copy("other_val", lambda m: m["val"]["audit"].update(checkpoint_val_subjects=["someone"]))
    copy("partial", lambda metrics: metrics["note_codes"].append("unpredicted"))
    with (copy("starts_only") / "config.yaml").open("a") as config:
        config.write("max_windows_per_record: 3\n")
    copy("newer", lambda metrics: metrics.update(format_version=99))
    others = copy("others") / "windows.csv"
    pd.read_csv(others).assign(subject="someone").to_csv(others)
    (copy("torn") / "metrics.json").write_text("{")
    (copy("running") / "run.json").unlink()
    shutil.copytree(compared[0], tmp_path / "runs" / "compared")
    assert main(["compare", f"runs={tmp_path / 'runs'}", f"output_dir={tmp_path}/runs/board"]) == 0
    said = capsys.readouterr().out
    assert all(
        text in said for text in ("torn: unreadable", "running: unfinished", "newer: written")
    )
    board = pd.read_csv(tmp_path / "runs/board/leaderboard.csv").fillna({"rank": 0})
    groups = {tuple(own["run"]): own["rank"].tolist() for _, own in board.groupby("group")}
    assert groups == {
        ("plain", "deep/lucky_on_test", "'=leaky", "partial"): [1, 2, 0, 0],
        ("other_val",): [1],
        ("starts_only",): [1],
        ("compared",) * 3: [1, 1, 0],
        ("calibrated",): [1],
        ("others",): [1],
    }
    guess = json.loads((ridge / "metrics.json").read_text())["models"]["mean"]["sbp"]["mae"]
    assert board.set_index("run")["sbp_trivial_mae"]["plain"] == pytest.approx(guess, abs=1e-3)
    assert "lucky_on_test" in (tmp_path / "runs/board/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(("name", "cause"), [("", "no finished run"), ("absent", "no such folder")])
def test_a_folder_without_runs_is_refused(name, cause, tmp_path, capsys):
    assert main(["compare", f"runs={tmp_path / name}", f"output_dir={tmp_path / 'out'}"]) == 1
    assert cause in capsys.readouterr().err


def test_the_sine_papers_experiment_gives_every_published_figure(tmp_path):
    metrics = compare(tmp_path, "experiment=sinbp_paper", "data=simulated", *SMALL)
    assert len(metrics["paper"]["figures"]) == 3 * 2 * 4 + 2 * 4
    assert 0 < metrics["ppg_waveform"]["raw"]["mae"] < metrics["ppg_waveform"]["sine"]["mae"]


def test_the_sech_papers_result_is_reproduced(real_data, tmp_path):
    words = ["experiment=sech_paper", f"data.root={real_data / 'finger-finapres'}", "workers=1"]
    words.append("max_windows_per_record=30")
    metrics = compare(tmp_path, *words, "models=[sech]", "validation=[left_one_out_optimistic]")
    (figure,) = metrics["paper"]["figures"]
    assert figure["measured"] >= figure["published"] > figure["trivial"]
    assert metrics["optimistic"]


def test_a_person_s_folds_score_the_same_joined_as_one_by_one(tmp_path, monkeypatch):
    words = ["models=[rtbp]", "validation=left_one_out", "data.subjects=2", "data.duration_s=200"]
    words += ["workers=1", "split.test_fraction=0", "split.val_fraction=0"]
    joined = compare(tmp_path / "joined", *words)
    monkeypatch.setattr("ppg2abp.evaluation.scoring.FoldScorer.joinable_person", lambda *_: ())
    apart = compare(tmp_path / "apart", *words)
    tables = (pd.read_csv(tmp_path / name / "windows.csv") for name in ("joined", "apart"))
    pd.testing.assert_frame_equal(*tables, atol=0.002)
    assert joined["windows"] > 20 and joined["audit"] == apart["audit"]
