"""`predict` on many recordings: a sub-folder each, on every core, resumed where it stopped."""

import hashlib
import itertools
import json
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from joblib import cpu_count

from ppg2abp.errors import Note, UserError, readable
from ppg2abp.experiments.folder import RunFolder, read_run, remove_run, run_key, unfinish
from ppg2abp.experiments.predict_input import Settings
from ppg2abp.experiments.predict_recording import Outcome, write
from ppg2abp.experiments.progress import progress
from ppg2abp.experiments.settings import Config
from ppg2abp.files import plain
from ppg2abp.inference.checkpoint import Checkpoint
from ppg2abp.workers import Job, Result, in_workers

NAME_CHARACTERS = 56  # at most four bytes each, within a file system's 255
LISTINGS = ("index.csv", "sessions.csv")
#: A recording's metrics.json, or why it has none.
Summary = dict[str, Any] | str


def folder_names(labels: Iterable[Path]) -> list[str]:
    """Make a plain folder name for each recording, distinct even where letter case is ignored."""
    names, taken = [], {"resume"}
    for label in labels:
        plain = re.sub(r"[^\w-]+", "_", readable(str(label.parent / label.stem)))[-NAME_CHARACTERS:]
        plain = plain.strip("_-") or "recording"
        options = (plain if n == 1 else f"{plain}-{n}" for n in itertools.count(1))
        names.append(next(name for name in options if name.casefold() not in taken))
        taken.add(names[-1].casefold())
    return names


def cause_of(error: Exception, path: Path) -> str:
    """Say why a recording is skipped, so that it does not stop the rest. A full disk does."""
    if isinstance(error, OSError | MemoryError) and not isinstance(error, UserError):
        raise error  # the output cannot be written, for this recording or the next
    return str(error) if isinstance(error, UserError) else f"{path}: {error!r}"


def common_warnings(summaries: Iterable[dict[str, Any]]) -> list[tuple[Note, int]]:
    """List each kind of warning as its first recording words it, with how many have it."""
    found: dict[str, list[str]] = {}
    for summary in summaries:
        own = dict(zip(summary["warning_codes"], summary["warnings"], strict=True))
        for code, text in own.items():
            found.setdefault(code, []).append(text)
    counted = [(Note(code, texts[0]), len(texts)) for code, texts in found.items()]
    return sorted(counted, key=lambda each: -each[1])


@dataclass(frozen=True)
class BatchRun:
    """What every worker needs to predict recordings into sub-folders of `path`.

    `resumed` says that `path` holds this same run, unfinished. `resume` is a folder that lasts
    until the run ends, and `inputs` is the `key` of the recordings at hand.
    """

    settings: Settings
    config: Config
    model: Checkpoint
    path: Path
    resume: Path
    resumed: bool
    inputs: str = ""

    @classmethod
    def of(cls, settings: Settings, model: Checkpoint, claimed: RunFolder) -> "BatchRun":
        """Describe the run that has claimed this folder."""
        return cls(settings, claimed.config, model, claimed.path, claimed.resume, claimed.resumed)

    @property
    def channels(self) -> tuple[str, ...]:
        return self.model.estimator.inputs.channels

    def key(self, *inputs: Any) -> str:
        """Return a cache key that depends on the settings, the checkpoint and the inputs."""
        about = [run_key("predict", self.config), self.model.fingerprint, plain(inputs)]
        return hashlib.sha256(json.dumps(about).encode()).hexdigest()

    def has_written(self, name: str) -> bool:
        """Tell whether the interrupted run finished the sub-folder `name`, from the same inputs."""
        earlier = read_run(self.path / name) if self.resumed else {}
        files = [self.path / name / file for file in earlier.get("files", [])]
        return earlier.get("inputs") == self.inputs and all(file.exists() for file in files)

    def write(self, name: str, own: Config, outcome: Outcome) -> dict[str, Any]:
        """Write a recording's files into the sub-folder `name`, and return its metrics.json.

        `own` are the settings that its config.yaml has in place of the whole run's.
        """
        # What the interrupted run wrote is replaced, since its inputs have changed.
        overwrite = self.settings.overwrite or self.resumed
        where = {"output_dir": str(self.path / name), "overwrite": overwrite}
        folder = RunFolder("predict", self.config | own | where)
        unfinish(self.path)
        write(outcome, folder, self.inputs)
        return self.summary_of(name)

    def summary_of(self, name: str) -> dict[str, Any]:
        """Read the metrics.json in the sub-folder `name`."""
        return json.loads((self.path / name / "metrics.json").read_bytes())

    def each(
        self, work: Callable[["BatchRun", Job], Result], jobs: Sequence[Job]
    ) -> Iterator[Result]:
        """Do the jobs on every core, and yield their results in order while showing progress."""
        workers = self.settings.workers or cpu_count()
        if self.settings.device != "cpu":
            workers = 1  # a forked process cannot use its parent's GPU
        results: Any = in_workers(partial(work, self), jobs, workers, fork=True)
        with progress("Predicting") as update, closing(results):
            for done, result in enumerate(results, 1):
                update(done, len(jobs))
                yield result

    def clear_stale(self, names: Iterable[str], kept: Iterable[str]) -> None:
        """Remove an earlier run's sub-folders, so that its results do not stand beside this one's.

        `names` are all that this run might have written, and `kept` those that it did write.
        """
        earlier = set(names if self.resumed else ())
        for listing in LISTINGS:
            with suppress(OSError, ValueError):
                table = pd.read_csv(self.path / listing, dtype=str, na_filter=False)
                earlier.update(table.get("folder", []))
        earlier.difference_update(kept)
        for folder in self.path.iterdir():
            if folder.name in earlier:
                remove_run(folder)


def check_any(source: Path, summaries: Sequence[Summary]) -> None:
    """Refuse a run in which every recording failed, with the first one's cause."""
    if all(isinstance(each, str) for each in summaries):
        raise UserError(
            f"{source}: none of its {len(summaries)} recordings gave a result. "
            f"The first: {summaries[0]}"
        )
