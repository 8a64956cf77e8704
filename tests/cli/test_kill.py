"""A child process sends itself SIGKILL at the worst moment, and the same command is run again."""

import signal
import subprocess
import sys

import pytest
import torch

from ppg2abp.cli import main
from ppg2abp.data import store
from ppg2abp.inference.checkpoint import load_checkpoint

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")

KILLED = """\
import importlib, itertools, os, signal, sys
from ppg2abp.cli import main

module, name, fatal = importlib.import_module(sys.argv[1]), sys.argv[2], int(sys.argv[3])
real, calls = getattr(module, name), itertools.count(1)

def write(*arguments):
    real(*arguments)
    if next(calls) == fatal:
        if hasattr(file := arguments[1], "truncate"):
            file.truncate(file.tell() // 2)
        os.kill(os.getpid(), signal.SIGKILL)

setattr(module, name, write)
main(sys.argv[4:])
"""


def run_killed(module, function, call, words):
    child = subprocess.run([sys.executable, "-c", KILLED, module, function, str(call), *words])
    assert child.returncode == -signal.SIGKILL


def contents(cache):
    (folder,) = cache.iterdir()
    files = {file.name: file.read_bytes() for file in folder.glob("*.bin")}
    return files, store.open_store(folder).table.to_csv()


def test_prepare_keeps_its_finished_parts(tmp_path, monkeypatch):
    words = ["prepare", "data.subjects=20", "data.duration_s=20", "workers=1"]
    assert main([*words, f"cache_dir={tmp_path / 'unbroken'}"]) == 0
    words.append(f"cache_dir={tmp_path / 'killed'}")
    run_killed("ppg2abp.data.store", "append_signals", 18, words)  # in the second part
    (first,) = tmp_path.glob("killed/*/parts/*/meta.json")
    written_ns = first.stat().st_mtime_ns
    run_killed("shutil", "copyfileobj", 3, words)  # while the parts are merged
    assert first.stat().st_mtime_ns == written_ns
    monkeypatch.delattr(store, "append_signals")  # no record is left to prepare
    assert main(words) == 0
    assert contents(tmp_path / "killed") == contents(tmp_path / "unbroken")


def test_training_killed_while_it_saves_ends_with_the_same_weights(tmp_path, capsys):
    words = ["train", "data.subjects=8", "data.duration_s=40", "workers=1", "training.stages=two"]
    words += ["model.widths=[4,4]", "model.refiner_widths=[4]", "training.batch_size=8"]
    words += ["training.steps_per_epoch=3", "trainer.max_epochs=3", "training.patience=null"]
    unbroken, killed = tmp_path / "unbroken", tmp_path / "killed"
    assert main([*words, f"output_dir={unbroken}"]) == 0
    words.append(f"output_dir={killed}")
    run_killed(
        "ppg2abp.inference.tensor_files", "write_bytes", 5, words
    )  # after the second stage's first epoch
    saved = torch.load(killed / "resume" / "refine-last.ckpt", weights_only=True)
    assert saved["global_step"] == 3 and saved["optimizer_states"][0]["state"]
    capsys.readouterr()
    assert main(words) == 0
    said = capsys.readouterr().out
    assert "refine epoch 2" in said and "epoch 1" not in said
    first, second = (
        load_checkpoint(folder / "model.ckpt").estimator.state_dict()["members"]
        for folder in (unbroken, killed)
    )
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    assert (killed / "curves.csv").read_text() == (unbroken / "curves.csv").read_text()
