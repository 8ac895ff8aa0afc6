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
from hpcqc.model.device.squid import Squid
from hpcqc.model.operators.triplets import Triplets
from hpcqc.runtime.units import RealArray

CIRCUIT_LEVELS = 64  # so many of a circuit's levels are solved for
# Halfway between the two extremes of every level, which lie at 0 and at a half.
DEFAULT_OFFSET_CHARGE = 0.25
_ROUND_OFF = 1e-10  # of the 0-1 element. A smaller element is one that parity forbids.
_TAIL_FACTOR = 1.3  # A basis reaches this many times as far as the classical turning point,
_TAIL_MARGIN = 8  # and then by so many quanta more.


class Eigensystem(NamedTuple):
    energies: RealArray  # (CIRCUIT_LEVELS,)
    operator: NDArray[Any]  # the driven one, between those levels
    by_flux: NDArray[Any]  # the one that a flux multiplies: cos φ of a transmon, and φ of a fluxonium
    mean: float = 0.0  # what was taken off the driven operator's diagonal

    @classmethod
    def of(cls, energies: RealArray, operator: NDArray[Any], by_flux: RealArray, mean: float = 0.0) -> Self:
        """Choose the eigenstates' phases such that every ⟨j|operator|j+1⟩ is positive."""
        steps = operator.diagonal(1)
        step_phases = np.divide(np.abs(steps), steps, out=np.ones_like(steps), where=steps != 0)
        phases = np.cumprod(np.r_[1, step_phases])
        turns = np.outer(phases.conj(), phases)
        return cls(energies, turns * operator, turns * by_flux, mean)


def lowest_eigenstates(hamiltonian: RealArray, count: int) -> tuple[RealArray, RealArray]:
    """The lowest energies (count,) of a symmetric matrix (n, n), and their eigenvectors (n, count)."""
    energies, states = np.linalg.eigh(hamiltonian)
    return energies[:count], states[:, :count]


class Circuit(Ladder):
    """A ladder whose levels and drive operator come from diagonalising a circuit's Hamiltonian."""

    ej_ghz: float
    ec_ghz: float

    @abstractmethod
    def _solve(self) -> Eigensystem: ...

    @property
    @abstractmethod
    def _nominal(self) -> "Circuit":
        """The circuit as it was measured, before its flux or its offset charge drifted."""

    @property
    @abstractmethod
    def bias(self) -> float:
        """The flux at which a tunable circuit rests, in flux quanta."""

    @abstractmethod
    def with_flux(self, added: float) -> Self:
        """The circuit at rest at another flux. Amplitudes and couplings go on referring to the nominal one."""

    @abstractmethod
    def flux_energy(self, added: float) -> float:
        """The factor, in GHz, with which so much flux beyond the bias adds `by_flux` to the Hamiltonian."""

    @cached_property
    def eigensystem(self) -> Eigensystem:
        return self._solve()

    @property
    def unit(self) -> float:
        """The element of the driven operator that amplitudes and couplings refer to."""
        return float(self._nominal.eigensystem.operator[0, 1].real)

    def listed_ghz(self, count: int) -> list[float]:
        return list(np.diff(self.eigensystem.energies[: count + 1]).tolist())

    def has(self, levels: int) -> bool:
        return levels <= CIRCUIT_LEVELS

    def drive(self, levels: int) -> Triplets:
        return _upper_triangle(self.eigensystem.operator[:levels, :levels] / self.unit)

    @property
    def drive_per_flux(self) -> float:
        """How far a flux quantum beyond the bias displaces D, which its neighbours feel through their couplings."""
        return 0.0

    def flux_operator(self, levels: int) -> Triplets:
        """The upper triangle of `by_flux`, less its mean in the ground state, which only turns the global phase."""
        operator = self.eigensystem.by_flux[:levels, :levels]
        return _upper_triangle(operator - operator[0, 0] * np.eye(levels))

    def basis_error_ghz(self, levels: int, lowest: int, added: float) -> float:
        """How far off the `lowest` levels are under this much more flux, in a basis of so many levels at rest."""
        hamiltonian = np.diag(self.eigensystem.energies) + self.flux_energy(added) * self.eigensystem.by_flux
        exact = np.linalg.eigvalsh(hamiltonian)[:lowest]
        truncated = np.linalg.eigvalsh(hamiltonian[:levels, :levels])[:lowest]
        return float(np.abs(truncated - exact).max())


def _upper_triangle(operator: NDArray[Any]) -> Triplets:
    """The entries of an operator's upper triangle that are more than round-off. They are real if they can be."""
    operator = np.triu(operator)
    real = np.where(np.abs(operator.real) > _ROUND_OFF, operator.real, 0.0)
    imaginary = np.where(np.abs(operator.imag) > _ROUND_OFF, operator.imag, 0.0)
    operator = real + 1j * imaginary if imaginary.any() else real
    rows, columns = np.nonzero(operator)
    return Triplets(rows, columns, operator[rows, columns])


@dataclass(frozen=True)
class Transmon(Circuit):
    """4·E_C·(n − n_g)² − E_J·cos φ, driven through its charge."""

    ej_ghz: float  # with a SQUID, at its bias
    ec_ghz: float
    offset_charge: float = DEFAULT_OFFSET_CHARGE
    measured_ghz: tuple[float, ...] = ()  # the lowest transitions, in place of its own
    drift: float = 0.0  # how far the offset charge has moved since those and the drive's unit were measured
    squid: Squid | None = None
    undrifted: "Transmon | None" = None  # as it was measured, if its flux has moved since

    @property
    def is_tunable(self) -> bool:
        return self.squid is not None

    @property
    def bias(self) -> float:
        assert self.squid is not None
        return self.squid.flux

    def with_flux(self, added: float) -> Self:
        assert self.squid is not None
        ej_ghz = self.ej_ghz - self.flux_energy(added)
        squid = replace(self.squid, flux=self.squid.flux + added)
        return replace(self, ej_ghz=ej_ghz, squid=squid, undrifted=self._nominal)

    def flux_energy(self, added: float) -> float:
        """E_J(Φ₀) − E_J(Φ₀ + added)."""
        assert self.squid is not None
        return self.ej_ghz * float(1 - self.squid.root_ratio(added) ** 2)

    def hamiltonian(self, levels: int) -> tuple[RealArray, RealArray]:
        """H (n, n) among enough charge states for so many levels, and the charge n − n_g (n,) of each."""
        turning = math.sqrt((levels / 2 + 1) ** 2 + self.ej_ghz / (2 * self.ec_ghz))
        cutoff = math.ceil(_TAIL_FACTOR * turning + _TAIL_MARGIN)
        charges = np.arange(-cutoff, cutoff + 1) - math.remainder(self.offset_charge + self.drift, 1)
        cosine = (np.eye(len(charges), k=1) + np.eye(len(charges), k=-1)) / 2
        return np.diag(4 * self.ec_ghz * charges**2) - self.ej_ghz * cosine, charges.astype(float)

    def _solve(self) -> Eigensystem:
        return _transmon_eigensystem(Transmon(self.ej_ghz, self.ec_ghz, self.offset_charge + self.drift))

    @property
    def charge_dispersions_ghz(self) -> RealArray:
        """How far each level moves from an offset charge of 0 to one of a half."""
        at_zero = Transmon(self.ej_ghz, self.ec_ghz, 0.0).eigensystem.energies
        at_half = Transmon(self.ej_ghz, self.ec_ghz, 0.5).eigensystem.energies
        return at_half - at_zero

    @cached_property
    def _nominal(self) -> "Transmon":
        return self.undrifted or (replace(self, drift=0.0) if self.drift else self)

    @property
    def residuals_ghz(self) -> RealArray:
        """The measured transitions, less those that the circuit's energies give."""
        energies = self._nominal.eigensystem.energies[: len(self.measured_ghz) + 1]
        return np.asarray(self.measured_ghz - np.diff(energies))

    def listed_ghz(self, count: int) -> list[float]:
        transitions = np.diff(self.eigensystem.energies)
        transitions[: len(self.measured_ghz)] += self.residuals_ghz
        return list(transitions[:count].tolist())

    @property
    def rotating_levels(self) -> int:
        """The number of levels in the well, below the top of the cosine."""
        return int(np.count_nonzero(self.eigensystem.energies < self.ej_ghz))


@functools.lru_cache(maxsize=512)  # The checks of a pulse come back to the same few offset charges.
def _transmon_eigensystem(transmon: Transmon) -> Eigensystem:
    hamiltonian, charges = transmon.hamiltonian(CIRCUIT_LEVELS)
    energies, states = lowest_eigenstates(hamiltonian, CIRCUIT_LEVELS)
    raising = states[1:].T @ states[:-1]  # e^{iφ} adds one Cooper pair.
    return Eigensystem.of(energies, states.T @ (charges[:, None] * states), (raising + raising.T) / 2)


@dataclass(frozen=True)
class Fluxonium(Circuit):
    """4·E_C·n² − E_J·cos(φ + 2π·flux) + E_L·φ²/2, driven through n or through φ."""

    ej_ghz: float
    ec_ghz: float
    el_ghz: float
    flux: float
    is_flux_driven: bool
    is_centred: bool = False  # whether its couplings too multiply φ − ⟨0|φ|0⟩
    undrifted: "Fluxonium | None" = None  # as it was measured, if its flux has moved since

    @property
    def is_tunable(self) -> bool:
        return True

    @property
    def bias(self) -> float:
        return self.flux

    @property
    def _nominal(self) -> "Fluxonium":
        return self.undrifted or self

    def with_flux(self, added: float) -> Self:
        return replace(self, flux=self.flux + added, undrifted=self._nominal)

    def flux_energy(self, added: float) -> float:
        """A flux that changes in time belongs in the inductor's term: E_L·(φ − 2π·added)²/2."""
        return -2 * math.pi * self.el_ghz * added

    @property
    def drive_per_flux(self) -> float:
        """A coupling through φ is one through the inductor, whose phase is φ − 2π·added."""
        return -2 * math.pi / self.unit if self.is_flux_driven else 0.0

    @property
    def grid(self) -> tuple[int, float]:
        """The number of points in φ that hold all the levels, and their spacing."""
        top_energy = math.sqrt(8 * self.ec_ghz * self.el_ghz) * (CIRCUIT_LEVELS + _TAIL_MARGIN) + 2 * self.ej_ghz
        turning_phase = math.sqrt(2 * top_energy / self.el_ghz)
        turning_charge = math.sqrt(top_energy / (4 * self.ec_ghz))
        spacing = math.pi / (_TAIL_FACTOR * turning_charge + _TAIL_MARGIN)
        return 2 * math.ceil(_TAIL_FACTOR * turning_phase / spacing) + 1, spacing

    def _solve(self) -> Eigensystem:
        """Use a sinc basis (Colbert and Miller, J. Chem. Phys. 96, 1982), which converges exponentially."""
        points, spacing = self.grid
        indices = np.arange(points)
        phases = spacing * (indices - points // 2)
        by_distance = np.r_[math.pi**2 / 3, 2 * (-1.0) ** indices[1:] / indices[1:] ** 2]
        charge_squared = by_distance[np.abs(np.subtract.outer(indices, indices))] / spacing**2
        potential = self.el_ghz * phases**2 / 2 - self.ej_ghz * np.cos(phases + 2 * math.pi * self.flux)
        hamiltonian = 4 * self.ec_ghz * charge_squared + np.diag(potential)
        energies, states = lowest_eigenstates(hamiltonian, CIRCUIT_LEVELS)
        phase = states.T @ (phases[:, None] * states)
        if not self.is_flux_driven:
            charge = 1j * np.subtract.outer(energies, energies) * phase / (8 * self.ec_ghz)  # [H, φ] = −8i·E_C·n
            return Eigensystem.of(energies, charge, phase)
        # Under a drive, the mean of φ only turns the global phase.
        mean = float(phase[0, 0])
        return Eigensystem.of(energies, phase - mean * np.eye(CIRCUIT_LEVELS), phase, mean)

    @property
    def mean(self) -> float:
        centre = self._nominal.eigensystem.mean if self.is_centred else 0.0
        mean = (self.eigensystem.mean - centre) / self.unit
        return 0.0 if abs(mean) <= _ROUND_OFF else mean

    @property
    def rotating_levels(self) -> int:
        """None of them, since even the lowest levels are far from a ladder."""
        return 0
