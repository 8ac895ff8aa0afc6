"""Superconducting qudits. Qudit 0 is the leftmost factor of the tensor product."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from hpcqc.limits import MAX_LEVELS
from hpcqc.model.decoherence import Decoherence
from hpcqc.model.ladders import Ladder
from hpcqc.model.system import System, Triplets
from hpcqc.units import GHZ, IndexArray, RealArray

Pair = tuple[int, int, float]

# Drive strength over the counter-rotating frequency; the dropped terms cost about its square in infidelity.
_DOUBTFUL_DRIVE_RATIO = 0.02


@dataclass(frozen=True, eq=False)
class Qudit:
    essential: int
    levels: int
    ladder: Ladder
    rotation: float
    is_truncated: bool = False  # whether the model cuts the ladder off, rather than ends it
    decay_rate: float = 0.0  # 1/T1
    dephasing_rate: float = 0.0  # 1/Tφ

    @cached_property
    def transitions(self) -> RealArray:
        """(levels − 1,) laboratory frequencies of 0-1, 1-2, ..."""
        return np.multiply(GHZ, self.ladder.listed_ghz(self.levels - 1)[: self.levels - 1], dtype=float)


@dataclass(frozen=True, eq=False)
class Device:
    """Qudits with one control each."""

    qudits: tuple[Qudit, ...]
    cross_kerr: tuple[Pair, ...] = ()  # (k, l, ξ) adds −ξ·n_k·n_l
    exchange: tuple[Pair, ...] = ()  # (k, l, J) adds J·(a_k†a_l + a_k a_l†)
    # Without that approximation, the system is in the laboratory frame, and J multiplies (a_k + a_k†)(a_l + a_l†).
    rotating_wave: bool = True

    @property
    def sizes(self) -> list[int]:
        return [qudit.levels for qudit in self.qudits]

    @property
    def levels(self) -> int:
        return math.prod(self.sizes)

    @property
    def oscillators(self) -> tuple[float, ...]:
        """The frequency by which each control is moved up before it enters H."""
        return tuple(0.0 if self.rotating_wave else qudit.rotation for qudit in self.qudits)

    def with_levels(self, added: Sequence[int]) -> Self:
        pairs = zip(self.qudits, added, strict=True)
        return replace(self, qudits=tuple(replace(qudit, levels=qudit.levels + int(more)) for qudit, more in pairs))

    @property
    def exists(self) -> bool:
        """Whether it is within our limit, and every ladder has so many levels."""
        return self.levels <= MAX_LEVELS and all(qudit.ladder.has(qudit.levels) for qudit in self.qudits)

    def occupations(self) -> IndexArray:
        """(qudits, N) each qudit's level in each state."""
        return np.indices(self.sizes).reshape(len(self.qudits), -1)

    def decay(self) -> tuple[Triplets, ...]:
        """The collapse operators a/√T1."""
        pairs = zip((qudit.decay_rate for qudit in self.qudits), self.lowerings(), strict=True)
        return tuple(a._replace(values=math.sqrt(rate) * a.values) for rate, a in pairs if rate)

    def dephasing(self) -> tuple[Triplets, ...]:
        """The collapse operators n·√(2/Tφ)."""
        pairs = zip((qudit.dephasing_rate for qudit in self.qudits), self.occupations(), strict=True)
        return tuple(Triplets.diagonal(math.sqrt(2 * rate) * n) for rate, n in pairs if rate)

    def decoherence(self) -> Decoherence:
        return Decoherence(self.levels, self.decay() + self.dephasing())

    def system(self) -> System:
        occupations = self.occupations()
        energies, lowering = np.zeros(occupations.shape[1]), self.lowerings()
        for qudit, level in zip(self.qudits, occupations, strict=True):
            energies += np.concatenate([[0], np.cumsum(qudit.transitions - qudit.rotation * self.rotating_wave)])[level]
        couplings = self.couplings()
        for shifts, _ in couplings:
            energies += shifts
        coupling = Triplets.joined([entries for _, entries in couplings])

        essential = np.array([qudit.essential for qudit in self.qudits])
        inside = np.flatnonzero((occupations < essential[:, None]).all(axis=0))
        if self.rotating_wave:
            return System.assemble(energies, coupling, lowering, lowering, inside)
        doubled = [part._replace(values=2 * part.values) for part in lowering]
        return System.assemble(energies, coupling, doubled, [Triplets.none()] * len(doubled), inside)

    def lowerings(self) -> list[Triplets]:
        """Each qudit's a."""
        excited = [(np.flatnonzero(level), level[level > 0]) for level in self.occupations()]
        return [Triplets(states - self._stride(k), states, np.sqrt(n)) for k, (states, n) in enumerate(excited)]

    def couplings(self) -> list[tuple[RealArray, Triplets]]:
        """For each coupled pair, its part of the drift: on the diagonal (N,), and above it."""
        kerrs, hops = ({(min(k, m), max(k, m)): x for k, m, x in pairs} for pairs in (self.cross_kerr, self.exchange))
        levels = self.occupations()
        return [
            (-kerrs.get((k, m), 0.0) * levels[k] * levels[m], self._hops(k, m, hops.get((k, m), 0.0)))
            for k, m in kerrs | hops
        ]

    def _hops(self, first: int, second: int, strength: float) -> Triplets:
        """The first qudit falls a level, while the second rises one; or, counter-rotating, falls one too."""
        levels, parts = self.occupations(), []
        for change in (1,) if self.rotating_wave else (1, -1):
            reached = levels[second] + change
            source = np.flatnonzero((levels[first] > 0) & (reached >= 0) & (reached < self.qudits[second].levels))
            sizes = strength * np.sqrt(levels[first] * np.maximum(levels[second], reached))[source]
            parts.append(Triplets(source - self._stride(first) + change * self._stride(second), source, sizes))
        return Triplets.joined(parts)

    def _stride(self, index: int) -> int:
        return math.prod(self.sizes[index + 1 :])

    def frame_energies(self) -> RealArray:
        """(N,) Σ_k ω_rot,k·n_k, which the rotating frame takes out of the drift."""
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
