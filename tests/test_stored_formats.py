"""What version 1 of each format stored must always open. Never regenerate these fixtures."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ppg2abp
from ppg2abp.cli import main
from ppg2abp.cli.arguments import parse
from ppg2abp.data.store import open_store
from ppg2abp.experiments.config import compose

V1 = Path(__file__).parent / "fixtures" / "v1"


@pytest.mark.parametrize(
    ("cuff", "expected"),
    [(None, [114.12, 69.34, 101.15, 143.61]), ([(0, 140, 90)], [139.03, 89.23, 124.6, 144.73])],
)
def test_the_checkpoint_predicts_what_it_did(cuff, expected):
    phase = 1.2 * np.arange(64 * 25) / 64 % 1
    ppg = np.exp(-4 * phase) * np.sin(np.pi * phase)
    windows = ppg2abp.load(V1 / "run").predict(ppg, 64, calibration=cuff).windows
    found = windows.loc[1, ["sbp", "dbp", "map", "sbp_high"]].tolist()
    assert found == pytest.approx(expected, abs=0.05)


def test_the_store_opens_whole():
    store = open_store(V1 / "store")
    assert store.table["record"].tolist() == ["simulated-0-000"] * 2 + ["simulated-0-001"] * 2
    assert store.table.loc[0, ["ref_sbp", "ref_dbp"]].tolist() == pytest.approx(
        [132.72, 76.86], abs=0.01
    )
    assert np.ptp(store.signals["ppg"][:], axis=1).tolist() == [1] * 4
    assert store.signals["abp_unaligned"][0].astype(float).mean() == pytest.approx(94.33, abs=0.1)
    assert np.isfinite(store.signals["abp"][1]).all()


def test_the_run_folder_is_ranked_and_its_config_composes(tmp_path):
    assert main(["compare", f"runs={V1}", f"output_dir={tmp_path}"]) == 0
    assert pd.read_csv(tmp_path / "leaderboard.csv")["model"].tolist() == ["cascade"]
    config = compose(parse("train", ["--config", str(V1 / "run" / "config.yaml")]))
    assert config["model"]["heads"] == ["sine", "sech"]
