"""What a model that is adapted on a few people keeps of its checkpoint."""

import copy

import numpy as np
import pytest

from ppg2abp.inference.checkpoint import load_checkpoint
from ppg2abp.training.inherit import inherited


def test_a_small_study_moves_the_level_and_a_large_one_replaces_it(
    trained, simulated_set, with_references
):
    start, name = load_checkpoint(trained), simulated_set.records["population"].iloc[0]
    start.populations[name].evidence = "About the starting weights."
    fitted = copy.deepcopy(start.populations)

    def adapted(train, held_out):
        return inherited(fitted, start.populations, start.estimator, train, held_out)[name]

    assert adapted(simulated_set, simulated_set) is fitted[name]
    raised = with_references(simulated_set, lambda table: 16)
    low, high = (adapted(data, data.part()) for data in (simulated_set, raised))
    shift = np.subtract(*(each.tracker.level["intercept"] for each in (high, low)))
    assert shift == pytest.approx([16 * 12 / (12 + 4)] * 2, abs=0.01)
    assert not high.evidence and start.populations[name].evidence
