"""The regressions of the asymmetric sine papers and of the sech decomposition paper.

Features are means over a window's converged beats, with times in seconds. A beat with a wave under
1% of its range is left out.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from ppg2abp.dsp.windows import Windows
from ppg2abp.errors import UserError, unknown
from ppg2abp.models.features import window_features
from ppg2abp.models.linear import subset_weights
from ppg2abp.models.regression.base import (
    STRENGTH_RANGE,
    TARGETS,
    Columns,
    Regression,
    ridge_weights,
    setting,
)

BASES = ("sech", "gaussian")


class RTBP(Regression):
    """Ridge on amplitude, heart rate and the rising and falling shares of the beat."""

    families: tuple[str, ...] = ("rtbp",)
    features: tuple[str, ...] = ("amplitude", "hr_bpm", "rise_share", "fall_share")

    def __init__(self, strength: float = 1.0, paper_beats: bool = False) -> None:
        """Keep the ridge penalty, and whether beats are chosen by the sine papers' own rules."""
        self.paper_beats = paper_beats
        self.strength = setting("strength", strength, *STRENGTH_RANGE)

    def _columns(self, windows: Windows) -> Columns:
        """Return the features that this paper's regression uses, with a value for each window."""
        columns = window_features(windows, self.families, self.paper_beats)
        return {name: columns[name] for name in self.features}

    def _weights(self, z: np.ndarray, y: np.ndarray, table: pd.DataFrame) -> np.ndarray:
        """Fit the weights from standardised features to pressures by ridge, at a fixed penalty."""
        return ridge_weights(z, y, self.strength)


class SinBPM(RTBP):
    """Ridge on heart rate and the asymmetric sine's amplitude, mean and phase."""

    families = ("rtbp", "sine")
    features = ("sine_amplitude", "hr_bpm", "sine_mean", "sine_phase")


class SinBPD(RTBP):
    """Ridge on RTBP's features and stiffness, then Ridge of what is left on the distortion."""

    families = ("rtbp", "sine")
    features = (*RTBP.features, "sine_stiffness", "sine_distortion")

    def _weights(self, z: np.ndarray, y: np.ndarray, table: pd.DataFrame) -> np.ndarray:
        """Fit in the paper's two stages: all but the distortion, then the residual on that."""
        others, distortion = z[:, :-1], z[:, -1:]
        first_stage = ridge_weights(others, y, self.strength)
        second_stage = ridge_weights(distortion, y - others @ first_stage, self.strength)
        return np.vstack([first_stage, second_stage])


class BestSubset(Regression):
    """Least squares on the subset of eight wave features with the least left-one-out error.

    `subset` fixes it instead: feature names, or a list each for sbp and dbp as in `subsets`.
    """

    def __init__(
        self, basis: str = "sech", subset: Sequence[str] | Mapping[str, Sequence[str]] | None = None
    ) -> None:
        """Check the waves' `basis` and any fixed `subset`. One list serves both SBP and DBP."""
        self.basis = _checked_basis(basis)
        if subset is not None and not isinstance(subset, Mapping):
            subset = dict.fromkeys(TARGETS, subset)
        if subset is not None and not all(
            isinstance(subset.get(target), Sequence) and not isinstance(subset[target], str)
            for target in TARGETS
        ):
            raise UserError("model.subset must be a list of features, or one each for sbp and dbp.")
        self.subset = subset

    @property
    def subsets(self) -> dict[str, list[str]]:
        """Return the names of the features that the fitted model uses for sbp and for dbp."""
        table = self.coefficients()
        return {target: table["feature"][table[target] != 0].tolist() for target in TARGETS}

    def _columns(self, windows: Windows) -> Columns:
        """Return each window's mean delays, amplitudes and half widths of its beats' waves."""
        return window_features(windows, [self.basis])

    def _weights(self, z: np.ndarray, y: np.ndarray, table: pd.DataFrame) -> np.ndarray:
        """Fit SBP and DBP by least squares, each on its own subset of the features.

        That is the given subset, or else the one with the least leave-one-out error.
        """
        names = self.linear.names
        if self.subset is None:
            # The bits of the numbers from 1 to 2^n - 1 mark every subset but the empty one.
            subset_numbers = np.arange(1, 2 ** len(names))[:, None]
            masks = (subset_numbers >> np.arange(len(names))) % 2 == 1
        else:
            for name in (*self.subset["sbp"], *self.subset["dbp"]):
                if name not in names:
                    raise unknown("feature in model.subset", name, names)
            masks = np.array([np.isin(names, self.subset[target]) for target in TARGETS])
        weights, errors = subset_weights(z, y, masks)
        for_sbp, for_dbp = errors.argmin(axis=0) if self.subset is None else (0, 1)
        return np.array([weights[for_sbp, :, 0], weights[for_dbp, :, 1]]).T


class AmplitudeRatio(Regression):
    """A line in the second wave's amplitude over the first's."""

    def __init__(self, basis: str = "sech") -> None:
        """Check and keep the shape of the waves that beats are split into: sech or gaussian."""
        self.basis = _checked_basis(basis)

    def _columns(self, windows: Windows) -> Columns:
        """Return the one feature: each window's second wave's amplitude over its first's."""
        columns = window_features(windows, [self.basis])
        first, second = (columns[f"{self.basis}_amplitude_{n}"] for n in (1, 2))
        return {f"{self.basis}_amplitude_ratio": second / np.where(first > 0, first, np.nan)}

    def _weights(self, z: np.ndarray, y: np.ndarray, table: pd.DataFrame) -> np.ndarray:
        """Fit a line from the one feature to SBP and to DBP, by least squares."""
        weights, _ = subset_weights(z, y, masks=np.ones((1, 1), bool))
        return weights[0]


def _checked_basis(basis: str) -> str:
    """Return the name of the waves' shape, or raise a UserError if it is not sech or gaussian."""
    if basis not in BASES:
        raise unknown("model.basis", basis, BASES)
    return basis
