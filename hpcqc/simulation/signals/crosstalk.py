"""Each line also reaches the other qudits, at its own frequency."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from hpcqc.kernels.drive.mixing import Route
from hpcqc.runtime.units import ComplexArray, RealArray
from hpcqc.simulation.signals.mixed import Mixed


@dataclass(frozen=True, eq=False)
class Crosstalk(Mixed):
    """Control k gets Σ_l X_kl·(p_l + i·q_l)·e^{i(ω_l − ω_k)t}. The lines' oscillators are in phase at t = 0."""

    matrix: ComplexArray  # X (C, C), with zeros in the column of a line that plays nothing
    rotations: RealArray  # ω (C,) in the laboratory, in rad/ns

    @cached_property
    def routes(self) -> list[Route]:
        system_frames = self.rotations - self.oscillators
        routes = []
        for control, line in np.argwhere(self.matrix).tolist():
            shift = float(system_frames[line] - system_frames[control])
            routes.append(Route(0, line, control, complex(self.matrix[control, line]), shift))
        return routes

    def mix(self, times: RealArray, values: list[ComplexArray]) -> ComplexArray:
        waves = np.exp(1j * np.multiply.outer(times, self.rotations - self.rotations[0]))
        return np.asarray((values[0] * waves) @ self.matrix.T * waves.conj())

    @property
    def conjugate(self) -> Self:
        return replace(self, before=self.source.conjugate, matrix=self.matrix.conj(), rotations=-self.rotations)

    @property
    def silent(self) -> tuple[int, ...]:
        receives = self.matrix.any(axis=1)
        plays = self.matrix.any(axis=0)
        return tuple(np.flatnonzero(receives & ~plays).tolist())
