"""Composing checks from a config, and the verdict on each window."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ppg2abp.dsp.learnt.detection import Detection
from ppg2abp.dsp.learnt.networks import load_networks
from ppg2abp.dsp.quality.beatwise import BeatLimits, CleanBeats, Impostor
from ppg2abp.dsp.quality.motion import Motion, Swing, motion_g
from ppg2abp.dsp.quality.own_check import OwnCheck
from ppg2abp.dsp.quality.pulse import Correlation, Noise, Rate, Rhythm, Shape
from ppg2abp.dsp.quality.segments import Segments
from ppg2abp.dsp.quality.sensor import Clipped, Flat
from ppg2abp.dsp.quality.stft import Count, Stft
from ppg2abp.dsp.quality.thresholds import as_mapping, from_thresholds
from ppg2abp.dsp.rows import skewness
from ppg2abp.errors import unknown

# Under a lax gate, unlike "beats" are accepted too; their rate would mean nothing.
RATE_CORRELATION = 0.75


@dataclass(frozen=True)
class NetworkChoice:
    """Which fit of the learnt networks a gate uses."""

    version: int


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
    "beats": BeatLimits,
    "camera": BeatLimits,
    **WHOLE_CHECKS,
    "networks": NetworkChoice,
}


class Gate:
    """The checks that a quality config turns on. Building one checks the config.

    A window with enough clean beats is judged on those. Any other must pass as a whole.
    """

    def __init__(self, quality: Mapping[str, Any], by_camera: bool = False) -> None:
        own = {}
        for name, section in as_mapping(quality, "quality").items():
            if name not in CHECKS and isinstance(section, Mapping) and "_target_" in section:
                own[name] = OwnCheck(name, section)
            elif name not in CHECKS:
                raise unknown("quality check", name, CHECKS)
        self.own_checks = own
        self.checks = {
            name: _build_check(name, quality[name])
            for name in CHECKS
            if quality.get(name) is not None
        }
        # Settings that name no version were stored when there was only the first.
        self.networks = load_networks(self.checks.pop("networks", NetworkChoice(1)).version)
        if by_camera and self.judges_beats and "camera" in self.checks:
            self.checks["beats"] = self.checks["camera"]

    @property
    def judges_beats(self) -> bool:
        """Whether a window can be accepted for its clean beats, and not only as a whole."""
        return "beats" in self.checks

    @property
    def uses_networks(self) -> bool:
        """Whether any check needs the learnt networks, which score beats and recognise a pulse."""
        return self.judges_beats or "impostor" in self.checks

    def judge(
        self, segments: Segments, found: Detection | None
    ) -> tuple[dict[str, np.ndarray], CleanBeats | None]:
        """Accept or reject each window of a batch, and measure its heart rate and its quality.

        `found` holds the beats and scores from the learnt networks, if they ran. A window with
        enough clean beats is judged on those, and any other as a whole. Returns the results by
        column, and the clean beats if they were sought. `reason` names the first check that a
        window fails, and is "" if it is accepted.
        """
        columns = {
            "hr_bpm": np.full(len(segments), np.nan),
            "skewness": skewness(segments.ppg),
            "irregular": np.zeros(len(segments), bool),
            "motion_g": motion_g(segments),
        }
        clean = None
        if found is not None:
            columns |= {"pulse_score": found.pulse_score, "impostor_score": found.impostor_score}
            if self.judges_beats:
                clean = CleanBeats(found, self.checks["beats"], segments, self.checks.get("motion"))

        reason = columns["reason"] = self._screen(segments, found, clean)
        undecided = reason == ""
        if clean is not None:
            reason[undecided & clean.hopeless] = "beats"
            by_beat = undecided & clean.enough
            for name, values in self._judge_rhythm(["correlation", "rate"], clean).items():
                columns[name][by_beat] = values[by_beat]
            undecided &= ~clean.enough & ~clean.hopeless
            columns["clean_share"], columns["beat_quality"] = clean.share, clean.mean_quality
            columns["partial"] = clean.partial & (reason == "")
        if undecided.any():
            for name, values in self._judge_rhythm(WHOLE_CHECKS, segments.take(undecided)).items():
                columns[name][undecided] = values
        if found is not None and "shape" in self.checks:
            # Being upside down is the cause of whichever later check such a window failed.
            reason[found.inverted & np.isin(reason, ["beats", *WHOLE_CHECKS])] = "shape"
        for name, check in self.own_checks.items():
            if len(passed := np.flatnonzero(reason == "")):
                failed = passed[~check.passes(segments.take(passed))]
                reason[failed], columns["hr_bpm"][failed] = name, np.nan
        return columns, clean

    def _screen(
        self, segments: Segments, found: Detection | None, clean: CleanBeats | None
    ) -> np.ndarray:
        """Run the first checks: sensor faults, movement, signals that are no pulse, and STFT.

        Returns the reason why each window is rejected, or "" if it has passed so far.
        """
        # A wholly flat window cannot be scaled, so never passes.
        reason = np.where(np.ptp(segments.ppg, axis=1) > 0, "", "flat").astype(object)
        # The part of a window that will be left out may well be flat, clipped or shaken.
        kept = segments if clean is None else clean.without_spoilt_parts(segments)
        self._note_failures(SENSOR_CHECKS, kept, reason)
        if found is not None and "impostor" in self.checks:
            reason = np.where(reason == "", self.checks["impostor"].reasons(found), reason)
        self._note_failures(["stft"], segments, reason)
        return reason

    def _judge_rhythm(self, names: Iterable[str], rhythm: Rhythm) -> dict[str, np.ndarray]:
        """Run the named checks on the windows' beats; return `reason`, `hr_bpm` and `irregular`.

        `reason` is the first check that a window fails, or "". A heart rate is given only for a
        window that passes, and whose beats are alike enough for it to be trusted.
        """
        reason = np.full(len(rhythm.hr_bpm), "", object)
        self._note_failures(names, rhythm, reason)
        accepted = reason == ""
        has_rate = accepted & (rhythm.slope_correlation >= RATE_CORRELATION)
        return {
            "reason": reason,
            "hr_bpm": np.where(has_rate, rhythm.hr_bpm, np.nan),
            "irregular": accepted & rhythm.irregular,
        }

    def _note_failures(self, names: Iterable[str], measured: Any, reason: np.ndarray) -> None:
        """Write into each empty `reason` the first of the named checks that its window fails."""
        for name in names:
            if name in self.checks:
                reason[(reason == "") & ~self.checks[name].passes(measured)] = name


def _build_check(name: str, given: Any) -> Any:
    """Build the check of this name from its section of a quality config."""
    key = f"quality.{name}"
    if name == "noise":  # its patterns have names of the user's choosing
        return Noise(as_mapping(given, key), key)
    return from_thresholds(CHECKS[name], as_mapping(given, key), key)
