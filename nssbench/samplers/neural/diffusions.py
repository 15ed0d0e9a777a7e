"""Three diffusions. Each learns its start and the length of each step, beside its control."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from nssbench.samplers.neural.paths import Diffusion, Kernels, Schedule, both_ways
from nssbench.samplers.neural.whitening import Normal, Point

# Before training, the last step of PIS and DDS is shorter than the first by the exponential of this, and by
# the square of a mode's width.
SLOWING = 3.0
# Before training, the noising process of DDS leaves the exponential of minus this of a draw's variance.
NOISING = 5.0
# Before training, a Langevin step has this length, where 1 would reach the centre of a Gaussian.
FIRST_STEP = 0.1
# The score moves a Langevin step by at most so many of its standard deviations, which keeps it stable.
MAX_SHIFT = 4.0


def _slowing(times: Array, width: Array) -> Array:
    return times * (2 * jnp.log(width) - SLOWING)


class PIS(Diffusion):
    """The path integral sampler (Zhang and Chen 2022): a controlled Brownian motion from one point.

    Its first step does not depend on the path, so the first node is where that step ends.
    """

    def schedule(self, learned: dict[str, Array], times: Array, width: Array) -> Schedule:
        nodes = super().schedule(learned, times, width)
        lengths = jax.nn.softmax(learned["log_pace"] + _slowing(times, width), axis=0)
        elapsed = jnp.cumsum(lengths, 0)
        pinning = jnp.roll(elapsed, 1, 0) / elapsed
        noise = nodes["scale"] * jnp.sqrt(lengths)
        return nodes | both_ways("noise", noise) | {"pinning": pinning, "bridge": noise * jnp.sqrt(pinning)}

    def start(self, node: Schedule) -> Normal:
        return Normal(node["mean"], node["noise_behind"])

    def kernels(self, node: Schedule, point: Point, control: Array) -> Kernels:
        forward = Normal(point.z + node["noise_ahead"] ** 2 * control, node["noise_ahead"])
        return forward, Normal(node["mean"] + node["pinning"] * (point.z - node["mean"]), node["bridge"])


class DDS(Diffusion):
    """The denoising diffusion sampler (Vargas et al. 2023): it reverses an Ornstein–Uhlenbeck process.

    The steps are that process's exact ones, so that with no control the start is kept.
    """

    def schedule(self, learned: dict[str, Array], times: Array, width: Array) -> Schedule:
        nodes = super().schedule(learned, times, width)
        lengths = NOISING * jax.nn.softmax(_slowing(times, width), axis=0) * jnp.exp(learned["log_pace"])
        noise = nodes["scale"] * jnp.sqrt(-jnp.expm1(-lengths))
        return nodes | both_ways("noise", noise) | both_ways("decay", jnp.exp(-lengths / 2))

    def kernels(self, node: Schedule, point: Point, control: Array) -> Kernels:
        mean, offset, noise = node["mean"], point.z - node["mean"], node["noise_ahead"]
        forward = Normal(mean + node["decay_ahead"] * offset + noise**2 * control, noise)
        return forward, Normal(mean + node["decay_behind"] * offset, node["noise_behind"])


class CMCD(Diffusion):
    """Controlled Monte Carlo diffusion (Vargas et al. 2024): annealed Langevin steps in both directions.

    The densities are start^(1 − β) p^β. The control is added going forwards, and taken off going back.
    """

    through_score = True
    presets: ClassVar[dict[str, dict[str, Any]]] = Diffusion.presets | {
        "default": Diffusion.presets["default"] | {"num_iterations": 6000}
    }

    def learned(self, dimension: int) -> dict[str, tuple[int, ...]]:
        return super().learned(dimension) | {"log_step": (self.num_steps + 1, 1), "log_width": (dimension,)}

    def schedule(self, learned: dict[str, Array], times: Array, width: Array) -> Schedule:
        nodes = super().schedule(learned, times, width)
        # Before training, the precision rises by the same factor at each step.
        rises = jnp.exp(learned["log_pace"] - times * jnp.log(jnp.mean(width**2))) * (times > 0)
        sums = jnp.cumsum(rises, 0)
        beta = jnp.where(times < 1, sums / sums[-1], 1)
        precision = (1 - beta) / nodes["scale"] ** 2 + beta / width**2
        noise = jnp.sqrt(2 * FIRST_STEP * jnp.exp(learned["log_step"]) / precision) * jnp.exp(
            learned["log_width"]
        )
        return nodes | both_ways("noise", noise) | {"beta": beta, "precision": precision}

    def kernels(self, node: Schedule, point: Point, control: Array) -> Kernels:
        score, push = self.annealed_score(node, point), control * (node["size"] ** 2 / self.num_steps)

        def langevin(noise: Array, push: Array) -> Normal:
            return Normal(point.z + noise * jnp.clip(noise * score / 2, -MAX_SHIFT, MAX_SHIFT) + push, noise)

        return langevin(node["noise_ahead"], push), langevin(node["noise_behind"], -push)

    def annealed_score(self, node: Schedule, point: Point) -> Array:
        """Returns the score of a node's density."""
        return (1 - node["beta"]) / node["scale"] ** 2 * (node["mean"] - point.z) + node["beta"] * point.score
