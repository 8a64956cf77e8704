"""The scripts in examples/ run from a folder outside the checkout, on WFDB records."""

import json
import runpy
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import wfdb
from matplotlib.figure import Figure
from matplotlib.image import imread

import ppg2abp
from ppg2abp.data.simulator import simulate

EXAMPLES = Path(__file__).parents[1] / "examples"
BRIEF = ["--epochs", "1", "--steps", "2"]
NOISE = {"_target_": "ppg2abp.data.corruptions.noise", "levels": [0.1]}
SAVEFIG = Figure.savefig  # before it is stubbed


@pytest.fixture(scope="module")
def records(tmp_path_factory):
    root = tmp_path_factory.mktemp("mimic")
    for number in range(5):
        recording = simulate(number, 60, motion=0)
        signals = np.column_stack([recording.ppg, recording.abp])
        about = {"fs": 125, "units": ["NU", "mmHg"], "sig_name": ["PLETH", "ABP"]}
        wfdb.wrsamp(f"p{number:06d}", **about, p_signal=signals, fmt=["16"] * 2, write_dir=root)
    return root


@pytest.fixture
def run(tmp_path, monkeypatch):
    def run(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setenv("PL_GLOBAL_SEED", "0")  # so that what seed_everything sets is undone
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(EXAMPLES / name), run_name="__main__")

    return run


def test_own_trainer(run, records):
    run("own_trainer.py", records, *BRIEF)
    metrics = json.loads(Path("scored/metrics.json").read_text())
    assert {"cascade", "hold_cuff"} <= metrics["models"].keys() and not metrics["audit"]["leak"]
    assert metrics["data"] == records.name
    assert ppg2abp.load("cascade.ckpt")._checkpoint.model["heads"] == ["sine", "sech"]


def test_own_ideas(run, records):
    run("own_ideas.py", records, *BRIEF)
    windows = pd.read_csv("scored/windows.csv").query("scored")
    assert len(windows) and windows["sbp_sd"].between(5, 40).all()
    assert (windows["sbp"] - windows["ref_sbp"]).abs().mean() < 15
    metrics = json.loads(Path("scored/metrics.json").read_text())
    errors = (windows["sbp"] - windows["ref_sbp"]).abs()
    figures = metrics["models"]["subject_blind"]["sbp"]
    assert figures["median_error"] == pytest.approx(errors.median(), abs=0.01)
    assert figures["crps"] > 0 and "own uncertainty" in Path("scored/report.html").read_text(
        "utf-8"
    )


def test_saliency(run, records, monkeypatch):
    monkeypatch.setattr(Figure, "savefig", SAVEFIG)
    run("saliency.py", records / "p000000.hea")
    assert len(np.unique(imread("saliency.png").reshape(-1, 4), axis=0)) > 100


def test_own_benchmark(run, records, tmp_path, monkeypatch):
    """One folder stands in for two of the sets, so every cell between them has a leak."""
    for name in ("mimic-uci", "icu-alarms"):
        shutil.copytree(records, tmp_path / "data" / name)
    brief = {"trainer.max_steps": 2, "folds": 2, "calibration": "none", "workers": 1}
    brief |= {"corruptions": "none", "+corruptions.noise": NOISE}
    compare = ppg2abp.compare

    def briefly(models, output_dir, settings):
        return compare(models[:1], output_dir=output_dir, settings=settings | brief)

    monkeypatch.setattr(ppg2abp, "compare", briefly)
    run("own_benchmark.py", tmp_path / "data")
    assert len((EXAMPLES / "own_benchmark.py").read_text().splitlines()) < 15
    metrics = json.loads(Path("benchmark/metrics.json").read_text())
    assert metrics["fits"]["made"] == 2 + 2 * 2 and "vitaldb" in metrics["missing_sets"]
    assert metrics["benchmark"]["version"] == 1 and "folds" in metrics["benchmark"]["changed"]
    matrix = pd.read_csv("benchmark/matrix.csv").query("model == 'mine' and target == 'sbp'")
    assert matrix["leak"].tolist() == [False, True, True, False]
    curves = pd.read_csv("benchmark/robustness.csv").query("target == 'sbp' and level == 0")
    assert curves["mae"].tolist() == matrix["mae"][~matrix["leak"]].tolist()


def test_the_notebook(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PL_GLOBAL_SEED", "0")
    names = {}
    for cell in json.loads((EXAMPLES / "walkthrough.ipynb").read_text("utf-8"))["cells"]:
        if cell["cell_type"] == "code":
            assert not cell["outputs"], "Store the notebook without its outputs."
            exec("".join(cell["source"]), names)
        if cell["metadata"].get("tags") == ["parameters"]:
            names |= {"SUBJECTS": 5, "DURATION_S": 40, "EPOCHS": 1, "STEPS": 2}
    names["plt"].close("all")
    assert names["fit"].cost.max() < 0.01 and names["estimate"]["abp"].isfinite().all()
    assert names["scores"].metrics["models"]["cascade"]["sbp"]["mae"] < 20
    assert ppg2abp.load("cascade.ckpt")._checkpoint.model["heads"] == ["sine", "sech"]
