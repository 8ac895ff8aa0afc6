"""The search sweeps density matrices. The infidelity is linear in them, so each goes there and back alone."""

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

_SWEEPS_IN_A_GRADIENT, _IN_WINDOWS = 4, 2.5  # times as long as the figures alone


class Lindblad(Open):
    def sweeps(self, ensemble: list[Problem], layout: tuple[int, ...], ranks: Ranks) -> "DensitySweeps":
        return DensitySweeps(ensemble, self.decoherence, Layout(*layout), ranks)

    def residuals(self, ensemble: list[Problem], ranks: Ranks, is_whole: bool) -> OpenResiduals:
        return OpenResiduals(ensemble[0], ranks)

    def jacobian_cost(self, problem: Problem, is_whole: bool = False) -> JacobianCost:
        return open_jacobian_cost(problem)

    def fewest_steps(self, problem: Problem, radius: float) -> float:
        """Runge-Kutta's limit, on a commutator and the jumps."""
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
    """Its part of the infidelity is tr(measure·ρ(T))."""

    initial: Dyads  # ρ(0)
    measure: Dyads
    guard_share: float = 0.0

    @classmethod
    def of(cls, problem: Problem, number: int) -> Self:
        """tr ρ stands for the 1 in the infidelity, or an optimiser would gain by a coarse grid's growing the trace."""
        matrix, count = problem.target.probe(number)
        share, fidelity = count * np.trace(matrix).real, problem.measurement.dyads(problem.target.measure(matrix))
        measure = Dyads(-count * fidelity.kets, fidelity.bras, share / problem.columns)
        return cls(Dyads(problem.initial @ matrix, problem.initial), measure, share)


class _Sweepers:
    """This rank's, which take each matrix together with other windows and panels, and give their share of a figure."""

    def __init__(self, problems: list[Problem], decoherence: Decoherence, layout: Layout, ranks: Ranks) -> None:
        """Collective, as their sweeps are."""
        ensure_kernels("Lindblad's equation", ranks)
        self._time, self._steps = layout.sharing_time(ranks), problems[0].steps
        neighbours = Neighbours(problems[0], layout.sharing_rows(ranks))
        self._rows = neighbours.ranks
        own = part(len(problems), ranks.rank // (layout.ranks // layout.members), layout.members)
        with ranks.together():
            self.by_member = {
                m: LindbladSweeper(problems[m], decoherence, neighbours.panels) for m in range(len(problems))[own]
            }
        for sweeper in self.by_member.values():
            sweeper.connect(neighbours.connect, neighbours.ranks.sum)
        self._column = ranks.rank // layout.rows % layout.columns, layout.columns

    def share(self, count: int) -> Iterator[int]:
        """Its own of so many matrices, until the work is overdue for any rank that sweeps them too."""
        for number in range(count)[part(count, *self._column)]:
            if is_overdue(lambda flag: self._time.sum(self._rows.sum(flag))):
                return
            yield number

    def figures(self, sweeper: LindbladSweeper, probe: Probe) -> tuple[float, float]:
        """The probe's overlap and its guard term. Away from the state, each takes a costate of its own."""
        initial, measure = sweeper.packed(probe.initial), sweeper.packed(probe.measure)
        guard, (window, windows) = sweeper.guard(probe.guard_share), (self._time.rank, self._time.size)
        if windows == 1:
            return sweeper.overlap(initial, measure, guard)
        costates = 1 + bool(probe.guard_share and sweeper.has_guard)
        meeting = self._steps * 2 // 3 if costates == windows else self._steps // 2
        if window == 0:
            state, penalty = sweeper.state_at(meeting, initial, guard)
            self._time.sum(state)
            return 0.0, penalty
        by_measure = sweeper.costate_at(meeting, measure).copy() if window == 1 else None
        by_guard = sweeper.costate_at(meeting, 0.0, guard) if costates == 2 and window == min(2, windows - 1) else None
        state = self._time.sum(np.zeros_like(initial))
        overlap, penalty = (0.0 if one is None else float(np.vdot(one, state)) for one in (by_measure, by_guard))
        return overlap, penalty

    def paired_figures(self, sweeper: LindbladSweeper, probe: Probe) -> tuple[float, float]:
        """The same, and their slopes are added to the sweeper's gradient."""
        given = sweeper.packed(probe.initial), sweeper.packed(probe.measure), sweeper.guard(probe.guard_share)
        if (windows := self._time.size) == 1:
            return sweeper.pair(*given)
        window = windows_of(self._steps, windows, sweeper.recursion.pairing(self._steps, windows))[self._time.rank]

        def meet(own: RealArray) -> RealArray:
            both = np.zeros((2, *own.shape))
            if window.is_inner:
                both[int(window.is_early)] = own
            return np.asarray(self._time.sum(both)[int(not window.is_early)])

        return sweeper.pair_in(window, *given, meet)


class DensitySweeps:
    def __init__(self, ensemble: list[Problem], decoherence: Decoherence, layout: Layout, ranks: Ranks) -> None:
        self._ensemble, self._ranks, self._sweepers = ensemble, ranks, _Sweepers(ensemble, decoherence, layout, ranks)
        self._sweeps_in_a_gradient = _SWEEPS_IN_A_GRADIENT if layout.windows == 1 else _IN_WINDOWS

    def run(self, coefficients: RealArray, with_gradient: bool) -> Swept:
        figures, total, began = np.zeros((2, len(self._ensemble))), np.zeros(len(coefficients)), time.monotonic()
        sweep = self._sweepers.paired_figures if with_gradient else self._sweepers.figures
        for m, sweeper in self._sweepers.by_member.items():
            sweeper.load(coefficients)
            for number in self._sweepers.share(self._ensemble[m].target.probe_count):
                figures[:, m] += sweep(sweeper, Probe.of(self._ensemble[m], number))
            if with_gradient:
                total += sweeper.gradient()
        infidelities, guard_penalties = self._ranks.sum(figures)
        seconds = (time.monotonic() - began) / (self._sweeps_in_a_gradient if with_gradient else 1)
        mean = self._ranks.sum(total) / len(self._ensemble) if with_gradient else None
        costs = {GUARD: float(guard_penalties.mean())}
        return Swept(float(infidelities.mean()), infidelities, costs, mean, seconds, coefficients=coefficients.copy())


def swept_largest(problem: Problem, coefficients: RealArray, ranks: Ranks) -> float:
    """Collective. A replay's `largest`, on the problem's own grid, which takes a tenth of the time.

    Where the matrices have one measure, its costate at the start serves them all.
    """
    dynamics = problem.dynamics
    assert isinstance(dynamics, Open)
    overlaps, is_common = np.zeros(total := problem.target.replayed_count), problem.target.common_measure is not None
    plan = dynamics.plan(problem)
    layout = ranks.on_root(lambda: plan.for_overlaps(1 if is_common else total, ranks.size, can_meet=not is_common))
    sweepers = _Sweepers([problem], dynamics.decoherence, layout, ranks)
    for sweeper in sweepers.by_member.values():
        sweeper.load(coefficients)
        costate = None
        for number in sweepers.share(total):
            probe = Probe(*replayed_pairs(problem, np.array([number]))[0])
            if is_common:
                costate = sweeper.costate_at(0, sweeper.packed(probe.measure)) if costate is None else costate
                overlaps[number] = np.vdot(costate, sweeper.packed(probe.initial))
            else:
                overlaps[number] = sweepers.figures(sweeper, probe)[0]
    abandon_if_overdue(ranks)
    return largest_of(*channel_infidelities(problem, ranks.sum(overlaps)))
