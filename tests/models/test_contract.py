"""What every model in configs/model must do."""

import io

import numpy as np
import pytest
import torch

from ppg2abp.dsp.arrival import arrival_times_s
from ppg2abp.files import packaged
from ppg2abp.inference.trust import outside_nodes
from ppg2abp.models.build import build
from ppg2abp.models.cuff import Cuff
from ppg2abp.models.feed import batches
from ppg2abp.models.network import NetworkEstimator
from ppg2abp.models.rivals.trees import _Forest

NAMES = sorted(path.stem for path in (packaged("configs") / "model").glob("*.yaml"))
EVERYTHING = {"model.extra_inputs": ["ecg", "acc", "age", "height_cm", "past_ppg"]}
NARROW = {"model.widths": [8] * 3, "model.refiner_widths": [8] * 2}
CHANGES = {"fusion": EVERYTHING, "cascade_paper": NARROW, "trees": {"model.trees": 5}}


def cuff_every_fifth(windows):
    rows = np.concatenate([rows[::5] for rows in windows.records()])
    return Cuff.at_rows(windows, rows, windows.table[["ref_sbp", "ref_dbp"]].to_numpy()[rows])


@pytest.mark.parametrize("name", NAMES)
def test_a_model_fits_predicts_and_is_stored_without_code(name, fit, set_with_channels):
    fitted, windows = fit(name, CHANGES.get(name)), set_with_channels.where([4, 5]).accepted()
    model, config, cuff = fitted.estimator, fitted.settings.model, cuff_every_fifth(windows)
    found = model.predict(windows.blind(), cuff)
    assert found.pressures.shape == (len(windows), 2)
    assert found.pressures.min() > 20 and found.pressures.max() < 250
    assert (found.dbp < found.map).all() and (found.map < found.sbp).all()
    plain = model.predict(windows.blind())
    assert np.array_equal(found.pressures, plain.pressures) != model.uses_cuff
    np.testing.assert_allclose(model.levels(windows.blind()).pressures, plain.pressures, 1e-5)

    second = list(windows.records())[1]
    alone = model.predict(windows.take(second).blind())
    np.testing.assert_allclose(alone.pressures, plain.pressures[second], atol=1e-3)

    assert config["name"] == name.removesuffix("_heads") and not outside_nodes(config)
    torch.save(model.state_dict(), file := io.BytesIO())
    loaded = build(config)
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert np.array_equal(loaded.predict(windows.blind(), cuff).pressures, found.pressures)

    if isinstance(model, NetworkEstimator):
        assert found.embedding.ndim == 2 and np.ptp(found.embedding, axis=0).any()
        assert np.ptp(plain.sbp) > 0
        batch = next(batches(model.inputs, windows, cuff))
        odd = {key: x[..., :333] if x.ndim == 3 else x for key, x in batch.items()}
        assert all(x.isfinite().all() for x in model.members[0](odd).values())


def test_stored_trees_give_what_scikit_learn_does():
    from sklearn.ensemble import HistGradientBoostingRegressor

    rng = np.random.default_rng(0)
    x = rng.normal(size=(900, 4))
    y, weights = np.sin(2 * x[:, 0]) + x[:, 1] * x[:, 2], rng.uniform(0.5, 2, 600)
    x[rng.random(x.shape) < 0.1] = np.nan
    theirs = HistGradientBoostingRegressor(max_iter=15).fit(x[:600], y[:600], weights)
    ours = _Forest.fit(x[:600], y[:600], weights, max_iter=15)
    np.testing.assert_allclose(ours(x[600:]), theirs.predict(x[600:]), atol=1e-9)


def test_the_arrival_time_falls_as_pressure_rises(fit, set_with_channels):
    windows = set_with_channels.where([5]).accepted().labelled()
    found = fit("pat").estimator.predict(windows.blind())
    assert np.corrcoef(found.columns["pat_s"], windows.table["ref_sbp"])[0, 1] < -0.8
    assert np.corrcoef(found.change[:, 0], windows.table["ref_sbp"])[0, 1] > 0.8


@pytest.mark.parametrize(("delay_s", "sign"), [(0.3, 1), (1.15, -1)])
def test_a_pulse_is_paired_with_its_own_r_wave_across_beats(default_recipe, delay_s, sign):
    from ppg2abp.dsp.channels import with_channels
    from ppg2abp.dsp.preprocess import make_windows
    from ppg2abp.recording import Channel, Recording

    r_waves_s = np.cumsum(np.random.default_rng(0).uniform(0.7, 0.8, 80))[:, None]
    ecg = sign * np.exp(-(((np.arange(14_000) / 250 - r_waves_s) / 0.015) ** 2)).sum(0)
    since_s = np.arange(5600) / 100 - r_waves_s - delay_s
    ppg = ((1 + np.tanh(since_s / 0.04)) * np.exp(-3 * since_s.clip(min=0))).sum(0)
    recording = Recording(ppg, 100, channels={"ecg": Channel(ecg + 7, 250)})
    windows = make_windows(recording, default_recipe.preprocess, {})
    windows = with_channels(windows, recording, default_recipe.preprocess, ["ecg"])
    np.testing.assert_allclose(arrival_times_s(windows), delay_s, atol=0.015)
