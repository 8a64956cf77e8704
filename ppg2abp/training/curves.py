"""Training curves: a row an epoch, for every stage and member, kept across a resume."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
from lightning import Callback, Trainer

from ppg2abp.files import write_csv, write_json

#: Takes the optimiser steps of the whole run so far, and the values by their full names.
Sink = Callable[[int, dict[str, float]], None]


class Curves(Callback):
    """Writes `table` after each epoch, and passes each row to `sink` once, in order of step."""

    def __init__(self, table: Path, state: Path, sink: Sink) -> None:
        self.table, self.saved, self.sink = table, state, sink
        self.rows: list[dict[str, Any]] = json.loads(state.read_text()) if state.is_file() else []
        self.sent_step = 0
        self.lr = 0.0
        self._publish()

    def on_train_batch_start(self, trainer: Trainer, *_: Any) -> None:
        self.lr = trainer.optimizers[0].param_groups[0]["lr"]

    def on_train_epoch_end(self, trainer: Trainer, module: Any) -> None:
        phase, epoch = module.prefix.rstrip("/"), trainer.current_epoch + 1
        # An epoch is repeated if its checkpoint was not yet written when the run was killed.
        self.rows = [row for row in self.rows if row["phase"] != phase or row["epoch"] < epoch]
        earlier = max((row["step"] for row in self.rows if row["phase"] != phase), default=0)
        values = {
            name.removeprefix(module.prefix): float(value)
            for name, value in trainer.callback_metrics.items()
        }
        where = {"step": earlier + trainer.global_step, "phase": phase, "epoch": epoch}
        self.rows.append(where | {"train/lr": self.lr} | values)
        write_json(self.saved, self.rows)
        self._publish()

    def _publish(self) -> None:
        if self.rows:
            write_csv(self.table, pd.DataFrame(self.rows), decimals=8)
        for row in self.rows:
            if row["step"] > self.sent_step:
                self.sent_step, prefix = row["step"], row["phase"] and f"{row['phase']}/"
                values = {prefix + k: v for k, v in row.items() if "/" in k and v is not None}
                self.sink(row["step"], values)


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
