import zipfile
from datetime import UTC, datetime, timedelta
from fractions import Fraction

import numpy as np
import pytest

from ppg2abp import UserError, read, recording
from ppg2abp.data.sources import list_entries
from ppg2abp.readers.formats import e4
from tests.readers.wearable_files import pulse, write_e4, write_rows

START = datetime(2019, 11, 24, 19, 49, 58, tzinfo=UTC)


def zipped(folder, *prefixes):
    with zipfile.ZipFile(folder.parent / "export.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for prefix in prefixes:
            for path in folder.iterdir():
                archive.write(path, prefix + path.name)
    return folder.parent / "export.zip"


@pytest.mark.parametrize("form", ["folder", "file", "zip", "nested zip"])
def test_e4_in_every_form(tmp_path, form):
    folder = tmp_path / "S01"
    bvp = write_e4(folder)
    (folder / "tags.csv").write_text("1574625000.50\n")
    paths = {"folder": folder, "file": folder / "BVP.csv"}
    found = read(paths.get(form) or zipped(folder, "a/b/" if "nested" in form else ""))
    np.testing.assert_allclose(found.ppg, bvp, atol=1e-5)
    assert (found.fs, found.start_time, found.tags_s) == (64, START, (2.5,))
    assert (found.acc_fs_hz, found.acc_g[32].tolist()) == (32, [0.5, 0, 1])


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.replace(",", ";").replace(".", ",").encode(),
        lambda text: text.replace("\n", "\r\n\r\n").encode("utf-16"),
        lambda text: f"Session of Monday\n\n{text}".encode("utf-8-sig"),
        lambda text: text.replace(".000000", "").encode(),
    ],
)
def test_e4_saved_again(tmp_path, save):
    write_e4(tmp_path)
    clean = read(tmp_path)
    for path in list(tmp_path.glob("[AB]*.csv")):
        path.write_bytes(save(path.read_text()))
        path.rename(path.with_name(path.name.swapcase()))
    found = read(tmp_path)
    np.testing.assert_array_equal(found.ppg, clean.ppg)
    np.testing.assert_array_equal(found.acc_g, clean.acc_g)
    assert found.start_time == START


@pytest.mark.parametrize(("clock", "row", "count"), [("11:46:28", 64, 0), ("11:46:25", 0, 32)])
def test_e4_acceleration_is_aligned_to_the_ppg(tmp_path, clock, row, count):
    write_e4(tmp_path, "2013-02-23 11:46:26", f"2013-02-23 {clock}")
    found = read(tmp_path)
    assert found.start_time == datetime(2013, 2, 23, 11, 46, 26)
    assert np.isnan(found.acc_g[:row]).all()
    assert found.acc_g[row, 0] == count / 64


def test_e4_says_what_it_could_not_use(tmp_path):
    write_e4(tmp_path, "1.57E+09")
    (tmp_path / "ACC.csv").write_text("")
    found = read(tmp_path)
    assert found.start_time is None and found.acc_g is None
    assert "start time" in found.notes[0] and "ACC.csv was not used" in found.notes[1]


def test_a_date_above_a_plain_signal_does_not_make_an_e4(tmp_path):
    path = write_rows(tmp_path / "a.csv", "2024-03-14 10:00", np.arange(500, 600))
    with pytest.raises(UserError):
        read(path)


def test_e4_refusals(tmp_path, monkeypatch):
    folder = tmp_path / "S01"
    write_e4(folder)
    with pytest.raises(UserError, match="2 BVP.csv files"):
        read(zipped(folder, "a/", "b/"))
    archive = zipped(folder, "")
    archive.write_bytes(archive.read_bytes()[:-40])
    with pytest.raises(UserError, match="cannot be read"):
        read(archive)
    monkeypatch.setattr(e4, "MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(UserError, match="unpacks to"):
        read(zipped(folder, ""))


@pytest.mark.parametrize("packed", [False, True])
def test_e4_past_the_limit_is_refused_before_parsing(tmp_path, monkeypatch, packed):
    write_e4(tmp_path / "S01")
    with (tmp_path / "S01/BVP.csv").open("a") as file:
        file.write("parsing would stop here\n")
    for module in (e4, recording):
        monkeypatch.setattr(module, "MAX_DURATION_S", 5)
    with pytest.raises(UserError, match="past the limit"):
        read(zipped(tmp_path / "S01", "") if packed else tmp_path / "S01")


def schema_of(value, name="root"):
    if isinstance(value, dict):
        fields = [{"name": key, "type": schema_of(v, name + key)} for key, v in value.items()]
        return {"type": "record", "name": name, "fields": fields}
    if isinstance(value, list):
        return {"type": "array", "items": schema_of(value[0])}
    return {int: "long", float: "float", str: "string"}[type(value)]


def write_avro(path, after_s, device="A", wearer=""):
    fastavro = pytest.importorskip("fastavro")
    micros = int((START.timestamp() + after_s) * 1e6)
    imu = {"physicalMin": -16, "physicalMax": 16, "digitalMin": -32768, "digitalMax": 32768}
    axes = {"x": [0] * 640, "y": [0] * 640, "z": [2048] * 640, "imuParams": imu}
    values = (-pulse(after_s + np.arange(640) / 64)).tolist()
    raw = {
        "bvp": {"timestampStart": micros, "samplingFrequency": 64.0, "values": values},
        "accelerometer": {"timestampStart": micros + 10**6, "samplingFrequency": 64.0, **axes},
        "tags": {"tagsTimeMicros": [micros + 2 * 10**6]},
    }
    record = {"timezone": -21600, "deviceSn": device, "rawData": raw}
    record["enrollment"] = {"participantID": wearer}
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        fastavro.writer(file, schema_of(record), [record], codec="deflate")


def test_embraceplus_files_are_joined_by_time(tmp_path):
    for name, after_s in (("c", 0), ("b", 10), ("a", 30)):
        write_avro(tmp_path / f"{name}.avro", after_s)
    (tmp_path / "d.avro").write_bytes((tmp_path / "a.avro").read_bytes()[:-100])
    found = read(tmp_path)
    expected = pulse(np.arange(2560) / 64)
    expected[1280:1920] = np.nan
    np.testing.assert_allclose(found.ppg, expected, atol=1e-6)
    assert (found.start_time, found.start_time.utcoffset()) == (START, timedelta(hours=-6))
    assert np.isnan(found.acc_g[63]).all() and found.acc_g[64].tolist() == [0, 0, 1]
    assert found.tags_s == (2, 12, 32)
    assert any("d.avro: is damaged" in note for note in found.notes)
    assert read(tmp_path / "b.avro").duration_s == 10


def test_an_embraceplus_download_is_split_by_wearer_not_by_date(tmp_path):
    for day, wearer, serial, files in [(10, "07", "A", 2), (11, "07", "B", 1), (11, "08", "C", 2)]:
        folder = tmp_path / f"participant_data/2024-05-{day}/{wearer}-{serial}/raw_data/v6"
        for number in range(files):
            write_avro(folder / f"1-1-{wearer}_{number}.avro", 10 * number, serial, wearer)
    listing = list_entries("e4", root=tmp_path)
    assert [entry.subject for entry in listing.entries] == ["07", "07", "08"]
    assert not listing.notes


@pytest.mark.parametrize(("after_s", "device", "cause"), [(10, "B", "mixes"), (4e6, "A", "limit")])
def test_embraceplus_refusals(tmp_path, after_s, device, cause):
    write_avro(tmp_path / "a.avro", 0)
    write_avro(tmp_path / "b.avro", after_s, device)
    with pytest.raises(UserError, match=cause):
        read(tmp_path)


@pytest.mark.parametrize("container", ["mp4", "matroska"])
def test_video_follows_frame_timestamps(tmp_path, container):
    av = pytest.importorskip("av")
    with av.open(str(tmp_path / "clip.bin"), "w", container) as video:
        video.metadata["title"] = "Finger__"
        stream = video.add_stream("mpeg4", rate=30, width=32, height=32)
        for index in (*range(60), *range(75, 180)):
            colour = np.array([180 - 30 * pulse(index / 30), 0, 0])
            frame = av.VideoFrame.from_ndarray(np.full((32, 32, 3), colour).astype(np.uint8))
            frame.pts, frame.time_base = index, Fraction(1, 30)
            video.mux(stream.encode(frame))
        video.mux(stream.encode())
    latin = (tmp_path / "clip.bin").read_bytes().replace(b"Finger__", b"Finger\xa9\xff")
    (tmp_path / "clip.bin").write_bytes(latin)
    found = read(tmp_path / "clip.bin")
    assert set(found.channels) == {"green", "blue"}
    red = read(tmp_path / "clip.bin", column="G").channels["red"]
    np.testing.assert_array_equal(red.values, found.ppg)
    known = np.isfinite(found.ppg)
    assert found.fs == 30 and not known[61:74].any() and known.sum() > 160
    assert np.corrcoef(found.ppg[known], pulse(np.flatnonzero(known) / 30))[0, 1] > 0.98
    (tmp_path / "cut.mp4").write_bytes((tmp_path / "clip.bin").read_bytes()[:60])
    with pytest.raises(UserError, match="cannot be decoded"):
        read(tmp_path / "cut.mp4")


def test_a_playlist_is_not_a_video(tmp_path):
    (tmp_path / "list.mp4").write_text("ffconcat version 1.0\nfile other.mp4\n")
    with pytest.raises(UserError, match=r"list\.mp4: (?!cannot be decoded)"):
        read(tmp_path / "list.mp4", 30)


@pytest.mark.parametrize(("days", "refused"), [(30.9, False), (32, True)])
def test_a_long_e4_file_is_judged_from_its_start(tmp_path, monkeypatch, days, refused):
    day = 1000
    monkeypatch.setattr(e4, "MAX_DURATION_S", 31 * day / 64)
    monkeypatch.setattr(e4, "_COUNT_BYTES", 1000)
    counted = []
    monkeypatch.setattr(e4, "check_extent", lambda _, samples, __: counted.append(samples))
    path = tmp_path / "BVP.csv"
    quiet = "0.00\n" * (day // 2)
    path.write_text("1700000000\n64\n" + quiet + "-12.34\n" * round((days - 0.5) * day))
    e4._refuse_if_too_long(path, 64)
    assert bool(counted) == refused
    assert len(counted) > 200 or not refused  # from the eighth block on, not at the end
