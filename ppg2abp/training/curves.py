"""Training curves: a row an epoch, for every stage and member, kept across a resume."""

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd
from lightning import Callback, Trainer
from lightning.pytorch.loggers.logger import DummyLogger, Logger

from ppg2abp.files import write_csv, write_json

Values = dict[str, float]


class EpochCallback(Callback):
    """A callback that reads what was logged in the epoch that has just ended."""

    validated = False

    def on_train_epoch_start(self, *_: Any) -> None:
        """Note that the new epoch has not been validated yet."""
        self.validated = False

    def on_validation_end(self, *_: Any) -> None:
        """Note that the val figures now belong to this epoch."""
        self.validated = True

    def epoch_figures(self, trainer: Trainer, prefix: str) -> Values:
        """Return this epoch's logged figures, without the stage's `prefix` in their names.

        Lightning keeps the last val figures, which are left out if they are an earlier epoch's.
        """
        logged = {k.removeprefix(prefix): float(v) for k, v in trainer.callback_metrics.items()}
        return {k: v for k, v in logged.items() if self.validated or not k.startswith("val/")}


class CurvesLogger(DummyLogger):
    """The Trainer's logger, which hands everything to `Curves`.

    Each stage has a Trainer of its own whose steps start from 0, so none may log to the dashboard.
    """

    def __init__(self, curves: "Curves") -> None:
        super().__init__()
        self.curves = curves

    @property
    def experiment(self) -> Any:
        """The dashboard's own writer or run, for callbacks that log to it directly."""
        return self.curves.dashboard.experiment

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        """Hand a step's figures to the curves, which number the steps through the whole run."""
        self.curves.add_step_figures(metrics)


class Curves(EpochCallback):
    """Writes the CSV file `table` after each epoch, and sends its rows to the `dashboard`.

    The dashboard also gets the figures of single steps. Steps count through the whole run, whose
    stages and members are its phases. The JSON file `state` keeps the rows for a resume.
    """

    def __init__(self, table: Path, state: Path, dashboard: Logger | None = None) -> None:
        """Start with the rows that an interrupted run has left in `state`, if any."""
        self.table, self.state_file = table, state
        self.dashboard: Any = DummyLogger() if dashboard is None else dashboard
        self.rows: list[dict[str, Any]] = json.loads(state.read_text()) if state.is_file() else []
        self.step_figures: list[tuple[int, Values]] = []  # of this epoch
        self.lr = 0.0
        self.resumed_after_step = self.rows[-1]["step"] if self.rows else -1
        if self.rows:
            write_csv(self.table, pd.DataFrame(self.rows), decimals=8)

    def send_earlier_epochs(self) -> None:
        """Send what was logged before a resume, for a dashboard that starts empty."""
        for number, row in enumerate(self.rows):
            file = self._step_figures_file(number)
            for step, values in json.loads(file.read_text()) if file.is_file() else []:
                self._send(step, row["phase"], values)
            self._send_row(row)

    def _step_figures_file(self, row: int) -> Path:
        """Return where the figures of single steps are kept for the epoch in this row."""
        return self.state_file.with_stem(f"{self.state_file.stem}{row}")

    def _send(self, step: int, phase: str, values: Values) -> None:
        """Log the known values to the dashboard, under the phase's name if it has one."""
        prefix = f"{phase}/" if phase else ""
        named = {prefix + name: value for name, value in values.items() if value is not None}
        self.dashboard.log_metrics(named, step)

    def _send_row(self, row: dict[str, Any]) -> None:
        """Log a row's figures, which are the columns with names such as train/loss."""
        self._send(row["step"], row["phase"], {name: row[name] for name in row if "/" in name})

    def setup(self, trainer: Trainer, task: Any, stage: str) -> None:
        """Start a phase, whose steps follow those of all the others."""
        self.trainer, self.prefix, self.phase = trainer, task.prefix, task.prefix.rstrip("/")
        other_phases = [row["step"] for row in self.rows if row["phase"] != self.phase]
        self.first_step = max(other_phases, default=0)

    def add_step_figures(self, metrics: Mapping[str, float]) -> None:
        """Keep and send the logged values that the epoch's row will not hold."""
        in_row = ["epoch", *(name for name in self.trainer.callback_metrics if "/" in name)]
        values = {
            k.removeprefix(self.prefix): float(v) for k, v in metrics.items() if k not in in_row
        }
        if values:
            step = self.first_step + self.trainer.global_step
            self.step_figures.append((step, values))
            if step > self.resumed_after_step:
                self._send(step, self.phase, values)

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:
        """Note the learning rate of this step. An epoch's row shows that of its last."""
        self.lr = trainer.optimizers[0].param_groups[0]["lr"]

    def on_train_epoch_end(self, trainer: Trainer, task: Any) -> None:
        """Add the epoch's row, write the files, and send the row unless it was sent before."""
        phase, epoch = self.phase, trainer.current_epoch + 1
        # An epoch is repeated if its checkpoint was not yet written when the run was killed.
        self.rows = [row for row in self.rows if row["phase"] != phase or row["epoch"] < epoch]
        row = {"step": self.first_step + trainer.global_step, "phase": phase, "epoch": epoch}
        row |= {"train/lr": self.lr} | self.epoch_figures(trainer, self.prefix)
        if self.step_figures:
            write_json(self._step_figures_file(len(self.rows)), self.step_figures)
        self.rows, self.step_figures = [*self.rows, row], []
        write_json(self.state_file, self.rows)
        write_csv(self.table, pd.DataFrame(self.rows), decimals=8)
        if self.first_step + trainer.global_step > self.resumed_after_step:
            self._send_row(row)


class EpochLines(EpochCallback):
    """Says a line of progress after each epoch."""

    def __init__(self, say: Callable[[str], None]) -> None:
        self.say = say

    def on_train_epoch_end(self, trainer: Trainer, task: Any) -> None:
        """Say the loss, and each val MAE beside that of guessing the training mean."""
        figures = self.epoch_figures(trainer, task.prefix)
        line = f"{task.prefix.replace('/', ' ')}epoch {trainer.current_epoch + 1}"
        line += f" of {trainer.max_epochs}: loss {figures.get('train/loss', float('nan')):.3f}"
        for label, name in (("SBP", "sbp"), ("DBP", "dbp"), ("waveform", "waveform")):
            if mae := figures.get(f"val/{name}_mae"):
                line += f", val {label} {mae:.1f} (mean {figures[f'val/{name}_mae_mean']:.1f})"
        self.say(line)
