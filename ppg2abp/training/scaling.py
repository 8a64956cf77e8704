"""Standardising a network's targets: the centre and spread of the training pressures."""

from typing import Any

import numpy as np
import torch
from torch.utils.data import default_collate

from ppg2abp.data.batches import TARGETS, Examples
from ppg2abp.errors import UserError
from ppg2abp.models.network import Scaled
from ppg2abp.training.trial import sample_of, try_network, warn_of_dropped_outputs

MAX_WINDOWS = 100_000
MAX_WAVES = 1000
MIN_SPREAD_MMHG = 1.0


def set_scaling(model: Scaled, pressures: np.ndarray, waves: np.ndarray) -> None:
    """Centre and scale the model's outputs on these reference values, which are in mmHg.

    `pressures` has the columns SBP, DBP and MAP. The third spread also scales the wave, so it is
    that of `waves` where any are known.
    """
    spread = pressures.std(axis=0)
    if np.isfinite(waves).any():
        spread[2] = np.nanstd(waves)
    model.centre.copy_(torch.from_numpy(pressures.mean(axis=0)))
    model.spread.copy_(torch.from_numpy(np.maximum(spread, MIN_SPREAD_MMHG)))
    model.has_scaling = True


def fit_scaling(model: Scaled, train: Examples, crop_samples: int | None) -> None:
    """Fit the target scaling, and refuse a reference that cannot train this network.

    A network that has been trained before keeps its own scaling.
    """
    outputs = try_network(model, sample_of(train), crop_samples)
    warn_of_dropped_outputs(type(model.network).__name__, outputs)
    waves = train.batch(np.linspace(0, len(train) - 1, MAX_WAVES).astype(int))["abp"].numpy()
    if "pressures" not in outputs and not np.isfinite(waves).any():
        raise UserError(
            "This model learns only from pressure waveforms, and the data has beat or "
            "cuff values. Use model=cascade, resnet or ridge."
        )
    if not model.has_scaling:
        set_scaling(model, train.index["pressures"][train.spaced(MAX_WINDOWS)].astype(float), waves)


def fit_scaling_on_items(model: Scaled, items: Any) -> None:
    """Fit the target scaling on a sample of a torch Dataset whose items are `data.torch`'s."""
    first = items[0] if hasattr(items, "__len__") and len(items) else None
    if not isinstance(first, dict) or not {*TARGETS, "abp"} <= first.keys():
        raise UserError(
            "PressureTask trains on dicts with ppg, abp, sbp, dbp and map. Give the Trainer one "
            "of ppg2abp.datamodules, or a DataLoader of data.torch('train')."
        )
    rows = np.linspace(0, len(items) - 1, min(len(items), MAX_WAVES)).astype(int)
    sample = default_collate([items[row] for row in rows.tolist()])
    pressures = np.column_stack([sample[name].double() for name in TARGETS])
    set_scaling(model, pressures, sample["abp"].numpy())
