"""A job's circuits by scqubits, integrated by SciPy. It reads the job's keys, and none of hpcqc's model."""

import functools
import itertools

import numpy as np
import scqubits
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

TAU = 2 * np.pi
DEEP = {"kind": "transmon", "ej_ghz": 32.191, "ec_ghz": 0.099, "offset_charge": 0.25}
HEAVY = {"kind": "fluxonium", "ej_ghz": 3.395, "ec_ghz": 0.479, "el_ghz": 0.132}
LIGHT = {"kind": "fluxonium", "ej_ghz": 2.052, "ec_ghz": 0.567, "el_ghz": 0.835}


def solved(circuit, levels):
    """The energies in GHz, and the driven operator with its steps positive and the first of them 1."""
    if circuit["kind"] == "oscillator":
        n, lowering = np.arange(levels), np.diag(np.arange(1, levels) ** 0.5, 1)
        return circuit["frequency_ghz"] * n - circuit.get("self_kerr_ghz", 0) * n * (n - 1) / 2, lowering + lowering.T
    if circuit["kind"] == "transmon":  # in the charge basis
        qubit = scqubits.Transmon(circuit["ej_ghz"], circuit["ec_ghz"], circuit.get("offset_charge", 0.25), ncut=60)
    else:
        qubit = scqubits.Fluxonium(*(circuit[key] for key in ("ej_ghz", "ec_ghz", "el_ghz", "flux")), cutoff=260)
    energies, states = qubit.eigensys(levels)
    operator = qubit.matrixelement_table(
        "phi_operator" if circuit.get("drive") == "flux" else "n_operator", states, levels
    )
    phases = np.exp(-1j * np.r_[0, np.cumsum(np.angle(operator.diagonal(1)))])
    return energies - energies[0], phases.conj()[:, None] * operator * phases / abs(operator[0, 1])


def infidelity(result, gate, more=2, circuits=None):
    """On the job's circuits with more levels, or on others. An open offset charge is in the middle of its range."""
    system, target = result.job.settings.system, result.job.settings.target
    count, duration = len(system.rotation_ghz), target.duration_ns
    rotating_wave = system.rotating_wave is True

    def each(values):
        return list(values) * (count // len(values))

    circuits = circuits or [one.model_dump(exclude_none=True) for one in each(system.circuit)]
    essential = each(system.essential)
    sizes = [size + guard + more for size, guard in zip(essential, each(system.guard), strict=True)]
    ladders, operators = zip(*map(solved, circuits, sizes), strict=True)
    n = np.array(list(np.ndindex(*sizes))).T
    energies = TAU * sum(ladder[level] for ladder, level in zip(ladders, n, strict=True))
    operators = [np.diag(one.diagonal(1), 1) for one in operators] if rotating_wave else operators
    drives = np.array(
        [
            functools.reduce(np.kron, [one if j == k else np.eye(size) for j, size in enumerate(sizes)])
            for k, one in enumerate(operators)
        ]
    )
    coupling = np.zeros(drives.shape[1:], complex)
    for j, k, strength in system.coupling_ghz or ():
        product = drives[j].conj().T @ drives[k]
        coupling += TAU * strength * (product + product.conj().T if rotating_wave else product)

    labels, rotations = np.flatnonzero((essential > n.T).all(axis=1)), TAU * np.array(system.rotation_ghz)
    begin = np.eye(len(energies), dtype=complex)[:, labels]
    if target.basis == "dressed":
        vectors = np.linalg.eigh(np.diag(energies) + coupling)[1]
        begin = vectors[:, abs(vectors[labels]).argmax(axis=1)]
        begin = begin * np.exp(-1j * np.angle(begin[labels, range(len(labels))]))
    turns = np.exp(-1j * duration * (rotations @ n)[labels])
    if result.phases:
        turns = turns * np.exp(1j * np.array([sum(picked) for picked in itertools.product(*result.phases)]))

    times = np.linspace(0, duration, result.pulse.basis.sample_count(150))
    pulse, flat_drives = CubicSpline(times, result.pulse(times).T), drives.reshape(count, -1)

    def slope(time, flat):
        phases = np.exp(-1j * energies * time)[:, None]
        driven = ((pulse(time) * np.exp(1j * rotations * time)) @ flat_drives).reshape(coupling.shape)
        return ((coupling + driven + driven.conj().T) @ (phases * flat.reshape(begin.shape)) / (1j * phases)).ravel()

    end = solve_ivp(slope, (0, duration), begin.ravel(), "DOP853", [duration], rtol=1e-8, atol=1e-9).y[:, 0]
    final = np.exp(-1j * energies * duration)[:, None] * end.reshape(begin.shape)
    return 1 - abs(np.vdot(begin @ (turns[:, None] * gate), final)) ** 2 / np.linalg.norm(final) ** 2 / len(labels)


def swap(d):
    return np.eye(d + 1)[[d, *range(1, d), 0]]
