"""One's own recordings with their references, by manifest or by the files' names."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest

from ppg2abp.data.sources import list_entries
from ppg2abp.errors import UserError

OFFSET_S, DURATION_S, FS = 20.3, 90, 64
RNG = np.random.default_rng(0)
LENGTH_S = 0.8 + 0.04 * RNG.normal(size=160)
BEAT_S = np.cumsum(LENGTH_S) - LENGTH_S  # on the reference's clock
SBP, DBP = np.round(RNG.normal([[125], [78]], 4, (2, 160)))
INSIDE = (BEAT_S >= OFFSET_S) & (BEAT_S <= OFFSET_S + DURATION_S)


def pulse(time_s):
    since_s = time_s - BEAT_S[np.searchsorted(BEAT_S, time_s, side="right") - 1]
    return (since_s / 0.1) ** 2 * np.exp(2 - 2 * since_s / 0.1)


def pressure(time_s):
    return 75 + time_s / 10 + 45 * pulse(time_s)


PPG_S = OFFSET_S + np.arange(DURATION_S * FS) / FS


def table(header, *columns):
    return "\n".join([header, *(",".join(map(str, row)) for row in zip(*columns, strict=True))])


def plain_beats(sbp=SBP, dbp=DBP):
    return table("time,sbp,dbp", BEAT_S.round(4), sbp, dbp)


def beatscope():
    clock = [f"{int(t // 60) % 60:02d}:{t % 60:04.1f}" for t in (BEAT_S + 3550).round(1)]
    sbp, dbp = (np.where(np.arange(160) < 12, 0, values) for values in (SBP, DBP))
    names = "Time (s),Systolic Pressure (mmHg),Diastolic Pressure (mmHg),Pulse Interval (ms)"
    return (
        "BeatScope Easy - v02.10 build 004,,,\n,,,\nAge (yrs),Height (cm),Weight (kg),Gender\n"
        "20,183,63,Male\n,,,\nReconstructed pressure level: ,,,\nbrachial,,,\n,,,\n"
    ) + table(names, clock, sbp, dbp, (1000 * LENGTH_S).round())


def cnap(mean):
    names = "計測回数,経過時間,MAP [mmHg],Beat Sys [mmHg],Beat Mean [mmHg],Beat Dia [mmHg]"
    return table(names, range(160), BEAT_S.round(4), [98] * 160, SBP, mean, DBP)


def held_beats():
    time_s = np.arange(0, BEAT_S[-1], 0.02)
    beat = np.searchsorted(BEAT_S, time_s, side="right") - 1
    return table("time,sbp,dbp", time_s.round(2), SBP[beat], DBP[beat])


def write_ppg(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(table("ppg", pulse(PPG_S).round(4)))


def load(entry):
    ((_, recording),) = pickle.loads(pickle.dumps(entry.load))()
    return recording


@pytest.fixture
def study(tmp_path):
    def entry(text, trust_reference=False, **columns):
        write_ppg(tmp_path / "a.csv")
        (tmp_path / "r.csv").write_text(text, encoding="utf-8")
        row = {"subject": "A", "ppg": "a.csv", "fs": FS, "reference": "r.csv"} | columns
        pd.DataFrame([row]).to_csv(tmp_path / "manifest.csv", index=False)
        return list_entries("manifest", root=tmp_path, trust_reference=trust_reference).entries[0]

    return entry


@pytest.mark.parametrize("offset_s", [OFFSET_S, None])
@pytest.mark.parametrize(
    "text",
    [plain_beats(), beatscope(), cnap((SBP + 2 * DBP) / 3), held_beats()],
    ids=["plain", "beatscope", "cnap", "held"],
)
def test_beats_land_on_the_ppg_axis(study, text, offset_s):
    readings = load(study(text, reference_offset_s=offset_s)).readings
    assert readings.kind == "beats"
    np.testing.assert_array_equal([readings.sbp, readings.dbp], [SBP[INSIDE], DBP[INSIDE]])
    np.testing.assert_allclose(readings.time_s, BEAT_S[INSIDE] - OFFSET_S, atol=0.2)


def test_beatscope_gives_demographics_that_the_manifest_overrides(study):
    entry = study(beatscope(), age=21)
    assert load(entry).person == (found := entry.demographics)
    assert found == {"age": 21, "male": 1, "height_cm": 183, "weight_kg": 63}


def test_a_waveform_lands_on_the_ppg_samples_and_keeps_its_gaps(study):
    time_s = np.delete(np.arange(12_000) / 100, np.s_[5000:5200])
    text = table(
        "time_ms,ABP (kPa)", (1000 * time_s).round(), (pressure(time_s) / 7.50062).round(4)
    )
    abp = load(study(text, reference_offset_s=OFFSET_S)).abp
    assert np.isnan(abp[30 * FS : 31 * FS]).all()
    assert np.isnan(abp).sum() < 2.5 * FS
    assert np.nanmean(np.abs(abp - pressure(PPG_S))) < 0.5
    assert np.nanmean(np.abs(load(study(text)).abp - pressure(PPG_S))) < 0.5


def test_an_untimed_waveform_needs_the_same_samples_or_a_rate(study):
    abp = load(study(table("abp", pressure(PPG_S).round(2)))).abp
    np.testing.assert_allclose(abp, pressure(PPG_S), atol=0.01)
    text = table("abp", pressure(np.arange(12_000) / 100).round(2))
    with pytest.raises(UserError, match="reference_fs"):
        load(study(text))
    assert np.mean(np.abs(load(study(text, reference_fs=100)).abp - pressure(PPG_S))) < 0.5


def test_cuff_readings_and_a_single_value(study):
    readings = load(study("time,bp\n-30,120/80\n60,131/85")).readings
    assert (readings.kind, list(readings.time_s), list(readings.sbp)) == (
        "cuff",
        [-30, 60],
        [120, 131],
    )
    readings = load(study("", reference=None, sbp=118, dbp=76)).readings
    assert (readings.time_s[0], readings.sbp[0], readings.dbp[0]) == (45, 118, 76)
    recording = load(study("", reference=None))
    assert recording.readings is None and recording.abp is None


@pytest.mark.parametrize(
    ("text", "why"),
    [
        (plain_beats([120] * 160, [80] * 160), "constant, at 120/80"),
        (cnap(98.1 + 0.1 * np.sin(BEAT_S)), "mean pressure is constant"),
        (plain_beats(SBP / 8, DBP / 8), "implausible"),
        (plain_beats(DBP, SBP), "implausible"),
        (plain_beats(0 * SBP, 0 * DBP), "no pressure"),
        (table("time,sbp,dbp", [0, 20, 40, 60], [120] * 4, [80] * 4), "constant"),
        (table("abp", np.full(PPG_S.size, 90.0)), "constant"),
        (table("abp", (pressure(PPG_S) / 100).round(4)), "implausible"),
    ],
    ids=["constant", "imposed", "kpa", "swapped", "zeros", "cuff", "flat", "volts"],
)
def test_a_doubtful_reference_is_flagged_and_not_scored(study, text, why):
    recording = load(study(text))
    assert recording.readings is None and recording.abp is None
    assert why in recording.notes[-1]


def test_a_doubtful_reference_is_scored_on_request(study):
    text = cnap([98.1] * 160)
    version, trusted = study(text).version, study(text, trust_reference=True)
    assert len(load(trusted).readings.sbp) == INSIDE.sum()
    assert any("imposed" in note for note in load(trusted).notes)
    assert trusted.version != version


@pytest.mark.parametrize(
    ("text", "columns", "cause"),
    [
        (table("time,sbp,dbp", np.cumsum(LENGTH_S[::-1]), SBP, DBP), {}, "reference_offset_s"),
        (plain_beats(), {"reference_offset_s": 900}, "no usable pressure during"),
        (table("time,sbp,dbp", (1000 * BEAT_S).round(), SBP, DBP), {}, "time_ms or time_s"),
        (table("time,sbp,dbp", BEAT_S % 100, SBP, DBP), {}, "time goes back"),
        ("", {"reference": "absent.csv"}, "not there"),
        ("", {"ppg": "absent.csv"}, "no such file"),
        ("", {"sbp": 120, "dbp": 80}, "line 2: has both"),
        ("", {"reference": None, "sbp": 120}, "only one of"),
        ("", {"polarity": "left"}, "no polarity"),
    ],
    ids=range(9),
)
def test_a_faulty_row_names_the_cause(study, text, columns, cause):
    with pytest.raises(UserError, match=cause):
        load(study(text, **columns))


def test_a_manifest_as_a_spreadsheet_saves_it(tmp_path):
    write_ppg(tmp_path / "Données/a 1.csv")
    (tmp_path / "r.csv").write_text(plain_beats().replace(",", ";").replace(".", ","))
    text = (
        "Pilot\r\n\r\nSubject;PPG;FS (Hz);Reference;Reference offset (s);Split;Notes\r\n"
        "007;données\\A 1.csv;64;r.csv;20,3;Test;ok\r\n;;;;;;\r\n"
    )
    (tmp_path / "list.csv").write_bytes(text.encode("utf-16"))
    listing = list_entries("manifest", root=tmp_path / "list.csv")
    (entry,) = listing.entries
    assert (entry.subject, entry.split) == ("007", "test")
    np.testing.assert_allclose(load(entry).readings.time_s, BEAT_S[INSIDE] - OFFSET_S, atol=1e-3)
    assert listing.notes == ["list.csv: these columns are only kept as labels: Notes."]


def test_a_recording_listed_twice_is_refused(tmp_path):
    (tmp_path / "manifest.csv").write_text("subject,ppg\nA,a.csv\nB,./a.csv\n")
    with pytest.raises(UserError, match=r"line 3.*listed twice"):
        list_entries("manifest", root=tmp_path)


def test_references_are_found_by_name(tmp_path):
    for name in ("sub-01_ppg.csv", "sub-02.csv", "sub-03.csv", "sub-04.csv", "sub-05/PPG.csv"):
        write_ppg(tmp_path / name)
    (tmp_path / "sub-01_BeatScope.csv").write_text(beatscope())
    (tmp_path / "sub-02-bp.csv").write_text(table("abp", pressure(PPG_S).round(2)))
    for name in ("sub-04_cuff.csv", "sub-04_ref.csv", "sub-05/cuff.csv", "sub-9_cuff.csv"):
        (tmp_path / name).write_text("time,sbp,dbp\n5,120,80\n")
    listing = list_entries("smartphone", root=tmp_path, fs=FS)
    entries = {entry.subject: entry for entry in listing.entries}
    assert sorted(entries) == [f"sub-0{number}" for number in range(1, 6)]
    assert load(entries["sub-01"]).readings.kind == "beats"
    assert load(entries["sub-02"]).abp is not None
    assert load(entries["sub-03"]).readings is None
    assert load(entries["sub-05"]).readings.kind == "cuff"
    with pytest.raises(UserError, match="may each be its reference"):
        load(entries["sub-04"])
    assert "sub-9_cuff.csv" in listing.notes[-1]


def test_an_e4_folder_with_cuff_readings_at_clock_times(tmp_path):
    folder = tmp_path / "visit"
    folder.mkdir()
    (folder / "BVP.csv").write_text(table("1700000000.00\n64.000000", pulse(PPG_S).round(3)))
    (folder / "cuff.csv").write_text("time,sbp,dbp\n22:13:50,120,80\n22:14:20,124,82\n")
    (tmp_path / "subjects.csv").write_text("record,subject\nvisit,P1\n")
    (entry,) = list_entries("e4", root=tmp_path).entries
    assert entry.subject == "P1"
    assert list(load(entry).readings.time_s) == [30, 60]


def test_the_tables_of_but_ppg_and_ppg_bp(tmp_path):
    (tmp_path / "0_subject").mkdir()
    counts = 2000 + (500 * pulse(np.arange(2100) / 1000)).astype(int)
    (tmp_path / "0_subject/2_1.txt").write_text("".join(f"{count}.0\t" for count in counts))
    names = [
        "subject_ID",
        "Sex(M/F)",
        "Systolic Blood Pressure(mmHg)",
        "Diastolic Blood Pressure(mmHg)",
    ]
    rows = pd.DataFrame([[2, "Female", 161, 89]], columns=names)
    rows.to_excel(tmp_path / "PPG-BP dataset.xlsx", index=False, startrow=1)
    lines = [f"125050_PPG.dat 16 1(0)/a.u. 0 0 0 0 0 PPG_{colour}" for colour in "RGB"]
    (tmp_path / "125050_PPG.hea").write_text("\n".join(["125050_PPG 3 30 300", *lines]))
    (tmp_path / "125050_ECG.hea").write_text("125050_ECG 1 1000 10\n125050_ECG.dat 16\n")
    counts[:900].astype("<i2").tofile(tmp_path / "125050_PPG.dat")
    (tmp_path / "subject-info.csv").write_text(
        "ID,Gender,Age [years],Motion,Blood pressure [mmHg]\n"
        "100001,F,51,2;3,\n125050,M,76,0,158/84\n"
    )
    entries = list_entries("smartphone", root=tmp_path).entries
    assert [(e.subject, e.demographics["male"], load(e).readings.sbp[0]) for e in entries] == [
        ("ppgbp_2", 0, 161),
        ("but_125", 1, 158),
    ]


def found_offset_s(entry):
    return float(re.search(r"starts at (\S+) s", load(entry).notes[-1])[1])


def test_real_clock_offsets(real_data):
    folder = real_data / "finger-finapres"
    found = [found_offset_s(entry) for entry in list_entries("e4", root=folder, fs=64).entries]
    given = pd.read_csv(folder / "manifest.csv")["reference_offset_s"]
    np.testing.assert_allclose(found, given, atol=0.2)


def test_the_real_cnap_log_is_flagged(real_data):
    entry = list_entries("smartphone", root=real_data / "phone/android-green").entries[0]
    recording = load(entry)
    assert recording.readings is None
    assert "imposed" in recording.notes[-1]
