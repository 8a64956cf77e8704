"""What a checkpoint has seen, kept as hashes so that it can be shared."""

import hashlib
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ppg2abp.data.dataset import Dataset

DIGEST_SAMPLING = 8  # one window in this many is remembered: enough to notice a copied record
MAX_DIGESTS = 100_000


def subject_hash(subject: str) -> str:
    """Return the short hash by which a checkpoint remembers a subject, in place of their id."""
    return hashlib.sha256(subject.encode()).hexdigest()[:16]


def hashes_by_subject(data: Dataset) -> dict[str, set[str]]:
    """Return, for each subject, the hashes of their id here and of their ids in other data sets."""
    records = data.having("accepted").records.drop_duplicates(["subject", "aliases"])
    found: dict[str, set[str]] = {}
    for subject, aliases in zip(records["subject"], records["aliases"], strict=True):
        found.setdefault(subject, set()).update(map(subject_hash, [subject, *aliases.split()]))
    return found


def time_spans(data: Dataset) -> tuple[dict[str, list[float]], dict[str, list[float]]]:
    """Return when each subject's records begin, and when they end, as [Unix time, visit].

    Either is NaN if any of the subject's records lacks it.
    """
    records = data.having("accepted").records
    starts = records.reindex(columns=["start_unix_s", "visit"]).set_axis(records["subject"])
    ends = starts.copy()
    ends["start_unix_s"] += records["windows"].to_numpy() * data.recipe.preprocess.window_s

    def by_subject(table: pd.DataFrame, how: str) -> dict[str, list[float]]:
        """Take each subject's `min` or `max` of each column, or NaN if any value is unknown."""
        found = table.groupby(level=0).agg(how).mask(table.isna().groupby(level=0).any())
        return dict(zip(found.index, found.to_numpy(float).tolist(), strict=True))

    return by_subject(starts, "min"), by_subject(ends, "max")


@dataclass
class Provenance:
    """Who and what a model was fitted on, so that an audit can find a leak.

    `subjects` trained the weights; `val_subjects` chose the epoch, calibration and intervals.
    `until` is the end of each one's `time_spans`, where anything is known of it. `personal` says
    that the model was declared to be for later sessions of those people. `outside` names the files
    of weights from other programs, whose subjects are not known.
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
        """Return the provenance of a model that has seen all that this one and `other` have.

        A subject's `until` is the later of the two, or NaN if either met them at an unknown time.
        """
        lists = {
            name: sorted({*own, *getattr(other, name)})
            for name, own in vars(self).items()
            if isinstance(own, list)
        }
        unknown = [np.nan, np.nan]
        ends = {
            name: [each.until.get(name, unknown) for each in (self, other) if each._has_met(name)]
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
        """Tell whether the subject with this hash took any part in fitting the model."""
        return name in self.until or name in self.subjects or name in self.val_subjects

    def _until_with(self, data: Dataset) -> dict[str, list[float]]:
        """Return until when the model has seen each subject, once it is fitted on `data` too.

        Each subject's hash maps to the [Unix time, visit number] at which their data ends, so that
        an audit can tell if a test session is later. Either is NaN if unknown for any of their
        data, and a subject with neither is left out.
        """
        met, until = {*self.subjects, *self.val_subjects}, dict(self.until)
        _, ends = time_spans(data)
        for subject, hashes in hashes_by_subject(data).items():
            for name in hashes:
                before = until.get(name, np.nan) if name in met else -np.inf
                until[name] = np.maximum(before, ends[subject]).tolist()
        return {name: end for name, end in until.items() if np.isfinite(end).any()}

    def after(self, train: Dataset, val: Dataset | None = None) -> "Provenance":
        """Return the provenance after fitting on `train` and `val` as well.

        What was seen before is kept: a fine-tuned model still knows its first subjects.
        """

        def hashes(known: list[str], data: Dataset | None) -> list[str]:
            """Return the `known` hashes with those of the subjects in `data`, sorted."""
            by_subject = hashes_by_subject(data) if data else {}
            return sorted(set(known).union(*by_subject.values()))

        is_simulated = bool(train.records["subject"].str.startswith("simulated-").any())
        return Provenance(
            data=sorted({*self.data, *train.records["source"].unique()}),
            subjects=hashes(self.subjects, train),
            val_subjects=hashes(self.val_subjects, val),
            digests=sorted({*self.digests, *train.digests(MAX_DIGESTS, DIGEST_SAMPLING).tolist()}),
            simulated=self.simulated or is_simulated,
            leaky=self.leaky or train.window_splits is not None,
            until=self._until_with(train.joined(val)),
            personal=self.personal or train.by_session,
            outside=self.outside,
        )
