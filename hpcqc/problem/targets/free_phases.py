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


@dataclass(frozen=True, eq=False)
class FreePhases(Gate):
    reports = ("phases",)
    essential: IndexArray  # the essential levels among all N
    sizes: tuple[int, ...]  # each qudit's number of essential levels

    def match(self, finals: ComplexArray) -> Match:
        # The phases are at their optimum, and so add nothing to the slopes.
        return overlap_match(self._final_with(self._best_phases(finals)), finals)

    def choices(self, final: ComplexArray) -> dict[str, Any]:
        return {"phases": self._best_phases(final[None])}

    def fixed(self, figures: Mapping[str, Any]) -> Gate:
        if "phases" not in figures:
            return self
        return Gate(self.initial, self._final_with(figures["phases"]))

    def embedded(self, embedding: Renumbering) -> Self:
        return replace(super().embedded(embedding), essential=embedding.places[self.essential])

    def open_directions(self, finals: ComplexArray) -> ComplexArray:
        """There is one direction for the phase of each excited level of each qudit."""
        levels = finals.shape[1]
        occupations = np.indices(self.sizes).reshape(len(self.sizes), -1)
        masks = []
        for occupation, size in zip(occupations, self.sizes, strict=True):
            for level in range(1, size):
                masks.append(np.isin(range(levels), self.essential[occupation == level]))
        return np.asarray(1j * np.array(masks).reshape(-1, 1, levels, 1) * finals)

    def _best_phases(self, finals: ComplexArray) -> Phases:
        overlaps = (self.final.conj() * finals)[:, self.essential].sum(axis=2)
        return best_phases(list(overlaps.reshape(-1, *self.sizes)))

    def _final_with(self, phases: Phases) -> ComplexArray:
        final = self.final.copy()
        final[self.essential] *= np.exp(1j * _by_state(phases)).reshape(-1, 1)
        return final


def best_phases(overlaps: Sequence[ComplexArray]) -> Phases:
    """The phases φ that maximise Σ |Σ_j e^{−iφ_j}·overlap_j|² over some devices, where j runs over the product states.

    Each device's overlaps have one axis for each qudit. The devices share the phases, but have a global phase each.
    One qudit's phases have a closed form when the others' are held, so the qudits take turns.
    """
    stacked = np.array(overlaps)
    sizes = overlaps[0].shape
    angles: list[RealArray] = []
    for qudit, size in enumerate(sizes):
        unfolded = np.moveaxis(stacked, qudit + 1, 0).reshape(size, -1)
        leading_vector = np.linalg.svd(unfolded, full_matrices=False)[0][:, 0]
        angles.append(np.angle(leading_vector))
    for _ in range(500):
        change = 0.0
        for qudit, size in enumerate(sizes):
            turned = stacked * np.exp(-1j * _by_state(angles))
            by_level = np.moveaxis(turned, qudit + 1, 1).reshape(len(stacked), size, -1).sum(axis=2)
            sums = by_level.sum(axis=1).conj() @ by_level
            angles[qudit] = angles[qudit] + np.angle(sums)
            change = max(change, float(np.abs(sums - np.abs(sums)).max() / (np.abs(sums).max() or 1)))
        if change < 1e-13:
            break
    return [np.angle(np.exp(1j * (phases - phases[0]))).tolist() for phases in angles]


def _by_state(phases: Phases | list[RealArray]) -> RealArray:
    """Each product state's phase, with one axis for each qudit."""
    return np.asarray(functools.reduce(np.add.outer, map(np.array, phases)))
