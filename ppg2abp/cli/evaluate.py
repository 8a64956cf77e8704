"""ppg2abp evaluate"""

from dataclasses import replace
from pathlib import Path

from ppg2abp.cli import inputs
from ppg2abp.cli.config import Config
from ppg2abp.cli.console import say, show_coverage, show_errors
from ppg2abp.cli.folder import RunFolder
from ppg2abp.data.prepare import Recipe
from ppg2abp.data.splits import Split, assign
from ppg2abp.errors import UserError
from ppg2abp.evaluation.evaluate import Evaluation, evaluate
from ppg2abp.files import write_csv, write_json
from ppg2abp.inference.checkpoint import Checkpoint, load_checkpoint, shipped
from ppg2abp.models.protocol import period_s
from ppg2abp.reports.evaluation import write_evaluation_report

RIVAL = "ridge_calibrated"


def write(evaluation: Evaluation, folder: Path) -> None:
    write_csv(folder / "windows.csv", evaluation.windows)
    if len(evaluation.per_subject):
        write_csv(folder / "per_subject.csv", evaluation.per_subject)
    write_json(folder / "metrics.json", evaluation.metrics)
    write_evaluation_report(evaluation, folder / "report.html")


def show(evaluation: Evaluation, folder: Path) -> None:
    metrics = evaluation.metrics
    if metrics["models"]:
        show_errors(
            f"{metrics['data']}, {metrics['part']}: {metrics['subjects']} subjects, "
            f"{metrics['windows']} windows ({metrics['coverage']:.0%} of those with a reference), "
            f"calibration: {metrics['calibration']}",
            metrics["models"],
        )
    else:
        show_coverage(metrics["counts"])
    for note in metrics["notes"]:
        say(note)
    say(f"Report: {folder / 'report.html'}")


def _beside(config: Config, checkpoint: Checkpoint) -> list[Checkpoint]:
    names = config["beside"]
    if names is None:
        if not period_s(config["calibration"]) or RIVAL not in shipped():
            return []
        rival = load_checkpoint(RIVAL, config["trust"])
        fits = rival.preprocess == checkpoint.preprocess and rival.name != checkpoint.name
        return [rival] if fits else []
    rivals = []
    for name in [names] if isinstance(names, str) else names:
        rivals.append(load_checkpoint(name, config["trust"]))
        if rivals[-1].preprocess != checkpoint.preprocess:
            raise UserError(f"{name}: prepares its windows differently. Use `ppg2abp compare`.")
    return rivals


def run(config: Config) -> None:
    folder = RunFolder.choose("evaluate", config)
    period_s(config["calibration"])  # refuse a misspelt one before any work
    checkpoint = load_checkpoint(config["checkpoint"], config["trust"])
    beside = _beside(config, checkpoint)
    preprocess = checkpoint.preprocess
    if config["device_fs_hz"]:
        preprocess = replace(preprocess, device_fs_hz=config["device_fs_hz"])
    quality = config.get("quality", checkpoint.quality)
    data = inputs.dataset(config, Recipe(preprocess, quality, config["max_windows_per_record"]))
    split = inputs.section(Split, config, "split")
    # Records without a declared split are all scored, unless a split is asked for.
    if config["part"] not in ("auto", "all") or split != Split():
        data = assign(data, split)
    say(f"Scoring {checkpoint.name} on {data.name}")
    evaluation = evaluate(checkpoint, data, config["part"], config["calibration"], beside)
    write(evaluation, folder.start())
    folder.finish()
    show(evaluation, folder.path)
