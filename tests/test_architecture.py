"""Each package imports only from those before it, and never what it must know nothing of."""

import ast
import graphlib
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import ppg2abp

ROOT = Path(ppg2abp.__file__).parent
ORDER = ["errors", "files", "workers", "plugins", "validation", "targets", "recording", "tables"]
ORDER += ["readers", "dsp", "pulse", "models", "calibration", "data", "inference", "evaluation"]
ORDER += ["training", "reports", "experiments", "datamodules", "cli", "__main__"]
ONLY_IN = {
    "hydra": {"targets", "experiments", "cli"},
    "omegaconf": {"experiments", "cli"},
    "argparse": {"cli"},
    "lightning": {"training", "experiments"},
    "jinja2": {"reports"},
    "matplotlib": {"reports", "experiments"},
    "torch": set(ORDER[ORDER.index("pulse") :]),
}
STRANGERS = {
    ("data", "models"),
    *((a, b) for a in ("dsp", "pulse", "models") for b in ("readers", "files")),
}


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path}: a relative import would escape this test"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


@pytest.mark.parametrize("part", ORDER)
def test_import_order(part):
    files = [*(ROOT / part).rglob("*.py"), *ROOT.glob(f"{part}.py")]
    assert files
    for path in files:
        for top, *rest in imports(path):
            assert part in ONLY_IN.get(top, ORDER), f"{path} imports {top}"
            if top == "ppg2abp" and rest[0] != "__version__":
                assert ORDER.index(rest[0]) <= ORDER.index(part), f"{path} imports {rest[0]}"
                assert (part, rest[0]) not in STRANGERS, f"{path} imports {rest[0]}"


def test_no_modules_of_dsp_import_each_other():
    """Imports that are only for type hints count too."""
    paths = {
        path.relative_to(ROOT.parent).with_suffix("").parts: path
        for path in (ROOT / "dsp").rglob("*.py")
    }
    needs = {
        module: {
            part
            for name in imports(path)
            for part in (tuple(name), tuple(name[:-1]))
            if part in paths
        }
        for module, path in paths.items()
    }
    assert ("ppg2abp", "dsp", "filters") in needs["ppg2abp", "dsp", "settings"]
    graphlib.TopologicalSorter(needs).prepare()  # raises a CycleError that names the modules


def test_every_package_has_its_place():
    assert {path.stem for path in ROOT.iterdir()} - {"__init__", "__pycache__", "py"} == set(ORDER)


def test_help_loads_nothing_heavy():
    code = (
        "import sys; from ppg2abp.cli import main; main(['--help']); main(['train', '--help']);"
        "sys.exit(bool({'torch', 'numpy', 'pandas', 'hydra'} & set(sys.modules)))"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.returncode == 0 and "experiment=" in done.stdout


def test_every_imported_package_is_declared():
    project = tomllib.loads((ROOT.parent / "pyproject.toml").read_text("utf-8"))["project"]
    declared = {re.match(r"[\w-]+", each)[0] for each in project["dependencies"]}
    imported = {top for path in ROOT.rglob("*.py") for top, *_ in imports(path)}
    renamed = {"hydra": "hydra-core", "sklearn": "scikit-learn", "yaml": "pyyaml", "PIL": "pillow"}
    outside = imported - {*sys.stdlib_module_names, "ppg2abp"}
    assert {renamed.get(name, name) for name in outside} <= declared
