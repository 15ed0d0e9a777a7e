"""CPU seconds and peak memory of `nssbench score` on a million samples, beside NumPy merely loading them.

python benchmarks/score_large.py [--rows N] [--dimension D]
"""

import argparse
import io
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

BLOCK_ROWS = 10_000


def write_files(folder: Path, rows: int, dimension: int) -> None:
    """One block of standard normal draws, repeated, as printing numbers is slower than reading them."""
    rng = np.random.default_rng(0)
    block = rng.standard_normal((BLOCK_ROWS, dimension))
    log_q = -(block**2 + np.log(2 * np.pi)).sum(axis=1) / 2
    repeats = rows // BLOCK_ROWS
    np.save(folder / "log_q.npy", np.tile(log_q, repeats))
    text = io.BytesIO()
    np.savetxt(text, block, "%.8g", ",")
    header = {"descr": block.dtype.str, "fortran_order": False, "shape": (repeats * BLOCK_ROWS, dimension)}
    with (folder / "samples.npy").open("wb") as array, (folder / "samples.csv").open("wb") as table:
        np.lib.format.write_array_header_1_0(array, header)
        for _ in range(repeats):
            array.write(block.tobytes())
            table.write(text.getvalue())


def measure(*arguments: str) -> tuple[float, float]:
    """A Python process's CPU seconds and its peak GB, on Linux."""
    with subprocess.Popen([sys.executable, *arguments], stdout=subprocess.DEVNULL) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"{arguments} failed")
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e9


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10**6)
    parser.add_argument("--dimension", type=int, default=100)
    options = parser.parse_args()
    target = ["target=ill_conditioned_gaussian", f"target.dimension={options.dimension}"]
    loaders = {"samples.npy": "load(sys.argv[1])", "samples.csv": "loadtxt(sys.argv[1], delimiter=',')"}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_files(folder, options.rows, options.dimension)
        for file, loader in loaders.items():
            path = folder / file
            files = [f"samples={path}", f"log_q={folder / 'log_q.npy'}", f"out={folder / path.suffix[1:]}"]
            seconds, peak = measure("-m", "nssbench", "score", *target, *files)
            loading, _ = measure("-c", f"import sys, numpy; numpy.{loader}", str(path))
            print(
                f"{file} ({path.stat().st_size / 1e9:.2f} GB): {seconds:.1f} CPU s, {peak:.2f} GB peak; "
                f"NumPy loads it in {loading:.1f} s, a ratio of {seconds / loading:.1f}"
            )


if __name__ == "__main__":
    main()
