"""Windows a second of the default checkpoint and of the cascade at the paper's size.

    python scripts/benchmark_inference.py [--markdown FILE]

Both run through the same estimator, on one thread. Speed does not depend on the weights.
"""

import time

import torch
from result_tables import Tables, config, run

from ppg2abp.data.simulator import simulate
from ppg2abp.dsp.preprocess import make_windows
from ppg2abp.dsp.windows import Windows
from ppg2abp.inference.checkpoint import load_checkpoint
from ppg2abp.models.build import build
from ppg2abp.models.estimator import Estimator

TARGET, WINDOWS = 100, 128


def seconds(estimator: Estimator, windows: Windows, passes: int) -> float:
    start_s = time.process_time()
    for _ in range(passes):
        estimator.predict(windows)
    return (time.process_time() - start_s) / passes


def benchmark(tables: Tables) -> None:
    torch.set_num_threads(1)
    default = load_checkpoint("default")
    paper = build(config("model", "cascade_paper") | {"fs_hz": default.preprocess.fs_hz})
    recording = simulate(duration_s=(WINDOWS + 0.5) * default.preprocess.window_s)
    windows = make_windows(recording, default.preprocess, default.quality)
    # Turn by turn, so that the machine's load falls on both alike. The best of three counts.
    turns = [(seconds(default.estimator, windows, 8), seconds(paper, windows, 1)) for _ in range(3)]
    fast, slow = (len(windows) / min(each) for each in zip(*turns, strict=True))
    header = ["`default`, windows/s", "`cascade_paper`, windows/s", "Ratio"]
    tables.add(
        header, [([f"{fast:.0f}", f"{slow:.1f}", f"{fast / slow:.0f}"], fast >= TARGET * slow)]
    )


if __name__ == "__main__":
    run(benchmark, __doc__, on_data=False)
