"""A command's options, told from its settings without Hydra, so that --help is quick."""

from dataclasses import dataclass, field
from pathlib import Path

from ppg2abp.errors import NotFoundError, UserError
from ppg2abp.files import user_path


@dataclass
class CommandLine:
    """A command's options, and the other `words`: its settings, and the file to predict."""

    words: list[str] = field(default_factory=list)
    config_dirs: list[Path] = field(default_factory=list)
    config_file: Path | None = None
    multirun: bool = False
    show_config: bool = False


def _existing_path(option: str, value: str) -> Path:
    """Return the file given to --config or the folder given to --config-dir, if it is there."""
    path = user_path(value).resolve()
    if not value or not (path.is_file() if option == "--config" else path.is_dir()):
        raise NotFoundError(f"{path}: not found. Check the path after {option}.")
    return path


def split_options(arguments: list[str]) -> CommandLine:
    """Separate options such as --config and --multirun from the key=value settings."""
    line, words = CommandLine(), iter(arguments)
    for word in words:
        option, _, value = word.partition("=")
        if option in ("--config-dir", "-cd"):
            line.config_dirs.append(_existing_path(option, value or next(words, "")))
        elif option == "--config":
            line.config_file = _existing_path(option, value or next(words, ""))
        elif option in ("--cfg", "-c"):
            if (value or next(words, "")) != "job":
                raise UserError("Write --cfg job. Hydra's own settings have no part in a run.")
            line.show_config = True
        elif word in ("--multirun", "-m"):
            line.multirun = True
        elif word in ("--help", "-h", "--resolve"):  # --cfg job always resolves
            continue
        elif word.startswith("--"):
            raise UserError(f"Unknown option {option}. Settings are written key=value; see --help.")
        else:
            line.words.append(word)
    if line.show_config and line.multirun:
        raise UserError("--cfg job prints the config of one job. Leave --multirun out.")
    return line
