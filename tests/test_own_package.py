"""A package outside the checkout brings a reader, a data set, a model and its whole recipe."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ppg2abp.data.simulator import simulate

PACKAGE = """
from functools import partial
from pathlib import Path

import numpy as np
import torch
from lightning import Callback
from torch import nn

import ppg2abp
from ppg2abp.data.sources import Entry, Listing
from ppg2abp.readers import Reader
from ppg2abp.recording import Channel

USED = set()


def read_patch(path, options):
    ppg, abp, ecg = np.fromfile(path, "<f4").reshape(3, -1)
    return ppg2abp.Recording(ppg, 125, abp, name=path.stem, channels={"ecg": Channel(ecg, 125)})


READER = Reader("patch", lambda path: path.suffix == ".patch", read_patch)


def load(path, channels=()):
    yield 0.0, ppg2abp.read(path, channels=channels)


def patches(root):
    return Listing([
        Entry(p.name, p.stem, partial(load, p), files=(p,), demographics={"age": int(p.stem)})
        for p in sorted(Path(root).glob("*.patch"))
    ])


class Net(nn.Module):
    def __init__(self, width):
        super().__init__()
        self.convolution, self.out = nn.Conv1d(2, width, 9), nn.Linear(width + 1, 2)

    def forward(self, ppg, ecg, age):
        pulse = self.convolution(torch.cat([ppg, ecg.nan_to_num()], 1)).relu().mean(2)
        pressures = self.out(torch.cat([pulse, age[:, None].nan_to_num() / 50], 1))
        return {"pressures": pressures, "years": age, "r_wave": ecg.amax((1, 2))}


def pinball(outputs, batch, quantile):
    USED.add("loss")
    error = batch["pressures"][:, :2] - outputs["pressures"]
    return {"pinball": torch.maximum(quantile * error, (quantile - 1) * error)}


class Descent(torch.optim.SGD):
    def step(self, closure=None):
        USED.add("optimizer")
        return super().step(closure)


class Record(Callback):
    def on_train_end(self, trainer, module):
        Path("used.txt").write_text(" ".join(sorted(USED)))
"""
FILES = {
    "site/patch_lab.py": PACKAGE,
    "site/patch_lab-1.dist-info/METADATA": "Name: patch-lab\nVersion: 1\n",
    "site/patch_lab-1.dist-info/entry_points.txt": (
        "[ppg2abp.readers]\npatch = patch_lab:READER\n"
        "[ppg2abp.datasets]\npatches = patch_lab:patches\n"
    ),
    "conf/model/net.yaml": "name: net\n_target_: patch_lab.Net\nwidth: 4\n",
    "conf/loss/pinball.yaml": "_target_: patch_lab.pinball\nquantile: 0.5\n",
    "conf/optimizer/descent.yaml": "_target_: patch_lab.Descent\nlr: 0.05\n",
    "conf/callbacks/record.yaml": "record:\n  _target_: patch_lab.Record\n",
}
# Several commands share a process, as importing torch takes longer than they do.
COMMANDS = (
    "import sys; from ppg2abp.cli import main; print([main(c.split()) for c in sys.argv[1:]])"
)
DATA = "data=patches data.root=people workers=1"


def test_it_trains_and_someone_else_evaluates_and_exports_it(tmp_path):
    pytest.importorskip("onnxruntime")
    for name, text in FILES.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    (tmp_path / "people").mkdir()
    for number in range(7):
        made = simulate(number, 35, channels=["ecg"])
        signals = np.array([made.ppg, made.abp, made.channels["ecg"].values], "<f4")
        signals.tofile(tmp_path / f"people/{30 + number}.patch")

    def run(user, *commands):
        paths = os.pathsep.join([str(tmp_path / "site"), str(Path(__file__).parents[1])])
        env = os.environ | {"PYTHONPATH": paths, "PPG2ABP_CACHE": str(tmp_path / user)}
        words = [sys.executable, "-c", COMMANDS, *commands]
        done = subprocess.run(words, cwd=tmp_path, env=env, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout.splitlines()[-1]), done.stderr

    recipe = "--config-dir conf model=net loss=pinball optimizer=descent callbacks=record"
    brief = "training.batch_size=8 trainer.max_epochs=1"
    assert run("author", f"train {DATA} {recipe} {brief} output_dir=run") == ([0], "")
    assert (tmp_path / "used.txt").read_text() == "loss optimizer"
    assert "train/pinball" in pd.read_csv(tmp_path / "run/curves.csv")

    trusted = "checkpoint=run trust=patch_lab.Net"
    statuses, errors = run(
        "colleague",
        "export checkpoint=run output_dir=refused",
        f"evaluate {DATA} {trusted} part=test output_dir=scored",
        f"predict people/30.patch age=77 {trusted} output_dir=predicted",
        f"export {trusted} output_dir=exported",
    )
    assert statuses == [1, 0, 0, 0] and "add trust=patch_lab.Net" in errors
    trained, scored, predicted = (
        pd.read_csv(tmp_path / name / "windows.csv").query("accepted")
        for name in ("run", "scored", "predicted")
    )
    np.testing.assert_allclose(scored["sbp"], trained["sbp"], atol=1e-3)
    assert scored["years"].eq(scored["subject"]).all() and predicted["years"].eq(77).all()
    assert scored["r_wave"].eq(1).all() and predicted["r_wave"].eq(1).all()
    about = json.loads((tmp_path / "exported/preprocessing.json").read_text())
    assert list(about["inputs"]) == ["ppg", "ecg", "age"]
    assert about["outputs"] == ["sbp", "dbp", "map", "years", "r_wave"]
