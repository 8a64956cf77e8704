"""Composing checks from a config, and the verdict on each window."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any, Protocol

import numpy as np

from ppg2abp.dsp.quality.pulse import Correlation, Noise, Rate, Shape
from ppg2abp.dsp.quality.segments import Segments
from ppg2abp.dsp.quality.sensor import Clipped, Flat, Motion
from ppg2abp.dsp.quality.stft import Count, Stft
from ppg2abp.dsp.rows import skewness
from ppg2abp.dsp.settings import as_mapping, check_numbers
from ppg2abp.errors import UserError, unknown

# Under a lax gate, unlike "beats" are accepted too; their rate would mean nothing.
RATE_CORRELATION = 0.75


class Check(Protocol):
    def passes(self, segments: Segments) -> np.ndarray: ...


# A window's reason is the first check that it fails, so causes come before symptoms.
CHECKS: dict[str, Any] = {
    "flat": Flat,
    "clipped": Clipped,
    "motion": Motion,
    "stft": Stft,
    "count": Count,
    "shape": Shape,
    "correlation": Correlation,
    "noise": Noise,
    "rate": Rate,
}


class Gate:
    """The checks that a quality config turns on. Building one checks the config."""

    def __init__(self, quality: Mapping[str, Any]) -> None:
        for name in as_mapping(quality, "quality"):
            if name not in CHECKS:
                raise unknown("quality check", name, CHECKS)
        self.checks = {
            name: _build(name, quality[name]) for name in CHECKS if quality.get(name) is not None
        }

    def judge(self, segments: Segments) -> dict[str, np.ndarray]:
        """Columns of the window table. A wholly flat window cannot be scaled, so never passes."""
        reason = np.where(np.ptp(segments.ppg, axis=1) > 0, "", "flat").astype(object)
        for name, check in self.checks.items():
            reason[(reason == "") & ~check.passes(segments)] = name
        accepted = reason == ""
        beating = segments.slope_correlation >= RATE_CORRELATION
        return {
            "reason": reason,
            "hr_bpm": np.where(accepted & beating, segments.hr_bpm, np.nan),
            "skewness": skewness(segments.ppg),
            "irregular": accepted & segments.irregular,
        }


def _build(name: str, given: Any) -> Check:
    kind, where = CHECKS[name], f"quality.{name}"
    settings = as_mapping(given, where)
    if kind is Noise:
        return Noise(settings, where)
    needed = [field.name for field in fields(kind)]
    for key in settings:
        if key not in needed:
            raise unknown(f"setting of {where}", key, needed)
    if missing := [key for key in needed if key not in settings]:
        raise UserError(f"{where} lacks {', '.join(missing)}. Give every setting of a check.")
    check = kind(**settings)
    check_numbers(check, where)
    return check
