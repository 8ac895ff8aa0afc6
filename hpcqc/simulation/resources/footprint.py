"""How much memory a rank needs, and how long a gradient takes relative to another, without allocating."""

import math

from hpcqc.model.device.qudits import Device
from hpcqc.problem.grid import population_samples
from hpcqc.problem.problem import Problem
from hpcqc.runtime.limits import require_memory

# Estimates, rounded up.
_PROCESS_BYTES = 220e6  # Python with numba, MPI and the optimiser loaded
_BYTES_PER_ROW = 3000  # of a tile, with its phases. The split scheme has one for each kind of entry.
_BYTES_PER_ENTRY = 150
_BYTES_PER_LEVEL, _BYTES_PER_FINAL = 60, 150  # what is never cut: for each level, and for each column of the checks
_BYTES_PER_AMPLITUDE = 200  # states, adjoints and the replay's stages, for each level and column
_BYTES_PER_CARRIER = 60_000  # the chunks in which pulses are sampled
_BYTES_PER_COEFFICIENT = 2500  # the optimiser's history and factorisation
_COPIES_OF_POPULATIONS = 4
_SHARED_SPLINES = 3  # that a window of time reaches beyond its share

CHEAP_COST = 3e8  # a `relative_cost` whose sweep takes well under a second
_PRODUCT_FLOPS_PER_COST = 150  # what matrix products get done in the time of one unit of `relative_cost`

REPLAYS_PER_RANGE = 15


def is_compressed(residuals: int, coefficients: int) -> bool:
    """Whether a Newton step is quicker among the coefficients."""
    return residuals > 1.5 * coefficients


def _devices(problem: Problem) -> int:
    return 1 + len(problem.members)


def jacobian_bytes(problem: Problem, ranks: int, is_whole: bool = False) -> float:
    """What Newton steps add on a rank: its part of the Jacobian, a Gram matrix and its factor, and the cuts."""
    cost, size = problem.dynamics.swept.jacobian_cost(problem, is_whole), problem.basis.size
    rows = size * min(1 / ranks + _SHARED_SPLINES / problem.basis.splines, 1)
    if is_compressed(cost.residuals, size) and not is_whole:  # Ranks swap their splines for a share of the residuals.
        return 4.0 * (rows * cost.residuals * (1 if ranks == 1 else 4) + 8 * size**2) + cost.bytes
    return 4.0 * cost.residuals * (rows + 3 * cost.residuals) + cost.bytes


def gradients_in_a_step(problem: Problem) -> float:
    """About how many gradients take as long as one Newton step."""
    cost, size = problem.dynamics.swept.jacobian_cost(problem), problem.basis.size
    residuals = cost.residuals
    algebra = size**2 * (residuals + 3 * size) if is_compressed(residuals, size) else residuals**2 * (size + residuals)
    return cost.gradients + (cost.flops + algebra) / (_PRODUCT_FLOPS_PER_COST * _cost_in_lanes(problem))


def _cost_in_lanes(problem: Problem) -> float:
    """Störmer-Verlet's lanes go across the columns, so fewer than four take as long as four."""
    columns = problem.dynamics.swept_columns(problem) * problem.dynamics.column_width(problem)
    return relative_cost(problem) * (1 if problem.scheme == "split" else max(4 / columns, 1))


def working_bytes(problem: Problem, ranks: int, columns: int, rows: int = 1) -> float:
    """On one of so many ranks, with the states cut into so many columns and rows. The process's own are left out."""
    system = problem.system
    amplitudes, entries = system.levels * 4 * math.ceil(problem.columns / columns / 4) / rows, system.places.count
    tabulated = len(system.elements.gaps) if problem.scheme == "split" else entries
    return (
        (_BYTES_PER_ROW * tabulated + _BYTES_PER_ENTRY * entries / rows) * _devices(problem)
        + (_BYTES_PER_LEVEL * _devices(problem) + _BYTES_PER_FINAL * problem.columns) * system.levels * (rows > 1)
        + (_BYTES_PER_AMPLITUDE * _devices(problem) + _COPIES_OF_POPULATIONS * 8 * population_samples(problem))
        * amplitudes
        + _BYTES_PER_CARRIER * len(problem.basis.frequencies)
        + _BYTES_PER_COEFFICIENT * problem.basis.size
        + problem.signal.table_bytes(problem.steps)
        + problem.dynamics.bytes(problem, ranks)
    )


def rank_bytes(problem: Problem, ranks: int, columns: int, rows: int = 1) -> float:
    return _PROCESS_BYTES + working_bytes(problem, ranks, columns, rows)


def require_room(device: Device, fix: str) -> None:
    """Before any of its system is built. One that has rounds lists no entries for that."""
    _require_for_levels(device.levels, _BYTES_PER_LEVEL, fix)
    if not device.spectator_qudits:
        _require_for_levels(device.levels, _BYTES_PER_ENTRY * (1 + len(device.qudits) + len(device.exchange)), fix)


def _require_for_levels(levels: int, each: float, fix: str) -> None:
    if (needed := each * levels) > _PROCESS_BYTES:
        require_memory(needed, f"a system of {levels:,} levels, on each rank,", fix)


def require_rank_memory(problem: Problem, ranks: int, columns: int, rows: int = 1) -> None:
    needed = working_bytes(problem, ranks, columns, rows)
    if needed > _PROCESS_BYTES / 10:  # Asking takes longer than a small job does.
        if 2 * problem.dynamics.bytes(problem, ranks) > needed:
            what = f"each rank, for density matrices of {problem.system.levels:,} levels,"
            require_memory(needed, what, "Use more nodes or fewer levels, or remove the decoherence.")
        require_memory(needed, "this job, on each rank,", "Use more ranks or nodes, or fewer levels or splines.")


def relative_cost(problem: Problem) -> float:
    """Proportional to the work of one gradient."""
    columns = problem.dynamics.swept_columns(problem) * problem.dynamics.column_width(problem)
    return float(problem.steps * (problem.system.levels + problem.system.places.count) * columns * _devices(problem))
