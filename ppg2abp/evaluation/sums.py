"""Sums of errors by subject. Every figure follows from them, so windows can be scored in pieces.

The input is a table with a row for each scored window: ref_sbp, ref_dbp, ref_map, and for each
model NAME the columns NAME_sbp, NAME_dbp and NAME_map. NAME_sbp_low, NAME_sbp_high, NAME_sbp_sd,
NAME_sbp_change and NAME_wave_* are optional.

A *term* is what one window adds to one sum. Most are named after the figure that is their mean:
the term `mae` is a window's absolute error, `me` its error, and `mse` its squared error.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ppg2abp.evaluation.standards import BHS_LIMITS_MMHG
from ppg2abp.evaluation.uncertainty import uncertainty_terms
from ppg2abp.evaluation.waveform import detail_terms

TARGETS = ("sbp", "dbp", "map")
WAVE_PARTS = ("mae", "me", "mse", "r", "mae_unaligned")
COUNT = ("ref", "", "n")  # the column that counts windows
CENTRE_MMHG = 100.0  # taken off the reference before squaring, which keeps the sums exact enough
ZONE_MMHG = 5.0  # a smaller true change may be the reference's noise, so it has no direction
UNMOVED_MMHG = 1e-3
MAX_WAITING = 16
#: One model's terms for one target, or their sums, by the term's name.
Terms = dict[str, np.ndarray]
#: By model and target, the sums of its terms, as arrays of (seeds, subjects).
SubjectSums = dict[tuple[str, str], Terms]


def wave_errors(
    name: str, waves: np.ndarray, abp: np.ndarray, unaligned: np.ndarray
) -> dict[str, np.ndarray]:
    """Return the errors of each window's estimated wave, as the columns NAME_wave_*.

    The arrays are (windows, samples); a flat line may be given as one sample. `abp` is the
    reference in step with the PPG, and `unaligned` as recorded. Their NaN samples are skipped.
    """
    known, known_unaligned = np.isfinite(abp), np.isfinite(unaligned)
    samples = np.where(known.any(axis=1), known.sum(axis=1), np.nan)
    samples_unaligned = np.where(
        known.any(axis=1), np.maximum(known_unaligned.sum(axis=1), 1), np.nan
    )
    mask = True if known.all() else known  # an array as the mask slows every sum down

    def mean(values: np.ndarray) -> np.ndarray:
        """Average each window's values over its samples that have a reference."""
        return np.sum(values, axis=1, where=mask) / samples

    error = waves - abp
    centred_waves = waves - waves.mean(axis=1, keepdims=True)
    centred_abp = abp - mean(abp)[:, None].astype(np.float32)
    sd_product = np.sqrt(np.mean(centred_waves**2, axis=1) * mean(centred_abp**2))
    unaligned_error = np.sum(np.abs(waves - unaligned), axis=1, where=known_unaligned)
    columns = {
        "mae": mean(np.abs(error)),
        "me": mean(error),
        "mse": mean(error**2),
        "r": mean(centred_waves * centred_abp) / np.where(sd_product > 0, sd_product, np.nan),
        "mae_unaligned": unaligned_error / samples_unaligned,
    }
    return {f"{name}_wave_{part}": values for part, values in columns.items()}


def _change_terms(estimated: np.ndarray, true: np.ndarray) -> Terms:
    """Compare estimated changes in pressure with the true ones, as values to sum over windows.

    `changes` and `large_changes` count them, and `change_error` is the absolute error. `agrees` is
    1 where a large true change was estimated in the right direction, and a half, as for a coin's
    toss, where the estimate did not move. A window at which no change ends is NaN in both inputs.
    """
    large = np.abs(true) >= ZONE_MMHG
    agrees = np.where(np.abs(estimated) < UNMOVED_MMHG, 0.5, np.sign(estimated) == np.sign(true))
    return {
        "changes": np.isfinite(true),
        "change_error": np.abs(estimated - true),
        "large_changes": large,
        "agrees": np.where(large, agrees, 0),
    }


def _pressure_terms(table: pd.DataFrame, name: str, target: str) -> Terms:
    """Return each window's error in one model's SBP, DBP or MAP, in the forms that get summed.

    Most are named after the figure that is their mean: `mae` is the absolute error, `me` the signed
    one and `mse` its square. Any intervals, SDs and changes of the model are scored too.
    """
    reference = table[f"ref_{target}"].to_numpy(float)
    error = table[f"{name}_{target}"].to_numpy(float) - reference
    absolute = np.abs(error)
    found = {
        "mae": absolute,
        "me": error,
        "mse": error**2,
        "error_times_ref": error * (reference - CENTRE_MMHG),
        "relative_error": absolute / reference,
        **{f"within_{limit}": absolute <= limit for limit in BHS_LIMITS_MMHG},
    }
    if f"{name}_{target}_low" in table:
        low, high = (table[f"{name}_{target}_{end}"].to_numpy(float) for end in ("low", "high"))
        found["half_width"] = (high - low) / 2
        found["inside_interval"] = (low <= reference) & (reference <= high)
        found["has_interval"] = np.isfinite(high - low)
    if f"{name}_{target}_sd" in table:
        found |= uncertainty_terms(error, table[f"{name}_{target}_sd"].to_numpy(float))
    if f"{name}_{target}_change" in table:
        estimated_change = table[f"{name}_{target}_change"].to_numpy(float)
        found |= _change_terms(estimated_change, table[f"ref_{target}_change"].to_numpy(float))
    return found


def _waveform_terms(table: pd.DataFrame, name: str) -> Terms:
    """Return the errors of one model's wave against the arterial one in each window, to be summed.

    `n` and `n_r` mark the windows that have an error and a correlation, so that their sums are the
    counts to divide by.
    """
    found = {part: table[f"{name}_wave_{part}"].to_numpy() for part in WAVE_PARTS}
    return found | {"n": np.isfinite(found["mae"]), "n_r": np.isfinite(found["r"])}


def terms(table: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """Return each window's errors in the forms whose sums give the MAE, bias, r and other figures.

    Keeping only sums lets a large data set be scored in batches. The columns are keyed by (model,
    target, quantity), and the reference is the model `ref`. A name with no estimates in the table
    is skipped, and NaN adds nothing to a sum.
    """
    by_model: dict[tuple[str, str], Terms] = {}
    for target in TARGETS:
        centred = table[f"ref_{target}"].to_numpy(float) - CENTRE_MMHG
        by_model["ref", target] = {"centred": centred, "centred_squared": centred**2}
        for name in names:
            if f"{name}_{target}" in table:
                by_model[name, target] = _pressure_terms(table, name, target)
    for name in names:
        if f"{name}_wave_mae" in table:
            by_model[name, "waveform"] = _waveform_terms(table, name)
        for part, part_terms in detail_terms(table, name).items():
            by_model[name, part] = part_terms
    columns = {COUNT: np.ones(len(table))}
    for (name, target), model_terms in by_model.items():
        columns |= {(name, target, term): values for term, values in model_terms.items()}
    values = np.array(list(columns.values()), float).T
    return pd.DataFrame(values, table.index, pd.MultiIndex.from_tuples(columns), copy=False)


def summed_by(sums: pd.DataFrame, *keys: str) -> pd.DataFrame:
    """Add up the rows that agree in these levels of the index, in their order of appearance."""
    return sums.groupby(level=list(keys), observed=True, sort=False).sum()


class Sums:
    """Running sums of `terms`, with a row for each combination of some keys."""

    def __init__(self) -> None:
        self._parts: list[pd.DataFrame] = []

    def __bool__(self) -> bool:
        return bool(self._parts)

    def add(self, values: pd.DataFrame, keys: Sequence[pd.Series]) -> None:
        """Add each row of `values` to the sums of its keys, such as its subject and fold."""
        self._parts.append(values.groupby(list(keys), observed=True, sort=False).sum())
        if len(self._parts) > MAX_WAITING:  # merging keeps the memory bounded, but is slow
            self._parts = [self.table()]

    def table(self) -> pd.DataFrame:
        """Return the sums of all that was added, indexed by the keys."""
        joined = pd.concat(self._parts)
        return summed_by(joined, *joined.index.names)


def with_seed_level(sums_by_seed: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Stack the tables of summed errors of several trainings, under an index level `seed`.

    Only the columns that all of them have are kept.
    """
    return pd.concat(dict(enumerate(sums_by_seed)), names=["seed"], join="inner")


def subject_sums(sums: pd.DataFrame) -> SubjectSums:
    """Total a table of summed errors by subject, as arrays of (seeds, subjects).

    The result is looked up as [model, target][quantity], such as ["ridge", "sbp"]["mae"]. A table
    with no index level `seed` is of one training. Every seed must have scored the same subjects.
    """
    if "seed" in sums.index.names:
        seeds = [summed_by(own, "subject") for _, own in sums.groupby(level="seed")]
    else:
        seeds = [summed_by(sums, "subject")]
    values = np.array([seed.loc[seeds[0].index].to_numpy(float) for seed in seeds])
    unpacked: SubjectSums = {}
    for column, (name, target, term) in enumerate(sums.columns):
        unpacked.setdefault((name, target), {})[term] = values[:, :, column]
    return unpacked


def window_counts(sums: SubjectSums, name: str, target: str) -> np.ndarray:
    """Return how many windows of each subject are scored. A cuff reference scores no waveform."""
    return sums[name, target]["n"] if target == "waveform" else sums["ref", ""]["n"]


def deviation_sums(
    model: Terms, reference: Terms, windows: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the sums Sxy, Sxx and Syy of the reference x and the estimate y, about their means.

    They follow from the sums of the error e = y - x: Sxy = Sxx + Sxe, and Syy = See + 2 Sxy - Sxx.
    Sums by subject give deviations from each subject's own means.
    """
    sxx = reference["centred_squared"] - reference["centred"] ** 2 / windows
    sxe = model["error_times_ref"] - model["me"] * reference["centred"] / windows
    see = model["mse"] - model["me"] ** 2 / windows
    sxy = sxx + sxe
    return sxy, sxx, see + 2 * sxy - sxx
