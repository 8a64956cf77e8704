import json
import shutil

import numpy as np
import pandas as pd
import pytest

from ppg2abp.data import store
from ppg2abp.dsp.windows import Rows, Windows
from ppg2abp.errors import UserError

PPG = np.random.default_rng(0).random((6, 16), dtype=np.float32)
TABLE = pd.DataFrame(
    {
        "start_s": np.arange(6.0),
        "accepted": [True, False, True, True, True, False],
        "record": ["b", "b", "測定", "測定", "a", "a"],
        "ref_sbp": [120, 121, np.nan, 123, 124, 125],
        "reason": ["", "flat", "", "", "", "noise"],
    }
)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(store, "BATCH_ROWS", 4)
    windows = Windows(TABLE, Rows([PPG]), 125, Rows([100 * PPG]), Rows([PPG * np.nan]))
    parts = [tmp_path / str(number) for number in range(3)]
    for part, rows in zip(parts, (slice(0), slice(4), slice(4, 6)), strict=True):
        part.mkdir()
        piece = windows.take(np.arange(6)[rows])
        store.append_signals(part, piece)
        store.finish(part, [piece.table], {"skipped": {}, "record_notes": {}})
    store.merge(parts, tmp_path, {"preprocess": {"window_samples": 16}})
    for part in parts:
        shutil.rmtree(part)
    return tmp_path


def test_merged_parts_read_back_in_order(folder):
    found, accepted = store.open_store(folder), TABLE["accepted"]
    pd.testing.assert_frame_equal(found.table[list(TABLE)], TABLE)
    assert found.records["usable"].tolist() == [1, 1, 1]
    assert found.read(np.array([4, 0, 3]))["signal_row"].to_pylist() == [3, 0, 2]
    assert np.array_equal(found.signals["ppg"][:], PPG[accepted])
    assert found.signals["abp"][:] == pytest.approx(100 * PPG[accepted], abs=0.04)
    assert np.isnan(found.signals["abp_unaligned"][:]).all()
    assert isinstance(found.signals["ppg"], np.memmap)


@pytest.mark.parametrize(
    "name", ["meta.json", "windows.arrow", "records.arrow", "ppg.bin", "abp.bin"]
)
def test_a_damaged_store_says_what_to_do(folder, name):
    (folder / name).write_bytes((folder / name).read_bytes()[:40])
    with pytest.raises(UserError, match="damaged.*Delete the folder"):
        store.open_store(folder)


def test_a_newer_format_is_refused(folder):
    (folder / "meta.json").write_text(json.dumps({"format_version": store.FORMAT_VERSION + 1}))
    with pytest.raises(UserError, match="Upgrade ppg2abp"):
        store.open_store(folder)
