"""Files of tensors and built-in types, which load without running code."""

import io
import warnings
import zipfile
from pathlib import Path
from typing import Any

import torch

from ppg2abp.errors import UserError
from ppg2abp.files import write_bytes


def save_tensors(content: Any, path: Path) -> None:
    # Through memory, since torch reports a full disk as a fault of its own.
    torch.save(content, buffer := io.BytesIO())
    write_bytes(path, buffer.getbuffer())


def is_intact(path: Path) -> bool:
    """Whether a file of torch's is whole. Torch does not check its own checksums."""
    try:
        with zipfile.ZipFile(path) as archive:
            return not (any(file.compress_type for file in archive.infolist()) or archive.testzip())
    except (zipfile.BadZipFile, OSError, EOFError, ValueError):
        return False


def load_tensors(path: Path, remedy: str) -> Any:
    try:
        if zipfile.is_zipfile(path) and not is_intact(path):  # torch's older format is no zip
            raise zipfile.BadZipFile
        with warnings.catch_warnings(action="ignore"):
            return torch.load(path, map_location="cpu", weights_only=True)
    except Exception as error:  # torch raises a dozen kinds for a damaged or unsafe file
        raise UserError(
            f"{path}: not a readable checkpoint: it is damaged, or holds more than weights and "
            f"settings ({type(error).__name__}). {remedy}"
        ) from error
