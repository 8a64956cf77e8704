"""The sampling rate that a table states above its rows, or in a column."""

import re

import numpy as np

from ppg2abp.errors import UserError
from ppg2abp.readers.signals.columns import PPG
from ppg2abp.tables.cells import is_number, words
from ppg2abp.tables.table import Table
from ppg2abp.tables.units import parse_time_unit

_NUMBER = r"(?P<number>\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)"
_LINK = r"""[\s"':=,;]*(?:of |is )?"""
_RATE = re.compile(
    r"(?P<about>[a-z0-9 _]*?)(?:sampl\w*[ _-]?(?:rate|freq\w*)|frame[ _]?rate|abtastrate"
    r"|(?<![a-z])(?:fs|sfreq|srate|fps)|(?<![a-z] )(?<![a-z_])(?:rate|frequency))"
    rf"[ _]*(?:in )?[(\[]?(?P<before>k?hz|sps|fps)?[)\]]?{_LINK}{_NUMBER} ?(?P<after>k?hz)?"
)
_INTERVAL = re.compile(
    r"(?P<about>[a-z0-9 _]*?)(?:sampl\w*[ _-]?(?:interval|period)|(?<![a-z] )(?<![a-z_])interval)"
    rf"[ _]*[(\[]?(?P<before>[mu]?s)?[)\]]?{_LINK}{_NUMBER} ?(?P<after>[mu]?s(?:ec)?\b)?"
)
_PER_SAMPLE = re.compile(rf"(?P<about>)(?P<before>){_NUMBER} (?P<after>m?sec)/sample")  # BIOPAC's
_OTHER_SENSORS = {"acc", "accel", "accelerometer", "gyro", "imu", "ecg", "eda", "gsr", "temp"}
_OTHER_SENSORS |= {"resp", "audio", "hr", "eeg", "emg", "motion", "original"}


def _rates_in(line: str) -> list[tuple[set[str], float]]:
    """Each rate in a line, with the words before it."""
    rates = []
    for pattern in (_RATE, _INTERVAL, _PER_SAMPLE):
        for found in pattern.finditer(line.lower()[:300]):
            number, unit = (
                float(found["number"].replace(",", ".")),
                found["after"] or found["before"],
            )
            if number and pattern is _RATE:
                rates.append((set(words(found["about"])), number * (1000 if unit == "khz" else 1)))
            elif number and unit:
                rates.append((set(words(found["about"])), 1 / number / parse_time_unit(unit)))
    return rates


def stated_rate(table: Table, fs_hz: float | None) -> float | None:
    """Rates that disagree are refused, unless `fs_hz` settles the matter."""
    found = [rate for line in table.opening for rate in _rates_in(line)]
    own = {rate for about, rate in found if about & set(PPG)}
    rates = own or {rate for about, rate in found if not about & _OTHER_SENSORS}
    column = table.find("fs", "sampling rate", "sample rate", "sampling frequency")
    if column and (cells := table.head(column)) and all(map(is_number, cells)):
        values = table.convert(cells, column)
        rates |= {float(values[0])} if np.ptp(values) == 0 and values[0] > 0 else set()
    rates = {round(rate, 6) for rate in rates}
    if len(rates) > 1 and fs_hz is None:
        listed = " and ".join(f"{rate:g}" for rate in sorted(rates))
        raise UserError(f"{table.name}: its header gives rates of {listed} Hz. Choose with fs=.")
    return rates.pop() if len(rates) == 1 else None
