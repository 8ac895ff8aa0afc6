"""What a flux line that settles slowly leaves after the gate. No infidelity includes that, so it is reported."""

import math
from typing import NamedTuple

import numpy as np

from hpcqc.model.device.device import Device
from hpcqc.model.device.qudit import Qudit
from hpcqc.problem.problem import Problem
from hpcqc.runtime.units import GHZ, RealArray


class Leftover(NamedTuple):
    flux: float  # the largest in any loop, in flux quanta
    phase: float  # the largest that it adds to a qubit's level 1 until the lines have settled, in rad


def leftover_of(problem: Problem, coefficients: RealArray) -> Leftover | None:
    """What this pulse leaves, or None if all of it arrives within the gate."""
    leftover = problem.signal.leftover(coefficients)
    device = problem.device
    if leftover is None or device is None:
        return None
    times, values = leftover
    phases = np.zeros(len(device.qudits))
    largest = 0.0
    for line, played in zip(device.lines, values.real, strict=True):
        if line.is_flux and played.any():
            (index,) = line.qudits
            fluxes = line.weights[0] * played
            largest = max(largest, float(np.abs(fluxes).max()))
            shifts = _frequency_shifts(device.qudits[index], fluxes)
            phases += _shares(device, index) * (np.diff(times) @ (shifts[1:] + shifts[:-1]) / 2)
    is_qubit = [qudit.essential > 1 for qudit in device.qudits]
    return Leftover(largest, float(np.abs(phases[is_qubit]).max(initial=0)))


def _frequency_shifts(qudit: Qudit, fluxes: RealArray) -> RealArray:
    """How far these small fluxes move the 0-1 transition, in rad/ns, by the parabola through three of them."""
    peak = max(float(np.abs(fluxes).max()), 1e-4)  # Nearer points would differ by round-off alone.
    spectra = [qudit.circuit.with_flux(flux).eigensystem.energies for flux in (-peak, 0.0, peak)]
    below, at_rest, above = (GHZ * (energies[1] - energies[0]) for energies in spectra)
    shares = fluxes / peak
    return np.asarray(shares * (above - below) / 2 + shares**2 * (above + below - 2 * at_rest) / 2)


def _shares(device: Device, index: int) -> RealArray:
    """The share of this qudit's shift that each dressed qudit gets, by the mixing angle of each coupling."""
    shares = np.zeros(len(device.qudits))
    for other, strength in device.exchange_of(index):
        detuning = device.qudits[index].transitions[0] - device.qudits[other].transitions[0]
        shares[other] = math.sin(math.atan2(2 * strength, abs(detuning)) / 2) ** 2
    shares[index] = 1 - shares.sum()
    return shares
