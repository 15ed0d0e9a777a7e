"""Families of random targets with a known ln Z. A seed picks an instance."""

import jax.numpy as jnp
import numpy as np
from scipy import integrate, special, stats
from tensorflow_probability.substrates.jax import distributions as tfd

from nssbench import Target, Truth
from nssbench.targets.quadrature import GridDensity
from nssbench.targets.synthetic.gaussians import conjugate_gaussian
from nssbench.targets.synthetic.mixtures import box_prior, gaussian_mixture


def mixture(seed, dimension, num_modes=5, equal=True):
    """Rotated Gaussians with log-normal axes, anywhere in the box."""
    rng = np.random.default_rng(seed)
    axes = stats.ortho_group.rvs(dimension, num_modes, random_state=rng)
    sds = rng.lognormal(0.35, 0.35, (num_modes, 1, dimension))
    masses = np.full(num_modes, 1 / num_modes) if equal else rng.dirichlet(np.ones(num_modes))
    means = rng.uniform(-40, 40, (num_modes, dimension))
    return gaussian_mixture("mixture", means, (axes * sds**2) @ axes.transpose(0, 2, 1), masses)


def gaussian(seed, dimension=20):
    """A rotated Gaussian likelihood off the centre of a standard normal prior."""
    rng = np.random.default_rng(seed)
    axes = stats.ortho_group.rvs(dimension, random_state=rng)
    return conjugate_gaussian("gaussian", rng.normal(size=dimension), rng.lognormal(-4.6, 1, dimension), axes)


def bananas(seed, num_pairs=5):
    """Independent pairs x ~ N(0, 1), y ~ N(b (x² − 1), s²), in a box that holds all but 10⁻⁶ of each."""
    rng = np.random.default_rng(seed)
    bends, widths = np.float32(rng.uniform(0.5, 1.2, num_pairs)), np.float32(rng.uniform(0.2, 0.5, num_pairs))

    def log_likelihood(position):
        x, y = position[:num_pairs], position[num_pairs:]
        return jnp.sum(-(x**2 + ((y - bends * (x**2 - 1)) / widths) ** 2) / 2 - np.log(2 * np.pi * widths))

    truth = Truth(-2 * num_pairs * np.log(60), 1e-6 * num_pairs)
    return Target(box_prior(2 * num_pairs, 30.0), log_likelihood, "bananas", truth)


def rosenbrock(seed, dimension=4):
    """The chained valley, on ±5. Its integral is a product of transfer matrices on a grid."""
    steepness = np.random.default_rng(seed).uniform(50, 100)

    def log_link(x, y):
        return -((1 - x) ** 2) - steepness * (y - x**2) ** 2

    grid, spacing = np.linspace(-5, 5, 2001, retstep=True)
    transfer, message = np.exp(log_link(grid[:, None], grid)) * spacing, np.ones_like(grid)
    for _ in range(dimension - 1):
        message = message @ transfer
    truth = Truth(np.log(integrate.trapezoid(message, grid)) - dimension * np.log(10), 1e-4, "quadrature")
    return Target(box_prior(dimension, 5.0), lambda x: log_link(x[:-1], x[1:]).sum(), "rosenbrock", truth)


def heavy_tails(seed, dimension=10):
    """Cauchy priors, and a Student-t likelihood with 2 degrees of freedom in each coordinate."""
    rng = np.random.default_rng(seed)
    centres, scales = np.float32(rng.normal(0, 5, dimension)), np.float32(rng.lognormal(-1.5, 0.5, dimension))

    def log_factor(centre, scale):
        def log_density(angle):
            return stats.t.logpdf(np.tan(angle), 2, centre, scale) - np.log(np.pi)

        return GridDensity(log_density, -np.pi / 2, np.pi / 2).log_integral

    def log_likelihood(position):
        return jnp.sum(-1.5 * jnp.log(2 + ((position - centres) / scales) ** 2) - np.log(scales))

    prior = tfd.Sample(tfd.Cauchy(np.float32(0), np.float32(1)), dimension)
    return Target(prior, log_likelihood, "heavy_tails", Truth(sum(map(log_factor, centres, scales)), 1e-4))


def rotated_wells(seed, dimension=48):
    """Uneven double wells along half of a random set of orthogonal directions, and normal along the rest."""
    rng = np.random.default_rng(seed)
    axes, num_wells = np.float32(stats.ortho_group.rvs(dimension, random_state=rng)), dimension // 2
    depths, tilts = np.float32(rng.uniform(2, 3, num_wells)), np.float32(rng.uniform(-0.5, 0.5, num_wells))

    def log_density(position):
        wells, others = jnp.split(position @ axes, [num_wells])
        return jnp.sum(tilts * wells - (wells**2 - depths) ** 2) - others @ others / 2

    log_z = (dimension - num_wells) * np.log(2 * np.pi) / 2
    for depth, tilt in zip(depths, tilts, strict=True):
        log_z += GridDensity(lambda x, a=depth, b=tilt: b * x - (x**2 - a) ** 2, -5, 5).log_integral
    return Target.from_log_density(log_density, dimension=dimension, scale=2.0, truth=Truth(log_z, 1e-4))


def hierarchy(seed, num_groups=600):
    """A centred hierarchy of normal means. Its integral is over one scale, as the rest is Gaussian."""
    rng = np.random.default_rng(seed)
    noise = np.float32(rng.uniform(0.5, 1.5, num_groups))
    data = np.float32(rng.normal(1, np.hypot(rng.uniform(1, 2), noise)))
    prior = tfd.JointDistributionNamed(
        {
            "mean": tfd.Normal(0.0, 5.0),
            "scale": tfd.HalfNormal(5.0),
            "groups": lambda mean, scale: tfd.Sample(tfd.Normal(mean, scale), num_groups),
        }
    )

    def log_marginal(scale):
        precisions = 1 / (np.asarray(scale)[..., None] ** 2 + noise**2)
        total = precisions.sum(axis=-1) + 1 / 25
        squares = precisions @ data**2 - (precisions @ data) ** 2 / total
        log_volume = np.log(precisions / (2 * np.pi)).sum(axis=-1) - np.log(25 * total)
        return (log_volume - squares) / 2 + stats.halfnorm.logpdf(scale, scale=5)

    scales = np.linspace(0.01, 6, 4000)
    log_z = special.logsumexp(log_marginal(scales)) + np.log(scales[1] - scales[0])

    def log_likelihood(parameters):
        return jnp.sum(-(((data - parameters["groups"]) / noise) ** 2) / 2 - np.log(2 * np.pi * noise**2) / 2)

    return Target(prior, log_likelihood, "hierarchy", Truth(float(log_z), 1e-4, "quadrature"))
