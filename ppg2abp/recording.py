"""A PPG recording, with whatever came with it."""

from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Literal, NamedTuple

import numpy as np

from ppg2abp.errors import UserError, readable

MIN_FS_HZ = 10.0
MAX_FS_HZ = 20_000.0
MAX_DURATION_S = 31 * 86_400.0
POPULATIONS = ("awake", "ambulatory", "bedside")
AMBULATORY_HOURS = 6  # a wearable's file of this length is of someone up and about
SIMULATED_MARK = ".simulated"  # a file that marks the recordings in its folder as simulated
DEMOGRAPHICS = ("age", "male", "height_cm", "weight_kg")
COLOURS = ("red", "green", "blue", "ir")


class Dropped(NamedTuple):
    """A row of a cuff file that is no usable reading. What it does not give is NaN."""

    time_s: float
    sbp: float
    dbp: float
    reason: str


@dataclass(frozen=True)
class Readings:
    """Pressures in mmHg at times on a recording's axis: one a beat, or one a cuff inflation."""

    time_s: np.ndarray
    sbp: np.ndarray
    dbp: np.ndarray
    map: np.ndarray | None = None
    kind: Literal["beats", "cuff"] = "cuff"
    dropped: tuple[Dropped, ...] = ()
    timed: bool = True  # false for one reading that was taken at some time during the recording
    where: tuple[str, ...] = ()  # the file and line of each reading, then of each dropped one


@dataclass(frozen=True)
class Channel:
    """A further signal, evenly sampled from the PPG's first sample on, NaN in gaps."""

    values: np.ndarray
    fs_hz: float


def check_extent(name: str, samples: float, fs_hz: float) -> None:
    """Refuse an impossible rate or length. Readers call this before they allocate."""
    if not MIN_FS_HZ <= fs_hz <= MAX_FS_HZ:
        raise UserError(
            f"{name}: a sampling rate of {fs_hz:g} Hz is outside {MIN_FS_HZ:g}-{MAX_FS_HZ:g} Hz. "
            "Give the true rate with fs=."
        )
    if samples / fs_hz > MAX_DURATION_S:
        raise UserError(
            f"{name}: spans {samples / fs_hz / 86_400:.1f} days, past the limit of "
            f"{MAX_DURATION_S / 86_400:g}. Split it into shorter recordings."
        )


@dataclass
class Recording:
    """Evenly sampled PPG at `fs` Hz, systole up, NaN in gaps.

    - `abp`: the reference pressure in mmHg, on the same samples.
    - `readings`: a reference of beat or cuff values.
    - `acc_g`: acceleration, (samples, 3) at `acc_fs_hz`, from the PPG's first sample on.
    - `channels`: further signals by name: `ecg`, or the PPG in `red`, `green`, `blue` or `ir`,
      which point the same way as `ppg`.
    - `start_time`: on the wearer's clock if `wearers_clock` is true, and otherwise in UTC.
    - `tags_s`: the times of the wearer's event marks.
    - `person`: what is known of `age`, `male` (1 or 0), `height_cm` and `weight_kg`.
    - `population`: `bedside` for a patient monitor's formats, `ambulatory` for Aurora-BP and for
      a wearable's file of six hours or more, and otherwise `awake`.
    - `notes`: remarks that are shown with the result.
    """

    ppg: np.ndarray
    fs: float
    abp: np.ndarray | None = None
    start_time: datetime | None = None
    name: str = "recording"
    format: str = "array"
    acc_g: np.ndarray | None = None
    acc_fs_hz: float | None = None
    readings: Readings | None = None
    tags_s: tuple[float, ...] = ()
    notes: list[str] = field(default_factory=list)
    simulated: bool = False
    channels: dict[str, Channel] = field(default_factory=dict)
    person: dict[str, float] = field(default_factory=dict)
    population: str = "awake"
    wearers_clock: bool = False
    # A study's cuff readings beside another reference. They may calibrate, and are never scored.
    _other_readings: Readings | None = field(default=None, init=False, repr=False)

    def __post_init__(self) -> None:
        """Make the PPG a flat array of floats, and refuse an impossible shape, rate or length."""
        self.name = readable(str(self.name))
        try:
            ppg = np.asanyarray(self.ppg)
            if ppg.dtype not in (np.float32, np.float64):
                ppg = ppg.astype(np.float64)
            self.fs = float(self.fs)
        except (TypeError, ValueError) as error:
            raise UserError(f"{self.name}: the PPG and fs must be numbers ({error}).") from error
        ppg = np.asarray(np.ma.filled(ppg, np.nan))
        if ppg.size == 0:
            raise UserError(f"{self.name}: the PPG is empty. Check the export and the column.")
        if ppg.size != max(ppg.shape, default=0):
            raise UserError(f"{self.name}: the PPG has shape {ppg.shape}. Pass one channel.")
        self.ppg = ppg.reshape(-1)
        check_extent(self.name, self.ppg.size, self.fs)
        if self.start_time and self.start_time.tzinfo != UTC:
            self.wearers_clock = True
        if self.abp is not None and np.shape(self.abp) != self.ppg.shape:
            raise UserError(
                f"{self.name}: ABP has shape {np.shape(self.abp)} and PPG {self.ppg.shape}. "
                "Resample them to the same samples."
            )

    @property
    def duration_s(self) -> float:
        """Its length, with the gaps."""
        return self.ppg.size / self.fs

    @property
    def start_unix_s(self) -> float:
        """`start_time` as Unix time, or NaN. A time with no zone counts as UTC."""
        start = self.start_time
        return start.replace(tzinfo=start.tzinfo or UTC).timestamp() if start else np.nan
