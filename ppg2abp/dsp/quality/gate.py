"""Composing checks from a config, and the verdict on each window."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ppg2abp.dsp.learnt.findings import Findings
from ppg2abp.dsp.learnt.networks import Networks
from ppg2abp.dsp.quality.beatwise import ByBeat, CleanBeats, Impostor
from ppg2abp.dsp.quality.motion import Motion, Swing, motion_g
from ppg2abp.dsp.quality.pulse import Correlation, Noise, Rate, Rhythm, Shape
from ppg2abp.dsp.quality.segments import Segments
from ppg2abp.dsp.quality.sensor import Clipped, Flat
from ppg2abp.dsp.quality.stft import Count, Stft
from ppg2abp.dsp.rows import skewness
from ppg2abp.dsp.settings import as_mapping, check_numbers
from ppg2abp.errors import UserError, unknown

# Under a lax gate, unlike "beats" are accepted too; their rate would mean nothing.
RATE_CORRELATION = 0.75

# A window's reason is the first check that it fails, so causes come before symptoms.
SENSOR_CHECKS = {"flat": Flat, "clipped": Clipped, "motion": Motion, "swing": Swing}
WHOLE_CHECKS = {
    "count": Count,
    "shape": Shape,
    "correlation": Correlation,
    "noise": Noise,
    "rate": Rate,
}
CHECKS: dict[str, Any] = {
    **SENSOR_CHECKS,
    "impostor": Impostor,
    "stft": Stft,
    "beats": ByBeat,
    "camera": ByBeat,
    **WHOLE_CHECKS,
    "networks": Networks,
}


@dataclass(frozen=True)
class Verdicts:
    """Columns of the window table, and the clean beats where the gate looks for those."""

    columns: dict[str, np.ndarray]
    clean: CleanBeats | None


class Gate:
    """The checks that a quality config turns on. Building one checks the config.

    A window with enough clean beats is judged on those. Any other must pass as a whole.
    """

    def __init__(self, quality: Mapping[str, Any], by_camera: bool = False) -> None:
        for name in as_mapping(quality, "quality"):
            if name not in CHECKS:
                raise unknown("quality check", name, CHECKS)
        self.checks = {
            name: _build(name, quality[name]) for name in CHECKS if quality.get(name) is not None
        }
        self.networks: Networks = self.checks.pop("networks", Networks())
        self.networks.check_present()
        if by_camera and self.checks.keys() >= {"beats", "camera"}:
            self.checks["beats"] = self.checks["camera"]

    @property
    def is_learnt(self) -> bool:
        """Whether `judge` needs the networks' findings."""
        return "beats" in self.checks or "impostor" in self.checks

    def judge(self, segments: Segments, found: Findings | None) -> Verdicts:
        # A wholly flat window cannot be scaled, so never passes.
        reason = np.where(np.ptp(segments.ppg, axis=1) > 0, "", "flat").astype(object)
        columns = {
            "reason": reason,
            "hr_bpm": np.full(len(segments), np.nan),
            "skewness": skewness(segments.ppg),
            "irregular": np.zeros(len(segments), bool),
            "motion_g": motion_g(segments),
        }
        clean, sensed = None, segments
        if found is not None:
            columns |= {"pulse_score": found.pulse_score, "impostor_score": found.impostor_score}
            if "beats" in self.checks:
                clean = CleanBeats(found, self.checks["beats"], segments, self.checks.get("motion"))
                sensed = clean.without_the_rest(segments)

        self._apply(SENSOR_CHECKS, sensed, reason)
        if found is not None and "impostor" in self.checks:
            reason[reason == ""] = self.checks["impostor"].reasons(found)[reason == ""]
        self._apply(["stft"], segments, reason)
        whole = reason == ""
        if clean is not None:
            by_beat = whole & clean.enough
            reason[whole & clean.hopeless] = "beats"
            whole &= ~by_beat & ~clean.hopeless
            self._settle(["correlation", "rate"], clean, np.arange(len(reason)), by_beat, columns)
            columns |= {
                "clean_share": clean.share,
                "partial": clean.partial & (reason == ""),
                "beat_quality": clean.mean_quality,
            }
        if whole.any():
            rows = np.flatnonzero(whole)
            self._settle(WHOLE_CHECKS, segments.take(rows), rows, whole[rows], columns)
        if found is not None and "shape" in self.checks:
            reason[found.inverted & np.isin(reason, ["beats", *WHOLE_CHECKS])] = "shape"
        return Verdicts(columns, clean)

    def _apply(self, names: Iterable[str], measured: Any, reason: np.ndarray) -> None:
        for name in names:
            if name in self.checks:
                reason[(reason == "") & ~self.checks[name].passes(measured)] = name

    def _settle(
        self,
        names: Iterable[str],
        rhythm: Rhythm,
        rows: np.ndarray,
        wanted: np.ndarray,
        columns: dict[str, np.ndarray],
    ) -> None:
        """The last checks, and the rate, for the `wanted` ones of the rows that `rhythm` has."""
        reason = np.full(len(rows), "", object)
        self._apply(names, rhythm, reason)
        beating = (reason == "") & (rhythm.slope_correlation >= RATE_CORRELATION)
        for name, values in (
            ("reason", reason),
            ("hr_bpm", np.where(beating, rhythm.hr_bpm, np.nan)),
            ("irregular", (reason == "") & rhythm.irregular),
        ):
            columns[name][rows[wanted]] = values[wanted]


def _build(name: str, given: Any) -> Any:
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
