"""Trying a network on a few windows before it trains, so that a fault gets one clear line."""

import copy
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from ppg2abp.data.batches import Batch, Examples, cropped
from ppg2abp.errors import UserError
from ppg2abp.models.contract import KNOWN, Outputs, further_outputs, has_sd, is_loss
from ppg2abp.models.network import Scaled

TRIED_WINDOWS = 4
FAULTS = (RuntimeError, ValueError, IndexError, TypeError, AssertionError)


def sample_of(examples: Examples) -> Batch:
    """Return a small batch for trying a network. Each window is in it twice, so one suffices."""
    return examples.batch(examples.spaced(TRIED_WINDOWS).repeat(2)[:TRIED_WINDOWS])


@contextmanager
def _explained(model: Scaled, where: str, remedy: str) -> Iterator[None]:
    """Turn an error of the network's own code into one line that says `where`, and the remedy."""
    try:
        yield
    except FAULTS as error:
        cause = str(error).strip().rstrip(".") or type(error).__name__
        raise UserError(
            f"{type(model.network).__name__} fails on {where}: {cause}. {remedy}"
        ) from error


def try_network(model: Scaled, sample: Batch, crop_samples: int | None) -> Outputs:
    """Return a network's outputs for whole windows, and check that it takes training crops too.

    A copy is tried, so that no batch statistic of the network moves.
    """
    trial, samples = copy.deepcopy(model).cpu(), sample["ppg"].shape[-1]
    with torch.no_grad():
        where = f"windows of shape (batch, 1, {samples})"
        with _explained(model, where, "Check the model's settings."):
            outputs = trial.eval().unit(sample)
        kept = min(crop_samples or samples, samples)
        remedy = "Set training.crop_samples=null if it needs whole windows."
        where = f"the {kept} samples that it is trained on"
        with _explained(model, where, remedy if kept < samples else "Check its training mode."):
            trial.train().unit(cropped(sample, 0, kept))
    return outputs


def warn_of_dropped_outputs(network: str, outputs: Outputs) -> None:
    """Warn of each tensor among the outputs that has no meaning here and cannot be a column."""
    count = len(outputs["pressures" if "pressures" in outputs else "abp"])
    kept = {*KNOWN, *further_outputs(outputs, count), *filter(is_loss, outputs)}
    if has_sd(outputs):
        kept.add("sd")
    for name, value in outputs.items():
        if name not in kept and isinstance(value, torch.Tensor):
            shape = ", ".join(["batch", *map(str, value.shape[1:])]) if value.ndim else ""
            warnings.warn(
                f"{network} returns '{name}' of shape ({shape}), which only a loss of your own "
                "can use: no result will hold it. A column has the shape (batch,), and an "
                "uncertainty is `sd` (batch, 2) beside `pressures`.",
                stacklevel=1,
            )
