"""The path sampler of all diffusions: a chain of Gaussian steps, weighed against a chain that runs backwards.

A path has the nodes z₀ … z_K, and its weight is p(z_K) ∏ backward(z_{k−1} | z_k) over
start(z₀) ∏ forward(z_{k+1} | z_k). The mean of that is Z for any kernels, trained or not.
"""

from collections.abc import Callable
from typing import Any, ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from pydantic import PositiveInt

from nssbench.samplers.neural.networks import Perceptron, random_weights, zeros
from nssbench.samplers.neural.report import Draws
from nssbench.samplers.neural.sampler import Learner, Neural, draws_at, softened
from nssbench.samplers.neural.whitening import Normal, Point, Whitened

# The time enters the network as so many cosines.
NUM_WAVES = 12
# The score enters the control clipped to this, in the units of its node.
MAX_SCORE = 30.0
# The start and the schedule learn this many times as fast as the network.
PACE = 3.0
FEWEST_STEPS = 4

Schedule = dict[str, Array]
"""Arrays by name, whose first axis is that of the nodes. One node's entries go by the same type."""
Kernels = tuple[Normal, Normal]


class Parameters(NamedTuple):
    """The control's network, how the time enters it and gates the score, and the arrays of `learned`."""

    network: Perceptron
    clock: Array
    gate: Array
    learned: dict[str, Array]


class Diffusion(Neural):
    """A sampler of paths. A subclass gives their `kernels`, and may change the `schedule` and the `loss`.

    Attributes:
        num_steps: The steps of a path, K.
        objective: `kl` differentiates through the paths, and `log_variance` holds them fixed.
        through_score: Whether `kl` also differentiates through the score, for one more call at each node.
    """

    num_steps: PositiveInt
    objective: Literal["kl", "log_variance"] = "kl"
    through_score: ClassVar[bool] = False
    claim = "path_log_weights"
    draws_need_gradient = True
    presets: ClassVar[dict[str, dict[str, Any]]] = {
        "default": {
            "num_iterations": 10_000,
            "batch_size": 64,
            "width": 64,
            "learning_rate": 4e-3,
            "num_steps": 32,
        },
        "paper": {"num_iterations": 40_000, "batch_size": 2000, "num_steps": 128},
    }

    def kernels(self, node: Schedule, point: Point, control: Array) -> Kernels:
        """Returns the laws of the next node and of the one before, given this one.

        Args:
            node: This node's entries of the `schedule`.
            point: Where the paths are, with the target's density and score there.
            control: The network's output, which has the units of a score and is 0 before training.
        """
        raise NotImplementedError

    def learned(self, dimension: int) -> dict[str, tuple[int, ...]]:
        """Returns the shapes of the arrays that are trained beside the network. They start at 0."""
        return {"mean": (dimension,), "log_scale": (dimension,), "log_pace": (self.num_steps + 1, 1)}

    def schedule(self, learned: dict[str, Array], times: Array, width: Array) -> Schedule:
        """Returns what the kernels need at each node, which by default is the time and the learned start.

        Args:
            learned: The arrays that `learned` names.
            times: A column that goes evenly from 0 to 1.
            width: That of one mode of the target along each coordinate, where that of the start is 1.
        """
        ones = jnp.ones_like(times)
        return {"time": times, "mean": ones * learned["mean"], "scale": ones * jnp.exp(learned["log_scale"])}

    def start(self, node: Schedule) -> Normal:
        """Returns the law of the first node."""
        return Normal(node["mean"], node["scale"])

    def loss(self, log_weights: Array) -> Array:
        """Returns what training minimises, from the log weights of a batch of paths."""
        return -log_weights.mean() if self.objective == "kl" else log_weights.var()

    @property
    def evals_per_draw(self) -> int:
        return self.num_steps + 1

    @property
    def evals_per_training_draw(self) -> int:
        return self.evals_per_draw * (2 if self.through_score and self.objective == "kl" else 1)

    def smaller(self, share: float) -> dict[str, int]:
        return {"num_steps": max(min(FEWEST_STEPS, self.num_steps), round(self.num_steps * share**0.25))}

    def untrained(self, key: Array, space: Whitened) -> Parameters:
        dimension, (network_key, clock_key) = space.model.dimension, jax.random.split(key)
        return Parameters(
            Perceptron.untrained(network_key, dimension, self.width, dimension),
            random_weights(clock_key, NUM_WAVES, self.width),
            zeros(NUM_WAVES, dimension),
            {name: zeros(*shape) for name, shape in self.learned(dimension).items()},
        )

    def train(self, key: Array, learner: Learner, space: Whitened) -> tuple[Learner, Draws]:
        def through_paths(parameters: Parameters) -> tuple[Array, Draws]:
            draws, _ = Paths.of(self, parameters, space).draw(key, self.batch_size)
            return self.loss(softened(draws.log_weights)), draws

        if self.objective == "kl":
            gradient, draws = jax.grad(through_paths, has_aux=True)(learner.parameters)
            return self.descend(learner, gradient), draws
        draws, points = Paths.of(self, learner.parameters, space).draw(key, self.batch_size)

        def log_densities(parameters: Parameters) -> tuple[Array, Array]:
            paths = Paths.of(self, parameters, space)
            backward, forward = paths.log_kernels(points)
            return (points.log_density[-1] + backward)[None], (paths.start.log_prob(points.z[0]) + forward)[
                None
            ]

        return self.learn_from_fixed_paths(learner, log_densities)[0], draws

    def learn_from_fixed_paths(
        self, learner: Learner, log_densities: Callable[[Parameters], tuple[Array, Array]], num_stale: int = 0
    ) -> tuple[Learner, Array]:
        """Takes a step on paths that do not move with the parameters, and returns their log weights too.

        The control follows the `loss`. The start and the schedule follow the ELBO, by its score-function
        gradient, since under the log-variance the noise grows without bound.

        Args:
            learner: What is trained.
            log_densities: Gives those of the backward and the forward process, with a row for each batch.
            num_stale: The first so many of each batch were drawn under earlier parameters.
        """
        (backward, forward), pull_back = jax.vjp(log_densities, learner.parameters)
        log_weights, soften = jax.vjp(softened, backward - forward)
        (slopes,) = soften(jax.vmap(jax.grad(self.loss))(log_weights))
        (gradient,) = pull_back((slopes, -slopes))

        is_fresh = jnp.broadcast_to(jnp.arange(self.batch_size) >= num_stale, log_weights.shape)
        shares = is_fresh.astype(log_weights.dtype) / (self.batch_size - num_stale)
        advantages = shares * (log_weights - jnp.sum(shares * log_weights, 1, keepdims=True))
        (slopes,) = soften(shares)
        (of_elbo,) = pull_back((-slopes, slopes - advantages))
        return self.descend(learner, gradient._replace(learned=of_elbo.learned)), backward - forward

    def draw(self, key: Array, learner: Learner, space: Whitened, size: int) -> Draws:
        return Paths.of(self, learner.parameters, space).draw(key, size)[0]

    def log_weights_at(self, key: Array, parameters: Any, space: Whitened, z: Array) -> Array:
        paths, last = Paths.of(self, parameters, space), space.evaluate(z)
        first, log_ratio, _ = paths.walk(key, last, backwards=True)
        return last.log_density - paths.start.log_prob(first.z) + log_ratio


class Paths(NamedTuple):
    """A diffusion with its parameters on a target, over all its nodes or a run of them."""

    diffusion: Diffusion
    network: Perceptron
    space: Whitened
    nodes: Schedule

    @classmethod
    def of(cls, diffusion: Diffusion, parameters: Parameters, space: Whitened) -> "Paths":
        dtype, width = space.model.dtype, space.frame.width
        times = np.linspace(0, 1, diffusion.num_steps + 1)[:, None]
        waves = (np.cos(np.pi * times * np.arange(NUM_WAVES)) / np.sqrt(1 + np.arange(NUM_WAVES))).astype(
            np.float32
        )
        learned = {name: PACE * values.astype(dtype) for name, values in parameters.learned.items()}
        # The scale that matters shrinks from the start's to a mode's, and the control keeps to its units.
        sizes = width ** times.astype(dtype)
        own: dict[str, Any] = {
            "context": waves @ parameters.clock,
            "gate": (waves @ parameters.gate).astype(dtype),
        }
        own |= {"score_unit": width**2 / sizes, "size": sizes}
        return cls(
            diffusion,
            parameters.network,
            space,
            diffusion.schedule(learned, jnp.asarray(times, dtype), width) | own,
        )

    @property
    def start(self) -> Normal:
        return self.diffusion.start(self.node(0))

    def node(self, index: int | slice) -> Schedule:
        return {name: values[index] for name, values in self.nodes.items()}

    def kernels(self, node: Schedule, point: Point) -> Kernels:
        # The start's own score is taken off, so that a target which equals it needs no control.
        score = jnp.clip(node["score_unit"] * (point.score + point.z), -MAX_SCORE, MAX_SCORE)
        score = score if self.diffusion.through_score else jax.lax.stop_gradient(score)
        control = (self.network(point.z, node["context"]) + node["gate"] * score) / node["size"]
        return self.diffusion.kernels(node, point, control)

    def begin(self, key: Array, size: int) -> tuple[Point, Array]:
        """Draws of the first node, and their log density."""
        noise, start = self.space.noise(key, size), self.start
        return self._evaluate(start.mean + start.scale * noise), start.log_prob_of_noise(noise)

    def draw(self, key: Array, size: int) -> tuple[Draws, Point]:
        """The weighted ends of whole paths, and the points at every node."""
        start_key, walk_key = jax.random.split(key)
        first, log_start = self.begin(start_key, size)
        last, log_ratio, points = self.walk(walk_key, first)
        return draws_at(last, last.log_density - log_start + log_ratio), points

    def walk(self, key: Array, first: Point, backwards: bool = False) -> tuple[Point, Array, Point]:
        """Goes from one end to the other.

        Returns:
            The other end, the log of the backward kernels over the forward ones, and the points on the way.
        """
        order = -1 if backwards else 1
        nodes = self._replace(nodes=self.node(slice(None, None, order)))

        def step(carry: tuple[Point, Normal], each: tuple[Schedule, Array]) -> tuple[Any, Any]:
            (before, onward), (node, noise) = carry, each
            point = self._evaluate(onward.mean + onward.scale * noise)
            further, back = self.kernels(node, point)[::order]
            return (point, further), (back.log_prob(before.z) - onward.log_prob_of_noise(noise), point)

        noise = self.space.noise(key, len(self.nodes["size"]) - 1, len(first.z))
        carry = first, self.kernels(nodes.node(0), first)[::order][0]
        (last, _), (terms, points) = jax.lax.scan(step, carry, (nodes.node(slice(1, None)), noise))
        points = jax.tree.map(lambda one, rest: jnp.concatenate([one[None], rest]), first, points)
        return last, order * terms.sum(0), points

    def log_kernels(self, points: Point) -> tuple[Array, Array]:
        """The logs of given paths' backward and forward kernels, at all nodes at once and with no call."""

        def terms(node: Schedule, point: Point, before: Array, after: Array) -> tuple[Array, Array]:
            forward, backward = self.kernels(node, point)
            return backward.log_prob(before), forward.log_prob(after)

        backward, forward = jax.vmap(terms)(
            self.nodes, points, jnp.roll(points.z, 1, 0), jnp.roll(points.z, -1, 0)
        )
        return backward[1:].sum(0), forward[:-1].sum(0)

    def _evaluate(self, z: Array) -> Point:
        return self.space.evaluate(z, self.diffusion.through_score)


def both_ways(name: str, steps: Array) -> Schedule:
    """Returns a value for the step that leads to each node, as the step `behind` it and the one `ahead`."""
    return {f"{name}_behind": steps, f"{name}_ahead": jnp.roll(steps, -1, 0)}
