"""Schrödinger's equation with each state cut over some ranks.

A target looks at few of the levels. Only those are shared, with one more that stands for the norm of all the rest.
"""

import functools
import math
import time

import numpy as np

from hpcqc.kernels.split.local_sweeper import LocalSweeper
from hpcqc.model.device.embedding import Renumbering
from hpcqc.problem.cost import GUARD
from hpcqc.problem.dynamics import Swept
from hpcqc.problem.problem import Problem
from hpcqc.runtime.mpi.overdue import abandon_if_overdue
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import ComplexArray, RealArray
from hpcqc.simulation.closed.matching import in_systems, matched
from hpcqc.simulation.resources.layout import Layout
from hpcqc.simulation.resources.warm_up import ensure_kernels


class RowSweeps:
    """Of the split scheme, with no running cost."""

    def __init__(self, ensemble: list[Problem], layout: Layout, ranks: Ranks) -> None:
        ensure_kernels("states cut by rows", ranks)
        problem, sharing = ensemble[0], layout.sharing_rows(ranks)
        members, _, self._columns = layout.place(problem, ranks.rank)
        self._ensemble, self._ranks = ensemble, ranks
        with ranks.together():
            self._sweepers = {
                m: LocalSweeper(ensemble[m], ensemble[m].initial[:, self._columns], sharing.rank, sharing.size)
                for m in range(len(ensemble))[members]
            }
            is_seen = problem.target.support | ~problem.system.is_guard
            for member in ensemble:
                is_seen[member.measurement.reached_levels] = True
            self._seen = np.flatnonzero(is_seen)
            numbers = Renumbering(np.where(is_seen, is_seen.cumsum() - 1, -1), len(self._seen) + 1)
            self._target = problem.target.embedded(numbers)
            self._measurements = [one.measurement.renumbered(numbers) for one in ensemble]
            self._places = {m: numbers.places[sweeper.levels] for m, sweeper in self._sweepers.items()}
        for sweeper in self._sweepers.values():
            sweeper.connect(sharing.standing_messages, sharing.sum)
        energies = np.array([np.append(one.system.energies[self._seen], 0) for one in ensemble])
        self._phases = np.exp(-1j * energies * problem.basis.duration)[..., None]

    def run(self, coefficients: RealArray, with_gradient: bool) -> Swept:
        began, own = time.monotonic(), {}
        shared = np.zeros((len(self._ensemble), len(self._seen) + 2, self._target.columns), np.complex128)
        for m, sweeper in self._sweepers.items():
            shared[m, -1, 0], places = sweeper.forward(coefficients), self._places[m]
            own[m] = states = sweeper.states
            shared[m, places[places >= 0], self._columns] = states[places >= 0]
            shared[m, -2, self._columns] = np.square(np.abs(states[places < 0])).sum(axis=0)
        abandon_if_overdue(self._ranks)
        shared = self._ranks.sum(shared)
        shared[:, -2], costs = np.sqrt(shared[:, -2]), {GUARD: float(shared[:, -1, 0].real.mean())}
        seconds, finals = time.monotonic() - began, self._phases * shared[:, :-1]
        if not np.isfinite(finals).all():  # The rotations of a wild trial point have overflowed.
            gradient = np.full_like(coefficients, np.nan) if with_gradient else None
            swept = Swept(math.nan, np.full(len(finals), np.nan), costs, gradient, seconds)
        else:
            match, as_checked = matched(self._target, self._measurements, finals)
            gradient = self._backward(coefficients, match.slopes) if with_gradient else None
            infidelity = float(1 - match.fidelities.mean())
            swept = Swept(infidelity, 1 - as_checked, costs, gradient, seconds, margin=match.margin)
        return swept._replace(gathered=functools.partial(self._gathered, swept, own))

    def _backward(self, coefficients: RealArray, slopes: ComplexArray) -> RealArray:
        sensitivities, gradient = -in_systems(self._measurements, slopes) / self._phases, np.zeros(len(coefficients))
        for m, sweeper in self._sweepers.items():
            places = self._places[m]
            gradient += sweeper.backward(coefficients, sensitivities[m, places, self._columns] * (places >= 0)[:, None])
        return self._ranks.sum(gradient) / len(slopes)

    def _gathered(self, swept: Swept, own: dict[int, ComplexArray]) -> Swept:
        problem, measurements = self._ensemble[0], [one.measurement for one in self._ensemble]
        finals = np.zeros((len(self._ensemble), *problem.initial.shape), np.complex128)
        for m, states in own.items():
            levels = self._sweepers[m].levels
            finals[m, levels, self._columns] = self._ensemble[m].end_phases[levels, None] * states
        finals = self._ranks.sum(finals)
        if math.isnan(swept.infidelity):
            return swept._replace(misfits=finals, finals=finals)
        nearest = matched(problem.target, measurements, finals)[0].nearest
        return swept._replace(misfits=in_systems(measurements, nearest) - finals, finals=finals)
