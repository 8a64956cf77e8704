"""The leak audit: has a model met the people or the windows that it is scored on?"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ppg2abp.data.dataset import Dataset
from ppg2abp.errors import Note
from ppg2abp.inference.provenance import Provenance, hashes_by_subject, time_spans

MAX_DIGESTS = 1_000_000
LISTS = (
    *("shared_subjects", "checkpoint_training_subjects", "checkpoint_val_subjects"),
    "personal_subjects",
)


@dataclass
class People:
    """Subjects with the hashes of their names, and the digests of their windows.

    `begin` and `end` are their `time_spans`, only where personal models have been declared.
    """

    hashes: dict[str, set[str]]
    digests: np.ndarray
    begin: dict[str, list[float]] = field(default_factory=dict)
    end: dict[str, list[float]] = field(default_factory=dict)

    @classmethod
    def of(cls, data: Dataset) -> "People":
        spans = time_spans(data) if data.by_session else ({}, {})
        return cls(hashes_by_subject(data), data.digests(MAX_DIGESTS), *spans)

    def among(self, hashes: Any) -> list[str]:
        known = set(hashes)
        return [subject for subject, own in self.hashes.items() if own & known]

    def follows(self, subject: str, until: Mapping[str, list[float]]) -> bool:
        """Whether all of a subject's windows come after `until`, which is keyed by hash."""
        ends = [until[name] for name in self.hashes[subject] if name in until]
        if not ends or subject not in self.begin:
            return False
        gap_s, visits = np.min(np.subtract(self.begin[subject], ends), axis=0)
        return bool(gap_s >= 0 if np.isfinite(gap_s) else visits > 0)


def audit(
    scored: People, train: People | None, provenance: Provenance, is_val: bool = False
) -> dict[str, Any]:
    """One model in one fold. `train` is the data's own training split, if the model had it.

    Scoring the val split is no leak for having chosen the model: that is its purpose. Nor is
    having met a person before their scored sessions, where that is declared: it is personal.
    """
    train, personal = train or People({}, np.zeros(0, np.int64)), set[str]()

    def too_late(hashes: Any, until: Mapping[str, list[float]]) -> list[str]:
        met = scored.among(hashes)
        earlier = {subject for subject in met if scored.follows(subject, until)}
        personal.update(earlier)
        return [subject for subject in met if subject not in earlier]

    trained = {name: end for who, end in train.end.items() for name in train.hashes[who]}
    shared = sorted(too_late(set().union(*train.hashes.values()), trained))
    seen = too_late(provenance.subjects, provenance.until)
    val = too_late(set(provenance.val_subjects) - set(provenance.subjects), provenance.until)
    copies = np.isin(scored.digests, train.digests) | np.isin(scored.digests, provenance.digests)
    count = len(scored.hashes)
    findings = {
        f"{len(shared)} of {count} scored subjects are also in the train split.": shared,
        f"The checkpoint was trained on {len(seen)} of the {count} scored subjects.": seen,
        f"{len(val)} scored subject(s) were the checkpoint's val split.": val and not is_val,
        f"At least {copies.sum()} scored windows are copies of training windows.": copies.any(),
        "The checkpoint was trained on a window-level split.": provenance.leaky,
    }
    leaks = [text for text, found in findings.items() if found]
    if scored.begin and (shared or seen):
        leaks.append("Their scored sessions are not shown to come after those trained on.")
    return {
        "leak": bool(leaks),
        "findings": leaks,
        **dict(zip(LISTS, (shared, seen, val, sorted(personal)), strict=True)),
        "duplicate_windows": int(copies.sum()),
        "repeated_scored_windows": len(scored.digests) - len(np.unique(scored.digests)),
    }


def combined(
    folds: Sequence[Mapping[str, dict[str, Any]]], model: str | None
) -> tuple[dict[str, Any], list[Note]]:
    """Each fold's audits by model, as metrics.json's `audit` and as notes.

    `leak` and the details are those of `model`, or if that is None, of every model.
    """
    own = [found for fold in folds for name, found in fold.items() if model in (None, name)]
    texts: dict[str, dict[str, None]] = {}
    for number, fold in enumerate(folds):
        for name, found in fold.items():
            place = [name] * (name != model) + [f"fold {number}"] * (len(folds) > 1 and bool(model))
            start = f"LEAK in {', '.join(place)}" if place else "LEAK"
            texts.setdefault(name, {}).update({f"{start}: {t}": None for t in found["findings"]})
    whole = {
        "leak": any(found["leak"] for found in own),
        "findings": list(dict.fromkeys(text for found in own for text in found["findings"])),
        **{key: sorted({name for found in own for name in found[key]}) for key in LISTS},
        **{
            key: sum(max(found[key] for found in fold.values()) for fold in folds)
            if model is None
            else sum(found[key] for found in own)
            for key in ("duplicate_windows", "repeated_scored_windows")
        },
        "models": [name for name, found in texts.items() if found],
        "folds": [
            {"leak": bool(leaks), "findings": leaks}
            for fold in folds
            for leaks in [{name: f["findings"] for name, f in fold.items() if f["leak"]}]
        ],
    }
    return whole, [Note("leak", text) for found in texts.values() for text in list(found)[:10]]
