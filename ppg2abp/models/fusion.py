"""A ResNet that takes whichever further inputs its config lists, to measure what each adds."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ppg2abp.dsp.windows import CHANNELS
from ppg2abp.errors import unknown
from ppg2abp.models.layers import fold, ppg_channels
from ppg2abp.models.readout import Readout
from ppg2abp.models.resnet import Blocks

#: An adult's usual value and spread. They only bring the inputs to about unit size.
PERSON = {"age": (55, 17), "male": (0.5, 0.5), "height_cm": (167, 10), "weight_kg": (72, 17)}
TAKEN = (*CHANNELS, *PERSON, "past_ppg")


class Fusion(nn.Module):
    """Channels enter beside the PPG, so that their timing counts. The person moves the level.

    Past windows pass through the same encoder, and add their mean embedding.
    """

    def __init__(
        self,
        extra_inputs: Sequence[str],
        widths: Sequence[int],
        kernel: int,
        stride: int,
        derivatives: int,
        dropout: float,
        calibrated: bool,
    ) -> None:
        """Build a ResNet with room for the `extra_inputs`: channels, person and past windows."""
        super().__init__()
        for name in set(extra_inputs).difference(TAKEN):
            raise unknown("input of this model", name, TAKEN)
        self.stride, self.derivatives = stride, derivatives
        self.channels = [name for name in CHANNELS if name in extra_inputs]
        self.person = [name for name in PERSON if name in extra_inputs]
        folded_channels = stride * sum(CHANNELS[name] for name in self.channels)
        self.blocks = Blocks(1 + derivatives + folded_channels, widths, kernel)
        embeddings = 2 if "past_ppg" in extra_inputs else 1  # the present's, and the past's mean
        self.out = Readout(embeddings * widths[-1], dropout, calibrated)
        self.by_person = nn.Parameter(torch.zeros(len(self.person), 2)) if self.person else None

    def forward(self, ppg: Tensor, **further: Tensor) -> dict[str, Tensor]:
        """Estimate the pressures from the PPG and the `further` inputs, which are NaN if unknown.

        Signals go through the encoder. The person's details then shift SBP and DBP linearly.
        """
        channels = [axis.nan_to_num() for name in self.channels for axis in further[name].unbind(1)]
        if "past_ppg" in further:
            out = self.out(self._embed_with_past(ppg, further["past_ppg"], channels))
        else:
            out = self.out(self._embed(ppg[:, 0], channels))
        if self.by_person is not None:
            z_scores = []
            for name in self.person:
                usual, spread = PERSON[name]
                z_scores.append((further[name] - usual) / spread)
            shift = torch.stack(z_scores, dim=1).nan_to_num() @ self.by_person
            out["pressures"] = out["pressures"][:, :2] + shift
        return out

    def _embed(self, ppg: Tensor, channels: list[Tensor]) -> Tensor:
        """Encode the PPG side by side with other signals, all (batch, samples), into features."""
        ppg_map = ppg_channels(ppg, self.stride, self.derivatives)
        samples = ppg_map.shape[-1] * self.stride
        # Folded and not averaged, as an R wave is narrower than the stride.
        other_maps = [fold(channel[:, :samples], self.stride) for channel in channels]
        return self.blocks(torch.cat([ppg_map, *other_maps], dim=1))

    def _embed_with_past(self, ppg: Tensor, past: Tensor, channels: list[Tensor]) -> Tensor:
        """Return the present window's embedding beside the mean embedding of the `past` ones.

        `past` is (batch, windows, samples). The present window stands in for an unknown one.
        """
        windows = torch.cat([ppg, torch.where(past.isnan(), ppg, past)], dim=1)
        # The other signals are those of the present window, and the past ones get zeros.
        padding = (0, 0, 0, past.shape[1])
        channels = [nn.functional.pad(each[:, None], padding).flatten(0, 1) for each in channels]
        embeddings = self._embed(windows.flatten(0, 1), channels).unflatten(0, windows.shape[:2])
        return torch.cat([embeddings[:, 0], embeddings[:, 1:].mean(1)], dim=1)
