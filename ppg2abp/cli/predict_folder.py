"""`predict` on a folder: a run for each recording, and an index of them."""

import itertools
import json
import re
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import Any

import pandas as pd

from ppg2abp.cli.console import progress, say, show_table
from ppg2abp.cli.folder import FINISHED, OUTPUTS, RunFolder
from ppg2abp.cli.predict_input import BESIDE, cuff_beside, read_input
from ppg2abp.cli.predict_recording import load_model, predict, write
from ppg2abp.errors import UserError
from ppg2abp.files import write_csv
from ppg2abp.inference.checkpoint import Checkpoint
from ppg2abp.reports.index import index_table, write_index
from ppg2abp.reports.page import number

NAME_CHARACTERS = 56  # at most four bytes each, within a file system's 255
ROWS_SHOWN = 20


def folder_names(labels: list[Path]) -> list[str]:
    """A plain name for each recording, distinct even where letter case is ignored."""
    names, taken = [], {"resume"}
    for label in labels:
        plain = re.sub(r"[^\w-]+", "_", str(label.parent / label.stem))[-NAME_CHARACTERS:]
        plain = plain.strip("_-") or "recording"
        options = (plain if n == 1 else f"{plain}-{n}" for n in itertools.count(1))
        names.append(next(name for name in options if name.casefold() not in taken))
        taken.add(names[-1].casefold())
    return names


def _run(path: Path, alone: bool, out: Path, parent: RunFolder, model: Checkpoint) -> Any:
    """One recording's summary. Its config.yaml repeats that recording alone."""
    if parent.made(out / FINISHED):
        return json.loads((out / "metrics.json").read_text(encoding="utf-8"))
    cuff = cuff_beside(path, alone) if parent.config["cuff"] == BESIDE else None
    config = parent.config | {
        "input": str(path),
        "output_dir": str(out),
        "cuff": cuff and str(cuff),
    }
    folder = RunFolder.choose("predict", config)
    outcome = predict(read_input(config), model, config)
    parent.start()
    write(outcome, folder)
    return outcome.summary


def _clear_stale(root: Path, kept: set[str]) -> None:
    """An overwritten run's results must not stand beside this one's."""
    with suppress(OSError, ValueError):
        earlier = pd.read_csv(root / "index.csv", usecols=["folder"], dtype=str, na_filter=False)
        for folder in root.iterdir():
            if folder.name in set(earlier["folder"]) - kept:
                for name in set(OUTPUTS) - {"model.ckpt", "model.onnx"}:
                    (folder / name).unlink(missing_ok=True)
                with suppress(OSError):
                    folder.rmdir()


def _show(table: pd.DataFrame, summaries: list[dict[str, Any]], folder: Path) -> None:
    done = table[table["error"] == ""]
    rows = [
        (
            row["recording"],
            f"{row['accepted']} of {row['windows']}",
            *(number(row[key], ".0f") for key in ("hr_bpm", "sbp", "dbp")),
            "yes" if row["calibrated"] else "no",
        )
        for row in done.head(ROWS_SHOWN).to_dict("records")
    ]
    header = ["recording", "accepted", "bpm", "SBP", "DBP", "calibrated"]
    shown = f"; the first {ROWS_SHOWN}" if len(done) > ROWS_SHOWN else ""
    show_table(f"{len(done)} of {len(table)} recordings gave a result{shown}", header, rows)
    # Warnings of one kind differ only in their numbers.
    kinds = Counter(
        re.sub(r"^\d+ ", "Some ", re.split(r"[:.]", warning)[0])
        for summary in summaries
        for warning in summary["warnings"]
    )
    for kind, count in kinds.most_common():
        say(f"{kind}: {count} recording(s).")
    say(f"Index: {folder / 'index.html'}")


def run_folder(root: Path, found: list[Path], folder: RunFolder) -> None:
    model = load_model(folder.config)
    labels = [
        path.relative_to(root) if path != root else Path(root.resolve().name) for path in found
    ]
    homes = Counter(path if path.is_dir() else path.parent for path in found)
    results: list[tuple[str, str, dict[str, Any] | str]] = []
    with progress("Predicting") as update:
        for path, label, name in zip(found, labels, folder_names(labels), strict=True):
            update(len(results), len(found))
            alone = homes[path if path.is_dir() else path.parent] == 1
            try:
                result = _run(path, alone, folder.path / name, folder, model)
            except OSError as error:
                if not isinstance(error, UserError):
                    raise  # the output cannot be written, for this recording or the next
                result = str(error)
            except Exception as error:  # whatever one bad file raises must not stop the rest
                result = str(error) if isinstance(error, UserError) else f"{path}: {error!r}"
            if isinstance(result, str):
                say(f"Skipped {result}")
            results.append((label.as_posix(), name, result))
    summaries = [result for _, _, result in results if not isinstance(result, str)]
    if not summaries:
        raise UserError(
            f"{root}: none of its {len(found)} recordings gave a result. The first: {results[0][2]}"
        )
    table = index_table(results)
    _clear_stale(folder.path, set(table["folder"]))
    write_csv(folder.path / "index.csv", table)
    write_index(table, root.resolve().name, model.name, folder.path / "index.html")
    folder.finish()
    _show(table, summaries, folder.path)
