"""When a study takes its cuff readings, played back on recordings with a reference."""

import math
import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ppg2abp.dsp.windows import Windows
from ppg2abp.errors import UserError
from ppg2abp.models.cuff import SPAN, Cuff

UNITS_S = {"s": 1, "min": 60, "h": 3600}
READING_SPAN_S = 120.0
SHORT_RECORDING_S = 600.0  # a reading with no time of its own stands for all of such a recording
UNKNOWN_GAP_S = 86_400.0  # between a person's recordings that have no start times


@dataclass(frozen=True)
class Schedule:
    """A reading every `period_s` of each record, or of each subject. None means no reading."""

    name: str = "none"
    period_s: float | None = None
    by: str = "record"

    @classmethod
    def parse(cls, calibration: object) -> "Schedule":
        name = str(calibration)
        if name.lower() == "none":
            return cls()
        match = re.fullmatch(r"(?:first|every_(\d+(?:\.\d+)?)_?(s|min|h))(_of_subject)?", name)
        if not match or (match[1] and not float(match[1])):
            raise UserError(
                f"Unknown calibration '{name}'. Use none, first, first_of_subject, or a period "
                "such as every_30min, every_90s or every_2h_of_subject."
            )
        period_s = float(match[1]) * UNITS_S[match[2]] if match[1] else math.inf
        return cls(name, period_s, "subject" if match[3] else "record")

    def timeline(self, windows: Windows) -> Windows:
        """By subject, each person's records are laid end to end as one, on one clock.

        `worn` then tells the stretches apart between which the sensor may have been taken off.
        """
        table = windows.table
        if self.by == "record":
            return windows
        first = table.drop_duplicates("record").set_index("record")
        people = first.groupby("subject", observed=True)["start_unix_s"]
        dated = people.transform("count") == people.transform("size")
        since_s = first["start_unix_s"] - people.transform("min")
        offset_s = since_s.where(dated, people.cumcount() * UNKNOWN_GAP_S)
        shift_s = offset_s.reindex(table["record"]).to_numpy()
        session = table["session"].astype(str)
        joined = table.assign(
            record=table["subject"],
            worn=session.where(session != "", table["record"].astype(str)),
            start_s=table["start_s"] + shift_s,
            end_s=table["end_s"] + shift_s,
        )
        return replace(windows, table=joined)

    def readings(self, timeline: Windows) -> Cuff | None:
        return None if self.period_s is None else Cuff.from_reference(timeline, self.period_s)


def with_spans(windows: Windows, span_s: float = READING_SPAN_S) -> Windows:
    """With SPAN: a cuff reading is compared with the windows within `span_s` around it.

    Its span stops halfway to the next reading. A reading with no time spans a short recording.
    """
    table, around = windows.table, np.zeros((len(windows), 2), int)
    time_s, timed = table["ref_time_s"].to_numpy(), table["ref_timed"].to_numpy()
    middle_s = (table["start_s"] + table["end_s"]).to_numpy() / 2
    for rows in windows.records() if np.isfinite(time_s).any() else []:
        if not len(own := np.flatnonzero(np.isfinite(time_s[rows]))):
            continue
        whole = not timed[rows[0]] and np.ptp(middle_s[rows]) <= SHORT_RECORDING_S
        reach_s, taken_s = np.inf if whole else span_s / 2, time_s[rows[own]]
        first, last = np.searchsorted(middle_s[rows], [taken_s - reach_s, taken_s + reach_s])
        halfway = np.r_[0, (own[:-1] + own[1:]) // 2 + 1, len(rows)]
        around[rows[own], 0] = own - np.clip(first, halfway[:-1], own)
        around[rows[own], 1] = np.clip(last, own + 1, halfway[1:]) - own - 1
    return replace(windows, table=pd.concat([table, pd.DataFrame(around, columns=SPAN)], axis=1))
