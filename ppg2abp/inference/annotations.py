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
        """Read each of the three settings that is not None."""
        return cls(
            None if phases is None else read_phases(phases, encoding),
            None if exclude is None else read_corrections(exclude, "exclude", encoding),
            None if corrections is None else read_corrections(corrections, "corrections", encoding),
        )

    @property
    def sheets(self) -> list[StretchSheet]:
        """All the sheets that were given."""
        return [sheet for sheet in (self.phases, self.exclude, self.corrections) if sheet]

    @property
    def correction_sheets(self) -> list[StretchSheet]:
        """Those of the sheets that correct the recording."""
        return [sheet for sheet in (self.exclude, self.corrections) if sheet]

    def _with_each(self, change: Callable[[StretchSheet], StretchSheet]) -> "Annotations":
        """Apply a function to each sheet that was given."""
        sheets = (self.phases, self.exclude, self.corrections)
        return Annotations(*(sheet and change(sheet) for sheet in sheets))

    def of(self, key: str, wanted: str, others: Collection[str] = ()) -> "Annotations":
        """Keep the rows of one `subject` or `session`, as `StretchSheet.of` does."""
        return self._with_each(lambda sheet: sheet.of(key, wanted, others))

    def of_one_recording(self, subject: str | None = None) -> "Annotations":
        """Keep the rows of `subject`, if one is given, and refuse those of several recordings."""
        own = self.of("subject", subject) if subject else self
        if own.phases and own.phases.rows.empty:
            raise UserError(f"{own.phases.name}: has no phase of '{subject}'. Check the name.")
        for sheet in own.sheets:
            sheet.check_of_one_recording()
        return own

    @property
    def content(self) -> list[Any]:
        """All that the sheets say, for a key that changes when they do."""
        return [sheet.content for sheet in self.sheets]


NO_ANNOTATIONS = Annotations()
