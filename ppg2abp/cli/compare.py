"""ppg2abp compare"""

from dataclasses import replace
from itertools import product
from typing import Any

from ppg2abp.cli import compare_inputs, compare_runs, inputs
from ppg2abp.cli.config import Config
from ppg2abp.cli.console import progress, say, show_table
from ppg2abp.cli.folder import RunFolder
from ppg2abp.dsp.windows import Windows
from ppg2abp.evaluation import comparison_files, published
from ppg2abp.evaluation.beat_fits import fitted_beats, waveform_errors
from ppg2abp.evaluation.comparison import Result, check_calibration, compare
from ppg2abp.evaluation.entrants import Frozen, refuse_networks
from ppg2abp.evaluation.schemes import PERSONAL, find_scheme, plan
from ppg2abp.files import write_csv, write_json
from ppg2abp.reports.compare import paper_tables, write_comparison_report
from ppg2abp.reports.page import number, span


def _waveform(config: Config, windows: Windows) -> dict[str, Any]:
    """The sine paper's waveform comparison, where the PPG was reduced to a device's rate."""
    preprocess = inputs.recipe(config).preprocess
    if not preprocess.device_fs_hz:
        return {}
    full_rate = replace(preprocess, device_fs_hz=None)
    full = compare_inputs.prepared_as(config, "The full-rate PPG", full_rate, windows)
    return waveform_errors(windows, full)


def _show(metrics: dict[str, Any], results: list[Result]) -> None:
    for title, header, rows in paper_tables(metrics.get("paper")):
        show_table(title, header, rows)
    rows = []
    for result in results:
        about = result.metrics
        kind = "OPTIMISTIC" if about["optimistic"] else "personal"
        label = result.key + f" ({kind})" * about["personal"]
        for name, found in about["models"].items():
            sbp, dbp = found["sbp"], found["dbp"]
            gaps = [
                f"{each['difference']:+.1f}" + f" ({interval})" * bool(interval)
                for each in (sbp, dbp)
                for interval in [span(each["difference_ci"], "+.1f")]
            ]
            errors = [number(sbp["mae"]), number(dbp["mae"]), number(sbp["r2"], ".2f")]
            marked = name + " LEAK" * (name in about["audit"]["models"])
            rows.append([label, marked, *errors, *(["", ""] if name == sbp["trivial"] else gaps)])
            label = ""
    header = ["validation", "model", "SBP MAE", "DBP MAE", "SBP R2"]
    header += ["SBP − trivial (95% CI)", "DBP − trivial (95% CI)"]
    title = f"{metrics['data']}: {metrics['subjects']} subjects, {metrics['windows']} windows; mmHg"
    show_table(title, header, rows)
    cautions = [
        text if text == PERSONAL or text.startswith("LEAK") else f"{result.key}: {text}"
        for result in results
        for text in result.metrics["cautions"]
    ]
    for note in dict.fromkeys([*metrics["notes"], *cautions]):
        say(note)


def run(config: Config) -> None:
    if config["runs"] is not None:
        compare_runs.run(config)
        return
    folder = RunFolder.choose("compare", config)
    schemes = [find_scheme(name) for name in compare_inputs.several(config, "validation")]
    calibrations = compare_inputs.calibrations(config)
    paper = config["paper"] and published.read_published(config["paper"])
    candidates, checkpoints = compare_inputs.entrants(config)
    refuse_networks(candidates, schemes)
    data, notes = compare_inputs.subjects(config)
    plans = [plan(scheme, data.windows.table, config["folds"]) for scheme in schemes]
    for each, calibration in product(plans, calibrations):
        check_calibration(each, data.windows, calibration)
    frozen = []
    for name, (checkpoint, preprocess) in checkpoints.items():
        windows = compare_inputs.prepared_as(config, name, preprocess, data.windows)
        frozen.append(Frozen(name, checkpoint, windows))
        notes.append(f"{name} is a checkpoint: it was not refitted, so the folds do not change it.")
        notes += [f"{name} was trained on SIMULATED data."] * checkpoint.provenance.simulated
    train = compare_inputs.network_trainer(config, folder, candidates, data)
    folder.start()
    results: list[Result] = []
    for each in plans:
        say(f"{each.scheme.name}: {len(each)} folds of {data.name}")
        with progress(each.scheme.name) as update:
            results += compare(each, data.windows, candidates, frozen, calibrations, train, update)
    metrics = comparison_files.metrics(results, data, config["part"], notes)
    waveform = metrics[published.WAVEFORM] = _waveform(config, data.windows)
    if config["paper"]:
        measured = {result.key: result.metrics for result in results}
        figures = published.beside(paper, measured, waveform)
        metrics["paper"] = {"source": config["paper"]["source"], **figures}
    write_csv(folder.path / "windows.csv", comparison_files.windows_table(results, data))
    write_csv(folder.path / "results.csv", comparison_files.results_table(results))
    write_json(folder.path / "metrics.json", metrics)
    report = folder.path / "report.html"
    write_comparison_report(metrics, results, fitted_beats(data.windows), report)
    folder.finish()
    _show(metrics, results)
    say(f"Report: {report}")
