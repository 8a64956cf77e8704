"""An accelerometer's file, or an E4's tags, beside a recording."""

import numpy as np
import pytest

from ppg2abp import load, read
from ppg2abp.errors import codes
from ppg2abp.readers import find_recordings
from tests.readers.wearable_files import pulse, write_e4, write_rows

TIME_S = np.arange(1000) / 25
ACC_S = np.arange(100, 2000) / 50  # at another rate, and two seconds late
UNIX_MS = 1.7e12


def swing_g(time_s):
    return 0.5 * np.sin(2 * np.pi * 2.75 * time_s)


def write_ppg(path, origin_ms=UNIX_MS):
    received_ms = origin_ms + (TIME_S // 12 + 1) * 12_000
    columns = received_ms, origin_ms + 1000 * TIME_S, np.round(2e6 - 9000 * pulse(TIME_S))
    return write_rows(path, "received,timestamp,ppg", *columns)


def write_acc(path, header="timestamp,x,y,z", one_g=9.80665, origin_ms=UNIX_MS):
    axes = np.round(one_g * np.array([swing_g(ACC_S), 0 * ACC_S, 1 + 0 * ACC_S]), 3)
    return write_rows(path, header, origin_ms + 1000 * ACC_S, *axes)


def left_out(recording):
    return recording.notes[codes(recording.notes).index("signal_left_out")]


@pytest.mark.parametrize(
    ("ppg", "acc", "settings"),
    [
        ("PPG.csv", "ACC.csv", {}),
        ("PPG.csv", "Accelerometer.csv", {"header": "unix_ms,X,Y,Z", "one_g": 1}),
        ("S01_ppg.csv", "S01_acc.txt", {"one_g": 4096}),
        ("run.csv", "run-accel.csv", {"header": "timestamp,ch1,ch2,ch3"}),
        ("green.csv", "imu.csv", {"header": "time,accX,accY,accZ", "one_g": 1000}),
        ("PPG_recording_10.00.01.csv", "ACC_recording_10.00.03.csv", {}),
    ],
)
def test_an_accelerometer_beside_a_table_is_put_on_its_clock(tmp_path, ppg, acc, settings):
    path = write_ppg(tmp_path / ppg)
    write_acc(tmp_path / acc, **settings)
    recording = read(path)
    assert np.isnan(recording.acc_g[:50]).all()
    np.testing.assert_allclose(recording.acc_g[51:, 0], swing_g(TIME_S[51:]), atol=0.01)
    assert acc in recording.notes[codes(recording.notes).index("accelerometer_file")]
    assert find_recordings(tmp_path) == [path]


def test_a_runners_steps_are_not_accepted_as_the_pulse(tmp_path):
    steps = pulse(TIME_S, period_s=60 / 165)
    path = write_rows(tmp_path / "PPG.csv", "timestamp,ppg", UNIX_MS + 1000 * TIME_S, steps)
    model = load("default_v2")  # its gate takes the steps for a pulse
    assert model.predict(read(path)).windows["accepted"].all()
    write_acc(tmp_path / "ACC.csv")
    assert not model.predict(read(path)).windows["accepted"].any()


def test_files_without_a_clock_are_matched_row_by_row(tmp_path):
    path = write_rows(tmp_path / "PPG.csv", "", pulse(TIME_S))
    write_rows(tmp_path / "ACC.csv", "", swing_g(TIME_S), 0 * TIME_S, 1 + 0 * TIME_S)
    np.testing.assert_allclose(read(path, 25).acc_g[:, 0], swing_g(TIME_S), atol=1e-6)
    write_rows(tmp_path / "ACC.csv", "", swing_g(ACC_S), 0 * ACC_S, 1 + 0 * ACC_S)
    assert "'ACC.csv' was not used" in left_out(read(path, 25))


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"origin_ms": UNIX_MS + 3.6e6}, "another time"),
        ({"origin_ms": 0}, "no clock in common"),
        ({"one_g": 25}, "gravity"),
    ],
)
def test_an_accelerometer_that_cannot_be_used_is_named(tmp_path, settings, cause):
    write_acc(tmp_path / "ACC.csv", **settings)
    recording = read(write_ppg(tmp_path / "PPG.csv"))
    assert recording.acc_g is None
    assert "'ACC.csv'" in left_out(recording) and cause in left_out(recording)


def test_another_recordings_accelerometer_is_not_borrowed(tmp_path):
    path = write_ppg(tmp_path / "S01_PPG.csv", origin_ms=0)
    write_acc(tmp_path / "S02_ACC.csv", origin_ms=0)
    assert read(path).acc_g is None and "name it S01_PPG_ACC.csv" in left_out(read(path))
    write_ppg(tmp_path / "S02_PPG.csv", origin_ms=0)
    assert read(path).acc_g is None and "signal_left_out" not in codes(read(path).notes)
    write_acc(tmp_path / "S01_PPG_ACC.csv", origin_ms=0)
    assert read(path).acc_g is not None


def test_a_recording_named_after_its_accelerometer_is_no_side_file(tmp_path):
    still = 0 * TIME_S, 0 * TIME_S, 1 + 0 * TIME_S
    columns = UNIX_MS + 1000 * TIME_S, pulse(TIME_S), *still
    other = write_rows(tmp_path / "with_accelerometer.csv", "timestamp,LED1,ax,ay,az", *columns)
    path = write_ppg(tmp_path / "PPG.csv")
    assert find_recordings(tmp_path) == [path, other]
    assert read(other).acc_g is not None and read(path).acc_g is None


@pytest.mark.parametrize("name", ["tags_S05.csv", "S05_tags.csv"])
def test_an_e4s_tags_under_a_name_of_the_studys(tmp_path, name):
    write_e4(tmp_path, "1574624998")
    (tmp_path / "tags.csv").rename(tmp_path / name).write_text("1574625000.5\n1574625003\n")
    assert read(tmp_path).tags_s == (2.5, 5)
    assert find_recordings(tmp_path) == [tmp_path]
