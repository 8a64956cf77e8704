import numpy as np
import pytest

from ppg2abp.dsp.beats import Beats, align_beats, cut_beats, find_beats, sinbp_rules


@pytest.mark.parametrize("bpm", [30, 45, 70, 120, 180, 220])
@pytest.mark.parametrize("dicrotic", [0, 0.5])
def test_every_beat_once(pulse, windows_of, bpm, dicrotic):
    ppg = windows_of(pulse(25, 125, bpm, dicrotic), 125).ppg[:]
    beats = find_beats(ppg, 125)
    np.testing.assert_allclose((beats.end - beats.onset) / 125, 60 / bpm, rtol=0.06)
    assert np.bincount(beats.window).min() >= int(8.192 * bpm / 60) - 2
    assert (beats.peak - beats.onset).max() < 0.3 * 125
    assert ((beats.onset < beats.peak) & (beats.peak < beats.end)).all()


def test_units_do_not_matter_and_bad_rows_have_no_beats(pulse, windows_of):
    row = windows_of(pulse(9)).ppg[0].astype(float)
    holed = np.where(np.arange(1024) == 500, np.nan, row)
    beats = find_beats(np.stack([row, 0 * row, holed, 1e-6 * row + 5]), 125)
    assert set(beats.window) == {0, 3}
    np.testing.assert_allclose(*(beats.peak[beats.window == n] for n in (0, 3)), atol=1e-3)


@pytest.mark.parametrize("rows", [0, 2])
def test_no_beats(rows):
    ppg = np.zeros((rows, 1024), np.float32)
    beats = find_beats(ppg, 125)
    assert align_beats(cut_beats(ppg, beats), beats.window).shape == (0, 64)
    assert len(sinbp_rules(beats, 125)) == 0


def test_a_weak_beat_is_found_where_it_is_due():
    phase = np.arange(1024) / 125 * 2.5
    beats = find_beats((1 - np.cos(2 * np.pi * phase)) * np.where(phase // 1 == 9, 0.4, 1), 125)
    np.testing.assert_allclose(beats.end - beats.onset, 50, atol=1)


def test_cut_runs_from_trough_to_trough_between_samples():
    ppg = -np.cos(2 * np.pi * (np.arange(1024) - 20.3) / 101.7)[None]
    cut = cut_beats(ppg, find_beats(ppg, 125), points=32)
    assert len(cut) >= 8
    assert np.abs(cut + np.cos(np.linspace(0, 2 * np.pi, 32))).max() < 1e-3


def test_alignment_undoes_a_shift():
    beat = np.exp(-(((np.arange(64) - 20) / 6) ** 2))
    aligned = align_beats(np.stack([beat] * 5 + [np.roll(beat, 5)]), np.zeros(6, int))
    np.testing.assert_allclose(aligned[-1], aligned[0])


def test_sinbp_rules():
    edges = np.cumsum([0, 1, 1, 1.4, 1.4, 1.6, 0.6, 0.6, 0.45]) * 100
    beats = Beats(np.zeros(8, int), edges[:-1], edges[:-1] + 20, edges[1:])
    assert sinbp_rules(beats, 100).tolist() == [1, 1, 0, 1, 0, 0, 1, 0]
    assert np.flatnonzero(sinbp_rules(beats, 100, np.r_[0.4, 51, np.ones(6)])).tolist() == [3, 6]
