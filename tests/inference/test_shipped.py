"""Earlier releases' weights stay, and what they made finds them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import yaml

import ppg2abp
from ppg2abp.cli import main
from ppg2abp.cli.arguments import parse
from ppg2abp.data.simulator import simulate
from ppg2abp.errors import codes
from ppg2abp.evaluation.scored_models import ScoredModel
from ppg2abp.experiments.config import compose
from ppg2abp.experiments.evaluate import _usually_beside
from ppg2abp.files import fingerprint
from ppg2abp.inference.checkpoint import load_checkpoint
from ppg2abp.inference.shipped import shipped_file

PPG = simulate(1, duration_s=20, fs_hz=64).ppg
RELEASED = {"default_v2": "78f3664de384fd4f", "ridge_calibrated_v2": "a9ba42e583765cb3"}


@pytest.fixture(scope="module")
def earlier(tmp_path_factory):
    """A calibration.json by an earlier default, and the SBP that it gives with that model."""
    model, path = ppg2abp.load("default_v1"), tmp_path_factory.mktemp("old") / "calibration.json"
    model.predict(PPG, 64, calibration=[(5, 150, 95)]).calibration.save(path)
    return path, model.predict(PPG, 64, calibration=path).windows["sbp"].tolist()


def test_the_released_files_are_kept_byte_for_byte():
    assert {name: fingerprint(shipped_file(name)) for name in RELEASED} == RELEASED


def test_a_calibration_selects_its_checkpoint_in_python(earlier):
    (path, sbp), model = earlier, ppg2abp.load()
    result = model.predict(PPG, 64, calibration=path)
    assert result.windows["sbp"].tolist() == sbp
    assert "checkpoint_of_calibration" in codes(result.warnings)
    with pytest.warns(UserWarning, match="made with default_v1"):
        stream = model.stream(64, calibration=path)
    assert [*stream.push(PPG)["sbp"], *stream.close()["sbp"]] == pytest.approx(sbp, abs=0.05)
    with pytest.raises(ppg2abp.UserError, match="Use checkpoint=default_v1"):
        ppg2abp.load("default").predict(PPG, 64, calibration=path)


def test_a_calibration_selects_its_checkpoint_on_the_command_line(earlier, tmp_path, capsys):
    (path, sbp), out = earlier, tmp_path / "out"
    np.savetxt(tmp_path / "ppg.csv", PPG)
    words = ["predict", str(tmp_path / "ppg.csv"), "fs=64", f"cuff={path}", f"output_dir={out}"]
    assert main([*words, "checkpoint=default"]) == 1
    assert "checkpoint=default_v1" in capsys.readouterr().err
    assert main(words) == 0
    metrics = json.loads((out / "metrics.json").read_bytes())
    assert metrics["median"]["sbp"] == pytest.approx(np.median(sbp), abs=0.01)
    assert "checkpoint_of_calibration" in metrics["warning_codes"]
    assert yaml.safe_load((out / "config.yaml").read_bytes())["checkpoint"] == "default_v1"


def test_the_config_of_a_run_by_1_1_0_keeps_its_weights(tmp_path):
    shutil.copy(Path(__file__).parents[1] / "fixtures/v2/run/run.json", tmp_path)
    (tmp_path / "config.yaml").write_text("checkpoint: default\nbeside: [ridge_calibrated, mine]")
    config = compose(parse("evaluate", ["--config", str(tmp_path / "config.yaml")]))
    assert config["checkpoint"] == "default_v2"
    assert config["beside"] == ["ridge_calibrated_v2", "mine"]


def test_an_earlier_default_stands_beside_the_ridge_of_its_release():
    models = (ScoredModel.of(load_checkpoint(name)) for name in ("default_v1", "default"))
    assert [*map(_usually_beside, models)] == ["ridge_calibrated_v1", "ridge_calibrated"]
