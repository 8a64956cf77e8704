"""Install a wheel, and the git repository, into new environments; train and predict in each.

    python scripts/check_install.py

The git install takes the last commit. Each run uses a config folder and a model class of its own,
and checks that a missing extra names its install command.
"""

import os
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

PROJECT = Path(__file__).resolve().parents[1]
FILES = {
    "my_nets.py": "from torch import nn\nclass Mine(nn.Conv1d): pass\n",
    "conf/model/mine.yaml": "{name: mine, _target_: my_nets.Mine, in_channels: 1, "
    "out_channels: 1, kernel_size: 9, padding: 4}",
    "make.py": "import numpy as np\nfrom ppg2abp.data.simulator import simulate\n"
    "np.savetxt('ppg.csv', simulate(fs_hz=64).ppg)\n",
}
COMMANDS = (
    "python make.py",
    "ppg2abp train experiment=demo trainer.max_epochs=1 output_dir=built-in",
    "ppg2abp train experiment=demo trainer.max_epochs=1 --config-dir conf model=mine output_dir=me",
    "ppg2abp predict ppg.csv fs=64 cuff=120/80 output_dir=shipped",
    "ppg2abp predict ppg.csv fs=64 checkpoint=me output_dir=predicted",
)


def check(requirement: str, folder: Path) -> None:
    venv.create(folder / "env", with_pip=True)
    for name, text in FILES.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text)
    own = {"PYTHONPATH": str(folder), "PPG2ABP_CACHE": str(folder / "cache")}

    def run(program: str, *arguments: str) -> subprocess.CompletedProcess[str]:
        command = [str(folder / "env" / "bin" / program), *arguments]
        return subprocess.run(
            command, cwd=folder, env=os.environ | own, capture_output=True, text=True
        )

    install = [
        "pip",
        "install",
        "--no-compile",
        "-c",
        str(PROJECT / "constraints.txt"),
        requirement,
    ]
    for command in (install, *map(str.split, COMMANDS)):
        if (done := run(*command)).returncode:
            sys.exit(f"{' '.join(command)} failed:\n{done.stdout}{done.stderr}")
    if "pip install '.[onnx]'" not in (said := run("ppg2abp", "export").stderr):
        sys.exit(f"export without its extra said: {said}")
    print(f"{requirement}: trains and predicts", flush=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        subprocess.run([sys.executable, "-m", "build", "-w", "-o", scratch, PROJECT], check=True)
        (wheel,) = Path(scratch).glob("*.whl")
        check(str(wheel), Path(scratch, "wheel"))
        check(f"git+{PROJECT.as_uri()}", Path(scratch, "git"))
