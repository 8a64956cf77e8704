"""Figures of a comparison over data sets: a heat map of skill, and a forest plot."""

import math

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, LogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Rectangle

from ppg2abp.reports.matrix_tables import PANELS, Sheet, skill_text
from ppg2abp.reports.page import BLUE, INK, PALE, RED, WASH, new_figure, short_label, styled

#: On a logarithmic scale, so that half and twice the baseline's error look equally far from it.
SKILL_TICKS = (0.5, 0.7, 1, 1.4, 2)
FOREST_COLUMNS = 4
FOREST_LIMITS = (0.4, 2.5)


def _draw_grid(axes: Axes, rows: pd.DataFrame, trained: list[str], scored: list[str]) -> None:
    """Draw one model's skill for one target, with a row for each of the sets in `trained`."""
    skill = np.full((len(trained), len(scored)), np.nan)
    for row in rows.itertuples():
        y, x = trained.index(str(row.trained_on)), scored.index(str(row.scored_on))
        if not row.leak:  # a leaked cell must not look good
            skill[y, x] = row.skill
        size = min(9.0, 58 / len(scored))
        axes.text(x + 0.5, y + 0.5, skill_text(row), ha="center", va="center", size=size)
        if row.trained_on == row.scored_on:
            axes.add_patch(Rectangle((x, y), 1, 1, fill=False, ec=INK, lw=1, clip_on=False))
    colours = LinearSegmentedColormap.from_list("skill", [BLUE, "white", RED])
    scale = LogNorm(SKILL_TICKS[0], SKILL_TICKS[-1])
    axes.pcolormesh(
        skill,
        cmap=colours.with_extremes(bad=PALE),
        norm=scale,
        ec="white",
        lw=0.5,
        alpha=0.75,
        zorder=0,
    )
    labels = [short_label(name) for name in scored]
    axes.set_xticks(
        np.arange(len(scored)) + 0.5, labels, rotation=40, ha="right", rotation_mode="anchor"
    )
    axes.set_yticks(np.arange(len(trained)) + 0.5, [short_label(name) for name in trained])
    axes.set_ylim(len(trained), 0)
    axes.spines[:].set_visible(False)
    axes.tick_params(length=0)


@styled
def heat_map(sheet: Sheet) -> Figure:
    """Plot skill by training set and scored set, with a panel for each model and target."""
    by_model = dict(list(sheet.rows.groupby("model", sort=False)))
    heights = [own["trained_on"].nunique() for own in by_model.values()]
    figure = new_figure(1.3 + 0.26 * sum(heights) + 0.3 * len(heights))
    grid = figure.subplots(len(heights), len(sheet.targets), squeeze=False, height_ratios=heights)
    lowest = {}  # by target, the last panel that is drawn, which names the scored sets
    for panels, (model, own) in zip(grid, by_model.items(), strict=True):
        trained = list(own["trained_on"].unique())
        for axes, target in zip(panels, sheet.targets, strict=True):
            if (rows := own[own["target"] == target]).empty:
                axes.set_visible(False)
                continue
            _draw_grid(axes, rows, trained, sheet.sets)
            axes.set_title(f"{short_label(model, 24)}: {PANELS[target]}")
            axes.tick_params(labelbottom=False, labelleft=axes is panels[0])
            lowest[target] = axes
    figure.supylabel("fitted on", size="medium")
    for axes in lowest.values():
        axes.tick_params(labelbottom=True)
        axes.set_xlabel("scored on")
    bar = figure.colorbar(grid[0, 0].collections[0], ax=grid, extend="both", aspect=40, pad=0.015)
    bar.set_ticks(SKILL_TICKS, labels=[f"{tick:g}" for tick in SKILL_TICKS])
    bar.minorticks_off()
    bar.set_label("MAE ÷ the baseline's")
    return figure


def _draw_forest(axes: Axes, rows: pd.DataFrame, scored: list[str], colours: dict) -> None:
    """Draw one model's skills on their intervals, in a band for each scored set."""
    trained = list(rows["trained_on"].unique())
    for row in rows.dropna(subset="skill").to_dict("records"):
        place = (trained.index(row["trained_on"]) + 1) / (len(trained) + 1)
        y, colour = scored.index(row["scored_on"]) + place, colours[row["trained_on"]]
        low, skill, high = np.clip(
            [row["skill_low"], row["skill"], row["skill_high"]], *FOREST_LIMITS
        )
        marker = "D" if row["trained_on"] == row["scored_on"] else "o"
        if skill != row["skill"]:
            marker = ">" if skill > 1 else "<"
        axes.plot([low, high], [y, y], color=colour, lw=1)
        axes.plot(skill, y, "x" if row["leak"] else marker, color=colour, ms=4, clip_on=False)
    for band in range(0, len(scored), 2):
        axes.axhspan(band, band + 1, color=WASH, lw=0, zorder=0)
    axes.axvline(1, color=INK, lw=0.8)
    axes.set(xscale="log", xlim=FOREST_LIMITS, ylim=(len(scored), 0))
    axes.set_xticks(SKILL_TICKS, [f"{tick:g}" for tick in SKILL_TICKS])
    axes.set_yticks(np.arange(len(scored)) + 0.5, [short_label(name) for name in scored])
    axes.minorticks_off()


@styled
def forest(sheet: Sheet, target: str) -> Figure:
    """Plot each model's skill on each data set with its interval, coloured by its training set."""
    rows = sheet.rows[sheet.rows["target"] == target]
    by_model, trained = dict(list(rows.groupby("model", sort=False))), rows["trained_on"].unique()
    palette = colormaps["tab10" if len(trained) <= 10 else "tab20"]
    colours = {name: palette(number % palette.N) for number, name in enumerate(trained)}
    columns = min(len(by_model), FOREST_COLUMNS)
    lines = math.ceil(len(by_model) / columns)
    figure = new_figure(0.6 + lines * (0.6 + len(sheet.sets) * (0.15 + 0.07 * len(trained))))
    panels = figure.subplots(lines, columns, sharey=True, squeeze=False).ravel()
    for axes, (model, own) in zip(panels, by_model.items(), strict=False):
        _draw_forest(axes, own, sheet.sets, colours)
        axes.set(title=short_label(model, 30), xlabel=f"{PANELS[target]}: MAE ÷ the baseline's")
    for axes in panels[len(by_model) :]:
        axes.remove()
    panels[0].set_ylabel("scored on")
    dots = [Line2D([], [], color=colour, marker="o", ms=4) for colour in colours.values()]
    labels = [short_label(name) for name in colours]
    figure.legend(dots, labels, title="fitted on", loc="outside right upper")
    return figure
