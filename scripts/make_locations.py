"""Redraws the component locations of the literature's mixtures, and stores them as numbers.

Usage: python scripts/make_locations.py

The papers define them by a seed, whose stream a library's next version may change.
"""

import json

import jax
import numpy as np

from nssbench.targets.stored import LOCATIONS


def fab_means() -> np.ndarray:
    """Float32 uniforms made of the low 24 bits of the Mersenne Twister's words, from seed 0."""
    words = np.random.RandomState(0).randint(2**32, size=(40, 2), dtype=np.uint32)
    return 80 * ((words % 2**24) / 2**24 - 0.5)


def jax_uniform(shape: tuple[int, int], bound: float) -> np.ndarray:
    """On ±bound, from the stream that was JAX's default before version 0.5."""
    with jax.threefry_partitionable(False):
        return np.asarray(jax.random.uniform(jax.random.PRNGKey(0), shape, np.float32, -bound, bound))


def locations() -> dict[str, dict[str, list[list[float]]]]:
    """By target and by dimension."""
    return {
        "fab_gmm40": {"2": fab_means().astype(np.float32).tolist()},
        "elbo_gmm40": {str(d): (40 * jax_uniform((40, d), 1)).tolist() for d in (2, 50)},
        "student_mixture": {str(d): jax_uniform((10, d), 10).tolist() for d in (2, 50)},
    }


if __name__ == "__main__":
    LOCATIONS.write_text(json.dumps(locations()) + "\n")
