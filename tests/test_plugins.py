"""A package outside the checkout adds a reader and a data set."""

import json
import sys

import numpy as np
import pytest

from ppg2abp import plugins
from ppg2abp.cli import main
from ppg2abp.data.prepare import PART_BYTES
from ppg2abp.data.sources import list_entries
from ppg2abp.errors import UserError
from ppg2abp.readers import read, registry
from tests.readers.wearable_files import pulse

PACKAGE = """
from functools import partial
from pathlib import Path

import numpy as np

import ppg2abp
from ppg2abp.data.sources import Entry, Listing
from ppg2abp.readers import Reader


def read_ring(path, options):
    ppg = np.fromfile(path, "<f4", 1000) / len(path.read_bytes()[:1]) ** -1
    return ppg2abp.Recording(ppg, 50, 95 + 25 * ppg, format="ring")


RING = Reader("ring", lambda path: path.suffix == ".ring", read_ring)
CARELESS = Reader("careless", lambda path: path.no_such_thing, read_ring)


def load(path):
    yield 0.0, ppg2abp.read(path)


def rings(root, limit=9, order=sorted):
    paths = order(Path(root).glob("*.ring"))[:limit]
    return Listing([Entry(p.name, p.stem, partial(load, p), files=(p,)) for p in paths])


def twice():
    return Listing([Entry("a", "a", load)] * 2)


def unsendable():
    return Listing([Entry("a", "a", lambda: [])])
"""
ENTRY_POINTS = """
[ppg2abp.readers]
ring = ring_lab:RING
careless = ring_lab:CARELESS
lost = ring_lab_gone:READER
[ppg2abp.datasets]
rings = ring_lab:rings
lost = ring_lab_gone:listing
"""


@pytest.fixture
def root(tmp_path, monkeypatch):
    """Five recordings, with the package installed as pip would leave it."""
    site = tmp_path / "site"
    (site / "ring_lab-1.dist-info").mkdir(parents=True)
    (site / "ring_lab-1.dist-info/METADATA").write_text("Name: ring-lab\nVersion: 1\n")
    (site / "ring_lab-1.dist-info/entry_points.txt").write_text(ENTRY_POINTS)
    (site / "ring_lab.py").write_text(PACKAGE)
    monkeypatch.syspath_prepend(site)
    for number in range(5):
        with (tmp_path / f"p{number}.ring").open("wb") as file:
            pulse(np.arange(1000) / 50).astype("<f4").tofile(file)
            file.truncate(PART_BYTES)  # a part each, so that workers are started
    caches = plugins.installed, registry._plugged_in
    for cache in caches:
        cache.cache_clear()
    yield tmp_path
    for cache in caches:
        cache.cache_clear()
    sys.modules.pop("ring_lab", None)


def test_a_broken_reader_is_named_once_and_stops_no_other(root, caplog):
    np.save(root / "a.npy", pulse(np.arange(500) / 50))
    assert [read(root / "p0.ring").format, read(root / "a.npy", 50).format] == ["ring", "npy"]
    lost, careless = caplog.messages
    assert "'lost' (ring_lab_gone:READER) cannot be imported" in lost
    assert "'careless'" in careless and "AttributeError" in careless
    (root / "p0.ring").write_bytes(b"")
    with pytest.raises(UserError, match="'ring'.*failed to read.*ZeroDivisionError"):
        read(root / "p0.ring")


def records(root, *overrides):
    places = f"data.root={root}", f"output_dir={root}/out", f"cache_dir={root}/cache"
    assert main(["prepare", *overrides, *places]) == 0
    prepared = json.loads((root / "out/prepared.json").read_text())
    assert not prepared["skipped"]
    return prepared["counts"]["records"]


def test_an_entry_point_reaches_the_command_line_and_its_workers(root):
    assert records(root, "data=rings", "data.limit=4", "workers=2") == 4


def test_a_target_in_a_data_config(root):
    (root / "configs/data").mkdir(parents=True)
    (root / "configs/data/mine.yaml").write_text("_target_: ring_lab.rings\nroot: ???\n")
    assert records(root, "--config-dir", str(root / "configs"), "data=mine", "workers=1") == 5


def test_an_option_of_an_outside_data_set_renews_its_store(root):
    one, two = (list_entries("rings", root=root, limit=limit).entries[0] for limit in (1, 2))
    assert one.version != two.version


def test_a_broken_data_set_is_one_line(root, capsys):
    assert main(["prepare", "data=lost", "data.root=."]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "'lost' (ring_lab_gone:listing) cannot be imported" in line
    for target, cause in [
        ("ring_lab.absent", "cannot be imported"),
        ("ring_lab.RING", "is no function"),
        ("ring_lab.rings", "missing 1 required"),
        ("ring_lab.twice", "lists the record 'a' twice"),
        ("ring_lab.unsendable", "cannot be sent to a worker"),
    ]:
        with pytest.raises(UserError, match=cause):
            list_entries("mine", _target_=target)
