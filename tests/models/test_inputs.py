"""Inputs by name: what a network is given in training, and that prediction gives it the same."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

import ppg2abp
from ppg2abp.calibration.schedules import Schedule
from ppg2abp.cli import main
from ppg2abp.data.augment import Augment
from ppg2abp.data.batches import Examples
from ppg2abp.data.dataset import Dataset
from ppg2abp.data.partition import Fold
from ppg2abp.data.prepare import Recipe
from ppg2abp.data.simulator import simulate
from ppg2abp.dsp.channels import with_channels
from ppg2abp.dsp.inputs import CUFF, Inputs
from ppg2abp.dsp.preprocess import make_windows
from ppg2abp.dsp.resample import resample
from ppg2abp.dsp.windows import Rows, Windows
from ppg2abp.errors import UserError, codes
from ppg2abp.evaluation.scored_models import ScoredModel
from ppg2abp.evaluation.scoring import Scoring, score
from ppg2abp.inference.predictor import Predictor
from ppg2abp.inference.provenance import Provenance
from ppg2abp.models.build import build, config_of
from ppg2abp.models.cuff import Cuff
from ppg2abp.models.feed import batches
from ppg2abp.recording import Channel, Recording
from ppg2abp.training.fit import make_checkpoints


class Level(nn.Module):
    def __init__(self):
        super().__init__()
        self.out = nn.Linear(1, 2)

    def level(self, signal):
        return self.out(signal.nan_to_num().flatten(1).mean(1, keepdim=True))


class WithEcg(Level):
    def forward(self, ppg, ecg, age):
        peak = ecg.amax((1, 2))
        return {"pressures": self.level(ppg), "peak": peak, "hr_bpm": age, "ref_sbp": age}


class Careless(Level):
    def forward(self, ppg, weight_kg):
        return self.level(ppg) * weight_kg[:, None] / 70


class LooksBack(Level):
    def __init__(self, past_windows=3):
        super().__init__()

    def forward(self, ppg, past_ppg):
        return {"pressures": self.level(past_ppg), "holes": past_ppg[..., 0].isnan().sum(1)}


class Holds(Level):
    def forward(self, ppg, cuff_sbp, cuff_dbp):
        held = torch.cat([cuff_sbp, cuff_dbp], dim=1)
        return torch.where(held.isnan(), self.level(ppg), held)


class Everything(Level):
    """Each of its further outputs tells what it was given of one input."""

    def __init__(self, cuff_readings=2, past_windows=2):
        super().__init__()

    def forward(self, ppg, ecg, acc, red, age, past_ppg, cuff_ppg, cuff_sbp, cuff_age_s):
        signals = {"ecg": ecg, "acc": acc, "red": red, "past": past_ppg, "cuff": cuff_ppg}
        wave = torch.sin(torch.arange(ppg.shape[-1]) / 17)
        seen = {name: (x * wave).mean(2) for name, x in signals.items()}
        seen |= {"age": age[:, None], "sbp": cuff_sbp, "stale": cuff_age_s}
        out = {
            f"saw_{name}": (x.nan_to_num(-1) * torch.arange(1, x.shape[1] + 1)).sum(1)
            for name, x in seen.items()
        }
        return out | {"pressures": self.level(ppg) + cuff_sbp[:, :1].nan_to_num()}


def predictor(fitted):
    settings = fitted.settings
    return Predictor(make_checkpoints(settings.model, fitted, settings.training, Provenance())[0])


@pytest.mark.parametrize("name", ["abp", "ABP", "ref_sbp", "sbp", "pressures", "subject", "site"])
def test_a_reference_or_a_study_s_column_is_no_input(name, default_recipe):
    asks = type("Asks", (Level,), {"forward": eval(f"lambda self, ppg, {name}: ppg")})
    takes_any = type("TakesAny", (Level,), {"forward": lambda self, ppg, **more: ppg})
    for config in (config_of(asks), config_of(takes_any) | {"extra_inputs": [name]}):
        with pytest.raises(UserError, match=f"'{name}'.*ecg"):
            build(config)
    with pytest.raises(UserError, match="Unknown channel"):
        Recipe(default_recipe.preprocess, {}, channels=(name,))


def test_arguments_of_other_names_are_as_before():
    class Old(Level):
        def forward(self, x, abp=None, **more):
            assert abp is None and not more
            return self.level(x)

    batch = {"ppg": torch.rand(2, 1, 300), "abp": torch.rand(2, 300), "age": torch.ones(2)}
    assert build(config_of(Old)).members[0](batch)["sbp"].shape == (2,)


def test_blind_windows_keep_the_gate_s_columns_and_nothing_unlisted(set_with_channels):
    windows, recipe = set_with_channels.accepted(), set_with_channels.recipe
    windows.table["sbp_by_nurse"], windows.channels["ABP"] = 120, windows.abp
    blind = windows.blind()
    assert set(blind.channels) == {"acc", "ecg"} and blind.abp is blind.abp_unaligned is None
    assert not blind.table.filter(regex="ref_|nurse|split").size
    assert set(make_windows(simulate(), recipe.preprocess, recipe.quality).table) < set(blind.table)


def test_training_and_prediction_get_the_same_inputs(set_with_channels):
    inputs = Inputs(("ppg", "ecg", "acc", "age", "weight_kg", "past_ppg", "past_amplitude"), 3)
    data, recipe = set_with_channels.where([2]), set_with_channels.recipe
    examples = Examples(data, inputs)
    trained = examples.batch(np.arange(len(examples)))
    recording = simulate(2, 100, motion=0.05, channels=["ecg"])
    windows = make_windows(recording, recipe.preprocess, recipe.quality)
    windows = with_channels(windows, recording, recipe.preprocess, inputs.channels)
    windows.table["age"] = recording.person["age"]
    (predicted,) = batches(inputs, windows.take(windows.table["accepted"]), None)
    labelled = data.accepted().table["ref_sbp"].notna().to_numpy(copy=True)
    assert trained["acc"].shape[1:] == trained["past_ppg"].shape[1:] == (3, 1024)
    assert trained["ecg"].isfinite().all() and trained["weight_kg"].isnan().all()
    for name in inputs.names:
        np.testing.assert_allclose(trained[name], predicted[name][labelled], atol=2e-3)


def test_the_past_has_holes_and_stays_in_its_record(set_with_channels):
    every = set_with_channels.where([0, 1]).read()
    every.ppg = Rows([np.arange(len(every))[:, None] * np.ones(1024)])
    every.table.loc[12:, "start_s"] += 12 * 8.192  # the second record follows the first at once
    (batch,) = batches(Inputs(("past_ppg",), 2), every.take([8, 9, 11, 12, 13]), None)
    expected = [[-1, -1], [-1, 8], [9, -1], [-1, -1], [-1, 12]]
    assert batch["past_ppg"][..., 0].nan_to_num(-1).tolist() == expected


def test_the_past_can_be_strided(set_with_channels):
    every = set_with_channels.where([0]).read()
    every.ppg = Rows([np.arange(len(every))[:, None] * np.ones(1024)])
    inputs = Inputs(("past_ppg",), 2, past_stride=3)
    (batch,) = batches(inputs, every.take([0, 1, 3, 6, 7, 9]), None)
    expected = [[-1, -1], [-1, -1], [-1, 0], [0, 3], [1, -1], [3, 6]]
    assert batch["past_ppg"][..., 0].nan_to_num(-1).tolist() == expected


def test_a_training_reading_is_an_earlier_window_of_the_same_record(set_with_channels):
    examples = Examples(set_with_channels, Inputs(CUFF, cuff_readings=2))
    batch = examples.batch(np.arange(len(examples)))
    record = np.repeat(np.arange(6), examples.lengths)
    rows, slots = batch["cuff_sbp"].isfinite().numpy().nonzero()
    assert 0.5 < np.mean(batch["cuff_sbp"][:, 0].isfinite().numpy()) < 0.95 and slots.any()
    for row, slot in zip(rows, slots, strict=True):
        (own,) = np.flatnonzero(batch["sbp"] == batch["cuff_sbp"][row, slot])
        assert own < row and record[own] == record[row]
        assert torch.equal(batch["cuff_ppg"][row, slot], batch["ppg"][own, 0])
        start_s = examples.index["start_s"]
        assert batch["cuff_age_s"][row, slot] == pytest.approx(start_s[row] - start_s[own])


def test_a_window_gets_its_own_record_s_readings_and_no_later_one(set_with_channels):
    windows = set_with_channels.where([0, 1]).read().take([0, 1, 2, 3, 12, 13])
    cuff = Cuff.at_rows(windows, np.array([1, 3, 5]), [[110, 60], [120, 70], [130, 80]])
    (batch,) = batches(Inputs(CUFF, cuff_readings=2), windows, cuff)
    expected = [[0, 0], [110, 0], [110, 0], [120, 110], [0, 0], [130, 0]]
    assert batch["cuff_sbp"].nan_to_num().tolist() == expected
    assert torch.equal(batch["cuff_ppg"][3], batch["ppg"][[3, 1], 0])


def test_readings_are_in_the_units_of_the_output(fit):
    model = predictor(fit(Holds))
    result = model.predict(simulate(9, 40), calibration=[(10, 151, 93)])
    found = result.windows.query("calibrated")[["sbp", "dbp"]].to_numpy()
    assert result.cuff_method == "model" and len(found) == 3
    np.testing.assert_allclose(found, [[151, 93]] * 3, atol=1e-3)


def test_every_signal_is_cropped_and_stretched_in_step(fit, set_with_channels):
    seen = []

    class Spy(Level):
        def forward(self, ppg, ecg):
            seen.extend([(ppg, ecg)] * self.training)
            return self.level(ppg)

    stores = [
        replace(s, signals=s.signals | {"ecg": s.signals["ppg"][:, None]})
        for s in set_with_channels.stores
    ]
    changes = {"augment.stretch": 0.2, "augment.device": 1, "augment.frame_rate": 1}
    fit(Spy, changes | {"augment.shape": 0.1}, replace(set_with_channels, stores=stores))
    ppg, ecg = (torch.cat(each)[:, 0].diff() for each in zip(*seen[1:], strict=True))
    match = torch.stack([(ppg * ecg.roll(lag, 1)).sum(1) for lag in range(-9, 10)])
    assert ppg.shape == (24, 511) and (match.argmax(0) == 9).all()


def test_augmentation_leaves_an_unknown_window_unknown_and_alone():
    batch = {"ppg": torch.rand(4, 1, 512), "past_ppg": torch.rand(4, 2, 512), "group": 2}
    batch["past_ppg"][1, 0] = torch.nan
    changed = Augment(1, 1, 0.1, 0.1, 0.1, 0.1)(batch, 125)
    assert torch.equal(changed["past_ppg"].isnan(), batch["past_ppg"].isnan())
    assert changed["ppg"].isfinite().all()


def test_a_channel_is_unknown_where_it_has_a_gap_or_is_flat(default_recipe):
    recording = simulate(duration_s=42, channels=["ecg"])
    ecg, red = recording.channels["ecg"].values, recording.ppg.copy()
    ecg[1500], ecg[2048:3072], red[100:300] = np.nan, 0.3, np.nan
    recording.channels |= {"ecg": Channel(ecg[:4500], 125), "red": red}
    windows = make_windows(recording, default_recipe.preprocess, {})
    found = with_channels(windows, recording, default_recipe.preprocess, ["ecg", "red", "ir"])
    known = found.table[["has_ecg", "has_red", "has_ir"]].to_numpy().T.astype(int).tolist()
    assert known == [[1, 0, 0, 1, 0], [0, 1, 1, 1, 1], [0] * 5]
    assert np.isnan(found.channels["ecg"][[1, 2, 4]]).all()
    np.testing.assert_allclose(found.channels["red"][3][0], windows.ppg[3], atol=0.01)


def test_further_outputs_are_columns_and_a_missing_input_is_said(fit):
    model, recording = predictor(fit(WithEcg)), simulate(9, 30, channels=["ecg"])
    result = model.predict(recording)
    assert result.windows["peak"].eq(1).all() and "missing_input" not in codes(result.warnings)
    assert result.windows["model_hr_bpm"].eq(recording.person["age"]).all()
    assert "model_ref_sbp" in result.windows and "ref_sbp" not in result.windows
    bare = model.predict(recording.ppg, 125)
    assert {"missing_input", "no_demographics"} <= set(codes(bare.warnings))
    stream = model.stream(125)
    for channels, cause in (
        (None, "takes ecg.*channels="),
        ({"ecg": np.zeros(9)}, r"ecg has shape \(9,\)"),
        ({"ecg": np.zeros(5), "abp": np.zeros(5)}, "Unknown channel 'abp'"),
    ):
        with pytest.raises(UserError, match=cause):
            stream.push(np.zeros(5), channels)


def test_a_model_is_not_trained_on_a_channel_that_is_never_there():
    data = ppg2abp.dataset("simulated", subjects=3, duration_s=20, settings={"workers": 1})
    item = data.torch("train", ["ecg", "past_ppg"], past_windows=2)[0]
    assert (item["ecg"].shape, item["past_ppg"].shape) == ((1, 1024), (2, 1024))
    with pytest.raises(UserError, match="no accepted window has red"):
        data.torch("train", ["red"])
    with pytest.raises(UserError, match="takes red, which no accepted training window"):
        ppg2abp.compare([{"model": "fusion", "extra_inputs": ["red"]}], data)


def test_an_unhandled_nan_is_named(fit):
    with pytest.raises(UserError, match="NaN in weight_kg"):
        fit(Careless)


def test_a_stream_looks_back_as_predict_does(fit):
    model, ppg = predictor(fit(LooksBack)), simulate(9, 90).ppg
    ppg[4300:4600] = np.nan
    stream = model.stream(125)
    rows = [*map(stream.push, np.array_split(ppg, 40)), stream.close()]
    found, expected = pd.concat([r for r in rows if len(r)]), model.predict(ppg, 125).windows
    assert expected["holes"].fillna(9).tolist() == [3, 2, 1, 0, 9, 1, 1, 1, 0, 0]
    np.testing.assert_allclose(found[["sbp", "holes"]], expected[["sbp", "holes"]], atol=0.01)


@pytest.fixture
def everything(fit, monkeypatch, tmp_path):
    """A saved model, and a recording with its inputs, whose windows start between samples."""
    monkeypatch.setattr("ppg2abp.training.fit.check_channels", lambda *_: None)
    monkeypatch.setattr(  # the simulator has no red
        "ppg2abp.data.dataset.Dataset.signals",
        property(lambda data, own=Dataset.signals.fget: own(data) | {"red": own(data)["ecg"]}),
    )
    predictor(fit(Everything))._checkpoint.save(tmp_path / "model.ckpt")
    simulated = simulate(9, 100, channels=["ecg"])
    ppg, ecg = (resample(x, 125, 90) for x in (simulated.ppg, simulated.channels["ecg"].values))
    ppg[3100:3300], ecg[5000:5100] = np.nan, np.nan
    acc = 0.002 * np.sin(np.arange(len(ppg))[:, None] / [9, 14, 20])
    channels = {"ecg": Channel(ecg, 90), "red": Channel(np.roll(ppg, 9), 90)}
    return tmp_path, Recording(ppg, 90, acc_g=acc, acc_fs_hz=90, channels=channels)


def test_every_input_reaches_a_stream_as_it_reaches_predict(everything):
    model, recording = ppg2abp.load(everything[0]), everything[1]
    readings, person = [(10, 151, 93), (36, 120, 70), (60, 133, 80), (62, 137, 80)], {"age": 61}
    expected = model.predict(recording, calibration=readings, person=person).windows
    signals = {name: each.values for name, each in recording.channels.items()}
    stream, rows = model.stream(90, person=person), []
    for reading in readings:
        stream.calibrate(*reading)
    for part in np.array_split(np.arange(len(recording.ppg)), 23):
        given = {name: x[part] for name, x in (signals | {"acc": recording.acc_g}).items()}
        rows.append(stream.push(recording.ppg[part], given))
    found = pd.concat([each for each in (*rows, stream.close()) if len(each)], ignore_index=True)
    pd.testing.assert_frame_equal(found, expected, check_dtype=False, atol=2e-3, rtol=1e-3)
    varied = expected.filter(like="saw_").nunique()
    assert varied.pop("saw_age") == 1 and len(varied) == 7 and varied.min() > 3


def test_a_stream_finds_the_window_of_a_reading_that_is_given_late(everything):
    model, ppg = ppg2abp.load(everything[0]), everything[1].ppg
    expected = model.predict(ppg, 90, calibration=[(10, 151, 93)]).windows
    stream, nothing = model.stream(90), np.full((4500, 3), np.nan)
    missing = {"ecg": nothing[:, 0], "red": nothing[:, 0], "acc": nothing}
    early = stream.push(ppg[:4500], missing)
    stream.calibrate(10, 151, 93)
    late, names = stream.push(ppg[4500:], missing), ["sbp", "saw_cuff", "saw_stale"]
    assert len(early) == 3 and not early["calibrated"].any()
    np.testing.assert_allclose(late[names], expected[names][3 : 3 + len(late)], atol=2e-3)


def test_every_input_reaches_onnx_as_it_reaches_predict(everything):
    onnxruntime, (folder, recording) = pytest.importorskip("onnxruntime"), everything
    assert main(["export", f"checkpoint={folder}", f"output_dir={folder / 'onnx'}"]) == 0
    about = json.loads((folder / "onnx/preprocessing.json").read_text())
    model = ppg2abp.load(folder)
    result = model.predict(recording, calibration=[(10, 151, 93)], person={"age": 61})
    evidence, inputs = result._result.evidence, model._checkpoint.estimator.inputs
    (batch,) = batches(inputs, evidence.windows, evidence.cuff)
    feed = {name: batch[name].squeeze(1).numpy() for name in ("ppg", "ecg", "red")}
    feed = {name: batch[name].numpy() for name in about["inputs"]} | feed
    found = onnxruntime.InferenceSession(folder / "onnx/model.onnx").run(about["outputs"], feed)
    expected = result.windows.query("accepted")[about["outputs"]]
    assert about["inputs"]["acc"]["shape"] == "(batch, 3, 1024)" and len(about["outputs"]) == 11
    np.testing.assert_allclose(np.transpose(found), expected, atol=0.01)


def test_a_scored_window_sees_earlier_readings_and_no_other_reference(
    fit, set_with_channels, with_references
):
    entrant = ScoredModel.of(predictor(fit(Holds))._checkpoint)
    schedules = Scoring([Schedule.parse("every_30s"), Schedule.parse("every_30s_of_subject")])

    def scored(data):
        fold = Fold(data.where(range(4)), data.where([4]))
        return [each.windows for each in score([(fold, [entrant])], fold.test, "test", schedules)]

    marked = with_references(set_with_channels, lambda table: table["row"] % 12 * 1.0)
    for table in scored(marked):
        usable = table.dropna(subset="ref_sbp").query("accepted")
        readings = usable["ref_sbp"].where(~usable["scored"])
        assert readings.count() == 3 and usable["scored"].sum() > 5
        np.testing.assert_allclose(usable["sbp"], readings.ffill(), atol=1e-3)
        assert (usable["sbp"] - usable["ref_sbp"])[usable["scored"]].abs().min() > 0.01


@pytest.mark.parametrize(("count", "sizes"), [(0, []), (27, [27]), (269, [192, 64, 8, 4, 1])])
def test_every_window_is_fed_once_in_few_sizes_of_batch(count, sizes):
    ppg = np.arange(count, dtype=np.float32)[:, None]
    windows = Windows(pd.DataFrame({"start_s": 8.0 * ppg[:, 0]}), Rows([ppg]), 125)
    fed = [batch["ppg"].flatten().tolist() for batch in batches(Inputs(), windows, None)]
    assert [len(each) for each in fed] == sizes and sum(fed, []) == list(range(count))
