"""The training loss, in the network's own units."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from ppg2abp.data.batches import Batch
from ppg2abp.models.contract import Outputs, is_loss
from ppg2abp.models.network import Scaled

SUPERVISION = (1.0, 0.9, 0.8, 0.7, 0.6)  # finest output first
SHAPE_WEIGHT = 2.0  # a shape's errors are small numbers beside a level's
Criterion = Callable[[Tensor, Tensor], Tensor]


def standard_batch(batch: Batch, model: Scaled) -> Batch:
    """With `pressures`, `abp` and `shape` as the outputs of those names should be."""
    pressures, abp = batch["pressures"], batch["abp"]
    return model.standard_inputs(batch) | {
        "pressures": (pressures - model.centre) / model.spread,
        "abp": (abp - model.centre[2]) / model.spread[2],
        "shape": (abp - pressures[:, 1:2]) / (pressures[:, :1] - pressures[:, 1:2]),
    }


def own_losses(out: Outputs, head_weight: float) -> dict[str, Tensor]:
    """The terms that the network has worked out itself."""
    terms: dict[str, Any] = {name: value.mean() for name, value in out.items() if is_loss(name)}
    if "head_loss" in terms:
        terms["heads"] = head_weight * terms.pop("head_loss")
    return {"own_loss" if name == "loss" else name: value for name, value in terms.items()}


class PressureLoss(nn.Module):
    """A weighted term for each output that has a reference.

    Each is a mean absolute error, unless there is a `criterion` of prediction and target. A wave
    that refines `approximations` has a squared error, as in Ibtehaz et al., PPG2ABP.
    """

    def __init__(
        self,
        level_weight: float = 0.5,
        change_weight: float = 2.0,
        criterion: Criterion | None = None,
    ) -> None:
        super().__init__()
        self.level_weight, self.change_weight = level_weight, change_weight
        self.criterion = criterion

    def forward(self, outputs: Outputs, batch: Batch) -> dict[str, Tensor]:
        terms, truth = self._wave_terms(outputs, batch), batch["pressures"]
        if "pressures" in outputs:
            own = outputs["pressures"]
            terms["level"] = self.level_weight * self._error(own, truth[:, : own.shape[1]])
        if "change" in outputs:
            # Free of each record's offset, so knowing who the patient is earns nothing here.
            error = (outputs["change"] - truth[:, :2]).unflatten(0, (-1, batch["group"]))
            offset = error.mean(1, keepdim=True).expand_as(error)
            terms["change"] = self.change_weight * self._error(error, offset)
        return terms

    def _error(self, prediction: Tensor, target: Tensor) -> Tensor:
        if self.criterion is None:
            return (prediction - target).abs().mean()
        return self.criterion(prediction.to(target), target).mean()

    def _wave_terms(self, outputs: Outputs, batch: Batch) -> dict[str, Tensor]:
        name, weight = ("shape", SHAPE_WEIGHT) if "shape" in outputs else ("abp", 1.0)
        if name not in outputs:
            return {}
        terms, target = {}, batch[name]
        if coarse := list(zip(outputs.get("approximations", []), SUPERVISION, strict=False)):
            errors = [w * self._wave_error(wave, target, block) for (wave, block), w in coarse]
            terms["approximate"] = weight * torch.stack(errors).sum() / sum(w for _, w in coarse)
        return terms | {"wave": weight * self._wave_error(outputs[name], target, 1, bool(coarse))}

    def _wave_error(self, wave: Tensor, target: Tensor, block: int, square: bool = False) -> Tensor:
        """Against block means of the target, which is NaN where there is no reference."""
        target = functional.avg_pool1d(target[: len(wave), None], block)[:, 0]
        wave, known = wave[:, : target.shape[1]], target.isfinite()
        if self.criterion is not None and known.any():
            return self._error(wave[known], target[known])
        error = (wave - target.nan_to_num()) * known
        return (error.square() if square else error.abs()).sum() / known.sum().clamp(min=1)
