"""--multirun: a job for each combination of values, each in its own folder."""

import itertools
import math
from pathlib import Path

from hydra.core.global_hydra import GlobalHydra
from hydra.core.override_parser.overrides_parser import OverridesParser

from ppg2abp.cli.search import search
from ppg2abp.cli.sweep_jobs import Job, run_jobs, with_earlier
from ppg2abp.cli.sweep_summary import summarise
from ppg2abp.errors import UserError
from ppg2abp.experiments.config import HYDRA, Request, hydra_session, key_of
from ppg2abp.experiments.folder import FINISHED, is_one_of_many, run_key
from ppg2abp.files import user_path

MAX_JOBS = 1000  # Slurm's usual limit for an array


def _swept_values(request: Request) -> dict[str, list[str]]:
    """Return the values of each swept setting, which is given as a,b or range(...) or glob(...)."""
    axes = {}
    with hydra_session(request):
        parser = OverridesParser.create(GlobalHydra.instance().config_loader())
        for override in parser.parse_overrides(request.overrides):
            if not override.is_sweep_override():
                continue
            key = override.get_key_element()
            if not override.is_discrete_sweep() or HYDRA.match(key_of(key)):
                raise UserError(
                    f"Cannot sweep over '{override.input_line}'. List a setting's values, or use "
                    "search=default for an interval."
                )
            axes[key] = list(itertools.islice(override.sweep_string_iterator(), MAX_JOBS + 1))
    if not 0 < math.prod(map(len, axes.values())) <= MAX_JOBS:
        raise UserError(f"A sweep must have 1 to {MAX_JOBS} jobs. Change {', '.join(axes)}.")
    return axes


def _sweep_folder(jobs: list[Job]) -> Path:
    """Return the folder for a sweep's jobs: `output_dir`, or one under runs/."""
    # Named by the data alone, so that a sweep over further settings finds its finished jobs.
    key = run_key(jobs[0].request.command, {"data": jobs[0].config.get("data")})
    root = user_path(jobs[0].config["output_dir"] or f"runs/sweep-{key[:6]}")
    if root.is_file() or (root / FINISHED).exists():
        raise UserError(f"{root}: is a file or holds a single run. Give another output_dir.")
    return root


def run(request: Request) -> None:
    """Run a job for each combination of swept values, or a search, and summarise the results.

    Finished jobs are skipped. If any job fails, the others still run, and then an error is raised.
    """
    if is_one_of_many():
        raise UserError("A sweep starts its own processes. Run it once, without srun or torchrun.")
    axes = _swept_values(request)
    combinations = [
        dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())
    ]
    # Composing them all first finds a bad value before any job has started.
    jobs = [Job.of(request, values) for values in combinations]
    root = _sweep_folder(jobs)
    if any("search" in job.config for job in jobs):
        if axes:
            raise UserError(f"A search cannot also sweep. Put {', '.join(axes)} in search.space.")
        search(request, jobs[0].config["search"], root)
        return
    if "seed" in axes and any(job.config.get("seeds", 1) > 1 for job in jobs):
        raise UserError("Jobs would share seeds. Give seeds=N or a sweep of seed, not both.")
    jobs = list({job.place(root).folder: job for job in jobs}.values())  # alike ones run once
    run_jobs(jobs, root)
    summarise(with_earlier(jobs, root), root)
    if failed := [job for job in jobs if job.error]:
        raise UserError(
            f"{len(failed)} of {len(jobs)} jobs failed; the same command runs only those again. "
            f"{failed[0].folder}: {failed[0].error}"
        )
