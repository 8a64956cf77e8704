import tracemalloc
from pathlib import Path

import pytest
import yaml

from ppg2abp.data.sources import list_entries
from ppg2abp.errors import UserError
from ppg2abp.files import packaged


def tree(root, *records, comment=""):
    for record in records:
        header = Path(root, f"{record}.hea")
        header.parent.mkdir(parents=True, exist_ok=True)
        header.write_text(f"r 1 125 9\nr.dat 16 1/NU 16 0 0 0 0 PLETH\n#{comment}")


def subjects(root):
    listing = list_entries("mimic3", root=root)
    return {entry.record: entry.subject for entry in listing.entries}, " ".join(listing.notes)


def test_a_listing_takes_little_memory_and_knows_its_files(tmp_path):
    names = [f"part1/part1_{number:04d}" for number in range(1, 1001)]
    tree(tmp_path, *names)
    (tmp_path / "part1/r.dat").touch()
    rows = "".join(f"{name},person{name[-4:-1]},train\n" for name in names)
    (tmp_path / "subjects.csv").write_text(f"record,subject,split\n{rows}")
    first = list_entries("mimic3", root=tmp_path).entries[0]
    assert list(first.files) == [tmp_path / f"{names[0]}.hea", tmp_path / "part1/r.dat"]
    tracemalloc.start()
    try:
        listing = list_entries("mimic3", root=tmp_path)
        kept_bytes = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert len(listing.entries) == len(names) and kept_bytes < 500 * len(names)


def test_patients_come_from_names_folders_and_comments(tmp_path):
    tree(tmp_path, "p00/p003386/p003386-2137-10-26-16-57", "p00/p003386/3000001_0002")
    tree(tmp_path, "s03386-2577-07-30-13-04")
    tree(tmp_path, "bidmc06", comment="<source>: https://physionet.org/mimic2wdb/matched/s03386/")
    found, notes = subjects(tmp_path)
    assert list(found.values()) == ["p003386"] * 4
    assert notes == ""


@pytest.mark.parametrize(
    ("records", "expected", "note"),
    [
        (["30/3000063/3000063_0010", "30/3000063/3000063_0011"], ["3000063"] * 2, "Unmatched"),
        (["a/part1_0099", "a/part1_0100"], ["part1_block000", "part1_block001"], "stand-ins"),
        (["all/ann/one", "all/ann/two", "all/bob/one"], ["ann", "ann", "bob"], "guessed"),
        (["test/ann/one", "train/ann/two", "train/bob/x"], ["ann", "ann", "bob"], "guessed"),
        (["rest/S01_a", "rest/S02_a", "walk/s01_b"], ["s01", "s02", "s01"], "guessed"),
        (
            ["2024-05-10/ann/a", "2024-05-11/ann/a", "2024-05-11/bob/a"],
            ["ann", "ann", "bob"],
            "guessed",
        ),
        (["waves/case1", "waves/case2"], ["case1", "case2"], "guessed"),
    ],
)
def test_stand_ins_are_declared(tmp_path, records, expected, note):
    tree(tmp_path, *records)
    found, notes = subjects(tmp_path)
    assert [found[record] for record in records] == expected
    assert note in notes


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("record,subject,split,age,sex,height_cm\nw/a,X,valid,77,M,160.2\nw/b,X,,,,\n", "utf-8"),
        (
            "Our study\r\n\r\nRecord;Subject ID;SPLIT;Age (yrs);Gender;Height [m]\r\n"
            ".\\W\\a.hea;X;Validation;77 y;male;1,602\r\n;;;;;\r\nb;x;VAL;;;\r\n",
            "utf-16",
        ),
    ],
)
def test_subjects_csv_as_people_save_it(tmp_path, text, encoding):
    tree(tmp_path, "w/a", "w/b", "w/c")
    (tmp_path / "Subjects.CSV").write_bytes(text.encode(encoding))
    listing = list_entries("vitaldb", root=tmp_path)
    assert [(entry.record, entry.subject, entry.split) for entry in listing.entries] == [
        ("w/a", "X", "val"),
        ("w/b", "X", "val"),
    ]
    expected = {"age": 77, "male": 1, "height_cm": 160.2}
    assert listing.entries[0].demographics == pytest.approx(expected)
    assert listing.notes == ["1 record(s) are not in Subjects.CSV and were left out, such as w/c."]


def test_a_leak_is_left_for_the_audit_and_an_absent_record_for_the_load(tmp_path):
    tree(tmp_path, "a")
    (tmp_path / "subjects.csv").write_text("record,subject,split\na,X,train\nb,X,test\n")
    first, second = list_entries("mimic3", root=tmp_path).entries
    assert (first.split, second.split) == ("train", "test")
    with pytest.raises(UserError, match="b: listed in"):
        second.load()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("record,ward\nx/a,X", "no 'subject' column"),
        ("record,subject\nx/a,X\ny/a,", "line 3: 'subject' is empty"),
        ("record,subject,split\nx/a,X,dev", "'dev' is no split"),
        ("record,subject\nx/a,X\nx/a.hea,Y", "listed twice"),
        ("record,subject\na,X", "may mean x/a or y/a"),
        ("record,subject\nq,X", "none of its records"),
        ("record,subject,age\nx/a,X,old", "'old' is no age"),
    ],
)
def test_a_faulty_subjects_csv_names_the_cause(tmp_path, text, cause):
    tree(tmp_path, "x/a", "y/a")
    (tmp_path / "subjects.csv").write_text(text)
    with pytest.raises(UserError, match=cause):
        list_entries("mimic3", root=tmp_path)


def test_a_segment_that_arrives_later_changes_the_version(tmp_path):
    (tmp_path / "r.hea").write_text("r/1 2 125 500\nr_0001 500\n")
    (before,) = list_entries("mimic3", root=tmp_path).entries
    (tmp_path / "r_0001p.dat").write_bytes(b"1")
    (after,) = list_entries("mimic3", root=tmp_path).entries
    assert before.version != after.version


@pytest.mark.parametrize(
    "name", ["mimic3", "vitaldb", "uci", "pulsedb", "aurora", "e4", "smartphone", "manifest"]
)
def test_each_config_fits_its_source_and_asks_for_a_root(name):
    options = yaml.safe_load((packaged("configs") / "data" / f"{name}.yaml").read_text())
    with pytest.raises(UserError, match=r"data\.root is not set"):
        list_entries(**options)
    with pytest.raises(UserError, match="Did you mean 'root'"):
        list_entries(**options, rooot=".")
