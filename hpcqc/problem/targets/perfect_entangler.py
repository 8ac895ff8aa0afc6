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
from hpcqc.model.operators.decoherence import hermitian_basis
from hpcqc.problem.target import Match
from hpcqc.problem.targets.gate import Gate
from hpcqc.runtime.units import ComplexArray, IndexArray, RealArray

_MAGIC = np.array([[1, 0, 0, 1j], [0, 1j, 1, 0], [0, 1j, -1, 0], [1, 0, 0, -1j]]) / math.sqrt(2)
_INSIDE = 0.1  # radians. Newton steps head for a gap this far under π, so that as a rule they end inside the set.


class _Gap(NamedTuple):
    width: float
    generator: ComplexArray  # (4, 4) A, such that W·e^{iεA} has a gap that is wider by 4ε

    @classmethod
    def of(cls, unitary: ComplexArray) -> "_Gap":
        in_magic = _MAGIC.conj().T @ unitary @ _MAGIC
        square = in_magic.T @ in_magic
        # Its eigenvectors are real. Any one mixture of its two parts may confuse a pair of them.
        tries = [np.linalg.eigh((np.exp(-1j * angle) * square).real)[1] for angle in (0.4, 1.3, 2.5)]
        vectors = max(tries, key=lambda own: np.abs(np.diag(own.T @ square @ own)).sum())
        phases = np.angle(np.diag(vectors.T @ square @ vectors))
        order = np.argsort(phases)
        gaps = np.diff(phases[order], append=phases.min() + 2 * math.pi)
        before, after = (_MAGIC @ vectors[:, order[(gaps.argmax() + k) % 4]] for k in (0, 1))
        return cls(float(gaps.max()), np.outer(after, after.conj()) - np.outer(before, before.conj()))

    def overlap(self, widest: float) -> float:
        return math.cos(max(self.width - widest, 0) / 8) ** 2

    def narrowing(self, widest: float) -> ComplexArray:
        """e^{iεA}"""
        angle, square = -max(self.width - widest, 0) / 4, self.generator @ self.generator
        return np.asarray(np.eye(4) + 1j * math.sin(angle) * self.generator + (math.cos(angle) - 1) * square)


@dataclass(frozen=True, eq=False)
class PerfectEntangler(Gate):
    reports = ("gate", "weyl_coordinates")
    essential: IndexArray

    def match(self, finals: ComplexArray) -> Match:
        blocks = finals[:, self.essential]
        overlaps = (blocks[0].conj() * blocks).sum(axis=(1, 2), keepdims=True) + 1e-300
        phases = np.exp(1j * np.angle(overlaps))
        left, sizes, right = np.linalg.svd((blocks / phases).mean(axis=0))
        gap, kept = _Gap.of(unitary := left @ right), sizes.mean()
        fidelity, aimed = ((gap.overlap(math.pi - inside) * kept) ** 2 for inside in (0, _INSIDE))

        by_gap = 4j * left @ (right @ gap.generator @ right.conj().T / (sizes + sizes[:, None] + 1e-300)) @ right
        overlap, by_width = gap.overlap(math.pi), -math.sin(max(gap.width - math.pi, 0) / 4) / 8
        by_mean = 2 * overlap * kept * (overlap * unitary / 4 + kept * by_width * by_gap)
        by_phases = (by_mean.conj() * blocks / phases).imag.sum(axis=(1, 2), keepdims=True)
        slopes = phases * by_mean + 1j * by_phases * blocks[0] / overlaps.conj()
        slopes[0] -= (1j * by_phases * blocks / overlaps).sum(axis=0)
        nearest = phases * (unitary @ gap.narrowing(math.pi - _INSIDE))
        return Match(np.full(len(finals), fidelity), self.initial @ slopes, self.initial @ nearest, fidelity - aimed)

    def choices(self, final: ComplexArray) -> dict[str, Any]:
        left, _, right = np.linalg.svd(final[self.essential])
        gate = left @ right @ _Gap.of(left @ right).narrowing(math.pi)
        return {
            "gate": np.dstack([gate.real, gate.imag]).tolist(),
            "weyl_coordinates": _weyl_coordinates(gate).tolist(),
        }

    def fixed(self, figures: Mapping[str, Any]) -> Gate:
        return Gate(self.initial, self.initial @ (np.array(figures["gate"]) @ [1, 1j])) if "gate" in figures else self

    def embedded(self, embedding: Renumbering) -> Self:
        return replace(super().embedded(embedding), essential=embedding.places[self.essential])

    def open_directions(self, finals: ComplexArray) -> ComplexArray:
        """Every change of the gate, except that of a gap which is still too wide."""
        (j, k, factors), halves = hermitian_basis(4), np.zeros((16, 4, 4), complex)
        halves[np.arange(16), j, k] = factors
        generators = halves + halves.conj().swapaxes(1, 2)
        match, (left, _, right) = self.match(finals), np.linalg.svd(finals[0, self.essential])
        if match.margin > 0:
            widening = _Gap.of(left @ right).generator
            generators -= (generators * widening.conj()).real.sum(axis=(1, 2), keepdims=True) / 2 * widening
        return np.asarray(1j * self.initial @ finals[:, self.essential] @ generators[:, None])


def _weyl_coordinates(gate: ComplexArray) -> RealArray:
    """In units of π, where a CNOT has (½, 0, 0), by the steps of Childs et al., Phys. Rev. A 68, 052311."""
    in_magic = _MAGIC.conj().T @ gate @ _MAGIC
    halves = np.angle(np.linalg.eigvals(in_magic.T @ in_magic) / np.sqrt(np.linalg.det(gate))) / (2 * math.pi)
    halves = np.sort(halves + (halves <= -0.25))[::-1]
    whole = round(halves.sum())
    first, second, third, _ = np.roll(halves - (np.arange(4) < whole), -whole)
    coordinates = np.array([first + second, first + third, second + third])
    return coordinates if coordinates[2] >= 0 else np.array([1 - coordinates[0], coordinates[1], -coordinates[2]])
