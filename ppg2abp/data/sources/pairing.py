"""A recording together with its reference, checked and moved onto the PPG's clock."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from ppg2abp.data.sources.entry import Entry
from ppg2abp.data.study.manifest import Session
from ppg2abp.data.study.people import Person
from ppg2abp.data.study.plausibility import readings_fault, waveform_fault
from ppg2abp.data.study.references import Reference, read_reference, reference_demographics
from ppg2abp.dsp.clock import Intervals, beat_intervals, find_offset
from ppg2abp.dsp.reference import plausible
from ppg2abp.dsp.resample import resample
from ppg2abp.errors import NotFoundError, UserError
from ppg2abp.readers import read
from ppg2abp.readers.wfdb import header_of
from ppg2abp.readers.wfdb_tree import outline
from ppg2abp.recording import Readings, Recording


def _intervals(reference: Reference) -> Intervals:
    if reference.wave:
        found = beat_intervals(reference.wave)
        return Intervals(found.start_s + reference.wave_start_s, found.length_s)
    assert reference.readings and reference.interval_s is not None
    return Intervals(reference.readings.time_s, reference.interval_s)


def _found_offset_s(path: Path, reference: Reference, recording: Recording) -> float:
    """When the PPG starts on the reference's clock. Beats are a better guide than two clocks."""
    try:
        match = find_offset(beat_intervals(recording), _intervals(reference))
    except UserError as error:
        failed = f"its clock offset was not found, as {str(error).rstrip('.')}"
    else:
        recording.notes.append(
            f"{path.name}: the PPG starts at {match.offset_s:.1f} s on its clock, found from beat "
            f"intervals (r = {match.correlation:.2f})."
        )
        return match.offset_s
    ours, theirs, wave = recording.start_time, reference.start_time, reference.wave
    if ours and theirs and bool(ours.tzinfo) == bool(theirs.tzinfo):
        recording.notes.append(f"{path.name}: {failed}. The devices' clocks are taken to agree.")
        return (ours - theirs).total_seconds()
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
    """A waveform that starts at `start_s` on the recording's axis, at the nearest samples."""
    values = resample(wave.ppg, wave.fs, recording.fs)
    abp = np.full(recording.ppg.size, np.nan, np.float32)
    shift = round(start_s * recording.fs)
    low, high = max(shift, 0), min(shift + values.size, abp.size)
    if low < high:
        abp[low:high] = values[low - shift : high - shift]
    return abp


def _shifted(readings: Readings, offset_s: float, duration_s: float) -> Readings:
    time_s = readings.time_s - offset_s
    keep = np.isfinite(readings.sbp) & np.isfinite(readings.dbp)
    if readings.kind == "beats":  # a cuff is often inflated just before or after a recording
        keep &= (time_s >= 0) & (time_s <= duration_s)
        keep &= np.fromiter(map(plausible, readings.sbp, readings.dbp), bool)
    mean = None if readings.map is None else readings.map[keep]
    return Readings(time_s[keep], readings.sbp[keep], readings.dbp[keep], mean, readings.kind)


def _attach(recording: Recording, session: Session, trust_reference: bool) -> None:
    path = session.reference or session.ppg
    if session.cuff:
        middle_s, (sbp, dbp) = recording.duration_s / 2, session.cuff
        reference = Reference(Readings(np.array([middle_s]), np.array([sbp]), np.array([dbp])))
    elif not path.exists():
        raise NotFoundError(f"{path}: the reference is not there. Correct its path.")
    else:
        reference = read_reference(path, recording, session.reference_fs_hz)
    readings, wave = reference.readings, reference.wave
    recording.abp = recording.readings = None
    if fault := (waveform_fault(wave) if wave else readings and readings_fault(readings)):
        verdict = "is used as asked, though" if trust_reference else "is not used:"
        remedy = "" if trust_reference else " To score it anyway, set data.trust_reference=true."
        recording.notes.append(f"{path.name}: the reference {verdict} {fault}.{remedy}")
        if not trust_reference:
            return
    offset_s = session.reference_offset_s
    if session.cuff or (offset_s is None and readings and readings.kind == "cuff"):
        offset_s = 0.0
    elif offset_s is None and wave and (reference.same_samples or path == session.ppg):
        offset_s = reference.wave_start_s
    elif offset_s is None:
        offset_s = _found_offset_s(path, reference, recording)
    if wave:
        recording.abp = _on_samples(wave, reference.wave_start_s - offset_s, recording)
        overlaps = np.isfinite(recording.abp).any()
    elif readings:
        recording.readings = _shifted(readings, offset_s, recording.duration_s)
        overlaps = recording.readings.time_s.size > 0
    if not overlaps:
        raise UserError(
            f"{path}: has no usable pressure during the {recording.duration_s:.0f} s of PPG, at an "
            f"offset of {offset_s:g} s. Check its times and reference_offset_s."
        )


def _load(session: Session, trust_reference: bool) -> Iterator[tuple[float, Recording]]:
    options = session.options
    recording = read(session.ppg, fs=options.fs, column=options.column, polarity=options.polarity)
    if session.reference or session.cuff:
        _attach(recording, session, trust_reference)
    yield 0.0, recording


def _files(path: Path) -> list[Path]:
    if path.is_dir():
        return sorted(file for file in path.iterdir() if file.is_file())
    if header := header_of(path):
        return [header, *(header.parent / name for name in outline(header).parts)]
    return [path]


def session_entry(record: str, session: Session, person: Person, trust_reference: bool) -> Entry:
    if not isinstance(trust_reference, bool):
        raise UserError(f"data.trust_reference={trust_reference} is no switch. Give true or false.")
    references = [session.reference] if session.reference else []
    stated = reference_demographics(references[0]) if references else {}
    return Entry(
        record,
        person.subject,
        partial(_load, session, trust_reference),
        person.split,
        (*_files(session.ppg), *references),
        repr((session, trust_reference)),
        stated | person.demographics,
    )
