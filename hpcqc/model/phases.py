"""A target up to a phase on each level of each qudit, which software can supply after the gate."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpcqc.units import ComplexArray, RealArray

Phases = list[list[float]]  # for each qudit and essential level, in radians; the lowest level's is zero

_MOST_SWEEPS, _SETTLED = 500, 1e-13


@dataclass(frozen=True, eq=False)
class FreePhases:
    sizes: tuple[int, ...]  # the qudits' essential levels
    states: ComplexArray  # (N, their product) the essential states, bare or dressed

    def overlaps(self, target: ComplexArray, final: ComplexArray) -> ComplexArray:
        """Each essential state's part of tr(target†·final), for both (N, E), in the shape `sizes`."""
        wanted, reached = (self.states.conj().T @ matrix for matrix in (target, final))
        return np.asarray((wanted.conj() * reached).sum(axis=1).reshape(self.sizes))

    def applied(self, phases: Phases, target: ComplexArray) -> ComplexArray:
        turns = np.exp(1j * functools.reduce(np.add.outer, map(np.array, phases))).reshape(-1, 1)
        return np.asarray(self.states @ (turns * (self.states.conj().T @ target)))

    def generators(self, final: ComplexArray) -> ComplexArray:
        """(phases, N, E) the part of the states (N, E) that each phase turns."""
        levels, amplitudes = np.indices(self.sizes).reshape(len(self.sizes), -1), self.states.conj().T @ final
        masks = [own == level for own, size in zip(levels, self.sizes, strict=True) for level in range(1, size)]
        return np.array([self.states[:, mask] @ amplitudes[mask] for mask in masks]).reshape(-1, *final.shape)


def best_phases(overlaps: Sequence[ComplexArray]) -> Phases:
    """Those that maximise Σ|overlap|² over some devices, which share them, but have a global phase each.

    One qudit's phases have a closed form when the others' are held, so the qudits take turns.
    """
    stacked, sizes = np.nan_to_num(np.array(overlaps), posinf=0, neginf=0), overlaps[0].shape
    unfolded = [np.moveaxis(stacked, k + 1, 0).reshape(size, -1) for k, size in enumerate(sizes)]
    angles: list[RealArray] = [np.angle(np.linalg.svd(matrix, full_matrices=False)[0][:, 0]) for matrix in unfolded]
    for _ in range(_MOST_SWEEPS):
        change = 0.0
        for k, size in enumerate(sizes):
            turned = stacked * np.exp(-1j * functools.reduce(np.add.outer, angles))
            parts = np.moveaxis(turned, k + 1, 1).reshape(len(stacked), size, -1).sum(axis=2)
            pulls = parts.sum(axis=1).conj() @ parts
            angles[k] = angles[k] + np.angle(pulls)
            change = max(change, float(np.abs(pulls - np.abs(pulls)).max() / (np.abs(pulls).max() or 1)))
        if change < _SETTLED:
            break
    return [np.angle(np.exp(1j * (own - own[0]))).tolist() for own in angles]
