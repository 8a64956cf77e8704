"""The base of the datamodules that are built from a data set's name."""

import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ppg2abp.experiments.prepared_data import Data, data_settings
from ppg2abp.training.datamodule import PPGDataModule

LOADER_OPTIONS = inspect.signature(PPGDataModule).parameters.keys() - {"data"}


class NamedDataModule(PPGDataModule):
    """The base of `MIMIC3DataModule` and the others, whose `data` is `ppg2abp.dataset` of theirs.

    `options` are the data set's own, and those of `PPGDataModule`. A misspelt one is refused at
    once, but no recording is read before `prepare_data` or the first use of `data`.
    """

    name: str

    def __init__(
        self,
        root: str | Path | None = None,
        batch_size: int = 128,
        *,
        settings: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> None:
        """Part the options into the loaders' and the data set's, and check both."""
        of_loaders = {key: value for key, value in options.items() if key in LOADER_OPTIONS}
        of_data = {key: value for key, value in options.items() if key not in LOADER_OPTIONS}
        data = Data(data_settings(self.name, root, of_data, settings))
        super().__init__(data, batch_size, **of_loaders)
