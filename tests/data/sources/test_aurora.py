import pickle
from datetime import datetime

import numpy as np
import pytest

from ppg2abp.data.dataset import load_dataset
from ppg2abp.data.sources import list_entries
from ppg2abp.errors import UserError
from ppg2abp.readers import read
from tests.readers.wearable_files import pulse

TIME_S = np.arange(7500) / 500
ROWS = {
    "oscillometric": [
        ("o001", "ambulatory", "measurement 23", "2018-01-02 02:17:45", 141.0, 88.0, 0.83),
        ("o001", "initial", "Supine 1", "2018-01-01 11:10:58", 138.0, 104.0, 0.43),
        ("o001", "ambulatory", "measurement 24", "2018-01-02 03:17:45", "", "", 0.9),
        ("o001", "ambulatory", "absent", "2018-01-02 04:17:45", 120.0, 80.0, 0.9),
        ("o001", "synthetic", "Calibration average values", "", 139.0, 96.0, ""),
    ],
    "auscultatory": [
        ("a002", "initial", "Exercise challenge start 2", "2018-01-01 08:11:03", 150.0, 0.0, 0.9),
        ("a002", "return", "unmade", "2018-01-02 08:11:03", 146.5, "", -1.0),
    ],
}


def write_tsv(path, header, rows):
    path.parent.mkdir(parents=True, exist_ok=True)
    lines = [header.replace(" ", "\t"), *("\t".join(map(str, row)) for row in rows)]
    path.write_text("\n".join(lines) + "\n")


def write_clip(path, in_laboratory):
    """Five significant digits. Ambulatory clips have no DC level, and no gravity."""
    optical = 900 * pulse(TIME_S) - 580_920 * in_laboratory
    ones = np.ones(TIME_S.size)
    columns = TIME_S, TIME_S / 10, optical, 2857 * ones, 0 * ones, 0 * ones, in_laboratory * ones
    rows = ([f"{value:.5g}" for value in row] for row in zip(*columns, strict=True))
    write_tsv(path, "t ekg optical pressure accel_x accel_y accel_z", rows)


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    root = tmp_path_factory.mktemp("aurora")
    people = [("o001", "4.0", 52.0, 72.0, 171.0, "M", "norm"), ("a002", "", "", "", "", "F", "")]
    header = "pid fitzpatrick_scale age height weight gender self_report_htn"
    write_tsv(root / "participants.tsv", header, people)
    for protocol, rows in ROWS.items():
        listed = []
        for pid, phase, name, *rest in rows:
            file = f"measurements_{protocol}/{pid}/{pid}.{phase}.{name.replace(' ', '_')}.tsv"
            if phase == "synthetic" or name == "unmade":
                file = ""
            elif name != "absent":
                write_clip(root / file, phase != "ambulatory")
            listed.append((pid, phase, name, *rest, file))
        header = "pid phase measurement date_time sbp dbp optical_quality waveform_file_path"
        write_tsv(root / f"measurements_{protocol}.tsv", header, listed)
    return root


def test_clips_come_in_time_order_with_their_person_and_phase(root):
    listing = list_entries("aurora", root=root)
    failed, first, night, _ = listing.entries
    assert [e.subject for e in listing.entries] == ["aurora_a002"] + ["aurora_o001"] * 3
    expected = {"age": 52, "male": 1, "height_cm": 182.88, "weight_kg": 77.564}
    assert first.demographics == pytest.approx(expected, abs=1e-3)
    assert failed.demographics == {"male": 0} and "fitzpatrick_scale" not in failed.columns
    assert first.columns == {
        **{"session": "initial", "phase": "initial", "protocol": "oscillometric"},
        **{"measurement": "Supine", "optical_quality": "poor"},
        **{"fitzpatrick_scale": "4", "self_report_htn": "norm"},
    }
    assert night.columns["session"] == "ambulatory" and listing.population == "ambulatory"
    assert "2 measurement(s) have a failed cuff reading" in " ".join(listing.notes)
    assert "2 measurement(s) have no waveform file" in " ".join(listing.notes)
    assert len(list_entries("aurora", root=root, protocol="auscultatory").entries) == 1


def test_a_clip_has_its_ecg_and_accelerometer_and_the_tonometer_is_no_reference(root):
    night = pickle.loads(pickle.dumps(list_entries("aurora", root=root).entries[2]))
    ((_, clip),) = night.load(channels=["ecg"])
    np.testing.assert_allclose(clip.ppg, 900 * pulse(TIME_S), atol=0.01)
    np.testing.assert_allclose(clip.channels["ecg"].values, TIME_S / 10, atol=1e-4)
    assert (clip.fs, clip.acc_fs_hz, clip.acc_g.shape, clip.abp) == (500, 500, (7500, 3), None)
    assert clip.start_time == datetime(2018, 1, 2, 2, 17, 45) and clip.person["age"] == 52
    alone = read(night.files[0])
    assert np.array_equal(alone.ppg, clip.ppg) and alone.population == "ambulatory"


def test_each_sound_reading_labels_one_window(root, default_recipe, tmp_path):
    data = load_dataset({"name": "aurora", "root": root}, default_recipe, tmp_path)
    assert not data.skipped and data.read().table["accepted"].all()
    assert sorted(data.read().table["ref_sbp"].dropna()) == [138, 141]


def test_a_clip_with_rows_missing_is_refused(tmp_path):
    write_clip(tmp_path / "a.tsv", True)
    lines = (tmp_path / "a.tsv").read_text().splitlines()
    (tmp_path / "a.tsv").write_text("\n".join(lines[:900] + lines[1000:]))
    with pytest.raises(UserError, match="do not step evenly"):
        read(tmp_path / "a.tsv")
