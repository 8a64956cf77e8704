"""What a training run keeps, training on from it, and the Trainer's own settings."""

import json
import os
import signal
import subprocess
import sys

import pandas as pd
import pytest
import torch
from lightning import Callback

import ppg2abp
from ppg2abp.cli import main
from ppg2abp.experiments.processes import run_ranks

WORDS = ["train", "data.subjects=8", "data.duration_s=40", "workers=1", "model=resnet"]
WORDS += ["model.widths=[4]", "training.batch_size=8", "training.steps_per_epoch=2"]
WORDS += ["training.schedule=constant", "training.patience=null", "seed=5"]
CALLS = []


class Spy(Callback):
    def on_sanity_check_start(self, trainer, task):
        CALLS.append((trainer.progress_bar_callback, type(task), type(trainer.datamodule)))


class Terminates(Callback):
    def on_train_batch_start(self, *_):
        os.kill(os.getpid(), signal.SIGTERM)


def weights(folder):
    return torch.load(folder / "model.ckpt", weights_only=True)["state"]["members"]


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    """A run of one epoch, started in a git repository with one commit."""
    project = tmp_path_factory.mktemp("project")
    git = ["git", "-C", str(project), "-c", "user.name=a", "-c", "user.email=a@example.org"]
    subprocess.run([*git, "init", "-q"], check=True)
    subprocess.run([*git, "commit", "-q", "--allow-empty", "-m", "start"], check=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(project)
        assert main([*WORDS, "trainer.max_epochs=1", "output_dir=run"]) == 0
    return project / "run"


def test_a_run_keeps_what_a_paper_needs(first):
    about = json.loads((first / "run.json").read_text())
    commit = subprocess.check_output(["git", "rev-parse", "HEAD"], cwd=first, text=True).strip()
    assert (about["seed"], about["git_commit"]) == (5, commit)
    assert about["versions"]["torch"] == torch.__version__
    assert 'alt="Learning curves"' in (first / "report.html").read_text()
    card = (first / "model_card.md").read_text()
    errors = json.loads((first / "metrics.json").read_text())["models"]
    for text in (commit, "seed: 5", "AdamW", "simulated", f"{errors['mean']['sbp']['mae']:.2f}"):
        assert text in card


def test_training_on_ends_as_one_longer_run_does(first, tmp_path, capsys):
    longer, unbroken = tmp_path / "longer", tmp_path / "unbroken"
    words = ["train", "--config", str(first / "config.yaml"), f"resume_from={first}"]
    assert main([*words, "trainer.max_epochs=3", f"output_dir={longer}"]) == 0
    assert "epoch 1" not in capsys.readouterr().out
    assert main([*WORDS, "trainer.max_epochs=3", f"output_dir={unbroken}"]) == 0
    torch.testing.assert_close(weights(longer), weights(unbroken), rtol=0, atol=0)
    assert (longer / "curves.csv").read_text() == (unbroken / "curves.csv").read_text()
    for change, cause in {"training.lr=0.1": "training", "split.seed=1": "splits"}.items():
        assert main([*words, change, f"output_dir={tmp_path / 'refused'}"]) == 1
        assert cause in capsys.readouterr().err and not (tmp_path / "refused").exists()


def test_the_trainer_s_settings_are_followed(tmp_path):

    words = ["+trainer.num_sanity_val_steps=1", "+trainer.enable_progress_bar=true"]
    words += ["+trainer.check_val_every_n_epoch=2", "trainer.max_epochs=3"]
    words += [f"+callbacks.spy._target_={__name__}.Spy", f"output_dir={tmp_path}"]
    assert main([*WORDS, *words]) == 0
    ((bar, task, datamodule),) = CALLS
    assert bar and (task, datamodule) == (ppg2abp.PressureTask, ppg2abp.datamodules.PPGDataModule)
    assert pd.read_csv(tmp_path / "curves.csv")["val/error"].notna().tolist() == [0, 1, 0]


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGTERM")
@pytest.mark.parametrize(("launcher_s", "status"), [(lambda *_: None, 0), (signal.SIG_DFL, 130)])
def test_sigterm_stops_a_run_unless_a_launcher_handles_it(tmp_path, launcher_s, status):
    words = [f"+callbacks.stop._target_={__name__}.Terminates", f"output_dir={tmp_path}"]
    before = signal.signal(signal.SIGTERM, launcher_s)
    try:
        assert main([*WORDS, "trainer.max_epochs=1", *words]) == status
    finally:
        signal.signal(signal.SIGTERM, before)


def test_the_processes_of_a_distributed_run_share_the_cores(tmp_path, monkeypatch):
    (tmp_path / "threads.py").write_text(
        "import os, pathlib, torch\n"
        "def note(config):\n"
        "    file = pathlib.Path(config['folder'], os.environ['RANK'])\n"
        "    file.write_text(str(torch.get_num_threads()))\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    for name in ("OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr("ppg2abp.experiments.processes.cpu_count", lambda: 7)
    run_ranks(__import__("threads").note, {"trainer": {}, "folder": tmp_path}, 2)
    assert [(tmp_path / rank).read_text() for rank in "01"] == ["3", "3"]


@pytest.mark.parametrize("command", ["evaluate", "predict"])
def test_a_device_that_is_not_there_is_named(command, tmp_path, capsys):
    (tmp_path / "ppg.csv").write_text("ppg\n" + "1\n2\n" * 2000)
    own = [str(tmp_path / "ppg.csv"), "fs=64"] if command == "predict" else []
    assert main([command, *own, "device=cuda:99", f"output_dir={tmp_path / 'out'}"]) == 1
    assert "device=cuda:99 cannot be used" in capsys.readouterr().err
