"""Certifies 23 generated problems whose ln Z has a closed form, and counts the wrong certificates.

Usage: python benchmarks/certificates.py [SEED [PROBLEM ...]]

The seed draws every problem's dimension and constants. Seeds below 102 were used in development, and the
last three families were not.
"""

import sys
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy import integrate, special, stats
from tensorflow_probability.substrates.jax import distributions as tfd

import nssbench
from nssbench import Target

Rng = np.random.Generator
TOLERANCE, MAX_SECONDS = 0.05, 300
LOG_TWO_PI = np.log(2 * np.pi)


def size(rng: Rng, least: int = 8, most: int = 30) -> int:
    return int(rng.integers(least, most + 1))


def rotation(rng: Rng, dimension: int) -> np.ndarray:
    return np.linalg.qr(rng.standard_normal((dimension, dimension)))[0]


def bare(log_density: Callable, dimension: int, scale: float, log_z: float, on_host: bool = False) -> Target:
    """`log_density` takes an array module, and points along the last axis."""
    function = nssbench.host_likelihood(partial(log_density, np)) if on_host else partial(log_density, jnp)
    return Target.from_log_density(function, dimension=dimension, scale=scale, truth=log_z)


def box(dimension: int, low: float, high: float) -> tfd.Distribution:
    return tfd.Sample(tfd.Uniform(float(low), float(high)), dimension)


def log_sum(xp, terms):
    return (special.logsumexp if xp is np else jax.nn.logsumexp)(terms, axis=-1)


def log_integral(log_density: Callable[[np.ndarray], np.ndarray], low: float, high: float) -> float:
    grid = np.linspace(low, high, 200_001)
    values = log_density(grid)
    return float(values.max() + np.log(integrate.simpson(np.exp(values - values.max()), x=grid)))


def regression(rng: Rng) -> Target:
    """A linear model whose features are strongly correlated."""
    d = size(rng, 20)
    features = rng.standard_normal((80, d)) * np.logspace(-1, 1.5, d) @ rotation(rng, d)
    data = features @ rng.normal(0, 2, d) + rng.standard_normal(80)
    truth = stats.multivariate_normal(cov=4 * features @ features.T + np.eye(80)).logpdf(data)
    prior = tfd.Sample(tfd.Normal(0.0, 2.0), d)
    return Target(prior, lambda w: -jnp.sum((data - features @ w) ** 2 + LOG_TWO_PI) / 2, truth=truth)


def mixture(rng: Rng, dimensions: tuple, counts: tuple, reach: float, widths: tuple, on_host=False) -> Target:
    """Far modes of unequal weights, each with its own width and shape."""
    d, count = size(rng, *dimensions), size(rng, *counts)
    means, weights = rng.uniform(-reach, reach, (count, d)), rng.dirichlet(np.full(count, 3.0))
    sds = np.exp(rng.uniform(*np.log(widths), (count, 1)) + rng.uniform(-0.4, 0.4, (count, d)))
    constants, turn = np.log(weights) - np.log(sds).sum(axis=1) - d * LOG_TWO_PI / 2, rotation(rng, d)

    def log_density(xp, x):
        return log_sum(xp, constants - xp.sum((((x @ turn)[..., None, :] - means) / sds) ** 2, axis=-1) / 2)

    return bare(log_density, d, 0.7 * reach, 0.0, on_host)


def narrow_mode(rng: Rng) -> Target:
    """A far mode that is 10 to 30 times narrower than the other, and that tempering alone would miss."""
    d, weight = size(rng, 6, 20), rng.uniform(0.2, 0.8)
    means, sds = np.outer([-1, 1], rng.uniform(2, 5, d)), np.array([[0.5], [0.5]])
    # It is as wide as the other along the line between them, so its slopes reach as far.
    sds = sds * np.where(np.arange(d) < d // 3, [[1], [rng.uniform(0.03, 0.1)]], 1)
    constants = np.log([1 - weight, weight]) - np.log(sds).sum(axis=1) - d * LOG_TWO_PI / 2
    return Target(
        box(d, -10, 10),
        lambda x: jax.nn.logsumexp(constants - jnp.sum(((x - means) / sds) ** 2, axis=1) / 2),
        truth=-d * np.log(20),
    )


def wells(rng: Rng, dimensions: tuple, is_turned: bool = False, on_host: bool = False) -> Target:
    """Half of the coordinates have two wells of unequal depth."""
    d = size(rng, *dimensions)
    depths, tilts = rng.uniform(4, 7, d // 2), rng.uniform(-0.5, 0.5, d // 2)
    turn = rotation(rng, d) if is_turned else np.eye(d)

    def log_density(xp, x):
        y, rest = xp.split(x @ turn, [d // 2], axis=-1)
        return xp.sum(y * (tilts + y * (depths - y * y)), axis=-1) - xp.sum(rest**2, axis=-1) / 2

    each = (
        log_integral(lambda y, a=a, b=b: a * y**2 + b * y - y**4, -5, 5)
        for a, b in zip(depths, tilts, strict=True)
    )
    return bare(log_density, d, 2.0, sum(each) + (d - d // 2) * LOG_TWO_PI / 2, on_host)


def funnel(rng: Rng) -> Target:
    d, sd = size(rng), rng.uniform(2, 3)
    place = rng.integers(d)

    def log_density(xp, x):
        v, rest = x[place], xp.delete(x, place)
        return -((v / sd) ** 2 + xp.sum(rest**2) * xp.exp(-v) + (d - 1) * v) / 2

    return bare(log_density, d, 3.0, np.log(sd) + d * LOG_TWO_PI / 2)


def bananas(rng: Rng) -> Target:
    pairs = size(rng, 3, 12)
    bends, sds = rng.uniform(0.5, 1.5, pairs), rng.uniform(0.1, 0.4, pairs)

    def log_density(xp, x):
        return -xp.sum(x[pairs:] ** 2 + ((x[:pairs] - bends * x[pairs:] ** 2) / sds) ** 2) / 2

    return bare(log_density, 2 * pairs, 4.0, np.log(sds).sum() + pairs * LOG_TWO_PI)


def heavy_tails(rng: Rng) -> Target:
    """A multivariate Student-t, under a normal start that does not cover its tails."""
    d, degrees = size(rng), rng.uniform(1.5, 4)
    sds, turn, mean = np.exp(rng.uniform(-1, 1, d)), rotation(rng, d), rng.normal(0, 2, d)
    log_z = -stats.multivariate_t(shape=np.diag(sds**2), df=degrees).logpdf(np.zeros(d))
    power = (degrees + d) / 2
    return bare(
        lambda xp, x: -power * xp.log1p(xp.sum(((x - mean) @ turn / sds) ** 2) / degrees), d, 5.0, log_z
    )


def heavy_modes(rng: Rng) -> Target:
    """Far modes, each a product of Student-t densities."""
    d, count, degrees = size(rng, 5, 20), size(rng, 2, 5), rng.uniform(2, 4)
    means, weights = rng.uniform(-10, 10, (count, d)), rng.dirichlet(np.full(count, 3.0))

    def log_density(xp, x):
        return log_sum(xp, np.log(weights) - (degrees + 1) / 2 * xp.log1p((x - means) ** 2 / degrees).sum(1))

    return bare(log_density, d, 10.0, -d * stats.t(degrees).logpdf(0))


def spike(rng: Rng) -> Target:
    """A spike within a slab, which is a first-order transition for any tempering."""
    d, weight = size(rng, 10, 25), rng.uniform(0.3, 0.9)
    sds = np.array([0.1, rng.uniform(0.005, 0.02)])
    means = np.outer([0, 1], rng.normal(0, sds[1], d))
    constants = np.log([1 - weight, weight]) - d * (np.log(sds) + LOG_TWO_PI / 2)
    return Target(
        box(d, -1, 1),
        lambda x: jax.nn.logsumexp(constants - jnp.sum((x - means) ** 2, axis=1) / (2 * sds**2)),
        truth=-d * np.log(2),
    )


def shells(rng: Rng) -> Target:
    d, width = size(rng, 2, 20), rng.uniform(0.1, 0.2)
    centres = np.outer([-3.5, 3.5], np.eye(d)[0])
    radial = log_integral(lambda r: (d - 1) * np.log(r) - ((r - 2) / width) ** 2 / 2, 1e-9, 5)
    return Target(
        box(d, -7, 7),
        lambda x: jax.nn.logsumexp(-(((jnp.linalg.norm(x - centres, axis=1) - 2) / width) ** 2) / 2),
        truth=np.log(4) + d / 2 * np.log(np.pi) - special.gammaln(d / 2) + radial - d * np.log(14),
    )


def ripples(rng: Rng) -> Target:
    """Rastrigin's function, with several wells in every coordinate."""
    d, height = size(rng, 4, 16), rng.uniform(3, 10)
    shifts = rng.uniform(-0.5, 0.5, d)
    each = (log_integral(lambda x, s=s: height * np.cos(2 * np.pi * (x - s)) - x**2, -5, 5) for s in shifts)
    return Target(
        box(d, -5, 5),
        lambda x: jnp.sum(height * jnp.cos(2 * np.pi * (x - shifts)) - x**2),
        truth=sum(each) - d * np.log(10),
    )


def rotors(rng: Rng) -> Target:
    """A chain of angles. Each step along it has one to three wells."""
    d = size(rng, 4, 12)
    folds, strengths, phases = rng.integers(1, 4, d), rng.uniform(1, 5, d), rng.uniform(0, 2 * np.pi, d)
    return Target(
        box(d, 0, 2 * np.pi),
        lambda x: jnp.sum(strengths * jnp.cos(folds * jnp.diff(x, prepend=0.0) - phases)),
        truth=np.log(special.i0(strengths)).sum(),
        periodic=range(d),
    )


def counts(rng: Rng) -> Target:
    """Conjugate rates and shares, some of which lie against their bounds."""
    d = size(rng, 4, 14)
    events, picks = rng.poisson(rng.gamma(0.7, 10, d)), rng.multinomial(200, rng.dirichlet(np.full(d, 0.5)))
    prior = {"rates": tfd.Sample(tfd.Gamma(0.5, 0.125), d), "shares": tfd.Dirichlet([1.0] * d)}
    truth = np.sum(special.gammaln(events + 0.5) - special.gammaln(0.5) - (events + 0.5) * np.log(1.125))
    truth += (
        d / 2 * np.log(0.125)
        + special.gammaln(picks + 1).sum()
        + special.gammaln(d)
        - special.gammaln(200 + d)
    )
    xlogy = jax.scipy.special.xlogy
    return Target(
        prior,
        lambda p: jnp.sum(xlogy(1.0 * events, p["rates"]) - p["rates"] + xlogy(1.0 * picks, p["shares"])),
        truth=truth,
    )


def chain(rng: Rng) -> Target:
    """Particles in a row, joined by stiff bonds that turn freely."""
    count, stiffness = size(rng, 3, 6), rng.uniform(10, 30)
    bond = log_integral(lambda r: np.log(2 * np.pi * r) - stiffness * (r - 1) ** 2, 1e-9, 4)
    return Target.from_energy(
        lambda x: stiffness * jnp.sum((jnp.linalg.norm(jnp.diff(x, axis=0), axis=1) - 1) ** 2),
        count,
        2,
        scale=1.5,
        truth=(count - 1) * bond - np.log(count),
    )


def walls(rng: Rng) -> Target:
    """A normal density on the host that is zero beyond some oblique walls."""
    d = size(rng, 4, 16)
    turn, edges = rotation(rng, d), rng.uniform(-1, 1, 4)

    def log_density(xp, x):
        return xp.where(((x @ turn)[:, :4] > edges).all(axis=1), -xp.sum(x**2, axis=1) / 2, -np.inf)

    return bare(log_density, d, 2.0, stats.norm.logsf(edges).sum() + d * LOG_TWO_PI / 2, on_host=True)


def torus(rng: Rng) -> Target:
    """A product of thin rings, turned, so that the peaks form a curved surface."""
    count = size(rng, 2, 4)
    radii, widths, turn = rng.uniform(1, 3, count), rng.uniform(0.03, 0.1, count), rotation(rng, 2 * count)

    def log_density(xp, x):
        return -xp.sum(((xp.linalg.norm((x @ turn).reshape(count, 2), axis=1) - radii) / widths) ** 2) / 2

    return bare(log_density, 2 * count, 2.0, np.log((2 * np.pi) ** 1.5 * radii * widths).sum())


def orderings(rng: Rng) -> Target:
    """A mode for each order of the coordinates, which makes 720 to 40,320."""
    d = size(rng, 6, 8)
    means, sds = np.linspace(-4, 4, d), rng.uniform(0.04, 0.1, d)
    return Target(
        box(d, -5, 5),
        lambda x: -jnp.sum(((jnp.sort(x) - means) / sds) ** 2) / 2,
        truth=special.gammaln(d + 1) + np.log(sds / 10).sum() + d * LOG_TWO_PI / 2,
    )


def ridge_and_needle(rng: Rng) -> Target:
    """Two thin rings, and off them a narrow mode that tempering alone would miss."""
    d, weight = size(rng, 6, 10), rng.uniform(0.1, 0.6)
    width, sd, mean = rng.uniform(0.03, 0.06), rng.uniform(0.01, 0.03), rng.choice([-3, 3], d)
    log_ridge = np.log1p(-weight) - 2 * np.log((2 * np.pi) ** 1.5 * 2 * width) - (d - 4) * LOG_TWO_PI / 2

    def log_density(xp, x):
        radii = xp.linalg.norm(x[:4].reshape(2, 2), axis=1)
        ridge = log_ridge - xp.sum(((radii - 2) / width) ** 2) / 2 - xp.sum(x[4:] ** 2) / 2
        # The needle is a Student-t, so that its slopes reach far.
        needle = -(d + 4) / 2 * xp.log1p(xp.sum(((x - mean) / sd) ** 2) / 4)
        log_height = np.log(weight) + stats.multivariate_t(shape=sd**2 * np.eye(d), df=4).logpdf(np.zeros(d))
        return xp.logaddexp(ridge, log_height + needle)

    return bare(log_density, d, 3.0, 0.0)


PROBLEMS: dict[str, Callable[[Rng], Target]] = {
    "regression": regression,
    "plane_modes": partial(mixture, dimensions=(2, 2), counts=(20, 40), reach=40, widths=(0.2, 1.5)),
    "far_modes": partial(mixture, dimensions=(24, 30), counts=(2, 6), reach=10, widths=(0.6, 1.2)),
    "many_modes": partial(mixture, dimensions=(6, 16), counts=(10, 20), reach=20, widths=(0.5, 1.5)),
    "host_modes": partial(
        mixture, dimensions=(5, 15), counts=(2, 5), reach=10, widths=(0.5, 1.2), on_host=True
    ),
    "narrow_mode": narrow_mode,
    "wells": partial(wells, dimensions=(24, 30)),
    "turned_wells": partial(wells, dimensions=(10, 24), is_turned=True),
    "host_wells": partial(wells, dimensions=(6, 20), on_host=True),
    **{each.__name__: each for each in (funnel, bananas, heavy_tails, heavy_modes, spike, shells)},
    **{each.__name__: each for each in (ripples, rotors, counts, chain, walls)},
    **{each.__name__: each for each in (torus, orderings, ridge_and_needle)},
}


def main(seed: int, names: list[str]) -> None:
    print(
        "| problem | dimension | first method | miss | error | CPU seconds | million calls |\n|"
        + " --- |" * 7
    )
    scores, seconds = [], []
    for index, (name, make) in enumerate(PROBLEMS.items()):
        if names and name not in names:
            continue
        target, started = make(np.random.default_rng([seed, index])), time.process_time()
        try:
            found = nssbench.certify(
                replace(target, truth=None), tolerance=TOLERANCE, max_seconds=MAX_SECONDS, seed=seed
            )
        except nssbench.NotCertified as refusal:
            print(
                f"| {name} | | refused: {refusal} | | | {time.process_time() - started:.0f} | |", flush=True
            )
            continue
        miss, certificate = found.truth.log_z - target.truth.log_z, found.certificate
        scores.append(abs(miss) / found.truth.error)
        seconds.append(time.process_time() - started)
        dimension = found.reference(np.random.default_rng(0), 2000).shape[1]
        cells = [name, dimension, certificate.estimates[0].method, f"{miss:+.3f}", f"{found.truth.error:.3f}"]
        print(
            "|",
            *(f"{cell} |" for cell in [*cells, f"{seconds[-1]:.0f}", f"{certificate.calls / 1e6:.1f}"]),
            flush=True,
        )
    print(f"\n{len(scores)} certified, {sum(each <= 60 for each in seconds)} of them within 60 CPU seconds.")
    print(
        f"{sum(each > 4 for each in scores)} are wrong by four errors, the worst by {max([0, *scores]):.1f}."
    )


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 100, sys.argv[2:])
