"""The docs' quick commands run, and their links lead somewhere."""

import re
import runpy
import shlex
import sys
from pathlib import Path
from types import ModuleType

import pytest

import ppg2abp
from ppg2abp.cli import main

PROJECT = Path(__file__).parents[1]
PAGES = [
    PROJECT / "README.md",
    *sorted(PROJECT.glob("docs/*.md")),
    *PROJECT.glob("checkpoints/*.md"),
]
QUICK = re.compile(r"<!-- quick -->\n```(\w+)\n(.*?)```", re.DOTALL)


def name(page):
    return str(page.relative_to(PROJECT))


@pytest.mark.parametrize("page", [p for p in PAGES if QUICK.search(p.read_text("utf-8"))], ids=name)
def test_quick_blocks_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)  # as python -m does
    script = ModuleType("page")  # a page's blocks follow on from each other, as in one script
    monkeypatch.setitem(sys.modules, "page", script)
    for language, block in QUICK.findall(page.read_text("utf-8")):
        if named := re.match(r"# (\S+\.(py|yaml))\n", block):
            Path(named[1]).parent.mkdir(parents=True, exist_ok=True)
            Path(named[1]).write_text(block, "utf-8")
            continue
        if language == "python":
            exec(block, vars(script))
            continue
        for program, *arguments in (
            shlex.split(line.removeprefix("python -m "), comments=True)
            for line in block.splitlines()
        ):
            if program == "make":
                assert arguments == ["demo"]
                with pytest.raises(SystemExit, match="^0$"):
                    runpy.run_path(str(PROJECT / "scripts/demo.py"), run_name="__main__")
            else:
                assert Path(program).name == "ppg2abp" and main(arguments) == 0


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w\- ]", "", h).replace(" ", "-") for h in headings]


def test_the_python_reference_is_current_and_complete():
    written = runpy.run_path(str(PROJECT / "scripts/api_reference.py"))["page"]()
    assert all(f"### `ppg2abp.{name}`" in written for name in ppg2abp.__all__)
    for entry in written.split("\n### "):
        items = re.findall(r"(?m)^- `(\w+)`:", entry)
        assert len(items) == len(set(items)), entry
    stored = (PROJECT / "docs/api.md").read_text("utf-8")
    assert stored == written, "A docstring has changed. Run python scripts/api_reference.py"
