"""A study's table, and the one cuff sheet that serves it."""

import pickle
from datetime import UTC, datetime, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

from ppg2abp.data.sources import list_entries
from ppg2abp.data.study import read_session, read_study
from ppg2abp.data.study.manifest import is_manifest
from ppg2abp.errors import UserError, codes
from ppg2abp.readers.cuff import sheet
from tests.readers.wearable_files import pulse, write_e4, write_rows

BERLIN = ZoneInfo("Europe/Berlin")
# The second visit is the morning after the change to summer time.
STARTS = [datetime(2025, 3, day, 9, tzinfo=BERLIN) for day in (29, 30)]
VISITS = [(who, visit) for who in ("P01", "P02") for visit in (0, 1)]
SHEET = "participant,time,sbp,dbp\n" + "".join(
    f"{who.lower()},{STARTS[visit] + timedelta(seconds=s):%Y-%m-%d %H:%M:%S},{pressures}\n"
    for who, visit in VISITS
    for s, pressures in ((5, f"{100 + 20 * int(who[1:]) + visit},80"), (8, "---,---"))
)


@pytest.fixture
def study(tmp_path):
    def write(sheet=SHEET, name="cuff.csv", **columns):
        for who, visit in VISITS:
            write_e4(tmp_path / f"{who}-{visit}", str(STARTS[visit].timestamp()))
        rows = [{"subject": w, "visit": f"v{v}", "ppg": f"{w}-{v}"} | columns for w, v in VISITS]
        pd.DataFrame(rows).to_csv(tmp_path / "manifest.csv", index=False)
        (tmp_path / name).write_text(sheet)
        return tmp_path

    return write


def load(entry, **options):
    ((_, recording),) = pickle.loads(pickle.dumps(entry.load))(**options)
    return recording


@pytest.mark.parametrize("way", ["beside", "setting", "reference", "cuff"])
def test_each_session_gets_its_own_persons_readings_on_the_right_clock(study, monkeypatch, way):
    parsed, parse = [], sheet._parse
    monkeypatch.setattr(sheet, "_parse", lambda table: parsed.append(table) or parse(table))
    root = study(
        name="cuff.csv" if way == "beside" else "bp.csv",
        **({way: "bp.csv"} if way in ("reference", "cuff") else {}),
    )
    cuff = root / "bp.csv" if way == "setting" else None
    entries = list_entries("manifest", root=root, cuff=cuff, timezone="Europe/Berlin").entries
    for entry, (who, visit) in zip(entries, VISITS, strict=True):
        recording = load(entry)
        readings, day_s = recording.readings, 23 * 3600
        assert readings.time_s.tolist() == [5 - visit * day_s, 5 + (1 - visit) * day_s]
        assert readings.sbp[visit] == 100 + 20 * int(who[1:]) + visit
        assert readings.dropped[visit].time_s == 8 and readings.dropped[visit].reason == "failed"
        assert recording.wearers_clock and "cuff_clock" not in codes(recording.notes)
        assert entry.columns == {"session": f"v{visit}"}
    assert len(parsed) == 1


def test_local_cuff_times_on_an_e4s_clock_are_flagged_with_both_clocks(study):
    found = read_study(study())
    assert codes(found.notes) == ["cuff_clock"]
    notes = read_session(found.sessions[0]).notes
    note = notes[codes(notes).index("cuff_clock")]
    assert "timezone" in note and "2025-03-29 08:00" in note and "2025-03-29 09:00" in note
    wrong = read_session(read_study(study(), timezone="Asia/Tokyo").sessions[0])
    assert "cuff_outside" in codes(wrong.notes)


@pytest.mark.parametrize(
    ("sheet", "timezone", "advised"),
    [
        (SHEET.replace("2025-03", "2025-05"), None, False),  # no zone is weeks away
        (SHEET.replace("2025-03", "2025-05"), "Europe/Berlin", False),
        (SHEET.replace(":05,", ":05+07:00,").replace(":08,", ":08+07:00,"), "UTC", False),
        (SHEET, "America/New_York", True),
    ],
    ids=["weeks", "weeks with a zone", "both name a zone", "hours"],
)
def test_timezone_is_advised_only_where_it_could_help(study, sheet, timezone, advised):
    notes = read_session(read_study(study(sheet), timezone=timezone).sessions[0]).notes
    assert "cuff_clock" not in codes(notes)
    assert ("timezone" in notes[codes(notes).index("cuff_outside")]) == advised


def test_an_impossible_age_gets_a_note(tmp_path):
    found = one_row(tmp_path, age=300, height=0, sex="F")
    assert found.sessions[0].person.demographics == {"male": 0}
    assert codes(found.notes) == ["impossible_age", "impossible_height_cm"]
    assert "line 2: age 300 is impossible" in found.notes[0] and "MIMIC" in found.notes[0]
    (tmp_path / "subjects.csv").write_text("record,subject,age\na.csv,A,-1\n")
    listing = list_entries("smartphone", root=tmp_path)
    assert "age -1 is impossible" in listing.notes[0] and not listing.entries[0].demographics


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("subject,ppg\n", "has no rows"),
        ("who,ppg\nA,a.csv\nB,b.csv\n", "no 'subject' column"),
        ("subject,export,sbp,dbp\nA,a.csv,120,80\nB,b.csv,125,80\n", "no 'ppg' column"),
        ("subject,ppg\nA,a.csv\nB,a.csv\n", "listed twice"),
        ("subject,ppg\nA,\nB,\n", "'ppg' is empty"),
        ("subject,ppg,split\nA,absent_folder,dev\n", "is no split"),
    ],
)
def test_a_manifest_under_another_name_gets_a_manifests_errors(tmp_path, content, cause):
    (path := tmp_path / "visits.csv").write_text(content)
    assert is_manifest(path)
    with pytest.raises(UserError, match=cause):
        read_study(path)


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("subject,ppg", "S1,{0}.5"),
        ("subject,file,red", "S1,take1.mp4,{0}"),
        ("file,R,G,B", "frame{0}.png,{0},2,3"),
        ("subject,time,sbp,dbp", "P{0},{0},120,80"),
    ],
)
def test_other_tables_are_no_manifest(tmp_path, header, row):
    (path := tmp_path / "a.csv").write_text("\n".join([header, *map(row.format, range(100))]))
    assert not is_manifest(path)


def test_a_row_s_own_zone_places_its_persons_readings(study):
    found = read_study(study(timezone="Europe/Berlin"), timezone="Asia/Tokyo")
    for visit, session in enumerate(found.sessions_of("P02")):
        readings = read_session(session).readings
        assert readings.time_s[visit] == 5
        assert [row.reason for row in readings.dropped] == ["failed"] * 2


def test_people_missing_on_either_side_are_named(study):
    found = read_study(study(SHEET.replace("p02", "P09")), timezone="Europe/Berlin")
    assert codes(found.notes) == ["cuff_lacks_subjects", "cuff_other_subjects"]
    assert "P02" in found.notes[0] and "4 reading(s)" in found.notes[1]
    assert read_session(found.sessions[2]).readings is None


def test_a_sheet_that_names_nobody_is_not_given_to_everybody(study):
    root = study("time,sbp,dbp\n5,120,80\n")
    found = read_study(root)
    assert codes(found.notes) == ["cuff_unused"] and found.sessions[0].cuff is None
    with pytest.raises(UserError, match="Add a subject column"):
        read_study(root, cuff=root / "cuff.csv")


def people_with(folder, rows, sheets):
    """The SBPs that reach each row of a manifest, or the refusal of its session."""
    time_s = np.arange(500) / 50
    for number in range(len(rows)):
        write_rows(folder / f"{number}.csv", "time_s,ppg", time_s, pulse(time_s))
    for name, text in sheets.items():
        (folder / name).write_text(text)
    listed = [row | {"ppg": f"{number}.csv"} for number, row in enumerate(rows)]
    pd.DataFrame(listed).to_csv(folder / "manifest.csv", index=False)
    found, reached = read_study(folder), []
    for session in found.sessions:
        try:
            readings = read_session(session).readings
            reached.append(readings.sbp.tolist() if readings else [])
        except UserError as error:
            reached.append(str(error))
    return reached, found.notes


@pytest.mark.parametrize("way", ["cuff", "reference"])
@pytest.mark.parametrize(
    ("column", "name"),
    [("subject", "P02"), ("subject", "P09"), ("user", "P09"), ("ID", "P09"), ("subject", "NA")],
)
def test_a_rows_file_that_names_someone_else_is_not_used(tmp_path, way, column, name):
    rows = [{"subject": "P01", way: "a.csv"}, {"subject": "P02"}, {"subject": "NA"}]
    sheet = f"{column},time_s,sbp,dbp\n{name},5,150,95\n"
    (first, *_), notes = people_with(tmp_path, rows, {"a.csv": sheet})
    if way == "cuff":
        assert first == [] and name in notes[codes(notes).index("cuff_other_subjects")]
    else:
        assert f"no readings of 'P01' in column '{column}', only of {name}" in first


@pytest.mark.parametrize("way", ["cuff", "reference"])
@pytest.mark.parametrize(
    ("column", "name"),
    [("subject", "p01"), ("User", "1"), ("Name", "User 2"), ("ID", "BM-27"), ("subject", "NA")],
)
def test_a_rows_file_may_name_its_person_as_monitors_do(tmp_path, way, column, name):
    rows = [{"subject": "P01", way: "a.csv"}, {"subject": "P02"}]
    sheet = f"{column},time_s,sbp,dbp\n{name},5,150,95\n"
    assert people_with(tmp_path, rows, {"a.csv": sheet}) == ([[150], []], ())


@pytest.mark.parametrize(
    ("people", "names", "expected"),
    [
        (["1", "01"], ["1"], [[150], []]),
        (["1", "01"], ["01", "1"], [[151], [150]]),
        (["01", "001", "2"], ["1", "2"], [[], [], [151]]),
        (["01", "02"], ["1", "2.0"], [[150], [151]]),
        (["P01", "NA"], ["P01", "NA"], [[150], [151]]),
        (["P01", "P02"], ["P01", "NA"], [[150], []]),
        (["P01", "P02"], ["P01", ""], [[], []]),
        (["P01"], ["P01", "-"], [[]]),
        (["P01"], ["P09"], [[]]),
    ],
)
def test_ids_that_look_alike_or_missing_stay_apart(tmp_path, people, names, expected):
    sheet = "subject,time_s,sbp,dbp\n" + "".join(
        f"{name},{i},{150 + i},95\n" for i, name in enumerate(names)
    )
    reached, notes = people_with(tmp_path, [{"subject": p} for p in people], {"cuff.csv": sheet})
    assert reached == expected and bool(notes) == ([] in expected)


@pytest.mark.parametrize("way", ["cuff", "reference"])
def test_a_file_that_names_nobody_is_not_shared_by_two_people(tmp_path, way):
    rows = [{"subject": who, way: "a.csv"} for who in ("P01", "P02")]
    reached, notes = people_with(tmp_path, rows, {"a.csv": "time_s,sbp,dbp\n5,150,95\n"})
    assert reached == [[], []] and codes(notes) == ["cuff_shared"]


def test_rows_of_unknown_people_are_not_one_person(tmp_path):
    with pytest.raises(UserError, match="line 3: 'n/a' names no subject"):
        people_with(tmp_path, [{"subject": "P01"}, {"subject": "n/a"}, {"subject": "n/a"}], {})


def test_a_reference_in_a_folder_may_not_name_another_folders_person(tmp_path):
    for folder, name in (("S01", "S02"), ("S02", "Anna")):
        write_e4(tmp_path / folder, str(STARTS[0].timestamp()))
        (tmp_path / folder / "cuff.csv").write_text(f"subject,time_s,sbp,dbp\n{name},5,150,95\n")
    first, second = list_entries("e4", root=tmp_path).entries
    assert load(second).readings.sbp.tolist() == [150]
    with pytest.raises(UserError, match="no readings of 's01'"):
        load(first)


@pytest.mark.parametrize("way", ["cuff", "reference"])
@pytest.mark.parametrize("in_row", [False, True])
def test_the_encoding_reaches_the_recording_and_its_readings(tmp_path, way, in_row):
    samples = "".join(
        f"{i * 20},{value:.3f},{i % 7}\n" for i, value in enumerate(pulse(np.arange(500) / 50))
    )
    (tmp_path / "a.csv").write_bytes(f"time_ms,脈波,溫度\n{samples}".encode("big5"))
    (tmp_path / "bp.csv").write_bytes("時間,收縮壓,舒張壓\n5,120,80\n".encode("big5"))
    row = {"subject": "王", "ppg": "a.csv", "column": "脈波", way: "bp.csv"}
    pd.DataFrame([row]).to_csv(tmp_path / "manifest.csv", index=False)
    with pytest.raises(UserError, match="encoding="):
        load(list_entries("manifest", root=tmp_path).entries[0])
    if in_row:
        pd.DataFrame([row | {"encoding": "big5"}]).to_csv(tmp_path / "manifest.csv", index=False)
    (entry,) = list_entries("manifest", root=tmp_path, encoding=None if in_row else "big5").entries
    assert entry.subject == "王" and load(entry).readings.sbp.tolist() == [120]


def test_a_person_described_once_is_described_in_every_session(tmp_path):
    rows = [{"subject": "A", "age": 54}, {"subject": "a", "sex": "F"}, {"subject": "A", "age": 55}]
    people_with(tmp_path, [*rows, {"subject": "B"}], {})
    expected = [{"age": age, "male": 0} for age in (54, 54, 55)] + [{}]
    entries = list_entries("manifest", root=tmp_path).entries
    assert [entry.demographics for entry in entries] == expected
    assert [read_session(s).person for s in read_study(tmp_path).sessions] == expected


def test_times_without_dates_need_the_session(study):
    rows = [f"{who},v{visit},{2 + visit},120,80" for who, visit in VISITS]
    found = read_study(study("\n".join(["subject,session,time_s,sbp,dbp", *rows])))
    assert [read_session(s).readings.time_s.tolist() for s in found.sessions] == [[2], [3]] * 2
    found = read_study(study("\n".join(["subject,remark,time_s,sbp,dbp", *rows])))
    with pytest.raises(UserError, match="P01 has several sessions"):
        read_session(found.sessions[0])


def test_a_folder_gives_each_person_their_rows_of_a_sheet(tmp_path):
    write_e4(tmp_path / "visit", str(STARTS[0].timestamp()))
    (tmp_path / "visit/cuff.csv").write_text(SHEET)
    (tmp_path / "subjects.csv").write_text("record,subject\nvisit,P02\n")
    (entry,) = list_entries("e4", root=tmp_path, timezone="Europe/Berlin").entries
    assert (load(entry).readings.time_s[0], load(entry).readings.sbp[0]) == (5, 140)
    assert entry.version != list_entries("e4", root=tmp_path).entries[0].version


def one_row(tmp_path, **columns):
    wave = pulse(np.arange(500) / 50)
    write_rows(tmp_path / "a.csv", "stamp,ppg,ecg", np.arange(500) * 8, wave, wave**3)
    row = {"subject": "A", "ppg": "a.csv", "time_unit": "2.5ms"} | columns
    pd.DataFrame([row]).to_csv(tmp_path / "manifest.csv", index=False)
    return read_study(tmp_path)


def test_the_further_columns(tmp_path):
    (session,) = one_row(
        tmp_path,
        **{"Date": "14.03.2025", "Start time": "21:30", "Time zone": "Europe/Berlin", "Age": 54},
        **{"Bedtime": "11:15 PM", "Wake up": "06:40", "population": "Bedside", "Skin tone": "05"},
    ).sessions
    assert (session.sleep, session.wake) == (time(23, 15), time(6, 40))
    assert session.columns == {"Date": "14.03.2025", "Skin tone": "05"}
    recording = read_session(session)
    assert recording.start_time == datetime(2025, 3, 14, 20, 30, tzinfo=UTC)
    assert (recording.person, recording.population) == ({"age": 54}, "bedside")


@pytest.mark.parametrize(
    "start", ["2025-03-14 08:00", "45730.333333", "1741935600", "14.3.25 8:00"]
)
def test_a_start_as_spreadsheets_save_it(tmp_path, start):
    (session,) = one_row(tmp_path, start=start, timezone="Europe/Berlin").sessions
    assert read_session(session).start_time == datetime(2025, 3, 14, 8, tzinfo=BERLIN)


def test_an_entry_loads_the_channels_asked_for(tmp_path):
    one_row(tmp_path)
    (entry,) = list_entries("manifest", root=tmp_path).entries
    recording = load(entry, channels=("ecg",))
    assert recording.fs == 50 and not load(entry).channels
    np.testing.assert_allclose(recording.channels["ecg"].values, recording.ppg**3, atol=1e-9)


def test_a_folders_rate_does_not_overrule_a_files_clock(tmp_path):
    time_s = np.arange(500) / 50
    write_rows(tmp_path / "a.csv", "time_s,ppg", time_s, pulse(time_s))
    write_rows(tmp_path / "b.csv", "ppg", pulse(time_s))
    timed, plain = list_entries("smartphone", root=tmp_path, fs=100).entries
    assert load(plain).fs == 100
    with pytest.raises(UserError, match="data.fs=100 contradicts"):
        load(timed)
    assert load(list_entries("e4", root=tmp_path, fs=100, time_column="none").entries[0]).fs == 100


@pytest.mark.parametrize(("other", "expected"), [("", "ambulatory"), ("inpatient", "auto")])
def test_ambulatory_is_a_population_unless_it_stands_beside_a_label(tmp_path, other, expected):
    (tmp_path / "manifest.csv").write_text(
        f"subject,ppg,fs,population\na,a.csv,64,Ambulatory\nb,b.csv,64,{other}\n"
    )
    for name in ("a.csv", "b.csv"):
        (tmp_path / name).touch()
    assert read_study(tmp_path).sessions[0].population == expected


def test_columns_that_only_share_a_settings_name_are_labels(tmp_path):
    columns = {"cuff": "large", "sleep": "7.5", "population": "healthy", "start": "2025-03-14"}
    (session,) = one_row(tmp_path, **columns).sessions
    assert session.columns == columns and session.start is None


@pytest.mark.parametrize(
    ("columns", "cause"),
    [
        ({"timezone": "Berlin"}, "line 2: timezone=Berlin is not known"),
        ({"start": "03/04/2025 10:00"}, "line 2: the date .* is ambiguous"),
        ({"time_unit": "ticks"}, "line 2: time_unit=ticks is not known"),
    ],
)
def test_a_faulty_setting_names_its_line(tmp_path, columns, cause):
    with pytest.raises(UserError, match=cause):
        one_row(tmp_path, **columns)


def test_wrist_month_loads_as_it_stands(real_data):
    found = read_study(real_data / "wrist-month")
    assert (len(found.subjects), len(found.sessions), found.notes) == (11, 88, ())
    recording = read_session(found.sessions[0])
    assert recording.start_time == datetime(2023, 1, 17, 10, 46, 4)
    assert (recording.population, recording.readings.sbp[0]) == ("awake", 117)
