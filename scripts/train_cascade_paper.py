"""Train the published cascade by subject and under the leaky split.

    python scripts/train_cascade_paper.py DATA [--full] [--markdown FILE]

DATA holds `mimic-uci`. So that a CPU can train until the val error stops falling, the network has a
quarter of its width and gets every sixth record. `--full` trains the published width and recipe on
every record, on a GPU. The runs are kept under runs/: a stopped one resumes, and a finished one is
only read.
"""

import json
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path

import pandas as pd
import yaml
from result_tables import Tables, own, pair, run, trivial, with_interval

from ppg2abp.cli import main

QUARTER_RUNS, FULL_RUNS = Path("runs/cascade_quarter"), Path("runs/cascade_full")
# The paper's recipe, on one split where it has ten folds, and stopped once it no longer improves.
FULL_RECIPE = ["experiment=paper_10fold", "trainer=gpu", "training.folds=0", "training.patience=20"]
ONE_RECORD_IN = 6
SPLITS = {"subject": "by subject", "leaky_window": "**leaky**"}
STAGES = {"approximate": "U-Net", "refine": "MultiResUNet"}
PUBLISHED = "5.7 / 3.5"  # SBP / DBP MAE in mmHg, copied from Ibtehaz et al. (2022)


def thinned(source: Path) -> Path:
    """A copy of some of the records, from all of the subjects and in their declared splits."""
    root = QUARTER_RUNS / "data"
    if not (root / "subjects.csv").is_file():
        listed = pd.read_csv(source / "subjects.csv")[::ONE_RECORD_IN]
        for record in listed["record"]:
            (root / record).parent.mkdir(parents=True, exist_ok=True)
            for file in source.glob(f"{record}.*"):
                shutil.copy2(file, root / file.relative_to(source))
        listed.to_csv(root / "subjects.csv", index=False)
    return root


def trained(source: Path, split: str, full: bool) -> Path:
    if full:
        folder, root, recipe = FULL_RUNS / split, source, FULL_RECIPE
    else:
        folder, root, recipe = QUARTER_RUNS / split, thinned(source), ["experiment=cascade_quarter"]
    words = [*recipe, f"data.root={root}", f"split.by={split}"]
    if not (folder / "metrics.json").is_file() and main(["train", *words, f"output_dir={folder}"]):
        sys.exit(1)
    return folder


def errors(label: str, folder: Path) -> list[object]:
    metrics = json.loads((folder / "metrics.json").read_bytes())
    sizes, model = f"{metrics['subjects']} ({metrics['windows']})", own(metrics)
    waveform = [with_interval(model["waveform"]), trivial(metrics, ["waveform"])]
    return [label, sizes, pair(model), trivial(metrics), *waveform]


def stages(label: str, folder: Path) -> Iterator[tuple[list[object], bool]]:
    """A stage has converged if its patience ran out before its epochs did."""
    config = yaml.safe_load((folder / "config.yaml").read_bytes())
    for phase, rows in pd.read_csv(folder / "curves.csv").groupby("phase", sort=False):
        val_error = rows.set_index("epoch")["val/error"]
        stopped = bool(len(rows) - val_error.idxmin() >= config["training"]["patience"])
        values = [f"{value:.1f}" for value in (val_error.iloc[0], val_error.min())]
        cells = [label, STAGES[phase], len(rows), val_error.idxmin(), *values]
        yield [*cells, "yes" if stopped else "no"], stopped


def benchmark(data: Path, tables: Tables, full: bool) -> None:
    folders = {label: trained(data / "mimic-uci", split, full) for split, label in SPLITS.items()}
    paper = ["**published**: full width, leaky, other records", "", PUBLISHED, "", "", ""]
    rows = [*(errors(*each) for each in folders.items()), paper]
    header = ["Split", "Test subjects (windows)", "SBP / DBP MAE", "Baseline"]
    tables.add([*header, "Waveform MAE", "Baseline"], ((row, True) for row in rows))
    header = ["Split", "Stage", "Epochs", "Best epoch", "First val error", "Best val error"]
    tables.add([*header, "Stopped early"], (r for each in folders.items() for r in stages(*each)))


if __name__ == "__main__":
    run(benchmark, __doc__, full=(False, "the published width on every record; needs a GPU"))
