"""Transmons and fluxoniums, from the energies of their circuits. Every energy is in GHz."""

import functools
import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from hpcqc.model.device.ladders import Ladder
from hpcqc.model.operators.system import Triplets
from hpcqc.runtime.units import RealArray

CIRCUIT_LEVELS = 64
# Halfway between the two extremes of every level, which lie at 0 and at a half.
DEFAULT_OFFSET_CHARGE = 0.25
_FAINTEST = 1e-10  # of the 0-1 element. Below that, an element is the round-off of one that parity forbids.
_TAILS = 1.3, 8  # how far a basis reaches beyond the classical turning point: a factor, and a margin


class Eigensystem(NamedTuple):
    energies: RealArray  # (CIRCUIT_LEVELS,)
    operator: NDArray[Any]  # between those levels, whose phases are such that ⟨j|operator|j+1⟩ is positive
    mean: float = 0.0  # what was taken off the operator's diagonal

    @classmethod
    def of(cls, energies: RealArray, operator: NDArray[Any]) -> Self:
        steps = operator.diagonal(1)
        phases = np.cumprod(np.r_[1, np.divide(np.abs(steps), steps, out=np.ones_like(steps), where=steps != 0)])
        return cls(energies, phases.conj()[:, None] * operator * phases)


class Circuit(Ladder):
    @abstractmethod
    def _solve(self) -> Eigensystem: ...

    @cached_property
    def eigensystem(self) -> Eigensystem:
        return self._solve()

    @property
    def unit(self) -> float:
        """The element of the driven operator that amplitudes and couplings refer to."""
        return float(self.eigensystem.operator[0, 1].real)

    def listed_ghz(self, count: int) -> list[float]:
        return list(np.diff(self.eigensystem.energies[: count + 1]).tolist())

    def has(self, levels: int) -> bool:
        return levels <= CIRCUIT_LEVELS

    def drive(self, levels: int) -> Triplets:
        operator = np.triu(self.eigensystem.operator[:levels, :levels]) / self.unit
        real, imaginary = (np.where(np.abs(part) > _FAINTEST, part, 0.0) for part in (operator.real, operator.imag))
        operator = real + 1j * imaginary if imaginary.any() else real
        rows, columns = np.nonzero(operator)
        return Triplets(rows, columns, operator[rows, columns])


@dataclass(frozen=True)
class Transmon(Circuit):
    """4·E_C·(n − n_g)² − E_J·cos φ, driven through its charge."""

    ej_ghz: float
    ec_ghz: float
    offset_charge: float = DEFAULT_OFFSET_CHARGE
    measured_ghz: tuple[float, ...] = ()  # the lowest transitions, in place of its own
    drift: float = 0.0  # of the offset charge, since those and the drive's unit were measured

    def hamiltonian(self, levels: int) -> tuple[RealArray, RealArray]:
        """Among enough charge states for so many levels; and their n − n_g."""
        turning = math.sqrt((levels / 2 + 1) ** 2 + self.ej_ghz / (2 * self.ec_ghz))
        most = math.ceil(_TAILS[0] * turning + _TAILS[1])
        charges = np.arange(-most, most + 1) - math.remainder(self.offset_charge + self.drift, 1)
        cosine = (np.eye(len(charges), k=1) + np.eye(len(charges), k=-1)) / 2
        return np.diag(4 * self.ec_ghz * charges**2) - self.ej_ghz * cosine, charges.astype(float)

    def _solve(self) -> Eigensystem:
        return _transmon_eigensystem(Transmon(self.ej_ghz, self.ec_ghz, self.offset_charge + self.drift))

    @property
    def charge_dispersions_ghz(self) -> RealArray:
        """How far each level moves from an offset charge of 0 to one of a half."""
        low, high = (Transmon(self.ej_ghz, self.ec_ghz, charge).eigensystem.energies for charge in (0.0, 0.5))
        return high - low

    @cached_property
    def _nominal(self) -> Self:
        return replace(self, drift=0.0) if self.drift else self

    @property
    def unit(self) -> float:
        return self._nominal.unit if self.drift else super().unit

    @property
    def residuals_ghz(self) -> RealArray:
        """What was measured, less the circuit's own transitions."""
        return np.asarray(self.measured_ghz - np.diff(self._nominal.eigensystem.energies[: len(self.measured_ghz) + 1]))

    def listed_ghz(self, count: int) -> list[float]:
        own = np.diff(self.eigensystem.energies)
        own[: len(self.measured_ghz)] += self.residuals_ghz
        return list(own[:count].tolist())

    @property
    def rotating_levels(self) -> int:
        """Those in the well, below the top of the cosine."""
        return int(np.count_nonzero(self.eigensystem.energies < self.ej_ghz))


@functools.lru_cache(maxsize=512)  # The checks of a pulse come back to the same few offset charges.
def _transmon_eigensystem(transmon: Transmon) -> Eigensystem:
    hamiltonian, charges = transmon.hamiltonian(CIRCUIT_LEVELS)
    energies, states = (part[..., :CIRCUIT_LEVELS] for part in np.linalg.eigh(hamiltonian))
    return Eigensystem.of(energies, states.T @ (charges[:, None] * states))


@dataclass(frozen=True)
class Fluxonium(Circuit):
    """4·E_C·n² − E_J·cos(φ + 2π·flux) + E_L·φ²/2, driven through n or through φ."""

    ej_ghz: float
    ec_ghz: float
    el_ghz: float
    flux: float
    is_flux_driven: bool
    is_centred: bool = False  # whether its couplings too multiply φ − ⟨0|φ|0⟩

    @property
    def grid(self) -> tuple[int, float]:
        """How many points in φ it takes, and their spacing."""
        top = math.sqrt(8 * self.ec_ghz * self.el_ghz) * (CIRCUIT_LEVELS + _TAILS[1]) + 2 * self.ej_ghz
        phase, charge = math.sqrt(2 * top / self.el_ghz), math.sqrt(top / (4 * self.ec_ghz))
        spacing = math.pi / (_TAILS[0] * charge + _TAILS[1])
        return 2 * math.ceil(_TAILS[0] * phase / spacing) + 1, spacing

    def _solve(self) -> Eigensystem:
        """In a basis of sinc functions (Colbert and Miller, J. Chem. Phys. 96, 1982), which converges exponentially."""
        points, spacing = self.grid
        phases = spacing * (np.arange(points) - points // 2)
        apart = np.abs(np.subtract.outer(np.arange(points), np.arange(points)))
        charge_squared = np.r_[math.pi**2 / 3, 2 * (-1.0) ** apart[0, 1:] / apart[0, 1:] ** 2][apart] / spacing**2
        potential = self.el_ghz * phases**2 / 2 - self.ej_ghz * np.cos(phases + 2 * math.pi * self.flux)
        hamiltonian = 4 * self.ec_ghz * charge_squared + np.diag(potential)
        energies, states = (part[..., :CIRCUIT_LEVELS] for part in np.linalg.eigh(hamiltonian))
        phase = states.T @ (phases[:, None] * states)
        charge = 1j * np.subtract.outer(energies, energies) * phase / (8 * self.ec_ghz)  # [H, φ] = −8i·E_C·n
        if not self.is_flux_driven:
            return Eigensystem.of(energies, charge)
        # Under a drive, the mean of φ only turns the global phase.
        mean = float(phase[0, 0])
        return Eigensystem.of(energies, phase - mean * np.eye(CIRCUIT_LEVELS))._replace(mean=mean)

    @property
    def mean(self) -> float:
        mean = self.eigensystem.mean / self.unit
        return 0.0 if self.is_centred or abs(mean) <= _FAINTEST else mean

    @property
    def rotating_levels(self) -> int:
        return 0
