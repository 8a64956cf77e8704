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
    return f"{part}_block{number // UCI_BLOCK_RECORDS:03d}"


def mimic_patient(path: PurePosixPath, comments: str) -> str | None:
    """From the record's name, its folders or its header. MIMIC-II's s03386 is III's p003386."""
    for name in path.parts[:-4:-1]:
        if found := re.fullmatch(r"(?:p(\d{6}|\d{8})|s(\d{5}))(?:-\d{4}-.*)?", name):
            return f"p{int(found[1] or found[2]):06d}"
    found = re.search(r"matched/(?:p\d\d/)?[sp](\d{5,6})\b|\bsubject_id (\d+)", comments)
    return f"p{int(found[1] or found[2]):06d}" if found else None


def vitaldb_patient(subjectid: int) -> str:
    return f"vitaldb_{subjectid}"


def _named_subject(record: str) -> str | None:
    found = _SUBJECT_NAME.search(record)
    return found[0].lower() if found else None


def subjects_by_layout(records: list[str]) -> tuple[dict[str, str], list[str]]:
    """A name like sub-01 in the path; else the first folder that differs; else the file's name.

    A folder named as a split or a date is nobody: one person's records may be in several.
    """
    paths = {
        record: [
            p for p in record.split("/")[:-1] if p.lower() not in SPLITS and not _DATE.fullmatch(p)
        ]
        + [record.rpartition("/")[2]]
        for record in records
    }
    shared = len(commonprefix([parts[:-1] for parts in paths.values()]))
    subjects = {}
    for record, parts in paths.items():
        own = parts[shared] if len(parts) > shared + 1 else PurePosixPath(parts[-1]).stem
        subjects[record] = _named_subject(record) or own
    if not records:
        return subjects, []
    return subjects, [
        f"With no subjects.csv, subjects are guessed from names: {len(set(subjects.values()))} "
        f"for {len(records)} record(s), such as '{subjects[records[0]]}' for {records[0]}. If one "
        "person has several of these names, add a subjects.csv, or the splits will share them."
    ]
