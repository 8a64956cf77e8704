"""The experiments for Python. Each builds its command's config, and runs the same code."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from torch import nn

from ppg2abp.errors import UserError
from ppg2abp.evaluation.scores import Scores
from ppg2abp.experiments import compare as comparing
from ppg2abp.experiments import evaluate as evaluating
from ppg2abp.experiments.prepared_data import Data, data_settings, settings_of, settings_of_several
from ppg2abp.experiments.python_config import Overrides, config_for
from ppg2abp.experiments.settings import Config
from ppg2abp.inference.checkpoint import load_checkpoint
from ppg2abp.inference.predictor import Predictor
from ppg2abp.models.build import config_of

Folder = str | Path | None


def dataset(name: Any, root: Folder = None, *, settings: Overrides = None, **options: Any) -> Data:
    """Prepare and split a data set, as `data=NAME data.root=ROOT` does.

    `options` are the data set's own, such as `max_records`. `settings` takes any other override
    of `ppg2abp prepare`, such as {"split.seed": 1}.

    In place of a name, give recordings: {subject: a Recording or a list of them}, or a list in
    which each name is one subject. Or give a function, which is called with `root` and `options`
    and returns such recordings or a `Listing`.
    """
    data = Data(data_settings(name, root, options, settings))
    data._with_channels(())  # prepare it now, so that a fault is raised by this call
    return data


def train(
    data: Data, model: Any = None, *, output_dir: Folder = None, settings: Overrides = None
) -> Predictor:
    """Train a model as `ppg2abp train` does, and return it as `ppg2abp.load` would.

    `model` is a config's name, or an nn.Module class or instance. `settings` takes any override of
    the command, such as {"trainer.max_epochs": 2}; a new key starts with `+`.
    """
    from ppg2abp.experiments.train import run  # it needs Lightning, which is slow to import

    given: Config = {"output_dir": output_dir}
    if model is not None:
        given["model"] = model if isinstance(model, str | dict) else config_of(model)
    config = config_for("train", settings_of(data), given, settings)
    _, folder = run(config)
    return Predictor(load_checkpoint(folder, config["trust"]))


def evaluate(
    model: Predictor | str | Path,
    data: Data,
    *,
    calibration: str | None = None,
    part: str = "auto",
    output_dir: Folder = None,
    settings: Overrides = None,
    waves: bool = False,
) -> Scores:
    """Score a model beside the baselines, as `ppg2abp evaluate` does.

    `calibration` is `first`, `first_of_subject`, or a period such as `every_30min`. `part="auto"`
    scores every record, unless the data declares a test split or the model was trained on its
    train split; then it scores the test split. Files are written only with `output_dir`. With
    `waves`, the result has `waves` and `reference_waves`, a row for each of its `windows`.
    """
    trust = (settings or {}).get("trust")
    checkpoint = (
        model._checkpoint if isinstance(model, Predictor) else load_checkpoint(model, trust)
    )
    own = {key: value for key, value in settings_of(data).items() if key != "preprocess"}
    given = {"checkpoint": checkpoint.path, "calibration": calibration, "part": part}
    outputs = {"output_dir": output_dir, "waves": waves}
    config = config_for("evaluate", own, given, outputs, settings)
    return evaluating.run(config, checkpoint, write=config["output_dir"] is not None)[0]


def score(
    predictions: pd.DataFrame | str | Path,
    data: Data,
    *,
    calibration: str | None = None,
    part: str = "test",
    output_dir: Folder = None,
    settings: Overrides = None,
    waveforms: np.ndarray | str | Path | None = None,
    calibrate: bool = False,
) -> Scores:
    """Score another program's predictions, as `ppg2abp evaluate predictions=FILE` does.

    They need the columns record, start_s, sbp and dbp, for windows of `data.windows`. They may have
    90% intervals (sbp_low, sbp_high, dbp_low, dbp_high) and SDs (sbp_sd, dbp_sd). `waveforms` is an
    array or a .npy file with a wave in mmHg for each row. With `calibration`, they are taken to
    have used that schedule's readings already, unless `calibrate` asks us to apply those.
    """
    if not isinstance(predictions, pd.DataFrame | str | Path):
        raise UserError("Give the predictions as a DataFrame of record, start_s, sbp and dbp.")
    table = predictions if isinstance(predictions, pd.DataFrame) else None
    waves = None if isinstance(waveforms, str | Path) else waveforms
    given = {
        "predictions": predictions if table is None else None,
        "waveforms": waveforms if waves is None else None,
        "calibration": calibration,
        "calibrate": calibrate,
        "part": part,
        "output_dir": output_dir,
    }
    config = config_for("evaluate", settings_of(data), given, settings)
    return evaluating.run(config, None, table, config["output_dir"] is not None, waves)[0]


def _models_entry(model: Any) -> str | Config:
    """Turn an item of `compare`'s models into an entry of its config, which holds no objects."""
    entry = dict(model) if isinstance(model, dict) else {"model": model}
    if isinstance(entry.get("model", ""), str):
        return model
    return config_of(entry.pop("model")) | entry


def _compared_data(data: Data | Mapping[str, Data] | None, settings: Overrides) -> Config:
    """Return the settings that name the data of a comparison: one data set, several or none."""
    if isinstance(data, Mapping):
        return settings_of_several(data) | {"validation": "cross_dataset"}
    if isinstance(data, list | tuple):
        raise UserError("Several data sets need names. Give a dict, as {'icu': icu, 'ward': ward}.")
    if data is not None:
        return settings_of(data)
    if not {"experiment", "data"} & set(settings or {}):
        raise UserError("compare needs data. Give what ppg2abp.dataset returns, or a dict of such.")
    return {}


def compare(
    models: Sequence[Any],
    data: Data | Mapping[str, Data] | None = None,
    *,
    calibration: str | Sequence[str] | None = None,
    output_dir: Folder = None,
    settings: Overrides = None,
) -> Scores:
    """Cross-validate models on the same windows and folds, as `ppg2abp compare` does.

    An item of `models` is a config's name, an nn.Module class or instance, or one of those with
    settings of its own: {"model": "cascade", "name": "slow", "training": {"lr": 0.001}}. A loaded
    model is scored as it is.

    With a dict of named data sets, each model is fitted on each and scored on each, and the result
    is `scores.matrix`. Leave `data` out where an experiment names it, as in
    `settings={"experiment": "benchmark", "data.root": DIR}`.
    """
    items = [models] if isinstance(models, str | nn.Module) else list(models)
    fitted = [each for each in items if not isinstance(each, Predictor)]
    loaded = [each._checkpoint for each in items if isinstance(each, Predictor)]
    given: Config = {
        "models": [_models_entry(each) for each in fitted],
        "checkpoints": [each.path for each in loaded if each.path],
        "output_dir": output_dir,
    }
    if calibration is not None:  # or else an experiment's own stands
        given["calibration"] = calibration
    config = config_for("compare", _compared_data(data, settings), given, settings)
    return comparing.run(config, config["output_dir"] is not None, loaded)[0]
