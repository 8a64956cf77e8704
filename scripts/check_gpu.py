"""Run every path that can use a GPU on simulated data, and compare the results with the CPU's.

python scripts/check_gpu.py [--device cuda]

A training on another device draws other random numbers, so it must learn as well, not match.
Whatever uses fixed weights must agree. `--device cpu` tries only this script itself.
"""

import argparse
import contextlib
import io
import json
import os
import sys
import tempfile
import time
import traceback
import warnings
from collections.abc import Callable
from pathlib import Path

import lightning
import numpy as np
import pandas as pd
import torch

import ppg2abp
from ppg2abp.cli import main as command_line
from ppg2abp.data.simulator import simulate
from ppg2abp.datamodules import SimulatedDataModule
from ppg2abp.models.devices import usable_device
from ppg2abp.pulse import AsymmetricSine, BeatCutter, PulseDecomposition

TOLERANCE_MMHG = 0.2  # a GPU's convolutions round to TensorFloat-32
TOLERANCE_OF_BEAT = 0.01  # of a fitted curve, on a beat scaled to 0..1
LIMIT_S = 480
NETWORKS = ["unet", "resnet", "xresnet", "inception", "cnn_gru", "transformer", "siamese", "fusion"]
DATA = ["data.subjects=12", "data.duration_s=100"]
BRIEF = ["training.batch_size=16", "training.steps_per_epoch=3", "trainer.max_epochs=1"]


def run(*words: str) -> None:
    """Run a command of ppg2abp quietly, and raise if it fails."""
    with contextlib.redirect_stdout(io.StringIO()):
        if command_line(words):
            raise RuntimeError(f"ppg2abp {' '.join(words)} failed")


def metrics(folder: str) -> dict:
    """Read a run's metrics.json."""
    return json.loads(Path(folder, "metrics.json").read_text(encoding="utf-8"))


def trainer_words(device: str) -> list[str]:
    """Return the settings that train on this kind of device, in mixed precision as on a GPU."""
    return ["trainer=gpu", f"trainer.accelerator={torch.device(device).type}"]


def expect_close(what: str, there: object, on_cpu: object) -> str:
    """Raise unless two sets of pressures agree, and return their largest difference in words."""
    np.testing.assert_allclose(there, on_cpu, rtol=0, atol=TOLERANCE_MMHG, err_msg=what)
    return f"{what} within {np.nanmax(np.abs(np.subtract(there, on_cpu))):.3f} mmHg"


def expect_alike_gradients(there: torch.Tensor, on_cpu: torch.Tensor) -> None:
    """Raise unless two gradients point the same way."""
    likeness = torch.cosine_similarity(there.cpu().flatten(), on_cpu.flatten(), dim=0)
    assert likeness > 0.99, f"the gradients have a cosine of {likeness:.3f}"


def expect_same_on_cpu(folder: str) -> str:
    """Check that a run's checkpoint gives on the CPU what it gave where it was trained."""
    run("evaluate", *DATA, f"checkpoint={folder}", "part=test", f"output_dir={folder}_on_cpu")
    there, on_cpu = (pd.read_csv(f"{name}/windows.csv") for name in (folder, f"{folder}_on_cpu"))
    return expect_close("estimates", there[["sbp", "dbp"]], on_cpu[["sbp", "dbp"]])


def check_training_with_both_heads(device: str) -> str:
    """The cascade must learn the wave's shape about as well as on the CPU."""
    words = ["train", *DATA, "model.heads=[sine,sech]", "training.batch_size=16"]
    words += ["training.steps_per_epoch=20", "trainer.max_epochs=2"]
    run(*words, *trainer_words(device), "output_dir=heads")
    run(*words, "output_dir=heads_cpu")
    there, on_cpu = (
        metrics(n)["models"]["cascade"]["waveform"]["r"] for n in ("heads", "heads_cpu")
    )
    assert there > on_cpu - 0.1, f"the wave's r is {there:.2f}, and on the CPU {on_cpu:.2f}"
    return f"r {there:.2f}, on the CPU {on_cpu:.2f}; {expect_same_on_cpu('heads')}"


def check_folds_stages_and_training_on(device: str) -> str:
    """An ensemble is pretrained, trained in two stages, and then trained on from its state."""
    words = ["train", *DATA, *BRIEF, *trainer_words(device), "training.folds=2", "augment.device=1"]
    words += ["augment.frame_rate=0.5", "training.stages=two", "training.pretrain_epochs=1"]
    run(*words, "output_dir=folds")
    run(*words, "resume_from=folds", "trainer.max_epochs=2", "output_dir=longer")
    return expect_same_on_cpu("longer")


def check_every_network(device: str) -> str:
    """Each other network, and the default's recipe in float16, must train and agree on the CPU."""
    recipes = {name: [f"model={name}"] for name in NETWORKS}
    recipes["float16"] = ["model=cascade_heads", "loss=beats", "trainer.precision=16-mixed"]
    for name, words in recipes.items():
        run("train", *DATA, *BRIEF, *trainer_words(device), *words, f"output_dir={name}")
        expect_same_on_cpu(name)
    return f"{len(recipes)} trainings agree"


def check_pulse_layers(device: str) -> str:
    """The sine and sech layers must find the CPU's curves, and pass back its gradients."""
    ppg = torch.tensor(simulate(0, 90).ppg[: 10 * 1024], dtype=torch.float32).reshape(10, 1, -1)
    cut = BeatCutter(125)(ppg)
    beats, largest = cut.curves[cut.found], 0.0
    for layer in (AsymmetricSine(), PulseDecomposition()):
        curves, gradients = [], []
        for name in (device, "cpu"):
            given = beats.to(name, copy=True).requires_grad_()
            curve = layer(given).curve
            curves.append(curve.detach().cpu())
            gradients += torch.autograd.grad(curve.square().sum(), given)
        torch.testing.assert_close(*curves, rtol=0, atol=TOLERANCE_OF_BEAT)
        expect_alike_gradients(*gradients)
        largest = max(largest, torch.dist(*curves, p=torch.inf).item())
    return f"{len(beats)} beats' curves within {largest:.1g} of their height"


def check_ddp(device: str) -> str:
    """Every GPU of the machine trains one network."""
    if torch.device(device).type != "cuda" or torch.cuda.device_count() < 2:
        return "NOT RUN: it needs two GPUs"
    run("train", *DATA, *BRIEF, "trainer=ddp", "output_dir=ddp")
    return expect_same_on_cpu("ddp")


def check_pretrain_adapt_and_compare(device: str) -> str:
    """The other commands that train must end with finite errors."""
    words = [*DATA, *BRIEF, *trainer_words(device)]
    run("pretrain", *words, "model=resnet", "output_dir=encoder")
    frozen = ["training.encoder_from=encoder", "training.freeze_encoder=true"]
    run("train", *words, "model=probe", *frozen, "output_dir=probe")
    run("adapt", *words, "folds=2", "keep=false", "output_dir=adapted")
    run(
        "compare", *words, "models=[siamese]", "checkpoints=[default]", "folds=2", "output_dir=both"
    )
    for folder in ("adapted", "both"):
        assert all(np.isfinite(own["sbp"]["mae"]) for own in metrics(folder)["models"].values())
    return expect_same_on_cpu("probe")


def check_evaluate_and_predict(device: str) -> str:
    """The default checkpoint must score, and predict a folder, as it does on the CPU."""
    Path("recordings").mkdir()
    for number in range(2):
        pd.DataFrame({"ppg": simulate(number, 60).ppg}).to_csv(
            f"recordings/{number}.csv", index=False
        )
    tables = []
    for place, name in (("there", device), ("on_cpu", "cpu")):
        run(
            "evaluate", *DATA, "calibration=first", f"device='{name}'", f"output_dir=scored_{place}"
        )
        words = ["recordings", "fs=125", f"device='{name}'"]
        run("predict", *words, f"output_dir=predicted_{place}")
        files = [
            f"scored_{place}/windows.csv",
            *(f"predicted_{place}/{n}/windows.csv" for n in "01"),
        ]
        tables.append(pd.concat(pd.read_csv(file)[["sbp", "dbp"]] for file in files))
    return expect_close("estimates", *tables)


def check_own_trainer(device: str) -> str:
    """A task from a user's Trainer must calibrate, save and differentiate as on the CPU."""
    datamodule = SimulatedDataModule(16, subjects=12, duration_s=100, steps_per_epoch=10)
    task = ppg2abp.PressureTask(ppg2abp.create_model("cascade"))
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    accelerator = torch.device(device).type
    lightning.Trainer(accelerator=accelerator, devices=1, max_epochs=1, **quiet).fit(
        task, datamodule
    )
    there, on_cpu = (ppg2abp.from_module(task, datamodule.data, device=d) for d in (device, "cpu"))
    there.save("own.ckpt")
    with warnings.catch_warnings(action="error", category=UserWarning):  # such as EDITED MODEL
        loaded = ppg2abp.load("own.ckpt")
    recording, columns = simulate(99, 60), ["sbp", "dbp"]
    first, *others = (
        model.predict(recording, calibration=[(0, 130, 80)]).windows[columns]
        for model in (on_cpu, there, loaded)
    )
    ppg = next(iter(datamodule.test_dataloader()))["ppg"]
    gradients = []
    for model, name in ((there, device), (on_cpu, "cpu")):
        given = ppg.to(name).requires_grad_()
        gradients += torch.autograd.grad(model.module(given)["sbp"].sum(), given)
    expect_alike_gradients(*gradients)
    return expect_close("calibrated estimates", others, [first, first])


CHECKS: list[Callable[[str], str]] = [
    check_training_with_both_heads,
    check_folds_stages_and_training_on,
    check_every_network,
    check_pulse_layers,
    check_ddp,
    check_pretrain_adapt_and_compare,
    check_evaluate_and_predict,
    check_own_trainer,
]


def main() -> int:
    """Run every check in a temporary folder, and return 1 if one fails or they take too long."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda")
    try:
        device = str(usable_device(parser.parse_args().device))
    except ppg2abp.UserError as error:
        sys.exit(f"error: {error}")
    started_s, failures = time.perf_counter(), 0
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        os.environ["PPG2ABP_CACHE"] = str(Path(folder, "cache"))
        for check in CHECKS:
            try:
                outcome = check(device)
            except Exception:
                traceback.print_exc()
                outcome, failures = "FAILED", failures + 1
            print(f"{check.__name__.removeprefix('check_')}: {outcome}", flush=True)
    took_s = time.perf_counter() - started_s
    print(f"{failures} failed on {device}, in {took_s:.0f} s of the {LIMIT_S} allowed.")
    return int(failures > 0 or took_s > LIMIT_S)


if __name__ == "__main__":
    sys.exit(main())
