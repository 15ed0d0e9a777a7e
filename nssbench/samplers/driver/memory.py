"""Refuses a run that cannot fit, before it starts."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

from nssbench.errors import UsageError

CGROUP_ROOT = Path("/sys/fs/cgroup")
OWN_CGROUPS = Path("/proc/self/cgroup")
# The outputs are joined once and converted once, and the evidence works on a dozen float64 columns.
COPIES_OF_A_POINT = 3
ANALYSIS_BYTES_PER_POINT = 100


class OutOfMemory(UsageError):
    """A run would need more memory than the host or the device has."""


def host_bytes() -> float:
    """Returns the machine's memory, or less where a container, a batch system or `ulimit` sets a limit."""
    limits = [math.inf]
    with suppress(AttributeError, ValueError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    with suppress(ImportError):
        import resource

        caps = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
        limits += [cap for cap in caps if cap != resource.RLIM_INFINITY]
    with suppress(OSError):
        for file in _limit_files():
            with suppress(OSError, ValueError):
                limits.append(int(file.read_text()))
    return min(limits)


def _limit_files() -> Iterator[Path]:
    """The files that may limit this process's control groups or their parents, in cgroup v2 and v1."""
    for line in OWN_CGROUPS.read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        group = Path(path.lstrip("/"))
        for folder in (group, *group.parents):
            if not controllers:
                yield CGROUP_ROOT / folder / "memory.max"
            elif "memory" in controllers.split(","):
                yield CGROUP_ROOT / "memory" / folder / "memory.limit_in_bytes"


def check_stored_points(num_points: float, bytes_per_point: int) -> None:
    """Raises OutOfMemory if the host cannot hold and analyse so many points of this size."""
    needed = num_points * (COPIES_OF_A_POINT * bytes_per_point + ANALYSIS_BYTES_PER_POINT)
    if needed > (available := host_bytes()):
        raise OutOfMemory(
            f"This run holds at least {num_points:,.0f} points, which would need {_size(needed)} of memory, "
            f"and there are {_size(available)}. Use a smaller population, or fewer draws."
        )


def check_compiled(compiled: Any, device: Any) -> None:
    """Raises OutOfMemory if the arrays of a compiled call, the likelihood's included, exceed the device."""
    if (sizes := compiled.memory_analysis()) is None:
        return
    needed = sizes.argument_size_in_bytes + sizes.output_size_in_bytes + sizes.temp_size_in_bytes
    if needed > (available := (device.memory_stats() or {}).get("bytes_limit") or host_bytes()):
        sharing = " A sweep's workers divide a GPU's memory, so workers=1 may help." * (
            device.platform == "gpu"
        )
        raise OutOfMemory(
            f"One step of this run would need {_size(needed)} of memory, and there are {_size(available)}. "
            f"Set chunk_size to evaluate fewer points at once, or use a smaller population.{sharing}"
        )


def _size(num_bytes: float) -> str:
    return f"{num_bytes / 1e9:,.1f} GB"
