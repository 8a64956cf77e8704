"""What a fine-tuned model keeps of its starting checkpoint's populations."""

import copy
from collections.abc import Mapping

import numpy as np
import pandas as pd

from ppg2abp.calibration.methods import Uncalibrated
from ppg2abp.calibration.population import Population, completed
from ppg2abp.data.dataset import Dataset
from ppg2abp.models.estimator import Estimator
from ppg2abp.training.held_out import HeldOut

MIN_HELD_OUT = 10  # people, for what is fitted on them to replace what the checkpoint knew
LEVEL_PEOPLE = 4  # the checkpoint's level weighs as much as this many of the study's people


def _move_level(population: Population, estimator: Estimator, train: Dataset) -> None:
    """Move a population's level towards that of the study's people, who all count alike."""
    part = HeldOut.of(estimator, train)
    result, rows, _, truth = part.scored(Uncalibrated(population))
    errors = truth - population.tracker.alone(result.evidence.trace[rows])
    people = pd.DataFrame(errors).groupby(part.subjects[rows]).mean()
    shift = people.sum().to_numpy() / (len(people) + LEVEL_PEOPLE)
    level = population.tracker.level
    level["intercept"] = np.add(level["intercept"], shift).tolist()


def inherited(
    fitted: Mapping[str, Population],
    start: Mapping[str, Population],
    estimator: Estimator,
    train: Dataset,
    held_out: Dataset,
) -> dict[str, Population]:
    """Choose a fine-tuned model's populations: as `fitted` on the study, or as at the `start`.

    A population is replaced only if enough people were held out. Otherwise the starting
    checkpoint's is kept, and its level is moved towards the study's.
    """
    found, at_start = dict(fitted), completed(start)
    for name in {**fitted, **start}:
        if len(held_out.usable_of(name).subjects) >= MIN_HELD_OUT:
            continue
        found[name] = kept = copy.deepcopy(at_start[name])
        kept.evidence = ""  # it was about other weights
        if not (own := train.usable_of(name)):
            continue
        if kept.subjects:
            _move_level(kept, estimator, own)
            if name not in start:  # it was derived, and counted people of another kind
                kept.subjects = len(own.subjects)
        else:  # it had met no such people, so only its intervals are worth keeping
            found[name] = copy.copy(fitted[name])
            found[name].intervals = kept.intervals
    return found
