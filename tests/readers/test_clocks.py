"""Time columns as devices write them."""

from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from ppg2abp import UserError, read
from ppg2abp.errors import codes
from tests.readers.wearable_files import pulse, write_e4, write_rows

ROWS = np.arange(2000)


def table(tmp_path, header, *clocks, fs=100):
    values = np.round(2000 + 300 * pulse(ROWS / fs), 1)
    return write_rows(tmp_path / "a.csv", header, *clocks, values)


def assert_pulse(recording, fs=100, first=0):
    assert recording.fs == pytest.approx(fs, rel=2e-3)
    np.testing.assert_allclose(recording.ppg, 2000 + 300 * pulse(ROWS[first:] / fs), atol=0.1)


@pytest.mark.parametrize(
    ("name", "step", "fs", "unit"),
    [
        ("time_ticks", 2, 200, "2.5ms"),
        ("time_ticks", 256, 128, "32768Hz"),
        ("time", 4, 100, "2.5 ms"),
    ],
)
def test_ticks_need_their_length_or_the_rate(tmp_path, name, step, fs, unit):
    path = table(tmp_path, f"{name},ppg", 500_000 + step * ROWS, fs=fs)
    with pytest.raises(UserError, match="unit of column .* is unclear.*fs=.*time_unit="):
        read(path)
    assert_pulse(read(path, fs), fs)
    assert_pulse(read(path, time_unit=unit), fs)


@pytest.mark.parametrize(("ticks_hz", "fs"), [(32768, 400), (32768, 25), (10_000, 135), (100, 30)])
def test_a_guessed_unit_that_gives_no_hearts_rate_is_refused(tmp_path, ticks_hz, fs):
    time_s = np.arange(90 * fs) / fs
    path = write_rows(tmp_path / "a.csv", "time,ppg", np.floor(time_s * ticks_hz), pulse(time_s))
    with pytest.raises(UserError, match="the pulse would beat"):
        read(path)
    assert read(path, fs).duration_s == pytest.approx(90, abs=0.05)


def test_a_guessed_unit_is_named(tmp_path):
    assert "clock_unit" in codes(read(table(tmp_path, "time,ppg", 10 * ROWS)).notes)


@pytest.mark.parametrize("name", ["board_ts", "millis()", "kernel"])
def test_a_boards_clock_is_finer_than_a_nominal_rate(tmp_path, name):
    values = np.round(2000 + 300 * pulse(ROWS / 275), 1)
    path = write_rows(tmp_path / "a.csv", f"ppg,{name}", values, np.round(9e4 + ROWS / 0.275))
    assert_pulse(read(path, 250), 275)
    assert read(path, 250, time_column="none").fs == 250


@pytest.mark.parametrize(
    "stamps",
    [ROWS / 30, np.zeros(2000), ROWS % 700 / 100, ROWS * 5.0, np.r_[ROWS[:-1] / 100, 1e12]],
    ids=["other rate", "still", "restarts", "slow", "leaps"],
)
def test_fs_overrules_any_clock_with_a_note(tmp_path, stamps):
    recording = read(table(tmp_path, "time_s,ppg", stamps), 100)
    assert_pulse(recording)
    assert "rate_overruled" in codes(recording.notes)


def test_a_column_that_merely_rises_is_no_clock(tmp_path):
    distance = np.cumsum(1 + ROWS // 500)
    recording = read(table(tmp_path, "gain,distance,ppg", ROWS * 0, distance), 100)
    assert_pulse(recording)
    assert "rate_overruled" not in codes(recording.notes)


def test_packets_keep_their_samples_and_a_stall_is_no_gap(tmp_path):
    arrival_s = (ROWS // 18 + 1) * 18 / 135 + np.random.default_rng(0).uniform(0, 0.03, 112)[
        ROWS // 18
    ]
    arrival_s[700:] = np.maximum(arrival_s[700:], arrival_s[700] + 1)
    path = table(tmp_path, "timestamp,ppg", 1.7e9 + arrival_s + ROWS % 18 * 1e-4, fs=135)
    assert_pulse(read(path), 135)


def test_stamps_that_overlap_between_packets_do_not_shuffle_samples(tmp_path):
    late_s = np.random.default_rng(0).uniform(0, 0.08, 100)[ROWS // 20]
    assert_pulse(read(table(tmp_path, "time_s,ppg", ROWS / 100 + late_s)))


def test_a_stamp_only_on_each_packets_first_row(tmp_path):
    stamps = [f"{row / 100}" if row % 20 == 0 or row == 1999 else "" for row in ROWS]
    assert_pulse(read(table(tmp_path, "time_s,ppg", stamps)))


def test_a_device_that_samples_in_spells_keeps_its_pauses(tmp_path):
    time_s = ROWS / 50 + ROWS // 500 * 50
    recording = read(write_rows(tmp_path / "a.csv", "time,ppg", time_s * 1000, pulse(time_s)))
    assert (recording.fs, np.isfinite(recording.ppg).sum()) == (50, 2000)
    assert recording.duration_s == pytest.approx(190)


@pytest.mark.parametrize(
    ("name", "stamps", "fs"),
    [
        ("time_ms", (60_000 + 10 * ROWS) % 2**16, None),
        ("micros", (2**32 - 5_000_000 + 10_000 * ROWS) % 2**32, None),
        ("time_ms", (30_000 + 10 * ROWS + 2**15) % 2**16 - 2**15, None),
        ("seconds", np.round((52 + ROWS / 100) % 60, 2), None),
        ("seq", ROWS % 16, 100),
    ],
)
def test_a_counter_that_wraps(tmp_path, name, stamps, fs):
    assert_pulse(read(table(tmp_path, f"{name},ppg", stamps), fs))


@pytest.mark.parametrize("origin_ms", [226_000, 1.7e12])
@pytest.mark.parametrize(("rows", "stray"), [([900], 0), ([900, 901, 902], 0), ([900], 9e13)])
def test_stray_stamps_keep_their_samples(tmp_path, origin_ms, rows, stray):
    stamps = origin_ms + 10.0 * ROWS
    stamps[rows] = stray
    assert_pulse(read(table(tmp_path, "time_ms,ppg", stamps)))


@pytest.mark.parametrize("end", ["", "27", "270000,", "270000,2", "27x", "270000,2,3", "Done.\n"])
def test_torn_first_and_last_lines(tmp_path, end):
    path = table(tmp_path, "", 250_000 + 10 * ROWS)
    path.write_text(path.read_text()[3:] + end)
    recording = read(path)
    assert "line 1." in recording.notes[codes(recording.notes).index("stray_stamps")]
    assert recording.duration_s == pytest.approx(20, abs=0.015) and np.nanmin(recording.ppg) > 1000
    recording.ppg = recording.ppg[:1999]
    assert_pulse(recording, first=1)


def test_a_devices_clock_gives_the_times_and_its_hosts_the_unit_and_start(tmp_path):
    start = datetime(2025, 3, 14, 8)
    host = [start + timedelta(seconds=row // 20 * 0.2) for row in ROWS.tolist()]
    recording = read(table(tmp_path, "time,ticks,ppg", host, ROWS * 328))
    assert_pulse(recording)
    assert recording.start_time == start


def test_clocks_that_disagree_are_not_guessed_between(tmp_path):
    path = table(tmp_path, "time_s,device_time_ms,ppg", ROWS / 400, ROWS * 10)
    with pytest.raises(UserError, match="clocks disagree.*time_column="):
        read(path)
    assert_pulse(read(path, time_column="device_time_ms"))
    assert_pulse(read(path, 100))


def test_stamps_cut_to_the_minute_are_too_coarse(tmp_path):
    path = table(tmp_path, "time,ppg", [f"2025-03-14 08:0{row // 1500}" for row in ROWS])
    with pytest.raises(UserError, match="fs="):
        read(path)


def test_an_ambiguous_date_gives_no_start(tmp_path):
    path = table(tmp_path, "time,ppg", [f"03/04/2025 08:00:{row / 100:06.3f}" for row in ROWS])
    recording = read(path)
    assert recording.start_time is None and "start_unknown" in codes(recording.notes)


@pytest.mark.parametrize(
    "header",
    [
        "# Sampling rate (Hz): 125",
        "# Simple Text Format\n# Sampling Rate (Hz):= 125.00\n# Resolution:= 12",
        "% fs = 0.125 kHz, heart rate: 75",
        "Sample Rate:\t125.000000\nppg",
        "Interval=\t0.008 s",
        "8 msec/sample",
        '# {"sampling_frequency": 125, "baud_rate": 9600}',
        "# ACC sample rate: 25 Hz\n# PPG sample rate: 125 Hz",
    ],
)
def test_a_rate_above_the_rows(tmp_path, header):
    path = table(tmp_path, header, fs=125)
    assert_pulse(read(path), 125)
    assert read(path, 50).fs == 50


@pytest.mark.parametrize(
    "header", ["# Heart rate: 72", "# Cutoff frequency: 20 Hz", "# fs=50\n# sample rate 100"]
)
def test_what_is_no_rate_or_two(tmp_path, header):
    with pytest.raises(UserError, match="fs="):
        read(table(tmp_path, header))


def test_three_rows_of_pulse_rate_and_time_are_not_the_uci_set(tmp_path):
    time_s = np.arange(540) / 30
    np.savetxt(tmp_path / "a.txt", [pulse(time_s), np.full(540, 72), time_s])
    with pytest.raises(UserError, match="column="):
        read(tmp_path / "a.txt")
    recording = read(tmp_path / "a.txt", column=0)
    assert (recording.fs, recording.duration_s, recording.abp) == (30, 18, None)


def test_timezone_and_start_apply_to_every_format(tmp_path):
    write_e4(tmp_path / "e4", "1718452800.0")
    np.save(tmp_path / "a.npy", pulse(ROWS / 100))
    assert (
        not read(tmp_path / "e4").wearers_clock and not read(tmp_path / "a.npy", 100).wearers_clock
    )
    for recording in (
        read(tmp_path / "e4", timezone="Europe/Berlin"),
        read(tmp_path / "a.npy", 100, start="15.06.2024 14:00", timezone=2),
        read(tmp_path / "a.npy", 100, start=1718452800, timezone="+02:00"),
    ):
        assert recording.start_time == datetime(2024, 6, 15, 12, tzinfo=UTC)
        assert recording.start_time.hour == 14 and recording.wearers_clock
    moved = read(tmp_path / "e4", start="2024-06-16 09:00")
    assert moved.start_time == datetime(2024, 6, 16, 9) and "start_replaced" in codes(moved.notes)
    with pytest.raises(UserError, match="start=14:00: has no date"):
        read(tmp_path / "e4", start="14:00")
