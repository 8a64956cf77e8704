"""Handing freed memory back to the system."""

import ctypes
import sys
from contextlib import suppress

LARGE_WINDOWS = 1000  # a shorter recording leaves too little to be worth handing back


def release_freed() -> None:
    """Ask the C library to hand freed memory back to the system, on Linux.

    glibc keeps the gaps that large arrays leave, and over many pieces they add up.
    """
    if sys.platform == "linux":
        with suppress(AttributeError, OSError):  # another C library
            ctypes.CDLL(None).malloc_trim(0)
