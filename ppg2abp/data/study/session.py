"""One recording of a study, with what the study's table says about it."""

from dataclasses import dataclass, field
from datetime import datetime, time, tzinfo
from pathlib import Path

from ppg2abp.data.study.people import Person
from ppg2abp.readers.base import Options
from ppg2abp.readers.cuff import CuffSheet

CuffReading = tuple[float, float]  # SBP and DBP in mmHg


@dataclass(frozen=True)
class Session:
    """One recording in a study, with its person, its settings and where its reference is.

    `record` is unique in the study. `columns` has the table's further columns, and `session`.
    Its reference is the file `reference`, else the one `reading`, else the readings of `cuff`,
    which holds this person's rows alone. `fault` says why it cannot be read, where that is known.
    """

    record: str
    ppg: Path
    person: Person
    options: Options = Options()
    timezone: tzinfo | None = None
    start: datetime | None = None
    sleep: time | None = None
    wake: time | None = None
    population: str = "auto"
    reference: Path | None = None
    reference_fs_hz: float | None = None
    reference_offset_s: float | None = None
    reading: CuffReading | None = None
    cuff_file: Path | None = None
    cuff: CuffSheet | None = field(default=None, repr=False, compare=False)
    columns: dict[str, str] = field(default_factory=dict, repr=False)
    fault: str = ""
    shared_fs: bool = False  # `fs` was given for a whole folder, for the files with no clock
    # Everyone in the study, so that a file with another's name is not taken for this person's.
    study_subjects: frozenset[str] = field(default=frozenset(), repr=False, compare=False)
    subject_is_guessed: bool = field(default=False, repr=False)  # from the name of a file or folder

    @property
    def subject(self) -> str:
        """The id of the person who was recorded."""
        return self.person.subject

    @property
    def other_reference(self) -> Path | None:
        """The reference file, unless it is the sheet that `cuff` was taken from."""
        return None if self.reference == self.cuff_file else self.reference

    @property
    def name(self) -> str:
        """The visit's name in the `session` column, or else the record's."""
        return self.columns.get("session") or self.record
