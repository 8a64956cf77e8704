"""Time `ppg2abp predict` from simulated files to their reports, beside earlier releases.

    python scripts/benchmark_long_recording.py [--days 10 32] [--keep DIR] [--markdown FILE]
        [key=value ...]

Those come from this clone's history, and each release runs its own default checkpoint.
Times are CPU times on one thread, imports included, so further cores are not counted as a gain.
`--days` adds longer recordings, set beside one day; ten days need 1.5 GB of disk.
Exits with 1 if a target is missed. Runs on Linux and macOS.
"""

import argparse
import compileall
import io
import os
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from result_tables import Tables

from ppg2abp.data.simulator import simulate
from ppg2abp.files import atomic, write_text
from ppg2abp.recording import MAX_DURATION_S

ROOT = Path(__file__).resolve().parents[1]
RELEASES = {
    "1.0.0": "0ddc21a9a6f2ae55cacee1a230d8f8b143c34147",
    "1.1.0": "64dc2a5c44804eb7e4f60f3671566f949c197f56",
}
START = 1_700_000_000
CLIPS, CLIP_LENGTHS_S = 300, (10, 20, 30)
DAY_CPU_S, DAY_GB = 60, 1.5  # what a day may take on one core of a laptop
LONG_TIME_A_DAY, LONG_GB = 1.2, 4  # ten days may take 12 times as long as one
REFUSAL_SHARE = 0.5  # of the time that one day takes
Row = tuple[list, bool]


@dataclass
class Run:
    cpu_s: float
    peak_gb: float
    error: str

    def beside(self, other: "Run") -> list[str]:
        pairs = (self.cpu_s, other.cpu_s, ".1f"), (self.peak_gb, other.peak_gb, ".2f")
        return [f"{a / b:.2f} ({a:{form}} / {b:{form}})" for a, b, form in pairs]


def e4_zip(folder: Path, days: int) -> Path:
    """One simulated hour, repeated. Little of it is rejected, which is the slow case."""
    path = folder / f"simulated-{days}-days.zip"
    if path.exists():
        return path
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
    return path


def clips(folder: Path) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    for number, length_s in enumerate(np.resize(CLIP_LENGTHS_S, CLIPS)):
        ppg = simulate(duration_s=length_s, fs_hz=64, seed=number).ppg
        rows = np.column_stack([np.arange(len(ppg)) / 64, ppg])
        np.savetxt(folder / f"{number}.csv", rows, "%.6f", ",", header="time,ppg", comments="")
    return folder


def release(version: str, scratch: Path) -> Path:
    done = subprocess.run(
        ["git", "archive", "--format=zip", RELEASES[version]], cwd=ROOT, stdout=subprocess.PIPE
    )
    if done.returncode:
        sys.exit(f"Release {version} is not in this clone. Run `git fetch --unshallow`.")
    zipfile.ZipFile(io.BytesIO(done.stdout)).extractall(scratch / version)
    return scratch / version


def predict(tree: Path, path: Path, settings: Sequence[str]) -> Run:
    compileall.compile_dir(tree / "ppg2abp", quiet=1)  # as an installed package is
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-m", "ppg2abp", "predict", str(path), f"output_dir={out}"]
        with subprocess.Popen(
            [*command, *settings],
            cwd=tree,
            env=os.environ | {"PYTHONPATH": str(tree), "OMP_NUM_THREADS": "1"},
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        ) as process:
            assert process.stdout is not None
            said = process.stdout.read()
            _, status, usage = os.wait4(process.pid, 0)
    peak_gb = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e9
    return Run(usage.ru_utime + usage.ru_stime, peak_gb, said.strip() if status else "")


def report(tree: Path, path: Path, settings: Sequence[str]) -> Run:
    run = predict(tree, path, settings)
    if run.error:
        sys.exit(run.error)
    return run


def rows(inputs: Path, scratch: Path, longer: Sequence[int], own: Sequence[str]) -> Iterator[Row]:
    cuff, own, folder = ["cuff=120/80"], ["workers=1", *own], clips(inputs / "clips")
    old, day = release("1.0.0", scratch), e4_zip(inputs, 1)
    for name, path, settings, most_time, most_memory in (
        ("one clip of 30 s", folder / "2.csv", cuff, 1, np.inf),
        (f"{CLIPS} clips of 10 to 30 s", folder, [], 1 / 3, np.inf),
        ("a day of E4 data", day, cuff, 2 / 3, 1),
    ):
        before, now = report(old, path, settings), report(ROOT, path, [*settings, *own])
        met = now.cpu_s <= most_time * before.cpu_s and now.peak_gb <= most_memory * before.peak_gb
        yield [f"{name}, against 1.0.0", *now.beside(before)], met
    before = report(release("1.1.0", scratch), day, [*cuff, "workers=1"])
    yield ["a day of E4 data, against 1.1.0", *now.beside(before)], now.cpu_s <= before.cpu_s
    met = now.cpu_s <= DAY_CPU_S and now.peak_gb <= DAY_GB
    yield ["a day of E4 data, against its limits", *now.beside(Run(DAY_CPU_S, DAY_GB, ""))], met
    for days in longer:
        run = predict(ROOT, e4_zip(inputs, days), [*cuff, *own])
        if days * 86_400 > MAX_DURATION_S:
            met = "past the limit" in run.error and run.cpu_s <= REFUSAL_SHARE * now.cpu_s
        else:
            met = not run.error and run.cpu_s <= LONG_TIME_A_DAY * days * now.cpu_s
            met &= run.peak_gb <= LONG_GB * max(1, days / 10)
        name = f"{days} days{' (refused)' if run.error else ''}, against one"
        yield [name, *run.beside(now)], met


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--days", type=int, nargs="+", default=[])
    parser.add_argument("--keep", type=Path, help="keep the inputs in this folder, and reuse them")
    parser.add_argument("--markdown", type=Path, metavar="FILE", help="also write the table here")
    (arguments, settings), tables = parser.parse_known_args(), Tables()
    with tempfile.TemporaryDirectory() as scratch:
        inputs = (arguments.keep or Path(scratch)).resolve() / "inputs"
        tables.add(
            ["`predict`, from file to report", "CPU time: ratio (s)", "peak memory: ratio (GB)"],
            rows(inputs, Path(scratch), arguments.days, settings),
        )
    if arguments.markdown:
        write_text(arguments.markdown, "\n".join(tables.lines))
    return int(tables.missed)


if __name__ == "__main__":
    sys.exit(main())
