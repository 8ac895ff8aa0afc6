"""[objective] as costs."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hpcqc.job.build.noise import build_noise
from hpcqc.job.build.target import build_states
from hpcqc.job.inputs import Reader
from hpcqc.job.schema.settings import Settings
from hpcqc.job.schema.values import as_list
from hpcqc.model.defaults import default_guard_weights
from hpcqc.model.operators.decoherence import Decoherence
from hpcqc.model.operators.system import Subspace
from hpcqc.problem.cost import Cost
from hpcqc.problem.problem import Problem
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.units import ComplexArray
from hpcqc.simulation.costs.forbidden import ForbiddenStates
from hpcqc.simulation.costs.guard import GuardLevels
from hpcqc.simulation.costs.smoothness import Smoothness
from hpcqc.simulation.costs.tikhonov import Tikhonov
from hpcqc.simulation.open.dynamics import Open

_LEAST_SINGULAR_VALUE = 1e-3  # A state that is this near to the span of the others adds nothing.


def build_costs(settings: Settings, problem: Problem, decoherence: Decoherence, reader: Reader) -> Iterator[Cost]:
    """Yield the costs that the job asks for. That of the guard levels is always there, and comes first."""
    table = settings.objective
    yield _guard_cost(table.guard_weights, problem, decoherence)
    if table.forbidden is not None:
        states = _forbidden_states(table.forbidden, problem, reader)
        yield ForbiddenStates(states, problem.system.is_guard, table.forbidden_weight or 1.0)
    if table.tikhonov:
        yield Tikhonov(table.tikhonov)
    if any(table.smoothness):
        yield Smoothness((table.smoothness[0], table.smoothness[1]))
    for number, noise in enumerate(settings.noise):
        yield from build_noise(f"noise.{number}", noise, problem, reader)


def _guard_cost(given: list[float] | None, problem: Problem, decoherence: Decoherence) -> GuardLevels:
    default = default_guard_weights(problem.system, problem.device, decoherence)
    weights = default if given is None else np.array(given)
    if len(weights) != problem.system.levels:
        raise InputError(
            f"objective.guard_weights: has {len(weights)} values for {problem.system.levels} levels. "
            "Give one for each, with 0 on the essential ones."
        )
    return GuardLevels(weights, is_default=np.array_equal(weights, default))


def _forbidden_states(given: Any, problem: Problem, reader: Reader) -> ComplexArray:
    """Return an orthonormal basis (N, K) of the forbidden states.

    Where they are given by number, the guard levels' numbers follow those of the essential states.
    """
    key = "objective.forbidden"
    system = problem.system
    if key in reader.sources:
        states = build_states(key, given, system.subspace, reader)
    else:
        numbered = Subspace(system.levels, np.concatenate([system.essential, np.flatnonzero(system.is_guard)]))
        states = build_states(key, as_list(given), numbered, reader)
    vectors, singular_values, _ = np.linalg.svd(states, full_matrices=False)
    states = vectors[:, singular_values > _LEAST_SINGULAR_VALUE]
    _require_same_in_both_frames(key, states, problem)

    target_states = np.hstack([problem.target.initial, problem.target.final])
    population = np.square(np.abs(states.conj().T @ target_states)).sum(axis=0).max()
    if population > ForbiddenStates.population_goal:
        reader.notes.append(
            f"{key}: {population:.0%} of an initial or final state is forbidden, which no pulse can avoid"
        )
    return np.asarray(states)


def _require_same_in_both_frames(key: str, states: ComplexArray, problem: Problem) -> None:
    """With decoherence, refuse states whose projector turns between the qudits' frames and that of the system."""
    device = problem.device
    if not (isinstance(problem.dynamics, Open) and device and any(device.frame_offsets)):
        return
    rows, columns, _ = ForbiddenStates(states, problem.system.is_guard, 1.0).density_weights()
    if not np.allclose(problem.frame_energies[rows], problem.frame_energies[columns]):
        frame = "a rotation for each coupled qudit" if device.rotating_wave else "rotating_wave = false"
        raise InputError(f"{key}: with decoherence and {frame}, they must be levels. Give numbers.")
