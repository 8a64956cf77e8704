"""What a model knows of one kind of people: their level, how it drifts, and its own errors."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ppg2abp.calibration.intervals import Intervals
from ppg2abp.calibration.trace import LOG_SCALE, SIGNALS, Trace
from ppg2abp.calibration.tracker import DAY_S, Tracker
from ppg2abp.dsp.reference import mean_pressure
from ppg2abp.errors import Note, unknown
from ppg2abp.models.linear import Linear
from ppg2abp.models.trivial import UNFITTED_WEIGHT, Baselines
from ppg2abp.recording import AMBULATORY_HOURS, POPULATIONS

NORMAL_90 = 1.645
TYPICAL_MMHG = {"awake": (124.0, 75.0), "ambulatory": (124.0, 75.0), "bedside": (120.0, 62.0)}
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
        "unusual_levels": False,
    },
    "bedside": {
        "gains": [[[0, 0.7, 0, 0]] * 2] * 2,
        "swing_sd": [[7, 3, 14, 10, 4], [5, 3, 6, 6, 2]],
        "cuff_sd": [2.5, 1.5],
        "known_age": [1, 1],
        "unrest": [0, 0],
    },
}
# Readings of someone up and about have an SD of about 10/8.5 mmHg around their own daytime mean.
STARTS["ambulatory"] = STARTS["awake"] | {
    "swing_sd": [[13, 3, 7, 6, 4], [8.5, 2, 6, 5, 3]],
    "cuff_sd": [5, 4],
    "known_age": [0.85, 0.9],
    "unrest": [0, 0],
    "unusual_levels": True,
}
AMBULATORY = Note(
    "ambulatory",
    "People are taken to be up and about (population=ambulatory), as they are by default in "
    f"Aurora-BP and with a wearable's file of {AMBULATORY_HOURS} hours or more. For people at "
    "rest, give population=awake.",
)
FEW_READINGS, ENOUGH_READINGS, READING_GAP_H = 3, 8, 2  # the examples in `few_readings_note`


def choose_population(population: str, automatic: str) -> str:
    """Check the setting `population`, and return it, or `automatic` if it is `auto`."""
    if population not in (*POPULATIONS, "auto"):
        raise unknown("population", population, (*POPULATIONS, "auto"))
    return automatic if population == "auto" else population


def start_tracker(name: str, mean: list[float], own_level: float, has_change: bool) -> Tracker:
    """Make a Kalman filter for calibration, with the hand-set values for the population `name`.

    Without a cuff reading, it takes a person's lasting pressure to be the population's `mean`,
    moved by the share `own_level` towards the model's estimate. `has_change` says whether the model
    has a separate output for changes of pressure within a person.
    """
    start = dict(STARTS[name])
    level, change, amplitude, heart_rate = np.moveaxis(np.array(start.pop("gains"), float), 2, 0)
    if not has_change and level.any():  # its level stands in for both, and must not count twice
        change = np.zeros_like(change)
    gains = np.zeros((2, 2, len(SIGNALS)))  # by pressure, quick or slow departure, and signal
    for number, target in enumerate(("sbp", "dbp")):
        gains[number, :, SIGNALS.index(target)] = level[number]
        gains[number, :, SIGNALS.index(f"{target}_change")] = change[number]
    gains[..., SIGNALS.index("amplitude")] = amplitude / LOG_SCALE
    gains[..., SIGNALS.index("heart_rate")] = heart_rate / LOG_SCALE
    centre, unclipped = np.array(mean[:2]), np.full(2, 1e6)
    weights = own_level * np.eye(2)
    linear = Linear(["sbp", "dbp"], -unclipped, unclipped, centre, np.ones(2), weights, centre)
    rows = gains.reshape(2, -1).tolist()
    return Tracker(linear.to_state(), rows, rows, **start)


def _widened(intervals: Intervals, tracker: Tracker) -> Intervals:
    """Return other people's intervals, made at least as wide as a tracker's spreads imply.

    The tracker's own are left out, since they were in multiples of other spreads.
    """
    oldest_s = np.array([*intervals.age_edges_s, DAY_S])  # in each band of a reading's age
    half_widths = {}
    for method, widths in intervals.half_widths.items():
        if method in ("none", "demographics"):
            variance = tracker.swing_variances(method == "demographics").sum(axis=1)
            least_sd = np.sqrt(variance + np.square(tracker.cuff_sd))
        else:
            least_sd = tracker.held_reading_sd(oldest_s)
        if method != "tracker":
            half_widths[method] = np.maximum(widths, NORMAL_90 * least_sd).tolist()
    return Intervals(half_widths, intervals.age_edges_s)


@dataclass
class Population:
    """What a checkpoint knows of people at rest, of people up and about, or of patients.

    `guesses` are its baselines. With `sets_level`, the estimate without a reading is the
    tracker's, because the model learnt its own level on other people. `subjects` is how many such
    people the checkpoint has met, and `evidence` what is known of its accuracy on them.
    """

    name: str
    guesses: Baselines
    tracker: Tracker
    intervals: Intervals = field(default_factory=Intervals)
    sets_level: bool = False
    subjects: int = 0
    evidence: str = ""

    def __post_init__(self) -> None:
        """Let the tracker's 90% intervals be a normal distribution's, until errors are fitted."""
        self.intervals.half_widths.setdefault("tracker", [[NORMAL_90] * 2])

    @classmethod
    def unmet(cls, name: str, intervals: Intervals, has_change: bool) -> "Population":
        """Make default baselines and calibration for a population that a model never trained on.

        The typical pressures of the population `name` are used. The `intervals` are borrowed from
        the people it did train on. `has_change` says whether the model has a separate output for
        changes of pressure within a person.
        """
        mean = [*TYPICAL_MMHG[name], mean_pressure(*TYPICAL_MMHG[name])]
        widths = {key: each for key, each in intervals.half_widths.items() if key != "tracker"}
        guesses = Baselines(mean, [math.inf], [[UNFITTED_WEIGHT] * 3])
        tracker = start_tracker(name, mean, 0.0, has_change)
        return cls(name, guesses, tracker, Intervals(widths, intervals.age_edges_s))

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> "Population":
        """Rebuild a population from the dict that a checkpoint stores."""
        parts = {"guesses": Baselines, "tracker": Tracker, "intervals": Intervals}
        return cls(**state | {name: kind(**state[name]) for name, kind in parts.items()})

    def derived(self, name: str) -> "Population":
        """Return the same people as the population `name`, in which pressure swings differently.

        Their level, their baselines and what their pulse's changes are worth stay as they are.
        """
        spreads = {key: value for key, value in STARTS[name].items() if key != "gains"}
        tracker = replace(self.tracker, **spreads)
        evidence = ""
        if self.evidence and name == "ambulatory":
            evidence = f"It was tested only on people at rest. {self.evidence}"
        intervals = _widened(self.intervals, tracker)
        return replace(self, name=name, tracker=tracker, intervals=intervals, evidence=evidence)

    def few_readings_note(self, has_age: bool) -> Note:
        """Say how well one cuff reading fixes a person's usual pressure, and how well more do."""

        def within(readings: int) -> str:
            """Return the 90% half widths of the usual SBP and DBP after so many readings."""
            sd = self.tracker.usual_pressure_sd(readings, 3600 * READING_GAP_H, has_age)
            return "±{:.0f}/{:.0f}".format(*NORMAL_90 * sd)

        return Note(
            "few_readings",
            "One cuff reading is weak evidence of someone who is up and about: it gives their "
            f"usual pressure to {within(1)} mmHg (90%). Taken {READING_GAP_H} hours apart, "
            f"{FEW_READINGS} readings would give {within(FEW_READINGS)}, and {ENOUGH_READINGS} "
            f"would give {within(ENOUGH_READINGS)}. After a reading the estimates ease towards the "
            "population's level for some hours, which can look like a trend.",
        )

    def uncalibrated_half_width(self, trace: Trace) -> np.ndarray:
        """Return each window's 90% half widths with no reading. Knowing the age narrows them."""
        no_reading_s = np.full(len(trace), np.nan)
        half_width = self.intervals.half_width("none", no_reading_s)
        if "demographics" in self.intervals.half_widths:
            has_age = np.isfinite(trace.person[:, 0])
            half_width[has_age] = self.intervals.half_width("demographics", no_reading_s[has_age])
        return half_width


def completed(stored: Mapping[str, Population]) -> dict[str, Population]:
    """Return a checkpoint's populations, with `awake` or `ambulatory` derived from the other."""
    every = dict(stored)
    for name, other in (("awake", "ambulatory"), ("ambulatory", "awake")):
        if name not in every:
            every[name] = stored[other].derived(name)
    return every
