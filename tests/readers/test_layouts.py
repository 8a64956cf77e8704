"""Logs and exports as devices and their programs lay them out."""

import json
from datetime import UTC, datetime, timedelta

import numpy as np
import pytest

from ppg2abp import UserError, read
from ppg2abp.errors import codes
from ppg2abp.readers import find_recordings
from tests.readers.wearable_files import pulse, write_rows

FS = 50
TIME_S = np.arange(1000) / FS
WAVE = np.round(2000 + 300 * pulse(TIME_S)).astype(int)
START = datetime(2025, 3, 14, 8)


def write(path, line, *above):
    """`line` is filled in with the row's number `i`, its time `t` and `ms`, and its value `v`."""
    rows = (line.format(i=i, t=i / FS, ms=5000 + i * 20, v=v) for i, v in enumerate(WAVE))
    path.write_text("\n".join([*above, *rows, ""]), encoding="utf-8")
    return path


def assert_wave(recording):
    assert recording.fs == pytest.approx(FS, rel=2e-3)
    np.testing.assert_allclose(recording.ppg, WAVE, atol=0.01)


@pytest.mark.parametrize(
    ("line", "above", "options"),
    [
        ("S{v}", [], {"fs": FS, "column": 0}),
        ("B72\nQ833\nS{v}", ["ready"], {"fs": FS, "column": "S"}),
        ("IR={v}, BPM=72.00, Avg BPM=70", ["Initializing..."], {"fs": FS}),
        (" R[{v}] IR[7]", ["Sample rate: 50"], {"column": "R"}),
        ("time:{ms}\nppg:{v}", [], {}),
        ('{{"t": {t}, "ppg": {v}}}', [], {}),
        ("{ms} Signal:{v}", [], {}),
        ("08:00:{t:06.3f} -> {v}", [], {}),
        ("{ms},{v}", ["\0"], {}),
        ("  {i}  P  {v}", ["Kind = pulse", "", "COUNT  SOURCE  VALUE  EVENT", ""], {"fs": FS}),
        ("{t}  {v}", ["Time in s  Raw PPG"], {}),
        ("{ms}\t2\t{v}", ["U_Timestamp\tU_Range\tU_PPG", "ms\tno_units\tmV"], {"column": "U_PPG"}),
        (
            "{ms};{v};7",
            ["Shimmer;Shimmer;Shimmer", "Timestamp;PPG;GSR", "CAL;CAL;RAW", "mSecs;mVolts;No unit"],
            {},
        ),
        ("'0:{t:06.3f}',{v}", ["'Elapsed time','PLETH'", "'hh:mm:ss.mmm','NU'"], {}),
        ("{t},{v},72,98", ["Time,Lab/PLETH,Mon/PLETH_HR,Mon/PLETH_SPO2"], {}),
        ("b'{v}\\r\\n'", [], {"fs": FS}),
        ("[{ms}, {v}]", [], {}),
        ("Red {v}\nIR 7", [], {"fs": FS}),
        ("2025-03-14 08:00:{t:06.3f} red={v}, ir=7", [], {}),
        ("{ms},{v}", ["90000,2000", "90020,2000", "90040,2000"], {}),
        ("{t}\t7\t{v}", ["Interval=\t0.02 s", "Range=\t2 V\t2 V"], {"column": 2}),
        ("7,{v}", ["ppg,ppg"], {"fs": FS, "column": 1}),
        ("50,{v}", ["fs,ppg"], {}),
    ],
)
def test_layouts(tmp_path, line, above, options):
    path = write(tmp_path / "a.txt", line, *above)
    assert_wave(read(path, polarity="up", **options))
    assert find_recordings(tmp_path) == [path]


def test_a_stray_nul_in_a_log(tmp_path):
    path = write(tmp_path / "a.txt", "{ms},{v}")
    path.write_text(path.read_text().replace("\n6000", "\n6\0" + "000"))
    assert_wave(read(path))


def test_a_scanners_log_counts_ticks_of_two_and_a_half_ms(tmp_path):
    rows = [
        f"  {17_392_040 + 8 * i}  PULS  {v}{'  PULS_TRIGGER' * (i % 400 == 399)}"
        for i, v in enumerate(WAVE)
    ]
    above = ["LogDataType = PULS", "SampleTime  = 8", "", "ACQ_TIME_TICS  CHANNEL  VALUE  SIGNAL"]
    (tmp_path / "a.log").write_text("\n".join(above + rows))
    assert_wave(read(tmp_path / "a.log"))


@pytest.mark.parametrize(
    ("header", "line", "options"),
    [
        ("time,acc_x,acc_y,acc_z,ppg", "{t},,,,{v}\n{t},0,0.6,-0.8,", {}),
        ("acc_x,acc_y,acc_z,ppg", ",,,{v}\n0,0.6,-0.8,", {"fs": FS}),
        ("time,sensor,v1,v2,v3", "{t},PPG,{v},,\n{t},ACC,0,0.6,-0.8", {}),
        ("", "{ms},PPG,{v}\n{ms},ACC,0,5.884,-7.845", {}),
        ("time,sensor,value", "{t},ppg,{v}\n{t},accx,0\n{t},accy,0.6\n{t},accz,-0.8", {}),
    ],
)
def test_sensors_on_separate_rows(tmp_path, header, line, options):
    recording = read(write(tmp_path / "a.csv", line, header), **options)
    assert_wave(recording)
    np.testing.assert_allclose(recording.acc_g[1:-1], [[0, 0.6, -0.8]] * 998, atol=1e-3)


def test_two_sensors_of_one_kind_are_not_mixed(tmp_path):
    path = write(tmp_path / "a.csv", "{t},1,{v},3\n{t},2,7,3", "time,sensor_id,ppg,gain")
    with pytest.raises(UserError, match="sensor_id 1 ppg, sensor_id 2 ppg. Name it with column="):
        read(path)
    assert_wave(read(path, column="sensor_id 1 ppg"))


def test_a_reference_with_a_devices_prefix_and_a_rate_of_its_own(tmp_path):
    abp = [f"{95 + 20 * pulse(t):.2f}" if i % 2 == 0 else "" for i, t in enumerate(TIME_S)]
    header = "Time,Monitor/ART,Monitor/PLETH,Monitor/ECG_II"
    path = write_rows(tmp_path / "a.csv", header, TIME_S, abp, WAVE, -WAVE)
    recording = read(path, channels=["ecg", "resp"])
    np.testing.assert_allclose(recording.abp[:-1], 95 + 20 * pulse(TIME_S[:-1]), atol=0.7)
    assert list(recording.channels) == ["ecg"]
    np.testing.assert_array_equal(recording.channels["ecg"].values, -WAVE)


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("ABP_raw", "{v}"),
        ("SBP,DBP", "120,80"),
        ("acc_x,acc_y", "0,1"),
        ("ax,ay,az", "0,0,0"),
        ("AccMagnitude", "1"),
    ],
)
def test_a_reference_or_accelerometer_that_is_left_out_is_named(tmp_path, header, cells):
    recording = read(write(tmp_path / "a.csv", "{t},{v}," + cells, f"time,ppg,{header}"))
    assert recording.abp is None and recording.acc_g is None
    note = recording.notes[codes(recording.notes).index("signal_left_out")]
    assert all(name in note for name in header.split(","))


def test_a_phones_other_colours_point_the_same_way(tmp_path):
    noise = np.random.default_rng(0).normal(size=1000)
    light = 200 - pulse(TIME_S)
    path = write_rows(
        tmp_path / "a.csv", "time,R,G,B", TIME_S, light, light / 2 + 0.1 * noise, noise
    )
    for polarity in ("auto", "up"):
        recording = read(path, polarity=polarity)
        assert list(recording.channels) == ["green", "blue"]
        assert np.corrcoef(recording.ppg, recording.channels["green"].values)[0, 1] > 0.9


def test_polar_sensor_logger(tmp_path):
    phone = [
        (START + timedelta(seconds=i // 10 / 5)).isoformat(timespec="milliseconds")
        for i in range(1000)
    ]
    sensor = 599_616_000_000_000_000 + np.arange(1000) * 20_000_000
    noise = np.random.default_rng(0).integers(399_000, 401_000, 1000)
    clocks = "Phone timestamp,sensor timestamp [ns]"
    files = {
        "PPG": (
            f"{clocks},channel 0,channel 1,channel 2,ambient",
            phone,
            sensor,
            noise,
            400_000 - WAVE,
            noise,
            noise,
        ),
        "ACC": (
            f"{clocks},X [mg],Y [mg],Z [mg]",
            phone[100::2],
            sensor[100::2],
            *[[600] * 450, [0] * 450, [800] * 450],
        ),
    }
    for name, content in files.items():
        path = write_rows(tmp_path / f"Polar_OH1_7A_20250314_080000_{name}.txt", *content)
        path.write_text(path.read_text().replace(",", ";"))
    (path,) = find_recordings(tmp_path)
    for recording in (read(path), read(path, column="channel 1")):
        assert (recording.fs, recording.start_time) == (FS, START)
        np.testing.assert_array_equal(recording.ppg, WAVE - 400_000)
        assert np.isnan(recording.acc_g[:99]).all()
        np.testing.assert_allclose(recording.acc_g[200], [0.6, 0, 0.8])


def test_shimmer(tmp_path):
    names = [
        "Timestamp_Unix",
        *(f"{kind}_{axis}" for kind in ("Gyro", "Accel_LN") for axis in "XYZ"),
        "PPG_A13",
        "Pressure_BMP280",
    ]
    units = "ms;deg/s;deg/s;deg/s;m/(s^2);m/(s^2);m/(s^2);mV;kPa;"
    # A phone stamps each sample when it wakes, about every 15 ms.
    arrival_ms = np.maximum.accumulate(
        (1000 * TIME_S + np.random.default_rng(0).uniform(0, 40, 1000)) // 15 * 15
    )
    rows = [
        f"{1.7e12 + ms:.12E};9;9;9;0;0;9.81;{v};100.4;"
        for ms, v in zip(arrival_ms, WAVE, strict=True)
    ]
    header = "".join(f"Shimmer_40AC_{name}_CAL;" for name in names)
    (tmp_path / "a.csv").write_text("\n".join(['"sep=;"', header, units, *rows]))
    for column in (None, "PPG_A13", "Shimmer_40AC_PPG_A13_CAL"):
        recording = read(tmp_path / "a.csv", column=column)
        assert_wave(recording)
        assert recording.start_time.replace(microsecond=0) == datetime.fromtimestamp(1.7e9, UTC)
        assert recording.acc_g[0] == pytest.approx([0, 0, 1], abs=1e-3) and recording.abp is None


def test_emotibit_as_its_card_and_its_parser_write_it(tmp_path):
    samples = {
        "PG": 9000 - WAVE,
        "PI": WAVE * 0 + 7,
        "AX": WAVE * 0,
        "AY": WAVE * 0,
        "AZ": WAVE * 0 + 1,
        "EA": WAVE,
    }
    packets = ["531386,1,1,RB,1,100,2025-03-14_08-00-00-827135"] + [
        f"{531_400 + 20 * i},{i},4,{tag},1,100,{','.join(map(str, values[i : i + 4]))}"
        for i in range(0, 1000, 4)
        for tag, values in samples.items()
    ]
    (tmp_path / "a.csv").write_text("\n".join(packets))
    header = "LocalTimestamp,EmotiBitTimestamp,PacketNumber,DataLength,TypeTag,Version,Reliability"
    for tag, values in samples.items():
        flags = [f"{i // 4},4,{tag},1,100" for i in range(1000)]
        write_rows(
            tmp_path / f"a_{tag}.csv",
            f"{header},{tag}",
            1.7e9 + TIME_S,
            531_400 + 1000 * TIME_S,
            flags,
            values,
        )
    assert [path.stem for path in find_recordings(tmp_path)] == ["a", "a_PG", "a_PI"]
    for name in ("a.csv", "a_PG.csv"):
        for recording in (read(tmp_path / name), read(tmp_path / name, column="PG")):
            assert (recording.fs, recording.format) == (FS, "emotibit")
            np.testing.assert_array_equal(recording.ppg, WAVE - 9000)
            assert recording.acc_g[500].tolist() == [0, 0, 1] and recording.start_time


def test_opensignals(tmp_path):
    device = {"sampling rate": FS, "date": "2025-3-14", "time": "8:0:0.0", "label": ["A1", "A2"]}
    device |= {"sensor": ["ECG", "BVP"], "column": ["nSeq", "I1", "A1", "A2"]}
    header = [
        "# OpenSignals Text File Format",
        f"# {json.dumps({'20:16': device})}",
        "# EndOfHeader",
    ]
    rows = [f"{i % 16}\t0\t{i % 7}\t{v}\t" for i, v in enumerate(WAVE)]
    (tmp_path / "a.txt").write_text("\n".join(header + rows))
    for column in (None, "A2", "bvp", 3):
        recording = read(tmp_path / "a.txt", column=column, channels=["ecg"])
        assert_wave(recording)
        assert recording.start_time == START and recording.channels["ecg"].values[6] == 6
    (tmp_path / "a.txt").write_text("\n".join(header + rows[:500] + rows[510:]))
    assert np.isnan(read(tmp_path / "a.txt").ppg).sum() == 10
