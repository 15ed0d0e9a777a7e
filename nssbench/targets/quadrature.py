"""A one-dimensional density on a fine grid: its integral, and draws from it."""

from collections.abc import Callable

import numpy as np
from scipy import integrate

NUM_NODES = 20001


class GridDensity:
    def __init__(self, log_density: Callable[[np.ndarray], np.ndarray], low: float, high: float) -> None:
        self._nodes = np.linspace(low, high, NUM_NODES)
        values = log_density(self._nodes)
        scaled = np.exp(values - values.max())
        fine, coarse = (integrate.simpson(scaled[::stride], x=self._nodes[::stride]) for stride in (1, 2))
        self.log_integral = float(np.log(fine) + values.max())
        self.error = float(abs(np.log(fine / coarse)))
        self._cumulative = integrate.cumulative_trapezoid(scaled, self._nodes, initial=0)

    def draw(self, rng: np.random.Generator, shape: int | tuple[int, ...]) -> np.ndarray:
        return np.interp(rng.random(shape) * self._cumulative[-1], self._cumulative, self._nodes)
