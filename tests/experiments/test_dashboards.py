"""The real wandb client runs offline here, and nothing leaves the machine."""

import json
import struct
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from itertools import product
from urllib.parse import urlsplit

import numpy as np
import pandas as pd
import pytest

from ppg2abp.cli import main
from ppg2abp.experiments import dashboards, train

SMALL = ["data.subjects=8", "data.duration_s=40", "workers=1", "trainer.max_epochs=2"]
SMALL += ["model.widths=[4,4]", "model.refiner_widths=[4]"]
SMALL += ["training.batch_size=8", "training.steps_per_epoch=2"]
KEY = "0" * 40
BLOCK_BYTES, HEADER_BYTES = 32768, 7


class Refuses(BaseHTTPRequestHandler):
    def do_POST(self):
        self.send_error(401)

    def log_message(self, *_):
        pass


@pytest.fixture(scope="module")
def server():
    """Stands in for wandb's, which the client asks who a key belongs to as soon as it has one."""
    with HTTPServer(("127.0.0.1", 0), Refuses) as own:
        threading.Thread(target=own.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{own.server_port}"
        own.shutdown()


@pytest.fixture
def wandb(tmp_path, monkeypatch, server):
    """With no key, no home folder, a server of its own, and a guard against going online."""
    for name in ("API_KEY", "IDENTITY_TOKEN_FILE", "MODE"):
        monkeypatch.delenv(f"WANDB_{name}", raising=False)
    monkeypatch.setenv("WANDB_BASE_URL", server)
    for name in ("CONFIG_DIR", "DATA_DIR", "CACHE_DIR"):
        monkeypatch.setenv(f"WANDB_{name}", str(tmp_path / "home"))
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    monkeypatch.setenv("WANDB_ERROR_REPORTING", "false")
    monkeypatch.chdir(tmp_path)
    client = pytest.importorskip("wandb")
    init = client.init

    def offline_only(**settings):
        if settings["mode"] not in dashboards.UNSENT:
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
    *rows, last = (values(row.item) for row in records["history"])
    steps = [row["trainer/global_step"] for row in rows if "train/grad_norm" in row]
    epochs = [row for row in rows if "train/loss" in row]
    assert steps == [1, 2, 3, 4]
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
    monkeypatch.setenv("WANDB_API_KEY", KEY)
    words = ["logger=wandb", "logger.weights=false", f"output_dir={tmp_path / 'out'}"]
    assert main(["train", *SMALL, *words]) == 0
    said = capsys.readouterr().out
    assert "cannot log online" in said and "logger.waveforms=true" in said
    assert media(tmp_path / "out") == {"bland", "results"}
    assert "model" not in [each.type for each in read_run(tmp_path / "out").get("artifact", [])]


@pytest.mark.parametrize(
    ("stored", "logged_in", "wanted"),
    [
        ("", True, "online"),
        ("", False, "offline"),
        ("mode = offline", True, "offline"),
        ("mode = dryrun", True, "dryrun"),
        ("mode = disabled", True, "disabled"),
    ],
)
def test_wandb_decides_its_mode_and_finds_its_key(
    wandb, server, tmp_path, monkeypatch, stored, logged_in, wanted
):
    """The files are those that `wandb login` and `wandb offline` write. No run is started."""
    (tmp_path / "home").mkdir()
    (tmp_path / "home/settings").write_text(f"[default]\nbase_url = {server}\n{stored}\n")
    monkeypatch.delenv("WANDB_BASE_URL")
    host = urlsplit(server).netloc if logged_in else "another-server"
    (tmp_path / "netrc").write_text(f"machine {host} login user password {KEY}\n")
    assert dashboards.Wandb({"mode": "online"})._mode() == wanted


def test_a_disabled_wandb_gets_nothing(wandb, tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("WANDB_MODE", "disabled")
    words = ["model=mean", "logger=wandb", "logger.mode=offline", f"output_dir={tmp_path / 'out'}"]
    assert main(["train", *SMALL[:3], *words]) == 0
    assert "disabled" in capsys.readouterr().out and not list(tmp_path.rglob("*.wandb"))


def test_a_resumed_run_is_the_same_wandb_run(wandb, tmp_path, monkeypatch):
    def stop(*_):
        raise KeyboardInterrupt

    words = ["train", *SMALL[:3], "model=mean", "logger=wandb", f"output_dir={tmp_path / 'out'}"]
    with monkeypatch.context() as patch:
        patch.setattr(train, "_score", stop)
        assert main(words) == 130
    first = (tmp_path / "out/resume/wandb_id").read_text()
    assert main(words) == 0
    assert {file.name for file in tmp_path.glob("out/wandb/*/*.wandb")} == {f"run-{first}.wandb"}


def scalars(folder):
    events = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    return events.EventAccumulator(str(folder / "tensorboard")).Reload()


def test_a_dashboard_gets_more_than_curves_csv_and_changes_nothing(tmp_path):
    monitor = "+callbacks.rate._target_=lightning.pytorch.callbacks.LearningRateMonitor"
    for logger in ("csv", "tensorboard"):
        words = [f"logger={logger}", monitor, "training.patience=null", "score_test=false"]
        words.append("training.lr=0.05")  # estimates that hardly vary have no correlation
        assert main(["train", *SMALL, *words, f"output_dir={tmp_path / logger}"]) == 0
    plain, watched = (
        pd.read_csv(tmp_path / name / "curves.csv") for name in ("csv", "tensorboard")
    )
    pd.testing.assert_frame_equal(plain, watched.drop(columns="lr-AdamW"), check_exact=True)
    events = scalars(folder := tmp_path / "tensorboard")
    found = {tag: [each.value for each in events.Scalars(tag)] for tag in events.Tags()["scalars"]}
    assert np.reshape(found["train/loss_step"], (2, 2)).mean(1) == pytest.approx(
        found["train/loss"]
    )
    for name in ("train/grad_norm", "train/windows_per_s", "lr-AdamW"):
        assert len(found[name]) == 4 and max(found[name]) > 0
    scored = json.loads((folder / "metrics.json").read_text())["models"]["cascade"]
    for target, name in product(("sbp", "dbp"), ("me", "sd", "r")):
        assert found[f"val/{target}_{name}"][-1] == pytest.approx(scored[target][name], abs=1e-2)


def test_tensorboard_gets_every_stage_and_member_once_across_a_resume(tmp_path, monkeypatch):
    words = ["train", *SMALL, "logger=tensorboard", "training.stages=two", "training.folds=2"]
    words.append(f"output_dir={tmp_path}")
    log = dashboards.TensorBoardLogger.log_metrics

    def interrupted(self, values, step):
        log(self, values, step)
        if step == 12 and any(name.endswith("train/loss") for name in values):
            raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(dashboards.TensorBoardLogger, "log_metrics", interrupted)
        assert main(words) == 130
    assert main(words) == 0
    curves = pd.read_csv(tmp_path / "curves.csv")
    assert list(curves["step"]) == list(range(2, 17, 2))
    found = scalars(tmp_path)
    for phase, rows in curves.groupby("phase"):
        steps = [point.step for point in found.Scalars(f"{phase}/train/grad_norm")]
        assert steps == list(range(rows["step"].min() - 1, rows["step"].max() + 1))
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
