"""Rebuild docs/results.md: train the shipped models, score them, and run every benchmark.

    python scripts/build_results.py DATA [--work runs/results] [--ship]

DATA holds a folder for each data set on the page. Finished steps are kept in the work folder, so a
rerun resumes; empty it after changing a model. `--ship` first replaces the shipped checkpoints
with the ones trained here. The tables beside NeuroKit2 need that package.
"""

import argparse
import json
import subprocess
import sys
from pathlib import Path
from typing import Any

from jinja2 import Environment, StrictUndefined
from result_tables import own, pair, trivial, with_interval

import ppg2abp
from ppg2abp.cli import main
from ppg2abp.files import write_json, write_text
from ppg2abp.inference.checkpoint import load_checkpoint

SCRIPTS = Path(__file__).resolve().parent
KINDS = {"mimic-uci": "mimic3", "vitaldb": "vitaldb"}  # else a manifest
SHIPPED = {"default": "cascade", "ridge_calibrated": "ridge_calibrated"}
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


class Results:
    """The page asks for what it shows, and each step runs once."""

    def __init__(self, data: Path, work: Path) -> None:
        self.data, self.work = data, work

    def _run(self, name: str, *arguments: str) -> dict[str, Any]:
        folder = self.work / name
        if not (folder / "run.json").exists() and main([*arguments, f"output_dir={folder}"]):
            raise SystemExit(1)
        return json.loads((folder / "metrics.json").read_bytes())

    def trained(self, name: str) -> dict[str, Any]:
        recipe = ["experiment=shipped", f"model={SHIPPED[name]}", "score_test=false"]
        return self._run(name, "train", *recipe, f"data.root={self.data}")

    def repeated(self, paper: str) -> dict[str, Any]:
        """A paper's experiment, with every scheme in `schemes`."""
        root = self.data / "finger-finapres"
        metrics = self._run(paper, "compare", f"experiment={paper}", f"data.root={root}")
        return metrics | {"schemes": {metrics["validation"]: metrics} | metrics["schemes"]}

    def score(self, name: str, test: str, calibration: str) -> dict[str, Any]:
        """A model trained here, with its plain variants and the baselines."""
        path = self.work / "scores" / f"{name}-{test}-{calibration}.json"
        if not path.exists():
            self.trained(name)
            data = ppg2abp.dataset(KINDS.get(test, "manifest"), self.data / test)
            scores = ppg2abp.evaluate(
                self.work / name, data, calibration=calibration, settings={"beside": []}
            )
            write_json(path, scores.metrics)
        metrics = json.loads(path.read_bytes())
        if metrics["audit"]["leak"]:
            raise SystemExit(f"{path}: {metrics['audit']['findings']}")
        return metrics

    def tables(self, script: str, on_data: bool = True) -> str:
        """What a script measures. One that misses its target still writes its tables."""
        path = self.work / f"{script}.md"
        if not path.exists():
            command = [sys.executable, SCRIPTS / f"{script}.py", *[self.data] * on_data]
            subprocess.run([*command, "--markdown", path], check=False)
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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--work", type=Path, default=Path("runs/results"))
    parser.add_argument("--ship", action="store_true")
    arguments = parser.parse_args()
    results = Results(arguments.data.resolve(), arguments.work.resolve())
    for name in SHIPPED if arguments.ship else ():
        results.ship(name)
    pages = Environment(undefined=StrictUndefined, trim_blocks=True, keep_trailing_newline=True)
    pages.filters |= {each.__name__: each for each in (own, pair, trivial, with_interval)}
    template = pages.from_string((SCRIPTS / "results.md.jinja").read_text("utf-8"))
    write_text(SCRIPTS.parent / "docs" / "results.md", template.render(results=results))
