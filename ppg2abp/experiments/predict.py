"""Estimating pressure from a recording, or from each one in a folder or a study."""

from pathlib import Path
from typing import Any

from ppg2abp.data.study.manifest import is_manifest
from ppg2abp.data.study.people import find_file
from ppg2abp.dsp.quality.gate import Gate
from ppg2abp.errors import NotFoundError, UserError, require
from ppg2abp.experiments.folder import RunFolder
from ppg2abp.experiments.predict_input import (
    BESIDE,
    PERSON,
    Settings,
    cuff_beside,
    read_input,
    read_study_input,
    unnamed_checkpoint,
)
from ppg2abp.experiments.progress import say
from ppg2abp.experiments.settings import Config
from ppg2abp.files import user_path
from ppg2abp.inference.shipped import DEFAULT, in_place_of_default
from ppg2abp.readers import find_recordings
from ppg2abp.readers.clock import parse_zone
from ppg2abp.validation import validated


def _run_one(settings: Settings, path: Path, folder: RunFolder, notes: list[str]) -> dict[str, Any]:
    """Predict for a single recording, write its files with these notes, and return its metrics."""
    cuff = settings.cuff
    if cuff == BESIDE and path.exists():
        alone = path.is_dir() or len(find_recordings(path.parent)) == 1
        if (found := cuff_beside(path, alone)) is None:
            raise NotFoundError(f"{path}: has no {path.stem}_cuff.csv beside it. Give cuff=FILE.")
        cuff = str(found)
    elif cuff == BESIDE:
        cuff = None  # the reader names what is wrong with the path
    settings = settings.model_copy(update={"input": str(path), "cuff": cuff})
    given = read_input(settings)
    # Imported late, so that a bad file is refused without waiting for torch.
    from ppg2abp.experiments.predict_recording import load_model, predict, write

    checkpoint = load_model(settings)
    if channels := checkpoint.estimator.inputs.channels:
        given = read_input(settings, channels)
    given.warnings += notes
    say(f"Running {checkpoint.name} on {given.recording.name}")
    outcome = predict(given, checkpoint, settings)
    write(outcome, folder)
    return outcome.summary


def run(config: Config) -> tuple[Any, Path]:
    """Run `ppg2abp predict` on a recording, a folder or a study's table.

    It returns the recording's metrics, a FolderOutcome or a StudyOutcome, and the output folder.
    """
    settings = validated(Settings, config)
    if settings.input is None:
        raise UserError("No recording was given. Run `ppg2abp predict FILE`, or give a folder.")
    parse_zone(settings.timezone)
    Gate(settings.quality or {})
    if settings.zoom:
        require("plotly", "zoom", "zoom=true")
    notes: list[str] = []
    if settings.checkpoint is None:
        name = unnamed_checkpoint(settings)
        config = config | {"checkpoint": name}  # so that config.yaml says which it was
        settings = settings.model_copy(update={"checkpoint": name})
        if name != DEFAULT:
            notes.append(in_place_of_default(name))
    path, folder = user_path(str(settings.input)), RunFolder("predict", config)
    if is_manifest(path):
        given = read_study_input(path, settings)
        from ppg2abp.experiments.predict_study import run_study

        return run_study(given, settings, folder), folder.path
    if path.is_dir() and (manifest := find_file(path, "manifest.csv")):
        say(f"The folder's table is not used. To run it as a study: ppg2abp predict {manifest}")
    found = find_recordings(path) if path.is_dir() else [path]
    if not found:
        raise UserError(f"{path}: holds no recording. Check the folder, or name a file in it.")
    if len(found) == 1:
        return _run_one(settings, found[0], folder, notes), folder.path
    for name in ("cuff", "calibration", "start", "exclude", "corrections", *PERSON):
        if config.get(name) not in (None, BESIDE):
            remedy = "Put NAME_cuff.csv beside each recording and give cuff=beside."
            raise UserError(
                f"{path}: holds {len(found)} recordings, so {name}={config[name]} is ambiguous. "
                + (remedy if name == "cuff" else "List them in a manifest, with their people.")
            )
    settings.read_annotations().of_one_recording(settings.subject)  # else each would be skipped
    from ppg2abp.experiments.predict_folder import run_folder

    return run_folder(path, found, settings, folder), folder.path
