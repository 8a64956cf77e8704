"""Nothing that is fitted may see who is scored: change their references, and it must not move."""

import json
from dataclasses import asdict

import numpy as np
import pandas as pd
import pytest
import torch

import ppg2abp
from ppg2abp.cli import main
from ppg2abp.data.batches import Examples
from ppg2abp.data.partition import Partition, Split, subject_folds
from ppg2abp.experiments import train
from ppg2abp.experiments.settings import DataSettings
from ppg2abp.inference.checkpoint import load_checkpoint
from ppg2abp.training.loop import Loop
from ppg2abp.training.task import PressureTask

NETWORK = ["model.widths=[4,4]", "model.refiner_widths=[4]"]
STEPS = ["training.batch_size=16", "training.steps_per_epoch=4", "trainer.max_epochs=3"]


@pytest.fixture
def run(simulated_set, with_references, tmp_path, monkeypatch):
    """Runs a command with some subjects' references raised by 60 mmHg after their first minute."""
    monkeypatch.setattr("ppg2abp.experiments.evaluate.write_evaluation_report", lambda *_: None)
    monkeypatch.setattr("ppg2abp.experiments.compare.write_comparison_report", lambda *_: None)

    def run(words, raised=(), name=None, status=0, data=simulated_set):
        def raise_mmhg(table):
            late = (table["row"] % 24 >= 8).to_numpy()
            return 60 * (table["subject"].isin(raised) & late)

        monkeypatch.setattr(DataSettings, "load", lambda *_: with_references(data, raise_mmhg))
        folder = tmp_path / (name or f"run{len(list(tmp_path.iterdir()))}")
        assert main([*words, f"output_dir={folder}"]) == status
        return folder

    return run


@pytest.fixture(scope="module")
def partition(simulated_set):
    return Partition.draw(simulated_set, Split())


def learnt(checkpoint):
    """Everything in a checkpoint that depends on references, as text."""
    state = checkpoint.estimator.state_dict()
    tensors = [{k: v.tolist() for k, v in each.items()} for each in state.pop("members", [])]
    return json.dumps([tensors, state, [asdict(each) for each in checkpoint.populations.values()]])


def metrics(folder):
    return json.loads((folder / "metrics.json").read_text())


@pytest.mark.parametrize(
    "words", [[*NETWORK, *STEPS], ["model=ridge", "training.folds=2"]], ids=["network", "folds"]
)
def test_the_test_split_reaches_nothing_in_the_checkpoint(run, partition, words):
    plain, raised = (
        run(["train", *words, "calibration=first"], subjects)
        for subjects in ((), partition.data.part("test").subjects)
    )
    assert learnt(load_checkpoint(plain)) == learnt(load_checkpoint(raised))
    before, after = (pd.read_csv(folder / "windows.csv") for folder in (plain, raised))
    pd.testing.assert_frame_equal(*(t.filter(regex="^(?!ref_)") for t in (before, after)))
    assert (after["ref_sbp"] - before["ref_sbp"]).max() == pytest.approx(60)


def test_a_fold_s_subjects_reach_neither_its_network_nor_its_epoch(run, partition):
    held = subject_folds(partition.pool(), 2)[0].test.subjects
    words = [
        "train",
        *NETWORK,
        *STEPS,
        "training.folds=2",
        "training.patience=0",
        "training.lr=0.05",
    ]
    plain, raised = (load_checkpoint(run(words, subjects)).estimator for subjects in ((), held))
    same = [
        all(torch.equal(a, b) for a, b in zip(x.parameters(), y.parameters(), strict=True))
        for x, y in zip(plain.members, raised.members, strict=True)
    ]
    assert same == [True, False]


def test_a_fold_runs_every_epoch_whatever_its_held_out_error(run, monkeypatch):
    monkeypatch.setattr(PressureTask, "validation_step", worse_each_epoch)
    folder = run(["train", *NETWORK, *STEPS, "training.folds=2", "training.patience=0"])
    assert pd.read_csv(folder / "curves.csv")["epoch"].tolist() == [1, 2, 3] * 2


def test_a_fold_s_calibration_is_fitted_on_the_other_folds(run, partition, monkeypatch):
    held, found = subject_folds(partition.pool(), 2)[0].test.subjects, []
    score = train._score

    def spy(settings, partition, result, resume):
        found.append([own.populations["bedside"].tracker for _, own in result.members])
        return score(settings, partition, result, resume)

    monkeypatch.setattr(train, "_score", spy)
    # This model ignores the references, so only the calibration could carry them.
    words = ["train", *NETWORK, *STEPS, "training.folds=2", "trainer.max_epochs=1"]
    monkeypatch.setattr("ppg2abp.training.fit.fit_scaling", lambda net, *_: net.centre.fill_(90))
    monkeypatch.setattr(Loop, "fit", lambda *_, **__: None)
    for subjects in ((), held):
        run(words, subjects)
    assert [plain == raised for plain, raised in zip(*found, strict=True)][0]
    assert found[0][1].swing_sd != found[1][1].swing_sd


def test_the_calibration_is_fitted_on_val_and_not_on_the_training_subjects(run, monkeypatch):
    from ppg2abp.training.held_out import HeldOut

    held, trained, of, fit = set(), set(), HeldOut.of, Loop.fit
    monkeypatch.setattr(
        HeldOut, "of", lambda model, data: held.update(data.subjects) or of(model, data)
    )

    def spy(loop, model, examples: Examples, *rest, **named):
        trained.update(examples.records["subject"])
        fit(loop, model, examples, *rest, **named)

    monkeypatch.setattr(Loop, "fit", spy)
    run(["train", *NETWORK, *STEPS])
    assert (len(trained), len(held)) == (8, 2) and not held & trained


def worse_each_epoch(module, batch, index):
    module._log("val", {"error": torch.tensor(1.0 + module.current_epoch)}, 1)


def test_the_best_epoch_is_kept(run, monkeypatch):
    monkeypatch.setattr(PressureTask, "validation_step", worse_each_epoch)
    words = ["train", *NETWORK, *STEPS, "training.schedule=constant"]
    first, best, last = (
        load_checkpoint(run([*words, more])).estimator.members[0].network.level[-1].weight
        for more in ("trainer.max_epochs=1", "training.patience=9", "training.patience=null")
    )
    assert torch.equal(best, first) and not torch.equal(best, last)


def test_a_compared_subject_s_references_reach_none_of_their_estimates(run, partition):
    held = subject_folds(partition.pool(), 2)[0].test.subjects
    words = ["compare", "models=[ridge,{model:cascade,widths:[4,4],refiner_widths:[4]}]", *STEPS]
    words += ["folds=2", "calibration=[none,first]"]
    before, after = (pd.read_csv(run(words, each) / "windows.csv") for each in ((), held))
    own = before["subject"].isin(held)
    pd.testing.assert_frame_equal(*(t[own].filter(regex="^(?!ref_)") for t in (before, after)))
    assert not np.allclose(before["ridge_sbp"][~own].dropna(), after["ridge_sbp"][~own].dropna())
    assert not set(before["subject"]) & set(partition.data.part("test").subjects)


def test_compare_and_evaluate_agree_on_the_test_split(run, trained):
    shared = ["part=test", "calibration=first"]
    compared = metrics(run(["compare", "models=[]", f"checkpoints=[{trained}]", *shared]))
    evaluated = metrics(run(["evaluate", f"checkpoint={trained}", *shared]))
    assert compared["models"]["mean"] == evaluated["models"]["mean"]
    assert compared["models"][trained.name] == evaluated["models"]["cascade"]
    assert compared["coverage"] == evaluated["coverage"] < 1


def test_weights_from_before_a_change_of_splits_are_not_resumed(run, simulated_set, monkeypatch):
    def declared(*splits):
        records = simulated_set.records.assign(split=np.repeat(splits, 4))
        return type(simulated_set)(**vars(simulated_set) | {"records": records})

    def stop(*_):
        raise KeyboardInterrupt

    words, swapped = ["train", *NETWORK, *STEPS], declared("test", "val", "train")
    with monkeypatch.context() as patch:
        patch.setattr("ppg2abp.training.folds.make_checkpoints", stop)
        run(words, name="killed", status=130, data=declared("train", "val", "test"))
    resumed, fresh = run(words, name="killed", data=swapped), run(words, data=swapped)
    assert learnt(load_checkpoint(resumed)) == learnt(load_checkpoint(fresh))


def test_the_leaderboard_ranks_clean_folds_and_not_leaky_ones(run, tmp_path):
    start = run(["train", *NETWORK, *STEPS], name="start")
    folds = [*STEPS, "training.folds=2", "score_test=false"]
    clean = run(["train", *NETWORK, *folds], name="runs/clean")
    run(["train", f"init_from={start}", *folds], name="runs/tuned")
    run(["train", f"init_from={start}", *STEPS, "training.folds=2"], name="runs/tuned_tested")
    assert metrics(clean)["part"] == "train_val" and not metrics(clean)["audit"]["leak"]
    board = pd.read_csv(run(["compare", f"runs={tmp_path / 'runs'}"]) / "leaderboard.csv")
    leaks = board.set_index("run")["leak"].to_dict()
    assert leaks == {"clean": False, "tuned": True, "tuned_tested": True}


def test_a_cut_resume_file_starts_that_part_again(run, monkeypatch, capsys):
    def stop(*_):
        raise KeyboardInterrupt

    words = ["train", *NETWORK, *STEPS]
    with monkeypatch.context() as patch:
        patch.setattr("ppg2abp.training.folds.make_checkpoints", stop)
        folder = run(words, name="killed", status=130)
    for file in folder.glob("resume/*pt"):
        file.write_bytes(file.read_bytes()[:999])
    assert learnt(load_checkpoint(run(words, name="killed"))) == learnt(load_checkpoint(run(words)))
    assert "is damaged" in capsys.readouterr().out and ppg2abp.load(folder).name == "cascade"


def test_a_run_killed_while_it_scores_fits_nothing_again(run, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    words = ["train", *NETWORK, *STEPS, "training.folds=2", "trainer.max_epochs=1"]
    unbroken = run(words)
    with monkeypatch.context() as patch:
        patch.setattr(train, "_score", stop)
        run(words, name="killed", status=130)
    monkeypatch.delattr("ppg2abp.training.folds.fit_weights")
    assert metrics(run(words, name="killed")) == metrics(unbroken)


def test_a_full_disk_gets_one_line(run, monkeypatch, capsys):
    def full(path, content):
        raise OSError(28, "No space left on device")

    write = type(train.Path()).write_bytes
    monkeypatch.setattr(
        train.Path, "write_bytes", lambda p, c: (full if ".ckpt" in p.name else write)(p, c)
    )
    run(["train", *NETWORK, *STEPS], status=1)
    (line,) = capsys.readouterr().err.splitlines()
    assert "No space left" in line and "last.ckpt" in line


def test_intervals_are_fitted_on_errors_of_people_whom_the_tracker_has_not_met(
    simulated_set, trained, monkeypatch
):
    from ppg2abp.data.partition import Fold
    from ppg2abp.inference.checkpoint import load_checkpoint
    from ppg2abp.training import held_out

    fit, errors, met, scored = held_out._fit, held_out._errors, {}, []

    def fit_spy(start, parts, own):
        population = fit(start, parts, own)
        met[repr(population.tracker)] = {name for part in parts for name in part.subjects}
        return population

    def errors_spy(part, population):
        scored.append((set(part.subjects), met[repr(population.tracker)]))
        return errors(part, population)

    monkeypatch.setattr(held_out, "MIN_SUBJECTS", 2)
    monkeypatch.setattr(held_out, "_fit", fit_spy)
    monkeypatch.setattr(held_out, "_errors", errors_spy)
    train, val = simulated_set.where(range(6)), simulated_set.where(range(6, 12))
    held_out.fit_populations(
        train, [(Fold(train, val), load_checkpoint(trained).estimator)], "bedside"
    )
    assert len(scored) == 3 and all(own and seen and not own & seen for own, seen in scored)
