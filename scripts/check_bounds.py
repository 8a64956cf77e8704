"""Install the lowest version that pyproject.toml allows of each dependency, and run the tests.

    python scripts/check_bounds.py [--keep torch] [--env DIR] [TEST ...]

Run it with the lowest Python that is supported, since old releases have no wheels for a new one.
The onnx extra needs a newer torch, so it is checked only with `--keep torch`.
"""

import argparse
import re
import subprocess
import sys
import tempfile
import tomllib
import venv
from pathlib import Path

PROJECT = Path(__file__).resolve().parents[1]
BOUND = re.compile(r"([\w.-]+)>=([\w.]+)")


def requirements(keep: list[str]) -> list[str]:
    """The extras' too. The tools that run the tests are not held back."""
    project = tomllib.loads((PROJECT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = project["optional-dependencies"]
    tools = [each for each in extras.pop("dev") if each not in ("build", "mypy", "ruff")]
    if "torch" not in keep:
        del extras["onnx"]
    listed = [*project["dependencies"], *(each for own in extras.values() for each in own)]
    lowest = dict(match.groups() for each in listed if (match := BOUND.match(each)))
    tested = dict(re.findall(r"(?m)^(\S+)==(\S+)", (PROJECT / "constraints.txt").read_text()))
    for name in keep:
        if name not in lowest or name not in tested:
            sys.exit(f"--keep {name}: not in both pyproject.toml and constraints.txt.")
        print(f"Not checked: {name}>={lowest[name]}. It stays at {tested[name]}.", flush=True)
        lowest[name] = tested[name]
    pins = [f"{name}=={version}" for name, version in lowest.items()]
    return [*pins, *(each for each in tools if not each.startswith("ppg2abp"))]


def check(env: Path, keep: list[str], tests: list[str]) -> int:
    python = env / "bin" / "python"
    install = [python, "-m", "pip", "install", "-q", "--no-compile", *requirements(keep)]
    if not python.exists():
        venv.create(env, with_pip=True)
    for command in ([*install, "-e", "."], [python, "-m", "pytest", "-q", "-rsfE", *tests]):
        if status := subprocess.run(command, cwd=PROJECT).returncode:
            return status
    return 0


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("tests", nargs="*", metavar="TEST", help="for pytest; all, if none")
    parser.add_argument(
        "--keep",
        action="append",
        default=[],
        metavar="PACKAGE",
        help="take its version from constraints.txt; PyPI's torch for Linux is several GB",
    )
    parser.add_argument("--env", type=Path, metavar="DIR", help="keep the environment here")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(check((options.env or Path(scratch)).absolute(), options.keep, options.tests))
