"""The feed and the quadrature of a drive that is a sum of others, each scaled, shifted and perhaps conjugated."""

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
    shift: float
    is_conjugated: bool = False

    def frequency(self, own: float) -> float:
        """Where one of the line's arrives."""
        return self.shift - own if self.is_conjugated else self.shift + own


class MixedDriveMap:
    """Each of a line's carriers is a carrier of every control that it reaches, so the kernels stay as they are."""

    def __init__(self, feeds: Sequence[DriveMap], routes: Sequence[Route]) -> None:
        self._drive_maps, self.is_tabulated, basis = feeds, feeds[0].is_tabulated, feeds[0].basis
        places = range(len(basis.frequencies))
        tones = [
            ((route.control, round(route.frequency(float(basis.frequencies[f])), 12)), f, route)
            for route in routes
            for f in places[basis.carrier_slices[route.line]]
        ]
        # The kernels want a carrier for every control.
        unreached = {(control, 0.0) for control in set(range(basis.controls)) - {route.control for route in routes}}
        rows = {tone: row for row, tone in enumerate(sorted({tone for tone, *_ in tones} | unreached))}
        carriers = tuple(tuple(one for owner, one in rows if owner == control) for control in range(basis.controls))
        self.basis, matrices = replace(basis, carriers=carriers), np.zeros((len(feeds), len(rows), 2, len(places), 2))
        for tone, f, route in tones:
            real, imaginary, sign = route.factor.real, route.factor.imag, -1 if route.is_conjugated else 1
            matrices[route.source, rows[tone], :, f] += [[real, -sign * imaginary], [imaginary, sign * real]]
        self._matrices = matrices.reshape(len(feeds), 2 * len(rows), -1)
        self._tabulated: tuple[RealArray, RealArray] | None = None

    def table(self, coefficients: RealArray) -> RealArray:
        if self._tabulated is None or not np.array_equal(coefficients, self._tabulated[0]):
            pairs = zip(self._matrices, self._drive_maps, strict=True)
            table = np.sum([_applied(matrix, feed.table(coefficients)) for matrix, feed in pairs], axis=0)
            self._tabulated = coefficients.copy(), table
        return self._tabulated[1]

    def gradient(self, by_table: RealArray) -> RealArray:
        pairs = zip(self._matrices, self._drive_maps, strict=True)
        return np.asarray(np.sum([feed.gradient(_applied(matrix.T, by_table)) for matrix, feed in pairs], axis=0))


def _applied(matrix: RealArray, table: RealArray) -> RealArray:
    """From (F, 2, n) to the same for other carriers."""
    return (matrix @ table.reshape(-1, table.shape[2])).reshape(-1, *table.shape[1:])


class MixedQuadrature:
    """A line sees what the controls that it reaches see. Where s̄ multiplies A, s multiplies A†."""

    def __init__(
        self, problem: Problem, sources: Sequence[Quadrature], routes: Sequence[Route], transposed: IndexArray
    ) -> None:
        self._sources, self._transposed = sources, transposed
        self.steps, self.earliest, self.splines = sources[0].steps, sources[0].earliest, sources[0].splines
        times = self.steps * (problem.basis.duration / problem.steps)
        self._routes: list[list[tuple[Route, Singles]]] = [[] for _ in range(problem.basis.controls)]
        for route in routes:
            weights = np.complex64(route.factor) * phases(route.shift * times)
            self._routes[route.control].append((route, weights[:, None]))

    def add(self, control: int, nodes: slice, seen: Singles, sums: Singles) -> None:
        for route, weights in self._routes[control]:
            moved = weights[nodes] * seen
            moved = moved.take(self._transposed, axis=1).conj() if route.is_conjugated else moved
            self._sources[route.source].add(route.line, nodes, moved, sums)
