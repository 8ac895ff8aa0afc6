"""How much memory a rank needs, and how long a gradient takes relative to another, without allocating."""

import math
import os
from dataclasses import replace

from hpcqc.limits import require_memory
from hpcqc.problem.grid import STARTING_POINTS_PER_PERIOD, population_samples, quadrature_stride, steps_for
from hpcqc.problem.problem import Problem

# Estimates, rounded up.
_PROCESS_BYTES = 220e6  # Python with numba, MPI and the optimiser loaded
_BYTES_PER_ENTRY = 3000  # its row of a tile, and its phases
_BYTES_PER_AMPLITUDE = 200  # states, adjoints and the replay's stages, for each level and column
_BYTES_PER_CARRIER = 60_000  # the chunks in which pulses are sampled
_BYTES_PER_COEFFICIENT = 2500  # the optimiser's history and factorisation
_COPIES_OF_POPULATIONS = 4


PAST_MISFITS = int(os.environ.get("PM", 2))
_FEWEST_COSTATES, _MOST_ESSENTIAL = int(os.environ.get("FC", 64)), 128

_PRODUCT_FLOPS_PER_COST = 150  # what matrix products get done in the time of one unit of `relative_cost`

_SWEEPS_PER_REPLAY, _REPLAYS_PER_RANGE = 25, 15
_FORWARD_FLOPS_PER_COST = 19


def costate_count(problem: Problem) -> int:
    """K: room for the states, their latest misfits and the essential levels; or all N, where that costs little more."""
    levels, columns, essential = problem.system.levels, problem.columns, len(problem.system.essential)
    count = max(
        (2 + PAST_MISFITS) * columns + min(essential, _MOST_ESSENTIAL) * (columns < essential), _FEWEST_COSTATES
    )
    return levels if levels <= 1.5 * count else count


def residual_count(problem: Problem, costates: int = 0) -> int:
    """R: for each member, the real numbers in the first E columns of a Hermitian matrix (K, K)."""
    return _devices(problem) * problem.columns * (2 * (costates or costate_count(problem)) - problem.columns)


def is_compressed(residuals: int, coefficients: int) -> bool:
    """Whether a Newton step is quicker among the coefficients."""
    return residuals > 1.5 * coefficients


def _devices(problem: Problem) -> int:
    return 1 + len(problem.members)


def jacobian_bytes(problem: Problem, ranks: int) -> float:
    """What Newton steps add on the root: its part of the Jacobian, two Gram matrices, and the cuts."""
    residuals = residual_count(problem)
    samples = problem.steps / quadrature_stride(problem) / ranks
    waves = 24 * _devices(problem) * samples * (len(problem.basis.frequencies) + problem.system.levels)
    return 4.0 * residuals * (problem.basis.size / ranks + 3 * residuals) + waves + 6400 * problem.system.levels**2


def jacobian_flops(problem: Problem) -> float:
    """Of its matrix products: at each sample, Φ†AΦ for each control, and its part for each carrier's splines."""
    basis, samples = problem.basis, problem.steps / quadrature_stride(problem)
    return 8 * samples * residual_count(problem) * (basis.controls * problem.system.levels + 3 * len(basis.frequencies))


def gradients_in_a_step(problem: Problem) -> float:
    """About how many gradients take as long as one Newton step."""
    residuals = residual_count(problem)
    flops = jacobian_flops(problem) + residuals**2 * (problem.basis.size + residuals)
    gradient = _PRODUCT_FLOPS_PER_COST * relative_cost(problem) * max(4 / problem.columns, 1)
    return problem.system.levels / max(problem.columns, 4) / 4 + flops / gradient


def sweeps_in_a_check(problem: Problem) -> float:
    """About how many forward sweeps take as long as all the replays of one pulse, and its sweeps with more levels."""
    first_steps = steps_for(replace(problem, scheme="interaction"), STARTING_POINTS_PER_PERIOD["interaction"])
    replays = 1.3 + _REPLAYS_PER_RANGE * len(problem.box_of_devices)
    closed = _SWEEPS_PER_REPLAY * replays * first_steps / problem.steps / _devices(problem)
    # Dynamics that the sweeps leave out are replayed only on the nominal device and the worst.
    others = problem.dynamics.replay_flops(problem) * 2 * (replays if problem.dynamics.swept is problem.dynamics else 1)
    return closed + others / (_FORWARD_FLOPS_PER_COST * relative_cost(problem))


def _working_bytes(problem: Problem, ranks: int) -> float:
    amplitudes = problem.system.levels * 4 * math.ceil(problem.columns / ranks / 4)
    return (
        _BYTES_PER_ENTRY * _devices(problem) * len(problem.system.rows)
        + (_BYTES_PER_AMPLITUDE * _devices(problem) + _COPIES_OF_POPULATIONS * 8 * population_samples(problem))
        * amplitudes
        + _BYTES_PER_CARRIER * len(problem.basis.frequencies)
        + _BYTES_PER_COEFFICIENT * problem.basis.size
        + problem.signal.table_bytes(problem.steps)
        + problem.dynamics.bytes(problem)
    )


def rank_bytes(problem: Problem, ranks: int) -> float:
    """An estimate of the most that any one of this many ranks holds."""
    return _PROCESS_BYTES + _working_bytes(problem, ranks)


def require_rank_memory(problem: Problem, ranks: int) -> None:
    needed = _working_bytes(problem, ranks)
    if needed > _PROCESS_BYTES / 10:  # Asking takes longer than a small job does.
        if 2 * problem.dynamics.bytes(problem) > needed:
            what = f"each rank, for density matrices of {problem.system.levels:,} levels,"
            require_memory(needed, what, "Use fewer levels, or remove the decoherence.")
        require_memory(needed, "this job, on each rank,", "Use more ranks or nodes, or fewer levels or splines.")


def relative_cost(problem: Problem) -> float:
    """Proportional to the work of one gradient."""
    columns = problem.dynamics.swept_columns(problem) * problem.dynamics.column_width(problem)
    return float(problem.steps * (problem.system.levels + len(problem.system.rows)) * columns * _devices(problem))
