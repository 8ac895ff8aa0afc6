"""How much memory a rank needs, and how long a gradient takes relative to another, without allocating."""

import math

from hpcqc.model.device.device import Device
from hpcqc.model.device.hamiltonian import spectators_of
from hpcqc.problem.grid import population_samples
from hpcqc.problem.problem import Problem
from hpcqc.runtime.limits import require_memory

_PROCESS_BYTES = 220e6  # Python with numba, MPI and the optimiser loaded
_BYTES_PER_ENTRY = 150  # of H, where its entries are listed
_BYTES_PER_LEVEL = 60  # of the arrays that are never cut over ranks

CHEAP_COST = 3e8  # a `relative_cost` whose sweep takes well under a second
_PRODUCT_FLOPS_PER_COST = 150  # what matrix products get done in the time of one unit of `relative_cost`


def member_count(problem: Problem) -> int:
    """The size of the ensemble, with the nominal device."""
    return 1 + len(problem.members)


def is_compressed(residuals: int, coefficients: int) -> bool:
    """Whether a Newton step is found sooner from the coefficients' Gram matrix than from the residuals'."""
    return residuals > 1.5 * coefficients


def relative_cost(problem: Problem) -> float:
    """A number that is proportional to the work of one gradient."""
    step_work = (problem.system.levels + problem.system.places.count) * _swept_states(problem)
    return float(problem.steps * step_work * member_count(problem))


def gradients_in_a_step(problem: Problem) -> float:
    """About how many gradients take as long as one Newton step."""
    cost = problem.dynamics.swept.jacobian_cost(problem)
    size = problem.basis.size
    if is_compressed(cost.residuals, size):
        algebra_flops = size**2 * (cost.residuals + 3 * size)
    else:
        algebra_flops = cost.residuals**2 * (size + cost.residuals)
    gradient_cost = relative_cost(problem)
    if problem.scheme != "split":  # Störmer-Verlet's lanes go across the columns, so fewer than four cost as much.
        gradient_cost *= max(4 / _swept_states(problem), 1)
    return cost.gradients + (cost.flops + algebra_flops) / (_PRODUCT_FLOPS_PER_COST * gradient_cost)


def jacobian_bytes(problem: Problem, ranks: int, is_whole: bool = False) -> float:
    """What Newton steps add on a rank: its part of the Jacobian, a Gram matrix and its factor, and the cuts."""
    cost = problem.dynamics.swept.jacobian_cost(problem, is_whole)
    size = problem.basis.size
    rows = size * min(1 / ranks + 3 / problem.basis.splines, 1)  # A window reaches three splines beyond its share.
    if is_compressed(cost.residuals, size) and not is_whole:
        copies = 1 if ranks == 1 else 4  # Ranks swap their splines for a share of the residuals.
        floats = rows * cost.residuals * copies + 8 * size**2
    else:
        floats = cost.residuals * (rows + 3 * cost.residuals)
    return 4.0 * floats + cost.bytes


def working_bytes(problem: Problem, ranks: int, columns: int, rows: int = 1) -> float:
    """What one of so many ranks holds, where the states are cut into so many parts by columns and by rows.

    The interpreter's own memory is left out. The sizes are estimates, rounded up.
    """
    system = problem.system
    members = member_count(problem)

    # A tile has 3 kB for each entry of H, with its phases. The split scheme's has only the distinct elements.
    tabulated = len(system.elements.gaps) if problem.scheme == "split" else system.places.count
    hamiltonians = (3000 * tabulated + _BYTES_PER_ENTRY * system.places.count / rows) * members

    uncut = 0
    if rows > 1:  # The checks still gather the whole final states.
        uncut = (_BYTES_PER_LEVEL * members + 150 * problem.columns) * system.levels

    # Each amplitude has its state, its adjoint and the replay's stages, and four copies of its sampled population.
    amplitudes = system.levels * 4 * math.ceil(problem.columns / columns / 4) / rows
    states = (200 * members + 4 * 8 * population_samples(problem)) * amplitudes

    pulse_samples = 60_000 * len(problem.basis.frequencies)
    optimizer = 2500 * problem.basis.size  # for its history and its factorisation
    signal = problem.signal.table_bytes(problem.steps)
    return hamiltonians + uncut + states + pulse_samples + optimizer + signal + problem.dynamics.bytes(problem, ranks)


def rank_bytes(problem: Problem, ranks: int, columns: int, rows: int = 1) -> float:
    """The `working_bytes`, and the interpreter's own."""
    return _PROCESS_BYTES + working_bytes(problem, ranks, columns, rows)


def require_room(device: Device, fix: str) -> None:
    """Refuse a device whose system would not fit in a rank's memory, before any of that is built."""
    _require_for_levels(device.levels, _BYTES_PER_LEVEL, fix)
    if not spectators_of(device):  # A system in term groups lists no entries.
        entries_per_level = 1 + len(device.qudits) + len(device.exchange)
        _require_for_levels(device.levels, _BYTES_PER_ENTRY * entries_per_level, fix)


def require_rank_memory(problem: Problem, ranks: int, columns: int, rows: int = 1) -> None:
    """Refuse a problem whose `working_bytes` are more than a rank has."""
    needed = working_bytes(problem, ranks, columns, rows)
    if needed <= _PROCESS_BYTES / 10:  # Asking takes longer than a small job does.
        return
    if problem.dynamics.bytes(problem, ranks) > needed / 2:
        what = f"each rank, for density matrices of {problem.system.levels:,} levels,"
        require_memory(needed, what, "Use more nodes or fewer levels, or remove the decoherence.")
    else:
        require_memory(needed, "this job, on each rank,", "Use more ranks or nodes, or fewer levels or splines.")


def _require_for_levels(levels: int, bytes_per_level: float, fix: str) -> None:
    needed = bytes_per_level * levels
    if needed > _PROCESS_BYTES:
        require_memory(needed, f"a system of {levels:,} levels, on each rank,", fix)


def _swept_states(problem: Problem) -> int:
    """How many states take as much work as all that one member's sweeps carry."""
    return problem.dynamics.swept_columns(problem) * problem.dynamics.column_width(problem)
