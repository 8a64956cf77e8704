"""Imagined PPG sensors, as frequency responses in torch.

The cascade's shape learns through them, and the augmentations and corruptions use them too.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

MARGIN = 128  # samples mirrored at each end, so that a filter does not wrap round
BAND_HZ = 14  # the pulse's band, with its skirt
KNOTS, KNOT_SPACING_HZ = 5, 3
# The corners of a random sensor's filters, and the spread of the rest of its response.
HIGH_PASS_HZ, LOW_PASS_HZ, RIPPLE = (0.1, 3.1), (2.0, 24.0), 0.15


def sample_at(signal: Tensor, position: Tensor) -> Tensor:
    """Read a signal at fractional positions of its last axis, mirroring it beyond its ends."""
    last = signal.shape[-1] - 1
    position = last - (last - position.abs()).abs()
    left = position.long().clamp(0, last - 1)
    weight, left = position - left, left.expand(*signal.shape[:-1], -1)
    return torch.lerp(signal.gather(-1, left), signal[..., 1:].gather(-1, left), weight)


def uniform(ppg: Tensor, low: float, high: float, each: int = 1) -> Tensor:
    """Draw `each` uniform numbers for every record of `ppg`, shaped to multiply its windows."""
    return torch.empty(len(ppg), each, 1, device=ppg.device).uniform_(low, high)


def log_uniform(ppg: Tensor, low: float, high: float) -> Tensor:
    """Draw a number for every record of `ppg`, evenly in its logarithm."""
    return uniform(ppg, math.log(low), math.log(high)).exp()


def sensor_response(
    hz: Tensor, high_pass_hz: Tensor | float, low_pass_hz: Tensor | float
) -> Tensor:
    """Return the complex gain at `hz` of a first-order high-pass and a first-order low-pass."""
    damping = 1 / (1 + 1j * hz / low_pass_hz)
    coupling = 1j * hz / (1j * hz + high_pass_hz)
    return damping * coupling


def smooth_response(hz: Tensor, records: int, spread: float) -> Tensor:
    """Draw a complex gain at `hz` for each record, whose logarithm has this `spread`."""
    knots = torch.randn(records, 2, KNOTS, device=hz.device) * spread
    position = (hz / KNOT_SPACING_HZ).clamp(max=KNOTS - 1)
    curves = sample_at(knots, position.expand(records, 2, len(hz)))
    return torch.complex(curves[:, :1], curves[:, 1:]).exp()


def with_spectrum(
    ppg: Tensor, fs_hz: float, change: Callable[[Tensor, Tensor, int], Tensor]
) -> Tensor:
    """Return windows (records, windows, samples) whose spectrum in the pulse's band was changed.

    `change` gets that spectrum, its frequencies in Hz, and the length of the transform.
    """
    samples = ppg.shape[-1]
    size = 64 * math.ceil((samples + 2 * MARGIN) / 64)  # a prime length is slow to transform
    edges = (MARGIN, size - samples - MARGIN)
    padded = functional.pad(ppg - ppg.mean(-1, keepdim=True), edges, mode="reflect")
    bins = min(math.ceil(BAND_HZ * size / fs_hz), size // 2)
    hz = torch.arange(bins, device=ppg.device) * fs_hz / size
    spectrum = change(torch.fft.rfft(padded)[..., :bins], hz, size)
    return torch.fft.irfft(spectrum, size)[..., MARGIN : MARGIN + samples]


def through_random_sensors(ppg: Tensor, fs_hz: float) -> Tensor:
    """Show each window (batch, 1, samples) as if one random sensor were swapped for another.

    Monitors filter the PPG in ways that they do not publish. Undoing one filter and applying
    another sharpens a pulse as often as it blunts it, so a network cannot rely on either.
    """

    def random_sensor(hz: Tensor) -> Tensor:
        """Draw the response of a sensor for each window."""
        return sensor_response(hz, uniform(ppg, *HIGH_PASS_HZ), log_uniform(ppg, *LOW_PASS_HZ))

    def swap_sensors(spectrum: Tensor, hz: Tensor, _: int) -> Tensor:
        """Apply one sensor's response and undo another's."""
        hz = hz.clamp(min=1e-3)  # both have no gain at 0 Hz
        swap = random_sensor(hz) / random_sensor(hz)
        return spectrum * swap * smooth_response(hz, len(ppg), RIPPLE)

    return with_spectrum(ppg.float(), fs_hz, swap_sensors)
