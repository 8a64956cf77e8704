"""ppg2abp predict"""

from pathlib import Path
from typing import get_args

from ppg2abp.cli.config import Config
from ppg2abp.cli.console import say
from ppg2abp.cli.folder import RunFolder
from ppg2abp.cli.predict_input import BESIDE, cuff_beside, read_input
from ppg2abp.dsp.quality.gate import Gate
from ppg2abp.errors import NotFoundError, UserError, unknown
from ppg2abp.readers import find_recordings
from ppg2abp.readers.base import Polarity
from ppg2abp.readers.clock import parse_zone


def _check(config: Config) -> Path:
    """The input's path. A bad setting must not pass for a fault of every file in a folder."""
    if config["input"] is None:
        raise UserError("No recording was given. Run `ppg2abp predict FILE`, or give a folder.")
    if config["polarity"] not in get_args(Polarity):
        raise unknown("polarity", config["polarity"], get_args(Polarity))
    parse_zone(config["timezone"])
    Gate(config.get("quality") or {})
    return Path(config["input"]).expanduser()


def _run_one(config: Config, path: Path, folder: RunFolder) -> None:
    if config["cuff"] == BESIDE and path.exists():
        alone = path.is_dir() or len(find_recordings(path.parent)) == 1
        if (cuff := cuff_beside(path, alone)) is None:
            raise NotFoundError(f"{path}: has no {path.stem}_cuff.csv beside it. Give cuff=FILE.")
        config = config | {"cuff": str(cuff)}
    elif config["cuff"] == BESIDE:
        config = config | {"cuff": None}  # the reader names what is wrong with the path
    given = read_input(config | {"input": str(path)})
    # Imported late, so that a bad file is refused without waiting for torch.
    from ppg2abp.cli.predict_recording import load_model, predict, show, write

    checkpoint = load_model(config)
    say(f"Running {checkpoint.name} on {given.recording.name}")
    outcome = predict(given, checkpoint, config)
    write(outcome, folder)
    show(outcome.summary, folder.path)


def run(config: Config) -> None:
    path = _check(config)
    folder = RunFolder.choose("predict", config)
    found = find_recordings(path) if path.is_dir() else [path]
    if not found:
        raise UserError(f"{path}: holds no recording. Check the folder, or name a file in it.")
    if len(found) == 1:
        _run_one(config, found[0], folder)
        return
    if config["cuff"] not in (None, BESIDE):
        raise UserError(
            f"{path}: holds {len(found)} recordings, so cuff={config['cuff']} is ambiguous. "
            "Put NAME_cuff.csv beside each recording and give cuff=beside."
        )
    from ppg2abp.cli.predict_folder import run_folder

    run_folder(path, found, folder)
