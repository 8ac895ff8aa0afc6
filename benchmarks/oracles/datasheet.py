"""Transmons from a datasheet, as a laboratory has them. It reads a job's keys and the pulse, and none of hpcqc's model.

The circuits are fitted and diagonalised anew, and nothing is dropped from their Hamiltonian. Drives and couplings are
diagonal in the charges' eigenbasis, and the rest in the energies', so each step is one of Strang's between the two.
"""

import functools
import itertools
import math
from typing import Any

import numpy as np
from scipy.linalg import eigh_tridiagonal
from scipy.optimize import fsolve

import hpcqc

_TAU = 2 * np.pi
_STEP_NS = 0.004  # which gets the effect of terms at 10 GHz right to half a percent
_MIDDLE = 0.25  # the offset charge at which the levels are those of the datasheet
_MOST_DENSE = 64  # levels. A larger system changes its basis qudit by qudit.


def transmon(ej: float, ec: float, offset_charge: float, levels: int) -> tuple[Any, Any]:
    """The energies in GHz, and n − n_g with positive steps."""
    charges = np.arange(-40, 41) - offset_charge
    hopping = np.full(len(charges) - 1, -ej / 2)
    energies, states = eigh_tridiagonal(4 * ec * charges**2, hopping, select="i", select_range=(0, levels - 1))
    operator = states.T @ (charges[:, None] * states)
    signs = np.cumprod(np.r_[1, np.where(operator.diagonal(1) < 0, -1, 1)])
    return energies - energies[0], signs[:, None] * operator * signs


@functools.cache
def fitted(frequency: float, self_kerr: float) -> tuple[float, float]:
    """E_J and E_C."""

    def mismatch(energies: Any) -> Any:
        return np.diff(transmon(energies[0], energies[1], _MIDDLE, 3)[0]) - [frequency, frequency - self_kerr]

    ej, ec = fsolve(mismatch, [(frequency + self_kerr) ** 2 / 8 / self_kerr, self_kerr], xtol=1e-10)
    return ej, ec


def _qudit(kind: str, frequency: float, self_kerr: float, offset_charge: float, size: int) -> tuple[Any, Any]:
    """The energies in GHz, and the driven operator in units of its 0-1 element."""
    if kind == "oscillator":
        n, lowering = np.arange(size), np.diag(np.sqrt(np.arange(1, size)), 1)
        return frequency * n - self_kerr * n * (n - 1) / 2, lowering + lowering.T
    circuit = fitted(frequency, self_kerr)
    energies, operator = transmon(*circuit, offset_charge, size)
    return energies, operator / transmon(*circuit, _MIDDLE, 2)[1][0, 1]


class _Device:
    """At one offset charge for each qudit. Its states (N, E) are in the charges' eigenbasis."""

    def __init__(self, system: Any, sizes: list[int], offset_charges: Any) -> None:
        self._sizes, levels = sizes, np.array(list(np.ndindex(*sizes))).T
        kinds = [circuit.kind for circuit in system.circuit]
        keys = (np.broadcast_to(one, len(sizes)) for one in (kinds, system.frequency_ghz, system.self_kerr_ghz))
        ladders, operators = zip(*map(_qudit, *keys, offset_charges, sizes), strict=True)
        eigenvalues, self._bases = zip(*map(np.linalg.eigh, operators), strict=True)
        self.energies: Any = _TAU * sum(ladder[own] for ladder, own in zip(ladders, levels, strict=True))
        for j, k, strength in system.cross_kerr_ghz or ():
            self.energies -= _TAU * strength * levels[j] * levels[k]
        self.charges = np.array([values[own] for values, own in zip(eigenvalues, levels, strict=True)])
        self.coupling = np.zeros(len(self.energies))
        for j, k, strength in system.coupling_ghz or ():
            self.coupling += _TAU * strength * self.charges[j] * self.charges[k]
        self._basis = functools.reduce(np.kron, self._bases)

    def dressed(self, labels: Any) -> Any:
        states = np.linalg.eigh(np.diag(self.energies) + self._basis * self.coupling @ self._basis.T)[1]
        states = states[:, np.abs(states[labels]).argmax(axis=1)]
        return self._basis.T @ (states * np.sign(states[labels].diagonal())) + 0j

    def evolved(self, states: Any, voltages: Any, step: float) -> Any:
        """Under the drives (steps, qudits), which are taken in the middle of each step."""
        phases = np.exp(-1j * step * self.energies)[:, None]
        propagator = self._basis.T @ (phases * self._basis) if len(phases) <= _MOST_DENSE else None
        states = self._drifted(states, np.exp(0.5j * step * self.energies)[:, None])
        for some in np.array_split(voltages, len(voltages) // 500 + 1):
            for kick in np.exp(-1j * step * (some @ self.charges + self.coupling))[..., None]:
                states = kick * (self._drifted(states, phases) if propagator is None else propagator @ states)
        return self._drifted(states, np.exp(-0.5j * step * self.energies)[:, None])

    def _drifted(self, states: Any, phases: Any) -> Any:
        states = phases * self._transformed(states, self._bases)
        return self._transformed(states, [basis.T for basis in self._bases])

    def _transformed(self, states: Any, matrices: Any) -> Any:
        parts = np.ascontiguousarray(states).view(float)
        for k, matrix in enumerate(matrices):
            parts = matrix @ parts.reshape(math.prod(self._sizes[:k]), self._sizes[k], -1)
        return parts.reshape(len(states), -1).view(complex)


def every_charge(count: int) -> Any:
    """(devices, qudits) many of one transmon; or of several, the corners, the middle and two more."""
    if count == 1:
        return np.linspace(0, 0.5, 51)[:, None]
    inside = np.random.default_rng(0).uniform(0, 0.5, (2, count))
    return np.array([*itertools.product((0, 0.5), repeat=count), [_MIDDLE] * count, *inside])


def infidelities(result: "hpcqc.Result", final: Any, charges: Any = None, more: int = 2, initial: Any = None) -> Any:
    """For each row of offset charges, with so many levels beyond the result's.

    `final` and `initial` are (E, K) amplitudes of the dressed states. Without `initial`, `final` is a gate.
    """
    system: Any = result.job.settings.system
    count, duration = len(system.rotation_ghz), result.job.settings.target.duration_ns
    essential = np.broadcast_to(system.essential, count)
    sizes = (essential + system.guard + more).tolist()
    levels = np.array(list(np.ndindex(*sizes)))
    labels, rotations = np.flatnonzero((levels < essential).all(axis=1)), _TAU * np.array(system.rotation_ghz)
    angles = -duration * levels[labels] @ rotations
    if result.phases:
        angles += [sum(picked) for picked in itertools.product(*result.phases)]
    wanted = np.exp(1j * angles)[:, None] * final

    steps = round(duration / _STEP_NS)
    times = (np.arange(steps) + 0.5) * duration / steps
    voltages = 2 * (result.received(times) * np.exp(1j * np.outer(rotations, times))).real.T

    def infidelity(offset_charges: Any) -> float:
        device = _Device(system, sizes, offset_charges)
        dressed = device.dressed(labels)
        states = device.evolved(dressed if initial is None else dressed @ initial, voltages, duration / steps)
        return float(1 - abs(np.vdot(dressed @ wanted, states) / wanted.shape[1]) ** 2)

    return np.array(list(map(infidelity, every_charge(count) if charges is None else charges)))


def random_job(seed: int) -> tuple[dict[str, Any], Any]:
    """The tables of one to three transmons with nothing but the required keys, and their gate's matrix."""
    random = np.random.default_rng(seed)
    essential = [[2], [3], [4], [5], [2, 2], [2, 2], [3, 2], [2, 2, 2]][seed % 8]
    count, size = len(essential), math.prod(essential)
    detunings = random.uniform(0.06, 0.16, count) * (-1.0) ** np.arange(count)
    system: dict[str, Any] = {
        "essential": essential,
        "frequency_ghz": (random.uniform(4.2, 5.8) + np.cumsum(detunings)).round(3).tolist(),
        "self_kerr_ghz": random.uniform(0.17, 0.32, count).round(3).tolist(),
    }
    duration = random.uniform(8, 20) * size ** (1.5 if count == 1 else 0.5)
    if count > 1:
        system["coupling_ghz"] = [[k, k + 1, round(random.uniform(0.003, 0.007), 4)] for k in range(count - 1)]
        duration += random.uniform(160, 240)
    cnot = np.eye(4)[[0, 1, 3, 2]]
    gates: list[tuple[dict[str, Any], Any]] = []
    if count == 1:
        gates.append(({"gate": "x"}, np.roll(np.eye(size), 1, axis=0)))
        gates.append(({"gate": "qft"}, np.fft.ifft(np.eye(size), norm="ortho")))
    if count == 2:
        gates.append(({"gate": "x", "on": [0]}, np.roll(np.eye(size), 2, axis=0)))
    if essential == [2, 2]:
        gates += [({"gate": "cnot"}, cnot), ({"gate": "cz"}, np.diag([1.0, 1, 1, -1]))]
    if count == 3:
        gates.append(({"gate": "cnot", "on": [1, 2]}, np.kron(np.eye(2), cnot)))
    target, gate = gates[random.integers(len(gates))]
    pulse = {"max_amplitude_mhz": round(random.uniform(15, 50))}
    return {"system": system, "target": target | {"duration_ns": round(duration)}, "pulse": pulse}, gate
