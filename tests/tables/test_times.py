from datetime import UTC, datetime, timedelta

import pytest

from ppg2abp.errors import UserError
from ppg2abp.tables.times import parse_times


def moments(*texts, near=None):
    times = parse_times(texts, lambda row: f"row {row}").settled(near)
    return [times.midnight + timedelta(seconds=s) for s in times.seconds]


@pytest.mark.parametrize(
    "text",
    [
        "2024-03-14 15:30:00",
        "2024-03-14T15:30",
        "2024:03:14 15:30:00",
        "2024/3/14 15:30:00,000",
        "2024年3月14日 15:30",
        "14.03.2024 15:30",
        "14/03/24 15:30",
        "3/14/2024 3:30:00 PM",
        "14-Mar-2024 15:30",
        "Do., 14. März 2024 um 15:30 Uhr",
        "jeudi 14 mars 2024 à 15h30",
        "14 mrt. 2024 15.30",
        "14. maaliskuuta 2024 klo 15.30.00",
        "14 марта 2024 г., 15:30",
        "2024. 3. 14. 오후 3:30",
        "2024/03/14 下午3:30",
        "15:30 14/03/2024",
        "Thu Mar 14 15:30:00 2024",
        "Mar 14 2024 03:30\u202fPM",
        "'[15:30:00.000 14/03/2024]'",
        "Thursday, March 14, 2024 3:30 p.m.",
    ],
)
def test_spellings(text):
    assert moments(text) == [datetime(2024, 3, 14, 15, 30)]


@pytest.mark.parametrize(
    "text",
    [
        "12:00Z",
        "12:00 UTC",
        "21:00+09:00",
        "17:30+0530",
        "07:00 -05",
        "13:00 GMT+1",
        "13:00 CET",
        "13:00 GMT+0100 (Central European Time)",
    ],
)
def test_zones(text):
    assert moments(f"2024-03-14 {text}") == [datetime(2024, 3, 14, 12, tzinfo=UTC)]


def test_day_and_month_are_settled_by_another_row_or_a_near_date():
    assert moments("01/02/2024 12:00 AM", "13/02/2024 1:00")[0] == datetime(2024, 2, 1)
    assert moments("01/02/2024 0:00", near=datetime(2024, 1, 2)) == [datetime(2024, 1, 2)]


@pytest.mark.parametrize(
    ("texts", "cause"),
    [
        (["01/02/2024 10:00"], "ambiguous: 2024-02-01 or 2024-01-02"),
        (["2024-02-30 10:00"], "not a date"),
        (["2024-02-01"], "no time of day"),
        (["10:00", "10:75"], "row 1: '10:75' is not a time"),
        (["2024-02-01 10:00", "10:05"], "row 1: .* no date"),
        (["10:00Z", "10:05"], "row 1: .* no zone"),
    ],
)
def test_causes(texts, cause):
    with pytest.raises(UserError, match=cause):
        moments(*texts)


@pytest.mark.parametrize("texts", [["59:59.5", "00:00.5"], ["23:59:59.5", "00:00:00.5"]])
def test_clocks_count_on_when_they_wrap(texts):
    first, second = parse_times(texts, str).unwrapped()
    assert second - first == 1
