"""Likelihoods in PyTorch: their values and derivatives against closed forms, their counts and their edits."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
import torch
from numpy.testing import assert_allclose
from scipy import stats
from tensorflow_probability.substrates.jax import distributions as tfd

import nssbench
from nssbench import Target, UsageError, torch_likelihood
from nssbench.config import catalog
from nssbench.config.components import load_sampler
from nssbench.model.callbacks import callback_errors
from nssbench.runners.held_data import held_by

pytestmark = pytest.mark.usefixtures("quick_compilation")

ROWS = np.random.default_rng(0).normal(size=(5, 3))
SQUARE = tfd.Uniform(np.zeros(2), np.ones(2))
# The peak is near an edge, so that many proposals leave the prior.
PEAK = stats.norm(0.1, 0.15)
LOG_Z = 2 * np.log(PEAK.cdf(1) - PEAK.cdf(0))
MEAN = PEAK.expect(lb=0, ub=1, conditional=True)
SHORT = {"sampler": "ns_gmc", "num_live": 40, "num_delete": 20, "max_evals": 2000}


class Peak(torch.nn.Module):
    """A normal density, which keeps the size of each batch and counts the rows that it differentiates."""

    def __init__(self):
        super().__init__()
        self.centre = torch.nn.Parameter(torch.full((2,), PEAK.mean(), dtype=torch.float64))
        self.sizes, self.differentiated = [], []

    def forward(self, x):
        assert x.dtype == torch.float64 and ((x >= 0) & (x <= 1)).all()
        self.sizes.append(len(x))
        if x.requires_grad:
            x.register_hook(lambda slopes: self.differentiated.append(len(slopes)))
        return torch.distributions.Normal(self.centre, PEAK.std()).log_prob(x).sum(1)


def quartic(x):
    return -(x.square().sum(1) ** 2) / 4


def test_values_and_two_derivatives_are_exact_in_either_mode_and_a_third_is_refused():
    function, squares = torch_likelihood(quartic), (ROWS**2).sum(1)
    hessians = -squares[:, None, None] * np.eye(3) - 2 * ROWS[:, :, None] * ROWS[:, None]
    with jax.enable_x64():
        assert_allclose(jax.vmap(function)(ROWS), -(squares**2) / 4, rtol=1e-14)
        for first in (jax.jacrev, jax.jacfwd):
            assert_allclose(jax.vmap(first(function))(ROWS), -squares[:, None] * ROWS, rtol=1e-14)
            assert_allclose(jax.jit(jax.vmap(first(jax.grad(function))))(ROWS), hessians, rtol=1e-13)
        with pytest.raises(TypeError, match="no higher ones"):
            jax.jacfwd(jax.hessian(function))(ROWS[0])


def test_a_loss_can_be_differentiated_through_a_loop_of_langevin_steps():
    def slope_of_loss(function):
        def loss(size):
            step = lambda x, _: (x + size * jax.vmap(jax.grad(function))(x), None)  # noqa: E731
            return jax.vmap(function)(jax.lax.scan(step, ROWS, length=3)[0]).sum()

        return jax.jit(jax.grad(loss))(0.01)

    with jax.enable_x64():
        exact = slope_of_loss(lambda x: -((x @ x) ** 2) / 4)
        assert slope_of_loss(torch_likelihood(quartic)) == pytest.approx(float(exact), rel=1e-12)


def test_a_bare_density_goes_backward_in_one_counted_call_whatever_the_mode():
    sizes = []

    def log_density(x):
        sizes.append(len(x))
        x -= 1
        return quartic(x)

    problem = nssbench.problem(Target.from_log_density(torch_likelihood(log_density), dimension=3, scale=2.0))
    sizes.clear()
    x, exact = torch.tensor(ROWS, requires_grad=True), -((ROWS - 1) ** 2).sum(1, keepdims=True) * (ROWS - 1)
    problem.log_density(x).sum().backward()
    assert_allclose(x.grad, exact, rtol=1e-12)
    assert (sizes, problem.likelihood_evals, problem.gradient_evals) == ([5], 5, 5)
    with torch.inference_mode():
        assert_allclose(problem.log_density_and_gradient(ROWS)[1], exact, rtol=1e-12)
    assert torch.autograd.gradgradcheck(problem.log_density, x[:1])


def test_a_batch_that_is_padded_costs_only_its_own_rows(monkeypatch):
    monkeypatch.setattr("nssbench.samplers.plugin.problem.MAX_BATCH_SIZES", 0)
    problem = nssbench.problem(Target(SQUARE, torch_likelihood(peak := Peak())))
    points = np.random.default_rng(0).random((5, 2))
    assert_allclose(problem.log_density_and_gradient(points)[1], (PEAK.mean() - points) / PEAK.var())
    assert peak.sizes[-1] == 5


def test_an_energy_gets_positions_and_gives_their_forces():
    def springs(positions):
        return (positions[:, :, None] - positions[:, None]).square().sum((1, 2, 3)) / 4

    problem = nssbench.problem(Target.from_energy(torch_likelihood(springs), 4, 2, scale=1.0))
    positions = torch.tensor(np.random.default_rng(0).normal(size=(6, 4, 2)), requires_grad=True)
    (values := problem.log_density(positions)).sum().backward()
    centred = (positions - positions.mean(1, keepdim=True)).detach()
    assert_allclose(values.detach(), -2 * centred.square().sum((1, 2)))
    assert_allclose(positions.grad, -4 * centred)


def test_each_part_of_a_joint_point_gets_its_own_gradient():
    function = torch_likelihood(lambda point: point["scale"] * point["matrix"][:, 0, 1])
    point = {"unused": np.float32([1, 2]), "scale": np.float32(3), "matrix": np.float32([[4, 5], [6, 7]])}
    slopes = jax.tree.map(lambda part: part.tolist(), jax.grad(function)(point))
    assert slopes == {"unused": [0, 0], "scale": 5, "matrix": [[0, 3], [0, 0]]}


def test_a_module_in_float32_gets_float32_and_is_left_as_it_was():
    layer = torch.nn.Linear(3, 1)
    assert_allclose(jax.grad(torch_likelihood(layer))(ROWS[0]), layer.weight.detach()[0])
    assert layer.weight.dtype == torch.float32 and layer.weight.grad is None


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: x.sum(), r"shape \(\) for 5 points"),
        (lambda x: (x[:, 0] > 0).long(), "returned torch.int64"),
        (lambda x: np.zeros(len(x)), "Return a tensor.*host_likelihood"),
        (lambda x: x.detach().sum(1), "no gradient.*host_likelihood"),
        (lambda x: quartic(x - x.mean(0)), "depends on the other points"),
        (torch.nn.Sequential(torch.nn.Linear(3, 1), torch.nn.BatchNorm1d(1)), r"call eval\(\)"),
        (lambda x: torch.distributions.HalfNormal(1.0).log_prob(x).sum(1), "raised ValueError.*at the point"),
    ],
)
def test_a_fault_is_named(function, message):
    with pytest.raises(UsageError, match=message), callback_errors():
        jax.vmap(torch_likelihood(function))(ROWS).block_until_ready()


def test_rounding_between_rows_and_a_batch_with_no_likelihood_are_no_faults():
    stabilised = torch_likelihood(lambda x: (x - x.max()).exp().sum(1).log() + x.max())
    assert_allclose(jax.vmap(stabilised)(ROWS), np.logaddexp.reduce(ROWS, 1), rtol=1e-6)
    nowhere = torch_likelihood(lambda x: torch.full((len(x),), -torch.inf))
    assert jax.tree.map(np.ndarray.tolist, jax.device_get(jax.value_and_grad(nowhere)(1.0))) == (-np.inf, 0)


def test_a_run_counts_the_rows_and_gradients_that_were_computed_also_over_a_checkpoint(tmp_path):
    target = Target(SQUARE, torch_likelihood(peak := Peak()))
    options = SHORT | {"checkpoint": tmp_path / "run.zip"}
    first = nssbench.run(target, **options)
    # The first batch is differentiated only to check the function.
    assert (first.likelihood_evals, first.gradient_evals) == (sum(peak.sizes), sum(peak.differentiated[1:]))
    assert np.median(peak.sizes) >= 10
    peak.sizes.clear(), peak.differentiated.clear()
    with ThreadPoolExecutor(2) as executor:
        second = nssbench.run(target, **options | {"max_evals": 4000}, executor=executor, processes=2)
    assert second.likelihood_evals == first.likelihood_evals + sum(peak.sizes)
    assert second.gradient_evals == first.gradient_evals + sum(peak.differentiated[1:]) > first.gradient_evals


@pytest.mark.slow
def test_it_is_certified_with_its_gradient():
    found = nssbench.certify(Target(SQUARE, torch_likelihood(peak := Peak())))
    assert found.truth.log_z == pytest.approx(LOG_Z, abs=4 * found.truth.error)
    draws = found.reference(np.random.default_rng(0), 2000)
    assert_allclose(draws.mean(axis=0), MEAN, atol=4 * PEAK.std() / np.sqrt(2000))
    assert sum(peak.differentiated[1:]) > 0


def test_a_checkpoint_does_not_serve_edited_weights_although_no_value_shows_them(tmp_path):
    peak, spike = Peak(), torch.nn.Linear(2, 1)
    target = Target(SQUARE, torch_likelihood(lambda x: peak(x) + spike.bias * (x[:, 0] == 0.25)))
    for _ in range(2):
        nssbench.run(target, **SHORT, checkpoint=tmp_path / "run.zip")
    spike.bias.data += 1
    with pytest.raises(UsageError, match="the array 'bias' has changed"):
        nssbench.run(target, **SHORT, checkpoint=tmp_path / "run.zip")


def layer_with(weight):
    layer = torch.nn.Linear(1, 1, bias=False)
    layer.weight.data[:] = weight
    return layer


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize(
    "holder",
    [
        torch.tensor,
        lambda y: torch.tensor([y]).bfloat16(),
        lambda y: torch.tensor([y]).to_sparse(),
        lambda y: torch.tensor([1j * y]),
        lambda y: torch.nn.Sequential(layer_with(y)),
        lambda y: torch.jit.script(layer_with(y)),
    ],
)
def test_a_tensor_is_seen_however_it_is_held(holder):
    def held(value):
        return held_by(torch_likelihood(lambda x, data=holder(value): (x, data))).arrays  # noqa: B008

    assert held(1.0) == held(1.0) != held(1.5)


def test_importing_it_needs_no_pytorch():
    code = "import sys; sys.modules['torch'] = None; from nssbench import torch_likelihood"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.slow
@pytest.mark.parametrize("name", [n for n in catalog.names("sampler") if load_sampler(n, {}).needs_gradient])
def test_every_gradient_sampler_finds_the_posterior(name):
    sizes = {"num_live": 100, "num_delete": 50, "num_particles": 300, "num_draws": 400, "num_warmup": 100}
    sizes |= {"steps_per_dimension": 4, "max_rounds": 2}
    settings = {key: size for key, size in sizes.items() if catalog.entry("sampler", name).defaults.get(key)}
    settings |= (
        {"planned_evals": 30_000} if "num_iterations" in catalog.entry("sampler", name).defaults else {}
    )
    result = nssbench.run(Target(SQUARE, torch_likelihood(Peak())), name, **settings)
    assert 0 < result.gradient_evals <= result.likelihood_evals
    error = PEAK.std() / np.sqrt(result.ess)
    assert_allclose(np.exp(result.log_weights) @ result.samples, MEAN, atol=4 * error)
    if result.log_z_error:
        assert result.log_z == pytest.approx(LOG_Z, abs=4 * result.log_z_error)


@pytest.mark.slow
def test_the_default_sampler_uses_the_gradient_in_many_dimensions():
    widths = torch.linspace(0.3, 1, 40, dtype=torch.float64)
    density = torch_likelihood(lambda x: torch.distributions.Normal(1.0, widths).log_prob(x).sum(1))
    result = nssbench.run(Target.from_log_density(density, dimension=40, scale=2.0))
    assert result.gradient_evals > 0 and not result.warnings
    assert result.log_z == pytest.approx(0, abs=4 * result.log_z_error)


@pytest.mark.slow
def test_workers_give_the_same_gradients():
    # A worker cannot import this module, so the function uses nothing from it.
    target = Target(SQUARE, torch_likelihood(lambda x: -((3 * x).square().sum(1) ** 2) / 4))
    alone, shared = (nssbench.run(target, **SHORT, processes=count) for count in (1, 2))
    np.testing.assert_array_equal(alone.samples, shared.samples)
    assert alone.gradient_evals == shared.gradient_evals > 0
