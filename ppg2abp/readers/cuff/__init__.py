"""Cuff readings: `120/80`, or a table from a diary, a monitor or a health app."""

from datetime import datetime
from pathlib import Path

import pandas as pd

from ppg2abp.readers.cuff.pressures import check_reading, parse_reading
from ppg2abp.readers.cuff.sheet import CuffSheet, read_sheet, to_readings
from ppg2abp.recording import Readings

__all__ = ["CuffSheet", "check_reading", "parse_reading", "read_cuff", "read_sheet", "to_readings"]


def read_cuff(
    source: str | Path | pd.DataFrame,
    start_time: datetime | None,
    subject: str | None = None,
    encoding: str | None = None,
) -> Readings:
    """Return the readings in a file, sorted, in seconds from the recording's `start_time`.

    Clock times without a zone are on the recording's clock. Failed and implausible rows are in
    `dropped`. `subject` picks one person from a sheet of several.
    """
    sheet = read_sheet(source, encoding)
    if subject is not None:
        sheet = sheet.of(str(subject))
    sheet.check_usable()
    return to_readings(sheet.placed(start_time))
