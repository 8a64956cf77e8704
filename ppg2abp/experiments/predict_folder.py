"""`predict` on a folder: a run for each recording, and an index of them."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ppg2abp.data.inputs import file_stamps
from ppg2abp.errors import UserError, codes, readable
from ppg2abp.experiments.folder import RunFolder
from ppg2abp.experiments.predict_batch import BatchRun, Summary, cause_of, check_any, folder_names
from ppg2abp.experiments.predict_input import BESIDE, Input, Settings, cuff_beside, read_input
from ppg2abp.experiments.predict_recording import Outcome, load_model, predict
from ppg2abp.experiments.progress import say
from ppg2abp.files import stamps, write_csv
from ppg2abp.readers.formats.table.clock_units import OVERRULED
from ppg2abp.reports.index import index_table, write_index


@dataclass
class FolderOutcome:
    index: pd.DataFrame  # index.csv
    summaries: list[dict[str, Any]]  # each recording's metrics.json


class _Job(NamedTuple):
    path: Path
    name: str  # of its sub-folder
    alone: bool  # in its own folder


def _predict(batch: BatchRun, given: Input, settings: Settings) -> Outcome:
    """Predict one of a folder's recordings, unless its own clock contradicts the shared rate."""
    if OVERRULED in codes(given.recording.notes):  # one fs= for many files may not suit this one
        raise UserError(
            f"{settings.input}: its clock contradicts fs=. Predict it alone, or leave fs out."
        )
    return predict(given, batch.model, settings)


def _run(batch: BatchRun, job: _Job) -> Summary:
    """Predict one recording into its sub-folder, unless an interrupted run has, or say why not.

    The sub-folder's config.yaml repeats that recording alone.
    """
    memo = batch.resume / f"{batch.key(job.path.absolute())}.json"
    try:
        cuff = cuff_beside(job.path, job.alone) if batch.settings.cuff == BESIDE else None
        own = {"input": str(job.path), "cuff": cuff and str(cuff)}
        settings = batch.settings.model_copy(update=own)
        given = cache(lambda: read_input(settings, batch.channels))
        files = file_stamps(job.path, given, memo)
        phases = settings.read_annotations().content
        key = batch.key(job.path.absolute(), files, cuff, stamps(filter(None, [cuff])), phases)
        batch = replace(batch, inputs=key)
        if batch.has_written(job.name):
            return batch.summary_of(job.name)
        return batch.write(job.name, own, _predict(batch, given(), settings))
    except Exception as error:
        memo.unlink(missing_ok=True)  # it would pass for work that is worth resuming
        return cause_of(error, job.path)


def _pooled_phases(names: list[str], results: list[Summary]) -> pd.DataFrame:
    """Join the phases of the recordings that gave a result, each after its recording's name."""
    return pd.DataFrame(
        {"recording": name} | row
        for name, result in zip(names, results, strict=True)
        if not isinstance(result, str)
        for row in result["phases"]
    )


def run_folder(
    root: Path, found: list[Path], settings: Settings, folder: RunFolder
) -> FolderOutcome:
    """Predict each recording that was `found` under `root`, and write an index of them."""
    model = load_model(settings)
    labels = [
        path.relative_to(root) if path != root else Path(root.resolve().name) for path in found
    ]
    homes, names = [path if path.is_dir() else path.parent for path in found], folder_names(labels)
    sharing = Counter(homes)
    jobs = [*map(_Job, found, names, (sharing[home] == 1 for home in homes))]
    results: list[Summary] = []
    with folder.claim():
        batch = BatchRun.of(settings, model, folder)
        for result in batch.each(_run, jobs):
            results.append(result)
            if isinstance(result, str):
                say(f"Skipped {result}")
        check_any(root, results)
        shown = [readable(label.as_posix()) for label in labels]
        table = index_table(list(zip(shown, names, results, strict=True)))
        summaries = [result for result in results if not isinstance(result, str)]
        batch.clear_stale(names, table["folder"])
        write_csv(folder.file("index.csv"), table)
        if settings.phases:
            write_csv(folder.file("phases.csv"), _pooled_phases(shown, results))
        write_index(table, root.resolve().name, summaries, folder.file("index.html"))
    return FolderOutcome(table, summaries)
