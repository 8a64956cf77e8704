"""Tracking and ambulatory figures, against values worked out by hand."""

from datetime import datetime
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

from ppg2abp.data.days import Day, clock_hours, clock_times, periods
from ppg2abp.evaluation import ambulatory, scorer
from ppg2abp.evaluation.ambulatory_findings import findings, reading_counts
from ppg2abp.evaluation.groups import groups_of, study_groups
from ppg2abp.evaluation.hr_clock import HrClock

BERLIN = "Europe/Berlin"
# The night that follows has 23 hours.
NOON = datetime(2025, 3, 29, 12, tzinfo=ZoneInfo(BERLIN)).timestamp()


def person(subject, ref, net, step_s=1800.0, cuff=True, **columns):
    """Scored windows. DBP and MAP are half of SBP, and the guess `mean` is always 120."""
    time_s = np.arange(len(ref)) * step_s
    table = pd.DataFrame({"start_s": time_s, "end_s": time_s + 8})
    table = table.assign(subject=subject, record=subject, source="", fold=0, **columns)
    table["ref_time_s"] = time_s if cuff else np.nan
    for name, sbp in {
        "ref": np.array(ref, float),
        "net": np.array(net, float),
        "mean": 120,
    }.items():
        table[f"{name}_sbp"], table[f"{name}_dbp"], table[f"{name}_map"] = sbp, sbp / 2, sbp / 2
    return table


def scored(*pieces):
    counted = scorer.Scorer({})
    for piece in pieces:
        counted.add(piece.assign(use="scored"), ["net", "mean"])
    return counted.scores({"models": [], "personal_subjects": []}, [], ["net"], True).metrics


# True changes: +10, -20, +2 and +8, +6. Estimated: +4, -6, -1 and -2, 0.
ANNA = person("anna", [120, 130, 110, 112], [100, 104, 98, 97])
BEN = person("ben", [150, 158, 164], [170, 168, 168])


def test_tracking_by_hand():
    found = scored(ANNA, BEN)["models"]["net"]["tracking"]
    centred = pd.concat(
        own - own.mean() for own in (p[["ref_sbp", "net_sbp"]] for p in (ANNA, BEN))
    )
    expected = {"r": centred.corr().iloc[0, 1], "changes": 5, "large_changes": 4}
    expected["slope"] = np.polyfit(centred["ref_sbp"], centred["net_sbp"], 1)[0]
    expected |= {"change_mae": (6 + 14 + 3 + 10 + 6) / 5, "concordance": (1 + 1 + 0 + 0.5) / 4}
    assert {key: found["sbp"][key] for key in expected} == pytest.approx(expected)
    assert (found["dbp"]["large_changes"], found["dbp"]["concordance"]) == (2, 1)


def test_knowing_each_persons_level_earns_nothing():
    level = [own.assign(net_sbp=own["ref_sbp"].mean()) for own in (ANNA, BEN)]
    found = scored(*level)["models"]["net"]
    assert found["sbp"]["r"] > 0.9
    assert found["tracking"]["sbp"]["r"] is None and found["tracking"]["sbp"]["concordance"] == 0.5


def test_changes_run_on_from_one_piece_to_the_next(monkeypatch):
    whole = scored(ANNA, BEN)["models"]["net"]["tracking"]["sbp"]
    monkeypatch.setattr(scorer, "BATCH_WINDOWS", 1)
    cut = scored(ANNA[:1], BEN[:2], ANNA[1:], BEN[2:])["models"]["net"]["tracking"]["sbp"]
    assert all(cut[key] == pytest.approx(value) for key, value in whole.items())


def test_a_continuous_reference_gives_one_change_a_minute():
    rising = 100 + np.arange(19)
    found = scored(person("a", rising, 0 * rising, 10, cuff=False))["models"]["net"]["tracking"]
    assert (found["sbp"]["changes"], found["sbp"]["change_mae"]) == (3, 6)


def test_one_reference_a_person_gives_no_tracking():
    assert scored(ANNA[:1], BEN[:1])["models"]["net"]["tracking"] is None


def day(subject, ref, net):
    """`ref` and `net` are SBP awake, and asleep from 23:00 to 07:00."""
    hour = np.arange(48) / 2
    period = periods(hour, 23, 7)
    asleep = (period == "asleep").astype(int)
    return person(subject, np.take(ref, asleep), np.take(net, asleep), hour=hour, period=period)


def test_agreement_over_a_day_by_hand():
    people = day("a", (150, 120), (140, 133)), day("b", (120, 114), (126, 126))
    found = scored(*people, day("no night", (99, 99), (9, 9))[14:46])["ambulatory"]
    assert found["subjects"] == 2
    assert found["reference"]["sbp"] == pytest.approx(
        {"24h": (140 + 118) / 2, "awake": 135, "asleep": 117, "dip": (20 + 5) / 2}
    )
    own = found["models"]["net"]
    assert (own["sbp"]["awake"]["me"], own["sbp"]["awake"]["mae"]) == pytest.approx((-2, 8))
    assert own["sbp"]["dip"]["me"] == pytest.approx((-15 - 5) / 2)
    assert own["sbp"]["dip"]["sd"] == pytest.approx(50**0.5) and own["same_dipping"] == 0.5


def test_the_cuffs_day_is_apart_from_the_estimates_and_counts_each_half_hour_once():
    start_s = np.arange(0, 23 * 3600, 60.0)
    asleep = (start_s >= 11 * 3600) & (start_s < 18 * 3600)  # 23:00 to 07:00, less the lost hour
    windows = pd.DataFrame({"start_s": start_s, "accepted": True, "calibrated": True})
    windows = windows.assign(**dict.fromkeys(ambulatory.ESTIMATED, np.where(asleep, 126.0, 140.0)))
    readings = pd.DataFrame({"time_s": start_s, "sbp": np.where(asleep, 120.0, 150.0), "dbp": 80})
    readings.loc[:29, "sbp"] = 182  # thirty readings in one of the 32 half hours awake
    readings = readings[(readings.index < 30) | (readings.index % 30 == 0)].assign(reason="")
    readings.loc[999] = [4000, 400, 80, "implausible"]
    slots = ambulatory.HalfHours.of(windows, readings, Day(NOON, BERLIN, 23, 7))
    means = ambulatory.recorded_means(slots, stale=False)
    assert means["sbp"].tolist() == pytest.approx([(16 * 140 + 7 * 126) / 23, 140, 126, 10])
    assert means["cuff_sbp"].tolist()[1:] == pytest.approx([151, 120, 100 * 31 / 151])
    drifting = ambulatory.recorded_means(slots, stale=True)
    assert drifting["sbp"].isna().all() and drifting["cuff_sbp"].equals(means["cuff_sbp"])


@pytest.mark.parametrize(("scatter", "supported"), [(1, True), (25, False)])
def test_a_class_is_supported_only_by_its_whole_interval(scatter, supported):
    start_s = np.arange(0, 23 * 3600, 60.0)
    sbp = np.where((start_s >= 11 * 3600) & (start_s < 18 * 3600), 127.5, 150.0)  # a 15% dip
    windows = pd.DataFrame({"start_s": start_s, "accepted": True, "calibrated": True})
    windows = windows.assign(**dict.fromkeys(ambulatory.ESTIMATED, sbp) | {"dbp": 50.0})
    windows = windows.assign(sbp_low=sbp - scatter, sbp_high=sbp + scatter, dbp_low=49, dbp_high=51)
    readings = pd.DataFrame({"time_s": start_s, "sbp": sbp, "dbp": 50.0, "reason": ""})[::30]
    readings["sbp"] += np.resize([scatter, -scatter], len(readings))
    slots = ambulatory.HalfHours.of(windows, readings, Day(NOON, BERLIN, 23, 7))
    means = ambulatory.recorded_means(slots, stale=False)
    for prefix in ("", "cuff_"):
        found = findings(slots, means, prefix)
        assert found[f"{prefix}dipping"] == "dipper"
        assert found[f"{prefix}above_threshold"] == "24h awake asleep"
        assert found[f"{prefix}dipping_supported"] == supported
        assert found[f"{prefix}above_threshold_supported"] == supported
        assert ("asleep" in found[f"{prefix}clearly_above_threshold"]) == supported
    assert reading_counts(slots) == {"cuff_readings_awake": 32, "cuff_readings_asleep": 14}


def test_ambulatory_means_get_ambulatory_thresholds():
    means = pd.DataFrame([[129, 79], [134, 85], [120, 60]], ["24h", "awake", "asleep"])
    assert ambulatory.above(means) == ["awake", "asleep"]
    names = [ambulatory.dipping(dip) for dip in (-0.1, 9.9, 10, 20, np.nan)]
    assert names == ["riser", "non_dipper", "dipper", "extreme_dipper", ""]


def test_the_wearers_clock_follows_summer_time():
    moments = NOON + 3600 * np.array([13.5, 14.5])
    assert clock_hours(moments, BERLIN).tolist() == [1.5, 3.5]
    assert clock_times(moments, BERLIN)[1] == "2025-03-30T03:30:00+02:00"


def test_sleep_is_as_told_or_else_by_the_clock():
    assert periods([3, 8, 12, 22]).tolist() == ["asleep", "", "awake", ""]
    assert periods([3, 8, 12, 22], 8, 15).tolist() == ["awake", "asleep", "asleep", "awake"]


def test_errors_are_grouped_by_week_age_sex_and_the_tables_columns():
    table = ANNA.assign(hold_cuff_sbp=120, age=[29, 30, 75, np.nan], male=[0, 1, 1, np.nan])
    groups = groups_of(table.assign(cuff_age_s=np.array([0.007, 6.9, 7.1, 21]) * 86_400))
    assert list(groups["by_cuff_age"]) == ["5-30 min", *["about 1 week"] * 2, "about 3 weeks"]
    assert list(groups["by_age"].dropna()) == ["under 30", "30-44", "75 and over"]
    assert list(groups["by_sex"].dropna()) == ["F", "M", "M"]
    measure = pd.Series(np.arange(40)).astype(str)
    assert study_groups(measure).value_counts().tolist() == [10] * 4
    assert study_groups(pd.Series(["Arm", "", "arm"])).dropna().tolist() == ["Arm", "Arm"]
    assert study_groups("name " + measure) is None


def test_the_guess_from_heart_rate_and_clock_learns_changes_and_no_level():
    rng = np.random.default_rng(0)
    subject, hour = np.repeat(np.arange(300), 24), np.tile(np.arange(24.0), 300)
    own, change = rng.normal(0, 0.2, 300)[subject], rng.normal(0, 0.1, len(hour))
    sbp = 130 - 100 * own + 40 * change - 20 * (periods(hour, 23, 7) == "asleep")
    table = pd.DataFrame({"subject": subject, "ref_sbp": sbp, "ref_dbp": sbp / 2})
    clock = pd.DataFrame({"hour": hour, "sleep_h": 23, "wake_h": 7})
    gains = HrClock.fit(table.assign(hr_bpm=70 * np.exp(own + change)), clock).gains
    assert gains[:, 0] == pytest.approx([40, -20, 0, 0], abs=0.6)
