"""Write a simulated laboratory study: E4 exports with tags, a manifest, a cuff sheet, corrections.

    python scripts/simulate_lab.py lab --people 8 --visits 2

Each visit has a tag before each of baseline, stress and recovery. Stress raises the heart rate by
6 bpm and the SBP by 18 mmHg, and by half as much in the trained group. The cuff is read once while
the person settles, and once in each phase. Results on it say nothing about people.
"""

import argparse
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd

from ppg2abp.data.simulator import person, simulate
from ppg2abp.recording import SIMULATED_MARK

FIRST_START = datetime(2025, 5, 5, 9, tzinfo=UTC)
FS_HZ, DURATION_S = 64, 300
TAGS_S = (30, 120, 210)
READINGS_S = (5, 75, 165, 255)
# The simulator's `change` in each stretch: a unit is 9 mmHg of SBP, and 3 bpm.
CHANGE = np.array([0.0, 0.0, 2.0, 0.5])
RESPONSE = {"control": 1.0, "trained": 0.5}
CUFF_SD_MMHG = 2.0


def simulate_visit(number: int, visit: int, group: str) -> tuple[np.ndarray, np.ndarray]:
    """Return one visit's PPG and ABP. A person's visits follow each other in one simulation."""
    samples = DURATION_S * FS_HZ
    stretch = np.searchsorted(TAGS_S, np.arange(samples) / FS_HZ, side="right")
    change = np.tile(RESPONSE[group] * CHANGE[stretch], visit + 1)
    signals = simulate(number, len(change) / FS_HZ, FS_HZ, change=change)
    return signals.ppg[-samples:], signals.abp[-samples:]


def write_visit(folder: Path, number: int, visit: int, group: str) -> list[dict]:
    """Write one visit's export, and return its cuff readings."""
    start_unix_s = (FIRST_START + timedelta(weeks=visit, hours=number)).timestamp()
    ppg, abp = simulate_visit(number, visit, group)
    folder.mkdir(parents=True)
    (folder / SIMULATED_MARK).touch()
    header = f"{start_unix_s}\n{FS_HZ}"
    np.savetxt(folder / "BVP.csv", ppg, "%.2f", header=header, comments="")
    np.savetxt(folder / "tags.csv", start_unix_s + np.array(TAGS_S), "%.2f")
    rng, readings = np.random.default_rng([number, visit]), []
    for time_s in READINGS_S:
        near = abp[time_s * FS_HZ : (time_s + 5) * FS_HZ]
        sbp, dbp = np.round(rng.normal([near.max(), near.min()], CUFF_SD_MMHG)).astype(int)
        readings.append({"time_s": time_s, "sbp": sbp, "dbp": dbp, "posture": "seated"})
    return readings


def write_lab(root: Path, people: int, visits: int) -> None:
    """Write every visit, and the study's three tables."""
    sessions, readings = [], []
    for number in range(people):
        known, group = person(number, 0), list(RESPONSE)[number % 2]
        for visit in range(visits):
            names = {"subject": f"P{number + 1:02}", "session": f"visit{visit + 1}"}
            export = f"exports/{names['subject']}_{names['session']}"
            readings += [names | row for row in write_visit(root / export, number, visit, group)]
            about = {"age": int(known["age"]), "sex": "FM"[int(known["male"])], "group": group}
            sessions.append(names | {"ppg": export} | about | {"simulated": "yes"})
    pd.DataFrame(sessions).to_csv(root / "manifest.csv", index=False)
    pd.DataFrame(readings).to_csv(root / "cuff.csv", index=False)
    (root / "corrections.csv").write_text(
        "subject,session,action,start_s,end_s,reason\nP01,visit1,exclude,230,250,sneezed\n"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="a new folder")
    parser.add_argument("--people", type=int, default=4)
    parser.add_argument("--visits", type=int, default=1)
    options = parser.parse_args()
    if options.folder.exists() or min(options.people, options.visits) < 1:
        parser.error("give a folder that does not exist yet, and 1 or more people and visits")
    write_lab(options.folder, options.people, options.visits)


if __name__ == "__main__":
    main()
