"""The data that a config names."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TypeVar

from ppg2abp.cli.config import Config
from ppg2abp.cli.console import progress, say
from ppg2abp.data.dataset import Dataset, load_dataset
from ppg2abp.data.prepare import Recipe
from ppg2abp.dsp.preprocess import Preprocess
from ppg2abp.errors import UserError
from ppg2abp.files import cache_root

MAX_DEFAULT_WORKERS = 8
SKIPPED_SHOWN = 10
Settings = TypeVar("Settings")


def section(kind: type[Settings], config: Config, name: str) -> Settings:
    """A config section as its settings class."""
    try:
        return kind(**config[name])
    except TypeError as error:
        raise UserError(f"{name}: {error}. Check its settings against --help.") from error


def recipe(config: Config) -> Recipe:
    preprocess = section(Preprocess, config, "preprocess")
    return Recipe(preprocess, config.get("quality") or {}, config["max_windows_per_record"])


def cache_dir(config: Config) -> Path:
    return Path(config["cache_dir"] or cache_root()).expanduser()


def workers(config: Config) -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return config["workers"] or min(cores or 1, MAX_DEFAULT_WORKERS)


def dataset(config: Config, settings: Recipe, columns: Sequence[str] | None = None) -> Dataset:
    with progress("Preparing") as update:
        data = load_dataset(
            config["data"], settings, cache_dir(config), workers(config), update, columns
        )
    for record, cause in list(data.skipped.items())[:SKIPPED_SHOWN]:
        say(f"Skipped {record}: {cause}")
    if len(data.skipped) > SKIPPED_SHOWN:
        listed = ", ".join(str(store / "meta.json") for store in data.stores)
        say(f"Skipped {len(data.skipped)} records in all; they are listed in {listed}")
    return data
