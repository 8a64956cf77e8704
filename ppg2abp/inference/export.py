"""A network as ONNX, with the settings that its input needs."""

import logging
import warnings
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ppg2abp.data.simulator import simulate
from ppg2abp.dsp.preprocess import make_windows
from ppg2abp.errors import UserError, require
from ppg2abp.inference.checkpoint import Checkpoint
from ppg2abp.models.network import Ensemble, NetworkEstimator

FORMAT_VERSION = 1
TOLERANCE_MMHG = 0.01
OUTPUTS = ("abp", "sbp", "dbp", "map")


class _Positional(nn.Module):
    def __init__(self, ensemble: Ensemble, names: list[str]) -> None:
        super().__init__()
        self.ensemble, self.names = ensemble, names

    def forward(self, ppg: Tensor) -> tuple[Tensor, ...]:
        out = self.ensemble(ppg)
        return tuple(out[name] for name in self.names)


def _convert(model: _Positional, example: Tensor) -> bytes:
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            program = torch.onnx.export(
                model,
                (example,),
                input_names=["ppg"],
                output_names=model.names,
                dynamic_shapes=({0: torch.export.Dim("batch")},),
                dynamo=True,
                verbose=False,
            )
    except torch.onnx.OnnxExporterError as error:
        cause = str(error.__cause__ or error).strip().splitlines()[0]
        raise UserError(
            f"torch cannot export this network ({cause}). Simplify its forward."
        ) from error
    assert program is not None
    proto = program.model_proto
    for node in proto.graph.node:  # these hold the exporting machine's file paths
        del node.metadata_props[:]
    return proto.SerializeToString()


def export(checkpoint: Checkpoint) -> tuple[bytes, dict[str, Any]]:
    """The contents of model.onnx and preprocessing.json, if onnxruntime agrees with torch."""
    if not isinstance(checkpoint.estimator, NetworkEstimator):
        raise UserError(f"{checkpoint.name} is not a network, so it has no ONNX form. Use predict.")
    runtime = [require(name, "onnx", "export") for name in ("onnxruntime", "onnxscript")][0]
    preprocess = checkpoint.preprocess
    recording = simulate(duration_s=9 * preprocess.window_s, motion=0.3)
    ppg = torch.from_numpy(make_windows(recording, preprocess, {}).ppg[:])
    ensemble = Ensemble(checkpoint.estimator.members).eval()
    with torch.no_grad():
        expected = ensemble(ppg)
    names = [name for name in OUTPUTS if name in expected]
    content = _convert(_Positional(ensemble, names).eval(), ppg[:3].clone())
    session = runtime.InferenceSession(content, providers=["CPUExecutionProvider"])
    difference = max(
        float(np.abs(found - expected[name][:count].numpy()).max())
        for count in (1, len(ppg))
        for name, found in zip(names, session.run(names, {"ppg": ppg[:count].numpy()}), strict=True)
    )
    if not difference <= TOLERANCE_MMHG:
        raise UserError(
            f"{checkpoint.name}: onnxruntime differs from torch by {difference:.3g} mmHg, so "
            "nothing was written. Look for randomness or branches in the model."
        )
    own = next(iter(checkpoint.populations.values()))
    settings = {
        "format_version": FORMAT_VERSION,
        "model": checkpoint.name,
        "input": f"ppg: float32 (batch, {preprocess.window_samples}), systole up, resampled and "
        "zero-phase filtered as in `preprocess`, each window scaled to 0..1",
        "outputs": names,
        "units": "mmHg, uncalibrated",
        "preprocess": asdict(preprocess),
        "quality": checkpoint.quality,
        "interval_half_widths": own.intervals.half_widths.get("none", [None])[0],
        "population": own.name,
        "onnxruntime_difference_mmhg": difference,
    }
    return content, settings
