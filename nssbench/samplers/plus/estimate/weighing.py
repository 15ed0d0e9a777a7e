"""A series of windows over the same modes: their estimate, and when it has settled.

Costs are counted in likelihood calls and never in seconds, so that a seed fixes the result on any machine.
"""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from nssbench.samplers.plus import tuning
from nssbench.samplers.plus.controller import LogZ, Progress
from nssbench.samplers.plus.device import Device
from nssbench.samplers.plus.estimate.annealed import AnnealedWindow
from nssbench.samplers.plus.estimate.bridge import Effort, Window


@dataclass
class Weighing:
    """The last stage of one pass.

    Attributes:
        window, last_window: The current window, and the one before it.
        guess: The search's rough ln Z.
        early_draws: Positions in every mode that was found, which a later window may weigh wrongly and lose.
        exploring_evals: The likelihood calls of the pass's first two stages.
        min_windows: The first window to be believed. New peaks start from a guess, and need one more.
        earlier: The estimates of the windows before.
        before_annealing, num_annealed: The last plain window before any annealed ones, and their number.
        num_evals, num_moves: This stage's likelihood calls, and the moves of all its chains together.
    """

    window: Window
    guess: float
    early_draws: np.ndarray
    exploring_evals: int
    min_windows: int
    last_window: Window | None = None
    earlier: list[LogZ] = field(default_factory=list)
    before_annealing: Window | None = None
    num_annealed: int = 0
    num_evals: int = 0
    num_moves: int = 0

    @property
    def num_windows(self) -> int:
        return len(self.earlier) + 1

    @property
    def is_settled(self) -> bool:
        """Whether the chains have mixed, and the last two windows agree."""
        if not (self.window.reading and self.num_windows >= self.min_windows):
            return False
        return self.window.has_settled(self._agrees(self.window.reading.log_z), self.num_evals)

    @property
    def log_z(self) -> LogZ | None:
        """The last window's estimate. Until it has settled, its drift from the one before counts as error.

        Diffusion leaves a bias that falls about as the root of the time. What is left of it equals the drift
        since a window a quarter as long, so that drift counts even once slow chains have settled. Where they
        have not mixed, a tail may be missing from every window, and no drift shows that.
        """
        if not (reading := self.window.reading):
            return None
        compared = [each.value for each in self.earlier[-1 - self.window.is_slow :]] or [self.guess]
        drifts = [abs(reading.log_z.value - each) for each in compared if math.isfinite(each)]
        drifts += [tuning.DIFFUSIVE_ERROR] * (
            self.window.is_slow and not self.window.has_mixed and bool(drifts)
        )
        drift = 0 if self.is_settled and not self.window.is_slow else max(drifts, default=math.inf)
        return LogZ(reading.log_z.value, math.hypot(reading.log_z.error, drift))

    @property
    def is_unresolved(self) -> bool:
        """Whether the heaviest mode is narrower in some direction than the run's precision resolves."""
        mixture, mode = self.window.mixture, self.window.earlier_shares.argmax()
        roundings = np.finfo(self.window.chains.points.position.dtype).eps * np.abs(mixture.means[mode])
        return bool(
            np.any(
                tuning.MIN_RESOLVED_STEPS * roundings * np.linalg.norm(mixture.whiteners[mode], axis=1) > 1
            )
        )

    def progress(self, tolerance: float | None, may_anneal: bool) -> Progress | None:
        """What the controller needs to know, or None within a window."""
        window, log_z, plain = self.window, self.log_z, self.before_annealing
        if not (window.reading and log_z):
            return None
        effort = self._effort(tolerance)
        # No number of moves takes away the error of rounding.
        rounding = float(np.finfo(window.chains.points.position.dtype).eps) * (abs(log_z.value) + 10)
        shortfall = (
            (log_z.error / max(window.goal(effort), 2 * rounding)) ** 2 if self.is_settled else math.inf
        )
        # No Gaussian suits heavy tails, so paths from one may stay rough where a plain bridge was not.
        is_rough = (
            self.num_annealed >= tuning.TRIAL_WINDOWS
            and not window.reading.log_z.error < 2 * tuning.GOOD_ERROR
        )
        return Progress(
            max(shortfall, window.least_shortfall(effort)),
            window.is_out_of_reach(effort),
            self.is_settled and window.is_good,
            window.is_slow,
            window.is_diffusive,
            window.acceptance,
            self.num_windows,
            self.min_windows,
            may_anneal and not plain,
            bool(is_rough and plain and plain.reading and plain.reading.log_z.error < tuning.GOOD_ERROR),
            window.reading.log_z.error < tuning.PATH_ERROR and self._agrees(window.reading.log_z),
            math.isfinite(window.reading.log_z.value),
        )

    def move(self, rng: np.random.Generator, device: Device, hits: float) -> None:
        self.window.move(rng, device, hits)
        self.num_moves += len(self.window.accepted)

    def lengthen(self, shortfall: float) -> None:
        """A window that is long enough already, as in a run with calls to spare, is doubled."""
        factor = min(1.1 * shortfall, 2) if shortfall > 1 else 2
        self.window.length, self.window.reading = math.ceil(self.window.length * factor), None

    def refit(self, rng: np.random.Generator, device: Device, tolerance: float | None) -> None:
        goal, window = self.window.goal(self._effort(tolerance)), self._close_window()
        least_share = tuning.LEAST_SHARE * (self.num_windows > 2)
        self.window = window.followed(rng, device, least_share, goal, self.num_windows - self.min_windows)

    def anneal(self, rng: np.random.Generator, device: Device) -> None:
        self.before_annealing = self._close_window()
        self.min_windows = self.num_windows + 1
        first, last = self.earlier[0], self.earlier[-1]
        if last.error < tuning.GOOD_ERROR and last.value > first.value + tuning.NEGLIGIBLE_MASS:
            # The early draws were far from the posterior, and paths would leave some of them where they are.
            self.early_draws = self.before_annealing.chains.points.position
        self.window = AnnealedWindow.after(rng, device, self.before_annealing, self.early_draws)

    def go_back(self, rng: np.random.Generator, device: Device) -> None:
        assert self.before_annealing
        self._close_window()
        del self.earlier[-self.num_annealed :]
        self.last_window, self.min_windows, self.num_annealed = self.before_annealing, self.num_windows, 0
        self.window = self.before_annealing.followed(rng, device, tuning.LEAST_SHARE, 0.0, 1)

    def cut_short(self) -> "Weighing":
        """The same with a reading of its longest window, for a run that a budget has ended between two."""
        window, last = self.window, self.last_window
        if window.reading:
            return self
        if last and len(window.own) < (last.length if window.is_annealed == last.is_annealed else 1):
            return replace(self, window=last, earlier=self.earlier[:-1])
        return replace(self, window=replace(window, reading=window.read())) if window.own else self

    def _agrees(self, log_z: LogZ) -> bool:
        """Whether the window before gave the same."""
        return bool(self.earlier) and self.earlier[-1].agrees_with(log_z, tuning.WINDOW_AGREEMENT)

    def _effort(self, tolerance: float | None) -> Effort:
        cost_ratio = self.num_evals / self.exploring_evals
        return Effort(
            tolerance,
            self.num_evals,
            cost_ratio,
            self.num_moves,
            self.num_annealed if self.window.is_annealed else self.num_windows,
            self.is_settled,
        )

    def _close_window(self) -> Window:
        """Files the window's reading among the earlier ones."""
        window = self.last_window = self.window
        assert window.reading
        self.earlier.append(window.reading.log_z)
        self.num_annealed += window.is_annealed
        if window.reading.is_lagging:
            # The next window must not settle by agreeing with this one.
            self.min_windows = self.num_windows + 1
        return window
