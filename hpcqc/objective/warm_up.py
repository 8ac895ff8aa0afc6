"""Compiles the kernels for every problem size at once, on one rank, and says so."""

import functools
import logging

import numpy as np

from hpcqc.cluster.ranks import Ranks
from hpcqc.cluster.stopping import run_abandonable
from hpcqc.compiled.jit import cache_folder, cache_lock
from hpcqc.compiled.lanes import WIDTH_COSTS
from hpcqc.compiled.quadratic import minimize_nonnegative
from hpcqc.errors import NOTE
from hpcqc.model.amplitudes import AmplitudeLimits
from hpcqc.model.footprint import residual_count
from hpcqc.model.problem import Problem, Readout
from hpcqc.model.pulse import PulseBasis
from hpcqc.model.qudits import Device, Qudit
from hpcqc.replay.runge_kutta import Integrator
from hpcqc.sweep.excess import Excess
from hpcqc.sweep.jacobian import Jacobian
from hpcqc.sweep.sweeper import Sweeper

_log = logging.getLogger(__name__)
_compiled_without_cache: set[bool] = set()


def ensure_compiled(ladder: bool, ranks: Ranks) -> None:
    """Fill the cache with the ladder's kernels or the sparse ones.

    One rank compiles for each kind of processor while the others wait. Those whose cache is another node's follow.
    """
    lacking = ranks.allgather(None if _is_cached(ladder) else str(cache_folder()))
    own = lacking[ranks.rank]
    for is_my_turn in (lacking.index(own) == ranks.rank, True) if any(lacking) else ():
        with ranks.together():
            if is_my_turn and not _is_cached(ladder):
                run_abandonable(functools.partial(_fill_cache, ladder))


def _fill_cache(ladder: bool) -> None:
    with cache_lock():
        if not _is_cached(ladder):
            _compile(ladder)


def _marker_name(ladder: bool) -> str:
    return "ladder.compiled" if ladder else "sparse.compiled"


def _is_cached(ladder: bool) -> bool:
    folder = cache_folder()
    return (folder / _marker_name(ladder)).exists() if folder else ladder in _compiled_without_cache


def _compile(ladder: bool) -> None:
    folder = cache_folder()
    kept = f"once; they are kept in {folder}" if folder else "in every run, until NUMBA_CACHE_DIR is writable"
    kind = "one qudit" if ladder else "sparse systems"
    _log.warning("compiling the kernels for %s, which takes some 20 s %s", kind, kept, extra=NOTE)
    problem = _smallest_problem(1 if ladder else 2)
    coefficients = np.zeros(problem.basis.size)
    jacobian_shape = 3, problem.basis.size // 3, residual_count(problem)
    frame = np.eye(problem.system.levels, dtype=np.complex128)
    for width in WIDTH_COSTS:
        sweeper = Sweeper(problem, problem.initial, width)
        sweeper.forward(coefficients)
        sweeper.backward(coefficients, problem.target)
        Jacobian(problem, slice(0, 3), width).fill(coefficients, frame, np.empty(jacobian_shape, np.float32))
        integrator = Integrator(problem.system, problem.initial, width, stride=1, samples=2)
        integrator.run(0.0, 1.0, np.zeros((1, 3, problem.basis.controls), complex))
    minimize_nonnegative(np.eye(1, dtype=np.float32), np.ones(1, np.float32), np.zeros(1), 0.1)
    Excess(problem.basis, AmplitudeLimits.symmetric(problem.drive_sizes), 1).measure(coefficients, 1.0, slice(0, 1))
    if folder:
        (folder / _marker_name(ladder)).touch()
    else:
        _compiled_without_cache.add(ladder)


def _smallest_problem(qubits: int) -> Problem:
    system = Device((Qudit(2, np.ones(1), 1.0),) * qubits).system()
    states = system.essential_states()
    return Problem(
        system=system,
        readout=Readout(states, states),
        initial=states,
        target=states,
        free_phases=None,
        basis=PulseBasis(1.0, 3, ((0.0,),) * qubits),
        amplitude_limits=None,
        coefficient_limits=np.ones(qubits),
        zero_ends=False,
        guard_weights=np.zeros(system.levels),
        tikhonov=0.0,
        scheme="interaction",
        steps=1,
    )
