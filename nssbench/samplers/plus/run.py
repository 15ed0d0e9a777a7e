"""A run's state, its summary for the controller, and the actions that the controller chooses from."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from nssbench.samplers.driver.ledger import Ledger
from nssbench.samplers.plus import tuning
from nssbench.samplers.plus.controller import Action, LogZ, Summary, decide
from nssbench.samplers.plus.device import Device
from nssbench.samplers.plus.estimate.annealed import AnnealedWindow
from nssbench.samplers.plus.estimate.bridge import Window
from nssbench.samplers.plus.estimate.weighing import Weighing
from nssbench.samplers.plus.explore.emulated import EmulatedExplorer
from nssbench.samplers.plus.explore.explorer import Explorer, Sizes
from nssbench.samplers.plus.explore.hierarchies import weak_parts
from nssbench.samplers.plus.explore.laplace import LaplaceExplorer
from nssbench.samplers.plus.explore.nested import NestedExplorer
from nssbench.samplers.plus.explore.prior import Prior
from nssbench.samplers.plus.explore.tempered import TemperedExplorer
from nssbench.samplers.plus.kernels.moves import Pace
from nssbench.samplers.plus.modes.hints import locate_blocks, locate_hints
from nssbench.samplers.plus.modes.search import Findings, Search
from nssbench.samplers.plus.proposals.emulator import Emulator
from nssbench.samplers.plus.settings import Settings


@dataclass
class Pass:
    """One way through the three stages. Each of the later fields is set when the stage before it ends.

    `was_settled` marks a pass that only goes on to use up a plan, which may end in the middle of a window.
    """

    explorer: Explorer
    first_evals: int
    explored: LogZ | None = None
    weak_parts: list[int] = field(default_factory=list)
    findings: Findings | None = None
    weighing: Weighing | None = None
    was_settled: bool = False

    @property
    def estimate(self) -> LogZ | None:
        """The last stage's, unless it is too rough to be of use."""
        if not (self.explored and self.weighing and (log_z := self.weighing.log_z)):
            return None
        return (
            log_z
            if log_z.error < max(self.explored.error, tuning.GOOD_ERROR) or log_z.excess(self.explored)
            else None
        )


class Knowledge(NamedTuple):
    """What the first pass begins with: which coordinates have a gradient, and what the user has declared."""

    is_smooth: np.ndarray
    blocks: np.ndarray
    guesses: np.ndarray


@dataclass
class State:
    """A run so far.

    Attributes:
        sizes: A tighter tolerance goes on with these.
        noncentred: The parts of the prior that are in non-centred coordinates.
        num_evals: The likelihood calls of all steps so far.
    """

    sizes: Sizes
    noncentred: list[int]
    prior: Prior
    scale: np.ndarray
    knowledge: Knowledge | None = None
    passes: list[Pass] = field(default_factory=list)
    emulator: Emulator | None = None
    num_evals: int = 0


def best_pass(passes: list[Pass]) -> Pass | None:
    """The one whose estimate has clearly found the most mass, or else is the most precise."""
    best, highest = None, None
    for each in passes:
        if (new := each.estimate) and (
            not highest or new.excess(highest) or (new.error < highest.error and not highest.excess(new))
        ):
            best, highest = each, new
    return best


def rugged_error(passes: list[Pass]) -> float:
    """What a first stage's own error leaves out, if a coordinate has been seen to have many peaks."""
    return tuning.RUGGED_ERROR * any(each.findings and each.findings.breadth.num_rugged for each in passes)


def is_confirmed(passes: list[Pass], best: Pass) -> bool:
    """Whether this pass's last stage has settled, or another's repeats it."""
    assert best.weighing and best.estimate
    others = [each.estimate for each in passes if each is not best and each.estimate]
    return best.was_settled or best.weighing.is_settled or any(map(best.estimate.agrees_with, others))


@dataclass(frozen=True)
class Run:
    """`nss_plus` as a `HostAlgorithm`.

    Attributes:
        settings: The sampler's.
        device_for: Gives the compiled model for a run of these sizes, with these parts non-centred.
        first_sizes: Those that a new run begins with.
    """

    settings: Settings
    device_for: Callable[[Sizes, tuple[int, ...]], Device]
    first_sizes: Sizes

    def init(self, rng: np.random.Generator, ledger: Ledger) -> State:
        return self._new_state(rng, ledger, self.first_sizes, [])

    def done(self, state: State, counts: Counter[str]) -> bool:
        return decide(self._summary(state)) is Action.STOP

    def step(self, rng: np.random.Generator, ledger: Ledger, state: State) -> None:
        device, summary = self.device(state), self._summary(state)
        device.ledger = ledger
        match action := decide(summary):
            case Action.ENLARGE:
                self._restart(rng, ledger, state, self._wanted(state, tuning.LIVE_PER_MODE), state.noncentred)
            case Action.RECAST:
                self._restart(
                    rng, ledger, state, state.sizes, [*state.noncentred, *state.passes[-1].weak_parts]
                )
            case Action.START:
                self._start(rng, device, state)
            case Action.EXPLORE:
                self._explore(rng, device, state.passes[-1])
            case Action.SEARCH:
                self._search(rng, device, state)
            case _:
                self._weigh(rng, device, state.passes[-1], action, summary)
        state.num_evals = ledger.counts["likelihood_evals"]

    def device(self, state: State) -> Device:
        device = self.device_for(state.sizes, tuple(state.noncentred))
        device.scale, device.emulator = state.scale, state.emulator
        device.is_smooth = state.knowledge.is_smooth if state.knowledge else np.ones(device.dimension, bool)
        return device

    def _summary(self, state: State) -> Summary:
        settings = self.settings
        is_too_small = self._wanted(state, tuning.MIN_LIVE_PER_MODE).num_live > state.sizes.num_live
        if not (state.passes and state.knowledge):
            return Summary(False, is_too_small)
        current, best, dimension = state.passes[-1], best_pass(state.passes), len(state.scale)
        explorer, findings, weighing = current.explorer, current.findings, current.weighing
        num_full = sum(not each.explorer.is_trial for each in state.passes)
        may_anneal = bool(
            settings.jumps
            and state.knowledge.is_smooth.any()
            and findings
            and not findings.breadth.num_rugged
        )
        # In few dimensions, a nested run or an emulator costs fewer calls than annealing.
        may_anneal &= (
            not (explorer.is_trial or settings.costly) or dimension > tuning.MAX_DIMENSION_FOR_SLICES
        )
        # After paths that have failed, the next pass would do without gradients, which only few dimensions
        # allow.
        is_stranded = weighing and not weighing.is_settled and dimension > tuning.MAX_DIMENSION_FOR_DETAIL
        is_crowded = findings and findings.is_crowded and not explorer.is_trial
        # A plan leaves room for another pass only early on, or if this one has nothing to weigh.
        share = tuning.EXPLORING_SHARE / (1 if explorer.is_trial else 2)
        is_late = weighing and state.num_evals > settings.allowance(share)
        return Summary(
            is_too_small=is_too_small,
            refines=settings.refine,
            is_trial=explorer.is_trial,
            is_last=bool(num_full >= settings.max_passes or is_stranded or is_crowded or is_late),
            explored=explored[1] if current.explored and (explored := best_explored(state.passes)) else None,
            has_given_up=isinstance(explorer, LaplaceExplorer) and explorer.has_given_up,
            has_weak_hierarchy=bool(current.weak_parts),
            is_searched=bool(findings),
            has_modes=bool(weighing),
            progress=weighing.progress(settings.goal, may_anneal) if weighing else None,
            estimate=best.estimate if best else None,
            is_confirmed=bool(best and is_confirmed(state.passes, best)),
            is_unresolved=bool(weighing and weighing.is_unresolved),
            is_tight=settings.is_tight(dimension),
            must_spend=bool(settings.planned_evals and not settings.tolerance),
        )

    def _wanted(self, state: State, live_per_mode: int) -> Sizes:
        """The sizes that the posterior needs, as far as it is known. Only thrift allows smaller ones."""
        full, current = self.settings.sizes, state.passes[-1] if state.passes else None
        if self.settings.planned_evals:
            return state.sizes
        is_rugged = current and current.findings and current.findings.breadth.num_rugged
        if not self.settings.costly and (is_rugged or not self.settings.tolerance):
            return full
        if not (current and current.weighing and current.weighing.window.reading):
            return state.sizes
        return full.shrunk_to(max(live_per_mode * current.weighing.window.num_separate_modes(), 2))

    def _new_state(
        self, rng: np.random.Generator, ledger: Ledger, sizes: Sizes, noncentred: list[int]
    ) -> State:
        device = self.device_for(sizes, tuple(noncentred))
        device.ledger = ledger
        prior = Prior.drawn(rng, device, sizes.num_live)
        emulator = (
            Emulator(prior.allowed.position, prior.allowed.log_likelihood) if self.settings.costly else None
        )
        return State(sizes, noncentred, prior, prior.scale(), emulator=emulator)

    def _restart(
        self, rng: np.random.Generator, ledger: Ledger, state: State, sizes: Sizes, noncentred: list[int]
    ) -> None:
        """Forgets the passes. In the same coordinates, the modes that they found stay as guesses."""
        is_same = state.knowledge and noncentred == state.noncentred
        knowledge = (
            state.knowledge._replace(guesses=self._guesses(state)) if state.knowledge and is_same else None
        )
        vars(state).update(vars(self._new_state(rng, ledger, sizes, noncentred)), knowledge=knowledge)

    def _guesses(self, state: State) -> np.ndarray:
        assert state.knowledge
        return np.vstack(
            [state.knowledge.guesses, *(each.findings.tops for each in state.passes if each.findings)]
        )

    def _start(self, rng: np.random.Generator, device: Device, state: State) -> None:
        settings, prior, spent = self.settings, state.prior, device.counts["likelihood_evals"]
        if not state.knowledge:
            hints = locate_hints(device, prior, np.array(settings.hints or []))
            blocks = locate_blocks(rng, device, prior, device.exchangeable)
            is_smooth = (
                prior.smooth_coordinates(rng, device)
                if settings.gradients and settings.refine
                else np.zeros(device.dimension, bool)
            )
            state.knowledge = Knowledge(is_smooth, blocks, hints)
        weighing = state.passes[-1].weighing if state.passes else None
        if (
            weighing
            and weighing.window.is_annealed
            and not (weighing.is_settled or state.passes[-1].explorer.is_trial)
        ):
            state.knowledge = state.knowledge._replace(is_smooth=np.zeros(device.dimension, bool))
        is_smooth = state.knowledge.is_smooth & (
            len(prior.allowed.position) >= tuning.MIN_ALLOWED_SHARE * state.sizes.num_live
        )
        rounds = tuning.PASS_GROWTH ** sum(not each.explorer.is_trial for each in state.passes)
        explorer: Explorer
        if (
            is_smooth.all()
            and settings.climbers
            and not (state.passes or state.noncentred)
            and device.dimension <= tuning.MAX_DIMENSION_FOR_DETAIL
        ):
            explorer = LaplaceExplorer.start(device, prior)
        elif settings.tempers(int(is_smooth.sum())):
            max_evals = settings.allowance(tuning.TEMPERING_SHARE, spent)
            explorer = TemperedExplorer.start(rng, device, rounds, max_evals)
        else:
            explorer = (EmulatedExplorer if settings.costly else NestedExplorer).start(
                rng, device, prior, state.sizes, settings.termination, rounds, settings.jumps
            )
        state.passes.append(Pass(explorer, spent))

    def _explore(self, rng: np.random.Generator, device: Device, current: Pass) -> None:
        explorer = current.explorer
        explorer.step(rng, device)
        deadline = self.settings.allowance(tuning.EXPLORING_SHARE, current.first_evals)
        is_late = device.counts["likelihood_evals"] > deadline
        if explorer.is_done or is_late:
            current.explored = explorer.log_z()
            if math.isfinite(current.explored.value) and not (explorer.is_trial or is_late):
                current.weak_parts = weak_parts(rng, device, explorer)

    def _search(self, rng: np.random.Generator, device: Device, state: State) -> None:
        current, full = state.passes[-1], self.settings.sizes
        assert state.knowledge
        thrift = self.settings.thrift(device.dimension)
        batch = math.ceil(thrift.share * (full.num_delete + full.num_scouts)) * self.settings.climbers
        search = Search(device, state.prior, self._guesses(state), state.knowledge.blocks, batch, thrift)
        findings, modes = search.run(rng, current.explorer)
        current.findings, spent = findings, device.counts["likelihood_evals"]
        if not modes:
            return
        if device.dimension > tuning.MAX_DIMENSION_FOR_DETAIL and current.explorer.uses_gradients:
            window: Window = AnnealedWindow.first(rng, device, *modes, tuning.FIRST_STEP_SIZE)
        else:
            pace = Pace(
                tuning.MIN_PROPOSALS,
                device.dimension,
                tuning.FIRST_STEP_SIZE * current.explorer.uses_gradients,
            )
            window = Window.open(rng, device, *modes, pace, tuning.FIRST_MOVES)
        # A trial's Gaussians have been seen to fit.
        min_windows = 2 + (findings.has_new_peaks and not findings.is_simple)
        current.weighing = Weighing(
            window, findings.log_z, window.chains.points.position, spent - current.first_evals, min_windows
        )

    def _weigh(
        self, rng: np.random.Generator, device: Device, current: Pass, action: Action, summary: Summary
    ) -> None:
        weighing, tolerance, spent = (
            current.weighing,
            self.settings.goal,
            device.counts["likelihood_evals"],
        )
        assert weighing
        current.was_settled |= summary.must_spend and weighing.is_settled
        match action:
            case Action.MOVE:
                is_rough = (
                    (tolerance or 0) >= tuning.ROUGH_TOLERANCE or summary.is_trial or self.settings.costly
                )
                hits = tuning.WANTED_HITS if is_rough else tuning.PRECISE_HITS
                weighing.move(rng, device, self.settings.jumps * hits)
            case Action.LENGTHEN:
                assert summary.progress
                weighing.lengthen(summary.progress.shortfall)
            case Action.REFIT:
                weighing.refit(rng, device, tolerance)
            case Action.ANNEAL:
                weighing.anneal(rng, device)
            case Action.GO_BACK:
                weighing.go_back(rng, device)
        weighing.num_evals += device.counts["likelihood_evals"] - spent


def best_explored(passes: list[Pass]) -> tuple[Pass, LogZ] | None:
    """The last first stage that has ended, or a trial that has clearly found more mass, and its estimate.

    Short chains bias a first stage, by less than its change from the pass before.
    """
    ended = [(each, each.explored) for each in passes if each.explored]
    full = [log_z.value for each, log_z in ended if not each.explorer.is_trial]
    if not full:
        return ended[0] if ended else None
    last, (value, error) = ended[-1]
    log_z = LogZ(value, math.hypot(error, (value - full[-2:][0]) / 2, rugged_error(passes)))
    return ended[0] if ended[0][0].explorer.is_trial and ended[0][1].excess(log_z) else (last, log_z)
