"""A PPG recording, with whatever came with it."""

from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Literal, NamedTuple

import numpy as np

from ppg2abp.errors import UserError, readable

MIN_FS_HZ = 10.0
MAX_FS_HZ = 20_000.0
MAX_DURATION_S = 31 * 86_400.0
POPULATIONS = ("awake", "bedside")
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

    `abp` is the reference in mmHg on the same samples, `readings` a reference of beat or cuff
    values. `acc_g` is (samples, 3) at `acc_fs_hz` and starts with the PPG. `start_time` is the
    wearer's clock where the file gives a zone. `notes` are shown to the user with the result.
    `channels` are further signals by name: `ecg`, or the PPG in other colours (`red`, `green`,
    `blue`, `ir`), which point the same way as `ppg`. `person` holds what is known of `age`,
    `male` (1 or 0), `height_cm` and `weight_kg`. `population` is `bedside` for a patient monitor's
    formats, and `awake` for all else. `wearers_clock` is false where there is no `start_time`, or
    it is in UTC and the wearer's zone is not known.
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

    def __post_init__(self) -> None:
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
        return self.ppg.size / self.fs

    @property
    def start_unix_s(self) -> float:
        """NaN with no start time. A clock with no zone counts as UTC, whatever the machine's is."""
        start = self.start_time
        return start.replace(tzinfo=start.tzinfo or UTC).timestamp() if start else np.nan
