"""Train the published cascade at a quarter of its width, by subject and under the leaky split.

    python scripts/train_cascade_paper.py DATA [--markdown FILE]

DATA holds `mimic-uci`. Only every sixth record is used, so that a CPU can train until the val error
stops falling. The runs are kept in runs/cascade_quarter: a stopped one resumes, and a finished one
is only read.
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

RUNS = Path("runs/cascade_quarter")
ONE_RECORD_IN = 6
SPLITS = {"subject": "by subject", "leaky_window": "**leaky**"}
STAGES = {"approximate": "U-Net", "refine": "MultiResUNet"}
PUBLISHED = "5.7 / 3.5"  # SBP / DBP MAE in mmHg, copied from Ibtehaz et al. (2022)


def thinned(source: Path) -> Path:
    """A copy of some of the records, from all of the subjects and in their declared splits."""
    root = RUNS / "data"
    if not (root / "subjects.csv").is_file():
        listed = pd.read_csv(source / "subjects.csv")[::ONE_RECORD_IN]
        for record in listed["record"]:
            (root / record).parent.mkdir(parents=True, exist_ok=True)
            for file in source.glob(f"{record}.*"):
                shutil.copy2(file, root / file.relative_to(source))
        listed.to_csv(root / "subjects.csv", index=False)
    return root


def trained(root: Path, split: str) -> Path:
    folder = RUNS / split
    words = ["experiment=cascade_quarter", f"data.root={root}", f"split.by={split}"]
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


def benchmark(data: Path, tables: Tables) -> None:
    root = thinned(data / "mimic-uci")
    folders = {label: trained(root, split) for split, label in SPLITS.items()}
    paper = ["**published**: full width, leaky, other records", "", PUBLISHED, "", "", ""]
    rows = [*(errors(*each) for each in folders.items()), paper]
    header = ["Split", "Test subjects (windows)", "SBP / DBP MAE", "Baseline"]
    tables.add([*header, "Waveform MAE", "Baseline"], ((row, True) for row in rows))
    header = ["Split", "Stage", "Epochs", "Best epoch", "First val error", "Best val error"]
    tables.add([*header, "Stopped early"], (r for each in folders.items() for r in stages(*each)))


if __name__ == "__main__":
    run(benchmark, __doc__)
