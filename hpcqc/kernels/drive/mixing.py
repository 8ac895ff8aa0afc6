"""The drive map and the quadrature of a sum of drives, each scaled, shifted in frequency and perhaps conjugated."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpcqc.kernels.drive.quadrature import Singles, phases
from hpcqc.problem.problem import Problem
from hpcqc.problem.signal import DriveMap, Quadrature
from hpcqc.runtime.units import IndexArray, RealArray


class Route(NamedTuple):
    """Where a source's line would put s(t) into H, the control gets factor·e^{i·shift·t} times s(t), or s̄(t)."""

    source: int
    line: int
    control: int
    factor: complex
    shift: float  # in rad/ns
    is_conjugated: bool = False

    def frequency(self, carrier: float) -> float:
        """Return the frequency at which a carrier of the line arrives at the control."""
        return self.shift - carrier if self.is_conjugated else self.shift + carrier

    @property
    def real_matrix(self) -> list[list[float]]:
        """The map from (Re s, Im s) to the real and imaginary parts of factor·s, or of factor·s̄."""
        real, imaginary = self.factor.real, self.factor.imag
        if self.is_conjugated:
            return [[real, imaginary], [imaginary, -real]]
        return [[real, -imaginary], [imaginary, real]]


class MixedDriveMap:
    """Makes each carrier of a line a carrier of every control that it reaches, so the kernels need no change."""

    def __init__(self, sources: Sequence[DriveMap], routes: Sequence[Route]) -> None:
        self._sources = sources
        self.is_tabulated = sources[0].is_tabulated
        basis = sources[0].basis
        source_carriers = range(len(basis.frequencies))

        # A tone is (control, frequency). Rounding joins those that differ only by round-off.
        arrivals = []
        for route in routes:
            for carrier in source_carriers[basis.carrier_slices[route.line]]:
                frequency = round(route.frequency(float(basis.frequencies[carrier])), 12)
                arrivals.append((route, carrier, (route.control, frequency)))
        reached = {route.control for route in routes}
        # The kernels need a carrier for every control.
        silent_tones = {(control, 0.0) for control in range(basis.controls) if control not in reached}
        tones = sorted({tone for _, _, tone in arrivals} | silent_tones)
        carriers = [[frequency for owner, frequency in tones if owner == control] for control in range(basis.controls)]
        self.basis = replace(basis, carriers=tuple(map(tuple, carriers)))

        row_of = {tone: row for row, tone in enumerate(tones)}
        matrices = np.zeros((len(sources), len(tones), 2, len(source_carriers), 2))
        for route, carrier, tone in arrivals:
            matrices[route.source, row_of[tone], :, carrier] += route.real_matrix
        self._matrices = matrices.reshape(len(sources), 2 * len(tones), -1)
        self._last_coefficients: RealArray | None = None
        self._table = np.zeros(0)

    def table(self, coefficients: RealArray) -> RealArray:
        if self._last_coefficients is None or not np.array_equal(coefficients, self._last_coefficients):
            pairs = zip(self._matrices, self._sources, strict=True)
            self._table = np.sum(
                [_mix_carriers(matrix, source.table(coefficients)) for matrix, source in pairs], axis=0
            )
            self._last_coefficients = coefficients.copy()
        return self._table

    def gradient(self, by_table: RealArray) -> RealArray:
        pairs = zip(self._matrices, self._sources, strict=True)
        gradients = [source.gradient(_mix_carriers(matrix.T, by_table)) for matrix, source in pairs]
        return np.asarray(np.sum(gradients, axis=0))


def _mix_carriers(matrix: RealArray, table: RealArray) -> RealArray:
    """Apply a matrix (2F', 2F) to a table (F, 2, n), which gives a table (F', 2, n)."""
    return (matrix @ table.reshape(-1, table.shape[2])).reshape(-1, *table.shape[1:])


class MixedQuadrature:
    """Passes each control's integrand back along its routes to the lines. Where s̄ multiplies A, s multiplies A†."""

    def __init__(
        self, problem: Problem, sources: Sequence[Quadrature], routes: Sequence[Route], transposed: IndexArray
    ) -> None:
        self._sources = sources
        self._transposed = transposed
        self.steps = sources[0].steps
        self.earliest = sources[0].earliest
        self.splines = sources[0].splines
        times = self.steps * (problem.basis.duration / problem.steps)
        self._routes_to: list[list[tuple[Route, Singles]]] = [[] for _ in range(problem.basis.controls)]
        for route in routes:
            factors = np.complex64(route.factor) * phases(route.shift * times)
            self._routes_to[route.control].append((route, factors[:, None]))

    def add(self, control: int, nodes: slice, seen: Singles, sums: Singles) -> None:
        for route, factors in self._routes_to[control]:
            at_line = factors[nodes] * seen
            if route.is_conjugated:
                at_line = at_line.take(self._transposed, axis=1).conj()
            self._sources[route.source].add(route.line, nodes, at_line, sums)
