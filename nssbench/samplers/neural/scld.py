"""Sequential controlled Langevin diffusion (Chen et al. 2025): SMC whose moves are pieces of CMCD's paths."""

import math
from typing import Any, ClassVar, Literal, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array
from pydantic import PositiveInt

from nssbench.errors import UsageError
from nssbench.model.model import Model
from nssbench.samplers.neural import hmc, report
from nssbench.samplers.neural.diffusions import CMCD
from nssbench.samplers.neural.paths import Parameters, Paths, Schedule
from nssbench.samplers.neural.replay import Buffer
from nssbench.samplers.neural.report import Draws
from nssbench.samplers.neural.sampler import Learner
from nssbench.samplers.neural.whitening import Point, Whitened

# The particles are resampled when their effective share falls below this.
MIN_ESS = 0.3
BUFFER_BATCHES = 20
# Where the target has no density, those before the last lie this far below the start's. A backward path may
# pass there, so with none they would lose some of Z.
FLOOR_NATS = 10.0


class Memory(NamedTuple):
    """A lane of the buffer for each piece of a path, and the HMC step after it."""

    buffer: Buffer
    log_steps: Array


class Sweep(NamedTuple):
    """What each piece of a sweep gives, stacked. The points have the axes (piece, node, particle)."""

    points: Point
    log_weights: Array
    elbo: Array
    tuning: Array


class SCLD(CMCD):
    """Minimises the variance of each piece's log weight, on fresh paths and on as many from a buffer.

    Attributes:
        num_pieces: The subtrajectories of a path. After each, the particles may be resampled, and take one
            HMC transition.
        num_leapfrog: The length of that transition.
    """

    objective: Literal["log_variance"] = "log_variance"
    num_pieces: PositiveInt
    num_leapfrog: PositiveInt
    presets: ClassVar[dict[str, dict[str, Any]]] = {
        "default": CMCD.presets["default"] | {"num_iterations": 8000, "num_pieces": 4, "num_leapfrog": 4},
        "paper": CMCD.presets["paper"] | {"num_iterations": 8000, "num_leapfrog": 10},
    }

    def resolve(self, model: Model) -> Self:
        if self.num_steps % self.num_pieces:
            raise UsageError(
                f"num_steps={self.num_steps} cannot be cut into num_pieces={self.num_pieces} equal pieces. "
                "Make it a multiple."
            )
        return super().resolve(model)

    @property
    def evals_per_draw(self) -> int:
        return super().evals_per_draw + self.num_pieces * self.num_leapfrog

    def smaller(self, share: float) -> dict[str, int]:
        pieces = max(min(2, self.num_pieces), round(self.num_pieces * share**0.25))
        steps = pieces * math.ceil(super().smaller(share)["num_steps"] / pieces)
        leapfrog = max(min(2, self.num_leapfrog), round(self.num_leapfrog * share**0.25))
        return {"num_pieces": pieces, "num_steps": steps, "num_leapfrog": leapfrog}

    def first_memory(self, space: Whitened) -> Memory:
        dtype, length = space.model.dtype, self.num_steps // self.num_pieces + 1
        rows, values = jnp.zeros((length, space.model.dimension), dtype), jnp.zeros(length, dtype)
        buffer = Buffer.empty(
            Point(rows, values, rows, values), self.num_pieces, BUFFER_BATCHES * self.batch_size
        )
        return Memory(buffer, jnp.full(self.num_pieces, math.log(hmc.FIRST_STEP), dtype))

    def train(self, key: Array, learner: Learner, space: Whitened) -> tuple[Learner, Draws]:
        (sweep_key, replay_key), (buffer, log_steps) = jax.random.split(key), learner.memory
        draws, sweep = self._sweep(sweep_key, learner, space, self.batch_size)
        buffer = buffer.add(_swap(sweep.points), sweep.log_weights)
        half = self.batch_size // 2
        index = buffer.choose(replay_key, half)
        replayed, priorities = buffer.take(index)
        points = jax.tree.map(
            lambda old, new: jnp.concatenate([old, new[:, :, half:]], 2), _swap(replayed), sweep.points
        )

        is_empty = jnp.pad(priorities == -jnp.inf, ((0, 0), (0, self.batch_size - half)))

        def log_densities(parameters: Parameters) -> tuple[Array, Array]:
            paths = Paths.of(self, parameters, space)

            def of_piece(nodes: Schedule, points: Point) -> tuple[Array, Array]:
                piece = paths._replace(nodes=nodes)
                (backward, forward), (first, last) = piece.log_kernels(points), self._at_ends(piece, points)
                return last + backward, first + forward

            backward, forward = jax.vmap(of_piece)(self._pieces(paths), points)
            return jnp.where(is_empty, -jnp.inf, backward), forward

        learner, log_weights = self.learn_from_fixed_paths(learner, log_densities, num_stale=half)
        memory = Memory(buffer.reweighted(index, log_weights[:, :half]), log_steps + sweep.tuning)
        return learner._replace(memory=memory), draws

    def draw(self, key: Array, learner: Learner, space: Whitened, size: int) -> Draws:
        return self._sweep(key, learner, space, size)[0]

    def summarise(self, draws: Draws, level: float) -> report.PluginResult:
        return report.of_populations(draws, level, self.reweight)

    def _sweep(self, key: Array, learner: Learner, space: Whitened, size: int) -> tuple[Draws, Sweep]:
        """One run of SMC. The weights are never normalised, so that their mean is its estimate of Z."""
        paths, keys = Paths.of(self, learner.parameters, space), jax.random.split(key, self.num_pieces + 1)

        def advance(carry: tuple[Point, Array], each: tuple[Array, Schedule, Array]) -> tuple[Any, Sweep]:
            (point, log_weights), (key, nodes, log_step) = carry, each
            walk_key, resampling_key, move_key = jax.random.split(key, 3)
            piece = paths._replace(nodes=nodes)
            point, log_ratio, points = piece.walk(walk_key, point)
            before, after = self._at_ends(piece, points)
            gains = after - before + log_ratio
            gains = jnp.where(jnp.isnan(gains), -jnp.inf, gains)
            shares = jax.nn.softmax(log_weights)
            elbo = jnp.sum(shares * gains, where=shares > 0)
            point, log_weights = _resampled(resampling_key, point, log_weights + gains)
            end = piece.node(-1)

            def density(point: Point) -> tuple[Array, Array]:
                return self._annealed(end, point), self.annealed_score(end, point)

            step = jnp.exp(log_step) / jnp.sqrt(end["precision"])
            point, tuning = hmc.transition(
                move_key, point.z, point, space.evaluate, density, step, self.num_leapfrog
            )
            return (point, log_weights), Sweep(points, gains, elbo, tuning)

        first = paths.begin(keys[0], size)[0], jnp.zeros(size, space.model.dtype)
        each = keys[1:], self._pieces(paths), learner.memory.log_steps
        (last, log_weights), sweep = jax.lax.scan(advance, first, each)
        return Draws(last.z, log_weights, last.log_likelihood, sweep.elbo.sum()), sweep

    def _pieces(self, paths: Paths) -> Schedule:
        """The nodes of each piece, of which the last is also the first of the next."""
        length = self.num_steps // self.num_pieces

        def cut(values: Array) -> Array:
            starts = values[:-1].reshape(self.num_pieces, length, *values.shape[1:])
            return jnp.concatenate([starts, values[length::length, None]], 1)

        return {name: cut(values) for name, values in paths.nodes.items()}

    def _at_ends(self, piece: Paths, points: Point) -> list[Array]:
        """The annealed log density at a piece's first node, and at its last."""
        return [self._annealed(piece.node(end), Point(*(rows[end] for rows in points))) for end in (0, -1)]

    def _annealed(self, node: Schedule, point: Point) -> Array:
        beta, log_start = node["beta"], self.start(node).log_prob(point.z)
        has_density = point.log_density > -jnp.inf
        log_ratio = jnp.where(has_density, point.log_density - log_start, -FLOOR_NATS)
        return jnp.where(has_density | (node["time"] < 1), log_start + beta * log_ratio, -jnp.inf)


def _swap(points: Point) -> Point:
    """Swaps the axes of the nodes and the particles."""
    return Point(*(rows.swapaxes(1, 2) for rows in points))


def _resampled(key: Array, point: Point, log_weights: Array) -> tuple[Point, Array]:
    """A systematic resample, with the mean weight, if the weights are too uneven."""
    size, shares = len(log_weights), jax.nn.softmax(log_weights)
    marks = (jnp.arange(size) + jax.random.uniform(key, dtype=shares.dtype)) / size
    sums = jnp.cumsum(shares)
    parents = jnp.minimum(jnp.sum(sums / sums[-1] <= marks[:, None], 1), size - 1)
    is_uneven = 1 / jnp.sum(shares**2) < MIN_ESS * size
    rows = jnp.where(is_uneven, parents, jnp.arange(size))
    mean = jax.nn.logsumexp(log_weights) - math.log(size)
    return Point(*(column[rows] for column in point)), jnp.where(is_uneven, mean, log_weights)
