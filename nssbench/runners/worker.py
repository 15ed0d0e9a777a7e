"""A process that executes jobs on cores of its own. Importing this module loads neither NumPy nor JAX."""

import multiprocessing
import os
import signal
import threading
import traceback
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from pathlib import Path
from typing import TYPE_CHECKING

from nssbench.runners.cores import pin
from nssbench.runners.user_code import explain

if TYPE_CHECKING:
    from nssbench.runners.jobs import Job


class Worker:
    """A pool of one, as a shared pool loses every job when one process dies."""

    def __init__(self, cores: list[int]) -> None:
        self._cores = cores
        self._start()

    def _start(self) -> None:
        self._pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _set_up, (self._cores,))

    def execute(self, job: "Job", folder: Path) -> str | None:
        """Returns why the job failed, or None."""
        try:
            return self._pool.submit(_execute, job, folder).result()
        except BrokenProcessPool:
            self._start()
            return "Its process died, perhaps for want of memory."
        except Exception as error:
            # The scheduler waits for an answer, whatever went wrong.
            return explain(error)


def _set_up(cores: list[int]) -> None:
    pin(cores)
    # Ctrl-C is the parent's to report, and a worker must not outlive it however it ends.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=_exit_with_parent, daemon=True).start()


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


def _execute(job: "Job", folder: Path) -> str | None:
    try:
        job.execute(folder)
    except BaseException as error:
        if os.environ.get("NSSBENCH_TRACEBACK"):
            traceback.print_exc()
        return explain(error)
    return None
