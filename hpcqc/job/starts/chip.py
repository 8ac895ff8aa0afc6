"""A gate on a chip starts from the gates on two patches of it, where it is their product; or else from weak noise."""

import math
from dataclasses import replace

import numpy as np

from hpcqc.job.build.gate import ROUNDED, nearest_orthonormal
from hpcqc.job.starts.noise import Patch, Start
from hpcqc.model.device.device import Device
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
    """For a part of a chip, which may itself be too small to count as one."""

    is_blind = False

    def coefficients(self, seed: int, attempt: int) -> RealArray:
        return self._shaped(self._noise(seed, attempt, _WEAK_SHARE), attempt)

    def patches(self) -> list[Patch]:
        """Its first qudits and the rest, cut as near to the middle as the gate and the lines allow; or none."""
        problem, gate = self.problem, _gate(self.problem)
        device = problem.device
        if device is None or gate is None:
            return []
        sizes = [qudit.essential for qudit in device.qudits]
        count = len(sizes)
        for cut in sorted(range(1, count), key=lambda cut: abs(2 * cut - count)):
            halves = range(cut), range(cut, count)
            controls = [device.lines_within(half) for half in halves]
            is_line_cut = sum(map(len, controls)) < len(device.lines)
            if is_line_cut or not all(problem.system.is_driven[within].any() for within in controls):
                continue
            if factors := _factors(gate, math.prod(sizes[:cut])):
                return [_patch(problem, device, half, factor) for half, factor in zip(halves, factors, strict=True)]
        return []


class ChipStart(PatchStart):
    @classmethod
    def suits(cls, problem: Problem) -> bool:
        return is_chip(problem)

    def coefficients(self, seed: int, attempt: int) -> RealArray:
        """Only the first attempt at a gate is weak."""
        share = _WEAK_SHARE if attempt == 0 and self.problem.columns > 1 else 1.0
        return self._shaped(self._noise(seed, attempt, share), attempt)


def entangling_ns(problem: Problem) -> float:
    """1/(2J), which is about what the gate needs: for the strongest coupling across the slowest cut that it spans."""
    if problem.device is None or (gate := _gate(problem)) is None:
        return 0.0
    sizes, pairs = [qudit.essential for qudit in problem.device.qudits], problem.device.pairs
    spanned = (cut for cut in range(1, len(sizes)) if not _factors(gate, math.prod(sizes[:cut])))
    rates = ([abs(rate) for (k, m), own in pairs.items() if k < cut <= m for rate in own] for cut in spanned)
    return max((math.pi / max(across) for across in rates if any(across)), default=0.0)


def _gate(problem: Problem) -> ComplexArray | None:
    """(E, E), if the target is a whole one."""
    final, essential = problem.target.gate_states, problem.system.essential
    if final is None or problem.columns < len(essential):
        return None
    return np.asarray(final[essential] @ problem.target.initial[essential].conj().T)


def _factors(gate: ComplexArray, size: int) -> list[ComplexArray]:
    """Unitaries A (size, size) and B whose tensor product is the gate, if there are any."""
    rest = len(gate) // size
    products = gate.reshape(size, rest, size, rest).swapaxes(1, 2).reshape(size**2, rest**2)
    row, column = np.unravel_index(np.abs(products).argmax(), products.shape)
    pivot, first, second = products[row, column], products[:, column], products[row]
    if not np.abs(np.outer(first, second) - pivot * products).max() < ROUNDED * abs(pivot):
        return []
    return [nearest_orthonormal(first.reshape(size, size)), nearest_orthonormal(second.reshape(rest, rest))]


def _patch(problem: Problem, whole: Device, qudits: range, gate: ComplexArray) -> Patch:
    """Closed, nominal and with bare splines. The whole problem's search sees to the rest."""
    device, controls = whole.part(qudits), whole.lines_within(qudits)
    system = device.system().with_only(problem.is_played[controls])
    states = system.essential_states()
    target = Gate(states, states @ gate)
    carriers = tuple(_harmless_carriers(problem, control, whole, qudits) for control in controls)
    basis = replace(problem.smooth_basis, carriers=carriers)
    lines = tuple(problem.signal.shape.lines[control] for control in controls)
    limits, box = problem.amplitude_limits, problem.coefficient_limits
    patch = Problem(
        system=system,
        device=device,
        measurement=problem.ending_with(None).measurement.on(system, device, target.support, basis.duration),
        target=target,
        costs=(GuardLevels(device.guard_weights(), is_default=True),),
        signal=Direct(Splines(basis, listed_lines=lines), device.oscillators),
        dynamics=Closed(),
        amplitude_limits=limits and limits.of_controls(controls),
        coefficient_limits=None if box is None else box[controls],
        scheme="split",
    )
    return Patch(on_first_grid(patch), controls)


def _harmless_carriers(problem: Problem, control: int, device: Device, qudits: range) -> tuple[float, ...]:
    """A line's carriers, without those that would turn a neighbour beyond the cut, which the patch knows nothing of."""
    carriers, line = problem.smooth_basis.carriers[control], device.lines[control]
    if line.is_real:
        return carriers
    reached = [*line.qudits, *(neighbour for k in line.qudits for neighbour in device.neighbours(k))]
    is_centred = problem.amplitude_limits is not None and problem.amplitude_limits.centre[control] != 0

    def is_harmless(carrier: float) -> bool:
        tone = carrier + line.rotation(device.qudits)
        turned = min(reached, key=lambda k: np.abs(device.qudits[k].transitions - tone).min())
        return turned in qudits or (carrier == 0 and is_centred)

    return tuple(filter(is_harmless, carriers)) or carriers
