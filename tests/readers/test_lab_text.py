"""The text that LabChart, AcqKnowledge, a monitor and a Finapres export."""

from datetime import datetime

import numpy as np
import pytest

from ppg2abp import UserError, read
from ppg2abp.errors import codes
from ppg2abp.readers import find_recordings
from tests.readers.wearable_files import pulse, write_rows

TIME_S = np.arange(1000) / 100
WAVE = np.round(pulse(TIME_S), 4)
MMHG = np.round(95 + 20 * WAVE, 2)


def assert_wave(recording):
    assert recording.fs == 100
    np.testing.assert_allclose(recording.ppg, WAVE, atol=1e-6)


def chart_block(clock="10:00:00.5", lead="{t:g}\t", comments=(), titles="BP\tPulse", rows=1000):
    header = [
        "Interval=\t0.01 s",
        f"ExcelDateTime=\t4.5355e+04\t04/03/24 {clock}",
        "TimeFormat=\tStartOfBlock",
        "DateFormat=\t",
        f"ChannelTitle=\t{titles}",
        "Range=\t10.000 V\t2.000 V",
        "UnitName=\tmmHg\t*",
    ]
    lines = [f"{lead.format(t=t)}{p}\t{v}" for t, p, v in zip(TIME_S, MMHG, WAVE, strict=True)]
    for row in comments:
        lines[row] += "\t#* stands up, slowly\t#2 cuff "
    return "\n".join([*header, *lines[:rows], ""])


@pytest.mark.parametrize("comments", [(), (0, 5), (500, 999)])
@pytest.mark.parametrize(("lead", "position"), [("{t:g}\t", 2), ("", 1), ("{t:g}\t4/3/2024\t", 3)])
def test_labcharts_titles_and_comments(tmp_path, lead, position, comments):
    (path := tmp_path / "a.txt").write_text(chart_block(lead=lead, comments=comments))
    for column in (None, "Pulse", position):
        recording = read(path, column=column)
        assert_wave(recording)
        np.testing.assert_allclose(recording.abp, MMHG)
        assert recording.start_time == datetime(2024, 3, 4, 10, 0, 0, 500_000)
    assert find_recordings(tmp_path) == [path]


@pytest.mark.parametrize("lead", ["{t:g}\t", "", "{t:g}\t4/3/2024\t"])
@pytest.mark.parametrize("first_rows", [20, 1000])
def test_labcharts_blocks_keep_the_pause_between_them(tmp_path, lead, first_rows):
    blocks = chart_block(lead=lead, rows=first_rows), chart_block("10:00:30.5", lead, [7])
    (tmp_path / "a.txt").write_text("".join(blocks).replace(".", ","))
    recording = read(tmp_path / "a.txt")
    assert recording.fs == 100 and np.isnan(recording.ppg[first_rows:3000]).all()
    np.testing.assert_allclose(recording.ppg[3000:], WAVE, atol=1e-6)
    assert recording.start_time == datetime(2024, 3, 4, 10, 0, 0, 500_000)


def test_blocks_with_no_true_pause_or_other_channels(tmp_path):
    (path := tmp_path / "a.txt").write_text(chart_block() * 2)
    recording = read(path)
    assert np.isnan(recording.ppg).sum() == 99
    assert "does not give" in recording.notes[codes(recording.notes).index("blocks_joined")]
    path.write_text(chart_block() + chart_block("10:01:00", titles="Pulse\tBP"))
    with pytest.raises(UserError, match="blocks hold different channels"):
        read(path)


def test_a_comment_after_the_last_cell_of_any_table(tmp_path):
    cells = [f"{v},# moved" if row == 400 else v for row, v in enumerate(WAVE)]
    assert_wave(read(write_rows(tmp_path / "a.csv", "time,ppg", TIME_S, cells)))


@pytest.mark.parametrize("separator", [",", "\t"])
@pytest.mark.parametrize(
    ("heading", "counts", "per_s"),
    [
        ("sec,CH1,CH2,", ",1000 samples,1000 samples,", 1),
        ("min,CH1,CH2,", ",1000,1000,", 1 / 60),
        ("milliSec,CH1,CH2", "", 1000),
        ("CH1,CH2,", "1000,1000,", None),
    ],
)
def test_biopacs_names_and_sample_counts(tmp_path, separator, heading, counts, per_s):
    above = ["visit.acq", "Recording on: 2025-02-21 11:05:38.634", "10 msec/sample", "2 channels"]
    above += ["Blood Pressure", "mmHg", "Pulse - PPG100C", "Volts"]
    times = [f"{t * per_s:.4g}," if per_s else "" for t in TIME_S]
    rows = [f"{t}{p},{v}," for t, p, v in zip(times, MMHG, WAVE, strict=True)]
    table = "\n".join([heading, counts, *rows]).replace(",", separator)
    (tmp_path / "a.txt").write_text("\n".join([*above, table]))
    for column in (None, "CH2", "Pulse", 2 if per_s else 1):
        recording = read(tmp_path / "a.txt", column=column)
        assert_wave(recording)
        np.testing.assert_allclose(recording.abp, MMHG)
        assert recording.start_time == datetime(2025, 2, 21, 11, 5, 38, 634_000)


@pytest.mark.parametrize(
    "others",
    [
        "ART (Sys),ART (Dia)",
        "ART (Mean),SpO2",
        "Pleth (HR),Pleth (Quality)",
        "a,A",
        "Temp (1),Temp (2)",
    ],
)
def test_a_monitors_numerics_are_neither_waves_nor_a_reason_to_refuse(tmp_path, others):
    numerics = [120] * 1000, [75] * 1000
    path = write_rows(tmp_path / "a.csv", f"time_ms,{others},Pleth", 1000 * TIME_S, *numerics, WAVE)
    for column in (None, "Pleth"):
        recording = read(path, column=column)
        assert_wave(recording)
        assert recording.abp is None


def test_a_monitors_wave_is_the_reference_among_its_numerics(tmp_path):
    once_a_second = ["---" if t == 3 else 120 if t % 1 == 0 else "" for t in TIME_S]
    header = "time,ART (Sys),ART (mmHg),ART (Dia),Pleth"
    path = write_rows(tmp_path / "a.csv", header, TIME_S, once_a_second, MMHG, [75] * 1000, WAVE)
    np.testing.assert_allclose(read(path).abp, MMHG)


def test_two_ppgs_of_one_name_are_told_apart_by_column(tmp_path):
    path = write_rows(tmp_path / "a.csv", "time,PPG (left),PPG (right)", TIME_S, -WAVE, WAVE)
    assert_wave(read(path, column="PPG (right)"))
    with pytest.raises(UserError, match=r"PPG \(left\), PPG \(right\). Name it with column="):
        read(path)


def test_a_finapres_gives_the_arms_pressure_before_the_fingers(tmp_path):
    above = [
        "NOVAScope : 20210222_V1.12",
        "Measurement;Reference;Age(yrs);Height(cm);Weight(kg);Gender",
        '"2025-02-21_11.05.38";;40;180;75;Male',
        "",
        "Time(sec);fiAP(mmHg);reBAP(mmHg);Pleth(nA);Marker;Region",
    ]
    rows = [f"{t};{p - 9:.2f};{p};{v};;" for t, p, v in zip(TIME_S, MMHG, WAVE, strict=True)]
    (tmp_path / "a.csv").write_text("\n".join(above + rows))
    recording = read(tmp_path / "a.csv")
    assert_wave(recording)
    np.testing.assert_allclose(recording.abp, MMHG)


@pytest.mark.parametrize(("level", "way"), [(118_000, -1), (2048, 1), (0, 1)])
def test_a_rounded_pulse_is_taken_as_down_only_if_it_is_raw_light(tmp_path, level, way):
    values = np.round(level + 300 * np.sin(2 * np.pi * 1.2 * TIME_S))
    recording = read(write_rows(tmp_path / "a.csv", "time,PPG2", TIME_S, values))
    np.testing.assert_array_equal(recording.ppg, way * values)
