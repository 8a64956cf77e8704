"""From a network's embedding to its pressures."""

from torch import Tensor, nn

OWN_LEVEL_SCALE = 0.3


def level_and_change(scores: Tensor) -> dict[str, Tensor]:
    """The outputs `pressures` and `change` from (batch, 4).

    The level leans on what moves pressure within a person, which cannot be memorised.
    """
    return {"pressures": scores[:, 2:] + OWN_LEVEL_SCALE * scores[:, :2], "change": scores[:, 2:]}


class Readout(nn.Sequential):
    """A linear layer that starts at the training mean.

    It gives SBP, DBP and MAP, or if `calibrated`, SBP and DBP with their change within a person.
    """

    def __init__(self, width: int, dropout: float, calibrated: bool) -> None:
        last = nn.Linear(width, 4 if calibrated else 3)
        nn.init.zeros_(last.weight)
        super().__init__(nn.BatchNorm1d(width), nn.Dropout(dropout), last)
        self.calibrated = calibrated

    def forward(self, embedding: Tensor) -> dict[str, Tensor]:
        scores = super().forward(embedding)
        levels = level_and_change(scores) if self.calibrated else {"pressures": scores}
        return levels | {"embedding": embedding}
