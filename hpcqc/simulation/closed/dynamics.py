"""Schrödinger's equation. However its work is divided among ranks, the result is the serial one, to round-off."""

import math
import time

import numpy as np

from hpcqc.kernels.choice import kernel_of, make_sampled_sweeper, make_sweeper
from hpcqc.kernels.split.sweeper import SplitSweeper
from hpcqc.kernels.verlet.impulses import centred_nodes
from hpcqc.kernels.verlet.sweeper import Sweeper
from hpcqc.kernels.windows import make_mapper
from hpcqc.problem.cost import GUARD, RunningCost
from hpcqc.problem.dynamics import Dynamics, JacobianCost, Replay, Sweeps, Swept
from hpcqc.problem.levels import is_large
from hpcqc.problem.problem import Problem, Scheme
from hpcqc.problem.signal import Drive
from hpcqc.runtime.mpi.overdue import abandon_if_overdue
from hpcqc.runtime.mpi.partition import part
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import ComplexArray, RealArray
from hpcqc.simulation.closed.matching import in_systems, matched
from hpcqc.simulation.closed.replay import replay_states
from hpcqc.simulation.closed.residuals import StateResiduals, state_jacobian_cost, state_residuals
from hpcqc.simulation.closed.rows import RowSweeps
from hpcqc.simulation.closed.windows import WindowScan
from hpcqc.simulation.resources.layout import Layout
from hpcqc.simulation.resources.warm_up import ensure_compiled, ensure_impulses

_LARGEST_CONTRACTION = 0.5  # on (h/2)·‖S‖∞, which keeps the sparse kernel's iteration quick to converge


class Closed(Dynamics):
    """The dynamics of a system without losses: iψ' = H(t)ψ."""

    def sweeps(self, ensemble: list[Problem], layout: tuple[int, ...], ranks: Ranks) -> Sweeps:
        parts = Layout(*layout)
        if parts.rows > 1:
            return RowSweeps(ensemble, parts, ranks)
        return StateSweeps(ensemble, parts, ranks)

    def residuals(self, ensemble: list[Problem], ranks: Ranks, is_whole: bool) -> StateResiduals:
        return state_residuals(ensemble, ranks, is_whole)

    def jacobian_cost(self, problem: Problem, is_whole: bool = False) -> JacobianCost:
        return state_jacobian_cost(problem, is_whole)

    def default_scheme(self, problem: Problem) -> Scheme:
        """A flux turns the levels by hundreds of radians, which rotations do all but exactly, and Verlet does not."""
        return "split" if is_large(problem) or problem.system.curves else "interaction"

    def fewest_steps(self, problem: Problem, radius: float) -> float:
        """Störmer-Verlet is stable while h·ρ(H) < 2. Rotations always are, but beyond that they mean nothing."""
        system = problem.system
        rate = radius
        if kernel_of(problem) == "sparse":
            largest = np.abs(system.elements.coupling) + problem.drive_sizes @ system.elements.control_sizes
            off_diagonal = np.where(system.is_diagonal, 0.0, largest)
            rate = max(rate, system.row_sums(off_diagonal).max() / _LARGEST_CONTRACTION)
        return problem.basis.duration * rate / 2

    def replay(self, problem: Problem, drive: Drive, peaks: RealArray, ranks: Ranks) -> Replay:
        return replay_states(problem, drive, peaks, ranks)


class StateSweeps:
    """The sweeps of whole states. Ranks share out the members, the windows of time and the columns.

    The dictionaries hold what this rank has of each of its members, by the member's number.
    """

    def __init__(self, ensemble: list[Problem], layout: Layout, ranks: Ranks) -> None:
        ensure_compiled(ensemble, ranks)
        problem = ensemble[0]
        self._problem = problem
        self._ensemble = ensemble
        self._layout = layout
        self._ranks = ranks
        self._costs = problem.running_costs
        self._phases = np.array([member.end_phases for member in ensemble])[..., None]
        self._nodes = centred_nodes(problem.steps, min((cost.stride(problem) for cost in self._costs), default=0))

        members, self._window, self._columns = layout.place(problem, ranks.rank)
        steps = part(problem.steps, self._window, layout.windows)
        local = {m: ensemble[m] for m in range(len(ensemble))[members]}
        self._initial = {m: member.initial[:, self._columns] for m, member in local.items()}
        self._sampled = {}
        self._sweepers: dict[int, Sweeper | SplitSweeper] = {}
        self._mappers = {}
        for m, member in local.items():
            if self._costs:
                self._sampled[m] = make_sampled_sweeper(member, self._initial[m], self._nodes)
                self._sweepers[m] = self._sampled[m]
            else:
                self._sweepers[m] = make_sweeper(member, self._initial[m], steps)
            if layout.windows > 1:
                self._mappers[m] = make_mapper(member, steps)
        self._window_ranks = layout.sharing_time(ranks)
        self._scans: dict[int, WindowScan] = {}

    def run(self, coefficients: RealArray, with_gradient: bool) -> Swept:
        """Collective. The infidelity is the paper's J₁, which is 1 less the fidelity.

        The interaction scheme's grids are so coarse that an optimiser would drive that below zero by growing the
        norm, so there ‖U‖²/E stands for the 1.
        """
        problem = self._problem
        began = time.monotonic()
        states, guard_penalties = self._forward(coefficients)
        abandon_if_overdue(self._ranks)
        seconds = time.monotonic() - began
        finals = self._phases * states

        moments = [self._moments(cost) for cost in self._costs]
        costs = {GUARD: float(guard_penalties.mean())}
        for cost, by_member in zip(self._costs, moments, strict=True):
            mean = float(np.mean([cost.value(problem, member_moments) for member_moments in by_member]))
            costs[cost.name] = costs.get(cost.name, 0.0) + mean

        norms = np.ones(len(finals))
        norm_slope = 0.0  # The norms' derivatives are this times the states.
        if problem.scheme == "interaction":
            norms = np.square(np.abs(finals)).sum(axis=(1, 2)) / problem.columns
            norm_slope = 2 / problem.columns
        if not np.isfinite(norms + finals.sum(axis=(1, 2))).all():  # A wild trial point has overflowed.
            gradient = np.full_like(coefficients, np.nan) if with_gradient else None
            return Swept(math.nan, np.full(len(finals), np.nan), costs, gradient, seconds, finals, finals=finals)

        measurements = [member.measurement for member in self._ensemble]
        with problem.target.sharing_failures(self._ranks):
            match, checked_fidelities = matched(problem.target, measurements, finals)
        gradient = None
        if with_gradient:
            sensitivities = (norm_slope * finals - in_systems(measurements, match.slopes)) / self._phases
            gradient = self._backward(coefficients, sensitivities, moments) / len(finals)
        return Swept(
            infidelity=float((norms - match.fidelities).mean()),
            by_member=norms - checked_fidelities,
            costs=costs,
            gradient=gradient,
            seconds=seconds,
            misfits=in_systems(measurements, match.nearest) - finals,
            margin=match.margin,
            finals=finals,
        )

    def _forward(self, coefficients: RealArray) -> tuple[ComplexArray, RealArray]:
        """The final states (members, N, E) in the scheme's own picture, and each member's guard term, on every rank."""
        levels, columns = self._problem.initial.shape
        # The guard terms travel in one more row, so that a single sum over the ranks gives both.
        message = np.zeros((len(self._ensemble), levels + 1, columns), np.complex128)
        states, guard_penalties = message[:, :-1], message[:, -1, 0]
        if self._layout.windows > 1:
            for m, mapper in self._mappers.items():
                scan = WindowScan(mapper.transfer_and_guard(coefficients), self._initial[m], self._window_ranks)
                self._scans[m] = scan
                guard_penalties[m] = scan.guard_penalty
                if self._window == self._layout.windows - 1:
                    states[m, :, self._columns] = scan.states
        else:
            for m, sweeper in self._sweepers.items():
                guard_penalties[m] = sweeper.forward(coefficients)
                states[m, :, self._columns] = sweeper.states
        whole = np.asarray(self._ranks.sum(message), np.complex128)
        return whole[:, :-1], whole[:, -1, 0].real

    def _moments(self, cost: RunningCost) -> ComplexArray:
        """A running cost's moments (members, k, nodes), summed over all the columns."""
        zeros = cost.moments(np.zeros((self._problem.system.levels, len(self._nodes), 0), complex))
        moments = np.zeros((len(self._ensemble), *zeros.shape), np.complex128)
        for m, sweeper in self._sampled.items():
            moments[m] = cost.moments(sweeper.seen)
        return self._ranks.sum(moments)

    def _backward(self, coefficients: RealArray, sensitivities: ComplexArray, moments: list[ComplexArray]) -> RealArray:
        """The gradient (D,), summed over the members."""
        if self._costs:  # Newton steps never get here, and so need not wait for this.
            ensure_impulses(self._ensemble, self._ranks)
        for m, sampled in self._sampled.items():
            slopes = [
                cost.slopes(self._problem, sampled.seen, by_member[m])
                for cost, by_member in zip(self._costs, moments, strict=True)
            ]
            sampled.slopes = np.sum(slopes, axis=0)
        gradient = np.zeros(len(coefficients))
        for m, sweeper in self._sweepers.items():
            sensitivity = sensitivities[m][:, self._columns]
            if m in self._scans:
                sweeper.states = self._scans[m].states
                sensitivity = self._scans[m].sensitivity(sensitivity)
            gradient += sweeper.backward(coefficients, sensitivity)
        return self._ranks.sum(gradient)
