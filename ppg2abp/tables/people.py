"""The columns that say whose row it is."""

import re
from collections.abc import Iterable
from unicodedata import normalize

from ppg2abp.tables.cells import MISSING, keys
from ppg2abp.tables.table import Table

SUBJECT_COLUMNS = (
    *("subject", "subject_id", "patient", "patient_id", "participant", "participant_id"),
    *("person", "person_id", "pid", "subj", "proband", "teilnehmer"),
)
SESSION_COLUMNS = ("session", "session_id", "visit", "visit_id")
_PERSON = re.compile(
    r"(subject|subj|sub|patient|pat|participant|person|volunteer|user|benutzer|profile)"
    r"(id|no|nr|num|number|code|name)?|studyid"
)
_MAYBE_PERSON = ("id", "name")  # or the number or name of a reading
_LONGEST_ID = 20  # longer ones are a database's keys


def same_name(name: str) -> str:
    """S01 and s01 are one person typed twice."""
    return " ".join(normalize("NFKC", name).casefold().split())


def matching(wanted: str, names: Iterable[str]) -> list[str]:
    """The `names` that mean `wanted`. A spreadsheet may have turned 007 into 7 or 7.0."""

    def as_number(name: str) -> str:
        found = re.fullmatch(r"0*(\d+)(?:\.0+)?", name)
        return found[1] if found else name

    spelled = {name: same_name(name) for name in names}
    exact = [name for name, same in spelled.items() if same == same_name(wanted)]
    alike = [n for n, same in spelled.items() if as_number(same) == as_number(same_name(wanted))]
    return exact or (alike if len(alike) == 1 else [])


def person_column(table: Table) -> str | None:
    """The column that tells people apart in a table of readings, if there is one."""

    def cells(column: str) -> list[str]:
        return [cell for cell in table.text(column) if cell.lower() not in MISSING]

    def may_name_people(cells: list[str]) -> bool:
        repeats, numbers = len(set(cells)) < len(cells), all(map(str.isdecimal, cells))
        short = max(map(len, cells), default=0) <= _LONGEST_ID
        pressures = any(re.search("systolic|diastolic", cell.lower()) for cell in cells)
        return len(set(cells)) > 1 and not pressures and (repeats or (short and not numbers))

    named = [table.find(*SUBJECT_COLUMNS)]
    named += [column for column in table.columns if _PERSON.fullmatch(keys(column)[0])]
    filled = [column for column in named if column and cells(column)]
    maybe = [column for column in table.columns if keys(column)[0] in _MAYBE_PERSON]
    maybe = [column for column in maybe if may_name_people(cells(column))]
    return next(iter(filled + maybe), None)
