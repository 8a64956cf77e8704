"""Phases and corrections of one recording."""

from dataclasses import replace
from datetime import UTC, datetime

import numpy as np
import pandas as pd
import pytest

import ppg2abp
from ppg2abp.data.simulator import simulate
from ppg2abp.errors import codes
from ppg2abp.recording import Channel
from ppg2abp.reports.summary import summarise_prediction

START = datetime(2025, 5, 5, 9, tzinfo=UTC)
CUFF = [(0, 120, 80)]


@pytest.fixture(scope="module")
def model():
    return ppg2abp.load("ridge_calibrated")


@pytest.fixture(scope="module")
def recording():
    """Three minutes, with a rate that is 12 bpm higher in the second."""
    change = np.repeat([0.0, 4.0, 0.0], 60 * 64)
    return replace(simulate(2, 180, 64, change=change), tags_s=(60, 120), start_time=START)


@pytest.fixture(scope="module")
def plain(model, recording):
    return model.predict(recording, calibration=CUFF)


def test_a_result_shows_as_a_few_lines_with_its_text_escaped(model, recording):
    result = model.predict(replace(recording, name="<b>x"))
    assert len(repr(result)) < 1500 and "UNCALIBRATED" in repr(result)
    assert f"median SBP: {result.windows['sbp'].median():.0f} mmHg" in repr(result)
    assert "<b>" not in result._repr_html_() and "such as cuff=120/80" in result._repr_html_()


def test_an_excluded_stretch_is_a_gap_but_for_its_reason(model, recording):
    ppg = recording.ppg.copy()
    ppg[160 * 64 : 162 * 64] = np.nan  # a gap of its own keeps its reason
    with_gap = replace(recording, ppg=ppg.copy())
    ppg[50 * 64 : 80 * 64] = np.nan
    given = {"calibration": CUFF, "phases": ["a", "b", "c"]}
    excluded = model.predict(with_gap, exclude=[(50, 80)], **given)
    blanked = model.predict(replace(recording, ppg=ppg), **given)
    assert set(excluded.windows.query("end_s > 50 and start_s < 80")["reason"]) == {"excluded"}
    assert (excluded.windows["reason"] == "gap").sum() == 1
    as_gaps = excluded.windows.replace({"reason": {"excluded": "gap"}})
    pd.testing.assert_frame_equal(as_gaps, blanked.windows)
    for name in ("beats", "hrv", "phases", "readings"):
        pd.testing.assert_frame_equal(getattr(excluded, name), getattr(blanked, name))
    np.testing.assert_array_equal(excluded.abp, blanked.abp)
    assert summarise_prediction(excluded)["wear_s"] == summarise_prediction(blanked)["wear_s"]
    assert np.isfinite(with_gap.ppg[: 160 * 64]).all()


def test_another_colour_does_not_bring_an_excluded_stretch_back(model, recording):
    coloured = replace(recording, channels={"red": Channel(2 * recording.ppg, 64)})
    windows = model.predict(coloured, exclude=[(50, 80)]).windows
    assert set(windows.query("end_s > 50 and start_s < 80")["reason"]) == {"excluded"}


def test_a_removed_beat_leaves_the_hrv_and_an_added_one_returns(model, recording, plain):
    time_s = plain.beats["upstroke_s"][20]
    rows = pd.DataFrame({"action": ["remove beat", "add_beat"], "start_s": [time_s + 0.1, time_s]})
    removed = model.predict(recording, calibration=CUFF, corrections=rows[:1])
    assert len(removed.beats) == len(plain.beats) - 1 and not removed.beats["normal"][19]
    assert removed.beats["interval_ms"][19] == pytest.approx(
        plain.beats["interval_ms"][19:21].sum()
    )
    assert removed.hrv["beats"][0] == plain.hrv["beats"][0] - 2
    restored = model.predict(recording, calibration=CUFF, corrections=rows)
    pd.testing.assert_frame_equal(restored.hrv, plain.hrv, atol=0.05)
    assert restored.corrections["action"].tolist() == ["add_beat", "remove_beat"]


def test_a_windows_heart_rate_follows_its_corrected_beats(model, recording, plain):
    own = plain.beats[plain.beats["window"] == 2]
    halfway_s = own["upstroke_s"] + own["interval_ms"] / 2000
    rows = pd.DataFrame({"action": "add_beat", "time_s": halfway_s})
    windows = model.predict(recording, corrections=rows).windows
    assert windows["hr_bpm"][2] == pytest.approx(2 * plain.windows["hr_bpm"][2], rel=0.05)


def test_phases_have_their_own_beats_means_and_changes(model, recording, plain):
    readings = [*CUFF, (90, 150, 95)]
    result = model.predict(recording, calibration=readings, phases=["", "stress", "Baseline"])
    stress, baseline = result.phases.to_dict("records")
    assert (stress["start_s"], stress["end_s"], baseline["is_baseline"]) == (60, 120, True)
    assert stress["hr_bpm_change"] == pytest.approx(12, abs=3) and baseline["hr_bpm_change"] == 0
    intervals_ms = plain.beats.query("60 <= upstroke_s < 120")["interval_ms"]
    assert stress["rmssd_ms"] == pytest.approx(np.sqrt((intervals_ms.diff() ** 2).mean()))
    own = result.windows.query("120 <= start_s + end_s < 240")
    assert stress["sbp"] == pytest.approx(own["sbp"].mean()) and stress["coverage"] == 1
    assert (stress["cuff_sbp"], baseline["held_sbp"]) == (150, 150)
    assert np.isnan(baseline["cuff_sbp"]) and plain.phases.empty


@pytest.mark.parametrize(
    "text",
    [
        "phase,start_s,end_s\nrest,0,60\nstress,60,120\n",
        "Phase;Start (min);End (min)\r\nstress;1,0;2,0\r\nrest;0;1\r\n",
        "phase,start,end\nrest,09:00:00,09:01:00\nstress,09:01:00,09:02:00\n",
        "phase,start,end\nrest,2025-05-05 09:00,2025-05-05 09:01\n"
        "stress,2025-05-05 09:01,2025-05-05 09:02\n",
        "subject,phase\nP1,rest\nP1,stress\nP1,\n",
    ],
)
def test_a_file_of_phases_gives_seconds_clock_times_or_names(model, recording, tmp_path, text):
    (path := tmp_path / "phases.csv").write_text(text)
    table = model.predict(recording, phases=path).phases
    assert table.iloc[:, :3].to_numpy().tolist() == [["rest", 0, 60], ["stress", 60, 120]]
    assert table["is_baseline"].tolist() == [True, False]


def test_a_phase_after_the_end_is_empty_and_named(model, recording):
    phases = pd.DataFrame({"phase": ["a", "late"], "start_s": [0, 200], "end_s": [60, 300]})
    result = model.predict(recording, phases=phases)
    late = result.phases.iloc[1]
    assert late["coverage"] == 0 and late[["sbp", "hr_bpm", "hr_bpm_change"]].isna().all()
    assert any("late reach outside" in warning for warning in result.warnings)


def frame(**columns):
    return pd.DataFrame(columns, index=[0])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"phases": ["a", "b"]}, r"2 name\(s\), but .* 2 tag\(s\) \(at 60, 120 s\)"),
        ({"phases": "absent.csv"}, "no such file"),
        ({"phases": frame(phase="a", start=0, end=5)}, "no unit"),
        ({"phases": frame(phase="a", start_s=9, end_s=5)}, "not after its start"),
        ({"phases": frame(phase="a", start="11:00", end="11:05")}, "is outside .*timezone"),
        ({"exclude": (100, 300)}, "list of"),
        ({"exclude": [(200, 300)]}, "is outside"),
        ({"exclude": [(0, 300)]}, "all of it is excluded"),
        ({"corrections": frame(action="remove", start_s=5)}, "Unknown action"),
        ({"corrections": frame(action="exclude", start_s=5)}, "lacks its start or its end"),
        ({"corrections": frame(action="remove_beat", start_s=500)}, "no beat within"),
        ({"corrections": frame(action="add_beat", start_s=500)}, "cannot be added"),
    ],
)
def test_bad_annotations_are_refused_with_their_cause(model, recording, given, message):
    with pytest.raises(ppg2abp.UserError, match=message):
        model.predict(recording, **given)


def test_numbered_names_in_a_table_of_text_stay_whole(model, recording, tmp_path):
    (path := tmp_path / "names.csv").write_text("subject,phase\nP,task 1\nP,task 2\nP,task 3\n")
    names = model.predict(recording, phases=path).phases["phase"]
    assert names.tolist() == ["task 1", "task 2", "task 3"]


def test_a_fast_pulse_is_warned_of_as_exercise(model, recording, plain):
    speed = 135 / plain.windows["hr_bpm"].median()
    fast = model.predict(recording.ppg, fs=64 * speed)
    assert "exercise" in codes(fast.warnings) and "exercise" not in codes(plain.warnings)


def test_the_plot_of_a_stretch_has_its_samples_beats_and_reasons(model, recording):
    result = model.predict(recording, exclude=[(84, 88)])
    raw, filtered, _, intervals = result.plot(60, 90).axes
    np.testing.assert_array_equal(raw.lines[0].get_ydata(), recording.ppg[60 * 64 : 90 * 64])
    beats = result.beats.query("60 <= upstroke_s <= 90")
    marks = {line.get_label(): line.get_xdata() for line in filtered.lines}
    assert marks["peak"] == pytest.approx(beats["peak_s"].to_numpy(), abs=0.001)
    assert intervals.lines[0].get_ydata().tolist() == beats.query("normal")["interval_ms"].tolist()
    assert raw.get_legend_handles_labels()[1] == ["rejected: excluded"]
    assert result.plot().axes[0].get_xlim() == (0, 180) and result.plot(84, 88).axes
    assert result.plot(179.9, 500).axes[0].get_xlim() == (179.9, 180)
    with pytest.raises(ppg2abp.UserError, match="has nothing from 90 to 60 s"):
        result.plot(90, 60)


def test_a_cuff_sheets_other_columns_stay_with_their_readings(model, recording):
    sheet = pd.DataFrame({"time_s": [90, 10, 50], "sbp": [130, 120, "---"], "dbp": [85, 80, "---"]})
    sheet = sheet.assign(posture=["standing", "seated", "lying"], reason=["c", "a", "b"])
    readings = model.predict(recording, calibration=sheet).readings
    assert readings["posture"].tolist() == ["seated", "lying", "standing"]
    assert readings["table_reason"].tolist() == list("abc") and readings["reason"][1] == "failed"
