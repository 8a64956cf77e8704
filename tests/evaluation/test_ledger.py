import pandas as pd

from ppg2abp.evaluation.ledger import outlier_notes


def readings(subject, *sbps):
    uses = ["calibration"] + ["scored"] * (len(sbps) - 1)
    lines = [f"line {number}" for number in range(len(sbps))]
    about = {"subject": subject, "dbp": 80, "reason": "", "use": uses, "where": lines}
    return pd.DataFrame({"sbp": sbps, **about})


def test_a_mistyped_reading_is_named_whether_it_calibrates_or_is_scored():
    people = [readings("a", 210, 140, 150), readings("b", 120, 125, 205), readings("c", 200, 190)]
    (note,) = outlier_notes(pd.concat(people, ignore_index=True))
    assert "2 far" in note and "210/80 of a (line 0; calibration), 205/80 of b (line 2" in note


def test_a_day_s_usual_range_is_not_named():
    assert not outlier_notes(readings("a", 105, 110, 130, 135, 160))
