"""BUT PPG (Nemcova et al.): ten seconds of a phone's camera as WFDB, in two kinds of header."""

from pathlib import Path

from ppg2abp.errors import UserError, unknown
from ppg2abp.readers.base import Options, Reader, refuse_column
from ppg2abp.readers.channels import pick_channel
from ppg2abp.readers.polarity import invert
from ppg2abp.readers.wfdb import header_of
from ppg2abp.readers.wfdb_segments import Location
from ppg2abp.recording import Recording

_COLOURS = {"ppg_r": "R", "ppg_g": "G", "ppg_b": "B"}
_SPELLINGS = {"red": "R", "green": "G", "blue": "B", "0": "R", "1": "G", "2": "B", **_COLOURS}


def _detect(path: Path) -> bool:
    header = header_of(path)
    if header is None or not header.is_file():
        return False
    with header.open(encoding="ascii", errors="ignore") as file:
        rows = [line.lower().split() for line in file.read(2000).splitlines()]
    rows = [row for row in rows if row and not row[0].startswith("#")]
    if len(rows) < 4 or len(rows[0]) < 4:
        return False
    # The data set's ECG is stored the same transposed way.
    transposed = rows[0][3] == "1" and rows[0][0].endswith("ppg")
    return transposed or [row[-1] for row in rows[1:4]] == list(_COLOURS)


def _read(path: Path, options: Options) -> Recording:
    import wfdb

    location = Location((header_of(path) or path).with_suffix(""))
    record = location.call(wfdb.rdrecord)
    values, name = record.p_signal, location.path.name
    if record.sig_len == 1:
        # The first release: each sample is a signal of its own, red and already negated.
        refuse_column(path, options, "R")
        return Recording(values[0], record.fs, name=name, format="but_ppg")
    channels = dict(zip(_COLOURS.values(), values.T, strict=False))
    if options.column is None:
        colour = pick_channel(channels, record.fs)
    else:
        colour = _SPELLINGS.get(str(options.column).lower(), str(options.column).upper())
    if colour not in channels:
        raise UserError(f"{path}: {unknown('column', options.column, channels)}")
    notes = [f"Colour channel {colour} is used."]
    return invert(Recording(channels[colour], record.fs, name=name, format="but_ppg", notes=notes))


READER = Reader("but_ppg", _detect, _read)
