"""Schrödinger's equation. However its work is divided among ranks, the result is the serial one, to round-off."""

import math
import time
from collections import defaultdict

import numpy as np

from hpcqc.kernels.choice import kernel_of, make_sampled_sweeper, make_sweeper
from hpcqc.kernels.verlet.impulses import centred_nodes
from hpcqc.kernels.windows import make_mapper
from hpcqc.problem.cost import GUARD
from hpcqc.problem.dynamics import Dynamics, JacobianCost, Replay, Sweeps, Swept
from hpcqc.problem.levels import is_large
from hpcqc.problem.problem import Problem, Scheme
from hpcqc.problem.signal import Drive
from hpcqc.runtime.mpi.overdue import abandon_if_overdue
from hpcqc.runtime.mpi.partition import part
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import ComplexArray, RealArray
from hpcqc.simulation.closed.chain import Chain
from hpcqc.simulation.closed.matching import in_systems, matched
from hpcqc.simulation.closed.replay import replay_states
from hpcqc.simulation.closed.residuals import StateResiduals, state_jacobian_cost, state_residuals
from hpcqc.simulation.closed.rows import RowSweeps
from hpcqc.simulation.resources.layout import Layout
from hpcqc.simulation.resources.warm_up import ensure_compiled, ensure_impulses

_LARGEST_CONTRACTION = 0.5  # on (h/2)·‖S‖∞, which keeps the sparse kernel's iteration quick to converge


class Closed(Dynamics):
    def sweeps(self, ensemble: list[Problem], layout: tuple[int, ...], ranks: Ranks) -> Sweeps:
        parts = Layout(*layout)
        return (RowSweeps if parts.rows > 1 else StateSweeps)(ensemble, parts, ranks)

    def residuals(self, ensemble: list[Problem], ranks: Ranks, is_whole: bool) -> StateResiduals:
        return state_residuals(ensemble, ranks, is_whole)

    def jacobian_cost(self, problem: Problem, is_whole: bool = False) -> JacobianCost:
        return state_jacobian_cost(problem, is_whole)

    def default_scheme(self, problem: Problem) -> Scheme:
        return "split" if is_large(problem) else "interaction"

    def fewest_steps(self, problem: Problem, radius: float) -> float:
        """Störmer-Verlet is stable while h·ρ(H) < 2. Rotations always are, but beyond that they mean nothing."""
        system, rate = problem.system, radius
        if kernel_of(problem) == "sparse":
            largest = np.abs(system.elements.coupling) + problem.drive_sizes @ system.elements.control_sizes
            off_diagonal = np.where(system.is_diagonal, 0.0, largest)
            rate = max(rate, system.row_sums(off_diagonal).max() / _LARGEST_CONTRACTION)
        return problem.basis.duration * rate / 2

    def replay(self, problem: Problem, drive: Drive, peaks: RealArray, ranks: Ranks) -> Replay:
        return replay_states(problem, drive, peaks, ranks)


class StateSweeps:
    """States are (members, N, E)."""

    def __init__(self, ensemble: list[Problem], layout: Layout, ranks: Ranks) -> None:
        problem = self._problem = ensemble[0]
        self._ensemble, self._layout, self._ranks, self._costs = ensemble, layout, ranks, problem.running_costs
        ensure_compiled(ensemble, ranks)
        members, self._window, self._columns = layout.place(problem, ranks.rank)
        own, steps = range(len(ensemble))[members], part(problem.steps, self._window, layout.windows)
        self._nodes = centred_nodes(problem.steps, min((cost.stride(problem) for cost in self._costs), default=0))
        initial = {m: ensemble[m].initial[:, self._columns] for m in own}
        self._sampled = {m: make_sampled_sweeper(ensemble[m], initial[m], self._nodes) for m in own if self._costs}
        self._sweepers = {m: self._sampled.get(m) or make_sweeper(ensemble[m], initial[m], steps) for m in own}
        self._mappers = {m: make_mapper(ensemble[m], steps) for m in own if layout.windows > 1}
        self._in_time = layout.sharing_time(ranks)
        self._chains: dict[int, Chain] = {}
        self._phases = np.array([member.end_phases for member in ensemble])[..., None]

    def run(self, coefficients: RealArray, with_gradient: bool) -> Swept:
        """The paper's J₁ is 1 less the fidelity.

        The interaction scheme's grids are so coarse that an optimiser would drive that below zero by growing the
        norm, so there ‖U‖²/E stands for the 1.
        """
        problem, began = self._problem, time.monotonic()
        states, guard_penalties = self._forward(coefficients)
        abandon_if_overdue(self._ranks)
        seconds, finals = time.monotonic() - began, self._phases * states
        moments, costs = self._moments(), defaultdict(float, {GUARD: float(guard_penalties.mean())})
        for cost, own in zip(self._costs, moments, strict=True):
            costs[cost.name] += float(np.mean([cost.value(problem, one) for one in own]))

        norms, growth = np.ones(len(finals)), 0.0
        if problem.scheme == "interaction":
            norms, growth = np.square(np.abs(finals)).sum(axis=(1, 2)) / problem.columns, 2 / problem.columns
        if not np.isfinite(norms + finals.sum(axis=(1, 2))).all():  # A wild trial point has overflowed.
            gradient = np.full_like(coefficients, np.nan) if with_gradient else None
            return Swept(math.nan, np.nan * norms, dict(costs), gradient, seconds, finals, finals=finals)
        measurements = [one.measurement for one in self._ensemble]
        match, as_checked = matched(problem.target, measurements, finals)

        gradient = None
        if with_gradient:
            sensitivities = (growth * finals - in_systems(measurements, match.slopes)) / self._phases
            gradient = self._backward(coefficients, sensitivities, moments) / len(finals)
        infidelity, misfits = float((norms - match.fidelities).mean()), in_systems(measurements, match.nearest) - finals
        by_member = norms - as_checked
        return Swept(infidelity, by_member, dict(costs), gradient, seconds, misfits, match.margin, finals)

    def _forward(self, coefficients: RealArray) -> tuple[ComplexArray, RealArray]:
        """The final states in the scheme's own picture, and each member's guard term, whole on every rank."""
        levels, count = self._problem.initial.shape
        shared = np.zeros((len(self._ensemble), levels + 1, count), np.complex128)
        if self._layout.windows > 1:
            for m, mapper in self._mappers.items():
                initial = self._ensemble[m].initial[:, self._columns]
                chain = self._chains[m] = Chain(mapper.transfer_and_guard(coefficients), initial, self._in_time)
                shared[m, -1, 0] = chain.guard_penalty
                shared[m, :-1, self._columns] = chain.states if self._window == self._layout.windows - 1 else 0
        else:
            for m, sweeper in self._sweepers.items():
                shared[m, -1, 0] = sweeper.forward(coefficients)
                shared[m, :-1, self._columns] = sweeper.states
        whole = np.asarray(self._ranks.sum(shared), np.complex128)
        return whole[:, :-1], whole[:, -1, 0].real

    def _moments(self) -> list[ComplexArray]:
        """For each running cost, (members, k, nodes) over all the columns."""
        found = []
        for cost in self._costs:
            none = cost.moments(np.zeros((self._problem.system.levels, len(self._nodes), 0), complex))
            own = [
                cost.moments(self._sampled[m].seen) if m in self._sampled else none for m in range(len(self._phases))
            ]
            found.append(self._ranks.sum(np.array(own, np.complex128)))
        return found

    def _backward(self, coefficients: RealArray, sensitivities: ComplexArray, moments: list[ComplexArray]) -> RealArray:
        """The gradient (D,), summed over the members."""
        if self._costs:  # Newton steps never get here, and so need not wait for this.
            ensure_impulses(self._ensemble, self._ranks)
        for m, sampled in self._sampled.items():
            pairs = zip(self._costs, moments, strict=True)
            sampled.slopes = np.sum([cost.slopes(self._problem, sampled.seen, own[m]) for cost, own in pairs], axis=0)
        gradient = np.zeros(len(coefficients))
        for m, sweeper in self._sweepers.items():
            sensitivity = sensitivities[m][:, self._columns]
            if chain := self._chains.get(m):
                sweeper.states, sensitivity = chain.states, chain.sensitivity(sensitivity)
            gradient += sweeper.backward(coefficients, sensitivity)
        return self._ranks.sum(gradient)
