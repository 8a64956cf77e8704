"""Fit the default gate's three networks from a seed, and write them into the package.

    python scripts/fit_gate.py DATA [--seed N] [--version N]

DATA holds mimic-uci, vitaldb, icu-alarms, wrist-month and phone-cuff, all openly licensed.
Labels come from the arterial line, the ECG's rate, BUT PPG's own quality marks, or how a signal was
made. No real accelerometer, breathing or unworn sensor is among the examples.
Each network is fitted on what the ones before it give. This takes about 15 minutes on one core.

With no options it rebuilds version 2, which ships. Another processor or library version rounds
differently, and so gives an equivalent fit with other digits. Checkpoints name a version in
`quality.networks.version`, so give any other fit a new one. No script gives version 1.
"""

import argparse
import itertools
import json
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from gate_examples import draw_example
from gate_labels import ExampleSet, Labelled
from gate_recordings import Material, read_material
from torch import nn

from ppg2abp.dsp.learnt.networks import Layers, Networks, networks_path
from ppg2abp.files import write_text

SEED = 0
SET_SIZE = 1000
# How many sets of examples of each kind are drawn.
SETS = {
    "pulse": 102,
    "inverted": 9,
    "ecg": 12,
    "artificial": 6,
    "breathing": 6,
    "movement": 9,
    "no_pulse": 21,
    "phone": 18,
    "lookalike": 36,
}


@dataclass(frozen=True)
class NetworkPlan:
    """The widths of a network's hidden layers, and how it is fitted."""

    widths: tuple[int, ...]
    epochs: int
    batch_size: int
    weight_decay: float


UPSTROKE = NetworkPlan((96, 64, 32), epochs=7, batch_size=1024, weight_decay=0.02)
QUALITY = NetworkPlan((48, 24), epochs=5, batch_size=1024, weight_decay=0.05)
KIND = NetworkPlan((96, 48), epochs=25, batch_size=512, weight_decay=0.2)


def draw_sets(folds: list[Material], seed: int) -> list[ExampleSet]:
    """Draw all the examples. The sets take the phone clips of each fold in turn."""
    sets = []
    for kind_number, (kind, count) in enumerate(SETS.items()):
        for number in range(count):
            rng, fold = np.random.default_rng([seed, kind_number, number]), number % len(folds)
            examples = [draw_example(rng, kind, folds[fold]) for _ in range(SET_SIZE)]
            sets.append(ExampleSet(kind, fold, examples))
    return sets


def fit_networks(sets: list[ExampleSet], seed: int) -> dict[str, Layers]:
    """Fit the three networks in turn, each on what the ones before it find in the examples."""
    pulses = (each.upstrokes() for each in sets if each.kind == "pulse")
    fitted = {"upstroke": fit_network(pulses, UPSTROKE, seed)}
    networks = Networks(fitted)
    found = [(each, each.detect_beats(networks)) for each in sets]
    with_beats = ("pulse", "no_pulse", "phone")
    scored = (each.beats(beats) for each, beats in found if each.kind in with_beats)
    fitted["quality"] = fit_network(scored, QUALITY, seed)
    networks = Networks(fitted)
    fitted["kind"] = fit_network(
        (each.windows(beats, networks) for each, beats in found), KIND, seed
    )
    return fitted


def fit_network(parts: Iterable[Labelled], plan: NetworkPlan, seed: int) -> Layers:
    """Fit one network, and return its layers, with its inputs' scaling folded into the first."""
    torch.set_num_threads(1)  # threads add up in any order, which would change the result
    torch.manual_seed(seed)
    inputs, targets = (torch.from_numpy(np.concatenate(x)) for x in zip(*parts, strict=True))
    mean, spread = inputs.mean(0), inputs.std(0) + 1e-3
    inputs = inputs.sub_(mean).div_(spread)
    sizes = inputs.shape[1], *plan.widths, targets.shape[1]
    layers = [nn.Linear(*pair) for pair in itertools.pairwise(sizes)]
    model = nn.Sequential(*(part for layer in layers for part in (layer, nn.ReLU())))[:-1]
    optimiser = torch.optim.AdamW(model.parameters(), weight_decay=plan.weight_decay, fused=True)
    steps = plan.epochs * (len(inputs) // plan.batch_size + 1)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 6e-3, steps, pct_start=0.1)
    torch.set_flush_denormal(True)  # the tiny weights of dead units would slow every step
    for _ in range(plan.epochs):
        for rows in torch.randperm(len(inputs)).split(plan.batch_size):
            optimiser.zero_grad()
            nn.functional.cross_entropy(model(inputs[rows]), targets[rows]).backward()
            optimiser.step()
            schedule.step()
    torch.set_flush_denormal(False)
    with torch.no_grad():
        layers[0].weight /= spread
        layers[0].bias -= layers[0].weight @ mean
    return [{"weight": _rounded(x.weight.T), "bias": _rounded(x.bias)} for x in layers]


def _rounded(values: torch.Tensor) -> list:
    return values.detach().double().round(decimals=4).tolist()


def as_json(fitted: dict[str, Layers]) -> str:
    """Write the networks compactly, with a line for each row of weights."""
    return json.dumps(fitted, separators=(",", ":")).replace("],", "],\n") + "\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    parser.add_argument("--seed", type=int, default=SEED)
    parser.add_argument("--version", type=int, default=2)
    arguments = parser.parse_args()
    if arguments.version < 2:
        parser.error("version 1 cannot be rebuilt, and old checkpoints need it. Give 2 or more.")
    sets = draw_sets(read_material(arguments.data), arguments.seed)
    path = networks_path(arguments.version)
    write_text(path, as_json(fit_networks(sets, arguments.seed)))
    print(f"Wrote {path}. Use it with quality.networks.version={arguments.version}.")


if __name__ == "__main__":
    main()
