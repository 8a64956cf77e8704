from datetime import UTC, datetime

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
        "elapsed,sbp,dbp\n0:10:00,120,80\n0:40:00,131,84\n",
    ],
)
def test_every_spelling_gives_the_same_readings(tmp_path, content):
    readings = read(tmp_path, content)
    assert readings.time_s.tolist() == [600, 2400]
    assert (readings.sbp.tolist(), readings.dbp.tolist()) == ([120, 131], [80, 84])


def test_clock_times_run_on_over_days_and_may_precede_the_start(tmp_path):
    rows = "".join(f"{clock},120,80\n" for clock in ("23:25", "08:00", "20:00", "08:00"))
    assert (read(tmp_path, rows).time_s / 60).tolist() == [-5, 510, 1230, 1950]


@pytest.mark.parametrize(
    ("content", "start", "cause"),
    [
        ("time,sbp,dbp\n0,80,120\n", START, "line 2: 80/120 looks swapped"),
        ("time,sbp,dbp\n0,16,10.5\n", START, "not a plausible reading"),
        ("time,sbp,dbp\n0,120,80\n5,120,\n", START, "line 3: lacks"),
        ("time,bp\n0,120/80\n5,120-80\n", START, "line 3: '120-80'"),
        ("time,sbp,dbp\n", START, "no readings"),
        ("sbp,dbp\n120,80\n", START, "no time column"),
        ("time,a,b\n0,120,80\n", START, "no SBP and DBP"),
        ("time;sbp;dbp\n0;120;80\n1.800;120;80\n", START, "'1.800' is ambiguous"),
        ("time,sbp,dbp\n45323.98,120,80\n", START, "spreadsheet's days"),
        ("time,sbp,dbp\n05/06/2024 10:00,120,80\n", START, "ambiguous"),
        ("time,sbp,dbp\n10:00,120,80\n", None, "no start time"),
        ("time,sbp,dbp\n10:00Z,120,80\n", datetime(2024, 2, 1), "have a zone"),
    ],
)
def test_causes(tmp_path, content, start, cause):
    with pytest.raises(UserError, match=cause):
        read(tmp_path, content, start)


def test_parse_reading():
    assert parse_reading(" 120,5 / 80 mmHg") == (120.5, 80)
    assert parse_reading("120/80.csv") is None
