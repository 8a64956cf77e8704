"""A wave's shape, beats and indices against the line, and the average beat beside them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import ppg2abp
from ppg2abp.data.partition import Fold
from ppg2abp.evaluation.wave_baselines import AverageBeats, fit_average_beat
from ppg2abp.evaluation.waveform import Line
from ppg2abp.inference.checkpoint import load_checkpoint
from ppg2abp.inference.predictor import Predictor
from ppg2abp.inference.provenance import subject_hash
from ppg2abp.models.average_beat import AverageBeat
from ppg2abp.training.wave_checks import check_waves

FS_HZ = 125
TIME_S = np.arange(1024) / FS_HZ


def pulses(feet_s, heights=1.0):
    """Beats whose systole goes by the root of their length, as the average beat's does."""
    scale = np.sqrt(np.diff(feet_s) / 0.8)
    age_s = (TIME_S[:, None] - feet_s[:-1]) / scale
    first, second = np.exp(-(((age_s - 0.1) / 0.06) ** 2)), np.exp(-(((age_s - 0.25) / 0.07) ** 2))
    return (heights * (first + 0.3 * second)).sum(axis=1)[None].astype(np.float32)


FEET_S = np.arange(-1.2, 10, 0.8)
ABP = 80 + 40 * pulses(FEET_S)


def test_the_shape_s_error_forgives_the_level_the_scale_and_a_small_shift():
    line = Line(ABP, FS_HZ)
    assert line.shape_error(0.01 * ABP - 7) == pytest.approx(0, abs=0.01)
    for shift_s in (-0.064, 0.064):
        assert line.shape_error(pulses(FEET_S + shift_s)) == pytest.approx(0, abs=0.05)
    assert line.shape_error(pulses(FEET_S + 0.12)) > 3
    halfway = (ABP.max() + ABP.min()) / 2
    flat_error = np.abs(ABP - halfway)[:, 8:-8].mean()
    assert line.shape_error(np.ones_like(ABP)) == pytest.approx(flat_error, abs=0.01)


def test_a_beat_s_error_is_about_its_window_s_mean():
    heights = np.resize([43, 37], len(FEET_S) - 1)
    line = Line(80 + pulses(FEET_S, heights), FS_HZ)
    assert line.beat_errors(None)["sbp"] == pytest.approx(3, abs=0.05)
    assert line.beat_errors(ABP)["sbp"] == pytest.approx(3, abs=0.05)
    assert line.beat_errors(line.abp + 25)["sbp"] == pytest.approx(0, abs=1e-3)
    opposite = line.beat_errors(80 + pulses(FEET_S, 80 - heights))
    assert opposite["sbp"] == pytest.approx(6, abs=0.1)
    assert opposite["dbp"] == pytest.approx(0, abs=0.01)


def test_the_average_beat_follows_another_rhythm_to_the_window_s_ends():
    average = AverageBeat.fit(ABP, FS_HZ)
    assert average.indices["pulse_pressure_mmhg"] == pytest.approx(np.ptp(ABP), abs=0.1)
    rhythms = [np.arange(-1.1, 10, 0.6), np.cumsum([-1.5, *[0.9] * 4, 0.7, 1.1, *[0.9] * 7])]
    true = np.concatenate([*map(pulses, rhythms), np.zeros_like(ABP)])
    drawn = average.draw(true, FS_HZ)
    assert (Line(true[:2], FS_HZ).shape_error(drawn[:2]) < 0.015).all()
    np.testing.assert_allclose(drawn[2], np.mean(average.beat), rtol=1e-5)
    assert AverageBeat.fit(np.full_like(ABP, np.nan), FS_HZ) is None


def test_with_no_training_data_nobody_s_own_beats_are_in_their_baseline(simulated_set):
    data = simulated_set.where([0, 1])
    windows = data.where([0]).accepted().take([0])
    drawn = AverageBeats.of_other_people(data)(windows, slice(None)).waves
    for person, is_used in ((0, False), (1, True)):
        own = fit_average_beat(data.where([person])).draw(windows.ppg[:], FS_HZ)
        assert np.array_equal(drawn, own) == is_used
    assert AverageBeats.of_other_people(data.where([0])) is None


@pytest.fixture(scope="module")
def data():
    return ppg2abp.dataset("simulated", subjects=5, duration_s=50, seed=3, settings={"workers": 1})


@pytest.fixture(scope="module")
def evaluated(trained, data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("waves")
    old = Predictor(replace(load_checkpoint(trained), average_beat=None))
    old._checkpoint.provenance = replace(old._checkpoint.provenance, subjects=[], val_subjects=[])
    return ppg2abp.evaluate(old, data, part="all", waves=True, output_dir=folder), folder


def test_a_checkpoint_with_no_average_beat_gets_the_other_people_s(evaluated):
    scores, folder = evaluated
    assert scores.metrics["average_beat_from"] == "the other scored people"
    own, average = (scores.metrics["models"][n]["waveform"] for n in ("cascade", "average_beat"))
    assert own["shape_skill"] == pytest.approx(own["shape_mae"] / average["shape_mae"])
    assert "Largest dP/dt" in (folder / "report.html").read_text()


def test_the_saved_waves_are_the_scored_ones(evaluated):
    scores, folder = evaluated
    waves, line = np.load(folder / "waves.npy"), np.load(folder / "reference_waves.npy")
    np.testing.assert_array_equal(waves, scores.waves)
    np.testing.assert_array_equal(line, scores.reference_waves)
    scored = pd.read_csv(folder / "windows.csv")["scored"]
    own = scores.metrics["models"]["cascade"]["waveform"]
    mae = np.nanmean(np.abs(waves - line)[scored], axis=1).mean()
    assert mae == pytest.approx(own["mae"], rel=1e-4)


def test_the_line_itself_ten_mmhg_too_high_has_only_an_error_of_level(evaluated, data):
    scores, _ = evaluated
    waves = pd.DataFrame(scores.reference_waves + 10).bfill(axis=1).ffill(axis=1).to_numpy()
    rows = scores.windows.assign(sbp=lambda w: w.ref_sbp + 10, dbp=lambda w: w.ref_dbp + 10)
    rows = rows[["record", "start_s", "sbp", "dbp"]]
    metrics = ppg2abp.score(rows, data, waveforms=waves, part="all").metrics
    own = metrics["models"]["predictions"]["waveform"]
    assert own["mae"] == pytest.approx(10) and own["shape_mae"] < 0.01
    for figures in (*own["beats"].values(), *filter(None, own["indices"].values())):
        assert figures["skill"] < 0.01 < figures["baseline_mae"] * 100


def test_a_checkpoint_s_checks_are_of_people_that_it_has_not_met(trained, simulated_set):
    checkpoint = load_checkpoint(trained)
    assert checkpoint.wave_checks["simulated"] and checkpoint.average_beat
    train, test = simulated_set.where([0, 1]), simulated_set.where([1, 2, 3, 4])
    met = [subject_hash(test.subjects[1])]
    checks = check_waves([(Fold(train, test), checkpoint.estimator)], met)
    assert checks["outputs"]["shape"]["subjects"] == 2
    assert check_waves([(Fold(train, train), checkpoint.estimator)], []) is None
