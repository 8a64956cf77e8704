"""`predict` on a folder: a run for each recording, and an index of them."""

import hashlib
import itertools
import json
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from ppg2abp.data.sources.sessions import files_of
from ppg2abp.errors import UserError, codes, readable
from ppg2abp.experiments.folder import RunFolder, read_run, remove_run, run_key
from ppg2abp.experiments.predict_input import BESIDE, Settings, cuff_beside, read_input
from ppg2abp.experiments.predict_recording import load_model, predict, write
from ppg2abp.experiments.progress import progress, say
from ppg2abp.files import stamps, write_csv
from ppg2abp.inference.checkpoint import Checkpoint
from ppg2abp.readers.table_timing import OVERRULED
from ppg2abp.reports.index import index_table, write_index

NAME_CHARACTERS = 56  # at most four bytes each, within a file system's 255


@dataclass
class FolderOutcome:
    index: pd.DataFrame  # index.csv
    summaries: list[dict[str, Any]]  # each recording's metrics.json


def folder_names(labels: list[Path]) -> list[str]:
    """A plain name for each recording, distinct even where letter case is ignored."""
    names, taken = [], {"resume"}
    for label in labels:
        plain = re.sub(r"[^\w-]+", "_", readable(str(label.parent / label.stem)))[-NAME_CHARACTERS:]
        plain = plain.strip("_-") or "recording"
        options = (plain if n == 1 else f"{plain}-{n}" for n in itertools.count(1))
        names.append(next(name for name in options if name.casefold() not in taken))
        taken.add(names[-1].casefold())
    return names


def _run(
    path: Path, alone: bool, out: Path, settings: Settings, parent: RunFolder, model: Checkpoint
) -> Any:
    """One recording's summary. Its config.yaml repeats that recording alone."""
    cuff = cuff_beside(path, alone) if settings.cuff == BESIDE else None
    own = {"input": str(path), "output_dir": str(out), "cuff": cuff and str(cuff)}
    files = [*files_of(path), *filter(None, [cuff])]
    about = [run_key("predict", parent.config | own), model.fingerprint, stamps(files)]
    inputs = hashlib.sha256(json.dumps(about).encode()).hexdigest()
    earlier = read_run(out).get("inputs")
    if parent.resumed and earlier == inputs:
        return json.loads((out / "metrics.json").read_bytes())
    # What the interrupted run wrote is replaced if its files have changed since.
    overwrite = settings.overwrite or parent.resumed
    folder = RunFolder("predict", parent.config | own | {"overwrite": overwrite})
    settings = settings.model_copy(update=own)
    given = read_input(settings, model.estimator.inputs.channels)
    if OVERRULED in codes(given.recording.notes):  # one fs= for many files may not suit this one
        raise UserError(f"{path}: its clock contradicts fs=. Predict it alone, or leave fs out.")
    outcome = predict(given, model, settings)
    parent.unfinish()
    write(outcome, folder, inputs)
    return outcome.summary


def _clear_stale(root: Path, earlier: set[str], kept: set[str]) -> None:
    """An overwritten run's results must not stand beside this one's."""
    for folder in root.iterdir():
        if folder.name in earlier - kept:
            remove_run(folder)


def _listed(root: Path) -> set[str]:
    with suppress(OSError, ValueError):
        return set(pd.read_csv(root / "index.csv", dtype=str, na_filter=False).get("folder", []))
    return set()


def run_folder(
    root: Path, found: list[Path], settings: Settings, folder: RunFolder
) -> FolderOutcome:
    model = load_model(settings)
    labels = [
        path.relative_to(root) if path != root else Path(root.resolve().name) for path in found
    ]
    homes, names = (
        Counter(path if path.is_dir() else path.parent for path in found),
        folder_names(labels),
    )
    results: list[tuple[str, str, dict[str, Any] | str]] = []
    with folder.claim(), progress("Predicting") as update:
        for path, label, name in zip(found, labels, names, strict=True):
            update(len(results), len(found))
            alone = homes[path if path.is_dir() else path.parent] == 1
            try:
                result = _run(path, alone, folder.path / name, settings, folder, model)
            except Exception as error:  # whatever one bad file raises must not stop the rest
                if isinstance(error, OSError | MemoryError) and not isinstance(error, UserError):
                    raise  # the output cannot be written, for this recording or the next
                result = str(error) if isinstance(error, UserError) else f"{path}: {error!r}"
                say(f"Skipped {result}")
            results.append((readable(label.as_posix()), name, result))
        summaries = [result for _, _, result in results if not isinstance(result, str)]
        if not summaries:
            raise UserError(
                f"{root}: none of its {len(found)} recordings gave a result. "
                f"The first: {results[0][2]}"
            )
        table = index_table(results)
        earlier = _listed(folder.path) | set(names if folder.resumed else ())
        _clear_stale(folder.path, earlier, set(table["folder"]))
        write_csv(folder.file("index.csv"), table)
        write_index(table, root.resolve().name, model.name, folder.file("index.html"))
    return FolderOutcome(table, summaries)
