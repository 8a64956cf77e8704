"""What each release stored must always open, and its programs run. Never regenerate a fixture."""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ppg2abp
from ppg2abp.cli import main
from ppg2abp.cli.arguments import parse
from ppg2abp.data.store import open_store
from ppg2abp.experiments.config import compose
from ppg2abp.readers import registry

V1, V2 = (Path(__file__).parent / "fixtures" / version for version in ("v1", "v2"))


@pytest.mark.parametrize(
    ("stored", "cuff", "expected"),
    [
        (V1, None, [114.12, 69.34, 101.15, 143.61]),
        (V1, [(0, 140, 90)], [139.03, 89.23, 124.6, 144.73]),
        (V2, None, [105.99, 65.0, 83.85, np.nan]),
        (V2, [(0, 140, 90)], [140.51, 90.34, 113.41, 145.65]),
        (V2, V2 / "calibration.json", [139.69, 89.12, 112.38, 149.86]),
    ],
)
def test_the_checkpoint_predicts_what_it_did(stored, cuff, expected):
    phase = 1.2 * np.arange(64 * 25) / 64 % 1
    ppg = np.exp(-4 * phase) * np.sin(np.pi * phase)
    windows = ppg2abp.load(stored / "run").predict(ppg, 64, calibration=cuff).windows
    found = windows.loc[1, ["sbp", "dbp", "map", "sbp_high"]].tolist()
    assert found == pytest.approx(expected, abs=0.05, nan_ok=True)


@pytest.mark.parametrize(
    ("stored", "accepted", "first_map", "known_from"), [(V1, 4, 94.33, 0), (V2, 3, 93.2, 512)]
)
def test_the_store_opens_whole(stored, accepted, first_map, known_from):
    store = open_store(stored / "store")
    assert store.table["record"].tolist() == ["simulated-0-000"] * 2 + ["simulated-0-001"] * 2
    assert store.table.loc[0, ["ref_sbp", "ref_dbp"]].tolist() == pytest.approx(
        [132.72, 76.86], abs=0.01
    )
    assert np.ptp(store.signals["ppg"][:], axis=1).tolist() == [1] * accepted
    first_wave = store.signals["abp_unaligned"][0].astype(float)
    assert first_wave.mean() == pytest.approx(first_map, abs=0.1)
    assert np.isfinite(store.signals["abp"][1, known_from:]).all()


@pytest.mark.parametrize(("stored", "heads"), [(V1, ["sine", "sech"]), (V2, [])])
def test_the_run_folder_is_ranked_and_its_config_composes(stored, heads, tmp_path):
    assert main(["compare", f"runs={stored}", f"output_dir={tmp_path}"]) == 0
    assert pd.read_csv(tmp_path / "leaderboard.csv")["model"].tolist() == ["cascade"]
    config = compose(parse("train", ["--config", str(stored / "run" / "config.yaml")]))
    assert config["model"]["heads"] == heads


@pytest.mark.parametrize("stored", [V1, V2], ids=["1.0.0", "1.1.0"])
def test_the_program_runs_and_finds_every_name_that_it_had(stored, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(registry, "_READERS", [])
    now = runpy.run_path(str(stored.parent / "list_names.py"))["names"](stored / "program.py")
    lost = {
        place: set(names) - set(now.get(place, ()))
        for place, *names in map(str.split, (stored / "names.txt").read_text("utf-8").splitlines())
    }
    assert {place: names for place, names in lost.items() if names} == {}
