"""What the counter-rotating terms do to one pulse, as a unitary W after the gate.

They are weak and fast, so they change the final states little, and the change hardly depends on the last digits of the
pulse. A model with the rotating-wave approximation that ends with W therefore stands in for the laboratory frame near
that pulse, at a fortieth of the time steps.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from hpcqc.model.device.device import Device
from hpcqc.model.device.embedding import Renumbering
from hpcqc.runtime.units import ComplexArray, IndexArray

_LEAST_SINGULAR_VALUE = 1e-3  # A state that is this near to the span of the others adds nothing.


@dataclass(frozen=True, eq=False)
class CounterRotating:
    """W = phase·(1 + Q(w − 1)Q†) on n states, which are known by their qudits' levels, whatever the truncation."""

    occupations: IndexArray  # (qudits, n)
    basis: ComplexArray  # Q (n, k) orthonormal
    unitary: ComplexArray  # w (k, k)
    phase: complex

    @classmethod
    def between(cls, device: Device, rotating: ComplexArray, laboratory: ComplexArray) -> Self:
        """Find the unitary that takes the first states (N, E) to the second, and is nearest to a global phase."""
        _, singular_values, right_vectors = np.linalg.svd(rotating, full_matrices=False)
        is_independent = singular_values > _LEAST_SINGULAR_VALUE
        orthonormalising = right_vectors[is_independent].conj().T / singular_values[is_independent]
        rotating = rotating @ orthonormalising
        laboratory = laboratory @ orthonormalising
        phase = np.exp(1j * np.angle(np.vdot(rotating, laboratory)))

        # In the span of both, w is the polar factor of the wanted map plus the overlap of the two complements.
        basis = np.linalg.qr(np.hstack([rotating, laboratory]))[0]
        before = basis.conj().T @ rotating
        after = basis.conj().T @ laboratory / phase
        identity = np.eye(basis.shape[1])
        complements = (identity - after @ after.conj().T) @ (identity - before @ before.conj().T)
        left, _, right = np.linalg.svd(after @ before.conj().T + complements)
        return cls(device.occupations(), basis, left @ right, complex(phase))

    @classmethod
    def from_arrays(cls, arrays: dict[str, NDArray[Any]]) -> Self:
        return cls(arrays["occupations"], arrays["basis"], arrays["unitary"], complex(arrays["phase"]))

    def arrays(self) -> dict[str, NDArray[Any]]:
        return {name: np.asarray(value) for name, value in vars(self).items()}

    def __eq__(self, other: object) -> bool:
        """Compare by value, since each rank has its own copy."""
        if not isinstance(other, CounterRotating):
            return NotImplemented
        return all(map(np.array_equal, vars(self).values(), vars(other).values()))

    def on(self, device: Device) -> "EndUnitary":
        """W among this device's states. What it moves to states that the device lacks is lost, as leakage is."""
        is_in_product = (np.array(device.sizes)[:, None] > self.occupations).all(axis=0)
        levels = device.numbers_of(np.ravel_multi_index(tuple(self.occupations[:, is_in_product]), device.sizes))
        is_kept = levels >= 0
        change = self.unitary - np.eye(len(self.unitary))
        return EndUnitary(levels[is_kept], self.basis[is_in_product][is_kept], change, self.phase)


@dataclass(frozen=True, eq=False)
class EndUnitary:
    """W among the levels of one system. Its methods take and give states (..., N, E)."""

    levels: IndexArray  # (n,)
    basis: ComplexArray  # Q (n, k)
    change: ComplexArray  # w − 1
    phase: complex

    def apply(self, states: ComplexArray) -> ComplexArray:
        return self._times(states, self.change, self.phase)

    def undo(self, states: ComplexArray) -> ComplexArray:
        return self._times(states, self.change.conj().T, self.phase.conjugate())

    def renumbered(self, numbers: Renumbering) -> Self:
        return replace(self, levels=numbers.places[self.levels])

    def _times(self, states: ComplexArray, change: ComplexArray, phase: complex) -> ComplexArray:
        turned = phase * states
        turned[..., self.levels, :] += self.basis @ (change @ (self.basis.conj().T @ turned[..., self.levels, :]))
        return turned
