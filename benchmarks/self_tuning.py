"""The bias of ln Z from a kernel that is shaped by the covariance of the points that it moves.

Each sampler runs twice on a Gaussian: as it is, and with a covariance that is fitted to as many independent
draws of the same shape. Nothing else differs. `python benchmarks/self_tuning.py smc_hmc` runs one sampler.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from nssbench.config.components import load_sampler
from nssbench.model.keys import make_key
from nssbench.runners.api import model_of
from nssbench.samplers.driver.algorithm import Control
from nssbench.samplers.kernels.kernel import fit_cloud
from nssbench.targets.synthetic.gaussians import conjugate_gaussian

NUM_SEEDS = 4
# The bias grows with the dimension over the population, so a small population shows it cheaply.
SIZE, DIMENSION = 250, 30
CASES = [
    ("smc_hmc", {"num_particles": SIZE, "num_leapfrog": 1}),
    ("smc_hmc", {"num_particles": SIZE}),
    ("smc_rw", {"num_particles": SIZE, "steps_per_dimension": 1}),
    ("smc_ss", {"num_particles": SIZE}),
    ("smc_irmh", {"num_particles": SIZE, "num_steps": 3}),
    ("nss", {"num_live": SIZE, "num_delete": SIZE // 10}),
    ("ns_rw", {"num_live": SIZE, "num_delete": SIZE // 10, "steps_per_dimension": 2}),
]


def tuned_apart(sampler):
    """The same sampler with an independent covariance, scaled to the population's total variance."""

    class Apart(type(sampler)):
        def kernel(self, *arguments):
            kernel = super().kernel(*arguments)

            def move(key, points, density, cloud, tuning):
                draw_key, move_key = jax.random.split(key)
                spread = jnp.sqrt(jnp.sum(cloud.factor**2) / DIMENSION)
                draws = cloud.mean + spread * jax.random.normal(draw_key, (SIZE, DIMENSION))
                return kernel.move(move_key, points, density, fit_cloud(draws), tuning)

            return kernel._replace(move=move)

    return Apart(**sampler.model_dump())


def main(names):
    target = conjugate_gaussian("gaussian", np.ones(DIMENSION), np.full(DIMENSION, 0.01))
    model, _ = model_of(target, "float32")
    print("| sampler | settings | error of ln Z | with an independent covariance | `self_tuning_bias` |")
    for name, settings in CASES:
        if names and name not in names:
            continue
        sampler = load_sampler(name, settings).resolve(model)
        own, apart = (
            [each.sample(model, make_key(seed), Control()) for seed in range(NUM_SEEDS)]
            for each in (sampler, tuned_apart(sampler))
        )
        errors = [[run.log_z - target.truth.log_z for run in runs] for runs in (own, apart)]
        cells = [f"{np.mean(each):+.1f} ± {stats.sem(each):.1f}" for each in errors]
        expected = np.mean([run.diagnostics.get("self_tuning_bias", np.nan) for run in own])
        print(f"| {name} | {settings} | {' | '.join(cells)} | {expected:.1f} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:])
