"""What a pulse does when the ladders go on above the model's top levels.

An optimiser can use the top of a cut-off ladder as a mirror. So each qudit in turn gets more levels, and two sweeps on
one grid, which has nearly the same error in both, show what that changes. Where it changes little, the difference is
added to the replay. Elsewhere the levels stay, the larger model is replayed, and the question is asked again.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpcqc.cluster.ranks import Ranks
from hpcqc.errors import located
from hpcqc.job.job import Job
from hpcqc.job.levels import Added, can_add, open_qudits, places, with_levels
from hpcqc.model import grid
from hpcqc.model.amplitudes import AmplitudeLimits
from hpcqc.model.footprint import relative_cost
from hpcqc.model.phases import Phases
from hpcqc.objective.discrete import DiscreteObjective
from hpcqc.objective.replays import Replay, replay
from hpcqc.units import ComplexArray, RealArray

PROBE_LEVELS = 2  # since a two-photon resonance can skip one
_POINTS_PER_PERIOD = 14
_NEGLIGIBLE, _MOST_NEGLIGIBLE = 0.4, 0.02  # a change of the states: of their misfit or the goal's, and outright
_DOUBT = 0.25  # of such a change: its error on the grid, and what yet more levels would add
_CLOSE = 0.01  # of what is negligible, where that doubt reaches the goal; the verdict is then good to 0.2% of it
_STILL = 0.02  # a change of an open system's infidelity, as a share of it
_MOST_ADDED = 40
_MOST_COST = 300.0  # times the job's own; a model that is cheap outright is exempt
_CHEAP = 3e8


class MoreLevels(NamedTuple):
    infidelity: float
    added: Added  # the levels that made a difference
    has_converged: bool


def with_more_levels(
    job: Job, coefficients: RealArray, played: Replay, ranks: Ranks, enough: float = math.inf, precision: float = 1.0
) -> MoreLevels:
    """Collective. It gives up once added levels have taken the infidelity above `enough`."""
    if played.coherent is None:
        return _closed(job, coefficients, played, ranks, enough, precision)
    if job.problem.is_lindblad:
        return _by_replays(job, coefficients, played, ranks, enough, precision)
    loss = played.infidelity - played.coherent.infidelity
    found = _closed(job, coefficients, played.coherent, ranks, enough - loss, precision)
    if any(found.added):  # The new levels have losses of their own.
        return found._replace(infidelity=_replayed(job, found.added, coefficients, played, ranks))
    return found._replace(infidelity=found.infidelity + loss)


def _replayed(job: Job, added: Added, coefficients: RealArray, played: Replay, ranks: Ranks) -> float:
    with ranks.together(), located("with more levels"):
        problem = with_levels(job, added).problem.with_phases(played.phases)
    return replay(problem, coefficients, ranks, amplitudes=played.amplitudes).largest


def _by_replays(
    job: Job, coefficients: RealArray, played: Replay, ranks: Ranks, enough: float, precision: float
) -> MoreLevels:
    """Under strong loss the closed system says nothing, so every ladder grows until the figure stands still."""
    assert job.device is not None
    step = PROBE_LEVELS * np.isin(range(len(job.device.qudits)), open_qudits(job))
    added, before = 0 * step, played.largest
    while before <= max(enough, played.largest) and ranks.broadcast(_is_within_reach(job, added + step)):
        now = _replayed(job, added + step, coefficients, played, ranks)
        if abs(now - before) <= precision * _STILL * max(now, job.settings.target.max_infidelity):
            is_lost = before <= job.settings.target.max_infidelity < now
            return MoreLevels(now, tuple((added + is_lost * step).tolist()), True)
        added, before = added + step, now
    return MoreLevels(before, tuple(added.tolist()), False)


def _closed(
    job: Job, coefficients: RealArray, played: Replay, ranks: Ranks, enough: float, precision: float
) -> MoreLevels:
    assert job.device is not None
    qudits, added, model = open_qudits(job), np.zeros(len(job.device.qudits), int), job
    phases = played.phases  # Software will apply those that are reported, whatever would suit the device.
    steps = PROBE_LEVELS * np.eye(len(added), dtype=int)[qudits]
    while all(can_add(job, added + step) for step in steps):
        with ranks.together(), located("with more levels"):
            larger = [with_levels(job, added + step) for step in steps]
        changes, strays = _changes(model, larger, coefficients, played.amplitudes, phases, ranks)
        squares = (np.square(np.abs(changes)).sum(axis=(1, 2)) + strays) / job.problem.columns
        distance = (np.linalg.norm(played.misfit + changes.sum(axis=0)) ** 2 + strays.sum()) / job.problem.columns
        infidelity = ranks.broadcast(float(distance * (1 - distance / 4)))
        allowed = precision * _negligible(infidelity, math.sqrt(squares.sum()), job.settings.target.max_infidelity)
        is_needed = ranks.broadcast(~(squares <= allowed**2 / len(qudits)))
        if not is_needed.any():
            return MoreLevels(infidelity, tuple(added.tolist()), True)
        grown = added + is_needed @ np.maximum(steps, (steps > 0) * added // 2)
        with ranks.together(), located("with more levels"):
            is_within_reach = _is_within_reach(job, grown)
        if ranks.any(not is_within_reach):
            break
        added, model = grown, with_levels(job, grown)
        played = replay(model.problem.closed.with_phases(phases), coefficients, ranks, amplitudes=played.amplitudes)
        if not played.infidelity <= enough:
            break
    return MoreLevels(played.infidelity, tuple(added.tolist()), False)


def _negligible(infidelity: float, change: float, goal: float) -> float:
    """How small a change of the states has to be: far smaller where its own doubt could decide the verdict."""
    is_close = abs(math.sqrt(infidelity) - math.sqrt(goal)) < _DOUBT * change
    return min(_NEGLIGIBLE * math.sqrt(max(infidelity, goal)) * (_CLOSE if is_close else 1), _MOST_NEGLIGIBLE)


def _is_within_reach(job: Job, added: Added) -> bool:
    if max(added) > _MOST_ADDED or not can_add(job, added):
        return False
    return relative_cost(with_levels(job, added).problem) <= max(_MOST_COST * relative_cost(job.problem), _CHEAP)


def _changes(
    model: Job, larger: list[Job], coefficients: RealArray, amplitudes: RealArray, phases: Phases | None, ranks: Ranks
) -> tuple[ComplexArray, RealArray]:
    """For each larger model: how the misfit (N, E) changes on the model's own levels, and its square on the new."""
    nominal = (
        replace(job.problem.closed.with_phases(phases), scheme="interaction", members=()) for job in (model, *larger)
    )
    limits = AmplitudeLimits.symmetric(amplitudes)
    problems = [
        replace(one, amplitude_limits=limits, coefficient_limits=None, guard_weights=0 * one.guard_weights)
        for one in nominal
    ]
    needed = (max(grid.steps_for(one, _POINTS_PER_PERIOD), grid.fewest_stable_steps(one)) for one in problems[1:])
    steps = ranks.broadcast(int(max(needed)))
    own, *others = (DiscreteObjective(replace(one, steps=steps), ranks).misfits(coefficients)[0] for one in problems)
    kept = [places(model, job) for job in larger]
    changes = np.array([other[old] - own for other, old in zip(others, kept, strict=True)])
    return changes, np.array([np.linalg.norm(np.delete(a, old, 0)) ** 2 for a, old in zip(others, kept, strict=True)])
