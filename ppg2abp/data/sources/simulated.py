"""The built-in simulator as a data set."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from ppg2abp.data.simulator import person, simulate
from ppg2abp.data.sources.entry import Entry, Listing
from ppg2abp.errors import Note, UserError
from ppg2abp.recording import Recording

NOTE = Note("simulated", "SIMULATED data: these figures say nothing about real people.")


def _load(settings: dict[str, Any], channels: Sequence[str] = ()) -> list[tuple[float, Recording]]:
    """Simulate one subject's recording, as a record's one piece."""
    return [(0.0, simulate(**settings, channels=channels))]


def list_simulated(
    subjects: int = 24,
    duration_s: float = 240.0,
    seed: int = 0,
    fs_hz: float = 125.0,
    noise: float = 0.02,
    motion: float = 0.05,
    demographics: bool = False,
) -> Listing:
    """List one simulated recording for each subject. `motion` is the share of time spent moving."""
    if subjects < 1 or duration_s < 2 or not 0 <= motion <= 1:
        raise UserError("data=simulated needs subjects >= 1, duration_s >= 2 and motion in 0..1.")
    settings = {"duration_s": duration_s, "fs_hz": fs_hz, "noise": noise, "motion": motion}
    entries = []
    for subject in range(subjects):
        name = f"simulated-{seed}-{subject:03d}"
        load = partial(_load, {"subject": subject, "seed": seed, **settings})
        known = person(subject, seed) if demographics else {}
        entries.append(Entry(name, name, load, version=repr(settings), demographics=known))
    return Listing(entries, [NOTE], "bedside")
