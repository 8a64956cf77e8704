"""Install a wheel, and the git repository, into new environments; train and predict in each.

    python scripts/check_install.py [--reuse] [--only wheel|git]

The git install takes the last commit. Each runs outside the checkout, with a config folder and a
model class of its own, and must hold every file that git tracks in the package.
"""

import argparse
import os
import subprocess
import sys
import sysconfig
import tempfile
import venv
from pathlib import Path

PROJECT = Path(__file__).resolve().parents[1]
SHIPPED = """
import sys
import numpy as np
import ppg2abp
from ppg2abp.data.simulator import simulate
from ppg2abp.inference.shipped import shipped

assert ppg2abp.__file__.startswith(sys.prefix), ppg2abp.__file__
np.savetxt("ppg.csv", ppg := simulate(fs_hz=64).ppg)
for name in shipped():
    result = ppg2abp.load(name).predict(ppg, 64, calibration=[(0, 120, 80)])
    assert result.windows["sbp"].notna().any(), name
"""
FILES = {
    "my_nets.py": "from torch import nn\nclass Mine(nn.Conv1d): pass\n",
    "conf/model/mine.yaml": "{name: mine, _target_: my_nets.Mine, in_channels: 1, "
    "out_channels: 1, kernel_size: 9, padding: 4}",
    "shipped.py": SHIPPED,
}
SHORT = "data.subjects=6 data.duration_s=60 training.steps_per_epoch=3 trainer.max_epochs=1"
COMMANDS = (
    "python shipped.py",
    f"ppg2abp train {SHORT} output_dir=built-in",
    f"ppg2abp train {SHORT} --config-dir conf model=mine output_dir=mine",
    "ppg2abp predict ppg.csv fs=64 cuff=120/80 checkpoint=mine trust=my_nets.Mine output_dir=out",
)


def missing_files(package: Path) -> list[str]:
    listing = ["git", "ls-files", "ppg2abp", "configs", "checkpoints"]
    tracked = subprocess.check_output(listing, cwd=PROJECT, text=True).splitlines()
    return [name for name in tracked if not (package / name.removeprefix("ppg2abp/")).is_file()]


def requirement(kind: str, folder: Path) -> str:
    if kind == "git":
        return f"git+{PROJECT.as_uri()}"
    # By way of the source archive, which must be complete too.
    built = subprocess.run(
        [sys.executable, "-m", "build", "-o", folder, PROJECT], capture_output=True
    )
    if built.returncode:
        sys.exit(f"The build failed:\n{built.stdout.decode()}{built.stderr.decode()}")
    return str(next(folder.glob("*.whl")))


def check(kind: str, folder: Path, reuse: bool) -> None:
    venv.create(env := folder / "env", with_pip=not reuse)
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": env}))
    for name, text in FILES.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    own = os.environ | {"PYTHONPATH": str(folder), "PPG2ABP_CACHE": str(folder / "cache")}

    def run(program: str, *arguments: str, fails: bool = False) -> str:
        command = [str(env / "bin" / program), *arguments]
        done = subprocess.run(command, cwd=folder, env=own, capture_output=True, text=True)
        if bool(done.returncode) != fails:
            sys.exit(
                f"{' '.join(command)} ended with {done.returncode}:\n{done.stdout}{done.stderr}"
            )
        return done.stderr

    how = ["--no-compile", "-c", str(PROJECT / "constraints.txt")]
    if reuse:
        (packages / "reused.pth").write_text(sysconfig.get_path("purelib"))
        how += ["--no-deps", "--ignore-installed"]
    run("python", "-m", "pip", "install", *how, requirement(kind, folder))
    if missing := missing_files(packages / "ppg2abp"):
        sys.exit(f"The {kind} install lacks {', '.join(missing)}.")
    for command in COMMANDS:
        run(*command.split())
    if not reuse and "pip install '.[onnx]'" not in (said := run("ppg2abp", "export", fails=True)):
        sys.exit(f"export without its extra said: {said}")
    print(f"The {kind} install is complete, trains and predicts.", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--only", choices=["wheel", "git"])
    parser.add_argument(
        "--reuse",
        action="store_true",
        help="take the dependencies from this environment: quick, but blind to an undeclared one",
    )
    options = parser.parse_args()
    for kind in [options.only] if options.only else ["wheel", "git"]:
        with tempfile.TemporaryDirectory() as scratch:
            check(kind, Path(scratch).resolve(), options.reuse)
