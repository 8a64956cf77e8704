"""Cross-validate every kind of model, and what an ECG, the person, context and pretraining add.

    python scripts/benchmark_models.py DATA [--markdown FILE] [--resume FOLDER] [--only NAME ...]

DATA holds vitaldb and icu-alarms. The models, folds and steps are those of the experiments rivals,
additions and ecg in configs/experiment, which leave the test subjects out. Each model is run alone,
so that its CPU time is known. --resume keeps each one's errors under its settings: use a new folder
after a change to the code. Intervals are paired and allow for the subjects, but not for the luck of
a training, which the row "another seed" shows.
"""

import argparse
import json
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

from ppg2abp import UserError
from ppg2abp.cli.arguments import parse
from ppg2abp.evaluation.comparison import RECIPE
from ppg2abp.evaluation.intervals import Statistic, pooled_mean
from ppg2abp.evaluation.tracking import PRESSURES
from ppg2abp.evaluation.verdicts import corrected_alpha, verdict
from ppg2abp.experiments import compare
from ppg2abp.experiments.config import compose
from ppg2abp.experiments.folder import run_key
from ppg2abp.files import write_json, write_text
from ppg2abp.models.build import build
from ppg2abp.models.network import NetworkEstimator
from ppg2abp.models.trivial import SKILL_BASELINES

EXPERIMENTS = {"rivals": "vitaldb", "additions": "vitaldb", "ecg": "icu-alarms"}
HEADINGS = {"none": "no cuff", "first": "one reading", "every_30min": "every 30 min"}
BASELINES = "best baseline"
UNTUNED = (
    "The rivals are small and untuned, while the cascade's settings were chosen with these "
    "subjects. `siamese` and `ridge_calibrated` use the readings without the tracker."
)


def errors_of(config: dict) -> dict:
    """One model's run: by calibration, each subject's windows and summed absolute errors."""
    started, name = time.process_time(), config["models"][0]["name"]
    scores, _ = compare.run(config, write=False)
    table, found = scores.windows, {}
    results = {"": scores.metrics} | {f"{k}/": v for k, v in scores.metrics["schemes"].items()}
    for calibration, (prefix, metrics) in zip(config["calibration"], results.items(), strict=True):
        scored = table[table[f"{prefix}scored"]]
        sums = {"windows": pd.Series(1, scored.index)}
        for target in PRESSURES:
            guesses = [each for each in SKILL_BASELINES if each in metrics["models"]]
            best = min(guesses, key=lambda each: metrics["models"][each][target]["mae"])
            for key, own in ((target, name), (f"trivial_{target}", best)):
                sums[key] = (scored[f"{prefix}{own}_{target}"] - scored[f"ref_{target}"]).abs()
        by_subject = pd.DataFrame(sums).groupby(scored["subject"].astype(str)).sum()
        found[calibration] = by_subject.to_dict("list")
    return {"cpu_s": time.process_time() - started, "errors": found}


def measured(config: dict, folder: Path | None) -> dict:
    file = (
        folder and folder / f"{config['models'][0]['name']}-{run_key('compare', config)[:8]}.json"
    )
    if file and file.is_file():
        return json.loads(file.read_bytes())
    found = errors_of(config)
    if file:
        file.parent.mkdir(parents=True, exist_ok=True)
        write_json(file, found)
    return found


def runs_of(experiment: str, root: Path) -> dict[str, dict]:
    """A config for each row of the experiment's table."""
    words = [f"experiment={experiment}", f"data.root={root / EXPERIMENTS[experiment]}", "workers=1"]
    config = compose(parse("compare", words))
    runs = {model["name"]: config | {"models": [model]} for model in config["models"]}
    if experiment != "rivals":
        first = next(iter(runs))
        runs[f"{first}, another seed"] = runs[first] | {"seed": config["seed"] + 1}
    return runs


def difference(own: dict, other: list[float], target: str) -> Statistic:
    return pooled_mean(np.subtract([own[target]], [other]), np.array([own["windows"]]))


def mae(own: dict, key: str) -> str:
    return f"{sum(own[key]) / sum(own['windows']):.1f}"


def mae_cell(own: dict) -> str:
    beats = {t: verdict(difference(own, own[f"trivial_{t}"], t)) == "better" for t in PRESSURES}
    return " / ".join(f"**{mae(own, t)}**" if beats[t] else mae(own, t) for t in PRESSURES)


def difference_cell(own: dict, first: dict, comparisons: int) -> str:
    if own["windows"] != first["windows"]:
        raise UserError("Two models were scored on different windows. Use a new --resume folder.")
    parts = []
    for target in PRESSURES:
        gap = difference(own, first[target], target)
        low, high = gap.interval()
        holds = verdict(gap, corrected_alpha(comparisons)) in ("better", "worse")
        parts.append(f"{(low + high) / 2:+.2f} ± {(high - low) / 2:.2f}" + " †" * bool(holds))
    return " / ".join(parts)


def markdown(header: list[str], rows: list[list[str]]) -> list[str]:
    return [f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows)] + [""]


def cost(config: dict, result: dict) -> str:
    """Of a network only, as the regressions share their features."""
    model = {key: value for key, value in config["models"][0].items() if key != RECIPE}
    return f"{result['cpu_s']:.0f}" * isinstance(build(model), NetworkEstimator)


def tables(experiment: str, runs: dict[str, dict], results: dict[str, dict]) -> list[str]:
    errors = {name: each["errors"] for name, each in results.items()}
    (first, base), *others = errors.items()
    config = runs[first]
    headings, windows = [HEADINGS[name] for name in base], base["none"]["windows"]
    steps = config["training"]["steps_per_epoch"] * config["trainer"]["max_epochs"]
    guess = [" / ".join(mae(own, f"trivial_{t}") for t in PRESSURES) for own in base.values()]
    maes = [
        [name, *map(mae_cell, own.values()), cost(runs[name], results[name])]
        for name, own in errors.items()
    ]
    count = len(others) * len(base) * len(PRESSURES)
    differences = [
        [name, *(difference_cell(own[key], base[key], count) for key in base)]
        for name, own in others
    ]
    return [
        *[UNTUNED, ""] * (experiment == "rivals"),
        f"`experiment={experiment}` on `{EXPERIMENTS[experiment]}`: {len(windows)} train and val "
        f"subjects, {sum(windows):,} windows, {config['folds']} folds, and {steps} steps with one "
        "seed for each network. SBP / DBP MAE in mmHg; bold beats the guess by its 95% interval.",
        "",
        *markdown(["model", *headings, "CPU s"], [[BASELINES, *guess, ""], *maes]),
        f"Less the MAE of `{first}`, with the 95% interval. † holds after Bonferroni's correction "
        f"for these {count} comparisons. The intervals leave out the luck of a training.",
        "",
        *markdown(["model", *headings], differences),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--markdown", type=Path, metavar="FILE", help="also write the tables here")
    parser.add_argument("--resume", type=Path, metavar="FOLDER")
    parser.add_argument("--only", nargs="+", choices=EXPERIMENTS, default=list(EXPERIMENTS))
    arguments, lines = parser.parse_args(), []
    try:
        for experiment in arguments.only:
            runs = runs_of(experiment, arguments.data)
            results = {name: measured(config, arguments.resume) for name, config in runs.items()}
            lines += tables(experiment, runs, results)
    except (UserError, OSError) as error:
        sys.exit(str(error))
    print(text := "\n".join(lines))
    if arguments.markdown:
        write_text(arguments.markdown, text)


if __name__ == "__main__":
    main()
