"""What a user says of a recording, or of a study's: its phases, and their corrections of it."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any

from ppg2abp.errors import UserError
from ppg2abp.inference.corrections import read_corrections
from ppg2abp.inference.phases import read_phases
from ppg2abp.inference.stretch_sheet import StretchSheet


@dataclass(frozen=True)
class Annotations:
    """The sheets that the settings of these names gave."""

    phases: StretchSheet | None = None
    exclude: StretchSheet | None = None
    corrections: StretchSheet | None = None

    @classmethod
    def read(
        cls, phases: Any, exclude: Any, corrections: Any, encoding: str | None = None
    ) -> "Annotations":
        """Read a user's tables of protocol phases, stretches to exclude, and corrections.

        Each may be a file, a DataFrame, a list, or None if it was not given.
        """
        return cls(
            None if phases is None else read_phases(phases, encoding),
            None if exclude is None else read_corrections(exclude, "exclude", encoding),
            None if corrections is None else read_corrections(corrections, "corrections", encoding),
        )

    @property
    def sheets(self) -> list[StretchSheet]:
        """Those of the user's tables of phases, exclusions and corrections that were given."""
        return [sheet for sheet in (self.phases, self.exclude, self.corrections) if sheet]

    @property
    def correction_sheets(self) -> list[StretchSheet]:
        """The user's tables of stretches to exclude and of other corrections, where given."""
        return [sheet for sheet in (self.exclude, self.corrections) if sheet]

    def _with_each(self, change: Callable[[StretchSheet], StretchSheet]) -> "Annotations":
        """Return a copy with `change` applied to each of the user's tables that was given."""
        sheets = (self.phases, self.exclude, self.corrections)
        return Annotations(*(sheet and change(sheet) for sheet in sheets))

    def of(self, key: str, wanted: str, others: Collection[str] = ()) -> "Annotations":
        """Keep only the phases, exclusions and corrections of one subject or session.

        `key` is the column, `subject` or `session`, and `wanted` the name to keep. A table without
        that column is kept whole. Names match loosely, as 1 does 01, so `others` lists the study's
        other names, whose rows must not be taken for this one's.
        """
        return self._with_each(lambda sheet: sheet.of(key, wanted, others))

    def of_one_recording(self, subject: str | None = None) -> "Annotations":
        """Return the user's phases and corrections for a single recording, of `subject` if given.

        Raises UserError if that subject has no phase in a table of phases, or if a table still
        names several subjects or sessions.
        """
        own = self.of("subject", subject) if subject else self
        if own.phases and own.phases.rows.empty:
            raise UserError(f"{own.phases.name}: has no phase of '{subject}'. Check the name.")
        for sheet in own.sheets:
            sheet.check_of_one_recording()
        return own

    @property
    def content(self) -> list[Any]:
        """The values in the user's tables, for a cache key that changes when a table is edited."""
        return [sheet.content for sheet in self.sheets]


NO_ANNOTATIONS = Annotations()
