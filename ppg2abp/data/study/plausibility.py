"""Reasons not to believe a reference: it is constant, or no person has such pressures."""

import numpy as np

from ppg2abp.dsp.reference import plausible
from ppg2abp.readers.cuff.pressures import is_plausible
from ppg2abp.recording import Readings, Recording

# Living pressure moves by a few percent with every breath.
STILL_SHARE = 0.005
MIN_READINGS = {"beats": 10, "cuff": 4}  # fewer may be equal by chance
MIN_BEATS_ONE_SERIES = 60
_BLOCK_S = 3.0


def _is_constant(values: np.ndarray) -> bool:
    """Return whether the middle 90% of these pressures vary too little to be a living person's."""
    values = values[np.isfinite(values)]
    if not values.size:
        return False
    low, high = np.quantile(values, [0.05, 0.95])
    return bool(high - low <= STILL_SHARE * abs(high))


def readings_fault(readings: Readings) -> str | None:
    """Return why a reference's values cannot be a person's pressures, or None if they can."""
    given = np.isfinite(readings.sbp) & np.isfinite(readings.dbp)
    sbp, dbp = readings.sbp[given], readings.dbp[given]
    if not sbp.size:
        return "it holds no pressure"
    typical = f"{np.median(sbp):.0f}/{np.median(dbp):.0f} mmHg"
    if sbp.size >= MIN_READINGS[readings.kind] and _is_constant(sbp) and _is_constant(dbp):
        return f"it is constant, at {typical}"
    possible = is_plausible if readings.kind == "cuff" else plausible
    if sum(map(possible, sbp, dbp)) < sbp.size / 2:
        return f"it is implausible, typically {typical} (check the units and the columns)"
    if readings.kind == "beats" and sbp.size >= MIN_BEATS_ONE_SERIES:
        for name, values in (("mean", readings.map), ("systolic", sbp), ("diastolic", dbp)):
            if values is not None and _is_constant(values):
                return (
                    f"its {name} pressure is constant, at {np.nanmedian(values):.1f} mmHg, so its "
                    "level looks imposed, not measured"
                )
    return None


def waveform_fault(wave: Recording) -> str | None:
    """Return why a wave cannot be arterial pressure, judged by its highs and lows in each 3 s."""
    size = min(round(_BLOCK_S * wave.fs), wave.ppg.size)
    blocks = wave.ppg[: wave.ppg.size // size * size].reshape(-1, size)
    highs, lows = blocks.max(axis=1), blocks.min(axis=1)
    # Judged as cuff readings: one coarse series may well stand still where the other moves.
    return readings_fault(Readings(np.arange(len(blocks)) * _BLOCK_S, highs, lows))
