"""A user's own quality check."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ppg2abp.dsp.quality.segments import Segments
from ppg2abp.errors import UserError
from ppg2abp.targets import named_callable


class OwnCheck:
    """It calls `check(ppg, fs_hz)` on the windows that have passed all of our checks."""

    def __init__(self, name: str, section: Mapping[str, Any]) -> None:
        self._key = f"quality.{name}"
        _, self._check = named_callable(section, self._key, ("ppg", "fs_hz"))

    def passes(self, segments: Segments) -> np.ndarray:
        """Ask the check which windows to keep. It sees them filtered and scaled to 0..1."""
        kept = np.asarray(self._check(segments.ppg.copy(), segments.fs_hz))
        if kept.shape != (len(segments),) or kept.dtype != bool:
            raise UserError(
                f"{self._key} gave {kept.dtype} values of shape {kept.shape} for {len(segments)} "
                "windows. Have it return True or False for each."
            )
        return kept
