"""Another program's predictions, as a model that looks them up."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.data.dataset import Dataset
from ppg2abp.dsp.reference import mean_pressure
from ppg2abp.dsp.windows import Windows
from ppg2abp.errors import NotFoundError, UserError
from ppg2abp.models.cuff import Cuff
from ppg2abp.models.estimator import Estimate, Estimator
from ppg2abp.tables.text import read_table

NEEDED = ("record", "start_s", "sbp", "dbp")
BOUNDS = ("sbp_low", "sbp_high", "dbp_low", "dbp_high")  # of 90% intervals
SDS = ("sbp_sd", "dbp_sd")
OPTIONAL = ("map", *BOUNDS, *SDS)
TOLERANCE_S = 0.06  # a time may have been rounded to a tenth of a second
PLAUSIBLE_MMHG = (10, 400)


def _read(path: Path) -> pd.DataFrame:
    """Read a table of predictions from a Parquet file, a text file or a workbook."""
    if path.suffix.lower() == ".parquet" and path.is_file():
        try:
            return pd.read_parquet(path)
        except (ValueError, OSError) as error:
            raise UserError(f"{path}: is damaged ({error}). Write it again.") from error
    table = read_table(path, header_hint=NEEDED)
    columns = {name: own for name in (*NEEDED, *OPTIONAL) if (own := table.find(name)) is not None}
    return pd.DataFrame(
        {n: table.text(own) if n == "record" else table.numbers(own) for n, own in columns.items()}
    )


def _read_waves(given: np.ndarray | Path, rows: int, samples: int) -> np.ndarray:
    """Load another program's predicted waves, and check that they are (rows, samples) numbers.

    There must be one wave for each row of its table. A .npy file is mapped, not read whole.
    """
    name = given if isinstance(given, Path) else "waveforms"
    if isinstance(given, Path) and not given.is_file():
        raise NotFoundError(f"{name}: no such file. Give a .npy file of the predicted waves.")
    try:
        waves = np.load(given, mmap_mode="r") if isinstance(given, Path) else np.asarray(given)
        fits = waves.shape in ((rows, samples), (rows, 1, samples)) and waves.dtype.kind in "iuf"
    except (ValueError, EOFError, AttributeError) as error:
        raise UserError(f"{name}: is no array ({error}). Write it with numpy.save.") from error
    if not fits:
        raise UserError(
            f"{name}: has shape {waves.shape}. Give a wave in mmHg for each row of the "
            f"predictions, on the samples of its window: ({rows}, {samples})."
        )
    return waves.reshape(rows, samples)


def _numbers(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """Return a table of predictions' start times, pressures and any intervals or SDs, as floats.

    A missing MAP is filled in from SBP and DBP. Missing columns and text are refused, with the
    table's `name` in the message.
    """
    if missing := [column for column in NEEDED if column not in table]:
        raise UserError(f"{name}: has no '{missing[0]}' column. It needs {', '.join(NEEDED)}.")
    for group in (BOUNDS, SDS):
        if 0 < len(given := [column for column in group if column in table]) < len(group):
            raise UserError(f"{name}: has only {', '.join(given)}. Give all of {', '.join(group)}.")
    columns = [*NEEDED[1:], "map", *(column for column in (*BOUNDS, *SDS) if column in table)]
    try:
        numbers = table.reindex(columns=columns).astype(float)
    except (TypeError, ValueError) as error:
        raise UserError(f"{name}: holds text where numbers belong ({error}).") from error
    return numbers.assign(map=numbers["map"].fillna(mean_pressure(numbers["sbp"], numbers["dbp"])))


def _check_rows(rows: pd.DataFrame, data: Dataset, name: str) -> None:
    """Refuse rows of unknown records, two rows for one window, and values that are no pressures."""
    if len(unknown := rows["record"][~rows["record"].isin(data.records["record"])]):
        raise UserError(
            f"{name}: the record '{unknown.iloc[0]}' is not in {data.name}, whose first is "
            f"'{data.records['record'].iloc[0]}'. Use the names that `prepare` exports."
        )
    if len(twice := rows[rows.duplicated(["record", "start_s"])]):
        record, start_s = twice[["record", "start_s"]].iloc[0]
        raise UserError(f"{name}: has two rows for {record} at {start_s:g} s. Keep one.")
    pressures, (low, high) = rows[["sbp", "dbp", "map"]].to_numpy(), PLAUSIBLE_MMHG
    if not len(rows) or np.isinf(pressures).any() or not low < np.median(pressures) < high:
        raise UserError(f"{name}: holds no pressures, or not all finite. Give them in mmHg.")
    if (rows["sbp"] - rows["dbp"]).median() < 0:
        raise UserError(f"{name}: its SBP is mostly below its DBP. Swap the two columns.")
    for column in (column for column in (*BOUNDS, *SDS) if column in rows):
        if not np.isfinite(rows[column]).all():
            raise UserError(f"{name}: {column} has empty cells. Fill them, or leave it out.")
    spreads = rows.reindex(columns=[*BOUNDS, *SDS])
    swapped = any((spreads[f"{t}_low"] > spreads[f"{t}_high"]).any() for t in ("sbp", "dbp"))
    if swapped or (spreads[list(SDS)] < 0).any(axis=None):
        raise UserError(f"{name}: has a negative SD, or a low end above a high end. Correct it.")


class Predictions(Estimator):
    """Rows of the NEEDED and OPTIONAL columns, and their `waves`. Other windows get NaN."""

    def __init__(
        self, given: pd.DataFrame | Path, data: Dataset, waves: np.ndarray | Path | None = None
    ) -> None:
        """Read the predictions, and check that they are pressures for the windows of `data`."""
        self.name = "predictions" if isinstance(given, pd.DataFrame) else str(given)
        table = (given if isinstance(given, pd.DataFrame) else _read(given)).reset_index(drop=True)
        numbers, records = _numbers(table, self.name), table["record"].astype(str)
        # windows.csv puts an apostrophe before a name that a spreadsheet would take for a formula.
        records = records.where(records.isin(data.records["record"]), records.str.removeprefix("'"))
        rows = numbers.assign(record=records, place=table.index).dropna(subset=list(NEEDED))
        _check_rows(rows, data, self.name)
        self.rows = rows.sort_values("start_s")
        samples = data.recipe.preprocess.window_samples
        self._waves = None if waves is None else _read_waves(waves, len(table), samples)

    def predict(self, windows: Windows, cuff: Cuff | None = None) -> Estimate:
        """Look up another program's estimates for these windows, by record and start time.

        A window that it did not predict gets NaN. `cuff` is not used.
        """
        wanted = windows.table[["record", "start_s"]].astype({"record": str}).sort_values("start_s")
        own = self.rows[self.rows["record"].isin(wanted["record"].unique())]
        rows = pd.merge_asof(
            wanted, own, on="start_s", by="record", tolerance=TOLERANCE_S, direction="nearest"
        )
        rows = rows.set_axis(wanted.index).sort_index()
        estimate = Estimate(*rows[["sbp", "dbp", "map"]].to_numpy().T)
        if BOUNDS[0] in rows:
            estimate.bounds = rows[list(BOUNDS)].to_numpy().reshape(-1, 2, 2)
        if SDS[0] in rows:
            estimate.sd = rows[list(SDS)].to_numpy()
            estimate.columns = dict(zip(SDS, estimate.sd.T, strict=True))
        if self._waves is not None:
            found = rows["place"].notna().to_numpy()
            estimate.abp = np.full((len(rows), self._waves.shape[1]), np.nan, np.float32)
            estimate.abp[found] = self._waves[rows["place"][found].to_numpy(int)]
            if not np.isfinite(estimate.abp[found]).all():
                raise UserError("waveforms: holds NaN or infinity. Give every row a whole wave.")
        return estimate

    def state_dict(self) -> dict[str, Any]:
        raise TypeError("predictions cannot be saved as a model")

    def load_state_dict(self, state: dict[str, Any]) -> None:
        raise TypeError("predictions cannot be loaded as a model")
