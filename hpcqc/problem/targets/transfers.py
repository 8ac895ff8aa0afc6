"""Pairs of states, each with a phase of its own: F is the mean of |⟨v|u⟩|², and the worst pair counts too."""

import numpy as np

from hpcqc.model.operators.dyads import Dyads
from hpcqc.problem.target import Match, Target
from hpcqc.runtime.units import ComplexArray, RealArray


class Transfers(Target):
    def match(self, finals: ComplexArray) -> Match:
        overlaps = (self.final.conj() * finals).sum(axis=1, keepdims=True)
        fidelities = np.square(np.abs(overlaps)).mean(axis=(1, 2))
        slopes = 2 / self.columns * overlaps * self.final
        nearest = np.exp(1j * np.angle(overlaps)) * self.final
        return Match(fidelities, slopes, nearest)

    def worst_fidelity(self, final: ComplexArray) -> float:
        return float(np.abs((self.final.conj() * final).sum(axis=0)).min() ** 2)

    @property
    def unobserved_phases(self) -> RealArray:
        return np.eye(self.columns)

    def measure(self, matrix: ComplexArray) -> Dyads:
        return Dyads(self.final * matrix.diagonal() / self.columns, self.final)

    def channel_fidelities(self, overlaps: RealArray) -> tuple[float, float | None]:
        return float(overlaps.sum()), float(len(overlaps) * overlaps.min())
