import numpy as np
import pytest

from ppg2abp import Recording, UserError, read, readers
from ppg2abp.readers import Reader, find_recordings, register
from ppg2abp.readers.polarity import upstroke_score
from tests.readers.wearable_files import pulse, write_e4, write_rows

SIDE_FILES = {
    "phone/RR.txt": "812 790 805 830",
    "labels.csv": "start,finish,label\n0,10,sitting\n",
    "study.csv": "subject,ppg,fs\na,a.csv,64\n",
    "subjects.csv": "record,subject,split\na,1,train\n",
    "a_finapres.csv": "Time (s),Systolic Pressure (mmHg),Diastolic Pressure (mmHg)\n0,120,80\n",
    "heart.csv": "time,HR\n0,60\n1,61\n",
    "LICENSE.txt": "Version 2.0, January 2004\nPermission is granted to anyone.\n",
    "out/windows.csv": "start_s,end_s,accepted,reason\n0,8,True,\n",
    "out/abp.csv": "time_s,abp\n0,80\n0.008,81\n",
}


@pytest.fixture
def study(tmp_path):
    write_e4(tmp_path / "wrist")
    time_s = np.arange(300) / 30
    write_rows(tmp_path / "phone/PPG.csv", "time,green", time_s, pulse(time_s))
    write_rows(tmp_path / "subject_01.csv", "", pulse(time_s))
    write_rows(tmp_path / "out/logs/curve.csv", "a,b", time_s, time_s)
    for name, content in {**SIDE_FILES, "empty.csv": "", "cut.zip": "PK", "._a.csv": ""}.items():
        (tmp_path / name).write_text(content)
    return tmp_path


def test_recordings_are_listed_once_and_broken_ones_too(study):
    found = [path.relative_to(study).as_posix() for path in find_recordings(study)]
    assert found == ["cut.zip", "empty.csv", "phone/PPG.csv", "subject_01.csv", "wrist"]
    assert find_recordings(study / "wrist") == [study / "wrist"]


def test_a_folder_is_read_only_if_it_holds_one_recording(study):
    assert read(study / "phone").name == "phone"
    with pytest.raises(UserError, match="holds 5 recordings"):
        read(study)
    with pytest.raises(FileNotFoundError, match="no such file"):
        read(study / "absent")


@pytest.mark.parametrize("name", [*SIDE_FILES, "wrist/ACC.csv", "wrist/EDA.csv", "wrist/IBI.csv"])
def test_a_side_file_gives_a_cause(study, name):
    with pytest.raises(UserError, match="not a PPG|another sensor"):
        read(study / name, 64)


def test_a_registered_reader_is_used_everywhere(tmp_path, monkeypatch):
    monkeypatch.setattr(readers.registry, "_READERS", list(readers.registry._READERS))
    (tmp_path / "a.ring").write_bytes(bytes(range(100)))
    register(
        Reader(
            "ring",
            lambda path: path.suffix == ".ring",
            lambda path, options: Recording(np.fromfile(path, np.uint8), 25),
        )
    )
    assert find_recordings(tmp_path) == [tmp_path / "a.ring"]
    assert read(tmp_path / "a.ring", polarity="down").ppg[3] == -3


@pytest.mark.parametrize(
    ("folder", "fs", "count"),
    [("e4", None, 8), ("embraceplus", None, 1), ("phone", None, 28), ("finger-finapres", 64, 10)],
)
def test_real_recordings_are_found_and_come_out_systole_up(real_data, folder, fs, count):
    found = [read(path, fs) for path in find_recordings(real_data / folder)]
    assert len(found) == count
    # In these three, movement is stronger than the pulse.
    still = [r for r in found if not r.name.startswith(("1574622389", "1574625540", "132019"))]
    assert min(upstroke_score(r.ppg, r.fs) for r in still) > -0.25


def test_real_bidmc_export_matches_its_rate_despite_rounded_times(real_data):
    found = read(real_data / "bedside-samples/bidmc/bidmc_04_Signals.csv")
    assert (found.fs, found.ppg.size, found.ppg[0], found.abp[0]) == (125, 60_001, 0.67253, 44.785)
