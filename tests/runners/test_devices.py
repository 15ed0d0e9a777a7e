"""Where a run is made, and how its batches are split."""

import functools
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from tensorflow_probability.substrates.jax import distributions as tfd

import nssbench
from nssbench import cli
from nssbench.config import catalog
from nssbench.errors import MissingPackage
from nssbench.model.batching import Batching

pytestmark = pytest.mark.usefixtures("quick_compilation")

PLANE = tfd.Normal([0.0, 0.0], 1.0)
SIZES = {"num_live": 60, "num_delete": 20, "num_particles": 50, "num_draws": 20, "num_warmup": 20}
IN_EVERY_RUN = ("nss", "smc_hmc")


def watched(sizes):
    """A likelihood that notes the size of each batch as it is executed, for its gradient too."""

    def note(points):
        sizes.append(points.size // 2)
        return np.zeros(points.shape[:-1], np.float32)

    def log_likelihood(x):
        shape = jax.ShapeDtypeStruct((), np.float32)
        zero = jax.pure_callback(note, shape, jax.lax.stop_gradient(x), vmap_method="expand_dims")
        return zero - jnp.sum(x**2)

    return log_likelihood


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=() if n in IN_EVERY_RUN else pytest.mark.slow) for n in catalog.names("sampler")],
)
@pytest.mark.slow
def test_chunk_size_bounds_every_batch(name):
    defaults, sizes = catalog.entry("sampler", name).defaults, []
    settings = {setting: size for setting, size in SIZES.items() if defaults.get(setting)}
    try:
        nssbench.run(nssbench.Target(PLANE, watched(sizes)), name, chunk_size=7, max_evals=3000, **settings)
    except MissingPackage as error:
        pytest.skip(str(error))
    assert max(sizes) == 7


def test_chunks_change_no_value_or_gradient_however_the_batches_nest():
    sizes, points = [], jax.random.normal(jax.random.key(0), (3, 5, 2))
    chunked = functools.partial(Batching(chunk_size=4).call, jax.tree_util.Partial(watched(sizes)))
    values, gradients = jax.vmap(jax.vmap(jax.value_and_grad(chunked)))(points)
    np.testing.assert_allclose(values, -np.sum(points**2, axis=-1), rtol=1e-6)
    np.testing.assert_allclose(gradients, -2 * points, rtol=1e-6)
    np.testing.assert_allclose(
        jax.grad(lambda rows: jax.vmap(chunked)(rows).sum())(points[0]), -2 * points[0]
    )
    assert (max(sizes), sum(sizes)) == (4, 20)


SHARDED = """
import sys, jax, jax.numpy as jnp, numpy as np, nssbench
from nssbench.config.options import Options
from nssbench.runners import api
from tensorflow_probability.substrates.jax import distributions as tfd
jax.config.update("jax_disable_most_optimizations", True)
target = nssbench.Target(tfd.Normal([0.0, 0.0, 0.0], 1.0), lambda x: -2 * jnp.sum(x**2))
for sampler in sys.argv[1:]:
    settings = {"num_delete": 101} if sampler == "nss" else {}
    result = nssbench.run(target, sampler, num_devices=2, chunk_size=40, **settings)
    assert abs(result.log_z + 1.5 * np.log(5)) < 4 * (result.log_z_error or 0.03), (sampler, result)
model = api.prepare(target, "nss", {}, Options(num_devices=2, chunk_size=40, precision="float32")).model
values = jax.jit(jax.vmap(model.log_likelihood))(np.ones((10, 3), np.float32))
assert [shard.data.shape for shard in values.addressable_shards] == [(5,), (5,)]
"""


@pytest.mark.parametrize(
    "samplers", [["nss"], pytest.param(["nss_plus", "smc_hmc", "parallel_tempering"], marks=pytest.mark.slow)]
)
def test_two_virtual_devices_share_each_batch(samplers):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu", "PJRT_NPROC": "2"}
    subprocess.run([sys.executable, "-c", SHARDED, *samplers], env=environment, check=True, timeout=600)


@pytest.mark.skipif(jax.default_backend() != "cpu", reason="there is an accelerator")
@pytest.mark.parametrize(("option", "message"), [("device=gpu", "[cuda]"), ("num_devices=64", "Lower it")])
def test_a_missing_device_is_an_error_and_no_fall_back(option, message, tmp_path, capsys):
    assert cli.main(["run", "target=mog10", "sampler=nss", option, f"out={tmp_path / 'run'}"]) == 2
    assert message in capsys.readouterr().err
    assert not (tmp_path / "run").exists()
