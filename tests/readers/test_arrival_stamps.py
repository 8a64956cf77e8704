"""Samples that were taken evenly, but stamped when they reached the host."""

import numpy as np
import pytest

from ppg2abp import read
from ppg2abp.errors import codes
from tests.readers.wearable_files import pulse, write_rows

FS = 125
ROWS = np.arange(60 * FS)


def write(tmp_path, arrival_s, rows=ROWS, fs=FS, **others):
    stamps = np.round(np.maximum.accumulate(arrival_s[rows]), 3)
    header = ",".join(["time_s", *others, "pleth"])
    values = np.round(pulse(rows / fs), 4)
    return write_rows(tmp_path / "a.csv", header, stamps, *others.values(), values)


def gaps(recording):
    return np.count_nonzero(np.diff(np.isnan(recording.ppg).astype(int)) == 1)


def in_bursts(rng, poll_s=1.024):
    """Packets of 32 samples are fetched about once a second, sometimes in two goes."""
    packet = ROWS // 32
    poll = np.ceil((packet + 1) * 32 / FS / poll_s - 1e-9).astype(int)
    second_go = packet % 4 > rng.integers(0, 4, 99)[poll]
    return poll * poll_s + rng.uniform(0, 0.04, 99)[poll] + 0.016 * second_go


@pytest.mark.parametrize("seed", range(5))
def test_a_monitors_bursts_with_one_loss_and_an_early_restart(tmp_path, seed):
    arrival_s = in_bursts(np.random.default_rng(seed)) - 0.16 * (ROWS >= 6400)
    recording = read(write(tmp_path, arrival_s, np.delete(ROWS, range(1536, 1574))))
    assert (recording.fs, gaps(recording)) == (FS, 1)
    assert np.isnan(recording.ppg).sum() == pytest.approx(38, abs=3)


@pytest.mark.parametrize("poll_s", [0.7, 1.0, 1.05])
def test_a_host_that_polls_out_of_step_with_the_packets_loses_nothing(tmp_path, poll_s):
    recording = read(write(tmp_path, in_bursts(np.random.default_rng(0), poll_s)))
    assert recording.fs == pytest.approx(FS, rel=2e-3) and gaps(recording) == 0


@pytest.mark.parametrize("catch_up", [0.02, 0.5])
def test_a_rare_stall_is_no_gap_but_a_loss_is(tmp_path, catch_up):
    time_s = ROWS / FS
    arrival_s = np.where(time_s > 20, np.maximum(time_s, 20.6 + (time_s - 20) * catch_up), time_s)
    recording = read(write(tmp_path, arrival_s, np.delete(ROWS, range(5000, 5100))), polarity="up")
    assert (recording.fs, gaps(recording)) == (FS, 1)
    np.testing.assert_allclose(recording.ppg[:5000], pulse(time_s[:5000]), atol=0.1)


@pytest.mark.parametrize(("fs", "code"), [(128, "rate_differs"), (250, "rate_overruled")])
def test_fs_overrules_stamps_of_arrival_and_keeps_their_gaps(tmp_path, fs, code):
    path = write(tmp_path, in_bursts(np.random.default_rng(0)), np.delete(ROWS, range(2560, 2816)))
    recording = read(path, fs)
    assert (recording.fs, gaps(recording)) == (fs, 1) and code in codes(recording.notes)


@pytest.mark.parametrize("period", [256, 2**32])
def test_a_row_counter_says_what_was_lost(tmp_path, period):
    """The stamps jump where nothing was lost, and cannot show the six samples that were."""
    arrival_s = in_bursts(np.random.default_rng(0)) + 0.5 * (ROWS >= 5120)
    rows = np.delete(ROWS, range(3000, 3006))
    recording = read(write(tmp_path, arrival_s, rows, sampleNum=rows % period), polarity="up")
    assert recording.fs == FS
    assert np.flatnonzero(np.isnan(recording.ppg)).tolist() == list(range(3000, 3006))
    np.testing.assert_allclose(recording.ppg[rows], pulse(rows / FS), atol=1e-3)


@pytest.mark.parametrize(("counter", "lost"), [("index", 128), ("sample", 1280)])
def test_numbers_that_the_host_added_do_not_hide_a_loss(tmp_path, counter, lost):
    rows = np.delete(ROWS, range(2560, 2560 + lost))
    arrival_s = in_bursts(np.random.default_rng(0))
    recording = read(write(tmp_path, arrival_s, rows, **{counter: range(rows.size)}))
    assert np.isnan(recording.ppg).sum() == pytest.approx(lost, abs=3)


def test_an_absurd_value_among_uneven_stamps_is_a_missing_sample(tmp_path):
    time_s = np.delete(ROWS, 50)[:500] / FS
    values = np.where(ROWS[:500] == 200, 1e308, pulse(time_s))
    recording = read(write_rows(tmp_path / "a.csv", "time_s,ppg", time_s, values), polarity="up")
    np.testing.assert_allclose(recording.ppg, pulse(ROWS[:501] / FS), atol=0.01)


def test_an_emotibits_colours_are_lined_up_by_their_order(tmp_path):
    rng = np.random.default_rng(0)
    light = np.round(9000 - 300 * pulse(np.arange(1000) / 25)).astype(int)
    lines = []
    for batch in np.split(np.arange(1000), np.cumsum([2, 3] * 200)[:-1]):
        stamps_ms = 24_000 + 40 * batch[-1] + np.sort(rng.choice([0, 0, 1, 40], 3))
        for tag, stamp_ms, scale in zip(("PI", "PR", "PG"), stamps_ms, (3, 2, 1), strict=True):
            samples = ",".join(map(str, scale * light[batch]))
            lines.append(f"{stamp_ms},{len(lines)},{batch.size},{tag},1,100,{samples}")
    (tmp_path / "a.csv").write_text("\n".join(lines))
    recording = read(tmp_path / "a.csv", column="PG")
    assert recording.fs == 25
    np.testing.assert_array_equal(recording.ppg, -light)
    np.testing.assert_array_equal(recording.channels["ir"].values, -3 * light)
