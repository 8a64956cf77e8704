"""Networks in and out: ours by name, and anyone's as a model with our calibration."""

import tempfile
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from torch import nn

from ppg2abp.data.batches import Examples
from ppg2abp.data.dataset import Dataset
from ppg2abp.dsp.reference import SBP_RANGE_MMHG
from ppg2abp.errors import UserError, unknown
from ppg2abp.experiments.fitting import checked_model
from ppg2abp.experiments.prepared_data import Data, settings_of
from ppg2abp.experiments.python_config import config_for
from ppg2abp.files import fingerprint, packaged
from ppg2abp.inference.checkpoint import Checkpoint
from ppg2abp.inference.predictor import Predictor
from ppg2abp.inference.provenance import Provenance, hashes_by_subject
from ppg2abp.inference.trust import remember
from ppg2abp.models.build import CONFIG_ATTRIBUTE, build, config_of, model_class
from ppg2abp.models.devices import usable_device
from ppg2abp.models.estimator import check_finite
from ppg2abp.models.network import NetworkEstimator
from ppg2abp.training.fit import Fitted, check_channels, fit_calibration, make_checkpoint
from ppg2abp.training.trial import sample_of, try_network, warn_of_dropped_outputs

OUTSIDE_TRAINING = "a training outside ppg2abp"  # completes the audit's "NAME started from ..."


def list_models() -> list[str]:
    """Return the names that `create_model` takes."""
    names = []
    for file in sorted((packaged("configs") / "model").glob("*.yaml")):
        kind = model_class(yaml.safe_load(file.read_text(encoding="utf-8")))
        if isinstance(kind, type) and issubclass(kind, nn.Module):
            names.append(file.stem)
    return names


def create_model(name: str, **arguments: Any) -> nn.Module:
    """Build one of our networks, untrained, as `model=NAME` does. `arguments` change its config.

    It expects windows at 125 Hz; give one that has `fs_hz` the rate of any other preprocessing.
    """
    if name not in list_models():
        raise unknown("network", name, list_models())
    # With a +, a key may also be an argument that the config leaves at its default.
    changes = {f"+model.{key}": value for key, value in arguments.items()}
    config = config_for("pretrain", {"model": name}, changes)["model"]
    estimator = checked_model(config)
    assert isinstance(estimator, NetworkEstimator)
    network = estimator.members[0].network
    setattr(network, CONFIG_ATTRIBUTE, config)
    return network


def _as_estimator(module: nn.Module) -> tuple[dict[str, Any], NetworkEstimator, list[Dataset]]:
    """Copy a trained task or a bare network into an estimator on the CPU.

    Return its config, the estimator, and the data that it is known to have trained on.
    """
    from ppg2abp.training.task import PressureTask  # Lightning is slow to import

    if not isinstance(module, nn.Module):
        raise UserError(f"module is a {type(module).__name__}. Give a trained nn.Module.")
    task = module if isinstance(module, PressureTask) else None
    if task and not task.model.has_scaling:
        raise UserError("This PressureTask has not been trained. Fit it with a Trainer first.")
    try:
        config = config_of(task.network if task else module)
    except (RuntimeError, TypeError) as error:
        raise UserError(
            f"{type(module).__name__} cannot be copied ({str(error)[:120]}). Delete the attribute "
            "that stands in the way, such as a stored loss or an open file."
        ) from error
    estimator = build(config)
    assert isinstance(estimator, NetworkEstimator)
    member = estimator.members[0].cpu()
    if task:
        member.load_state_dict(task.model.state_dict())
    member.has_scaling = True  # a bare network keeps centre 0 and spread 1, which means mmHg
    return config, estimator, task._trained_on if task else []


def _check_answers_in_mmhg(name: str, estimator: NetworkEstimator, train: Dataset) -> None:
    """Refuse a network that fails on these windows, or whose SBP cannot be in mmHg."""
    sample = sample_of(Examples(train.sample(100), estimator.inputs))
    warn_of_dropped_outputs(name, try_network(estimator.members[0], sample, None))
    estimate = estimator.levels(train.sample(100).accepted().blind())
    check_finite(estimate, name, estimator)
    sbp = estimate.sbp
    if not SBP_RANGE_MMHG[0] / 2 < np.median(sbp) < 2 * SBP_RANGE_MMHG[1]:
        raise UserError(
            f"{name} gives an SBP of about {np.median(sbp):.3g}, and a bare module must answer in "
            "mmHg. If a PressureTask trained it, give the task."
        )


def _provenance(trained_on: list[Dataset], val: Dataset) -> Provenance:
    """Record whom an outside training is known to have met, and that there may be others."""
    seen = Provenance(outside=[OUTSIDE_TRAINING])
    for data in trained_on:
        seen = seen.after(data)
    met = [who for who, names in hashes_by_subject(val).items() if names & set(seen.subjects)]
    if met:
        warnings.warn(
            f"The task was trained on {len(met)} of this data's val subjects, so its intervals "
            "will be too narrow. Give from_module the data that it was trained with.",
            stacklevel=3,
        )
    return seen


def _fingerprint(checkpoint: Checkpoint) -> str:
    """Return the fingerprint that the checkpoint's file will have, which a calibration records."""
    with tempfile.TemporaryDirectory() as folder:
        checkpoint.save(file := Path(folder, "model.ckpt"))
        return fingerprint(file)


def from_module(
    module: nn.Module, data: Data, *, name: str | None = None, device: str = "cpu"
) -> Predictor:
    """Make a model, as `ppg2abp.load` returns one, of a copy of a network that you have trained.

    `module` is a `PressureTask`, or any nn.Module that answers in mmHg. It is taken to have
    trained on the train split of `data`, whose preprocessing and gate the model gets. The
    calibration and the intervals are fitted on the val subjects, with the network on `device`.
    The leak audit notes that it cannot know whom else the network has met.
    """
    settings_of(data)
    config, estimator, trained_on = _as_estimator(module)
    config["name"] = name or config["name"]
    whole = data._with_channels(estimator.inputs.channels)
    train, val = whole.part("train"), whole.part("val")
    if not train.having("usable"):
        raise UserError(
            f"{whole.name}: the train split has no accepted window with a usable reference. "
            "Give the data that the network was trained on."
        )
    check_channels(estimator, train)
    _check_answers_in_mmhg(config["name"], estimator, train.having("usable"))
    estimator.to(usable_device(device))
    fitted = Fitted(estimator, train, val, [])
    populations, _ = fit_calibration(fitted, source_weights={}, start=None)
    checkpoint = make_checkpoint(config, fitted, populations, _provenance(trained_on, val))
    remember(config)
    return Predictor(replace(checkpoint, fingerprint=_fingerprint(checkpoint)))
