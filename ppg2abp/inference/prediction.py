"""A recording's result."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property

import numpy as np
import pandas as pd

from ppg2abp.calibration.history import Observed
from ppg2abp.calibration.methods import Calibrated
from ppg2abp.calibration.personal import Calibration
from ppg2abp.calibration.population import Population
from ppg2abp.dsp.hrv import hrv_table
from ppg2abp.dsp.series import beat_series
from ppg2abp.dsp.windows import Rows, Windows
from ppg2abp.inference.beats import beat_table
from ppg2abp.recording import Readings, Recording

LEADING = ["start_s", "end_s", "accepted", "reason", "hr_bpm", "sbp", "dbp", "map"]
LEADING += ["sbp_low", "sbp_high", "dbp_low", "dbp_high"]
OUTPUT = "output:"  # marks a model's further outputs, whose names may be taken
CATEGORIES = ("normal", "elevated", "stage_1", "stage_2", "crisis")


def categorise(sbp: np.ndarray, dbp: np.ndarray) -> np.ndarray:
    """The 2017 ACC/AHA category of each pair; the higher of the two pressures decides."""
    rules = [
        (sbp > 180) | (dbp > 120),
        (sbp >= 140) | (dbp >= 90),
        (sbp >= 130) | (dbp >= 80),
        sbp >= 120,
        sbp < 120,
    ]
    return np.select(rules, CATEGORIES[::-1], "")


def pressure_columns(result: Calibrated) -> pd.DataFrame:
    """The columns of windows.csv that come from the model."""
    estimate, (sbp_half, dbp_half) = result.estimate, result.half_width.T
    columns = {
        "sbp": estimate.sbp,
        "dbp": estimate.dbp,
        "map": estimate.map,
        "sbp_low": estimate.sbp - sbp_half,
        "sbp_high": estimate.sbp + sbp_half,
        "dbp_low": estimate.dbp - dbp_half,
        "dbp_high": estimate.dbp + dbp_half,
        "cuff_age_s": result.age_s,
    }
    further = {OUTPUT + name: values for name, values in estimate.columns.items()}
    return pd.DataFrame(columns | further, dtype=float)


def window_table(
    table: pd.DataFrame, estimated: pd.DataFrame | None, population: str
) -> pd.DataFrame:
    """windows.csv, from every window's row and the model's columns for the accepted ones."""
    if estimated is None:
        estimated = pd.DataFrame(columns=[*LEADING[5:], "cuff_age_s", "novelty"], dtype=float)
    joined = table.join(estimated.set_axis(table.index[table["accepted"]]))
    joined["calibrated"] = joined["cuff_age_s"].notna()
    joined["category"] = categorise(joined["sbp"].to_numpy(), joined["dbp"].to_numpy())
    joined["population"] = population
    joined = joined[LEADING + [name for name in joined if name not in LEADING]]
    for marked in [name for name in joined if name.startswith(OUTPUT)]:
        name = marked.removeprefix(OUTPUT)
        while name in (*joined, "scored", "fold") or name.startswith("ref_"):
            name = f"model_{name}"
        joined[name] = joined.pop(marked)
    return joined


def with_clock_time(table: pd.DataFrame, start: datetime | None) -> pd.DataFrame:
    """With the time on the recording's clock at each `start_s`; empty if it has no start time."""
    if start is None:
        return table.assign(clock_time="")
    times = pd.Timestamp(start) + pd.to_timedelta(table["start_s"].to_numpy(), unit="s")
    shown = [time.isoformat(timespec="milliseconds") for time in times.round("us").to_pydatetime()]
    return table.assign(clock_time=shown)


@dataclass
class Prediction:
    """What `predict` returns.

    - `windows`, `readings`, `beats`, `hrv`: DataFrames, as in the CSV files of those names. The
      last two are computed when first asked for.
    - `warnings`: reasons to doubt the result. Read them first.
    - `abp`: the waveform in mmHg, on the input's samples at `fs` Hz. It is NaN in rejected windows,
      and where the model gives no waveform.
    - `calibration`: a Calibration, which carries the person's readings to a later recording.
    - `recording`, `model`, `cuff`, `cuff_method`, `population`: what the estimate was made from.
    """

    windows: pd.DataFrame
    warnings: list[str]
    recording: Recording
    model: str
    cuff_method: str  # none, model, tracker, offset or scaling
    cuff: Readings | None
    readings: pd.DataFrame
    calibration: Calibration
    _population: Population
    _signals: Windows  # every window's PPG
    _waves: Rows | None  # the estimated ABP of each accepted window, at the model's rate
    _observed: Observed | None  # the accepted windows, as calibration saw them
    _marks: Callable[[], pd.DataFrame]  # gives the upstrokes, as dsp.marks has them

    @property
    def population(self) -> str:
        return self._population.name

    @property
    def fs(self) -> float:
        return self.recording.fs

    @property
    def embeddings(self) -> np.ndarray | None:
        """An array of (windows, features), NaN where rejected; None if the model gives none."""
        if self._observed is None or (own := self._observed.plain.embedding) is None:
            return None
        embeddings = np.full((len(self.windows), own.shape[1]), np.nan, np.float32)
        embeddings[self.windows["accepted"]] = own
        return embeddings

    @cached_property
    def abp(self) -> np.ndarray:
        abp = np.full(self.recording.ppg.size, np.nan, np.float32)
        if self._waves is None:
            return abp
        spans_s = self.windows.loc[self.windows["accepted"], ["start_s", "end_s"]].to_numpy()
        edges = np.minimum(np.ceil(spans_s * self.fs - 1e-6).astype(int), len(abp))
        for row, (first, last) in enumerate(edges):
            wave = self._waves[row]
            places = (np.arange(first, last) / self.fs - spans_s[row, 0]) * self._signals.fs_hz
            abp[first:last] = np.interp(places, np.arange(len(wave)), wave)
        return abp

    @cached_property
    def beats(self) -> pd.DataFrame:
        height_cm = self.calibration.person.get("height_cm", np.nan)
        return beat_table(self._series, self._signals, self._waves, height_cm)

    @cached_property
    def hrv(self) -> pd.DataFrame:
        table = hrv_table(self._series, self.recording.duration_s)
        return with_clock_time(table, self.recording.start_time)

    @cached_property
    def _series(self) -> pd.DataFrame:
        return beat_series(self._marks(), self._signals.table)
