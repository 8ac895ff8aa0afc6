"""An observable's largest expectation: the infidelity is (largest eigenvalue − ⟨O⟩)/(largest − smallest).

Levels that O was not given for count as its smallest eigenvalue, so leakage is never a gain.
"""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from hpcqc.model.device.embedding import Renumbering
from hpcqc.model.operators.dyads import Dyads
from hpcqc.problem.target import Match, Target
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.units import ComplexArray, MaskArray

_ROUND_OFF = 1e-10


@dataclass(frozen=True, eq=False)
class Observable(Target):
    reports = ("expectation",)
    scaled: ComplexArray  # (N, N) O, with its eigenvalues taken to the range from 0 to 1
    best: ComplexArray  # (N, k) the eigenvectors of the largest eigenvalue
    span: tuple[float, float]  # the smallest eigenvalue and the largest

    @classmethod
    def of(cls, initial: ComplexArray, operator: ComplexArray, levels: ComplexArray) -> Self:
        """The target for an operator (n, n) that is given in the basis of the states `levels` (N, n)."""
        if np.abs(operator - operator.conj().T).max() > 1e-6 * np.abs(operator).max():
            raise InputError("is not Hermitian. Correct it.")
        values, vectors = np.linalg.eigh(operator)
        if np.ptp(values) <= _ROUND_OFF * np.abs(values).max():
            raise InputError("has only one eigenvalue, which every state gives. Give another observable.")
        shares = (values - values[0]) / np.ptp(values)
        vectors = levels @ vectors
        best = vectors[:, shares > 1 - _ROUND_OFF]
        scaled = vectors * shares @ vectors.conj().T
        return cls(initial, best[:, :1], scaled, best, (values[0], values[-1]))

    def match(self, finals: ComplexArray) -> Match:
        weighted = self.scaled @ finals
        fidelities = (finals.conj() * weighted).real.sum(axis=(1, 2))
        projected = self.best @ (self.best.conj().T @ finals)
        norms = np.linalg.norm(projected, axis=1, keepdims=True)
        nearest = np.where(norms > 0, projected / np.maximum(norms, 1e-300), self.final)
        return Match(fidelities, 2 * weighted, nearest)

    def restated(self, infidelity: float) -> dict[str, Any]:
        return {"expectation": float(self.span[1] - infidelity * np.ptp(self.span))}

    @property
    def support(self) -> MaskArray:
        return np.asarray(self.initial.any(axis=1) | (self.scaled.diagonal().real > _ROUND_OFF))

    def embedded(self, embedding: Renumbering) -> Self:
        larger = super().embedded(embedding)
        return replace(larger, scaled=embedding.matrix(self.scaled), best=embedding.states(self.best))

    def stated(self) -> dict[str, Any]:
        return {"target.observable": self.span[0] * np.eye(len(self.scaled)) + np.ptp(self.span) * self.scaled}

    def distance(self, infidelity: float) -> float:
        return infidelity

    @property
    def metric(self) -> ComplexArray:
        return np.asarray(np.eye(len(self.scaled)) - self.scaled)

    def measure(self, matrix: ComplexArray) -> Dyads:
        return Dyads(matrix * self.scaled, np.eye(len(self.scaled), dtype=np.complex128))
