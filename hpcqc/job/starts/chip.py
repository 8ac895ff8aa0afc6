"""A gate on a chip starts from the gates on two patches of it, where it is their product; or else from weak noise."""

import math
from dataclasses import replace

import numpy as np

from hpcqc.job.build.gate import ROUNDED, nearest_orthonormal
from hpcqc.job.starts.noise import Patch, Start
from hpcqc.model.device.device import Device
from hpcqc.model.device.hamiltonian import system_of
from hpcqc.problem.grid import on_first_grid
from hpcqc.problem.levels import is_chip
from hpcqc.problem.problem import Problem
from hpcqc.problem.targets.gate import Gate
from hpcqc.runtime.units import ComplexArray, RealArray
from hpcqc.simulation.closed.dynamics import Closed
from hpcqc.simulation.costs.guard import GuardLevels
from hpcqc.simulation.signals.direct import Direct
from hpcqc.simulation.signals.splines import Splines

_WEAK_SHARE = 0.1  # of the usual noise, which would entangle the whole chip, and leak


class PatchStart(Start):
    """The start of a part of a chip, which may itself be too small to count as one."""

    is_blind = False

    def coefficients(self, seed: int, attempt: int) -> RealArray:
        return self._shaped(self._noise(seed, attempt, _WEAK_SHARE), attempt)

    def patches(self) -> list[Patch]:
        """Return the first qudits and the rest, cut as near to the middle as the gate and the lines allow; or none."""
        problem = self.problem
        device = problem.device
        gate = _whole_gate(problem)
        if device is None or gate is None:
            return []
        count = len(device.qudits)
        for cut in sorted(range(1, count), key=lambda cut: abs(2 * cut - count)):
            halves = (range(cut), range(cut, count))
            lines = [device.lines_within(half) for half in halves]
            is_line_cut = sum(map(len, lines)) < len(device.lines)
            if is_line_cut or not all(problem.is_played[of_half].any() for of_half in lines):
                continue
            factors = _factors(gate, device, cut)
            if factors:
                return [_patch(problem, device, half, factor) for half, factor in zip(halves, factors, strict=True)]
        return []


class ChipStart(PatchStart):
    """The start of a whole chip. It is weak only for a gate."""

    @classmethod
    def suits(cls, problem: Problem) -> bool:
        return is_chip(problem)

    def coefficients(self, seed: int, attempt: int) -> RealArray:
        share = _WEAK_SHARE if self.problem.columns > 1 else 1.0
        return self._shaped(self._noise(seed, attempt, share), attempt)


def entangling_ns(problem: Problem) -> float:
    """Return about how long the gate needs, or 0 if that is unknown or it entangles nothing.

    That is 1/(2J), for the strongest coupling J across the slowest cut that the gate spans. A line that tunes
    qudits into resonance can be faster.
    """
    device = problem.device
    gate = _whole_gate(problem)
    if device is None or gate is None or any(line.is_real for line in device.lines):
        return 0.0
    longest = 0.0
    for cut in range(1, len(device.qudits)):
        if _factors(gate, device, cut):
            continue
        across = [rates for (first, second), rates in device.pairs.items() if first < cut <= second]
        strongest = float(np.abs(across).max(initial=0))
        if strongest:
            longest = max(longest, math.pi / strongest)
    return longest


def _whole_gate(problem: Problem) -> ComplexArray | None:
    """Return the target's matrix (E, E), if it is a gate on all essential states."""
    final = problem.target.gate_states
    essential = problem.system.essential
    if final is None or problem.columns < len(essential):
        return None
    return np.asarray(final[essential] @ problem.target.initial[essential].conj().T)


def _factors(gate: ComplexArray, device: Device, cut: int) -> list[ComplexArray]:
    """Return the unitaries A on the qudits before the cut and B on the rest such that the gate is A ⊗ B; or none."""
    first_size = math.prod(qudit.essential for qudit in device.qudits[:cut])
    second_size = len(gate) // first_size
    # In this order of its entries, A ⊗ B is the outer product of A's entries and B's.
    by_factor = gate.reshape(first_size, second_size, first_size, second_size).swapaxes(1, 2)
    products = by_factor.reshape(first_size**2, second_size**2)
    row, column = np.unravel_index(np.abs(products).argmax(), products.shape)
    pivot = products[row, column]
    first = products[:, column]
    second = products[row]
    if not np.abs(np.outer(first, second) - pivot * products).max() < ROUNDED * abs(pivot):
        return []
    return [
        nearest_orthonormal(first.reshape(first_size, first_size)),
        nearest_orthonormal(second.reshape(second_size, second_size)),
    ]


def _patch(problem: Problem, chip: Device, qudits: range, gate: ComplexArray) -> Patch:
    """Return the problem of this gate on these qudits alone.

    It is closed and nominal, and has no instrument. The whole problem's search sees to the rest.
    """
    device = chip.part(qudits)
    controls = chip.lines_within(qudits)
    system = system_of(device).with_only(problem.is_played[controls])
    states = system.essential_states()
    target = Gate(states, states @ gate)
    carriers = tuple(_harmless_carriers(problem, control, chip, qudits) for control in controls)
    basis = replace(problem.smooth_basis, carriers=carriers)
    lines = tuple(problem.signal.shape.lines[control] for control in controls)
    amplitude_limits = problem.amplitude_limits
    coefficient_limits = problem.coefficient_limits
    patch = Problem(
        system=system,
        device=device,
        measurement=problem.ending_with(None).measurement.on(system, device, target.support, basis.duration),
        target=target,
        costs=(GuardLevels(device.guard_weights(), is_default=True),),
        signal=Direct(Splines(basis, listed_lines=lines), device.oscillators),
        dynamics=Closed(),
        amplitude_limits=None if amplitude_limits is None else amplitude_limits.of_controls(controls),
        coefficient_limits=None if coefficient_limits is None else coefficient_limits[controls],
        scheme="split",
    )
    return Patch(on_first_grid(patch), controls)


def _harmless_carriers(problem: Problem, control: int, chip: Device, qudits: range) -> tuple[float, ...]:
    """Return a line's carriers without those that would turn a neighbour beyond the cut, unknown to the patch."""
    carriers = problem.smooth_basis.carriers[control]
    line = chip.lines[control]
    if line.is_real:
        return carriers
    reached = list(line.qudits)
    for index in line.qudits:
        reached += chip.neighbours(index)
    needs_carrier_0 = problem.amplitude_limits is not None and problem.amplitude_limits.centre[control] != 0

    def is_harmless(carrier: float) -> bool:
        tone = carrier + line.rotation(chip.qudits)
        nearest_qudit = min(reached, key=lambda index: np.abs(chip.qudits[index].transitions - tone).min())
        return nearest_qudit in qudits or (carrier == 0 and needs_carrier_0)

    return tuple(filter(is_harmless, carriers)) or carriers
