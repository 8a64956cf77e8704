"""From a recording to its pressures."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from torch import nn

from ppg2abp.calibration.history import History
from ppg2abp.calibration.methods import Method
from ppg2abp.calibration.own_method import CuffMethod
from ppg2abp.calibration.personal import Calibration
from ppg2abp.calibration.population import choose_population
from ppg2abp.calibration.readings import REACH_S, as_readings
from ppg2abp.errors import Note, UserError
from ppg2abp.inference import loaded_model
from ppg2abp.inference.annotations import Annotations
from ppg2abp.inference.checkpoint import Checkpoint, load_checkpoint
from ppg2abp.inference.person import as_demographics
from ppg2abp.inference.prediction import Prediction
from ppg2abp.inference.recordings import (
    GatedRecording,
    plan_alone,
    predict_gated,
    with_sheets_columns,
)
from ppg2abp.inference.shipped import in_place_of_default, shipped_with
from ppg2abp.inference.stream import Stream
from ppg2abp.inference.trust import Trust
from ppg2abp.models.devices import usable_device
from ppg2abp.readers.cuff import read_cuff, read_sheet
from ppg2abp.recording import Readings, Recording

Listed = Sequence[tuple[float | None, float, float]]
Given: TypeAlias = Listed | Readings | pd.DataFrame | Calibration | str | Path


def _as_recording(signal: Any, fs: float | None) -> Recording:
    """Return what `predict` was given as a Recording. An array needs its rate `fs`."""
    if isinstance(signal, str | Path):
        raise UserError(f"{signal}: predict takes a recording. Open it with ppg2abp.read first.")
    if not isinstance(signal, Recording):
        if fs is None:
            raise UserError("An array has no sampling rate. Give it in Hz: predict(ppg, fs=64).")
        return Recording(signal, fs)
    if fs is not None and not np.isclose(fs, signal.fs):
        raise UserError(f"{signal.name}: is at {signal.fs:g} Hz, not fs={fs:g}. Leave fs out.")
    return signal


def _opened(given: Any) -> Any:
    """Load `given` if it is the path of a calibration.json, and otherwise return it as it is."""
    is_saved = isinstance(given, str | Path) and Path(given).suffix.lower() == ".json"
    return Calibration.load(given) if is_saved else given


def _carried_and_new(given: Any) -> tuple[Calibration | None, Any]:
    """Split the argument `calibration` into an earlier calibration and new readings.

    It may be either one, or a list of the calibration followed by the readings or their source.
    """
    if isinstance(whole := _opened(given), Calibration):
        return whole, None
    is_sequence = isinstance(given, list | tuple) and len(given) > 0
    if not is_sequence or not isinstance(carried := _opened(given[0]), Calibration):
        return None, given
    rest = list(given[1:])
    is_one_source = len(rest) == 1 and (np.ndim(rest[0]) != 1 or not len(rest[0]))
    return carried, rest[0] if is_one_source else rest


def _readings(given: Any, recording: Recording, first_s: float) -> Readings:
    """Read cuff readings from a file, a table or a list. One with no time is put at `first_s`."""
    if isinstance(given, str | Path | pd.DataFrame):
        return read_cuff(given, recording.start_time)
    if isinstance(given, Readings):
        return given
    return as_readings([] if given is None else given, first_s)


def _automatic_population(recording: Recording, carried: Calibration | None) -> str:
    """Return an earlier calibration's population, unless someone at rest is now up and about."""
    if not carried or (carried.population, recording.population) == ("awake", "ambulatory"):
        return recording.population
    return carried.population


def _earlier_readings(
    carried: Calibration | None, method: Method, start_unix_s: float, known: Any
) -> tuple[History | None, list[str]]:
    """Return the cuff readings of an earlier calibration, for use in a new recording.

    They are timed from its start, `start_unix_s`, and come with warnings for the user. `known`
    has the person's demographics. A calibration that `method` cannot use is refused.
    """
    if not carried:
        return None, []
    if method.runs_model:
        raise UserError(
            f"{carried._source}: the model needs the PPG of each reading, which a "
            "calibration does not keep. Use cuff_method=tracker or offset."
        )
    history = carried._before(start_unix_s, known)
    notes: list[str] = []
    if np.isnan(start_unix_s - carried._start_unix_s):
        text = "A start time is missing, so the earlier calibration is taken to be a day old."
        notes.append(Note("undated_calibration", f"{text} Give start= for both recordings."))
    if later := len(carried) - len(history or ()):
        text = f"{later} reading(s) of the calibration come after this recording's start"
        notes.append(Note("later_readings", f"{text}, and were not used."))
    return history, notes


class Predictor:
    """What `load` and `train` return. It prepares a recording as it did its training data."""

    def __init__(
        self, checkpoint: Checkpoint, load_other: "Callable[[str], Predictor] | None" = None
    ) -> None:
        """`load_other` loads a shipped checkpoint instead, and is given if the user named none."""
        self._checkpoint, self._load_other = checkpoint, load_other

    @property
    def name(self) -> str:
        """The model's name in tables and reports."""
        return self._checkpoint.name

    @property
    def channels(self) -> tuple[str, ...]:
        """The further signals that it takes. Give them to `ppg2abp.read` as `channels=`."""
        return self._checkpoint.estimator.inputs.channels

    @cached_property
    def module(self) -> nn.Module:
        """The network itself, differentiable and uncalibrated.

        `module(ppg)` takes windows as `data.torch` gives them, and further inputs by name. It
        returns a dict in mmHg of `sbp`, `dbp`, `map` and, where the network has them, `abp`,
        `sbp_sd` and `dbp_sd`. If you change its weights, the model's intervals no longer hold.
        """
        return loaded_model.module_of(self._checkpoint)

    def save(self, path: str | Path) -> None:
        """Write the checkpoint's file, which `ppg2abp.load` and every command take."""
        loaded_model.save(self._checkpoint, path)

    def __repr__(self) -> str:
        return loaded_model.as_text(self._checkpoint)

    def _repr_html_(self) -> str:
        return loaded_model.as_html(self._checkpoint)

    def predict(
        self,
        signal: Any,
        fs: float | None = None,
        *,
        calibration: Given | tuple[Calibration | str | Path, Given] | None = None,
        cuff_method: CuffMethod = "auto",
        person: Mapping[str, Any] | None = None,
        population: str = "auto",
        phases: Any = None,
        exclude: Any = None,
        corrections: Any = None,
    ) -> Prediction:
        """Estimate pressure from a Recording, or from an array (systole up) at `fs` Hz.

        - `calibration`: cuff readings, as a list of (time_s, sbp, dbp), a file or a DataFrame; an
          earlier `result.calibration` or its saved file; or the pair (earlier calibration, new
          readings). No window uses a later reading.
        - `cuff_method`: `tracker`, `offset`, `scaling`, or your own function of (windows,
          readings). `auto` and `model` leave it to the checkpoint.
        - `person`: a dict with any of `age`, `sex`, `height_cm` and `weight_kg`.
        - `population`: `awake` (at rest), `ambulatory` (up and about) or `bedside`. `auto` takes
          the earlier calibration's or the recording's.
        - `phases`: a file or a DataFrame of `phase`, `start_s` and `end_s` (or clock times), or a
          list of names for the stretches between the recording's tags. An empty name skips one.
        - `exclude`: stretches to leave out, as a list of (start_s, end_s).
        - `corrections`: a file or a DataFrame of `action`, `start_s`, `end_s` and `reason`. An
          action is `exclude`, `remove_beat` or `add_beat`.
        """
        recording = _as_recording(signal, fs)
        carried, given = _carried_and_new(calibration)
        checkpoint, notes = self._checkpoint_for(carried)
        automatic = _automatic_population(recording, carried)
        method = checkpoint.method(cuff_method, choose_population(population, automatic))
        known = recording.person | (carried.person if carried is not None else {})
        known |= as_demographics(person)
        history, carried_notes = _earlier_readings(carried, method, recording.start_unix_s, known)
        annotations = Annotations.read(phases, exclude, corrections).of_one_recording()
        gated = GatedRecording.of(replace(recording, person=known), checkpoint, annotations)
        readings = _readings(given, recording, gated.first_accepted_s)
        plan = plan_alone(gated, readings, method)
        all_out_of_reach = len(readings.time_s) and not (plan.readings["away_s"] <= REACH_S).any()
        if all_out_of_reach and gated.accepted and not history:
            raise UserError(
                f"{recording.name}: every cuff reading is over {REACH_S / 60:g} minutes "
                f"outside the recording (the first is at {readings.time_s[0]:.0f} s). "
                "Check the readings' times and time zone."
            )
        result = predict_gated(gated, checkpoint, method, plan, history)
        result.recording, result.cuff = recording, readings if len(readings.time_s) else None
        if isinstance(given, str | Path | pd.DataFrame):
            result.readings = with_sheets_columns(result, read_sheet(given))
        if carried is not None:
            result.calibration = replace(result.calibration, _subject=carried._subject)
        if repeats := len(readings.time_s) + len(readings.dropped) - len(plan.readings):
            text = f"{repeats} cuff reading(s) repeat another's time and values, and count once."
            notes.append(Note("repeated_readings", text))
        result.warnings += [*notes, *carried_notes]
        return result

    def stream(
        self,
        fs: float,
        *,
        cuff_method: CuffMethod = "auto",
        calibration: Calibration | str | Path | None = None,
        person: Mapping[str, Any] | None = None,
        population: str = "auto",
    ) -> Stream:
        """Start a Stream, for samples that arrive in chunks. The settings are those of `predict`.

        An earlier `calibration` is taken to be a day old.
        """
        carried = _opened(calibration)
        if not isinstance(carried, Calibration | None):
            raise UserError("A stream takes an earlier calibration. Add readings with calibrate().")
        name = choose_population(population, carried.population if carried else "awake")
        checkpoint, notes = self._checkpoint_for(carried)
        for note in notes:
            warnings.warn(note, stacklevel=2)
        method = checkpoint.method(cuff_method, name)
        known = (carried.person if carried is not None else {}) | as_demographics(person)
        history, _ = _earlier_readings(carried, method, np.nan, known)
        return Stream(checkpoint, fs, method, known, history)

    def _checkpoint_for(self, carried: Calibration | None) -> tuple[Checkpoint, list[str]]:
        """Return the checkpoint to use with an earlier calibration, and a note if it is another.

        A calibration fits only the checkpoint that made it, so any other is refused.
        """
        if not carried or carried.checkpoint == self._checkpoint.fingerprint:
            return self._checkpoint, []
        name = shipped_with(carried.checkpoint)
        if name and self._load_other:
            return self._load_other(name)._checkpoint, [in_place_of_default(name)]
        fitting = f"checkpoint={name}" if name else "that checkpoint"
        raise UserError(
            f"{carried._source}: was made with another checkpoint, which sees the pulse "
            f"differently. Use {fitting}, or predict the earlier recording with this one."
        )


def load(
    checkpoint: str | Path | None = None,
    *,
    trust: Trust = None,
    model: Any = None,
    device: str = "cpu",
) -> Predictor:
    """Load a checkpoint by path or shipped name; by default the shipped `default`.

    With none named, a calibration that another shipped checkpoint made selects that one.

    `trust` names one or more classes or functions from outside ppg2abp that the checkpoint may
    run. `model` is an nn.Module or its class to load the weights into, for one that cannot be
    imported or rebuilt from its settings; of an ensemble, it gets the first member's. A network
    predicts on `device`, such as `cuda`.
    """
    loaded = load_checkpoint(checkpoint, trust, model)
    loaded.estimator.to(usable_device(device))
    for note in loaded.notes:
        warnings.warn(note, stacklevel=2)
    is_named = checkpoint is not None or model is not None
    return Predictor(loaded, None if is_named else partial(load, device=device))
