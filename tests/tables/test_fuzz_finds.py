"""Inputs that once crashed or were too slow. scripts/fuzz_parsers.py looks for more."""

from datetime import UTC, datetime

import pytest

from ppg2abp.data.study.manifest import is_manifest, read_manifest
from ppg2abp.errors import UserError
from ppg2abp.readers.cuff import read_cuff
from ppg2abp.tables.table import Table

START = datetime(2024, 2, 1, tzinfo=UTC)
UNIX = 1706830800


def cuff(path):
    return read_cuff(path, START)


def manifest(path):
    assert is_manifest(path)
    return read_manifest(path)


@pytest.mark.parametrize(
    ("parse", "content", "cause"),
    [
        (manifest, f"subject,ppg\nA,{'x' * 300}\n", "line 2: the path 'xxx.* cannot be used"),
        (manifest, "subject,ppg,age\nA,a.csv,1e999\n", "line 2: '1e999' is no age"),
        (manifest, f"subject,ppg,start\nA,a,{UNIX}\nB,b,{UNIX}\nC,c,1e15\n", "line 4: .*centuries"),
        (cuff, f"t,sbp,dbp\n{UNIX},120,80\n{UNIX},120,80\n1e15,120,80\n", "line 4: .*centuries"),
        (cuff, "day,time,sbp,dbp\n1,08:00,120,80\n999999999,09:00,120,80\n", "line 3: .*centuries"),
    ],
    ids=lambda value: str(value)[:30] if isinstance(value, str) else "",
)
def test_it_is_refused_with_its_cause(tmp_path, parse, content, cause):
    (path := tmp_path / "table.csv").write_text(content, encoding="utf-8")
    with pytest.raises(UserError, match=cause):
        parse(path)


@pytest.mark.parametrize("parse", [cuff, manifest])
def test_a_wide_table_is_not_parsed_again_for_each_column(tmp_path, monkeypatch, parse):
    names = ",".join(f"x{i}" for i in range(100))
    header = f"subject,ppg,time,{names},type,value"
    rows = [f"A,{i}.csv,0,{names},{end}" for i, end in enumerate(("sys,120", "dia,80"))]
    (path := tmp_path / "table.csv").write_text("\n".join([header, *rows]))
    columns_read, text = [], Table.text
    monkeypatch.setattr(Table, "text", lambda *given: columns_read.append(1) or text(*given))
    parse(path)
    assert len(columns_read) < 30
