"""A pulse whose value is known at any time."""

import json

import numpy as np
import pandas as pd


def pulse(time_s, period_s=0.8):
    """Systole up: a quick rise and a slow fall, from about -1 to 1."""
    phase = 2 * np.pi * np.asarray(time_s) / period_s
    return 0.7 * (np.sin(phase) + 0.4 * np.sin(2 * phase) + 0.15 * np.sin(3 * phase))


def write_rows(path, header, *columns):
    lines = [",".join(map(str, row)) for row in zip(*columns, strict=True)]
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("\n".join([header, *lines] if header else lines) + "\n", encoding="utf-8")
    return path


def write_e4(folder, start="1574624998.000000", acc_start=None, seconds=10):
    bvp = np.round(50 * pulse(np.arange(seconds * 64) / 64), 2)
    bvp[:10] = -0.0
    write_rows(folder / "BVP.csv", f"{start}\n64.000000", bvp)
    count, starts = seconds * 32, ", ".join([acc_start or start] * 3)
    axes = np.arange(count) % 128, [0] * count, [64] * count
    write_rows(folder / "ACC.csv", f"{starts}\n32.000000, 32.000000, 32.000000", *axes)
    write_rows(folder / "EDA.csv", f"{start}\n4.000000", [0.1] * 4 * seconds)
    write_rows(folder / "IBI.csv", f"{start}, IBI", [1.5, 2.3], [0.8, 0.8])
    (folder / "tags.csv").touch()
    return bvp


def write_bids(root, fs_hz, subject="01"):
    path = root / f"sub-{subject}/func/sub-{subject}_task-rest_physio.tsv.gz"
    path.parent.mkdir(parents=True)
    pd.DataFrame(pulse(np.arange(3400) / 100)).to_csv(path, header=False, index=False)
    (root / "dataset_description.json").write_text("{}")
    state_rate(root / "task-rest_physio.json", fs_hz)
    return path


def state_rate(path, fs_hz):
    path.write_text(json.dumps({"SamplingFrequency": fs_hz, "Columns": ["cardiac"]}))
