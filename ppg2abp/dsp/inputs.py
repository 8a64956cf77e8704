"""All that a model may be given, by name. A name that is not listed here never reaches one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field

from ppg2abp.dsp.windows import CHANNELS, Rows, Windows
from ppg2abp.errors import Note, unknown
from ppg2abp.recording import COLOURS, DEMOGRAPHICS
from ppg2abp.validation import check_fields

PAST = ("past_ppg", "past_amplitude")
CUFF = ("cuff_ppg", "cuff_amplitude", "cuff_sbp", "cuff_dbp", "cuff_age_s")
ALLOWED = ("ppg", "amplitude", *CHANNELS, *DEMOGRAPHICS, *PAST, *CUFF)
PULSES = ("ppg", *COLOURS, "past_ppg", "cuff_ppg")
SIGNALS = (*PULSES, "ecg", "acc")
MAX_CONTEXT = 256
#: A row for each window. A signal is given as its rows in the stored signals, -1 where unknown.
Index = dict[str, np.ndarray]


@dataclass(frozen=True)
class Inputs:
    """What one model takes, and how many earlier windows and readings it looks back on.

    The past windows lie `past_stride` windows apart, the latest that far before the present one.
    """

    names: tuple[str, ...] = ("ppg",)
    past_windows: Annotated[int, Field(strict=True, ge=1, le=MAX_CONTEXT)] = 4
    cuff_readings: Annotated[int, Field(strict=True, ge=1, le=MAX_CONTEXT)] = 1
    past_stride: Annotated[int, Field(strict=True, ge=1, le=MAX_CONTEXT)] = 1

    def __post_init__(self) -> None:
        """Refuse a count that is out of range, and a name that no model may be given."""
        check_fields(self)
        for name in self.names:
            if name not in ALLOWED:
                raise unknown("input", name, ALLOWED)

    @classmethod
    def beside_ppg(cls, names: Sequence[str], *counts: int) -> "Inputs":
        """Declare a model's inputs as the PPG and the further `names`, such as `ecg`.

        `counts` are `past_windows`, `cuff_readings` and `past_stride`, in that order.
        """
        further = [names] if isinstance(names, str) else names
        return cls(tuple(dict.fromkeys(["ppg", *further])), *counts)

    def joined(self, other: "Inputs") -> "Inputs":
        """Return the inputs that this model or `other` takes.

        If both take earlier windows, or both take cuff readings, this one's counts of them are
        used.
        """
        past = self if self.among(PAST) else other
        cuff = self if self.takes_readings else other
        names = tuple(dict.fromkeys([*self.names, *other.names]))
        return Inputs(names, past.past_windows, cuff.cuff_readings, past.past_stride)

    def shape(self, name: str, samples: int) -> tuple[int, ...]:
        """Return the shape of the input `name` for one window of `samples`, without the batch axis.

        A signal is (channels, samples), and a number is (). An input about earlier windows or cuff
        readings has a row or a number for each of those.
        """
        if name in (*PAST, *CUFF):
            count = self.past_windows if name in PAST else self.cuff_readings
            return (count, samples) if name in SIGNALS else (count,)
        return (CHANNELS.get(name, 1), samples) if name in SIGNALS else ()

    @property
    def past_reach(self) -> int:
        """How many windows back the oldest past window lies; 0 for a model that takes none."""
        return self.past_windows * self.past_stride if self.among(PAST) else 0

    def among(self, names: Sequence[str]) -> tuple[str, ...]:
        """Return those of `names` that the model takes, in the order given."""
        return tuple(name for name in names if name in self.names)

    @property
    def takes_readings(self) -> bool:
        """Say whether any of the inputs is about earlier cuff readings."""
        return bool(self.among(CUFF))

    @property
    def channels(self) -> tuple[str, ...]:
        """The signals that the model takes beside the PPG, such as `ecg`."""
        return self.among(list(CHANNELS))

    def lacking(self, table: pd.DataFrame) -> list[str]:
        """Name the channels and personal details that the model takes and no row of `table` has."""
        found = table.reindex(columns=[*DEMOGRAPHICS, *(f"has_{name}" for name in CHANNELS)])
        channels = [name for name in self.channels if not found[f"has_{name}"].any()]
        details = [name for name in self.among(DEMOGRAPHICS) if found[name].isna().all()]
        return channels + details

    def notes(self, model: str, table: pd.DataFrame) -> list[str]:
        """Warn of the inputs that `model` takes and no row of `table` has.

        A missing age has a note elsewhere, which stands for the person's other details too.
        """
        lacking = self.lacking(table)
        if "age" in lacking:
            lacking = [name for name in lacking if name not in DEMOGRAPHICS]
        text = (
            f"MISSING INPUT: {model} takes {', '.join(lacking)}, which no accepted window has. "
            "It was given NaN instead, so its estimates may be far worse than its intervals say."
        )
        return [Note("missing_input", text)] if lacking else []

    def index(self, windows: Windows) -> Index:
        """Say where each window's inputs are, without reading any signal; `gather` reads them.

        A number is given as it is, and a signal as its row in the stored signals. `ppg` is always
        there, and the cuff's inputs never are.
        """
        table, rows = windows.table, windows.ppg.index
        index = dict.fromkeys(("ppg", *self.channels), rows)
        for name in self.among(("amplitude", *DEMOGRAPHICS)):
            index[name] = table.reindex(columns=[name])[name].to_numpy(np.float32)
        if self.among(PAST):
            past = _past_rows(windows, self.past_windows, self.past_stride)
            found = {"past_ppg": at(rows, past), "past_amplitude": at(table["amplitude"], past)}
            index |= {name: found[name] for name in self.among(PAST)}
        return index


def at(values: np.ndarray | pd.Series, rows: np.ndarray) -> np.ndarray:
    """Return `values[rows]`, where a row of -1 means none: it gives NaN, or -1 among integers."""
    values = np.asarray(values)
    return np.where(rows < 0, -1 if values.dtype.kind == "i" else np.nan, values[rows])


def _past_rows(windows: Windows, count: int, stride: int) -> np.ndarray:
    """Return the rows of `count` earlier windows for each, `stride` windows apart, oldest first.

    A place is -1 where that window is not among `windows`, as when it was rejected.
    """
    start_s, record = windows.table["start_s"].to_numpy(), windows.record_numbers()
    past = np.full((len(windows), count), -1)
    # Rejected windows have no row, so a window may lie fewer rows back than it does in time.
    for rows_back in range(1, min(count * stride + 1, len(windows))):
        rows = np.arange(rows_back, len(windows))
        earlier = rows - rows_back
        windows_back = np.round((start_s[rows] - start_s[earlier]) / windows.window_s).astype(int)
        steps, remainder = np.divmod(windows_back, stride)
        same_record = record[rows] == record[earlier]
        wanted = same_record & (remainder == 0) & (steps >= 1) & (steps <= count)
        past[rows[wanted], count - steps[wanted]] = earlier[wanted]
    return past


def gather(index: Index, signals: Mapping[str, Sequence[np.ndarray]]) -> dict[str, np.ndarray]:
    """Read the inputs that `index` points to from the stored `signals`, as float32.

    A signal comes as (batch, channels or windows, samples), and is NaN where its row is -1.
    """
    found = {}
    for name, values in index.items():
        if name not in SIGNALS:
            found[name] = values.astype(np.float32)
            continue
        signal = Rows(signals[name if name in CHANNELS else "ppg"], np.maximum(values, 0))[...]
        signal[values < 0] = np.nan
        found[name] = signal if signal.ndim == 3 else signal[:, None]
    return found
