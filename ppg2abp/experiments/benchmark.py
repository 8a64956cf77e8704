"""Whether a comparison has followed the protocol of `experiment=benchmark`."""

from ppg2abp.errors import Note
from ppg2abp.evaluation.scores import Scores
from ppg2abp.experiments.config import leaves
from ppg2abp.experiments.python_config import config_for
from ppg2abp.experiments.settings import Config

#: The settings that decide what is scored and how. Models and their recipes are the entrant's own.
PROTOCOL = (
    *("benchmark", "data", "split", "part", "validation", "folds", "seed", "seeds"),
    *("preprocess", "quality", "max_windows_per_record", "max_scored_windows"),
    *("calibration", "cuff_method", "reading_span_s", "population", "corruptions"),
)
CHANGES_NAMED = 8


def protocol_of(config: Config) -> Config:
    """Return a config's settings of PROTOCOL by their dotted keys. Folders may lie anywhere."""
    return {
        key: value
        for key, value in leaves({name: config.get(name) for name in PROTOCOL})
        if not isinstance(value, dict) and not key.endswith((".root", ".optional"))
    }


def add_benchmark_record(scores: Scores, config: Config) -> None:
    """Write the benchmark's version into the results of a run of it, with any changed setting."""
    if (version := config["benchmark"]) is None:
        return
    fixed = protocol_of(config_for("compare", {"experiment": "benchmark", "data.root": "."}))
    used = protocol_of(config)
    # To leave a data set out is as good as not to have it, and the results name it.
    absent = tuple(f"data.sets.{name}." for name in scores.metrics.get("missing_sets", []))
    changed = [
        key
        for key in fixed | used
        if fixed.get(key) != used.get(key) and not key.startswith(absent)
    ]
    note = Note(
        "benchmark",
        f"These figures follow version {version} of the benchmark. It does not check which records "
        "a folder holds, so set them only beside figures with the same subjects and windows.",
    )
    if changed:
        named = ", ".join(changed[:CHANGES_NAMED])
        if len(changed) > CHANGES_NAMED:
            named += f" and {len(changed) - CHANGES_NAMED} more"
        note = Note(
            "benchmark_changed",
            f"NOT THE BENCHMARK: this run changed {named} of version {version}, so its figures "
            "cannot be set beside another laboratory's.",
        )
    scores._update([note], benchmark={"version": version, "changed": changed})
