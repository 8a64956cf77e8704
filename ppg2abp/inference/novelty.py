"""How far a window's pulse lies from those that a model was trained on."""

from dataclasses import dataclass

import numpy as np

from ppg2abp.dsp.windows import Windows

SAMPLE_WINDOWS = 8000


def _describe(windows: Windows) -> np.ndarray:
    """Skewness and relative size of the PPG and three derivatives, which devices change most."""
    described = []
    for start in range(0, len(windows), 1024):
        signal, columns = windows.ppg[start : start + 1024][:, ::4], []
        for order in range(4):
            signal = signal - signal.mean(axis=1, keepdims=True)
            spread = signal.std(axis=1) + 1e-9
            columns.append((signal * signal * signal).mean(axis=1) / spread**3)
            if order:
                columns.append(np.log(spread))
            signal = np.diff(signal / spread[:, None], axis=1)
        described.append(np.column_stack(columns))
    return np.vstack(described)


@dataclass
class Novelty:
    """A Mahalanobis distance, scaled so that 99% of training windows lie below 1."""

    mean: list[float]
    whitening: list[list[float]]

    @classmethod
    def fit(cls, windows: Windows) -> "Novelty":
        sample = np.linspace(0, len(windows) - 1, min(len(windows), SAMPLE_WINDOWS)).astype(int)
        values = _describe(windows.take(sample)).astype(float)
        centred = values - values.mean(axis=0)
        covariance = centred.T @ centred / len(centred) + 1e-4 * np.eye(centred.shape[1])
        whitening = np.linalg.cholesky(np.linalg.inv(covariance))
        edge = np.quantile(np.linalg.norm(centred @ whitening, axis=1), 0.99) + 1e-9
        return cls(values.mean(axis=0).tolist(), (whitening / edge).tolist())

    def distance(self, windows: Windows) -> np.ndarray:
        return np.linalg.norm((_describe(windows) - self.mean) @ np.array(self.whitening), axis=1)
