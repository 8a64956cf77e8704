"""A stream's cost for a chunk after 48 hours, against its cost after ten minutes.

    python scripts/benchmark_stream.py [--markdown FILE]

Both streams get a cuff reading every half hour. They are timed turn by turn, so that the machine's
load falls on both alike.
"""

import time

import numpy as np
from result_tables import Tables, run

import ppg2abp
from ppg2abp.data.simulator import simulate
from ppg2abp.inference.stream import Stream

FS_HZ, WINDOW_SAMPLES = 125, 1024
READING_S, TIMED_CHUNKS, TARGET = 1800, 250, 1.3


class Wearer:
    """Repeats one simulated stretch into a stream."""

    def __init__(self, stream: Stream, ppg: np.ndarray) -> None:
        self.stream, self.ppg, self.samples = stream, ppg, 0

    def push(self, count: int) -> float:
        """The CPU seconds that the next samples take."""
        chunk = self.ppg[np.arange(self.samples, self.samples + count) % len(self.ppg)]
        first = -(-self.samples // (READING_S * FS_HZ))
        self.samples += count
        start_s = time.process_time()
        for time_s in range(first * READING_S, self.samples // FS_HZ, READING_S):
            self.stream.calibrate(time_s, 130, 80)
        self.stream.push(chunk)
        return time.process_time() - start_s


def benchmark(tables: Tables) -> None:
    model, ppg = ppg2abp.load(), simulate(duration_s=600, motion=0).ppg
    young, old = (Wearer(model.stream(FS_HZ), ppg) for _ in range(2))
    young.push(len(ppg))
    for _ in range(48 * 6):
        old.push(len(ppg))
    costs_s = [[each.push(WINDOW_SAMPLES) for each in (young, old)] for _ in range(TIMED_CHUNKS)]
    early_ms, late_ms = 1000 * np.mean(costs_s, axis=0)
    header = ["A window's chunk after ten minutes, ms", "After 48 hours, ms", "Ratio"]
    cells = [f"{early_ms:.1f}", f"{late_ms:.1f}", f"{late_ms / early_ms:.2f}"]
    tables.add(header, [(cells, late_ms <= TARGET * early_ms)])


if __name__ == "__main__":
    run(benchmark, __doc__, on_data=False)
