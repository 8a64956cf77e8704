"""The columns and names that say whose row it is."""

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
# Elsewhere these two words mean a missing value, but they are also initials and a first name.
BLANK_NAMES = (MISSING - {"na", "nan"}) | {"?"}
_PERSON_HEADING = re.compile(
    r"(subject|subj|sub|patient|pat|participant|person|volunteer|user|benutzer|profile)"
    r"(id|no|nr|num|number|code|name)?|studyid"
)
_VAGUE_HEADINGS = ("id", "name")  # a person's, or a reading's or a device's
_USER = "(?:user|benutzer|profile)"
_LONGEST_ID = 20  # longer ones are a database's keys


def folded_name(name: str) -> str:
    """Return a name without its letter case and extra spaces, as S01 and s01 are one person."""
    return " ".join(normalize("NFKC", name).casefold().split())


def _as_spreadsheet_saves(name: str) -> str:
    """Return a folded name in which a number has lost its padding: 007 and 7.0 become 7."""
    number = re.fullmatch(r"0*(\d+)(?:\.0+)?", folded_name(name))
    return number[1] if number else folded_name(name)


def matching(wanted: str, names: Iterable[str]) -> list[str]:
    """Return the `names` that mean the person or session `wanted`.

    A spreadsheet may have turned 007 into 7, so a name with the same number counts, but only if
    it is the only one and no name is spelled like `wanted`.
    """
    names = list(names)
    if exact := [name for name in names if folded_name(name) == folded_name(wanted)]:
        return exact
    number = _as_spreadsheet_saves(wanted)
    alike = [name for name in names if _as_spreadsheet_saves(name) == number]
    return alike if len(alike) == 1 else []


def is_placeholder(name: str, column: str, people: Iterable[str]) -> bool:
    """Return whether the only name in a column of people need not be anybody's.

    R fills an unused column with NA. A column called `id` or `name` may be about the device,
    unless the name is formed like those of the study's `people`, as P09 is like P01.
    """
    if name.lower() in MISSING:
        return True
    forms = {re.sub(r"\d+", "0", folded_name(person)) for person in people}
    is_like_a_person = re.sub(r"\d+", "0", folded_name(name)) in forms
    return keys(column)[0] in _VAGUE_HEADINGS and not is_like_a_person


def is_memory_slot(name: str, column: str) -> bool:
    """Return whether a name is a home monitor's label for one of its memories, such as `User 1`."""
    in_user_column = re.match(_USER, keys(column)[0])
    pattern = rf"(?:{_USER} ?)?[\dab]" if in_user_column else rf"{_USER} ?[\dab]"
    return bool(re.fullmatch(pattern, folded_name(name)))


def _may_be_names(cells: list[str]) -> bool:
    """Return whether the cells under `id` or `name` may be people, not readings or quantities."""
    names = [cell for cell in cells if cell.lower() not in BLANK_NAMES]
    distinct = set(names)
    if any(re.search("systolic|diastolic", name.lower()) for name in distinct):
        return False
    if len(distinct) == 1 and len(names) < len(cells):  # a label on some rows
        return False
    if 1 < len(distinct) < len(names):  # no two readings would share an id
        return True
    are_short = all(len(name) <= _LONGEST_ID for name in distinct)
    return are_short and not all(name.isdecimal() for name in distinct)


def person_column(table: Table) -> str | None:
    """Return the column that says whose reading each row is, if the table has one.

    A heading such as `subject` comes before a vague one such as `id`, unless it holds only NA.
    """

    def count_names(column: str, blanks: frozenset[str]) -> int:
        """Count the different cells in a column, but for the `blanks`."""
        return len({cell.lower() for cell in table.text(column)} - blanks)

    named = [column] if (column := table.find(*SUBJECT_COLUMNS)) else []
    named += [column for column in table.columns if _PERSON_HEADING.fullmatch(keys(column)[0])]
    vague = [column for column in table.columns if keys(column)[0] in _VAGUE_HEADINGS]
    vague = [column for column in vague if _may_be_names(table.text(column))]
    ranked = [
        *(column for column in named if count_names(column, MISSING | BLANK_NAMES)),
        *(column for column in vague if count_names(column, BLANK_NAMES) > 1),
        *(column for column in named + vague if count_names(column, BLANK_NAMES)),
    ]
    return ranked[0] if ranked else None
