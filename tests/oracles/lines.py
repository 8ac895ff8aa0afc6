"""Transmons behind any control lines, in the laboratory frame. It takes plain tables, and none of hpcqc's model.

Drives and couplings are diagonal in the charges' eigenbasis, and the levels and their shifts in the energies'. So each
step is one of Strang's between the two.
"""

import csv
import functools

import numpy as np
from scipy.linalg import expm

from benchmarks.oracles.datasheet import fitted, transmon

TAU = 2 * np.pi
STEP_NS = 0.004


def _on(qudit, matrix, count):
    return functools.reduce(np.kron, [matrix if k == qudit else np.eye(len(matrix)) for k in range(count)])


def infidelity(tables, pulse, gate, offset_charge=0.25, levels=5, gains=1.0, phases=None):
    """Of a gate on qubits, for a function from times to each line's p + iq in rad/ns."""
    system, duration = tables["system"], tables["target"]["duration_ns"]
    frequencies = np.atleast_1d(system["frequency_ghz"])
    count, couplings = len(frequencies), system.get("coupling_ghz", [])
    rotations = TAU * (np.full(count, frequencies.mean()) if couplings else frequencies)

    energies, charges, numbers, bases = 0, [], [], []
    for k, self_kerr in enumerate(np.broadcast_to(system["self_kerr_ghz"], count)):
        circuit = fitted(frequencies[k], self_kerr)
        ladder, charge = transmon(*circuit, offset_charge, levels)
        values, basis = np.linalg.eigh(charge / transmon(*circuit, 0.25, 2)[1][0, 1])
        energies = energies + TAU * _on(k, np.diag(ladder), count).diagonal()
        charges.append(_on(k, np.diag(values), count).diagonal())
        numbers.append(_on(k, np.diag(np.arange(levels)), count).diagonal())
        bases.append(basis)
    basis, numbers = functools.reduce(np.kron, bases), np.array(numbers)
    coupling = sum((TAU * rate * charges[j] * charges[k] for j, k, rate in couplings), np.zeros(len(energies)))

    steps = round(duration / STEP_NS)
    step = duration / steps
    times = (np.arange(steps) + 0.5) * step
    by_charge, by_level = np.tile(coupling, (steps, 1)), np.tile(energies, (steps, 1))
    for line, values in zip(tables["line"], np.reshape(gains, (-1, 1)) * pulse(times), strict=True):
        on = np.atleast_1d(line.get("on", 0))
        for k, weight in zip(on, np.broadcast_to(line.get("weights", 1), len(on)), strict=True):
            if line.get("kind", "drive") != "drive":
                assert line["kind"] == "frequency"
                by_level += weight * np.outer(values.real, numbers[k])
            else:
                by_charge += weight * np.outer(2 * (values * np.exp(1j * rotations[on[0]] * times)).real, charges[k])

    labels = np.flatnonzero((numbers < 2).all(axis=0))
    dressed = np.linalg.eigh(np.diag(energies) + basis * coupling @ basis.T)[1]
    dressed = dressed[:, np.abs(dressed[labels]).argmax(axis=1)]
    dressed = dressed * np.sign(dressed[labels].diagonal())
    states, basis = dressed + 0j, basis + 0j
    for half, kick in zip(np.exp(-0.5j * step * by_level)[..., None], np.exp(-1j * step * by_charge), strict=True):
        states = half * ((basis * kick) @ (basis.T @ (half * states)))

    angles = -duration * rotations @ numbers[:, labels]
    if phases:
        angles = angles + functools.reduce(np.add.outer, map(np.array, phases)).ravel()
    wanted = dressed @ (np.exp(1j * angles)[:, None] * gate)
    return 1 - abs(np.vdot(wanted, states) / len(labels)) ** 2


def measure(plan, counts, gains, detuning, self_kerr):
    """Play a plan on a Kerr oscillator with a drive and a frequency line, and write what a qubit's readout counts."""
    a, n = np.diag(np.sqrt(np.arange(1, 5)), 1), np.arange(5)
    drift = np.diag(detuning * n - self_kerr * n * (n - 1) / 2)
    random = np.random.default_rng(0)

    @functools.cache
    def propagator(name):
        rows = [row for row in (plan.parent / name).read_text().splitlines() if row[0].isdigit()]
        times, p, q, shift, _ = np.loadtxt(rows, delimiter=",").T[..., None, None]
        drive = gains[0] * (p * (a + a.T) + 1j * q * (a - a.T)) + gains[1] * shift * np.diag(n)
        steps = expm(-1j * (times[1] - times[0]) * (drift + TAU / 1000 * drive))
        return functools.reduce(np.matmul, steps[::-1])

    rows = ["waveform,repeats,shots,n0,n1"]
    for name, repeats, shots in csv.reader(plan.read_text().splitlines()[1:]):
        ground = abs(np.linalg.matrix_power(propagator(name), int(repeats))[0, 0]) ** 2
        zeros = random.binomial(int(shots), min(ground, 1))
        rows.append(f"{plan.parent / name},{repeats},{shots},{zeros},{int(shots) - zeros}")
    counts.write_text("\n".join(rows))
