"""Time the batched sech fit against a loop of scipy.optimize.least_squares, on one thread.

    python scripts/benchmark_pulse_fit.py DATA [--markdown FILE]

Both fit the same beats from the same start within the same bounds. scipy keeps its defaults
(trust region reflective, two-point Jacobian, tolerances of 1e-8); a sample is run again with the
analytic Jacobian. The layer's time is its whole forward call on all beats: the median of five,
spread over scipy's loop so that both meet the same load. Both costs are computed by the same
float64 code. Exits with 1 if a target is missed.
"""

import argparse
import platform
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from result_tables import MISSED
from scipy import optimize, signal
from threadpoolctl import threadpool_limits

from ppg2abp.dsp.beats import cut_beats, find_beats
from ppg2abp.files import write_text
from ppg2abp.pulse import PulseDecomposition

POINTS = 64
TIME = np.linspace(0, 1, POINTS)
MIN_BEATS, MIN_SHARE, COST_MARGIN = 5000, 0.98, 1.05
# The input's type, the layer's `newton`, and the least speed as a multiple of scipy's.
CASES = {
    "float32": (torch.float32, True, 300),
    "float64": (torch.float64, True, 200),
    "float32, `newton=False`": (torch.float32, False, 100),
}
ANALYTIC_EVERY = 10
ROUNDS = 5


def read_beats(root: Path) -> np.ndarray:
    """Every beat of every recording in the manifest, band-passed and scaled to 0..1."""
    parts = []
    for row in pd.read_csv(root / "manifest.csv").itertuples():
        sections = signal.butter(2, (0.5, 10), "bandpass", fs=row.fs, output="sos")
        ppg = signal.sosfiltfilt(sections, np.loadtxt(root / row.ppg))
        parts.append(cut_beats(ppg, find_beats(ppg, row.fs), POINTS))
    beats = np.concatenate(parts)
    return (beats - beats.min(1, keepdims=True)) / np.ptp(beats, axis=1, keepdims=True)


def residual(params: np.ndarray, beat: np.ndarray) -> np.ndarray:
    z = (TIME - params[3:6, None]) / (2 * params[6:9, None])
    return params[:3] @ (1 / np.cosh(z)) + (params[9] - beat)


def jacobian(params: np.ndarray, beat: np.ndarray) -> np.ndarray:
    amplitude, mu, sigma = params[:9].reshape(3, 3, 1)
    z = (TIME - mu) / (2 * sigma)
    wave = 1 / np.cosh(z)
    by_mu = amplitude / (2 * sigma) * wave * np.tanh(z)
    return np.vstack([wave, by_mu, 2 * z * by_mu, np.ones(POINTS)]).T


def costs(params: np.ndarray, beats: np.ndarray) -> np.ndarray:
    return np.array([np.sum(residual(p, beat) ** 2) for p, beat in zip(params, beats, strict=True)])


def scipy_loop(layer: PulseDecomposition, beats: np.ndarray, **options) -> tuple[np.ndarray, float]:
    """The costs that scipy reaches, and its seconds."""
    starts = layer._start(torch.from_numpy(beats).float()).double().numpy()
    bounds = np.float32(layer._bounds).astype(float).T
    began = time.process_time()
    params = [
        optimize.least_squares(residual, start, bounds=bounds, args=(beat,), **options).x
        for start, beat in zip(starts, beats, strict=True)
    ]
    seconds = time.process_time() - began
    return costs(np.array(params), beats), seconds


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("root", type=Path, help="holds finger-finapres, or is a folder like it")
    parser.add_argument("--markdown", type=Path, metavar="FILE", help="also write the table here")
    arguments = parser.parse_args()
    folder = arguments.root / "finger-finapres"
    beats = read_beats(folder if folder.is_dir() else arguments.root)
    layer = PulseDecomposition("sech", waves=3)
    torch.set_num_threads(1)
    loops, fits, times_s = [], {}, {name: [] for name in CASES}
    with threadpool_limits(1):
        for part in np.array_split(beats, ROUNDS):
            loops.append(scipy_loop(layer, part))
            for name, (dtype, newton, _) in CASES.items():
                timed = PulseDecomposition("sech", waves=3, newton=newton)
                began = time.process_time()
                fits[name] = timed(torch.from_numpy(beats).to(dtype))
                times_s[name].append(time.process_time() - began)
        sample = beats[::ANALYTIC_EVERY]
        analytic_ms = 1e3 * scipy_loop(layer, sample, jac=jacobian)[1] / len(sample)
    reference = np.concatenate([reached for reached, _ in loops])
    default_ms = 1e3 * sum(seconds for _, seconds in loops) / len(beats)
    lines = [
        f"Three sech waves fitted to {len(beats):,} beats of {POINTS} samples, from the same start "
        f"within the same bounds. A loop of `scipy.optimize.least_squares` with its defaults takes "
        f"{default_ms:.2f} ms a beat, or {analytic_ms:.2f} ms with the analytic Jacobian (on "
        f"{len(sample):,} of the beats). Times are CPU time on one {platform.machine()} thread, "
        "in one run of `scripts/benchmark_pulse_fit.py`.",
        "",
        "| input | ms a beat | times as fast as scipy | as scipy with the Jacobian "
        f"| cost within {COST_MARGIN - 1:.0%} of scipy's, or lower | converged |",
        "|---|---|---|---|---|---|",
    ]
    all_met = True
    for name, fit in fits.items():
        layer_ms = 1e3 * np.median(times_s[name]) / len(beats)
        relative = costs(fit.params.double().numpy(), beats) / reference
        share = np.mean(relative <= COST_MARGIN)
        is_fast = default_ms / layer_ms >= CASES[name][2]
        met = is_fast and share >= MIN_SHARE and len(beats) >= MIN_BEATS
        lines.append(
            f"| {name} | {layer_ms:.3f} | {default_ms / layer_ms:.0f} "
            f"| {analytic_ms / layer_ms:.0f} | {share:.1%} | {fit.converged.float().mean():.1%}"
            f"{'' if met else f' {MISSED}'} |"
        )
        all_met &= met
    print(*lines, "", "Targets met." if all_met else "Targets missed.", sep="\n")
    if arguments.markdown:
        write_text(arguments.markdown, "\n".join(lines) + "\n")
    return int(not all_met)


if __name__ == "__main__":
    sys.exit(main())
