import json
from pathlib import Path

import numpy as np
import pytest
import wfdb

from ppg2abp.cli import main
from ppg2abp.cli.folder import RunFolder
from ppg2abp.data.sources import list_entries
from ppg2abp.errors import UserError


def settings(folder, **more):
    return {"output_dir": folder and str(folder), "overwrite": False, "seed": 0} | more


def finish(config):
    folder = RunFolder.choose("train", config)
    (folder.start() / "metrics.json").write_text("old")
    folder.finish()
    return folder.path


def test_a_finished_run_is_replaced_only_when_asked_and_only_at_the_end(tmp_path):
    finish(settings(tmp_path))
    with pytest.raises(UserError, match="holds a finished run"):
        RunFolder.choose("train", settings(tmp_path))
    folder = RunFolder.choose("train", settings(tmp_path, overwrite=True, seed=1))
    assert (folder.start() / "metrics.json").read_text() == "old"
    assert "seed: 0" in (tmp_path / "config.yaml").read_text()
    folder.finish()
    assert "seed: 1" in (tmp_path / "config.yaml").read_text()


def test_an_unfinished_run_resumes_only_with_its_own_settings(tmp_path):
    folder = RunFolder.choose("train", settings(tmp_path, workers=1))
    folder.start()
    (folder.resume / "last.ckpt").write_text("hours of work")
    with pytest.raises(UserError, match="other work"):
        RunFolder.choose("train", settings(tmp_path, seed=1))
    RunFolder.choose("train", settings(tmp_path, workers=4)).start()
    assert (folder.resume / "last.ckpt").read_text() == "hours of work"


def test_without_output_dir_each_run_gets_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert finish(settings(None)) != finish(settings(None))


def test_a_saved_config_repeats_the_run_from_another_working_folder(tmp_path, monkeypatch):
    (root := tmp_path / "here" / "my data, ${x}").mkdir(parents=True)
    for number, entry in enumerate(list_entries("simulated", subjects=5, duration_s=30).entries):
        ((_, piece),) = entry.load()
        signals = np.column_stack([piece.ppg, piece.abp])
        channels = {"units": ["NU", "mmHg"], "sig_name": ["PLETH", "ABP"], "fmt": ["16"] * 2}
        wfdb.wrsamp(f"r{number}", piece.fs, p_signal=signals, write_dir=str(root), **channels)
    monkeypatch.chdir(root.parent)
    words = ["model=mean", "data=mimic3", f"data.root={root.name}", "overwrite=true"]
    assert main(["train", *words, "output_dir=out"]) == 0
    first = root.parent / "out" / "metrics.json"
    written_ns = first.stat().st_mtime_ns
    monkeypatch.chdir(tmp_path)
    assert main(["train", "--config", "here/out/config.yaml"]) == 0
    (second,) = Path("runs").glob("*/metrics.json")
    assert json.loads(second.read_text())["models"] == json.loads(first.read_text())["models"]
    assert first.stat().st_mtime_ns == written_ns


def test_a_folder_of_the_user_s_called_resume_is_never_removed(tmp_path):
    (tmp_path / "resume").mkdir()
    (tmp_path / "resume" / "cv.pdf").write_text("mine")
    with pytest.raises(UserError, match="is not a run's"):
        RunFolder.choose("train", {"output_dir": str(tmp_path), "overwrite": True})
