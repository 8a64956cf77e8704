"""Regressions of pressure on pulse features: the papers' own, and Ridge on all of them."""

from ppg2abp.models.regression.base import Regression
from ppg2abp.models.regression.papers import RTBP, AmplitudeRatio, BestSubset, SinBPD, SinBPM
from ppg2abp.models.regression.ridge import CalibratedRidge, Ridge

__all__ = [
    "RTBP",
    "AmplitudeRatio",
    "BestSubset",
    "CalibratedRidge",
    "Regression",
    "Ridge",
    "SinBPD",
    "SinBPM",
]
