"""A target up to a phase on each level of each qudit, which software can supply after the gate."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from hpcqc.model.device.embedding import Renumbering
from hpcqc.problem.target import Match
from hpcqc.problem.targets.gate import Gate, overlap_match
from hpcqc.runtime.units import ComplexArray, IndexArray, RealArray

Phases = list[list[float]]  # for each qudit and essential level, in radians; the lowest level's is zero

_MOST_SWEEPS, _SETTLED = 500, 1e-13


@dataclass(frozen=True, eq=False)
class FreePhases(Gate):
    reports = ("phases",)
    essential: IndexArray
    sizes: tuple[int, ...]  # the qudits' essential levels

    def match(self, finals: ComplexArray) -> Match:
        """The phases are at their optimum, and so add nothing to the slopes."""
        return overlap_match(self._with(self._best(finals)), finals)

    def choices(self, final: ComplexArray) -> dict[str, Any]:
        return {"phases": self._best(final[None])}

    def fixed(self, figures: Mapping[str, Any]) -> Gate:
        return Gate(self.initial, self._with(figures["phases"])) if "phases" in figures else self

    def embedded(self, embedding: Renumbering) -> Self:
        return replace(super().embedded(embedding), essential=embedding.places[self.essential])

    def open_directions(self, finals: ComplexArray) -> ComplexArray:
        levels = np.indices(self.sizes).reshape(len(self.sizes), -1)
        masks = [own == level for own, size in zip(levels, self.sizes, strict=True) for level in range(1, size)]
        rows = np.array([np.isin(range(finals.shape[1]), self.essential[mask]) for mask in masks])
        return np.asarray(1j * rows.reshape(-1, 1, finals.shape[1], 1) * finals)

    def _best(self, finals: ComplexArray) -> Phases:
        return best_phases(list((self.final.conj() * finals)[:, self.essential].sum(axis=2).reshape(-1, *self.sizes)))

    def _with(self, phases: Phases) -> ComplexArray:
        final = self.final.copy()
        final[self.essential] *= np.exp(1j * functools.reduce(np.add.outer, map(np.array, phases))).reshape(-1, 1)
        return final


def best_phases(overlaps: Sequence[ComplexArray]) -> Phases:
    """Those that maximise Σ|overlap|² over some devices, which share them, but have a global phase each.

    One qudit's phases have a closed form when the others' are held, so the qudits alternate.
    """
    stacked, sizes = np.array(overlaps), overlaps[0].shape
    unfolded = [np.moveaxis(stacked, k + 1, 0).reshape(size, -1) for k, size in enumerate(sizes)]
    angles: list[RealArray] = [np.angle(np.linalg.svd(matrix, full_matrices=False)[0][:, 0]) for matrix in unfolded]
    for _ in range(_MOST_SWEEPS):
        change = 0.0
        for k, size in enumerate(sizes):
            turned = stacked * np.exp(-1j * functools.reduce(np.add.outer, angles))
            parts = np.moveaxis(turned, k + 1, 1).reshape(len(stacked), size, -1).sum(axis=2)
            sums = parts.sum(axis=1).conj() @ parts
            angles[k] = angles[k] + np.angle(sums)
            change = max(change, float(np.abs(sums - np.abs(sums)).max() / (np.abs(sums).max() or 1)))
        if change < _SETTLED:
            break
    return [np.angle(np.exp(1j * (own - own[0]))).tolist() for own in angles]
