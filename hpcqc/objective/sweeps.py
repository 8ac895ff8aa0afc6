"""The sweeps of an ensemble, divided among ranks by a layout. The result is the serial one, to round-off."""

import numpy as np

from hpcqc.cluster.ranks import Ranks, part
from hpcqc.model.problem import Problem
from hpcqc.objective.layout import Layout
from hpcqc.objective.warm_up import ensure_kernels
from hpcqc.sweep.loss import LossySweeper, loss_nodes, loss_of
from hpcqc.sweep.sweeper import Sweeper
from hpcqc.sweep.windows import Chain, Mapper
from hpcqc.units import ComplexArray, RealArray


class SplitSweeps:
    """Every method is collective. States are (members, N, E), in the scheme's own picture."""

    _sweeper = Sweeper

    def __init__(self, ensemble: list[Problem], layout: Layout, ranks: Ranks) -> None:
        self._ensemble, self._layout, self._ranks = ensemble, layout, ranks
        members, self._window, self._columns = layout.place(ensemble[0], ranks.rank)
        self._own = range(len(ensemble))[members]
        steps = part(ensemble[0].steps, self._window, layout.windows)
        self._sweepers = {
            m: self._sweeper(ensemble[m], ensemble[m].initial[:, self._columns], steps=steps) for m in self._own
        }
        self._mappers = {m: Mapper(ensemble[m], steps) for m in self._own if layout.windows > 1}
        self._chains: dict[int, Chain] = {}

    def forward(self, coefficients: RealArray) -> tuple[ComplexArray, RealArray]:
        """The final states and each member's guard term, whole on every rank."""
        levels, count = self._ensemble[0].initial.shape
        shared = np.zeros((len(self._ensemble), levels + 1, count), np.complex128)
        if self._layout.windows > 1:
            self._chains = self._chained(coefficients)
            for m, chain in self._chains.items() if self._window == 0 else ():
                shared[m, -1, 0] = chain.guard_penalty
                shared[m, :-1, self._columns] = chain.states_after(self._layout.windows - 1)
        else:
            for m, sweeper in self._sweepers.items():
                shared[m, -1, 0] = sweeper.forward(coefficients)
                shared[m, :-1, self._columns] = sweeper.states
        whole = np.asarray(self._ranks.sum(shared), np.complex128)
        return whole[:, :-1], whole[:, -1, 0].real

    def losses(self) -> RealArray:
        """After `forward`: each member's loss to decoherence."""
        return np.zeros(len(self._ensemble))

    def backward(self, coefficients: RealArray, sensitivities: ComplexArray) -> RealArray:
        """After `forward`: the gradient (D,), summed over the members."""
        gradient = np.zeros(len(coefficients))
        for m, sweeper in self._sweepers.items():
            sensitivity = sensitivities[m][:, self._columns]
            if chain := self._chains.get(m):
                sweeper.states = chain.states_after(self._window)
                sensitivity = chain.sensitivity_after(self._window, sensitivity)
            gradient += sweeper.backward(coefficients, sensitivity)
        return self._ranks.sum(gradient)

    def _chained(self, coefficients: RealArray) -> dict[int, Chain]:
        """G joins all 2N directions, so they cannot be split. Of the ranks that share a window, the first maps it."""
        size = 2 * self._ensemble[0].system.levels
        maps = np.zeros((len(self._ensemble), self._layout.windows, 2, size, size))
        for m, mapper in self._mappers.items() if self._columns.start == 0 else ():
            maps[m, self._window] = mapper.transfer_and_guard(coefficients)
        maps = self._ranks.sum(maps)
        return {m: Chain(maps[m], self._ensemble[m].initial[:, self._columns]) for m in self._own}


class LossySweeps(SplitSweeps):
    """With decoherence to first order. `losses` has to come before `backward`."""

    _sweeper = LossySweeper
    _sweepers: dict[int, LossySweeper]  # type: ignore[assignment]

    def losses(self) -> RealArray:
        problem = self._ensemble[0]
        assert problem.decoherence is not None
        shape = len(self._ensemble), 1 + len(problem.decoherence.operators), len(loss_nodes(problem)[0])
        moments = np.zeros(shape, np.complex128)
        for m, sweeper in self._sweepers.items():
            moments[m] = sweeper.moments
        whole = self._ranks.sum(moments)
        for m, sweeper in self._sweepers.items():
            sweeper.moments = whole[m]
        return np.array([loss_of(problem, own) for own in whole])

    def backward(self, coefficients: RealArray, sensitivities: ComplexArray) -> RealArray:
        for is_ladder in sorted({member.system.is_ladder for member in self._ensemble}):  # Newton steps never get here.
            ensure_kernels("weak loss on one qudit" if is_ladder else "weak loss in sparse systems", self._ranks)
        return super().backward(coefficients, sensitivities)
