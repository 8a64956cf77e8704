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
# For a beat scaled to 0..1, in which time also runs from 0 to 1.
AMPLITUDE_BOUNDS, FOOT_BOUNDS = (0.0, 2.0), (-2.0, 2.0)
MEAN_BOUNDS = HARMONIC_BOUNDS = (-1.0, 2.0)
# Places among the parameters. The mean is the last.
AMPLITUDE, FOOT, ALPHA, HARMONICS = 0, 1, 2, slice(3, 5)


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
        """Name the asymmetric sine's parameters and features, and set the bounds of its fit."""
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
        self._bounds = [AMPLITUDE_BOUNDS, FOOT_BOUNDS, ALPHA_BOUNDS]
        self._bounds += [*(HARMONIC_BOUNDS for _ in extra), MEAN_BOUNDS]
        self._held = [name == "alpha" and alpha == "measured" for name in self.param_names]
        self._grows_with_gain = [name not in ("foot", "alpha") for name in self.param_names]

    def extra_repr(self) -> str:
        """Return the settings that torch shows when the layer is printed."""
        return f"alpha={self.alpha!r}, harmonic={self.harmonic}, newton={self.newton}"

    @staticmethod
    def _angle(params: Tensor, time: Tensor) -> tuple[Tensor, Tensor]:
        """Map time to an angle that is 0 at the beat's foot and pi at its peak, on both limbs.

        The curve is then mean - amplitude / 2 cos(angle). Also returns the length of the limb
        that each sample is on: alpha on the rise, and -(1 - alpha) on the fall.
        """
        foot, alpha = params[..., FOOT, None], params[..., ALPHA, None]
        since_foot = time - foot
        since_foot = since_foot - since_foot.floor()
        # The rise counts from this beat's foot, at 0. The fall counts back from the next, at 1.
        limbs_foot = (since_foot >= alpha).to(since_foot.dtype)
        limb = alpha - limbs_foot
        return math.pi * (since_foot - limbs_foot) / limb, limb

    @staticmethod
    def _harmonics(time: Tensor) -> Tensor:
        """Return the sine and the cosine at twice the beat's frequency, as (2, samples)."""
        return torch.stack([torch.sin(4 * math.pi * time), torch.cos(4 * math.pi * time)])

    def _curve(self, params: Tensor, time: Tensor) -> Tensor:
        """Draw the asymmetric sine of parameters (..., P) at these times within the beat."""
        amplitude, mean = params[..., AMPLITUDE, None], params[..., -1:]
        angle, _ = self._angle(params, time)
        curve = mean - amplitude / 2 * angle.cos()
        if self.harmonic:
            curve = curve + (params[..., HARMONICS, None] * self._harmonics(time)).sum(-2)
        return curve

    def _linearise(self, params: Tensor, time: Tensor, out: Tensor) -> None:
        """Fill `out` for the solver: the curve's derivative by each parameter, then the curve.

        The curve is mean - amplitude / 2 cos(angle). `params` is (P, batch).
        """
        amplitude, *_, mean = params[..., None]
        angle, limb = self._angle(params.T, time)
        # The angle's derivatives by foot and by alpha are -pi / limb and -angle / limb.
        slope = -amplitude / 2 * angle.sin() / limb
        out[AMPLITUDE] = -angle.cos() / 2
        out[FOOT] = math.pi * slope
        out[ALPHA] = angle * slope
        out[-2] = 1  # by the mean
        out[-1] = mean + amplitude * out[AMPLITUDE]
        if self.harmonic:
            out[HARMONICS] = self._harmonics(time)[:, None]
            out[-1] += (params[HARMONICS, :, None] * out[HARMONICS]).sum(0)

    def _add_curvature(self, params: Tensor, time: Tensor, rows: Tensor, model: Tensor) -> None:
        """Make the Gauss-Newton Hessian in `model` exact, for the solver's Newton steps.

        It adds the residual times the sine's second derivatives, summed over the samples. Only
        pairs among amplitude, foot and alpha have one. `rows` are the Jacobian and the residual.
        """
        angle, limb = self._angle(params.T, time)
        residual = rows[-1]
        # Half the residual times sin(angle) and times cos(angle). The Jacobian has -cos / 2.
        sin, cos = residual * angle.sin() / 2, -residual * rows[AMPLITUDE]
        height = params[AMPLITUDE, :, None] / limb**2
        terms = {
            (AMPLITUDE, FOOT): -math.pi * sin / limb,
            (AMPLITUDE, ALPHA): -angle * sin / limb,
            (FOOT, FOOT): height * math.pi**2 * cos,
            (FOOT, ALPHA): height * math.pi * (angle * cos + sin),
            (ALPHA, ALPHA): height * angle * (angle * cos + 2 * sin),
        }
        for (row, column), term in terms.items():
            model[:, row, column] = model[:, column, row] = model[:, row, column] + term.sum(1)

    def _start(self, beats: Tensor) -> Tensor:
        """Guess parameters for the solver to start at, for beats scaled to 0..1.

        The sine fills that range, and rises from the lowest point before the beat's peak.
        """
        period = beats.shape[1] - 1  # the last sample is the next beat's first
        cycle = beats[:, :period]
        smooth = cycle.roll(1, 1) + 2 * cycle + cycle.roll(-1, 1)
        peak = smooth.argmax(1, keepdim=True)
        steps_back = torch.arange(math.ceil(LONGEST_RISE * period) + 1, device=beats.device)
        rise_samples = smooth.gather(1, (peak - steps_back) % period).argmin(1)
        start = beats.new_zeros(len(beats), len(self.param_names))
        start[:, AMPLITUDE] = 1
        start[:, FOOT] = (peak[:, 0] - rise_samples) / period
        start[:, ALPHA] = rise_samples / period
        start[:, -1] = 0.5  # the mean
        return start

    def _canonical(self, params: Tensor) -> Tensor:
        """Move the foot by whole beats to lie from -0.5 to 0.5, which draws the same curve."""
        foot = params[:, FOOT, None]
        return torch.cat([params[:, :FOOT], foot - foot.detach().round(), params[:, ALPHA:]], 1)

    def _features(
        self, scaled_params: Tensor, params: Tensor, cost: Tensor, gain: Tensor
    ) -> Tensor:
        """Return the sine papers' features of each fitted beat, in the beat's own units.

        `distortion` is the RMS residual, and `stiffness` is that times the amplitude's root.
        `cost` and `scaled_params` are of the beat scaled to 0..1, and `gain` is its range.
        """
        amplitude, foot, alpha, *harmonics, mean = params.unbind(1)
        # The root's slope is infinite at zero, which a perfect fit reaches.
        floor = torch.finfo(cost.dtype).eps ** 2
        distortion = gain * cost.clamp(min=floor).sqrt()
        stiffness = distortion * gain.sqrt() * scaled_params[:, AMPLITUDE].clamp(min=floor).sqrt()
        phase = 2 * math.pi * foot
        return torch.stack([amplitude, mean, phase, alpha, distortion, stiffness, *harmonics], 1)
