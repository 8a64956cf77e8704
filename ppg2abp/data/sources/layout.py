"""Who a record belongs to when no table says so, and how far that can be trusted."""

import re
from collections import Counter
from pathlib import PurePosixPath

from ppg2abp.readers.subjects import SPLITS

UCI_BLOCK_RECORDS = 100
UCI_NAME = re.compile(r"part_?(\d+)[_#](\d+)$", re.IGNORECASE)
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


def subjects_by_folder(records: list[str]) -> tuple[dict[str, str], list[str]]:
    """Each record's subject is the first folder that tells records apart, else its own name."""
    paths = {
        record: [p for p in record.split("/")[:-1] if p.lower() not in SPLITS]
        + [record.rpartition("/")[2]]
        for record in records
    }
    depth = 0
    while all(len(p) > depth + 1 for p in paths.values()) and (
        len({p[depth] for p in paths.values()}) == 1
    ):
        depth += 1
    subjects = {
        record: parts[depth] if len(parts) > depth + 1 else PurePosixPath(parts[-1]).stem
        for record, parts in paths.items()
    }
    sizes = Counter(subjects.values())
    how = "each record" if max(sizes.values(), default=1) == 1 else "each folder or lone record"
    note = (
        f"No subjects.csv names the subjects of {len(records)} record(s), so {how} is taken as "
        "one person. If a person has several, add a subjects.csv, or the splits will share them."
    )
    return subjects, [note] if records else []
