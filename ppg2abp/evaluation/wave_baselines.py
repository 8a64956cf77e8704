"""Where the baseline `average_beat` is fitted, and which fit each scored window gets."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ppg2abp.data.dataset import Dataset
from ppg2abp.dsp.arterial import INDICES
from ppg2abp.dsp.rows import evenly_spaced
from ppg2abp.dsp.windows import Windows
from ppg2abp.evaluation.waveform import BaselineWaves
from ppg2abp.models.average_beat import AverageBeat

LISTED_WINDOWS = 100_000
BEAT_WINDOWS = 1500  # the most that an average beat is fitted on
COHORT_FOLDS = 10  # with more people than this, several are left out at a time
#: It draws the baseline for some rows of the windows, or returns None if nothing was fitted.
DrawAverageBeat = Callable[[Windows, slice], BaselineWaves | None]


def labelled_windows(data: Dataset, columns: Sequence[str] | None = None) -> Windows:
    """Read the accepted windows that have a reference; of very large data, some records' only."""
    return data.sample(LISTED_WINDOWS).accepted(columns).labelled()


def fit_average_beat(train: Dataset) -> AverageBeat | None:
    """Fit the average beat on windows from all over the data, if it has an arterial wave."""
    if not (usable := train.having("usable")):
        return None
    windows = labelled_windows(usable, ["ref_sbp"])
    assert windows.abp is not None
    return AverageBeat.fit(windows.abp[evenly_spaced(len(windows), BEAT_WINDOWS)], windows.fs_hz)


@dataclass
class AverageBeats:
    """One average beat, or one for each fold. `fold_of` is indexed by the windows' `column`."""

    beats: Sequence[AverageBeat]
    column: str = ""
    fold_of: pd.Series | None = None

    @classmethod
    def by(
        cls, column: str, fold_of: pd.Series, beats: Sequence[AverageBeat | None]
    ) -> "AverageBeats | None":
        """Join the beats of several folds, or return None unless every fold has one."""
        fitted = [beat for beat in beats if beat]
        return cls(fitted, column, fold_of) if len(fitted) == len(beats) else None

    @classmethod
    def of_other_people(cls, data: Dataset) -> "AverageBeats | None":
        """Give each person the average beat of the others, where nobody has trained."""
        fold_of = pd.Series(np.arange(len(data.subjects)) % COHORT_FOLDS, data.subjects)
        fold = data.records["subject"].map(fold_of)
        beats = [fit_average_beat(data.where(fold != number)) for number in fold_of.unique()]
        return cls.by("subject", fold_of, beats)

    def __call__(self, windows: Windows, rows: slice) -> BaselineWaves:
        """Draw the baseline for these rows. A window of no fold is never scored, and gets any."""
        ppg = windows.ppg[rows]
        fold = np.zeros(len(ppg), int)
        if self.fold_of is not None:
            keys = windows.table[self.column].to_numpy()[rows]
            fold = self.fold_of.reindex(keys, fill_value=0).to_numpy()
        drawn = BaselineWaves(np.empty_like(ppg), np.empty((len(ppg), len(INDICES))))
        for number in np.unique(fold):
            beat, own = self.beats[number], fold == number
            drawn.waves[own] = beat.draw(ppg[own], windows.fs_hz)
            drawn.indices[own] = [beat.indices.get(name, np.nan) for name in INDICES]
        return drawn
