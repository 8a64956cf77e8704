"""A run's output folder: never overwritten unasked, and resumed when unfinished."""

import hashlib
import itertools
import json
import os
import re
import shutil
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

import yaml
from filelock import FileLock, Timeout

from ppg2abp import __version__
from ppg2abp.errors import UserError
from ppg2abp.files import user_path, write_json, write_text

FORMAT_VERSION = 2
FINISHED = "run.json"
# These outlast an overwrite: the new run may have read them.
MODELS = ("model.ckpt", "model.onnx", "encoder.pt")
# What each command wrote in format 1, whose run.json did not list its files.
SCORED = ["metrics.json", "windows.csv", "report.html"]
FORMAT_1_FILES = {
    "train": [*SCORED, "model.ckpt", "curves.csv", "per_subject.csv"],
    "evaluate": [*SCORED, "per_subject.csv"],
    "compare": [*SCORED, "results.csv"],
    "leaderboard": ["leaderboard.csv", "report.html"],
    "predict": [*SCORED, "index.csv", "index.html"],
    "export": ["model.onnx", "preprocessing.json"],
    "prepare": ["prepared.json"],
    "adapt": [*SCORED, "model.ckpt", "per_subject.csv"],
    "pretrain": ["encoder.pt"],
}
# These do not change a result, so a run may resume with others.
INCIDENTAL = ("output_dir", "overwrite", "workers", "cache_dir", "logger")
FOLDERS = ("output_dir", "cache_dir", "root", "runs", "input")
WEIGHTS = ("checkpoint", "checkpoints", "init_from", "encoder_from", "beside")
NAMES_OR_FILES = (*WEIGHTS, "cuff", "predictions")


def _started_by_srun() -> bool:
    """True in each of several Slurm tasks that share one job."""
    return os.environ.get("SLURM_STEP_NUM_TASKS", "1") != "1"


def is_one_of_many() -> bool:
    """True in every process of a distributed run that is already under way."""
    return "LOCAL_RANK" in os.environ or _started_by_srun()


def is_main_process() -> bool:
    """False in the further processes of a distributed run."""
    names = ["RANK", "LOCAL_RANK"] + ["SLURM_PROCID"] * _started_by_srun()
    return all(os.environ.get(name, "0") == "0" for name in names)


def escaped(value: Any) -> Any:
    """So that OmegaConf reads `${` as text."""
    if isinstance(value, dict):
        return {key: escaped(item) for key, item in value.items()}
    if isinstance(value, list):
        return [escaped(item) for item in value]
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value


def _anchored(value: Any, key: str = "") -> Any:
    """With absolute paths, so that it means the same in any working folder."""
    if isinstance(value, dict):
        return {name: _anchored(item, name) for name, item in value.items()}
    if isinstance(value, list):
        return [_anchored(item, key) for item in value]
    if not isinstance(value, str) or key not in FOLDERS + NAMES_OR_FILES:
        return value
    path = user_path(value)
    return str(path.absolute()) if key in FOLDERS or os.path.isfile(path) else value  # noqa: PTH113


def config_text(config: dict[str, Any]) -> str:
    """That of a file for --config."""
    return yaml.safe_dump(escaped(_anchored(config)), sort_keys=False, allow_unicode=True)


def write_config(path: Path, config: dict[str, Any]) -> None:
    write_text(path, config_text(config))


def run_key(command: str, config: dict[str, Any]) -> str:
    """The same for two runs that would give the same result."""
    essential = _anchored({key: value for key, value in config.items() if key not in INCIDENTAL})
    return hashlib.sha256(json.dumps([command, essential], sort_keys=True).encode()).hexdigest()


def read_run(folder: Path) -> dict[str, Any]:
    """A finished run's run.json, with its `files`; empty if there is none."""
    try:
        about = json.loads((folder / FINISHED).read_bytes())
        if "files" not in about:
            config = yaml.safe_load((folder / "config.yaml").read_bytes())
            optional = [f"{name}.csv" for name in ("abp", "beats") if config.get(name)]
            about["files"] = ["config.yaml", *FORMAT_1_FILES[about["command"]], *optional]
        return about | {"files": [name for name in about["files"] if Path(name).name == name]}
    except (OSError, ValueError, LookupError, TypeError, AttributeError, yaml.YAMLError):
        return {}


def unfinish(folder: Path) -> None:
    """Before changing its files or a sub-folder: the earlier run no longer stands whole."""
    (folder / FINISHED).unlink(missing_ok=True)


def remove_run(folder: Path) -> None:
    """Remove a finished run's own files, and the folder if that empties it."""
    for name in [FINISHED, *read_run(folder).get("files", [])]:
        if name not in MODELS:
            (folder / name).unlink(missing_ok=True)
    with suppress(OSError):
        folder.rmdir()


class RunFolder:
    """Choosing one writes nothing. Inside `with folder.claim():`, write to `folder.file(name)`.

    Files wait in `resume/` until the block ends well, so an earlier run is replaced all at once.
    """

    def __init__(self, command: str, config: dict[str, Any]) -> None:
        self.command, self.config, self.key = command, config, run_key(command, config)
        if config["output_dir"] is None:
            # The same command finds its unfinished folder again.
            names = (f"{command}-{self.key[:6]}" + f"-{n}" * (n > 1) for n in itertools.count(1))
            paths = map(Path("runs").joinpath, names)
            self.path = next(path for path in paths if not (path / FINISHED).exists())
        else:
            self.path = user_path(config["output_dir"])
        self.resume = self.path / "resume"
        self.resumed = False
        self.restarted = False  # it held an unfinished run on inputs that have since changed
        self._lock = FileLock(self.resume / ".lock", blocking=False)
        self._inputs = ""
        self._live: list[str] = []
        if is_main_process():
            self._check()

    def _mark(self, name: str) -> str | None:
        with suppress(OSError):
            return (self.resume / name).read_text(errors="replace")
        return None

    @property
    def is_own(self) -> bool:
        """True if it holds this same run, unfinished."""
        return self._mark("key") == self.key

    def _check(self) -> None:
        if self.path.exists() and not self.path.is_dir():
            raise UserError(f"{self.path}: is a file. Give a folder as output_dir.")
        if any(self.resume.glob("[!.]*")) and self._mark("key") is None:
            raise UserError(
                f"{self.resume}: is not a run's, which needs that name. Change output_dir."
            )
        if self.config["overwrite"] or self.is_own:
            return
        names = [FINISHED, "config.yaml", *FORMAT_1_FILES[self.command]]
        there = [name for name in names if (self.path / name).exists()]
        # A failed attempt that left nothing of worth does not block its corrected rerun.
        failed = self._mark("key") is not None and not any(self.resume.rglob("*pt"))
        if FINISHED in there or (there and not failed):
            what = "a finished run" if FINISHED in there else f"other work ({there[0]})"
            raise UserError(
                f"{self.path}: holds {what}. Give another output_dir, or overwrite=true."
            )

    def claim(self, inputs: str = "") -> Self:
        """`inputs` stands for the data and its splits. Work on other inputs is dropped."""
        self._inputs = inputs
        return self

    def __enter__(self) -> Self:
        self._new = [path for path in (self.path, *self.path.parents) if not path.exists()]
        self.resume.mkdir(parents=True, exist_ok=True)
        try:
            self._lock.acquire()
        except Timeout:
            raise UserError(
                f"{self.path}: another command is writing to it. Wait, or give another output_dir."
            ) from None
        try:
            self._check()  # another command may have finished here since
            self._start()
        except BaseException:
            self._release(keep=self._mark("key") is not None)
            raise
        return self

    def _start(self) -> None:
        self.restarted = self.is_own and self._mark("inputs") != self._inputs
        self.resumed = self.is_own and not self.restarted
        if self.restarted or not self.is_own:
            owned = json.loads(self._mark("owned") or "[]")
            for entry in self.resume.glob("[!.]*"):
                shutil.rmtree(entry) if entry.is_dir() else entry.unlink()
            write_text(self.resume / "key", self.key)
            write_text(self.resume / "inputs", self._inputs)
            self._own(*owned, *read_run(self.path).get("files", []))
        shutil.rmtree(self.resume / "out", ignore_errors=True)
        config = self.config | {"output_dir": str(self.path)}
        write_config(self.live_file("config.yaml"), config)

    def _own(self, *names: str) -> set[str]:
        """Note that these files are a run's, and so may be replaced."""
        known = set(json.loads(self._mark("owned") or "[]"))
        if not known.issuperset(names):
            write_json(self.resume / "owned", sorted(known.union(names)))
        return known.union(names)

    def file(self, name: str) -> Path:
        return self.resume / "out" / name

    def live_file(self, name: str) -> Path:
        """For a file that is of use while the run lasts. It waits only if it would replace one."""
        if (self.path / FINISHED).exists() or (
            name not in self._own() and (self.path / name).exists()
        ):
            return self.file(name)
        self._own(name)
        self._live.append(name)
        return self.path / name

    def _finish(self) -> None:
        owned, waiting = self._own(), sorted(self.file("").glob("[!.]*"))
        names = {name for name in self._live if (self.path / name).exists()}
        names |= {file.name for file in waiting}
        for name in names - owned:  # the user's own, under a name that this run needs
            kept = (
                self.path / f"{Path(name).stem}.kept{n or ''}{Path(name).suffix}"
                for n in itertools.count()
            )
            with suppress(FileNotFoundError):
                (self.path / name).rename(next(path for path in kept if not path.exists()))
        self._own(*names)
        unfinish(self.path)
        for file in waiting:
            file.replace(self.path / file.name)
        for name in owned - names - set(MODELS):
            (self.path / name).unlink(missing_ok=True)
        names |= {name for name in owned.intersection(MODELS) if (self.path / name).exists()}
        about = {
            "format_version": FORMAT_VERSION,
            "command": self.command,
            "written_by": __version__,
        }
        write_json(self.path / FINISHED, about | {"inputs": self._inputs, "files": sorted(names)})
        for torn in self.path.glob(".*.????????.tmp"):
            torn.unlink()

    def _release(self, keep: bool) -> None:
        if not keep:
            shutil.rmtree(self.resume, ignore_errors=True)
        self._lock.release()

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        finished = False
        try:
            if kind is None:
                self._finish()
                finished = True
        finally:
            # A refusal that came before any work leaves nothing behind.
            marks = {self.resume / name for name in ("key", "inputs", "owned", ".lock", "out")}
            work = {*self.resume.iterdir(), *self.path.glob("*/run.json")} - marks
            idle = kind is not None and issubclass(kind, UserError) and not work
            idle = idle and self._live in ([], ["config.yaml"])
            self._release(keep=not (finished or idle))
            for name in self._live if idle else ():
                (self.path / name).unlink(missing_ok=True)
            for folder in self._new if idle else ():
                with suppress(OSError):
                    folder.rmdir()
