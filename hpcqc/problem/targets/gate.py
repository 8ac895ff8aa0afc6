"""A gate, or states that a unitary joins, up to one global phase: F = |tr V†U|²/E²."""

from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from hpcqc.model.operators.dyads import Dyads
from hpcqc.problem.target import Match, Target
from hpcqc.problem.targets.geodesic import along_geodesic
from hpcqc.runtime.units import ComplexArray


def overlap_match(wanted: ComplexArray, finals: ComplexArray) -> Match:
    """Compare the final states (members, N, E) with the wanted ones (N, E), up to a global phase on each device."""
    count = wanted.shape[1]
    overlaps = (wanted.conj() * finals).sum(axis=(1, 2), keepdims=True) / count
    fidelities = np.square(np.abs(overlaps.ravel()))
    slopes = 2 / count * overlaps * wanted
    nearest = np.exp(1j * np.angle(overlaps)) * wanted
    return Match(fidelities, slopes, nearest)


@dataclass(frozen=True, eq=False)
class Gate(Target):
    is_geodesic: bool = field(default=False, kw_only=True)

    def match(self, finals: ComplexArray) -> Match:
        match = overlap_match(self.final, finals)
        return along_geodesic(match, finals) if self.is_geodesic else match

    def along_geodesics(self) -> Self:
        return replace(self, is_geodesic=self.columns > 1)

    @property
    def gate_states(self) -> ComplexArray:
        return self.final

    def measure(self, matrix: ComplexArray) -> Dyads:
        return Dyads(self.final @ matrix / self.columns**2, self.final)

    @property
    def replayed_count(self) -> int:
        return self.columns**2
