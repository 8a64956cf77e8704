"""Trying a network on a few windows before it trains, so that a fault gets one clear line."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from ppg2abp.data.batches import Batch, Examples, cropped
from ppg2abp.errors import UserError
from ppg2abp.models.contract import Outputs
from ppg2abp.models.network import Scaled

TRIED_WINDOWS = 4
FAULTS = (RuntimeError, ValueError, IndexError, TypeError, AssertionError)


def sample_of(examples: Examples) -> Batch:
    return examples.batch(examples.spaced(TRIED_WINDOWS).repeat(2)[:TRIED_WINDOWS])


@contextmanager
def _explained(model: Scaled, where: str, remedy: str) -> Iterator[None]:
    try:
        yield
    except FAULTS as error:
        cause = str(error).strip().rstrip(".") or type(error).__name__
        raise UserError(
            f"{type(model.network).__name__} fails on {where}: {cause}. {remedy}"
        ) from error


def try_network(model: Scaled, sample: Batch, crop_samples: int | None) -> Outputs:
    """Its outputs for whole windows. It must also take the crops that it is trained on."""
    trial, samples = copy.deepcopy(model), sample["ppg"].shape[-1]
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
