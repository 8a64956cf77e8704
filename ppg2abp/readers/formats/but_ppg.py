"""BUT PPG (Nemcova et al.): ten seconds of a phone's camera as WFDB, in two kinds of header."""

from pathlib import Path
from typing import Any

import numpy as np

from ppg2abp.errors import UserError, unknown
from ppg2abp.readers.base import Options, Reader, refuse_column
from ppg2abp.readers.formats.wfdb import header_of
from ppg2abp.readers.formats.wfdb.segments import Location
from ppg2abp.readers.polarity import invert
from ppg2abp.readers.signals.channels import other_colours, pick_channel
from ppg2abp.recording import Channel, Recording

_COLOURS = {"ppg_r": "R", "ppg_g": "G", "ppg_b": "B"}
_SPELLINGS = {"red": "R", "green": "G", "blue": "B", "0": "R", "1": "G", "2": "B", **_COLOURS}


def _detect(path: Path) -> bool:
    """Tell whether a WFDB header is BUT PPG's: with R, G and B, or one signal for each sample."""
    header = header_of(path)
    if header is None or not header.is_file():
        return False
    with header.open(encoding="ascii", errors="ignore") as file:
        lines = [line.lower().split() for line in file.read(2000).splitlines()]
    lines = [line for line in lines if line and not line[0].startswith("#")]
    if len(lines) < 4 or len(lines[0]) < 4:
        return False
    record_name, _, _, length = lines[0][:4]
    # The name is checked because the data set's ECG is stored the same transposed way.
    is_transposed = length == "1" and record_name.endswith("ppg")
    return is_transposed or [line[-1] for line in lines[1:4]] == list(_COLOURS)


def _companion(location: Location, sensor: str, recording: Recording) -> Any:
    """Return another sensor's record, such as 112001_ACC beside 112001_PPG, or None."""
    import wfdb

    other = location.beside(f"{location.path.name.rpartition('_')[0]}_{sensor}")
    if not Path(f"{other.path}.hea").is_file():
        return None
    try:
        return other.call(wfdb.rdrecord)
    except UserError as error:
        recording.notes.append(f"The {sensor} was left out: {error}")
        return None


def _add_companions(recording: Recording, location: Location, options: Options) -> None:
    """Add the accelerometer from the record beside the PPG's, and the ECG if it is wanted."""
    if (acc := _companion(location, "ACC", recording)) and acc.n_sig == 3:
        recording.acc_g = (acc.p_signal / 1000).astype(np.float32)  # from mg
        recording.acc_fs_hz = float(acc.fs)
    if "ecg" in options.channels and (ecg := _companion(location, "ECG", recording)):
        values = ecg.p_signal[0] if ecg.sig_len == 1 else ecg.p_signal[:, 0]
        recording.channels["ecg"] = Channel(values, float(ecg.fs))


def _in_colour(path: Path, record: Any, options: Options) -> Recording:
    """Make a recording of a phone camera's WFDB record, with red, green or blue as the PPG.

    The colour is the user's `column=`, or else the one with the most regular pulse. It is inverted,
    since the light falls in systole.
    """
    colours = dict(zip(_COLOURS.values(), record.p_signal.T, strict=False))
    if options.column is None:
        chosen = pick_channel(colours, record.fs)
    else:
        chosen = _SPELLINGS.get(str(options.column).lower(), str(options.column).upper())
    if chosen not in colours:
        raise UserError(f"{path}: {unknown('column', options.column, colours)}")
    recording = Recording(colours[chosen], record.fs, notes=[f"Colour channel {chosen} is used."])
    recording.channels = other_colours(colours, chosen, recording.fs, options.channels)
    return invert(recording)


def _read(path: Path, options: Options) -> Recording:
    """Read a BUT PPG record of either release, systole up."""
    import wfdb

    location = Location((header_of(path) or path).with_suffix(""))
    record = location.call(wfdb.rdrecord)
    if record.sig_len == 1:
        # The first release: each sample is a signal of its own, red and already negated.
        refuse_column(path, options, "R")
        recording = Recording(record.p_signal[0], record.fs)
        recording.channels = other_colours({"R": recording.ppg}, "R", record.fs, options.channels)
    else:
        recording = _in_colour(path, record, options)
    recording.name, recording.format = location.path.name, "but_ppg"
    _add_companions(recording, location, options)
    return recording


READER = Reader("but_ppg", _detect, _read)
