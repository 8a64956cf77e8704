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
INCIDENTAL = ("output_dir", "overwrite", "workers", "cache_dir", "logger", "device")
# Settings newer than release 1.1.0, with the values at which a run is still the same as then.
NEUTRAL: tuple[tuple[str, Any], ...] = (("resume_from", None), ("keep_folds", False))
NEUTRAL += (("max_scored_windows", None), ("benchmark", None))
FOLDERS = ("output_dir", "cache_dir", "root", "runs", "input", "resume_from")
WEIGHTS = ("checkpoint", "checkpoints", "init_from", "encoder_from", "beside")
NAMES_OR_FILES = (*WEIGHTS, "cuff", "predictions", "exclude", "corrections", "phases", "recording")
# Patterns for glob: all but the lock and files being written, and what `files.atomic` may leave.
VISIBLE, HALF_WRITTEN = "[!.]*", ".*.????????.tmp"


def _started_by_srun() -> bool:
    """Tell whether this process is one of several Slurm tasks that share one job."""
    return os.environ.get("SLURM_STEP_NUM_TASKS", "1") != "1"


def is_one_of_many() -> bool:
    """Tell whether this process belongs to a distributed run that is already under way."""
    return "LOCAL_RANK" in os.environ or _started_by_srun()


def is_main_process() -> bool:
    """Tell whether this process prints and writes: it is alone, or rank 0 of a distributed run."""
    names = ["RANK", "LOCAL_RANK"]
    if _started_by_srun():
        names.append("SLURM_PROCID")
    return all(os.environ.get(name, "0") == "0" for name in names)


def escaped(value: Any) -> Any:
    """Escape each `${` in a config's text, so that OmegaConf reads it as text only."""
    if isinstance(value, dict):
        return {key: escaped(item) for key, item in value.items()}
    if isinstance(value, list):
        return [escaped(item) for item in value]
    # Backslashes just before it are doubled, or they would escape the escape.
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", value) if isinstance(value, str) else value


def _with_absolute_paths(value: Any, key: str = "") -> Any:
    """Return a config with its paths made absolute, so that it means the same in any folder."""
    if isinstance(value, dict):
        return {name: _with_absolute_paths(item, name) for name, item in value.items()}
    if isinstance(value, list) and key != "phases":  # whose items are names, never files
        return [_with_absolute_paths(item, key) for item in value]
    if not isinstance(value, str) or key not in FOLDERS + NAMES_OR_FILES:
        return value
    path = user_path(value)
    # A name, such as that of a shipped checkpoint, stays. Path's `is_file` fails on long text.
    is_path = key in FOLDERS or os.path.isfile(path)  # noqa: PTH113
    return str(path.absolute()) if is_path else value


def config_text(config: dict[str, Any]) -> str:
    """Return a config as YAML that --config reads back the same, from any working folder."""
    return yaml.safe_dump(
        escaped(_with_absolute_paths(config)), sort_keys=False, allow_unicode=True
    )


def write_config(path: Path, config: dict[str, Any]) -> None:
    """Write a config as a file that --config can repeat the run from."""
    write_text(path, config_text(config))


def run_key(command: str, config: dict[str, Any]) -> str:
    """Return a hash of a command and its settings, leaving out those that change no result.

    A rerun uses it to tell whether a folder holds its own unfinished work.
    """
    settings = {key: value for key, value in config.items() if (key, value) not in NEUTRAL}
    essential = _with_absolute_paths(
        {key: value for key, value in settings.items() if key not in INCIDENTAL}
    )
    return hashlib.sha256(json.dumps([command, essential], sort_keys=True).encode()).hexdigest()


def read_run(folder: Path) -> dict[str, Any]:
    """Read a finished run's run.json, with the `files` it wrote. It is empty if there is none."""
    try:
        about = json.loads((folder / FINISHED).read_bytes())
        if "files" not in about:  # format 1
            config = yaml.safe_load((folder / "config.yaml").read_bytes())
            optional = [f"{name}.csv" for name in ("abp", "beats") if config.get(name)]
            about["files"] = ["config.yaml", *FORMAT_1_FILES[about["command"]], *optional]
        # These files may be deleted, so none may lie outside the folder.
        return about | {"files": [name for name in about["files"] if Path(name).name == name]}
    except (OSError, ValueError, LookupError, TypeError, AttributeError, yaml.YAMLError):
        return {}


def unfinish(folder: Path) -> None:
    """Remove a folder's run.json before its files change, as that run no longer stands whole."""
    (folder / FINISHED).unlink(missing_ok=True)


def remove_run(folder: Path) -> None:
    """Remove a finished run's own files, and the folder if that empties it."""
    for name in [FINISHED, *read_run(folder).get("files", [])]:
        if name not in MODELS:
            (folder / name).unlink(missing_ok=True)
    with suppress(OSError):
        folder.rmdir()


def _set_aside(file: Path) -> None:
    """Rename a user's own file to NAME.kept, if it is there, because a run needs its name."""
    numbers = itertools.chain([""], itertools.count(1))
    names = (file.with_name(f"{file.stem}.kept{number}{file.suffix}") for number in numbers)
    with suppress(FileNotFoundError):
        file.rename(next(name for name in names if not name.exists()))


class RunFolder:
    """A run's output folder. Inside `with folder.claim():`, write to `folder.file(name)`.

    Files wait in `resume/` until the block ends well, so an earlier run is replaced all at once.
    """

    def __init__(self, command: str, config: dict[str, Any]) -> None:
        """Choose the run's folder, and refuse it if it holds other work. Nothing is written yet."""
        self.command, self.config, self.key = command, config, run_key(command, config)
        if config["output_dir"] is None:
            # The same command finds its unfinished folder again.
            name = f"{command}-{self.key[:6]}"
            paths = (Path("runs", name if n == 1 else f"{name}-{n}") for n in itertools.count(1))
            self.path = next(path for path in paths if not (path / FINISHED).exists())
        else:
            self.path = user_path(config["output_dir"])
        self.resume = self.path / "resume"
        self.resumed = False
        self.restarted = False  # it held an unfinished run on inputs that have since changed
        self._lock = FileLock(self.resume / ".lock", blocking=False)
        self.record: dict[str, Any] = {}  # further keys for run.json
        self._inputs = ""
        self._live: list[str] = []
        if is_main_process():
            self._check()

    def _read_marker(self, name: str) -> str | None:
        """Read one of the small files in `resume/` that describe an unfinished run, if any."""
        with suppress(OSError):
            return (self.resume / name).read_text(errors="replace")
        return None

    @property
    def is_own(self) -> bool:
        """Tell whether the folder holds this same run, unfinished."""
        return self._read_marker("key") == self.key

    def _check(self) -> None:
        """Refuse a folder whose contents this run would destroy, unless `overwrite` allows it."""
        if self.path.exists() and not self.path.is_dir():
            raise UserError(f"{self.path}: is a file. Give a folder as output_dir.")
        if any(self.resume.glob(VISIBLE)) and self._read_marker("key") is None:
            raise UserError(
                f"{self.resume}: is not a run's, which needs that name. Change output_dir."
            )
        if self.config["overwrite"] or self.is_own:
            return
        names = [FINISHED, "config.yaml", *FORMAT_1_FILES[self.command]]
        there = [name for name in names if (self.path / name).exists()]
        # A failed attempt that left nothing of worth does not block its corrected rerun.
        has_weights = any(self.resume.rglob("*pt"))  # .ckpt or .pt
        is_failed_attempt = self._read_marker("key") is not None and not has_weights
        if FINISHED in there or (there and not is_failed_attempt):
            what = "a finished run" if FINISHED in there else f"other work ({there[0]})"
            raise UserError(
                f"{self.path}: holds {what}. Give another output_dir, or overwrite=true."
            )

    def claim(self, inputs: str = "") -> Self:
        """Return the folder for a `with` block, noting a hash of the run's data and splits.

        Unfinished work is resumed only if its `inputs` were the same.
        """
        self._inputs = inputs
        return self

    def __enter__(self) -> Self:
        """Lock the folder against other commands, and resume this run in it or start it anew."""
        self._new_folders = [path for path in (self.path, *self.path.parents) if not path.exists()]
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
            self._release(keep=self._read_marker("key") is not None)
            raise
        return self

    def _start(self) -> None:
        """Keep the work in `resume/` if it is this run's on the same inputs, or else clear it.

        Then write the run's config.yaml.
        """
        self.restarted = self.is_own and self._read_marker("inputs") != self._inputs
        self.resumed = self.is_own and not self.restarted
        if self.restarted or not self.is_own:
            owned = self._our_files()
            for entry in self.resume.glob(VISIBLE):
                if entry.is_dir():
                    shutil.rmtree(entry)
                else:
                    entry.unlink()
            write_text(self.resume / "key", self.key)
            write_text(self.resume / "inputs", self._inputs)
            self._record_as_ours(*owned, *read_run(self.path).get("files", []))
        shutil.rmtree(self.resume / "out", ignore_errors=True)
        config = self.config | {"output_dir": str(self.path)}
        write_config(self.live_file("config.yaml"), config)

    def _our_files(self) -> set[str]:
        """Return the names of the files here that a run wrote, and that may thus be replaced."""
        return set(json.loads(self._read_marker("owned") or "[]"))

    def _record_as_ours(self, *names: str) -> None:
        """Note on disk that a run wrote these files, so that a rerun may replace them."""
        ours = self._our_files()
        if not ours.issuperset(names):
            write_json(self.resume / "owned", sorted(ours.union(names)))

    def file(self, name: str) -> Path:
        """Return where to write an output. It moves into the folder when the run has finished."""
        return self.resume / "out" / name

    def live_file(self, name: str) -> Path:
        """Return where to write a file that is of use while the run lasts, such as its curves.

        That is the folder itself, unless the file would replace a finished run's or the user's own.
        It then waits like any other output.
        """
        is_users_file = name not in self._our_files() and (self.path / name).exists()
        if is_users_file or (self.path / FINISHED).exists():
            return self.file(name)
        self._record_as_ours(name)
        self._live.append(name)
        return self.path / name

    def _finish(self) -> None:
        """Move the run's waiting files into its folder, and mark it finished with run.json.

        An earlier run's other files are removed, except its models. A user's own file is kept.
        """
        earlier, waiting = self._our_files(), sorted(self.file("").glob(VISIBLE))
        written = {name for name in self._live if (self.path / name).exists()}
        written |= {file.name for file in waiting}
        for name in written - earlier:
            _set_aside(self.path / name)
        self._record_as_ours(*written)
        unfinish(self.path)
        for file in waiting:
            file.replace(self.path / file.name)
        for name in earlier - written - set(MODELS):
            (self.path / name).unlink(missing_ok=True)
        kept_models = {name for name in earlier.intersection(MODELS) if (self.path / name).exists()}
        about = {
            "format_version": FORMAT_VERSION,
            "command": self.command,
            "written_by": __version__,
            "inputs": self._inputs,
            "files": sorted(written | kept_models),
        }
        write_json(self.path / FINISHED, about | self.record)
        for leftover in self.path.glob(HALF_WRITTEN):
            leftover.unlink()

    def _release(self, keep: bool) -> None:
        """Unlock the folder, and remove `resume/` unless it is to be kept for a rerun."""
        if not keep:
            shutil.rmtree(self.resume, ignore_errors=True)
        self._lock.release()

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        """Finish the run if the block ended well, or else keep its work for a rerun to resume.

        A refusal that came before any work leaves nothing behind.
        """
        finished = False
        try:
            if kind is None:
                self._finish()
                finished = True
        finally:
            refused = kind is not None and issubclass(kind, UserError) and not self._has_work()
            self._release(keep=not (finished or refused))
            if refused:
                self._remove_traces()

    def _has_work(self) -> bool:
        """Tell whether the run has made anything worth resuming, beyond its markers and config."""
        markers = {self.resume / name for name in ("key", "inputs", "owned", ".lock", "out")}
        resumable = set(self.resume.iterdir()) - markers
        has_finished_part = any(self.path.glob(f"*/{FINISHED}"))
        return bool(resumable) or has_finished_part or self._live not in ([], ["config.yaml"])

    def _remove_traces(self) -> None:
        """Remove the config that a refused run wrote, and the folders that it made, if empty."""
        for name in self._live:
            (self.path / name).unlink(missing_ok=True)
        for folder in self._new_folders:
            with suppress(OSError):
                folder.rmdir()
