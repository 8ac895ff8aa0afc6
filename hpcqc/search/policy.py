"""How the search changes the grid, the weights and the start when the goal does not come by itself."""

from collections.abc import Sequence
from dataclasses import replace

from hpcqc.figures import refined_steps
from hpcqc.model.problem import Problem
from hpcqc.record import Stage

FIRST_THRESHOLD = 0.97
FIRST_AMPLITUDE_WEIGHT = 100.0
MOST_AMPLITUDE_WEIGHT = 1e9
AMPLITUDE_FACTOR = 10.0
FULL_RANGE = 0.998  # of the limit: a pulse that the limit holds back should peak above this

GUARD_FACTOR = 4.0
GUARD_PATIENCE = 15  # iterations that a guard weight is given to work
MOST_GUARD_SCALE = 1024.0

MOST_RESTARTS = 5
FAR_FROM_GOAL = 20.0  # times the goal
_STALL_ITERATIONS = 40
_STALL_GAIN = 0.03


def first_stage(problem: Problem) -> Stage:
    return Stage(problem.steps, 1.0, FIRST_AMPLITUDE_WEIGHT, FIRST_THRESHOLD, attempt=0)


def is_stalled(merits: Sequence[float]) -> bool:
    """From the least merit so far at each iteration of a stage."""
    return len(merits) > _STALL_ITERATIONS and merits[-1] > (1 - _STALL_GAIN) * merits[-1 - _STALL_ITERATIONS]


def refined(stage: Stage, disagreement: float) -> Stage | None:
    steps = refined_steps(stage.steps, disagreement)
    return replace(stage, steps=steps) if steps > stage.steps else None


def stiffened(stage: Stage) -> Stage | None:
    """For a pulse that passes the limit."""
    weight = AMPLITUDE_FACTOR * stage.amplitude_weight
    return replace(stage, amplitude_weight=weight) if weight <= MOST_AMPLITUDE_WEIGHT else None


def fitted_to_limit(stage: Stage, peak: float) -> Stage | None:
    """Move the penalty, if it acts, so that the pulse's peak, a share of the limit, comes just under 1."""
    if peak > 1:
        return stiffened(stage)
    if stage.amplitude_threshold < peak < FULL_RANGE:
        return replace(stage, amplitude_threshold=stage.amplitude_threshold + (1 + FULL_RANGE) / 2 - peak)
    return None


def guarded(stage: Stage, is_guard_met: bool) -> Stage | None:
    """Weigh the guard term up until its goal holds, and then down until the infidelity's does too.

    That ends, because the infidelity falls in far fewer iterations than the guard population takes to rise.
    """
    scale = stage.guard_scale / GUARD_FACTOR if is_guard_met else stage.guard_scale * GUARD_FACTOR
    return replace(stage, guard_scale=scale) if 1 <= scale <= MOST_GUARD_SCALE else None


def restarted(stage: Stage, problem: Problem) -> Stage | None:
    """The grid and the guard weights stay, so that objectives remain comparable."""
    if stage.attempt >= MOST_RESTARTS:
        return None
    return replace(first_stage(problem), steps=stage.steps, guard_scale=stage.guard_scale, attempt=stage.attempt + 1)
