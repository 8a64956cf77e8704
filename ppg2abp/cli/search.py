"""An Optuna search over training settings. No trial sees the test split.

The sampler is seeded and a finished trial's result is on disk, so a rerun proposes the same
trials, skips the finished ones and goes on: resuming needs no database.
"""

import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ppg2abp.cli.sweep_jobs import Job, run_jobs
from ppg2abp.cli.sweep_summary import TARGETS, held_out_errors, summarise
from ppg2abp.errors import UserError, require
from ppg2abp.experiments.config import Request, quoted
from ppg2abp.experiments.folder import write_config
from ppg2abp.experiments.progress import say


def _in_hydra_grammar(value: Any) -> str:
    """Write a value as it would be typed after key= for Hydra. Floats keep four digits."""
    if isinstance(value, list):
        return f"[{','.join(map(_in_hydra_grammar, value))}]"
    if isinstance(value, str):
        return value if value.isidentifier() and value.isascii() else quoted(value)
    return json.dumps(float(f"{value:.4g}") if isinstance(value, float) else value)


def _distributions(distributions: Any, node: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    """Yield each setting's dotted key and its Optuna distribution, from `search.space`.

    A section with `choices`, or with `low` and `high`, is a range. Null leaves a setting out.
    `distributions` is that module of Optuna's.
    """
    if isinstance(node, dict) and not {"low", "high", "choices"} & node.keys():
        for name, child in node.items():
            yield from _distributions(distributions, child, f"{key}.{name}".lstrip("."))
    elif node is not None:
        try:
            if "choices" in node:
                yield (
                    key,
                    distributions.CategoricalDistribution(
                        [_in_hydra_grammar(c) for c in node["choices"]]
                    ),
                )
            elif type(node["low"]) is type(node["high"]) is int:
                yield key, distributions.IntDistribution(**node)
            else:
                yield key, distributions.FloatDistribution(**node)
        except (KeyError, TypeError, ValueError) as error:
            raise UserError(
                f"search.space.{key} is not a range ({error}). Give {{low: A, high: B}}, "
                "with log or step if needed, or {choices: [A, B]}."
            ) from error


def _trial_job(request: Request, trial: Any, root: Path) -> Job:
    """Return the training job for the values that Optuna proposes. It never scores the test."""
    values = {
        key: value if isinstance(value, str) else _in_hydra_grammar(value)
        for key, value in trial.params.items()
    }
    job = Job.of(request, values)
    del job.config["search"]
    job.config["score_test"] = False
    return job.place(root, f"trial{trial.number:03d}")


def _objective(job: Job) -> float:
    """Return what a search minimises: a trial's mean of SBP and DBP MAE on held-out subjects.

    Those are the cross-validation's, or else the val split's. A trial that failed gives NaN.
    """
    errors = held_out_errors(job.metrics())
    part = "cv" if job.config["training"]["folds"] else "val"
    if not job.error and f"{part}_sbp_mae" not in errors:
        job.error = "No val window was scored. Raise split.val_fraction, or set training.folds."
    return sum(errors.get(f"{part}_{target}_mae", math.nan) for target in TARGETS) / len(TARGETS)


def search(request: Request, settings: dict[str, Any], root: Path) -> None:
    """Train with the settings that Optuna proposes, and write the best to best.yaml in `root`.

    Trials run `parallel` at a time. One that fails is recorded, and the search goes on.
    """
    optuna = require("optuna", "optuna", "A search")
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    space = dict(_distributions(optuna.distributions, settings["space"]))
    if not space or min(settings["trials"], settings["parallel"]) < 1:
        raise UserError("A search needs a search.space, and trials and parallel of 1 or more.")
    sampler = optuna.samplers.TPESampler(
        seed=settings["seed"], n_startup_trials=settings["random_trials"], constant_liar=True
    )
    study, jobs = optuna.create_study(sampler=sampler), list[Job]()
    while (left := settings["trials"] - len(jobs)) > 0:
        trials = [study.ask(space) for _ in range(min(left, settings["parallel"]))]
        batch = [_trial_job(request, trial, root) for trial in trials]
        run_jobs(batch, root)
        for trial, job in zip(trials, batch, strict=True):
            if math.isnan(error := _objective(job)):
                study.tell(trial, state=optuna.trial.TrialState.FAIL)
            else:
                study.tell(trial, error)
        jobs += batch
    summarise(jobs, root)
    if all(job.error for job in jobs):
        raise UserError(f"Every trial failed. The first: {jobs[0].error}")
    best, file = jobs[study.best_trial.number], root / "best.yaml"
    write_config(file, best.config | {"score_test": True, "output_dir": None, "overwrite": False})
    say(
        f"Best: {best.folder.name}, with {study.best_value:.2f} mmHg. Being the best of "
        f"{len(jobs)} flatters that figure; score it on the test split with\n"
        f'  ppg2abp train --config "{file}"'
    )
