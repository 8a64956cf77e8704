"""The checkpoint file: a model with everything needed to feed it and to judge it.

It holds tensors and built-in types only, and loads with `weights_only=True`.
"""

from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from torch import nn

from ppg2abp import __version__
from ppg2abp.calibration import methods
from ppg2abp.calibration.intervals import Intervals
from ppg2abp.calibration.own_method import CuffMethod, OwnMethod
from ppg2abp.calibration.population import OWN_LEVEL, Population, completed, start_tracker
from ppg2abp.dsp.inputs import Inputs
from ppg2abp.dsp.preprocess import Preprocess
from ppg2abp.errors import NotFoundError, UserError, unknown
from ppg2abp.files import fingerprint, user_path
from ppg2abp.inference.behaviour import behaviour, edited, on_example
from ppg2abp.inference.named_files import with_files
from ppg2abp.inference.novelty import Novelty
from ppg2abp.inference.provenance import Provenance
from ppg2abp.inference.shipped import DEFAULT, shipped, shipped_file
from ppg2abp.inference.tensor_files import load_tensors, save_tensors
from ppg2abp.inference.trust import Trust, check_trust, outside_nodes
from ppg2abp.models.average_beat import AverageBeat
from ppg2abp.models.build import build
from ppg2abp.models.estimator import Estimator
from ppg2abp.models.network import NetworkEstimator
from ppg2abp.models.trivial import Baselines

FORMAT_VERSION = 2
CUFF_METHODS = ("auto", "model", "tracker", "offset", "scaling")


@dataclass
class Checkpoint:
    """`populations` has those that are stored, the model's own first.

    Format 1 knew none: it has `recent_readings` or no calibration of its own.
    """

    model: dict[str, Any]  # its config: name, _target_ and arguments
    estimator: Estimator
    preprocess: Preprocess
    quality: dict[str, Any]
    populations: dict[str, Population]
    novelty: Novelty
    provenance: Provenance
    format_version: int = FORMAT_VERSION
    recent_readings: dict[str, Any] | None = None
    fingerprint: str = ""  # of the file that it was loaded from
    path: Path | None = None
    files: dict[str, Any] = field(default_factory=dict)  # the weights that `model` names by path
    notes: list[str] = field(default_factory=list)  # for whoever uses it
    average_beat: AverageBeat | None = None  # of its training data; releases before 1.2 kept none
    wave_checks: dict[str, Any] | None = None  # how its wave fared on held-out people

    @property
    def name(self) -> str:
        return str(self.model["name"])

    @property
    def label(self) -> str:
        """A short name to show for it: its file's stem, or the folder's name for a `model.ckpt`.

        One that was not loaded from a file goes by its model's name.
        """
        if self.path is None:
            return self.name
        return self.path.resolve().parent.name if self.path.stem == "model" else self.path.stem

    @cached_property
    def every_population(self) -> dict[str, Population]:
        """The stored populations, and any that is derived from one of them."""
        return completed(self.populations)

    @cached_property
    def own_outputs(self) -> list[str]:
        """The names of the columns that the model adds to windows.csv, such as its heads'."""
        estimate = on_example(self.estimator, self.preprocess)
        return [] if estimate is None else list(estimate.columns)

    def method(self, name: CuffMethod, population: str) -> methods.Method:
        """Return the method by which cuff readings will calibrate this model's estimates.

        `name` is the user's `cuff_method`, and `population` the kind of person. A function is a
        user's own method. `auto` and `model` prefer the model's own use of readings, and else take
        the tracker, or an older method for a checkpoint of format 1.
        """
        own = self.every_population[population]
        if not isinstance(name, str):
            return OwnMethod(own, name)
        if name in methods.METHODS:
            return methods.METHODS[name](own)
        if name not in CUFF_METHODS:
            raise unknown("cuff_method", name, CUFF_METHODS)
        if self.estimator.uses_cuff:
            return methods.ModelsOwn(own)
        if self.recent_readings:
            return methods.RecentReadings(own, self.recent_readings)
        if self.format_version > 1:
            return methods.Tracked(own)
        if name == "model":
            raise UserError("This model does not use cuff readings itself. Use cuff_method=offset.")
        return methods.Offset(own)

    def save(self, path: Path) -> None:
        """Write the checkpoint. For a user's own code it also records outputs, to notice edits."""
        parts = ("preprocess", "novelty", "provenance")
        content = {
            "format": "ppg2abp",
            "format_version": FORMAT_VERSION,
            "written_by": __version__,
            "model": self.model,
            "state": self.estimator.state_dict(),
            "quality": self.quality,
            "populations": [asdict(each) for each in self.populations.values()],
            **{part: asdict(getattr(self, part)) for part in parts},
        }
        if self.average_beat:
            content["average_beat"] = asdict(self.average_beat)
        if self.wave_checks:
            content["wave_checks"] = self.wave_checks
        if outside_nodes(self.model) or "_instance_" in self.model:
            content["behaviour"] = behaviour(self.estimator, self.preprocess)
            content["files"] = self.files
        save_tensors(content, path)


def _populations(content: dict[str, Any]) -> dict[str, Population]:
    """Read what a checkpoint knows of each kind of person, by the population's name.

    That is their baseline guesses, the tracker that follows their cuff readings, and the widths of
    their intervals. Format 1 had one set for everybody, which is given to each.
    """
    if content["format_version"] > 1:
        found = map(Population.from_state, content["populations"])
        return {each.name: each for each in found}
    guesses, has_change = Baselines(**content["guesses"]), bool(content["state"].get("tracker"))
    return {
        name: Population(
            name,
            guesses,
            start_tracker(name, guesses.mean, OWN_LEVEL, has_change),
            Intervals(**content["intervals"]),
        )
        for name in ("bedside", "awake")
    }


def locate(checkpoint: str | Path | None) -> Path:
    """Find the file that a path, a run folder or a shipped name stands for."""
    if isinstance(checkpoint, nn.Module):
        raise UserError(
            f"{type(checkpoint).__name__} is a network, and no checkpoint. Make a model of it "
            "with ppg2abp.from_module(module, data)."
        )
    name = DEFAULT if checkpoint is None else str(checkpoint)
    path = user_path(name)
    if name in shipped() and (checkpoint is None or not path.is_file()):
        return shipped_file(name)
    for candidate in (path, path / "model.ckpt"):
        if candidate.is_file():
            return candidate
    raise NotFoundError(
        f"{name}: no such checkpoint. Give the path of a model.ckpt, or a shipped name: "
        f"{', '.join(shipped())}."
    )


def _not_rebuilt(config: dict[str, Any]) -> UserError:
    """Make the error for a model that was defined in a script, and cannot be imported."""
    return UserError(
        f"was trained from {config['_target_']} as given in Python, which cannot be rebuilt here. "
        "Make one like it, and give it as ppg2abp.load(path, model=...)."
    )


def _estimator(content: dict[str, Any], trust: Trust, like: Any) -> Estimator:
    """Build a checkpoint's model and load its weights, once its code is known to be trusted.

    `like` is a class or a module from the user, for a model that its config cannot rebuild.
    """
    config, state = content["model"], content["state"]
    if like is None:
        check_trust(config, trust)
    elif not isinstance(like, nn.Module):  # the user's class still gets the file's arguments
        check_trust({key: value for key, value in config.items() if key != "_target_"}, trust)
    # Before inputs had names, a network was given the PPG alone.
    saved = state.get("inputs", {"names": ["ppg"]})
    inputs = Inputs(**saved | {"names": tuple(saved["names"])})
    try:
        with with_files(config, content.get("files", {})) as standing_alone:
            estimator = build(standing_alone, like, inputs)
            estimator.load_state_dict(state)
    except (UserError, RuntimeError) as error:
        cause, target = " ".join(str(error).split())[:200], str(config.get("_target_"))
        if like is not None:
            raise UserError(
                f"does not fit the model that was given ({cause}). Give one like its {target}."
            ) from error
        if "_instance_" in config or target.startswith("__main__.") or "<locals>" in target:
            raise _not_rebuilt(config) from error
        if isinstance(error, UserError) or not outside_nodes(config):
            raise
        raise UserError(
            f"its weights do not fit {target}, whose code may have been edited ({cause}). "
            "Restore the code, or train again."
        ) from error
    if isinstance(like, nn.Module) and isinstance(estimator, NetworkEstimator):
        like.load_state_dict(estimator.members[0].network.state_dict())
    return estimator


def load_checkpoint(
    checkpoint: str | Path | None, trust: Trust = None, like: Any = None
) -> Checkpoint:
    """Load a checkpoint of any released format, or say in one line why it cannot be used.

    `trust` names the outside code that it may run, and `like` stands in for its model's class.
    """
    path = locate(checkpoint)
    remedy = "Use the model.ckpt that `ppg2abp train` writes, or copy the file again."
    content = load_tensors(path, remedy)
    if not isinstance(content, dict) or content.get("format") != "ppg2abp":
        raise UserError(f"{path}: not a ppg2abp checkpoint. {remedy}")
    try:
        if content["format_version"] > FORMAT_VERSION:
            raise UserError(
                f"checkpoint format {content['format_version']} is newer than this release "
                f"reads ({FORMAT_VERSION}). Upgrade ppg2abp."
            )
        check_trust(content["quality"], trust)  # a user's own quality check is code too
        loaded = Checkpoint(
            content["model"],
            _estimator(content, trust, like),
            Preprocess(**content["preprocess"]),
            content["quality"],
            _populations(content),
            Novelty(**content["novelty"]),
            Provenance(**content["provenance"]),
            content["format_version"],
            content["state"].get("tracker") if content["format_version"] == 1 else None,
            fingerprint(path),
            path.absolute(),
            content.get("files", {}),
        )
        loaded.wave_checks = content.get("wave_checks")
        if "average_beat" in content:
            loaded.average_beat = AverageBeat(**content["average_beat"])
        if then := content.get("behaviour"):
            loaded.notes += edited(
                loaded.name, then, behaviour(loaded.estimator, loaded.preprocess)
            )
        if loaded.notes and like is None and "_instance_" in loaded.model:
            raise _not_rebuilt(loaded.model)  # it had an argument that the config could not hold
        return loaded
    except UserError as error:
        raise UserError(f"{path}: {error}") from error
    except (KeyError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        cause = f"{type(error).__name__}: {str(error)[:120]}"
        raise UserError(f"{path}: the checkpoint is incomplete ({cause}). {remedy}") from error
