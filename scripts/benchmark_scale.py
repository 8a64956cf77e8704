"""Memory and time of `prepare`, `train` and `evaluate` at ten times the data.

    python scripts/benchmark_scale.py DATA [--every N] [--markdown FILE]

DATA holds `mimic-uci`. The commands run on one record in N of it, and on ten linked copies of
those. Private memory is the peak of RssAnon, which leaves out mapped files; this needs Linux.
Loading is all the time between two steps of the default cascade: drawing, reading and augmenting.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import lightning
import numpy as np
import pandas as pd
import psutil
import torch
from result_tables import Tables, config, run

import ppg2abp
from ppg2abp.datamodules import MIMIC3DataModule
from ppg2abp.targets import instantiate

COPIES = 10
COMMANDS = {
    "prepare": [],
    "train": ["trainer.max_epochs=1", "training.steps_per_epoch=20"],  # scoring is what could grow
    "evaluate": ["calibration=first", "part=all"],
}
LIMITS = {f"`{command}`, private MB": 1.15 for command in COMMANDS} | {"`prepare`, CPU s": 11}
MAX_LOADING_PERCENT = 10
WARM_UP_STEPS, TIMED_STEPS = 10, 50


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
    """A command's peak of private memory, and its CPU time."""
    peak_bytes = 0
    child = psutil.Popen([sys.executable, "-m", "ppg2abp", *arguments], stdout=subprocess.DEVNULL)
    while not (ended := os.wait4(child.pid, os.WNOHANG))[0]:
        memory = child.memory_info()
        peak_bytes = max(peak_bytes, memory.rss - memory.shared)
        time.sleep(0.02)
    if ended[1]:
        sys.exit(f"ppg2abp {' '.join(arguments)} failed.")
    return {"private MB": peak_bytes / 1e6, "CPU s": ended[2].ru_utime + ended[2].ru_stime}


class StepClock(lightning.Callback):
    """Notes the CPU time at which each training step starts and ends."""

    def __init__(self) -> None:
        self.starts_s: list[float] = []
        self.ends_s: list[float] = []

    def on_train_batch_start(self, *_: object) -> None:
        self.starts_s.append(time.process_time())

    def on_train_batch_end(self, *_: object) -> None:
        self.ends_s.append(time.process_time())


def loading_percent(work: Path) -> float:
    """Train on the store in `work` with `train`'s batches, and time what lies between the steps."""
    torch.set_num_threads(1)  # a waiting thread would count as CPU time
    training = config(".", "fitting")["training"]
    datamodule = MIMIC3DataModule(
        work / "data",
        settings={"cache_dir": str(work / "cache"), "workers": 1},
        augment=instantiate(config("augment", "default"), "augment"),
        steps_per_epoch=WARM_UP_STEPS + TIMED_STEPS,
        **{name: training[name] for name in ("batch_size", "group", "crop_samples")},
    )
    clock = StepClock()
    trainer = lightning.Trainer(
        accelerator="cpu", max_epochs=1, limit_val_batches=0, barebones=True, callbacks=[clock]
    )
    trainer.fit(ppg2abp.PressureTask(ppg2abp.create_model("cascade")), datamodule)
    starts_s, ends_s = np.array([clock.starts_s, clock.ends_s])[:, WARM_UP_STEPS:]
    return 100 * (starts_s[1:] - ends_s[:-1]).sum() / (ends_s[-1] - ends_s[0])


def figures(work: Path) -> dict[str, float]:
    """Of the records in work/data."""
    data = ["data=mimic3", f"data.root={work / 'data'}", f"cache_dir={work / 'cache'}", "workers=1"]
    found = {}
    for command, own in COMMANDS.items():
        measured = measure(command, *data, *own, f"output_dir={work / command}")
        found |= {f"`{command}`, {name}": value for name, value in measured.items()}
    counts = json.loads((work / "prepare" / "prepared.json").read_bytes())["counts"]
    size_mb = sum(file.stat().st_size for file in work.glob("cache/*/*.*")) / 1e6
    return {"records": counts["records"], "windows": counts["total"], "store, MB": size_mb} | found


def benchmark(data: Path, tables: Tables, every: int) -> None:
    columns, loading = [], []
    for copies in (1, COPIES):
        with tempfile.TemporaryDirectory() as work:
            link_copies((data / "mimic-uci").resolve(), Path(work, "data"), copies, every)
            columns.append(figures(Path(work)))
            loading.append(loading_percent(Path(work)))
    rows = []
    for name, one in columns[0].items():
        ten, limit = columns[1][name], LIMITS.get(name)
        cells = [name, f"{one:,.0f}", f"{ten:,.0f}", f"{ten / one:.2f}"]
        rows.append(
            ([*cells, f"at most {limit}" if limit else ""], not limit or ten / one <= limit)
        )
    cells = [
        "loading, % of a step",
        *(f"{percent:.1f}" for percent in loading),
        "",
        f"under {MAX_LOADING_PERCENT}",
    ]
    rows.append((cells, max(loading) < MAX_LOADING_PERCENT))
    tables.add(["", "1 copy", f"{COPIES} copies", "Ratio", "Target"], rows)


if __name__ == "__main__":
    run(benchmark, __doc__, every=(10, "use one record in this many; 1 takes half an hour"))
