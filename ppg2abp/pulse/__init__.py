"""Pulse models in PyTorch: layers that fit them to beats, and heads that predict them."""

from ppg2abp.pulse.cutter import BeatCutter
from ppg2abp.pulse.decomposition import PulseDecomposition
from ppg2abp.pulse.heads import SechHead, SineHead
from ppg2abp.pulse.layer import PulseFit
from ppg2abp.pulse.sine import AsymmetricSine

__all__ = ["AsymmetricSine", "BeatCutter", "PulseDecomposition", "PulseFit", "SechHead", "SineHead"]
