"""Refusing a file that is damaged, cut short or too large, in one line."""

import gzip
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ppg2abp.errors import UserError

MAX_SAMPLES = 200_000_000


@contextmanager
def decoding(path: Path, kind: str) -> Iterator[None]:
    """Turn any error in reading a file of this `kind` into one line that calls it damaged.

    The formats' libraries signal a bad file with any exception at all.
    """
    try:
        yield
    except (UserError, MemoryError, PermissionError):
        raise
    except Exception as error:
        raise UserError(
            f"{path}: the {kind} file is truncated or damaged "
            f"({str(error)[:120] or type(error).__name__}). Copy or export it again."
        ) from error


def check_size(path: Path, limit_bytes: int) -> None:
    """Refuse a file that is larger than its format's limit."""
    if (size := path.stat().st_size) > limit_bytes:
        raise UserError(
            f"{path}: is {size / 2**20:,.0f} MiB, past the limit of {limit_bytes >> 20:,} MiB for "
            "its format. Split it, or export fewer signals."
        )


def check_gzip(path: Path, limit_bytes: int) -> None:
    """Refuse a gzip file that unpacks past the limit, keeping none of it in memory.

    A file that is cut short raises EOFError.
    """
    size = 0
    with gzip.open(path) as file:
        while block := file.read(2**22):
            if (size := size + len(block)) > limit_bytes:
                raise UserError(
                    f"{path}: unpacks to more than the limit of {limit_bytes >> 20:,} MiB. "
                    "Split it into shorter recordings."
                )


def check_samples(path: Path, samples: float) -> None:
    """Refuse a signal of more samples than the limit, before memory is taken for it."""
    if samples > MAX_SAMPLES:
        raise UserError(
            f"{path}: has a signal of {samples:,.0f} samples, past the limit of {MAX_SAMPLES:,}. "
            "Split it into shorter recordings, or export it at a lower rate."
        )
