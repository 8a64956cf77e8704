import numpy as np
import pandas as pd
import pytest
from scipy import stats

from ppg2abp.evaluation.cohort_means import SESSION_MEASURES, means_table


def test_a_person_counts_once_and_uncalibrated_pressures_are_not_mixed_in():
    sessions = pd.DataFrame({"subject": list("aaabcd"), "record": list("123456")})
    sessions = sessions.assign(**dict.fromkeys(SESSION_MEASURES, np.nan))
    sessions["hr_bpm"] = sessions["sbp"] = [50, 60, 70, 70, 90, 100]
    sessions["calibrated"] = sessions["subject"] != "d"
    labels = pd.DataFrame({"arm": list("xxxxyy"), "code": list("pppqrs")}, list("123456"))
    means = means_table(sessions, pd.DataFrame(), labels).set_index(["by", "group", "measure"])
    rate, people = means.loc["all", "all", "hr_bpm"], [60, 70, 90, 100]
    assert (rate["people"], rate["mean"]) == (4, 80)
    expected = stats.t.interval(0.95, 3, 80, stats.sem(people))
    assert (rate["low"], rate["high"]) == pytest.approx(expected)
    pressure = means.loc["arm", "y", "sbp"]
    assert (pressure["people"], pressure["mean"]) == (1, 90) and np.isnan(pressure["low"])
    assert set(means.index.get_level_values("by")) == {"all", "arm"}
