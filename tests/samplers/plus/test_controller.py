"""The controller's decisions, with no sampling."""

import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from nssbench.samplers.plus.controller import Action, LogZ, Progress, Summary, decide

EXPLORED = Summary(explored=LogZ(-10.0, 0.2))
WEIGHING = EXPLORED._replace(is_searched=True, has_modes=True)
DONE = WEIGHING._replace(progress=Progress(0.5), estimate=LogZ(-10.1, 0.01), is_confirmed=True)
TRIAL = WEIGHING._replace(is_trial=True, progress=Progress(math.inf, num_windows=1, is_bridged=False))
STUCK = Progress(math.inf, is_slow=True, is_diffusive=True, acceptance=0.1, may_anneal=True)


@pytest.mark.parametrize(
    ("summary", "action"),
    [
        (Summary(has_begun=False), Action.START),
        (Summary(), Action.EXPLORE),
        (EXPLORED, Action.SEARCH),
        (EXPLORED._replace(has_weak_hierarchy=True), Action.RECAST),
        (EXPLORED._replace(is_trial=True, is_searched=True), Action.START),
        (EXPLORED._replace(refines=False), Action.START),
        (EXPLORED._replace(refines=False, is_last=True), Action.STOP),
        (WEIGHING, Action.MOVE),
        (WEIGHING._replace(is_too_small=True), Action.ENLARGE),
        (WEIGHING._replace(progress=Progress(2.0)), Action.LENGTHEN),
        (WEIGHING._replace(progress=Progress(20.0, is_good=True)), Action.LENGTHEN),
        (WEIGHING._replace(progress=Progress(20.0)), Action.REFIT),
        (WEIGHING._replace(progress=Progress(2.0, is_slow=True)), Action.REFIT),
        (WEIGHING._replace(progress=STUCK), Action.REFIT),
        (WEIGHING._replace(progress=STUCK._replace(num_windows=4)), Action.ANNEAL),
        (WEIGHING._replace(progress=STUCK._replace(num_windows=4, is_steady=True)), Action.REFIT),
        (WEIGHING._replace(progress=STUCK._replace(acceptance=0.0)), Action.ANNEAL),
        (WEIGHING._replace(progress=STUCK._replace(num_windows=4, may_anneal=False)), Action.REFIT),
        (WEIGHING._replace(progress=STUCK._replace(may_anneal=False), is_trial=True), Action.START),
        (WEIGHING._replace(progress=Progress(math.inf, was_better=True)), Action.GO_BACK),
        (WEIGHING._replace(progress=Progress(math.inf, is_out_of_reach=True)), Action.START),
        (WEIGHING._replace(progress=Progress(math.inf), is_unresolved=True), Action.STOP),
        (TRIAL._replace(is_unresolved=True), Action.START),
        (TRIAL._replace(is_unresolved=True, is_last=True), Action.STOP),
        (TRIAL, Action.REFIT),
        (TRIAL._replace(is_tight=True), Action.START),
        (EXPLORED._replace(is_trial=True, has_given_up=True), Action.SEARCH),
        (EXPLORED._replace(is_trial=True, has_given_up=True, is_tight=True), Action.START),
        (DONE, Action.STOP),
        (DONE._replace(must_spend=True), Action.REFIT),
        (DONE._replace(must_spend=True, progress=Progress(0.5, is_good=True)), Action.LENGTHEN),
        (DONE._replace(is_confirmed=False), Action.START),
    ],
)
def test_the_next_action(summary, action):
    assert decide(summary) is action


@given(st.floats(-100, 100), st.booleans())
def test_only_a_first_stage_above_the_estimate_is_a_reason_to_explore_again(gap, is_last):
    summary = DONE._replace(explored=LogZ(gap, 0.3), estimate=LogZ(0.0, 0.4), is_last=is_last)
    assert decide(summary) is (Action.START if gap > 1.5 and not is_last else Action.STOP)
