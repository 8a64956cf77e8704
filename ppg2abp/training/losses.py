"""The training loss, in the network's own units."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from ppg2abp.data.batches import Batch, with_stacked_targets
from ppg2abp.errors import UserError
from ppg2abp.models.contract import Outputs, has_sd, is_loss
from ppg2abp.models.network import Scaled
from ppg2abp.targets import parameters

SUPERVISION = (1.0, 0.9, 0.8, 0.7, 0.6)  # the weights of the approximations, finest first
SHAPE_WEIGHT = 2.0  # a shape's errors are small numbers beside a level's
# A running maximum over 14 blocks of 8 samples, 0.9 s at 125 Hz, follows the beats' peaks.
PEAK_BLOCK_SAMPLES, PEAK_BLOCKS = 8, 14
Criterion = Callable[[Tensor, Tensor], Tensor]


def standard_batch(batch: Batch, model: Scaled) -> Batch:
    """Return the batch that a loss gets, with targets for `pressures`, `abp` and `shape`.

    Those are in the units of the outputs of the same names. `sbp`, `dbp` and `map` stay in mmHg.
    """
    batch = with_stacked_targets(batch)
    pressures, abp = batch["pressures"], batch["abp"]
    sbp, dbp = pressures[:, :1], pressures[:, 1:2]
    return model.standard_inputs(batch) | {
        "pressures": (pressures - model.centre) / model.spread,
        "abp": (abp - model.centre[2]) / model.spread[2],
        "shape": (abp - dbp) / (sbp - dbp),
        "group": batch.get("group", 1),  # a plain DataLoader's windows are unrelated
    }


def own_losses(outputs: Outputs, head_weight: float) -> dict[str, Tensor]:
    """Return the loss terms among a network's outputs, by the names that they are logged under."""
    terms = {name: value.mean() for name, value in outputs.items() if is_loss(name)}
    if "head_loss" in terms:
        terms["heads"] = head_weight * terms.pop("head_loss")
    return {"own_loss" if name == "loss" else name: value for name, value in terms.items()}


def head_curves(outputs: Outputs) -> dict[str, Tensor]:
    """Return each pulse head's part of `head_loss`, which is logged but not added again."""
    losses = outputs.get("head_losses", {})
    return {f"{name}_head": loss.detach() for name, loss in losses.items()}


def as_batch_loss(loss: Callable[..., Any] | None, **weights: Any) -> Callable[..., Any]:
    """Return a loss of (outputs, batch). One of (prediction, target) is applied to each output."""
    if loss is None:
        return PressureLoss(**weights, criterion=None)
    if isinstance(loss, type) or not callable(loss):
        raise UserError(f"loss is {loss!r}. Give a function or a module, such as nn.MSELoss().")
    if "batch" in parameters(loss.forward if isinstance(loss, nn.Module) else loss):
        return loss
    return PressureLoss(**weights, criterion=loss)


class PressureLoss(nn.Module):
    """A weighted term for each output that has a reference.

    Each is a mean absolute error, unless there is a `criterion` of prediction and target, which
    both have a row for each window. A wave that refines `approximations` has a squared error, as
    in Ibtehaz et al., PPG2ABP, unless `squared_refiner` is false. The output `sd` is trained by a
    Gaussian likelihood.

    The delay between PPG and line is only known roughly, so each wave may be judged at its best
    shift within `max_shift_samples`. `peak_weight` adds the error of the beats' peaks about their
    mean, which counts for little among all the samples.
    """

    def __init__(
        self,
        level_weight: float = 0.5,
        change_weight: float = 2.0,
        criterion: Criterion | None = None,
        max_shift_samples: int = 0,
        peak_weight: float = 0.0,
        squared_refiner: bool = True,
    ) -> None:
        """Keep the weights of the terms, any criterion, and how a wave is judged."""
        super().__init__()
        self.level_weight, self.change_weight = level_weight, change_weight
        self.criterion, self.squared_refiner = criterion, squared_refiner
        self.max_shift_samples, self.peak_weight = max_shift_samples, peak_weight

    def forward(self, outputs: Outputs, batch: Batch) -> dict[str, Tensor]:
        """Return the terms by name. `batch` is as `standard_batch` gives it."""
        terms, truth = self._wave_terms(outputs, batch), batch["pressures"]
        if "pressures" in outputs:
            estimate = outputs["pressures"]
            level = self._error(estimate, truth[:, : estimate.shape[1]])
            terms["level"] = self.level_weight * level
        if "change" in outputs:
            change = self._change_error(outputs["change"], truth[:, :2], batch["group"])
            terms["change"] = self.change_weight * change
        if has_sd(outputs):
            terms["likelihood"] = _gaussian_nll(outputs["pressures"], outputs["sd"], truth)
        return terms

    def _error(self, prediction: Tensor, target: Tensor) -> Tensor:
        """Return the mean of the criterion, or without one the mean absolute error."""
        if self.criterion is None:
            return (prediction - target).abs().mean()
        return self.criterion(prediction.to(target), target).mean()

    def _change_error(self, change: Tensor, truth: Tensor, group: int) -> Tensor:
        """Return the error that is left once each record's mean error is taken away.

        Each run of `group` windows is from one record. Knowing who the patient is earns nothing.
        """
        error = (change - truth).unflatten(0, (-1, group))
        offset = error.mean(1, keepdim=True).expand_as(error)
        if self.criterion is None:
            return (error - offset).abs().mean()
        return self._error(change - offset.flatten(0, 1), truth)

    def _wave_terms(self, outputs: Outputs, batch: Batch) -> dict[str, Tensor]:
        """Return the terms of the network's wave, its peaks and its coarser `approximations`."""
        name, weight = ("shape", SHAPE_WEIGHT) if "shape" in outputs else ("abp", 1.0)
        if name not in outputs:
            return {}
        terms, wave = {}, outputs[name]
        target = batch[name][: len(wave)]  # a network may decode only the batch's first windows
        if self.max_shift_samples:
            target = _best_shifted(target, wave, self.max_shift_samples)
        if coarse := list(zip(outputs.get("approximations", []), SUPERVISION, strict=False)):
            errors = [w * self._wave_error(each, target, block) for (each, block), w in coarse]
            terms["approximate"] = weight * torch.stack(errors).sum() / sum(w for _, w in coarse)
        squared = bool(coarse) and self.squared_refiner
        terms["wave"] = weight * self._wave_error(wave, target, 1, squared)
        if self.peak_weight:
            terms["peaks"] = weight * self.peak_weight * _peak_error(wave, target)
        return terms

    def _wave_error(
        self, wave: Tensor, target: Tensor, block: int, squared: bool = False
    ) -> Tensor:
        """Return a wave's mean error against the target's means over `block` samples.

        The target is NaN where there is no reference, and those samples count for nothing.
        """
        target = functional.avg_pool1d(target[: len(wave), None], block)[:, 0]
        wave, known = wave[:, : target.shape[1]], target.isfinite()
        if self.criterion is not None and known.any():
            rows = known.any(dim=1)
            filled = torch.where(known, target, wave.detach().to(target))
            return self._error(wave[rows], filled[rows])
        error = torch.where(known, wave - target.nan_to_num(), 0)
        return (error.square() if squared else error.abs()).sum() / known.sum().clamp(min=1)


def _best_shifted(target: Tensor, wave: Tensor, most: int) -> Tensor:
    """Shift each target by the even number of samples, up to `most`, that fits its wave best."""
    most = most // 2 * 2
    padded = functional.pad(target, (most, most), value=torch.nan)
    shifted = padded.unfold(1, target.shape[1], 2)  # (batch, shifts, samples)
    errors = (shifted - wave.detach()[:, None]).abs().nanmean(2)
    return shifted[torch.arange(len(target)), errors.nan_to_num().argmin(1)]


def _peak_error(wave: Tensor, target: Tensor) -> Tensor:
    """Return the mean absolute error of a wave's peaks, once each window's mean error is gone."""

    def peaks(each: Tensor) -> Tensor:
        """Return the running maximum, which is NaN wherever it spans a missing sample."""
        blocks = functional.max_pool1d(each[:, None], PEAK_BLOCK_SAMPLES)
        return functional.max_pool1d(blocks, PEAK_BLOCKS, 2)[:, 0]

    true_peaks = peaks(target)
    known = true_peaks.isfinite()
    error = torch.where(known, peaks(wave) - true_peaks.nan_to_num(), 0)
    mean_error = error.sum(1, keepdim=True) / known.sum(1, keepdim=True).clamp(min=1)
    return torch.where(known, error - mean_error, 0).abs().sum() / known.sum().clamp(min=1)


def _gaussian_nll(pressures: Tensor, sd: Tensor, truth: Tensor) -> Tensor:
    """Return the negative log likelihood of the true SBP and DBP under the network's Gaussians.

    It trains only `sd`. If it moved the estimates too, a network could neglect the hard windows
    by calling them uncertain.
    """
    mean = pressures[:, :2].detach().to(truth)
    return functional.gaussian_nll_loss(mean, truth[:, :2], sd.to(truth).square())
