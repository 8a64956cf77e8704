import json

import numpy as np
import pytest

import ppg2abp
from ppg2abp.cli import main
from ppg2abp.data.simulator import simulate
from ppg2abp.dsp.preprocess import Preprocess, make_windows


def test_onnx_fed_by_its_own_settings_agrees_with_predict(trained, tmp_path):
    onnxruntime = pytest.importorskip("onnxruntime")
    assert main(["export", f"checkpoint={trained}", f"output_dir={tmp_path}"]) == 0
    settings = json.loads((tmp_path / "preprocessing.json").read_text())
    recording = simulate(5, duration_s=110)
    ppg = make_windows(recording, Preprocess(**settings["preprocess"]), settings["quality"]).ppg[:]
    abp, sbp = onnxruntime.InferenceSession(tmp_path / "model.onnx").run(
        ["abp", "sbp"], {"ppg": ppg}
    )
    result = ppg2abp.load(trained).predict(recording)
    np.testing.assert_allclose(sbp, result.windows["sbp"], atol=0.01)
    np.testing.assert_allclose(abp.ravel(), result.abp[: abp.size], atol=0.01)
    assert b"ppg2abp/models" not in (tmp_path / "model.onnx").read_bytes()
