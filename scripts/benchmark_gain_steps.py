"""How often `predict` warns of a step in gain, on real recordings as they are and with one put in.

    python scripts/benchmark_gain_steps.py DATA

Each recording gets one made-up reading at its start. The step goes halfway through its accepted
windows. The limits were chosen on these recordings, except `vitaldb`'s test subjects.
"""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from result_tables import Tables, run

import ppg2abp
from ppg2abp.data.corruptions import corrupted, gain_step
from ppg2abp.errors import codes
from ppg2abp.inference.gain_steps import FEWEST_WINDOWS

HALVINGS = (1, 2)
STEPPED_S = 300  # of signal on each side of a step that is put in
# Targets: the share warned of as they are, and the share of those that quartering moves this far.
MOST_WARNED, LEAST_FOUND, HARM_MMHG = 0.15, 0.85, 2.0


def recordings(data: Path, most: int) -> Iterator[tuple[str, list[ppg2abp.Recording]]]:
    """Yield each kind of sensor's name, with at most so many of its recordings."""
    wrists = [*data.glob("e4/physionet-*"), *data.glob("e4/*/*.zip"), *data.glob("embraceplus/*")]
    yield "E4 and EmbracePlus", [ppg2abp.read(path) for path in sorted(wrists)]
    for name in ("wrist-month", "finger-rest", "icu-alarms"):
        paths = sorted((data / name).rglob("*.hea"))
        yield f"`{name}`", [ppg2abp.read(path) for path in paths[:: len(paths) // most + 1]]
    cases = pd.read_csv(data / "vitaldb" / "subjects.csv").query("split == 'test'")["record"]
    yield "`vitaldb`, test", [ppg2abp.read(data / "vitaldb" / f"{case}.hea") for case in cases]


def predicted(model: Any, recording: ppg2abp.Recording) -> tuple[pd.DataFrame, bool]:
    """Return the accepted windows by their starts, and whether there is the warning."""
    result = model.predict(recording, calibration=[(None, 120, 80)])
    accepted = result.windows.query("accepted").set_index("start_s")
    return accepted, "gain_step" in codes(result.warnings)


def with_steps(model: Any, recording: ppg2abp.Recording, step_s: float) -> Iterator[float]:
    """For each size of step, yield the mean change of SBP after it, and whether it is warned of."""
    first_s = max(step_s - STEPPED_S, 0)
    kept = slice(*(round(s * recording.fs) for s in (first_s, step_s + STEPPED_S)))
    part, step_s = (
        replace(recording, ppg=recording.ppg[kept], abp=None, acc_g=None),
        step_s - first_s,
    )
    before, _ = predicted(model, part)
    for halvings in HALVINGS:
        after, warned = predicted(model, corrupted(part, gain_step, halvings, [0], step_s))
        yield from ((after["sbp"] - before["sbp"]).loc[step_s:].mean(), warned)


def benchmark(data: Path, tables: Tables, most: int) -> None:
    model, rows = ppg2abp.load(), []
    for name, own in recordings(data, most):
        found = []
        for recording in own:
            windows, warned = predicted(model, recording)
            if len(windows) >= 2 * FEWEST_WINDOWS:
                hours = (windows["end_s"] - windows.index).sum() / 3600
                step_s = windows.index[len(windows) // 2] + 3  # inside a window, as a real one is
                found.append([hours, warned, *with_steps(model, recording, step_s)])
        hours, clean, *stepped = np.transpose(found)
        cells = [name, len(found), f"{hours.sum():.1f}", int(clean.sum())]
        for moved_mmhg, warned in zip(stepped[::2], stepped[1::2], strict=True):
            cells += [f"{np.median(moved_mmhg):+.1f}", int(warned.sum())]
        harmed = np.abs(moved_mmhg) >= HARM_MMHG  # by the largest step
        is_found = warned[harmed].sum() >= LEAST_FOUND * harmed.sum()
        rows.append((cells, is_found and clean.sum() <= MOST_WARNED * len(found)))
    header = ["Data", "Recordings", "Accepted hours", "Warned, as they are"]
    tables.add([*header, "Halved: SBP moves", "Warned", "Quartered: SBP moves", "Warned"], rows)


if __name__ == "__main__":
    run(benchmark, __doc__, most=(30, "recordings of each short kind"))
