"""The leak audit: has a model met the people or the windows that it is scored on?"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ppg2abp.data.dataset import Dataset
from ppg2abp.errors import Note
from ppg2abp.inference.provenance import Provenance, hashes_by_subject, time_spans

MAX_DIGESTS = 1_000_000
MAX_NOTES = 10  # for each model
SUBJECT_LISTS = (
    "shared_subjects",
    "checkpoint_training_subjects",
    "checkpoint_val_subjects",
    "personal_subjects",
)
WINDOW_COUNTS = ("duplicate_windows", "repeated_scored_windows")
Audit = dict[str, Any]
#: For each fold, the audit of each model by its name.
FoldAudits = Sequence[Mapping[str, Audit]]


@dataclass
class People:
    """Subjects with the hashes of their names, and the digests of their windows.

    `begin` and `end` say when each subject's windows begin and end, as [unix time, visit number].
    They are filled in only where personal models have been declared.
    """

    hashes: dict[str, set[str]]
    digests: np.ndarray
    begin: dict[str, list[float]] = field(default_factory=dict)
    end: dict[str, list[float]] = field(default_factory=dict)

    @classmethod
    def of(cls, data: Dataset) -> "People":
        """Collect a data set's hashed subject names and window fingerprints, to check for leaks.

        The leak audit looks for them among those that a model was trained on. If the data is split
        by session, it also needs to know when each subject's windows begin and end.
        """
        begin, end = time_spans(data) if data.by_session else ({}, {})
        return cls(hashes_by_subject(data), data.digests(MAX_DIGESTS), begin, end)

    def begins_after(self, subject: str, trained_until: Mapping[str, list[float]]) -> bool:
        """Tell whether all of a subject's windows come after those that a model was trained on.

        `trained_until` has the end of those, as [unix time, visit number] by the hash of a name.
        The clock decides where both times are known, and otherwise the visit's number.
        """
        ends = [trained_until[name] for name in self.hashes[subject] if name in trained_until]
        if not ends or subject not in self.begin:
            return False
        gap_s, gap_visits = np.min(np.subtract(self.begin[subject], ends), axis=0)
        return bool(gap_s >= 0 if np.isfinite(gap_s) else gap_visits > 0)

    def met_by_model(
        self, trained_hashes: Iterable[str], trained_until: Mapping[str, list[float]]
    ) -> tuple[list[str], list[str]]:
        """List the subjects that a model was trained on, as (leaked, personal).

        A subject is personal, and no leak, if the model had only their earlier sessions.
        `trained_hashes` are the hashed names of its training subjects, and `trained_until` says
        when the training windows of each one end.
        """
        trained = set(trained_hashes)
        leaked, personal = [], []
        for subject, hashes in self.hashes.items():
            if not hashes & trained:
                continue
            if self.begins_after(subject, trained_until):
                personal.append(subject)
            else:
                leaked.append(subject)
        return leaked, personal


def audit(
    scored: People, train: People | None, provenance: Provenance, is_val: bool = False
) -> Audit:
    """Look for leaks between the scored people and what one model, in one fold, has met.

    `train` is the data's own training split, if the model had it, and `provenance` is what its
    checkpoint records. Scoring the val split (`is_val`) is no leak for having chosen the model:
    that is its purpose. Nor is having met a person's earlier sessions, where that is declared.
    """
    train = train or People({}, np.zeros(0, np.int64))
    train_hashes = set().union(*train.hashes.values())
    train_until = {
        name: end for subject, end in train.end.items() for name in train.hashes[subject]
    }
    only_val = set(provenance.val_subjects) - set(provenance.subjects)
    shared, personal_shared = scored.met_by_model(train_hashes, train_until)
    trained, personal_trained = scored.met_by_model(provenance.subjects, provenance.until)
    val, personal_val = scored.met_by_model(only_val, provenance.until)
    is_copy = np.isin(scored.digests, train.digests) | np.isin(scored.digests, provenance.digests)

    findings, count = [], len(scored.hashes)
    if shared:
        findings.append(f"{len(shared)} of {count} scored subjects are also in the train split.")
    if trained:
        findings.append(
            f"The checkpoint was trained on {len(trained)} of the {count} scored subjects."
        )
    if val and not is_val:
        findings.append(f"{len(val)} scored subject(s) were the checkpoint's val split.")
    if is_copy.any():
        findings.append(f"At least {is_copy.sum()} scored windows are copies of training windows.")
    if provenance.leaky:
        findings.append("The checkpoint was trained on a window-level split.")
    if scored.begin and (shared or trained):
        findings.append("Their scored sessions are not shown to come after those trained on.")
    return {
        "leak": bool(findings),
        "findings": findings,
        "shared_subjects": sorted(shared),
        "checkpoint_training_subjects": trained,
        "checkpoint_val_subjects": val,
        "personal_subjects": sorted({*personal_shared, *personal_trained, *personal_val}),
        "duplicate_windows": int(is_copy.sum()),
        "repeated_scored_windows": len(scored.digests) - len(np.unique(scored.digests)),
    }


def _leak_texts(folds: FoldAudits, name: str, headline: str | None) -> list[str]:
    """Write a warning for each sign that the model `name` was trained on what it is scored on.

    `folds` has each fold's audits by model. `headline` is the model that the run is about, if any.
    Its name is left out of the warnings, and only a run that has one names the fold.
    """
    texts = []
    for number, fold in enumerate(folds):
        if name not in fold:
            continue
        place = [] if name == headline else [name]
        if headline and len(folds) > 1:
            place.append(f"fold {number}")
        start = f"LEAK in {', '.join(place)}" if place else "LEAK"
        texts += [f"{start}: {finding}" for finding in fold[name]["findings"]]
    return list(dict.fromkeys(texts))


def _merged(folds: Sequence[Sequence[Audit]]) -> Audit:
    """Merge the checks for training data among the scored data, a list for each fold, into one.

    Findings and subjects are listed once each, and counts of copied windows are added up. The
    models of a fold share its windows, so a fold adds only its largest count.
    """
    audits = [each for fold in folds for each in fold]
    merged = {
        "leak": any(each["leak"] for each in audits),
        "findings": list(dict.fromkeys(text for each in audits for text in each["findings"])),
    }
    for key in SUBJECT_LISTS:
        merged[key] = sorted({subject for each in audits for subject in each[key]})
    for key in WINDOW_COUNTS:
        merged[key] = sum(max((each[key] for each in fold), default=0) for fold in folds)
    return merged


def _fold_findings(fold: Mapping[str, Audit]) -> Audit:
    """Say whether any model of a fold was trained on what it is scored on, and list the signs."""
    findings = {name: each["findings"] for name, each in fold.items() if each["leak"]}
    return {"leak": bool(findings), "findings": findings}


def combined(folds: FoldAudits, model: str | None) -> tuple[Audit, list[Note]]:
    """Combine every fold's and model's checks for training data among the scored data.

    Returns metrics.json's `audit`, and the warnings to show. `leak` and the details are those of
    `model`, or if that is None, of every model. `models` names all that have a leak.
    """
    names = dict.fromkeys(name for fold in folds for name in fold)
    texts = {name: _leak_texts(folds, name, model) for name in names}
    chosen = [[fold[name] for name in fold if model is None or name == model] for fold in folds]
    whole = _merged(chosen) | {
        "models": [name for name in names if texts[name]],
        "folds": [_fold_findings(fold) for fold in folds],
    }
    return whole, [Note("leak", text) for name in names for text in texts[name][:MAX_NOTES]]
