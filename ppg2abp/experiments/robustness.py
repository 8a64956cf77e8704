"""The config group `corruptions`: curves of error and coverage as the signal gets worse."""

import math
import tempfile
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat

from ppg2abp.data import corruptions
from ppg2abp.data.dataset import Dataset
from ppg2abp.data.excerpt import Excerpt, Piece, windows_within
from ppg2abp.data.partition import Fold
from ppg2abp.data.prepare import Recipe
from ppg2abp.errors import Note, UserError
from ppg2abp.evaluation.robustness import Metrics, Rescorer, clean_metrics, curve_rows
from ppg2abp.evaluation.scored_models import Trial
from ppg2abp.evaluation.scores import Scores
from ppg2abp.evaluation.scoring import Scoring
from ppg2abp.experiments.progress import progress
from ppg2abp.experiments.settings import Config
from ppg2abp.recording import Recording
from ppg2abp.targets import named_callable
from ppg2abp.validation import checked

DEFAULT_MAX_HOURS = 6.0
Levels = Annotated[list[NonNegativeFloat], Field(min_length=1)]
#: For each schedule of readings, the metrics with the gate on and with it off.
Point = list[tuple[Metrics, Metrics]]


@dataclass(frozen=True)
class Curve:
    """One corruption, with its levels above 0 in rising order and what they measure."""

    name: str
    function: corruptions.Corruption
    levels: list[float]
    unit: str

    @classmethod
    def of(cls, name: str, section: Any) -> "Curve":
        """Build a corruption from its section of the config, and try it on a sine wave."""
        key = f"corruptions.{name}"
        if not isinstance(section, dict) or "levels" not in section:
            raise UserError(f"{key} needs a _target_ and levels. See `ppg2abp evaluate --help`.")
        arguments = dict(section)
        levels = checked(Levels, arguments.pop("levels"), f"{key}.levels")
        unit = str(arguments.pop("unit", "level"))
        _, function = named_callable(arguments, key, corruptions.ARGUMENTS)
        curve = cls(name, function, sorted(set(levels) - {0}), unit)
        # A fault in it should show now, and not after hours of fitting.
        trial = Piece("a sine wave", 0.0, 20.0, Recording(np.sin(np.arange(2500) / 18), 125.0))
        for level in curve.levels:
            curve.spoil(level, 0, trial)
        return curve

    def spoil(self, level: float, seed: int, piece: Piece) -> Recording:
        """Corrupt a piece of a record. Its draws depend on its name and not on the level."""
        if level == 0:
            return piece.recording
        place = f"{self.name}/{piece.record}/{piece.offset_s:.0f}"
        draws, middle_s = [seed, zlib.crc32(place.encode())], piece.record_end_s / 2
        try:
            return corruptions.corrupted(
                piece.recording, self.function, level, draws, middle_s - piece.offset_s
            )
        except MemoryError:
            raise
        except Exception as error:  # a user's function may raise anything
            raise UserError(
                f"corruptions.{self.name} failed on {piece.record} at level {level:g} "
                f"({type(error).__name__}: {error}). Correct its function or its levels."
            ) from error


def _lacks_recording(section: Any) -> bool:
    """Tell whether a corruption is to be cut from a recording, and none was named."""
    return isinstance(section, dict) and section.get("recording", "") is None


@dataclass(frozen=True)
class Corruptions:
    """The curves to measure, on at most `max_hours` of signal. `left_out` lack their recording."""

    curves: list[Curve]
    max_hours: float | None
    seed: int
    left_out: list[str]

    @classmethod
    def of(cls, config: Config | None) -> "Corruptions | None":
        """Check the section `corruptions` and build them. It is None if there are none."""
        sections = dict(config or {})
        hours = sections.pop("max_hours", DEFAULT_MAX_HOURS)
        max_hours = checked(PositiveFloat | None, hours, "corruptions.max_hours")
        seed = checked(NonNegativeInt, sections.pop("seed", 0), "corruptions.seed")
        left_out = [name for name, section in sections.items() if _lacks_recording(section)]
        curves = [
            Curve.of(name, section)
            for name, section in sections.items()
            if section is not None and name not in left_out
        ]
        return cls(curves, max_hours, seed, left_out) if curves else None

    def add_curves(
        self, found: Sequence[Scores], trials: Sequence[Trial], data: Dataset, scoring: Scoring
    ) -> None:
        """Score the trials on corrupted signals, and add the curves to their clean Scores.

        `found` is what `score` gave for these `trials`, `data` and `scoring`.
        """
        folds = [fold for fold, _ in trials]
        check_folds(folds)
        needed = reduce(Dataset.joined, (fold.test.joined(fold.earlier()) for fold in folds))
        windows = windows_within(needed, (self.max_hours or math.inf) * 3600)
        is_capped = bool(windows.sum() < needed.records["windows"].sum())
        used = [each for each in trials if each[0].test.records["record"].isin(windows.index).any()]
        rescorer, models = Rescorer(used, data, scoring), [model.name for model in trials[0][1]]
        with tempfile.TemporaryDirectory(prefix="ppg2abp-", ignore_cleanup_errors=True) as folder:
            excerpt = Excerpt.of(needed, windows, Path(folder))
            at_zero = self._point(excerpt, rescorer, self.curves[0], 0.0)
            differs = is_capped or data.mask is not None  # `found` has other windows than level 0
            cleans = [
                clean_metrics(scores.metrics, gated, differs)
                for scores, (gated, _) in zip(found, at_zero, strict=True)
            ]
            tables: list[list[dict[str, Any]]] = [[] for _ in found]
            for about, point in self._points(excerpt, rescorer, at_zero):
                for table, clean, (gated, ungated) in zip(tables, cleans, point, strict=True):
                    about = about | {"calibration": clean["calibration"]}
                    table += [about | row for row in curve_rows(gated, ungated, clean, models)]
        window_h = needed.recipe.preprocess.window_s / 3600
        summary = {
            "units": {curve.name: curve.unit for curve in self.curves},
            "left_out": self.left_out,
            "capped": is_capped,
            "hours": windows.sum() * window_h,
            "of_hours": needed.records["windows"].sum() * window_h,
            "subjects": len(excerpt.data.subjects),
            "of_subjects": len(needed.subjects),
        }
        for scores, table in zip(found, tables, strict=True):
            scores.notes += [_cap_note(summary)] if is_capped else []
            scores._update(corruptions=summary, robustness=table)

    def _points(
        self, excerpt: Excerpt, rescorer: Rescorer, at_zero: Point
    ) -> Iterator[tuple[dict[str, Any], Point]]:
        """Score each level of each corruption in turn. All curves start from the same point."""
        points = [(curve, level) for curve in self.curves for level in (0.0, *curve.levels)]
        with progress("Corruptions") as update:
            for done, (curve, level) in enumerate(points, 1):
                point = self._point(excerpt, rescorer, curve, level) if level else at_zero
                yield {"corruption": curve.name, "level": level}, point
                update(done, len(points))

    def _point(self, excerpt: Excerpt, rescorer: Rescorer, curve: Curve, level: float) -> Point:
        """Corrupt the excerpt, and prepare and score it with the quality gate and without."""
        gate_on = excerpt.data.recipe
        with excerpt.changed(partial(curve.spoil, level, self.seed)) as spoilt:
            by_recipe: dict[str, Dataset | None] = {}

            def prepared(recipe: Recipe) -> Dataset | None:
                """Prepare the spoilt signals, once for each recipe that the models need."""
                if repr(recipe) not in by_recipe:
                    by_recipe[repr(recipe)] = spoilt.prepared(recipe)
                return by_recipe[repr(recipe)]

            gated = rescorer.metrics(prepared, gate_on)
            ungated = rescorer.metrics(prepared, replace(gate_on, quality={}))
        return list(zip(gated, ungated, strict=True))


def check_folds(folds: Sequence[Fold]) -> None:
    """Refuse folds that divide a record's windows, since whole records are corrupted."""
    if any(fold.test.mask is not None for fold in folds):
        raise UserError(
            "corruptions need whole records to score, and this split divides them. Use "
            "split.by=subject and validation=leave_subject_out, or corruptions=none."
        )


def _cap_note(summary: dict[str, Any]) -> Note:
    """Say that the curves rest on part of the data."""
    text = (
        "The corruptions were scored on {hours:.1f} of the {of_hours:.1f} hours: the first part of "
        "{subjects} of the {of_subjects} people. Level 0 is that part's clean score, so it differs "
        "from the whole's. corruptions.max_hours=null takes all."
    )
    return Note("corruptions_capped", text.format(**summary))
