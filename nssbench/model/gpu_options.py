"""How XLA compiles for a GPU. Importing this module does not load JAX."""

import importlib.util
import os

GPU_OPTIONS: dict[str, bool | int] = {
    # Scatter-adds and autotuning would otherwise make two runs with one seed differ.
    "xla_gpu_deterministic_ops": True,
    "xla_gpu_autotune_level": 0,
    # Without autotuning XLA takes its first choice of matrix kernel, which is a slow one. This leaves cuBLAS.
    "xla_gpu_enable_triton_gemm": False,
}


def apply_to_process() -> None:
    """Gives the options to code that we do not compile, such as JAXNS's. Call it before JAX compiles any.

    It holds for the processes that this one starts too. A flag that the user has set is kept.
    """
    if importlib.util.find_spec("jax_plugins"):
        given = os.environ.get("XLA_FLAGS", "")
        flags = [f"--{name}={value}".lower() for name, value in GPU_OPTIONS.items() if name not in given]
        # XLA reads a value that is no list of flags as the name of a file.
        if not given.strip() or given.lstrip().startswith("--"):
            os.environ["XLA_FLAGS"] = " ".join([*flags, given]).strip()
