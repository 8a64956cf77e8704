"""Putting a recording on the wearer's clock, with `timezone=` and `start=`."""

from datetime import UTC, datetime, tzinfo

from ppg2abp.errors import Note, UserError
from ppg2abp.readers.formats.e4 import UTC_NOTE
from ppg2abp.recording import Recording
from ppg2abp.tables.times import parse_moment
from ppg2abp.tables.zones import find_zone


def parse_zone(value: object) -> tzinfo | None:
    """A zone from its name, an offset such as +05:30, or a number of hours."""
    if value is None or isinstance(value, tzinfo):
        return value
    if zone := find_zone(str(value)):
        return zone
    raise UserError(f"timezone={value} is not known. Give a name such as Europe/Berlin, or +02:00.")


def parse_start(value: object) -> datetime | None:
    """The time of a recording's first sample, from a date with a time of day, or Unix time."""
    if value is None or isinstance(value, datetime):
        return value
    return parse_moment(str(value), f"start={value}")


def set_clock(recording: Recording, zone: tzinfo | None, start: datetime | None) -> None:
    """Apply the user's settings to the start time, and say whether its clock is the wearer's."""
    own = recording.start_time
    # An E4's clock is UTC even where its files spell dates without a zone.
    is_e4 = recording.format == "e4" and start is None
    if start or zone:
        recording.notes = [note for note in recording.notes if note != UTC_NOTE]
    if start and own:
        text = f"The file's own start ({own:%Y-%m-%d %H:%M:%S%z}) was replaced with start=."
        recording.notes.append(Note("start_replaced", text))
    moment = start or own
    if moment is None:
        if zone:
            text = "timezone= was not used: the file gives no start time. Give it with start=."
            recording.notes.append(Note("timezone_unused", text))
    elif zone and (moment.tzinfo or is_e4):
        text = f"Clock times were moved from {moment.tzinfo or UTC} to {zone}."
        recording.notes.append(Note("clock_moved", text))
        moment = moment.replace(tzinfo=moment.tzinfo or UTC).astimezone(zone)
    elif zone:
        moment = moment.replace(tzinfo=zone)
        if start is None:
            text = f"The file's clock names no zone, and was taken as {zone}."
            recording.notes.append(Note("zone_assumed", text))
    recording.start_time = moment
    recording.wearers_clock = moment is not None and bool(
        zone or moment.utcoffset() or (moment.tzinfo is None and not is_e4)
    )
