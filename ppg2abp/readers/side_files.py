"""The files that come with a recording, such as ACC.csv, told by their names."""

import re
from dataclasses import dataclass
from functools import lru_cache
from typing import cast

from ppg2abp.tables.cells import words
from ppg2abp.tables.decoding import Source

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")
ACCELEROMETER = re.compile(r"(acc|accel|accelerometer|accelerometry|acceleration|imu)(?![a-z])")
TAGS = re.compile(r"tags(?![a-z])")
_PPG = re.compile(r"(ppg|pleth|bvp)(?![a-z])")
# These say what a file holds from either end of its name, as in tags_S05.csv and S05_ACC.csv.
_OTHER_SENSORS = frozenset(
    {"acc", "accel", "accelerometer", "imu", "gyro", "gyroscope", "magn", "magnetometer", "tags"}
)
# These may also open a recording's name, as in hr_study_01.csv, so they count only at its end.
_OTHER_CONTENTS = frozenset(
    {"rr", "rri", "ibi", "ppi", "hr", "eda", "temp", "ecg", "eeg", "abp", "label", "labels"}
    | {"artefact", "artefacts", "artifact", "artifacts", "mask", "annotations", "cuff", "subjects"}
    | {"manifest", "license", "licence", "readme", "info", "notes", "records", "sha256sums"}
    | {"requirements"}
)


@dataclass(frozen=True)
class SideFiles:
    """One sensor's files beside a recording.

    `own` are named after the recording. `unclaimed` are named after no recording in the folder,
    so only their clocks can tell whether they belong to this one.
    """

    own: list[Source]
    unclaimed: list[Source]


def named_as_side_file(path: Source) -> bool:
    """Tell whether a file's name says that it holds something other than a PPG."""
    parts = [word for word in words(path.stem) if not word.isdecimal()]
    if not parts or any(map(_PPG.fullmatch, parts)):
        return False
    return parts[-1] in _OTHER_CONTENTS or bool(_OTHER_SENSORS & {parts[0], parts[-1]})


@lru_cache(maxsize=2**16)  # each recording of a folder asks for all the names in it
def _spaced_stem(name: str) -> str:
    """Return a file's name without its suffix, as lower-case words with spaces between."""
    return " ".join(words(name.rpartition(".")[0]))


def _session_name(path: Source, sensor: re.Pattern[str]) -> str:
    """Return a file's name without the `sensor` and any PPG: s01 for S01_ACC or S01_PPG.

    Files for which this is the same belong to one recording session.
    """
    return _PPG.sub("", sensor.sub("", _spaced_stem(path.name))).replace(" ", "")


def files_beside(ppg_file: Source, sensor: re.Pattern[str]) -> SideFiles:
    """Find the tables in a PPG file's folder whose names mention the `sensor`.

    S01_ACC.csv is the own file of S01_PPG.csv and of S01.csv. A bare ACC.csv is the own file of
    PPG.csv, or of the folder's only recording.
    """
    suffixes = (*TABLE_SUFFIXES, ppg_file.suffix.lower())
    tables = [
        path
        for path in cast(Source, ppg_file.parent).iterdir()
        if path.name.lower().endswith(suffixes) and not path.name.startswith((".", "~$"))
    ]
    found = [path for path in tables if sensor.search(_spaced_stem(path.name))]
    found = sorted((path for path in found if path.name != ppg_file.name), key=str)
    if not found:
        return SideFiles([], [])
    recordings = [path for path in tables if not named_as_side_file(path)]
    own_names = {_session_name(ppg_file, sensor)}
    if len(recordings) == 1:
        own_names.add("")
    claimed = own_names | {_session_name(path, sensor) for path in recordings}
    return SideFiles(
        own=[path for path in found if _session_name(path, sensor) in own_names],
        unclaimed=[path for path in found if _session_name(path, sensor) not in claimed],
    )
