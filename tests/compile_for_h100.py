"""Compiles programs for an H100 on a machine that has none, and prints their faults as JSON.

    python tests/compile_for_h100.py CASE

It needs JAX's CUDA plug-in and NVIDIA's assembler, which test_h100.py installs. A sampler's programs are all
those that `nssbench.model.compiling` makes during a short run on a stand-in for a GPU.
"""

import functools
import json
import math
import re
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import stand_in_gpu
from jax.experimental import topologies
from tensorflow_probability.substrates.jax import distributions as tfd

import nssbench
from nssbench.model import compiling
from nssbench.model.gpu_options import GPU_OPTIONS
from nssbench.model.scope import jax_scope
from nssbench.model.widening import nested_equations
from nssbench.samplers.plus import tuning

# The H100 SXM, under the names of XLA's `GpuTargetConfigProto`.
CHIP = {
    "cuda_compute_capability": "{major: 9 feature_extension: ACCELERATED_FEATURES}",
    "core_count": 132,
    "fpus_per_core": 128,
    "clock_rate_ghz": 1.98,
    "device_memory_size": 79 << 30,
    "memory_bandwidth": 3350 * 10**9,
    "l2_cache_size": 50 << 20,
    "shared_memory_per_core": 228 << 10,
    "shared_memory_per_block": 48 << 10,
    "shared_memory_per_block_optin": 227 << 10,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    **{f"registers_per_{unit}_limit": 1 << 16 for unit in ("core", "block")},
    **{f"block_dim_limit_{axis}": 2**bits - 1 for axis, bits in zip("xyz", (31, 16, 16), strict=True)},
}
TARGET_CONFIG = (
    f"gpu_device_info {{{' '.join(f'{name}: {value}' for name, value in CHIP.items())}}} "
    'platform_name: "CUDA" device_description_str: "NVIDIA H100 80GB HBM3" '
    "dnn_version_info {major: 9 minor: 10}"
)
# In multiplications.
LARGE_PRODUCT = 100_000
PRODUCT, HOST, SCATTER, SORT, PRECISION = (
    "a large product with no library kernel",
    "a call to the host",
    "a serial scatter",
    "a sort in a gradient's loop",
    "reduced precision",
)


@functools.cache
def h100():
    topology = topologies.get_topology_desc(platform="cuda", target_config=TARGET_CONFIG, topology="1x1x1")
    return jax.NamedSharding(jax.sharding.Mesh(topology.devices, "card"), jax.P())


def examine(function, arguments, options, has_networks=False):
    """Returns the faults of a program, and counts of what the checks had to look at."""
    shapes = jax.tree.map(
        lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, sharding=h100()), arguments
    )
    traced = jax.jit(lambda *arguments: function(*arguments)).trace(*shapes)
    # These can only be lowered for a device that is present.
    if any("callback" in step.params or step.effects for step in nested_equations(traced.jaxpr.jaxpr.eqns)):
        return {"faults": [HOST]}
    # The neural samplers' networks are meant to be in float32 at any precision.
    return read(traced.lower().compile(options).as_text(), jax.enable_x64.value and not has_networks)


def read(text, is_float64):
    """The same from the text of the optimised program."""
    bodies = dict(re.findall(r"^(?:ENTRY )?%([\w.-]+) \(.*\{\n((?:  .*\n)+)", text, re.MULTILINE))

    def each_turn(name):
        """The instructions of a loop's body and of all that it calls, but for its inner loops."""
        own = re.sub(r".* while\(.*", "", bodies[name])
        return own + "".join(
            each_turn(called) for called in {*re.findall(r"%([\w.-]+)", own)} & bodies.keys()
        )

    loops = [each_turn(name) for name in re.findall(r" while\(.* body=%([\w.-]+)", text)]
    gradient_loops = [loop for loop in loops if "transpose(jvp" in loop]
    library_products = re.findall(r'.*custom_call_target="__cublas\S*(?:matmul|gemm).*', text)
    found = {
        PRODUCT: any(size >= LARGE_PRODUCT for body in bodies.values() for size in own_products(body)),
        HOST: re.search(r' (infeed|outfeed|send|recv)\(|callback"|S\(5\)|HostExecute|thread="host"', text),
        # XLA takes the updates one by one, or else sorts them at every turn.
        SCATTER: re.search(r' while\(.*op_name="[^"]*/scatter[\w-]*"', text)
        or any("to_apply=%sorting_computation" in loop for loop in loops),
        SORT: any(re.search(r" sort\(|RadixSort", loop) for loop in gradient_loops),
        PRECISION: re.search(r"\b(bf16|f16|f8\w+)\[|(?i:tf32)", text)
        or any(
            "f32[" in line and (is_float64 or '"HIGHEST","HIGHEST"' not in line) for line in library_products
        ),
    }
    return {
        "faults": [check for check, is_found in found.items() if is_found],
        "library products": len(library_products),
        "loops": len(loops),
        "gradient loops": len(gradient_loops),
    }


def own_products(body):
    """Yields the size of each matrix product for which XLA writes the kernel."""
    shapes = {
        name: [int(size) for size in re.findall(r"\d+", sizes)]
        for name, sizes in re.findall(r"%([\w.-]+) = \w+\[([\d,]*)\]", body)
    }
    for name, left, axes in re.findall(
        r"%(\S+) = \S+ dot\(%([\w.-]+).*lhs_contracting_dims=\{([\d,]+)", body
    ):
        yield math.prod(shapes[name]) * math.prod(shapes[left][int(axis)] for axis in axes.split(","))


def hierarchical_regression():
    """It has a matrix product, and indexing whose gradient is a sum by group."""
    rng = np.random.default_rng(0)
    design, group, observed = rng.normal(size=(300, 12)), rng.integers(6, size=300), rng.normal(size=300)

    def log_likelihood(point):
        return -0.5 * jnp.sum(jnp.log1p((observed - design @ point[:12] - point[12:][group]) ** 2))

    return nssbench.Target(tfd.Sample(tfd.Normal(0.0, 1.0), 18), log_likelihood)


def examine_runs(sampler, seeds, *settings):
    programs, make = {}, compiling._compile

    def examine_too(function, arguments, options):
        if compiling.current_platform() == "gpu":
            name = getattr(function, "__name__", type(function).__name__)
            programs[f"{name} {len(programs)}"] = examine(function, arguments, options, sampler == "dds")
        return make(function, arguments, options | compiling.UNOPTIMISED)

    compiling._programs.clear()
    with stand_in_gpu.as_default_device(), pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiling, "_compile", examine_too)
        # An easy run of the default sampler would end before it compiled whole trajectories.
        patch.setattr(tuning, "LEAPS_BEFORE_COMPILING", 0)
        for each in settings:
            nssbench.run_many(hierarchical_regression(), sampler, range(seeds), progress=False, **each)
    return programs


def examine_planted_faults():
    """Each program is named after the fault that it must show, with a word on how it comes by it."""
    matrix, group = np.zeros((300, 300), np.float32), np.zeros(300, np.int32)

    def descend(rows, group):
        slopes = jax.vmap(jax.grad(lambda row: jnp.sum(row[group] ** 3)))
        return jax.lax.fori_loop(0, 10, lambda _, rows: rows - slopes(rows), rows)

    def add_in_turns(row, group):
        return jax.lax.fori_loop(0, 10, lambda _, row: row.at[group].add(row[group]), row)

    def with_triton(function, *arguments):
        return examine(function, arguments, GPU_OPTIONS | {"xla_gpu_enable_triton_gemm": True})

    def with_our_options(function, *arguments):
        return examine(function, arguments, GPU_OPTIONS)

    with jax_scope("float64"):
        programs = {
            f"{PRECISION}: float32 in a run of float64": with_our_options(jnp.dot, matrix, matrix),
            f"{SCATTER}: of wide numbers": with_our_options(add_in_turns, np.zeros(6, complex), group[:12]),
        }
    with jax_scope("float32"):
        return programs | {
            f"{PRODUCT}: XLA's first choice": with_triton(jnp.dot, matrix, matrix),
            f"{HOST}: a callback": with_our_options(lambda x: jax.pure_callback(np.sin, x, x), matrix),
            f"{HOST}: a print": with_our_options(lambda x: jax.debug.print("{}", x), matrix),
            f"{HOST}: its memory": with_our_options(
                lambda x: jax.device_put(x + 1, jax.memory.Space.Host), matrix
            ),
            f"{SCATTER}: in a loop": with_our_options(add_in_turns, matrix[0, :6], group[:12]),
            f"{SORT}: JAX's own indexing": with_our_options(descend, matrix[:4, :6], group[:12]),
            f"{PRECISION}: TF32": with_our_options(
                functools.partial(jnp.dot, precision="default"), matrix, matrix
            ),
            f"{PRECISION}: bfloat16": with_our_options(lambda x: jnp.sin(x.astype(jnp.bfloat16)), matrix),
        }


BRIEF = {"max_evals": 1}
CASES = {
    "planted": examine_planted_faults,
    "nss": lambda: examine_runs("nss", 1, BRIEF),
    "nss_batch": lambda: examine_runs("nss", 32, BRIEF | {"precision": "float32"}),
    "smc_hmc": lambda: examine_runs("smc_hmc", 1, BRIEF),
    "nss_plus": lambda: examine_runs(
        "nss_plus", 1, {"tolerance": 0.1}, {"gradients": False, "max_evals": 5000}
    ),
    "dds": lambda: examine_runs("dds", 1, {"num_iterations": 2, "num_start_iterations": 2, "num_draws": 500}),
}

if __name__ == "__main__":
    print(json.dumps(CASES[sys.argv[1]](), indent=1))
