"""A trained network as a plain nn.Module, from the PPG to pressures in mmHg."""

import torch
from torch import Tensor, nn

from ppg2abp.dsp.inputs import ALLOWED
from ppg2abp.dsp.reference import turning_points
from ppg2abp.errors import UserError, unknown
from ppg2abp.models.network import FURTHER, SD_COLUMNS, Ensemble, Scaled

OUTPUTS = ("sbp", "dbp", "map", "abp")


def _beat_pressures(abp: Tensor, fs_hz: float) -> tuple[Tensor, Tensor]:
    """Return each wave's mean peak and mean trough, as `dsp.reference.measure` does.

    Only the search for the beats is done outside torch, so the result has a gradient.
    """
    sbp, dbp = [], []
    for wave, values in zip(abp, abp.detach().float().cpu().numpy(), strict=True):
        peaks, troughs = turning_points(values, fs_hz)
        sbp.append(wave[peaks].mean() if len(troughs) else wave.max())
        dbp.append(wave[troughs].mean() if len(troughs) else wave.min())
    return torch.stack(sbp), torch.stack(dbp)


class InMmHg(nn.Module):
    """The mean of some trained networks, which is differentiable and uses no calibration."""

    def __init__(self, members: list[Scaled], fs_hz: float) -> None:
        super().__init__()
        self.ensemble, self.inputs, self.fs_hz = Ensemble(members), members[0].inputs, fs_hz

    def forward(self, ppg: Tensor, **further: Tensor) -> dict[str, Tensor]:
        """Return `sbp`, `dbp` and `map`, and `abp`, `sbp_sd` and `dbp_sd` if the network has them.

        `ppg` is (batch, 1, samples) or (batch, samples). An input that is left out is unknown.
        """
        if ppg.ndim not in (2, 3) or (ppg.ndim == 3 and ppg.shape[1] != 1):
            raise UserError(f"ppg has the shape {tuple(ppg.shape)}. Give (batch, 1, samples).")
        for name in further.keys() - set(ALLOWED):
            raise unknown("input", name, ALLOWED)
        batch = further | {"ppg": ppg.reshape(len(ppg), 1, -1)}
        for name in set(self.inputs.names) - batch.keys():
            shape = self.inputs.shape(name, ppg.shape[-1])
            batch[name] = ppg.new_full((len(ppg), *shape), torch.nan)
        outputs = self.ensemble(batch)
        if "sbp" not in outputs:
            outputs["sbp"], outputs["dbp"] = _beat_pressures(outputs["abp"], self.fs_hz)
        found = {name: outputs[name] for name in OUTPUTS if name in outputs}
        return found | {n: outputs[FURTHER + n] for n in SD_COLUMNS if FURTHER + n in outputs}
