"""How one host's cores and GPUs are shared among workers."""

import os
import socket
import subprocess
import sys
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from filelock import FileLock

from nssbench.errors import UsageError
from nssbench.runners.dispatch.cores import available_cores, pin
from nssbench.store.fingerprint import digest

if TYPE_CHECKING:
    from nssbench.config.options import Options

GPU_VARIABLE = "CUDA_VISIBLE_DEVICES"
TURN_VARIABLE = "NSSBENCH_TURN_FILE"
# JAX's two names for the share of a GPU's memory that a process may use, and its default.
MEMORY_VARIABLES = ("XLA_PYTHON_CLIENT_MEM_FRACTION", "XLA_CLIENT_MEM_FRACTION")
MEMORY_FRACTION = 0.75
CPU_ONLY = {"JAX_PLATFORMS": "cpu"}


class Slot(NamedTuple):
    """The cores that one worker may use, and the variables that show it its devices."""

    cores: list[int]
    environment: dict[str, str]

    def enter(self) -> None:
        """Confines this process to the slot. Call it before NumPy and JAX load."""
        os.environ.update(self.environment)
        pin(self.cores)


def on_the_cpu() -> Slot:
    """Returns a slot with every core and no GPU."""
    return Slot(available_cores(), CPU_ONLY)


def share(runs: Sequence["Options"], workers: int | None, turns: Path | None = None) -> list[Slot]:
    """Divides this host among workers.

    Args:
        runs: The options of the jobs to be done.
        workers: By default, as many as can each have the devices and the processes of the widest run.
            A CPU's device is a core.
        turns: A folder for locks. With it, the workers of one GPU take turns to sample on it, and a GPU gets
            two by default, so that one compiles and scores while the other samples.
    """
    cores = available_cores()
    off_cpu = [run for run in runs if run.device != "cpu"]
    platform, count = ("cpu", 0) if runs and not off_cpu else _default_devices()
    width = max((run.num_devices for run in (runs if platform == "cpu" else off_cpu)), default=1)
    cores_each = max([width if platform == "cpu" else 1, *(run.processes for run in runs)])
    most = len(cores) // cores_each or 1
    if platform == "cpu":
        # A run that asks for a GPU should hear from JAX why there is none.
        environments = [{} if any(run.device for run in off_cpu) else CPU_ONLY] * most
    elif platform == "gpu":
        # The user's own list holds the host's names for the GPUs that JAX counts from 0.
        gpus = (os.environ.get(GPU_VARIABLE) or ",".join(map(str, range(count)))).split(",")[:count]
        environments = [{GPU_VARIABLE: ",".join(_part(gpus, width, i))} for i in range(count // width or 1)]
        if turns:
            for environment in environments:
                # Commands on several hosts may share the folder.
                name = digest([socket.gethostname(), environment[GPU_VARIABLE]])[:8]
                environment[TURN_VARIABLE] = str(turns.absolute() / f".nssbench-gpu-{name}.lock")
            environments *= 2 if most >= 2 * len(environments) and _gpus_can_be_shared() else 1
    else:
        environments = [{}]
    # Every GPU is used, even if workers must then share cores, unless a run needs several to itself.
    workers = workers or (len(environments) if cores_each == 1 else min(len(environments), most))
    each = len(cores) // workers or 1
    given = [environments[i % len(environments)] for i in range(workers)]
    return [Slot(_part(cores, each, i), own | _memory_limit(own, given)) for i, own in enumerate(given)]


def _memory_limit(own: dict[str, str], everyones: list[dict[str, str]]) -> dict[str, str]:
    """The workers of one GPU divide its memory, unless the user has given each process its share."""
    if GPU_VARIABLE not in own or any(map(os.environ.get, MEMORY_VARIABLES)) or everyones.count(own) == 1:
        return {}
    return {MEMORY_VARIABLES[0]: f"{MEMORY_FRACTION / everyones.count(own):.4g}"}


def turn() -> AbstractContextManager[Any]:
    """Returns a context within which no other worker samples on this worker's GPU."""
    return FileLock(os.environ[TURN_VARIABLE]) if TURN_VARIABLE in os.environ else nullcontext()


def _gpus_can_be_shared() -> bool:
    """A GPU in an exclusive compute mode admits one process."""
    query = ["nvidia-smi", "--query-gpu=compute_mode", "--format=csv,noheader"]
    try:
        return set(subprocess.run(query, capture_output=True, text=True).stdout.split()) == {"Default"}
    except OSError:
        return False


def _default_devices() -> tuple[str, int]:
    """Another process asks JAX and ends, as a GPU in exclusive mode admits one process at a time."""
    code = "import jax; print(jax.default_backend(), jax.local_device_count())"
    asked = subprocess.run([sys.executable, "-P", "-c", code], capture_output=True, text=True)
    if asked.returncode:
        cause = asked.stderr.strip().rpartition("\n")[2]
        raise UsageError(f"JAX cannot start its devices ({cause}). Check the driver, or use device=cpu.")
    platform, count = asked.stdout.split()[-2:]
    return platform, int(count)


def _part(items: list, size: int, index: int) -> list:
    start = index * size % len(items)
    return items[start : start + size]
