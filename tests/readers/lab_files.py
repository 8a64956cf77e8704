"""EDF, .vital and .acq files, written byte by byte from their specifications."""

import gzip
import struct

import numpy as np

from tests.readers.wearable_files import pulse

VITAL_START_S = 4_102_444_800.0  # VitalDB dates its cases in 2100


def wave(kind, fs_hz, seconds=20):
    time_s = np.arange(round(seconds * fs_hz)) / fs_hz
    shapes = {
        "ppg": pulse(time_s),
        "abp": 95 + 25 * pulse(time_s),
        "ramp": time_s,
        "flat": 0 * time_s,
    }
    return shapes[kind]


def write_edf(path, signals, bdf=False, onsets_s=None, patient="X X X X", date="14.03.25"):
    """`signals` are (label, unit, rate, values), in data records of one second."""
    width, records = 3 if bdf else 2, len(signals[0][3]) // signals[0][2]
    top = 2 ** (8 * width - 1) - 1
    fields, columns = [], []
    for label, unit, fs_hz, values in signals:
        limit = int(np.abs(values).max()) + 1
        fields.append((label, "", unit, f"{-limit}.0", f"{limit}.0", -top, top, "", fs_hz, ""))
        counts = np.round(values / limit * top).astype("<i4").view(np.uint8).reshape(-1, 4)
        columns.append(counts[:, :width].reshape(records, -1))
    kind = "BDF" if bdf else "EDF"
    if onsets_s is not None:
        fields.append((f"{kind} Annotations", "", "", -1, 1, -top - 1, top, "", 12, ""))
        stamps = b"".join(f"+{at_s}\x14\x14".encode().ljust(12 * width, b"\0") for at_s in onsets_s)
        columns.append(np.frombuffer(stamps, np.uint8).reshape(records, -1))
    reserved = "" if onsets_s is None else f"{kind}+D"
    head = (
        patient,
        "",
        date,
        "06.10.00",
        256 * (len(fields) + 1),
        reserved,
        records,
        1,
        len(fields),
    )
    text = "".join(f"{v:<{n}}" for v, n in zip(head, (80, 80, 8, 8, 8, 44, 8, 8, 4), strict=True))
    for place, size in enumerate((16, 80, 8, 8, 8, 8, 8, 80, 8, 32)):
        text += "".join(f"{field[place]:<{size}}" for field in fields)
    version = b"\xffBIOSEMI" if bdf else b"0       "
    path.write_bytes(version + text.encode("latin-1") + np.hstack(columns).tobytes())
    return path


def write_vital(path, tracks, skip=()):
    """`tracks` are (name, unit, rate, values, start), as counts in packets of 0.2 s."""

    def text(word):
        return struct.pack("<I", len(word)) + word.encode()

    def packet(kind, body):
        return struct.pack("<BI", kind, len(body)) + body

    content = b"VITA" + struct.pack("<IHh8x", 3, 10, -540)
    content += packet(9, struct.pack("<I", 1) + text("SNUADC") + text("SNUADC") + text("COM1"))
    packets = []
    for number, (name, unit, fs_hz, values, start_s) in enumerate(tracks, 1):
        scale = struct.pack("<ffIfddBI", 0, 100, 0, fs_hz, 0.01, -100, 0, 1)
        kind = struct.pack("<HBB", number, 1 if fs_hz else 2, 6)
        content += packet(0, kind + text(name) + text(unit) + scale)
        counts = np.round((values + 100) * 100).astype("<u2")
        for index, part in enumerate(counts.reshape(-1, fs_hz // 5 or 1)):
            at_s = VITAL_START_S + start_s + index / 5 + 0.0006 * (index % 2)
            body = struct.pack("<HdH", 10, at_s, number) + struct.pack("<I", part.size) * bool(
                fs_hz
            )
            packets += [] if index in skip else [(at_s, packet(1, body + part.tobytes()))]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(gzip.compress(content + b"".join(each for _, each in sorted(packets)), 1))
    return path


def write_case(path, skip=()):
    return write_vital(
        path,
        [
            ("PLETH_HR", "/min", 0, np.full(10, 75.0), 0),
            ("ECG_V5", "mV", 500, wave("flat", 500), 0),
            ("ECG_II", "mV", 500, wave("ramp", 500, 22), -2),
            ("PLETH", "", 500, wave("ppg", 500), 0),
            ("ART", "mmHg", 125, wave("abp", 125), 0),
        ],
        skip,
    )


def write_acq(path, channels, fs_hz=200):
    """`channels` are (name, unit, the rate's divider, values), as AcqKnowledge 3.7 saves them."""
    content = struct.pack("<hiihhhd", 0, 38, 2000, len(channels), 0, 0, 1000 / fs_hz).ljust(
        2000, b"\0"
    )
    slots = []
    for number, (name, unit, divider, values) in enumerate(channels):
        fields = 252, number, name.encode(), unit.encode(), len(values), 0.01, 1, divider
        content += struct.pack("<ih40s22x20sidd142xh", *fields)
        slots += [(i * divider, number, round((v - 1) * 100)) for i, v in enumerate(values)]
    content += struct.pack("<hh", 4, 0) + struct.pack("<hh", 2, 2) * len(channels)
    path.write_bytes(content + np.array(sorted(slots))[:, 2].astype("<i2").tobytes() + bytes(8))
    return path
