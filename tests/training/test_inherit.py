"""What a model that is adapted on a few people keeps of its checkpoint."""

import copy
from dataclasses import replace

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


def test_an_ambulatory_study_starts_from_the_awake_people_and_keeps_them(simulated_set):
    start, people = load_checkpoint("ridge_calibrated_v2"), simulated_set.where([0, 1])
    study = replace(people, records=people.records.assign(population="ambulatory"))
    fitted = {name: start.every_population[name] for name in ("ambulatory", "bedside")}
    found = inherited(fitted, start.populations, start.estimator, study, study.part())
    before, ambulatory = start.populations["awake"].tracker, found["ambulatory"]
    assert found["awake"].tracker == before and ambulatory.tracker.level != before.level
    assert ambulatory.tracker.cuff_sd == [5, 4] and ambulatory.subjects == 2
