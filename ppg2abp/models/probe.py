"""A linear layer on any encoder, ours or another package's."""

import copy
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ppg2abp.errors import UserError
from ppg2abp.models.readout import Readout


def _features(returned: Any) -> Tensor:
    if isinstance(returned, Mapping):
        returned = returned.get("embedding")
    elif isinstance(returned, tuple | list):
        returned = returned[0]
    if not isinstance(returned, Tensor) or returned.ndim < 2:
        raise UserError(
            "model.encoder must return (batch, features) or (batch, features, steps): alone, first "
            "in a tuple, or as `embedding` in a dict."
        )
    return returned.flatten(2).mean(2) if returned.ndim > 2 else returned


class Probe(nn.Module):
    """With `standardise`, the encoder gets windows of mean 0 and spread 1, as PaPaGei expects."""

    def __init__(
        self,
        encoder: nn.Module,
        standardise: bool = False,
        calibrated: bool = False,
        window_samples: int = 1024,
    ) -> None:
        super().__init__()
        self.encoder, self.standardise = encoder, standardise
        ramps = torch.linspace(0, 1, window_samples).repeat(2, 1, 1)
        trial = copy.deepcopy(encoder).eval().requires_grad_()
        with torch.enable_grad():
            features = _features(trial(ramps.requires_grad_()))
            if features.requires_grad:
                features.sum().backward()
        self.used = {name for name, each in trial.named_parameters() if each.grad is not None}
        self.out = Readout(features.shape[1], 0.0, calibrated)

    def train(self, mode: bool = True) -> "Probe":
        """An encoder counts as frozen in spite of weights that it never uses, as PaPaGei has."""
        super().train(mode)
        weights = self.encoder.named_parameters()
        if not any(each.requires_grad for name, each in weights if name in self.used):
            self.encoder.eval()
        return self

    def forward(self, ppg: Tensor) -> dict[str, Tensor]:
        if self.standardise:
            ppg = ppg - ppg.mean(-1, keepdim=True)
            ppg = ppg / (ppg.square().mean(-1, keepdim=True) + 1e-12).sqrt()
        return self.out(_features(self.encoder(ppg)))
