"""Files to recordings, with the format found from the content."""

from ppg2abp.readers.base import Options, Reader

__all__ = ["Options", "Reader"]
