"""The figure of a training's curves."""

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ppg2abp.reports.page import GREY, new_figure, styled

PANELS = {
    "train/loss": "training loss",
    "val/sbp_mae": "val SBP MAE (mmHg)",
    "val/dbp_mae": "val DBP MAE (mmHg)",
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
