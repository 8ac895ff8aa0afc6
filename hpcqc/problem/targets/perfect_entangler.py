"""Any gate on two qubits that takes some product state to a maximally entangled one.

In the magic basis, a unitary W is one if the eigenphases of WᵀW leave no gap g wider than π (Zhang et al., Phys. Rev. A
67, 042313). The nearest has the two at the gap's ends moved in, and an overlap of cos²((g − π)/8) with W. Here W is the
unitary part of the essential block U = W·P, so the fidelity is (cos²((g − π)/8)·tr P/4)².

The devices of an ensemble are to make one gate, so U is the mean of theirs, each with its global phase taken off.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from hpcqc.model.device.embedding import Renumbering
from hpcqc.model.operators.decoherence import hermitian_matrices
from hpcqc.problem.target import Match
from hpcqc.problem.targets.gate import Gate
from hpcqc.runtime.units import ComplexArray, IndexArray, RealArray

_MAGIC = np.array([[1, 0, 0, 1j], [0, 1j, 1, 0], [0, 1j, -1, 0], [1, 0, 0, -1j]]) / math.sqrt(2)
_AIMED_GAP = math.pi - 0.1  # Newton steps head for a gap under π, so that as a rule they end inside the set.


class _Gap(NamedTuple):
    """The widest gap between the eigenphases of WᵀW, in radians."""

    width: float
    generator: ComplexArray  # (4, 4) A, such that W·e^{iεA} has a gap that is wider by 4ε

    @classmethod
    def of(cls, unitary: ComplexArray) -> "_Gap":
        square = _magic_square(unitary)
        # Its eigenvectors are real. Any one mixture of its two parts may confuse a pair of them.
        candidates = [np.linalg.eigh((np.exp(-1j * angle) * square).real)[1] for angle in (0.4, 1.3, 2.5)]
        vectors = max(candidates, key=lambda basis: np.abs(np.diag(basis.T @ square @ basis)).sum())
        phases = np.angle(np.diag(vectors.T @ square @ vectors))
        order = np.argsort(phases)
        gaps = np.diff(phases[order], append=phases.min() + 2 * math.pi)
        before = _MAGIC @ vectors[:, order[gaps.argmax()]]
        after = _MAGIC @ vectors[:, order[(gaps.argmax() + 1) % 4]]
        return cls(float(gaps.max()), np.outer(after, after.conj()) - np.outer(before, before.conj()))

    def overlap(self, widest: float) -> float:
        """The overlap of W with the nearest unitary whose gap is at most `widest`."""
        return math.cos(max(self.width - widest, 0) / 8) ** 2

    def narrowing(self, widest: float) -> ComplexArray:
        """The factor e^{iεA} (4, 4) that takes W to the nearest unitary whose gap is at most `widest`."""
        angle = -max(self.width - widest, 0) / 4
        square = self.generator @ self.generator
        return np.asarray(np.eye(4) + 1j * math.sin(angle) * self.generator + (math.cos(angle) - 1) * square)


@dataclass(frozen=True, eq=False)
class PerfectEntangler(Gate):
    reports = ("gate", "weyl_coordinates")
    essential: IndexArray  # the four essential levels among all N

    def example_gates(self, essential: IndexArray) -> list[ComplexArray]:
        """A CZ, and the square root of an iSWAP."""
        half_swap = np.eye(4, dtype=complex)
        half_swap[1:3, 1:3] = np.array([[1, 1j], [1j, 1]]) / math.sqrt(2)
        return [np.diag([1, 1, 1, -1 + 0j]), half_swap]

    def match(self, finals: ComplexArray) -> Match:
        blocks = finals[:, self.essential]
        with_nominal = (blocks[0].conj() * blocks).sum(axis=(1, 2), keepdims=True) + 1e-300
        phases = np.exp(1j * np.angle(with_nominal))
        left, singular_values, right = np.linalg.svd((blocks / phases).mean(axis=0))
        unitary = left @ right
        gap = _Gap.of(unitary)
        kept = singular_values.mean()  # tr P/4
        overlap = gap.overlap(math.pi)
        fidelity = (overlap * kept) ** 2
        aimed_fidelity = (gap.overlap(_AIMED_GAP) * kept) ** 2

        # The chain rule, from the fidelity back to the mean block, and from that to each device's.
        pair_sums = singular_values + singular_values[:, None] + 1e-300
        gap_by_mean = 4j * left @ (right @ gap.generator @ right.conj().T / pair_sums) @ right
        overlap_by_gap = -math.sin(max(gap.width - math.pi, 0) / 4) / 8
        by_mean = 2 * overlap * kept * (overlap * unitary / 4 + kept * overlap_by_gap * gap_by_mean)
        by_phases = (by_mean.conj() * blocks / phases).imag.sum(axis=(1, 2), keepdims=True)
        slopes = phases * by_mean + 1j * by_phases * blocks[0] / with_nominal.conj()
        slopes[0] -= (1j * by_phases * blocks / with_nominal).sum(axis=0)

        nearest = phases * (unitary @ gap.narrowing(_AIMED_GAP))
        fidelities = np.full(len(finals), fidelity)
        return Match(fidelities, self.initial @ slopes, self.initial @ nearest, fidelity - aimed_fidelity)

    def choices(self, final: ComplexArray) -> dict[str, Any]:
        unitary = self._unitary_part(final)
        gate = unitary @ _Gap.of(unitary).narrowing(math.pi)
        return {
            "gate": np.dstack([gate.real, gate.imag]).tolist(),
            "weyl_coordinates": _weyl_coordinates(gate).tolist(),
        }

    def fixed(self, figures: Mapping[str, Any]) -> Gate:
        if "gate" not in figures:
            return self
        gate = np.array(figures["gate"]) @ [1, 1j]
        return Gate(self.initial, self.initial @ gate)

    def embedded(self, embedding: Renumbering) -> Self:
        return replace(super().embedded(embedding), essential=embedding.places[self.essential])

    def open_directions(self, finals: ComplexArray) -> ComplexArray:
        """Every change of the gate is free, except that of a gap which is still too wide."""
        generators = hermitian_matrices(4, np.arange(16))
        if self.match(finals).margin > 0:
            widening = _Gap.of(self._unitary_part(finals[0])).generator
            generators -= (generators * widening.conj()).real.sum(axis=(1, 2), keepdims=True) / 2 * widening
        return np.asarray(1j * self.initial @ finals[:, self.essential] @ generators[:, None])

    def _unitary_part(self, final: ComplexArray) -> ComplexArray:
        """W (4, 4), from the final states (N, 4)."""
        left, _, right = np.linalg.svd(final[self.essential])
        return np.asarray(left @ right)


def _magic_square(unitary: ComplexArray) -> ComplexArray:
    """WᵀW in the magic basis, whose spectrum no gates on single qubits change."""
    in_magic = _MAGIC.conj().T @ unitary @ _MAGIC
    return np.asarray(in_magic.T @ in_magic)


def _weyl_coordinates(gate: ComplexArray) -> RealArray:
    """The gate's place in the Weyl chamber, in units of π, where a CNOT has (½, 0, 0).

    The steps are those of Childs et al., Phys. Rev. A 68, 052311.
    """
    eigenvalues = np.linalg.eigvals(_magic_square(gate)) / np.sqrt(np.linalg.det(gate))
    turns = np.angle(eigenvalues) / (2 * math.pi)
    turns = np.sort(np.where(turns <= -0.25, turns + 1, turns))[::-1]
    excess = round(turns.sum())
    first, second, third, _ = np.roll(turns - (np.arange(4) < excess), -excess)
    coordinates = np.array([first + second, first + third, second + third])
    if coordinates[2] >= 0:
        return coordinates
    return np.array([1 - coordinates[0], coordinates[1], -coordinates[2]])
