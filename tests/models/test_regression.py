"""The regressions, and the features under them."""

import json
from dataclasses import replace
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hydra.utils import instantiate
from omegaconf import OmegaConf
from sklearn import linear_model, model_selection, pipeline, preprocessing

from ppg2abp.dsp.windows import Rows, Windows
from ppg2abp.errors import UserError
from ppg2abp.models import features, regression
from ppg2abp.models.cuff import Cuff
from ppg2abp.models.linear import choose_strengths, subset_weights

CONFIGS = Path(__file__).parents[2] / "configs" / "model"
PAPERS = ["rtbp", "sinbp_m", "sinbp_d", "sech", "gaussian", "amplitude_ratio"]
NAMES = [*PAPERS, "ridge", "ridge_calibrated"]
PEOPLE, EACH = 6, 20


def build(name):
    config = OmegaConf.load(CONFIGS / f"{name}.yaml")
    assert config.pop("name") == name
    return instantiate(config, _convert_="all")


@pytest.fixture(scope="module")
def windows():
    """Pressure raises the rate, the amplitude and the second wave. Windows start in diastole."""
    rng = np.random.default_rng(0)
    count = PEOPLE * EACH
    load = rng.uniform(-1, 1, (count, 1))
    rate_bpm = 85 + 10 * load + rng.normal(0, 2, (count, 1))
    phase = (np.arange(1000) / 125 * rate_bpm / 60 + rng.uniform(0.7, 0.85, (count, 1))) % 1
    waves = [(1, 0.2, 0.045), (0.5 + 0.2 * load, 0.4, 0.06), (0.3, 0.64, 0.08)]
    ppg = sum(a / np.cosh((phase + k - mu) / w) for a, mu, w in waves for k in (-1, 0, 1))
    ppg = (ppg - ppg.min(1, keepdims=True)) / np.ptp(ppg, axis=1, keepdims=True)
    load, person = load[:, 0], np.repeat(np.arange(PEOPLE), EACH)
    start_s = np.tile(np.arange(EACH) * 8.0, PEOPLE)
    table = pd.DataFrame({"start_s": start_s, "end_s": start_s + 8, "accepted": True})
    table["record"] = table["subject"] = person.astype(str)
    table["amplitude"], table["dc"] = 5 + load + rng.normal(0, 0.2, count), 100.0
    table["true_bpm"] = rate_bpm
    table["ref_sbp"] = 120 + 20 * load + rng.normal(0, 1, count)
    table["ref_dbp"] = 75 + 10 * load + rng.normal(0, 1, count)
    table["ref_map"] = 0.4 * table["ref_sbp"] + 0.6 * table["ref_dbp"]
    return Windows(table, Rows([ppg.astype(np.float32)]), 125.0)


def with_columns(windows, **columns):
    return replace(windows, table=windows.table.assign(**columns))


def halves(windows):
    train = np.arange(len(windows)) < 4 * EACH
    return windows.take(train), windows.take(~train)


def mae(estimate, windows):
    return np.abs(estimate.sbp - windows.table["ref_sbp"]).mean()


def test_beat_rows_are_on_the_recordings_axis_and_in_its_units(windows):
    some = with_columns(windows.take([0, 1, 2]), accepted=[True, False, True], end_s=[8, 16, 20])
    beats = features.beat_features(some)
    assert set(beats["window"]) == {0, 2} and beats["end_s"].max() <= 20
    table = some.table.iloc[beats["window"]]
    assert (beats["onset_s"].to_numpy() > table["start_s"]).all()
    np.testing.assert_allclose(60 / (beats["end_s"] - beats["onset_s"]), table["true_bpm"], 0.01)
    np.testing.assert_allclose(beats["amplitude"], table["amplitude"], 0.01)
    np.testing.assert_allclose(beats["sech_delay_3_s"], 0.44 * 60 / table["true_bpm"], 0.05)
    np.testing.assert_allclose(beats["sine_mean"], 100, atol=0.5)
    stiffness = beats["sine_distortion"] * beats["sine_amplitude"] ** 0.5
    np.testing.assert_allclose(beats["sine_stiffness"], stiffness, 1e-4)
    assert beats["sech_converged"].all() and beats["sine_converged"].all()
    assert features.beat_features(some.take([1])).columns.equals(beats.columns)


def test_scoring_in_pieces_does_not_fill_the_cache(windows, monkeypatch):
    monkeypatch.setattr(features, "_cache", type(features._cache)())
    monkeypatch.setattr(features, "_most_windows", 0)
    for row in range(features.ROWS_PER_WINDOW + 3):
        features.window_features(windows.take([row]), ["rtbp"])
    assert len(features._cache) == features.ROWS_PER_WINDOW


def test_features_are_computed_once_in_a_bounded_cache(windows, monkeypatch):
    first = features.window_features(windows.take([0, 1, 2]), ["rtbp"])
    with monkeypatch.context() as patch:
        patch.setattr(features, "find_beats", None)
        again = features.window_features(with_columns(windows.take([2, 0]), amplitude=1), ["rtbp"])
    scaled = first["amplitude"] / windows.table["amplitude"][:3].to_numpy()
    np.testing.assert_allclose(again["amplitude"], scaled[[2, 0]])
    monkeypatch.setattr(features, "_cache", type(features._cache)())
    monkeypatch.setattr(features, "CACHE_ROWS", 4)
    monkeypatch.setattr(features, "CHUNK_SAMPLES", 7000)
    rates = features.window_features(windows, ["rtbp"])["hr_bpm"]
    np.testing.assert_allclose(rates, windows.table["true_bpm"], 0.1)
    slower = features.window_features(replace(windows.take([-1]), fs_hz=100.0), ["rtbp"])
    assert (
        slower["hr_bpm"] == pytest.approx(0.8 * rates[-1], rel=0.05) and len(features._cache) == 4
    )


def test_a_fit_that_loses_a_wave_is_not_used():
    rng = np.random.default_rng(0)
    spike = 1 / np.cosh((np.linspace(0, 1, 64) - 0.3) / 0.05)
    beats = spike + rng.normal(0, 0.002, (100, 64))
    columns, converged = features._fit("sech", beats, np.ones(100))
    lost = np.min([columns[f"sech_amplitude_{n}"] for n in (1, 2, 3)], axis=0) < 0.01
    assert lost.sum() >= 10 and not converged[lost].any()


def test_only_the_papers_beat_rules_drop_fast_rates(windows):
    literal = regression.SinBPM(paper_beats=True)
    literal.fit(windows)
    assert mae(literal.predict(windows), windows) < 3
    fast = replace(windows.take([0]), fs_hz=250.0)
    assert features.window_features(fast, ["rtbp"])["hr_bpm"] > 120
    assert literal.predict(fast).sbp == pytest.approx(windows.table["ref_sbp"].mean())


@pytest.mark.parametrize("name", NAMES)
def test_learns_saves_and_survives_flat_windows(name, windows):
    train, test = halves(windows)
    model, loaded = build(name), build(name)
    model.fit(train)
    estimate = model.predict(test.blind())
    assert mae(estimate, test) < 3
    np.testing.assert_allclose(estimate.map, 0.4 * estimate.sbp + 0.6 * estimate.dbp)
    assert list(model.coefficients()) == ["feature", "sbp", "dbp"]

    loaded.load_state_dict(json.loads(json.dumps(model.state_dict(), allow_nan=False)))
    cuff = Cuff.at_rows(test, np.array([3]), [[130, 80]])
    np.testing.assert_array_equal(
        loaded.predict(test.blind(), cuff).pressures, model.predict(test.blind(), cuff).pressures
    )
    flat = replace(test.take([0]), ppg=Rows([np.zeros((1, 1000), np.float32)]))
    assert model.predict(flat).sbp == pytest.approx(train.table["ref_sbp"].mean())
    assert model.predict(test.take(np.zeros(0, int))).sbp.shape == (0,)
    model.fit(train.take([0, 1]))
    assert np.isfinite(model.predict(test, cuff).pressures).all()


def test_rtbp_is_scikit_learns_standardised_ridge(windows):
    x = pd.DataFrame(features.window_features(windows, ["rtbp"]))
    steps = pipeline.make_pipeline(preprocessing.StandardScaler(), linear_model.Ridge(1.0))
    steps.fit(x, windows.table[["ref_sbp", "ref_dbp"]])
    model = regression.RTBP()
    model.fit(windows)
    np.testing.assert_allclose(model.predict(windows).pressures, steps.predict(x))
    np.testing.assert_allclose(model.coefficients()[["sbp", "dbp"]].T, steps[-1].coef_)


def test_left_one_out_errors_equal_refitting():
    rng = np.random.default_rng(0)
    z, y = preprocessing.scale(rng.normal(size=(12, 3))), rng.normal(size=(12, 2))
    masks = np.array(list(product([False, True], repeat=3)))[1:]
    for mask, errors in zip(masks, subset_weights(z, y, masks)[1], strict=True):
        left_out = model_selection.cross_val_predict(
            linear_model.LinearRegression(), z[:, mask], y, cv=model_selection.LeaveOneOut()
        )
        np.testing.assert_allclose(errors, np.square(left_out - y).mean(0), 1e-5)


def test_a_chosen_subset_can_be_fixed(windows):
    chosen = regression.BestSubset()
    chosen.fit(windows)
    assert 0 < len(chosen.subsets["sbp"]) < 8
    fixed = regression.BestSubset(subset=chosen.subsets)
    fixed.fit(windows)
    np.testing.assert_allclose(fixed.predict(windows).pressures, chosen.predict(windows).pressures)
    one = regression.BestSubset(subset=["sech_amplitude_2"])
    one.fit(windows)
    assert one.subsets == {"sbp": ["sech_amplitude_2"], "dbp": ["sech_amplitude_2"]}


def test_features_that_only_name_the_subject_are_penalised():
    rng = np.random.default_rng(0)
    subjects = np.repeat(np.arange(30), 10)
    z = rng.normal(size=(30, 25))[subjects] + rng.normal(0, 0.01, (300, 25))
    y = np.column_stack([rng.normal(size=30)[subjects], z[:, 0]])
    memorised, real = choose_strengths(z, y, subjects)
    assert memorised >= 0.3 and real <= 0.01


@pytest.mark.parametrize("name", ["ridge", "ridge_calibrated", "sech"])
def test_the_sensors_gain_does_not_matter(name, windows):
    model, cuff = build(name), Cuff.at_rows(windows, np.array([0]), [[130, 80]])
    model.fit(windows)
    louder = with_columns(windows, amplitude=windows.table["amplitude"] * 1e3, dc=-7.0)
    np.testing.assert_allclose(model.predict(louder, cuff).sbp, model.predict(windows, cuff).sbp)


def test_demographics_help_and_may_be_absent(windows):
    age = np.repeat([20.0, 80, 35, 60, 30, 70], EACH)
    train, test = halves(with_columns(windows, age=age, ref_sbp=windows.table["ref_sbp"] + age / 2))
    plain, informed = regression.Ridge(), regression.Ridge(demographics=True)
    for model in (plain, informed):
        model.fit(train)
    assert mae(informed.predict(test), test) < 0.3 * mae(plain.predict(test), test)
    absent = informed.predict(replace(test, table=test.table.drop(columns="age")))
    usual = informed.predict(with_columns(test, age=train.table["age"].mean()))
    np.testing.assert_allclose(absent.sbp, usual.sbp)


def test_a_reading_serves_only_later_windows_of_its_record(windows):
    offsets = np.repeat([-30.0, 25, 10, -15, 20, -20], EACH)
    train, test = halves(with_columns(windows, ref_sbp=windows.table["ref_sbp"] + offsets))
    model = regression.CalibratedRidge()
    model.fit(train)
    cuff = Cuff.at_rows(test, np.array([5]), test.table[["ref_sbp", "ref_dbp"]].to_numpy()[[5]])
    calibrated, plain = model.predict(test.blind(), cuff).sbp, model.predict(test.blind()).sbp
    served = (np.arange(len(test)) >= 5) & (np.arange(len(test)) < EACH)
    np.testing.assert_array_equal(calibrated[~served], plain[~served])
    truth = test.table["ref_sbp"][served]
    assert (
        np.abs(calibrated[served] - truth).mean()
        < 0.4 * np.abs(cuff.pressures[0, 0] - truth).mean()
    )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda w: regression.RTBP(strength="high"), "model.strength"),
        (lambda w: regression.BestSubset("sine"), "gaussian, sech"),
        (lambda w: regression.BestSubset(subset="sech_amplitude_1"), "list of features"),
        (lambda w: regression.BestSubset(subset=["a1"]).fit(w), "sech_amplitude_1"),
        (lambda w: regression.Ridge().fit(w.take(np.zeros(0, int))), "No accepted window"),
        (lambda w: regression.CalibratedRidge().fit(w.take([0, EACH])), "model=ridge"),
    ],
)
def test_bad_settings_are_named(call, message, windows):
    with pytest.raises(UserError, match=message):
        call(windows)
