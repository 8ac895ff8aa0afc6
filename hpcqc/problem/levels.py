"""The same problem on a device with more guard levels, or on only the states that matter."""

from collections.abc import Sequence
from dataclasses import replace

from hpcqc.model.device.device import Device
from hpcqc.model.operators.system import LARGE_LEVELS
from hpcqc.problem.grid import on_first_grid
from hpcqc.problem.problem import Problem

Added = tuple[int, ...]  # levels on each qudit
PROBE_LEVELS = 2  # added at once, since a two-photon resonance can skip one
# A qubit's second guard level shifts its first by far more than a goal allows. Two qubits' first ones do likewise.
FIRST_GUARD_QUANTA = 2
_FEWEST_QUDITS, _MOST_GUARD_LEVELS = 3, 4  # of a chip. With more guard levels, a qudit is a cavity.
_WORTH_REDUCING = 0.8  # of the states


def is_large(problem: Problem) -> bool:
    return problem.system.levels >= LARGE_LEVELS


def is_chip(problem: Problem) -> bool:
    return problem.device is not None and problem.device.is_chip


def truncated_qudits(problem: Problem) -> list[int]:
    """Those whose ladder the model cuts off, rather than ends."""
    return [k for k, qudit in enumerate(problem.device.qudits if problem.device else ()) if qudit.is_truncated]


def probes(problem: Problem) -> list[Added]:
    """The levels to try on each of those in turn."""
    count = len(problem.device.qudits) if problem.device else 0
    return [tuple(PROBE_LEVELS * (other == k) for other in range(count)) for k in truncated_qudits(problem)]


def can_add(problem: Problem, added: Sequence[int]) -> bool:
    assert problem.device is not None
    return problem.device.with_levels(added).exists


def with_levels(problem: Problem, added: Sequence[int]) -> Problem:
    """The pulse's basis stays, so that coefficients mean the same. The grid is the automatic one."""
    assert problem.device is not None
    return on_first_grid(problem.on_device(problem.device.with_levels(added)) if any(added) else problem)


def is_reducible(problem: Problem) -> bool:
    """Whether it has several qudits that seldom leave their essential levels, and so hardly ever all at once."""
    if problem.device is None or problem.scheme != "split":
        return False
    guards = [qudit.levels - qudit.essential for qudit in problem.device.qudits]
    is_bounded = max(guards) <= _MOST_GUARD_LEVELS and not problem.target.support[problem.system.is_guard].any()
    return problem.device.rotating_wave and is_bounded and sum(map(bool, guards)) >= _FEWEST_QUDITS


def reduced(problem: Problem, guard_quanta: int | None, device: Device | None = None) -> Problem:
    """On the states with at most so many, if that is worth it, of its own device or of this. The steps stay."""
    if (device := device or problem.device) is None:
        return problem
    if guard_quanta is not None:
        fewer = replace(device, guard_quanta=guard_quanta)
        device = fewer if fewer.levels <= _WORTH_REDUCING * device.levels else device
    return problem if device is problem.device else problem.on_device(device)
