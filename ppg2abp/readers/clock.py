"""Putting a recording on the wearer's clock, with `timezone=` and `start=`."""

from datetime import UTC, datetime, tzinfo

from ppg2abp.errors import Note, UserError
from ppg2abp.readers.formats.e4 import UTC_NOTE
from ppg2abp.recording import Recording
from ppg2abp.tables.times import parse_moment
from ppg2abp.tables.zones import find_zone


def parse_zone(value: object) -> tzinfo | None:
    """Return the zone for `timezone=`: a name, an offset such as +05:30, or a number of hours."""
    if value is None or isinstance(value, tzinfo):
        return value
    if zone := find_zone(str(value)):
        return zone
    raise UserError(f"timezone={value} is not known. Give a name such as Europe/Berlin, or +02:00.")


def parse_start(value: object) -> datetime | None:
    """Return the time for `start=`, which is a date with a time of day, or Unix time."""
    if value is None or isinstance(value, datetime):
        return value
    return parse_moment(str(value), f"start={value}")


def _in_zone(
    recording: Recording, moment: datetime, zone: tzinfo, is_utc: bool, is_users: bool
) -> datetime:
    """Return a recording's start, `moment`, in the wearer's `zone`, and note any change or guess.

    A time with no zone is taken to be in `zone` already, unless `is_utc` says that it is UTC. That
    guess is not noted if the user gave the time (`is_users`).
    """
    if moment.tzinfo or is_utc:
        text = f"Clock times were moved from {moment.tzinfo or UTC} to {zone}."
        recording.notes.append(Note("clock_moved", text))
        return moment.replace(tzinfo=moment.tzinfo or UTC).astimezone(zone)
    if not is_users:
        text = f"The file's clock names no zone, and was taken as {zone}."
        recording.notes.append(Note("zone_assumed", text))
    return moment.replace(tzinfo=zone)


def set_clock(recording: Recording, zone: tzinfo | None, start: datetime | None) -> None:
    """Apply the user's zone and start to a recording, and mark whether its clock is the wearer's.

    It is the wearer's if the user gave a zone, or if the time is local: it has an offset from UTC,
    or no zone at all.
    """
    own_start = recording.start_time
    if start or zone:
        recording.notes = [note for note in recording.notes if note != UTC_NOTE]
    if start and own_start:
        text = f"The file's own start ({own_start:%Y-%m-%d %H:%M:%S%z}) was replaced with start=."
        recording.notes.append(Note("start_replaced", text))
    moment = start or own_start
    if moment is None:
        if zone:
            text = "timezone= was not used: the file gives no start time. Give it with start=."
            recording.notes.append(Note("timezone_unused", text))
        recording.wearers_clock = False
        return
    # An E4's clock is UTC even where its files spell dates without a zone.
    is_utc = recording.format == "e4" and start is None
    if zone:
        moment = _in_zone(recording, moment, zone, is_utc, is_users=start is not None)
    is_local = bool(moment.utcoffset()) or (moment.tzinfo is None and not is_utc)
    recording.start_time, recording.wearers_clock = moment, zone is not None or is_local
