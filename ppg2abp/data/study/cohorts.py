"""The subject tables of BUT PPG and PPG-BP, which give ids, demographics and a cuff reading."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ppg2abp.data.study.people import Person, optional, read_demographics, required
from ppg2abp.errors import UserError
from ppg2abp.tables.text import read_table

CuffReading = tuple[float, float] | None
Members = dict[int, tuple[Person, CuffReading]]


@dataclass(frozen=True)
class Cohort:
    table_name: str
    record_name: re.Pattern[str]  # its group is the row's id in the table
    read: Callable[[Path], Members]
    note: str


def _ids(table_name: str, cells: list[str]) -> list[int]:
    for cell in cells:
        if not re.fullmatch(r"\d+(\.0*)?", cell):
            raise UserError(f"{table_name}: the id '{cell}' is no number. Use the published table.")
    return [int(float(cell)) for cell in cells]


def _read_but_ppg(path: Path) -> Members:
    table = read_table(path, header_hint=("id", "gender", "age", "blood pressure"))
    members: Members = {}
    ids, pressures = _ids(table.name, required(table, "id")), optional(table, "blood pressure")
    for row, (number, known) in enumerate(zip(ids, read_demographics(table), strict=True)):
        found = re.fullmatch(r"(\d+) ?/ ?(\d+)", pressures[row])
        if pressures[row] and not found:
            raise UserError(f"{table.where(row)}: '{pressures[row]}' is no pressure. Write 120/80.")
        cuff = (float(found[1]), float(found[2])) if found else None
        # The first three of an id's six digits are the person.
        members[number] = Person(f"but_{number // 1000}", None, known), cuff
    return members


def _read_ppg_bp(path: Path) -> Members:
    columns = ("subject_id", "systolic blood pressure", "diastolic blood pressure")
    table = read_table(path, header_hint=columns)
    ids = _ids(table.name, required(table, columns[0]))
    cuffs = np.transpose([table.numbers(column) for column in columns[1:]])
    return {
        number: (Person(f"ppgbp_{number}", None, known), (sbp, dbp) if sbp + dbp > 0 else None)
        for number, known, (sbp, dbp) in zip(
            ids, read_demographics(table), cuffs.tolist(), strict=True
        )
    }


COHORTS = (
    Cohort(
        "subject-info.csv",
        re.compile(r"(\d{6})_PPG(?:\.hea|\.dat)?"),
        _read_but_ppg,
        "In BUT PPG, a person's recordings share one cuff reading.",
    ),
    Cohort(
        "PPG-BP dataset.xlsx",
        re.compile(r"(\d+)_\d\.txt"),
        _read_ppg_bp,
        "PPG-BP has one cuff reading a person, which stands for all three of their recordings.",
    ),
)
