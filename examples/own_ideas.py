"""Your own LightningModule, with an adversarial loss and its own uncertainty, scored as ours are.

A second head tries to name the subject from the features, and the encoder learns to defeat it.
A quality check, a calibration method and a metric are your own too.

python own_ideas.py MIMIC_FOLDER --epochs 5
"""

import argparse

import lightning
import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn
from torch.nn import functional

import ppg2abp
from ppg2abp.datamodules import MIMIC3DataModule

TYPICAL_MMHG = (120.0, 65.0)  # SBP and DBP
SPREAD_MMHG = 20.0


def with_reversed_gradient(features: Tensor) -> Tensor:
    """Return the same values, through which the gradient flows back with the opposite sign."""
    return 2 * features.detach() - features


class SubjectBlind(lightning.LightningModule):
    """Estimates SBP and DBP in mmHg, with their SDs, from features that hide whose pulse it is."""

    def __init__(self, subject_count: int, adversary_weight: float = 0.1) -> None:
        super().__init__()
        self.subject_count, self.adversary_weight = subject_count, adversary_weight
        self.encoder = nn.Sequential(
            *(nn.Conv1d(1, 16, 15, stride=4), nn.BatchNorm1d(16), nn.ReLU()),
            *(nn.Conv1d(16, 32, 15, stride=4), nn.BatchNorm1d(32), nn.ReLU()),
            *(nn.AdaptiveAvgPool1d(1), nn.Flatten()),
        )
        self.head, self.adversary = nn.Linear(32, 4), nn.Linear(32, subject_count)
        self.subject_numbers: dict[str, int] = {}

    def forward(self, ppg: Tensor) -> dict[str, Tensor]:
        """Return the outputs by the names that ppg2abp knows."""
        features = self.encoder(ppg)
        mean, sd = self.head(features).chunk(2, dim=1)
        return {
            "pressures": mean.new_tensor(TYPICAL_MMHG) + SPREAD_MMHG * mean,
            "sd": SPREAD_MMHG * functional.softplus(sd),
            "embedding": features,
        }

    def training_step(self, batch: dict, batch_index: int) -> Tensor:
        """Return the Gaussian likelihood of the true pressures, plus the adversary's loss."""
        outputs = self(batch["ppg"])
        truth = torch.stack([batch["sbp"], batch["dbp"]], dim=1)
        likelihood = functional.gaussian_nll_loss(outputs["pressures"], truth, outputs["sd"] ** 2)
        known = self.subject_numbers
        subjects = [known.setdefault(name, len(known)) for name in batch["subject"]]
        guesses = self.adversary(with_reversed_gradient(outputs["embedding"]))
        adversary = functional.cross_entropy(guesses, torch.tensor(subjects, device=self.device))
        return likelihood + self.adversary_weight * adversary

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.AdamW(self.parameters(), lr=0.003)


def is_not_spiky(ppg: np.ndarray, fs_hz: float) -> np.ndarray:
    """Keep the windows in which the PPG never crosses its whole range faster than in 40 ms."""
    return np.abs(np.diff(ppg, axis=1)).max(axis=1) * fs_hz < 1 / 0.04


def half_the_change(windows: pd.DataFrame, readings: pd.DataFrame) -> np.ndarray:
    """Add to the latest cuff reading half of what the model has changed by since then."""
    latest, model = readings.iloc[-1], ["model_sbp", "model_dbp"]
    change = windows[model].to_numpy() - latest[model].to_numpy()
    return latest[["sbp", "dbp"]].to_numpy() + change / 2


def median_error(windows: pd.DataFrame) -> float:
    """Return the median absolute error of the scored windows."""
    return (windows["estimate"] - windows["reference"]).abs().median()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("root", help="a folder of WFDB records with PLETH and ABP")
    parser.add_argument("--epochs", type=int, default=5)
    parser.add_argument("--steps", type=int, default=200, help="of each epoch")
    arguments = parser.parse_args()

    lightning.seed_everything(0)
    datamodule = MIMIC3DataModule(
        arguments.root,
        batch_size=64,
        steps_per_epoch=arguments.steps,
        settings={"+quality.spiky": is_not_spiky},
    )
    data = datamodule.data
    module = SubjectBlind(data.windows.query("split == 'train'")["subject"].nunique())
    lightning.Trainer(max_epochs=arguments.epochs, devices=1).fit(module, datamodule)

    model = ppg2abp.from_module(module, data, name="subject_blind")
    own = {"cuff_method": half_the_change, "metrics": {"median_error": median_error}}
    scores = ppg2abp.evaluate(model, data, calibration="first", output_dir="scored", settings=own)
    print(scores)
    figures = scores.metrics["models"]["subject_blind"]["sbp"]
    print(f"SBP: median error {figures['median_error']:.1f}, CRPS {figures['crps']:.1f} mmHg")
