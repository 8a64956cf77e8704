import json
import shutil
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ppg2abp.data import checksums, store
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


def zero(path, offset, count=8):
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(bytes(count))


@pytest.mark.parametrize("name", ["windows.arrow", "records.arrow", "ppg.bin", "abp.bin"])
def test_zeroed_bytes_are_refused(folder, name):
    content = (folder / name).read_bytes()
    zero(folder / name, next(i for i in range(len(content) // 2, len(content)) if content[i]), 1)
    with pytest.raises(UserError, match=f"damaged.*{name} has changed.*Delete the folder"):
        store.open_store(folder)


def test_a_large_file_is_sampled_until_it_is_written_to_or_copied(tmp_path, monkeypatch):
    monkeypatch.setattr(checksums, "BLOCK_BYTES", 16)
    (first := tmp_path / "first").mkdir()
    (first / "ppg.bin").write_bytes(b"\1" * 16_000)
    kept = {"ppg.bin": checksums.block_checksums(first / "ppg.bin")}
    checksums.mark_checked(first, kept)
    checked, checksum = [], checksums._checksum
    monkeypatch.setattr(checksums, "_checksum", lambda block: checked.append(1) or checksum(block))

    def blocks_read(folder):
        checked.clear()
        checksums.check_files(folder, kept)
        return len(checked)

    assert blocks_read(first) == checksums.SAMPLED_BLOCKS
    time.sleep(0.02)  # file times move in ticks
    copy = shutil.copytree(first, tmp_path / "copy")
    assert [blocks_read(copy), blocks_read(copy)] == [1000, checksums.SAMPLED_BLOCKS]
    zero(first / "ppg.bin", 20)  # outside the sample
    with pytest.raises(ValueError, match="has changed"):
        blocks_read(first)


@pytest.mark.parametrize("version", ["v1", "v2"])
def test_a_zeroed_store_from_before_checksums_is_refused(tmp_path, version):
    copy = shutil.copytree(
        Path(__file__).parents[1] / "fixtures" / version / "store", tmp_path / "s"
    )
    zero(copy / "ppg.bin", 4096, 4096)
    with pytest.raises(UserError, match="damaged.*zeros"):
        store.open_store(copy)


def test_a_newer_format_is_refused(folder):
    (folder / "meta.json").write_text(json.dumps({"format_version": store.FORMAT_VERSION + 1}))
    with pytest.raises(UserError, match="Upgrade ppg2abp"):
        store.open_store(folder)
