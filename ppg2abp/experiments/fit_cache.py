"""Fitted models that outlast their comparison, so that a larger one fits only what is new.

A fit's folder is named by a hash of all that decides it: the training records, the model, its
recipe, and the code.
"""

import copy
import dis
import hashlib
import inspect
import re
import uuid
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from types import CodeType
from typing import Any

import numpy as np
import torch
from filelock import FileLock

from ppg2abp.data.partition import Fold
from ppg2abp.evaluation.scored_models import ScoredModel
from ppg2abp.experiments.candidates import REGRESSION_FILE, Candidate, FoldFitter
from ppg2abp.experiments.python_config import RECIPE
from ppg2abp.files import stamps
from ppg2abp.inference.behaviour import behaviour
from ppg2abp.inference.named_files import named_files
from ppg2abp.models.build import model_class
from ppg2abp.models.network import NetworkEstimator
from ppg2abp.targets import nodes
from ppg2abp.training.folds import FINISHED_FILE

#: Our packages whose code has a part in a fit.
FITTING_PACKAGES = ("dsp", "pulse", "models", "calibration", "data", "inference", "training")
#: The code of these is covered by `_package_digest`.
KNOWN_PACKAGES = ("ppg2abp", "torch", "builtins", "abc")
RESULT_FILES = (FINISHED_FILE, REGRESSION_FILE)


@cache
def _package_digest() -> str:
    """Hash torch's version and our own code, which may be edited without a change of version."""
    digest, root = hashlib.sha256(torch.__version__.encode()), Path(__file__).parents[1]
    for package in FITTING_PACKAGES:
        for file in sorted((root / package).rglob("*.py")):
            digest.update(file.read_bytes())
    return digest.hexdigest()


@cache
def _source_of(code: Any) -> str:
    """Return the source of a class or function, or else a token that only this object has."""
    try:
        return inspect.getsource(code)
    except (OSError, TypeError):  # it was typed at a prompt, or in a notebook
        return uuid.uuid4().hex


def _names_in(code: CodeType) -> Iterator[str]:
    """Yield the global names that code reads, also in its comprehensions and inner functions."""
    yield from (step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL")
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names_in(inner)


def _globals_read(code: Any) -> dict[str, Any]:
    """Return what a function, or a class's methods, read from the top level of their file."""
    members = vars(code).values() if inspect.isclass(code) else [code]
    return {
        name: function.__globals__[name]
        for function in filter(inspect.isfunction, map(inspect.unwrap, filter(callable, members)))
        for name in _names_in(function.__code__)
        if name in function.__globals__
    }


def _own_sources(candidate: Candidate, recipe: list[Any]) -> list[str]:
    """Return the source of the user's classes and functions in a model and its recipe.

    The constants that they read come too, and so do the helpers in their own files.
    """
    used: list[Any] = [model_class(node) for node in nodes([candidate.config, recipe])]
    if isinstance(candidate.start, NetworkEstimator):
        used += [type(layer) for layer in candidate.start.members[0].network.modules()]
    used += [base for each in used if inspect.isclass(each) for base in each.__mro__]
    own = [
        each
        for each in dict.fromkeys(used)
        if getattr(each, "__module__", "").partition(".")[0] not in KNOWN_PACKAGES
    ]
    constants = []
    for each in own:  # it grows by the helpers that are found
        for name, value in _globals_read(each).items():
            if not (inspect.isroutine(value) or inspect.isclass(value) or inspect.ismodule(value)):
                constants.append(f"{name} = {value!r}")
            elif getattr(value, "__module__", None) == each.__module__ and value not in own:
                own.append(value)
    return [*map(_source_of, own), *constants]


def _untrained_outputs(candidate: Candidate, start: NetworkEstimator) -> list[Any]:
    """Return a new network's layers and its outputs, which show an edit to a constant or helper."""
    probe = copy.copy(start)
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        probe.members = [start.new_member()]
    outputs = behaviour(probe, candidate.settings.preprocess)
    return [repr(probe.members[0].network), np.round(outputs, 3).tolist()]


def _key(candidate: Candidate, fold: Fold) -> str:
    """Hash all that decides a candidate's fit on a fold. What it is scored on has no part in it."""
    settings, training = candidate.settings, candidate.settings.training
    model = {key: value for key, value in candidate.config.items() if key != "name"}
    recipe: list[Any] = [settings.preprocess, settings.split]
    recipe += [training.folds, training.source_weights]
    if candidate.is_network:
        recipe += [getattr(settings, name) for name in ("seed", "training", "trainer", *RECIPE)]
        recipe += [settings.trainer.callbacks, settings.encoder_key(), stamps(named_files(model))]
    code: list[Any] = _own_sources(candidate, recipe)
    if code and isinstance(candidate.start, NetworkEstimator):
        code += _untrained_outputs(candidate, candidate.start)
    data = [fold.train.key, None if fold.val is None else fold.val.key]
    return hashlib.sha256(repr([data, model, recipe, code, _package_digest()]).encode()).hexdigest()


def _results_in(folder: Path) -> list[tuple[int, int]]:
    """Return the size and time of each finished fit in a folder."""
    return stamps(folder / name for name in RESULT_FILES)


@dataclass
class FitCache:
    """Fits are kept under `root`. `is_new` says of each one used whether it had to be made."""

    root: Path
    is_new: dict[Path, bool] = field(default_factory=dict)

    @property
    def counts(self) -> dict[str, int]:
        """The numbers of fits that were `made` in this run, and `reused` from earlier ones."""
        made = sum(self.is_new.values())
        return {"made": made, "reused": len(self.is_new) - made}

    def fit(self, fitter: FoldFitter, candidate: Candidate, fold: Fold) -> tuple[ScoredModel, Path]:
        """Return a candidate as fitted on a fold, now or earlier, and the folder that keeps it."""
        data_name = re.sub(r"[^\w+-]", "_", fold.train.name, flags=re.ASCII)[:40]
        folder = self.root / f"{data_name}-{_key(candidate, fold)[:20]}"
        folder.mkdir(parents=True, exist_ok=True)
        with FileLock(folder / ".lock"):  # another comparison may be making the same fit
            before = _results_in(folder)
            model = replace(fitter, keeps_regressions=True).fit(candidate, fold, folder)
            self.is_new.setdefault(folder, _results_in(folder) != before)
            for file in folder.glob("[!.]*"):  # the states that a stopped training resumes from
                if file.is_file() and not file.name.endswith(RESULT_FILES):
                    file.unlink()
        return model, folder
