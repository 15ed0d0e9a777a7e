"""Whether the baselines keep to `planned_evals`, use it, and state honest errors.

`python benchmarks/planned_evals.py 200000 nss smc_rw` takes the calls, and then any samplers. The problems
are generated, in ten dimensions. Their instance 0 served to tune the sizing rules, and is not among these.
"""

import sys
from collections import Counter

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import special, stats

import nssbench

SAMPLERS = ("nss", "smc_rw", "smc_ss", "smc_hmc", "smc_waste_free", "smc_irmh", "ais", "parallel_tempering")
KINDS = ("Gaussian", "two modes", "regression", "bananas", "double wells", "funnel")
INSTANCES, DIMENSION, HALF, NUM_DATA = (1, 2, 3), 10, 5, 60
RESIDUAL = 0.1 * (NUM_DATA - DIMENSION + 1)
GRID, SPACING = np.linspace(-8, 8, 4001, retstep=True)


def true_log_z(kind, centres, widths):
    """Under the standard normal prior, each kind takes only integrals over one coordinate."""
    density, (centre, other), (width, _), column = stats.norm.logpdf, centres, widths, GRID[:, None]

    def integral(log_integrand):
        return np.sum(special.logsumexp(log_integrand + density(column), axis=0) + np.log(SPACING))

    noise, prior_sd = np.exp(column - 1), np.exp(column - 1.5)
    errors = noise * width[1:] / 0.3**0.5
    fits = density(centre[1:], 0, np.hypot(1, errors)) + np.log(2 * np.pi * errors**2) / 2
    return [
        density(centre, 0, np.hypot(1, width)).sum(),
        special.logsumexp(density(centres, 0, np.hypot(1, 2 * widths)).sum(axis=1)),
        integral(fits.sum(axis=1, keepdims=True) - NUM_DATA * np.log(noise) - RESIDUAL / 2 / noise**2),
        integral(density(column, 0, 0.5) + density(2 * column**2 - 0.5, 0, np.hypot(1, width[:HALF]))),
        integral(centre[:HALF] * column / 2 - 12 * (column**2 - 0.8) ** 2)
        + density(other[HALF:], 0, np.hypot(1, 3 * widths[1, HALF:])).sum(),
        integral(density(0.15 * centre[1:], 0, np.hypot(prior_sd, 0.1)).sum(axis=1, keepdims=True)),
    ][kind]


def problem(kind, instance):
    """All kinds are one program with different data, which saves most of the time of compiling."""
    rng = np.random.default_rng([instance, kind])
    axes = stats.ortho_group.rvs(DIMENSION, random_state=rng)
    centres, widths = 0.8 * rng.normal(size=(2, DIMENSION)), rng.lognormal(-2.3, 0.5, (2, DIMENSION))
    data = np.float32(np.vstack([np.full(DIMENSION, kind), centres, widths, axes]))

    def log_likelihood(point):
        choice, centres, widths, axes = jnp.split(jnp.asarray(data), [1, 3, 5])
        (centre, other), (width, _) = centres, widths

        def regression(x):
            squares = RESIDUAL + 0.3 * jnp.sum(((x[1:] - centre[1:]) / width[1:]) ** 2)
            return -NUM_DATA * (x[0] - 1) - squares / 2 * jnp.exp(2 - 2 * x[0])

        def bananas(x):
            return jnp.sum(
                norm.logpdf(x[:HALF], 0, 0.5) + norm.logpdf(x[HALF:], 2 * x[:HALF] ** 2 - 0.5, width[:HALF])
            )

        def wells(x):
            rest = norm.logpdf(x[HALF:], other[HALF:], 3 * widths[1, HALF:])
            return jnp.sum(centre[:HALF] * x[:HALF] / 2 - 12 * (x[:HALF] ** 2 - 0.8) ** 2 + rest)

        def funnel(x):
            group = norm.logpdf(x[1:], 0, jnp.exp(x[0] - 1.5)) - norm.logpdf(x[1:])
            return jnp.sum(group + norm.logpdf(x[1:], 0.15 * centre[1:], 0.1))

        kinds = [
            lambda x: norm.logpdf(x, centre, width).sum(),
            lambda x: jax.nn.logsumexp(norm.logpdf(x, centres, 2 * widths).sum(axis=1)),
            *(regression, bananas, wells, funnel),
        ]
        return jax.lax.switch(choice[0, 0].astype(int), kinds, point @ axes)

    prior, truth = stats.norm(np.zeros(DIMENSION), 1), float(true_log_z(kind, centres, widths))
    return nssbench.Target(prior, log_likelihood, KINDS[kind], truth, precision="float32")


def row(sampler, evals, targets):
    runs, refusals = [], 0
    for seed, target in enumerate(targets):
        try:
            runs.append((nssbench.run(target, sampler, seed, planned_evals=evals), target))
        except nssbench.UsageError as error:
            refusals += 1
            print(f"{sampler} on {target.name}: {error}", file=sys.stderr)
    if not runs:
        return f"| `{sampler}` | {refusals} |"
    misses, errors, shares = np.transpose(
        [
            (run.log_z - target.truth.log_z, run.log_z_error, run.likelihood_evals / evals)
            for run, target in runs
        ]
    )
    codes = Counter(warning.code for run, _ in runs for warning in run.warnings)
    cells = [
        refusals,
        f"{shares.min():.0%} to {shares.max():.0%}",
        *(f"{np.sqrt(np.mean(each**2)):.2f}" for each in (misses, errors)),
        np.sum(np.abs(misses) < 2 * errors),
        ", ".join(f"`{code}` {count}" for code, count in codes.most_common()),
    ]
    return f"| `{sampler}` | {' | '.join(map(str, cells))} |"


def main(evals="200000", *samplers):
    targets = [problem(kind, instance) for instance in INSTANCES for kind in range(len(KINDS))]
    print("| sampler | refused | share used | RMS miss | RMS stated error | within two errors | warnings |")
    for sampler in samplers or SAMPLERS:
        print(row(sampler, int(float(evals)), targets), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
