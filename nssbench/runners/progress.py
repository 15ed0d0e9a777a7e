"""The line that shows how far a run from Python has come."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

# A run that ends sooner prints nothing.
QUIET_SECONDS = 5.0


class Bar(tqdm):
    """A progress bar for code that may run in a worker, which would leak tqdm's lock between processes."""

    _lock = threading.RLock()


@contextmanager
def progress_line(
    name: str, max_evals: int | None, is_shown: bool | None, log_seconds: float = 0.1
) -> Iterator[Callable[..., object]]:
    """Gives a function that shows the likelihood calls so far, and any note, on the standard error.

    Args:
        name: What the line starts with.
        max_evals: The budget, if there is one. The line is then a bar.
        is_shown: None shows it on a terminal and in a notebook, and keeps it out of log files.
        log_seconds: The time between two showings in a log file.
    """
    is_watched = "ipykernel" in sys.modules or sys.stderr.isatty()
    with Bar(
        desc=name,
        total=max_evals,
        unit=" calls",
        unit_scale=True,
        delay=QUIET_SECONDS,
        miniters=1,
        leave=False,
        mininterval=0.1 if is_watched else log_seconds,
        disable=not (is_watched if is_shown is None else is_shown),
    ) as line:

        def show(evals: int, note: str = "") -> None:
            line.set_postfix_str(note, refresh=False)
            line.update(evals - line.n)

        yield show
