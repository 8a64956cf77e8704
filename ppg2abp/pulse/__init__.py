"""Differentiable layers that fit a pulse model to every beat of a batch."""

from ppg2abp.pulse.decomposition import PulseDecomposition
from ppg2abp.pulse.layer import PulseFit
from ppg2abp.pulse.sine import AsymmetricSine

__all__ = ["AsymmetricSine", "PulseDecomposition", "PulseFit"]
