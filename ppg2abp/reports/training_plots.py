"""The figures of a training: its curves, and the beats that its pulse heads draw."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ppg2abp.evaluation.head_fits import HeadFit
from ppg2abp.reports.page import BLUE, GREY, INK, PALE, SKY, new_figure, styled

PANELS = {
    "train/loss": "training loss",
    "val/sbp_mae": "val SBP MAE (mmHg)",
    "val/dbp_mae": "val DBP MAE (mmHg)",
    "train/sine_head": "sine head's loss",
    "train/sech_head": "sech head's loss",
}
MAX_NAMED_PHASES = 6


@styled
def training_curves(curves: pd.DataFrame) -> Figure:
    """Plot the loss and the val errors of curves.csv by epoch, a line for each member and stage.

    Beside each error, a dashed line shows that of always guessing the training mean.
    """
    figure = new_figure(3.0)
    columns = [column for column in PANELS if column in curves]
    phases = curves.groupby(curves["phase"].fillna(""), sort=False)
    for axes, column in zip(
        figure.subplots(1, len(columns), squeeze=False)[0], columns, strict=True
    ):
        for phase, rows in phases:
            known = rows.dropna(subset=column)
            axes.plot(known["epoch"], known[column], marker=".", label=phase)
            if (baseline := f"{column}_mean") in known:
                axes.plot(known["epoch"], known[baseline], color=GREY, ls="--", marker="_", lw=0.8)
        axes.set(title=PANELS[column], xlabel="epoch")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    if 1 < len(phases) <= MAX_NAMED_PHASES:
        figure.axes[0].legend()
    return figure


@styled
def head_beats(fits: Sequence[HeadFit]) -> Figure:
    """Plot three beats for each head, under its waves, their sum and the solver's fit."""
    figure = new_figure(2.6 * len(fits))
    for panels, fit in zip(figure.subplots(len(fits), 3, squeeze=False), fits, strict=True):
        for axes, (label, row) in zip(panels, fit.example_rows().items(), strict=True):
            time_s, waves = np.linspace(0, fit.beat_s[row], fit.beats.shape[1]), fit.waves[row]
            axes.plot(time_s, fit.beats[row], color=PALE, lw=5, label="beat")
            if len(waves) > 1:
                axes.plot(time_s, waves.T, color=SKY, lw=0.9)[0].set_label("head's waves")
            axes.plot(time_s, waves.sum(axis=0), color=BLUE, lw=1.8, label="head")
            axes.plot(time_s, fit.solver_curves[row], color=INK, ls=":", label="solver")
            axes.set(title=f"{fit.name} head, {label}", xlabel="time (s)")
        panels[0].set_ylabel("PPG, scaled")
        panels[0].legend()
    return figure
