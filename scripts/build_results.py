"""Rebuild docs/results.md and the README's table: train, score, and run every benchmark.

    python scripts/build_results.py DATA [--work runs/results] [--sections NAME ...] [--jobs 2]
        [--ship]

DATA holds a folder for each data set on the page. Each finished step is kept in the work folder, so
a rerun resumes; delete a step, or the folder, to measure again. A section is written as soon as it
is ready, and names the code that measured it. `--ship` first replaces the shipped checkpoints with
the ones trained here. The tables beside NeuroKit2 need that package.

Exit status 1: a step failed, and its section is as it was. 3: every section was written, and a row
of one misses its target.
"""

import argparse
import json
import subprocess
import sys
import traceback
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from filelock import FileLock
from result_tables import own, pair, trivial
from results_page import Page, misses

import ppg2abp
from ppg2abp.cli import main
from ppg2abp.data.simulator import simulate
from ppg2abp.evaluation.matrix import model_rows
from ppg2abp.files import fingerprint, write_json, write_text
from ppg2abp.inference.checkpoint import load_checkpoint
from ppg2abp.workers import in_workers

FAILED, TARGET_MISSED = 1, 3
SCRIPTS = Path(__file__).resolve().parent
KINDS = {"mimic-uci": "mimic3", "vitaldb": "vitaldb"}  # else a manifest
SHIPPED = ("default", "ridge_calibrated")
# What each training changes in experiment=shipped.
RECIPES = {
    "default": [],
    "ridge_calibrated": ["model=ridge_calibrated"],
    "shared_encoder": [
        *("model=cascade", "loss=default"),
        *("model.shape_encoder=false", "model.decoded_share=0.125"),
    ],
}
# What a prediction report says of the model, by population.
EVIDENCE = {
    "awake": [
        ("wrist-month", "first_of_subject", "wristband, over four weeks after one reading"),
        ("finger-finapres", "first", "finger, holding the breath after one reading"),
        ("finger-cuff", "none", "finger, with age and sex but no reading"),
    ],
    "bedside": [
        ("vitaldb", "every_30min", "surgery, with a reading every 30 minutes"),
        ("mimic-uci", "none", "intensive care, with no reading"),
    ],
}


def code_version() -> str:
    """Name the release and the commit that is checked out, and say if its code was edited."""

    def git(*words: str) -> str:
        return subprocess.check_output(["git", *words], cwd=SCRIPTS.parent, text=True).strip()

    if not (SCRIPTS.parent / ".git").exists():
        return ppg2abp.__version__
    edits = git("status", "--porcelain", "ppg2abp", "configs", "scripts")
    commit = git("rev-parse", "--short", "HEAD")
    return f"{ppg2abp.__version__} at {commit}{' with edits' if edits else ''}"


def maker_of(output: Path) -> str:
    """Name the code behind a step that someone put in the work folder, as far as it says."""
    run = json.loads(output.read_bytes()) if output.name == "run.json" else {}
    if not (commit := run.get("ppg2abp_commit")):
        return "a commit that was not recorded"
    edits = " with edits" if commit.endswith("-dirty") else ""
    return f"{run['versions']['ppg2abp']} at {commit[:7]}{edits}"


@cache
def is_shipped(run: Path) -> bool:
    """Say whether a run's model predicts what the shipped checkpoint of its name does."""
    recording = simulate(duration_s=30)
    trained, shipped = (
        ppg2abp.load(each).predict(recording, population="bedside").windows["sbp"]
        for each in (run, run.name)
    )
    return np.allclose(trained, shipped, rtol=0, atol=0.01, equal_nan=True)


class Results:
    """A section asks for what it shows, and each step runs once."""

    def __init__(self, data: Path, work: Path) -> None:
        self.data, self.work, self.version = data, work, code_version()
        self.measured_with: set[str] = set()  # the code of each step that was asked for

    def _once(self, output: Path, make: Callable[[], object]) -> None:
        """Call `make` unless its `output` is there. Another job on the same step is waited for."""
        step = "-".join(output.relative_to(self.work).parts)
        stamp = self.work / "steps" / f"{step}.txt"
        stamp.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(f"{stamp}.lock"):
            if not output.exists():
                make()
                write_text(stamp, self.version)
        self.measured_with.add(stamp.read_text("utf-8") if stamp.exists() else maker_of(output))

    def _run(self, name: str, *arguments: str) -> dict[str, Any]:
        """Return the metrics of a ppg2abp command, whose run folder is called `name`."""
        folder = self.work / name

        def run() -> None:
            if main([*arguments, f"output_dir={folder}"]):
                raise SystemExit(f"ppg2abp {' '.join(arguments)} failed.")

        self._once(folder / "run.json", run)
        return json.loads((folder / "metrics.json").read_bytes())

    def trained(self, name: str) -> dict[str, Any]:
        recipe = ["experiment=shipped", *RECIPES[name], "score_test=false"]
        metrics = self._run(name, "train", *recipe, f"data.root={self.data}")
        if name in SHIPPED and not is_shipped(self.work / name):
            self.measured_with.add(f"a new training of `{name}`, not the shipped weights")
        return metrics

    def left_out(self) -> dict[tuple[str, str], dict[str, Any]]:
        """Return the cells of the default's choice, by the set left out and the calibration."""
        root = f"data.root={self.data}"
        cells = self._run("default_choice", "compare", "experiment=default_choice", root)["cells"]
        return {(cell["scored_on"], cell["calibration"]): cell for cell in cells}

    def wave_checks(self, name: str) -> dict[str, Any] | None:
        """Return what a training's checkpoint stores of its wave on held-out people."""
        self.trained(name)
        return load_checkpoint(self.work / name).wave_checks

    def repeated(self, paper: str) -> dict[str, Any]:
        """A paper's experiment, with every scheme in `schemes`."""
        root = self.data / "finger-finapres"
        metrics = self._run(paper, "compare", f"experiment={paper}", f"data.root={root}")
        return metrics | {"schemes": {metrics["validation"]: metrics} | metrics["schemes"]}

    def benchmark(self) -> tuple[dict[str, Any], pd.DataFrame]:
        """The metrics of `experiment=benchmark`, and its matrix without the baselines' rows."""
        metrics = self._run(
            "benchmark", "compare", "experiment=benchmark", f"data.root={self.data}"
        )
        return metrics, model_rows(pd.read_csv(self.work / "benchmark" / "matrix.csv"))

    def score(self, name: str, test: str, calibration: str) -> dict[str, Any]:
        """A model trained here, with its plain variants and the baselines."""
        self.trained(name)
        weights = fingerprint(self.work / name / "model.ckpt")[:8]  # new weights are scored anew
        path = self.work / "scores" / f"{name}-{weights}-{test}-{calibration}.json"

        def evaluate() -> None:
            data = ppg2abp.dataset(KINDS.get(test, "manifest"), self.data / test)
            scores = ppg2abp.evaluate(
                self.work / name, data, calibration=calibration, settings={"beside": []}
            )
            write_json(path, scores.metrics)

        self._once(path, evaluate)
        metrics = json.loads(path.read_bytes())
        if metrics["audit"]["leak"]:
            raise SystemExit(f"{path}: {metrics['audit']['findings']}")
        return metrics

    def curves(self, test: str, calibration: str) -> dict[str, Any]:
        """The default on corrupted signals, with its events on the clean ones."""
        self.trained("default")
        weights = fingerprint(self.work / "default" / "model.ckpt")[:8]
        return self._run(
            f"curves-{weights}-{test}",
            "evaluate",
            f"checkpoint={self.work / 'default'}",
            f"data={KINDS.get(test, 'manifest')}",
            f"data.root={self.data / test}",
            f"calibration={calibration}",
            "beside=[]",
            "corruptions=default",
            "corruptions.max_hours=2",
            "corruptions.arm_swing.levels=[0.25,0.5,1,2,8]",
            f"corruptions.artefacts.recording={self.data / 'e4/twristar/1574622389_A01F11.zip'}",
        )

    def tables(self, script: str, *options: str, on_data: bool = True) -> str:
        """What a script measures. It runs in the work folder, so what it keeps is kept there.

        Both a miss and a crash end a script with 1. After a miss, its tables mark the row.
        """
        path = self.work / f"{script}.md"

        def measure() -> None:
            draft = path.with_suffix(".draft")
            draft.unlink(missing_ok=True)
            data = [self.data] if on_data else []
            command = [sys.executable, SCRIPTS / f"{script}.py", *data, *options]
            status = subprocess.run([*command, "--markdown", draft], cwd=self.work).returncode
            if not draft.exists() or (status and not misses(draft.read_text("utf-8"))):
                raise SystemExit(f"{script}.py ended with {status} before its tables were whole.")
            draft.replace(path)

        self._once(path, measure)
        return path.read_text("utf-8").strip()

    def ship(self, name: str) -> None:
        self.trained(name)
        checkpoint = load_checkpoint(self.work / name)
        for population, cases in EVIDENCE.items():
            lines = []
            for test, calibration, what in cases:
                metrics = self.score(name, test, calibration)
                errors = pair(own(metrics), intervals=False)
                lines.append(f"{what}: {errors} ({trivial(metrics)}), {metrics['subjects']} people")
            checkpoint.populations[population].evidence = (
                "Mean absolute errors of SBP / DBP in mmHg, with the best baseline's in "
                f"brackets. {'. '.join(line[0].upper() + line[1:] for line in lines)}."
            ) + " No phone camera was tested." * (population == "awake")
        checkpoint.save(SCRIPTS.parent / "checkpoints" / f"{name}.ckpt")
        is_shipped.cache_clear()


def section_text(page: Page, results: Results, name: str) -> str | None:
    """Run a section's steps and return its text, or print why one failed and return None."""
    results.measured_with.clear()
    try:
        return page.render(name, results)
    except (Exception, SystemExit):  # the other sections may take hours, and can still succeed
        traceback.print_exc()
        return None


def rebuild(page: Page, results: Results, names: list[str], jobs: int) -> int:
    """Write each of the named sections, list what failed or was missed, and return the status."""
    texts = in_workers(partial(section_text, page, results), names, jobs, fork=True)
    status, lines = 0, []
    for name, text in zip(names, texts, strict=True):
        if text is None:
            status = FAILED
            lines.append(f"{name}: FAILED, and is left as it was.")
            continue
        known = {row.split("|")[1] for row in misses(page.stored().get(name, ""))}
        page.write(name, text)
        for row in misses(text):
            status = status or TARGET_MISSED
            lines.append(f"{name}: {'still' if row.split('|')[1] in known else 'NEWLY'} {row}")
    print(*lines or ["Every target is met."], sep="\n")
    return status


if __name__ == "__main__":
    page = Page(SCRIPTS.parent)
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--work", type=Path, default=Path("runs/results"))
    parser.add_argument(
        "--sections", nargs="*", choices=page.names, default=page.names, help="rebuild only these"
    )
    parser.add_argument("--jobs", type=int, default=1, help="sections to measure side by side")
    parser.add_argument("--ship", action="store_true")
    arguments = parser.parse_args()
    results = Results(arguments.data.resolve(), arguments.work.resolve())
    for name in SHIPPED if arguments.ship else ():
        results.ship(name)
    sys.exit(rebuild(page, results, arguments.sections, arguments.jobs))
