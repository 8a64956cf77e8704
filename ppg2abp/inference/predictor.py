"""From a recording to its pressures."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ppg2abp.dsp.preprocess import make_windows
from ppg2abp.dsp.windows import Rows, Windows
from ppg2abp.errors import UserError
from ppg2abp.inference import calibration as cuffs
from ppg2abp.inference.checkpoint import Checkpoint, load_checkpoint
from ppg2abp.inference.prediction import Prediction, pressure_columns, window_table
from ppg2abp.models.estimator import Estimate
from ppg2abp.readers.cuff import check_reading
from ppg2abp.recording import Readings, Recording

if TYPE_CHECKING:
    from ppg2abp.inference.stream import Stream

Calibration = Readings | Sequence[tuple[float | None, float, float]]
NOVEL_SHARE = 0.25
STALE_S = 1800.0
UNCALIBRATED = (
    "UNCALIBRATED: no cuff reading was given, so the level is mostly a guess from the training "
    "population and may be off by tens of mmHg. Give a reading, such as cuff=120/80."
)


def as_readings(calibration: Calibration, first_s: float) -> Readings:
    """Checked readings in time order. A time of None stands for the first accepted window."""
    if isinstance(calibration, Readings):
        return calibration
    try:
        rows = [(first_s if t is None else float(t), float(s), float(d)) for t, s, d in calibration]
    except (TypeError, ValueError) as error:
        raise UserError("calibration must be a list of (time_s, sbp, dbp) numbers.") from error
    for time_s, sbp, dbp in rows:
        check_reading(sbp, dbp, f"calibration at {time_s:g} s")
    time_s, sbp, dbp = np.array(sorted(rows)).T
    return Readings(time_s, sbp, dbp)


def _as_recording(signal: Any, fs: float | None) -> Recording:
    if isinstance(signal, str | Path):
        raise UserError(f"{signal}: predict takes a recording. Open it with ppg2abp.read first.")
    if not isinstance(signal, Recording):
        if fs is None:
            raise UserError("An array has no sampling rate. Give it in Hz: predict(ppg, fs=64).")
        return Recording(signal, fs)
    if fs is not None and not np.isclose(fs, signal.fs):
        raise UserError(f"{signal.name}: is at {signal.fs:g} Hz, not fs={fs:g}. Leave fs out.")
    return signal


class Predictor:
    """A loaded model. It prepares recordings exactly as its training data was prepared."""

    def __init__(self, checkpoint: Checkpoint) -> None:
        self._checkpoint = checkpoint

    @property
    def name(self) -> str:
        return self._checkpoint.name

    def predict(
        self,
        signal: Any,
        fs: float | None = None,
        *,
        calibration: Calibration | None = None,
        cuff_method: str = "auto",
    ) -> Prediction:
        """Estimate pressure from a Recording, or from an array (systole up) at `fs` Hz.

        `calibration` lists cuff readings as (time_s, sbp, dbp). A window uses only those at or
        before it. `cuff_method` is `model`, `offset` or `scaling`; `auto` takes `model` where
        the checkpoint has one.
        """
        checkpoint, recording = self._checkpoint, _as_recording(signal, fs)
        method = cuffs.choose_method(cuff_method, checkpoint.estimator)
        windows = make_windows(recording, checkpoint.preprocess, checkpoint.quality)
        accepted = windows.take(windows.table["accepted"])
        readings = None
        if calibration is not None and (isinstance(calibration, Readings) or len(calibration)):
            first_s = accepted.table["start_s"].iloc[0] if len(accepted) else 0.0
            readings = as_readings(calibration, first_s)
        else:
            method = "none"
        warnings = [UNCALIBRATED] if readings is None else []
        columns = waves = offset = None
        if len(accepted):
            columns, found = self._estimate(recording.name, accepted, readings, method, warnings)
            abp = found[method].abp
            waves = None if abp is None else Rows([abp])
            if method == "model":
                rows = windows.table.index[windows.table["accepted"]]
                offset = pd.DataFrame(found["offset"].pressures, rows, ["sbp", "dbp"])
        table = window_table(windows.table, columns)
        warnings += self._cautions(table, method)
        sbp, dbp, _ = checkpoint.guesses.mean
        return Prediction(
            table,
            warnings,
            recording,
            self.name,
            method,
            readings,
            windows,
            waves,
            (sbp, dbp),
            offset,
        )

    def stream(self, fs: float, *, cuff_method: str = "auto") -> "Stream":
        """A predictor for samples that arrive in chunks."""
        from ppg2abp.inference.stream import Stream

        return Stream(self._checkpoint, fs, cuff_method)

    def _estimate(
        self, name: str, windows: Windows, readings: Readings | None, method: str, said: list[str]
    ) -> tuple[pd.DataFrame, dict[str, Estimate]]:
        checkpoint, cuff, age_s = self._checkpoint, None, np.full(len(windows), np.nan)
        if readings is not None:
            cuff, unused_s = cuffs.tie(readings, windows)
            far = f"over {cuffs.REACH_S:g} s from any accepted window"
            if not len(cuff.row):
                raise UserError(
                    f"{name}: every cuff reading is {far} (the first is at {unused_s[0]:.0f} s). "
                    "Check the readings' times and time zone."
                )
            if len(unused_s):
                said.append(f"{len(unused_s)} cuff reading(s) {far} were not used.")
            age_s = cuffs.age_s(windows, cuff)
            if early := np.isnan(age_s).sum():
                said.append(f"{early} window(s) before the first cuff reading are uncalibrated.")
        found = cuffs.estimate(checkpoint.estimator, windows, cuff, [method], also_offset=True)
        columns = pressure_columns(found[method], checkpoint.intervals, method, age_s)
        columns["novelty"] = checkpoint.novelty.distance(windows)
        return columns, found

    def _cautions(self, table: pd.DataFrame, method: str) -> list[str]:
        provenance, accepted = self._checkpoint.provenance, table[table["accepted"]]
        novel = (accepted["novelty"] > 1).mean()
        stale = (accepted["cuff_age_s"] > STALE_S).mean()
        cautions = {
            f"STALE CUFF: {stale:.0%} of the accepted windows are over {STALE_S / 60:g} minutes "
            "after a reading. Their estimates drift towards the training population's level, "
            "which can look like a trend. Give more readings, or use cuff_method=offset.": (
                method == "model" and stale > 0.1
            ),
            "No window passed the quality gate, so there is no estimate. Most common reason: "
            f"{table['reason'].mode().iloc[0]}.": accepted.empty,
            "Most pulses look upside down or clipped. If the signal falls in systole, give "
            "polarity=down; if it rises, polarity=up.": table["reason"]
            .isin(["shape", "clipped"])
            .mean()
            > 0.5,
            "SHORT: the recording is shorter than one window, so the result rests on a few "
            "beats.": table["short"].any(),
            f"FAR FROM THE TRAINING DATA: {novel:.0%} of the accepted windows have a pulse shape "
            "that the model has hardly seen. Errors may exceed the intervals.": novel > NOVEL_SHARE,
            "The rhythm is irregular in many windows, where estimates are less sure.": (
                accepted["irregular"].mean() > 0.25
            ),
            "The scaling method returns about the cuff reading whatever the PPG says.": (
                method == "scaling"
            ),
            "The model was trained on SIMULATED data.": provenance.simulated,
            "The model was trained on a LEAKY split, so its intervals are too narrow.": (
                provenance.leaky
            ),
        }
        return [text for text, applies in cautions.items() if applies]


def load(checkpoint: str | Path | None = None, *, trust: str | None = None) -> Predictor:
    """Load a checkpoint by path or shipped name; by default the shipped `default`.

    `trust` names a model class from outside ppg2abp that the checkpoint may import.
    """
    return Predictor(load_checkpoint(checkpoint, trust))
