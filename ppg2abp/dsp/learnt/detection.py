"""The three networks, run in turn on a batch of windows."""

import numpy as np

from ppg2abp.dsp.learnt.beat_features import DetectedBeats, quality_inputs
from ppg2abp.dsp.learnt.networks import Networks
from ppg2abp.dsp.learnt.slope_peaks import find_slope_peaks, upstroke_inputs
from ppg2abp.dsp.learnt.slopes import Slopes
from ppg2abp.dsp.learnt.window_features import kind_inputs

IMPOSTORS = ("ecg", "artificial", "breathing", "movement", "no_pulse")
# A pulse is `spoilt` where under half of the window is clean.
KINDS = ("pulse", "spoilt", "inverted", *IMPOSTORS)


class Detection:
    """What the networks find in a batch: the beats, their `quality`, and what each window holds.

    An impostor is a signal that is no pulse at all.
    """

    def __init__(self, slopes: Slopes, networks: Networks) -> None:
        peaks = find_slope_peaks(slopes)
        chance = networks.probabilities("upstroke", upstroke_inputs(slopes, peaks))[:, 1]
        self.beats = DetectedBeats(slopes, peaks, chance)
        self.quality = networks.probabilities("quality", quality_inputs(self.beats))[:, 1]
        kinds = networks.probabilities("kind", kind_inputs(self.beats, self.quality))
        self.pulse_score = kinds[:, KINDS.index("pulse")]
        self.inverted = kinds[:, KINDS.index("inverted")] > 0.5
        impostors = kinds[:, [KINDS.index(name) for name in IMPOSTORS]]
        self.impostor_score = impostors.sum(axis=1).clip(max=1)
        self.likeliest_impostor = np.array(IMPOSTORS, object)[impostors.argmax(axis=1)]
