"""Where a training run is shown: nowhere but its folder, TensorBoard, or Weights & Biases."""

import netrc
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import pandas as pd
import yaml
from matplotlib.figure import Figure

from ppg2abp.errors import UserError, require, unknown
from ppg2abp.evaluation.scores import Scores
from ppg2abp.experiments.progress import say
from ppg2abp.experiments.settings import Config
from ppg2abp.files import plain
from ppg2abp.reports.error_plots import bland_altman, waveforms

FIGURES = ("mae", "me", "sd", "rmse", "r", "skill")


def results_table(metrics: dict[str, Any]) -> pd.DataFrame:
    """Every model's and trivial guess's errors, on each part that was scored."""
    parts = {metrics["part"]: metrics} | ({"val": metrics["val"]} if "val" in metrics else {})
    for calibration, by_source in metrics.get("cross_validation", {}).items():
        parts |= {f"cv_{source}_{calibration}": found for source, found in by_source.items()}
    rows = [
        (part, model, target, *(errors[name] for name in FIGURES))
        for part, found in parts.items()
        for model, targets in found["models"].items()
        for target, errors in targets.items()
        if errors and target != "tracking"
    ]
    return pd.DataFrame(rows, columns=["part", "model", "target", *FIGURES])


class Dashboard:
    """`logger=csv`: the run's folder already holds everything. Subclasses show it elsewhere."""

    def __init__(self, settings: dict[str, Any]) -> None:
        """Fail here if a package or a setting is missing, before any work is done."""
        self.settings, self.step = settings, 0

    @contextmanager
    def open(self, folder: Path, config: Config) -> Iterator[None]:
        yield

    def log(self, step: int, values: dict[str, float]) -> None:
        self.step = step

    def report(self, scores: Scores, checkpoint: Path) -> None:
        """Show a finished run."""


def _plots(scores: Scores, signals: bool) -> dict[str, Figure]:
    plots = {}
    if len(scores._sample):
        plots["bland_altman"] = bland_altman(scores, scores.metrics["model"])
    if scores._examples and signals:
        plots["waveforms"] = waveforms(scores._examples)
    return plots


def _headline(table: pd.DataFrame) -> dict[str, float]:
    return {f"results/{r.part}/{r.model}/{r.target}_mae": r.mae for r in table.itertuples()}


class TensorBoard(Dashboard):
    def __init__(self, settings: dict[str, Any]) -> None:
        super().__init__(settings)
        require("tensorboard", "tensorboard", "logger=tensorboard")

    @contextmanager
    def open(self, folder: Path, config: Config) -> Iterator[None]:
        from torch.utils.tensorboard import SummaryWriter

        for earlier in (folder / "tensorboard").glob("events.out.tfevents.*"):
            earlier.unlink()  # a resumed run sends its curves again
        with SummaryWriter(folder / "tensorboard") as self.writer:
            text = yaml.safe_dump(config, sort_keys=False, allow_unicode=True)
            self.writer.add_text("config", f"```\n{text}```")
            yield

    def log(self, step: int, values: dict[str, float]) -> None:
        super().log(step, values)
        for name, value in values.items():
            self.writer.add_scalar(name, value, step)
        self.writer.flush()

    def report(self, scores: Scores, checkpoint: Path) -> None:
        table = results_table(scores.metrics)
        self.log(self.step, _headline(table))
        text = "\n".join([table.round(2).to_string(index=False), *scores.metrics["notes"]])
        self.writer.add_text("results", f"```\n{text}\n```", self.step)
        self.writer.add_text("checkpoint", f"`{checkpoint.absolute()}`", self.step)
        for name, figure in _plots(scores, signals=True).items():
            self.writer.add_figure(name, figure, self.step)


def _has_wandb_key() -> bool:
    if os.environ.get("WANDB_API_KEY") or os.environ.get("WANDB_IDENTITY_TOKEN_FILE"):
        return True
    host = urlsplit(os.environ.get("WANDB_BASE_URL", "")).netloc or "api.wandb.ai"
    named = os.environ.get("NETRC")
    for file in [Path(named)] if named else [Path.home() / ".netrc", Path.home() / "_netrc"]:
        with suppress(OSError, netrc.NetrcParseError):
            return host in netrc.netrc(file.expanduser()).hosts
    return False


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
        super().__init__(settings)
        if settings["mode"] not in ("online", "offline"):
            raise unknown("logger.mode", settings["mode"], ["online", "offline"])
        os.environ["WANDB_ERROR_REPORTING"] = "false"
        self.wandb = require("wandb", "wandb", "logger=wandb")

    def _mode(self) -> str:
        if (chosen := os.environ.get("WANDB_MODE")) in ("offline", "disabled"):
            return chosen
        if self.settings["mode"] == "online" and not _has_wandb_key():
            say("wandb has no API key, so it logs offline. `wandb login` stores one.")
            return "offline"
        return self.settings["mode"]

    def _start(self, mode: str, folder: Path, config: Config) -> Any:
        try:
            return self.wandb.init(
                **{name: self.settings[name] for name in ("project", "entity", "group", "tags")},
                name=folder.absolute().name,
                dir=folder,
                config=config,
                mode=mode,
                settings=self.wandb.Settings(**self.PRIVATE),
            )
        except (self.wandb.Error, ValueError) as error:
            if mode != "online":
                raise UserError(f"wandb: {error} Correct the logger's settings.") from error
            say(f"wandb cannot log online, so it logs offline: {error}")
            return self._start("offline", folder, config)

    @contextmanager
    def open(self, folder: Path, config: Config) -> Iterator[None]:
        self.run, failed = self._start(self._mode(), folder, config), True
        try:
            if self.run.offline:
                say(f'wandb: upload later with `wandb sync "{Path(self.run.dir).parent}"`')
            elif self.run.url:
                say(f"wandb: {self.run.url}")
            yield
            failed = False
        finally:
            self.run.finish(exit_code=int(failed))  # or a sweep's next job would join this run

    def log(self, step: int, values: dict[str, float]) -> None:
        super().log(step, values)
        self.run.log(values, step=step, commit=True)

    def report(self, scores: Scores, checkpoint: Path) -> None:
        table = results_table(scores.metrics)
        simulated = all(each.record.startswith("simulated-") for each in scores._examples)
        if not (signals := simulated or self.settings["waveforms"]):
            say("The waveform plot shows recorded signal; logger.waveforms=true sends it to wandb.")
        plots = _plots(scores, signals)
        shown: dict[str, Any] = {name: self.wandb.Image(plot) for name, plot in plots.items()}
        shown["results"] = self.wandb.Table(list(table), plain(table.to_numpy()))
        self.log(self.step + 1, shown | _headline(table))
        self.run.summary["leak"] = scores.metrics["audit"]["leak"]
        if self.settings["weights"]:
            self.run.log_artifact(checkpoint, f"model-{self.run.id}", "model")


def make_dashboard(settings: dict[str, Any]) -> Dashboard:
    kinds = {"csv": Dashboard, "tensorboard": TensorBoard, "wandb": Wandb}
    if settings["name"] not in kinds:
        raise unknown("logger.name", settings["name"], kinds)
    return kinds[settings["name"]](settings)
