"""Compiles the kernels for every problem size at once, on one rank, and says so."""

import functools
import logging
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path

import numpy as np

from hpcqc.kernels.choice import kernel_of
from hpcqc.kernels.density.submatrices import Submatrices
from hpcqc.kernels.density.sweeper import LindbladSweeper
from hpcqc.kernels.drive.excess import Excess
from hpcqc.kernels.jacobian.costates import CostateJacobian
from hpcqc.kernels.jacobian.jacobian import Jacobian, PropagatorJacobian
from hpcqc.kernels.replay.liouvillian import make_liouvillian
from hpcqc.kernels.replay.master_equation import DensityIntegrator, MasterEquation
from hpcqc.kernels.replay.propagator import Propagator
from hpcqc.kernels.replay.row_range import RangeIntegrator, RowRange
from hpcqc.kernels.replay.runge_kutta import Integrator
from hpcqc.kernels.split.local_sweeper import LocalSweeper
from hpcqc.kernels.split.sweeper import SplitSweeper
from hpcqc.kernels.verlet.impulses import SampledSweeper
from hpcqc.kernels.verlet.sweeper import Sweeper
from hpcqc.model.device.ladders import KerrLadder
from hpcqc.model.device.lifetimes import Lifetimes
from hpcqc.model.device.qudits import Device, Qudit
from hpcqc.model.operators.decoherence import Decoherence
from hpcqc.model.operators.dyads import Dyads
from hpcqc.model.pulse.amplitudes import AmplitudeLimits
from hpcqc.model.pulse.splines import PulseBasis
from hpcqc.problem.dynamics import Dynamics
from hpcqc.problem.measurement import MeasurementBasis
from hpcqc.problem.problem import Problem
from hpcqc.problem.targets.gate import Gate
from hpcqc.runtime.compiled.halo import NO_CALLS, NO_HALO
from hpcqc.runtime.compiled.jit import cache_folder, cache_lock
from hpcqc.runtime.compiled.lanes import WIDTH_COSTS
from hpcqc.runtime.compiled.quadratic import minimize_nonnegative
from hpcqc.runtime.errors import NOTE
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.mpi.stopping import run_abandonable
from hpcqc.simulation.signals.direct import Direct
from hpcqc.simulation.signals.splines import Splines

_log = logging.getLogger(__name__)
_compiled_without_cache: set[str] = set()


def ensure_compiled(problems: Iterable[Problem], ranks: Ranks) -> None:
    """The kernels that every job needs."""
    for kind in sorted(set(map(kernel_kind, problems))):
        ensure_kernels(kind, ranks)


def ensure_impulses(problems: Iterable[Problem], ranks: Ranks) -> None:
    for kind in sorted(_COMPILERS.keys() & {f"running costs on {kernel_kind(problem)}" for problem in problems}):
        ensure_kernels(kind, ranks)


def kernel_kind(problem: Problem) -> str:
    return {"tridiagonal": "one qudit", "sparse": "sparse systems", "split": "the split scheme"}[kernel_of(problem)]


def ensure_kernels(kind: str, ranks: Ranks) -> None:
    """Fill the cache with those of one of the kinds in `_COMPILERS`.

    One rank compiles for each kind of processor while the others wait. Those whose cache is another node's follow.
    """
    lacking = ranks.allgather(None if _is_cached(kind) else str(cache_folder()))
    own = lacking[ranks.rank]
    for is_my_turn in (lacking.index(own) == ranks.rank, True) if any(lacking) else ():
        with ranks.together():
            try:
                if is_my_turn and not _is_cached(kind):
                    run_abandonable(functools.partial(_fill_cache, kind))
            finally:
                ranks.wait_idly()


def _marker(kind: str) -> Path | None:
    return (folder := cache_folder()) and folder / f"{kind.replace(' ', '-')}.compiled"


def _is_cached(kind: str) -> bool:
    return marker.exists() if (marker := _marker(kind)) else kind in _compiled_without_cache


def _fill_cache(kind: str) -> None:
    with cache_lock():
        if _is_cached(kind):
            return
        marker, (compiler, seconds) = _marker(kind), _COMPILERS[kind]
        kept = (
            f"once; they are kept in {marker.parent}" if marker else "in every run, until NUMBA_CACHE_DIR is writable"
        )
        _log.warning("compiling the kernels for %s, which takes some %d s %s", kind, seconds, kept, extra=NOTE)
        compiler()
        if marker:
            marker.touch()
        else:
            _compiled_without_cache.add(kind)


def _compile_closed(qubits: int) -> None:
    problem = _smallest_problem(qubits)
    for width in WIDTH_COSTS:
        _sweep_once(Sweeper(problem, problem.initial, width), problem)
        _fill_once(PropagatorJacobian(problem, 0, 1, width), problem)
    _compile_common(problem)


def _compile_split() -> None:
    problem = replace(_smallest_problem(2), scheme="split")
    _sweep_once(SplitSweeper(problem, problem.initial), problem)
    _fill_once(CostateJacobian(problem, 0, 1, problem.system.levels), problem)
    _compile_common(problem)


def _compile_common(problem: Problem) -> None:
    """The replay, and the limits."""
    for width in WIDTH_COSTS:
        _step_once(Integrator(problem, problem.initial, width, stride=1, samples=2), problem)
        _step_once(propagator := Propagator(problem, stride=1, samples=2, steps=range(1), step=1.0), problem)
        propagator.applied_to(np.zeros((problem.system.levels, width), complex))
    minimize_nonnegative(np.eye(1, dtype=np.float32), np.ones(1, np.float32), np.zeros(1), 0.1)
    limits = AmplitudeLimits.symmetric(problem.drive_sizes)
    Excess(problem.basis, limits, 1).measure(np.zeros(problem.basis.size), 1.0, slice(0, 1))


def _compile_rows() -> None:
    device = (problem := _smallest_problem(2)).device
    assert device is not None
    problem = replace(problem, scheme="split", system=device.system_in_term_groups([range(1), range(1, 2)]))
    (sweeper := LocalSweeper(problem, problem.initial, 0, 1)).connect(lambda *_: NO_CALLS)
    _sweep_once(sweeper, problem)
    rows = RowRange(problem.system, np.array([0, problem.system.levels]), 0, lambda *_: NO_CALLS, np.copy)
    for width in WIDTH_COSTS:
        _step_once(RangeIntegrator(problem, rows, problem.initial, width, stride=1, samples=2), problem)


def _compile_impulses(qubits: int) -> None:
    problem = _smallest_problem(qubits)
    for width in WIDTH_COSTS:
        _sweep_once(SampledSweeper(problem, problem.initial, range(2, 3, 2), width), problem)


def _compile_lindblad_replay() -> None:
    problem = _smallest_problem(1)
    tables = make_liouvillian(problem, _decoherence(problem), panels := Submatrices.of(problem))
    equation, matrices = (
        MasterEquation(*tables, panels, lambda *_: NO_HALO, np.copy),
        np.zeros((panels.span, 1), complex),
    )
    for width in WIDTH_COSTS:
        _step_once(DensityIntegrator(problem, equation, matrices, width, stride=1, samples=2), problem)


def _compile_lindblad_sweeps() -> None:
    problem = _smallest_problem(1)
    sweeper = LindbladSweeper(problem, _decoherence(problem), Submatrices.of(problem))
    matrix = sweeper.packed(Dyads(problem.initial, problem.initial))
    sweeper.load(np.zeros(problem.basis.size))
    sweeper.pair(matrix, matrix, sweeper.guard(1.0))
    sweeper.gradient()


_COMPILERS: dict[str, tuple[Callable[[], None], int]] = {
    "one qudit": (functools.partial(_compile_closed, 1), 20),
    "sparse systems": (functools.partial(_compile_closed, 2), 15),
    "the split scheme": (_compile_split, 15),
    "states cut by rows": (_compile_rows, 10),
    "running costs on one qudit": (functools.partial(_compile_impulses, 1), 5),
    "running costs on sparse systems": (functools.partial(_compile_impulses, 2), 5),
    "the Lindblad replay": (_compile_lindblad_replay, 5),
    "Lindblad's equation": (_compile_lindblad_sweeps, 5),
}


def _fill_once(jacobian: Jacobian, problem: Problem) -> None:
    out = np.empty((3, problem.basis.size // 3, jacobian.residual_count), np.float32)
    jacobian.fill(np.zeros(problem.basis.size), problem.initial, out)


def _sweep_once(sweeper: Sweeper | SplitSweeper | LocalSweeper, problem: Problem) -> None:
    sweeper.forward(np.zeros(problem.basis.size))
    sweeper.backward(np.zeros(problem.basis.size), problem.initial)


def _step_once(integrator: Integrator, problem: Problem) -> None:
    integrator.run(0.0, 1.0, np.zeros((1, 3, problem.basis.controls), complex))


def _smallest_problem(qubits: int) -> Problem:
    device = Device((Qudit(2, 2, KerrLadder(1.0, 0.0), 1.0, lifetimes=Lifetimes((1.0,))),) * qubits)
    system, signal = device.system(), Direct(Splines(PulseBasis(1.0, 3, ((0.0,),) * qubits)), device.oscillators)
    target = Gate(system.essential_states(), system.essential_states())
    return Problem(system, device, MeasurementBasis(), target, (), signal, Dynamics(), None, np.ones(qubits), steps=4)


def _decoherence(problem: Problem) -> Decoherence:
    assert problem.device is not None
    return problem.device.decoherence()
