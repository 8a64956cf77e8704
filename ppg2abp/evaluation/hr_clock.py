"""A baseline from heart rate and the time of day, which any fitness band knows.

It moves the held reading, or without one the best estimate of the level, by their change since.
"""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ppg2abp.calibration.evidence import Evidence
from ppg2abp.calibration.trace import LOG_SCALE, SIGNALS
from ppg2abp.data.days import periods
from ppg2abp.dsp.reference import mean_pressure
from ppg2abp.models.estimator import Estimate

RESTING_BPM = 70.0
# mmHg of SBP and DBP for a unit of log heart rate, for sleep, and for the day's sine and cosine.
# With a sixth less heart rate, sleep then lowers both by about 15, as it does the ambulatory
# thresholds.
USUAL_GAINS = ((20.0, 20.0), (-11.0, -11.0), (0.0, 0.0), (0.0, 0.0))
# The usual gains count as five people in whom each feature has its typical variance.
USUAL_WEIGHT = 5 * np.diag([0.01, 0.2, 0.5, 0.5])


def _features(log_bpm: np.ndarray, clock: pd.DataFrame, ago_s: np.ndarray | float) -> np.ndarray:
    """Return the inputs for guessing pressure from heart rate and the time of day.

    They are log heart rate relative to rest, whether the person is asleep, and the hour as a sine
    and a cosine. The hour is taken `ago_s` before each window's in `clock`.
    """
    hour = (clock["hour"].to_numpy() - ago_s / 3600) % 24
    period = periods(hour, clock["sleep_h"], clock["wake_h"])
    # Between the clock's day and its night, a person is as likely awake as asleep.
    asleep = np.where(period == "", 0.5 * np.isfinite(hour), period == "asleep")
    angle = 2 * np.pi * hour / 24
    columns = [log_bpm - np.log(RESTING_BPM), asleep, np.sin(angle), np.cos(angle)]
    return np.nan_to_num(np.column_stack(columns))


@dataclass
class HrClock:
    gains: np.ndarray = field(default_factory=lambda: np.array(USUAL_GAINS))

    @classmethod
    def fit(cls, table: pd.DataFrame, clock: pd.DataFrame) -> "HrClock":
        """Regress SBP and DBP on heart rate, sleep and the time of day, within each person.

        `table` has the windows and `clock` their times of day. The coefficients are pulled towards
        typical values, and every person counts alike, however many windows they have.
        """
        known = table[["ref_sbp", "hr_bpm"]].notna().all(axis=1)
        table, clock = table[known], clock[known]
        features = _features(np.log(table["hr_bpm"].to_numpy(float)), clock, 0.0)
        both = pd.DataFrame(np.hstack([features, table[["ref_sbp", "ref_dbp"]]]))
        people = both.groupby(table["subject"].to_numpy())
        centred = (both - people.transform("mean")).div(people.transform("size") ** 0.5, axis=0)
        x, y = np.hsplit(centred.to_numpy(), [features.shape[1]])
        return cls(np.linalg.solve(x.T @ x + USUAL_WEIGHT, x.T @ y + USUAL_WEIGHT @ USUAL_GAINS))

    def predict(self, evidence: Evidence, clock: pd.DataFrame, level: Estimate) -> Estimate:
        """Estimate pressure as the last cuff reading plus the effect of heart rate and the hour.

        The effect is that of their change since the reading. A window with no reading starts from
        `level`, a guess of the person's usual pressure, and its heart rate is compared with a
        resting one. `clock` has each window's `hour`, `sleep_h` and `wake_h`.
        """
        rate, calibrated = SIGNALS.index("heart_rate"), evidence.calibrated
        change = _features(evidence.trace.recent[:, rate] / LOG_SCALE, clock, 0.0)
        at_reading = evidence.history.pulse.recent[evidence.latest[calibrated], rate] / LOG_SCALE
        change[calibrated] -= _features(at_reading, clock[calibrated], evidence.age_s[calibrated])
        start = np.where(calibrated[:, None], evidence.cuff.held, level.pressures)
        sbp, dbp = (start + change @ self.gains).T
        return Estimate(sbp, dbp, mean_pressure(sbp, dbp))
