"""The jobs of a sweep or a search: their folders, and running them here or through a launcher."""

import json
import re
import traceback
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import hydra
import yaml
from hydra._internal.callbacks import Callbacks
from hydra.core.global_hydra import GlobalHydra
from hydra.core.plugins import Plugins
from hydra.types import HydraContext
from omegaconf import DictConfig, OmegaConf

from ppg2abp.cli.commands import execute
from ppg2abp.errors import UserError, require
from ppg2abp.experiments.config import (
    GROUPS,
    HYDRA,
    Config,
    Request,
    compose,
    hydra_session,
    key_of,
    leaves,
    quoted,
)
from ppg2abp.experiments.folder import FINISHED, INCIDENTAL, read_run, run_key
from ppg2abp.experiments.progress import say

HASH_CHARACTERS, MAX_VALUE_CHARACTERS, MAX_LABEL_CHARACTERS = 6, 24, 60  # in a folder's name


@dataclass
class Job:
    """One run of a sweep. `values` are the settings that set it apart from the others."""

    request: Request
    values: dict[str, str]
    config: Config
    error: str = ""

    @classmethod
    def of(cls, request: Request, values: dict[str, str]) -> "Job":
        """Make a sweep's job, by composing the request with these `values` for the swept keys."""
        fixed = [each for each in request.overrides if each.partition("=")[0] not in values]
        swept = [f"{key}={value}" for key, value in values.items()]
        own_request = replace(request, overrides=fixed + swept)
        unquoted = {key_of(key): value.strip("'\"") for key, value in values.items()}
        return cls(own_request, unquoted, compose(own_request))

    @property
    def key(self) -> str:
        """Return the hash of the job's command and settings, which is the same for a rerun."""
        return run_key(self.request.command, self.config)

    @property
    def folder(self) -> Path:
        """Return the job's output folder, which `place` has chosen."""
        return Path(self.config["output_dir"])

    def place(self, root: Path, label: str | None = None) -> "Job":
        """Give the job its output folder under `root`, and return the job.

        The folder's name is a label and a hash of all the settings, so a rerun finds just its own.
        """
        ending = f"-{self.key[:HASH_CHARACTERS]}"
        # An earlier sweep over fewer settings gave the same job another label.
        earlier = (
            folder
            for folder in sorted(root.glob(f"*{ending}"))
            if _may_hold_run(folder, self.request.command, self.key)
        )
        self.config["output_dir"] = str(next(earlier, root / f"{self._label(label)}{ending}"))
        logger = self.config.get("logger", {})
        if "group" in logger and logger["group"] is None:  # wandb then shows the jobs together
            logger["group"] = root.absolute().name
        return self

    def _label(self, given: str | None) -> str:
        """Return a short name that is safe for a folder: the `given` one, or the swept values."""
        parts = [
            f"{key.rpartition('.')[2]}-{value[-MAX_VALUE_CHARACTERS:]}"
            for key, value in self.values.items()
        ]
        safe = re.sub(r"[^\w.-]+", "-", given or "_".join(parts), flags=re.ASCII)
        return safe[:MAX_LABEL_CHARACTERS].strip("-") or "job"

    def metrics(self) -> dict[str, Any]:
        """Read the job's metrics.json. It is empty if the job failed or wrote none."""
        file = self.folder / "metrics.json"
        return json.loads(file.read_text("utf-8")) if file.is_file() and not self.error else {}


def _config_in(folder: Path) -> Config | None:
    """Read the config.yaml of a run's folder, or return None if it has no readable one."""
    with suppress(OSError, ValueError, yaml.YAMLError):
        saved: Any = OmegaConf.to_container(OmegaConf.load(folder / "config.yaml"), resolve=True)
        return saved
    return None


def _may_hold_run(folder: Path, command: str, key: str) -> bool:
    """Tell whether a folder whose short hash matches is this run's, by its whole config's `key`.

    That cannot be checked if it has no config yet, or if `init_from` has filled the config in.
    """
    config = _config_in(folder)
    return config is None or run_key(command, config) == key or bool(config.get("init_from"))


def with_earlier(jobs: list[Job], root: Path) -> list[Job]:
    """Return the jobs that earlier sweeps finished in `root`, and then these, for one summary.

    Each job's `values` gain every setting in which any of them differ, to tell them apart.
    """
    request, own_folders = jobs[0].request, {job.folder for job in jobs}
    earlier = []
    for folder in sorted(root.iterdir() if root.is_dir() else ()):
        is_finished_job = read_run(folder).get("command") == request.command
        if folder not in own_folders and is_finished_job and (config := _config_in(folder)):
            earlier.append(Job(request, {}, config | {"output_dir": str(folder)}))
    if not earlier:
        return jobs
    every = [*earlier, *jobs]
    flat_configs = [dict(leaves(_config_in(job.folder) or job.config)) for job in every]
    shown = [*jobs[0].values, *_differing_keys(flat_configs)]
    for job, flat in zip(every, flat_configs, strict=True):
        # A group, such as `model`, is shown by the name of its choice.
        from_config = {key: str(flat.get(f"{key}.name", flat.get(key, ""))) for key in shown}
        job.values = from_config | job.values
    return every


def _differing_keys(flat_configs: list[dict[str, Any]]) -> list[str]:
    """Return what sets these configs apart: groups with other choices, then single settings.

    Settings inside such a group are left out, as are those that do not change a result.
    """

    def differs(key: str) -> bool:
        """Tell whether the configs have more than one value for this dotted key."""
        return len({str(flat.get(key)) for flat in flat_configs}) > 1

    groups = sorted(group for group in GROUPS if differs(f"{group}.name"))
    settings = []
    for key in dict.fromkeys(key for flat in flat_configs for key in flat):
        is_section = any(isinstance(flat.get(key), dict) for flat in flat_configs)
        if differs(key) and not is_section and key.partition(".")[0] not in (*INCIDENTAL, *groups):
            settings.append(key)
    return [*groups, *settings]


def _attempt(command: str, config: Config) -> str:
    """Run one job, and return its error as a line, or an empty string if it succeeded."""
    try:
        execute(command, config)
    except (UserError, OSError) as error:
        return str(error)
    except Exception as error:  # out of memory, say: the other jobs may still succeed
        traceback.print_exc()
        return traceback.format_exception_only(error)[-1].strip().splitlines()[-1]
    return ""


def _launched(command: str, configs: list[Config], chosen: DictConfig) -> str:
    """Run the job that a Hydra launcher has `chosen` by its number, and return any error."""
    return _attempt(command, configs[chosen.job])


def _launcher_config(request: Request) -> DictConfig:
    """Compose Hydra's own config for a request, which says which launcher to use, and how."""
    if any("submitit" in each for each in request.overrides if HYDRA.match(each)):
        require("hydra_plugins.hydra_submitit_launcher", "slurm", "The submitit launcher")
    chosen = [
        override
        for override in request.overrides
        if HYDRA.match(key_of(override)) or key_of(override) == "experiment"  # it may choose one
    ]
    return hydra.compose(request.command, chosen, return_hydra_config=True)


def _launch(jobs: list[Job], root: Path) -> bool:
    """Hand the jobs to a Hydra launcher, such as Slurm's, wait, and note each job's `error`.

    Returns False, having run nothing, if no launcher was asked for.
    """
    request, logs = jobs[0].request, str((root / "logs").absolute())
    with hydra_session(request):
        master = _launcher_config(request)
        if master.hydra.runtime.choices["hydra/launcher"] == "basic":
            return False
        if "${" in logs:
            raise UserError(f"{root}: a launcher cannot use a path with '${{'. Change output_dir.")
        # The configs are finished already, so Hydra composes only each job's number.
        master.hydra.job.config_name = None
        master.hydra.sweep.dir = logs
        master.hydra.overrides.hydra = [
            f"hydra.sweep.dir={quoted(logs)}",
            "hydra.sweep.subdir=.",
            "hydra.output_subdir=null",
            "hydra/job_logging=none",
        ]
        engine = GlobalHydra.instance().hydra
        assert engine is not None
        launcher = Plugins.instance().instantiate_launcher(
            HydraContext(engine.config_loader, Callbacks()),
            partial(_launched, request.command, [job.config for job in jobs]),
            master,
        )
        say(f"Launching {len(jobs)} job(s); their output goes to {logs}")
        try:
            returned = launcher.launch([[f"+job={n}"] for n in range(len(jobs))], 0)
            errors = [each.return_value for each in returned]
        except Exception as error:  # no cluster, or it ended a job: time, memory, a lost node
            cause = " ".join(str(error).split())[:300]
            lost = f"Not finished when the launcher gave up: {cause} See {logs}."
            errors = ["" if (job.folder / FINISHED).exists() else lost for job in jobs]
    for job, text in zip(jobs, errors, strict=True):
        job.error = text
    return True


def run_jobs(jobs: list[Job], root: Path) -> None:
    """Run the jobs that have not finished, through a launcher or else here, one by one.

    A job that fails gets its `error`, and the rest go on.
    """
    waiting = []
    for job in jobs:
        if job.request.command == "prepare":  # its store may be gone, and a rerun is cheap
            job.config["overwrite"] = True
        if (job.folder / FINISHED).exists() and not job.config["overwrite"]:
            say(f"Already finished: {job.folder}")
        else:
            waiting.append(job)
    if waiting and not _launch(waiting, root):
        for job in waiting:
            settings = " ".join(f"{key}={value}" for key, value in job.values.items())
            say(f"\nJob {job.folder.name}: {settings}")
            job.error = _attempt(job.request.command, job.config)
            if job.error:
                say(f"Failed: {job.error}")
