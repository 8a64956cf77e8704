"""What a network's pulse heads say of some beats, beside the solver's fit to the same beats."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch

from ppg2abp.data.dataset import Dataset
from ppg2abp.dsp.rows import evenly_spaced
from ppg2abp.evaluation.beat_fits import example_rows
from ppg2abp.models.estimator import Estimator
from ppg2abp.models.network import NetworkEstimator
from ppg2abp.pulse.heads import PulseHead

WINDOWS = 512
SAMPLED_WINDOWS = 20_000  # of the records that those are spread over


@dataclass
class HeadFit:
    """One head's account of some beats. Every array and table has a row for each beat.

    `beats` are scaled to 0..1. `waves` is (beats, waves, points), and sums to the head's drawing.
    `predicted` and `solved` hold the named parameters of the head and of the solver.
    """

    name: str
    beats: np.ndarray
    beat_s: np.ndarray
    waves: np.ndarray
    solver_curves: np.ndarray
    predicted: pd.DataFrame
    solved: pd.DataFrame

    def example_rows(self) -> dict[str, int]:
        """Pick a beat that the head draws well, a typical one, and one that it draws poorly."""
        return example_rows(np.square(self.waves.sum(axis=1) - self.beats).mean(axis=1))

    def agreement(self) -> dict[str, dict[str, float]]:
        """Compare each parameter with the solver's, beside the constant that would fit best."""
        figures = {
            "head": self.predicted.median(),
            "solver": self.solved.median(),
            "mae": (self.predicted - self.solved).abs().mean(),
            "baseline_mae": (self.solved - self.solved.median()).abs().mean(),
            "r": self.predicted.corrwith(self.solved),
        }
        return pd.DataFrame(figures).assign(beats=len(self.beats)).to_dict("index")


def _fit_of(head: PulseHead, calls: list[tuple[tuple[Any, ...], dict[str, Any]]]) -> HeadFit | None:
    """Run a head again on the arguments that it was called with, and solve the same beats."""
    parts = []
    for arguments, keywords in calls:
        cut, scores, _ = head._read(*arguments, **keywords)
        parts.append([each[cut.found].cpu() for each in (cut.curves, cut.end - cut.onset, scores)])
    beats, samples, scores = map(torch.cat, zip(*parts, strict=True))
    if len(beats) < 2:
        return None
    beat_s, params, solved = samples / head.fs_hz, head._layer_params(scores), head.layer(beats)

    def named(params: torch.Tensor, curves: torch.Tensor) -> pd.DataFrame:
        """Name the parameters as the head does. The beat's length is measured, so is left out."""
        values = (*head._in_units(params, beat_s), (curves - beats).square().mean(1).sqrt())
        return pd.DataFrame(torch.stack(values, 1).numpy(), columns=head.parameter_names[1:])

    waves = head._waves(params)
    return HeadFit(
        name=head.parameter_names[0].partition("_")[0],
        beats=beats.numpy(),
        beat_s=beat_s.numpy(),
        waves=waves.numpy(),
        solver_curves=solved.curve.numpy(),
        predicted=named(params, waves.sum(1)),
        solved=named(solved.params, solved.curve),
    )


def head_fits(estimator: Estimator, data: Dataset) -> list[HeadFit]:
    """Describe a sample of the data's beats by each pulse head in a model's first network."""
    if not isinstance(estimator, NetworkEstimator):
        return []
    heads = [part for part in estimator.members[0].modules() if isinstance(part, PulseHead)]
    if not heads or not data.having("accepted"):
        return []
    windows = data.having("accepted").sample(SAMPLED_WINDOWS).accepted()

    # Any network may hold heads, so what they read is caught as it is passed to them.
    calls: dict[PulseHead, list[Any]] = {}

    def keep(head: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> None:
        """Note one call of a head."""
        calls.setdefault(head, []).append((arguments, keywords))

    hooks = [head.register_forward_pre_hook(keep, with_kwargs=True) for head in heads]
    try:
        estimator.levels(windows.take(evenly_spaced(len(windows), WINDOWS)).blind())
    finally:
        for hook in hooks:
            hook.remove()
    with torch.no_grad():
        return [fit for head, own in calls.items() if (fit := _fit_of(head, own))]
