"""Windows a second of the default checkpoint and of the cascade at the paper's size.

    python scripts/benchmark_inference.py

Both run through the same estimator on the same windows; speed does not depend on the weights.
"""

import sys
import time

import yaml

from ppg2abp.data.simulator import simulate
from ppg2abp.dsp.preprocess import make_windows
from ppg2abp.dsp.windows import Windows
from ppg2abp.files import packaged
from ppg2abp.inference.checkpoint import load_checkpoint
from ppg2abp.models.build import build
from ppg2abp.models.estimator import Estimator

TARGET = 30


def windows_a_second(estimator: Estimator, windows: Windows) -> float:
    """The best of three passes, after one that warms up."""
    seconds = []
    for _ in range(4):
        start = time.perf_counter()
        estimator.predict(windows)
        seconds.append(time.perf_counter() - start)
    return len(windows) / min(seconds[1:])


if __name__ == "__main__":
    default = load_checkpoint("default")
    config = yaml.safe_load((packaged("configs") / "model" / "cascade_paper.yaml").read_text())
    paper = build(config | {"fs_hz": default.preprocess.fs_hz})
    recording = simulate(duration_s=128.5 * default.preprocess.window_s)
    windows = make_windows(recording, default.preprocess, default.quality)
    fast, slow = (windows_a_second(each, windows) for each in (default.estimator, paper))
    print(f"default {fast:.0f} windows/s, cascade_paper {slow:.1f}: {fast / slow:.0f} times")
    sys.exit(fast / slow < TARGET)
