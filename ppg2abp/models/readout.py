"""From a network's embedding to its pressures."""

from torch import Tensor, nn

OWN_LEVEL_SCALE = 0.3


def level_and_change(scores: Tensor) -> dict[str, Tensor]:
    """Turn a network's four scores (batch, 4) into the outputs `pressures` and `change`.

    `change` is how SBP and DBP move within a person. The level, which is their absolute value,
    is that plus a small share of two scores of its own. It thus leans on what moves pressure
    within a person, which cannot be learnt by memorising people.
    """
    own_level, change = scores[:, :2], scores[:, 2:]
    return {"pressures": change + OWN_LEVEL_SCALE * own_level, "change": change}


class Readout(nn.Sequential):
    """A linear layer that starts at the training mean.

    It gives SBP, DBP and MAP, or if `calibrated`, SBP and DBP with their change within a person.
    """

    def __init__(self, width: int, dropout: float, calibrated: bool) -> None:
        """Build batch norm, dropout and a linear layer from `width` features to the pressures.

        Its weights start at zero, so the first estimates are about the training mean.
        """
        last = nn.Linear(width, 4 if calibrated else 3)
        nn.init.zeros_(last.weight)
        super().__init__(nn.BatchNorm1d(width), nn.Dropout(dropout), last)
        self.calibrated = calibrated

    def forward(self, embedding: Tensor) -> dict[str, Tensor]:
        """Return the `pressures` for an embedding, with the `change` if calibrated, and itself."""
        scores = super().forward(embedding)
        levels = level_and_change(scores) if self.calibrated else {"pressures": scores}
        return levels | {"embedding": embedding}
