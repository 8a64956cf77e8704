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
MU_BOUNDS = (0.0, 1.0)
# For the first guess: a beat is off its floor above this height, a wave starts at this share of
# the beat's height at its place, and its half width within these bounds.
START_FLOOR, START_HEIGHT_SHARE, START_HALF_WIDTHS = 0.1, 0.8, (0.03, 0.25)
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
        """Name the waves' parameters and features, and set the bounds of their fit.

        The parameters are all amplitudes, all places (mu), all widths (sigma), and the baseline.
        """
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
        kinds = (AMPLITUDE_BOUNDS, MU_BOUNDS, (narrow, wide))
        self._bounds = [bounds for bounds in kinds for _ in numbers] + [BASELINE_BOUNDS]
        self._held = [name == "baseline" and not fit_baseline for name in self.param_names]
        self._grows_with_gain = [
            name.startswith(("amplitude", "baseline")) for name in self.param_names
        ]

    def extra_repr(self) -> str:
        """Return the settings that torch shows when the layer is printed."""
        names = ("basis", "waves", "fit_baseline", "newton")
        return ", ".join(f"{name}={getattr(self, name)!r}" for name in names)

    def _curve(self, params: Tensor, time: Tensor) -> Tensor:
        """Draw the baseline plus the sum of the waves of parameters (..., P), at these times.

        Powers of 2 stand in for those of e, as a CPU computes them faster.
        """
        amplitude, mu, sigma = params[..., :-1, None].split(self.waves, -2)
        baseline = params[..., -1:]
        u = ((time - mu) / sigma).clamp(-REACH[self.basis], REACH[self.basis])
        if self.basis == "sech":
            e = torch.exp2(u * (LOG2_E / 2))  # exp(u / 2), so that sech(u / 2) is 2 / (e + 1 / e)
            waves = 2 * amplitude * (e + e.reciprocal()).reciprocal()
        else:
            waves = amplitude * torch.exp2(u * u * (-LOG2_E / 2))
        return waves.sum(-2) + baseline

    def _linearise(self, params: Tensor, time: Tensor, out: Tensor) -> None:
        """Fill `out` for the solver: the curve's derivative by each parameter, then the curve.

        With u = (t - mu) / sigma, a wave is amplitude * f(u). Its derivative by the amplitude is
        f(u), by mu it is -amplitude * f'(u) / sigma, and by sigma u times that. This is the
        solver's inner loop, so it works in place, and with exp2, which is faster than exp.
        """
        amplitude, mu, sigma = params[:-1, :, None].chunk(3)
        wave, by_mu, by_sigma = out[:-2].chunk(3)  # `wave` is f(u)
        by_baseline, curve = out[-2], out[-1]
        u = torch.sub(time, mu, out=by_sigma)
        u.div_(sigma).clamp_(-REACH[self.basis], REACH[self.basis])
        if self.basis == "sech":
            # With e = exp(u / 2) and d = (1 + e^2) / 2, sech is e / d and tanh is 1 - 1 / d.
            e = torch.mul(u, LOG2_E / 2, out=wave).exp2_()
            d = torch.addcmul(time.new_full((), 0.5), e, e, value=0.5, out=by_mu)
            wave.div_(d)
            sech_times_tanh = torch.addcdiv(wave, wave, d, value=-1, out=by_mu)
            sech_times_tanh.mul_(amplitude / (sigma + sigma))
        else:
            torch.mul(u, u, out=wave).mul_(-LOG2_E / 2).exp2_()
            torch.mul(u, wave, out=by_mu).mul_(amplitude / sigma)
        by_sigma.mul_(by_mu)  # it held u
        by_baseline.fill_(1)
        curve.copy_(params[-1, :, None])
        for scaled_wave in (amplitude * wave).unbind():
            curve += scaled_wave

    def _add_curvature(self, params: Tensor, time: Tensor, rows: Tensor, model: Tensor) -> None:
        """Make the Gauss-Newton Hessian in `model` exact, for the solver's Newton steps.

        It adds the residual times the curve's second derivatives, summed over the samples. Waves
        do not interact, so each adds a 3 by 3 block for its own amplitude, mu and sigma. A wave
        is amplitude * f(u), with u = (t - mu) / sigma. `rows` are the Jacobian and the residual.
        """
        amplitude, mu, sigma = params[:-1].chunk(3)
        wave, residual = rows[: self.waves], rows[-1]
        u = (time - mu[..., None]).div_(sigma[..., None])
        # f''(u) is f (1/4 - f^2 / 2) for sech(u / 2), and f (u^2 - 1) for the Gaussian.
        bend = (wave * wave).mul_(-0.5).add_(0.25) if self.basis == "sech" else (u * u).sub_(1)
        bend.mul_(wave).mul_(residual)
        # The sums of that times 1, u and u^2. Each `mul_` builds on the one before.
        moments = torch.stack([bend.sum(2), bend.mul_(u).sum(2), bend.mul_(u).sum(2)])
        mu_mu, mu_sigma, sigma_sigma = moments.mul_(amplitude / (sigma * sigma)).unbind()
        # The other sums over samples are multiples of the gradient, which is the model's last row.
        by_mu, by_sigma = model[:, -1, self.waves : -2].T.contiguous().chunk(2)
        amplitude_mu, amplitude_sigma = by_mu / amplitude, by_sigma / amplitude
        mu_sigma.addcdiv_(by_mu, sigma, value=-1)
        sigma_sigma.addcdiv_(by_sigma, sigma, value=-2)
        block = (
            *(torch.zeros_like(amplitude_mu), amplitude_mu, amplitude_sigma),
            *(amplitude_mu, mu_mu, mu_sigma),
            *(amplitude_sigma, mu_sigma, sigma_sigma),
        )
        hessian = model[:, :-2, :-2].view(len(model), 3, self.waves, 3, self.waves)
        own_blocks = hessian.diagonal(dim1=2, dim2=4).permute(1, 2, 3, 0)  # (3, 3, waves, batch)
        own_blocks += torch.stack(block).view(own_blocks.shape)

    def _start(self, beats: Tensor) -> Tensor:
        """Guess parameters for the solver to start at, for beats scaled to 0..1.

        The waves have equal areas, and are spread nearly evenly over where the beat is off its
        floor.
        """
        # The fourth root makes all samples above the floor count about alike.
        weight_so_far = (beats - START_FLOOR).clamp(min=0).sqrt().sqrt().cumsum(1)[:, None]
        quantiles = (torch.arange(self.waves, device=beats.device)[:, None] + 0.5) / self.waves
        peak_sample = (weight_so_far < quantiles * weight_so_far[..., -1:]).sum(2)
        height = beats.gather(1, peak_sample).clamp(min=START_FLOOR)
        area = beats.mean(1, keepdim=True)
        half_width = (area / (2 * self.waves * height)).clamp(*START_HALF_WIDTHS)
        mu = peak_sample / (beats.shape[1] - 1)
        sigma = half_width / HALF_WIDTH_PER_SIGMA[self.basis]
        baseline = torch.zeros_like(mu[:, :1])
        return torch.cat([START_HEIGHT_SHARE * height, mu, sigma, baseline], 1)

    def _canonical(self, params: Tensor) -> Tensor:
        """Number the waves in order of time, since any order draws the same curve."""
        amplitude, mu, sigma = params[:, :-1].split(self.waves, 1)
        order = mu.argsort(dim=1, stable=True)
        ordered = [each.gather(1, order) for each in (amplitude, mu, sigma)]
        return torch.cat([*ordered, params[:, -1:]], 1)

    def _features(
        self, scaled_params: Tensor, params: Tensor, cost: Tensor, gain: Tensor
    ) -> Tensor:
        """Return the waves' delays from the first, their amplitudes and their half widths.

        They are those of the beat scaled to 0..1, so the sensor's gain does not change them.
        """
        amplitude, mu, sigma = scaled_params[:, :-1].split(self.waves, 1)
        delay = mu[:, 1:] - mu[:, :1]
        half_width = sigma * HALF_WIDTH_PER_SIGMA[self.basis]
        return torch.cat([delay, amplitude, half_width], 1)
