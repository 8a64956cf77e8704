import numpy as np
import pytest
import torch
from scipy import optimize

from ppg2abp.errors import UserError
from ppg2abp.models.features import REGRESSION_LAYERS
from ppg2abp.pulse import AsymmetricSine, PulseDecomposition, linear, problem, solver

TIME = np.linspace(0, 1, 64)
SECH = [0.9, 0.5, 0.3, 0.2, 0.42, 0.68, 0.025, 0.035, 0.04, 0.0]
CASES = {
    "sech": (PulseDecomposition(), SECH),
    "paper": (PulseDecomposition(fit_baseline=False), SECH),
    "no_newton": (PulseDecomposition(newton=False), SECH),
    "gaussian": (PulseDecomposition("gaussian"), [*SECH[:6], 0.06, 0.08, 0.09, 0.1]),
    "two": (PulseDecomposition(waves=2), [1.0, 0.5, 0.25, 0.6, 0.035, 0.05, -0.2]),
    "five": (
        PulseDecomposition("gaussian", 5),
        [1, 0.8, 0.6, 0.45, 0.3, 0.16, 0.31, 0.45, 0.6, 0.75, *[0.045] * 5, 0.0],
    ),
    "sine": (AsymmetricSine(), [2.0, 0.03, 0.3, 1.0]),
    "measured": (AsymmetricSine("measured"), [2.0, 0.0, 0.33, 1.0]),
    "harmonic": (AsymmetricSine(harmonic=True), [2.0, -0.02, 0.25, 0.1, -0.15, 1.0]),
}
every_layer = pytest.mark.parametrize("case", CASES)


def noisy(case, count=4, noise=0.01, samples=64):
    layer, params = CASES[case]
    truth = torch.tensor(params, dtype=torch.float64).expand(count, -1)
    jitter = torch.randn(count, samples, generator=torch.Generator().manual_seed(0))
    return layer, truth, layer.render(truth, samples) + noise * jitter


def test_curves_follow_the_papers_equations():
    a, mu, sigma = np.reshape(SECH[:9], (3, 3, 1))
    params = torch.tensor(SECH, dtype=torch.float64)
    sech = (a / np.cosh((TIME - mu) / (2 * sigma))).sum(0)
    gaussian = (a * np.exp(-((TIME - mu) ** 2) / (2 * sigma**2))).sum(0)
    np.testing.assert_allclose(PulseDecomposition().render(params, 64), sech, atol=1e-12)
    np.testing.assert_allclose(
        PulseDecomposition("gaussian").render(params, 64), gaussian, 0, 1e-12
    )
    theta = np.interp((TIME - 0.1) % 1, [0, 0.3, 1], np.pi * np.array([-0.5, 0.5, 1.5]))
    sine = AsymmetricSine().render(torch.tensor([4, 0.1, 0.3, 7], dtype=torch.float64), 64)
    np.testing.assert_allclose(sine, 7 + 2 * np.sin(theta))


@every_layer
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_recovers_known_parameters_from_noisy_beats(case, dtype):
    layer, truth, beats = noisy(case, count=100, noise=0.005)
    fit = layer(beats.to(dtype))
    assert fit.converged.all() and fit.valid.all()
    assert (fit.params - truth).abs().median(0).values.max() < 0.02
    # A measured alpha is only right to a sample.
    assert (fit.curve - beats).square().mean().sqrt() < (0.02 if case == "measured" else 0.006)
    torch.testing.assert_close(layer.render(fit.params, 64), fit.curve)
    assert fit.features.shape == (100, len(layer.feature_names))


@pytest.mark.parametrize("case", ["sech", "gaussian", "sine", "harmonic"])
def test_a_clean_beat_is_fitted_exactly_with_finite_gradients(case):
    layer, truth, beats = noisy(case, noise=0)
    fit = layer(beats.requires_grad_())
    assert fit.converged.all()
    torch.testing.assert_close(fit.params, truth, atol=1e-8, rtol=0)
    assert torch.autograd.grad(fit.features.sum(), beats)[0].isfinite().all()


@every_layer
def test_gradcheck(case):
    layer, _, beats = noisy(case, count=1, noise=0.02, samples=24 if case != "five" else 40)

    def outputs(x):
        fit = layer(x)
        return torch.cat([fit.curve[:, ::6], fit.params, fit.features, fit.cost[:, None]], 1)

    assert torch.autograd.gradcheck(outputs, beats.requires_grad_())


def test_gradcheck_with_a_parameter_on_its_bound():
    layer = PulseDecomposition(waves=2)
    beat = layer.render(torch.tensor([[1, 0.6, 0.25, 1.1, 0.04, 0.08, 0]]).double(), 24)
    assert layer(beat).params[0, 3] == 1
    assert torch.autograd.gradcheck(lambda x: layer(x).features, beat.requires_grad_())


def test_gradcheck_with_a_bound_that_float32_rounds():
    layer = PulseDecomposition("gaussian", waves=2)
    beat = layer.render(torch.tensor([[1, 0.6, 0.3, 0.6, 0.08, 0.6, 0]]).double(), 24)
    assert layer(beat).features[0, -1].item() == pytest.approx(0.5)
    assert torch.autograd.gradcheck(lambda x: layer(x).features, beat.requires_grad_())


def test_features_mean_what_they_say():
    layer, _, beats = noisy("sech", count=1, noise=0)
    found = dict(zip(layer.feature_names, layer(beats).features[0].tolist(), strict=True))
    assert found["delay_3"] == pytest.approx(0.48)
    assert found["amplitude_1"] == pytest.approx(0.9 / np.ptp(beats.numpy()))
    assert 1 / np.cosh(found["half_width_2"] / (2 * 0.035)) == pytest.approx(0.5)
    layer, _, beats = noisy("sine", count=1)
    fit = layer(beats)
    found = dict(zip(layer.feature_names, fit.features[0].tolist(), strict=True))
    assert found["distortion"] == pytest.approx((fit.curve - beats).square().mean().sqrt().item())
    assert found["stiffness"] == pytest.approx(found["distortion"] * found["amplitude"] ** 0.5)


def test_scipy_finds_nothing_better_from_our_answer():
    layer, _, beats = noisy("gaussian", count=1, noise=0.05)
    fit = layer(beats)
    best = optimize.least_squares(
        lambda p: (layer.render(torch.from_numpy(p), 64) - beats[0]).numpy(), fit.params[0].numpy()
    )
    np.testing.assert_allclose(best.x, fit.params[0], atol=1e-6)


@pytest.mark.parametrize("case", ["sech", "gaussian", "measured", "harmonic"])
def test_bad_beats_are_flagged_and_spoil_nothing(case):
    layer, _, good = noisy(case)
    good = good.float().requires_grad_()
    bad = good.detach().clone()
    bad[0], bad[1], bad[2, 5], bad[3, 9] = 0, 3.5, torch.nan, torch.inf
    mixed = torch.cat([bad, good.detach()]).requires_grad_()
    fit, alone = layer(mixed), layer(good)
    assert fit.valid.tolist() == fit.converged.tolist() == [False] * 4 + [True] * 4
    for together, apart in zip(fit, alone, strict=True):
        assert not together[:4].any()
        torch.testing.assert_close(together[4:], apart)
    for result in (fit, alone):
        (result.features.sum() + result.curve.square().sum()).backward()
    assert not mixed.grad[:4].any() and good.grad.any()
    torch.testing.assert_close(mixed.grad[4:], good.grad)
    assert not layer(bad).valid.any()
    assert layer(mixed[:0]).features.shape == (0, len(layer.feature_names))


@every_layer
def test_noise_gives_finite_results_and_ordered_waves(case):
    layer = CASES[case][0]
    beats = torch.rand(24, 32, generator=torch.Generator().manual_seed(1))
    beats[:8] = torch.eye(32)[::4]
    fit = layer(beats.requires_grad_())
    fit.features.sum().backward()
    assert all(values.isfinite().all() for values in (*fit, beats.grad))
    if isinstance(layer, PulseDecomposition):
        assert (fit.params[:, layer.waves : 2 * layer.waves].diff() >= 0).all()


@pytest.mark.parametrize(("gain", "offset"), [(1e-9, 0), (1e12, 0), (50, -1e6)])
def test_gain_and_offset_carry_through(gain, offset):
    layer, _, beats = noisy("sech")
    fit, moved = layer(beats), layer(beats * gain + offset)
    torch.testing.assert_close(moved.features, fit.features)
    torch.testing.assert_close((moved.curve - offset) / gain, fit.curve)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
@pytest.mark.parametrize("case", ["sech", "sine"])
def test_half_types_and_autocast(case, dtype):
    layer, _, beats = noisy(case)
    half = beats.to(dtype).requires_grad_()
    with torch.autocast("cpu", dtype):
        fit = layer(half)
    fit.features.sum().backward()
    assert fit.curve.dtype == fit.features.dtype == dtype and half.grad.isfinite().all()
    torch.testing.assert_close(fit.features.double(), layer(beats).features, atol=0.02, rtol=0)


def test_integer_counts_in_inference_mode():
    layer, _, beats = noisy("sech")
    with torch.inference_mode():
        fit = layer((beats * 1e4).long())
    torch.testing.assert_close(fit.features.double(), layer(beats).features, atol=2e-3, rtol=0)


@pytest.mark.parametrize("case", ["sech", "sine"])
def test_every_tensor_is_made_on_the_input_s_device(case):
    layer, _, beats = noisy(case, count=linear.ELIMINATE_FROM)
    with torch.device("meta"):  # a tensor made on the default device would now be refused
        fit = layer(beats.requires_grad_())
    torch.testing.assert_close(fit.features, layer(beats).features)


def test_torch_func_gives_autograd_s_gradient():
    layer, _, beats = noisy("sech")
    found = torch.func.grad(lambda x: layer(x).features.sum())(beats)
    layer(beats.requires_grad_()).features.sum().backward()
    torch.testing.assert_close(found, beats.grad)


@every_layer
def test_a_fit_does_not_depend_on_its_batch(case, monkeypatch):
    monkeypatch.setattr(problem, "CPU_CHUNK", 50)
    layer, _, beats = noisy(case, count=linear.ELIMINATE_FROM + 5)
    few = slice(None, None, 11)
    torch.testing.assert_close(
        layer(beats).params[few], layer(beats[few]).params, atol=1e-6, rtol=0
    )


@pytest.mark.parametrize("count", [6, linear.ELIMINATE_FROM])
def test_definite_systems_are_solved_and_others_flagged(count):
    generator = torch.Generator().manual_seed(0)
    root = torch.randn(count, 7, 9, dtype=torch.float64, generator=generator)
    diagonal, vector = torch.rand(2, 7, count, dtype=torch.float64, generator=generator)
    matrix = root @ root.mT
    expected = torch.linalg.solve(matrix + diagonal.T.diag_embed(), vector.T).T
    matrix[0, 6, 6], matrix[1], diagonal[:, 1], matrix[2] = -2, 0, 0, torch.nan
    solution, definite = linear.solve_definite(matrix, diagonal, vector)
    assert definite.tolist() == [False] * 3 + [True] * (count - 3)
    assert not solution[:, :3].any()
    torch.testing.assert_close(solution[:, 3:], expected[:, 3:])


@pytest.mark.parametrize("samples", [12, 63, 101, 500])
def test_any_number_of_samples(samples):
    layer, truth, beats = noisy("two", count=1, noise=0, samples=samples)
    torch.testing.assert_close(layer(beats.float()).params, truth.float(), atol=1e-4, rtol=0)


def test_a_fit_that_ends_on_a_bound_needs_few_steps(monkeypatch):
    monkeypatch.setattr(solver, "FINISH", solver.FINISH._replace(steps=10))
    layer = PulseDecomposition()
    truth = torch.tensor([[1, 0.5, 0.9, 0.2, 0.45, 0.8, 0.03, 0.06, 0.25, 0]])
    jitter = torch.randn(50, 64, generator=torch.Generator().manual_seed(0))
    fit = layer(layer.render(truth, 64) + 0.01 * jitter)
    assert fit.converged.all()


def test_regressions_get_the_features_of_release_1():
    systole = (TIME / 0.15) ** 2 * np.exp(2 - 2 * TIME / 0.15) * (1 - TIME**4)
    beat = torch.tensor(systole + 0.2 * np.exp(-(((TIME - 0.55) / 0.09) ** 2))).float()
    # The minimum itself is 0.001 away.
    expected = [0.10781, 0.41029, 0.66181, 0.71893, 0.23397, 0.05575, 0.10583, 0.09042]
    found = REGRESSION_LAYERS["sech"](beat[None]).features[0]
    assert found.tolist() == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("stage", ["SEARCH", "FINISH"])
def test_a_fit_cut_short_is_not_converged(stage, monkeypatch):
    monkeypatch.setattr(solver, stage, getattr(solver, stage)._replace(steps=1))
    layer, _, beats = noisy("sech")
    fit = layer(beats.float())
    assert fit.valid.all() and not fit.converged.any()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PulseDecomposition("gauss"), "Did you mean 'gaussian'"),
        (lambda: PulseDecomposition(waves=6), "2 to 5"),
        (lambda: AsymmetricSine("guessed"), "fitted, measured"),
        (lambda: AsymmetricSine()(torch.zeros(64)), "batch, samples"),
        (lambda: PulseDecomposition()(torch.zeros(2, 5)), "at least 10"),
        (lambda: AsymmetricSine().render(torch.zeros(2, 5), 64), "amplitude, foot"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(UserError, match=message):
        call()
