"""A comparison over several data sets as one long table, and what must be said beside it.

A *cell* is the Scores of the models from one training data set on one scored data set, under one
calibration.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.errors import Note, applying
from ppg2abp.evaluation.audit import SUBJECT_LISTS
from ppg2abp.evaluation.comparison import SHARED, results_table
from ppg2abp.evaluation.contrasts import comparison_contrasts
from ppg2abp.evaluation.references import ESTIMATES
from ppg2abp.evaluation.scores import Scores
from ppg2abp.evaluation.sums import TARGETS
from ppg2abp.evaluation.tracking import PRESSURES
from ppg2abp.evaluation.verdicts import MIN_SUBJECTS
from ppg2abp.models.trivial import BASELINES

CHECKPOINT = "checkpoint"  # the `trained_on` of the models that were not fitted here
CELL = ["validation", "calibration", "trained_on", "scored_on"]
LEADING = ["model", "trained_on", "scored_on", "target", "mae", "skill", "verdict", "leak"]
Metrics = dict[str, Any]


class MatrixScores(Scores):
    """What `compare` returns for several data sets. `metrics["cells"]` has each cell's metrics."""

    @property
    def table(self) -> pd.DataFrame:
        """Each model's SBP and DBP skill, by where it was trained and where it was scored."""
        rows = model_rows(self.matrix[self.matrix["target"].isin(PRESSURES)])
        index = ["validation", "calibration", "model", "trained_on"]
        return rows.pivot_table("skill", index, ["target", "scored_on"], sort=False)[
            list(PRESSURES)
        ]

    def _curve_rows(self) -> list[dict[str, Any]]:
        """List the rows of robustness.csv, each with the cell that it is of."""
        return [
            {key: cell[key] for key in CELL} | row
            for cell in self.metrics["cells"]
            for row in cell.get("robustness", [])
        ]

    def _heading(self) -> str:
        """Say in one line what the table shows."""
        return "{data}, {part}: MAE over the best baseline's".format(**self.metrics)


def model_rows(matrix: pd.DataFrame) -> pd.DataFrame:
    """Select the rows of a matrix that are of models, and not of baselines."""
    return matrix[~matrix["model"].isin(BASELINES)]


def window_rows(cell: Scores, seed: int, names: Sequence[str]) -> Iterator[pd.DataFrame]:
    """Yield a cell's rows of windows.csv: its scored windows, with the named models' estimates."""
    about = {key: cell.metrics[key] for key in CELL} | {"seed": seed}
    columns = [*about, "record", "subject", "start_s", "end_s"]
    columns += [f"{name}_{target}" for name in ("ref", *names) for target in TARGETS]
    for piece in cell._pieces:
        yield piece[piece["scored"]].assign(**about).reindex(columns=columns)


def _long_table(cells: Mapping[str, Scores]) -> pd.DataFrame:
    """Return matrix.csv: a row for each cell, model or baseline, and target.

    Its verdicts are those of the contrasts, which allow for their number.
    """
    table = results_table(cells, [*CELL, "subjects", "windows", "coverage"])
    verdicts = pd.DataFrame(
        [
            {key: cell.metrics[key] for key in CELL} | contrast
            for cell in cells.values()
            for contrast in cell.metrics["contrasts"]
            if contrast["against"] in BASELINES
        ]
    )
    table = table.merge(verdicts[[*CELL, "model", "target", "verdict"]], how="left")
    # With one person, the only baselines are the training data's, which would flatter a model.
    table.loc[table["subjects"] < 2, table.filter(regex="skill|difference").columns] = np.nan
    return table[[*LEADING, *table.columns.drop(LEADING)]]


def _leak_note(cell: Metrics) -> str:
    """Say in one line which models of a cell have met its scored data, and how that shows."""
    audit = cell["audit"]
    people = {subject for key in SUBJECT_LISTS for subject in audit[key]}
    signs = {
        "ids": (people, f"{len(people)} scored subject(s) have the id of a training subject"),
        "copies": (
            audit["duplicate_windows"],
            f"at least {audit['duplicate_windows']} scored windows are copies of training windows",
        ),
    }
    found = " and ".join(applying(signs)) or " ".join(audit["findings"]).removesuffix(".")
    origin = "" if cell["trained_on"] == CHECKPOINT else f" from {cell['trained_on']}"
    models = ", ".join(audit["models"])
    return Note("leak", f"LEAK in {models}{origin} on {cell['scored_on']}: {found}.")


def by_data_set(notes: Sequence[tuple[str, str]]) -> list[str]:
    """Start each note with its data set's name, and say once what holds for several."""
    sets_of: dict[str, dict[str, None]] = defaultdict(dict)
    for name, note in notes:
        sets_of[note][name] = None
    return [
        Note(getattr(note, "code", "note"), f"{', '.join(names)}: {note}")
        for note, names in sets_of.items()
    ]


def _limits(cells: Sequence[Metrics]) -> list[str]:
    """Say what a data set cannot show, from the cells that are scored on it."""
    fewest = min(cell["subjects"] for cell in cells)
    has_waves = any(own["waveform"] for cell in cells for own in cell["models"].values())
    limits = {
        "no_waveform": (
            not has_waves,
            "No arterial wave, so no waveform is scored here, and a network cannot learn one.",
        ),
        "few_subjects": (
            1 < fewest < MIN_SUBJECTS,
            f"Fewer than {MIN_SUBJECTS} people are scored, which is too few for a verdict.",
        ),
        "one_subject": (
            fewest == 1,
            "One person is scored, which gives no interval and no skill.",
        ),
    }
    return applying(limits)


def _notes(cells: Sequence[Scores]) -> list[str]:
    """List the leaks of all the cells, and then each data set's limits and other notes."""
    metrics = [cell.metrics for cell in cells]
    leaks = [_leak_note(cell) for cell in metrics if cell["audit"]["leak"]]
    notes = [
        (name, note)
        for name in dict.fromkeys(cell["scored_on"] for cell in metrics)
        for note in _limits([cell for cell in metrics if cell["scored_on"] == name])
    ]
    notes += [
        (cell.metrics["scored_on"], note)
        for cell in cells
        for note in cell.notes
        if getattr(note, "code", "") != "leak"
    ]
    return [*leaks, *by_data_set(notes)]


def _readings(cells: Sequence[Scores]) -> pd.DataFrame:
    """Return readings.csv: how each set's cuff readings were used under each calibration.

    That is the same for every model, so one cell stands for all those of its set.
    """
    tables = {
        (cell.metrics["scored_on"], cell.metrics["calibration"]): cell.readings
        for cell in cells
        if len(cell.readings)
    }
    if not tables:
        return pd.DataFrame()
    keys = ["scored_on", "calibration"]
    table = pd.concat(tables, names=keys).reset_index(keys)
    return table.drop(columns=ESTIMATES).reset_index(drop=True)


def joined(cells: Sequence[Scores], about: Metrics, notes: list[str], windows: Any) -> MatrixScores:
    """Give the cells their verdicts, and join them into what a comparison returns and writes.

    `about` starts metrics.json, and `windows` has the pieces of windows.csv.
    """
    numbered = {str(number): cell for number, cell in enumerate(cells)}
    for key, contrasts in comparison_contrasts(numbered).items():
        numbered[key].metrics["contrasts"] = contrasts
    leaked = [name for cell in cells for name in cell.metrics["audit"]["models"]]
    metrics = about | {
        "audit": {"leak": bool(leaked), "models": list(dict.fromkeys(leaked))},
        "cells": [
            {key: value for key, value in cell.metrics.items() if key not in SHARED}
            for cell in cells
        ],
    }
    notes, table = [*_notes(cells), *notes], _long_table(numbered)
    return MatrixScores(metrics, notes, windows, readings=_readings(cells), matrix=table)
