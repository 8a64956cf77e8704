"""The default course of the learning rate."""

import math

from torch.optim import Optimizer
from torch.optim.lr_scheduler import LambdaLR

WARM_UP_SHARE = 0.15


def warm_cosine(optimizer: Optimizer, total_steps: float) -> LambdaLR:
    """Raise the learning rate linearly, and then lower it to zero along half a cosine.

    A training that has no set end keeps a constant rate.
    """
    if math.isinf(total_steps):
        return LambdaLR(optimizer, lambda _: 1.0)
    warm = max(1.0, WARM_UP_SHARE * total_steps)

    def factor(step: int) -> float:
        """Return the share of the full learning rate that is used at this step."""
        cooled = min(1.0, max(0.0, step - warm) / max(1.0, total_steps - warm))
        return min(1.0, (step + 1) / warm) * (1 + math.cos(math.pi * cooled)) / 2

    return LambdaLR(optimizer, factor)
