"""Any nn.Module as an estimator: target scaling and ensembles."""

from collections.abc import Callable, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ppg2abp.dsp.inputs import CUFF, Inputs
from ppg2abp.dsp.reference import mean_pressure, measure
from ppg2abp.dsp.windows import Windows
from ppg2abp.models.contract import (
    PREPARED,
    Caller,
    Outputs,
    further_outputs,
    has_sd,
    named_outputs,
)
from ppg2abp.models.cuff import Cuff
from ppg2abp.models.estimator import Estimate, Estimator
from ppg2abp.models.feed import batches

MIN_PULSE_MMHG = 10.0
BEAT_BLOCK_SAMPLES = 204  # 1.6 s at 125 Hz, which holds a beat at any usual rate
MIN_SHAPE_HEIGHT = 0.5  # a flatter shape is not stretched all the way
FURTHER = "further:"  # starts the names of a network's own outputs, which may be anything
SD_COLUMNS = ("sbp_sd", "dbp_sd")


def _to_full_height(shape: Tensor) -> Tensor:
    """Smooth waves (batch, samples), and stretch them so that their beats run from 0 to 1.

    A regression rounds peaks off. Undoing that makes the wave agree with its SBP and DBP. The
    trough and the peak are means over blocks that each hold a beat.
    """
    # This kernel removes the ripple that a stride of 2 or 4 leaves.
    kernel = shape.new_tensor([[[1, 2, 2, 2, 1]]]) / 8
    padded = nn.functional.pad(shape[:, None], (2, 2), mode="replicate")
    shape = nn.functional.conv1d(padded, kernel)[:, 0]
    block = min(BEAT_BLOCK_SAMPLES, shape.shape[1])
    blocks = shape[:, : shape.shape[1] // block * block].unflatten(1, (-1, block))
    trough, peak = blocks.amin(2).mean(1, keepdim=True), blocks.amax(2).mean(1, keepdim=True)
    return (shape - trough) / (peak - trough).clamp(min=MIN_SHAPE_HEIGHT)


def _mark_as_scaled(model: "Scaled", _: object) -> None:
    """Note that a model's target scaling has been loaded, so that training on keeps it."""
    model.has_scaling = True


class Scaled(nn.Module):
    """A network with the scaling between mmHg and its own standard units."""

    centre: Tensor
    spread: Tensor

    def __init__(self, network: nn.Module, inputs: Inputs) -> None:
        """Wrap a network, with a `centre` and `spread` in mmHg that training will fit."""
        super().__init__()
        self.network, self.inputs, self.call = network, inputs, Caller(network, inputs.names)
        self.register_buffer("centre", torch.zeros(3))  # SBP, DBP, and MAP or the waveform
        self.register_buffer("spread", torch.ones(3))
        self.has_scaling = False  # true once the two are fitted, or loaded with trained weights
        self.register_load_state_dict_post_hook(_mark_as_scaled)

    def train(self, mode: bool = True) -> "Scaled":
        """Switch to training or evaluation, but keep any frozen part in evaluation mode.

        Its batch statistics would drift otherwise.
        """
        super().train(mode)
        for part in self.network.modules() if mode else ():
            weights = list(part.parameters())
            if weights and not any(each.requires_grad for each in weights):
                part.eval()
        return self

    def standard_inputs(self, batch: Mapping[str, Any]) -> dict[str, Any]:
        """Return the batch with its cuff readings converted from mmHg to standard units.

        Those are the units of the `pressures` output, so a network can add a change to a reading.
        """
        return {**batch} | {
            name: (batch[name] - self.centre[column]) / self.spread[column]
            for column, name in enumerate(("cuff_sbp", "cuff_dbp"))
            if name in batch
        }

    def unit(self, batch: Mapping[str, Any], wave_wanted: bool = True) -> Outputs:
        """Run the network on a batch, and return its checked outputs in its own standard units."""
        returned = self.call(self.network, self.standard_inputs(batch), wave_wanted)
        return named_outputs(returned, batch["ppg"].shape[-1], type(self.network).__name__)

    def in_mmhg(self, unit: Outputs) -> dict[str, Tensor]:
        """Convert outputs from standard units to `sbp`, `dbp`, `abp` and so on in mmHg.

        SBP is kept above DBP. A `shape` from 0 to 1 is stretched between the two to give `abp`.
        """
        out = {}
        if "pressures" in unit:
            count = unit["pressures"].shape[1]
            pressures = unit["pressures"] * self.spread[:count] + self.centre[:count]
            out["dbp"] = pressures[:, 1]
            out["sbp"] = torch.maximum(pressures[:, 0], pressures[:, 1] + MIN_PULSE_MMHG)
            if count == 3:  # SBP, DBP and MAP
                out["map"] = pressures[:, 2]
        if "change" in unit:
            out["change"] = unit["change"] * self.spread[:2]
        if has_sd(unit):
            out["sd"] = unit["sd"].abs() * self.spread[:2]
        if "shape" in unit:
            shape = _to_full_height(unit["shape"])
            out["abp"] = out["dbp"][:, None] + (out["sbp"] - out["dbp"])[:, None] * shape
        elif "abp" in unit:
            out["abp"] = unit["abp"] * self.spread[2] + self.centre[2]
        return out

    def forward(self, batch: Mapping[str, Any], wave_wanted: bool = True) -> dict[str, Tensor]:
        """Run the network, and return pressures in mmHg with its embedding and own outputs."""
        unit = self.unit(batch, wave_wanted)
        further = further_outputs(unit, batch["ppg"].shape[0])
        out = self.in_mmhg(unit) | {FURTHER + name: value for name, value in further.items()}
        if "embedding" in unit:
            out["embedding"] = unit["embedding"]
        return out


def _mixture_sd(outs: list[dict[str, Tensor]]) -> Tensor:
    """Return the SD of an even mixture of the members' Gaussians for SBP and DBP.

    Its variance is the mean of their variances, plus the variance of their estimates.
    """
    estimates = torch.stack([torch.stack([out["sbp"], out["dbp"]], dim=1) for out in outs])
    variances = torch.stack([out["sd"] for out in outs]).square()
    return (variances + (estimates - estimates.mean(0)).square()).mean(0).sqrt()


class Ensemble(nn.Module):
    """The mean of its members: named inputs to named outputs, with pressures in mmHg.

    Members differ far more in SBP and DBP than in shape, so only the first draws a waveform.
    The embedding is the first's too, as each member has a space of its own.
    """

    def __init__(self, members: list[Scaled]) -> None:
        """Hold the networks whose outputs are averaged."""
        super().__init__()
        self.members = nn.ModuleList(members)

    def forward(self, batch: Mapping[str, Any], wave_wanted: bool = True) -> dict[str, Tensor]:
        """Average the members' outputs in mmHg, and add MAP.

        Where only the first member has drawn a waveform, that is stretched to the mean SBP and DBP.
        """
        members: list[Any] = list(self.members)
        first_member, *others = members
        if first_member.call.takes_prepared:  # the members differ only in their weights
            batch = {**batch, PREPARED: first_member.network.prepare(batch["ppg"])}
        first = first_member(batch, wave_wanted)
        outs = [first, *(member(batch, wave_wanted=False) for member in others)]
        averaged = [name for name in outs[-1] if name != "embedding"]
        mean = first | {name: torch.stack([out[name] for out in outs]).mean(0) for name in averaged}
        if "abp" in first and "abp" not in averaged:
            stretch = (mean["sbp"] - mean["dbp"]) / (first["sbp"] - first["dbp"])
            above_dbp = first["abp"] - first["dbp"][:, None]
            mean["abp"] = mean["dbp"][:, None] + stretch[:, None] * above_dbp
        if "sd" in averaged:
            mean["sd"] = _mixture_sd(outs)
            mean |= {FURTHER + name: mean["sd"][:, n] for n, name in enumerate(SD_COLUMNS)}
        if "abp" in mean:
            mean["map"] = mean["abp"].mean(1)
        elif "map" not in mean:
            mean["map"] = mean_pressure(mean["sbp"], mean["dbp"])
        return mean


def _on_cpu(value: Any) -> Any:
    """Return a state dict's value on the CPU. A module's extra state need not be a tensor."""
    return value.cpu() if isinstance(value, Tensor) else value


class NetworkEstimator(Estimator):
    """One or more networks as an estimator. `build` makes a new one, such as the `first`."""

    def __init__(self, build: Callable[[], nn.Module], first: nn.Module, inputs: Inputs) -> None:
        """Start as an ensemble of one network, and keep `build` for making further members."""
        self.build, self.inputs, self.uses_cuff = build, inputs, bool(inputs.among(CUFF))
        self.members = [Scaled(first, inputs)]

    def new_member(self) -> Scaled:
        """Return a new untrained network with its scaling, to train or to load weights into."""
        return Scaled(self.build(), self.inputs)

    def predict(self, windows: Windows, cuff: Cuff | None = None) -> Estimate:
        """Estimate each window's pressures, and its waveform if the network draws one."""
        return self._estimate(windows, cuff, wave_wanted=True)

    def levels(self, windows: Windows) -> Estimate:
        """Estimate SBP, DBP and MAP with no cuff reading, skipping the waveform to save time."""
        return self._estimate(windows, None, wave_wanted=False).levels()

    def _estimate(self, windows: Windows, cuff: Cuff | None, wave_wanted: bool) -> Estimate:
        """Run the ensemble over the windows a batch at a time, and gather its outputs in mmHg."""
        ensemble, device = Ensemble(self.members).eval(), self.members[0].centre.device
        outs: dict[str, np.ndarray] = {}
        start = 0
        with torch.no_grad():
            for batch in batches(self.inputs, windows, cuff):
                rows = slice(start, start + len(batch["ppg"]))
                start = rows.stop
                given = {name: value.to(device) for name, value in batch.items()}
                for name, value in ensemble(given, wave_wanted).items():
                    if name not in outs:
                        outs[name] = np.empty((len(windows), *value.shape[1:]), np.float32)
                    outs[name][rows] = value.cpu().numpy()
        if "sbp" not in outs:  # the network gives only a waveform
            outs["sbp"], outs["dbp"], _ = measure(outs["abp"], windows.fs_hz).T
        further = [name for name in outs if name.startswith(FURTHER)]
        columns = {name.removeprefix(FURTHER): outs.pop(name) for name in further}
        return Estimate(columns=columns, **outs)

    def to(self, device: Any) -> None:
        """Move every member to this torch device, on which it then predicts."""
        for member in self.members:
            member.to(device)

    def state_dict(self) -> dict[str, Any]:
        """Return each member's weights, on the CPU wherever it runs, and the inputs' names."""
        members = [
            {name: _on_cpu(value) for name, value in member.state_dict().items()}
            for member in self.members
        ]
        return {"members": members, "inputs": asdict(self.inputs)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Rebuild the ensemble from a checkpoint, with one network for each set of weights."""
        if not state["members"]:
            raise ValueError("no weights")
        self.members = [self.new_member() for _ in state["members"]]
        for member, weights in zip(self.members, state["members"], strict=True):
            member.load_state_dict(weights)
