"""BIDS physiological recordings: a table with no header, and the JSON that describes it."""

import gzip
import json
import re
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.errors import UserError
from ppg2abp.readers.base import Options, Reader
from ppg2abp.readers.limits import check_gzip, check_size, decoding
from ppg2abp.readers.polarity import orient
from ppg2abp.readers.signals import names
from ppg2abp.readers.signals.assembly import Signal, assemble
from ppg2abp.recording import Recording, check_extent
from ppg2abp.tables.cells import MISSING, is_number
from ppg2abp.tables.decoding import first_bytes
from ppg2abp.tables.demographics import demographics
from ppg2abp.tables.text import read_table

MAX_TEXT_BYTES = 2**31
_NAME = re.compile(r"(.*physio)\.tsv(\.gz)?", re.IGNORECASE)


def _stem(path: Path) -> str:
    """Return the name of a BIDS physiological recording: its file's, without .tsv or .tsv.gz."""
    return _NAME.sub(r"\1", path.name)


def _folders(path: Path) -> list[Path]:
    """Return the folders from a BIDS data set's root down to a file's own, to find its metadata in.

    The root has dataset_description.json, and is at most sub-*/ses-*/func away.
    """
    folders: list[Path] = []
    for folder in path.absolute().parents[:4]:
        folders.insert(0, folder)
        if (folder / "dataset_description.json").is_file():
            break
    return folders


def _sidecars(path: Path) -> list[Path]:
    """Return the JSON files that describe a recording, the most general first.

    One applies if each part of its name, such as `task-rest`, is in the recording's name.
    """
    entities = set(_stem(path).split("_"))
    return [
        file
        for folder in _folders(path)
        for file in sorted(folder.glob("*physio.json"), key=lambda file: len(file.name))
        if set(file.stem.split("_")) <= entities
    ]


def _metadata(path: Path) -> dict[str, Any]:
    """Merge a recording's JSON files, and refuse it unless they give its rate and its columns."""
    metadata: dict[str, Any] = {}
    for file in _sidecars(path):
        with decoding(file, "JSON"):
            metadata |= json.loads(file.read_bytes())
    has_columns = isinstance(metadata.get("Columns"), list) and metadata["Columns"]
    if not has_columns or not is_number(str(metadata.get("SamplingFrequency"))):
        raise UserError(
            f"{path}: no JSON file gives this BIDS recording's SamplingFrequency and Columns. "
            f"Keep {_stem(path)}.json beside it."
        )
    return metadata


def _signal(metadata: dict[str, Any], column: str) -> Signal:
    """Return the label, unit and rate of a BIDS recording's column, from its JSON `metadata`.

    The label gains `(ECG)` or `(PPG)` where only the JSON says which of the two the column is.
    """
    about = metadata[column] if isinstance(metadata.get(column), dict) else {}
    kind = str(about.get("MeasurementType", "")).upper()
    description = str(about.get("Description", "")).lower()
    mentions_ecg = re.search("ecg|ekg|electrocard", description)
    # `cardiac` is meant for a pulse, but some write their ECG there.
    if column == "cardiac" and mentions_ecg and not re.search("ppg|pleth|oxim", description):
        kind = "ECG"
    label = column
    if kind in ("ECG", "PPG") and kind not in column.upper():
        label = f"{column} ({kind})"
    return Signal(label, str(about.get("Units", "")), float(metadata["SamplingFrequency"]))


def _signals(path: Path) -> list[Signal]:
    """Return a description of each of the recording's columns, from its JSON."""
    metadata = _metadata(path)
    return [_signal(metadata, str(column)) for column in metadata["Columns"]]


def holds_signal(path: Path) -> bool:
    """Tell whether a physio file has a pulse, since breathing and eye tracking are physio too."""
    return any(names.ppg_rank(signal.label) is not None for signal in _signals(path))


def _load(path: Path, width: int, needed: list[int]) -> list[np.ndarray]:
    """Load the columns at the `needed` positions from a BIDS recording's TSV, gzipped or not.

    `width` is the number of columns that its JSON names; a table with another number is refused.
    """
    is_gzipped = first_bytes(path, 2) == b"\x1f\x8b"
    if is_gzipped:
        check_gzip(path, MAX_TEXT_BYTES)
    with (gzip.open if is_gzipped else open)(path, "rt", encoding="utf-8-sig") as text:
        line = text.readline(2**16).rstrip("\n")
        cells = line.split("\t") if "\t" in line else line.split()
        has_trailing_tab = len(cells) == width + 1 and cells[-1] == ""
        if len(cells) != width and not has_trailing_tab:
            raise UserError(
                f"{path}: has {len(cells)} columns, but its JSON names {width}. Correct Columns."
            )
        if any(is_number(cell) or cell.lower() in MISSING for cell in cells):
            text.seek(0)  # else it has a header, against the standard
        frame = pd.read_csv(
            text,
            sep="\t" if "\t" in line else r"\s+",
            header=None,
            usecols=needed,
            dtype=float,
            skip_blank_lines=width > 1,
        )
    return [frame[index].replace([np.inf, -np.inf], np.nan).to_numpy(copy=True) for index in needed]


def _person(path: Path) -> dict[str, float]:
    """Return the subject's age and sex from participants.tsv, as far as it gives them."""
    for folder in _folders(path):
        with suppress(UserError):
            table = read_table(folder / "participants.tsv", header_hint=("participant_id",))
            ids = table.text("participant_id")
            if (subject := _stem(path).partition("_")[0]) in ids:
                row = ids.index(subject)
                found = [column for column in table.columns if column.lower() in ("age", "sex")]
                return demographics(found, [table.text(column)[row] for column in found])
    return {}


def _read(path: Path, options: Options) -> Recording:
    """Read the PPG in a BIDS physiological recording, by the rate and column names in its JSON."""
    check_size(path, MAX_TEXT_BYTES)
    with decoding(path, "BIDS"):
        signals = _signals(path)
        check_extent(str(path), 0, signals[0].fs_hz)
        recording = assemble(
            path, "bids", signals, lambda needed: _load(path, len(signals), needed), options
        )
    recording.name, recording.person = _stem(path), _person(path)
    return orient(recording, options)


def _detect(path: Path) -> bool:
    """Tell whether a file is named as BIDS physio. If it is not gzipped, it must have a JSON."""
    found = _NAME.fullmatch(path.name)
    return bool(found and path.is_file() and (found[2] or _sidecars(path)))


READER = Reader("bids", _detect, _read)
