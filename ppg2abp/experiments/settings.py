"""The typed settings that experiments share. The files in configs/ hold the defaults."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from joblib import cpu_count
from pydantic import BaseModel, NonNegativeInt, PositiveFloat, PositiveInt

from ppg2abp.data.dataset import Dataset, load_dataset
from ppg2abp.data.partition import Split
from ppg2abp.data.prepare import Recipe
from ppg2abp.dsp.preprocess import Preprocess
from ppg2abp.experiments.progress import progress, say
from ppg2abp.files import cache_root, user_path
from ppg2abp.targets import nodes
from ppg2abp.validation import CLOSED

if TYPE_CHECKING:
    from ppg2abp.evaluation.scoring import Scoring

Config = dict[str, Any]
Population = Literal["auto", "awake", "ambulatory", "bedside"]
MAX_DEFAULT_WORKERS = 8
SKIPPED_SHOWN = 10


class RunSettings(BaseModel):
    """configs/run.yaml"""

    model_config = CLOSED

    output_dir: str | None
    overwrite: bool
    trust: str | list[str] | None


class DataSettings(RunSettings):
    """configs/store.yaml, and the group `data`."""

    data: Config
    cache_dir: str | None
    workers: NonNegativeInt | None
    max_windows_per_record: PositiveInt | None
    reading_span_s: PositiveFloat
    split: Split

    @property
    def processes(self) -> int:
        """The number of processes that prepare the data: `workers`, or else one a core."""
        return self.workers or min(cpu_count(), MAX_DEFAULT_WORKERS)

    @property
    def cache(self) -> Path:
        """The folder that prepared data is kept in."""
        return user_path(self.cache_dir or cache_root())

    def recipe(
        self, preprocess: Preprocess, quality: Config | None, channels: Iterable[str] = ()
    ) -> Recipe:
        """Gather all the settings that decide which windows the prepared data holds."""
        limits = (self.max_windows_per_record, self.reading_span_s)
        return Recipe(preprocess, quality or {}, *limits, tuple(sorted(set(channels))))

    def load(
        self, preprocess: Preprocess, quality: Config | None, channels: Iterable[str] = ()
    ) -> Dataset:
        """Load the data with these channels, preparing it if needed, and say what was skipped."""
        recipe = self.recipe(preprocess, quality, channels)
        # A worker cannot import a check that the user's script or notebook defines.
        in_script = any(str(n["_target_"]).startswith("__main__.") for n in nodes(recipe.quality))
        with progress("Preparing") as update:
            workers = 1 if in_script else self.processes
            data = load_dataset(self.data, recipe, self.cache, workers, update)
        for record, cause in list(data.skipped.items())[:SKIPPED_SHOWN]:
            say(f"Skipped {record}: {cause}")
        if len(data.skipped) > SKIPPED_SHOWN:
            listed = ", ".join(str(store.folder / "meta.json") for store in data.stores)
            say(f"Skipped {len(data.skipped)} records in all; they are listed in {listed}")
        return data


class ScoringSettings(DataSettings):
    """configs/scoring.yaml"""

    cuff_method: Literal["auto", "model", "tracker", "offset", "scaling"] | Config
    metrics: dict[str, Config] | None
    population: Population

    def scoring(self, calibrations: Sequence[str | None], headline: bool = True) -> "Scoring":
        """Parse the calibration schedules to score under, and add the other scoring settings.

        With `headline`, the figures are about the first model, and the others stand beside it.
        """
        from ppg2abp.calibration.own_method import OwnFunction
        from ppg2abp.evaluation.own_metrics import build_metrics
        from ppg2abp.evaluation.scoring import Schedule, Scoring  # they need torch

        schedules = list(dict.fromkeys(map(Schedule.parse, calibrations)))
        given = self.cuff_method  # a user's own is built here once, and refused before any work
        cuff_method = given if isinstance(given, str) else OwnFunction.of(given)
        metrics = build_metrics(self.metrics)
        return Scoring(schedules, cuff_method, self.population, headline, metrics)
