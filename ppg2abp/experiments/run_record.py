"""What a paper needs to know of a training run: its seed, code and libraries, and a model card."""

import platform
import subprocess
from importlib import metadata
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from ppg2abp import __version__
from ppg2abp.experiments.python_config import RECIPE
from ppg2abp.experiments.settings import Config
from ppg2abp.files import write_text
from ppg2abp.inference.checkpoint import Checkpoint
from ppg2abp.inference.loaded_model import describe

LIBRARIES = ("torch", "lightning", "numpy", "scipy", "pandas", "scikit-learn", "hydra-core")
FIGURES = ("mae", "me", "sd", "rmse", "r", "skill")
CARD_SETTINGS = ("seed", "model", "training", *RECIPE, "trainer", "split")
CARD = """\
# Model card

A research tool, and no medical device. config.yaml repeats the run, and report.html has the
verdicts and intervals of these errors.

## Model

{model}

## Errors in mmHg, beside the baselines

{errors}

## Notes

{notes}

## Recipe

{recipe}

## Software

{software}
"""


def _git_commit(folder: Path) -> str | None:
    """Return the commit checked out at `folder`, with -dirty after an edit; None outside git."""
    command = ["git", "describe", "--always", "--dirty", "--abbrev=40", "--exclude=*"]
    try:
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=30)
    except (OSError, subprocess.TimeoutExpired):  # git is not installed, or hangs
        return None
    return done.stdout.strip() or None


def run_record(seed: int) -> dict[str, Any]:
    """Return the keys that a training command adds to run.json: its seed, commits and versions.

    `git_commit` is that of the working folder, where the user's own code is. ppg2abp has one of
    its own only when it runs from a checkout.
    """
    checkout = Path(__file__).parents[2]
    versions = {"python": platform.python_version(), "ppg2abp": __version__}
    return {
        "seed": seed,
        "git_commit": _git_commit(Path.cwd()),
        "ppg2abp_commit": _git_commit(checkout) if (checkout / ".git").exists() else None,
        "versions": versions | {name: metadata.version(name) for name in LIBRARIES},
    }


def errors_table(metrics: dict[str, Any]) -> pd.DataFrame:
    """Tabulate every model's and baseline's errors, on each part that was scored."""
    parts = {metrics["part"]: metrics}
    if "val" in metrics:
        parts["val"] = metrics["val"]
    for calibration, by_source in metrics.get("cross_validation", {}).items():
        parts |= {f"cv_{source}_{calibration}": found for source, found in by_source.items()}
    rows = [
        (part, model, target, *(errors[name] for name in FIGURES))
        for part, found in parts.items()
        for model, targets in found["models"].items()
        for target, errors in targets.items()
        if target in ("sbp", "dbp", "map", "waveform") and errors
    ]
    return pd.DataFrame(rows, columns=["part", "model", "target", *FIGURES])


def _verbatim(text: str) -> str:
    """Indent text as a Markdown code block, in which no name of the user's can act as markup."""
    return "\n".join(f"    {line}" for line in text.splitlines()) or "None."


def write_model_card(
    path: Path, checkpoint: Checkpoint, metrics: dict[str, Any], config: Config, record: Config
) -> None:
    """Write a Markdown page on what a model is, how it was trained, and how well it scored."""
    facts = {key: text for key, text in describe(checkpoint).items() if key != "file"}
    facts["scored on"] = f"{metrics['data']}, {metrics['subjects']} subjects ({metrics['part']})"
    facts["calibration in these scores"] = str(metrics["calibration"])
    errors = errors_table(metrics).query("target != 'map'").astype(dict.fromkeys(FIGURES, float))
    recipe = {name: config[name] for name in CARD_SETTINGS if name in config}
    sections = {
        "model": "\n".join(f"{heading}: {text}" for heading, text in facts.items()),
        "errors": errors.round(2).to_string(index=False, na_rep="") if len(errors) else "",
        "notes": "\n".join(metrics["notes"]),
        "recipe": yaml.safe_dump(recipe, sort_keys=False, allow_unicode=True),
        "software": yaml.safe_dump(record, sort_keys=False),
    }
    write_text(path, CARD.format(**{name: _verbatim(text) for name, text in sections.items()}))
