"""The one fold runner. `train`, `compare` and `adapt` all get their checkpoints from it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ppg2abp.data.partition import Fold
from ppg2abp.inference.checkpoint import Checkpoint, load_checkpoint
from ppg2abp.inference.provenance import Provenance
from ppg2abp.inference.tensor_files import is_intact
from ppg2abp.inference.trust import Trust
from ppg2abp.models.estimator import Estimator
from ppg2abp.training.fit import fit_weights, make_checkpoints, member_folds
from ppg2abp.training.settings import Training

if TYPE_CHECKING:  # Lightning is slow to import, and regressions do without it
    from ppg2abp.training.loop import Loop

FINISHED_FILE = "fitted.ckpt"


@dataclass
class FoldResult:
    """The checkpoint that was fitted on a fold.

    With `training.folds`, `members` has each inner fold, and a checkpoint that has not met that
    fold's test subjects.
    """

    checkpoint: Checkpoint
    members: list[tuple[Fold, Checkpoint]]


@dataclass(frozen=True)
class FoldRunner:
    """Fits one model on any fold: first its weights, then its calibration and intervals.

    `start` is the model before fitting, and `config` what builds it. `earlier` is the checkpoint
    that `start` came from, if it is being fine-tuned.
    """

    config: Mapping[str, Any]
    start: Estimator
    settings: Training
    earlier: Checkpoint | None = None
    trust: Trust = None
    say: Callable[[str], None] = lambda _: None

    def run(self, fold: Fold, folder: Path, loop: "Loop | None") -> FoldResult:
        """Fit on the fold's train and val parts, going on from what `folder` already holds.

        Only a network needs a training `loop`, on whose device it is then calibrated and left.
        """
        if self._is_finished(fold, folder, loop):
            self.say(f"Already fitted: {folder / FINISHED_FILE}")
            return self._load(fold, folder, loop.device if loop else "cpu")
        fitted = fit_weights(self.start, fold, self.settings, loop)
        if loop:
            fitted.estimator.to(loop.device)  # Lightning has moved it back to the CPU
        self.say("Fitting the calibration and the intervals")
        seen = self.earlier.provenance if self.earlier else Provenance()
        checkpoint, members = make_checkpoints(
            self.config, fitted, self.settings, seen, self.earlier
        )
        for number, (_, member) in enumerate(members):
            member.save(_member_file(folder, number))
        checkpoint.save(folder / FINISHED_FILE)
        return FoldResult(checkpoint, members)

    def assist(self, fold: Fold, folder: Path, loop: "Loop") -> None:
        """Take part in the training, as a further process of a distributed run. Write nothing."""
        if not self._is_finished(fold, folder, loop):
            fit_weights(self.start, fold, self.settings, loop)

    def _is_finished(self, fold: Fold, folder: Path, loop: "Loop | None") -> bool:
        """Say whether `folder` holds all of this fold's checkpoints, undamaged."""
        if loop:
            loop.wait_for_all_processes()  # the first one may still be clearing the folder
        count = len(member_folds(fold, self.settings))
        files = [folder / FINISHED_FILE, *(_member_file(folder, n) for n in range(count))]
        finished = all(map(is_intact, files))
        if loop:
            loop.wait_for_all_processes()  # each must have looked before the first one moves on
        return finished

    def _load(self, fold: Fold, folder: Path, device: Any) -> FoldResult:
        """Read the checkpoints that an interrupted run had already written to `folder`."""
        members = [
            (inner, load_checkpoint(_member_file(folder, number), self.trust))
            for number, inner in enumerate(member_folds(fold, self.settings))
        ]
        whole = load_checkpoint(folder / FINISHED_FILE, self.trust)
        for checkpoint in (whole, *(member for _, member in members)):
            checkpoint.estimator.to(device)
        return FoldResult(whole, members)


def _member_file(folder: Path, number: int) -> Path:
    """Return where the checkpoint of the inner fold with this number is kept."""
    return folder / f"member{number}-{FINISHED_FILE}"
