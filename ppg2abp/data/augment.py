"""Training-time changes that make a bedside PPG look like another device's or person's.

The corruptions of an evaluation imitate devices with the same functions.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from ppg2abp.data.batches import (
    NAMES,
    TARGETS,
    Batch,
    cropped,
    with_separate_targets,
    with_stacked_targets,
)
from ppg2abp.dsp.inputs import PULSES, SIGNALS
from ppg2abp.errors import UserError
from ppg2abp.pulse.sensors import (
    log_uniform,
    sample_at,
    sensor_response,
    smooth_response,
    uniform,
    with_spectrum,
)
from ppg2abp.targets import parameters

WANDER_HZ, NOISE_HZ = 0.6, 10.0  # the upper ends of their bands


def band_limit(hz: Tensor, edge_hz: Tensor | float) -> Tensor:
    """Return the gain at `hz` of the steep low-pass, with no delay, that a wristband ends with."""
    return 1 / (1 + (hz / edge_hz) ** 8)


def noise_spectrum(hz: Tensor, wander: Tensor | float, noise: Tensor | float) -> Tensor:
    """Return the strength at `hz` of baseline wander and of noise in the pulse's band together."""
    return torch.where(hz < WANDER_HZ, wander, 0.0) + torch.where(hz < NOISE_HZ, noise / 4, 0.0)


def filmed(ppg: Tensor, frame_samples: Tensor, jitter: Tensor) -> Tensor:
    """Sample a PPG as a camera would, and resample it as if the frames had been even.

    A frame is due every `frame_samples`. `jitter` has how late each one is taken, in frames.
    """
    samples = ppg.shape[-1]
    frames = torch.arange(jitter.shape[-1], device=ppg.device)
    film = sample_at(ppg, ((frames + jitter) * frame_samples).clamp(0, samples - 1))
    frame_of_sample = torch.arange(samples, device=ppg.device) / frame_samples
    return sample_at(film, frame_of_sample.expand_as(ppg))


@dataclass(frozen=True)
class Augment:
    """A record's windows share one imagined device, and all its signals one stretch of time.

    `device` and `frame_rate` are shares of records; `wander` and `noise` are relative to the
    pulse's height; `stretch` is the largest change of heart rate; `shape` is the spread of a
    random smooth frequency response, which hides whose pulse it is.
    """

    device: float = 0.0
    frame_rate: float = 0.0
    wander: float = 0.0
    noise: float = 0.0
    stretch: float = 0.0
    shape: float = 0.0

    def __call__(self, batch: Batch, fs_hz: float) -> Batch:
        """Stretch all of a batch's signals in time, and pass its pulses through the devices."""
        if self == Augment():
            return batch
        shape = (len(batch["ppg"]) // batch["group"], -1, batch["ppg"].shape[-1])
        signals = {name: batch[name].reshape(shape) for name in (*SIGNALS, "abp") if name in batch}
        if self.stretch:
            ppg = signals["ppg"]
            index = torch.arange(ppg.shape[-1], device=ppg.device, dtype=ppg.dtype)
            position = index * uniform(ppg, -self.stretch, self.stretch).exp()
            signals = {name: sample_at(signal, position) for name, signal in signals.items()}
        pulses = {name: signal for name, signal in signals.items() if name in PULSES}
        in_step = "ecg" in batch or "acc" in batch
        seen = self._sensed(torch.cat(list(pulses.values()), 1), fs_hz, in_step)
        signals |= zip(pulses, seen.split([s.shape[1] for s in pulses.values()], 1), strict=True)
        return batch | {name: signal.reshape(batch[name].shape) for name, signal in signals.items()}

    def _sensed(self, ppg: Tensor, fs_hz: float, in_step: bool) -> Tensor:
        """Return (records, windows, samples) as the imagined devices give them, scaled to 0..1."""
        if count := round(self.frame_rate * len(ppg)):
            ppg = torch.cat([self._filmed(ppg[:count], fs_hz), ppg[count:]])
        if self.device or self.shape or self.wander or self.noise:
            ppg = self._filtered(ppg, fs_hz, in_step)
        low, high = ppg.amin(-1, keepdim=True), ppg.amax(-1, keepdim=True)
        return (ppg - low) / (high - low + 1e-8)

    def _filtered(self, ppg: Tensor, fs_hz: float, in_step: bool) -> Tensor:
        """Pass each record's windows through a random frequency response, and add noise.

        To stay `in_step` with a channel that does not pass through it, the response has no delay.
        """
        records, windows, _ = ppg.shape

        def change(spectrum: Tensor, hz: Tensor, size: int) -> Tensor:
            """Apply the device's response and the smooth one, and add wander and noise."""
            if self.device:
                chosen = uniform(ppg, 0, 1) < self.device
                damping_hz = log_uniform(ppg, 2.5, 20)  # a wrist's
                response = sensor_response(hz, uniform(ppg, 0.01, 0.5), damping_hz)
                response = torch.where(chosen, response * band_limit(hz, uniform(ppg, 5, 12)), 1)
                spectrum = spectrum * (response.abs() if in_step else response)
            if self.shape:
                response = smooth_response(hz, records, self.shape)
                spectrum = spectrum * (response.abs() if in_step else response)
            if self.wander or self.noise:
                wander = self.wander * uniform(ppg, 0, 1, windows)
                strength = noise_spectrum(hz, wander, self.noise * uniform(ppg, 0, 1, windows))
                spectrum = spectrum + torch.randn_like(spectrum) * strength * size / 3.5
            return spectrum

        return with_spectrum(ppg, fs_hz, change)

    @staticmethod
    def _filmed(ppg: Tensor, fs_hz: float) -> Tensor:
        """Sample the PPG as a camera would, at 25-64 Hz with uneven frames, and resample it."""
        records, windows, samples = ppg.shape
        frame_samples = fs_hz / uniform(ppg, 25, 64)
        most_frames = math.ceil(samples * 64 / fs_hz) + 2
        jitter = 0.1 * torch.randn(records, windows, most_frames, device=ppg.device)
        return filmed(ppg, frame_samples, jitter)


def _augmented(batch: Batch, augment: Callable[..., Any], fs_hz: float) -> Batch:
    """Apply an augmentation. One that names `batch` changes that, and any other the PPG alone."""
    taken = parameters(augment.forward if isinstance(augment, nn.Module) else augment)
    rate = {"fs_hz": fs_hz} if "fs_hz" in taken else {}
    if "batch" in taken:
        changed = augment(batch=batch, **rate)
    else:
        changed = {"ppg": augment(batch["ppg"], **rate)}
    ppg = changed.get("ppg") if isinstance(changed, Mapping) else None
    if not isinstance(ppg, Tensor) or ppg.shape != batch["ppg"].shape:
        raise UserError(
            "augment must return the PPG in the shape that it was given, in a dict if it "
            "takes `batch`. Correct it."
        )
    return batch | dict(changed)


def training_view(
    batch: Batch, crop_samples: int | None, augment: Callable[..., Any] | None, fs_hz: float
) -> Batch:
    """Crop a batch's signals at one random place, and augment them.

    The augmentation gets the tensors and `group`, with the reference as `pressures` and `abp`.
    """
    if crop_samples is None and augment is None:
        return batch
    samples = batch["ppg"].shape[-1]
    kept = min(crop_samples or samples, samples)
    # A stretch that speeds the pulse up reads past the samples that are kept.
    stretch = augment.stretch if isinstance(augment, Augment) else 0
    drawn = min(samples, round(kept * (1 + 1.5 * stretch)))
    start = int(torch.randint(samples - drawn + 1, ()))
    view = cropped(batch, start, drawn)
    if augment is not None:
        left_out = (*NAMES, *TARGETS, "labels", "start_s")
        given = {k: value for k, value in with_stacked_targets(view).items() if k not in left_out}
        view |= with_separate_targets(_augmented(given, augment, fs_hz))
    return cropped(view, 0, kept)
