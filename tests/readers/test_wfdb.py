import pickle
import socket
import sys
import threading
from datetime import datetime
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from itertools import chain, cycle, repeat

import numpy as np
import pytest
import wfdb

from ppg2abp.data.dataset import load_dataset
from ppg2abp.data.sources import list_entries
from ppg2abp.errors import UserError, codes
from ppg2abp.readers import read
from ppg2abp.readers.formats import wfdb as reader
from ppg2abp.readers.formats.wfdb import http as wfdb_http
from ppg2abp.readers.formats.wfdb.remote import Server, ServerError
from ppg2abp.readers.formats.wfdb.segments import Location

MASTER = "p000020-2183-04-28-17-47"


def wave(name, start, stop):
    """A ramp for ABP, so that a sample in the wrong place has the wrong value."""
    at = np.arange(start, stop)
    return 60 + at / 50 if name.strip(",") in ("ABP", "ART") else np.sin(at / 17)


def write(folder, record, names, start=0, stop=500, gain=100.0, fmt="16", unit="mmHg"):
    folder.mkdir(parents=True, exist_ok=True)
    count = len(names)
    wfdb.wrsamp(
        record,
        125,
        [unit if name[0] == "A" else "NU" for name in names],
        names,
        np.transpose([wave(name, start, stop) for name in names]),
        fmt=[fmt] * count,
        adc_gain=[gain] * count,
        baseline=[0] * count,
        write_dir=str(folder),
    )
    return folder / f"{record}.hea"


def write_segmented(folder, segments, fmt="16"):
    """`segments` are (samples, channels); a gap has None, and an absent segment no channel."""
    folder.mkdir(parents=True, exist_ok=True)
    lines, start = ["3000001_layout 0"], 0
    for number, (samples, names) in enumerate(segments, 1):
        name = "~" if names is None else f"3000001_{number:04d}"
        if names:
            write(folder, name, names, start, start + samples, 50.0 * (1 + number % 3), fmt)
        lines.append(f"{name} {samples}")
        start += samples
    (folder / "3000001_layout.hea").write_text(
        "3000001_layout 3 125 0\n~ 0 1/mV 8 0 0 0 0 II\n"
        "~ 0 1/NU 8 0 0 0 0 PLETH\n~ 0 1/mmHg 8 0 0 0 0 ABP\n"
    )
    first = f"{MASTER}/{len(lines)} 3 125 {start} 17:47:00 28/04/2183"
    (folder / f"{MASTER}.hea").write_text("\n".join([first, *lines]))
    return folder / f"{MASTER}.hea"


MIXED = [
    (125, None),
    (500, ["PLETH", "ABP"]),
    (4, ["ABP", "II", "PLETH"]),
    (246, ["II", "PLETH", "ABP"]),
    (125, ["PLETH"]),
    (250, []),
    (250, ["ABP", "PLETH"]),
    (10**8, []),
]


def pieces(header):
    return list(reader.read_pieces(Location(header.with_suffix(""))))


def test_segments_keep_their_place_gain_and_channel(tmp_path):
    recording = read(write_segmented(tmp_path / "a [1], é", MIXED))
    expected = wave("ABP", 0, 1500)
    expected[:125] = expected[875:1250] = np.nan
    np.testing.assert_allclose(recording.abp, expected, atol=0.02)
    np.testing.assert_allclose(recording.ppg[125:1000], wave("PLETH", 125, 1000), atol=0.02)
    assert np.isnan(recording.ppg[1000:1250]).all()
    assert recording.start_time == datetime(2183, 4, 28, 17, 47)
    assert "2 missing" in recording.notes[0]


def test_pieces_join_neighbours_and_hold_both_signals(tmp_path):
    found = pieces(write_segmented(tmp_path, MIXED))
    assert [(start_s, piece.duration_s) for start_s, piece in found] == [(1, 6), (10, 2)]
    np.testing.assert_allclose(found[0][1].abp, wave("ABP", 125, 875), atol=0.02)
    assert found[1][1].start_time == datetime(2183, 4, 28, 17, 47, 10)
    assert "2 missing" in found[0][1].notes[0]


@pytest.mark.parametrize("fmt", ["16", "212", "516"])
def test_a_long_record_comes_in_bounded_pieces(tmp_path, monkeypatch, fmt):
    monkeypatch.setattr(reader, "MAX_PIECE_S", 3.0)
    found = pieces(write(tmp_path, "long", ["PLETH", "ABP"], stop=1001, gain=20.0, fmt=fmt))
    assert len(found) == 3
    assert max(piece.duration_s for _, piece in found) <= 3
    joined = np.concatenate([piece.abp for _, piece in found])
    np.testing.assert_allclose(joined, wave("ABP", 0, 1001), atol=0.03)


def test_signals_that_never_meet_are_named(tmp_path):
    header = write_segmented(tmp_path, [(250, ["PLETH"]), (250, ["ABP"])])
    with pytest.raises(UserError, match="never there together"):
        pieces(header)
    assert read(header).abp is None


@pytest.mark.parametrize("fmt", ["16", "516"])
def test_a_truncated_file_ends_a_record_but_only_costs_a_segment(tmp_path, fmt):
    header = write_segmented(tmp_path, [(500, ["PLETH", "ABP"])] * 2, fmt)
    signals = tmp_path / "3000001_0002.dat"
    signals.write_bytes(signals.read_bytes()[:150])
    with pytest.raises(UserError, match="truncated"):
        read(signals)
    ((_, piece),) = pieces(header)
    assert np.isfinite(piece.abp).sum() == 500
    assert "3000001_0002" in piece.notes[0]


def test_names_units_and_ways_to_name_a_record(tmp_path):
    header = write(tmp_path, "r", ["ART,", "PLETH,", "Finger"], unit="kPa")
    for path in (header, header.with_suffix(".dat"), header.with_suffix("")):
        assert read(path).abp[0] == pytest.approx(450, abs=0.1)
    assert read(header, column="finger").ppg[17] == pytest.approx(np.sin(1), abs=0.01)
    with pytest.raises(UserError, match="Channels: ART"):
        read(header, column="toe")
    assert read(write(tmp_path, "raw", ["ABP", "PLETH"], unit="mV")).abp is None


def test_the_live_one_of_two_arterial_lines_is_used(tmp_path):
    header = write(tmp_path, "r", ["PLETH", "ABP", "ART"])
    lines = header.read_text().splitlines()
    lines[2] = lines[2].replace("100.0(0)", "100.0(6000)")
    header.write_text("\n".join(lines))
    assert read(header).abp[0] == pytest.approx(60)


def test_channels_at_several_rates_are_read_at_the_ppg_rate(tmp_path):
    wfdb.wrsamp(
        "r",
        62.5,
        ["NU", "mmHg"],
        ["Pleth", "ABP"],
        e_p_signal=[wave("Pleth", 0, 400), wave("ABP", 0, 200)],
        samps_per_frame=[2, 1],
        fmt=["16", "16"],
        adc_gain=[100.0, 100.0],
        baseline=[0, 0],
        write_dir=str(tmp_path),
    )
    recording = read(tmp_path / "r.hea")
    assert recording.fs == 125
    np.testing.assert_allclose(recording.ppg, wave("Pleth", 0, 400), atol=0.01)
    assert recording.abp[200] == pytest.approx(62)


def test_a_header_need_not_state_the_length(tmp_path):
    header = write(tmp_path, "r", ["PLETH", "ABP"])
    header.write_text(header.read_text().replace("125 500", "125"))
    assert read(header).duration_s == 4


@pytest.mark.parametrize(
    "text",
    [
        "",
        "not a header",
        "r 2 125 500\n",
        "r 0 125 500\n",
        "r/2 2 125 500\n",
        "r 1 0 500\nr.dat 16 1/NU 16 0 0 0 0 PLETH",
        "r 1 125 0\nr.dat 999 1/NU 16 0 0 0 0 PLETH",
        "r 1 125 99999999999999\nr.dat 516 1/NU 16 0 0 0 0 PLETH",
        "r 1 125 500\nother.dat 16 1/NU 16 0 0 0 0 PLETH",
        "r/1 1 125 500\nr 500",
    ],
)
def test_a_broken_header_is_listed_and_named(tmp_path, text):
    header = write(tmp_path, "r", ["PLETH", "ABP"])
    header.write_text(text)
    assert reader.master_headers(tmp_path) == [header]
    for action in (read, pieces):
        with pytest.raises(UserError, match=r"r\.(hea|dat)"):
            action(header)


def test_only_masters_and_lone_segments_are_records(tmp_path):
    master = write_segmented(tmp_path / "p000020", MIXED)
    (master.parent / f"{MASTER}n.hea").write_text("n 1 0.0166666666667/125 72\nn.dat 16\n")
    lone = write(tmp_path / "z", "3000063_0010", ["PLETH"])
    (lone.parent / "._3000063_0010.hea").write_bytes(b"\0\5")
    (lone.parent / "loop").symlink_to(tmp_path)
    assert reader.master_headers(tmp_path) == [master, lone]


def test_numerics_alone_are_named(tmp_path):
    header = tmp_path / "p000030/p000030-2172-10-16-12-22n.hea"
    header.parent.mkdir()
    header.write_text("n 1 0.0166666666667/125 72\nn.dat 16 1/bpm 16 0 0 0 0 HR\n")
    with pytest.raises(UserError, match="holds numerics at 0.017 Hz"):
        read(header.parent)
    with pytest.raises(UserError, match="only numerics.*p000030"):
        list_entries("mimic3", root=tmp_path)
    write_segmented(tmp_path / "p000020", MIXED)
    listing = list_entries("mimic3", root=tmp_path)
    assert len(listing.entries) == 1 and "only numerics" in listing.notes[0]


def test_further_channels_keep_their_place_among_segments(tmp_path):
    master = write_segmented(tmp_path, MIXED)
    assert not read(master).channels and read(master).population == "bedside"
    (ecg,) = read(master, channels=["ecg", "resp"]).channels.values()
    assert ecg.fs_hz == 125 and np.flatnonzero(np.isfinite(ecg.values))[0] == 625
    np.testing.assert_allclose(ecg.values[625:875], wave("II", 625, 875), atol=0.02)
    start_s, piece = next(list_entries("mimic3", root=tmp_path).entries[0].load(channels=["ecg"]))
    np.testing.assert_array_equal(piece.channels["ecg"].values, ecg.values[125:875])


def test_lead_two_comes_first_and_a_lost_ecg_costs_no_ppg(tmp_path):
    lines = ["e.dat 16x2 1/mV 16 0 0 0 0 V", "e.dat 16x2 1/mV 16 0 0 0 0 II,"]
    lines += ["p.dat 16 1/NU 16 0 0 0 0 PLETH", "#<age>: 90+ <sex>: F <location>: micu"]
    (tmp_path / "r.hea").write_text("\n".join(["r 3 125 250", *lines]))
    np.tile([5, 5, 2, 2], 250).astype("<i2").tofile(tmp_path / "e.dat")
    np.arange(250, dtype="<i2").tofile(tmp_path / "p.dat")
    recording = read(tmp_path / "r.hea", channels=["ecg", "v"])
    found = {
        name: (*set(c.values), c.values.size, c.fs_hz) for name, c in recording.channels.items()
    }
    assert found == {"ecg": (2, 500, 250), "v": (5, 500, 250)}
    assert recording.person == {"age": 90, "male": 0}
    (tmp_path / "e.dat").unlink()
    recording = read(tmp_path / "r.hea", channels=["ecg"])
    assert recording.duration_s == 2 and not recording.channels


@pytest.mark.parametrize(
    ("name", "channels", "population"),
    [
        ("wrist", ["PLETH"], "awake"),
        ("s1_walk", ["ecg", "pleth_1", "a_x"], "awake"),
        ("a1", ["II", "PLETH"], "bedside"),
        ("case1", ["PLETH", "ABP"], "bedside"),
        ("3000063_0010", ["PLETH"], "bedside"),
    ],
)
def test_only_a_patient_monitors_record_is_bedside(tmp_path, name, channels, population):
    lines = [f"{name}.dat 16 1/NU 16 0 0 0 0 {channel}" for channel in channels]
    (tmp_path / f"{name}.hea").write_text("\n".join([f"{name} {len(lines)} 125 250", *lines]))
    np.arange(250 * len(lines), dtype="<i2").tofile(tmp_path / f"{name}.dat")
    recording = read(tmp_path / f"{name}.hea")
    assert recording.population == population
    assert ("no_monitor" in codes(recording.notes)) == (population == "awake")


@pytest.fixture
def faults():
    """What the server does to its next requests whose path has this ending, by ending."""
    return {}


@pytest.fixture
def server(tmp_path, monkeypatch, faults):
    """A database on 127.0.0.1. Any other host fails the test before a packet is sent."""
    resolve = socket.getaddrinfo

    def local_only(host, *args, **settings):
        if host != "127.0.0.1":
            pytest.fail(f"tried to reach {host}")
        return resolve(host, *args, **settings)

    monkeypatch.setattr(socket, "getaddrinfo", local_only)
    monkeypatch.setenv("no_proxy", "*")
    monkeypatch.setattr(wfdb_http, "RETRY", wfdb_http.RETRY.new(total=2, backoff_factor=0.001))
    asked, answering = [], threading.Event()
    answering.set()

    class Handler(SimpleHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            fault = next(
                (next(f, None) for end, f in faults.items() if self.path.endswith(end)), None
            )
            if fault == "cut":
                self.wfile.write(b"HTTP/1.0 200 OK\r\nContent-Length: 99\r\n\r\nhalf")
            elif fault:
                self.send_error(fault)
            elif answering.wait(2):
                self.answer()

        def answer(self):
            """In ranges, as PhysioNet does: a FLAC file then takes several requests."""
            file = tmp_path / self.path.lstrip("/")
            if "Range" not in self.headers or not file.is_file():
                return super().do_GET()
            content = file.read_bytes()
            first, last = self.headers["Range"].removeprefix("bytes=").split("-")
            part = content[int(first) : int(last or len(content)) + 1]
            span = f"{first}-{int(first) + len(part) - 1}" if part else "*"
            self.send_response(206 if part else 416)
            self.send_header("Content-Range", f"bytes {span}/{len(content)}")
            self.send_header("Content-Length", len(part))
            self.end_headers()
            return self.wfile.write(part)

        def log_message(self, *args):
            pass

    http = ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=str(tmp_path)))
    threading.Thread(target=http.serve_forever, args=(0.01,), daemon=True).start()
    url = f"http://127.0.0.1:{http.server_port}/"
    yield partial(list_entries, "mimic3", pn_dir="db/1.0", pn_url=url), asked, answering
    http.shutdown()
    http.server_close()


def publish(tmp_path, fmt="16"):
    folder = tmp_path / "db/1.0/p00/p000020"
    header = write_segmented(folder, MIXED, fmt)
    (folder / "RECORDS").write_text(f"{MASTER}\n{MASTER}n\n3000001_0002\n3000001_layout\n")
    (tmp_path / "db/1.0/RECORDS").write_text("p00/p000020/\np00/p000030/\n")
    return header


@pytest.mark.parametrize("fmt", ["16", "516"])
def test_a_server_gives_what_the_disk_gives(tmp_path, server, fmt):
    local = pieces(publish(tmp_path, fmt))
    (entry,) = server[0]().entries
    assert (entry.record, entry.subject) == (f"p00/p000020/{MASTER}", "p000020")
    remote = list(pickle.loads(pickle.dumps(entry.load))())
    assert [start_s for start_s, _ in remote] == [1, 10]
    for (_, ours), (_, theirs) in zip(local, remote, strict=True):
        np.testing.assert_array_equal(ours.abp, theirs.abp)
        assert ours.notes == theirs.notes


def test_the_cap_stops_the_walk_and_a_version_is_never_looked_up(tmp_path, server):
    listed, asked, _ = server
    publish(tmp_path)
    assert len(listed(max_records=1).entries) == 1
    assert not any("p000030" in path for path in asked)
    with pytest.raises(UserError, match="with its version"):
        listed(pn_dir="db")
    with pytest.raises(UserError, match="not found"):
        listed(pn_dir="db/2.0")


def test_a_silent_server_is_no_missing_segment(tmp_path, server):
    listed, _, answering = server
    publish(tmp_path)
    (entry,) = listed().entries
    location = entry.load.args[0]
    answering.clear()
    with pytest.raises(ServerError, match="Timeout"):
        list(reader.read_pieces(Location(location.path, Server(location.server.url, 0.05))))
    with pytest.raises(ServerError, match="Timeout"):
        listed(timeout_s=0.05, max_records=5)


@pytest.mark.parametrize("fmt", ["16", "516"])
def test_a_busy_server_is_asked_again(tmp_path, server, faults, fmt):
    local = pieces(publish(tmp_path, fmt))
    faults[""] = cycle([503, "cut", None])
    (entry,) = server[0]().entries
    for (_, ours), (_, theirs) in zip(local, entry.load(), strict=True):
        np.testing.assert_array_equal(ours.ppg, theirs.ppg)
        assert ours.notes == theirs.notes


@pytest.mark.parametrize(
    ("fault", "tries", "cause"), [("cut", 3, "ProtocolError"), (403, 1, "HTTP 403")]
)
def test_retries_end_and_a_refusal_is_not_retried(tmp_path, server, faults, fault, tries, cause):
    listed, asked, _ = server
    publish(tmp_path)
    faults[""] = repeat(fault)
    with pytest.raises(ServerError, match=cause):
        listed()
    assert len(asked) == tries


def test_an_error_inside_the_flac_decoder_is_no_damaged_segment(
    tmp_path, server, faults, monkeypatch
):
    listed, asked, _ = server
    monkeypatch.setattr(wfdb.io._url, "DEFAULT_BUFFER_SIZE", 128)
    monkeypatch.setattr(sys, "unraisablehook", (printed := []).append)
    publish(tmp_path, "516")
    (entry,) = listed().entries
    faults["0002.dat"] = chain([None, None], repeat(503))
    with pytest.raises(ServerError, match="HTTP 503"):
        list(entry.load())
    assert sum(path.endswith("0002.dat") for path in asked) == 2 + 3 and not printed


def test_a_complete_store_opens_while_the_server_is_down(tmp_path, server, faults, default_recipe):
    listed, asked, _ = server
    write(tmp_path / "db/1.0", "a", ["PLETH", "ABP"], stop=2500)
    (tmp_path / "db/1.0/RECORDS").write_text("a\nb/\n")
    (tmp_path / "db/1.0/b").mkdir()
    (tmp_path / "db/1.0/b/RECORDS").write_text("3000002n\n")
    data = {"name": "mimic3", **listed.keywords}
    first = load_dataset(data, default_recipe, tmp_path / "cache")
    assert "only numerics, no waveforms, and were left out: db/1.0/b." in first.notes[-1]
    asked.clear()
    faults[""] = repeat(503)
    again = load_dataset(data, default_recipe, tmp_path / "cache")
    assert (
        again.read().table.equals(first.read().table)
        and again.notes == first.notes
        and len(asked) == 1
    )


def test_every_real_record_gives_a_result_or_a_cause(real_data):
    outcomes = {}
    for header in reader.master_headers(real_data / "bedside-samples"):
        try:
            outcomes[header.stem] = read(header)
        except UserError as error:
            outcomes[header.stem] = str(error)
    assert len(outcomes) == 16
    assert "no PLETH" in outcomes.pop("s25047-2704-05-04-10-44")
    assert not any(isinstance(outcome, str) for outcome in outcomes.values())
    assert outcomes["83404654"].fs == pytest.approx(124.945)
    assert outcomes["p000878-2137-10-26-16-57"].duration_s == 60
    assert {outcome.population for outcome in outcomes.values()} == {"bedside"}
    assert outcomes["bidmc01"].abp is None
    assert np.mean(outcomes["bidmc07"].abp) == pytest.approx(80.3, abs=0.1)


def test_a_real_record_gives_lead_two(real_data):
    recording = read(real_data / "icu-alarms/a178s.hea", channels=["ecg"])
    ecg = recording.channels["ecg"]
    assert (ecg.fs_hz, ecg.values.size) == (recording.fs, recording.ppg.size)
    lead = wfdb.rdrecord(str(real_data / "icu-alarms/a178s"), channel_names=["II"]).p_signal
    np.testing.assert_allclose(ecg.values, lead[:, 0], atol=1e-6)
