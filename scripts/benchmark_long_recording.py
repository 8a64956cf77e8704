"""Time `ppg2abp predict` from a simulated E4 zip to its report, at several lengths.

    python scripts/benchmark_long_recording.py [--days 1 10 32] [--keep DIR] [key=value ...]

Exits with 1 if a target is missed. Ten days need 1.5 GB of disk. Runs on Linux and macOS.
"""

import argparse
import io
import os
import subprocess
import sys
import tempfile
import time
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ppg2abp.data.simulator import simulate
from ppg2abp.files import atomic
from ppg2abp.recording import MAX_DURATION_S

START = 1_700_000_000
DAY_WALL_S, DAY_GB = 60, 1.5
LONG_WALL_A_DAY, LONG_GB = 1.2, 4  # ten days may take 12 times as long as one
REFUSAL_SHARE = 0.5  # of the time that one day takes


@dataclass
class Run:
    code: int
    wall_s: float
    cpu_s: float
    peak_gb: float
    said: str


def write_zip(path: Path, days: int) -> None:
    """One simulated hour, repeated. Little of it is rejected, which is the slow case."""
    hour = simulate(duration_s=3600, fs_hz=64, motion=0.05)
    assert hour.acc_g is not None
    sensors = {
        "BVP.csv": (f"{START}.000000\n64.000000\n", hour.ppg, "%.2f"),
        "ACC.csv": (f"{START}, {START}, {START}\n32, 32, 32\n", np.rint(64 * hour.acc_g), "%d"),
    }
    with (
        atomic(path) as temporary,
        zipfile.ZipFile(temporary, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        for name, (header, values, form) in sensors.items():
            text = io.BytesIO()
            np.savetxt(text, values, form, delimiter=",")
            with archive.open(name, "w", force_zip64=True) as file:
                file.write(header.encode())
                for _ in range(24 * days):
                    file.write(text.getbuffer())


def predict(path: Path, overrides: list[str]) -> Run:
    with tempfile.TemporaryDirectory(dir=path.parent) as out:
        command = [sys.executable, "-m", "ppg2abp", "predict", str(path), f"output_dir={out}"]
        began_s = time.perf_counter()
        with subprocess.Popen(
            [*command, "cuff=120/80", *overrides],
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        ) as process:
            assert process.stdout is not None
            said = process.stdout.read()
            _, status, usage = os.wait4(process.pid, 0)
        wall_s = time.perf_counter() - began_s
    peak_gb = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    code = os.waitstatus_to_exitcode(status)
    return Run(code, wall_s, usage.ru_utime + usage.ru_stime, peak_gb, said)


def meets(days: int, run: Run, day: Run) -> bool:
    if days * 86_400 > MAX_DURATION_S:
        return "past the limit" in run.said and run.wall_s <= REFUSAL_SHARE * day.wall_s
    if days == 1:
        return not run.code and run.wall_s <= DAY_WALL_S and run.peak_gb <= DAY_GB
    in_time = run.wall_s <= LONG_WALL_A_DAY * days * day.wall_s
    return not run.code and in_time and run.peak_gb <= LONG_GB * max(1, days / 10)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--days", type=int, nargs="+", default=[1, 10, 32])
    parser.add_argument("--keep", type=Path, help="keep the zips in this folder, and reuse them")
    arguments, overrides = parser.parse_known_args()
    runs: dict[int, Run] = {}
    print("days  wall s  CPU s  peak GB  wall / 1 day's  result")
    with tempfile.TemporaryDirectory() as scratch:
        for days in sorted({1, *arguments.days}):
            path = (arguments.keep or Path(scratch)) / f"simulated-{days}-days.zip"
            if not path.exists():
                write_zip(path, days)
            run = runs[days] = predict(path, overrides)
            result = run.said.strip().splitlines()[-1] if run.code else "report"
            print(
                f"{days:4}{run.wall_s:8.1f}{run.cpu_s:7.1f}{run.peak_gb:9.2f}"
                f"{run.wall_s / runs[1].wall_s:16.2f}  "
                f"{'' if meets(days, run, runs[1]) else 'MISSED: '}{result}",
                flush=True,
            )
    return int(not all(meets(days, run, runs[1]) for days, run in runs.items()))


if __name__ == "__main__":
    sys.exit(main())
