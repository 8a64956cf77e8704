"""Composing checks from a config, and the verdict on each window."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppg2abp.dsp.quality.segments import Segments
from ppg2abp.errors import unknown


@dataclass(frozen=True)
class Rate:
    min_bpm: float
    max_bpm: float

    def passes(self, segments: Segments) -> np.ndarray:
        return (segments.hr_bpm >= self.min_bpm) & (segments.hr_bpm <= self.max_bpm)


CHECKS = {"rate": Rate}


class Gate:
    def __init__(self, quality: Mapping[str, Any]) -> None:
        for name in quality:
            if name not in CHECKS:
                raise unknown("quality check", name, CHECKS)
        self.checks = {name: CHECKS[name](**given) for name, given in quality.items() if given}

    def judge(self, segments: Segments) -> dict[str, np.ndarray]:
        reason = np.where(np.ptp(segments.ppg, axis=1) > 0, "", "flat").astype(object)
        for name, check in self.checks.items():
            reason[(reason == "") & ~check.passes(segments)] = name
        centred = segments.ppg - segments.ppg.mean(axis=1, keepdims=True)
        spread = centred.std(axis=1)
        return {
            "reason": reason,
            "hr_bpm": np.where(reason == "", segments.hr_bpm, np.nan),
            "skewness": (centred**3).mean(axis=1) / np.where(spread, spread, np.nan) ** 3,
        }
