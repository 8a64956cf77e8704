"""Where a training run is shown: nowhere but its folder, TensorBoard, or Weights & Biases."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
import yaml
from lightning.pytorch.loggers import TensorBoardLogger, WandbLogger
from matplotlib.figure import Figure

from ppg2abp.errors import UserError, require, unknown
from ppg2abp.evaluation.scores import Scores
from ppg2abp.experiments.progress import say
from ppg2abp.experiments.run_record import errors_table
from ppg2abp.experiments.settings import Config
from ppg2abp.files import plain, write_text
from ppg2abp.reports.error_plots import bland_altman, waveforms
from ppg2abp.training.curves import Curves, CurvesLogger
from ppg2abp.training.diagnostics import Diagnostics
from ppg2abp.training.loop import Loop

UNSENT = ("offline", "dryrun", "disabled")  # wandb's modes that reach no server


class Dashboard:
    """`logger=csv`: the run's folder already holds everything. Subclasses show it elsewhere."""

    def __init__(self, settings: dict[str, Any]) -> None:
        """Fail here if a package or a setting is missing, before any work is done."""
        self.settings = settings
        self.logger: Any = None  # one of Lightning's, while it is open
        self.has_earlier_epochs = False  # whether it kept what a resumed run had sent

    @contextmanager
    def open(self, folder: Path, config: Config) -> Iterator[None]:
        """Start showing the run in `folder`, until the block ends."""
        yield

    def watch(self, loop: Loop, table: Path, state: Path) -> None:
        """Have the training write its curves to `table`, and send them here."""
        self.curves = Curves(table, state, self.logger)
        loop.callbacks.append(self.curves)
        if self.logger:
            if not self.has_earlier_epochs:
                self.curves.send_earlier_epochs()
            loop.logger = CurvesLogger(self.curves)
            loop.trainer = {"log_every_n_steps": 1} | loop.trainer
            loop.callbacks.append(Diagnostics())

    @property
    def last_step(self) -> int:
        """The step at which the training ended, under which its results are logged."""
        return max((row["step"] for row in self.curves.rows), default=0)

    def report(self, scores: Scores, checkpoint: Path) -> None:
        """Show a finished run."""


def _plots(scores: Scores, signals: bool) -> dict[str, Figure]:
    """Draw the Bland-Altman plot, and some waveforms if `signals` may be shown."""
    plots = {}
    if len(scores._sample):
        plots["bland_altman"] = bland_altman(scores, scores.metrics["model"])
    if scores._examples and signals:
        plots["waveforms"] = waveforms(scores._examples)
    return plots


def _headline(table: pd.DataFrame) -> dict[str, float]:
    """Return each MAE of the results table under a name such as results/test/mean/sbp_mae."""
    return {f"results/{r.part}/{r.model}/{r.target}_mae": r.mae for r in table.itertuples()}


class TensorBoard(Dashboard):
    def __init__(self, settings: dict[str, Any]) -> None:
        """Check that TensorBoard is installed, before any work is done."""
        super().__init__(settings)
        require("tensorboard", "tensorboard", "logger=tensorboard")

    @contextmanager
    def open(self, folder: Path, config: Config) -> Iterator[None]:
        """Start a new event file in the run's folder, with the config as its first text."""
        for earlier in (folder / "tensorboard").glob("events.out.tfevents.*"):
            earlier.unlink()  # a resumed run sends its curves again
        self.logger = TensorBoardLogger(folder, "tensorboard", version="", flush_secs=10)
        self.config = config
        with self.logger.experiment as writer:
            text = yaml.safe_dump(config, sort_keys=False, allow_unicode=True)
            writer.add_text("config", f"```\n{text}```")
            yield

    def report(self, scores: Scores, checkpoint: Path) -> None:
        """Add the results as a table and as hyperparameter metrics, and the plots."""
        table, writer, step = errors_table(scores.metrics), self.logger.experiment, self.last_step
        self.logger.log_hyperparams(self.config, _headline(table), step)
        text = "\n".join([table.round(2).to_string(index=False), *scores.metrics["notes"]])
        writer.add_text("results", f"```\n{text}\n```", step)
        writer.add_text("checkpoint", f"`{checkpoint.absolute()}`", step)
        for name, figure in _plots(scores, signals=True).items():
            writer.add_figure(name, figure, step)


class Wandb(Dashboard):
    # Left to itself it also sends the terminal's output, the code, and the machine's details.
    PRIVATE = {
        "console": "off",
        "disable_git": True,
        "save_code": False,
        "x_disable_meta": True,
        "x_disable_machine_info": True,
        "x_disable_stats": True,
        "x_save_requirements": False,
        "silent": True,
    }

    def __init__(self, settings: dict[str, Any]) -> None:
        """Check the mode and that wandb is installed, and switch off its error reports."""
        super().__init__(settings)
        if settings["mode"] not in ("online", "offline"):
            raise unknown("logger.mode", settings["mode"], ["online", "offline"])
        os.environ["WANDB_ERROR_REPORTING"] = "false"
        self.wandb = require("wandb", "wandb", "logger=wandb")

    def _mode(self) -> str:
        """Choose online or offline by wandb's own settings and whether it has a key; never ask."""
        if (chosen := self.wandb.setup().settings.mode) in UNSENT:
            return chosen
        if self.settings["mode"] == "offline":
            return "offline"
        if self.wandb.run or self.wandb.login(prompt=False, verify=False):
            return chosen
        say("wandb has no API key, so it logs offline. `wandb login` stores one.")
        return "offline"

    def _start(self, folder: Path, config: Config, mode: str | None = None) -> Any:
        """Start the wandb run, or join the one that this training had before it was interrupted.

        If that fails online, start it offline.
        """
        id_file = folder / "resume" / "wandb_id"
        earlier_id = id_file.read_text() if id_file.is_file() else None
        try:
            self.logger = WandbLogger(
                **{name: self.settings[name] for name in ("project", "entity", "group", "tags")},
                name=folder.absolute().name,
                save_dir=folder,
                config=config,
                mode=(mode := mode or self._mode()),
                id=earlier_id,
                resume="allow" if earlier_id and mode not in UNSENT else None,
                settings=self.wandb.Settings(**self.PRIVATE),
            )
            run = self.logger.experiment
        except (self.wandb.Error, ValueError) as error:
            if mode in UNSENT:
                raise UserError(f"wandb: {error} Correct the logger's settings.") from error
            say(f"wandb cannot log online, so it logs offline: {error}")
            return self._start(folder, config, "offline")
        write_text(id_file, run.id)
        self.has_earlier_epochs = bool(run.resumed)
        return run

    @contextmanager
    def open(self, folder: Path, config: Config) -> Iterator[None]:
        """Start the wandb run and say where it is. End it afterwards, unless it is the caller's."""
        callers = self.wandb.run  # a program that calls `train` may have started one
        self.run, failed = self._start(folder, config), True
        try:
            if self.run.disabled:
                say("wandb is disabled, so it gets nothing. `wandb enabled` undoes that.")
            elif self.run.offline:
                say(f'wandb: upload later with `wandb sync "{Path(self.run.dir).parent}"`')
            else:
                say(f"wandb: {self.run.url}")
            yield
            failed = False
        finally:
            if callers is None:
                self.run.finish(exit_code=int(failed))  # or a sweep's next job would join this run

    def report(self, scores: Scores, checkpoint: Path) -> None:
        """Send the results, the plots and the checkpoint, but no recorded signal unasked."""
        table = errors_table(scores.metrics)
        simulated = all(each.record.startswith("simulated-") for each in scores._examples)
        if not (signals := simulated or self.settings["waveforms"]):
            say("The waveform plot shows recorded signal; logger.waveforms=true sends it to wandb.")
        plots = _plots(scores, signals)
        shown: dict[str, Any] = {name: self.wandb.Image(plot) for name, plot in plots.items()}
        shown["results"] = self.wandb.Table(list(table), plain(table.to_numpy()))
        self.logger.log_metrics(shown | _headline(table), self.last_step)
        self.run.summary["leak"] = scores.metrics["audit"]["leak"]
        if self.settings["weights"]:
            self.run.log_artifact(checkpoint, f"model-{self.run.id}", "model")


def make_dashboard(settings: dict[str, Any]) -> Dashboard:
    """Return the dashboard that the `logger` section names."""
    kinds = {"csv": Dashboard, "tensorboard": TensorBoard, "wandb": Wandb}
    if settings["name"] not in kinds:
        raise unknown("logger.name", settings["name"], kinds)
    return kinds[settings["name"]](settings)
