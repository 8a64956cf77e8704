import errno
import os
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from ppg2abp.data import prepare as module
from ppg2abp.data.prepare import prepare
from ppg2abp.data.sources import list_entries
from ppg2abp.data.sources.entry import Entry
from ppg2abp.data.store import is_complete, open_store
from ppg2abp.errors import UserError, require


@pytest.fixture
def entries(monkeypatch):
    monkeypatch.setattr(module, "PART_RECORDS", 2)
    return list_entries("simulated", subjects=8, duration_s=20).entries


def contents(folder):
    found = open_store(folder)
    return found.table.to_csv(), found.signals["ppg"][:].tobytes(), found.meta


def test_two_runs_at_once_share_the_work_and_one_store(entries, default_recipe, tmp_path):
    alone, loaded = prepare("set", entries, default_recipe, tmp_path / "alone"), []

    def counted(entry):
        return replace(entry, load=lambda: loaded.append(entry.record) or entry.load())

    def run(_):
        return prepare("set", list(map(counted, entries)), default_recipe, tmp_path / "both")

    with ThreadPoolExecutor(2) as pool:  # the locks are on files, so threads contend like processes
        first, second = pool.map(run, range(2))
    assert first == second and contents(first) == contents(alone)
    assert sorted(loaded) == sorted(entry.record for entry in entries)
    assert not (first / "parts").exists()


def test_shards_and_workers_give_the_same_store(entries, default_recipe, tmp_path):
    alone = prepare("set", entries, default_recipe, tmp_path / "alone")
    assert not is_complete(prepare("set", entries, default_recipe, tmp_path, shard=(1, 2)))
    sharded = prepare("set", entries, default_recipe, tmp_path, shard=(0, 2))
    pooled = prepare("set", entries, default_recipe, tmp_path / "pool", workers=2)
    assert contents(sharded) == contents(pooled) == contents(alone)


def test_a_broken_record_is_skipped_and_named(entries, default_recipe, tmp_path):
    def torn():
        raise EOFError("cut short")

    def refused():
        raise UserError("has no ABP.")

    def half(whole=entries[2].load):
        yield from whole()
        torn()

    for number, load in enumerate((torn, refused, half)):  # the first part is left empty
        entries[number] = replace(entries[number], load=load)
    found = open_store(prepare("set", entries, default_recipe, tmp_path))
    names = [entry.record for entry in entries]
    assert found.meta["skipped"] == {names[0]: "EOFError('cut short')", names[1]: "has no ABP."}
    assert "Read only in part" in found.meta["record_notes"][names[2]][-1]
    assert list(found.table["record"].unique()) == names[2:]


def test_the_key_follows_settings_and_inputs(entries, default_recipe, tmp_path):
    (file := tmp_path / "signal.dat").write_text("1")
    entry = replace(entries[0], files=(file,))

    def folder(entry=entry, **changes):
        return prepare("set", [entry], replace(default_recipe, **changes), tmp_path)

    first = folder()
    assert folder(replace(entry, subject="renamed", split="test")) == first
    others = [
        folder(quality={}),
        folder(max_windows_per_record=1),
        folder(preprocess=replace(default_recipe.preprocess, high_hz=10)),
        folder(replace(entry, version="2")),
    ]
    os.utime(file, (0, 0))
    assert len({first, *others, folder()}) == 6


def test_a_missing_extra_is_not_stored_as_a_broken_record(tmp_path, default_recipe):
    def load():
        return require("not_installed", "video", "Video")

    with pytest.raises(UserError, match="pip install"):
        prepare("clips", [Entry("a", "a", load)], default_recipe, tmp_path)
    assert not list(tmp_path.rglob("meta.json"))


@pytest.mark.parametrize("fault", [MemoryError(), OSError(errno.EIO, "disk"), ImportError("av")])
@pytest.mark.parametrize("wrapped", [False, True])
def test_a_fault_of_the_machine_is_not_stored(entries, default_recipe, tmp_path, fault, wrapped):
    def load():
        if wrapped:
            raise UserError("is damaged.") from fault
        raise fault

    with pytest.raises(UserError, match="run the same command"):
        prepare("set", [entries[0], replace(entries[1], load=load)], default_recipe, tmp_path)
    assert len(open_store(prepare("set", entries[:2], default_recipe, tmp_path)).records) == 2


def test_a_skipped_file_is_prepared_once_it_can_be_read(entries, default_recipe, tmp_path):
    def no_reader():
        raise UserError("is in none of the known formats.")

    (file := tmp_path / "a.ring").write_text("1")
    sound = [entries[0], replace(entries[1], files=(file,))]
    broken = [sound[0], replace(sound[1], load=no_reader)]
    first = prepare("set", broken, default_recipe, tmp_path)
    assert prepare("set", broken, default_recipe, tmp_path) == first
    second = prepare("set", sound, default_recipe, tmp_path)
    assert not open_store(second).meta["skipped"] and open_store(first).meta["skipped"]
    assert prepare("set", sound, default_recipe, tmp_path) == second


@pytest.mark.parametrize("name", ["ppg.bin", "windows.arrow", "meta.json"])
def test_a_part_that_was_cut_is_prepared_again(entries, default_recipe, tmp_path, name):
    folder = prepare("set", entries, default_recipe, tmp_path, shard=(0, 2))
    cut = folder / "parts" / "000000" / name
    cut.write_bytes(cut.read_bytes()[:30])
    whole = prepare("set", entries, default_recipe, tmp_path / "whole")
    assert contents(prepare("set", entries, default_recipe, tmp_path)) == contents(whole)


def test_a_store_of_the_first_release_is_found(entries, default_recipe, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(module, "REVISION", 1)
        old = prepare("set", entries, default_recipe, tmp_path)
    assert prepare("set", entries, default_recipe, tmp_path) == old
