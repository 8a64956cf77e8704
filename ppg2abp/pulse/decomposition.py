"""A beat as a sum of sech or Gaussian waves (Nagasawa et al. 2022)."""

import math

import torch
from torch import Tensor

from ppg2abp.errors import UserError, unknown
from ppg2abp.pulse.layer import PulseLayer, time_axis

HALF_WIDTH_PER_SIGMA = {"sech": 2 * math.acosh(2), "gaussian": math.sqrt(2 * math.log(2))}
# In sigmas. Farther out a wave is below 1e-13, and denormal numbers would slow the fit.
REACH = {"sech": 62.0, "gaussian": 8.0}
HALF_WIDTH_BOUNDS = (0.02, 0.5)
# A wave of no height would have no defined place, and no gradient to lead it to a better one.
AMPLITUDE_BOUNDS = (0.005, 2.0)
BASELINE_BOUNDS = (-0.5, 0.5)
LOG2_E = math.log2(math.e)


class PulseDecomposition(PulseLayer):
    """baseline + the sum of a sech((t - mu) / (2 sigma)), or of a exp(-(t - mu)^2 / (2 sigma^2)).

    Waves are numbered in order of time. Features do not depend on gain or offset: the delays from
    the first wave and the half widths are shares of the beat, the amplitudes shares of its range.
    With `fit_baseline` false the baseline is the beat's minimum, as in the paper.
    """

    def __init__(self, basis: str = "sech", waves: int = 3, fit_baseline: bool = True) -> None:
        super().__init__()
        if basis not in HALF_WIDTH_PER_SIGMA:
            raise unknown("basis", basis, HALF_WIDTH_PER_SIGMA)
        if waves not in range(2, 6):
            raise UserError(f"A beat cannot be split into {waves!r} waves. Choose 2 to 5.")
        self.basis, self.waves, self.fit_baseline = basis, int(waves), fit_baseline
        numbers = range(1, self.waves + 1)
        self.param_names = (
            *(f"{kind}_{n}" for kind in ("amplitude", "mu", "sigma") for n in numbers),
            "baseline",
        )
        self.feature_names = (
            *(f"delay_{n}" for n in numbers[1:]),
            *(f"{kind}_{n}" for kind in ("amplitude", "half_width") for n in numbers),
        )
        narrow, wide = (width / HALF_WIDTH_PER_SIGMA[basis] for width in HALF_WIDTH_BOUNDS)
        kinds = (AMPLITUDE_BOUNDS, (0.0, 1.0), (narrow, wide))
        self._bounds = [bounds for bounds in kinds for _ in numbers] + [BASELINE_BOUNDS]
        self._held = [False] * (3 * self.waves) + [not fit_baseline]
        self._scales = [True] * self.waves + [False] * (2 * self.waves) + [True]

    def extra_repr(self) -> str:
        return f"basis={self.basis!r}, waves={self.waves}, fit_baseline={self.fit_baseline}"

    def _curve(self, params: Tensor, time: Tensor) -> Tensor:
        amplitude, mu, sigma = params[..., :-1, None].split(self.waves, -2)
        u = ((time - mu) / sigma).clamp(-REACH[self.basis], REACH[self.basis])
        if self.basis == "sech":
            rise = torch.exp2(u * (LOG2_E / 2))
            wave, amplitude = (rise + rise.reciprocal()).reciprocal(), 2 * amplitude
        else:
            wave = torch.exp2(u * u * (-LOG2_E / 2))
        return (amplitude * wave).sum(-2) + params[..., -1:]

    def _waves(
        self, params: Tensor, wave: Tensor, fall: Tensor, u: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Fill (waves, batch, N) with u = (t - mu) / sigma, the unit waves and -d wave / du.

        This is the solver's inner loop, so it works in place, and with exp2, which is several
        times as fast as exp on a CPU. Returns the amplitudes and sigmas, shaped to broadcast.
        """
        amplitude, mu, sigma = params.T[:-1, :, None].split(self.waves)
        torch.sub(time_axis(u.shape[-1], u), mu, out=u)
        u.div_(sigma).clamp_(-REACH[self.basis], REACH[self.basis])
        if self.basis == "sech":
            torch.mul(u, LOG2_E / 2, out=wave).exp2_()
            torch.mul(wave, wave, out=fall).add_(1).reciprocal_()
            wave.mul_(fall).mul_(2)
            fall.neg_().add_(0.5).mul_(wave)
        else:
            torch.mul(u, u, out=wave).mul_(-LOG2_E / 2).exp2_()
            torch.mul(u, wave, out=fall)
        return amplitude, sigma

    def _linearise(self, params: Tensor, out: Tensor) -> None:
        wave, by_mu, by_sigma = out[:-2].split(self.waves)
        amplitude, sigma = self._waves(params, wave, by_mu, by_sigma)
        by_mu.mul_(amplitude / sigma)
        by_sigma.mul_(by_mu)
        out[-2] = 1
        torch.sum(wave * amplitude, 0, out=out[-1]).add_(params[:, -1:])

    def _curvature(self, params: Tensor, weights: Tensor) -> Tensor:
        wave, fall, u = weights.new_empty(3, self.waves, *weights.shape)
        amplitude, sigma = (value[..., 0] for value in self._waves(params, wave, fall, u))
        bend = 0.25 - 0.5 * wave * wave if self.basis == "sech" else u * u - 1
        bend.mul_(wave).mul_(weights)
        fall0, fall1 = fall.mul_(weights).sum(2), fall.mul_(u).sum(2)
        bend0, bend1, bend2 = bend.sum(2), bend.mul_(u).sum(2), bend.mul_(u).sum(2)
        height = amplitude / sigma**2
        out = params.new_zeros(*params.shape, params.shape[1])
        a, mu, width = torch.arange(3 * self.waves, device=params.device).split(self.waves)
        for row, column, value in (
            (a, mu, fall0 / sigma),
            (a, width, fall1 / sigma),
            (mu, mu, height * bend0),
            (mu, width, height * (bend1 - fall0)),
            (width, width, height * (bend2 - 2 * fall1)),
        ):
            out[:, row, column] = out[:, column, row] = value.T
        return out

    def _start(self, unit: Tensor) -> Tensor:
        """Waves of equal area, spread nearly evenly over where the beat is off its floor."""
        spread = (unit - 0.1).clamp(min=0).sqrt().sqrt().cumsum(1)
        shares = (torch.arange(self.waves, device=unit.device)[:, None] + 0.5) / self.waves
        at = (spread[:, None] < shares * spread[:, None, -1:]).sum(2)
        height = unit.gather(1, at).clamp(min=0.1)
        half_width = (unit.mean(1, keepdim=True) / (2 * self.waves * height)).clamp(0.03, 0.25)
        mu, sigma = at / (unit.shape[1] - 1), half_width / HALF_WIDTH_PER_SIGMA[self.basis]
        return torch.cat([0.8 * height, mu, sigma, torch.zeros_like(mu[:, :1])], 1)

    def _canonical(self, params: Tensor) -> Tensor:
        order = params[:, self.waves : 2 * self.waves].argsort(dim=1, stable=True)
        kinds = params[:, :-1].split(self.waves, 1)
        return torch.cat([*(kind.gather(1, order) for kind in kinds), params[:, -1:]], 1)

    def _features(self, unit_params: Tensor, params: Tensor, cost: Tensor, gain: Tensor) -> Tensor:
        amplitude, mu, sigma = unit_params[:, :-1].split(self.waves, 1)
        half_width = sigma * HALF_WIDTH_PER_SIGMA[self.basis]
        return torch.cat([mu[:, 1:] - mu[:, :1], amplitude, half_width], 1)
