"""Time and memory of `prepare` and `train` on one and on ten copies of a data folder.

    python scripts/benchmark_scale.py DATA/mimic-uci

The folder holds WFDB records and a subjects.csv. The copies are links, so only their prepared
stores take space. Private memory is RssAnon, which leaves out mapped files; this needs Linux.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
import psutil
from lightning import Callback
from ppg2abp.cli.config import compose, parse
from ppg2abp.cli.fitting import make_loop
from ppg2abp.data.splits import Split, assign

from ppg2abp.cli import inputs
from ppg2abp.models.build import build
from ppg2abp.training.fit import fit_weights

COPIES = 10
SHORT_TRAINING = ["trainer.max_epochs=1", "training.steps_per_epoch=60"]


def link_copies(source: Path, root: Path, copies: int, every: int) -> None:
    """Each copy's subjects get names of their own, as further patients would have."""
    table = pd.read_csv(source / "subjects.csv", dtype=str)[::every]
    wanted = set(table["record"])
    files = [file.relative_to(source) for file in source.rglob("*.*")]
    files = [file for file in files if file.with_suffix("").as_posix() in wanted]
    tables = []
    for copy in range(copies):
        for file in files:
            link = root / f"copy{copy}" / file
            link.parent.mkdir(parents=True, exist_ok=True)
            link.symlink_to(source / file)
        names = {
            "record": f"copy{copy}/" + table["record"],
            "subject": table["subject"] + f"#{copy}",
        }
        tables.append(table.assign(**names))
    pd.concat(tables).to_csv(root / "subjects.csv", index=False)


def measure(*arguments: str) -> dict[str, float]:
    """A command's times and its peak of private memory."""
    start_s, peak_bytes = time.monotonic(), 0
    child = psutil.Popen([sys.executable, "-m", "ppg2abp", *arguments], stdout=subprocess.DEVNULL)
    while not (ended := os.wait4(child.pid, os.WNOHANG))[0]:
        memory = child.memory_info()
        peak_bytes = max(peak_bytes, memory.rss - memory.shared)
        time.sleep(0.02)
    if ended[1]:
        sys.exit(f"ppg2abp {' '.join(arguments)} failed.")
    cpu_s = ended[2].ru_utime + ended[2].ru_stime
    return {"cpu_s": cpu_s, "wall_s": time.monotonic() - start_s, "private_mb": peak_bytes / 1e6}


class StepClock(Callback):
    """All the time between two steps counts as loading: drawing, reading and augmenting."""

    def __init__(self) -> None:
        self.marks: list[tuple[float, float]] = []

    def on_train_batch_start(self, *_: object) -> None:
        self.marks.append((time.process_time(), time.perf_counter()))

    on_train_batch_end = on_train_batch_start

    def loading_share(self) -> pd.Series:
        spans = pd.DataFrame(self.marks[10:-1], columns=["cpu", "wall"]).diff()[1:]
        return spans[1::2].sum() / spans.sum()


def loading_share(settings: list[str], folder: Path) -> pd.Series:
    config, clock = compose(parse("train", settings)), StepClock()
    loop = make_loop(config, folder)
    loop.callbacks = [clock]
    data = assign(inputs.dataset(config, inputs.recipe(config)), Split())
    fit_weights(build(config["model"]), data, loop)
    return clock.loading_share()


def show_estimate(figures: pd.DataFrame, hours: float) -> None:
    """A straight line through the two sizes."""
    one, ten = figures[1], figures[COPIES]
    full = one + (ten - one) * (hours - one["hours"]) / (ten["hours"] - one["hours"])
    print(
        f"\nEstimate for {hours:,.0f} hours with PPG and ABP: {full['windows'] / 1e6:.0f} M "
        f"windows, {full['prepare cpu_s'] / 3600:.0f} core-hours to prepare, a store of "
        f"{full['store_mb'] / 1e3:.0f} GB, and private memory of "
        f"{full['prepare private_mb'] / 1e3:.0f} GB to prepare and "
        f"{full['train private_mb'] / 1e3:.0f} GB to train."
    )


def run(source: Path, work: Path, every: int, full_hours: float) -> bool:
    columns = {}
    for copies in (1, COPIES):
        root, out = work / f"data{copies}", work / f"out{copies}"
        link_copies(source, root, copies, every)
        settings = ["data=mimic3", f"data.root={root}", f"cache_dir={work / 'cache'}", "workers=1"]
        found = {"prepare": measure("prepare", *settings, f"output_dir={out}/prepare")}
        found["train"] = measure("train", *settings, *SHORT_TRAINING, f"output_dir={out}/train")
        prepared = json.loads((out / "prepare" / "prepared.json").read_text())
        stored = Path(prepared["stores"][0]).glob("*.*")
        columns[copies] = {
            "windows": prepared["counts"]["total"],
            "hours": prepared["counts"]["total"] * 1024 / 125 / 3600,
            "store_mb": sum(file.stat().st_size for file in stored) / 1e6,
        } | {f"{step} {name}": value for step in found for name, value in found[step].items()}
    figures = pd.DataFrame(columns)
    ratios = figures[COPIES] / figures[1]
    print(figures.assign(ratio=ratios).round(2).to_string())
    share = loading_share([*settings, *SHORT_TRAINING], work / "steps")
    print(f"\nLoading takes {share['cpu']:.1%} of a step by CPU time, {share['wall']:.1%} by wall.")
    show_estimate(figures, full_hours)
    targets = {
        "prepare takes at most 12 times as long": ratios["prepare cpu_s"] <= 12,
        "prepare needs at most 1.5 times the memory": ratios["prepare private_mb"] <= 1.5,
        "train needs at most 1.5 times the memory": ratios["train private_mb"] <= 1.5,
        "loading is under 10% of a step": share.max() < 0.1,
    }
    for target, met in targets.items():
        print(f"{'met' if met else 'MISSED'}: {target}")
    return all(targets.values())


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("root", type=Path)
    parser.add_argument("--every", type=int, default=1, help="use one record in this many")
    parser.add_argument("--hours", type=float, default=500_000, help="the size to estimate for")
    parser.add_argument("--work", type=Path, help="a new folder to keep the stores in")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        work = (options.work or Path(temporary)).resolve()
        return 0 if run(options.root.resolve(), work, options.every, options.hours) else 1


if __name__ == "__main__":
    sys.exit(main())
