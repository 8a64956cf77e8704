"""Compare each phase's heart rate and RMSSD with NeuroKit2's on the same normal beats.

    pip install neurokit2
    python scripts/benchmark_phases.py DATA

It runs one command on two E4 recordings of a stress protocol, with a name for every stretch between
their tags, and fails if a figure differs by over 2%.
"""

import argparse
import tempfile
from pathlib import Path

import neurokit2
import numpy as np
import pandas as pd

import ppg2abp
from ppg2abp.cli import main as command

PEOPLE = ("S05", "f05")
MAX_DIFFERENCE = 0.02


def predict_study(data: Path, work: Path) -> Path:
    """Predict both recordings as one study, and return its output folder."""
    exports = {name: data.resolve() / "e4" / f"physionet-stress-{name}" for name in PEOPLE}
    manifest = pd.DataFrame({"subject": PEOPLE, "session": "lab", "ppg": exports.values()})
    manifest.to_csv(work / "manifest.csv", index=False)
    names = [
        {"subject": name, "phase": f"stretch {number}"}
        for name, path in exports.items()
        for number in range(len(ppg2abp.read(path).tags_s) + 1)
    ]
    pd.DataFrame(names).to_csv(work / "names.csv", index=False)
    settings = [f"phases={work / 'names.csv'}", "beats=true", "abp=false", "workers=1"]
    if command(["predict", str(work / "manifest.csv"), *settings, f"output_dir={work / 'out'}"]):
        raise SystemExit(1)
    return work / "out"


def neurokit_figures(beats: pd.DataFrame) -> tuple[float, float]:
    """Return NeuroKit2's heart rate and RMSSD. It is given each interval's time, to see holes."""
    # An interval is timed at its end. Summing them keeps adjacent ones exactly adjacent.
    run = (beats["after_break"] | (beats.index.to_series().diff() != 1)).cumsum()
    run_start_s = beats["upstroke_s"].groupby(run).transform("first")
    end_s = run_start_s + beats["interval_ms"].groupby(run).cumsum() / 1000
    intervals = {"RRI": beats["interval_ms"].to_numpy(), "RRI_Time": end_s.to_numpy()}
    found = neurokit2.hrv_time(intervals).iloc[0]
    return 60_000 / found["HRV_MeanNN"], found["HRV_RMSSD"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path, help="the folder that holds e4/")
    with tempfile.TemporaryDirectory() as work:
        out = predict_study(parser.parse_args().data, Path(work))
        phases = pd.read_csv(out / "phases.csv").dropna(subset="rmssd_ms")
        beats = {name: pd.read_csv(out / f"{name}_lab" / "beats.csv") for name in PEOPLE}
    theirs = []
    for phase in phases.itertuples():
        own = beats[phase.subject]
        inside = own["upstroke_s"].between(phase.start_s, phase.end_s, inclusive="left")
        theirs.append(neurokit_figures(own[inside & own["normal"]]))
    table = phases[["subject", "phase", "beats", "hr_bpm", "rmssd_ms"]].copy()
    table[["their_hr_bpm", "their_rmssd_ms"]] = theirs
    print(table.round(2).to_string(index=False))
    worst = np.abs(table[["hr_bpm", "rmssd_ms"]].to_numpy() / theirs - 1).max(axis=0)
    print(f"Largest difference: heart rate {worst[0]:.2%}, RMSSD {worst[1]:.2%}")
    raise SystemExit(0 if worst.max() <= MAX_DIFFERENCE else 1)


if __name__ == "__main__":
    main()
