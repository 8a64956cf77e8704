"""A run's output folder: never overwritten unasked, and resumed when unfinished."""

import hashlib
import itertools
import json
import os
import re
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from ppg2abp import __version__
from ppg2abp.errors import UserError
from ppg2abp.files import write_json, write_text

FORMAT_VERSION = 1
FINISHED = "run.json"
OUTPUTS = (
    FINISHED,
    "config.yaml",
    "model.ckpt",
    "metrics.json",
    "windows.csv",
    "report.html",
    "abp.csv",
    "curves.csv",
    "beats.csv",
    "per_subject.csv",
    "model.onnx",
    "index.html",
    "index.csv",
    "results.csv",
    "leaderboard.csv",
)
# These do not change a result, so a run may resume with others.
INCIDENTAL = ("output_dir", "overwrite", "workers", "cache_dir", "logger")
FOLDERS = ("output_dir", "cache_dir", "root", "runs", "input")
NAMES_OR_FILES = ("checkpoint", "checkpoints", "init_from", "beside", "cuff")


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
    path = Path(os.path.expanduser(value))  # noqa: PTH111, as Path's own fails on ~name
    return str(path.absolute()) if key in FOLDERS or os.path.isfile(path) else value  # noqa: PTH113


def write_config(path: Path, config: dict[str, Any]) -> None:
    """A file for --config."""
    text = yaml.safe_dump(escaped(_anchored(config)), sort_keys=False, allow_unicode=True)
    write_text(path, text)


def run_key(command: str, config: dict[str, Any]) -> str:
    """The same for two runs that would give the same result."""
    essential = _anchored({key: value for key, value in config.items() if key not in INCIDENTAL})
    return hashlib.sha256(json.dumps([command, essential], sort_keys=True).encode()).hexdigest()


@dataclass
class RunFolder:
    path: Path
    command: str
    config: dict[str, Any]

    @property
    def resume(self) -> Path:
        """State that an unfinished run needs. It goes when the run has finished."""
        return self.path / "resume"

    @classmethod
    def choose(cls, command: str, config: dict[str, Any]) -> "RunFolder":
        """Decide the folder, and refuse one that holds other work. Nothing is written yet."""
        key = run_key(command, config)
        if config["output_dir"] is None:
            # The same command finds its unfinished folder again.
            names = (
                f"{command}-{key[:6]}" + (f"-{n}" if n > 1 else "") for n in itertools.count(1)
            )
            path = next(p for p in map(Path("runs").joinpath, names) if not (p / FINISHED).exists())
        else:
            path = Path(config["output_dir"]).expanduser()
        folder = cls(path, command, config)
        if path.exists() and not path.is_dir():
            raise UserError(f"{path}: is a file. Give a folder as output_dir.")
        if any(folder.resume.glob("[!.]*")) and not (folder.resume / "key").exists():
            raise UserError(
                f"{folder.resume}: is not a run's, which needs that name. Change output_dir."
            )
        if not config["overwrite"] and is_main_process() and not folder._is_own():
            # A failed attempt that left nothing of worth does not block its corrected rerun.
            failed = folder.resume.is_dir() and not any(folder.resume.glob("*pt"))
            names_there = [name for name in OUTPUTS if (path / name).exists()]
            if FINISHED in names_there or (names_there and not failed):
                what = (
                    "a finished run"
                    if FINISHED in names_there
                    else f"other work ({names_there[0]})"
                )
                raise UserError(
                    f"{path}: holds {what}. Give another output_dir, or overwrite=true."
                )
        return folder

    def _is_own(self) -> bool:
        """True if it holds this same run, unfinished."""
        mark = self.resume / "key"
        return mark.is_file() and mark.read_text() == run_key(self.command, self.config)

    def made(self, file: Path) -> bool:
        """True if this same run wrote `file` before it was interrupted."""
        key = self.resume / "key"
        return self._is_own() and file.exists() and file.stat().st_mtime_ns > key.stat().st_mtime_ns

    def start(self) -> Path:
        """Claim the folder. An earlier run's results stay until new ones replace them."""
        if is_main_process() and not self._is_own():
            shutil.rmtree(self.resume, ignore_errors=True)
            write_text(self.resume / "key", run_key(self.command, self.config))
            if not (self.path / FINISHED).exists():
                self._write_config()
        return self.path

    def _write_config(self) -> None:
        write_config(self.path / "config.yaml", self.config | {"output_dir": str(self.path)})

    def finish(self) -> None:
        self._write_config()
        started_ns = (self.resume / "key").stat().st_mtime_ns
        if (self.path / FINISHED).exists():
            # An overwritten run's results must not pass for this one's. A model is no result.
            for name in set(OUTPUTS) - {"model.ckpt", "model.onnx"}:
                if (file := self.path / name).exists() and file.stat().st_mtime_ns < started_ns:
                    file.unlink()
        about = {
            "format_version": FORMAT_VERSION,
            "command": self.command,
            "written_by": __version__,
        }
        write_json(self.path / FINISHED, about)
        shutil.rmtree(self.resume, ignore_errors=True)
        for torn in self.path.glob(".*.????????.tmp"):
            torn.unlink()
