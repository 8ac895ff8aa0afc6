"""Orthogonal states that all have one final state. The worst is taken over every superposition of them."""

import numpy as np

from hpcqc.model.operators.decoherence import hermitian_basis
from hpcqc.model.operators.dyads import Dyads
from hpcqc.problem.targets.transfers import Transfers
from hpcqc.runtime.units import ComplexArray, RealArray


class Reset(Transfers):
    @property
    def probe_count(self) -> int:
        return 1

    def probe(self, number: int) -> tuple[ComplexArray, float]:
        """The even mixture of the initial states gives their mean fidelity, so one matrix is enough."""
        count = self.columns
        return np.eye(count).astype(complex) / count, count

    @property
    def replayed_count(self) -> int:
        return self.columns**2

    @property
    def common_measure(self) -> Dyads:
        return Dyads(self.final[:, :1], self.final[:, :1])

    def channel_fidelities(self, overlaps: RealArray) -> tuple[float, float | None]:
        """The fidelity is a Hermitian form in the initial state, so the worst is its least eigenvalue."""
        count = self.columns
        rows, columns, factors = hermitian_basis(count)
        half = np.zeros((count, count), complex)
        np.add.at(half, (rows, columns), factors * overlaps)
        fidelities = np.linalg.eigvalsh(half + half.conj().T)
        return float(fidelities.mean()), float(fidelities.min())
