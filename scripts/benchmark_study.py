"""`predict` on a study: the error by week after one reading, and how time and memory grow.

    python scripts/benchmark_study.py DATA

DATA/wrist-month holds WFDB records and a manifest.csv of subject, session, start, ppg, sbp and
dbp. Larger studies are copies of its records. It needs Linux, and takes about three CPU-minutes.
"""

import json
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
from result_tables import Tables, run

COPIES = 10
MAX_TIME, MAX_MEMORY = 11, 1.3
LATER = pd.Timedelta(weeks=10)


def cost(*arguments: object) -> tuple[float, float]:
    """The CPU seconds and the peak megabytes of Python with these arguments."""
    child = subprocess.Popen([sys.executable, *map(str, arguments)], stdout=subprocess.DEVNULL)
    _, status, used = os.wait4(child.pid, 0)
    if status:
        sys.exit(f"python {' '.join(map(str, arguments))} failed.")
    return used.ru_utime + used.ru_stime, used.ru_maxrss / 1e3


def predict(manifest: Path, out: Path, *settings: str) -> tuple[float, float]:
    return cost("-m", "ppg2abp", "predict", manifest, "workers=1", f"output_dir={out}", *settings)


def by_week(source: Path, out: Path, tables: Tables) -> None:
    predict(source / "manifest.csv", out, "calibration=first_of_subject")
    metrics = json.loads((out / "metrics.json").read_bytes())
    names = [metrics["model"], "hold_cuff", "hr_clock"]
    rows = []
    for group, own in pd.DataFrame(metrics["by_cuff_age"]).groupby("group", sort=False):
        errors = own.set_index("model").loc[names, ["sbp_mae", "dbp_mae"]].to_numpy()
        rows.append([group, own["windows"].iloc[0], *(f"{s:.1f}/{d:.1f}" for s, d in errors)])
    whole = (metrics["models"][name] for name in names)
    label = f"all: {metrics['participants']} people, {metrics['sessions']} sessions"
    label += "; LEAK: the model has met them" * metrics["audit"]["leak"]
    errors = [f"{own['sbp']['mae']:.1f}/{own['dbp']['mae']:.1f}" for own in whole]
    rows.append([label, metrics["windows"], *errors])
    header = ["since the one reading", "readings", *(f"`{name}`, SBP/DBP MAE" for name in names)]
    tables.add(header, ((row, True) for row in rows))


def copied(source: Path, root: Path, copies: int, same_people: bool) -> tuple[Path, int]:
    """A manifest and its count of sessions. Each copy is other people, or later sessions."""
    table = pd.read_csv(source / "manifest.csv", parse_dates=["start"])
    table = table[table["subject"] == table["subject"][0]]
    parts = []
    for copy in range(copies):
        (folder := root / f"copy{copy}").mkdir(parents=True)
        for file in (file for ppg in table["ppg"] for file in source.glob(f"{Path(ppg).stem}.*")):
            shutil.copy(file, folder)
        renamed = "session" if same_people else "subject"
        own = {renamed: table[renamed] + f"-{copy}", "ppg": f"{folder.name}/" + table["ppg"]}
        parts.append(table.assign(start=table["start"] + copy * LATER, **own))
    pd.concat(parts).to_csv(root / "manifest.csv", index=False)
    return root / "manifest.csv", copies * len(table)


def growth(source: Path, work: Path, tables: Tables) -> None:
    """Half of the readings calibrate, so a person's calibration grows and the rest are scored."""
    studies = {
        "one person": (1, False),
        f"{COPIES} times the people": (COPIES, False),
        f"{COPIES} times the visits": (COPIES, True),
    }
    # Left in, the imports would make the small study look dear and the ratio small.
    imports_s, _ = cost("-c", "import ppg2abp.experiments.predict_study")
    rows, first = [], None
    for number, (label, size) in enumerate(studies.items()):
        manifest, sessions = copied(source, work / f"study{number}", *size)
        cpu_s, mb = predict(manifest, work / f"out{number}", "calibration=every_24h_of_subject")
        first = first or (cpu_s - imports_s, mb)
        time, memory = (cpu_s - imports_s) / first[0], mb / first[1]
        cells = [label, sessions, f"{cpu_s - imports_s:.0f}", f"{mb:.0f}"]
        met = time <= MAX_TIME and memory <= MAX_MEMORY
        rows.append(([*cells, f"{time:.1f}, {memory:.2f}"], met))
    ratios = f"ratios of time and memory (at most {MAX_TIME}, {MAX_MEMORY})"
    tables.add(["study", "sessions", "CPU s, less imports", "peak MB", ratios], rows)


def benchmark(data: Path, tables: Tables) -> None:
    with tempfile.TemporaryDirectory() as work:
        by_week(data / "wrist-month", Path(work) / "whole", tables)
        growth(data / "wrist-month", Path(work), tables)


if __name__ == "__main__":
    run(benchmark, __doc__)
