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
    """Write tensors and built-in types atomically, in torch's format."""
    # Through memory, since torch reports a full disk as a fault of its own.
    torch.save(content, buffer := io.BytesIO())
    write_bytes(path, buffer.getbuffer())


def is_intact(path: Path) -> bool:
    """Tell whether a file of torch's matches its checksums, which torch itself does not check.

    Torch never compresses, so a compressed file is refused before it is unpacked.
    """
    try:
        with zipfile.ZipFile(path) as archive:
            is_compressed = any(file.compress_type for file in archive.infolist())
            return not is_compressed and archive.testzip() is None
    except (zipfile.BadZipFile, OSError, EOFError, ValueError):
        return False


def load_tensors(path: Path, remedy: str) -> Any:
    """Load a file of torch's without running code from it, or raise a UserError with `remedy`."""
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
