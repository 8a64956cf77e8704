"""The report on a study's cohort."""

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from ppg2abp.evaluation.scores import Scores
from ppg2abp.inference.phases import MIN_HRV_BEATS
from ppg2abp.reports import study_plots
from ppg2abp.reports.cohort_tables import group_tables, phase_sections
from ppg2abp.reports.evaluation import scores_content
from ppg2abp.reports.page import write_page

MAX_SESSIONS = 2000


def with_cuff_by_use(sessions: pd.DataFrame, readings: pd.DataFrame) -> pd.DataFrame:
    """Add each session's mean of the readings that the model was given, and of those held back."""
    for prefix, use in (("given_", "calibration"), ("withheld_", "scored")):
        means = readings[readings["use"] == use].groupby("record")[["sbp", "dbp"]].mean()
        for target in ("sbp", "dbp"):
            own = sessions["record"].map(means[target]).astype(float)
            sessions = sessions.assign(**{prefix + target: own})
    return sessions


def write_study_report(
    scores: Scores,
    participants: pd.DataFrame,
    sessions: pd.DataFrame,
    hours: Sequence[pd.DataFrame],
    means: pd.DataFrame,
    corrections: pd.DataFrame,
    path: Path,
) -> None:
    """Write the HTML report on a study, from its Scores and the tables of its CSV files.

    `hours` has the hourly means of each person with a whole day.
    """
    done = sessions[sessions["error"] == ""]
    repeated = with_cuff_by_use(done[done["subject"].duplicated(keep=False)], scores.readings)
    whole_days = participants.dropna(subset=["sbp_24h", "cuff_sbp_24h"], how="all")
    write_page(
        path,
        "study.html",
        people=participants.to_dict("records"),
        whole_days=whole_days.to_dict("records"),
        totals=participants[["recorded_h", "worn_h", "accepted_h"]].sum(min_count=1),
        sessions=done[:MAX_SESSIONS].to_dict("records"),
        day_plot=study_plots.days(participants, hours) if hours else None,
        session_plot=study_plots.sessions(repeated) if len(repeated) else None,
        by_phase=phase_sections(means),
        by_group=group_tables(means),
        min_hrv_beats=MIN_HRV_BEATS,
        corrections=corrections.to_dict("records"),
        max_panels=study_plots.MAX_PANELS,
        **scores_content(scores),
    )
