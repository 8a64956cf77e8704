"""A store depends on every file that a reader opened or looked for."""

import shutil
from functools import partial

import numpy as np
import pytest

import ppg2abp
from ppg2abp.data import prepare as module
from ppg2abp.data.prepare import prepare
from ppg2abp.data.sources import Entry, list_entries
from ppg2abp.data.store import open_store
from tests.readers.wearable_files import pulse, state_rate, write_bids, write_e4, write_rows


def load(path):
    yield 0.0, ppg2abp.read(path)


def plug_in_entry(path):
    return Entry(path.name, "a", partial(load, path), files=(path,))


@pytest.fixture
def prepared(default_recipe, tmp_path):
    return lambda entries, **how: prepare("set", entries, default_recipe, tmp_path / "cache", **how)


def windows_in(folder):
    return open_store(folder).records["windows"].tolist()


@pytest.mark.parametrize("change", ["corrected", "added"])
@pytest.mark.parametrize("source", ["smartphone", "plug-in"])
def test_a_bids_json_renews_the_store(prepared, tmp_path, source, change):
    path = write_bids(root := tmp_path / "data", 200)
    if source == "plug-in":
        entries = [plug_in_entry(path)]
    else:
        entries = list_entries(source, root=root).entries
    first = prepared(entries)
    assert prepared(entries) == first
    nearer = root / "sub-01/sub-01_physio.json"
    state_rate(root / "task-rest_physio.json" if change == "corrected" else nearer, 100.0)
    second = prepared(entries)
    assert (windows_in(first), windows_in(second)) == ([2], [4]) and prepared(entries) == second


def test_an_added_accelerometer_renews_the_store_but_other_files_do_not(
    prepared, tmp_path, monkeypatch
):
    write_e4(folder := tmp_path / "visit")
    (folder / "ACC.csv").rename(tmp_path / "later.csv")
    entries = [plug_in_entry(folder / "BVP.csv")]
    first = prepared(entries)
    (folder / "notes.txt").write_text("Left wrist.")
    assert prepared(entries) == first
    with monkeypatch.context() as patch:  # it is read once to find that out, not on every run
        patch.setattr(module, "_files_used", None)
        assert prepared(entries) == first
    (tmp_path / "later.csv").rename(folder / "ACC.csv")
    second = prepared(entries)
    (folder / "ACC.csv").unlink()
    assert len({first, second, prepared(entries)}) == 3


@pytest.mark.parametrize("side_file", ["ACC.csv", "tags_S05.csv"])
def test_any_side_file_that_a_reader_looks_for_renews_the_store(prepared, tmp_path, side_file):
    folder, time_s = tmp_path / "data", np.arange(500) / 50
    if side_file == "ACC.csv":
        path = write_rows(folder / "PPG.csv", "time_s,ppg", time_s, pulse(time_s))
        content = "time_s,x,y,z\n" + "".join(f"{s},0,0,1\n" for s in time_s)
    else:
        write_e4(folder)
        (folder / "tags.csv").unlink()
        path, content = folder / "BVP.csv", "1574625000.00\n"
    first = prepared([plug_in_entry(path)])
    (folder / side_file).write_text(content)
    assert prepared([plug_in_entry(path)]) != first


def test_a_copy_of_the_data_is_judged_by_its_own_files(prepared, tmp_path):
    path = write_bids(tmp_path / "data", 200)
    first = prepared([plug_in_entry(path)])
    shutil.copytree(tmp_path / "data", tmp_path / "copy")
    entries = [plug_in_entry(tmp_path / "copy" / path.relative_to(tmp_path / "data"))]
    assert prepared(entries) == first
    state_rate(tmp_path / "copy/task-rest_physio.json", 100.0)
    assert windows_in(prepared(entries)) == [4]


def test_a_part_of_an_interrupted_run_is_renewed_too(prepared, tmp_path, monkeypatch):
    monkeypatch.setattr(module, "PART_RECORDS", 1)
    entries = [plug_in_entry(write_bids(tmp_path / "data", 200, who)) for who in ("01", "02")]
    prepared(entries, shard=(0, 2))
    state_rate(tmp_path / "data/task-rest_physio.json", 100.0)
    assert windows_in(prepared(entries)) == [4, 4]
