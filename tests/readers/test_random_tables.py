"""A known pulse under random clocks and layouts comes back, or is refused with the remedy."""

import re
from datetime import datetime, timedelta

import numpy as np
import pytest

from ppg2abp import UserError, read
from tests.readers.wearable_files import pulse

SECONDS = 24


def arrival(rng, time_s):
    size = rng.integers(3, max(5, len(time_s) // SECONDS // 2))
    sent_s = time_s[np.minimum(np.arange(len(time_s)) // size * size + size - 1, len(time_s) - 1)]
    delay_s = np.repeat(rng.exponential(0.02, len(time_s)), size)[: len(time_s)]
    handling_s = np.arange(len(time_s)) % size * rng.choice([0, 2e-5])
    return np.maximum.accumulate(sent_s + delay_s + handling_s)


def spelled(rng, stamps_s):
    """A clock's heading and cells, and whether they say enough to find the rate."""
    kind = rng.choice(["named", "bare", "unix", "text", "ticks", "wrapping"])
    unit, per_s = [("s", 1), ("ms", 1e3), ("us", 1e6), ("ns", 1e9)][rng.integers(4)]
    since_boot_s = stamps_s + rng.choice([0, rng.uniform(5, 5000)])
    if kind == "text":
        start = datetime(2025, 3, 14, 23, 59, 50)
        form = rng.choice(["%Y-%m-%dT%H:%M:%S.%f", "%d.%m.%Y %H:%M:%S.%f", "%H:%M:%S.%f"])
        return "Time", [(start + timedelta(seconds=s)).strftime(form)[:-3] for s in stamps_s], True
    if kind == "ticks":
        return "rtc_ticks", [f"{s * 32768:.0f}" for s in since_boot_s], False
    if kind == "wrapping":
        return "time_ms", [f"{round((s + 50) * 1000) % 2**16}" for s in stamps_s], True
    values = (stamps_s + 1.7e9 if kind == "unix" else since_boot_s) * per_s
    name = f"time [{unit}]" if kind == "named" else rng.choice(["timestamp", "board_ts", "t"])
    return name, [f"{value:.{4 if unit == 's' else 0}f}" for value in values], True


def write(rng, path):
    """Returns the pulse's period, the rate, and whether the file alone gives it."""
    fs, period_s = rng.choice([25, 30, 51.2, 64, 100, 135, 250]), rng.uniform(0.6, 1.2)
    time_s = np.arange(round(SECONDS * fs)) / fs
    fault = rng.choice(["none", "jitter", "arrival", "lost packets", "gap", "whole seconds"])
    if fault == "jitter":
        time_s[1:] += rng.uniform(-0.2, 0.2, time_s.size - 1) / fs
    stamps_s = arrival(rng, time_s) if fault in ("arrival", "lost packets") else time_s
    stamps_s = np.floor(stamps_s + rng.uniform()) if fault == "whole seconds" else stamps_s
    if fault in ("lost packets", "gap"):
        kept = (stamps_s < 10) | (stamps_s > 10 + rng.uniform(0.7, 4))
        time_s, stamps_s = time_s[kept], stamps_s[kept]
    name, cells, enough = spelled(rng, stamps_s)
    if rng.random() < 0.2 and ":" not in cells[0]:
        cells[rng.integers(200, len(cells) - 5)] = "0"
    values = [f"{value:.2f}" for value in 2000 + 300 * pulse(time_s, period_s)]
    columns = [[name, *cells], [rng.choice(["ppg", "Dev_12/PLETH", "Dev_PPG_A13"]), *values]]
    columns += [["battery", *["3.9"] * len(values)]] * rng.integers(2)
    rows = list(zip(*(columns[i] for i in rng.permutation(len(columns))), strict=True))
    separator = rng.choice([",", ";", "\t"])
    lines = [separator.join(row) for row in rows]
    if separator == ";" and ":" not in cells[0]:
        lines = [line.replace(".", ",") for line in lines]
    if rng.random() < 0.2:
        lines[-1] = lines[-1][: rng.integers(1, 5)]
    lines = [["Logger 2.1", ""], ["# made on the bench"], ["\0"], []][rng.integers(4)] + lines
    path.write_bytes(rng.choice(["\n", "\r\n"]).join(lines).encode())
    return period_s, fs, enough


def check(recording, period_s):
    """The best fit of the true pulse, at any one delay, leaves little of the signal."""
    time_s, known = np.arange(recording.ppg.size) / recording.fs, np.isfinite(recording.ppg)
    assert recording.duration_s == pytest.approx(SECONDS, abs=0.7)
    delays_s = np.arange(0, period_s, 0.01)
    fits = [np.corrcoef(recording.ppg[known], pulse(time_s[known] + d, period_s)) for d in delays_s]
    assert max(fit[0, 1] for fit in fits) > 0.9 and known.mean() > 0.75


@pytest.mark.parametrize("seed", range(80))
def test_a_known_pulse_comes_back(tmp_path, seed):
    rng, path = np.random.default_rng(seed), tmp_path / "a.csv"
    period_s, fs, enough = write(rng, path)
    try:
        check(read(path, polarity="up"), period_s)
    except UserError as error:
        assert not enough and re.search("fs=.*time_unit=", str(error))
        check(read(path, fs, polarity="up"), period_s)
