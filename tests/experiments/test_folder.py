import json
from pathlib import Path

import numpy as np
import pytest
import wfdb

from ppg2abp.cli import main
from ppg2abp.data.sources import list_entries
from ppg2abp.errors import UserError
from ppg2abp.experiments.folder import RunFolder
from ppg2abp.files import write_text


def settings(folder, **more):
    return {"output_dir": folder and str(folder), "overwrite": False, "seed": 0} | more


def finish(config, *names, text="old"):
    with RunFolder("train", config).claim() as folder:
        for name in ("metrics.json", *names):
            write_text(folder.file(name), text)
    return folder.path


def listing(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir() if file.is_file()}


def test_a_finished_run_is_replaced_only_when_asked_and_all_at_once(tmp_path):
    before = listing(finish(settings(tmp_path), "per_subject.csv"))
    with pytest.raises(UserError, match="holds a finished run"):
        RunFolder("train", settings(tmp_path))
    again = settings(tmp_path, overwrite=True, seed=1)
    with pytest.raises(OSError, match="full"), RunFolder("train", again).claim() as folder:
        write_text(folder.file("metrics.json"), "new")
        write_text(folder.live_file("model.ckpt"), "new")
        raise OSError("the disk is full")
    assert listing(tmp_path) == before
    after = listing(finish(again, text="new"))
    assert after["metrics.json"] == b"new" and b"seed: 1" in after["config.yaml"]
    assert "per_subject.csv" not in after


@pytest.mark.parametrize("version", [1, 2])
def test_an_overwrite_spares_the_user_s_own_files(tmp_path, version):
    finish(settings(tmp_path))
    if version == 1:
        (tmp_path / "run.json").write_text('{"format_version": 1, "command": "train"}')
    for name in ("results.csv", "beats.csv", "notes.csv"):
        (tmp_path / name).write_text("mine")
    after = listing(finish(settings(tmp_path, overwrite=True), "notes.csv"))
    assert after["results.csv"] == after["beats.csv"] == after["notes.kept.csv"] == b"mine"


def test_two_commands_cannot_share_a_folder(tmp_path):
    first, second, third = (RunFolder("train", settings(tmp_path, seed=n)) for n in range(3))
    with first.claim():
        with pytest.raises(UserError, match="another command"), second.claim():
            pass
        write_text(first.file("metrics.json"), "first")
    with pytest.raises(UserError, match="holds a finished run"), third.claim():
        pass
    assert listing(tmp_path)["metrics.json"] == b"first" and not (tmp_path / "resume").exists()


@pytest.mark.parametrize(("inputs", "kept"), [("same", True), ("other", False)])
def test_an_unfinished_run_resumes_only_with_its_own_settings_and_inputs(tmp_path, inputs, kept):
    folder = RunFolder("train", settings(tmp_path, workers=1))
    with pytest.raises(KeyboardInterrupt), folder.claim("same"):
        (folder.resume / "last.ckpt").write_text("hours of work")
        raise KeyboardInterrupt
    with pytest.raises(UserError, match="other work"):
        RunFolder("train", settings(tmp_path, seed=1))
    with RunFolder("train", settings(tmp_path, workers=4)).claim(inputs):
        assert (folder.resume / "last.ckpt").exists() == kept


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
        RunFolder("train", {"output_dir": str(tmp_path), "overwrite": True})
