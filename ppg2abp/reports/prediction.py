"""The report on one recording."""

from pathlib import Path
from typing import Any

import pandas as pd

from ppg2abp.calibration.readings import REASONS
from ppg2abp.data.days import clock_times, zone_of
from ppg2abp.evaluation import ambulatory
from ppg2abp.inference.indices import ALL_INDICES
from ppg2abp.inference.phases import MIN_HRV_BEATS, with_sound_hrv
from ppg2abp.inference.prediction import Prediction
from ppg2abp.reports import clock
from ppg2abp.reports.page import write_page
from ppg2abp.reports.reasons import PPG_REASONS
from ppg2abp.reports.window_plots import choose_windows, window_panels

MAX_READINGS = 200
LISTED_WINDOWS = 8  # so few say more as a table than as a plot


def _reading_rows(prediction: Prediction) -> list[dict[str, Any]]:
    """List the cuff readings nearest to the recording, with their clock times and their fates."""
    table, recording = prediction.readings, prediction.recording
    if table.empty:
        return []
    away_s = (table["time_s"] - table["time_s"].clip(0, recording.duration_s)).abs()
    table = table.loc[away_s.sort_values(kind="stable").index[:MAX_READINGS]].sort_index()
    times = clock_times(recording.start_unix_s + table["time_s"], zone_of(recording))
    return table.assign(time=times, why=table["reason"].map(REASONS)).to_dict("records")


def _over_time(prediction: Prediction, reference: pd.DataFrame | None) -> dict[str, Any]:
    """Gather the report's section "Over time": plots, or for a short clip a list of windows."""
    windows = prediction.windows
    if len(windows) <= LISTED_WINDOWS:
        return {"listed": windows.to_dict("records")}
    # Imported late, so that a short clip does not wait for Matplotlib.
    from ppg2abp.reports.time_plots import heat_map, timeline, windows_a_step

    long = prediction.recording.duration_s >= clock.LONG_S and windows["accepted"].any()
    return {
        "step_s": windows_a_step(windows) * windows["end_s"].iloc[0],
        "stepped": windows_a_step(windows) > 1,
        "timeline": timeline(prediction, reference),
        "heat_map": heat_map(prediction) if long else None,
    }


def write_prediction_report(
    prediction: Prediction, summary: dict[str, Any], reference: pd.DataFrame | None, path: Path
) -> None:
    """Write the HTML report on one recording.

    `summary` is its metrics.json, and `reference` has ref_sbp and ref_dbp for each window.
    """
    windows = prediction.windows
    write_page(
        path,
        "prediction.html",
        summary=summary,
        has_reference=reference is not None,
        **_over_time(prediction, reference),
        samples=[window_panels(prediction, row) for row in choose_windows(windows)],
        index_windows=prediction.indices[ALL_INDICES].count().to_dict(),
        has_waveform=prediction.recording.abp is not None,
        ppg_reasons=PPG_REASONS,
        clock=clock,
        readings=_reading_rows(prediction),
        reading_count=len(prediction.readings),
        days=ambulatory,
        phases=with_sound_hrv(prediction.phases).to_dict("records") if summary["phases"] else [],
        min_hrv_beats=MIN_HRV_BEATS,
    )
