"""A gate, or states that a unitary joins, up to one global phase: F = |tr V†U|²/E²."""

import numpy as np

from hpcqc.problem.target import Match, Target
from hpcqc.units import ComplexArray


def overlap_match(wanted: ComplexArray, finals: ComplexArray) -> Match:
    """For V (N, E)."""
    count = wanted.shape[1]
    overlaps = (wanted.conj() * finals).sum(axis=(1, 2), keepdims=True) / count
    fidelities = np.square(np.abs(overlaps.ravel()))
    return Match(fidelities, 2 / count * overlaps * wanted, np.exp(1j * np.angle(overlaps)) * wanted)


class Gate(Target):
    def match(self, finals: ComplexArray) -> Match:
        return overlap_match(self.final, finals)

    @property
    def gate_states(self) -> ComplexArray:
        return self.final

    def measure(self, matrices: ComplexArray) -> ComplexArray:
        return np.asarray(self.final @ matrices @ self.final.conj().T / self.columns**2)

    @property
    def replayed_count(self) -> int:
        return self.columns**2
