"""The report on one recording."""

from pathlib import Path
from typing import Any

import pandas as pd

from ppg2abp.inference.prediction import Prediction
from ppg2abp.reports import clock
from ppg2abp.reports.page import write_page
from ppg2abp.reports.reasons import PPG_REASONS
from ppg2abp.reports.time_plots import heat_map, timeline, windows_a_step
from ppg2abp.reports.window_plots import choose_windows, window_figure


def write_prediction_report(
    prediction: Prediction, summary: dict[str, Any], reference: pd.DataFrame | None, path: Path
) -> None:
    """`summary` is metrics.json; `reference` has ref_sbp and ref_dbp for each window."""
    windows = prediction.windows
    rows = choose_windows(windows)
    long = summary["duration_s"] >= clock.LONG_S and summary["counts"]["accepted"]
    write_page(
        path,
        "prediction.html",
        summary=summary,
        has_reference=reference is not None,
        step_s=windows_a_step(windows) * windows["end_s"].iloc[0],
        stepped=windows_a_step(windows) > 1,
        timeline=timeline(prediction, reference),
        heat_map=heat_map(prediction) if long else None,
        samples=window_figure(prediction, rows) if rows else None,
        ppg_reasons=PPG_REASONS,
        clock=clock,
    )
