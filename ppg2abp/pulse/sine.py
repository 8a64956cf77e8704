"""A beat as one sine period that rises faster than it falls (Nakazawa, Nagumo and Nozawa)."""

import math

import torch
from torch import Tensor

from ppg2abp.errors import unknown
from ppg2abp.pulse.layer import PulseLayer

ALPHA_SOURCES = ("fitted", "measured")
ALPHA_BOUNDS = (0.05, 0.95)
# The foot is sought this share of a beat before the peak, which leaves out the dicrotic notch.
LONGEST_RISE = 0.6


class AsymmetricSine(PulseLayer):
    """mean + amplitude / 2 sin(theta), rising from `foot` for a share `alpha` of the beat.

    `alpha` is "fitted" with the rest, or "measured" from valley to peak as in the paper.
    `harmonic` adds harmonic_sin sin(4 pi t) + harmonic_cos cos(4 pi t). The features are in the
    beats' units: `distortion` is the RMS residual, `stiffness` that times the amplitude's root,
    and `phase` the foot in radians. `alpha` is from 0.05 to 0.95; if measured, it has no gradient.

    The paper is "Blood Pressure Estimation Based on Asymmetric Sine Wave Model Residuals Optimized
    for PPG in 30fps Visible Camera Environment".
    """

    def __init__(
        self, alpha: str = "fitted", harmonic: bool = False, *, newton: bool = True
    ) -> None:
        super().__init__(newton)
        if alpha not in ALPHA_SOURCES:
            raise unknown("alpha", alpha, ALPHA_SOURCES)
        self.alpha, self.harmonic = alpha, harmonic
        extra = ("harmonic_sin", "harmonic_cos") if harmonic else ()
        self.param_names = ("amplitude", "foot", "alpha", *extra, "mean")
        self.feature_names = (
            "amplitude",
            "mean",
            "phase",
            "alpha",
            "distortion",
            "stiffness",
            *extra,
        )
        self._bounds = [(0.0, 2.0), (-2.0, 2.0), ALPHA_BOUNDS] + [(-1.0, 2.0)] * (len(extra) + 1)
        self._held = [name == "alpha" and alpha == "measured" for name in self.param_names]
        self._scales = [name not in ("foot", "alpha") for name in self.param_names]

    def extra_repr(self) -> str:
        return f"alpha={self.alpha!r}, harmonic={self.harmonic}, newton={self.newton}"

    @staticmethod
    def _angle(params: Tensor, time: Tensor) -> tuple[Tensor, Tensor]:
        """The angle from the nearest foot, 0 there and pi at the peak, and the signed length of
        the limb that each sample is on. The curve is mean - amplitude / 2 cos(angle)."""
        foot, alpha = params[..., 1:2], params[..., 2:3]
        since = time - foot
        since = since - since.floor()
        falling = (since >= alpha).to(since.dtype)
        limb = alpha - falling
        return math.pi * (since - falling) / limb, limb

    @staticmethod
    def _harmonics(time: Tensor) -> Tensor:
        return torch.stack([torch.sin(4 * math.pi * time), torch.cos(4 * math.pi * time)])

    def _curve(self, params: Tensor, time: Tensor) -> Tensor:
        curve = params[..., -1:] - params[..., :1] / 2 * self._angle(params, time)[0].cos()
        if self.harmonic:
            curve = curve + (params[..., 3:5, None] * self._harmonics(time)).sum(-2)
        return curve

    def _linearise(self, params: Tensor, time: Tensor, out: Tensor) -> None:
        amplitude, *_, mean = params[..., None]
        angle, limb = self._angle(params.T, time)
        slope = -amplitude / 2 * angle.sin() / limb
        out[0], out[1], out[2], out[-2] = -angle.cos() / 2, math.pi * slope, angle * slope, 1
        out[-1] = mean + amplitude * out[0]
        if self.harmonic:
            out[3:5] = self._harmonics(time)[:, None]
            out[-1] += (params[3:5, :, None] * out[3:5]).sum(0)

    def _add_curvature(self, params: Tensor, time: Tensor, rows: Tensor, model: Tensor) -> None:
        angle, limb = self._angle(params.T, time)
        sin, cos = rows[-1] * angle.sin() / 2, -rows[-1] * rows[0]
        height = params[0, :, None] / limb**2
        for row, column, value in (
            (0, 1, -math.pi * sin / limb),
            (0, 2, -angle * sin / limb),
            (1, 1, height * math.pi**2 * cos),
            (1, 2, height * math.pi * (angle * cos + sin)),
            (2, 2, height * angle * (angle * cos + 2 * sin)),
        ):
            model[:, row, column] = model[:, column, row] = model[:, row, column] + value.sum(1)

    def _start(self, unit: Tensor) -> Tensor:
        period = unit.shape[1] - 1
        cycle = unit[:, :period]
        smooth = cycle.roll(1, 1) + 2 * cycle + cycle.roll(-1, 1)
        peak = smooth.argmax(1, keepdim=True)
        back = torch.arange(math.ceil(LONGEST_RISE * period) + 1, device=unit.device)
        rise = smooth.gather(1, (peak - back) % period).argmin(1)
        start = unit.new_zeros(len(unit), len(self.param_names))
        start[:, 0], start[:, -1] = 1, 0.5
        start[:, 1], start[:, 2] = (peak[:, 0] - rise) / period, rise / period
        return start

    def _canonical(self, params: Tensor) -> Tensor:
        foot = params[:, 1:2]
        return torch.cat([params[:, :1], foot - foot.detach().round(), params[:, 2:]], 1)

    def _features(self, unit_params: Tensor, params: Tensor, cost: Tensor, gain: Tensor) -> Tensor:
        amplitude, foot, alpha, *extra, mean = params.unbind(1)
        # The root's slope is infinite at zero, which a perfect fit reaches.
        floor = torch.finfo(cost.dtype).eps ** 2
        distortion = gain * cost.clamp(min=floor).sqrt()
        stiffness = distortion * gain.sqrt() * unit_params[:, 0].clamp(min=floor).sqrt()
        columns = [amplitude, mean, 2 * math.pi * foot, alpha, distortion, stiffness, *extra]
        return torch.stack(columns, 1)
