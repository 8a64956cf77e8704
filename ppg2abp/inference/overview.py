"""A result in a few lines, as a terminal or a notebook shows it."""

import pandas as pd

from ppg2abp.inference.findings import summarised
from ppg2abp.recording import Recording

MOST_REASONS = 3


def _windows_line(windows: pd.DataFrame) -> str:
    """Say how many windows were accepted, and the commonest reasons of the others."""
    line = f"{windows['accepted'].sum():,} of {len(windows):,} accepted"
    reasons = windows["reason"][~windows["accepted"]].value_counts()[:MOST_REASONS]
    listed = ", ".join(f"{reason} {count:,}" for reason, count in reasons.items())
    return f"{line}; rejected as {listed}" if listed else line


def _pressure_line(windows: pd.DataFrame, target: str) -> str:
    """Give the median of SBP or DBP with its interval, and say if it is uncalibrated."""
    counted = summarised(windows)
    median, low, high = counted[[target, f"{target}_low", f"{target}_high"]].median()
    interval = f" (90% interval {low:.0f} to {high:.0f})" if pd.notna(low) else ""
    level = "" if counted["calibrated"].any() else ", UNCALIBRATED"
    return f"{median:.0f} mmHg{interval}{level}"


def overview(recording: Recording, windows: pd.DataFrame) -> dict[str, str]:
    """Return the main facts about a recording's estimates, as lines of text by their headings."""
    facts = {
        "recording": f"{recording.name}, {recording.duration_s:,.0f} s at {recording.fs:g} Hz",
        "windows": _windows_line(windows),
    }
    if windows["accepted"].any():
        facts["median SBP"] = _pressure_line(windows, "sbp")
        facts["median DBP"] = _pressure_line(windows, "dbp")
    if windows["hr_bpm"].notna().any():
        facts["median heart rate"] = f"{windows['hr_bpm'].median():.0f} bpm"
    return facts
