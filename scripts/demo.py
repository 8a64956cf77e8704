"""Train briefly on the simulator, then run the shipped model on a simulated wrist recording."""

import itertools
import sys
from pathlib import Path

import numpy as np

from ppg2abp.cli import main
from ppg2abp.data.simulator import simulate
from ppg2abp.recording import SIMULATED_MARK

START_UNIX_S = 1_700_000_000


def write_wrist_recording(folder: Path) -> str:
    """Twenty minutes in the Empatica E4's format. Returns a cuff reading taken at its start."""
    recording = simulate(subject=3, duration_s=1200, fs_hz=64, motion=0.2)
    assert recording.abp is not None and recording.acc_g is not None
    folder.mkdir(parents=True)
    (folder / SIMULATED_MARK).touch()
    for name, rate_hz, samples in (
        ("BVP", recording.fs, recording.ppg[:, None]),
        ("ACC", recording.acc_fs_hz, np.round(64 * recording.acc_g)),
    ):
        header = np.outer([START_UNIX_S, rate_hz], np.ones(samples.shape[1]))
        np.savetxt(folder / f"{name}.csv", np.vstack([header, samples]), "%.2f", ",")
    return f"{recording.abp[:512].max():.0f}/{recording.abp[:512].min():.0f}"


if __name__ == "__main__":
    folders = (Path("runs", f"demo-{number}") for number in itertools.count(1))
    out = next(folder for folder in folders if not folder.exists())
    wrist = out / "SIMULATED-wrist"
    cuff = write_wrist_recording(wrist)
    sys.exit(
        main(["train", "experiment=demo", f"output_dir={out / 'train'}"])
        or main(["predict", str(wrist), f"cuff={cuff}", f"output_dir={out / 'predict'}"])
    )
