"""A gate on a chain as gates on two patches of it, where it is their product."""

import math
from dataclasses import replace

import numpy as np

from hpcqc.job.build.gate import ROUNDED, nearest_orthonormal
from hpcqc.model.device.qudits import Device
from hpcqc.problem.grid import on_first_grid
from hpcqc.problem.problem import Problem
from hpcqc.problem.targets.gate import Gate
from hpcqc.runtime.units import ComplexArray
from hpcqc.simulation.closed.dynamics import Closed
from hpcqc.simulation.costs.guard import GuardLevels
from hpcqc.simulation.signals.direct import Direct
from hpcqc.simulation.signals.splines import Splines


def patches(problem: Problem) -> list[Problem]:
    """Its first qudits and the rest, cut as near to the middle as the gate allows; or none."""
    device, is_driven = problem.device, problem.system.is_driven
    if device is None or (gate := _gate(problem)) is None:
        return []
    sizes, count = [qudit.essential for qudit in device.qudits], len(device.qudits)
    for cut in sorted(range(1, count), key=lambda cut: abs(2 * cut - count)):
        if is_driven[:cut].any() and is_driven[cut:].any() and (factors := _factors(gate, math.prod(sizes[:cut]))):
            parts = zip((range(cut), range(cut, count)), factors, strict=True)
            return [_patch(problem, device, own, factor) for own, factor in parts]
    return []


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


def _patch(problem: Problem, whole: Device, own: range, gate: ComplexArray) -> Problem:
    """Closed, nominal and with bare splines. The whole problem's search sees to the rest."""
    device, controls = whole.part(own), slice(own.start, own.stop)
    system = device.system().with_only(problem.is_played[controls])
    states, basis = system.essential_states(), problem.smooth_basis
    target = Gate(states, states @ gate)
    carriers = tuple(_harmless(problem, k, whole, own) for k in own)
    limits, box = problem.amplitude_limits, problem.coefficient_limits
    patch = Problem(
        system=system,
        device=device,
        measurement=problem.ending_with(None).measurement.on(system, device, target.support, basis.duration),
        target=target,
        costs=(GuardLevels(device.guard_weights(), is_default=True),),
        signal=Direct(Splines(replace(basis, carriers=carriers)), device.oscillators),
        dynamics=Closed(),
        amplitude_limits=limits and limits.of_controls(controls),
        coefficient_limits=None if box is None else box[controls],
        zero_ends=problem.zero_ends,
        scheme="split",
    )
    return on_first_grid(patch)


def _harmless(problem: Problem, control: int, device: Device, own: range) -> tuple[float, ...]:
    """Its carriers, without those that would turn a neighbour beyond the cut, which the patch knows nothing of."""
    carriers, reached = problem.smooth_basis.carriers[control], [control, *device.neighbours(control)]
    is_centred = problem.amplitude_limits is not None and problem.amplitude_limits.centre[control] != 0

    def turned(carrier: float) -> int:
        tone = carrier + device.qudits[control].rotation
        return min(reached, key=lambda k: np.abs(device.qudits[k].transitions - tone).min())

    return tuple(one for one in carriers if (one == 0 and is_centred) or turned(one) in own) or carriers
