"""A beat as a sum of sech or Gaussian waves (Nagasawa et al. 2022)."""

import math

import torch
from torch import Tensor

from ppg2abp.errors import UserError, unknown
from ppg2abp.pulse.layer import PulseLayer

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
    Each wave peaks within the beat, with an amplitude of 0.005 to 2 and a half width, at half
    height, of 0.02 to 0.5. A fitted baseline stays within half the range of the beat's minimum.
    It lowers the residual, but can stand in for a wide last wave. With `fit_baseline` false it is
    the minimum, as in the paper and the regressions.

    The paper is "Blood Pressure Estimation by Photoplethysmogram Decomposition into Hyperbolic
    Secant Waves".
    """

    def __init__(
        self, basis: str = "sech", waves: int = 3, fit_baseline: bool = True, *, newton: bool = True
    ) -> None:
        super().__init__(newton)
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
        names = ("basis", "waves", "fit_baseline", "newton")
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in names)

    def _curve(self, params: Tensor, time: Tensor) -> Tensor:
        amplitude, mu, sigma = params[..., :-1, None].split(self.waves, -2)
        u = ((time - mu) / sigma).clamp(-REACH[self.basis], REACH[self.basis])
        if self.basis == "sech":
            rise = torch.exp2(u * (LOG2_E / 2))
            wave, amplitude = (rise + rise.reciprocal()).reciprocal(), 2 * amplitude
        else:
            wave = torch.exp2(u * u * (-LOG2_E / 2))
        return (amplitude * wave).sum(-2) + params[..., -1:]

    def _linearise(self, params: Tensor, time: Tensor, out: Tensor) -> None:
        # The solver's inner loop: in place, and with exp2, which a CPU does faster than exp.
        amplitude, mu, sigma = params[:-1, :, None].chunk(3)
        wave, by_mu, by_sigma = out[:-2].chunk(3)
        u = torch.sub(time, mu, out=by_sigma)
        u.div_(sigma).clamp_(-REACH[self.basis], REACH[self.basis])
        if self.basis == "sech":
            # With e = exp(u / 2) and d = (1 + e^2) / 2, sech is e / d and tanh is 1 - 1 / d.
            e = torch.mul(u, LOG2_E / 2, out=wave).exp2_()
            d = torch.addcmul(time.new_full((), 0.5), e, e, value=0.5, out=by_mu)
            wave.div_(d)
            torch.addcdiv(wave, wave, d, value=-1, out=by_mu).mul_(amplitude / (sigma + sigma))
        else:
            torch.mul(u, u, out=wave).mul_(-LOG2_E / 2).exp2_()
            torch.mul(u, wave, out=by_mu).mul_(amplitude / sigma)
        by_sigma.mul_(by_mu)
        out[-2].fill_(1)
        curve = out[-1].copy_(params[-1, :, None])
        for scaled in (amplitude * wave).unbind():
            curve += scaled

    def _add_curvature(self, params: Tensor, time: Tensor, rows: Tensor, model: Tensor) -> None:
        amplitude, mu, sigma = params[:-1].chunk(3)
        wave, u = rows[: self.waves], (time - mu[..., None]).div_(sigma[..., None])
        # The wave's second derivative by u, times the residual.
        bend = (wave * wave).mul_(-0.5).add_(0.25) if self.basis == "sech" else (u * u).sub_(1)
        bend.mul_(wave).mul_(rows[-1])
        moments = torch.stack([bend.sum(2), bend.mul_(u).sum(2), bend.mul_(u).sum(2)])
        mu_mu, mu_sigma, sigma_sigma = moments.mul_(amplitude / (sigma * sigma)).unbind()
        # The other sums over samples are multiples of the gradient.
        by_mu, by_sigma = model[:, -1, self.waves : -2].T.contiguous().chunk(2)
        a_mu, a_sigma = by_mu / amplitude, by_sigma / amplitude
        mu_sigma.addcdiv_(by_mu, sigma, value=-1)
        sigma_sigma.addcdiv_(by_sigma, sigma, value=-2)
        terms = (
            *(torch.zeros_like(a_mu), a_mu, a_sigma),
            *(a_mu, mu_mu, mu_sigma),
            *(a_sigma, mu_sigma, sigma_sigma),
        )
        # Waves do not interact, so each has its own 3 by 3 block.
        hessian = model[:, :-2, :-2].view(len(model), 3, self.waves, 3, self.waves)
        blocks = hessian.diagonal(dim1=2, dim2=4).permute(1, 2, 3, 0)
        blocks += torch.stack(terms).view(blocks.shape)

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
