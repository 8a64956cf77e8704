"""The checkpoints that come with the package, and which of them a calibration fits."""

from pathlib import Path

from ppg2abp.errors import Note
from ppg2abp.files import fingerprint, packaged

DEFAULT = "default"


def shipped() -> list[str]:
    """List the names of the checkpoints that come with the package."""
    return sorted(path.stem for path in packaged("checkpoints").glob("*.ckpt"))


def shipped_file(name: str) -> Path:
    """Return the file of the shipped checkpoint of this name."""
    return packaged("checkpoints") / f"{name}.ckpt"


def shipped_with(wanted: str) -> str | None:
    """Return the name of the shipped checkpoint that has this fingerprint, if there is one."""
    return next((name for name in shipped() if fingerprint(shipped_file(name)) == wanted), None)


def in_place_of_default(name: str) -> Note:
    """Say that a calibration has chosen the shipped checkpoint `name`, as the user named none."""
    return Note(
        "checkpoint_of_calibration",
        f"The calibration was made with {name}, so that checkpoint is used in place of "
        f"{DEFAULT}. To change over, predict the earlier recording again.",
    )
