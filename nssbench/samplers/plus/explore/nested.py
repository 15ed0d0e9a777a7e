"""A nested run, with scouts that keep small modes alive.

Scouts obey the live points' threshold but count for nothing in the evidence, so they may crowd into the
modes that hold few live points. The mixture is fitted to the scouts and to the dying points. No parent of a
new live point is among them, so its move does not depend on where it starts.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from nssbench.metrics.evidence import NestedRun, first_order_error, quadrature
from nssbench.metrics.weights import kish_ess, resample, systematic
from nssbench.model.model import Points
from nssbench.result import Result
from nssbench.samplers.nested.loop import Dead, nested_result
from nssbench.samplers.plus import tuning
from nssbench.samplers.plus.controller import LogZ
from nssbench.samplers.plus.device import Device
from nssbench.samplers.plus.explore.explorer import Coverage, Sizes, distance_to_go
from nssbench.samplers.plus.explore.prior import Prior
from nssbench.samplers.plus.kernels.moves import Chains, Mover, Pace, join
from nssbench.samplers.plus.kernels.slice import Level
from nssbench.samplers.plus.modes.clusters import find_groups, num_cells_for
from nssbench.samplers.plus.proposals.domain import Domain
from nssbench.samplers.plus.proposals.mixture import Mixture, fit_mixture


@dataclass
class NestedExplorer:
    """A nested run in progress.

    Attributes:
        sizes, termination: The sampler's settings.
        rounds: How many times each new point is moved.
        live, birth: The live points, and the thresholds that they were drawn above.
        scouts: The points that keep small modes alive.
        pace: The next move's.
        dead, dead_birth: The batches of dead points so far.
        log_volume, log_mass: The running integral, which only decides when to stop.
    """

    name: ClassVar[str] = "nested"
    is_trial: ClassVar[bool] = False
    uses_gradients: ClassVar[bool] = False

    sizes: Sizes
    termination: float
    rounds: int
    live: Points
    birth: np.ndarray
    scouts: Points
    pace: Pace
    dead: list[Points]
    dead_birth: list[np.ndarray]
    log_volume: float = 0.0
    log_mass: float = -math.inf
    is_done: bool = False

    @classmethod
    def start(
        cls,
        rng: np.random.Generator,
        device: Device,
        prior: Prior,
        sizes: Sizes,
        termination: float,
        rounds: int,
        jumps: bool,
    ) -> "NestedExplorer":
        unevaluated = np.full(sizes.num_scouts, -np.inf, device.dtype)
        scouts = Points(device.draw(rng, sizes.num_scouts + 1)[1:], unevaluated, unevaluated)
        birth, pace = np.full(sizes.num_live, -np.inf, device.dtype), Pace(2 * jumps, device.dimension)
        return cls(sizes, termination, rounds, prior.points, birth, scouts, pace, [], [])

    def step(self, rng: np.random.Generator, device: Device) -> None:
        """Replaces the worst live points, unless those all tie with the best or promise little evidence."""
        values = np.asarray(self.live.log_likelihood, float)
        promised = np.logaddexp.reduce(values) - math.log(len(values)) + self.log_volume
        is_flat = np.count_nonzero(values < values.max()) < self.sizes.num_delete
        self.is_done = bool(is_flat or not promised - self.log_mass >= self.termination)
        if not self.is_done:
            self._replace_the_worst(rng, device)

    def log_z(self) -> LogZ:
        # Simulating the volumes would take as long as a cheap target's whole run.
        run = self._table()[1]
        return LogZ(float(quadrature(run)[0]), math.hypot(first_order_error(run), self._hidden_error()))

    def coverage(self, rng: np.random.Generator, device: Device) -> Coverage:
        points, run = self._table()
        log_weights = quadrature(run)[1]
        rows = resample(
            rng, np.arange(len(log_weights)), log_weights, tuning.DRAWS_PER_CHAIN * device.size
        ).astype(int)
        scouts = self.scouts.take(np.isfinite(self.scouts.log_likelihood))
        return Coverage(points.take(rows), scouts, min(kish_ess(log_weights) / len(rows), 1))

    def result(self, device: Device) -> Result:
        points, run = self._table()
        result = nested_result(
            Dead(device.to_samples(points.position), run.death, run.birth), self.sizes.num_live
        )
        result.log_z_error = math.hypot(result.log_z_error or 0, self._hidden_error())
        return result

    def _hidden_error(self) -> float:
        """What the error of the volumes leaves out."""
        return 0.0 if self.is_done else distance_to_go(self.live.log_likelihood, self.live.position.shape[1])

    def _replace_the_worst(self, rng: np.random.Generator, device: Device) -> None:
        live, scouts, sizes, domain = self.live, self.scouts, self.sizes, Domain(device.periods, [])
        doomed, kept = np.split(np.argsort(live.log_likelihood, kind="stable"), [sizes.num_delete])
        dying = live.take(doomed)
        level = Level(dying.log_likelihood[-1], 0.0)
        self._bury(dying, self.birth[doomed])
        survivors = np.flatnonzero(live.log_likelihood > level.threshold)
        parents = live.take(rng.choice(survivors, sizes.num_delete))
        device.counts["thin_steps"] += len(survivors) <= device.dimension

        fitted = np.concatenate([dying.position, scouts.position])
        num_cells = min(num_cells_for(*fitted.shape), device.max_modes)
        groups, cells = find_groups(domain.chart(fitted).wrap(fitted) / device.scale, num_cells)
        mixture, alive = fit_mixture(fitted, groups, domain), level(scouts) > -np.inf
        mixture = mixture.with_radii(*mixture.nearest(scouts.position[alive]))
        known = Chains.at(join(parents, scouts), mixture)
        chosen = _scouts_parents(rng, mixture, known.mode, alive, cells[sizes.num_delete :])
        chains = known.take(np.concatenate([np.arange(sizes.num_delete), chosen]))

        for _ in range(self.rounds):
            chains = self._moved(rng, Mover(device, level, mixture), chains, sizes.num_delete)
        children, self.scouts = map(
            chains.points.take, np.split(np.arange(len(chains.mode)), [sizes.num_delete])
        )
        self.live = join(live.take(kept), children)
        self.birth = np.concatenate([self.birth[kept], np.full(sizes.num_delete, level.threshold)])

    def _moved(self, rng: np.random.Generator, mover: Mover, chains: Chains, num_roaming: int) -> Chains:
        pace, dimension = self.pace, mover.device.dimension
        chains, accepted, _ = mover.independence(rng, chains, pace.num_proposals, num_roaming)
        chains, _ = mover.sweep(rng, chains, pace.num_steps)
        least = Pace(min(pace.num_proposals, 2), math.ceil(tuning.MIN_SWEEP_SHARE * dimension))
        self.pace = mover.next_pace(
            pace, chains.mode, accepted, least, max(dimension // 2, 4), tuning.WANTED_HITS
        )
        return chains

    def _table(self) -> tuple[Points, NestedRun]:
        """Every point so far in order of likelihood, and the same as a nested run."""
        order = np.argsort(self.live.log_likelihood, kind="stable")
        points = join(*self.dead, self.live.take(order))
        birth = np.concatenate([*self.dead_birth, self.birth[order]])
        return points, NestedRun(points.log_likelihood, birth, self.sizes.num_live)

    def _bury(self, dying: Points, birth: np.ndarray) -> None:
        deaths = np.asarray(dying.log_likelihood, float)
        # Points born above a plateau are not live for the deaths that remain on it.
        unborn = np.count_nonzero(self.birth == self.birth.max()) if self.dead else 0
        unborn = min(unborn, np.count_nonzero(self.live.log_likelihood > self.birth.max()))
        counts = len(self.birth) - np.arange(len(deaths)) - np.where(deaths == self.birth.max(), unborn, 0)
        log_volumes = self.log_volume - np.cumsum(1 / counts)
        self.log_mass = float(
            np.logaddexp.reduce(deaths + log_volumes + np.log(np.expm1(1 / counts)), initial=self.log_mass)
        )
        self.log_volume = float(log_volumes[-1])
        self.dead.append(dying)
        self.dead_birth.append(birth)


def _scouts_parents(
    rng: np.random.Generator, mixture: Mixture, modes: np.ndarray, alive: np.ndarray, cells: np.ndarray
) -> np.ndarray:
    """Rows of the live parents and the old scouts, which favour the modes that have few live points."""
    if not len(alive):
        return np.zeros(0, int)
    num_parents = len(modes) - len(alive)
    # Equal odds for each cell keep scouts in a lobe that has not yet come apart as a mode.
    odds = alive / np.maximum(np.bincount(cells, alive), 1)[cells]
    odds = np.concatenate([np.full(num_parents, tuning.LIVE_PARENT_WEIGHT / num_parents), odds])
    need = 1 / (mixture.tally(modes[:num_parents]) + num_parents / 20)
    return systematic(rng, np.nan_to_num(odds * (need / mixture.tally(modes, odds))[modes]), len(alive))
