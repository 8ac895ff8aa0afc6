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
    """The split scheme's sweeps of states that are cut by rows. There can be no running cost.

    The dictionaries hold what this rank has of each of its members, by the member's number.
    """

    def __init__(self, ensemble: list[Problem], layout: Layout, ranks: Ranks) -> None:
        ensure_kernels("states cut by rows", ranks)
        problem = ensemble[0]
        self._ensemble = ensemble
        self._ranks = ranks
        row_ranks = layout.sharing_rows(ranks)
        members, _, self._columns = layout.place(problem, ranks.rank)
        with ranks.together():
            self._sweepers = {
                m: LocalSweeper(ensemble[m], ensemble[m].initial[:, self._columns], row_ranks.rank, row_ranks.size)
                for m in range(len(ensemble))[members]
            }
            is_shared = problem.target.support | ~problem.system.is_guard
            for member in ensemble:
                is_shared[member.measurement.reached_levels] = True
            self._shared_levels = np.flatnonzero(is_shared)
            numbers = Renumbering(np.where(is_shared, is_shared.cumsum() - 1, -1), len(self._shared_levels) + 1)
            self._target = problem.target.embedded(numbers)
            self._measurements = [member.measurement.renumbered(numbers) for member in ensemble]
            # Where each of this rank's levels stands among the shared ones, or −1.
            self._positions = {m: numbers.places[sweeper.levels] for m, sweeper in self._sweepers.items()}
        for sweeper in self._sweepers.values():
            sweeper.connect(row_ranks.persistent_requests, row_ranks.sum)
        energies = np.array([np.append(member.system.energies[self._shared_levels], 0) for member in ensemble])
        self._phases = np.exp(-1j * energies * problem.basis.duration)[..., None]

    def run(self, coefficients: RealArray, with_gradient: bool) -> Swept:
        began = time.monotonic()
        local_states, shared_states, guard_penalties = self._forward(coefficients)
        seconds = time.monotonic() - began
        finals = self._phases * shared_states
        costs = {GUARD: float(guard_penalties.mean())}
        if np.isfinite(finals).all():
            with self._target.sharing_failures(self._ranks):
                match, checked_fidelities = matched(self._target, self._measurements, finals)
            gradient = self._backward(coefficients, match.slopes) if with_gradient else None
            infidelity = float(1 - match.fidelities.mean())
            swept = Swept(infidelity, 1 - checked_fidelities, costs, gradient, seconds, margin=match.margin)
        else:  # The rotations of a wild trial point have overflowed.
            gradient = np.full_like(coefficients, np.nan) if with_gradient else None
            swept = Swept(math.nan, np.full(len(finals), np.nan), costs, gradient, seconds)
        return swept._replace(gathered=functools.partial(self._gathered, swept, local_states))

    def _forward(self, coefficients: RealArray) -> tuple[dict[int, ComplexArray], ComplexArray, RealArray]:
        """This rank's rows of the final states; and of every member, the shared rows and the guard term."""
        # After the shared levels come the squared norm of the others and the guard term, so one sum gives them all.
        message = np.zeros((len(self._ensemble), len(self._shared_levels) + 2, self._target.columns), np.complex128)
        local_states = {}
        for m, sweeper in self._sweepers.items():
            message[m, -1, 0] = sweeper.forward(coefficients)
            states = local_states[m] = sweeper.states
            is_shared = self._positions[m] >= 0
            message[m, self._positions[m][is_shared], self._columns] = states[is_shared]
            message[m, -2, self._columns] = np.square(np.abs(states[~is_shared])).sum(axis=0)
        abandon_if_overdue(self._ranks)
        whole = self._ranks.sum(message)
        whole[:, -2] = np.sqrt(whole[:, -2])
        return local_states, whole[:, :-1], whole[:, -1, 0].real

    def _backward(self, coefficients: RealArray, slopes: ComplexArray) -> RealArray:
        """The mean gradient (D,), from each member's derivatives of the fidelity by its shared rows."""
        sensitivities = -in_systems(self._measurements, slopes) / self._phases
        gradient = np.zeros(len(coefficients))
        for m, sweeper in self._sweepers.items():
            positions = self._positions[m]
            sensitivity = sensitivities[m, positions, self._columns]
            sensitivity[positions < 0] = 0
            gradient += sweeper.backward(coefficients, sensitivity)
        return self._ranks.sum(gradient) / len(slopes)

    def _gathered(self, swept: Swept, local_states: dict[int, ComplexArray]) -> Swept:
        """Collective. The same sweep, with the whole final states and misfits on every rank."""
        problem = self._ensemble[0]
        finals = np.zeros((len(self._ensemble), *problem.initial.shape), np.complex128)
        for m, states in local_states.items():
            levels = self._sweepers[m].levels
            finals[m, levels, self._columns] = self._ensemble[m].end_phases[levels, None] * states
        finals = self._ranks.sum(finals)
        if math.isnan(swept.infidelity):
            return swept._replace(misfits=finals, finals=finals)
        measurements = [member.measurement for member in self._ensemble]
        match, _ = matched(problem.target, measurements, finals)
        return swept._replace(misfits=in_systems(measurements, match.nearest) - finals, finals=finals)
