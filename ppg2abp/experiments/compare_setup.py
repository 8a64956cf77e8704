"""What a comparison settles before it fits: its settings, its checkpoints and its subjects."""

import re
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, PositiveInt

from ppg2abp.data.dataset import Dataset
from ppg2abp.data.partition import Folds, Partition, scheme_folds
from ppg2abp.data.schemes import Scheme
from ppg2abp.errors import Note, UserError, applying
from ppg2abp.evaluation.scored_models import ScoredModel, distinct, same_length, scorable
from ppg2abp.experiments.candidates import Candidate, prepared_as
from ppg2abp.experiments.fitting import FittingSettings
from ppg2abp.experiments.folder import RunFolder
from ppg2abp.experiments.settings import Config
from ppg2abp.inference.checkpoint import Checkpoint, load_checkpoint


class Settings(FittingSettings):
    models: list[Config]
    checkpoints: list[str] | None
    validation: list[str] | str
    folds: int | None = Field(ge=2)
    calibration: list[str | None] | str | None
    part: Literal["train_val", "test", "all"]
    seeds: int = Field(ge=1, le=100)
    learning_curve: list[Annotated[int, Field(ge=2)]] | None
    keep_folds: bool
    figures: Literal["svg", "pdf"] | None
    paper: Config | None
    runs: str | None
    max_scored_windows: PositiveInt | None
    benchmark: PositiveInt | None
    corruptions: Config | None = None

    def several(self, key: str) -> list[Any]:
        """Return a setting that may be one value or several as a list, without repeats."""
        if (values := getattr(self, key)) == []:
            raise UserError(f"{key} is an empty list. See `ppg2abp compare --help`.")
        return list(dict.fromkeys(values)) if isinstance(values, list) else [values]


def checkpoints_of(
    settings: Settings, candidates: list[Candidate], loaded: Sequence[Checkpoint]
) -> list[ScoredModel]:
    """Return the finished models that are scored as they are, each under a name of its own.

    Those are the files in `checkpoints`, unless `loaded` has them, and any loaded without a file.
    """
    by_path = {str(each.path): each for each in loaded}
    checkpoints = [
        by_path.get(given) or load_checkpoint(given, settings.trust)
        for given in settings.checkpoints or []
    ]
    checkpoints += [each for each in loaded if each.path is None]
    frozen, taken = list[ScoredModel](), [each.name for each in candidates]
    for checkpoint in checkpoints:
        scorable(checkpoint.label, checkpoint.preprocess, settings.preprocess)
        if gpu := settings.trainer.gpu():
            checkpoint.estimator.to(gpu)
        taken.append(distinct(checkpoint.label, taken))
        frozen.append(ScoredModel.of(checkpoint, taken[-1], had_train=settings.part == "test"))
    if not taken:
        raise UserError("Only baselines to compare. Give models=[...] or checkpoints=[...].")
    return frozen


def prepare_models(
    settings: Settings, candidates: list[Candidate], frozen: list[ScoredModel], data: Dataset
) -> list[str]:
    """Give each model the windows as it prepares them. Return notes on what sets any apart."""
    notes, shared = list[str](), settings.preprocess
    recipes = {each.name: each.settings.preprocess for each in candidates}
    for candidate in candidates:
        candidate.prepare(data)
    for each in frozen:
        assert each.checkpoint is not None
        recipes[each.name] = scorable(each.name, each.checkpoint.preprocess, shared)
        if recipes[each.name] != shared:
            each.data = prepared_as(recipes[each.name], {}, data, settings)
        text = f"{each.name} is a checkpoint: it was not refitted, so the folds do not change it."
        notes.append(Note("frozen", text))
    for name, own in recipes.items():
        if not same_length(own, shared):
            text = (
                f"{name} has windows of {own.window_s:g} s. Each scored window of "
                f"{shared.window_s:g} s takes the estimate of the nearest one."
            )
            notes.append(Note("other_length", text))
    return notes


def load_partition(settings: Settings, channels: list[str]) -> Partition:
    """Load the data with these further channels, and split its subjects."""
    if settings.split.by != "subject":
        raise UserError("compare makes its own folds. Use validation=left_one_out, not split.by.")
    whole = settings.load(settings.preprocess, settings.quality, channels)
    return Partition.draw(whole, settings.split)


def compared_part(settings: Settings, partition: Partition) -> tuple[Dataset, list[str]]:
    """Return the part of the data to compare on, and a note on its test subjects."""
    whole = partition.data
    parts = {
        "train_val": partition.pool(),
        "test": partition.data.part("test"),
        "all": partition.data,
    }
    if not (data := parts[settings.part]):
        raise UserError(f"{whole.name}: has no {settings.part} subjects. Use part=all.")
    if not data.having("usable"):
        raise UserError(
            f"{data.name}: no accepted window has a usable reference. "
            "Run `ppg2abp prepare` on the data to see what was dropped."
        )
    count = len(whole.subjects) - len(parts["train_val"].subjects)
    if settings.part == "train_val":
        text = f"The {count} test subject(s) were left out."
    else:
        text = f"The {count} test subject(s) are included: choose no model by this."
    return data, [Note("test_subjects", text)] if count else []


def seeds_used(settings: Settings, candidates: list[Candidate]) -> list[int]:
    """Return the seeds to fit with. Only networks vary with the seed, so others need just one."""
    count = settings.seeds if any(each.is_network for each in candidates) else 1
    return list(range(settings.seed, settings.seed + count))


def seed_notes(settings: Settings, candidates: list[Candidate]) -> list[str]:
    """Say where the number of seeds is too small to trust, or has no effect."""
    if not any(each.is_network for each in candidates):
        text = "Only networks vary with the seed, so these models were fitted once."
        has_no_effect = settings.seeds > 1 and not settings.learning_curve
        return [Note("no_network", text)] if has_no_effect else []
    if settings.seeds == 1:
        text = (
            "Each network was trained with one seed, so no interval allows for the luck of a "
            "training. seeds=5 does."
        )
        return [Note("one_seed", text)]
    instances = ", ".join(each.name for each in candidates if "_instance_" in each.config)
    notes = {
        "few_seeds": (
            settings.seeds < 4,
            f"{settings.seeds} seeds say little of their spread, which widens the intervals.",
        ),
        "same_start": (
            instances,
            f"{instances}: every seed starts from the weights of the given instance, so the "
            "intervals understate the luck of a training. Give its class instead.",
        ),
    }
    return applying(notes)


def folds_by_scheme(
    settings: Settings, schemes: list[Scheme], partition: Partition, data: Dataset
) -> list[Folds]:
    """Cut the folds of each scheme. With `part=test`, one across subjects has only that split."""
    return [
        partition.test_fold(scheme)
        if settings.part == "test" and not scheme.personal
        else scheme_folds(data, scheme, settings.folds)
        for scheme in schemes
    ]


def keep_networks(folder: RunFolder, networks: dict[str, Path]) -> None:
    """Copy the folds' checkpoints among the run's files, under names that any disk takes."""
    for name, checkpoint in networks.items():
        file_name = re.sub(r"[^\w+-]", "_", name)
        shutil.copyfile(checkpoint, folder.file(f"{file_name}.ckpt"))
