"""Who a record belongs to when no table says so, and how far that can be trusted."""

import re
from os.path import commonprefix
from pathlib import PurePosixPath

from ppg2abp.data.study.people import SPLITS

UCI_BLOCK_RECORDS = 100
UCI_NAME = re.compile(r"part_?(\d+)[_#](\d+)$", re.IGNORECASE)
# S1 and P2 are as often sessions or phases, so a lone letter needs two digits.
_SUBJECT_NAME = re.compile(
    r"(?<![^\W_])(?:(?:sub|subj|subject|participant|patient)[-_ ]?\d+|[sp]\d{2,})(?![^\W_])",
    re.IGNORECASE,
)
_DATE = re.compile(r"(19|20)\d\d-\d\d-\d\d")
UCI_NOTE = (
    "The UCI cuff-less set has no patient ids. Its subjects here are stand-ins, blocks of "
    "neighbouring records, so one patient may be in more than one split."
)
UNMATCHED_NOTE = (
    "Unmatched MIMIC records have no patient ids. Each record stands in for a subject, so one "
    "patient may be in more than one split; the matched subset has true ids."
)


def uci_block(part: str, number: int) -> str:
    """Return the stand-in subject of a UCI record: its block of neighbours in its part."""
    return f"{part}_block{number // UCI_BLOCK_RECORDS:03d}"


def mimic_patient(path: PurePosixPath, comments: str) -> str | None:
    """Return a MIMIC patient's id from a record's name, its two folders or its header's comments.

    The id is spelled as in MIMIC-III, so MIMIC-II's s03386 becomes p003386.
    """
    for name in reversed(path.parts[-3:]):
        if found := re.fullmatch(r"(?:p(\d{6}|\d{8})|s(\d{5}))(?:-\d{4}-.*)?", name):
            return f"p{int(found[1] or found[2]):06d}"
    found = re.search(r"matched/(?:p\d\d/)?[sp](\d{5,6})\b|\bsubject_id (\d+)", comments)
    return f"p{int(found[1] or found[2]):06d}" if found else None


def vitaldb_patient(subjectid: int) -> str:
    """Return the name of a VitalDB patient, which is the same in VitalDB and in PulseDB."""
    return f"vitaldb_{subjectid}"


def _personal_folders(record: str) -> list[str]:
    """Return the folders in a record's path that may be a person: not a split, and not a date."""
    folders = record.split("/")[:-1]
    return [name for name in folders if name.lower() not in SPLITS and not _DATE.fullmatch(name)]


def guess_subjects(records: list[str]) -> tuple[dict[str, str], list[str]]:
    """Guess each record's subject from its path, and return those with a note that says so.

    The subject is a name like sub-01 in the path; else the first folder that not all records
    share; else the file's name.
    """
    if not records:
        return {}, []
    folders = {record: _personal_folders(record) for record in records}
    shared_count = len(commonprefix(list(folders.values())))
    subjects = {}
    for record in records:
        if named := _SUBJECT_NAME.search(record):
            subjects[record] = named[0].lower()
        elif own_folders := folders[record][shared_count:]:
            subjects[record] = own_folders[0]
        else:
            subjects[record] = PurePosixPath(record).stem
    return subjects, [
        f"With no subjects.csv, subjects are guessed from names: {len(set(subjects.values()))} "
        f"for {len(records)} record(s), such as '{subjects[records[0]]}' for {records[0]}. If one "
        "person has several of these names, add a subjects.csv, or the splits will share them."
    ]
