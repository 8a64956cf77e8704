"""Draw which samples of a window move the default model's SBP, as saliency.png.

python saliency.py RECORDING
"""

import argparse

import numpy as np
import torch
from matplotlib.figure import Figure

import ppg2abp
from ppg2abp.datamodules import PPGDataModule

FS_HZ = 125  # of the default preprocessing

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recording", help="any file that ppg2abp.read opens")
    recording = ppg2abp.read(parser.parse_args().recording)

    windows = PPGDataModule(ppg2abp.dataset([recording]), batch_size=1).predict_dataloader()
    ppg = next(iter(windows))["ppg"].requires_grad_()
    sbp = ppg2abp.load().module(ppg)["sbp"]
    (gradient,) = torch.autograd.grad(sbp.sum(), ppg)

    time_s = np.arange(ppg.shape[-1]) / FS_HZ
    figure = Figure(figsize=(9, 3), layout="constrained")
    axes = figure.subplots()
    dots = axes.scatter(time_s, ppg.detach().flatten(), c=gradient.abs().flatten(), s=8)
    axes.set(xlabel="time (s)", ylabel="PPG", title=f"Uncalibrated SBP: {sbp.item():.0f} mmHg")
    figure.colorbar(dots, label="|change of SBP| for a unit of PPG (mmHg)")
    figure.savefig("saliency.png")
