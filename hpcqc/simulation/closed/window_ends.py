"""The costates at the end of each rank's window of time, from which it steps them back for its part of a Jacobian."""

from dataclasses import replace

import numpy as np

from hpcqc.kernels.jacobian.costates import CostateJacobian
from hpcqc.kernels.split.sweeper import CostateSweeper
from hpcqc.problem.problem import Problem
from hpcqc.runtime.mpi.partition import part
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import ComplexArray, RealArray

MOST_LONE = 3  # ranks. More find where their windows begin by mapping them, if they have N columns anyway.


class WindowEnds:
    """Collective. Each rank takes a share of the K costates through all the windows, or N through its own."""

    def __init__(self, problem: Problem, jacobian: CostateJacobian, costates: int, ranks: Ranks) -> None:
        problem, self._ranks = replace(problem, scheme="split"), ranks
        self._phases, self._steps = (
            problem.end_phases[:, None],
            [*ranks.allgather(jacobian.first_step), problem.steps + 1],
        )
        jacobian.end_step = self._steps[ranks.rank + 1]
        self._maps = costates == problem.system.levels and ranks.size > MOST_LONE
        self._widths = [len(range(costates)[part(costates, rank, ranks.size)]) for rank in range(ranks.size)]
        if ranks.size > 1:
            self._sweeper = CostateSweeper(problem, costates if self._maps else self._widths[ranks.rank])

    def frame(self, coefficients: RealArray, final: ComplexArray) -> ComplexArray:
        """(N, K) in the interaction picture, from Φ(T) in the system's frame."""
        final = final / self._phases
        if self._ranks.size == 1:
            return final
        return (self._by_maps if self._maps else self._by_columns)(coefficients, final)

    def _by_maps(self, coefficients: RealArray, final: ComplexArray) -> ComplexArray:
        ranks = self._ranks
        self._sweeper.begin(np.eye(len(final), dtype=np.complex128), self._steps[ranks.rank + 1])
        inverse = self._sweeper.states_before(coefficients, self._steps[ranks.rank])[:, : len(final)]
        after = ranks.shifted(ranks.scan(inverse, np.matmul, sense=-1) @ final, -1)
        return final if after is None else after

    def _by_columns(self, coefficients: RealArray, final: ComplexArray) -> ComplexArray:
        ranks, own = self._ranks, final[:, self._ranks.share(final.shape[1])]
        sent = np.empty((ranks.size, *own.T.shape), np.complex64)
        if own.size:
            self._sweeper.begin(own, self._steps[-1])
            for rank in reversed(range(ranks.size)):
                sent[rank] = self._sweeper.states_before(coefficients, self._steps[rank + 1]).T[: own.shape[1]]
        counts = [2 * len(final) * width for width in self._widths]
        received = ranks.redistribute(sent.view(np.float32).ravel(), [2 * own.size] * ranks.size, counts)
        return np.asarray(received.view(np.complex64).reshape(-1, len(final)).T, complex)
