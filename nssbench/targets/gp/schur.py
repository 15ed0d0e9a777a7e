"""Schur's recursion for a symmetric Toeplitz matrix, in O(n²) time."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy.fft import next_fast_len

MAX_BLOCK = 100
"""Steps between two FFT updates. Longer blocks need fewer FFTs, but each of their steps costs more."""

Pair = tuple[jax.Array, jax.Array]


def prediction_filter(column: jax.Array) -> Pair:
    """Factors the Toeplitz matrix T that has this first column.

    Returns the filter a, with a[0] = 1 and T a = (variances[-1], 0, …, 0), and the variance of each point
    given those before it. Their product is det T, and all are positive just when T is positive definite.

    Each step lengthens the filter by one. A block of steps reads only a short window of the filter's
    residuals, so it runs on that window, which stays in cache under `vmap`. Its effect on the whole filter
    is then a product of spectra.
    """
    num_steps = len(column) - 1
    num_blocks = math.ceil(num_steps / MAX_BLOCK)
    block = math.ceil(num_steps / num_blocks)
    fft_size = next_fast_len(num_blocks * block + 1, real=True)
    column_spectrum = jnp.fft.rfft(column, fft_size)
    # Reversing a filter of i * block steps multiplies the conjugate of its spectrum by delays[i].
    impulses = np.arange(fft_size) == block * np.arange(num_blocks + 1)[:, None]
    delays = jnp.asarray(np.fft.rfft(impulses))

    def run_block(spectrum: jax.Array, index: jax.Array) -> Pair:
        num_done = index * block
        filters = jnp.stack([spectrum, delays[index] * spectrum.conj()])
        residuals = jnp.fft.irfft(filters * column_spectrum, fft_size)
        window = jax.lax.dynamic_slice_in_dim(residuals, num_done, block + 1, axis=1)
        update, variances = _schur_steps(window, num_needed=num_steps - num_done)
        direct, to_reverse = jnp.fft.rfft(update, fft_size) * spectrum
        return direct + delays[index + 1] * to_reverse.conj(), variances

    spectrum, variances = jax.lax.scan(run_block, jnp.ones_like(column_spectrum), _indices(num_blocks))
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
        delayed = jax.lax.pad(backward, 0.0, [(1, -1, 0)])
        rows = forward + reflection * delayed, delayed + reflection * forward
        return rows, backward[index] * (1 - reflection**2)

    # At unit variance a cancelled residual leaves an error that is small beside P[0] = 1.
    variance = window[1, 0]
    forward, backward = window / variance
    indices = _indices(len(forward) - 1)
    # Two steps a turn spare XLA a copy of the shifted row.
    (forward, backward), ratios = jax.lax.scan(step, (forward.at[0].set(1), backward), indices, unroll=2)
    return jnp.stack([jnp.where(indices < num_needed, forward[:-1], 0), backward[:-1]]), variance * ratios


def _indices(count: int) -> jax.Array:
    # Unsigned, so that indexing with them compiles to no test for negative ones.
    return jnp.arange(count, dtype=jnp.uint32)
