"""A device's Hamiltonian, as the matrices of a System."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpcqc.model.device import moving_basis
from hpcqc.model.device.device import Device
from hpcqc.model.device.lines import DriveLine, FluxLine, Line
from hpcqc.model.operators.curves import Amplified, Curve
from hpcqc.model.operators.product import ProductTerm, product_system
from hpcqc.model.operators.system import System
from hpcqc.model.operators.term_groups import spectator_qudits
from hpcqc.model.operators.triplets import Triplets
from hpcqc.runtime.units import RealArray

# The most levels for which every entry of H is listed. The cache holds no more, so a larger system gets term groups.
_MOST_LISTED = 16_384


class _LineMatrices(NamedTuple):
    """The upper triangles of the matrices that a line's p and its i·q multiply."""

    symmetric: Triplets
    antisymmetric: Triplets
    curve: Curve | None  # which p passes through first


def system_of(device: Device) -> System:
    """Build the matrices of H, in the frame of `device.system_rotations`."""
    spectators = spectators_of(device)
    if spectators:
        return system_in_term_groups(device, spectators)
    energies, coupling = moving_basis.drift(device) if device.has_moving_basis else device.drift()
    symmetric, antisymmetric, curves = zip(*(_line_matrices(device, line) for line in device.lines), strict=True)
    system = System.assemble(energies, coupling, symmetric, antisymmetric, device.essential_states())
    return replace(system, curves={control: curve for control, curve in enumerate(curves) if curve})


def _line_matrices(device: Device, line: Line) -> _LineMatrices:
    if isinstance(line, FluxLine):
        return _flux_matrices(device, line)
    symmetric = []
    antisymmetric = []
    for index, weight in zip(line.qudits, line.weights, strict=True):
        term = line.term(device.qudits[index], device.rotating_wave)
        if term.curve:  # Its slope and the replay need the range of p, which only a flux line knows.
            raise TypeError(f"{type(line).__name__} gives a Curve, which only a FluxLine may.")
        entries = device.product({index: term.operator})
        symmetric.append(entries.scaled(weight * term.by_p))
        if term.by_q:
            antisymmetric.append(entries.scaled(weight * term.by_q))
    return _LineMatrices(Triplets.joined(symmetric), Triplets.joined(antisymmetric), curve=None)


def _flux_matrices(device: Device, line: FluxLine) -> _LineMatrices:
    """A flux changes its qudit's couplings too: in a moving basis, and where they are through a fluxonium's φ."""
    (index,) = line.qudits
    (weight,) = line.weights
    qudit = device.qudits[index]
    curve: Curve | None
    if device.has_moving_basis:
        entries, curve = moving_basis.flux_term(device, line)
    else:
        operator, by_p, _, curve = line.term(qudit, device.rotating_wave)
        terms = [device.product({index: operator}).scaled(by_p)]
        if qudit.circuit.drive_per_flux:
            for other, rate in device.exchange_of(index):
                coupled = device.product({other: device.qudits[other].coupled})
                terms.append(coupled.scaled(rate * qudit.circuit.drive_per_flux))
        entries = Triplets.joined(terms)
    return _LineMatrices(entries.scaled(weight), Triplets.none(), curve and Amplified(curve, weight))


def spectators_of(device: Device) -> list[range]:
    """The qudits that each term group leaves alone. The list is empty if the system lists its entries instead.

    Term groups suit only plain drives whose operators have no diagonal.
    """
    if device.levels <= _MOST_LISTED or any(type(line) is not DriveLine for line in device.lines):
        return []
    for qudit in device.qudits:
        rows, columns, values = DriveLine.operator(qudit, device.rotating_wave)
        if values[rows == columns].any():
            return []
    return spectator_qudits(device.sizes, [pair for pair, (_, exchange) in device.pairs.items() if exchange])


def system_in_term_groups(device: Device, spectators: list[range]) -> System:
    """Build H as a sum of tensor products, in groups that leave these qudits alone."""
    # Each term has a weight in the drift, then one in each line's p, and then one in each line's q.
    count = len(device.lines)
    weights = np.zeros((len(device.qudits), 1 + 2 * count))
    for number, line in enumerate(device.lines):
        for index, weight in zip(line.qudits, line.weights, strict=True):
            term = line.term(device.qudits[index], device.rotating_wave)
            weights[index, 1 + number] = weight * term.by_p
            weights[index, 1 + count + number] = weight * term.by_q
    terms = [
        ProductTerm({k: DriveLine.operator(qudit, device.rotating_wave)}, weights[k])
        for k, qudit in enumerate(device.qudits)
    ]

    energies = device.uncoupled_energies()
    in_drift = np.eye(1 + 2 * count)[0]
    for (k, m), (kerr, exchange) in device.pairs.items():
        if exchange:
            terms.append(ProductTerm(device.exchange_factors(k, m), exchange * in_drift))
        if kerr:
            energies -= kerr * device.occupation(k) * device.occupation(m)
    states = None if device.guard_quanta is None else device.states
    return product_system(device.sizes, terms, spectators, energies, states, device.essential_states())


def counter_rotating_shifts(device: Device) -> RealArray:
    """What a rotating frame's energies (N,) lack of the couplings' counter-rotating terms V: Σ_k |V_jk|²/(E_j − E_k).

    A moving basis lacks nothing of that.
    """
    if device.has_moving_basis:
        return np.zeros(device.levels)
    energies, coupling = device.in_laboratory.drift()
    quanta = device.occupations().sum(axis=0)
    rows, columns, values = coupling.where(quanta[coupling.rows] != quanta[coupling.columns])
    shifts = np.abs(values) ** 2 / (energies[rows] - energies[columns])
    return np.asarray(np.bincount(rows, shifts, device.levels) - np.bincount(columns, shifts, device.levels), float)
