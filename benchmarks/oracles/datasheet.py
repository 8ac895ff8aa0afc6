"""Transmons from a datasheet, as a laboratory has them. It reads a job's keys and the pulse, and none of hpcqc's model.

The circuits are fitted and diagonalised anew, and nothing is dropped from their Hamiltonian. Drives and couplings are
diagonal in the eigenbasis of the charges, and the rest in that of the energies, so each step is a Strang splitting.
"""

import functools
import itertools
import math
from typing import Any

import numpy as np
from scipy.linalg import eigh_tridiagonal
from scipy.optimize import fsolve

import hpcqc

_STEP_NS = 0.004  # This gets the effect of terms at 10 GHz right to half a percent.
_DATASHEET_CHARGE = 0.25  # the offset charge at which the levels are those of the datasheet
_MOST_DENSE_LEVELS = 64  # A larger system changes its basis qudit by qudit.


def transmon(ej: float, ec: float, offset_charge: float, levels: int) -> tuple[Any, Any]:
    """Return the energies (levels,) in GHz, and the operator n − n_g with positive elements between neighbours."""
    charges = np.arange(-40, 41) - offset_charge
    hopping = np.full(len(charges) - 1, -ej / 2)
    energies, states = eigh_tridiagonal(4 * ec * charges**2, hopping, select="i", select_range=(0, levels - 1))
    operator = states.T @ (charges[:, None] * states)
    signs = np.cumprod(np.r_[1, np.where(operator.diagonal(1) < 0, -1, 1)])
    return energies - energies[0], signs[:, None] * operator * signs


@functools.cache
def fitted(frequency: float, self_kerr: float) -> tuple[float, float]:
    """Return E_J and E_C of the transmon that has this frequency and self-Kerr, all in GHz."""

    def mismatch(circuit: Any) -> Any:
        energies, _ = transmon(circuit[0], circuit[1], _DATASHEET_CHARGE, 3)
        return np.diff(energies) - [frequency, frequency - self_kerr]

    ej, ec = fsolve(mismatch, [(frequency + self_kerr) ** 2 / 8 / self_kerr, self_kerr], xtol=1e-10)
    return ej, ec


def _qudit(circuit: str, frequency: float, self_kerr: float, offset_charge: float, levels: int) -> tuple[Any, Any]:
    """Return the energies in GHz, and the driven operator in units of its 0-1 element."""
    if circuit == "oscillator":
        n = np.arange(levels)
        lowering = np.diag(np.sqrt(n[1:]), 1)
        return frequency * n - self_kerr * n * (n - 1) / 2, lowering + lowering.T
    ej, ec = fitted(frequency, self_kerr)
    energies, operator = transmon(ej, ec, offset_charge, levels)
    _, datasheet_operator = transmon(ej, ec, _DATASHEET_CHARGE, 2)
    return energies, operator / datasheet_operator[0, 1]


class _Device:
    """The qudits at one offset charge each. Their states (N, E) are stored in the eigenbasis of the charges."""

    def __init__(self, system: Any, sizes: list[int], offset_charges: Any) -> None:
        count = len(sizes)
        circuits = np.broadcast_to([circuit.kind for circuit in system.circuit], count)
        frequencies = np.broadcast_to(system.frequency_ghz, count)
        self_kerrs = np.broadcast_to(system.self_kerr_ghz, count)
        levels = np.array(list(np.ndindex(*sizes))).T

        self._sizes = sizes
        self._qudit_bases = []
        energies_ghz = np.zeros(levels.shape[1])
        self._charges = np.empty(levels.shape)
        for k in range(count):
            ladder, operator = _qudit(circuits[k], frequencies[k], self_kerrs[k], offset_charges[k], sizes[k])
            charges, basis = np.linalg.eigh(operator)
            energies_ghz += ladder[levels[k]]
            self._charges[k] = charges[levels[k]]
            self._qudit_bases.append(basis)
        self._basis = functools.reduce(np.kron, self._qudit_bases)

        self._energies = math.tau * energies_ghz
        for j, k, strength in system.cross_kerr_ghz or ():
            self._energies -= math.tau * strength * levels[j] * levels[k]
        self._coupling = np.zeros(len(self._energies))
        for j, k, strength in system.coupling_ghz or ():
            self._coupling += math.tau * strength * self._charges[j] * self._charges[k]

    def dressed(self, labels: Any) -> Any:
        """Return the eigenstates (N, E) that are nearest to these bare levels."""
        _, states = np.linalg.eigh(np.diag(self._energies) + self._basis * self._coupling @ self._basis.T)
        states = states[:, np.abs(states[labels]).argmax(axis=1)]
        return self._basis.T @ (states * np.sign(states[labels].diagonal())) + 0j

    def evolved(self, states: Any, voltages: Any, step: float) -> Any:
        """Evolve the states under the drives (steps, qudits), which are taken in the middle of each step."""
        phases = np.exp(-1j * step * self._energies)[:, None]
        propagator = self._basis.T @ (phases * self._basis) if len(phases) <= _MOST_DENSE_LEVELS else None
        # Half a step back, so that each kick follows a whole step of drift.
        states = self._drifted(states, np.exp(0.5j * step * self._energies)[:, None])
        for chunk in np.array_split(voltages, len(voltages) // 500 + 1):
            for kick in np.exp(-1j * step * (chunk @ self._charges + self._coupling))[..., None]:
                drifted = self._drifted(states, phases) if propagator is None else propagator @ states
                states = kick * drifted
        return self._drifted(states, np.exp(-0.5j * step * self._energies)[:, None])

    def _drifted(self, states: Any, phases: Any) -> Any:
        """Apply phases (N, 1) in the eigenbasis of the energies."""
        states = phases * self._transformed(states, self._qudit_bases)
        return self._transformed(states, [basis.T for basis in self._qudit_bases])

    def _transformed(self, states: Any, matrices: Any) -> Any:
        """Apply a real matrix to each qudit."""
        as_reals = np.ascontiguousarray(states).view(float)
        for k, matrix in enumerate(matrices):
            as_reals = matrix @ as_reals.reshape(math.prod(self._sizes[:k]), self._sizes[k], -1)
        return as_reals.reshape(len(states), -1).view(complex)


def every_charge(qudits: int) -> Any:
    """Return offset charges (devices, qudits): a fine scan of one transmon, or else the corners and three inside."""
    if qudits == 1:
        return np.linspace(0, 0.5, 51)[:, None]
    corners = itertools.product((0, 0.5), repeat=qudits)
    drawn = np.random.default_rng(0).uniform(0, 0.5, (2, qudits))
    return np.array([*corners, [_DATASHEET_CHARGE] * qudits, *drawn])


def infidelities(result: "hpcqc.Result", final: Any, charges: Any = None, more: int = 2, initial: Any = None) -> Any:
    """Return the pulse's infidelity at each row of offset charges, with `more` levels on each qudit than the result.

    `final` and `initial` are (E, K) amplitudes of the dressed states. Without `initial`, `final` is a gate.
    """
    system: Any = result.job.settings.system
    duration = result.job.settings.target.duration_ns
    rotations = math.tau * np.array(system.rotation_ghz)
    essential = np.broadcast_to(system.essential, len(rotations))
    sizes = (essential + system.guard + more).tolist()
    levels = np.array(list(np.ndindex(*sizes)))
    labels = np.flatnonzero((levels < essential).all(axis=1))

    # The target is given in the rotating frame, and up to any free phases.
    angles = -duration * levels[labels] @ rotations
    if result.phases:
        angles += [sum(phases) for phases in itertools.product(*result.phases)]
    wanted = np.exp(1j * angles)[:, None] * final

    steps = round(duration / _STEP_NS)
    times = (np.arange(steps) + 0.5) * duration / steps
    voltages = 2 * (result.received(times) * np.exp(1j * np.outer(rotations, times))).real.T

    def infidelity(offset_charges: Any) -> float:
        device = _Device(system, sizes, offset_charges)
        dressed = device.dressed(labels)
        states = device.evolved(dressed if initial is None else dressed @ initial, voltages, duration / steps)
        return float(1 - abs(np.vdot(dressed @ wanted, states) / wanted.shape[1]) ** 2)

    if charges is None:
        charges = every_charge(len(rotations))
    return np.array([infidelity(row) for row in charges])


def random_job(seed: int) -> tuple[dict[str, Any], Any]:
    """Return the tables of one to three transmons with nothing but the required keys, and their gate's matrix."""
    random = np.random.default_rng(seed)
    essential = [[2], [3], [4], [5], [2, 2], [2, 2], [3, 2], [2, 2, 2]][seed % 8]
    count = len(essential)
    size = math.prod(essential)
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
    gates = _gates_on(essential)
    target, gate = gates[random.integers(len(gates))]
    pulse = {"max_amplitude_mhz": round(random.uniform(15, 50))}
    return {"system": system, "target": target | {"duration_ns": round(duration)}, "pulse": pulse}, gate


def _gates_on(essential: list[int]) -> list[tuple[dict[str, Any], Any]]:
    """List the keys of [target] and the matrix for each gate that a random job on these qudits may ask for."""
    identity = np.eye(math.prod(essential))
    cnot = np.eye(4)[[0, 1, 3, 2]]
    if len(essential) == 1:
        return [({"gate": "x"}, np.roll(identity, 1, axis=0)), ({"gate": "qft"}, np.fft.ifft(identity, norm="ortho"))]
    if len(essential) == 3:
        return [({"gate": "cnot", "on": [1, 2]}, np.kron(np.eye(2), cnot))]
    gates: list[tuple[dict[str, Any], Any]] = [({"gate": "x", "on": [0]}, np.roll(identity, 2, axis=0))]
    if essential == [2, 2]:
        gates += [({"gate": "cnot"}, cnot), ({"gate": "cz"}, np.diag([1.0, 1, 1, -1]))]
    return gates
