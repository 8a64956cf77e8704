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


@dataclass
class Job:
    """`values` are the settings that set it apart from its sweep's other jobs."""

    request: Request
    values: dict[str, str]
    config: Config
    error: str = ""

    @classmethod
    def of(cls, request: Request, values: dict[str, str]) -> "Job":
        fixed = [each for each in request.overrides if each.partition("=")[0] not in values]
        own = replace(request, overrides=fixed + [f"{k}={v}" for k, v in values.items()])
        return cls(own, {key_of(k): v.strip("'\"") for k, v in values.items()}, compose(own))

    @property
    def key(self) -> str:
        return run_key(self.request.command, self.config)

    @property
    def folder(self) -> Path:
        return Path(self.config["output_dir"])

    def place(self, root: Path, label: str | None = None) -> "Job":
        """Its folder's name ends in a hash of all its settings, so a rerun finds just its own."""
        parts = (f"{k.rpartition('.')[2]}-{v[-24:]}" for k, v in self.values.items())
        label = (
            re.sub(r"[^\w.-]+", "-", label or "_".join(parts), flags=re.ASCII)[:60].strip("-")
            or "job"
        )
        # An earlier sweep over fewer settings gave the same job another label.
        same = (
            f
            for f in sorted(root.glob(f"*-{self.key[:6]}"))
            if _same_run(f, self.request.command, self.key)
        )
        self.config["output_dir"] = str(next(same, root / f"{label}-{self.key[:6]}"))
        if self.config.get("logger", {}).get("group", "") is None:
            self.config["logger"]["group"] = root.absolute().name
        return self

    def metrics(self) -> dict[str, Any]:
        file = self.folder / "metrics.json"
        return json.loads(file.read_text("utf-8")) if file.is_file() and not self.error else {}


def _config_in(folder: Path) -> Config | None:
    with suppress(OSError, ValueError, yaml.YAMLError):
        saved: Any = OmegaConf.to_container(OmegaConf.load(folder / "config.yaml"), resolve=True)
        return saved
    return None


def _same_run(folder: Path, command: str, key: str) -> bool:
    config = _config_in(folder)
    return config is None or run_key(command, config) == key or bool(config.get("init_from"))


def with_earlier(jobs: list[Job], root: Path) -> list[Job]:
    """These jobs and the folder's other finished ones, each with every setting that differs."""
    request, taken = jobs[0].request, {job.folder for job in jobs}
    earlier = [
        Job(request, {}, config | {"output_dir": str(folder)})
        for folder in sorted(root.iterdir() if root.is_dir() else ())
        if folder not in taken and read_run(folder).get("command") == request.command
        if (config := _config_in(folder))
    ]
    if not earlier:
        return jobs
    every = [*earlier, *jobs]
    found = [dict(leaves(_config_in(job.folder) or job.config)) for job in every]
    chosen = {key for key in GROUPS if len({own.get(f"{key}.name") for own in found}) > 1}
    keys = [
        key
        for key in dict.fromkeys(key for own in found for key in own)
        if key.partition(".")[0] not in (*INCIDENTAL, *chosen)
        if len({str(own.get(key)) for own in found}) > 1
        if not any(isinstance(own.get(key), dict) for own in found)
    ]
    for job, own in zip(every, found, strict=True):
        shown = dict.fromkeys([*jobs[0].values, *sorted(chosen), *keys])
        job.values = {
            key: str(own.get(f"{key}.name", own.get(key, ""))) for key in shown
        } | job.values
    return every


def _attempt(command: str, config: Config) -> str:
    """The job's error, if any."""
    try:
        execute(command, config)
    except (UserError, OSError) as error:
        return str(error)
    except Exception as error:  # out of memory, say: the other jobs may still succeed
        traceback.print_exc()
        return traceback.format_exception_only(error)[-1].strip().splitlines()[-1]
    return ""


def _launched(command: str, configs: list[Config], chosen: DictConfig) -> str:
    return _attempt(command, configs[chosen.job])


def _launcher_config(request: Request) -> DictConfig:
    if any("submitit" in each for each in request.overrides if HYDRA.match(each)):
        require("hydra_plugins.hydra_submitit_launcher", "slurm", "The submitit launcher")
    chosen = [o for o in request.overrides if HYDRA.match(key_of(o)) or key_of(o) == "experiment"]
    return hydra.compose(request.command, chosen, return_hydra_config=True)


def _launch(jobs: list[Job], root: Path) -> bool:
    """Hand the jobs to a Hydra launcher and wait. False if none was asked for."""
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
        own = [f"hydra.sweep.dir={quoted(logs)}", "hydra.sweep.subdir=."]
        own += ["hydra.output_subdir=null", "hydra/job_logging=none"]
        master.hydra.overrides.hydra = own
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
    """Run those that have not finished. A job that fails gets its `error`; the rest go on."""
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
            say(f"\nJob {job.folder.name}: {' '.join(f'{k}={v}' for k, v in job.values.items())}")
            job.error = _attempt(job.request.command, job.config)
            if job.error:
                say(f"Failed: {job.error}")
