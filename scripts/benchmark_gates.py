"""Print what the default gate and the paper's gate accept, and the heart rates that they give.

    python scripts/benchmark_gates.py DATA

DATA holds the recordings that docs/quality.md lists. Exits with 1 if the default gate misses a
target. Of the bedside sets only a seeded sample of the train and val records is read.
"""

import argparse
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from omegaconf import OmegaConf

from ppg2abp import Recording, UserError, read
from ppg2abp.dsp.preprocess import Preprocess, make_windows

CONFIGS = Path(__file__).parents[1] / "configs"
GATES = ("default", "stft_paper")
MAX_HR_ERROR_BPM = 3
# Recording, start and end in seconds, and the device's median rate.
STILL = (
    ("twristar/1574624998_A01F11.zip", 63, 422, 91.4),
    ("twristar/1574625540_A01F11.zip", 340, 410, 100),
    ("physionet-stress-S05", 300, 370, 71),
    ("physionet-stress-S05", 930, 1100, 80),
    ("physionet-stress-f05", 940, 2510, 74),
    ("physionet-stress-f05", 2520, 3490, 71),
    ("wearables-r/1635148245_A00204.zip", 1270, 1670, 53),
    ("wearables-r/1635148245_A00204.zip", 2100, 2930, 61),
)
JOGGING = ("twristar/1574622389_A01F11.zip", ((62, 123), (182, 242), (302, 362)))
NOISE_SAMPLES = 2**19


def config(group: str, name: str) -> dict:
    return OmegaConf.to_container(OmegaConf.load(CONFIGS / group / f"{name}.yaml"))


def gated(recording: Recording) -> pd.DataFrame:
    """The recording's windows under both gates, named in the column `gate`."""
    preprocess = Preprocess(**config("preprocess", "default"))
    tables = [make_windows(recording, preprocess, config("quality", gate)).table for gate in GATES]
    return pd.concat(table.assign(gate=gate) for gate, table in zip(GATES, tables, strict=True))


def within(table: pd.DataFrame, start_s: float, end_s: float) -> pd.DataFrame:
    return table[(table.start_s >= start_s) & (table.end_s <= end_s)]


def means_over(table: pd.DataFrame, x: np.ndarray, fs_hz: float) -> np.ndarray:
    spans = (table[["start_s", "end_s"]].to_numpy() * fs_hz).astype(int)
    return np.array([x[start:end].mean() for start, end in spans])


def labelled_wrist(folder: Path) -> pd.DataFrame:
    tables = []
    for ppg, marks in zip(
        np.load(folder / "ppg.npy"), np.load(folder / "artefact.npy"), strict=True
    ):
        table = gated(Recording(ppg, 64))
        tables.append(table.assign(artefact=means_over(table, marks, 64)))
    return pd.concat(tables)


def bedside(folder: Path, count: int, length_s: float) -> pd.DataFrame:
    """Windows from the middle of sampled records, where the ABP is plausible."""
    subjects = pd.read_csv(folder / "subjects.csv").query("split != 'test'")
    tables = []
    for name in subjects.record.sample(min(count, len(subjects)), random_state=1):
        whole = read(folder / f"{name}.hea")
        start = max(0, int(len(whole.ppg) - length_s * whole.fs) // 2)
        part = slice(start, start + int(length_s * whole.fs))
        try:
            table = gated(Recording(whole.ppg[part], whole.fs))
        except UserError:
            continue
        abp = whole.abp[part]
        mean, square = (means_over(table, x, whole.fs) for x in (abp, abp**2))
        impossible = means_over(table, ~((abp > 20) & (abp < 250)), whole.fs)
        tables.append(table[(impossible == 0) & (square - mean**2 > 5**2)])
    return pd.concat(tables)


def noise(exponent: float, low_hz: float = 0.01, high_hz: float = 32) -> pd.DataFrame:
    hz = np.fft.rfftfreq(NOISE_SAMPLES, 1 / 64)
    gain = hz.clip(min=low_hz) ** (-exponent / 2) * ((hz >= low_hz) & (hz <= high_hz))
    spectrum = np.fft.rfft(np.random.default_rng(0).normal(size=NOISE_SAMPLES))
    return gated(Recording(np.fft.irfft(spectrum * gain), 64))


def cases(data: Path, still: list[pd.DataFrame]) -> Iterator[tuple[str, pd.DataFrame, int, int]]:
    """A name, its windows, and the least and most percent of them to accept."""
    wrist = labelled_wrist(data / "wrist-quality")
    yield "wrist, labelled clean", wrist[wrist.artefact == 0], 80, 100
    yield "wrist, under 10% artefact", wrist[wrist.artefact < 0.1], 0, 100
    yield "wrist, over 30% artefact", wrist[wrist.artefact > 0.3], 0, 10
    yield "E4, still", pd.concat(still), 60, 100
    jog = read(data / "e4" / JOGGING[0])
    for name, recording, most in (("", jog, 5), (", no ACC", replace(jog, acc_g=None), 100)):
        table = gated(recording)
        yield f"E4, jogging{name}", pd.concat(within(table, *span) for span in JOGGING[1]), 0, most
    yield "E4, sensor covered", gated(read(data / "e4/physionet-stress-f07")), 0, 0
    yield "white noise", noise(0), 0, 0
    yield "pink noise", noise(1), 0, 0
    yield "noise, 0.5-4 Hz", noise(0, 0.5, 4), 0, 0
    yield "noise, 2-3 Hz", noise(0, 2, 3), 0, 100
    for name, pattern, fs_hz in (
        ("finger-finapres", "*_ppg.csv", 64),
        ("ppg-bp", "0_subject/*.txt", 1000),
    ):
        paths = sorted((data / name).glob(pattern))
        yield name, pd.concat(gated(read(path, fs=fs_hz)) for path in paths), 90, 100
    yield "mimic-uci", bedside(data / "mimic-uci", 200, 60), 90, 100
    yield "vitaldb", bedside(data / "vitaldb", 42, 1200), 88, 100


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    data = parser.parse_args().data

    e4 = {name: gated(read(data / "e4" / name)) for name in {row[0] for row in STILL}}
    rates = [(f"{name} {a}-{b} s", within(e4[name], a, b), bpm) for name, a, b, bpm in STILL]
    met = []
    print(f"{'accepted, %':<48}{'windows':>9}{GATES[0]:>9}{GATES[1]:>12}")
    for name, table, least, most in cases(data, [table for _, table, _ in rates]):
        ours, paper = 100 * table.groupby("gate").accepted.mean()[list(GATES)]
        met.append(least <= ours <= most)
        verdict = "" if met[-1] else " MISSED"
        print(f"{name:<48}{len(table) // 2:>9}{ours:>9.1f}{paper:>12.1f}{verdict}")

    for folder in sorted((data / "phone/welltory").glob("subject_*")):
        intervals_ms = np.array((folder / "RR.txt").read_text().split(), float)
        table = gated(read(folder / "PPG.csv"))
        rates.append((f"welltory/{folder.name}", table, 60_000 / np.median(intervals_ms)))
    print(f"\n{'median heart rate, bpm':<48}{'reference':>9}{GATES[0]:>9}{GATES[1]:>12}  accepted")
    for name, table, bpm in rates:
        ours, paper = table.groupby("gate").hr_bpm.median()[list(GATES)]
        accepted = table.accepted[table.gate == GATES[0]]
        met.append(abs(ours - bpm) <= MAX_HR_ERROR_BPM)
        print(
            f"{name:<48}{bpm:>9.1f}{ours:>9.1f}{paper:>12.1f}"
            f"  {accepted.sum()}/{len(accepted)}{'' if met[-1] else ' MISSED'}"
        )
    return int(not all(met))


if __name__ == "__main__":
    try:
        sys.exit(main())
    except (UserError, OSError) as error:
        sys.exit(str(error))
