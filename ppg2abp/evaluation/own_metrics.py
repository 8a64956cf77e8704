"""A user's own metrics. Each is given all the scored windows at once, so a median is possible."""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import pandas as pd

from ppg2abp.errors import UserError
from ppg2abp.evaluation.scores import Spool
from ppg2abp.evaluation.sums import TARGETS
from ppg2abp.targets import named_callable

ABOUT = ["subject", "record", "start_s", "cuff_age_s"]  # what a metric is told of each window
Metrics = Mapping[str, Callable[[pd.DataFrame], Any]]


def build_metrics(sections: Mapping[str, Any] | None) -> Metrics:
    """Load the user's own metric functions, by name, from the config's section `metrics`.

    Each has a `_target_` that names it, and must take a table of windows.
    """
    return {
        name: named_callable(section, f"metrics.{name}", ("windows",))[1]
        for name, section in (sections or {}).items()
    }


class OwnMetrics:
    """It keeps the scored windows on disk until the metrics are worked out."""

    def __init__(self, metrics: Metrics) -> None:
        self._metrics, self._pieces = metrics, Spool()

    def add(self, scored: pd.DataFrame) -> None:
        """Keep the pressures of some scored windows, if there is any metric to give them to."""
        if self._metrics:
            endings = tuple(f"_{target}" for target in TARGETS)
            self._pieces.add(scored[[*ABOUT, *(name for name in scored if name.endswith(endings))]])

    def add_to(self, models: dict[str, Any]) -> None:
        """Put each metric's value for each model and pressure into metrics.json's `models`.

        A metric gets a DataFrame with the columns `estimate` and `reference`, beside those ABOUT.
        """
        if not self._metrics:
            return
        table = pd.concat(self._pieces, ignore_index=True)
        for model in (model for model in models if f"{model}_sbp" in table):
            for target in TARGETS:
                pressures = {
                    "estimate": table[f"{model}_{target}"],
                    "reference": table[f"ref_{target}"],
                }
                figures = models[model][target]
                for name, metric in self._metrics.items():
                    if name in figures:
                        raise UserError(f"metrics.{name}: that name is taken. Give it another.")
                    figures[name] = _as_number(metric(table[ABOUT].assign(**pressures)), name)


def _as_number(value: Any, name: str) -> float:
    """Return a metric's value as a float, or refuse anything but one number."""
    if not isinstance(value, Real):
        raise UserError(f"metrics.{name} gave a {type(value).__name__}. Have it return one number.")
    return float(value)
