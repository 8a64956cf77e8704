"""A recording's result."""

from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime
from functools import cached_property
from importlib import import_module
from textwrap import shorten
from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.calibration.personal import Calibration
from ppg2abp.calibration.population import Population
from ppg2abp.calibration.readings import INVALID, NO_READINGS
from ppg2abp.dsp.gated import GatedWindows
from ppg2abp.dsp.hrv import hrv_table
from ppg2abp.dsp.series import beat_series
from ppg2abp.dsp.windows import Rows
from ppg2abp.inference.beats import beat_table
from ppg2abp.inference.checkpoint import Checkpoint
from ppg2abp.inference.corrections import CORRECTION_COLUMNS, NO_CORRECTIONS
from ppg2abp.inference.estimates import Calibrated
from ppg2abp.inference.findings import categorise, category_is_supported
from ppg2abp.inference.indices import ALL_INDICES, WaveChecks, check_rows, index_table, unproven
from ppg2abp.inference.overview import overview
from ppg2abp.inference.phases import NO_PHASES, PHASE_COLUMNS, phase_table
from ppg2abp.models.estimator import Estimate
from ppg2abp.recording import Readings, Recording

ESTIMATED = ["sbp", "dbp", "map", "sbp_low", "sbp_high", "dbp_low", "dbp_high"]
ALWAYS_ESTIMATED = [*ESTIMATED, "cuff_age_s", "novelty"]
LEADING = ["start_s", "end_s", "accepted", "reason", "hr_bpm", *ESTIMATED]
OUTPUT = "output:"  # marks a model's further outputs, whose names may be taken


def pressure_columns(
    estimate: Estimate, half_width: np.ndarray, age_s: np.ndarray
) -> dict[str, np.ndarray]:
    """Return the columns of windows.csv that come from the model, for the accepted windows."""
    sbp_half, dbp_half = half_width.T
    columns = {
        "sbp": estimate.sbp,
        "dbp": estimate.dbp,
        "map": estimate.map,
        "sbp_low": estimate.sbp - sbp_half,
        "sbp_high": estimate.sbp + sbp_half,
        "dbp_low": estimate.dbp - dbp_half,
        "dbp_high": estimate.dbp + dbp_half,
        "cuff_age_s": age_s,
    }
    further = {OUTPUT + name: values for name, values in estimate.columns.items()}
    return {name: values.astype(float) for name, values in (columns | further).items()}


def window_table(
    table: pd.DataFrame, estimated: pd.DataFrame | None, population: str
) -> pd.DataFrame:
    """Make windows.csv by joining the `estimated` pressures to the accepted rows of `table`.

    It adds whether each window is calibrated, its blood pressure category, and the `population`
    assumed. A model's extra outputs come last, with `model_` in front if their name is reserved.
    """
    if estimated is None:
        estimated = pd.DataFrame(columns=ALWAYS_ESTIMATED, dtype=float)
    joined = table.join(estimated.set_axis(table.index[table["accepted"]]))
    joined["calibrated"] = joined["cuff_age_s"].notna()
    joined["category"] = categorise(joined["sbp"].to_numpy(), joined["dbp"].to_numpy())
    joined["category_supported"] = category_is_supported(joined)
    joined["population"] = population
    joined = joined[LEADING + [name for name in joined if name not in LEADING]]
    for marked in [name for name in joined if name.startswith(OUTPUT)]:
        name = marked.removeprefix(OUTPUT)
        while name in (*joined, "scored", "fold") or name.startswith("ref_"):
            name = f"model_{name}"
        joined[name] = joined.pop(marked)
    return joined


def predicted_table(
    table: pd.DataFrame, result: Calibrated | None, checkpoint: Checkpoint, population: str
) -> pd.DataFrame:
    """Make windows.csv: each window's row of `table`, with its pressures and their intervals.

    `result` has the estimates of the accepted windows, or is None if there are none. The table
    has the same columns either way.
    """
    if result is None:
        names = [*ALWAYS_ESTIMATED, *(OUTPUT + name for name in checkpoint.own_outputs)]
        return window_table(table, pd.DataFrame(columns=names, dtype=float), population)
    columns = pressure_columns(result.estimate, result.half_width, result.evidence.age_s)
    columns["novelty"] = checkpoint.novelty.distance(result.evidence.windows)
    return window_table(table, pd.DataFrame(columns), population)


def with_clock_time(table: pd.DataFrame, start: datetime | None) -> pd.DataFrame:
    """Add the time on the recording's clock at each `start_s`, which is empty with no `start`."""
    if start is None:
        return table.assign(clock_time="")
    # The offsets are rounded, not the times: pandas cannot round the hour that comes twice.
    elapsed = pd.to_timedelta(table["start_s"].to_numpy(), unit="s").round("us")
    times = (pd.Timestamp(start) + elapsed).to_pydatetime()
    return table.assign(clock_time=[time.isoformat(timespec="milliseconds") for time in times])


@dataclass(repr=False)
class Prediction:
    """What `predict` returns.

    - `windows`, `readings`, `corrections`, `beats`, `hrv`, `indices`, `phases`: DataFrames, as in
      the CSV files of those names. The last four are computed when first asked for.
    - `checks`: a DataFrame of how the wave and each index fared against an arterial line.
    - `warnings`: reasons to doubt the result. Read them first.
    - `abp`: the waveform in mmHg, on the input's samples at `fs` Hz. It is NaN in rejected windows,
      and where the model gives no waveform. `copied` marks its samples that are drawn from copies
      of clean beats, in place of a spoilt stretch.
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
    _signals: GatedWindows  # every window's PPG
    _waves: Rows | None  # the estimated ABP of each accepted window, at the model's rate
    _result: Calibrated | None  # of the accepted windows, if there are any
    _calibrating: pd.DataFrame  # its own rows of the table of readings that calibrated
    _marks: Callable[[], pd.DataFrame]  # gives the upstrokes, as dsp.marks has them
    corrections: pd.DataFrame = field(default_factory=NO_CORRECTIONS[CORRECTION_COLUMNS].copy)
    _phase_times: pd.DataFrame = field(default_factory=NO_PHASES.copy)
    _all_readings: pd.DataFrame = field(default_factory=NO_READINGS.copy)  # whatever their use
    _wave_checks: WaveChecks = None  # the checkpoint's

    def __repr__(self) -> str:
        return "\n".join(f"{heading}: {text}" for heading, text in self._overview())

    def _repr_html_(self) -> str:
        headings, texts = zip(*self._overview(), strict=True)
        with pd.option_context("display.max_colwidth", None):
            return pd.Series(texts, headings).to_frame().to_html(header=False)

    def _overview(self) -> list[tuple[str, str]]:
        """List the main facts about the result, and its warnings, each after a heading."""
        facts = overview(self.recording, self.windows)
        facts["model"] = f"{self.model}, {self.population}, cuff method {self.cuff_method}"
        if len(self._phase_times):
            facts["phases"] = shorten(", ".join(self._phase_times["phase"]), 100)
        if len(self.corrections):
            facts["corrections"] = str(len(self.corrections))
        return [*facts.items(), *(("warning", str(text)) for text in self.warnings)]

    @property
    def population(self) -> str:
        return self._population.name

    @property
    def fs(self) -> float:
        return self.recording.fs

    @property
    def embeddings(self) -> np.ndarray | None:
        """An array of (windows, features), NaN where rejected; None if the model gives none."""
        if self._result is None or (own := self._result.estimate.embedding) is None:
            return None
        embeddings = np.full((len(self.windows), own.shape[1]), np.nan, np.float32)
        embeddings[self.windows["accepted"]] = own
        return embeddings

    @cached_property
    def abp(self) -> np.ndarray:
        """The accepted windows' waves, resampled to the recording's own samples."""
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

    @property
    def copied(self) -> np.ndarray:
        """Which samples of `abp` show copies of clean beats, and nothing that was recorded then."""
        copied = np.zeros(self.recording.ppg.size, bool)
        if self._waves is not None:
            for first, stop in np.ceil(self._signals.copies_s * self.fs - 1e-6).astype(int):
                copied[first:stop] = True
        return copied

    @cached_property
    def indices(self) -> pd.DataFrame:
        table = index_table(self._signals, self._waves)
        table = table.join(self.windows[["calibrated", "clock_time"]])
        return table.assign(unproven=unproven(self._wave_checks, self.population))

    @property
    def checks(self) -> pd.DataFrame:
        return pd.DataFrame(check_rows(self._wave_checks))

    @cached_property
    def beats(self) -> pd.DataFrame:
        height_cm = self.calibration.person.get("height_cm", np.nan)
        return beat_table(self._series, self._signals, self._waves, height_cm)

    @cached_property
    def hrv(self) -> pd.DataFrame:
        table = hrv_table(self._series, self.recording.duration_s)
        return with_clock_time(table, self.recording.start_time)

    @cached_property
    def phases(self) -> pd.DataFrame:
        if self._phase_times.empty:
            return pd.DataFrame(columns=[*PHASE_COLUMNS, "unproven"])
        readings = self._all_readings.reindex(columns=["time_s", "sbp", "dbp", "timed", "reason"])
        readings = readings[readings["timed"].eq(True) & ~readings["reason"].isin(INVALID)]
        windows = self._with_held().assign(**self.indices[ALL_INDICES])
        table = phase_table(self._phase_times, windows, self._series, readings)
        return table.assign(unproven=unproven(self._wave_checks, self.population))

    def plot(self, start: float = 0.0, end: float | None = None) -> Any:
        """Return a Matplotlib Figure of the stretch between two times in seconds; by default all.

        It has the raw PPG, the filtered PPG with its beats and their landmarks, the estimated
        wave, the intervals between beats, and the rejected stretches with their reasons. The
        filtered PPG is what the model saw, so a `partial` window repeats its clean beats.
        """
        # The reports are built on this class, so they can only be imported once it is in use.
        plots = import_module("ppg2abp.reports.signal_plot")
        return plots.plot_stretch(self, start, self.recording.duration_s if end is None else end)

    def _with_held(self) -> pd.DataFrame:
        """Return the windows with `held_sbp` and `held_dbp`, the latest cuff reading before each.

        Holding that reading is what one would guess with no PPG, so it is a baseline for the model.
        """
        held = np.full((len(self.windows), 2), np.nan)
        if self._result is not None:
            held[self.windows["accepted"]] = self._result.evidence.cuff.held
        return self.windows.assign(held_sbp=held[:, 0], held_dbp=held[:, 1])

    @cached_property
    def _series(self) -> pd.DataFrame:
        """The beats of the whole recording in one series, which `beats` and `hrv` share."""
        return beat_series(self._marks(), self._signals.table)
