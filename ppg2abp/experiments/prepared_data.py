"""A data set as Python's `ppg2abp.dataset` returns it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from ppg2abp.data.batches import Examples, WindowDataset
from ppg2abp.data.dataset import Dataset
from ppg2abp.data.sources import in_memory
from ppg2abp.dsp.inputs import Inputs
from ppg2abp.errors import UserError, unknown
from ppg2abp.experiments import prepare
from ppg2abp.experiments.python_config import Overrides, config_for
from ppg2abp.experiments.settings import Config, DataSettings, RunSettings
from ppg2abp.validation import validated

SPLITS = ("train", "val", "test")


def data_settings(
    source: Any, root: str | Path | None, options: Mapping[str, Any], settings: Overrides
) -> Config:
    """Turn the arguments of `ppg2abp.dataset` into settings of `ppg2abp prepare`."""
    given = {"root": root, **options} if root else dict(options)
    if isinstance(source, str):
        chosen = {"data": source} | {f"data.{key}": value for key, value in given.items()}
    else:
        chosen = {"data": in_memory.register(source, given)}
    return chosen | dict(settings or {})


class Data:
    """A prepared and split data set, as `ppg2abp.dataset` returns it."""

    def __init__(self, settings: Mapping[str, Any]) -> None:
        """Check the settings of `ppg2abp prepare`. The data itself is prepared on first use."""
        self._config = config_for("prepare", settings)
        self._by_channels: dict[frozenset[str], Dataset] = {}
        given = {key.lstrip("+").partition(".")[0] for key in settings}
        own = DataSettings.model_fields.keys() - RunSettings.model_fields.keys()
        # For an experiment. A checkpoint's own preprocessing stands unless another was given.
        names = [*own, *given.intersection(("preprocess", "quality"))]
        self._settings = {name: self._config[name] for name in names}

    def _with_channels(self, channels: Sequence[str]) -> Dataset:
        """Return the split data with these further signals, preparing it if that is new."""
        wanted = frozenset([*self._config["channels"], *channels])
        if wanted not in self._by_channels:
            settings = validated(prepare.Settings, self._config | {"channels": sorted(wanted)})
            self._by_channels[wanted] = settings.partition().data
        return self._by_channels[wanted]

    @property
    def _data(self) -> Dataset:
        """The prepared records with their splits, and no channels but those in the settings."""
        return self._with_channels(())

    def __repr__(self) -> str:
        """Show the data's name, its number of records, and its subjects in each split."""
        counts = ", ".join(f"{len(self._data.part(name).subjects)} {name}" for name in SPLITS)
        return f"<{self._data.name}: {len(self._data)} records; subjects: {counts}>"

    @cached_property
    def windows(self) -> pd.DataFrame:
        """A row a window: record, subject, split, start_s, accepted, ref_sbp, ref_dbp and more."""
        return pd.concat(prepare.window_tables(self._data), ignore_index=True)

    def _examples(self, split: str, inputs: Inputs) -> Examples:
        """Index a split's windows that have a reference, or with `all` every accepted window.

        They carry these inputs, and the channels that the data was asked to have.
        """
        data = self._with_channels(inputs.channels)
        inputs = replace(inputs, names=tuple(dict.fromkeys([*inputs.names, *data.recipe.channels])))
        if lacking := [name for name in inputs.lacking(data.records) if name in inputs.channels]:
            raise UserError(f"{data.name}: no accepted window has {lacking[0]}. Leave it out.")
        if split == "all":
            return Examples(data, inputs, reference="optional")
        return Examples(data.part(split), inputs)

    def torch(
        self,
        split: str,
        inputs: Sequence[str] = (),
        past_windows: int = 4,
        cuff_readings: int = 1,
        past_stride: int = 1,
    ) -> WindowDataset:
        """The accepted windows of a split that have a reference, as a torch Dataset of dicts.

        Each has `ppg` and `abp` (1, samples), `sbp`, `dbp`, `map`, the person's `age`, `male`,
        `height_cm` and `weight_kg` (NaN where unknown), `record`, `subject`, `source`, `start_s`,
        and the study's own columns in the dict `labels`. `inputs` adds any other input that a
        network can take, such as `ecg`. The person's earlier references, in mmHg, stand in for
        cuff readings.
        """
        if split not in SPLITS:
            raise unknown("split", split, SPLITS)
        wanted = Inputs.beside_ppg(inputs, past_windows, cuff_readings, past_stride)
        return WindowDataset(self._examples(split, wanted))

    def export(self, output_dir: str | Path, overwrite: bool = False) -> None:
        """Write the accepted windows as windows.csv, with their signals as ppg.npy and abp.npy."""
        asked = {"output_dir": str(output_dir), "overwrite": overwrite, "export": True}
        prepare.run(self._config | asked)


def settings_of(data: Data) -> Config:
    """Return the settings with which an experiment prepares and splits this same data."""
    if not isinstance(data, Data):
        raise UserError(
            f"data is a {type(data).__name__}. Give what ppg2abp.dataset returns, or a "
            "datamodule's `data`."
        )
    return data._settings


def settings_of_several(named: Mapping[str, Data]) -> Config:
    """Return the settings of `data=combined` for named data sets, which must be prepared alike."""
    if not named:
        raise UserError("The dict of data sets is empty. Give {name: ppg2abp.dataset(...), ...}.")
    by_name = {str(name): settings_of(data) for name, data in named.items()}
    first_name, first = next(iter(by_name.items()))
    for name, own in by_name.items():
        if own["data"].get("name") == "combined":
            raise UserError(f"{name}: is several data sets already. Give each its own name.")
        for key in sorted({*first, *own} - {"data", "workers", "cache_dir"}):
            if first.get(key) != own.get(key):
                raise UserError(
                    f"{first_name} and {name} differ in the setting {key}. Give them the same, or "
                    "set it for all in compare's settings."
                )
    sets = {name: own["data"] for name, own in by_name.items()}
    return first | {"data": {"name": "combined", "sets": sets}}
