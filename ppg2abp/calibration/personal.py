"""calibration.json: what carries a person's calibration to their later recordings."""

import json
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from ppg2abp.calibration.history import History
from ppg2abp.calibration.timeline import UNKNOWN_GAP_S
from ppg2abp.calibration.trace import LOG_SCALE, MEMORY_S, SIGNALS, Trace
from ppg2abp.errors import NotFoundError, UserError
from ppg2abp.files import user_path, write_json
from ppg2abp.readers.cuff.pressures import drop_reason
from ppg2abp.recording import DEMOGRAPHICS, MAX_DURATION_S, POPULATIONS

FORMAT, FORMAT_VERSION = "ppg2abp-calibration", 1
MAX_BYTES = 50_000_000
CENTURY_S = 100 * 365.25 * 86_400
# No model gives values beyond these. The logarithms are as a Trace scales them.
_Pressure = Annotated[float, Field(ge=0, le=400)]
_Change = Annotated[float, Field(ge=-400, le=400)]
_LogAmplitude = Annotated[float, Field(ge=-70 * LOG_SCALE, le=70 * LOG_SCALE)]
_LogHeartRate = Annotated[float, Field(ge=np.log(10) * LOG_SCALE, le=np.log(400) * LOG_SCALE)]
_Signals = tuple[_Pressure, _Pressure, _Change, _Change, _LogAmplitude, _LogHeartRate]
MAX_DEPARTURE = 10 * LOG_SCALE  # of a signal from its running means


class _Stored(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)


class _StoredPulse(_Stored):
    now: _Signals
    recent: _Signals
    usual: _Signals

    @model_validator(mode="after")
    def _check_departures(self) -> Self:
        """Refuse a saved pulse whose signals are implausibly far from their own running means.

        `now` has their values at a cuff reading, and `recent` and `usual` a short and a long mean.
        """
        if np.ptp([self.now, self.recent, self.usual], axis=0).max() > MAX_DEPARTURE:
            raise ValueError("now, recent and usual are too far apart")
        return self


class _StoredReading(_Stored):
    time_s: float = Field(ge=-CENTURY_S, le=CENTURY_S)
    sbp: float
    dbp: float
    session: int = Field(ge=-(2**31), le=2**31)
    away_s: float = Field(ge=0, le=MAX_DURATION_S)
    pulse: _StoredPulse

    @model_validator(mode="after")
    def _check_pressures(self) -> Self:
        """Refuse pressures that no cuff gives."""
        if drop_reason(self.sbp, self.dbp):
            raise ValueError(f"{self.sbp:g}/{self.dbp:g} is not a plausible reading")
        return self


class _StoredPerson(_Stored):
    age: float | None = Field(None, ge=0, le=120)
    male: float | None = Field(None, ge=0, le=1)
    height_cm: float | None = Field(None, ge=30, le=260)
    weight_kg: float | None = Field(None, ge=0.3, le=500)


class _StoredCalibration(_Stored):
    """The contents of calibration.json. A file from a recording with no `subject=` names nobody."""

    checkpoint: str
    population: Literal[POPULATIONS]  # type: ignore[valid-type]
    person: _StoredPerson
    subject: str | None = None
    start_unix_s: float | None = Field(ge=-2 * CENTURY_S, le=3 * CENTURY_S)
    readings: list[_StoredReading]

    def history(self) -> History:
        """Turn the saved cuff readings, each with its pulse, into a History to calibrate with."""
        readings, count = self.readings, len(self.readings)
        time_s = np.array([each.time_s for each in readings])
        now, recent, usual = (
            np.reshape([getattr(each.pulse, name) for each in readings], (count, len(SIGNALS)))
            for name in _StoredPulse.model_fields
        )
        pulse = Trace(
            start_s=time_s,
            end_s=time_s,
            wear=np.array([each.session for each in readings], float),
            person=np.full((count, len(DEMOGRAPHICS)), np.nan),
            now=now,
            recent=recent,
            usual=usual,
            unrest=np.zeros_like(now),
            weights=np.ones((count, len(MEMORY_S))),
        )
        pressures = np.reshape([(each.sbp, each.dbp) for each in readings], (count, 2))
        away_s = np.array([each.away_s for each in readings])
        return History.of_one_person(time_s, pressures, pulse, away_s)


def _read(path: Path) -> _StoredCalibration:
    """Parse and check a calibration.json, or refuse it with the cause."""
    try:
        if path.stat().st_size > MAX_BYTES:
            raise ValueError(f"over {MAX_BYTES // 10**6} MB")
        content = json.loads(path.read_bytes())
        if content["format"] != FORMAT:
            raise ValueError("another format")
        if content["format_version"] <= FORMAT_VERSION:
            return _StoredCalibration.model_validate(content)
    except ValidationError as error:
        fault = error.errors()[0]
        cause = f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}"
    except (ValueError, LookupError, TypeError, RecursionError) as error:
        cause = repr(error)
    else:
        raise UserError(f"{path}: was written by a newer release. Upgrade ppg2abp.")
    raise UserError(
        f"{path}: is damaged, or no calibration ({cause}). Give the calibration.json that "
        "`ppg2abp predict` wrote."
    )


@dataclass(frozen=True)
class Calibration:
    """A person's cuff readings so far, and their pulse at each. It fits only one checkpoint.

    Give it as `calibration=` for a later recording of the same person.
    """

    checkpoint: str
    population: str
    person: dict[str, float]
    _start_unix_s: float  # time 0 of the history; NaN where the recording had no start time
    _history: History | None = field(default=None, repr=False)
    _source: str = "calibration"
    _subject: str | None = None

    def __len__(self) -> int:
        return len(self._history or ())

    def save(self, path: str | Path) -> None:
        """Write it as calibration.json."""
        content: dict[str, Any] = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "checkpoint": self.checkpoint,
            "population": self.population,
            "person": self.person,
            "subject": self._subject,
            "start_unix_s": self._start_unix_s,
            "signals": SIGNALS,
            "readings": [],
        }
        if history := self._history:
            pulse = history.pulse
            content["readings"] = [
                {
                    "time_s": history.time_s[row],
                    "sbp": history.pressures[row, 0],
                    "dbp": history.pressures[row, 1],
                    "session": int(pulse.wear[row]),
                    "away_s": history.away_s[row],
                    "pulse": {
                        name: getattr(pulse, name)[row] for name in _StoredPulse.model_fields
                    },
                }
                for row in range(len(history))
            ]
        write_json(user_path(path), content)

    @classmethod
    def load(cls, path: str | Path) -> "Calibration":
        """Read a saved one."""
        if not (path := user_path(path)).is_file():
            raise NotFoundError(f"{path}: no such file. Check the path.")
        stored = _read(path)
        return cls(
            stored.checkpoint,
            stored.population,
            stored.person.model_dump(exclude_none=True),
            np.nan if stored.start_unix_s is None else stored.start_unix_s,
            stored.history(),
            str(path),
            stored.subject,
        )

    def _before(self, start_unix_s: float, person: dict[str, float]) -> History | None:
        """Return the saved cuff readings taken by the start of a new recording, timed from it.

        If the old or the new recording has no start time, the last reading is taken to be a day
        old. The readings get `person` as their demographics, and count as from an earlier wearing
        of the sensor.
        """
        if not (history := self._history):
            return None
        shift_s = start_unix_s - self._start_unix_s
        if np.isnan(shift_s):
            shift_s = history.time_s.max() + UNKNOWN_GAP_S
        people = np.tile([person.get(name, np.nan) for name in DEMOGRAPHICS], (len(history), 1))
        # The new recording is wear 0, so that none of these passes for the same wear.
        earlier_wear = history.pulse.wear - history.pulse.wear.max() - 1
        pulse = replace(history.pulse, wear=earlier_wear, person=people)
        moved = replace(history, time_s=history.time_s - shift_s, pulse=pulse)
        return moved.take(np.flatnonzero(moved.time_s <= 0))
