"""calibration.json: what carries a person's calibration to their later recordings."""

import json
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from ppg2abp.calibration.history import History
from ppg2abp.calibration.schedules import UNKNOWN_GAP_S
from ppg2abp.calibration.trace import SIGNALS, Trace
from ppg2abp.errors import NotFoundError, UserError
from ppg2abp.files import user_path, write_json
from ppg2abp.readers.cuff import check_reading
from ppg2abp.recording import DEMOGRAPHICS

FORMAT, FORMAT_VERSION = "ppg2abp-calibration", 1
MAX_BYTES = 50_000_000
PULSE = ("now", "recent", "usual")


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

    def __len__(self) -> int:
        return len(self._history or ())

    def save(self, path: str | Path) -> None:
        """Write it as calibration.json."""
        history, readings = self._history, []
        for row in range(len(self)):
            assert history is not None
            readings.append(
                {
                    "time_s": history.time_s[row],
                    **dict(zip(("sbp", "dbp"), history.pressures[row], strict=True)),
                    "session": int(history.pulse.session[row]),
                    "away_s": history.away_s[row],
                    "pulse": {name: getattr(history.pulse, name)[row] for name in PULSE},
                }
            )
        content = {"format": FORMAT, "format_version": FORMAT_VERSION}
        content |= {f.name: getattr(self, f.name) for f in fields(self)[:3]}
        about = {"start_unix_s": self._start_unix_s, "signals": SIGNALS, "readings": readings}
        write_json(user_path(path), content | about)

    @classmethod
    def load(cls, path: str | Path) -> "Calibration":
        """Read a saved one."""
        if not (path := user_path(path)).is_file():
            raise NotFoundError(f"{path}: no such file. Check the path.")
        try:
            if path.stat().st_size > MAX_BYTES:
                raise ValueError(f"over {MAX_BYTES // 10**6} MB")
            content = json.loads(path.read_bytes())
            if content["format"] != FORMAT:
                raise ValueError("another format")
            if content["format_version"] > FORMAT_VERSION:
                raise UserError(f"{path}: was written by a newer release. Upgrade ppg2abp.")
            person = {k: float(v) for k, v in content["person"].items() if k in DEMOGRAPHICS}
            start_unix_s = np.nan if content["start_unix_s"] is None else content["start_unix_s"]
            history = _history(content["readings"], str(path))
            names = str(content["checkpoint"]), str(content["population"])
            return cls(*names, person, float(start_unix_s), history, str(path))
        except UserError:
            raise
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
            raise UserError(
                f"{path}: is damaged, or no calibration ({error!r}). Give the calibration.json "
                "that `ppg2abp predict` wrote."
            ) from error

    def _until(self, start_unix_s: float, person: dict[str, float]) -> tuple[History | None, int]:
        """The readings before a recording that starts then, on its clock; and how many remain."""
        if not (history := self._history):
            return None, 0
        shift_s = start_unix_s - self._start_unix_s
        if np.isnan(shift_s):
            shift_s = history.time_s.max() + UNKNOWN_GAP_S
        people = np.tile([person.get(name, np.nan) for name in DEMOGRAPHICS], (len(history), 1))
        session = history.pulse.session - history.pulse.session.max() - 1
        pulse = replace(history.pulse, session=session, person=people)
        moved = replace(history, time_s=history.time_s - shift_s, pulse=pulse)
        earlier = moved.time_s <= 0
        return moved.take(earlier), int((~earlier).sum())


def _history(readings: list[dict[str, Any]], where: str) -> History:
    def column(*keys: str, width: int = 0) -> np.ndarray:
        values = [each[keys[0]][keys[1]] if keys[1:] else each[keys[0]] for each in readings]
        found = np.array(values, float).reshape((len(readings), width) if width else -1)
        if not np.isfinite(found).all() or len(found) != len(readings):
            raise ValueError(f"{keys[-1]} is not a number")
        return found

    time_s, pressures = column("time_s"), np.column_stack([column("sbp"), column("dbp")])
    for sbp, dbp in pressures:
        check_reading(sbp, dbp, where)
    now, recent, usual = (column("pulse", name, width=len(SIGNALS)) for name in PULSE)
    people, weights = np.full((len(now), len(DEMOGRAPHICS)), np.nan), np.ones((len(now), 3))
    pulse = Trace(time_s, time_s, column("session"), people, now, recent, usual, 0 * now, weights)
    return History(time_s, pressures, pulse, column("away_s"), np.arange(len(now)) - 1)
