"""Tells the user, once and early in a run, that a slow likelihood would gain from `costly=True`."""

import logging
import time
from collections.abc import Callable

from nssbench.model.compiling import compile_seconds
from nssbench.samplers.plus import tuning

logger = logging.getLogger(__name__)


class Adviser:
    """Passes on a run's progress, and times its calls. The clock has no effect on the result."""

    def __init__(self, progress: Callable[[int], object]) -> None:
        self._progress, self._has_decided = progress, False
        self._first: tuple[int, float] | None = None

    def __call__(self, evals: int) -> None:
        now = _now()
        self._first = self._first or (evals, now)
        calls, seconds = evals - self._first[0], now - self._first[1]
        if calls and seconds > tuning.ADVICE_SECONDS and not self._has_decided:
            self._has_decided = True
            if seconds / calls > tuning.SLOW_CALL_SECONDS:
                logger.warning(
                    f"The likelihood takes {1000 * seconds / calls:,.0f} ms a call. "
                    "With costly=True this run would make far fewer calls."
                )
        self._progress(evals)


def _now() -> float:
    return time.perf_counter() - compile_seconds()
