"""A study: its table of people and sessions, and their reference pressures."""

from collections.abc import Collection
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import tzinfo
from pathlib import Path

import pandas as pd

from ppg2abp.data.study.manifest import read_manifest
from ppg2abp.data.study.pairing import cuff_sheets, read_session
from ppg2abp.data.study.people import find_file
from ppg2abp.data.study.session import Session
from ppg2abp.data.study.sheets import with_cuff_sheets
from ppg2abp.errors import Note, NotFoundError, UserError, unknown
from ppg2abp.files import user_path
from ppg2abp.readers.clock import parse_zone
from ppg2abp.readers.cuff import CuffSheet
from ppg2abp.readers.cuff.pressures import drop_reason
from ppg2abp.readers.formats import e4
from ppg2abp.tables.people import matching

__all__ = ["Session", "Study", "read_session", "read_study"]
_LISTED_COLUMNS = ["subject", "time", "sbp", "dbp", "reason", "where"]


def _as_written(sheet: CuffSheet, reason: str) -> pd.DataFrame:
    """Return a sheet's rows with their dated times, and `reason` for those that have none."""
    rows = sheet.rows.reindex(columns=_LISTED_COLUMNS)
    moments = [sheet.times.moment(seconds) for seconds in sheet.times.seconds]
    return rows.assign(
        time=[moment.isoformat(timespec="seconds") if moment else "" for moment in moments],
        reason=rows["reason"].replace("", reason),
    )


@dataclass(frozen=True)
class Study:
    """A manifest's sessions, in its order. `read_session` gives the `Recording` of each."""

    path: Path
    sessions: tuple[Session, ...]
    notes: tuple[str, ...] = ()
    _sheets: tuple[CuffSheet, ...] = field(default=(), repr=False, compare=False)

    @property
    def subjects(self) -> list[str]:
        """The study's people, in the order of their first sessions."""
        return list(dict.fromkeys(session.subject for session in self.sessions))

    def sessions_of(self, subject: str) -> list[Session]:
        """Return one person's sessions. Refuse a name that the study does not have."""
        if found := [session for session in self.sessions if session.subject == subject]:
            return found
        raise unknown("subject", subject, self.subjects)

    def only(self, subject: str) -> "Study":
        """Return the study of one of its people, without its notes, which may be about others."""
        name = next(iter(matching(subject, self.subjects)), subject)
        return Study(self.path, tuple(self.sessions_of(name)))

    def listed(self, skipped: Collection[str], doubted: Collection[str] = ()) -> pd.DataFrame:
        """Each reading in the study's tables, with why it would not have reached a recording.

        The records `skipped` could not be read, and the references of `doubted` were not believed.
        """
        parts, seen = [pd.DataFrame(columns=_LISTED_COLUMNS)], set()
        for session in sorted(self.sessions, key=lambda session: session.record not in skipped):
            who, lost = session.subject, session.record in skipped
            reason = "unreadable_recording" if lost else "not_a_reference"
            if reading := session.reading:
                row = [who, "", *reading, drop_reason(*reading) or reason, session.record]
                parts.append(pd.DataFrame([row], columns=_LISTED_COLUMNS))
            sheets = [*filter(None, [session.cuff])]
            if lost or session.record in doubted:  # reading every reference would be slow
                with suppress(UserError, OSError):
                    sheets = cuff_sheets(session)
            for sheet in sheets:
                if (key := (who, *sheet.rows["where"])) not in seen:
                    seen.add(key)
                    parts.append(_as_written(sheet, reason).assign(subject=who))
        own = pd.concat(parts).drop_duplicates(["subject", "where"])
        others = (_as_written(sheet, "no_session") for sheet in self._sheets)
        strays = [rows[~rows["where"].isin(own["where"])] for rows in others]
        found = pd.concat([own, *strays], ignore_index=True)
        return found.astype({"sbp": float, "dbp": float}).fillna({"subject": ""})


def _find_manifest(given: Path) -> Path:
    """Return the manifest that the user gave: the file itself, or the one in that folder."""
    if not given.is_dir():
        return given
    if found := find_file(given, "manifest.csv") or find_file(given, "manifest.xlsx"):
        return found
    raise NotFoundError(
        f"{given}: holds no manifest.csv. Write one with the columns subject, ppg, fs and "
        "reference, or give the manifest's path."
    )


def _zone_notes(sessions: list[Session]) -> list[str]:
    """Return a note if an E4's recording, on UTC, will meet a cuff's times that name no zone.

    That is the commonest wrong clock, and it can be seen before any recording is read.
    """
    unzoned = [s for s in sessions if s.cuff and s.cuff.on_local_clock]
    count = len([s for s in unzoned if not (s.timezone or s.start) and e4.READER.detect(s.ppg)])
    text = (
        f"The cuff's times name no zone, and {count} recording(s) are an E4's, whose clock is UTC. "
        "If the times are local, readings are paired with the wrong hour: give timezone."
    )
    return [Note("cuff_clock", text)] if count else []


def read_study(
    path: str | Path,
    cuff: str | Path | None = None,
    timezone: str | float | tzinfo | None = None,
    *,
    time_column: str | int | None = None,
    time_unit: str | None = None,
    encoding: str | None = None,
) -> Study:
    """Read the study in a manifest, or in a folder with manifest.csv, but not its recordings.

    `cuff` is one sheet of readings, keyed by person. The settings apply where a row gives none.
    """
    path, zone = _find_manifest(user_path(path).absolute()), parse_zone(timezone)

    def with_defaults(session: Session) -> Session:
        """Return a session with the study's settings in place of those that its row lacks."""
        own = session.options
        options = replace(
            own,
            time_column=own.time_column or time_column,
            time_unit=own.time_unit or time_unit,
            encoding=own.encoding or encoding,
        )
        return replace(session, options=options, timezone=session.timezone or zone)

    sessions, notes = read_manifest(path, encoding)
    sheet = None if cuff is None else user_path(str(cuff)).absolute()
    sessions, cuff_notes, sheets = with_cuff_sheets(
        [*map(with_defaults, sessions)], path.parent, sheet, encoding
    )
    return Study(
        path, tuple(sessions), (*notes, *cuff_notes, *_zone_notes(sessions)), tuple(sheets)
    )
