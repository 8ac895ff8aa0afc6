"""The same problem on a device with more guard levels, or on only the states that matter."""

from collections.abc import Sequence
from dataclasses import replace

from hpcqc.model.device.device import FEWEST_QUDITS_ON_A_CHIP, Device
from hpcqc.model.operators.system import LARGE_LEVELS
from hpcqc.problem.grid import on_first_grid
from hpcqc.problem.problem import Problem

Added = tuple[int, ...]  # levels on each qudit
PROBE_LEVELS = 2  # added at once, since a two-photon resonance can skip one
# A qubit's second guard level shifts its first by far more than a goal allows. Two qubits' first ones do likewise.
FIRST_GUARD_QUANTA = 2
_MOST_GUARD_LEVELS = 4  # With more, a qudit is a cavity.
_WORTH_REDUCING = 0.8  # A reduced device is used only if it has at most this share of the states.


def is_large(problem: Problem) -> bool:
    return problem.system.levels >= LARGE_LEVELS


def is_chip(problem: Problem) -> bool:
    return problem.device is not None and problem.device.is_chip


def truncated_qudits(problem: Problem) -> list[int]:
    """The qudits whose ladder the model cuts off, rather than ends."""
    if problem.device is None:
        return []
    return [index for index, qudit in enumerate(problem.device.qudits) if qudit.is_truncated]


def probes(problem: Problem) -> list[Added]:
    """For each truncated qudit in turn, the levels to add in order to test where its ladder is cut off."""
    if problem.device is None:
        return []
    indices = range(len(problem.device.qudits))
    return [tuple(PROBE_LEVELS if k == probed else 0 for k in indices) for probed in truncated_qudits(problem)]


def can_add(problem: Problem, added: Sequence[int]) -> bool:
    assert problem.device is not None
    return problem.device.with_levels(added).exists


def with_levels(problem: Problem, added: Sequence[int]) -> Problem:
    """The problem with more levels, on the automatic grid. The pulse's basis stays, so coefficients mean the same."""
    assert problem.device is not None
    if any(added):
        problem = problem.on_device(problem.device.with_levels(added))
    return on_first_grid(problem)


def resting_probes(device: Device) -> Added:
    """The levels to add at a time to a flux device's basis at rest. A tuned transmon's ladder always goes on."""
    return tuple(
        PROBE_LEVELS * (qudit.is_truncated or k in device.squid_lines) for k, qudit in enumerate(device.qudits)
    )


def resting_device(device: Device) -> Device:
    """The device in which a moving basis is checked at first. It has room to show that its levels are enough."""
    laboratory = device.in_laboratory
    probed = laboratory.with_levels(resting_probes(device))
    has_levels = all(qudit.ladder.has(qudit.levels) for qudit in probed.qudits)
    return probed if has_levels else laboratory


def is_reducible(problem: Problem) -> bool:
    """Whether it has several qudits that seldom leave their essential levels, and so hardly ever all at once."""
    device = problem.device
    if device is None or not device.rotating_wave or device.has_moving_basis or problem.scheme != "split":
        return False
    guard_levels = [qudit.levels - qudit.essential for qudit in device.qudits if qudit.levels > qudit.essential]
    if len(guard_levels) < FEWEST_QUDITS_ON_A_CHIP or max(guard_levels) > _MOST_GUARD_LEVELS:
        return False
    return not problem.target.support[problem.system.is_guard].any()


def reduced(problem: Problem, guard_quanta: int | None, device: Device | None = None) -> Problem:
    """The problem on the states with at most so many guard quanta, if that leaves out enough of them to be worth it.

    They are states of this device, or by default of the problem's own. The steps stay as they are.
    """
    device = device or problem.device
    if device is None:
        return problem
    if guard_quanta is not None:
        smaller = replace(device, guard_quanta=guard_quanta)
        if smaller.levels <= _WORTH_REDUCING * device.levels:
            device = smaller
    return problem if device is problem.device else problem.on_device(device)
