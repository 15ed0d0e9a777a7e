"""Chooses the length of a chain from how fast the earlier chains forgot their starts.

A chain runs in two halves. If it has forgotten its start by half way, its second jump undoes half of its
first on average, while the jumps of a slow diffusion are uncorrelated. The correlation r of the two jumps
therefore gives the autocorrelation over half a chain, as 1 + 2r. Unlike the correlation of starts and ends,
this does not count the distance between modes that no chain of any length would cross.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from nssbench.model.model import Counts, Points
from nssbench.samplers.driver.loop import Loop, repeat, select
from nssbench.samplers.kernels.kernel import Cloud, Kernel
from nssbench.samplers.kernels.metropolis import count_moves
from nssbench.samplers.kernels.pace import Pace

# The autocorrelation that half a chain aims at. A whole chain then keeps its square, about a tenth.
TARGET_MEMORY = 0.3
# This many chains give an autocorrelation to about 0.1.
CHAINS_PER_ESTIMATE = 200
# One estimate changes the length by no more than these factors.
CHANGE = (0.7, 4.0)
# Positions alone ask for no more rounds than this in half a chain. They may drift for ever along a symmetry,
# which ln Z does not feel.
MAX_HALF_FOR_POSITIONS = 4
# A log density is ranked among those of this many starts, which tames its tails.
NUM_RANKS = 32
# A chain lies high if its likelihood is above this share of theirs.
HIGH_SHARE = 0.9


class Length(NamedTuple):
    """The length of half a chain, and what has been seen of chains of that length.

    The sums have an entry for the likelihood, the prior and the whitened position.

    Attributes:
        half: In rounds, before rounding.
        is_longest: Whether it is at its limit, or one change short of that.
        memory: The last estimate of the greater autocorrelation of the two densities.
        products: The sums of the products of the first and second jumps.
        squares: The sums of their mean squares.
        chains: How many chains are in those sums, and how many of them lay high in likelihood.
        stuck: How many of each did not move in their second half.
    """

    half: Array
    is_longest: Array
    memory: Array
    products: Array
    squares: Array
    chains: Array
    stuck: Array

    @classmethod
    def shortest(cls, dtype: Any) -> "Length":
        zeros = jnp.zeros(3, dtype)
        return cls(jnp.ones((), dtype), jnp.bool_(False), zeros[0], zeros, zeros, zeros[:2], zeros[:2])

    @property
    def rounds(self) -> Array:
        """The rounds in half a chain."""
        return jnp.int32(jnp.round(self.half))

    def after(
        self,
        stops: tuple[Points, Points, Points],
        cloud: Cloud | None,
        max_half: int,
        paid: Array | None = None,
    ) -> "Length":
        """Returns the length for the next chains, given the start, the middle and the end of these.

        With no cloud to whiten them, the positions have no say. `paid` is their half, if a pace set it.
        """
        size, dtype = len(stops[0].position), self.half.dtype
        marks = stops[0].take(np.linspace(0, size - 1, min(size, NUM_RANKS)).astype(int))

        def jumps(before: Points, after: Points) -> list[Array]:
            def passed(name: str) -> Array:
                old, new = (getattr(each, name)[:, None] > getattr(marks, name) for each in (before, after))
                return (new.sum(axis=1) - old.sum(axis=1)).astype(dtype)

            shifts = cloud.whiten(after.position - before.position) if cloud else jnp.zeros(0, dtype)
            return [passed("log_likelihood"), passed("log_prior"), shifts]

        pairs = list(zip(jumps(*stops[:2]), jumps(*stops[1:]), strict=True))
        products = self.products + jnp.stack([jnp.sum(first * second) for first, second in pairs])
        squares = self.squares + jnp.stack([jnp.sum(first**2 + second**2) / 2 for first, second in pairs])
        # The next densities lie where the likelihood is high. What no chain can leave there, none can enter.
        is_high = (stops[1].log_likelihood[:, None] > marks.log_likelihood).mean(axis=1) > HIGH_SHARE
        groups = jnp.stack([jnp.ones_like(is_high), is_high]).astype(dtype)
        stuck = self.stuck + groups @ jnp.all(stops[1].position == stops[2].position, axis=1).astype(dtype)
        chains = self.chains + groups.sum(axis=1)
        seen = self._replace(products=products, squares=squares, chains=chains, stuck=stuck)
        # A density that is flat has nothing to forget, and a chain that does not move forgets nothing.
        memory = jnp.where(squares > 0, jnp.nan_to_num(1 + 2 * products / squares), 0)
        memory += jnp.max(stuck / jnp.maximum(chains, 1)) * (1 - memory)
        # The ratio itself suits one rate of decay, and falls far short where fast and slow rates mix.
        ratios = np.log(TARGET_MEMORY).item() / jnp.log(jnp.clip(memory, 0.01, 0.99))
        wanted = (self.half if paid is None else paid) * jnp.clip(ratios**2, *CHANGE)
        half = jnp.clip(
            jnp.maximum(wanted[:2].max(), jnp.minimum(wanted[2], MAX_HALF_FOR_POSITIONS)), 1, max_half
        )
        fresh = Length.shortest(dtype)._replace(
            half=half, is_longest=half >= max_half * CHANGE[0], memory=memory[:2].max()
        )
        return select(seen.chains[0] >= CHAINS_PER_ESTIMATE, fresh, seen)


class Tuning(NamedTuple):
    """What `until_forgotten` learns, with what the kernel of its rounds does."""

    length: Length
    inner: Any
    pace: Pace | None


def until_forgotten(kernel: Kernel, dtype: Any, max_rounds: int, piece: float | None = None) -> Kernel:
    """Returns the kernel that repeats another for as many rounds as the earlier chains needed.

    The length never depends on the chains that are being moved, so the density stays invariant. Given a
    `piece`, the other kernel is that share of a round, and a `Pace` has the last word on the length.
    """

    def walk(key: Array, starts: Points, density: Any, cloud: Cloud, tuning: Tuning) -> Loop:
        count, wish = 2 * tuning.length.rounds, 2 * tuning.length.half
        if piece and tuning.pace:
            count = jnp.int32(jnp.maximum(jnp.round(tuning.pace.length(wish) / piece), 1))

        def one_round(index: Array, carry: tuple[Points, Points, Any, Counts]) -> Loop:
            middle, points, inner, totals = carry

            def add(moved: tuple[Points, Any, Counts]) -> tuple[Points, Points, Any, Counts]:
                points, inner, counts = moved
                sums = {name: totals[name] + jnp.int32(count) for name, count in counts.items()}
                return select(index < count // 2, points, middle), points, inner, sums

            return kernel.walk(jax.random.fold_in(key, index), points, density, cloud, inner).then(add)

        def end(carry: tuple[Points, Points, Any, Counts], cost: Array) -> tuple[Points, Tuning, Counts]:
            middle, points, inner, counts = carry
            if "accepted_moves" in counts:
                counts = counts | count_moves(counts["accepted_moves"])
            paid = count.astype(dtype) * piece / 2 if piece else None
            length = tuning.length.after((starts, middle, points), cloud, max_rounds // 2, paid)
            pace = tuning.pace.after(2 * paid, cost, wish) if tuning.pace and paid is not None else None
            return points, Tuning(length, inner, pace), counts | {"rounds": count}

        *_, shapes = jax.eval_shape(lambda: kernel.move(key, starts, density, cloud, tuning.inner))
        zeros = {name: np.zeros(count.shape, np.int32) for name, count in shapes.items()}
        return repeat(count, one_round, (starts, starts, tuning.inner, zeros)).then_with_cost(end)

    blank = Pace().as_state(dtype) if piece else None
    return Kernel(walk, lambda key: Tuning(Length.shortest(dtype), kernel.initial_tuning(key), blank))
