"""Joins the windows of time that the ranks step through, one each: for a gradient, and for a Jacobian."""

from dataclasses import replace

import numpy as np

from hpcqc.kernels.jacobian.costates import CostateJacobian
from hpcqc.kernels.split.sweeper import CostateSweeper
from hpcqc.kernels.windows import as_complex, as_real, composed
from hpcqc.problem.problem import Problem
from hpcqc.runtime.mpi.partition import part
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import ComplexArray, RealArray

MOST_RANKS_WITHOUT_SCAN = 3  # More reach their windows sooner by a scan of the windows' maps than by sweeping there.


class WindowScan:
    """Some columns' `states` at the end of this rank's window, and that window's `guard_penalty`.

    Collective. No rank sees another's matrices, except within the log₂(windows) products of a scan.
    """

    def __init__(self, maps: RealArray, initial: ComplexArray, ranks: Ranks) -> None:
        """The maps (2, 2N, 2N) are this window's P and G. The states (N, columns) are those at time 0."""
        self._ranks = ranks
        self._transfer, guard_form = maps
        ends = ranks.scan(self._transfer, composed) @ as_real(initial)
        starts = ranks.shifted(ends, 1)
        if starts is None:
            starts = as_real(initial)
        self._forcing = 2 * guard_form @ starts
        self.states = as_complex(ends)
        self.guard_penalty = float(np.vdot(starts, self._forcing)) / 2

    def sensitivity(self, final: ComplexArray) -> ComplexArray:
        """The objective's derivatives by the states at this window's end, from those at T."""
        size = len(self._transfer)
        from_end = self._ranks.scan(np.hstack([self._transfer.T, self._forcing]), composed, sense=-1)
        at_start = from_end[:, :size] @ as_real(final) + from_end[:, size:]
        at_end = self._ranks.shifted(at_start, -1)
        return final if at_end is None else as_complex(at_end)


class WindowEnds:
    """Finds the costates at the end of this rank's window, from where it steps them back for its part of a Jacobian.

    Collective. Each rank takes a share of the K costates through all the windows; or if K = N and the ranks are many,
    it maps its own window.
    """

    def __init__(self, problem: Problem, jacobian: CostateJacobian, costates: int, ranks: Ranks) -> None:
        problem = replace(problem, scheme="split")
        self._ranks = ranks
        self._phases = problem.end_phases[:, None]
        self._edges = [*ranks.allgather(jacobian.first_step), problem.steps + 1]  # the steps between the windows
        jacobian.end_step = self._edges[ranks.rank + 1]
        self._scans = costates == problem.system.levels and ranks.size > MOST_RANKS_WITHOUT_SCAN
        self._widths = [len(range(costates)[part(costates, rank, ranks.size)]) for rank in range(ranks.size)]
        if ranks.size > 1:
            self._sweeper = CostateSweeper(problem, costates if self._scans else self._widths[ranks.rank])

    def frame(self, coefficients: RealArray, final: ComplexArray) -> ComplexArray:
        """Φ (N, K) at this window's end in the interaction picture, from Φ(T) in the system's frame."""
        final = final / self._phases
        if self._ranks.size == 1:
            return final
        if self._scans:
            return self._by_scan(coefficients, final)
        return self._by_columns(coefficients, final)

    def _by_scan(self, coefficients: RealArray, final: ComplexArray) -> ComplexArray:
        ranks = self._ranks
        self._sweeper.begin(np.eye(len(final), dtype=np.complex128), self._edges[ranks.rank + 1])
        inverse = self._sweeper.states_before(coefficients, self._edges[ranks.rank])[:, : len(final)]
        at_start = ranks.scan(inverse, np.matmul, sense=-1) @ final
        at_end = ranks.shifted(at_start, -1)
        return final if at_end is None else at_end

    def _by_columns(self, coefficients: RealArray, final: ComplexArray) -> ComplexArray:
        ranks = self._ranks
        share = final[:, ranks.share(final.shape[1])]
        levels, width = share.shape
        sent = np.empty((ranks.size, width, levels), np.complex64)
        if width:
            self._sweeper.begin(share, self._edges[-1])
            for rank in reversed(range(ranks.size)):
                sent[rank] = self._sweeper.states_before(coefficients, self._edges[rank + 1]).T[:width]
        sent_floats = [2 * levels * width] * ranks.size
        received_floats = [2 * levels * other_width for other_width in self._widths]
        received = ranks.redistribute(sent.view(np.float32).ravel(), sent_floats, received_floats)
        return np.asarray(received.view(np.complex64).reshape(-1, levels).T, complex)
