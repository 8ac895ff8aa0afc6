"""The dynamics whose search sweeps density matrices under the full Lindblad equation.

The infidelity is linear in them, so each matrix is swept forwards and back independently of the others.
"""

import time
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np

from hpcqc.kernels.density.meeting import windows_of
from hpcqc.kernels.density.sweeper import LindbladSweeper
from hpcqc.model.operators.decoherence import Decoherence
from hpcqc.model.operators.dyads import Dyads
from hpcqc.problem.cost import GUARD
from hpcqc.problem.dynamics import JacobianCost, Swept, largest_of
from hpcqc.problem.problem import Problem
from hpcqc.runtime.mpi.overdue import abandon_if_overdue, is_overdue
from hpcqc.runtime.mpi.partition import part
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import RealArray
from hpcqc.simulation.open.dynamics import Open
from hpcqc.simulation.open.neighbours import Neighbours
from hpcqc.simulation.open.replay import channel_infidelities, replayed_pairs
from hpcqc.simulation.open.residuals import OpenResiduals, open_jacobian_cost
from hpcqc.simulation.resources.layout import Layout
from hpcqc.simulation.resources.warm_up import ensure_kernels


class Lindblad(Open):
    def sweeps(self, ensemble: list[Problem], layout: tuple[int, ...], ranks: Ranks) -> "DensitySweeps":
        return DensitySweeps(ensemble, self.decoherence, Layout(*layout), ranks)

    def residuals(self, ensemble: list[Problem], ranks: Ranks, is_whole: bool) -> OpenResiduals:
        return OpenResiduals(ensemble[0], ranks)

    def jacobian_cost(self, problem: Problem, is_whole: bool = False) -> JacobianCost:
        return open_jacobian_cost(problem)

    def fewest_steps(self, problem: Problem, radius: float) -> float:
        """Return Runge-Kutta's limit of stability, for a commutator and the jumps."""
        return problem.basis.duration * (radius + self.fastest_decay / 2)

    def swept_columns(self, problem: Problem) -> int:
        return problem.target.probe_count

    def column_width(self, problem: Problem) -> int:
        return 2 * problem.system.levels

    def layout(self, problem: Problem, ranks: int) -> Layout:
        return self.plan(problem).for_gradients(ranks)

    def gain(self, problem: Problem, layout: tuple[int, ...]) -> float:
        plan = self.plan(problem)
        return plan.gradient_time(Layout()) / plan.gradient_time(Layout(*layout))

    def bytes(self, problem: Problem, ranks: int = 1) -> float:
        plan = self.plan(problem)
        return plan.bytes(plan.for_gradients(ranks))

    def stated(self) -> dict[str, Any]:
        return {"objective.decoherence": "full"}


class Probe(NamedTuple):
    """A matrix to sweep. It adds tr(measure·ρ(T)) to the infidelity, and its guard term counts with a share."""

    initial: Dyads  # ρ(0)
    measure: Dyads
    guard_share: float = 0.0

    @classmethod
    def of(cls, problem: Problem, number: int) -> Self:
        """Return one of the target's probes."""
        matrix, weight = problem.target.probe(number)
        guard_share = weight * np.trace(matrix).real
        fidelity = problem.measurement.dyads(problem.target.measure(matrix))
        # tr ρ stands for the 1 in the infidelity, or an optimiser would gain where a coarse grid grows the trace.
        measure = Dyads(-weight * fidelity.kets, fidelity.bras, guard_share / problem.columns)
        return cls(Dyads(problem.initial @ matrix, problem.initial), measure, guard_share)


class _LocalSweepers:
    """This rank's sweepers, one for each of its members of the ensemble.

    They take each matrix together with the ranks that have its other time windows and submatrices, so every method is
    collective among those, and a figure is this rank's share of a sum.
    """

    def __init__(self, problems: list[Problem], decoherence: Decoherence, layout: Layout, ranks: Ranks) -> None:
        ensure_kernels("Lindblad's equation", ranks)
        self._steps = problems[0].steps
        self._time_ranks = layout.sharing_time(ranks)
        self._row_ranks = layout.sharing_rows(ranks)
        self._column_part = ranks.rank // layout.rows % layout.columns
        self._column_parts = layout.columns
        neighbours = Neighbours(problems[0], self._row_ranks)
        member_part = ranks.rank // (layout.ranks // layout.members)
        members = range(len(problems))[part(len(problems), member_part, layout.members)]
        with ranks.together():
            self.by_member = {
                member: LindbladSweeper(problems[member], decoherence, neighbours.submatrices) for member in members
            }
        for sweeper in self.by_member.values():
            sweeper.connect(neighbours.connect, self._row_ranks.sum)

    def share(self, count: int) -> Iterator[int]:
        """Yield this rank's numbers of so many matrices, until the work is overdue for any rank that shares them."""
        for number in range(count)[part(count, self._column_part, self._column_parts)]:
            if is_overdue(lambda flag: self._time_ranks.sum(self._row_ranks.sum(flag))):
                return
            yield number

    def figures(self, sweeper: LindbladSweeper, probe: Probe) -> tuple[float, float]:
        """Return the probe's overlap and its guard term.

        With several windows, the first brings the state to a meeting. The overlap and the rest of the guard term each
        need a costate there. The second window brings the overlap's, and the guard's too unless there is a third.
        """
        initial = sweeper.packed(probe.initial)
        measure = sweeper.packed(probe.measure)
        guard = sweeper.guard(probe.guard_share)
        window, windows = self._time_ranks.rank, self._time_ranks.size
        if windows == 1:
            return sweeper.overlap(initial, measure, guard)

        has_guard = bool(probe.guard_share) and sweeper.has_guard
        one_rank_has_both_costates = has_guard and windows == 2
        meeting = self._steps * 2 // 3 if one_rank_has_both_costates else self._steps // 2
        if window == 0:
            state, penalty = sweeper.state_at(meeting, initial, guard)
            self._time_ranks.sum(state)
            return 0.0, penalty

        measure_costate = guard_costate = None
        if window == 1:
            measure_costate = sweeper.costate_at(meeting, measure).copy()
        if has_guard and window == min(2, windows - 1):
            guard_costate = sweeper.costate_at(meeting, 0.0, guard)
        state = self._time_ranks.sum(np.zeros_like(initial))
        overlap = 0.0 if measure_costate is None else float(np.vdot(measure_costate, state))
        penalty = 0.0 if guard_costate is None else float(np.vdot(guard_costate, state))
        return overlap, penalty

    def figures_and_gradient(self, sweeper: LindbladSweeper, probe: Probe) -> tuple[float, float]:
        """Return the probe's overlap and its guard term, and add their derivatives to the sweeper's gradient."""
        initial = sweeper.packed(probe.initial)
        measure = sweeper.packed(probe.measure)
        guard = sweeper.guard(probe.guard_share)
        windows = self._time_ranks.size
        if windows == 1:
            return sweeper.pair(initial, measure, guard)
        pairing_sweeps = sweeper.checkpointing.pairing_sweeps(self._steps, windows)
        window = windows_of(self._steps, windows, pairing_sweeps)[self._time_ranks.rank]
        side = 0 if window.is_before_meeting else 1

        def meet(matrix: RealArray) -> RealArray:
            by_side = np.zeros((2, *matrix.shape))
            if window.touches_meeting:
                by_side[side] = matrix
            return np.asarray(self._time_ranks.sum(by_side)[1 - side])

        return sweeper.pair_in_window(window, initial, measure, guard, meet)


class DensitySweeps:
    """The infidelity, the guard term and their gradient for an ensemble, from sweeps of its probes."""

    def __init__(self, ensemble: list[Problem], decoherence: Decoherence, layout: Layout, ranks: Ranks) -> None:
        self._ensemble = ensemble
        self._ranks = ranks
        self._sweepers = _LocalSweepers(ensemble, decoherence, layout, ranks)
        # How many times as long a gradient takes as the figures alone.
        self._gradient_cost = 4 if layout.windows == 1 else 2.5

    def run(self, coefficients: RealArray, with_gradient: bool) -> Swept:
        began = time.monotonic()
        figures = np.zeros((2, len(self._ensemble)))
        local_gradient = np.zeros(len(coefficients))
        sweep = self._sweepers.figures_and_gradient if with_gradient else self._sweepers.figures
        for member, sweeper in self._sweepers.by_member.items():
            problem = self._ensemble[member]
            sweeper.load(coefficients)
            for number in self._sweepers.share(problem.target.probe_count):
                figures[:, member] += sweep(sweeper, Probe.of(problem, number))
            if with_gradient:
                local_gradient += sweeper.gradient()

        infidelities, guard_penalties = self._ranks.sum(figures)
        seconds = time.monotonic() - began
        gradient = None
        if with_gradient:
            seconds /= self._gradient_cost
            gradient = self._ranks.sum(local_gradient) / len(self._ensemble)
        costs = {GUARD: float(guard_penalties.mean())}
        return Swept(
            float(infidelities.mean()), infidelities, costs, gradient, seconds, coefficients=coefficients.copy()
        )


def swept_largest(problem: Problem, coefficients: RealArray, ranks: Ranks) -> float:
    """Return what a replay's `largest` would be, from sweeps on the problem's own grid. Collective.

    That takes a tenth of a replay's time. Where the matrices have one measure, its costate at t = 0 serves them all.
    """
    dynamics = problem.dynamics
    assert isinstance(dynamics, Open)
    count = problem.target.replayed_count
    has_common_measure = problem.target.common_measure is not None
    plan = dynamics.plan(problem)
    sweeps = 1 if has_common_measure else count
    layout = ranks.on_root(lambda: plan.for_overlaps(sweeps, ranks.size, can_meet=not has_common_measure))
    sweepers = _LocalSweepers([problem], dynamics.decoherence, layout, ranks)

    overlaps = np.zeros(count)
    for sweeper in sweepers.by_member.values():  # An idle rank has none.
        sweeper.load(coefficients)
        costate = None
        for number in sweepers.share(count):
            [(initial, measure)] = replayed_pairs(problem, np.array([number]))
            if has_common_measure:
                if costate is None:
                    costate = sweeper.costate_at(0, sweeper.packed(measure))
                overlaps[number] = np.vdot(costate, sweeper.packed(initial))
            else:
                overlaps[number], _ = sweepers.figures(sweeper, Probe(initial, measure))
    abandon_if_overdue(ranks)
    return largest_of(*channel_infidelities(problem, ranks.sum(overlaps)))
