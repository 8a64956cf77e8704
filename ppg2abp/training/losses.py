"""The training loss, in the network's own units."""

from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from ppg2abp.data.batches import Batch
from ppg2abp.models.network import Scaled
from ppg2abp.training.settings import Training

SUPERVISION = (1.0, 0.9, 0.8, 0.7, 0.6)  # finest output first
SHAPE_WEIGHT = 2.0  # a shape's errors are small numbers beside a level's


def _wave_error(wave: Tensor, target: Tensor, block: int, power: int) -> Tensor:
    """Mean error against block means of the target, which is NaN where there is no reference."""
    target = functional.avg_pool1d(target[: len(wave), None], block)[:, 0]
    known = target.isfinite()
    error = (wave[:, : target.shape[1]] - target.nan_to_num()) * known
    return (error.abs() if power == 1 else error.square()).sum() / known.sum().clamp(min=1)


def losses(
    out: dict[str, Any], batch: Batch, model: Scaled, settings: Training
) -> dict[str, Tensor]:
    """The weighted terms. `batch` is shaped (records, group, ...) and `out` is flat."""
    stage, terms = getattr(model.network, "stage", None), {}
    pressures, abp = batch["pressures"].flatten(0, 1), batch["abp"].flatten(0, 1)
    levels = (pressures - model.centre) / model.spread
    if "shape" in out or "abp" in out:
        if "shape" in out:
            wave, weight = out["shape"], SHAPE_WEIGHT
            target = (abp - pressures[:, 1:2]) / (pressures[:, :1] - pressures[:, 1:2])
        else:
            wave, weight, target = out["abp"], 1.0, (abp - model.centre[2]) / model.spread[2]
        if outputs := list(zip(out.get("approximations", []), SUPERVISION, strict=False)):
            weighted = [w * _wave_error(each, target, block, 1) for (each, block), w in outputs]
            terms["approximate"] = weight * torch.stack(weighted).sum() / sum(w for _, w in outputs)
        if stage != "approximate":
            terms["wave"] = weight * _wave_error(wave, target, 1, 2 if stage else 1)
    if stage == "refine":
        return terms
    if "pressures" in out:
        error = out["pressures"] - levels[:, : out["pressures"].shape[1]]
        terms["level"] = settings.level_weight * error.abs().mean()
    if "change" in out:
        # Free of each record's offset, so knowing who the patient is earns nothing here.
        error = (out["change"] - levels[:, :2]).unflatten(0, batch["pressures"].shape[:2])
        terms["change"] = (
            settings.change_weight * (error - error.mean(1, keepdim=True)).abs().mean()
        )
    if "head_loss" in out:
        terms["heads"] = settings.head_weight * out["head_loss"]
    return terms
