"""Parquet, plain MATLAB files and BIDS physio."""

import gzip
import json
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from ppg2abp.errors import UserError
from ppg2abp.readers import find_recordings, read
from ppg2abp.readers.formats import bids, mat, mat_variables, parquet
from tests.readers.lab_files import wave

PPG, ABP, ECG = (wave(kind, 100) for kind in ("ppg", "abp", "ramp"))
TIME_S = np.arange(PPG.size) / 100


def write_parquet(folder, **columns):
    columns = columns or {"time_s": TIME_S, "ecg": ECG, "ppg": PPG, "abp": ABP, "site": "wrist"}
    pd.DataFrame(columns).to_parquet(folder / "a.parquet", row_group_size=700)
    return folder / "a.parquet"


def write_mat(folder, **variables):
    variables = variables or {"ekg": ECG, "ppg": PPG, "abp": ABP, "Fs": 100, "note": "rest"}
    savemat(folder / "a.mat", variables, do_compression=True)
    return folder / "a.mat"


def write_bids(folder, columns=("ecg", "cardiac", "abp"), values=(ECG, PPG, ABP), **about):
    path = folder / "sub-01/func/sub-01_task-rest_run-1_physio.tsv.gz"
    path.parent.mkdir(parents=True, exist_ok=True)
    pd.DataFrame(np.transpose(values)).to_csv(
        path, sep="\t", header=False, index=False, na_rep="n/a"
    )
    about = {"SamplingFrequency": 100, "Columns": columns, "abp": {"Units": "mmHg"}, **about}
    (folder / "task-rest_physio.json").write_text(json.dumps(about))
    return path


FORMATS = {
    "parquet": (write_parquet, parquet, "MAX_FILE_BYTES"),
    "mat": (write_mat, mat, "MAX_FILE_BYTES"),
    "bids": (write_bids, bids, "MAX_TEXT_BYTES"),
}


@pytest.mark.parametrize("kind", FORMATS)
def test_the_signals_come_back(tmp_path, kind, sealed):
    path = FORMATS[kind][0](tmp_path)
    recording = read(path, channels=["ecg"])
    assert (recording.format, recording.fs) == (kind, 100) and not read(path).channels
    found = recording.ppg, recording.abp, recording.channels["ecg"].values
    np.testing.assert_allclose(found, [PPG, ABP, ECG], atol=1e-4)
    assert find_recordings(tmp_path) == [path]


@pytest.mark.parametrize("kind", FORMATS)
def test_a_cut_or_oversized_file_is_refused(tmp_path, kind, monkeypatch):
    write, module, limit = FORMATS[kind]
    whole = (path := write(tmp_path)).read_bytes()
    for share in (0.01, 0.5, 0.999):
        path.write_bytes(whole[: int(share * len(whole))])
        with pytest.raises(UserError, match="cut short|truncated"):
            read(path)
        assert find_recordings(tmp_path) == [path]
    monkeypatch.setattr(module, limit, 1000)
    with pytest.raises(UserError, match="past the limit"):
        read(write(tmp_path))


def test_a_small_file_that_unpacks_too_far_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(mat_variables, "MAX_UNPACKED_BYTES", 20_000)
    monkeypatch.setattr(bids, "MAX_TEXT_BYTES", 20_000)
    zeros = np.zeros(10_000)
    for path in write_mat(tmp_path, s={"ppg": zeros}), write_bids(tmp_path, ["cardiac"], [zeros]):
        with pytest.raises(UserError, match="unpacks to more"):
            read(path)


def test_parquet_reads_only_the_columns_needed(tmp_path, monkeypatch):
    asked, column = set(), parquet._column
    monkeypatch.setattr(parquet, "_column", lambda f, name: asked.add(name) or column(f, name))
    read(write_parquet(tmp_path))
    assert asked == {"time_s", "ppg", "abp"}


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_parquet_keeps_the_clock_of_a_pandas_index(tmp_path, zone):
    index = pd.date_range("2025-03-14 06:10", periods=PPG.size, freq="10ms", tz=zone)
    frame = pd.DataFrame({"green": pd.array(PPG, "Float32")}, index)
    frame.drop(index[500:600]).to_parquet(tmp_path / "a.parquet")
    recording = read(tmp_path / "a.parquet")
    assert recording.fs == 100 and np.isnan(recording.ppg[500:600]).all()
    assert recording.start_time.replace(tzinfo=None) == datetime(2025, 3, 14, 6, 10)
    assert recording.start_time.utcoffset() == (zone and timedelta(hours=9))


def test_parquet_that_is_no_table_of_samples(tmp_path):
    with pytest.raises(UserError, match="fs="):
        read(write_parquet(tmp_path, ppg=PPG))
    stamps = [f"2025-03-14 06:10:{at_s:05.2f}" for at_s in TIME_S]
    assert read(write_parquet(tmp_path, time=stamps, ppg=PPG.astype(str))).duration_s == 20
    with pytest.raises(UserError, match="'ppg' holds a list in each row"):
        read(write_parquet(tmp_path, ppg=list(PPG.reshape(4, -1)), sbp=120))
    write_parquet(tmp_path, subject=["a", "b"], sbp=120, dbp=80)
    assert find_recordings(tmp_path) == []


BIOPAC = {"data": np.transpose([ECG, PPG]), "isi": 10, "isi_units": "ms"}
NESTED = {
    "signal": {"pleth": {"y": PPG}, "co2": {"y": ECG[::4]}},
    "param": {"samplingrate": {"pleth": 100, "co2": 25}},
    "labels": {"pleth": {"artif": {"x": np.arange(30)}}},
}
PEOPLE = np.array(
    [({"v": -ECG, "fs": 50}, {"v": ECG, "fs": 50}), ({"v": PPG, "fs": 100}, {"v": ECG, "fs": 250})],
    [("ppg", object), ("ekg", object)],
)


@pytest.mark.parametrize(
    ("variables", "options"),
    [
        ({"x": PPG[:, None]}, {"fs": 100}),
        ({"signal": PPG, "t": TIME_S}, {}),
        ({"ppg": PPG, "fs_ppg": 100, "ecg": ECG[::2], "fs_ecg": 50}, {}),
        ({"sig": np.array([ECG, PPG, ECG])}, {"fs": 100, "column": 1}),
        ({**BIOPAC, "labels": np.array(["ECG100C", "PPG100C"])}, {}),
        ({**BIOPAC, "labels": np.array(["Analog input"] * 2)}, {"column": 1}),
        (NESTED, {}),
        ({"data": PEOPLE}, {"column": 1}),
    ],
)
def test_matlab_files_as_people_lay_them_out(tmp_path, variables, options):
    recording = read(write_mat(tmp_path, **variables), **options)
    assert (recording.fs, recording.format) == (100, "mat")
    np.testing.assert_allclose(recording.ppg, PPG)


@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        ({"ppg": PPG, "ecg": ECG, "fs_ecg": 50}, "Give the rate in Hz with fs="),
        ({"ppg": PPG, "fs": 50, "sampling_rate": 100}, "Give the rate in Hz with fs="),
        ({"ppg1": PPG, "ppg2": PPG, "fs": 100}, "among ppg1, ppg2"),
        ({"ecg": ECG, "fs": 100}, "no waveform is named as a PPG"),
        ({"data": PEOPLE}, "holds 2 records"),
    ],
)
def test_matlab_never_guesses(tmp_path, variables, cause):
    with pytest.raises(UserError, match=cause):
        read(write_mat(tmp_path, **variables))


def test_the_other_versions_of_matlab(tmp_path):
    h5py = pytest.importorskip("h5py")
    savemat(tmp_path / "4.mat", {"val": PPG, "fs": 100}, format="4")
    with h5py.File(tmp_path / "7.mat", "w", userblock_size=512) as file:
        file["s/ppg"], file["s/fs"] = PPG[None], [[100.0]]
        file["pleth"] = h5py.ExternalLink("other.mat", "/ppg")
    h5py.File(tmp_path / "other.h5", "w").close()
    with pytest.raises(UserError, match="HDF5 file in a layout of its own"):
        read(tmp_path / "other.h5")
    with (tmp_path / "7.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    for name in ("4.mat", "7.mat"):
        assert read(tmp_path / name).fs == 100
        np.testing.assert_array_equal(read(tmp_path / name).ppg, PPG)


def test_bids_takes_the_nearest_json_and_the_participant(tmp_path):
    gappy = np.where(TIME_S == 3, np.nan, PPG)
    path = write_bids(tmp_path, ["cardiac"], [gappy])
    path.with_name("sub-01_task-rest_physio.json").write_text('{"SamplingFrequency": 80}')
    path.with_name("sub-01_task-walk_physio.json").write_text('{"SamplingFrequency": 40}')
    (tmp_path / "participants.tsv").write_text("participant_id\tage\tsex\nsub-01\t31\tF\n")
    recording = read(path)
    assert (recording.fs, recording.person) == (80, {"age": 31, "male": 0})
    np.testing.assert_allclose(recording.ppg, gappy, atol=1e-9)
    path.write_bytes(gzip.compress(b"cardiac\n" + gzip.decompress(path.read_bytes())))
    np.testing.assert_array_equal(read(path).ppg, recording.ppg)


def test_an_impossible_age_in_a_recordings_files_gets_a_note(tmp_path):
    path = write_bids(tmp_path)
    (tmp_path / "participants.tsv").write_text("participant_id\tage\tsex\nsub-01\t301\tF\n")
    recording = read(path)
    assert recording.person == {"male": 0} and "age 301 is impossible" in recording.notes[-1]


def test_bids_refusals(tmp_path):
    with pytest.raises(UserError, match="has 3 columns, but its JSON names 2"):
        read(write_bids(tmp_path, ["cardiac", "trigger"]))
    path = write_bids(tmp_path, cardiac={"Description": "ECG, lead I"})
    with pytest.raises(UserError, match=r"no waveform is named as a PPG.*cardiac \(ECG\)"):
        read(path)
    assert find_recordings(tmp_path) == [] and read(path, column="cardiac").fs == 100
    (tmp_path / "task-rest_physio.json").unlink()
    with pytest.raises(UserError, match="Keep sub-01_task-rest_run-1_physio.json beside it"):
        read(path)
