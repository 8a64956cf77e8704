"""EDF and BDF, .vital and .acq, and the formats that are only named."""

import gzip
import pickle
import zlib
from datetime import datetime, timedelta

import numpy as np
import pytest

from ppg2abp.errors import UserError, codes
from ppg2abp.readers import find_recordings, limits, read
from ppg2abp.readers.formats import acq, edf, vital
from ppg2abp.readers.signals import assembly, names
from tests.readers.lab_files import (
    wave,
    write_acq,
    write_case,
    write_edf,
    write_vital,
)

for library in ("edfio", "vitaldb", "bioread"):
    pytest.importorskip(library)

NIGHT = [
    ("EEG C3-A2", "µV", 200, wave("flat", 200)),
    ("Pulse", "bpm", 200, 75 + wave("flat", 200)),
    ("EKG", "mV", 200, wave("ramp", 200)),
    ("RD-Pleth", "", 75, wave("ppg", 75)),
    ("SpO2", "%", 1, 97 + wave("flat", 1)),
    ("ABP", "mmHg", 200, wave("abp", 200)),
    *((f"Accelerometer {axis}", "mg", 25, 500 + wave("flat", 25)) for axis in "XYZ"),
]
LAB = [
    ("EDA, Y, PPGED-R", "microsiemens", 4, wave("flat", 50)),
    ("PPG, X, PPGED-R", "Volts", 2, -wave("ppg", 100)),
    ("ECG100C", "mV", 1, wave("ramp", 200)),
    ("Blood Pressure, NIBP100D", "mmHg", 1, wave("abp", 200)),
]
WRITERS = {
    "edf": lambda path: write_edf(path, NIGHT),
    "bdf": lambda path: write_edf(path, NIGHT, bdf=True),
    "vital": write_case,
    "acq": lambda path: write_acq(path, LAB),
}
MODULES = {"edf": edf, "bdf": edf, "vital": vital, "acq": acq}


@pytest.fixture(params=WRITERS)
def file(request, tmp_path):
    return WRITERS[request.param](tmp_path / f"night.{request.param}")


def test_each_signal_is_found_at_its_own_rate(file, monkeypatch, sealed):
    monkeypatch.setattr(edf, "_BLOCK_BYTES", 5000)
    kind = file.suffix[1:]
    recording = read(file.rename(file.with_suffix(".csv")), channels=["ecg", "absent"])
    assert (recording.format, recording.duration_s) == (kind, 20)
    assert recording.population == ("bedside" if kind == "vital" else "awake")
    np.testing.assert_allclose(recording.ppg, wave("ppg", recording.fs), atol=0.011)
    np.testing.assert_allclose(recording.abp[:-4], wave("abp", recording.fs)[:-4], atol=0.1)
    (ecg,) = recording.channels.values()
    expected = wave("ramp", ecg.fs_hz) + 2 * (kind == "vital")  # that ECG starts 2 s sooner
    np.testing.assert_allclose(ecg.values, expected, atol=0.011)


def test_only_the_signals_needed_are_decoded(file, monkeypatch):
    module, loaded = MODULES[file.suffix[1:]], []

    def assemble(path, kind, listed, load, options):
        def watched(needed):
            loaded.extend(listed[index].label for index in needed)
            return load(needed)

        return assembly.assemble(path, kind, listed, watched, options)

    monkeypatch.setattr(module, "assemble", assemble)
    assert not read(file).channels
    assert len([label for label in loaded if not label.startswith("Acc")]) == 2


@pytest.mark.parametrize("share", [0.02, 0.3, 0.9])
def test_a_cut_file_is_refused_in_one_line(file, share, capfd):
    file.write_bytes(file.read_bytes()[: int(share * file.stat().st_size)])
    with pytest.raises(UserError, match="cut short|truncated"):
        read(file)
    assert find_recordings(file.parent) == [file] and capfd.readouterr() == ("", "")


def test_an_oversized_file_is_refused(file, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(limits, "MAX_SAMPLES", 1000)
        with pytest.raises(UserError, match="past the limit of 1,000"):
            read(file)
    monkeypatch.setattr(MODULES[file.suffix[1:]], "MAX_FILE_BYTES", 1000)
    with pytest.raises(UserError, match="MiB for its format"):
        read(file)


def test_damage_gives_a_result_or_one_line(file):
    rng, whole = np.random.default_rng(0), file.read_bytes()
    pack = gzip.compress if file.suffix == ".vital" else bytes
    whole = np.frombuffer(gzip.decompress(whole) if file.suffix == ".vital" else whole, np.uint8)
    refused = 0
    for _ in range(5):
        content = whole.copy()
        content[rng.integers(12, 3200, 40)] = rng.integers(0, 256, 40)
        file.write_bytes(pack(content.tobytes()))
        try:
            read(file)
        except UserError:
            refused += 1
    assert refused


def test_a_column_is_a_name_or_a_position(tmp_path):
    path = write_edf(tmp_path / "a.edf", NIGHT)
    assert [read(path, column=column).fs for column in ("ekg", 3, "3")] == [200, 75, 75]
    with pytest.raises(UserError, match="'SpO2' has a rate of 1 Hz"):
        read(path, column="spo2")
    with pytest.raises(UserError, match="Did you mean 'RD-Pleth'"):
        read(path, column="Pleth")
    with pytest.raises(
        UserError, match=r"no waveform is named as a PPG. It has EEG C3-A2 \(200 Hz"
    ):
        read(write_edf(path, NIGHT[:3]))


def test_of_two_ppgs_the_one_with_a_pulse_is_used(tmp_path):
    two = [("PPG1", "", 50, wave("flat", 50)), ("PPG2", "", 50, wave("ppg", 50))]
    recording = read(write_edf(tmp_path / "a.edf", [*two, ("ART", "V", 50, wave("ppg", 50))]))
    assert np.ptp(recording.ppg) > 1 and recording.abp is None
    assert codes(recording.notes)[:2] == ["signal_left_out", "column"]


@pytest.mark.parametrize("bdf", [False, True])
def test_a_discontinuous_edf_keeps_its_gaps(tmp_path, bdf):
    onsets_s = [0.5 + second + 32 * (second >= 8) for second in range(20)]
    path = write_edf(tmp_path / "a.edf", NIGHT, bdf, onsets_s, "P7 F 02-MAY-1971 X")
    recording = read(path, channels=["ecg"])
    assert recording.duration_s == 52 and np.isnan(recording.ppg[8 * 75 : 40 * 75]).all()
    np.testing.assert_allclose(recording.ppg[40 * 75 :], wave("ppg", 75)[8 * 75 :], atol=1e-3)
    assert recording.channels["ecg"].values[40 * 200] == pytest.approx(8, abs=1e-3)
    np.testing.assert_allclose(recording.acc_g[40 * 25], 0.5, atol=1e-3)
    assert recording.start_time == datetime(2025, 3, 14, 6, 10, 0, 500_000)
    assert recording.person == {"age": 53, "male": 0} and "gaps" in codes(recording.notes)
    with pytest.raises(UserError, match="go back in time"):
        read(write_edf(path, NIGHT, bdf, onsets_s[::-1]))


def test_an_edf_as_careless_writers_leave_it(tmp_path):
    clean = read(path := write_edf(tmp_path / "a.edf", NIGHT))
    content = bytearray(path.read_bytes()[:-100])
    content[236:244] = b"-1\0\0\0\0\0\0"
    content[256:2560] = content[256:2560].replace(b".0", b",0")
    path.write_bytes(content)
    found = read(path)
    np.testing.assert_array_equal(found.abp, clean.abp[: 19 * 75])
    assert "not_closed" in codes(found.notes)
    assert "date_unknown" in codes(read(write_edf(path, NIGHT, date="01.01.85")).notes)
    assert read(write_edf(path, NIGHT, date="00.00.yy")).start_time.hour == 6


def test_a_padded_table_is_no_edf(tmp_path):
    rows = (f"{value:<8.0f}" for value in 1000 * wave("ppg", 50))
    (tmp_path / "a.txt").write_text("\n".join(rows))
    assert read(tmp_path / "a.txt", fs=50).format == "table"


def test_an_anonymised_vital_start_is_no_clock(tmp_path):
    recording = read(write_case(tmp_path / "1.vital"))
    assert recording.start_time is None and not recording.wearers_clock
    assert "start_unknown" in codes(recording.notes)


def test_a_vital_file_keeps_its_gaps_and_its_zone(tmp_path, monkeypatch):
    monkeypatch.setattr("tests.readers.lab_files.VITAL_START_S", 1.7e9)
    recording = read(write_case(tmp_path / "1.vital", skip=range(10, 15)))
    np.testing.assert_array_equal(np.flatnonzero(np.isnan(recording.ppg)), np.arange(1000, 1500))
    assert recording.start_time.timestamp() == 1.7e9
    assert recording.start_time.utcoffset() == timedelta(hours=9)


def test_a_vital_file_as_its_package_saves_it_again(tmp_path):
    from vitaldb import VitalFile

    path = write_vital(
        tmp_path / "1.vital", [("PLETH", "", 100, wave("ppg", 100), 0)], range(10, 15)
    )
    VitalFile(str(path)).to_vital(str(tmp_path / "packed.vital"))
    ppg = read(tmp_path / "packed.vital").ppg
    assert np.isnan(ppg[202:298]).all() and np.nanmax(np.abs(ppg)) < 2


def test_a_vital_file_that_was_never_closed_or_unpacks_too_far(tmp_path, monkeypatch):
    path, packer = write_case(tmp_path / "1.vital"), zlib.compressobj(wbits=31)
    content = gzip.decompress(path.read_bytes())
    path.write_bytes(packer.compress(content) + packer.flush(zlib.Z_SYNC_FLUSH))
    assert "not_closed" in codes(read(path).notes)
    monkeypatch.setattr(vital, "MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(UserError, match="unpacks to more"):
        read(write_case(path))


@pytest.mark.parametrize(
    ("label", "is_ppg", "is_abp"),
    [
        *((label, True, False) for label in ("Plet", "PlethWV", "PPG100C", "Intellivue/PLETH")),
        *((label, True, False) for label in ("Pulse", "Pleth finger", "cardiac", "ppg_ir")),
        *((label, False, True) for label in ("SNUADC/ART", "Bx50/IBP1", "Arterial Pressure")),
        *((label, False, False) for label in ("Solar8000/PLETH_HR", "Pulse Rate", "ART_MBP")),
        *((label, False, False) for label in ("Mean BP", "Nasal Pressure", "Artefact", "CVP")),
    ],
)
def test_labels(label, is_ppg, is_abp):
    assert (names.ppg_rank(label) is not None, names.is_abp(label)) == (is_ppg, is_abp)


@pytest.mark.parametrize(
    ("name", "content", "kind"),
    [
        ("S1.bin", pickle.dumps([1.5] * 99), "a Python pickle"),
        ("a.xdf", b"XDF:\x01\x3a\x01\0", "Lab Streaming Layer"),
        ("a.vhdr", b"Brain Vision Data Exchange Header File Version 1.0\n", "BrainVision"),
        ("a.adicht", bytes(range(64)), "LabChart"),
        ("a.csv.gz", gzip.compress(b"1\n2\n", mtime=0), "gzip"),
    ],
)
def test_a_known_format_is_named_not_called_damaged(tmp_path, name, content, kind):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(UserError, match=f"{kind}.* which ppg2abp does not read"):
        read(tmp_path / name)
    assert find_recordings(tmp_path) == []
