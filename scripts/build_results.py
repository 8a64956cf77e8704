"""Rebuild docs/results.md: train every model, score it everywhere, and fill in the page.

    python scripts/build_results.py DATA [--work runs/results] [--ship]

DATA holds mimic-uci, vitaldb, icu-alarms and finger-finapres. Finished steps are kept in the work
folder, so a rerun resumes; empty it after changing a model. `--ship` also replaces the shipped
checkpoints with the ones trained here.
"""

import argparse
import json
import shutil
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

from jinja2 import Environment, StrictUndefined
from ppg2abp.evaluation.evaluate import evaluate

from ppg2abp.cli import main
from ppg2abp.data.dataset import Dataset, load_dataset
from ppg2abp.data.prepare import Recipe
from ppg2abp.dsp.preprocess import Preprocess
from ppg2abp.files import cache_root, write_json, write_text
from ppg2abp.inference.checkpoint import load_checkpoint

PROJECT = Path(__file__).resolve().parents[1]
SETS = {"mimic-uci": "mimic3", "vitaldb": "vitaldb", "finger-finapres": "manifest"}
SHIPPED = {"default": "cascade", "ridge_calibrated": "ridge_calibrated"}


class Results:
    """The page asks for what it shows, and each step runs once."""

    def __init__(self, data: Path, work: Path) -> None:
        self.data, self.work = data, work
        self.dataset = cache(self._dataset)

    def train(self, model: str, on: str, *overrides: str) -> Path:
        folder = self.work / "-".join([model, on, *(o.replace("=", "_") for o in overrides)])
        if not (folder / "run.json").exists():
            if on == "open":
                settings = ["experiment=shipped", f"data.root={self.data}"]
            else:
                settings = ["experiment=mimic_cascade", f"data={SETS[on]}"]
                settings.append(f"data.root={self.data / on}")
            if main(["train", *settings, f"model={model}", *overrides, f"output_dir={folder}"]):
                raise SystemExit(1)
        return folder

    def trained(self, model: str, on: str, *overrides: str) -> dict[str, Any]:
        return json.loads((self.train(model, on, *overrides) / "metrics.json").read_text())

    def _dataset(self, name: str, preprocess: Preprocess, quality_json: str) -> Dataset:
        options = {"name": SETS[name], "root": str(self.data / name)}
        return load_dataset(options, Recipe(preprocess, json.loads(quality_json)), cache_root())

    def score(
        self, model: str, on: str, test: str, calibration: str, device_fs_hz: float | None = None
    ) -> dict[str, Any]:
        folder = self.train(model, on)
        path = folder / "scores" / f"{test}-{calibration}-{device_fs_hz}.json"
        if not path.exists():
            checkpoint = load_checkpoint(folder)
            preprocess = replace(checkpoint.preprocess, device_fs_hz=device_fs_hz)
            data = self.dataset(test, preprocess, json.dumps(checkpoint.quality))
            write_json(path, evaluate(checkpoint, data, calibration=calibration).metrics)
        metrics = json.loads(path.read_text())
        if metrics["audit"]["leak"]:
            raise SystemExit(f"{path}: {metrics['audit']['findings']}")
        return metrics


def with_interval(found: dict[str, Any] | None, key: str = "mae", digits: int = 1) -> str:
    if not found:
        return "-"
    value, low, high = (f"{number:.{digits}f}" for number in (found[key], *found[f"{key}_ci"]))
    return f"{value} ({low}–{high})"


def pair(model: dict[str, Any], key: str = "mae", digits: int = 1, intervals: bool = True) -> str:
    if intervals:
        return " / ".join(with_interval(model[target], key, digits) for target in ("sbp", "dbp"))
    return " / ".join(f"{model[target][key]:.{digits}f}" for target in ("sbp", "dbp"))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--work", type=Path, default=Path("runs/results"))
    parser.add_argument("--ship", action="store_true")
    arguments = parser.parse_args()
    results = Results(arguments.data.resolve(), arguments.work)
    pages = Environment(undefined=StrictUndefined, trim_blocks=True, keep_trailing_newline=True)
    pages.filters |= {"pair": pair, "with_interval": with_interval}
    template = pages.from_string(Path(__file__).with_name("results.md.jinja").read_text("utf-8"))
    write_text(PROJECT / "docs" / "results.md", template.render(results=results, sets=list(SETS)))
    for name, model in SHIPPED.items() if arguments.ship else ():
        trained = results.train(model, "open") / "model.ckpt"
        shutil.copyfile(trained, PROJECT / "checkpoints" / f"{name}.ckpt")
