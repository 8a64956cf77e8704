"""Draw the manual's figures into docs/figures, from a simulated recording.

python scripts/draw_figures.py
"""

import io
from pathlib import Path

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import FancyBboxPatch, Polygon, Rectangle
from PIL import Image
from result_tables import config

import ppg2abp
from ppg2abp.data.simulator import simulate
from ppg2abp.dsp.beats import cut_beats, find_beats
from ppg2abp.dsp.quality.stft import column_energy
from ppg2abp.files import write_bytes
from ppg2abp.inference.prediction import Prediction
from ppg2abp.pulse import AsymmetricSine, PulseDecomposition
from ppg2abp.reports import tracks
from ppg2abp.reports.page import AMBER, BLUE, GREEN, GREY, INK, RED, WASH, new_figure, styled

FOLDER = Path(__file__).resolve().parents[1] / "docs" / "figures"
FS_HZ, WINDOW_SAMPLES, WIDTH_IN = 125, 1024, 8.0
CLEAN, MOVED = 1, 2  # two windows of the recording
ON_THE_LEFT = ("onset_s", "upstroke_s")  # the landmarks that are named on that side


def predicted() -> Prediction:
    """Predict four simulated windows after a cuff reading. The arm moves in the third."""
    calm = simulate(subject=3, duration_s=4 * WINDOW_SAMPLES / FS_HZ, noise=0.005)
    ppg = np.array(calm.ppg)
    swing = np.arange(7 * FS_HZ)
    start = MOVED * WINDOW_SAMPLES + FS_HZ // 2
    movement = np.sin(2 * np.pi * swing / 170) + 0.4 * np.sin(2 * np.pi * swing / 47)
    ppg[start + swing] += 150 * np.hanning(len(swing)) * movement
    first = calm.abp[:WINDOW_SAMPLES]
    result = ppg2abp.load().predict(ppg, FS_HZ, calibration=[(0, first.max(), first.min())])
    if result.windows["accepted"][[CLEAN, MOVED]].tolist() != [True, False]:
        raise SystemExit("The figures need one window that the gate accepts, and one it rejects.")
    return result


def window(result: Prediction, row: int) -> np.ndarray:
    """Return one window of the filtered PPG, scaled to 0..1."""
    ppg = tracks.filtered(result, np.array([row]))[0]
    return (ppg - ppg.min()) / np.ptp(ppg)


def one_beat(result: Prediction) -> torch.Tensor:
    ppg = window(result, CLEAN)
    return torch.from_numpy(cut_beats(ppg, find_beats(ppg, FS_HZ))[2:3])


def draw_sine(axes: Axes, beat: torch.Tensor) -> None:
    share = np.linspace(0, 1, beat.shape[1])
    fit = (layer := AsymmetricSine())(beat)
    alpha = fit.params[0, layer.param_names.index("alpha")]
    axes.plot(share, beat[0], color=INK, label="beat")
    axes.plot(share, fit.curve[0], color=RED, label=f"sine, alpha = {alpha:.2f}")
    axes.fill_between(share, beat[0], fit.curve[0], color=RED, alpha=0.15, lw=0, label="distortion")


def draw_sech(axes: Axes, beat: torch.Tensor) -> None:
    share = np.linspace(0, 1, beat.shape[1])
    fit = (layer := PulseDecomposition("sech", waves=3))(beat)
    axes.plot(share, beat[0], color=INK, label="beat")
    axes.plot(share, fit.curve[0], color=RED, ls="--", label="sum")
    for wave, colour in enumerate((BLUE, GREEN, AMBER)):
        alone = fit.params.clone()
        alone[0, [other for other in range(3) if other != wave]] = 0  # the others' amplitudes
        curve = layer.render(alone, len(share))[0]
        axes.plot(share, curve, color=colour, label=f"wave {wave + 1}")


@styled
def fits(result: Prediction) -> Figure:
    """Draw one beat with its asymmetric sine, and with its three sech waves."""
    figure, beat = new_figure(2.6, WIDTH_IN), one_beat(result)
    sine, sech = figure.subplots(1, 2, sharey=True)
    draw_sine(sine, beat)
    draw_sech(sech, beat)
    for axes, title in ((sine, "AsymmetricSine"), (sech, "PulseDecomposition: three sech waves")):
        axes.set(title=title, xlabel="share of the beat")
        axes.legend()
    sine.set_ylabel("simulated PPG")
    return figure


@styled
def stft_gate(result: Prediction) -> Figure:
    """Draw the paper's count of strong STFT frames in a clean window, and in one with movement."""
    settings, figure = config("quality", "stft_paper")["stft"], new_figure(3.0, WIDTH_IN)
    frame, hop = (round(settings[name] * FS_HZ) for name in ("frame_s", "hop_s"))
    panels = figure.subplots(2, 2, sharex=True, sharey="row")
    for (top, bottom), row in zip(panels.T, (CLEAN, MOVED), strict=True):
        ppg = window(result, row)
        energy = column_energy(ppg[None], frame, hop)[0]
        is_strong = energy > settings["threshold"]
        passes = settings["min_count"] <= is_strong.sum() <= settings["max_count"]
        top.plot(np.arange(len(ppg)) / FS_HZ, ppg, color=INK)
        top.set_title(f"{is_strong.sum()} strong frames: {'accepted' if passes else 'rejected'}")
        middles_s = (hop * np.arange(len(energy)) + frame / 2) / FS_HZ
        bottom.bar(middles_s, energy, 0.8 * hop / FS_HZ, color=np.where(is_strong, BLUE, GREY))
        bottom.axhline(settings["threshold"], color=RED, lw=0.8)
        bottom.set_xlabel("time (s)")
    panels[0, 0].set_ylabel("simulated PPG")
    panels[1, 0].set_ylabel("frame's energy")
    return figure


@styled
def landmarks(result: Prediction) -> Figure:
    """Draw the landmarks of one row of beats.csv, on the pulse and on its second derivative."""
    ppg, beat = window(result, CLEAN), result.beats.query("window == @CLEAN").iloc[2]
    time_s = tracks.times_s(result, np.array([CLEAN]))[0]
    shown = (time_s > beat["onset_s"] - 0.08) & (time_s < beat["end_s"] + 0.08)
    on_pulse = ["onset_s", "upstroke_s", "peak_s", "notch_s", "diastolic_peak_s", "end_s"]
    panels = {
        "simulated PPG": (ppg, on_pulse),
        "second derivative": (np.gradient(np.gradient(ppg)), [f"{w}_wave_s" for w in "abcde"]),
    }
    figure = new_figure(2.5, WIDTH_IN)
    for axes, (title, (wave, columns)) in zip(figure.subplots(1, 2), panels.items(), strict=True):
        axes.plot(time_s[shown], wave[shown], color=INK)
        for column, at_s in beat[columns].dropna().items():
            point = (at_s, np.interp(at_s, time_s, wave))
            axes.plot(*point, "o", color=RED, ms=4)
            offset, side = ((-5, 4), "right") if column in ON_THE_LEFT else ((5, 4), "left")
            axes.annotate(column, point, offset, textcoords="offset points", color=BLUE, ha=side)
        axes.set(title=title, xlabel="time (s)", yticks=[], xmargin=0.12, ymargin=0.12)
    return figure


def box(axes: Axes, left: float, low: float, width: float, height: float, title: str) -> None:
    shape = FancyBboxPatch((left, low), width, height, "round,pad=0,rounding_size=0.8")
    shape.set(facecolor=WASH, edgecolor=GREY, lw=0.6)
    axes.add_patch(shape)
    axes.text(left + 1, low + height - 1, title, va="top", weight="bold")


def arrow(axes: Axes, *points: tuple[float, float]) -> None:
    """Draw a line through the points, with a head at the last."""
    axes.plot(*zip(*points[:-1], strict=True), color=INK, lw=0.9)
    style = {"arrowstyle": "-|>", "color": INK, "lw": 0.9, "shrinkA": 0, "shrinkB": 0}
    axes.annotate("", points[-1], points[-2], arrowprops=style)


def funnel(axes: Axes, left: float, middle: float, heights: list[float], name: str) -> None:
    """Draw a network 10 wide, as high at evenly spaced places as its feature maps are long."""
    x, half = np.linspace(left, left + 10, len(heights)), np.array(heights) / 2
    outline = [*zip(x, middle + half, strict=True), *zip(x[::-1], middle - half[::-1], strict=True)]
    axes.add_patch(Polygon(outline, facecolor="#cfe6f5", edgecolor=BLUE, lw=0.8))
    axes.text(left + 5, middle, name, ha="center", va="center", size=8)


def inset(axes: Axes, *bounds: float) -> Axes:
    panel = axes.inset_axes(bounds, transform=axes.transData)
    panel.set_axis_off()
    return panel


@styled
def system(result: Prediction) -> Figure:
    """Draw the way from a PPG through the gate, the cascade and its heads to the pressure wave."""
    figure = new_figure(3.7, 10.0)
    axes = figure.subplots()
    axes.set(xlim=(-0.5, 120.5), ylim=(-0.5, 43.5))
    axes.set_axis_off()
    small = {"size": 8, "ha": "center", "va": "center"}

    box(axes, 0, 25, 20, 18, "PPG (simulated)")
    both = slice((CLEAN + 1) * WINDOW_SAMPLES - 500, MOVED * WINDOW_SAMPLES + 900)
    inset(axes, 1, 26, 18, 13).plot(result.recording.ppg[both], color=INK, lw=0.7)
    arrow(axes, (10, 25), (10, 21))
    box(axes, 0, 0, 20, 21, "Quality gate")
    for low, row in ((10, CLEAN), (1, MOVED)):
        is_accepted = result.windows["accepted"][row]
        colour = GREEN if is_accepted else RED
        inset(axes, 1, low, 18, 5.5).plot(window(result, row), color=colour, lw=0.7)
        axes.text(10, low + 6.5, "accepted" if is_accepted else "rejected", color=colour, **small)
    arrow(axes, (20, 13), (22.5, 13), (22.5, 22), (30, 22))

    box(axes, 25, 0, 49, 43, "Cascade")
    arrow(axes, (27, 22), (27, 35), (39, 35))
    funnel(axes, 39, 35, [11, 5, 11], "U-Net")
    arrow(axes, (49, 35), (57, 35))
    funnel(axes, 57, 35, [11, 6, 11], "MultiRes\nrefiner")
    funnel(axes, 30, 22, [11, 4], "encoder")
    arrow(axes, (40, 22), (57, 22))
    axes.text(62, 22, "SBP, DBP", bbox={"facecolor": "#cfe6f5", "edgecolor": BLUE}, **small)
    arrow(axes, (35, 18.2), (35, 8), (42, 8))
    axes.add_patch(Rectangle((42, 1), 31, 13.5, facecolor="white", edgecolor=BLUE, lw=0.8))
    beat = one_beat(result)
    for left, draw, name in ((43, draw_sine, "sine head"), (58, draw_sech, "sech head")):
        draw(inset(axes, left, 4, 14, 10), beat)
        axes.text(left + 7, 2.5, name, **small)
    arrow(axes, (62, 14.5), (62, 20))

    box(axes, 79, 13, 15, 16, "Calibration")
    axes.text(86.5, 19.5, "follows each\nperson from\ntheir readings", **small)
    arrow(axes, (66.5, 22), (79, 22))
    axes.text(86.5, 5, "cuff readings,\nage and sex", **small)
    arrow(axes, (86.5, 8), (86.5, 13))
    arrow(axes, (67, 35), (99, 35))
    axes.text(86.5, 37, "the wave's shape", **small)
    arrow(axes, (94, 22), (99, 22))

    box(axes, 99, 0, 21, 43, "Arterial pressure")
    wave = tracks.estimated(result, np.array([CLEAN]))[0, :400]
    inset(axes, 100, 19, 19, 19).plot(wave, color=RED)
    row = result.windows.iloc[CLEAN]
    axes.text(109.5, 15.5, f"{row['sbp']:.0f} / {row['dbp']:.0f} mmHg", **small | {"size": 10})
    axes.text(109.5, 7, "with 90% intervals,\nbeats, HRV and the\nheads' parameters", **small)
    return figure


@styled
def save(figure: Figure, path: Path) -> None:
    """Write a PNG file of few colours, which is a third of the size."""
    full, small = io.BytesIO(), io.BytesIO()
    figure.savefig(full, format="png", dpi=130)
    Image.open(full).convert("RGB").quantize(96, dither=Image.Dither.NONE).save(small, "png")
    write_bytes(path, small.getvalue())


if __name__ == "__main__":
    prediction = predicted()
    for draw in (system, fits, stft_gate, landmarks):
        save(draw(prediction), FOLDER / f"{draw.__name__}.png")
