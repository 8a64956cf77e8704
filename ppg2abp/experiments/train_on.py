"""`resume_from`: training a finished run for longer, from its weights and its optimiser's state."""

import shutil
from pathlib import Path

import pandas as pd
import yaml

from ppg2abp.errors import UserError
from ppg2abp.experiments.folder import RunFolder, config_text, read_run
from ppg2abp.experiments.python_config import RECIPE
from ppg2abp.experiments.settings import Config
from ppg2abp.files import atomic, write_json
from ppg2abp.targets import parameters, resolve
from ppg2abp.training.loop import final_states
from ppg2abp.training.schedules import warm_cosine

UNCHANGED = ("seed", "model", "training", *RECIPE)  # the saved state would overrule or misfit them


def check_can_train_on(earlier: Path, config: Config, inputs: str) -> None:
    """Refuse to go on from the run in `earlier`, unless only the trainer's settings differ.

    `inputs` stands for today's data, splits and first weights, as in run.json.
    """
    about = read_run(earlier)
    if about.get("command") != "train" or not final_states(earlier):
        raise UserError(
            f"{earlier}: is no finished training of a network that kept its last.ckpt. Use "
            "init_from= to start from a checkpoint's weights alone."
        )
    then = yaml.safe_load((earlier / "config.yaml").read_bytes())
    now = yaml.safe_load(config_text(config))
    changed = [name for name in UNCHANGED if then.get(name) != now[name]]
    if about["inputs"] != inputs:
        changed.append("data, splits or first weights")
    if changed:
        raise UserError(
            f"{earlier}: was trained with other settings ({', '.join(changed)}). Add --config "
            f"{earlier / 'config.yaml'} and change only trainer settings, or use init_from=."
        )
    if target := (config["scheduler"] or {}).get("_target_"):
        scheduler = resolve(target, "scheduler")
        if scheduler is not warm_cosine and "total_steps" in parameters(scheduler):
            raise UserError(f"{target} has run its course, and cannot go on. Use init_from=.")


def _copy(source: Path, destination: Path) -> None:
    """Copy a file, so that the copy is either whole or absent."""
    with atomic(destination) as temporary:
        shutil.copyfile(source, temporary)


def take_over_state(earlier: Path, folder: RunFolder) -> None:
    """Put a finished run's last states and curves where this run resumes from.

    What this run has already saved there is further on, and stays.
    """
    for state in final_states(earlier):
        if not (folder.resume / state.name).exists():
            _copy(state, folder.resume / state.name)
    if not (folder.resume / "curves.json").exists() and (earlier / "curves.csv").exists():
        curves = pd.read_csv(earlier / "curves.csv", dtype={"phase": str}).fillna({"phase": ""})
        write_json(folder.resume / "curves.json", curves.to_dict("records"))


def keep_state(folder: RunFolder) -> None:
    """Keep each network's last state among the run's files, so that it can train on."""
    for state in final_states(folder.resume):
        _copy(state, folder.file(state.name))
