"""Setting estimates beside their references, in the table that a Scorer takes."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from ppg2abp.calibration.evidence import Evidence
from ppg2abp.calibration.readings import SHORT_RECORDING_S
from ppg2abp.calibration.trace import span_means
from ppg2abp.dsp.arterial import has_uneven_beats
from ppg2abp.dsp.windows import Windows
from ppg2abp.evaluation.sums import TARGETS, WAVE_PARTS, wave_errors
from ppg2abp.evaluation.wave_baselines import DrawAverageBeat
from ppg2abp.evaluation.waveform import Line, detail_columns
from ppg2abp.inference.estimates import Calibrated
from ppg2abp.models.estimator import Estimate
from ppg2abp.models.trivial import AVERAGE_BEAT, SKILL_BASELINES, STRETCHED

WAVE_BLOCK = 128  # windows at a time, which then stay in the processor's cache
ESTIMATES = ["sbp_estimate", "dbp_estimate"]  # of a scored reading


def window_uses(
    table: pd.DataFrame, evidence: Evidence, calibrating: pd.DataFrame, needs_reading: bool
) -> np.ndarray:
    """Return `scored` for each accepted window that may be scored, or the reason why not.

    A window is not scored if a reading that calibrates was taken in it or labels it. With
    `needs_reading`, neither is one that comes before any reading.
    """
    calibrates = np.zeros(len(table), bool)
    if len(calibrating):
        rows = evidence.cuff.row
        calibrates[rows[(rows >= 0) & (evidence.history.away_s == 0)]] = True
        calibrates |= np.isin(table["row"], calibrating["row"])
    reasons = {
        "no_reference": table["ref_sbp"].isna().to_numpy(),
        "shared_window": calibrates,
        "before_calibration": ~evidence.calibrated & needs_reading,
    }
    return np.select(list(reasons.values()), list(reasons), "scored")


def reference_spans(windows: Windows, latest: np.ndarray, span_s: float) -> np.ndarray:
    """Return the rows, as (first, last + 1), whose mean estimate each reference is compared with.

    A continuous reference has its own window. A cuff reading has those within `span_s` around it,
    or a whole short recording if it has no time. `latest` numbers each window's last calibrating
    reading. A span never crosses a new calibration, and stops halfway to the next reference.
    """
    table = windows.table
    spans = np.arange(len(table))[:, None] + [0, 1]
    time_s = table["ref_time_s"].to_numpy()
    if np.isnan(time_s).all():
        return spans
    middle_s, timed = (table["start_s"] + table["end_s"]).to_numpy() / 2, table["ref_timed"]
    calibration = np.cumsum(np.diff(latest, prepend=latest[0]) != 0)  # it counts up
    for rows in windows.records():
        if not len(labelled := rows[np.isfinite(time_s[rows])]):
            continue
        whole = not timed.iloc[rows[0]] and np.ptp(middle_s[rows]) <= SHORT_RECORDING_S
        reach_s = np.inf if whole else span_s / 2
        ends_s = [time_s[labelled] - reach_s, time_s[labelled] + reach_s]
        first, end = rows[0] + np.searchsorted(middle_s[rows], ends_s)
        halfway = np.r_[rows[0], (labelled[:-1] + labelled[1:]) // 2 + 1, rows[-1] + 1]
        own = calibration[labelled]
        lowest = np.maximum(halfway[:-1], np.searchsorted(calibration, own, side="left"))
        highest = np.minimum(halfway[1:], np.searchsorted(calibration, own, side="right"))
        spans[labelled, 0] = np.clip(first, lowest, labelled)
        spans[labelled, 1] = np.clip(end, labelled + 1, highest)
    return spans


def pressure_columns_of(estimates: Mapping[str, Estimate]) -> dict[str, np.ndarray]:
    """Return the columns NAME_sbp, NAME_dbp and NAME_map of each model or baseline."""
    return {
        f"{name}_{target}": getattr(estimate, target)
        for name, estimate in estimates.items()
        for target in TARGETS
    }


def _uncertainty_columns(name: str, result: Calibrated) -> dict[str, np.ndarray]:
    """Return the ends of a model's 90% intervals, and its own SDs if it gives any."""
    estimate = result.estimate
    columns: dict[str, np.ndarray] = {}
    for number, target in enumerate(("sbp", "dbp")):
        centre, half_width = getattr(estimate, target), result.half_width[:, number]
        low, high = centre - half_width, centre + half_width
        if estimate.bounds is not None:
            low, high = estimate.bounds[:, number].T
        columns |= {f"{name}_{target}_low": low, f"{name}_{target}_high": high}
        if estimate.sd is not None:
            columns[f"{name}_{target}_sd"] = estimate.sd[:, number]
    return columns


def _baselines_waves(
    baselines: Mapping[str, Estimate], rows: slice, shapes: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Draw each baseline's waves in some `rows`: a flat line, and the `shapes` stretched."""
    waves = {}
    for name, baseline in baselines.items():
        sbp, dbp, mean = (getattr(baseline, t)[rows, None].astype(np.float32) for t in TARGETS)
        waves[name] = mean
        if name in SKILL_BASELINES:
            waves |= {f"{wave}:{name}": dbp + (sbp - dbp) * shape for wave, shape in shapes.items()}
    return waves


def wave_columns(
    windows: Windows,
    model_waves: Mapping[str, np.ndarray],
    baselines: Mapping[str, Estimate],
    stretch: bool,
    average_beat: DrawAverageBeat | None = None,
) -> dict[str, np.ndarray]:
    """Compare each model's and baseline's wave with the arterial one, as columns of errors.

    The columns are NAME_wave_mae and the like, with a row a window. A baseline's wave is a flat
    line at its MAP. With `stretch` it has two more, which run between its DBP and SBP: the PPG,
    and the `average_beat` if there is one.
    """
    assert windows.abp is not None and windows.abp_unaligned is not None
    columns = {
        f"{name}_wave_{part}": np.full(len(windows), np.nan)
        for name in (*model_waves, *baselines)
        for part in WAVE_PARTS
    }
    irregular = has_uneven_beats(windows.table)
    for first in range(0, len(windows), WAVE_BLOCK):
        rows = slice(first, first + WAVE_BLOCK)
        if np.isnan(abp := windows.abp[rows]).all():
            continue
        unaligned, ppg = windows.abp_unaligned[rows], windows.ppg[rows]
        waves = {name: wave[rows] for name, wave in model_waves.items()}
        shapes, drawn = {STRETCHED: ppg} if stretch else {}, None
        if stretch and average_beat and (drawn := average_beat(windows, rows)):
            shapes[AVERAGE_BEAT] = drawn.waves
        block = {}
        if waves:
            block = detail_columns(Line(abp, windows.fs_hz), ppg, waves, drawn, irregular[rows])
        for name, wave in (waves | _baselines_waves(baselines, rows, shapes)).items():
            block |= wave_errors(name, wave, abp, unaligned)
        for column, values in block.items():
            if column not in columns:
                columns[column] = np.full(len(windows), np.nan)
            columns[column][rows] = values
    return columns


def beside_reference(
    windows: Windows,
    results: Mapping[str, Calibrated],
    baselines: Mapping[str, Estimate],
    uses: np.ndarray,
    span_s: float,
    average_beat: DrawAverageBeat | None = None,
) -> pd.DataFrame:
    """Build the table to be scored: each window's reference beside every estimate of it.

    `results` are the models' estimates. `uses` says for each window `scored` or why not, and
    becomes the column `use`. Where the reference is a cuff reading, the estimates are means over
    the `span_s` around it. A window for which the first model has no estimate is not scored.
    """
    estimates = {name: result.estimate for name, result in results.items()}
    columns = pressure_columns_of({**estimates, **baselines})
    for name, result in results.items():
        columns |= _uncertainty_columns(name, result)
    first_name, first = next(iter(results.items()))
    values, scored = np.column_stack(list(columns.values())).astype(float), uses == "scored"
    spans = reference_spans(windows, first.evidence.latest, span_s)[scored]
    known = np.isfinite(values)
    with np.errstate(invalid="ignore"):  # a span with no estimate stays NaN
        values[scored] = span_means(np.where(known, values, 0), spans) / span_means(known, spans)
    columns = dict(zip(columns, values.T, strict=True))
    uses = np.where(scored & np.isnan(columns[f"{first_name}_sbp"]), "unpredicted", uses)
    waves = {name: each.abp for name, each in estimates.items() if each.abp is not None}
    columns |= wave_columns(windows, waves, baselines, bool(waves), average_beat)
    columns["cuff_age_s"] = first.evidence.age_s
    numbers = pd.DataFrame(np.column_stack(list(columns.values())), columns=list(columns))
    return pd.concat([windows.table, numbers], axis=1).assign(use=uses)


def with_uses(readings: pd.DataFrame, compared: pd.DataFrame, model: str) -> pd.DataFrame:
    """Record for each cuff reading that did not calibrate whether it was scored, or else why not.

    A reading shares the fate of the window that it is the reference of. `compared` has those
    windows, with their `use` and estimates. A scored reading also gets the `model`'s estimates.
    """
    columns = {"use": "window_use", f"{model}_sbp": ESTIMATES[0], f"{model}_dbp": ESTIMATES[1]}
    windows = compared.reindex(columns=["row", *columns]).rename(columns=columns)
    rows = readings.join(windows.astype({"row": int}).set_index("row"), on="row")
    # A window that is not among the compared ones belongs to a split that is not being scored.
    window_use = rows.pop("window_use").astype(object).fillna("other_split")
    does_not_calibrate = rows["use"] == ""  # the schedule has marked the others
    is_sound = does_not_calibrate & (rows["reason"] == "")  # nothing has ruled it out so far
    takes_window_use = is_sound & window_use.isin(["scored", "other_split"])
    # Any other use of a window, such as before_calibration, is why its reading is left out.
    rows["reason"] = rows["reason"].mask(is_sound & ~takes_window_use, window_use)
    rows["use"] = rows["use"].mask(does_not_calibrate, "left_out")
    rows["use"] = rows["use"].mask(takes_window_use, window_use)
    rows[ESTIMATES] = rows[ESTIMATES].astype(float).where(rows["use"] == "scored")
    return rows
