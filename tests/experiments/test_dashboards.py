"""The real wandb client runs offline here, and nothing leaves the machine."""

import json
import struct
import sys
from pathlib import Path

import pandas as pd
import pytest

from ppg2abp.cli import main
from ppg2abp.experiments import dashboards, train

SMALL = ["data.subjects=8", "data.duration_s=40", "workers=1", "trainer.max_epochs=2"]
SMALL += ["model.widths=[4,4]", "model.refiner_widths=[4]"]
SMALL += ["training.batch_size=8", "training.steps_per_epoch=2"]
BLOCK_BYTES, HEADER_BYTES = 32768, 7


@pytest.fixture
def wandb(tmp_path, monkeypatch):
    """With no key, no home folder, and a guard against going online."""
    for name in ("API_KEY", "IDENTITY_TOKEN_FILE", "MODE", "BASE_URL"):
        monkeypatch.delenv(f"WANDB_{name}", raising=False)
    for name in ("CONFIG_DIR", "DATA_DIR", "CACHE_DIR"):
        monkeypatch.setenv(f"WANDB_{name}", str(tmp_path / "home"))
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    client = pytest.importorskip("wandb")
    init = client.init

    def offline_only(**settings):
        if settings["mode"] != "offline":
            raise client.errors.CommError("the test allows no connection")
        return init(**settings)

    monkeypatch.setattr(client, "init", offline_only)
    yield client
    client.teardown()


def read_run(folder):
    """The records of a run's file, a LevelDB log, by their kind."""
    from wandb.proto.wandb_internal_pb2 import Record

    (file,) = folder.glob("wandb/offline-run-*/*.wandb")
    data, at, pending, records = file.read_bytes(), HEADER_BYTES, b"", {}
    while at + HEADER_BYTES <= len(data):
        _, length, piece = struct.unpack_from("<IHB", data, at)
        pending += data[at + HEADER_BYTES : (at := at + HEADER_BYTES + length)]
        if piece in (1, 4):  # a whole record, or its last piece
            record, pending = Record.FromString(pending), b""
            kind = record.WhichOneof("record_type")
            records.setdefault(kind, []).append(getattr(record, kind))
        if (left := -at % BLOCK_BYTES) < HEADER_BYTES:
            at += left
    return records


def values(items):
    return {item.key or ".".join(item.nested_key): json.loads(item.value_json) for item in items}


def media(folder):
    return {file.name.partition("_")[0] for file in folder.glob("wandb/offline*/files/media/*/*")}


def test_each_job_of_a_sweep_is_its_own_wandb_run(wandb, tmp_path, capsys):
    root = tmp_path / "rates"
    words = ["logger=wandb", "training.lr=1e9,0.01", f"output_dir={root}"]
    assert main(["train", "--multirun", *SMALL, *words]) == 1
    assert "no API key, so it logs offline" in capsys.readouterr().out
    assert wandb.run is None
    folders = [root / job for job in pd.read_csv(root / "summary.csv")["job"]]
    failed, records = map(read_run, folders)
    assert [each["exit"][0].exit_code for each in (failed, records)] == [1, 0]
    run = records["run"][0]
    assert run.run_id != failed["run"][0].run_id
    assert run.run_group == failed["run"][0].run_group == "rates"
    assert values(run.config.update)["training"]["lr"] == 0.01
    *epochs, last = (values(row.item) for row in records["history"])
    curves = pd.read_csv(folders[1] / "curves.csv")
    for name in ("train/loss", "val/sbp_mae", "val/sbp_mae_mean"):
        assert [row[name] for row in epochs] == pytest.approx(list(curves[name]))
    scored = json.loads((folders[1] / "metrics.json").read_text())["models"]
    assert last["results/test/mean/sbp_mae"] == scored["mean"]["sbp"]["mae"]
    assert media(folders[1]) == {"bland", "waveforms", "results"}
    (model,) = (each for each in records["artifact"] if each.type == "model")
    assert [file.path for file in model.manifest.contents] == ["model.ckpt"]
    assert not {"output_raw", "output", "environment"} & records.keys()


def test_wandb_gets_no_recorded_signal_unasked_and_survives_a_lost_server(
    wandb, tmp_path, monkeypatch, capsys
):
    score = train._score

    def as_if_recorded(*arguments):
        evaluation = score(*arguments)
        for example in evaluation._examples:
            example.record = "patient-17"
        return evaluation

    monkeypatch.setattr(train, "_score", as_if_recorded)
    monkeypatch.setattr(dashboards, "_has_wandb_key", lambda: True)
    words = ["logger=wandb", "logger.weights=false", f"output_dir={tmp_path / 'out'}"]
    assert main(["train", *SMALL, *words]) == 0
    said = capsys.readouterr().out
    assert "cannot log online" in said and "logger.waveforms=true" in said
    assert media(tmp_path / "out") == {"bland", "results"}
    assert "model" not in [each.type for each in read_run(tmp_path / "out").get("artifact", [])]


def test_a_stored_key_is_found(wandb, tmp_path):
    Path(tmp_path / "netrc").write_text("machine example.org login user password none\n")
    assert not dashboards._has_wandb_key()
    Path(tmp_path / "netrc").write_text("machine api.wandb.ai login user password made-up\n")
    assert dashboards._has_wandb_key()


def test_tensorboard_gets_every_stage_and_member_once_across_a_resume(tmp_path, monkeypatch):
    events = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    words = ["train", *SMALL, "logger=tensorboard", "training.stages=two", "training.folds=2"]
    words.append(f"output_dir={tmp_path}")
    log = dashboards.TensorBoard.log

    def interrupted(self, step, values):
        log(self, step, values)
        if step == 12:
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(dashboards.TensorBoard, "log", interrupted)
        assert main(words) == 130
    assert main(words) == 0
    curves = pd.read_csv(tmp_path / "curves.csv")
    assert list(curves["step"]) == list(range(2, 17, 2))
    found = events.EventAccumulator(str(tmp_path / "tensorboard")).Reload()
    for phase, rows in curves.groupby("phase"):
        for name in ("train/loss", "val/sbp_mae", "val/sbp_mae_mean"):
            points = found.Scalars(f"{phase}/{name}")
            assert [point.step for point in points] == list(rows["step"])
            assert [point.value for point in points] == pytest.approx(list(rows[name]))
    assert set(found.Tags()["images"]) == {"bland_altman", "waveforms"}
    for name, text in {"config": b"widths", "results": b"mean", "checkpoint": b".ckpt"}.items():
        assert text in found.Tensors(f"{name}/text_summary")[0].tensor_proto.string_val[0]


@pytest.mark.parametrize("name", ["wandb", "tensorboard"])
def test_a_missing_extra_is_named_before_any_work(name, tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, name, None)
    folders = [f"output_dir={tmp_path / 'out'}", f"cache_dir={tmp_path / 'cache'}"]
    assert main(["train", f"logger={name}", *folders]) == 1
    assert f"[{name}]" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())
