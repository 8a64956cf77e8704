"""Any nn.Module as an estimator: target scaling and ensembles."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ppg2abp.dsp.reference import mean_pressure, measure
from ppg2abp.dsp.windows import Windows
from ppg2abp.errors import UserError
from ppg2abp.models.cascade import Cascade
from ppg2abp.models.cuff import Cuff
from ppg2abp.models.estimator import Estimate, Estimator

BATCH_WINDOWS = 64
MIN_PULSE_MMHG = 10.0
BEAT_BLOCK_SAMPLES = 204  # 1.6 s at 125 Hz, which holds a beat at any usual rate


def _to_full_height(shape: Tensor) -> Tensor:
    """A regression rounds peaks off. Undo that, so that the wave agrees with its SBP and DBP."""
    # This kernel removes the ripple that a stride of 2 or 4 leaves.
    kernel = shape.new_tensor([[[1, 2, 2, 2, 1]]]) / 8
    padded = nn.functional.pad(shape[:, None], (2, 2), mode="replicate")
    shape = nn.functional.conv1d(padded, kernel)[:, 0]
    block = min(BEAT_BLOCK_SAMPLES, shape.shape[1])
    blocks = shape[:, : shape.shape[1] // block * block].unflatten(1, (-1, block))
    low, high = blocks.amin(2).mean(1, keepdim=True), blocks.amax(2).mean(1, keepdim=True)
    return (shape - low) / (high - low).clamp(min=0.5)


class Scaled(nn.Module):
    """A network with the scaling between its unit outputs and mmHg.

    The network takes (batch, 1, samples) and returns a waveform, (batch, [1,] samples), or
    SBP, DBP and perhaps MAP, (batch, 2 or 3).
    """

    centre: Tensor
    spread: Tensor

    def __init__(self, network: nn.Module) -> None:
        super().__init__()
        self.network = network
        self.register_buffer("centre", torch.zeros(3))  # SBP, DBP, and MAP or the waveform
        self.register_buffer("spread", torch.ones(3))

    def unit(self, ppg: Tensor, wave_wanted: bool = True) -> dict[str, Any]:
        if isinstance(self.network, Cascade):
            return self.network(ppg[:, None], wave_wanted)
        out = self.network(ppg[:, None])
        if isinstance(out, Tensor) and out.ndim > 1:
            if out.shape[-1] == out.shape[1:].numel() == ppg.shape[-1]:
                return {"abp": out.flatten(1)}
            if out.shape[1:] in ((2,), (3,)):
                return {"pressures": out}
        raise UserError(
            f"{type(self.network).__name__} returned {getattr(out, 'shape', type(out))}. A model "
            f"must return a waveform (batch, 1, {ppg.shape[-1]}) or SBP and DBP (batch, 2)."
        )

    def in_mmhg(self, unit: dict[str, Any]) -> dict[str, Tensor]:
        out = {}
        if "pressures" in unit:
            count = unit["pressures"].shape[1]
            pressures = unit["pressures"] * self.spread[:count] + self.centre[:count]
            out["dbp"] = pressures[:, 1]
            out["sbp"] = torch.maximum(pressures[:, 0], pressures[:, 1] + MIN_PULSE_MMHG)
            if count == 3:
                out["map"] = pressures[:, 2]
        if "change" in unit:
            out["change"] = unit["change"] * self.spread[:2]
        if "shape" in unit:
            shape = _to_full_height(unit["shape"])
            out["abp"] = out["dbp"][:, None] + (out["sbp"] - out["dbp"])[:, None] * shape
        elif "abp" in unit:
            out["abp"] = unit["abp"] * self.spread[2] + self.centre[2]
        return out

    def forward(self, ppg: Tensor, wave_wanted: bool = True) -> dict[str, Tensor]:
        return self.in_mmhg(self.unit(ppg, wave_wanted))


class Ensemble(nn.Module):
    """The mean of its members: PPG (batch, samples) to named outputs in mmHg.

    Cascades differ in level far more than in shape, so only the first is asked for its shape.
    """

    def __init__(self, members: list[Scaled]) -> None:
        super().__init__()
        self.members = nn.ModuleList(members)

    def forward(self, ppg: Tensor) -> dict[str, Tensor]:
        first, *others = self.members
        outs = [first(ppg), *(member(ppg, wave_wanted=False) for member in others)]
        mean = {name: torch.stack([out[name] for out in outs]).mean(0) for name in outs[-1]}
        if "abp" in outs[0] and "abp" not in mean:
            own = outs[0]
            stretch = (mean["sbp"] - mean["dbp"]) / (own["sbp"] - own["dbp"])
            mean["abp"] = mean["dbp"][:, None] + stretch[:, None] * (
                own["abp"] - own["dbp"][:, None]
            )
        if "abp" in mean:
            mean["map"] = mean["abp"].mean(1)
        elif "map" not in mean:
            mean["map"] = mean_pressure(mean["sbp"], mean["dbp"])
        return mean


class NetworkEstimator(Estimator):
    def __init__(self, build: Callable[[], nn.Module]) -> None:
        self.build = build
        self.members = [Scaled(build())]

    def predict(self, windows: Windows, cuff: Cuff | None = None) -> Estimate:
        ensemble = Ensemble(self.members).eval()
        device = self.members[0].centre.device
        outs: dict[str, np.ndarray] = {}
        with torch.no_grad():
            for start in range(0, len(windows), BATCH_WINDOWS):
                rows = slice(start, start + BATCH_WINDOWS)
                for name, value in ensemble(torch.from_numpy(windows.ppg[rows]).to(device)).items():
                    if name not in outs:
                        outs[name] = np.empty((len(windows), *value.shape[1:]), np.float32)
                    outs[name][rows] = value.cpu().numpy()
        if "sbp" not in outs:
            outs["sbp"], outs["dbp"], _ = measure(outs["abp"], windows.fs_hz).T
        return Estimate(**outs)

    def state_dict(self) -> dict[str, Any]:
        return {"members": [dict(member.cpu().state_dict()) for member in self.members]}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if not state["members"]:
            raise ValueError("no weights")
        self.members = []
        for weights in state["members"]:
            self.members.append(Scaled(self.build()))
            self.members[-1].load_state_dict(weights)
