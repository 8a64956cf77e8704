"""A recording together with its reference, checked and moved onto the PPG's clock."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd

from ppg2abp.data.study.plausibility import readings_fault, waveform_fault
from ppg2abp.data.study.references import (
    Reference,
    read_reference,
    reference_demographics,
    reference_sheet,
)
from ppg2abp.data.study.session import Session
from ppg2abp.dsp.clock import BeatIntervals, beat_intervals, find_offset
from ppg2abp.dsp.reference import plausible
from ppg2abp.dsp.resample import resample
from ppg2abp.errors import Note, NotFoundError, UserError, codes
from ppg2abp.readers import read
from ppg2abp.readers.cuff import CuffSheet, to_readings
from ppg2abp.readers.formats.table.clock_units import OVERRULED
from ppg2abp.recording import Readings, Recording
from ppg2abp.tables.demographics import without_impossible
from ppg2abp.tables.people import matching
from ppg2abp.tables.zones import MAX_OFFSET_H

_NEAR_S = 900.0  # a cuff is often inflated just before or after a recording


def _reference_intervals(reference: Reference) -> BeatIntervals:
    """Return the times between a reference's beats: found in its wave, or as its table has them."""
    if reference.wave:
        found = beat_intervals(reference.wave)
        return BeatIntervals(found.start_s + reference.wave_start_s, found.length_s)
    assert reference.readings and reference.interval_s is not None
    return BeatIntervals(reference.readings.time_s, reference.interval_s)


def _find_offset_s(path: Path, reference: Reference, recording: Recording) -> float:
    """Return when the PPG starts on the reference's clock, and note in it how that was found.

    Matching the two signals' beat intervals is the best guide. Failing that, the devices' clocks
    are taken to agree, or a wave of the PPG's rate and length to start with it.
    """
    try:
        match = find_offset(beat_intervals(recording), _reference_intervals(reference))
    except UserError as error:
        failed = f"its clock offset was not found, as {str(error).rstrip('.')}"
    else:
        recording.notes.append(
            f"{path.name}: the PPG starts at {match.offset_s:.1f} s on its clock, found from beat "
            f"intervals (r = {match.correlation:.2f})."
        )
        return match.offset_s
    ppg_start, reference_start, wave = recording.start_time, reference.start_time, reference.wave
    if ppg_start and reference_start and bool(ppg_start.tzinfo) == bool(reference_start.tzinfo):
        recording.notes.append(f"{path.name}: {failed}. The devices' clocks are taken to agree.")
        return (ppg_start - reference_start).total_seconds()
    if wave and wave.ppg.size == recording.ppg.size and abs(wave.fs / recording.fs - 1) < 1e-3:
        recording.notes.append(
            f"{path.name}: {failed}. With the PPG's rate and length, it is taken to start with it."
        )
        return reference.wave_start_s
    raise UserError(
        f"{path}: {failed}. Give reference_offset_s in a manifest: the reference's time at the "
        "PPG's first sample."
    )


def _on_samples(wave: Recording, start_s: float, recording: Recording) -> np.ndarray:
    """Return a pressure wave on a recording's samples, with NaN where the two do not overlap.

    The wave starts `start_s` after the recording, which is rounded to a whole sample.
    """
    values = resample(wave.ppg, wave.fs, recording.fs)
    abp = np.full(recording.ppg.size, np.nan, np.float32)
    shift = round(start_s * recording.fs)
    first, end = max(shift, 0), min(shift + values.size, abp.size)
    if first < end:
        abp[first:end] = values[first - shift : end - shift]
    return abp


def _beats_inside(beats: Readings, offset_s: float, duration_s: float) -> Readings:
    """Return the plausible beats within a recording that starts at `offset_s` on their clock."""
    time_s = beats.time_s - offset_s
    keep = (time_s >= 0) & (time_s <= duration_s)
    keep &= np.fromiter(map(plausible, beats.sbp, beats.dbp), bool)
    mean = None if beats.map is None else beats.map[keep]
    return Readings(time_s[keep], beats.sbp[keep], beats.dbp[keep], mean, "beats")


def _is_used(recording: Recording, name: str, fault: str | None, trust_reference: bool) -> bool:
    """Return whether a reference is to be scored: it has no `fault`, or the user trusts it anyway.

    A fault is noted in the recording either way, under the `name` of the reference's file.
    """
    if not fault:
        return True
    if trust_reference:
        text = f"{name}: the reference is used as asked, though {fault}."
    else:
        text = (
            f"{name}: the reference is not used: {fault}. "
            "To score it anyway, set data.trust_reference=true."
        )
    recording.notes.append(Note("reference_implausible", text))
    return trust_reference


def _attach_continuous(
    recording: Recording, session: Session, path: Path, reference: Reference, trust_reference: bool
) -> None:
    """Put a pressure wave or a monitor's beats into a recording, on the PPG's clock.

    A reference that is not believed is left out, and one that misses the recording is refused.
    """
    beats, wave = reference.readings, reference.wave
    if wave:
        fault = waveform_fault(wave)
    else:
        assert beats is not None
        fault = readings_fault(beats)
    if not _is_used(recording, path.name, fault, trust_reference):
        return
    if session.reference_offset_s is not None:
        offset_s = session.reference_offset_s
    elif wave and (reference.same_samples or path == session.ppg):  # recorded with the PPG
        offset_s = reference.wave_start_s
    else:
        offset_s = _find_offset_s(path, reference, recording)
    if wave:
        recording.abp = _on_samples(wave, reference.wave_start_s - offset_s, recording)
        overlaps = np.isfinite(recording.abp).any()
    elif beats:
        recording.readings = _beats_inside(beats, offset_s, recording.duration_s)
        overlaps = recording.readings.time_s.size > 0
    if not overlaps:
        raise UserError(
            f"{path}: has no usable pressure during the {recording.duration_s:.0f} s of PPG, at an "
            f"offset of {offset_s:g} s. Check its times and reference_offset_s."
        )


def _own_rows(sheet: CuffSheet, session: Session) -> CuffSheet:
    """Return the rows of the session's person in a reference file, or refuse another's file."""
    if session.subject_is_guessed and len(sheet.subjects) == 1:
        # The file's one name may be the true name of the person whose name was guessed.
        others = session.study_subjects - {session.subject}
        if not any(matching(other, sheet.subjects) for other in others):
            return sheet
    return sheet.of(session.subject, session.study_subjects)


def _placed(
    sheet: CuffSheet, session: Session, start: datetime | None, duration_s: float
) -> pd.DataFrame:
    """Return a sheet's rows with their `time_s` in a session's recording.

    The session's `reference_offset_s` moves them too, unless it is meant for another file.
    """
    rows = sheet.placed(start, duration_s + _NEAR_S)
    offset_is_anothers = sheet is session.cuff and session.other_reference is not None
    if session.reference_offset_s and not offset_is_anothers:
        return rows.assign(time_s=rows["time_s"] - session.reference_offset_s)
    return rows


def cuff_sheets(session: Session) -> list[CuffSheet]:
    """Return the person's rows in a session's reference file, if a cuff's, and in its sheet."""
    path = session.other_reference
    sheet = reference_sheet(path, session.options.encoding) if path else None
    return [*filter(None, (sheet and _own_rows(sheet, session), session.cuff))]


def _other_readings(recording: Recording, session: Session) -> Readings | None:
    """Collect the session's cuff readings that are not its reference, which may still calibrate."""
    in_reference = recording.readings.where if recording.readings else ()
    if recording.readings is None and recording.abp is None:
        sheets = cuff_sheets(session)  # a reference file that was not believed is among them
    else:
        sheets = [session.cuff] if session.cuff else []
    parts = []
    for sheet in sheets:
        if sheet.rows["where"].isin(in_reference).all():
            continue
        try:
            parts.append(_placed(sheet, session, recording.start_time, recording.duration_s))
        except UserError as error:
            recording.notes.append(Note("cuff_unused", f"The cuff sheet was not used. {error}"))
    return to_readings(pd.concat(parts).sort_values("time_s", kind="stable")) if parts else None


def _both_clocks(recording: Recording, start: datetime, time_s: np.ndarray) -> str:
    """Return a sentence with the span of a recording and that of readings at `time_s` in it."""
    first, last, end = (
        f"{start + timedelta(seconds=seconds):%Y-%m-%d %H:%M}"
        for seconds in (time_s[0], time_s[-1], recording.duration_s)
    )
    return (
        f"The recording runs from {start:%Y-%m-%d %H:%M} to {end} ({start.tzinfo or 'no zone'}), "
        f"and the nearest readings from {first} to {last}."
    )


def _clock_notes(recording: Recording, sheet: CuffSheet, time_s: np.ndarray) -> list[str]:
    """Return a note if a cuff's clock times may be in the wrong zone, or all miss the recording.

    It advises `timezone` only where that setting could move a reading into the recording.
    """
    start, name = recording.start_time, Path(sheet.name).name
    if start is None or not sheet.times.has_times_of_day or not time_s.size:
        return []
    away_s = np.maximum(-time_s, time_s - recording.duration_s)  # negative inside the recording
    clocks = _both_clocks(recording, start, time_s[away_s <= max(away_s.min(), 12 * 3600)])
    zone_could_explain = away_s.min() <= MAX_OFFSET_H * 3600 + _NEAR_S
    if zone_could_explain and sheet.on_local_clock and not recording.wearers_clock:
        text = (
            f"{name}: its times name no zone and were taken as UTC, like the recording's. {clocks} "
            "If they are local times, give timezone."
        )
        return [Note("cuff_clock", text)]
    if away_s.min() <= _NEAR_S:
        return []
    # Where both clocks are local, or both name their zones, the setting moves neither or both.
    recording_is_local = start.tzinfo is None or "zone_assumed" in codes(recording.notes)
    depends_on_zone = sheet.on_local_clock != recording_is_local
    suspects = (
        "timezone and start" if zone_could_explain and depends_on_zone else "their dates and times"
    )
    text = f"{name}: no reading falls in this session. {clocks} Check {suspects}."
    return [Note("cuff_outside", text)]


def _attach_cuff(
    recording: Recording, session: Session, sheet: CuffSheet, trust_reference: bool
) -> None:
    """Put a person's cuff readings into a recording as its reference, with notes on any doubts."""
    name = Path(sheet.name).name
    if sheet.rows.empty:
        text = f"{name}: has no readings for {session.subject} in this session."
        recording.notes.append(Note("cuff_empty", text))
        return
    readings = to_readings(_placed(sheet, session, recording.start_time, recording.duration_s))
    recording.notes += _clock_notes(recording, sheet, readings.time_s)
    if readings.dropped:
        text = f"{name}: {len(readings.dropped)} failed or implausible reading(s) were left out."
        recording.notes.append(Note("cuff_dropped", text))
    fault = readings_fault(readings) if readings.time_s.size else None
    if _is_used(recording, name, fault, trust_reference):
        recording.readings = readings


def _attach(recording: Recording, session: Session, trust_reference: bool) -> None:
    """Put a session's reference into its recording, in place of the one that the file came with.

    It is the reference file, else the row's one reading, else the cuff sheet. A sheet that was
    not named as the reference does not replace the file's own arterial line.
    """
    if path := session.other_reference:
        if not path.exists():
            raise NotFoundError(f"{path}: the reference is not there. Correct its path.")
        reference = read_reference(
            path, recording, session.reference_fs_hz, session.options.encoding
        )
        recording.abp = recording.readings = None
        if isinstance(reference, CuffSheet):
            (sheet := _own_rows(reference, session)).check_usable()
            _attach_cuff(recording, session, sheet, trust_reference)
        else:
            _attach_continuous(recording, session, path, reference, trust_reference)
    elif session.reading:
        time_s, sbp, dbp = np.array([[recording.duration_s / 2, *session.reading]]).T
        readings = Readings(time_s, sbp, dbp, timed=False, where=(session.record,))
        used = _is_used(recording, session.ppg.name, readings_fault(readings), trust_reference)
        recording.abp, recording.readings = None, readings if used else None
    elif session.cuff and (session.reference or recording.abp is None):
        recording.abp = None
        _attach_cuff(recording, session, session.cuff, trust_reference)


def read_session(
    session: Session, channels: Sequence[str] = (), trust_reference: bool = False
) -> Recording:
    """Read a session's recording, on the wearer's clock, with its person and its reference.

    From a cuff sheet, `readings` are all of the person's, also those of their other sessions.
    """
    if session.fault:
        raise UserError(session.fault)
    options = session.options
    recording = read(
        session.ppg,
        options.fs,
        column=options.column,
        polarity=options.polarity,
        channels=channels,
        time_column=options.time_column,
        time_unit=options.time_unit,
        timezone=session.timezone,
        start=session.start,
        encoding=options.encoding,
    )
    if session.shared_fs and OVERRULED in codes(recording.notes):
        raise UserError(
            f"{session.ppg}: data.fs={options.fs:g} contradicts the file's own clock or header. "
            "Leave it out, or give each file's rate in a manifest."
        )
    if session.other_reference:  # a data set's listing takes these from there too
        recording.person |= without_impossible(reference_demographics(session.other_reference))
    recording.person |= session.person.demographics
    if session.population != "auto":
        recording.population = session.population
    elif recording.population == "bedside":  # a study's people are patients only if it says so
        recording.population = "awake"
    _attach(recording, session, trust_reference)
    recording._other_readings = _other_readings(recording, session)
    return recording
