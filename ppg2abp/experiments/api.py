"""The experiments for Python. Each builds its command's config, and runs the same code."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
from torch import nn

from ppg2abp.data.batches import WindowDataset
from ppg2abp.dsp.inputs import Inputs
from ppg2abp.errors import UserError, unknown
from ppg2abp.evaluation.scores import Scores
from ppg2abp.experiments import compare as comparing
from ppg2abp.experiments import evaluate as evaluating
from ppg2abp.experiments import prepare
from ppg2abp.experiments.config import GROUPS, Request, compose, quoted, search_path
from ppg2abp.experiments.settings import Config, DataSettings, RunSettings
from ppg2abp.files import plain, user_path
from ppg2abp.inference.checkpoint import load_checkpoint
from ppg2abp.inference.predictor import Predictor
from ppg2abp.inference.provenance import hashes_by_subject
from ppg2abp.models.build import config_of
from ppg2abp.validation import validated

Settings = Mapping[str, Any] | None
Folder = str | Path | None
RECIPE = ("loss", "optimizer", "scheduler", "augment", "callbacks")
SPLITS = ("train", "val", "test")


def _named(group: str, value: Any) -> Any:
    """A class or a function as its config. A run's config.yaml could not hold an object."""
    if inspect.isclass(value) or inspect.isfunction(value):
        target = f"{value.__module__}.{value.__qualname__}"
        if "<" not in target:  # a lambda, or one defined inside a function
            return {"_target_": target}
    elif isinstance(value, dict | list | None):
        return value
    raise UserError(
        f"settings: {group} cannot be this {type(value).__name__}. Give a config's name, a class "
        "or function that can be imported, or {'_target_': 'MODULE.NAME', 'ARGUMENT': ...}."
    )


def _config(command: str, *layers: Settings) -> Config:
    """Later layers win. A group's name chooses a config, also from the folder `config_dir`."""
    request = Request(command)
    for key, value in (item for layer in layers for item in plain(dict(layer or {})).items()):
        request.values.pop(key, None)
        if key == "config_dir":
            request.overrides.append(search_path(user_path(value).resolve()))
        elif key in GROUPS and isinstance(value, str):
            request.overrides = [o for o in request.overrides if not o.startswith(f"{key}=")]
            request.overrides.append(f"{key}={quoted(value)}")
        else:
            request.values[key] = _named(key, value) if key in RECIPE else value
    if "search" in (config := compose(request)):
        raise UserError("A search runs from the command line: ppg2abp train search=default.")
    return config


class Data:
    """A prepared and split data set, as `ppg2abp.dataset` returns it."""

    def __init__(self, settings: Mapping[str, Any]) -> None:
        self._config = _config("prepare", settings)
        self._data = validated(prepare.Settings, self._config).partition().data
        given = {key.lstrip("+").partition(".")[0] for key in settings}
        own = DataSettings.model_fields.keys() - RunSettings.model_fields.keys()
        # For an experiment. A checkpoint's own preprocessing stands unless another was given.
        names = [*own, *given.intersection(("preprocess", "quality"))]
        self._settings = {name: self._config[name] for name in names}

    def __repr__(self) -> str:
        counts = ", ".join(f"{len(self._data.part(name).subjects)} {name}" for name in SPLITS)
        return f"<{self._data.name}: {len(self._data)} records; subjects: {counts}>"

    @cached_property
    def windows(self) -> pd.DataFrame:
        """A row a window: record, subject, split, start_s, accepted, ref_sbp, ref_dbp and more."""
        return pd.concat(prepare.window_tables(self._data), ignore_index=True)

    def torch(
        self, split: str, inputs: Sequence[str] = (), past_windows: int = 4, cuff_readings: int = 1
    ) -> WindowDataset:
        """The accepted windows of a split that have a reference, as a torch Dataset of dicts.

        Each has `ppg` and `abp` (1, samples), `sbp`, `dbp`, `map`, the person's `age`, `male`,
        `height_cm` and `weight_kg` (NaN where unknown), `record`, `subject` and `start_s`.
        `inputs` adds any other input that a network can take, such as `ecg`. The person's earlier
        references, in mmHg, stand in for cuff readings.
        """
        if split not in SPLITS:
            raise unknown("split", split, SPLITS)
        names = [inputs] if isinstance(inputs, str) else inputs
        wanted, data = Inputs(("ppg", *names), past_windows, cuff_readings), self._data
        channels = [*data.recipe.channels, *wanted.channels]
        wanted = replace(wanted, names=(*wanted.names, *data.recipe.channels))
        if set(channels) != set(data.recipe.channels):
            data = (
                validated(prepare.Settings, self._config | {"channels": channels}).partition().data
            )
        if lacking := [name for name in wanted.lacking(data.records) if name in channels]:
            raise UserError(f"{data.name}: no accepted window has {lacking[0]}. Leave it out.")
        return WindowDataset(data.part(split), wanted)

    def export(self, output_dir: str | Path, overwrite: bool = False) -> None:
        """Write the accepted windows as windows.csv, with their signals as ppg.npy and abp.npy."""
        asked = {"output_dir": str(output_dir), "overwrite": overwrite, "export": True}
        prepare.run(self._config | asked)


def _of(data: Data) -> Config:
    if not isinstance(data, Data):
        raise UserError(f"data is a {type(data).__name__}. Give what ppg2abp.dataset returns.")
    return data._settings


def dataset(name: str, root: Folder = None, *, settings: Settings = None, **options: Any) -> Data:
    """Prepare and split a data set, as `data=NAME data.root=ROOT` does.

    `options` are the data set's own, such as `max_records`. `settings` takes any other override
    of `ppg2abp prepare`, such as {"split.seed": 1}.
    """
    own = {f"data.{key}": value for key, value in options.items()}
    return Data({"data": name, **({"data.root": root} if root else {}), **own, **(settings or {})})


def train(
    data: Data, model: Any = None, *, output_dir: Folder = None, settings: Settings = None
) -> Predictor:
    """Train a model as `ppg2abp train` does, and return it as `ppg2abp.load` would.

    `model` is a config's name, or an nn.Module class or instance. `settings` takes any override of
    the command, such as {"trainer.max_epochs": 2}; a new key starts with `+`.
    """
    from ppg2abp.experiments.train import run  # it needs Lightning, which is slow to import

    given: Config = {"output_dir": output_dir}
    if model is not None:
        given["model"] = model if isinstance(model, str | dict) else config_of(model)
    config = _config("train", _of(data), given, settings)
    _, folder = run(config)
    return Predictor(load_checkpoint(folder, config["trust"]))


def evaluate(
    model: Predictor | str | Path,
    data: Data,
    *,
    calibration: str | None = None,
    part: str = "auto",
    output_dir: Folder = None,
    settings: Settings = None,
) -> Scores:
    """Score a model beside the trivial guesses, as `ppg2abp evaluate` does.

    `calibration` is `first`, `first_of_subject`, or a period such as `every_30min`. `part="auto"`
    scores every record, unless the data declares a test split or the model was trained on its
    train split; then it scores the test split. Files are written only with `output_dir`.
    """
    trust = (settings or {}).get("trust")
    checkpoint = (
        model._checkpoint if isinstance(model, Predictor) else load_checkpoint(model, trust)
    )
    own = {key: value for key, value in _of(data).items() if key != "preprocess"}
    trained = set().union(*hashes_by_subject(data._data.part("train")).values())
    if part == "auto" and trained.intersection(checkpoint.provenance.subjects):
        part = "test" if data._data.part("test") else part
    given = {"checkpoint": checkpoint.path, "calibration": calibration, "part": part}
    config = _config("evaluate", own, given, {"output_dir": output_dir}, settings)
    return evaluating.run(config, checkpoint, write=config["output_dir"] is not None)[0]


def score(
    predictions: pd.DataFrame | str | Path,
    data: Data,
    *,
    calibration: str | None = None,
    part: str = "test",
    output_dir: Folder = None,
    settings: Settings = None,
) -> Scores:
    """Score another program's predictions, as `ppg2abp evaluate predictions=FILE` does.

    They need the columns record, start_s, sbp and dbp, for windows of `data.windows`. With
    `calibration`, they are taken to have used that schedule's readings already.
    """
    table = predictions if isinstance(predictions, pd.DataFrame) else None
    given = {"predictions": predictions if table is None else None, "calibration": calibration}
    given |= {"part": part, "output_dir": output_dir}
    config = _config("evaluate", _of(data), given, settings)
    return evaluating.run(config, None, table, write=config["output_dir"] is not None)[0]


def _entry(model: Any) -> str | Config:
    entry = dict(model) if isinstance(model, dict) else {"model": model}
    return (
        model if isinstance(entry.get("model", ""), str) else config_of(entry.pop("model")) | entry
    )


def compare(
    models: Sequence[Any],
    data: Data,
    *,
    calibration: str | Sequence[str] | None = None,
    output_dir: Folder = None,
    settings: Settings = None,
) -> Scores:
    """Cross-validate models on the same windows and folds, as `ppg2abp compare` does.

    An item of `models` is a config's name, an nn.Module class or instance, or one of those with
    settings of its own: {"model": "cascade", "name": "slow", "training": {"lr": 0.001}}. A loaded
    model is scored as it is.
    """
    items = [models] if isinstance(models, str | nn.Module) else list(models)
    fitted = [each for each in items if not isinstance(each, Predictor)]
    loaded = [each._checkpoint for each in items if isinstance(each, Predictor)]
    given = {
        "models": [_entry(each) for each in fitted],
        "checkpoints": [each.path for each in loaded],
        "calibration": calibration,
        "output_dir": output_dir,
    }
    config = _config("compare", _of(data), given, settings)
    return comparing.run(config, config["output_dir"] is not None, loaded)[0]
