"""What a model knows of one kind of people: their level, how it drifts, and its own errors."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ppg2abp.calibration.intervals import Intervals
from ppg2abp.calibration.trace import LOG_SCALE
from ppg2abp.calibration.tracker import Tracker
from ppg2abp.dsp.reference import mean_pressure
from ppg2abp.errors import unknown
from ppg2abp.models.linear import Linear
from ppg2abp.models.trivial import UNFITTED_WEIGHT, Baselines
from ppg2abp.recording import POPULATIONS

NORMAL_90 = 1.645
TYPICAL_MMHG = {"awake": (124.0, 75.0), "bedside": (120.0, 62.0)}
OWN_LEVEL = 0.6  # how far a model's level is believed for a new person of the kind it trained on
# Where a tracker starts, and stays unless enough held-out people have repeated references.
# docs/methods.md says how they were chosen. A row of gains is for the model's level, its change,
# log amplitude and log heart rate: first for their quick departures, then for their slow ones.
STARTS: dict[str, dict[str, Any]] = {
    "awake": {
        "gains": [
            [[0.5, 1.0, -10, 0], [0.35, 0.5, -3, 20]],
            [[0.6, 1.0, -8, 0], [0.3, 0.5, -0.5, 15]],
        ],
        "swing_sd": [[18, 1, 3, 1.5, 2], [11, 1.5, 3, 0.7, 0.7]],
        "cuff_sd": [2, 1],
        "known_age": [0.5, 0.6],
        "unrest": [3, 5],
    },
    "bedside": {
        "gains": [[[0, 0.7, 0, 0]] * 2] * 2,
        "swing_sd": [[7, 3, 14, 10, 4], [5, 3, 6, 6, 2]],
        "cuff_sd": [2.5, 1.5],
        "known_age": [1, 1],
        "unrest": [0, 0],
    },
}


def choose_population(population: str, automatic: str) -> str:
    if population not in (*POPULATIONS, "auto"):
        raise unknown("population", population, (*POPULATIONS, "auto"))
    return automatic if population == "auto" else population


def start_tracker(name: str, mean: list[float], own_level: float, has_change: bool) -> Tracker:
    """`has_change` says whether the model has an output for change, apart from its level."""
    start = dict(STARTS[name])
    level, change, amplitude, heart_rate = np.moveaxis(np.array(start.pop("gains"), float), 2, 0)
    if not has_change and level.any():  # its level stands in for both, and must not count twice
        change = 0 * change
    gains = np.zeros((2, 2, 6))
    for target in range(2):
        gains[target, :, target], gains[target, :, 2 + target] = level[target], change[target]
    gains[..., 4], gains[..., 5] = amplitude / LOG_SCALE, heart_rate / LOG_SCALE
    centre, wide = np.array(mean[:2]), np.full(2, 1e6)
    linear = Linear(["sbp", "dbp"], -wide, wide, centre, np.ones(2), own_level * np.eye(2), centre)
    rows = gains.reshape(2, 12).tolist()
    return Tracker(linear.to_state(), rows, rows, **start)


@dataclass
class Population:
    """With `sets_level`, the uncalibrated level is the tracker's, as the model's own is for others.

    `subjects` is how many such people the checkpoint has met, and `evidence` what is known of its
    accuracy on them.
    """

    name: str
    guesses: Baselines
    tracker: Tracker
    intervals: Intervals = field(default_factory=Intervals)
    sets_level: bool = False
    subjects: int = 0
    evidence: str = ""

    def __post_init__(self) -> None:
        self.intervals.half_widths.setdefault("tracker", [[NORMAL_90] * 2])

    @classmethod
    def unmet(cls, name: str, intervals: Intervals, has_change: bool) -> "Population":
        """For a checkpoint that has met no such people. The intervals are those of its own."""
        mean = [*TYPICAL_MMHG[name], mean_pressure(*TYPICAL_MMHG[name])]
        widths = {key: each for key, each in intervals.half_widths.items() if key != "tracker"}
        guesses = Baselines(mean, [math.inf], [[UNFITTED_WEIGHT] * 3])
        tracker = start_tracker(name, mean, 0.0, has_change)
        return cls(name, guesses, tracker, Intervals(widths, intervals.age_edges_s))

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Population":
        parts = {"guesses": Baselines, "tracker": Tracker, "intervals": Intervals}
        return cls(**state | {name: kind(**state[name]) for name, kind in parts.items()})
