"""How far a window's pulse lies from those that a model was trained on."""

from dataclasses import dataclass

import numpy as np

from ppg2abp.dsp.windows import Windows

SAMPLE_WINDOWS = 8000
CHUNK_WINDOWS = 1024
DECIMATION, DERIVATIVES = 4, 3
FAMILIAR_SHARE = 0.99  # of the training windows, which lie within a distance of 1
RIDGE = 1e-4  # keeps the covariance invertible
TINY = 1e-9


def _describe(windows: Windows) -> np.ndarray:
    """Return, a row for each window, the statistics of its shape that a new device changes most.

    They are the skewness of the PPG and of three derivatives, and the log of each derivative's
    spread over that of the signal it came from.
    """
    chunks = []
    for start in range(0, len(windows), CHUNK_WINDOWS):
        signal = windows.ppg[start : start + CHUNK_WINDOWS][:, ::DECIMATION]
        columns = []
        for derivative in range(DERIVATIVES + 1):
            signal = signal - signal.mean(axis=1, keepdims=True)
            spread = signal.std(axis=1) + TINY
            skewness = (signal * signal * signal).mean(axis=1) / spread**3
            columns += [skewness, np.log(spread)] if derivative > 0 else [skewness]
            signal = np.diff(signal / spread[:, None], axis=1)
        chunks.append(np.column_stack(columns))
    return np.vstack(chunks)


@dataclass
class Novelty:
    """A Mahalanobis distance, scaled so that 99% of training windows lie below 1."""

    mean: list[float]
    whitening: list[list[float]]

    @classmethod
    def fit(cls, windows: Windows) -> "Novelty":
        """Learn the mean and covariance of the training windows' shapes, from an even sample.

        The whitening is scaled so that FAMILIAR_SHARE of them lie within a distance of 1.
        """
        sample = np.linspace(0, len(windows) - 1, min(len(windows), SAMPLE_WINDOWS)).astype(int)
        values = _describe(windows.take(sample)).astype(float)
        centred = values - values.mean(axis=0)
        covariance = centred.T @ centred / len(centred) + RIDGE * np.eye(centred.shape[1])
        whitening = np.linalg.cholesky(np.linalg.inv(covariance))
        edge = np.quantile(np.linalg.norm(centred @ whitening, axis=1), FAMILIAR_SHARE) + TINY
        return cls(values.mean(axis=0).tolist(), (whitening / edge).tolist())

    def distance(self, windows: Windows) -> np.ndarray:
        """Return how far each window's shape is from those trained on. Over 1 is unfamiliar."""
        return np.linalg.norm((_describe(windows) - self.mean) @ np.array(self.whitening), axis=1)
