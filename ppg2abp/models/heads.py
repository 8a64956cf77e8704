"""The pulse heads by the names that a config gives them."""

from ppg2abp.errors import unknown
from ppg2abp.pulse.cutter import locate_beats
from ppg2abp.pulse.heads import PulseHead, SechHead, SineHead

# Release 1.0.0 defined all of these here.
__all__ = ["PulseHead", "SechHead", "SineHead", "locate_beats", "make_head"]

HEADS: dict[str, type[PulseHead]] = {"sine": SineHead, "sech": SechHead}


def make_head(name: str, channels: int, fs_hz: float) -> PulseHead:
    """Build the pulse head that a config names, for a feature map with so many `channels`."""
    if name not in HEADS:
        raise unknown("head", name, HEADS)
    return HEADS[name](channels, fs_hz)
