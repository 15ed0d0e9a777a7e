"""Which coordinates a sampler moves in."""

import numpy as np
import pytest
from tensorflow_probability.substrates.jax import distributions as tfd

from nssbench import Target
from nssbench.config.components import load_sampler
from nssbench.runners.models import model_of

BOX = Target(tfd.Uniform(np.zeros(2, np.float32), 1.0), lambda point: -point @ point)


@pytest.mark.parametrize(
    ("name", "stays"),
    [("nss", True), ("ns_gmc", True), ("ns_gmc2019", True), ("ns_rss", True), ("smc_hmc", False)],
)
def test_only_a_sampler_that_follows_the_gradient_leaves_a_box(name, stays):
    model, _ = model_of(BOX, "float32")
    assert load_sampler(name, {}).space(model).has_own_coordinates == stays
