"""The three networks in turn, on a batch of windows."""

import numpy as np

from ppg2abp.dsp.learnt.cycles import Cycles
from ppg2abp.dsp.learnt.kinds import IMPOSTORS, KINDS, kind_inputs
from ppg2abp.dsp.learnt.networks import Networks
from ppg2abp.dsp.learnt.rises import find_rises, rise_inputs
from ppg2abp.dsp.learnt.strips import Strips


class Findings:
    """The beats, each one's chance of being clean, and each window's chance of each kind."""

    def __init__(self, strips: Strips, networks: Networks) -> None:
        rises = find_rises(strips)
        chance = networks.probabilities("upstroke", rise_inputs(strips, rises))[:, 1]
        self.cycles = Cycles(strips, rises, chance)
        self.quality = networks.probabilities("quality", self.cycles.inputs())[:, 1]
        kinds = networks.probabilities("kind", kind_inputs(self.cycles, self.quality))
        self.pulse_score = kinds[:, KINDS.index("pulse")]
        self.inverted = kinds[:, KINDS.index("inverted")] > 0.5
        impostors = kinds[:, [KINDS.index(name) for name in IMPOSTORS]]
        self.impostor_score = impostors.sum(axis=1).clip(max=1)
        self.likeliest_impostor = np.array(IMPOSTORS, object)[impostors.argmax(axis=1)]
