"""Superconducting qudits in a rotating frame. Qudit 0 is the leftmost factor of the tensor product."""

from dataclasses import dataclass

import numpy as np

from hpcqc.model.system import System, Triplets
from hpcqc.units import GHZ, IndexArray, RealArray

Pair = tuple[int, int, float]

# Drive strength over the counter-rotating frequency; the dropped terms cost about its square in infidelity.
_DOUBTFUL_DRIVE_RATIO = 0.02


@dataclass(frozen=True, eq=False)
class Qudit:
    essential: int
    transitions: RealArray  # (levels − 1,) laboratory frequencies of 0-1, 1-2, ...
    rotation: float

    @property
    def levels(self) -> int:
        return len(self.transitions) + 1


@dataclass(frozen=True, eq=False)
class Device:
    """Qudits with one control each."""

    qudits: tuple[Qudit, ...]
    cross_kerr: tuple[Pair, ...] = ()  # (k, l, ξ) adds −ξ·n_k·n_l
    exchange: tuple[Pair, ...] = ()  # (k, l, J) adds J·(a_k†a_l + a_k a_l†)

    def occupations(self) -> IndexArray:
        """(qudits, N) each qudit's level in each state."""
        return np.indices([qudit.levels for qudit in self.qudits]).reshape(len(self.qudits), -1)

    def system(self) -> System:
        occupations = self.occupations()
        sizes = [qudit.levels for qudit in self.qudits]
        strides = [int(np.prod(sizes[k + 1 :])) for k in range(len(sizes))]

        energies = np.zeros(occupations.shape[1])
        lowering = []
        for qudit, level, stride in zip(self.qudits, occupations, strides, strict=True):
            energies += np.concatenate([[0], np.cumsum(qudit.transitions - qudit.rotation)])[level]
            excited = np.flatnonzero(level)
            lowering.append(Triplets(excited - stride, excited, np.sqrt(level[excited])))
        for first, second, strength in self.cross_kerr:
            energies -= strength * occupations[first] * occupations[second]

        hops = [Triplets(np.zeros(0, np.intp), np.zeros(0, np.intp), np.zeros(0))]
        for first, second, strength in self.exchange:
            giver, taker = sorted((first, second))
            source = np.flatnonzero((occupations[giver] > 0) & (occupations[taker] < sizes[taker] - 1))
            size = strength * np.sqrt(occupations[giver, source] * (occupations[taker, source] + 1))
            hops.append(Triplets(source - strides[giver] + strides[taker], source, size))
        coupling = Triplets(*(np.concatenate(part) for part in zip(*hops, strict=True)))

        essential = np.array([qudit.essential for qudit in self.qudits])
        inside = np.flatnonzero((occupations < essential[:, None]).all(axis=0))
        return System.assemble(energies, coupling, lowering, lowering, inside)

    def frame_energies(self) -> RealArray:
        """(N,) Σ_k ω_rot,k·n_k, which the rotating frame has taken out of the drift."""
        return np.asarray(np.array([qudit.rotation for qudit in self.qudits]) @ self.occupations())

    def guard_weights(self) -> RealArray:
        """(N,) each state's largest weight on any qudit."""
        pairs = zip(self.qudits, self.occupations(), strict=True)
        weights = [ladder_guard_weights(qudit.levels, qudit.essential)[level] for qudit, level in pairs]
        return np.asarray(np.max(weights, axis=0))

    def rotating_wave_doubt(self, amplitudes: RealArray) -> str | None:
        """Why the rotating-wave approximation may fail with drives of these sizes (C,), if it may."""
        for index, (qudit, amplitude) in enumerate(zip(self.qudits, amplitudes, strict=True)):
            level = int(qudit.transitions.argmin())
            lowest = qudit.transitions[level]
            place = f"transition {level}-{level + 1}" + (f" of qudit {index}" if len(self.qudits) > 1 else "")
            found = f"{place} lies at {lowest / GHZ:.3g} GHz in the laboratory"
            if 2 * lowest <= np.ptp(qudit.transitions):
                return f"{found}, so the terms that it drops are no faster than some that it keeps"
            if amplitude * np.sqrt(qudit.levels - 1) > _DOUBTFUL_DRIVE_RATIO * 2 * lowest:
                return f"{found}, which is not far above the strength of the drive"
        return None


def ladder_guard_weights(levels: int, essential: int) -> RealArray:
    """(levels,) 1 on the top level, a tenth for each guard level below, 0 on the essential ones."""
    level = np.arange(levels)
    return np.where(level >= essential, 10.0 ** (level - (levels - 1)), 0.0)
