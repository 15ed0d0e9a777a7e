"""Two surveys, a method from each, and the decision what to do next."""

import time
from dataclasses import dataclass, field

import numpy as np

from nssbench.certify.ascent import MAX_COMPONENTS
from nssbench.certify.cells import Cells, Regions
from nssbench.certify.density import Density
from nssbench.certify.methods import LEAST_SIDE, Annealing, Exchange, Finding, Quadrature, Runs
from nssbench.certify.path import Path
from nssbench.certify.survey import Survey
from nssbench.certify.verdict import AIM, Verdict, judge

# If a pilot run has at most this many stages, its mixture is close enough to need no annealing.
MAX_STAGES_TO_SKIP = 2
# Each search has twice the chains of the one before.
MAX_SEARCHES = 4


@dataclass
class Campaign:
    """All that is known so far. `advance` takes one step, and changes nothing if the deadline ends that.

    The two sides share no point and no random number. If they disagree, both search again with twice the
    effort, and neither learns what the other has found.

    Attributes:
        steps: The number taken, from which each step's random numbers come.
        seconds: The time that each method has had. No decision rests on it.
        conflicts: What differed after each earlier search.
        least_log_z: The lower bound that the searches have set.
    """

    seed: int
    surveys: list[Survey] = field(default_factory=lambda: [Survey(), Survey()])
    methods: tuple[Runs, Exchange] | None = None
    cells: Cells | None = None
    steps: int = 0
    calls: int = 0
    seconds: list[float] = field(default_factory=lambda: [0.0, 0.0])
    conflicts: tuple[str, ...] = ()
    least_log_z: float = -np.inf

    def verdict(self, tolerance: float, num_draws: int) -> Verdict | None:
        """The comparison of the two methods, once both have an estimate."""
        findings = self._findings(num_draws)
        if not (self.cells and findings and findings[0] and findings[1]):
            return None
        return judge((findings[0], findings[1]), self.cells, tolerance, self.least_log_z)

    def is_over(self, verdict: Verdict | None) -> bool:
        if any(survey.has_too_many_modes for survey in self.surveys):
            return True
        is_last = len(self.conflicts) + 1 == MAX_SEARCHES
        return bool(verdict and (verdict.is_final or (verdict.conflict and is_last)))

    def advance(self, density: Density, regions: Regions, verdict: Verdict | None, num_draws: int) -> None:
        rng, started, calls = self._rng(), time.monotonic(), density.calls
        if waiting := [survey for survey in self.surveys if not survey.is_done]:
            waiting[0].advance(rng, density)
        elif not (self.methods and self.cells):
            self.cells, self.seconds = Cells.of(density, self.surveys, regions), [0.0, 0.0]
            self.least_log_z = max(self.least_log_z, *(survey.least_log_z for survey in self.surveys))
            first, second = (survey.run.stages for survey in self.surveys if survey.run)
            runs: Runs = (
                Quadrature() if Quadrature.side(self._path(density, 0)) >= LEAST_SIDE else Annealing()
            )
            self.methods = Annealing(first) if len(first) > MAX_STAGES_TO_SKIP else runs, Exchange(second)
        elif verdict and verdict.conflict:
            self.surveys = [each.redoubled() for each in self.surveys]
            self.methods, self.cells, self.conflicts = None, None, (*self.conflicts, verdict.conflict)
            self.least_log_z = max(self.least_log_z, verdict.least_log_z)
        else:
            side = int(np.argmax(verdict.needs)) if verdict else int(bool(self._findings(num_draws)[0]))
            cells, path = self.cells, self._path(density, side)
            self.methods[side].advance(rng, path, lambda x: cells.holding(density, regions, x), num_draws)
            self.seconds[side] += time.monotonic() - started
        self.steps, self.calls = self.steps + 1, self.calls + density.calls - calls

    def draws(self, density: Density, count: int) -> np.ndarray:
        """Positions that follow the posterior."""
        assert self.methods
        return self.methods[1].draws(self._rng(), self._path(density, 1), count)

    def points(self) -> list[np.ndarray]:
        """Positions that the work so far has visited."""
        stages = [stage for survey in self.surveys if survey.run for stage in survey.run.stages[-1:]]
        return [each.x for each in (*stages, *(self.methods[1].tops if self.methods else ()))]

    def activity(self, verdict: Verdict | None) -> str:
        """How far it has come, in words."""
        if verdict:
            return verdict.summary
        for number, survey in enumerate(self.surveys, 1):
            if not survey.is_done:
                return f"{survey.activity}, in survey {number} of 2"
        return "starting the two methods"

    def refusal(self, verdict: Verdict | None) -> str:
        """Why there is no truth yet, and what more time would do."""
        if missed := [survey.missed for survey in self.surveys if survey.has_too_many_modes]:
            return (
                f"Ascent has found over {MAX_COMPONENTS} peaks that tempering does not reach, too many to "
                f"list. Those left over hold at least {missed[0]:.1%} of the mass. More time would not help. "
                "Certify parts of the prior one by one, or choose columns that leave one copy of each mode."
            )
        if conflict := (verdict and verdict.conflict) or "".join(self.conflicts[-1:]):
            if self.is_over(verdict):
                return (
                    f"The methods disagree after {MAX_SEARCHES} searches: {conflict}. More time would not "
                    "help. A mode may be too hard to find, or Z infinite: narrow the prior or the start."
                )
            if not verdict or verdict.conflict:
                return (
                    f"The methods disagree: {conflict}. One of them has probably missed a mode. "
                    "With more time, both search again with twice the chains."
                )
        if not verdict:
            return f"It was still {self.activity(verdict)}. With more time, it goes on to estimate ln Z."
        # An error falls as the root of the time, and need only reach the tolerance. A doubt must go in full.
        factors = (
            need * (1 if each.doubt else AIM**2)
            for each, need in zip(verdict.findings, verdict.needs, strict=True)
        )
        more = sum(spent * max(factor - 1, 0) for spent, factor in zip(self.seconds, factors, strict=True))
        return (
            f"So far ln Z is {verdict.summary}, but {verdict.shortfall}. "
            f"About {float(f'{max(1.2 * more, 1):.2g}'):,.0f} more seconds should mend that."
        )

    def _findings(self, num_draws: int) -> list[Finding | None]:
        return [method.finding(num_draws) for method in self.methods or ()]

    def _path(self, density: Density, side: int) -> Path:
        mixture = self.surveys[side].mixture
        assert mixture
        return Path(density, mixture)

    def _rng(self) -> np.random.Generator:
        return np.random.default_rng([self.seed, self.steps])
