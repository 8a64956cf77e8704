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
        super().__init__()
        for name in set(extra_inputs).difference(TAKEN):
            raise unknown("input of this model", name, TAKEN)
        self.stride, self.derivatives = stride, derivatives
        self.channels = [name for name in CHANNELS if name in extra_inputs]
        self.person = [name for name in PERSON if name in extra_inputs]
        further = stride * sum(CHANNELS[name] for name in self.channels)
        self.blocks = Blocks(1 + derivatives + further, widths, kernel)
        self.out = Readout(widths[-1] * (1 + ("past_ppg" in extra_inputs)), dropout, calibrated)
        self.by_person = nn.Parameter(torch.zeros(len(self.person), 2)) if self.person else None

    def _embed(self, ppg: Tensor, channels: list[Tensor]) -> Tensor:
        maps = [ppg_channels(ppg, self.stride, self.derivatives)]
        # Folded and not averaged, as an R wave is narrower than the stride.
        maps += [fold(each[:, : maps[0].shape[-1] * self.stride], self.stride) for each in channels]
        return self.blocks(torch.cat(maps, dim=1))

    def forward(self, ppg: Tensor, **further: Tensor) -> dict[str, Tensor]:
        channels = [axis.nan_to_num() for name in self.channels for axis in further[name].unbind(1)]
        if (past := further.get("past_ppg")) is None:
            out = self.out(self._embed(ppg[:, 0], channels))
        else:
            every = torch.cat([ppg, torch.where(past.isnan(), ppg, past)], dim=1)
            # The channels are those of the present window, and the past ones get none.
            padding = (0, 0, 0, past.shape[1])
            channels = [nn.functional.pad(c[:, None], padding).flatten(0, 1) for c in channels]
            found = self._embed(every.flatten(0, 1), channels).unflatten(0, every.shape[:2])
            out = self.out(torch.cat([found[:, 0], found[:, 1:].mean(1)], dim=1))
        if self.by_person is not None:
            scores = [(further[name] - PERSON[name][0]) / PERSON[name][1] for name in self.person]
            shift = torch.stack(scores, dim=1).nan_to_num() @ self.by_person
            out["pressures"] = out["pressures"][:, :2] + shift
        return out
