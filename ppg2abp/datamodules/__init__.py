"""A Lightning datamodule for each data set. docs/datasets.md describes the data sets' options."""

from typing import Any

from ppg2abp.datamodules.named import NamedDataModule
from ppg2abp.training.datamodule import PPGDataModule

__all__ = [
    "AuroraDataModule",
    "E4DataModule",
    "MIMIC3DataModule",
    "ManifestDataModule",
    "PPGDataModule",
    "PulseDBDataModule",
    "SimulatedDataModule",
    "SmartphoneDataModule",
    "UCIDataModule",
    "VitalDBDataModule",
]


class MIMIC3DataModule(NamedDataModule):
    """MIMIC-III, or any tree of WFDB records with PLETH and ABP."""

    name = "mimic3"


class E4DataModule(NamedDataModule):
    """A folder of Empatica E4 or EmbracePlus recordings, with their references beside them."""

    name = "e4"


class SmartphoneDataModule(NamedDataModule):
    """A folder of phone recordings, with their references beside them."""

    name = "smartphone"


class ManifestDataModule(NamedDataModule):
    """Your own study, as its manifest lists it."""

    name = "manifest"


class VitalDBDataModule(NamedDataModule):
    """VitalDB's surgical cases."""

    name = "vitaldb"


class UCIDataModule(NamedDataModule):
    """The UCI cuff-less blood pressure set."""

    name = "uci"


class PulseDBDataModule(NamedDataModule):
    """PulseDB, with its published splits."""

    name = "pulsedb"


class AuroraDataModule(NamedDataModule):
    """Aurora-BP."""

    name = "aurora"


class SimulatedDataModule(NamedDataModule):
    """The built-in simulator, which needs no root. `seed` draws both the people and the batches."""

    name = "simulated"

    def __init__(self, batch_size: int = 128, *, seed: int = 0, **options: Any) -> None:
        """Give `seed` to both the simulator and the training batches."""
        settings = {"data.seed": seed, **(options.pop("settings", None) or {})}
        super().__init__(None, batch_size, settings=settings, seed=seed, **options)
