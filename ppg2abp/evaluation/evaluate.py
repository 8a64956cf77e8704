"""A checkpoint's errors on a data set, beside the trivial guesses and with a leak audit."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ppg2abp.data.dataset import Dataset, coverage
from ppg2abp.errors import UserError, unknown
from ppg2abp.evaluation.audit import audit
from ppg2abp.evaluation.metrics import TARGETS, by_group, summarise
from ppg2abp.evaluation.scoring import Contender, run_models
from ppg2abp.inference import calibration as cuffs
from ppg2abp.inference.checkpoint import Checkpoint
from ppg2abp.inference.prediction import pressure_columns, window_table
from ppg2abp.models import protocol
from ppg2abp.models.estimator import Estimate
from ppg2abp.models.trivial import TRIVIAL, Guesses

FORMAT_VERSION = 1
PARTS = ("auto", "train", "val", "test", "all")
AGE_BINS = {"0-5 min": 0, "5-30 min": 300, "30-60 min": 1800, "1-2 h": 3600, "over 2 h": 7200}
CHANGE_BINS = {
    "0-5 mmHg": 0,
    "5-10 mmHg": 5,
    "10-20 mmHg": 10,
    "20-40 mmHg": 20,
    "over 40 mmHg": 40,
}
SBP_BINS = {"under 100": 0, "100-120": 100, "120-140": 120, "140-160": 140, "over 160": 160}


@dataclass
class Example:
    """One scored window's waveforms, for the report."""

    label: str  # best, median or worst
    record: str
    start_s: float
    fs_hz: float
    ppg: np.ndarray
    reference: np.ndarray
    estimate: np.ndarray


@dataclass
class Evaluation:
    metrics: dict[str, Any]  # metrics.json
    windows: pd.DataFrame  # windows.csv
    scored: pd.DataFrame  # the input of `summarise`; empty with no reference
    per_subject: pd.DataFrame = field(default_factory=pd.DataFrame)
    examples: list[Example] = field(default_factory=list)


def choose_part(data: Dataset, part: str) -> tuple[str, Dataset]:
    if part not in PARTS:
        raise unknown("part", part, PARTS)
    splits = set(data.table["split"].unique())
    if part == "auto":
        part = "test" if "test" in splits else "all"
    if part != "all" and part not in splits:
        raise UserError(
            f"{data.name}: has no {part} split. Name one in subjects.csv, or use part=all."
        )
    return part, data if part == "all" else data.part(part)


def distinct(name: str, taken: Sequence[str]) -> str:
    """A name for a model that no other model and no trivial guess has."""
    options = (name if n == 1 else f"{name}_{n}" for n in range(1, len(taken) + 3))
    return next(option for option in options if option not in (*taken, *TRIVIAL, "ref"))


def _binned(values: pd.Series, bins: dict[str, int]) -> pd.Series:
    return pd.cut(values, [*bins.values(), math.inf], right=False, labels=list(bins)).rename(
        "group"
    )


def breakdowns(scored: pd.DataFrame, names: Sequence[str]) -> dict[str, list[Any]]:
    groups = {"by_sbp": _binned(scored["ref_sbp"], SBP_BINS)}
    if scored["source"].nunique() > 1:
        groups["by_source"] = scored["source"].rename("group")
    if "hold_cuff" in names:
        change = (scored["ref_sbp"] - scored["hold_cuff_sbp"]).abs()
        groups["by_cuff_age"] = _binned(scored["cuff_age_s"], AGE_BINS)
        groups["by_sbp_change"] = _binned(change, CHANGE_BINS)
    return {key: by_group(scored, names, group).to_dict("records") for key, group in groups.items()}


def _examples(
    checkpoint: Checkpoint, data: Dataset, results: pd.DataFrame, name: str, period_s: float | None
) -> list[Example]:
    ranked = results[results["scored"]].get(f"{name}_wave_mae", pd.Series()).dropna().sort_values()
    places = {"best": 0, "median": len(ranked) // 2, "worst": -1} if len(ranked) else {}
    method, examples = cuffs.choose_method("auto", checkpoint.estimator), []
    for label, place in places.items():
        record, start_s = results.loc[ranked.index[place], ["record", "start_s"]]
        table = data.windows.table
        windows = data.windows.take((table["record"] == record) & (table["start_s"] <= start_s))
        cuff = None if period_s is None else protocol.take_readings(windows, period_s)
        windows = windows if cuff else windows.take([-1])
        waves = cuffs.estimate(checkpoint.estimator, windows, cuff, [method])[method].abp
        assert waves is not None and windows.abp is not None
        signals = (windows.ppg[-1], windows.abp[-1], waves[-1])
        examples.append(Example(label, str(record), float(start_s), windows.fs_hz, *signals))
    return examples


def _contenders(checkpoints: Sequence[Checkpoint], calibrated: bool) -> list[Contender]:
    contenders: list[Contender] = []
    taken: list[str] = []
    for checkpoint in checkpoints:
        name = distinct(checkpoint.name, taken)
        names = {cuffs.choose_method("auto", checkpoint.estimator) if calibrated else "none": name}
        if calibrated and not contenders:
            names = names | {m: m for m in ("offset", "scaling") if m not in names}
            names["none"] = "uncalibrated"
        taken += names.values()
        contenders.append((checkpoint.estimator, names))
    return contenders


def evaluate(
    checkpoint: Checkpoint,
    data: Dataset,
    part: str = "auto",
    calibration: str | None = None,
    beside: Sequence[Checkpoint] = (),
) -> Evaluation:
    """Score `part` of `data`, which was prepared with the checkpoint's settings.

    The guesses are fitted on the data's own train split where it has one, since those are the
    harder to beat; otherwise they are the checkpoint's.
    """
    period_s = protocol.period_s(calibration)
    part, chosen = choose_part(data, part)
    train = data.windows.take((data.windows.table["split"] == "train") & (part in ("val", "test")))
    own_guesses = train.table["ref_sbp"].notna().any()
    guesses = Guesses.fit(train, (period_s or math.inf,)) if own_guesses else checkpoint.guesses
    contenders = _contenders([checkpoint, *beside], period_s is not None)
    method, name = next(iter(contenders[0][1].items()))
    counts, records = coverage(chosen.table), set(chosen.table["record"].unique())
    metrics: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "model": name,
        "data": data.name,
        "part": part,
        "calibration": "none" if period_s is None else calibration,
        "models": {},
        "subjects": int(chosen.table["subject"].nunique()),
        "windows": 0,
        "coverage": counts["accepted"] / counts["total"],
        "counts": counts,
        "skipped": data.skipped,
        "record_notes": {r: said for r, said in data.record_notes.items() if r in records},
        "audit": audit(chosen.windows.table, train.table, checkpoint.provenance),
        "guesses_from": "this data's train split"
        if own_guesses
        else "the checkpoint's training data",
        "notes": _notes(checkpoint, beside, chosen),
    }
    metrics["notes"][:0] = [f"LEAK: {finding}" for finding in metrics["audit"]["findings"]]
    if val := metrics["audit"]["checkpoint_val_subjects"]:
        metrics["notes"].append(
            f"{len(val)} scored subject(s) chose the checkpoint's epoch and intervals."
        )
    if not len(chosen.windows):
        metrics["notes"].append("No window passed the quality gate, so nothing was scored.")
        return Evaluation(metrics, window_table(_plain(chosen.table), None), pd.DataFrame())

    results = run_models(chosen.windows, contenders, guesses, period_s)
    own = Estimate(*(results[f"{name}_{target}"].to_numpy() for target in TARGETS))
    columns = pressure_columns(own, checkpoint.intervals, method, results["cuff_age_s"].to_numpy())
    columns["novelty"] = checkpoint.novelty.distance(chosen.windows)
    for target in ("sbp", "dbp"):
        results[f"{name}_{target}_half_width"] = columns[f"{target}_high"] - columns[target]
    names = [each for _, named in contenders for each in named.values()]
    names += TRIVIAL if period_s else TRIVIAL[:1]
    others = results[[f"{other}_{target}" for other in names[1:] for target in TARGETS]]
    windows = window_table(_plain(chosen.table), columns.join(others).join(results["scored"]))
    windows["scored"] = windows["scored"].eq(True)
    scored = results[results["scored"]]
    metrics["novel_share"] = float((columns["novelty"] > 1).mean())
    if scored.empty:
        after = " after a cuff reading" if period_s and counts["usable"] else ""
        metrics["notes"].append(
            f"No accepted window{after} has a usable reference, so only coverage is given."
        )
        return Evaluation(metrics, windows, scored)
    metrics |= {
        "models": summarise(scored, names),
        "subjects": int(scored["subject"].nunique()),
        "windows": len(scored),
        # The readings themselves are given, not scored, so they count on neither side.
        "coverage": len(scored) / (counts["valid_reference"] - counts["usable"] + len(scored)),
        **breakdowns(scored, names),
    }
    per_subject = by_group(scored, names, scored["subject"])
    examples = _examples(checkpoint, chosen, results, name, period_s)
    return Evaluation(metrics, windows, scored, per_subject, examples)


def _plain(table: pd.DataFrame) -> pd.DataFrame:
    return table.drop(columns="digest")


def _notes(checkpoint: Checkpoint, beside: Sequence[Checkpoint], data: Dataset) -> list[str]:
    notes, table = list(data.notes), data.windows.table
    if checkpoint.provenance.simulated:
        notes.append("The checkpoint was trained on SIMULATED data.")
    for rival in beside:
        findings = audit(table, table[:0], rival.provenance)["findings"]
        notes += [f"LEAK in {rival.name}: {finding}" for finding in findings]
    if data.skipped:
        notes.append(f"{len(data.skipped)} record(s) could not be used; metrics.json names them.")
    return notes
