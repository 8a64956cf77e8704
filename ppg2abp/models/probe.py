"""A linear layer on any encoder, ours or another package's."""

import copy
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from ppg2abp.errors import UserError
from ppg2abp.models.readout import Readout

VARIANCE_FLOOR = 1e-12  # a flat window has no spread to divide by


def _features(returned: Any) -> Tensor:
    """Return (batch, features) from whatever an encoder returned, averaged over time if need be."""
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
    """A linear layer from an encoder's features to the pressures.

    With `standardise`, the encoder gets windows of mean 0 and spread 1, as PaPaGei expects.
    """

    def __init__(
        self,
        encoder: nn.Module,
        standardise: bool = False,
        calibrated: bool = False,
        window_samples: int = 1024,
    ) -> None:
        """Put a linear layer on the encoder.

        A copy of the encoder is tried on two ramps, to learn how many features it gives and which
        of its weights those depend on.
        """
        super().__init__()
        self.encoder, self.standardise = encoder, standardise
        ramps = torch.linspace(0, 1, window_samples).repeat(2, 1, 1)
        trial = copy.deepcopy(encoder).eval().requires_grad_()
        with torch.enable_grad():
            features = _features(trial(ramps.requires_grad_()))
            if features.requires_grad:
                features.sum().backward()
        self.used_weights = {
            name for name, each in trial.named_parameters() if each.grad is not None
        }
        self.out = Readout(features.shape[1], 0.0, calibrated)

    def train(self, mode: bool = True) -> "Probe":
        """Switch to training or evaluation, but keep a frozen encoder in evaluation mode.

        Its batch statistics would drift otherwise. Weights that it never uses, as PaPaGei has some,
        do not count against its being frozen.
        """
        super().train(mode)
        weights = self.encoder.named_parameters()
        if not any(each.requires_grad for name, each in weights if name in self.used_weights):
            self.encoder.eval()
        return self

    def forward(self, ppg: Tensor) -> dict[str, Tensor]:
        """Estimate the pressures from the encoder's features of PPG windows (batch, 1, samples)."""
        if self.standardise:
            ppg = ppg - ppg.mean(-1, keepdim=True)
            ppg = ppg / (ppg.square().mean(-1, keepdim=True) + VARIANCE_FLOOR).sqrt()
        return self.out(_features(self.encoder(ppg)))
