import errno
import os
import signal
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import partial

import pytest
from submitit.core.utils import UncompletedJobError

from ppg2abp.data import prepare as module
from ppg2abp.data.dataset import load_dataset
from ppg2abp.data.prepare import prepare
from ppg2abp.data.sources import list_entries
from ppg2abp.data.sources.entry import Entry, Listing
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


@pytest.fixture
def time_limit():
    """A function that ends the job as submitit does: by an error in a signal's handler."""

    def handler(*_):
        raise UncompletedJobError("Job not requeued because: timed-out too many times.")

    earlier = signal.signal(signal.SIGUSR2, handler)
    yield lambda: signal.raise_signal(signal.SIGUSR2)
    assert signal.signal(signal.SIGUSR2, earlier) is handler


@pytest.mark.parametrize("reader", ["lets it through", "blames the file", "goes on", "no signal"])
def test_a_time_limit_is_never_a_bad_record(entries, default_recipe, tmp_path, time_limit, reader):
    def load():
        if reader == "no signal":
            raise UserError("is damaged.") from UncompletedJobError("timed-out")
        with suppress(*[] if reader == "lets it through" else [RuntimeError]):
            time_limit()
        if reader == "blames the file":
            raise UserError("is damaged.")
        return entries[3].load()

    stopped = [*entries[:3], replace(entries[3], load=load)]
    with pytest.raises(UserError, match="job was stopped.*timed-out.*Run the same command"):
        prepare("set", stopped, default_recipe, tmp_path)
    found = open_store(prepare("set", entries[:4], default_recipe, tmp_path))
    assert len(found.records) == 4 and not found.meta["skipped"]


def test_a_time_limit_while_listing_ends_the_job(monkeypatch, time_limit):
    def person(*_):
        with suppress(RuntimeError):
            time_limit()
        return {}

    monkeypatch.setattr("ppg2abp.data.sources.simulated.person", person)
    with pytest.raises(UserError, match="job was stopped"):
        list_entries("simulated", demographics=True)


def load_as(population):
    ((_, recording),) = list_entries("simulated", subjects=1, duration_s=20).entries[0].load()
    yield 0.0, replace(recording, population=population)


def two_populations(**stated):
    entries = [Entry(name, name, partial(load_as, name)) for name in ("awake", "bedside")]
    entries[1] = replace(entries[1], demographics={"age": 300.5, "male": 1})
    return Listing(entries, **stated)


@pytest.mark.parametrize(
    ("stated", "expected"), [({}, ["awake", "bedside"]), ({"population": "awake"}, ["awake"] * 2)]
)
def test_a_plug_in_takes_each_recordings_population(default_recipe, tmp_path, stated, expected):
    data = load_dataset(
        {"_target_": f"{__name__}.two_populations", **stated}, default_recipe, tmp_path
    )
    assert data.records["population"].tolist() == expected
    assert data.records["age"].isna().all() and data.records["male"].iloc[1] == 1
    assert "bedside: age 300.5 is impossible" in data.notes[0] and "MIMIC-III" in data.notes[0]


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
@pytest.mark.parametrize("zeroed", [False, True])
def test_a_part_that_was_cut_is_prepared_again(entries, default_recipe, tmp_path, name, zeroed):
    folder = prepare("set", entries, default_recipe, tmp_path, shard=(0, 2))
    cut = folder / "parts" / "000000" / name
    cut.write_bytes(cut.read_bytes()[:30].ljust(cut.stat().st_size if zeroed else 0, b"\0"))
    whole = prepare("set", entries, default_recipe, tmp_path / "whole")
    assert contents(prepare("set", entries, default_recipe, tmp_path)) == contents(whole)


def test_a_store_of_the_first_release_is_found(entries, default_recipe, tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(module, "REVISION", 1)
        old = prepare("set", entries, default_recipe, tmp_path)
    assert prepare("set", entries, default_recipe, tmp_path) == old
