"""Aurora-BP (Mieloszyk et al.): clips of wrist PPG, each with one cuff reading."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import partial
from pathlib import Path

import numpy as np

from ppg2abp.data.sources.entry import Entry, Listing
from ppg2abp.data.sources.subjects import data_folder, with_subjects
from ppg2abp.data.study.people import find_file, optional, portable, required
from ppg2abp.dsp.reference import plausible
from ppg2abp.errors import UserError, unknown
from ppg2abp.readers.base import Options
from ppg2abp.readers.formats.aurora import read_clip
from ppg2abp.recording import Dropped, Readings, Recording
from ppg2abp.tables.demographics import demographics
from ppg2abp.tables.table import Table
from ppg2abp.tables.text import read_table
from ppg2abp.tables.times import parse_moment

PROTOCOLS = ("auscultatory", "oscillometric")
GOOD_QUALITY = 0.65  # the study's own threshold
_BODY = {"age": "age", "gender": "gender", "height": "height_in", "weight": "weight_lb"}
_GROUPS = ("fitzpatrick_scale", "self_report_htn", "cvd_meds", "diabetes", "arrythmia")
_NOTE = (
    "In Aurora-BP each clip is a record with one cuff reading, so a calibration has to come from "
    "another clip, as with calibration=first_of_subject."
)


@dataclass(frozen=True)
class _Profile:
    """A row of participants.tsv: the person's body, and the groups to give errors by."""

    demographics: dict[str, float]
    columns: dict[str, str]


@dataclass(frozen=True)
class _Clip:
    """A waveform file, when it was recorded, and the cuff reading that was taken with it."""

    path: Path
    taken: datetime | None
    sbp: float
    dbp: float


def _load(
    clip: _Clip, person: dict[str, float], channels: Sequence[str] = ()
) -> Iterator[tuple[float, Recording]]:
    """Yield a clip as a record's one piece, with its cuff reading placed at its middle."""
    recording = read_clip(clip.path, Options(channels=tuple(channels)), clip.taken)
    recording.person = dict(person)
    reading = recording.duration_s / 2, clip.sbp, clip.dbp
    if plausible(clip.sbp, clip.dbp):
        time_s, sbp, dbp = np.array([reading]).T
        recording.readings = Readings(time_s, sbp, dbp, timed=False)
    else:  # a failed one has no pressures, or a DBP of 0
        none = np.empty(0)
        recording.readings = Readings(none, none, none, dropped=(Dropped(*reading, "failed"),))
    yield 0.0, recording


def _participants(path: Path) -> dict[str, _Profile]:
    """Read participants.tsv, by id. Its heights are in inches and its weights in pounds."""
    table = read_table(path, header_hint=("pid", *_BODY))
    body = zip(*(optional(table, name) for name in _BODY), strict=True)
    groups = zip(*(optional(table, name) for name in _GROUPS), strict=True)
    return {
        pid: _Profile(
            demographics(list(_BODY.values()), measures),
            {name: c.removesuffix(".0") for name, c in zip(_GROUPS, cells, strict=True) if c},
        )
        for pid, measures, cells in zip(required(table, "pid"), body, groups, strict=True)
    }


def _grade(quality: float) -> str:
    """Return `good` or `poor` for a clip's optical quality, and "" if it was not judged."""
    if np.isnan(quality) or quality < 0:
        return ""
    return "good" if quality >= GOOD_QUALITY else "poor"


def _clip_columns(table: Table, protocol: str) -> list[dict[str, str]]:
    """Return the labels of each clip in a table of measurements: its session and its groups."""
    named = table.find("optical_quality")
    qualities = table.numbers(named) if named else np.full(len(table), np.nan)
    rows = zip(required(table, "phase"), optional(table, "measurement"), qualities, strict=True)
    return [
        {
            # Clips in the laboratory keep their DC level and ambulatory ones do not, and the
            # device may have been off between the visits. So amplitude holds within a phase only.
            "session": phase,
            "phase": phase,
            "protocol": protocol,
            "measurement": phase if phase == "ambulatory" else re.sub(r" \d+$", "", measurement),
            "optical_quality": _grade(quality),
        }
        for phase, measurement, quality in rows
    ]


def _entries(
    path: Path, protocol: str, people: dict[str, _Profile], left_out: Counter[str]
) -> list[Entry]:
    """List the clips in one protocol's table of measurements, by person and then by time.

    Measurements that cannot be scored are counted in `left_out`, by the reason.
    """
    table = read_table(path, header_hint=("pid", "phase", "sbp", "dbp"))
    pids, times = required(table, "pid"), optional(table, "date_time")
    files, sbp, dbp = table.text("waveform_file_path"), table.numbers("sbp"), table.numbers("dbp")
    entries, taken_at = [], {}
    for row, columns in enumerate(_clip_columns(table, protocol)):
        if columns["phase"] == "synthetic":  # averages of other rows
            continue
        record = portable(files[row])
        if not (path.parent / record).is_file():
            left_out["no waveform file"] += 1
            continue
        taken = parse_moment(times[row], table.where(row)) if times[row] else None
        clip = _Clip(path.parent / record, taken, float(sbp[row]), float(dbp[row]))
        if not plausible(clip.sbp, clip.dbp):
            left_out["a failed cuff reading"] += 1
        person = people.get(pids[row], _Profile({}, {}))
        entry = Entry(
            record,
            f"aurora_{pids[row]}",
            partial(_load, clip, person.demographics),
            files=(clip.path,),
            version=f"{taken} {clip.sbp} {clip.dbp}",
            demographics=person.demographics,
            columns={name: cell for name, cell in (columns | person.columns).items() if cell},
        )
        entries.append(entry)
        taken_at[record] = str(taken)
    return sorted(entries, key=lambda entry: (entry.subject, taken_at[entry.record]))


def list_aurora(root: str | Path, protocol: str = "all") -> Listing:
    """List Aurora-BP's clips of one protocol or both, each person's in order of time."""
    if protocol not in (*PROTOCOLS, "all"):
        raise unknown("data.protocol", protocol, (*PROTOCOLS, "all"))
    folder = data_folder(root)
    if (folder / "sample" / "participants.tsv").is_file():  # a clone of the public sample
        folder /= "sample"
    participants = find_file(folder, "participants.tsv")
    people = _participants(participants) if participants else {}
    entries: list[Entry] = []
    left_out: Counter[str] = Counter()
    for name in PROTOCOLS if protocol == "all" else (protocol,):
        if table := find_file(folder, f"measurements_{name}.tsv"):
            entries += _entries(table, name, people, left_out)
    if not entries:
        raise UserError(
            f"{folder}: holds no measurements_PROTOCOL.tsv whose waveform files are there. Unpack "
            "the measurements_PROTOCOL folders beside those tables, and check data.root."
        )
    listing = with_subjects(folder, Listing(entries))
    notes = [f"{n} measurement(s) have {why}, and are not scored." for why, n in left_out.items()]
    if not participants:
        notes.append("participants.tsv is not here, so no demographics are known.")
    return Listing(listing.entries, [_NOTE, *notes, *listing.notes], "ambulatory")
