"""scripts/build_results.py, in a project whose benchmarks only pretend to measure."""

import importlib
import shutil
from pathlib import Path

import pytest

PROJECT = Path(__file__).parents[1]
TEMPLATE = """\
{% set unit = "ms" %}
# Results

## First part

In {{ unit }}:

{{ results.tables("first") }}

## Second

{{ results.tables("second") }}
"""
BENCHMARK = """\
import sys
open("ran.txt", "a").write("{name} ")
if {table!r}:
    open(sys.argv[-1], "w").write({table!r})
sys.exit({status})
"""


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(PROJECT / "scripts")
    return importlib.import_module("build_results")


@pytest.fixture
def build(script, tmp_path, monkeypatch):
    """Rebuilds the sections; a keyword gives a benchmark's table and its exit status."""
    (scripts := tmp_path / "scripts").mkdir()
    monkeypatch.setattr(script, "SCRIPTS", scripts)
    (scripts / "results.md.jinja").write_text(TEMPLATE)
    (scripts / "readme_table.md.jinja").write_text('{{ results.tables("first") }}\n')
    (tmp_path / "README.md").write_text("Above\n<!-- results -->\nold\n<!-- /results -->\nBelow\n")

    def build(*sections, version="1", work="work", jobs=1, **benchmarks):
        for name, (table, status) in benchmarks.items():
            text = BENCHMARK.format(name=name, table=table, status=status)
            (scripts / f"{name}.py").write_text(text)
        monkeypatch.setattr(script, "code_version", lambda: version)
        page, results = script.Page(tmp_path), script.Results(tmp_path, tmp_path / work)
        status = script.rebuild(page, results, list(sections or page.names), jobs)
        return status, page.results_md.read_text()

    return build


@pytest.mark.parametrize("jobs", [1, 2])
def test_an_empty_folder_gives_the_page_and_no_step_runs_twice(build, tmp_path, jobs):
    status, page = build(first=("| a |", 0), second=("| b |", 0), jobs=jobs)
    assert status == 0 and page.startswith("# Results\n\n## First part\n\nIn ms:\n\n| a |\n\n")
    assert page.endswith("## Second\n\n| b |\n\n*Measured with 1.*\n")
    readme = "Above\n<!-- results -->\n| a |\n\n*Measured with 1.*\n<!-- /results -->\nBelow\n"
    assert (tmp_path / "README.md").read_text() == readme
    assert build(version="2") == (0, page)
    assert sorted((tmp_path / "work/ran.txt").read_text().split()) == ["first", "second"]


def test_one_section_is_rebuilt_and_each_names_its_own_code(build):
    _, before = build(first=("| a |", 0), second=("| b |", 0))
    _, after = build("first-part", version="2", work="new", first=("| c |", 0), second=("", 1))
    assert after == before.replace("| a |\n\n*Measured with 1", "| c |\n\n*Measured with 2")
    assert after != before


def test_a_miss_is_written_and_fails_every_time(build, script, capsys):
    for said in ("NEWLY", "still"):
        status, page = build(first=("| a | 9 **missed** |", 1), second=("| b |", 0))
        assert status == script.TARGET_MISSED and "| a | 9 **missed** |" in page
        assert f"first-part: {said} | a |" in capsys.readouterr().out


@pytest.mark.parametrize("crash", [("", 1), ("", 0), ("| half |", 1)])
def test_a_crash_leaves_its_section_and_is_tried_again(build, script, crash):
    build(first=("| a |", 0), second=("| b |", 0))
    status, page = build(work="new", first=crash, second=("| d **missed** |", 1))
    assert status == script.FAILED and "| a |" in page and "| d " in page
    assert "| c |" in build(work="new", first=("| c |", 0))[1]


def test_the_stored_page_has_the_templates_sections_and_says_what_measured_each(script):
    page = script.Page(PROJECT)
    assert list(page.stored()) == list(page.templates)
    assert all("\n*Measured with " in text for text in page.stored().values())


def test_other_weights_than_the_shipped_ones_are_told_apart(script, trained, tmp_path):
    for name, weights in (
        ("same", PROJECT / "checkpoints/default.ckpt"),
        ("other", trained / "model.ckpt"),
    ):
        (run := tmp_path / name / "default").mkdir(parents=True)
        shutil.copy(weights, run / "model.ckpt")
        assert script.is_shipped(run) == (name == "same")
