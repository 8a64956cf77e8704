from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

from ppg2abp.calibration.intervals import Intervals
from ppg2abp.calibration.personal import Calibration
from ppg2abp.calibration.population import Population
from ppg2abp.dsp.learnt.detection import IMPOSTORS
from ppg2abp.dsp.quality.gate import CHECKS
from ppg2abp.dsp.wear import NO_SAMPLES
from ppg2abp.dsp.windows import Rows, Windows
from ppg2abp.errors import Note
from ppg2abp.inference.indices import ALL_INDICES
from ppg2abp.inference.prediction import Prediction, window_table
from ppg2abp.inference.recordings import READING_COLUMNS
from ppg2abp.recording import Recording
from ppg2abp.reports.clock import wall_s
from ppg2abp.reports.prediction import write_prediction_report
from ppg2abp.reports.reasons import PPG_REASONS
from ppg2abp.reports.study import with_cuff_by_use
from ppg2abp.reports.summary import summarise_prediction
from ppg2abp.reports.time_plots import heat_map, timeline

START = datetime(2024, 6, 15, 3, tzinfo=UTC)
TOKYO = START.astimezone(ZoneInfo("Asia/Tokyo"))  # noon


def worn(start, days=1.0, accept=lambda hour: hour >= 0, cuff_s=np.inf):
    """A wearer in Tokyo at 130/80 by day and 104/72 from 23:00 to 07:00, with no waveform."""
    start_s = np.arange(0, days * 86_400, 8.0)
    hour = (12 + start_s / 3600) % 24
    accepted, asleep = accept(hour), (hour >= 23) | (hour < 7)
    table = pd.DataFrame({"start_s": start_s, "end_s": start_s + 8, "accepted": accepted})
    table = table.assign(reason=np.where(accepted, "", "motion"), hr_bpm=60.0, irregular=False)
    table = table.assign(partial=False, pulse_score=1.0, impostor_score=0.0)
    sbp, dbp = np.where(asleep, 104.0, 130.0), np.where(asleep, 72.0, 80.0)
    columns = pd.DataFrame({"sbp": sbp, "dbp": dbp, "map": dbp + 10})
    columns = columns.assign(sbp_low=sbp - 9, sbp_high=sbp + 9, dbp_low=dbp - 5, dbp_high=dbp + 5)
    columns["cuff_age_s"] = np.where(start_s >= cuff_s, start_s - cuff_s, np.nan)
    ppg = np.sin(np.arange(160 * len(table), dtype=np.float32) / 3)
    recording = Recording(ppg, 20, start_time=start, name="<script>x</script>")
    signals = Windows(table, Rows([ppg.reshape(-1, 160)]), 20)
    windows = window_table(table, columns[accepted], "awake")
    readings = pd.DataFrame(columns=READING_COLUMNS)
    person = Calibration("", "awake", {}, np.nan), Population.unmet("awake", Intervals(), False)
    about = ("ridge", "none", None, readings, *person)
    prediction = Prediction(windows, [], recording, *about, signals, None, None, None, pd.DataFrame)
    spans = {"beats": [300, 29, 300, 200], "rmssd_ms": [20, 99, 30, 50], "sdnn_ms": 40}
    prediction.hrv = pd.DataFrame(spans)
    prediction.indices = pd.DataFrame(np.nan, table.index, ALL_INDICES)
    return prediction


def report(prediction, tmp_path):
    summary = summarise_prediction(prediction) | {"models": {}}
    write_prediction_report(prediction, summary, None, tmp_path / "report.html")
    return (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_dip_is_on_the_wearers_clock():
    dip = summarise_prediction(worn(TOKYO))["night_dip"]
    assert dip["percent"] == pytest.approx({"sbp": 20, "dbp": 10, "hr_bpm": 0})
    assert summarise_prediction(worn(START))["night_dip"]["percent"]["sbp"] < 0


def test_no_dip_without_enough_of_the_night(tmp_path):
    prediction = worn(TOKYO, accept=lambda hour: hour >= 4)
    assert summarise_prediction(prediction)["night_dip"] == {"half_hours": {"day": 24, "night": 4}}
    assert "No dip is given: on Asia/Tokyo" in report(prediction, tmp_path)


def test_a_clock_that_may_not_be_the_wearers_is_named(tmp_path):
    assert "holds only if that was the wearer" in report(worn(START), tmp_path)
    assert "night cannot be told from day" in report(worn(None), tmp_path)


def test_windows_before_the_first_reading_are_left_out_of_the_summary():
    summary = summarise_prediction(worn(TOKYO, days=0.6, cuff_s=12 * 3600))
    assert summary["median"]["sbp"] == 104 and summary["categories"]["stage_1"] == 0


def test_hrv_is_the_median_of_spans_with_enough_beats_and_a_regular_rhythm():
    prediction = worn(TOKYO, days=0.01)
    assert summarise_prediction(prediction)["hrv"] == {"spans": 3, "rmssd_ms": 30, "sdnn_ms": 40}
    prediction.warnings.append(Note("irregular", ""))
    assert summarise_prediction(prediction)["hrv"] is None


def test_uncalibrated_stretches_and_unused_readings_are_drawn_differently():
    prediction = worn(TOKYO, days=0.1, cuff_s=4000)
    given = {"time_s": [4000, 9000], "sbp": [140, 150], "dbp": [90, 95], "used": [True, False]}
    prediction.readings = pd.DataFrame(given).assign(reason=["", "after_last_window"])
    lines = {line.get_label(): line for line in timeline(prediction, None).axes[0].lines}
    drawn_s = {
        name: line.get_xdata()[np.isfinite(line.get_ydata())] for name, line in lines.items()
    }
    assert drawn_s["uncalibrated"].max() == drawn_s["SBP"].min() == pytest.approx(4000, abs=24)
    assert lines["uncalibrated"].get_color() != lines["DBP"].get_color()
    used, unused = lines["calibrating reading"], lines["unused reading"]
    assert (list(used.get_ydata()), list(unused.get_ydata())) == ([140, 90], [150, 95])
    assert used.get_marker() != unused.get_marker()


def test_the_population_and_its_evidence_stand_beside_the_headline(tmp_path):
    prediction = worn(TOKYO, days=0.01)
    prediction._population.evidence = "No better than the held reading."
    headline = report(prediction, tmp_path).split("<h2>")[0]
    assert "population awake" in headline and "No better than the held reading." in headline


def test_the_heat_map_has_a_row_a_day_and_a_column_an_hour():
    grid = heat_map(worn(TOKYO)).axes[0].collections[0].get_array().filled(0)
    assert grid.tolist() == [[0] * 12 + [130] * 11 + [104], [104] * 7 + [130] * 5 + [0] * 12]


def test_ten_days_make_a_small_offline_page_that_keeps_text_as_text(tmp_path):
    page = report(worn(TOKYO, days=10, accept=lambda hour: hour % 1 < 0.7), tmp_path)
    assert len(page) < 1_500_000 and "<td>20.0/10.0</td>" in page
    assert "<script" not in page and "&lt;script&gt;" in page
    assert page.count(" src=") == page.count(' src="data:') > 2 and " href=" not in page


def test_the_clock_follows_summer_time():
    start = datetime(2024, 3, 31, 1, tzinfo=ZoneInfo("Europe/Berlin"))
    assert (wall_s(start, np.array([0.0, 1800, 3600])) / 3600).tolist() == [1, 1.5, 3]


def test_every_reason_is_explained():
    assert set(PPG_REASONS) == {*NO_SAMPLES, *CHECKS, *IMPOSTORS} - {
        "impostor",
        "camera",
        "networks",
    }


def test_only_a_category_that_holds_the_whole_interval_is_shown(tmp_path):
    prediction = worn(TOKYO, days=0.6, cuff_s=0)  # 130 ± 9 by day, and 104 ± 9 at night
    assert prediction.windows["category_supported"].equals(prediction.windows["sbp"] == 104)
    page = report(prediction, tmp_path)
    assert "<td>normal</td>" in page and "<td>undecided</td>" in page and "stage 1" not in page
    assert not worn(TOKYO, days=0.6).windows["category_supported"].any()


def test_trust_is_one_sentence_on_the_device_with_the_figures_folded(tmp_path):
    prediction = worn(TOKYO, days=0.0005)
    prediction.recording.format, prediction._population.evidence = "e4", "5.7 mmHg"
    sentence, _, folded = report(prediction, tmp_path).partition("<details>")
    assert "no Empatica band and in no exercise" in sentence
    assert "5.7 mmHg" in folded and "5.7 mmHg" not in sentence


def test_a_sessions_cuff_marker_has_only_the_readings_that_the_model_was_given():
    readings = pd.DataFrame({"record": "a", "sbp": [120, 150, 160], "dbp": 80})
    readings["use"] = ["calibration", "scored", "scored"]
    (row,) = with_cuff_by_use(pd.DataFrame({"record": ["a"]}), readings).to_dict("records")
    assert (row["given_sbp"], row["withheld_sbp"]) == (120, 155)
