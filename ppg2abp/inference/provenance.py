"""What a checkpoint has seen, kept as hashes so that it can be shared."""

import hashlib
from dataclasses import dataclass, field

import pandas as pd

DIGEST_SAMPLING = 8  # one window in this many is remembered: enough to notice a copied record


def subject_hash(subject: str) -> str:
    return hashlib.sha256(subject.encode()).hexdigest()[:16]


@dataclass
class Provenance:
    """`val_subjects` chose the epoch and the intervals; `subjects` trained the weights."""

    data: list[str] = field(default_factory=list)
    subjects: list[str] = field(default_factory=list)
    val_subjects: list[str] = field(default_factory=list)
    digests: list[int] = field(default_factory=list)
    simulated: bool = False
    leaky: bool = False

    def after(self, train: pd.DataFrame, val: pd.DataFrame, leaky: bool) -> "Provenance":
        """With these windows added: a fine-tuned model still knows its first subjects."""

        def hashes(known: list[str], table: pd.DataFrame) -> list[str]:
            return sorted({*known, *map(subject_hash, table["subject"].unique())})

        digests = train["digest"][train["digest"] % DIGEST_SAMPLING == 0]
        data = sorted({*self.data, *train["source"].unique()})
        return Provenance(
            data,
            hashes(self.subjects, train),
            hashes(self.val_subjects, val),
            sorted({*self.digests, *digests.tolist()}),
            self.simulated
            or any(name.startswith("simulated-") for name in train["record"].unique()),
            self.leaky or leaky,
        )
