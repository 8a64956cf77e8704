"""The leak audit: has the model met the people or the windows that it is scored on?"""

from typing import Any

import pandas as pd

from ppg2abp.inference.provenance import Provenance, subject_hash


def audit(scored: pd.DataFrame, train: pd.DataFrame, provenance: Provenance) -> dict[str, Any]:
    """`scored` and `train` are accepted windows; `train` is the data set's own training split."""
    subjects = [str(subject) for subject in scored["subject"].unique()]
    trained, tuned = set(provenance.subjects), set(provenance.val_subjects)
    shared = sorted(set(subjects) & set(train["subject"].unique()))
    seen = [subject for subject in subjects if subject_hash(subject) in trained]
    val = [subject for subject in subjects if subject_hash(subject) in tuned - trained]
    digest = scored["digest"]
    duplicates = int((digest.isin(train["digest"]) | digest.isin(provenance.digests)).sum())
    findings = {
        f"{len(shared)} of {len(subjects)} scored subjects are also in the train split.": shared,
        f"The checkpoint was trained on {len(seen)} of the {len(subjects)} scored subjects.": seen,
        f"At least {duplicates} scored windows are copies of training windows.": duplicates,
        "The checkpoint was trained on a window-level split.": provenance.leaky,
    }
    leaks = [text for text, found in findings.items() if found]
    return {
        "leak": bool(leaks),
        "findings": leaks,
        "shared_subjects": shared,
        "checkpoint_training_subjects": seen,
        "checkpoint_val_subjects": val,
        "duplicate_windows": duplicates,
        "repeated_scored_windows": int(digest.duplicated().sum()),
    }
