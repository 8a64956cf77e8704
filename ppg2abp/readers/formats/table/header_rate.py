"""The sampling rate that a table states above its rows, or in a column."""

import re

import numpy as np

from ppg2abp.errors import UserError
from ppg2abp.readers.signals.columns import PPG
from ppg2abp.tables.cells import is_number, words
from ppg2abp.tables.table import Table
from ppg2abp.tables.units import parse_time_unit

_NUMBER = r"(?P<number>\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)"
_THOUSANDS = re.compile(r"[1-9],\d{3}")  # 1,000 Hz: no pulse is sampled at 1 Hz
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
    """Return each rate in Hz that a line states, with the words before it, such as `ppg`."""
    rates = []
    for pattern in (_RATE, _INTERVAL, _PER_SAMPLE):
        for found in pattern.finditer(line.lower()[:300]):
            about, number = set(words(found["about"])), float(found["number"].replace(",", "."))
            unit = found["after"] or found["before"]
            if pattern is _RATE and unit != "khz" and _THOUSANDS.fullmatch(found["number"]):
                number *= 1000
            if number and pattern is _RATE:
                rates.append((about, 1000 * number if unit == "khz" else number))
            elif number and unit:  # the time from one sample to the next
                rates.append((about, 1 / number / parse_time_unit(unit)))
    return rates


def _rates_in_columns(table: Table) -> set[float]:
    """Return the rate in each column such as `fs` that opens with the same one on every row."""
    rates = set()
    for column in table.find_all("fs", "sampling rate", "sample rate", "sampling frequency"):
        cells = table.head(column)
        if cells and all(map(is_number, cells)):
            values = table.convert(cells, column)
            if np.ptp(values) == 0 and values[0] > 0:
                rates.add(float(values[0]))
    return rates


def stated_rate(table: Table, fs_hz: float | None) -> float | None:
    """Return the PPG's rate as the table states it, or None.

    Rates that disagree are refused, unless the user's `fs_hz` settles the matter.
    """
    stated = [rate for line in table.opening for rate in _rates_in(line)]
    of_ppg = {rate_hz for about, rate_hz in stated if about & set(PPG)}
    of_no_other = {rate_hz for about, rate_hz in stated if not about & _OTHER_SENSORS}
    rates = {round(rate_hz, 6) for rate_hz in (of_ppg or of_no_other) | _rates_in_columns(table)}
    if len(rates) > 1 and fs_hz is None:
        listed = " and ".join(f"{rate_hz:g}" for rate_hz in sorted(rates))
        raise UserError(f"{table.name}: its header gives rates of {listed} Hz. Choose with fs=.")
    return rates.pop() if len(rates) == 1 else None
