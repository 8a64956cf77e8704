"""Write a simulated ambulatory study: exports, a manifest and a cuff sheet.

    python scripts/simulate_study.py study --people 8 --visits 4

Each person wears a sensor and a cuff for 24 hours, across the change to summer time, and returns
each week for three minutes and one reading. The exports' clock is UTC and the cuff's is Berlin's.
Some readings fail, and each person's first comes before the sensor is on. The manifest's
`true_dip` is the fall of SBP in sleep, in percent. Results on it say nothing about people.
"""

import argparse
import zipfile
from datetime import UTC, datetime, timedelta
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from ppg2abp.data.days import clock_hours, periods
from ppg2abp.data.simulator import person, simulate
from ppg2abp.recording import SIMULATED_MARK

ZONE = "Europe/Berlin"
FIRST_START = datetime(2025, 3, 29, 9, tzinfo=ZoneInfo(ZONE))
DAY_S, EVERY_S, CLIP_S, RETURN_S, READING_S = 86_400, 1800, 64, 180, 30
DIPS_PERCENT = (15, 4, 11, 21, 8, -2)
NIGHTS_H = ((23, 7), (22, 6), (0, 8))
FAILED_SHARE = 0.06
CUFF_SD_MMHG = 2.0


def write_export(path: Path, start_s: float, time_s: np.ndarray, ppg: np.ndarray) -> None:
    if path.suffix == ".csv":
        table = pd.DataFrame({"timestamp": start_s + time_s, "ppg": ppg})
        table.to_csv(path, index=False, float_format="%.2f")
        return
    with zipfile.ZipFile(path, "w") as archive, archive.open("BVP.csv", "w") as file:
        np.savetxt(file, ppg, "%.2f", header=f"{start_s}\n64.0", comments="")


def write_person(root: Path, number: int, visits: int, e4: bool) -> tuple[list, list]:
    """Their rows of the manifest and of the cuff sheet."""
    name, rng, fs_hz = f"P{number + 1:02}", np.random.default_rng(number), 64 if e4 else 25
    dip, night_h = DIPS_PERCENT[number % len(DIPS_PERCENT)], NIGHTS_H[number % len(NIGHTS_H)]
    starts_s = [(FIRST_START + timedelta(weeks=week)).timestamp() for week in range(visits)]
    day_s = np.arange(DAY_S * fs_hz) / fs_hz
    times_s = [day_s if e4 else day_s[day_s % EVERY_S < CLIP_S]]
    times_s += [day_s[: RETURN_S * fs_hz]] * (visits - 1)
    unix_s = np.concatenate([start + own for start, own in zip(starts_s, times_s, strict=True)])

    slots, slot = np.unique((unix_s + EVERY_S / 2) // EVERY_S * EVERY_S, return_inverse=True)
    asleep = periods(clock_hours(slots, ZONE), *night_h) == "asleep"
    level = simulate(number, 10, fs_hz, change=np.zeros(10 * fs_hz)).abp.max()
    change = rng.normal(0, 0.5, len(slots)) - asleep * dip / 100 * level / 9
    signals = simulate(number, len(unix_s) / fs_hz, fs_hz, change=change[slot])

    sessions, first, known = [], 0, person(number, 0)
    for week, (start_s, time_s) in enumerate(zip(starts_s, times_s, strict=True)):
        file = f"exports/{name}_week{week}.{'zip' if e4 else 'csv'}"
        write_export(root / file, start_s, time_s, signals.ppg[first : first + len(time_s)])
        first += len(time_s)
        sessions.append(
            {"subject": name, "session": f"week{week}", "ppg": file}
            | {"sleep": f"{night_h[0]:02}:00", "wake": f"{night_h[1]:02}:00"}
            | {"age": int(known["age"]), "sex": "FM"[int(known["male"])]}
            | {"group": ("control", "treated")[number % 2], "true_dip": dip, "simulated": "yes"}
        )

    readings = []
    for taken_s in [*(starts_s[0] + np.arange(-3600, DAY_S, EVERY_S)), *starts_s[1:]]:
        near = signals.abp[np.searchsorted(unix_s, taken_s) :][: CLIP_S * fs_hz]
        sbp, dbp = np.round(rng.normal([near.max(), near.min()], CUFF_SD_MMHG)).astype(int)
        if starts_s[0] < taken_s < starts_s[0] + DAY_S and rng.random() < FAILED_SHARE:
            sbp = dbp = "---"
        shown = datetime.fromtimestamp(taken_s + READING_S, UTC).astimezone(ZoneInfo(ZONE))
        if taken_s != starts_s[0] - EVERY_S:
            readings.append((name, f"{shown:%Y-%m-%d %H:%M:%S}", sbp, dbp))
    return sessions, readings


def write_study(root: Path, people: int, visits: int, e4: bool = False) -> None:
    (root / "exports").mkdir(parents=True)
    (root / "exports" / SIMULATED_MARK).touch()
    written = [write_person(root, number, visits, e4) for number in range(people)]
    sessions, readings = (
        [row for own in part for row in own] for part in zip(*written, strict=True)
    )
    pd.DataFrame(sessions).to_csv(root / "manifest.csv", index=False)
    sheet = pd.DataFrame(readings, columns=["subject", "time", "sbp", "dbp"])
    sheet.to_csv(root / "cuff.csv", index=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("folder", type=Path, help="a new folder")
    parser.add_argument("--people", type=int, default=3)
    parser.add_argument("--visits", type=int, default=2)
    parser.add_argument(
        "--e4", action="store_true", help="whole days as E4 zips, not a minute each half hour"
    )
    options = parser.parse_args()
    if options.folder.exists() or min(options.people, options.visits) < 1:
        parser.error("give a folder that does not exist yet, and 1 or more people and visits")
    write_study(options.folder, options.people, options.visits, options.e4)


if __name__ == "__main__":
    main()
