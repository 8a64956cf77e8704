"""What scoring gives: the figures, and the windows behind them."""

import pickle
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.errors import UserError, codes
from ppg2abp.evaluation.head_fits import HeadFit
from ppg2abp.evaluation.metrics import by_group, summarise
from ppg2abp.evaluation.sums import COUNT, TARGETS
from ppg2abp.files import plain

FORMAT_VERSION = 1


@dataclass
class Example:
    """One scored window's waveforms, for the report."""

    label: str  # best, median or worst
    record: str
    start_s: float
    fs_hz: float
    ppg: np.ndarray
    reference: np.ndarray
    estimate: np.ndarray

    @property
    def mae(self) -> float:
        """The wave's mean absolute error in mmHg."""
        return float(np.nanmean(np.abs(self.estimate - self.reference)))


class Spool:
    """A table or an array that is written and read in pieces, in a private temporary file."""

    def __init__(self) -> None:
        """Open a temporary file, so that a large data set's windows need not stay in memory."""
        self._file = tempfile.SpooledTemporaryFile(2**20)  # noqa: SIM115, closed with its owner
        self._places: list[int] = []

    def add(self, piece: Any) -> None:
        """Append a piece to the temporary file. Only this object reads it, so pickle is safe."""
        self._places.append(self._file.seek(0, 2))
        pickle.dump(piece, self._file)

    def __iter__(self) -> Iterator[Any]:
        """Read the pieces back one at a time, in the order in which they were added."""
        for place in self._places:
            self._file.seek(place)
            yield pickle.load(self._file)

    def __del__(self) -> None:
        self._file.close()


@dataclass(repr=False)
class Scores:
    """What `evaluate`, `score` and `compare` return. A notebook shows it as `table`.

    `metrics` is metrics.json as a dict. `windows` and `readings` are DataFrames, as in the CSV
    files of those names. `notes` are the cautions to read beside the figures, such as a leak.
    `robustness` has the curves that the setting `corruptions` asks for. Of several data sets,
    `matrix` has the errors of each model by `trained_on` and `scored_on`, as in matrix.csv.
    """

    metrics: dict[str, Any]
    notes: list[str] = field(default_factory=list)
    _pieces: Any = field(default_factory=list)  # of windows.csv
    _names: list[str] = field(default_factory=list)
    _sums: pd.DataFrame | None = None  # by source, fold and subject
    _sample: pd.DataFrame = field(default_factory=pd.DataFrame)  # of the scored windows, to plot
    _examples: list[Example] = field(default_factory=list)
    readings: pd.DataFrame = field(default_factory=pd.DataFrame)
    _days: pd.DataFrame = field(default_factory=pd.DataFrame)  # each subject's ambulatory means
    _waves: Spool | None = None  # pieces of (estimate and reference, windows, samples)
    matrix: pd.DataFrame = field(default_factory=pd.DataFrame)
    _head_fits: list[HeadFit] = field(default_factory=list)  # of a training, to plot

    def __post_init__(self) -> None:
        """Copy the notes into the metrics, as metrics.json stores them."""
        self._update()

    def _update(self, notes: list[str] | None = None, **more: Any) -> None:
        """Add to `metrics`, which holds JSON's types only, and put notes first."""
        self.notes = list(dict.fromkeys([*(notes or []), *self.notes]))
        said = {"notes": self.notes, "note_codes": codes(self.notes)}
        self.metrics = plain(self.metrics | more | said)

    @property
    def windows(self) -> pd.DataFrame:
        """A row for each window, with its reference and every model's estimates."""
        whole = pd.concat(self._pieces, ignore_index=True)
        return whole.astype(dict.fromkeys(whole.select_dtypes("category"), str))

    def _curve_rows(self) -> list[dict[str, Any]]:
        """List the rows of robustness.csv, from every result that has curves."""
        results = [self.metrics, *self.metrics.get("schemes", {}).values()]
        return [row for each in results for row in each.get("robustness", [])]

    @property
    def robustness(self) -> pd.DataFrame:
        """robustness.csv: errors and coverage for each corruption, level, model and target."""
        table = pd.DataFrame(self._curve_rows())
        figures = table.filter(regex="mae|(^|_)me$|skill|coverage").columns
        return table.astype(dict.fromkeys(figures, float))  # a column may hold nothing but None

    @property
    def waves(self) -> np.ndarray:
        """The model's wave in mmHg for each row of `windows`, NaN where it has none."""
        return np.concatenate([estimate for estimate, _ in self._kept_waves()])

    @property
    def reference_waves(self) -> np.ndarray:
        """The arterial line in step with the PPG, for the same rows and samples as `waves`."""
        return np.concatenate([reference for _, reference in self._kept_waves()])

    def _kept_waves(self) -> Spool:
        """Return the pieces of the waves, or say how to ask for them."""
        if self._waves is None:
            raise UserError("The waves were not kept. Give waves=True to ppg2abp.evaluate.")
        return self._waves

    @property
    def table(self) -> pd.DataFrame:
        """Each model's MAE in mmHg, and its skill: the MAE over the best baseline's."""
        rows = {
            name: {
                f"{target}_{key}": found[target][key]
                for key in ("mae", "skill")
                for target in (*TARGETS, "waveform")
                if found[target]
            }
            | {"leak": name in self.metrics["audit"]["models"]}
            for name, found in self.metrics["models"].items()
        }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("model")

    def _heading(self) -> str:
        """Say in one line what was scored."""
        text = "{data}, {part}: {subjects} subjects, {windows} windows, calibration: {calibration}"
        return text.format(**self.metrics)

    def __repr__(self) -> str:
        return "\n".join([self._heading(), self.table.round(2).to_string(), *self.notes])

    def _repr_html_(self) -> str:
        """Show the heading, the table of errors and the notes in a notebook."""
        from html import escape

        lines = [f"<p>{escape(line)}</p>" for line in (self._heading(), *self.notes)]
        return "".join([lines[0], self.table.round(2).to_html(na_rep="–"), *lines[1:]])

    def _per_subject(self) -> pd.DataFrame:
        """Return per_subject.csv: each model's errors for each subject."""
        return (
            pd.DataFrame() if self._sums is None else by_group(self._sums, self._names, "subject")
        )

    def _by_source(self) -> dict[str, Any]:
        """Return each data set's own figures, with each fold's MAE and their mean and SD."""
        if self._sums is None:
            return {}
        found = {}
        for source, sums in self._sums.groupby(level="source", sort=False):
            names = [
                name for name in self._names if name != "demographics" or _uses_demographics(sums)
            ]
            table = by_group(sums, names, "fold").set_index("model")
            maes = table.filter(like="_mae").rename(columns=lambda name: name.removesuffix("_mae"))
            by_model = maes.groupby("model", sort=False)
            found[str(source)] = {
                "models": summarise(sums, names, self.metrics["audit"]["models"]),
                **_sizes(sums),
                "folds": [
                    {
                        "fold": fold,
                        **_sizes(own),
                        "mae": maes[table["fold"] == fold].to_dict("index"),
                    }
                    for fold, own in sums.groupby(level="fold")
                ],
                "fold_mean": by_model.mean().to_dict("index"),
                "fold_sd": by_model.std().to_dict("index"),
                "audit": self.metrics["audit"],
            }
        return found


def _uses_demographics(sums: pd.DataFrame) -> bool:
    """Tell whether guessing from demographics gave other errors than guessing the mean.

    If the summed errors are the same, that baseline adds nothing and need not be shown.
    """
    return not sums["demographics", "sbp", "me"].equals(sums["mean", "sbp", "me"])


def _sizes(sums: pd.DataFrame) -> dict[str, int]:
    """Count the subjects and the windows behind a table of errors that are summed by subject."""
    return {"subjects": len(sums.index.unique("subject")), "windows": int(sums[COUNT].sum())}
