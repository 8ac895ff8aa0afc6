"""[objective] as costs."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hpcqc.job.build.noise import build_noise
from hpcqc.job.build.target import build_states
from hpcqc.job.inputs import Reader
from hpcqc.job.schema.settings import Settings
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

_DEPENDENT = 1e-3  # A state that is this near to the span of the others adds nothing.


def build_costs(settings: Settings, problem: Problem, decoherence: Decoherence, reader: Reader) -> Iterator[Cost]:
    """The guard levels' comes first."""
    table, levels = settings.objective, problem.system.levels
    default = default_guard_weights(problem.system, problem.device, decoherence)
    weights = default if table.guard_weights is None else np.array(table.guard_weights)
    if len(weights) != levels:
        raise InputError(
            f"objective.guard_weights: has {len(weights)} values for {levels} levels. "
            "Give one for each, with 0 on the essential ones."
        )
    yield GuardLevels(weights, np.array_equal(weights, default))
    if table.forbidden is not None:
        states = _forbidden(table.forbidden, problem, reader)
        yield ForbiddenStates(states, problem.system.is_guard, table.forbidden_weight or 1.0)
    if table.tikhonov:
        yield Tikhonov(table.tikhonov)
    if any(table.smoothness):
        yield Smoothness((table.smoothness[0], table.smoothness[1]))
    for number, noise in enumerate(settings.noise):
        yield from build_noise(f"noise.{number}", noise, problem, reader)


def _forbidden(given: Any, problem: Problem, reader: Reader) -> ComplexArray:
    """(N, K) orthonormal. The guard levels' numbers follow the essential states'."""
    system, key = problem.system, "objective.forbidden"
    if key in reader.sources:
        states = build_states(key, given, system.subspace, reader)
    else:
        numbered = Subspace(system.levels, np.r_[system.essential, np.flatnonzero(system.is_guard)])
        states = build_states(key, given if isinstance(given, list) else [given], numbered, reader)
    vectors, sizes, _ = np.linalg.svd(states, full_matrices=False)
    states = vectors[:, sizes > _DEPENDENT]
    if isinstance(problem.dynamics, Open) and problem.device and any(problem.device.frame_offsets):
        rows, columns, _ = ForbiddenStates(states, system.is_guard, 1.0).density_weights()
        if not np.allclose(problem.frame_energies[rows], problem.frame_energies[columns]):
            frame = "a rotation for each coupled qudit" if problem.device.rotating_wave else "rotating_wave = false"
            raise InputError(f"{key}: with decoherence and {frame}, they must be levels. Give numbers.")
    ends = np.hstack([problem.target.initial, problem.target.final])
    if (share := np.square(np.abs(states.conj().T @ ends)).sum(axis=0).max()) > ForbiddenStates.population_goal:
        reader.notes.append(f"{key}: {share:.0%} of an initial or final state is forbidden, which no pulse can avoid")
    return np.asarray(states)
