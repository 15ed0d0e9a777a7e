"""Schur's recursion for a symmetric Toeplitz matrix, in O(n²) time."""

import itertools
import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

MAX_BLOCK = 100
"""Steps between two FFT updates. Longer blocks need fewer FFTs, but each of their steps costs more."""

Pair = tuple[jax.Array, jax.Array]


def fast_fft_size(least: int) -> int:
    """Returns the first size from `least` on that has no prime factor above 5."""
    return next(size for size in itertools.count(least) if 30**32 % size == 0)


def prediction_filter(column: jax.Array) -> Pair:
    """Factors the Toeplitz matrix T that has this first column.

    Returns the filter a, with a[0] = 1 and T a = (variances[-1], 0, …, 0), and the variance of each point
    given those before it. Their product is det T, and all are positive just when T is positive definite.

    Each step lengthens the filter by one. A block of steps reads only a short window of the filter's
    residuals, so it runs on that window, which stays in cache under `vmap`. Its effect on the whole filter
    is then a product of spectra. A CPU takes a block's steps in turn, and other devices take them at once.
    """
    num_steps = len(column) - 1
    num_blocks = math.ceil(num_steps / MAX_BLOCK)
    block = math.ceil(num_steps / num_blocks)
    take_steps = partial(lax.platform_dependent, cpu=_schur_steps, default=_schur_steps_at_once)
    if num_blocks == 1:
        # The first filter is 1, so its residuals are the column, and no spectrum is needed.
        window = jnp.stack([column, column])
        (direct, to_reverse), variances = take_steps(window, np.uint32(num_steps))
        return jnp.pad(direct, (0, 1)) + jnp.pad(to_reverse[::-1], (1, 0)), jnp.append(column[0], variances)
    fft_size = fast_fft_size(num_blocks * block + 1)
    column_spectrum = jnp.fft.rfft(column, fft_size)
    # Reversing a filter of i * block steps multiplies the conjugate of its spectrum by delays[i].
    impulses = np.arange(fft_size) == block * np.arange(num_blocks + 1)[:, None]
    delays = jnp.asarray(np.fft.rfft(impulses))

    def run_block(spectrum: jax.Array, index: jax.Array) -> Pair:
        num_done = index * block
        filters = jnp.stack([spectrum, delays[index] * spectrum.conj()])
        residuals = jnp.fft.irfft(filters * column_spectrum, fft_size)
        window = lax.dynamic_slice_in_dim(residuals, num_done, block + 1, axis=1)
        update, variances = take_steps(window, num_steps - num_done)
        direct, to_reverse = jnp.fft.rfft(update, fft_size) * spectrum
        return direct + delays[index + 1] * to_reverse.conj(), variances

    spectrum, variances = lax.scan(run_block, jnp.ones_like(column_spectrum), _indices(num_blocks))
    return jnp.fft.irfft(spectrum, fft_size)[: len(column)], jnp.append(column[0], variances)[: len(column)]


def _schur_steps(window: jax.Array, num_needed: jax.Array) -> Pair:
    """Cancels the first row of residuals, entry by entry, with the second row: the reversed filter's.

    Returns polynomials P and R, with which a filter a becomes P a + reversed(R a), and each step's variance.
    They take the same updates as the residuals, so they grow in the entries that the residuals vacate.
    Steps after `num_needed` change nothing; they only make the last block as long as the others.
    """

    def step(rows: Pair, index: jax.Array) -> tuple[Pair, jax.Array]:
        forward, backward = rows
        reflection = jnp.where(index < num_needed, -forward[index + 1] / backward[index], 0)
        delayed = lax.pad(backward, 0.0, [(1, -1, 0)])
        rows = forward + reflection * delayed, delayed + reflection * forward
        return rows, backward[index] * (1 - reflection**2)

    # At unit variance a cancelled residual leaves an error that is small beside P[0] = 1.
    variance = window[1, 0]
    forward, backward = window / variance
    indices = _indices(len(forward) - 1)
    # Two steps a turn spare XLA a copy of the shifted row. Fusing them into one pass is faster with our
    # compiler options, but a third slower with those of JAX 0.10, which the peers use.
    (forward, backward), ratios = lax.scan(step, (forward.at[0].set(1), backward), indices, unroll=2)
    return jnp.stack([jnp.where(indices < num_needed, forward[:-1], 0), backward[:-1]]), variance * ratios


@jax.jit
def _schur_steps_at_once(window: jax.Array, num_needed: jax.Array) -> Pair:
    """Does `_schur_steps` by one Cholesky factorisation, as a GPU would launch kernels at each step.

    Let F and B be the lower triangular Toeplitz matrices of the two rows. The steps factor the Schur
    complement S = B Bᵀ − F Fᵀ, and if x is the last column of S⁻¹, then P is Bᵀ x reversed and R is −Fᵀ x,
    up to one factor. Factoring the whole covariance would cost n³ time and n² memory for each point.
    """
    # This is traced for a CPU too, so it is written in `lax`, which traces faster than `jnp`.
    size, variance = window.shape[1] - 1, window[1, 0]
    steps = np.arange(size, dtype=np.uint32)
    lags = np.subtract.outer(np.arange(size), np.arange(size))
    # Indices into both rows of the window, end to end. Those out of bounds read as zero.
    places = np.where(lags >= 0, [lags + 1, lags + size + 1], window.size).astype(np.int32)
    by_entry = lax.GatherDimensionNumbers((), (0,), (0,))
    triangles = lax.gather(window.ravel(), places[..., None], by_entry, (1,), mode="fill", fill_value=0)
    triangles = lax.div(triangles, variance)
    signed = lax.mul(triangles, np.array([-1.0, 1.0]).reshape(2, 1, 1))
    complement = lax.dot_general(signed, triangles, (((0, 2), (0, 2)), ((), ())))
    # An identity takes the place of the steps that are not needed.
    last = lax.min(num_needed - 1, steps[-1])
    complement = lax.select(lax.le(np.maximum.outer(steps, steps), last), complement, np.eye(size))
    factor = lax.linalg.cholesky(complement, symmetrize_input=False)
    unit = lax.eq(steps, last).astype(window.dtype)
    column = lax.linalg.triangular_solve(factor, unit, left_side=True, lower=True, transpose_a=True)
    # Each step that is not needed delays both polynomials by one.
    products = lax.pad(
        lax.dot_general(column, signed, (((0,), (1,)), ((), ()))), 0.0, [(0, 0, 0), (size - 1, 0, 0)]
    )
    to_reverse, direct = lax.dynamic_slice_in_dim(products, last, size, axis=1)
    diagonal = lax.slice(factor.ravel(), (0,), (size**2,), (size + 1,))
    update = lax.div(jnp.stack([lax.rev(direct, (0,)), to_reverse]), direct[-1])
    return update, lax.mul(variance, lax.square(diagonal))


def _indices(count: int) -> jax.Array:
    # Unsigned, so that indexing with them compiles to no test for negative ones.
    return jnp.arange(count, dtype=jnp.uint32)
