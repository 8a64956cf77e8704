"""Running models and the trivial guesses over the same windows."""

from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from ppg2abp.dsp.windows import Windows
from ppg2abp.evaluation.metrics import TARGETS, wave_errors
from ppg2abp.inference import calibration
from ppg2abp.models.estimator import Cuff, Estimate, Estimator
from ppg2abp.models.protocol import scored_rows, take_readings
from ppg2abp.models.trivial import Guesses

CHUNK_WINDOWS = 4000
#: An estimator, and the name to report for each of its calibration methods.
Contender = tuple[Estimator, Mapping[str, str]]


def chunks(windows: Windows) -> Iterator[Windows]:
    """Whole records, a few thousand windows at a time, so that waveforms fit in memory."""
    held: list[np.ndarray] = []
    count = 0
    for rows in windows.records():
        held.append(rows)
        if (count := count + len(rows)) >= CHUNK_WINDOWS:
            yield windows.take(np.concatenate(held))
            held, count = [], 0
    if held:
        yield windows.take(np.concatenate(held))


def _columns(
    windows: Windows, estimates: Mapping[str, Estimate], flat: Mapping[str, Estimate]
) -> Iterator[pd.DataFrame]:
    assert windows.abp is not None and windows.abp_unaligned is not None
    abp, unaligned = windows.abp[:], windows.abp_unaligned[:]
    for name, estimate in {**estimates, **flat}.items():
        yield pd.DataFrame({f"{name}_{t}": getattr(estimate, t) for t in TARGETS}, dtype=float)
        waves = estimate.map[:, None].astype(np.float32) if name in flat else estimate.abp
        if waves is not None:
            yield wave_errors(name, waves, abp, unaligned)


def _cuff_columns(windows: Windows, cuff: Cuff | None) -> pd.DataFrame:
    scored = np.isin(np.arange(len(windows)), scored_rows(windows, cuff))
    age_s = np.nan if cuff is None else calibration.age_s(windows, cuff)
    return pd.DataFrame({"scored": scored, "cuff_age_s": age_s})


def run_models(
    windows: Windows, contenders: list[Contender], guesses: Guesses, period_s: float | None
) -> pd.DataFrame:
    """`windows.table` with `scored`, `cuff_age_s` and each model's columns for `summarise`."""
    parts = []
    for chunk in chunks(windows):
        cuff = None if period_s is None else take_readings(chunk, period_s)
        estimates = {
            names[method]: estimate
            for estimator, names in contenders
            for method, estimate in calibration.estimate(estimator, chunk, cuff, names).items()
        }
        flat = guesses.predict(chunk.blind(), cuff, period_s or np.inf)
        columns = [chunk.table, _cuff_columns(chunk, cuff), *_columns(chunk, estimates, flat)]
        parts.append(pd.concat(columns, axis=1))
    return pd.concat(parts, ignore_index=True)
