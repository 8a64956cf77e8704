"""In a comparison, each model may have settings of its own, and is scored on the same windows."""

import numpy as np
import pandas as pd
import pytest
from torch import nn

import ppg2abp
from ppg2abp.cli import main
from ppg2abp.cli.arguments import parse
from ppg2abp.evaluation.comparison import RECIPE
from ppg2abp.evaluation.scored_models import nearest_times
from ppg2abp.experiments.config import compose
from ppg2abp.experiments.folder import write_config

STEPS = {"training.batch_size": 8, "training.steps_per_epoch": 2, "trainer.max_epochs": 1}
TINY = {"model": "cascade", "widths": [4, 4], "refiner_widths": [4]}


class Smoother(nn.Conv1d):
    def __init__(self, augment=1):
        super().__init__(1, 1, 2 * augment + 1, padding=augment)


@pytest.fixture(scope="module")
def data():
    return ppg2abp.dataset("simulated", subjects=5, duration_s=130, settings={"workers": 1})


def compare(models, data, **settings):
    return ppg2abp.compare(models, data, settings=STEPS | {"folds": 2} | settings)


def test_a_model_s_own_settings_act_as_the_run_s_would_and_on_no_other_model(data):
    own = {"training": {"lr": 0.05}, "trainer.max_epochs": 2, "augment": {"noise": 0.5}}
    both = compare([TINY | {"name": "own"} | own, TINY], data).windows
    shared = {"training.lr": 0.05, "trainer.max_epochs": 2, "augment.noise": 0.5}
    for name, settings in {"own": shared, "cascade": {}}.items():
        alone = compare([TINY], data, **settings).windows["cascade_sbp"]
        pd.testing.assert_series_equal(both[f"{name}_sbp"], alone, check_names=False)
    assert not both["own_sbp"].equals(both["cascade_sbp"])


@pytest.mark.parametrize("validation", ["leave_subject_out", "blocked"])
def test_own_preprocessing_is_as_the_run_s_would_be(data, validation):
    shared = {"validation": validation, "quality": "none"}
    own = {"model": "rtbp", "name": "own", "preprocess": {"high_hz": 9}}
    both = compare([own, "rtbp"], data, **shared)
    alone = compare(["rtbp"], data, **shared, **{"preprocess.high_hz": 9}).windows["rtbp_sbp"]
    assert np.allclose(both.windows["own_sbp"], alone, equal_nan=True)
    assert not np.allclose(both.windows["rtbp_sbp"], alone, equal_nan=True)
    assert not both.metrics["audit"]["leak"]


def test_other_rates_and_lengths_are_scored_on_the_same_windows(data):
    recipes = {"slow": (62.5, 512), "long": (125, 2048), "fast_and_short": (250, 1024)}
    models = [
        TINY | {"name": name, "preprocess": {"fs_hz": fs_hz, "window_samples": samples}}
        for name, (fs_hz, samples) in recipes.items()
    ]
    scores = compare(models, data, calibration=["none", "first"])
    found, scored = scores.metrics["models"], scores.windows.query("scored")
    assert len(scored) == compare(["rtbp"], data).metrics["windows"]
    assert scored[[f"{name}_sbp" for name in recipes]].notna().all(axis=None)
    assert [bool(found[name]["waveform"]) for name in recipes] == [True, False, False]
    assert scores.metrics["note_codes"].count("other_length") == 2


def test_a_longer_window_serves_those_inside_it(simulated_set):
    shared = simulated_set.where([0, 1]).read().take([0, 1, 2, 3, 4, 24, 25])
    longer = shared.take([0, 2, 5])
    longer.table["end_s"] += 8.192
    found = nearest_times("x", shared, longer).table
    assert found["row"].tolist() == [0, 0, 2, 2, 2, 24, 24]
    assert found["end_s"].equals(shared.table["end_s"])


def test_the_config_holds_each_recipe_in_full_and_repeats_it(tmp_path):
    entry = "{model:cascade,preprocess:sech_paper,preprocess.fs_hz:100,training.lr:0.1}"
    config = compose(parse("compare", [f"models=[{entry},ridge]", "training.group=2"]))
    own, plain = config["models"]
    assert own[RECIPE]["training"] == config["training"] | {"lr": 0.1} != config["training"]
    assert own["fs_hz"] == own[RECIPE]["preprocess"]["fs_hz"] != config["preprocess"]["fs_hz"]
    assert RECIPE not in plain
    write_config(file := tmp_path / "config.yaml", config)
    assert compose(parse("compare", ["--config", str(file)])) == config


def test_a_constructor_s_argument_stays_its_own(data, tmp_path):
    models = [{"model": Smoother, "augment": 3, "training": {"lr": 0.1}}]
    ppg2abp.compare(models, data, output_dir=tmp_path, settings=STEPS | {"folds": 2})
    (saved,) = compose(parse("compare", ["--config", str(tmp_path / "config.yaml")]))["models"]
    assert saved["augment"] == 3 and list(saved[RECIPE]) == ["training"]


@pytest.mark.parametrize(
    ("own", "more", "cause"),
    [
        ("training:{rate:1}", "", "ridge: Unknown setting 'training.rate'"),
        ("training:3", "", "one by one"),
        ("preprocess:defualt", "", "Did you mean 'default'"),
        ("quality:none", "", "the same for every model"),
        ("seed:3", "", "the same for every model"),
        ("trainer:ddp_cpu", "", "one device"),
        ("preprocess:{window_samples:1000}", "", "neither is a multiple"),
        ("preprocess:{window_samples:2048}", "validation=blocked", "would overlap"),
    ],
)
def test_refusals(own, more, cause, tmp_path, capsys):
    words = [f"models=[{{model:ridge,{own}}}]", *more.split(), f"output_dir={tmp_path}"]
    assert main(["compare", *words]) == 1
    assert cause in capsys.readouterr().err and not any(tmp_path.iterdir())
