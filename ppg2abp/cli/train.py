"""ppg2abp train"""

from dataclasses import asdict
from typing import Any

from ppg2abp.cli import inputs
from ppg2abp.cli.config import Config
from ppg2abp.cli.console import say, show_errors, show_table
from ppg2abp.cli.dashboards import make_dashboard
from ppg2abp.cli.evaluate import show, write
from ppg2abp.cli.fitting import make_loop
from ppg2abp.cli.folder import RunFolder, is_main_process
from ppg2abp.data.dataset import Dataset
from ppg2abp.data.splits import Split, assign
from ppg2abp.evaluation.audit import audit
from ppg2abp.evaluation.evaluate import Evaluation, evaluate
from ppg2abp.evaluation.out_of_fold import cross_validate
from ppg2abp.inference.checkpoint import Checkpoint, load_checkpoint, remember_class
from ppg2abp.inference.provenance import Provenance
from ppg2abp.models.build import build
from ppg2abp.models.estimator import Estimator
from ppg2abp.models.protocol import period_s
from ppg2abp.training.fit import Fold, fit_weights, make_checkpoint
from ppg2abp.training.tracking import Curves


def _start(config: Config) -> tuple[Config, Estimator, Provenance]:
    """The model to train. A fine-tuned one brings its own settings into the config."""
    if config["init_from"] is None:
        return config, build(config["model"]), Provenance()
    start = load_checkpoint(config["init_from"], config["trust"])
    own = {"model": start.model, "preprocess": asdict(start.preprocess), "quality": start.quality}
    return config | own, start.estimator, start.provenance


def _show_folds(result: dict[str, Any]) -> None:
    rows = {f"fold {fold['fold']}": fold["mae"] for fold in result["folds"]}
    rows |= {"mean": result["fold_mean"], "SD": result["fold_sd"]}
    cells = [
        [label, *(f"{mae['sbp']:.1f}/{mae['dbp']:.1f}" for mae in by_model.values())]
        for label, by_model in rows.items()
    ]
    show_table("By fold", ["SBP/DBP MAE", *result["models"]], cells)


def _score(config: Config, checkpoint: Checkpoint, data: Dataset, folds: list[Fold]) -> Evaluation:
    """The test split's evaluation, with the val or cross-validated figures in its metrics."""
    splits, calibration = set(data.table["split"].unique()), config["calibration"]
    part = next(name for name in ("test", "val", "train") if name in splits)
    evaluation = evaluate(checkpoint, data, part, calibration)
    if len(folds) > 1:
        pool = data.part("train", "val").windows
        found = evaluation.metrics["cross_validation"] = {
            protocol: cross_validate(evaluation.metrics["model"], folds, pool, protocol)
            for protocol in config["cross_validate"] or [calibration or "none"]
        }
        for protocol, by_source in found.items():
            for source, result in by_source.items():
                show_errors(f"{source}, cross-validated, calibration: {protocol}", result["models"])
                _show_folds(result)
    elif part == "test" and "val" in splits:
        val = evaluate(checkpoint, data, "val", calibration).metrics
        evaluation.metrics["val"] = {
            k: val[k] for k in ("models", "subjects", "windows", "coverage")
        }
        show_errors(f"{data.name}, val: {val['subjects']} subjects", val["models"])
    return evaluation


def _held_out_leaks(data: Dataset, folds: list[Fold], earlier: Provenance) -> list[str]:
    """The audit of the val or out-of-fold figures; `earlier` is what `init_from` has seen."""
    pool = (data.part("train", "val") if len(folds) > 1 else data.part("train")).windows.table
    notes = []
    for number, (_, held) in enumerate(folds):
        train = pool[~pool["subject"].isin(held.table["subject"])] if len(folds) > 1 else pool
        where = f"fold {number}" if len(folds) > 1 else "val"
        notes += [f"LEAK in {where}: {f}" for f in audit(held.table, train, earlier)["findings"]]
    return notes


def run(config: Config) -> dict[str, Any] | None:
    """Returns metrics.json's content, in the main process."""
    dashboard = make_dashboard(config["logger"])
    config, start, provenance = _start(config)
    folder = RunFolder.choose("train", config)
    loop, recipe = make_loop(config, folder.resume), inputs.recipe(config)
    split = inputs.section(Split, config, "split")
    for protocol in (config["calibration"], *(config["cross_validate"] or [])):
        period_s(protocol)
    data = assign(inputs.dataset(config, recipe), split)
    if not config["score_test"]:
        data = data.part("train", "val")
    folder.start()
    subjects = data.table.groupby("split", observed=True)["subject"].nunique()
    counts = ", ".join(f"{count} {name}" for name, count in subjects.items())
    say(f"Training {config['model']['name']} on {data.name} (subjects: {counts}) in {folder.path}")
    if not is_main_process():
        fit_weights(start, data, loop)
        return None
    with dashboard.open(folder.path, config):
        state = folder.resume / "curves.json"
        loop.callbacks.append(Curves(folder.path / "curves.csv", state, dashboard.log))
        estimator, folds = fit_weights(start, data, loop)
        say("Fitting intervals and scoring")
        checkpoint = make_checkpoint(config["model"], estimator, folds, data, recipe, provenance)
        remember_class(config["model"]["_target_"])
        checkpoint.save(folder.path / "model.ckpt")
        evaluation = _score(config, checkpoint, data, folds)
        evaluation.metrics["notes"][:0] = _held_out_leaks(data, folds, provenance)
        write(evaluation, folder.path)
        dashboard.report(evaluation, folder.path / "model.ckpt")
        folder.finish()
    show(evaluation, folder.path)
    return evaluation.metrics
