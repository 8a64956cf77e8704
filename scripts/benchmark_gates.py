"""Print what each gate accepts, and the heart rates that it gives.

    python scripts/benchmark_gates.py DATA [--markdown FILE]

DATA holds a folder for each set named below. Exits with 1 if the default gate misses a target.
The bedside rows are a seeded sample of train and val windows with a plausible ABP; the networks
were fitted on train records. No E4, TROIKA, Welltory, `finger-*` or `ppg-bp` recording was fitted
on. The wrist labels are those of Guo et al. (2021) on the TROIKA recordings, and clean means no
sample marked as artefact. The reference rates are a Polar H10's for Welltory, and the E4's own.
The made-up signals are those of gate_trials.py, and phone clips are in benchmark_phones.py.
"whole windows" is the default gate without `beats`, `impostor` and `swing`, as in release 1.0.0.
NeuroKit2 is compared where it is installed. It has no gate, so a window passes there if its beats
match their template by 0.86, the limit of Orphanidou et al. (2015). That template is the whole
recording's, which is unfair to a long one with movement in it, so only short ones are compared.
"""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import gate_trials
import numpy as np
import pandas as pd
import wfdb
from gate_recordings import left_out
from result_tables import Tables, config, run

from ppg2abp import Recording, UserError, read
from ppg2abp.dsp.preprocess import Preprocess, make_windows
from ppg2abp.reports.page import number

PREPROCESS = Preprocess(**config("preprocess", "default"))
GATES = {
    "default": config("quality", "default"),
    "whole windows": config("quality", "default") | dict.fromkeys(["beats", "impostor", "swing"]),
    "stft_paper": config("quality", "stft_paper"),
}
NAMES = [*GATES, "NeuroKit2"] if find_spec("neurokit2") else [*GATES]
VERSIONS = {
    "default": GATES["default"],
    "version 1": GATES["default"] | {"networks": {"version": 1}},
}
TRIALS = 400
TEMPLATE_MATCH = 0.86
MOST_POINTS_WORSE = 2
LEADS = {"I", "II", "III", "V", "AVR", "AVL", "AVF", "MCL", "MCL1"}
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


def by_neurokit(recording: Recording, table: pd.DataFrame) -> pd.DataFrame:
    import neurokit2

    fs_hz, ppg = recording.fs, pd.Series(recording.ppg).interpolate().bfill().to_numpy(float)
    table = table[["start_s", "end_s"]].assign(accepted=False, hr_bpm=np.nan)
    try:
        with warnings.catch_warnings(action="ignore"):
            wave = neurokit2.ppg_clean(ppg, sampling_rate=fs_hz)
            peaks = neurokit2.ppg_findpeaks(wave, sampling_rate=fs_hz)["PPG_Peaks"]
            match = neurokit2.ppg_quality(wave, peaks, sampling_rate=fs_hz)
    except (IndexError, KeyError, ValueError, ZeroDivisionError):  # it found too few beats
        return table
    table["accepted"] = means_over(table, match, fs_hz) >= TEMPLATE_MATCH
    rates = pd.Series(60 * fs_hz / np.diff(peaks))
    rates = rates.groupby((peaks[1:] / fs_hz // PREPROCESS.window_s).astype(int)).median()
    return table.assign(hr_bpm=rates.reindex(table.index).where(table.accepted))


def gated(
    recording: Recording, neurokit: bool = False, default: pd.DataFrame | None = None
) -> pd.DataFrame:
    """Return the recording's windows under every gate, which the column `gate` names.

    `default` stands in for the default gate's table, where other networks than its own judged.
    """
    if default is None:
        default = make_windows(recording, PREPROCESS, GATES["default"]).table
    others = [quality for name, quality in GATES.items() if name != "default"]
    tables = [default, *(make_windows(recording, PREPROCESS, quality).table for quality in others)]
    if neurokit and "NeuroKit2" in NAMES:
        tables.append(by_neurokit(recording, tables[0]))
    return pd.concat(table.assign(gate=gate) for gate, table in zip(NAMES, tables, strict=False))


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
        table = gated(Recording(ppg, 64), neurokit=True)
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


def other_signals(headers: Iterable[Path], names: set[str]) -> pd.DataFrame:
    """The first two minutes of the channels with these names, each way up, taken for a PPG."""
    tables = []
    for header in headers:
        record = wfdb.rdrecord(header.with_suffix(""))
        for name, x in zip(record.sig_name, record.p_signal[: 120 * int(record.fs)].T, strict=True):
            if name.strip(",").upper() in names and np.ptp(np.nan_to_num(x)) > 0:
                tables += [gated(Recording(sign * x, record.fs), neurokit=True) for sign in (1, -1)]
    return pd.concat(tables)


def pulses(data: Path, still: list[pd.DataFrame]) -> Iterator[tuple[str, pd.DataFrame]]:
    wrist = labelled_wrist(data / "wrist-quality")
    yield "wrist, labelled clean", wrist[wrist.artefact == 0]
    yield "wrist, under 10% artefact", wrist[wrist.artefact < 0.1]
    yield "E4, still", pd.concat(still)
    folder = data / "wrist-month"
    files = pd.read_csv(folder / "manifest.csv").query(f"subject in {list(left_out(folder))}").ppg
    yield "wrist-month, people left out", pd.concat(gated(read(folder / file)) for file in files)
    for name, pattern, fs_hz in (
        ("finger-cuff", "*.hea", None),
        ("finger-rest", "*.hea", None),
        ("finger-finapres", "*_ppg.csv", 64),
        ("ppg-bp", "0_subject/*.txt", 1000),
    ):
        paths = sorted((data / name).glob(pattern))
        yield name, pd.concat(gated(read(path, fs=fs_hz)) for path in paths)
    yield "mimic-uci", bedside(data / "mimic-uci", 200, 60)
    yield "vitaldb", bedside(data / "vitaldb", 42, 1200)


def others(data: Path) -> Iterator[tuple[str, pd.DataFrame, float]]:
    """A name, windows that should be refused, and the most percent of them that may pass."""
    wrist = labelled_wrist(data / "wrist-quality")
    yield "wrist, over 30% artefact", wrist[wrist.artefact > 0.3], 100
    jog = read(data / "e4" / JOGGING[0])
    for name, recording in (("", jog), (", no ACC", replace(jog, acc_g=None))):
        table = gated(recording)
        yield f"E4, jogging{name}", pd.concat(within(table, *span) for span in JOGGING[1]), 100
    yield "E4, sensor covered", gated(read(data / "e4/physionet-stress-f07")), 0
    yield "white noise", noise(0), 0
    yield "pink noise", noise(1), 0
    yield "noise, 0.5-4 Hz", noise(0, 0.5, 4), 0
    yield "noise, 2-3 Hz", noise(0, 2, 3), 100
    folder, samples = data / "icu-alarms", data / "bedside-samples"
    headers = [folder / f"{record}.hea" for record in sorted(left_out(folder))]
    yield "ECG, icu-alarms records left out", other_signals(headers, LEADS), 2
    headers = sorted([*samples.glob("bidmc/bidmc??.hea"), *samples.glob("cinc2015/*.hea")])
    yield "ECG, other leads and monitors", other_signals(headers, LEADS), 2
    yield "breathing", other_signals(headers, {"RESP"}), 2
    active = [read(path) for path in sorted(data.glob("e4/twristar/*.zip"))]
    axes = [Recording(axis, each.acc_fs_hz) for each in active for axis in each.acc_g.T]
    yield (
        "accelerometer's axes, walking and jogging",
        pd.concat(gated(axis, neurokit=True) for axis in axes),
        3,
    )


def acceptance(name: str, table: pd.DataFrame, sign: int, most: float = 100) -> tuple[list, bool]:
    """A row. The default may be a little worse than whole windows: lower, or higher by `sign`."""
    percent = 100 * table.groupby("gate").accepted.mean().reindex(NAMES)
    worse = sign * (percent["whole windows"] - percent["default"])
    cells = [name, (table.gate == "default").sum(), *map(number, percent)]
    return cells, worse <= MOST_POINTS_WORSE and percent["default"] <= most


def made_up() -> Iterator[tuple[list, bool]]:
    """Yield a row for each fault on the seeded signals of gate_trials.py, with its target."""

    def wrong_rate(table: pd.DataFrame) -> pd.Series:
        return (table.hr_bpm - table.bpm).abs()[table.accepted] > 10

    def accepted(table: pd.DataFrame) -> pd.Series:
        return table.accepted

    def called_ecg(table: pd.DataFrame) -> pd.Series:
        return table.reason == "ecg"

    off = "accepted windows over 10 bpm off"
    for name, trials, measures in (
        (
            "35-180 bpm, dicrotic wave 0.2-0.55 s late",
            gate_trials.late_dicrotic,
            {"accepted": (accepted, 100), off: (wrong_rate, 1)},
        ),
        (
            "bigeminy at 80-140 bpm",
            gate_trials.bigeminy,
            {"accepted": (accepted, 100), off: (wrong_rate, 5)},
        ),
        (
            "AC-coupled pulse",
            gate_trials.ac_coupled,
            {"accepted": (accepted, 100), "called `ecg`": (called_ecg, 1)},
        ),
        (
            "noise joined by lines",
            gate_trials.joined_readings,
            {"accepted": (accepted, 0), "called `ecg`": (called_ecg, 1)},
        ),
        ("sensor on a table", gate_trials.on_a_table, {"accepted": (accepted, 0)}),
    ):
        tables = {name: [] for name in VERSIONS}
        for recording, bpm in trials(TRIALS):
            for version, quality in VERSIONS.items():
                tables[version].append(
                    make_windows(recording, PREPROCESS, quality).table.assign(bpm=bpm)
                )
        new, old = (pd.concat(parts, ignore_index=True) for parts in tables.values())
        for what, (measure, most) in measures.items():
            percents = [100 * measure(table).mean() for table in (new, old)]
            yield (
                [f"{name}: {what}", len(measure(new)), *map(number, percents)],
                percents[0] <= most,
            )


def median_rate(name: str, table: pd.DataFrame, bpm: float) -> tuple[list, bool]:
    medians = table.groupby("gate").hr_bpm.median().reindex(NAMES)
    cells = [name, *map(number, (bpm, *medians))]
    return cells, abs(medians["default"] - bpm) <= MAX_HR_ERROR_BPM


def benchmark(data: Path, tables: Tables) -> None:
    e4 = {name: gated(read(data / "e4" / name)) for name in {row[0] for row in STILL}}
    rates = [(f"{name} {a}-{b} s", within(e4[name], a, b), bpm) for name, a, b, bpm in STILL]
    still = [table for _, table, _ in rates]
    rows = (acceptance(name, table, 1) for name, table in pulses(data, still))
    tables.add(["pulses accepted, %", "windows", *NAMES], rows)
    rows = (acceptance(name, table, -1, most) for name, table, most in others(data))
    tables.add(["others accepted, %", "windows", *NAMES], rows)
    tables.add(["made-up signals, %", "windows", *VERSIONS], made_up())

    for folder in sorted((data / "phone/welltory").glob("subject_*")):
        intervals_ms = np.array((folder / "RR.txt").read_text().split(), float)
        table = gated(read(folder / "PPG.csv"), neurokit=True)
        rates.append((f"welltory/{folder.name}", table, 60_000 / np.median(intervals_ms)))
    tables.add(["median heart rate, bpm", "reference", *NAMES], (median_rate(*x) for x in rates))


if __name__ == "__main__":
    run(benchmark, __doc__)
