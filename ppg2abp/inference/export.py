"""A network as ONNX, with the settings that its inputs need."""

import logging
import warnings
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ppg2abp.data.simulator import simulate
from ppg2abp.dsp.channels import ECG_LOW_HZ, with_channels
from ppg2abp.dsp.inputs import ALLOWED
from ppg2abp.dsp.preprocess import Preprocess, make_windows
from ppg2abp.errors import UserError, require
from ppg2abp.inference.checkpoint import Checkpoint
from ppg2abp.models.example import example
from ppg2abp.models.feed import batches
from ppg2abp.models.network import FURTHER, Ensemble, NetworkEstimator
from ppg2abp.recording import COLOURS

FORMAT_VERSION = 1
TOLERANCE_MMHG = 0.01
OUTPUTS = ("abp", "sbp", "dbp", "map")
SQUEEZED = ("ppg", "ecg", *COLOURS)  # (batch, samples) in the graph
MEANINGS = {
    "ppg": "systole up, resampled and zero-phase filtered as in `preprocess`, each window scaled "
    "to 0..1",
    "amplitude": "the filtered window's range in the sensor's units",
    "ecg": f"at the PPG's rate, each window zero-phase high-passed at {ECG_LOW_HZ} Hz "
    "(Butterworth, order 2) and divided by its largest absolute value",
    "acc": "in g, at the PPG's rate",
    **dict.fromkeys(COLOURS, "as ppg"),
    "age": "years",
    "male": "1 or 0",
    "past_ppg": "earlier windows, `past_stride` apart and oldest first, each as ppg",
    "past_amplitude": "of those windows",
    "cuff_ppg": "the window of each reading, latest first, as ppg",
    "cuff_amplitude": "of those windows",
    **dict.fromkeys(("cuff_sbp", "cuff_dbp"), "mmHg"),
    "cuff_age_s": "from the reading's window to this one",
}
Feed = dict[str, Tensor]


class _Positional(nn.Module):
    """An ensemble that takes and returns tensors by position, as an ONNX graph does."""

    def __init__(self, ensemble: Ensemble, inputs: list[str], outputs: list[str]) -> None:
        """Keep the ensemble, and the names of the graph's inputs and outputs in their order."""
        super().__init__()
        self.ensemble, self.inputs, self.outputs = ensemble, inputs, outputs

    def forward(self, given: list[Tensor]) -> tuple[Tensor, ...]:
        """Name the graph's inputs for the ensemble, and return the chosen outputs in order."""
        named = zip(self.inputs, given, strict=True)
        out = self.ensemble({name: x[:, None] if name in SQUEEZED else x for name, x in named})
        return tuple(out[name] for name in self.outputs)


def _example_batches(estimator: NetworkEstimator, preprocess: Preprocess) -> list[Feed]:
    """Return two batches to trace and check the graph on: made-up windows and simulated ones.

    Between them, every input is both known and unknown.
    """
    recording = simulate(duration_s=9 * preprocess.window_s, motion=0.3, channels=["ecg"])
    plain = make_windows(recording, preprocess, {})
    windows = with_channels(plain, recording, preprocess, estimator.inputs.channels)
    cases = [example(preprocess.fs_hz, preprocess.window_samples), (windows, None)]
    return [next(batches(estimator.inputs, *case)) for case in cases]


def _to_onnx(model: _Positional, feed: Feed, names: list[str]) -> bytes:
    """Trace the model on a few windows of `feed`, and return an ONNX file for any batch size.

    `names` are those of its outputs.
    """
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    batch = torch.export.Dim("batch")
    try:
        with warnings.catch_warnings(action="ignore"):
            program = torch.onnx.export(
                model,
                ([values[-3:].clone() for values in feed.values()],),
                input_names=model.inputs,
                output_names=names,
                dynamic_shapes=([{0: batch}] * len(feed),),
                dynamo=True,
                verbose=False,
            )
    except ImportError as error:  # each torch needs an onnxscript of about its own age
        raise UserError(
            f"torch {torch.__version__} cannot export with this onnxscript ({error}). "
            "Run pip install --upgrade onnxscript."
        ) from error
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


def _largest_difference(session: Any, model: _Positional, feeds: list[Feed]) -> float:
    """Return the largest difference between onnxruntime's outputs and torch's on these batches.

    A batch of one window is tried too. What torch leaves as NaN does not count.
    """
    differences = []
    taken = [each.name for each in session.get_inputs()]
    for feed in (*feeds, {name: values[-1:] for name, values in feeds[0].items()}):
        with torch.no_grad():
            expected = [values.numpy() for values in model(list(feed.values()))]
        found = session.run(None, {name: feed[name].numpy() for name in taken})
        for by_torch, by_onnx in zip(expected, found, strict=True):
            differences.append(np.where(np.isnan(by_torch), 0, np.abs(by_torch - by_onnx)).max())
    return float(np.max(differences))


def _graph_name(output: str) -> str:
    """Return the name that one of a network's outputs gets in the exported ONNX graph.

    An extra output that the network defines loses its internal prefix, and gets `model_` in front
    if its name is that of a standard input or output.
    """
    name = output.removeprefix(FURTHER)
    clashes = output.startswith(FURTHER) and name in (*OUTPUTS, *ALLOWED)
    return f"model_{name}" if clashes else name


def export(checkpoint: Checkpoint, embeddings: bool = False) -> tuple[bytes, dict[str, Any]]:
    """Convert a checkpoint's network to ONNX, and check that onnxruntime agrees with torch.

    Returns the contents of model.onnx and of preprocessing.json.
    """
    if not isinstance(estimator := checkpoint.estimator, NetworkEstimator):
        raise UserError(f"{checkpoint.name} is not a network, so it has no ONNX form. Use predict.")
    runtime = require("onnxruntime", "onnx", "export")
    require("onnxscript", "onnx", "export")
    preprocess, ensemble = checkpoint.preprocess, Ensemble(estimator.members).eval()
    cases = _example_batches(estimator, preprocess)
    with torch.no_grad():
        given = ensemble(cases[0])
    if embeddings and "embedding" not in given:
        raise UserError(f"{checkpoint.name} gives no embedding. Leave embeddings=true out.")
    outputs = [name for name in OUTPUTS if name in given]
    outputs += [name for name in given if name.startswith(FURTHER)]
    if embeddings:
        outputs.append("embedding")
    names = list(map(_graph_name, outputs))
    feeds = [{n: x[:, 0] if n in SQUEEZED else x for n, x in case.items()} for case in cases]
    model = _Positional(ensemble, list(feeds[0]), outputs).eval()
    content = _to_onnx(model, feeds[0], names)
    session = runtime.InferenceSession(content, providers=["CPUExecutionProvider"])
    difference = _largest_difference(session, model, feeds)
    if np.isnan(difference) or difference > TOLERANCE_MMHG:
        raise UserError(
            f"{checkpoint.name}: onnxruntime differs from torch by {difference:.3g} mmHg, so "
            "nothing was written. Look for randomness or branches in the model."
        )
    return content, _description(checkpoint, feeds[0], names, difference)


def _description(
    checkpoint: Checkpoint, feed: Feed, outputs: list[str], difference_mmhg: float
) -> dict[str, Any]:
    """Return preprocessing.json: what another program must know to feed the exported graph."""
    inputs = {}
    for name, values in feed.items():
        meaning = MEANINGS.get(name, name)
        inputs[name] = {
            "shape": f"({', '.join(map(str, ['batch', *values.shape[1:]]))})",
            "meaning": meaning if name == "ppg" else f"{meaning}; NaN where unknown",
        }
    population = next(iter(checkpoint.populations.values()))  # the one that it was trained on
    return {
        "format_version": FORMAT_VERSION,
        "model": checkpoint.name,
        "input": f"ppg: float32 {inputs['ppg']['shape']}, {MEANINGS['ppg']}",
        "inputs": inputs,
        "past_stride": checkpoint.estimator.inputs.past_stride,
        "outputs": outputs,
        "units": "mmHg" if checkpoint.estimator.uses_cuff else "mmHg, uncalibrated",
        "preprocess": asdict(checkpoint.preprocess),
        "quality": checkpoint.quality,
        "interval_half_widths": population.intervals.half_widths.get("none", [None])[0],
        "population": population.name,
        "onnxruntime_difference_mmhg": difference_mmhg,
    }
