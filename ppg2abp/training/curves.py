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


class Relay(DummyLogger):
    """The Trainer's logger. Each stage has a Trainer of its own, whose steps start from 0."""

    def __init__(self, curves: "Curves") -> None:
        super().__init__()
        self.curves = curves

    @property
    def experiment(self) -> Any:
        return self.curves.dashboard.experiment

    def log_metrics(self, metrics: Mapping[str, float], step: int | None = None) -> None:
        self.curves.note(metrics)


class Curves(Callback):
    """Writes `table` after each epoch. `dashboard` gets its rows, and all else that is logged.

    Its steps count through the whole run. A resumed run sends the earlier epochs again.
    """

    def __init__(self, table: Path, state: Path, dashboard: Logger | None = None) -> None:
        self.table, self.saved = table, state
        self.dashboard: Any = DummyLogger() if dashboard is None else dashboard
        self.rows: list[dict[str, Any]] = json.loads(state.read_text()) if state.is_file() else []
        self.points: list[tuple[int, Values]] = []  # what this epoch has logged besides its row
        self.lr, self.resent_step = 0.0, -1
        for number, row in enumerate(self.rows):
            file = self._points_file(number)
            for step, values in json.loads(file.read_text()) if file.is_file() else []:
                self._send(step, row["phase"], values)
            self._send_row(row)
        if self.rows:
            self.resent_step = self.rows[-1]["step"]
            write_csv(self.table, pd.DataFrame(self.rows), decimals=8)

    def _points_file(self, row: int) -> Path:
        return self.saved.with_stem(f"{self.saved.stem}{row}")

    def _send(self, step: int, phase: str, values: Values) -> None:
        if step > self.resent_step:
            prefix = phase and f"{phase}/"
            named = {prefix + name: value for name, value in values.items() if value is not None}
            self.dashboard.log_metrics(named, step)

    def _send_row(self, row: dict[str, Any]) -> None:
        self._send(row["step"], row["phase"], {name: row[name] for name in row if "/" in name})

    def setup(self, trainer: Trainer, module: Any, stage: str) -> None:
        self.trainer, self.prefix, self.phase = trainer, module.prefix, module.prefix.rstrip("/")
        self.first_step = max((r["step"] for r in self.rows if r["phase"] != self.phase), default=0)

    def note(self, metrics: Mapping[str, float]) -> None:
        """Send what the epoch's row will not hold."""
        in_row = ["epoch", *(name for name in self.trainer.callback_metrics if "/" in name)]
        values = {
            k.removeprefix(self.prefix): float(v) for k, v in metrics.items() if k not in in_row
        }
        if values:
            self.points.append((step := self.first_step + self.trainer.global_step, values))
            self._send(step, self.phase, values)

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:
        self.lr = trainer.optimizers[0].param_groups[0]["lr"]

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        phase, epoch = self.phase, trainer.current_epoch + 1
        # An epoch is repeated if its checkpoint was not yet written when the run was killed.
        self.rows = [row for row in self.rows if row["phase"] != phase or row["epoch"] < epoch]
        values = {
            name.removeprefix(self.prefix): float(value)
            for name, value in trainer.callback_metrics.items()
        }
        where = {"step": self.first_step + trainer.global_step, "phase": phase, "epoch": epoch}
        if self.points:
            write_json(self._points_file(len(self.rows)), self.points)
        self.rows, self.points = [*self.rows, where | {"train/lr": self.lr} | values], []
        write_json(self.saved, self.rows)
        write_csv(self.table, pd.DataFrame(self.rows), decimals=8)
        self._send_row(self.rows[-1])


class EpochLines(Callback):
    """A line of progress for each epoch."""

    def __init__(self, say: Callable[[str], None]) -> None:
        self.say = say

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        logged = {
            name.removeprefix(module.prefix): float(value)
            for name, value in trainer.callback_metrics.items()
        }
        line = f"{module.prefix.replace('/', ' ')}epoch {trainer.current_epoch + 1}"
        line += f" of {trainer.max_epochs}: loss {logged.get('train/loss', float('nan')):.3f}"
        for label, name in (("SBP", "sbp"), ("DBP", "dbp"), ("waveform", "waveform")):
            if mae := logged.get(f"val/{name}_mae"):
                line += f", val {label} {mae:.1f} (mean {logged[f'val/{name}_mae_mean']:.1f})"
        self.say(line)
