"""The same problem on a device with more guard levels."""

from collections.abc import Sequence

from hpcqc.problem.grid import on_first_grid
from hpcqc.problem.problem import Problem

Added = tuple[int, ...]  # levels on each qudit
PROBE_LEVELS = 2  # added at once, since a two-photon resonance can skip one


def truncated_qudits(problem: Problem) -> list[int]:
    """Those whose ladder the model cuts off, rather than ends."""
    return [k for k, qudit in enumerate(problem.device.qudits if problem.device else ()) if qudit.is_truncated]


def probes(problem: Problem) -> list[Added]:
    """The levels to try on each of those in turn."""
    count = problem.basis.controls
    return [tuple(PROBE_LEVELS * (other == k) for other in range(count)) for k in truncated_qudits(problem)]


def can_add(problem: Problem, added: Sequence[int]) -> bool:
    assert problem.device is not None
    return problem.device.with_levels(added).exists


def with_levels(problem: Problem, added: Sequence[int]) -> Problem:
    """The pulse's basis stays, so that coefficients mean the same. The grid is the automatic one."""
    assert problem.device is not None
    return on_first_grid(problem.on_device(problem.device.with_levels(added)))
