"""How the search changes the grid, the weights and the start when the goal does not come by itself.

Each remedy returns the stage to go on with, which is the same stage where the remedy does not apply.
"""

from collections.abc import Sequence
from dataclasses import replace

from hpcqc.discrete import Terms
from hpcqc.figures import Score, refined_steps
from hpcqc.job.schema import TargetTable
from hpcqc.model.problem import Problem
from hpcqc.record import Stage
from hpcqc.search.workers import Point

_FIRST_THRESHOLD = 0.97
_FULL_RANGE = 0.998  # of the limit: a pulse that the limit holds back should peak above this
_AMPLITUDE_WEIGHTS = (1e2, 1e8)
_AMPLITUDE_FACTOR = 10.0

GUARD_PATIENCE = 15  # iterations that a guard weight is given to work
_GUARD_FACTOR = 4.0
_MOST_GUARD_SCALE = 1024.0

_MOST_RESTARTS = 5
_FAR_FROM_GOAL = 20.0  # times the goal
STALL_ITERATIONS = 40
_STALL_GAIN = 0.03
_DWARFING = 10.0


def first_stage(problem: Problem) -> Stage:
    return Stage(problem.steps, 1.0, _AMPLITUDE_WEIGHTS[0], _FIRST_THRESHOLD, attempt=0)


def _is_far(terms: Terms, goal: TargetTable) -> bool:
    return terms.discrete_infidelity > _FAR_FROM_GOAL * goal.max_infidelity


def is_hopeless(terms: Terms, goal: TargetTable) -> bool:
    """Whether a stall here calls for a new start."""
    return _is_far(terms, goal) and terms.guard_penalty <= _DWARFING * terms.discrete_infidelity


def is_stalled(leaders: Sequence[Point]) -> bool:
    """From the point of least merit so far, at each of the latest iterations.

    Near a merit of 1, it is the fidelity's growth that counts. Where the guard term dwarfs the infidelity, it can
    go on falling for a thousand iterations that bring the goal no nearer.
    """
    if len(leaders) <= STALL_ITERATIONS:
        return False
    before, now = leaders[-1 - STALL_ITERATIONS], leaders[-1]
    infidelity = now.terms.discrete_infidelity
    if now.terms.guard_penalty > _DWARFING * infidelity and 2 * infidelity > before.terms.discrete_infidelity:
        return True
    return before.merit - now.merit <= _STALL_GAIN * min(abs(before.merit), abs(1 - before.merit))


def refined(stage: Stage, disagreement: float) -> Stage:
    return replace(stage, steps=refined_steps(stage.steps, disagreement)) if disagreement > 1 else stage


def fitted_to_limit(stage: Stage, peak: float) -> Stage:
    """Move the penalty, if it acts, so that the pulse's peak, as a share of the limit, comes just under 1."""
    threshold = stage.amplitude_threshold
    moved = replace(stage, amplitude_threshold=max(threshold + (1 + _FULL_RANGE) / 2 - peak, _FIRST_THRESHOLD))
    if peak > 1 and threshold == _FIRST_THRESHOLD:
        return replace(stage, amplitude_weight=min(_AMPLITUDE_FACTOR * stage.amplitude_weight, _AMPLITUDE_WEIGHTS[1]))
    return moved if peak > 1 or threshold < peak < _FULL_RANGE else stage


def reweighted(stage: Stage, terms: Terms, score: Score, goal: TargetTable, may_relax: bool) -> Stage:
    """Weigh the guard term up until its goal holds, and down while it keeps the infidelity from its own.

    That ends, because the infidelity falls in far fewer iterations than the guard population takes to rise.
    """
    if not score.meets_guard(goal) and not _is_far(terms, goal):
        is_of_use = terms.guard_penalty > 0 and stage.guard_scale < _MOST_GUARD_SCALE
        return replace(stage, guard_scale=stage.guard_scale * _GUARD_FACTOR) if is_of_use else stage
    least = 1 / _MOST_GUARD_SCALE if may_relax and terms.guard_penalty > terms.discrete_infidelity else 1.0
    return replace(stage, guard_scale=stage.guard_scale / _GUARD_FACTOR) if stage.guard_scale > least else stage


def restarted(stage: Stage, problem: Problem) -> Stage:
    """The grid and the guard weights stay, so that objectives remain comparable."""
    if stage.attempt >= _MOST_RESTARTS:
        return stage
    return replace(first_stage(problem), steps=stage.steps, guard_scale=stage.guard_scale, attempt=stage.attempt + 1)
