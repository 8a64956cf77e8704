import json
import multiprocessing

import pandas as pd
import pytest
import torch

from ppg2abp.cli import main

DATA = ["data.subjects=8", "data.duration_s=40", "workers=1"]
STEPS = ["training.batch_size=8", "training.steps_per_epoch=3", "trainer.max_epochs=2"]
NETWORK = ["model.widths=[4,4]", "model.refiner_widths=[4]", "model.heads=[sine,sech]"]
FAULTY = """\
import os
import torch

class Net(torch.nn.Linear):
    def __init__(self):
        super().__init__(1, 2)

    def forward(self, ppg):
        if self.training and os.environ["RANK"] == "1":
            raise OSError("only rank 1 fails")
        return super().forward(ppg.mean(-1))
"""


def test_two_processes_in_a_sweep_write_one_run_that_evaluates_the_same(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    words = ["trainer=ddp_cpu", "training.stages=two", "training.folds=2", "output_dir=sweep"]
    assert main(["train", "--multirun", *DATA, *STEPS, *NETWORK, *words]) == 0
    assert not multiprocessing.active_children()
    (run,) = (path for path in tmp_path.glob("*/*") if path.is_dir())
    assert (run / "run.json").exists() and not (run / "resume").exists()
    assert list(pd.read_csv(run / "curves.csv")["step"]) == list(range(3, 25, 3))
    words = [f"checkpoint={run / 'model.ckpt'}", "part=test", "output_dir=again"]
    assert main(["evaluate", *DATA, *words]) == 0
    both = [json.loads((path / "metrics.json").read_text()) for path in (run, tmp_path / "again")]
    assert both[0]["models"] == both[1]["models"] != {}


def test_an_error_in_one_process_ends_them_all(tmp_path, monkeypatch, capfd):
    (tmp_path / "faulty.py").write_text(FAULTY)
    (tmp_path / "model").mkdir()
    (tmp_path / "model" / "faulty.yaml").write_text("name: faulty\n_target_: faulty.Net\n")
    monkeypatch.syspath_prepend(tmp_path)
    words = ["--config-dir", str(tmp_path), "model=faulty", f"output_dir={tmp_path / 'out'}"]
    assert main(["train", "trainer=ddp_cpu", *DATA, *STEPS, *words]) == 1
    error = capfd.readouterr().err
    assert "error: only rank 1 fails" in error and "Traceback" not in error
    assert not multiprocessing.active_children()


def test_mixed_precision_trains_on_the_cpu(tmp_path):
    words = ["trainer.precision=bf16-mixed", f"output_dir={tmp_path}"]
    assert main(["train", *DATA, *STEPS, *NETWORK, *words]) == 0
    assert pd.read_csv(tmp_path / "curves.csv")["val/error"].between(1, 100).all()


@pytest.mark.parametrize("trainer", ["gpu", "ddp"])
def test_a_missing_gpu_is_named_at_once(trainer, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: False)
    assert main(["train", f"trainer={trainer}", f"output_dir={tmp_path}"]) == 1
    assert "No GPU" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
