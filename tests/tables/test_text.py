import random
import zipfile
from datetime import datetime, time

import numpy as np
import openpyxl
import pytest

from ppg2abp.errors import UserError
from ppg2abp.tables import decoding
from ppg2abp.tables.text import read_table
from ppg2abp.tables.time_column import read_times

CLEAN = "time,ppg\n0,1.5\n0.5,-2.25\n1,1234.5\n"


@pytest.fixture
def table(tmp_path):
    def make(content, encoding="utf-8", **options):
        (tmp_path / "t.csv").write_bytes(content.encode(encoding))
        return read_table(tmp_path / "t.csv", **options)

    return make


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\r\r\n"),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("\n", "\n,\n"),
        CLEAN.replace("\n", "\n  \n"),
        CLEAN.replace("\n", "\n# a, b, c, d\n"),
        CLEAN.replace(",", ", "),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "|"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", " ").replace(".", ","),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace("-", "−"),
        CLEAN.replace("1234.5", '"1,234.5"'),
        CLEAN.replace("time,ppg", " TIME (s) , PPG [a.u.]"),
        CLEAN.replace("time,ppg", "time,ppg\ns,a.u."),
        CLEAN + "\x1a",
        "# " + CLEAN,
        "sep=;\n" + CLEAN.replace(",", ";"),
        "Export of Monday, 3 May\n\nRate,64\n" + CLEAN,
        "Time;PPG\n0;1,5\n0,5;-2,25\n1;1.234,5\n",
        "Time;PPG\n0;1,5\n0,5;-2,25\n1;1 234,5\n",
        '"time","ppg"\n"0","1,5"\n"0,5","-2,25"\n"1","1234,5"',
    ],
)
def test_every_spelling_gives_the_clean_result(table, content):
    found = table(content)
    assert found.numbers(found.find("time")).tolist() == [0, 0.5, 1]
    assert found.numbers("ppg").tolist() == [1.5, -2.25, 1234.5]


@pytest.mark.parametrize(
    ("encoding", "name"),
    [(e, "Größe") for e in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")]
    + [("cp932", "経過時間"), ("cp1252", "durée"), ("cp1252", "t [µs]"), ("utf-32", "Größe")]
    + [("gbk", "时间"), ("cp949", "시간"), ("cp1251", "Время"), ("utf-16", "あいう時間")]
    + [("ascii", "BMI"), ("ascii", "MZ")],  # as a bitmap and a program start
)
@pytest.mark.parametrize("rows", [1, 20_000])
def test_encodings(table, encoding, name, rows):
    assert table(f"{name},b\n" + "1,2\n" * rows, encoding).columns == [name, "b"]


@pytest.mark.parametrize(("encoding", "rows"), [("cp1252", 2_000), ("utf-8", 20_000)])
def test_an_accent_far_down_a_table(table, encoding, rows):
    assert table("who,b\n" + "Al,2\n" * rows + "José,3\n", encoding).text(0)[-1] == "José"


@pytest.mark.parametrize("shift", range(3))
def test_a_letter_that_is_cut_where_the_sample_ends(table, shift):
    assert (
        table("w" * shift + "who,b\n" + "山田太郎山田太郎,2\n" * 4000).text(0)[-1] == "山田太郎" * 2
    )


def test_the_encoding_setting_replaces_a_guess_but_not_unicode(tmp_path):
    for written in ("cp1250", "utf-8", "utf-16"):
        (tmp_path / "t.csv").write_bytes("Ciśnienie,b\n1,2\n".encode(written))
        assert read_table(tmp_path / "t.csv", encoding="cp1250").columns == ["Ciśnienie", "b"]
    with pytest.raises(UserError, match="encoding=hex is not known"):
        read_table(tmp_path / "t.csv", encoding="hex")


def test_an_empty_cell_is_missing_but_an_empty_row_is_nothing(table):
    values = table("t,x\n0,1\n\n1,\n2,NaN\n,\n3,N/A\n4,inf\n5,2\n").numbers("x")
    np.testing.assert_array_equal(values, [1, *[np.nan] * 4, 2])
    np.testing.assert_array_equal(table('x\n1\n""\n\n2\n').numbers(0), [1, np.nan, 2])


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("ppg\n36,25\n35,5\n34,75\n", [36.25, 35.5, 34.75]),
        ("36,25\n35,05\n34,75\n", [36.25, 35.05, 34.75]),
        ("36,25\n35\n34,75\n", [36.25, 35, 34.75]),
        ("36.25,\n35.5,\n34.75,\n", [36.25, 35.5, 34.75]),
        ("0,512\n20,530\n40,520\n", [0, 20, 40]),
        ("a,b\n36,25\n35,5\n", [36, 35]),
    ],
)
def test_a_comma_in_one_column_or_between_two(table, content, expected):
    assert table(content).numbers(0).tolist() == expected


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("1,234\n1,250\n1,199\n", "'1,234' is ambiguous"),
        ("t;x\n0;999\n1;1.005\n", "line 3: '1.005' is ambiguous"),
        ("title\nt,x\n0,1\n\n\n1,oops\n2,3\n", "line 6: 'oops' in column 'x'"),
        ("t,x\n0,1\n0,5,2,5\n1,3\n", "line 3: .* more cells"),
        ('t,x\n0,1.5\n1,2.5\n2,3.5\n3,"4,5"\n', "line 5: '4,5'"),
        ("\n\n", "empty"),
        ("\x01\x02\x03", "not a text table"),
    ],
)
def test_causes(table, content, cause):
    with pytest.raises(UserError, match=cause):
        found = table(content)
        found.numbers(len(found.columns) - 1)


def test_lines_are_counted_across_blocks(table, monkeypatch):
    monkeypatch.setattr("ppg2abp.tables.table._BLOCK_CHARS", 50)
    rows = "".join(f"{i},{i}\n\n" for i in range(400))
    assert table("t,x\n" + rows).numbers("x").tolist() == list(range(400))
    with pytest.raises(UserError, match="line 802: 'bad'"):
        table(f"t,x\n{rows}400,bad\n").numbers("x")
    with pytest.raises(UserError, match="line 802: .* more cells"):
        table(f"t,x\n{rows}400,1,2\n").numbers("x")


def test_hints_pick_the_header_among_blocks(table):
    content = "Device\nName,Age,Height\nA,20,183\n\nTime (s),Systolic,Diastolic\n42:27.5,120,80\n"
    found = table(content, header_hint=("systolic", "diastolic"))
    assert found.numbers("systolic").tolist() == [120]
    assert found.preamble[2] == ["A", "20", "183"]


def test_words_stay_as_written(table):
    found = table('Study list\nrecord;subject\n007;NA\n"a;b";José\n')
    assert (found.text("record"), found.text("Subject")) == (["007", "a;b"], ["NA", "José"])


def test_two_columns_of_one_name_are_not_guessed_between(table):
    with pytest.raises(UserError, match="both mean"):
        table("ppg,PPG\n1,2\n").find("ppg")


def test_long_rows_are_signals(table):
    row = ",".join(map(str, range(300)))
    found = table(f"ppg,{row}\nabp,{row}\n")
    assert found.columns == ["ppg", "abp"]
    assert found.numbers("abp").tolist() == list(range(300))


def test_workbook_with_a_cover_sheet(tmp_path, monkeypatch):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("data")
    for row in (["A title"], [], ["Day", "Time", "Heart rate"]):
        sheet.append(row)
    sheet.append([datetime(2024, 2, 1), time(8, 30), 61.125])
    book.save(tmp_path / "book.csv")
    found = read_table(tmp_path / "book.csv", header_hint=("day", "time"))
    assert found.numbers("heart rate").tolist() == [61.125]
    times = read_times(found, "Time")
    assert (times.midnight, times.seconds[0]) == (datetime(2024, 2, 1), 30_600)
    monkeypatch.setattr(decoding, "MAX_WORKBOOK_BYTES", 100)
    with pytest.raises(UserError, match="past the limit"):
        read_table(tmp_path / "book.csv")


def test_damaged_workbook(tmp_path):
    with zipfile.ZipFile(tmp_path / "book.xlsx", "w") as archive:
        archive.writestr("xl/workbook.xml", "<")
    with pytest.raises(UserError, match="damaged workbook"):
        read_table(tmp_path / "book.xlsx")


def test_any_text_gives_rows_or_a_cause(table):
    pieces = [*'0123456789.,,;\t"# -:e\n\n\n', "time", "NaN", "sep=", "1,234", "10:30", "é"]
    choose, outcomes = random.Random(0), set()
    for _ in range(300):
        try:
            found = table("".join(choose.choices(pieces, k=choose.randint(1, 40))))
            for index in range(len(found.columns)):
                assert len(found.text(index)) == len(found) == len(found.numbers(index))
            outcomes.add("rows")
        except UserError as error:
            assert "t.csv" in str(error)
            outcomes.add("cause")
    assert outcomes == {"rows", "cause"}


def test_rows_that_lack_their_numbers_or_start_oddly_are_still_data(table):
    found = table(
        "Title\nrecord,split,age\na,train,\n#2,val,\n//host/c,test,50\nd,test,51\ne,val,\n"
    )
    assert found.text("record") == ["a", "#2", "//host/c", "d", "e"]
