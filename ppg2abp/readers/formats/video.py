"""A video of a fingertip on a phone's camera: each frame's mean colour, at its timestamp."""

from pathlib import Path
from typing import Any

import numpy as np

from ppg2abp.errors import UserError, require, unknown
from ppg2abp.readers.base import Options, Reader, name_of
from ppg2abp.readers.polarity import invert
from ppg2abp.readers.signals.channels import other_colours, pick_channel
from ppg2abp.readers.signals.columns import COLOURS
from ppg2abp.readers.timing.grid import make_grid
from ppg2abp.recording import Recording
from ppg2abp.tables.decoding import first_bytes

MAX_VIDEO_S = 3600.0
_LOCAL_ONLY = {"protocol_whitelist": "none"}
_PHOTOS_AND_SOUND = (b"heic", b"heix", b"mif1", b"avif", b"M4A ")


def _container(path: Path) -> str | None:
    """Return FFmpeg's name for a video's container, by its first bytes; None for no video.

    Naming it keeps FFmpeg from following a playlist to other files.
    """
    head = first_bytes(path, 12)
    if head[4:8] in (b"ftyp", b"moov", b"mdat", b"wide") and head[0] < 9:
        return None if head[8:] in _PHOTOS_AND_SOUND else "mov"
    if head[:4] == b"\x1a\x45\xdf\xa3":
        return "matroska"
    return "avi" if head[:4] == b"RIFF" and head[8:] == b"AVI " else None


def _check_length(path: Path, seconds: float) -> None:
    """Refuse a video that is longer than the limit."""
    if seconds > MAX_VIDEO_S:
        raise UserError(f"{path}: is past the limit of {MAX_VIDEO_S / 60:g} minutes. Trim it.")


def _frames(path: Path, av: Any) -> tuple[np.ndarray, list[str]]:
    """Return each frame's time and mean R, G and B, and a note if the file breaks off."""
    rows: list[tuple[float, ...]] = []
    notes = []
    try:
        with (
            path.open("rb") as file,
            # Apple's files can hold metadata that is not UTF-8.
            av.open(file, "r", _container(path), _LOCAL_ONLY, metadata_errors="ignore") as video,
        ):
            if not video.streams.video:
                raise UserError(f"{path}: has no video stream. Record the fingertip again.")
            _check_length(path, (video.duration or 0) / av.time_base)
            for frame in video.decode(video=0):
                if frame.time is not None:
                    skip = max(1, min(frame.width, frame.height) // 200)  # a mean needs few pixels
                    pixels = frame.to_ndarray(format="rgb24")[::skip, ::skip]
                    rows.append((frame.time, *pixels.mean(axis=0).mean(axis=0)))
                    _check_length(path, frame.time - rows[0][0])
    except (av.FFmpegError, OSError, UnicodeError) as error:
        if not rows:
            raise UserError(f"{path}: cannot be decoded ({error}). Copy it again.") from error
        notes.append(f"The video is damaged after {len(rows)} frames; the rest was left out.")
    if len(rows) < 2:
        raise UserError(f"{path}: has fewer than two timed frames. Record a longer video.")
    return np.array(rows), notes


def _read(path: Path, options: Options) -> Recording:
    """Read a fingertip video as a PPG: the mean of one colour in each frame, evenly resampled.

    The colour is the user's `column=`, or else the one with the most regular pulse.
    """
    names = ["R", "G", "B"]
    wanted = COLOURS.get(str(options.column).lower())
    if options.column is not None and wanted not in names:
        raise UserError(f"{path}: {unknown('column', options.column, names)}")
    rows, notes = _frames(path, require("av", "video", f"{path}: reading video"))
    channels = dict(zip(names, rows[:, 1:].T, strict=True))
    time_s = rows[:, 0] - rows[:, 0].min()
    grid = make_grid(time_s, channels, str(path), lambda row: f"{path}, frame {row + 1}")
    channels = {name: grid.resample(values) for name, values in channels.items()}
    chosen = wanted or pick_channel(channels, grid.fs_hz)
    notes += [*grid.notes(), f"The PPG is the frames' mean of channel {chosen}."]
    recording = Recording(channels[chosen], grid.fs_hz, None, None, name_of(path), "video")
    recording.notes = notes
    recording.channels = other_colours(channels, chosen, grid.fs_hz, options.channels)
    return invert(recording)


READER = Reader("video", lambda path: _container(path) is not None, _read)
