"""What a checkpoint has seen, kept as hashes so that it can be shared."""

import hashlib
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ppg2abp.data.dataset import Dataset

DIGEST_SAMPLING = 8  # one window in this many is remembered: enough to notice a copied record
MAX_DIGESTS = 100_000


def subject_hash(subject: str) -> str:
    return hashlib.sha256(subject.encode()).hexdigest()[:16]


def hashes_by_subject(data: Dataset) -> dict[str, set[str]]:
    """The hashes of each subject's name, and of their names in other data sets."""
    records = data.having("accepted").records.drop_duplicates(["subject", "aliases"])
    found: dict[str, set[str]] = {}
    for subject, aliases in zip(records["subject"], records["aliases"], strict=True):
        found.setdefault(subject, set()).update(map(subject_hash, [subject, *aliases.split()]))
    return found


def time_spans(data: Dataset) -> tuple[dict[str, list[float]], dict[str, list[float]]]:
    """Where each subject's records begin and end, as [Unix time, visit]. NaN is unknown."""
    records = data.having("accepted").records
    starts = records.reindex(columns=["start_unix_s", "visit"]).set_axis(records["subject"])
    ends = starts.copy()
    ends["start_unix_s"] += records["windows"].to_numpy() * data.recipe.preprocess.window_s

    def by_subject(table: pd.DataFrame, how: str) -> dict[str, list[float]]:
        found = table.groupby(level=0).agg(how).mask(table.isna().groupby(level=0).any())
        return dict(zip(found.index, found.to_numpy(float).tolist(), strict=True))

    return by_subject(starts, "min"), by_subject(ends, "max")


@dataclass
class Provenance:
    """`subjects` trained the weights; `val_subjects` chose the epoch, calibration and intervals.

    `until` is the end of each one's `time_spans`, where anything is known of it. `personal` says
    that the model was declared to be for later sessions of those people.
    `outside` names the files of weights from other programs, whose subjects are not known.
    """

    data: list[str] = field(default_factory=list)
    subjects: list[str] = field(default_factory=list)
    val_subjects: list[str] = field(default_factory=list)
    digests: list[int] = field(default_factory=list)
    simulated: bool = False
    leaky: bool = False
    until: dict[str, list[float]] = field(default_factory=dict)
    personal: bool = False
    outside: list[str] = field(default_factory=list)

    def joined(self, other: "Provenance") -> "Provenance":
        """What either has seen."""
        lists = {
            name: sorted({*own, *getattr(other, name)})
            for name, own in vars(self).items()
            if isinstance(own, list)
        }
        ends = {
            name: [p.until.get(name, [np.nan] * 2) for p in (self, other) if p._has_met(name)]
            for name in {*self.until, *other.until}
        }
        return Provenance(
            simulated=self.simulated or other.simulated,
            leaky=self.leaky or other.leaky,
            until={name: np.max(each, axis=0).tolist() for name, each in ends.items()},
            personal=self.personal or other.personal,
            **lists,
        )

    def _has_met(self, name: str) -> bool:
        return name in self.until or name in self.subjects or name in self.val_subjects

    def _until(self, data: Dataset) -> dict[str, list[float]]:
        met, until = {*self.subjects, *self.val_subjects}, dict(self.until)
        ends = time_spans(data)[1]
        for subject, hashes in hashes_by_subject(data).items():
            for name in hashes:
                before = until.get(name, np.nan) if name in met else -np.inf
                until[name] = np.maximum(before, ends[subject]).tolist()
        return {name: end for name, end in until.items() if np.isfinite(end).any()}

    def after(self, train: Dataset, val: Dataset | None = None) -> "Provenance":
        """With these added: a fine-tuned model still knows its first subjects."""

        def hashes(known: list[str], data: Dataset | None) -> list[str]:
            return sorted(set(known).union(*hashes_by_subject(data).values() if data else ()))

        return Provenance(
            sorted({*self.data, *train.records["source"].unique()}),
            hashes(self.subjects, train),
            hashes(self.val_subjects, val),
            sorted({*self.digests, *train.digests(MAX_DIGESTS, DIGEST_SAMPLING).tolist()}),
            self.simulated or bool(train.records["subject"].str.startswith("simulated-").any()),
            self.leaky or train.window_splits is not None,
            self._until(train.joined(val)),
            self.personal or train.by_session,
            self.outside,
        )
