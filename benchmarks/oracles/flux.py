"""Transmons under flux and charge drives, in the laboratory frame, by SciPy's DOP853. It shares no code with hpcqc.

H = Σ [4·E_C·(n − n_g)² − E_J(Φ(t))·cos φ + 2·d(t)·N] + Σ 2πJ·N_k·N_l, with N = n/⟨0|n|1⟩ at the bias.
"""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize

Array = NDArray[Any]
Table = Mapping[str, Any]
Signals = Mapping[int, Callable[[float], float]]  # by the index of the qudit

CHARGES = np.arange(-45, 46)
COSINE = (np.eye(len(CHARGES), k=1) + np.eye(len(CHARGES), k=-1)) / 2


def josephson_energy(circuit: Table, added: float = 0.0) -> Any:
    angle = np.pi * (circuit.get("flux", 0.0) + added)
    return circuit["ej_ghz"] * np.sqrt(np.cos(angle) ** 2 + (circuit.get("asymmetry", 0.0) * np.sin(angle)) ** 2)


def transmon(circuit: Table, levels: int, added: float = 0.0) -> tuple[Array, Array, Array]:
    """The energies in GHz, and the matrices of n and cos φ, among the lowest levels at this flux beyond the bias."""
    charges = CHARGES - circuit.get("offset_charge", 0.25)
    hamiltonian = np.diag(4 * circuit["ec_ghz"] * charges**2) - josephson_energy(circuit, added) * COSINE
    energies, states = np.linalg.eigh(hamiltonian)
    states = states[:, :levels]
    for level in range(1, levels):
        states[:, level] *= np.sign(states[:, level - 1] @ (charges * states[:, level]))
    return energies[:levels] - energies[0], states.T @ (charges[:, None] * states), states.T @ COSINE @ states


class Chip:
    """The `[system]` table of a job, in so many levels. `offsets` moves each bias, and leaves the couplings' unit."""

    def __init__(self, system: Table, levels: Sequence[int], offsets: Sequence[float] | None = None) -> None:
        self.circuits = system["circuit"] if isinstance(system["circuit"], list) else [system["circuit"]]
        self.levels = levels
        self.offsets = offsets or [0.0] * len(levels)
        parts = list(map(transmon, self.circuits, levels, self.offsets))
        self.frequencies = [energies[1] for energies, _, _ in parts]
        self.charges = [
            self._on(k, charge / transmon(self.circuits[k], 2)[1][0, 1]) for k, (_, charge, _) in enumerate(parts)
        ]
        self.cosines = [
            self._on(k, cosine - cosine[0, 0] * np.eye(len(cosine))) for k, (*_, cosine) in enumerate(parts)
        ]
        self.energies = 2 * np.pi * functools.reduce(np.add.outer, [part[0] for part in parts]).ravel()
        self.coupling = sparse.csr_array((len(self.energies),) * 2)
        for k, m, ghz in system.get("coupling_ghz", ()):
            self.coupling = self.coupling + 2 * np.pi * ghz * self.charges[k] @ self.charges[m]
        essential = np.broadcast_to(system["essential"], len(levels))
        self.labels = np.array(list(itertools.product(*map(range, essential))))
        values, vectors = np.linalg.eigh(np.diag(self.energies) + self.coupling.toarray())
        bare = np.ravel_multi_index(self.labels.T, levels)
        nearest = np.abs(vectors[bare]).argmax(axis=1)
        self.dressed_ghz = values[nearest] / (2 * np.pi)
        self.dressed = vectors[:, nearest] * np.sign(vectors[bare, nearest])

    def _on(self, index: int, operator: Array) -> Any:
        factors = [sparse.eye_array(size) for size in self.levels]
        factors[index] = sparse.csr_array(np.where(np.abs(operator) > 1e-9, operator, 0))
        return functools.reduce(sparse.kron, factors).tocsr()

    @property
    def zz_ghz(self) -> float:
        """Of a chip with two qubits."""
        return float(self.dressed_ghz @ [1, -1, -1, 1])

    def gate(self, duration: float, fluxes: Signals, drives: Signals | None = None, tolerance: float = 1e-10) -> Any:
        """The propagator among the dressed states. Both arguments map a qudit to a function of time, Φ − Φ₀ or d.

        DOP853 loses norm: at a tolerance of 1e-8, that alone is an infidelity of 1e-5.
        """
        drives = drives or {}
        stacked = sparse.vstack([self.coupling, *(self.cosines[k] for k in fluxes), *(self.charges[k] for k in drives)])
        stacked = stacked.tocsr()

        def slope(time: float, flat: Array) -> Any:
            factors = [1.0]
            for k, flux in fluxes.items():
                circuit, offset = self.circuits[k], self.offsets[k]
                change = josephson_energy(circuit, offset) - josephson_energy(circuit, offset + flux(time))
                factors.append(2 * np.pi * change)
            factors += [2 * drive(time) for drive in drives.values()]
            phases = np.exp(-1j * self.energies * time)[:, None]
            states = phases * flat.reshape(len(phases), -1)
            terms = (stacked @ states.view(float)).reshape(len(factors), -1)
            return (-1j * phases.conj() * (factors @ terms).view(complex).reshape(states.shape)).ravel()

        start = self.dressed.astype(complex).ravel()
        end = solve_ivp(slope, (0, duration), start, "DOP853", [duration], rtol=tolerance, atol=tolerance).y[:, -1]
        final = np.exp(-1j * self.energies * duration)[:, None] * end.reshape(self.dressed.shape)
        return self.dressed.T @ final

    def in_frames(self, gate: Array, duration: float, rotations_ghz: ArrayLike) -> Any:
        """The gate as it is seen from each qudit's rotating frame."""
        return np.exp(2j * np.pi * duration * self.labels @ rotations_ghz)[:, None] * gate


def infidelity(gate: Array, wanted: Array) -> float:
    return float(1 - abs(np.vdot(wanted, gate) / len(gate)) ** 2)


def best_phases(gate: Array, wanted: Array) -> Any:
    """The wanted gate on two qubits, followed by the Z rotations that bring it nearest to this one."""

    def turned(angles: Array) -> Any:
        return np.exp(1j * np.add.outer([0, angles[0]], [0, angles[1]])).reshape(4, 1) * wanted

    overlaps = np.angle((wanted.conj() * gate).sum(axis=1))
    start = overlaps[[2, 1]] - overlaps[0]
    options = {"xatol": 1e-7, "fatol": 1e-13}
    return turned(minimize(lambda x: infidelity(gate, turned(x)), start, method="Nelder-Mead", options=options).x)


def smooth_lines(result: Any, points: int = 20_001) -> list[Any]:
    """A function of time for each line of a result, quick to call, by a cubic spline through its received pulse."""
    times = np.linspace(0, result.job.settings.target.duration_ns, points)
    return [CubicSpline(times, np.real_if_close(row)) for row in result.received(times)]
