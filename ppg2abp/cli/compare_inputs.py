"""The models, checkpoints and subjects that a comparison's config names."""

from typing import Any

import numpy as np

from ppg2abp.cli import inputs
from ppg2abp.cli.config import Config
from ppg2abp.cli.console import say
from ppg2abp.cli.folder import RunFolder
from ppg2abp.data.dataset import Dataset
from ppg2abp.data.prepare import Recipe
from ppg2abp.data.splits import Split, assign
from ppg2abp.dsp.preprocess import Preprocess
from ppg2abp.dsp.windows import Windows
from ppg2abp.errors import UserError, unknown
from ppg2abp.evaluation.entrants import Candidate, TrainNetwork, preprocess_for, same_times
from ppg2abp.evaluation.evaluate import distinct
from ppg2abp.inference.checkpoint import Checkpoint, load_checkpoint, locate
from ppg2abp.inference.provenance import Provenance
from ppg2abp.models.build import build
from ppg2abp.models.estimator import Estimator
from ppg2abp.models.protocol import period_s
from ppg2abp.models.trivial import Trivial

PARTS = ("train_val", "test", "all")


def several(config: Config, key: str) -> list[Any]:
    """A setting that is one value or a list, without repeats."""
    values = config[key] if isinstance(config[key], list) else [config[key]]
    if not values:
        raise UserError(f"{key} is an empty list. See `ppg2abp compare --help`.")
    return [value for place, value in enumerate(values) if value not in values[:place]]


def calibrations(config: Config) -> list[str]:
    names = [name if period_s(name) else "none" for name in several(config, "calibration")]
    return list(dict.fromkeys(names))


def entrants(config: Config) -> tuple[list[Candidate], dict[str, tuple[Checkpoint, Preprocess]]]:
    """The models to fit, and each checkpoint with the settings that prepare its windows."""
    candidates, checkpoints = [], {}
    taken: list[str] = []
    for model in config["models"]:
        if not isinstance(start := build(model), Trivial):  # those are in every table anyway
            taken.append(distinct(str(model["name"]), taken))
            candidates.append(Candidate(taken[-1], model, start))
    shared = inputs.recipe(config).preprocess
    for given in map(str, config["checkpoints"] or []):
        checkpoint, path = load_checkpoint(given, config["trust"]), locate(given).resolve()
        taken.append(distinct(path.parent.name if path.stem == "model" else path.stem, taken))
        checkpoints[taken[-1]] = checkpoint, preprocess_for(given, checkpoint, shared)
    if not taken:
        raise UserError("Only trivial guesses to compare. Give models=[...] or checkpoints=[...].")
    return candidates, checkpoints


def subjects(config: Config) -> tuple[Dataset, list[str]]:
    """The part of the data to compare on, and what was left out of it."""
    part, split = config["part"], inputs.section(Split, config, "split")
    if part not in PARTS:
        raise unknown("part", part, PARTS)
    if split.by != "subject":
        raise UserError("compare makes its own folds. Use validation=left_one_out, not split.by.")
    data = inputs.dataset(config, inputs.recipe(config))
    if split != Split():
        data = assign(data, split)
    subject, notes = data.table["subject"], []
    test = subject.isin(subject[data.table["split"].isin(["test", "unused"])]).to_numpy()
    chosen = {"train_val": ~test, "test": test, "all": np.ones_like(test)}[part]
    if not chosen.any():
        raise UserError(f"{data.name}: has no {part} subjects. Use part=all.")
    if count := subject[test].nunique():
        fate = "were left out" if part == "train_val" else "are included: choose no model by this"
        notes.append(f"The {count} test subject(s) {fate}.")
    data = data.where(chosen)
    if not data.windows.table["ref_sbp"].notna().any():
        raise UserError(
            f"{data.name}: no accepted window has a usable reference. "
            "Run `ppg2abp prepare` on the data to see what was dropped."
        )
    return data, notes


def prepared_as(config: Config, name: str, preprocess: Preprocess, windows: Windows) -> Windows:
    """The same windows under other settings. The comparison's gate has chosen them already."""
    if preprocess == inputs.recipe(config).preprocess:
        return windows
    other = inputs.dataset(config, Recipe(preprocess, {}, config["max_windows_per_record"]))
    return same_times(name, windows, other.windows)


def network_trainer(
    config: Config, folder: RunFolder, candidates: list[Candidate], data: Dataset
) -> TrainNetwork:
    """Trains as `ppg2abp train` does, with val subjects drawn from the fold's training subjects."""
    names = [candidate.name for candidate in candidates]
    split = Split(
        seed=config["split"]["seed"], val_fraction=config["split"]["val_fraction"], test_fraction=0
    )

    def train(candidate: Candidate, windows: Windows, fold: str) -> Estimator:
        # Lightning is slow to import, and regressions do without it.
        from ppg2abp.cli.fitting import make_loop
        from ppg2abp.training.fit import fit_weights, make_checkpoint

        state = folder.resume / f"model{names.index(candidate.name)}-{fold}"
        finished = state.with_suffix(".ckpt")
        if finished.is_file():
            say(f"{candidate.name}, {fold}: already trained")
            return load_checkpoint(finished, candidate.config["_target_"]).estimator
        say(f"{candidate.name}, {fold}: training")
        own = Dataset(data.name, windows.table, windows).with_splits([""] * len(windows))
        own = assign(own, split)
        estimator, folds = fit_weights(candidate.start, own, make_loop(config, state))
        recipe = inputs.recipe(config)
        checkpoint = make_checkpoint(candidate.config, estimator, folds, own, recipe, Provenance())
        checkpoint.save(finished)
        return estimator

    return train
