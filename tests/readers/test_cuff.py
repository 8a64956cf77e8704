from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

from ppg2abp.errors import UserError
from ppg2abp.readers.cuff import parse_reading, read_cuff

START = datetime(2024, 2, 1, 23, 30, tzinfo=UTC)


def read(tmp_path, content, start=START):
    (tmp_path / "cuff.csv").write_text(content, encoding="utf-8")
    return read_cuff(tmp_path / "cuff.csv", start)


@pytest.mark.parametrize(
    "content",
    [
        "time,sbp,dbp\n600,120,80\n2400,131,84\n",
        "time,sbp,dbp\n2400,131,84\n900,,\n600,120,80\n",
        "600,120,80\n2400,131,84\n",
        "600 120/80\n2400 131/84\n",
        "Time (min);DIA (mmHg);SYS (mmHg);Pulse\n10,0;80;120;61\n40,0;84;131;63\n",
        "My log\n\nTime,Systolic BP,Diastolic BP\n23:40,120,80\n00:10,131,84\n",
        "time,sbp,dbp\n00:10,131,84\n23:40,120,80\n",
        "time,bp\n11:40 PM,120/80 mmHg\n12:10 AM,131 / 84\n",
        "Date,Time,SYS,DIA\n01/02/2024,23:40,120,80\n02/02/2024,00:10,131,84\n",
        "Date,Time,SYS,DIA\n02/01/2024,23:40,120,80\n02/02/2024,00:10,131,84\n",
        "2024-02-01 23:40,120,80\n2024-02-02 00:10,131,84\n",
        "time,sbp,dbp\n2024-02-02T08:40+09:00,120,80\n2024-02-02T01:10+01:00,131,84\n",
        "time,sbp,dbp\n08:40+09:00,120,80\n09:10+09:00,131,84\n",
        "timestamp,sbp,dbp\n1706830800,120,80\n1706832600,131,84\n",
        "Time (hr),sbp,dbp\n0.16666666667,120,80\n0.66666666667,131,84\n",
        "Time (hhmm),SBP,DBP\n2340,120,80\n0010,131,84\n",
        "Date,Time,SBP,DBP\n2024-02-01,2340,120,80\n2024-02-02,10,131,84\n",
        "Date,Time,SBP,DBP\n2024-02-01,23:40,120,80\n,00:10,131,84\n",
        "Day,Time,SBP,DBP\nThu,23:40,120,80\nFri,00:10,131,84\n",
        "Day,Time,SBP,DBP\n1,23:40,120,80\n2,00:10,131,84\n",
        "Date,Time,SBP,DBP\n45323,23:40,120,80\n45324,00:10,131,84\n",
        "Date,SBP,DBP\n45323.986111111,120,80\n45324.006944444,131,84\n",
        "time,sbp,dbp\n20240201234000,120,80\n20240202001000,131,84\n",
        "Year,Month,Day,Hour,Minute,Sys,Dia\n2024,2,1,23,40,120,80\n2024,2,2,0,10,131,84\n",
        "date,time,AM/PM,sbp,dbp\n2024-02-01,11:40,PM,120,80\n2024-02-02,12:10,AM,131,84\n",
        "Measurement Date,Timezone,SYS,DIA\n2024/02/02 06:40,Asia/Bangkok,120,80\n"
        "2024/02/02 01:10,Europe/Paris,131,84\n",
        "Time (UTC+1),sbp,dbp\n00:40,120,80\n01:10,131,84\n",
        "Date/Time [America/New_York],sbp,dbp\n2024-02-01 18:40,120,80\n2024-02-01 19:10,131,84\n",
        'Datum;Systole;Diastole\n"01.02.2024 - 23:40";"120 mmHg";"80 mmHg"\n'
        '"02.02.2024 - 00:10";"131 mmHg";"84 mmHg',
        "Fecha;Hora;Sistólica;Diastólica\n1 de febrero de 2024;23:40;120;80\n"
        "2 de febrero de 2024;0:10;131;84\n",
        "測定日,タイムゾーン,最高血圧(mmHg),最低血圧(mmHg)\n2024/02/02 08:40,Asia/Tokyo,120,80\n"
        "2024/02/02 09:10,Asia/Tokyo,131,84\n",
        "No,Time,SBP,DBP\n1,23:40,120,80\n2,00:10,131,84\nAverage,,125,82\nEnd of report\n",
        "type,creationDate,startDate,unit,value\n"
        + "".join(
            f"HKQuantityTypeIdentifier{kind},2024-03-01 10:00:00 +0100,{when} +0100,mmHg,{value}\n"
            for kind, when, value in (
                ("BloodPressureSystolic", "2024-02-02 00:40:00", 120),
                ("BloodPressureSystolic", "2024-02-02 01:10:00", 131),
                ("HeartRate", "2024-02-02 00:40:00", 61),
                ("BloodPressureDiastolic", "2024-02-02 01:10:00", 84),
                ("BloodPressureDiastolic", "2024-02-02 00:40:00", 80),
            )
        ),
        "elapsed,sbp,dbp\n0:10:00,120,80\n0:40:00,131,84\n",
    ],
)
def test_every_spelling_gives_the_same_readings(tmp_path, content):
    readings = read(tmp_path, content)
    assert readings.time_s == pytest.approx([600, 2400], abs=0.01)
    assert (readings.sbp.tolist(), readings.dbp.tolist()) == ([120, 131], [80, 84])


def test_clock_times_run_on_over_days_and_may_precede_the_start(tmp_path):
    rows = "".join(f"{clock},120,80\n" for clock in ("23:25", "08:00", "20:00", "08:00"))
    assert (read(tmp_path, rows).time_s / 60).tolist() == [-5, 510, 1230, 1950]


@pytest.mark.parametrize(
    ("content", "start", "cause"),
    [
        ("time,sbp,dbp\n0,80,120\n", START, "line 2: 80/120 looks swapped"),
        ("time,sbp,dbp\n0,16,10.5\n", START, "not a plausible reading"),
        ("time,sbp,dbp\n0,120,80\n  ,120,80\n", START, "line 3: lacks"),
        ("time,bp\n0,120/80\n5,120-80\n", START, "line 3: '120-80'"),
        ("time,sbp,dbp\n", START, "no readings"),
        ("sbp,dbp\n120,80\n", START, "no time column"),
        ("time,a,b\n0,120,80\n", START, "no SBP and DBP"),
        ("time;sbp;dbp\n0;120;80\n1.800;120;80\n", START, "'1.800' is ambiguous"),
        ("time,sbp,dbp\n45323.98,120,80\n", START, "spreadsheet's days"),
        ("time,sbp,dbp\n45323.98,120,80\n45423.41,125,80\n", START, "spreadsheet's days"),
        ("time,sbp,dbp\n05/06/2024 10:00,120,80\n", START, "ambiguous"),
        ("time,sbp,dbp\n0,120,80\n60,about 121,80\n", START, "line 3: 'about 121'"),
        ("120,80,65\n125,82,66\n", START, "could be SBP, DBP and pulse"),
        ("time,sbp,dbp\n2330,120,80\n2350,120,80\n", START, "seconds, or a time of day"),
        ("time,sbp,dbp\n23.30,120,80\n23.50,120,80\n", START, "seconds, or a time of day"),
        ("time,sbp,dbp\n1420,120,80\n1450,120,80\n1520,120,80\n", None, "or a time of day"),
        ("time,sbp,dbp\n0,120,80\n1,120,80\n2,120,80\n", START, "time_h or time_min"),
        ("time,sbp,dbp\n0,---,---\n60,0,0\n", START, "all 2 failed"),
        ("time,zone,sbp,dbp\n10:00,CST,120,80\n", START, "line 2: 'CST' .* no known zone"),
        ("participant,time,sbp,dbp\nP1,0,165,99\nP2,60,105,68\n", START, "'participant' names 2"),
        ("User,time,sbp,dbp\n1,0,165,99\n2,60,105,68\n", START, "'User' names 2"),
        ("ID,time,sbp,dbp\n1,0,165,99\n2,60,105,68\n1,90,160,99\n", START, "'ID' names 2"),
        ("time,sbp,dbp\n10:00,120,80\n", None, "no start time"),
        ("time,sbp,dbp\n10:00Z,120,80\n", datetime(2024, 2, 1), "have a zone"),
    ],
)
def test_causes(tmp_path, content, start, cause):
    with pytest.raises(UserError, match=cause):
        read(tmp_path, content, start)


@pytest.mark.parametrize("rows", [1, 300])
@pytest.mark.parametrize(
    ("encoding", "header"),
    [
        ("gbk", "日期,时间,收缩压,舒张压"),
        ("gbk", "日期,时间,高压,低压"),
        ("cp949", "날짜,시간,수축기,이완기"),
        ("cp1251", "Дата,Время,Систолическое,Диастолическое"),
        ("cp932", "日付,時刻,最高血圧,最低血圧"),
        ("cp932", "date,time,収縮期血圧,拡張期血圧"),
        ("cp1252", "Fecha,Hora,Sistólica,Diastólica"),
    ],
)
def test_headings_in_a_code_page(tmp_path, encoding, header, rows):
    content = header + "\r\n" + "2024-02-01,23:40,120,80\r\n" * rows
    (tmp_path / "cuff.csv").write_bytes(content.encode(encoding))
    readings = read_cuff(tmp_path / "cuff.csv", START)
    assert (readings.time_s[0], readings.sbp[0], readings.dbp[0]) == (600, 120, 80)


def test_a_wrong_guess_of_the_encoding_names_the_setting(tmp_path):
    (path := tmp_path / "cuff.csv").write_bytes("時間,收縮壓,舒張壓\n600,120,80\n".encode("big5"))
    with pytest.raises(UserError, match="no SBP and DBP.* encoding="):
        read_cuff(path, START)
    assert read_cuff(path, START, encoding="big5").sbp.tolist() == [120]
    with pytest.raises(UserError, match="no SBP and DBP") as refusal:
        read(tmp_path, "time,höhe,b\n0,120,80\n")
    assert "encoding" not in str(refusal.value)


def test_parse_reading():
    assert parse_reading(" 120,5 / 80 mmHg") == (120.5, 80)
    assert parse_reading("120/80.csv") is None


BERLIN = ZoneInfo("Europe/Berlin")
MARCH = datetime(2025, 3, 4, 8, tzinfo=BERLIN)
OCTOBER = datetime(2025, 10, 28, 6, 10)


@pytest.mark.parametrize(
    ("content", "start", "time_s"),
    [
        ("Time,SBP,DBP\n0610,121,79\n0630,125,81\n", OCTOBER, [0, 1200]),
        ("Datum,Zeit,Systolisch,Diastolisch\n28 Okt. 2025,06:10,121,79\n", OCTOBER, [0]),
        ("Time;Systole;Diastole\n28.10.2025 - 06:10;121 mmHg;79 mmHg\n", OCTOBER, [0]),
        ("time,sbp,dbp\n2019-01-05 08:00,91,83\n2025-10-28 06:10,121,79\n", OCTOBER, [0]),
        (
            "type,date,value\nSystolic,2025-10-28 06:10,121\nDiastolic,2025-10-28 06:10,79",
            OCTOBER,
            [0],
        ),
        ("time,zone,sbp,dbp\n2025-10-28 06:10,Asia/Bangkok,121,79\n", OCTOBER, [0]),
        ("time,SBP (kPa),DBP (kPa)\n06:10,16.132,10.532\n", OCTOBER, [0]),
        ("time,bp\n06:10,16.132/10.532 kPa\n", OCTOBER, [0]),
        ("time,sbp,dbp\n20:10,130,80\n13:10,130,80\n06:10,121,79", OCTOBER, [0, 25200, 50400]),
        ("Time (hr),sbp,dbp\n0,121,79\n1,150,95\n", MARCH, [0, 3600]),
        ("ID,time,sbp,dbp\n1,08:00,121,79\n2,09:00,150,95\n", MARCH, [0, 3600]),
        (
            "date,time,AM/PM,sbp,dbp\n2025-03-04,8:00,AM,121,79\n2025-03-04,8:10,PM,150,95",
            MARCH,
            [0, 43800],
        ),
        ("time,sbp,dbp\n04/03/2025 08:00,121,79\n05/01/2025 08:00,0,0\n", MARCH, [0]),
    ],
)
def test_exports_of_monitors_and_apps(tmp_path, content, start, time_s):
    readings = read(tmp_path, content, start)
    assert readings.time_s.tolist() == time_s
    assert (readings.sbp[0], readings.dbp[0]) == pytest.approx((121, 79), abs=0.01)


def test_every_inflation_is_accounted_for(tmp_path):
    rows = ["121,79,ok", "---,---,", "0,0,", "E2,,", "120,,", "91,83,", "80,120,", "150,90,Error"]
    lines = [f"08:{5 * i:02d},{row}" for i, row in enumerate([*rows, "125,81,"])]
    readings = read(tmp_path, "\n".join(["time,sbp,dbp,status", *lines]), MARCH)
    assert readings.time_s.tolist() == [0, 2400]
    assert [(row.time_s / 60, row.reason) for row in readings.dropped] == [
        *[(minute, "failed") for minute in (5, 10, 15, 20)],
        *[(25, "implausible"), (30, "implausible"), (35, "failed")],
    ]


def local_times(start, steps_s):
    return [(start.astimezone(UTC) + timedelta(seconds=s)).astimezone(BERLIN) for s in steps_s]


@pytest.mark.parametrize("day", [(2024, 10, 26), (2025, 3, 29)])
@pytest.mark.parametrize("newest_first", [False, True])
@pytest.mark.parametrize("step_s", [1200, 1800, 3660])
def test_a_night_in_which_the_clocks_change(tmp_path, day, newest_first, step_s):
    start, time_s = datetime(*day, 22, 10, tzinfo=BERLIN), list(range(0, 36_000, step_s))
    lines = [f"{moment:%Y-%m-%d %H:%M},120,80" for moment in local_times(start, time_s)]
    lines = lines[::-1] if newest_first else lines
    assert read(tmp_path, "\n".join(lines), start).time_s.tolist() == time_s


def test_the_hour_that_comes_twice(tmp_path):
    start = datetime(2024, 10, 27, 1, tzinfo=BERLIN)
    rows = [f"2024-10-27 {clock},120,80\n" for clock in ("01:00", "02:30", "02:30")]
    assert read(tmp_path, "".join(rows), start).time_s.tolist() == [0, 5400, 9000]
    with pytest.raises(UserError, match="line 2: 2024-10-27 02:30 is unclear"):
        read(tmp_path, "".join(rows[:2]), start)
    assert read(tmp_path, "".join(rows[:2]), MARCH).time_s.size == 2  # long past, so no matter


@pytest.mark.parametrize("day", [(2024, 10, 26), (2025, 3, 29)])
def test_a_cuff_whose_clock_was_not_changed_is_refused(tmp_path, day):
    start = datetime(*day, 22, tzinfo=BERLIN)
    lines = [f"{start + timedelta(minutes=30 * i):%Y-%m-%d %H:%M},120,80" for i in range(20)]
    with pytest.raises(UserError, match="never changed"):
        read(tmp_path, "\n".join(lines), start)


def test_one_person_of_several(tmp_path):
    path = tmp_path / "cuff.csv"
    path.write_text("participant,time,sbp,dbp\n7,20:00,165,100\n8,08:01,105,68\n7,21:00,0,0\n")
    assert read_cuff(path, MARCH, "008").time_s.tolist() == [60]
    assert len(read_cuff(path, MARCH, "7").dropped) == 1
    with pytest.raises(UserError, match="no readings of '9' in column 'participant'"):
        read_cuff(path, MARCH, "9")


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([0.0, 600, 1200], name="time_s"),
        pd.to_timedelta([0, 10, 20], unit="min"),
        pd.date_range("2025-03-04 08:00", periods=3, freq="10min"),
        pd.date_range("2025-03-04 07:00", periods=3, freq="10min", tz="UTC"),
    ],
)
def test_a_data_frame(index):
    frame = pd.DataFrame({"SBP": [120.125, np.nan, 131], "DBP": [80, None, 84]}, index)
    for source in (frame, frame.rename_axis(index.name or "time").reset_index()):
        readings = read_cuff(source, MARCH)
        assert (readings.time_s.tolist(), readings.sbp.tolist()) == ([0, 1200], [120.125, 131])
        assert readings.dropped[0].time_s == 600
