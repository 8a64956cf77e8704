"""Fit the default gate's three networks, and write them into the package as a new version.

    python scripts/fit_gate.py DATA

DATA holds mimic-uci, vitaldb, icu-alarms, wrist-month and phone-cuff, all openly licensed.
Labels come from the arterial line, the ECG's rate, BUT PPG's own quality marks, or how a signal was
made. No real accelerometer, breathing or unworn sensor is among the examples.
Each network is fitted on what the ones before it give. This takes about 20 minutes on one core.
`quality.networks.version` chooses the new fit. Earlier ones stay, since checkpoints name them.
Version 1 was fitted without the bound on the slope in `kinds`, so this gives other numbers.
"""

import argparse
import itertools
import json
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from gate_examples import WINDOW_S, Example, Recorded, examples
from gate_signals import FS_HZ
from scipy import ndimage
from torch import nn

from ppg2abp.dsp.learnt.cycles import Cycles
from ppg2abp.dsp.learnt.kinds import KINDS, kind_inputs, time_inside
from ppg2abp.dsp.learnt.networks import Networks
from ppg2abp.dsp.learnt.rises import Rises, find_rises, rise_inputs
from ppg2abp.dsp.learnt.strips import Strips, around
from ppg2abp.dsp.rows import ratio, row_median

EXAMPLES = 150_000
BATCH = 1000
CLEAN = 0.4  # the default gate's least quality of a clean beat
MATCH_S = 0.09
# A beat is clean where what spoils its slope is under the first share of it, and not past the next.
SPOILT_SHARE = (0.4, 0.8)
ROW_S = 100.0  # rows are laid this far apart on one time axis
Labelled = tuple[np.ndarray, np.ndarray]
Layers = list[dict[str, list]]


class Batch:
    """Examples as the gate sees them, with the right answers at each of its three steps."""

    def __init__(self, given: list[Example], networks: Networks) -> None:
        self.given, self.networks = given, networks
        self.kind = np.array([example.kind for example in given])
        self.bpm = np.array([example.bpm for example in given])
        seen_s = np.array([example.seen_s for example in given])
        self.x = np.stack([example.x for example in given])
        self.strips = Strips(self.x, FS_HZ, seen_s, WINDOW_S)
        self.rises = find_rises(self.strips)
        self.true_s = np.concatenate(
            [e.upstrokes_s + ROW_S * row for row, e in enumerate(given) if e.kind == "pulse"]
        )
        self.true_s.sort()

    def _true_beat(self, rises: Rises) -> np.ndarray:
        """The number of the true upstroke at each rise, or NaN."""
        time_s = rises.time_s + ROW_S * rises.row
        nearest = np.searchsorted((self.true_s[1:] + self.true_s[:-1]) / 2, time_s)
        return np.where(np.abs(self.true_s[nearest] - time_s) < MATCH_S, nearest, np.nan)

    def upstrokes(self) -> Labelled:
        beat, rises = self._true_beat(self.rises), self.rises
        right = np.isfinite(beat)
        for step in (-1, 1):
            higher = rises.neighbour(rises.height, step) > rises.height
            right &= ~((rises.neighbour(beat, step) == beat) & higher)
        used = self.kind[rises.row] == "pulse"
        return rise_inputs(self.strips, rises)[used], _two_classes(right[used])

    def cycles(self) -> Cycles:
        inputs = rise_inputs(self.strips, self.rises)
        chance = self.networks.probabilities("upstroke", inputs)[:, 1]
        return Cycles(self.strips, self.rises, chance)

    def _cleanness(self, cycles: Cycles) -> np.ndarray:
        """From 0 to 1 for each beat: it is one true beat, whose shape is little changed."""
        clean = np.stack([e.x if e.clean is None else e.clean for e in self.given])
        times_s = np.linspace(cycles.start_s, cycles.end_s, 32, axis=1)
        error, size = (
            around(ndimage.gaussian_filter1d(x, 5, order=1), cycles.row, times_s * FS_HZ).std(1)
            for x in (self.x - clean, clean)
        )
        beat = self._true_beat(cycles.rises)
        follows = (cycles.rises.neighbour(beat, 1) == beat + 1) | np.isnan(cycles.interval_s)
        made_up = np.isfinite(beat) * follows * np.interp(ratio(error, size), SPOILT_SHARE, (1, 0))

        # A phone clip has only its ECG's rate: there, clean beats are runs of three at that rate.
        on_time = 1.0 * (np.abs(np.log(cycles.interval_s * self.bpm[cycles.row] / 60)) < 0.13)
        near = [cycles.rises.neighbour(on_time, step, 0) for step in range(-2, 3)]
        in_run = np.max([np.prod(near[k : k + 3], axis=0) for k in range(3)], axis=0)
        alike = np.interp(cycles.likeness[0], (0.4, 0.7), (0, 1))
        return np.nan_to_num(np.where(self.kind[cycles.row] == "phone", in_run * alike, made_up))

    def beats(self) -> Labelled:
        cycles = self.cycles()
        kind = self.kind[cycles.row]
        used = np.isin(kind, ["pulse", "no_pulse"]) | (kind == "phone") & (cycles.interval_s > 0)
        return cycles.inputs()[used], _two_classes(self._cleanness(cycles)[used])

    def kinds(self) -> Labelled:
        cycles, count = self.cycles(), len(self.given)
        quality = self.networks.probabilities("quality", cycles.inputs())[:, 1]
        cleanness = self._cleanness(cycles)
        phone, taken = self.kind == "phone", quality > CLEAN
        taken_s = time_inside(cycles) * taken

        # A `pulse` is a window whose beats taken for clean fill half of it, and are clean.
        share = np.bincount(cycles.row, taken_s, count) / np.diff(self.strips.judged_s)[:, 0]
        right = ratio(*(np.bincount(cycles.row, taken_s * x, count) for x in (cleanness, 1)))
        timed = (taken_s > 0) & (cycles.interval_s > 0)
        bpm = 60 / row_median(cycles.row[timed], cycles.interval_s[timed], count)
        trust = np.array([1 if example.good else 0.3 for example in self.given])
        right = np.where(
            phone,
            np.interp(np.abs(bpm - self.bpm), (5, 10), (1, 0)) * trust,
            np.interp(right, (0.5, 0.75), (0, 1)),
        )
        pulse = np.nan_to_num(right) * np.interp(share, (0.2, 0.35), (0, 1))
        targets = (self.kind[:, None] == np.array(KINDS)).astype(np.float32)
        pulses = phone | (self.kind == "pulse")
        targets[pulses, :2] = np.column_stack([pulse, 1 - pulse])[pulses]
        return kind_inputs(cycles, quality), targets


def _two_classes(chance: np.ndarray) -> np.ndarray:
    return np.column_stack([1.0 - chance, chance]).astype(np.float32)


def batches(given: list[Example], networks: Networks) -> Iterator[Batch]:
    order = np.random.default_rng(0).permutation(len(given))
    for rows in np.array_split(order, len(order) // BATCH):
        yield Batch([given[row] for row in rows], networks)


def fit(parts: list[Labelled], widths: tuple[int, ...], epochs: int, decay: float) -> Layers:
    """A network's layers, with the scaling of its inputs folded into the first."""
    torch.manual_seed(0)
    inputs, targets = (torch.from_numpy(np.concatenate(x)) for x in zip(*parts, strict=True))
    mean, spread = inputs.mean(0), inputs.std(0) + 1e-3
    inputs = inputs.sub_(mean).div_(spread)
    layers = [
        nn.Linear(*pair)
        for pair in itertools.pairwise((inputs.shape[1], *widths, targets.shape[1]))
    ]
    model = nn.Sequential(*(part for layer in layers for part in (layer, nn.ReLU())))[:-1]
    checked, size = len(inputs) // 20, 256 if len(inputs) < 500_000 else 1024
    optimiser = torch.optim.AdamW(model.parameters(), weight_decay=decay, fused=True)
    steps = epochs * -(-(len(inputs) - checked) // size)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 6e-3, steps, pct_start=0.1)
    for _ in range(epochs):
        for rows in (checked + torch.randperm(len(inputs) - checked)).split(size):
            optimiser.zero_grad()
            nn.functional.cross_entropy(model(inputs[rows]), targets[rows]).backward()
            optimiser.step()
            schedule.step()
    with torch.no_grad():
        for name, rows in (("fitted", slice(checked, 2 * checked)), ("other", slice(checked))):
            loss = nn.functional.cross_entropy(model(inputs[rows]), targets[rows])
            print(f"{len(inputs):>9} rows; loss on {name} examples {loss:.4f}", flush=True)
        layers[0].weight /= spread
        layers[0].bias -= layers[0].weight @ mean
    return [{"weight": _rounded(x.weight.T), "bias": _rounded(x.bias)} for x in layers]


def _rounded(values: torch.Tensor) -> list:
    return values.detach().double().round(decimals=4).tolist()


STEPS = {
    "upstroke": (Batch.upstrokes, (64, 32), 8, 0.02),
    "quality": (Batch.beats, (48, 24), 10, 0.05),
    "kind": (Batch.kinds, (96, 48), 30, 0.2),
}


def fit_step(
    name: str, given: list[Example], fitted: dict[str, Layers], networks: Networks
) -> None:
    labelled, *settings = STEPS[name]
    fitted[name] = fit([labelled(batch) for batch in batches(given, networks)], *settings)
    text = json.dumps(fitted, separators=(",", ":")).replace("],", "],\n")
    networks.path.write_text(f"{text}\n", encoding="utf-8")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=Path)
    given = examples(Recorded(parser.parse_args().data), EXAMPLES, seed=0)
    fitted: dict[str, Layers] = {}
    networks = next(each for each in map(Networks, itertools.count(1)) if not each.path.exists())
    for name in STEPS:
        fit_step(name, given, fitted, networks)
    print(f"Wrote {networks.path}. Use it with quality.networks.version={networks.version}.")


if __name__ == "__main__":
    main()
