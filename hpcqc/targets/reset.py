"""Orthogonal states that all have one final state. The worst is taken over every superposition of them."""

import numpy as np

from hpcqc.model.decoherence import hermitian_basis
from hpcqc.targets.transfers import Transfers
from hpcqc.units import ComplexArray, RealArray


class Reset(Transfers):
    @property
    def probe_count(self) -> int:
        return 1

    def probe(self, number: int) -> tuple[ComplexArray, float]:
        """Their even mixture gives the mean."""
        count = self.columns
        return np.eye(count).astype(complex) / count, count

    @property
    def replayed_count(self) -> int:
        return self.columns**2

    def replayed_measure(self, matrices: ComplexArray) -> ComplexArray:
        state = self.final[:, 0]
        return np.broadcast_to(np.outer(state, state.conj()), (len(matrices), len(state), len(state)))

    def channel_fidelities(self, overlaps: RealArray) -> tuple[float, float | None]:
        """The worst may be a dark state."""
        count = self.columns
        (j, k, factors), half = hermitian_basis(count), np.zeros((count, count), complex)
        np.add.at(half, (j, k), factors * overlaps)
        fidelities = np.linalg.eigvalsh(half + half.conj().T)
        return float(fidelities.mean()), float(fidelities.min())
