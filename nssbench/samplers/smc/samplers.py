"""The SMC samplers: one outer loop, each with its own inner kernel."""

from typing import Annotated, ClassVar, Self

from pydantic import Field, PositiveFloat, PositiveInt

from nssbench.model.model import Model
from nssbench.notices import Notice
from nssbench.samplers.driver.algorithm import Algorithm
from nssbench.samplers.kernels.chain_settings import InnerChains
from nssbench.samplers.kernels.hmc import hmc_kernel
from nssbench.samplers.kernels.kernel import Kernel, check_cloud_size
from nssbench.samplers.kernels.metropolis import independence_kernel, random_walk_kernel
from nssbench.samplers.kernels.slice_settings import EVALS_PER_SLICE_STEP, SliceSettings
from nssbench.samplers.planning import Sizing
from nssbench.samplers.sampler import GRADIENT_COST
from nssbench.samplers.smc.loop import tempered_smc
from nssbench.samplers.smc.tempering import TemperatureRule, expected_temperatures


class SMC(InnerChains):
    """Sequential Monte Carlo with adaptive tempering. A subclass supplies the inner `kernel`.

    Attributes:
        num_particles: The population, the paper's m.
        target_ess: The share of the effective sample size that each step of β keeps.
        max_temperatures: The most steps of β.
        replay: Whether to run a pilot, and then take the result from a fresh run over its temperatures.
        temperature_rule: `reversed_ess` chooses each β as BlackJAX did when the paper was written, with the
            sign of ln L reversed. It serves only to reproduce the paper.
        resamples: Whether the particles are resampled at each temperature.
    """

    num_particles: Annotated[int, Field(ge=2)]
    target_ess: Annotated[float, Field(gt=0, lt=1)]
    max_temperatures: PositiveInt
    replay: bool
    temperature_rule: TemperatureRule = "ess"
    resamples: ClassVar[bool] = True
    has_batches = True

    def evals_per_step(self) -> float:
        """Returns the rough cost of one step of the kernel, in likelihood calls."""
        return 1

    def forewarnings(self, model: Model) -> list[Notice]:
        return check_cloud_size("num_particles", self.num_particles, model.dimension)

    def build(self, model: Model) -> Algorithm:
        return tempered_smc(
            model,
            self.chains(model),
            self.num_particles,
            self.target_ess,
            self.max_temperatures,
            self.resamples,
            self.temperature_rule,
            self.as_published,
        )

    def stored_points(self) -> float:
        return 2 * self.num_particles

    def expected_evals(self, dimension: int, nats: float) -> float:
        temperatures = expected_temperatures(dimension, nats, self.target_ess)
        calls = self.num_particles * temperatures * self.expected_length(dimension) * self.evals_per_step()
        return calls * (GRADIENT_COST if self.needs_gradient else 1)

    def sizing(self, dimension: int, nats: float) -> Sizing:
        temperatures = expected_temperatures(dimension, nats, self.target_ess)
        return self.sizing_of_chains(dimension, temperatures, self.evals_per_step())

    def sized(self, population: int) -> Self:
        return self.model_copy(update={"num_particles": population, "is_paced": self.chooses_length})


class RandomWalk(SMC):
    """SMC with a Gaussian random walk.

    Attributes:
        covariance_scale: The proposal's covariance over that of the particles. None means 2.38²/d.
    """

    covariance_scale: PositiveFloat | None
    published_steps_per_dimension = 5

    def kernel(self, model: Model, num_steps: int) -> Kernel:
        return random_walk_kernel(model, num_steps, self.covariance_scale, not self.as_published)


class Independence(SMC):
    """SMC with independent proposals from the Gaussian that fits the particles."""

    published_steps_per_dimension = 5

    def kernel(self, model: Model, num_steps: int) -> Kernel:
        return independence_kernel(model, num_steps)


class AIS(Independence):
    """Annealed importance sampling, which is `Independence` with no resampling."""

    resamples = False


class Slice(SMC, SliceSettings):
    """SMC with the slice steps of NSS."""

    def for_device(self, model: Model, batch_size: int) -> Self:
        form = self.chosen_form(model, batch_size * self.num_particles)
        return self.model_copy(update={"slice_form": form})

    def kernel(self, model: Model, num_steps: int) -> Kernel:
        return self.slice_kernel(model, num_steps, self.num_particles, not self.as_published)

    def evals_per_step(self) -> float:
        return EVALS_PER_SLICE_STEP


class HMC(SMC):
    """SMC with Hamiltonian Monte Carlo in the unconstrained space.

    Attributes:
        num_leapfrog: The leapfrog steps in one step of the kernel.
    """

    num_leapfrog: PositiveInt
    needs_gradient = True

    def published_length(self, dimension: int) -> int:
        return 2

    def shortest_length(self, dimension: int) -> int:
        return 4

    def piece_length(self, dimension: int) -> int:
        return 2

    def kernel(self, model: Model, num_steps: int) -> Kernel:
        return hmc_kernel(model, self.num_particles, num_steps, self.num_leapfrog, not self.as_published)

    def evals_per_step(self) -> float:
        # A move also takes the gradient at its start, and the likelihood at its end.
        return self.num_leapfrog + 1
