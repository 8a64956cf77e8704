"""Memory and time of `prepare`, `train` and `evaluate` at ten times the data.

    python scripts/benchmark_scale.py DATA [--every N] [--markdown FILE]

DATA holds `mimic-uci`. The commands run on one record in N of it, and on ten linked copies of
those. Private memory is the peak of RssAnon, which leaves out mapped files; this needs Linux.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
import psutil
from result_tables import Tables, run

COPIES = 10
COMMANDS = {
    "prepare": [],
    "train": ["trainer.max_epochs=1", "training.steps_per_epoch=20"],  # scoring is what could grow
    "evaluate": ["calibration=first", "part=all"],
}
LIMITS = {f"`{command}`, private MB": 1.15 for command in COMMANDS} | {"`prepare`, CPU s": 11}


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
    columns = []
    for copies in (1, COPIES):
        with tempfile.TemporaryDirectory() as work:
            link_copies((data / "mimic-uci").resolve(), Path(work, "data"), copies, every)
            columns.append(figures(Path(work)))
    rows = []
    for name, one in columns[0].items():
        ten, limit = columns[1][name], LIMITS.get(name)
        cells = [name, f"{one:,.0f}", f"{ten:,.0f}", f"{ten / one:.2f}"]
        rows.append(
            ([*cells, f"at most {limit}" if limit else ""], not limit or ten / one <= limit)
        )
    tables.add(["", "1 copy", f"{COPIES} copies", "Ratio", "Target"], rows)


if __name__ == "__main__":
    run(benchmark, __doc__, every=(10, "use one record in this many; 1 takes half an hour"))
