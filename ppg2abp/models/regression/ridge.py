"""Ridge on all gain-free features, without and with cuff readings."""

from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.dsp.inputs import Inputs
from ppg2abp.dsp.windows import Windows
from ppg2abp.errors import UserError
from ppg2abp.models.cuff import NO_READING, Cuff
from ppg2abp.models.estimator import Estimate
from ppg2abp.models.features import window_features
from ppg2abp.models.linear import Linear, choose_strengths
from ppg2abp.models.regression.base import (
    STRENGTH_RANGE,
    TARGETS,
    Columns,
    Regression,
    coefficient_table,
    numbers,
    reference,
    ridge_weights,
    setting,
)
from ppg2abp.recording import DEMOGRAPHICS

# Scaling a feature up by this much divides its ridge penalty by the square.
READING_BOOST = 10.0
MAX_PAIRS_PER_WINDOW = 20


class Ridge(Regression):
    """Ridge on every feature that is free of the sensor's gain.

    `strength` is the penalty per training window; None chooses it on held-out training subjects.
    `clip` is the share of training values beyond which a feature is clipped, at each end.
    """

    def __init__(
        self, strength: float | None = None, clip: float = 0.01, demographics: bool = False
    ) -> None:
        """Check the settings. With `demographics`, age, sex, height and weight are features too."""
        self.strength = None if strength is None else setting("strength", strength, *STRENGTH_RANGE)
        self.clip = setting("clip", clip, 0, 0.25)
        self.inputs = Inputs(("ppg", *(DEMOGRAPHICS if demographics else ())))

    def _columns(self, windows: Windows) -> Columns:
        """Return each window's gain-free pulse features, and the person's details if wanted."""
        person = {name: numbers(windows.table, name) for name in self.inputs.among(DEMOGRAPHICS)}
        return window_features(windows, ["shape"]) | person

    def _weights(self, z: np.ndarray, y: np.ndarray, table: pd.DataFrame) -> np.ndarray:
        """Fit the weights by ridge, at the given penalty or one chosen on held-out subjects."""
        if self.strength is not None:
            return ridge_weights(z, y, self.strength * len(z))
        subjects = pd.factorize(table["subject"])[0] if "subject" in table else np.zeros(len(z))
        return ridge_weights(z, y, choose_strengths(z, y, subjects) * len(z))


class CalibratedRidge(Ridge):
    """Ridge for the change since the latest cuff reading; plain `Ridge` before the first.

    It learns from `pairs` random pairs of an earlier and a later window of one record. The reading
    and the features enter in proportion to the reading's age, which is half at `half_age_s`.
    """

    uses_cuff = True
    change: Linear
    oldest_s: float

    def __init__(
        self,
        strength: float | None = None,
        clip: float = 0.01,
        demographics: bool = False,
        pairs: int = 60_000,
        half_age_s: float = 300.0,
        seed: int = 0,
    ) -> None:
        """Check the settings of the plain ridge, and of the training pairs for the change."""
        super().__init__(strength, clip, demographics)
        self.pairs = int(setting("pairs", pairs, 10, 1e6))
        self.half_age_s = setting("half_age_s", half_age_s, 1, 1e6)
        self.seed = int(setting("seed", seed, 0, 2**32))

    def fit(self, windows: Windows) -> None:
        """Fit the plain ridge, and a second one for the change in pressure since a reading.

        The second learns from pairs of windows of one record. The earlier one's reference stands in
        for a cuff reading.
        """
        super().fit(windows)
        then, now = _draw_pairs(windows, self.pairs, np.random.default_rng(self.seed))
        y, start_s = reference(windows), numbers(windows.table, "start_s")
        self.oldest_s = float((start_s[now] - start_s[then]).max())
        design = self._design(windows, self._columns(windows), then, now, y[then])
        self.change = Linear.scaled_for(design, y[now] - y[then], self.clip)
        z = self.change.standardise(design)
        centred_change = y[now] - y[then] - self.change.intercept
        # The pull back from the reading is plain, and must not share the many features' penalty.
        boost = np.where([name.startswith("reading") for name in design], READING_BOOST, 1.0)
        weights = self._weights(z * boost, centred_change, windows.table.iloc[now])
        self.change.weights = weights * boost[:, None]

    def predict(self, windows: Windows, cuff: Cuff | None = None) -> Estimate:
        """Estimate the latest reading plus the change since then; before any, the plain ridge."""
        columns = self._columns(windows)
        pressures = self.linear(columns)
        if cuff:
            now = np.flatnonzero(cuff.latest != NO_READING)
            then, reading = cuff.row[cuff.latest[now]], cuff.held[now]
            pressures[now] = reading + self.change(
                self._design(windows, columns, then, now, reading)
            )
        return self._estimate(pressures)

    def coefficients(self) -> pd.DataFrame:
        """Return the weights, in mmHg per SD of each feature, of the change since the reading."""
        return coefficient_table(self.change)

    def state_dict(self) -> dict[str, Any]:
        """Return both ridges, and the oldest reading that was trained on, for a checkpoint."""
        return super().state_dict() | {"change": self.change.to_state(), "oldest_s": self.oldest_s}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Restore both ridges from a checkpoint's `state`."""
        super().load_state_dict(state)
        self.change, self.oldest_s = Linear.from_state(state["change"]), state["oldest_s"]

    def _design(
        self,
        windows: Windows,
        columns: Columns,
        then: np.ndarray,
        now: np.ndarray,
        reading: np.ndarray,
    ) -> Columns:
        """Build the features for the change in pressure from the windows `then` to those `now`.

        They are how each pulse feature has changed, the `reading` taken then, and its age. The
        reading and the present features also enter times that age, so that the estimate can move
        from an old reading to what the pulse alone says.
        """
        start_s, amplitude = (numbers(windows.table, name) for name in ("start_s", "amplitude"))
        age_s = np.clip(start_s[now] - start_s[then], 0, self.oldest_s)
        age = age_s / (age_s + self.half_age_s)  # 0 for a fresh reading, and towards 1
        log_amplitude = np.log(np.where(amplitude > 0, amplitude, np.nan))
        amplitude_change = log_amplitude[now] - log_amplitude[then]
        design = {"reading_age": age, "log_amplitude_ratio": amplitude_change}
        reading_above_mean = reading - self.linear.intercept
        for target, values in zip(TARGETS, reading_above_mean.T, strict=True):
            design |= {f"reading_{target}": values, f"reading_{target}_by_age": values * age}
        for name, z in zip(self.linear.names, self.linear.standardise(columns).T, strict=True):
            design[f"{name}_by_age"] = z[now] * age
            if name not in DEMOGRAPHICS:
                known = np.isfinite(columns[name])
                design[f"{name}_change"] = np.where(known[now] & known[then], z[now] - z[then], 0)
        return design


def _draw_pairs(
    windows: Windows, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draw up to `count` random pairs of an earlier and a later window of the same record.

    Returns the rows of the earlier and of the later ones. Half the gaps are uniform, and half
    uniform in their log, so that both fresh and old readings are learnt from.
    """
    records = list(windows.records())
    rows = np.concatenate(records)
    windows_before = np.concatenate([np.arange(len(record)) for record in records])
    if not windows_before.any():
        raise UserError(
            "ridge_calibrated needs records with two or more usable windows, and these have one "
            "each. Use model=ridge."
        )
    count = min(count, MAX_PAIRS_PER_WINDOW * len(rows))
    later = np.sort(rng.choice(np.flatnonzero(windows_before), count))
    longest_gap = windows_before[later]
    share, is_uniform = rng.random(count), rng.random(count) < 0.5
    gap = np.where(is_uniform, 1 + share * longest_gap, (longest_gap + 1) ** share).astype(np.intp)
    return rows[later - np.minimum(gap, longest_gap)], rows[later]
