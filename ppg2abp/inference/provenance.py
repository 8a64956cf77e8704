"""What a checkpoint has seen, kept as hashes so that it can be shared."""

import hashlib
from dataclasses import dataclass, field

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


@dataclass
class Provenance:
    """`subjects` trained the weights; `val_subjects` chose the epoch, calibration and intervals."""

    data: list[str] = field(default_factory=list)
    subjects: list[str] = field(default_factory=list)
    val_subjects: list[str] = field(default_factory=list)
    digests: list[int] = field(default_factory=list)
    simulated: bool = False
    leaky: bool = False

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
        )
