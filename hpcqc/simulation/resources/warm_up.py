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
from hpcqc.kernels.drive.curved import CurvedDriveMap
from hpcqc.kernels.drive.excess import Excess
from hpcqc.kernels.jacobian.costates import CostateJacobian
from hpcqc.kernels.jacobian.jacobian import Jacobian
from hpcqc.kernels.jacobian.propagator import PropagatorJacobian
from hpcqc.kernels.replay.liouvillian import make_liouvillian
from hpcqc.kernels.replay.master_equation import DensityIntegrator, MasterEquation
from hpcqc.kernels.replay.propagator import Propagator
from hpcqc.kernels.replay.row_range import RangeIntegrator, RowRange
from hpcqc.kernels.replay.runge_kutta import Integrator
from hpcqc.kernels.split.local_sweeper import LocalSweeper
from hpcqc.kernels.split.sweeper import SplitSweeper
from hpcqc.kernels.verlet.impulses import SampledSweeper
from hpcqc.kernels.verlet.sweeper import Sweeper
from hpcqc.model.device.device import Device
from hpcqc.model.device.hamiltonian import system_in_term_groups, system_of
from hpcqc.model.device.ladders import KerrLadder
from hpcqc.model.device.lifetimes import Lifetimes
from hpcqc.model.device.qudit import Qudit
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
    """Collective. Compile the kernels that these problems need for their sweeps, Jacobians and replays."""
    names = set()
    for problem in problems:
        names.add(kernel_kind(problem))
        if problem.system.curves:
            names.add("flux lines")
    for name in sorted(names):
        ensure_kernels(name, ranks)


def ensure_impulses(problems: Iterable[Problem], ranks: Ranks) -> None:
    """Collective. Compile the gradient of running costs, for which only Störmer-Verlet has kernels of its own."""
    names = {f"running costs on {kernel_kind(problem)}" for problem in problems if problem.scheme != "split"}
    for name in sorted(names):
        ensure_kernels(name, ranks)


def kernel_kind(problem: Problem) -> str:
    """The name of the set of kernels that sweeps this problem, as users read it."""
    return {"tridiagonal": "one qudit", "sparse": "sparse systems", "split": "the split scheme"}[kernel_of(problem)]


def ensure_kernels(name: str, ranks: Ranks) -> None:
    """Collective. Fill the cache with one of the sets of kernels in `_COMPILERS`.

    One rank compiles for each cache folder, and so for each type of processor, while the others wait. Ranks that still
    lack the kernels then follow, since their folder of that name is on another node.
    """
    folder = None if _is_cached(name) else str(cache_folder())
    lacking_folders = ranks.allgather(folder)
    if any(lacking_folders):
        _compile_or_wait(name, ranks, may_compile=lacking_folders.index(folder) == ranks.rank)
        _compile_or_wait(name, ranks, may_compile=True)


def _compile_or_wait(name: str, ranks: Ranks, may_compile: bool) -> None:
    with ranks.together():
        try:
            if may_compile and not _is_cached(name):
                run_abandonable(functools.partial(_fill_cache, name))
        finally:
            ranks.wait_idly()


def _marker(name: str) -> Path | None:
    """The file which says that this set of kernels is in the cache, if there is a cache."""
    folder = cache_folder()
    if folder is None:
        return None
    return folder / f"{name.replace(' ', '-')}.compiled"


def _is_cached(name: str) -> bool:
    marker = _marker(name)
    return marker.exists() if marker else name in _compiled_without_cache


def _fill_cache(name: str) -> None:
    with cache_lock():
        if _is_cached(name):
            return
        compiler, seconds = _COMPILERS[name]
        marker = _marker(name)
        how_often = "in every run, until NUMBA_CACHE_DIR is writable"
        if marker:
            how_often = f"once; they are kept in {marker.parent}"
        _log.warning("compiling the kernels for %s, which takes some %d s %s", name, seconds, how_often, extra=NOTE)
        compiler()
        if marker:
            marker.touch()
        else:
            _compiled_without_cache.add(name)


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
    """Compile the replay and the amplitude limits, which every scheme needs."""
    for width in WIDTH_COSTS:
        _step_once(Integrator(problem, problem.initial, width, stride=1, samples=2), problem)
        propagator = Propagator(problem, stride=1, samples=2, steps=range(1), step=1.0)
        _step_once(propagator, problem)
        propagator.applied_to(np.zeros((problem.system.levels, width), complex))
    minimize_nonnegative(np.eye(1, dtype=np.float32), np.ones(1, np.float32), np.zeros(1), 0.1)
    limits = AmplitudeLimits.symmetric(problem.drive_sizes)
    Excess(problem.basis, limits, 1).measure(np.zeros(problem.basis.size), 1.0, slice(0, 1))


def _compile_curves() -> None:
    problem = _smallest_problem(1)
    steps = range(problem.steps)
    drive_map = CurvedDriveMap(problem, problem.signal.drive_map(problem, steps), steps)
    drive_map.gradient(drive_map.table(np.ones(problem.basis.size)))


def _compile_rows() -> None:
    problem = _smallest_problem(2)
    device = problem.device
    assert device is not None
    problem = replace(problem, scheme="split", system=system_in_term_groups(device, [range(1), range(1, 2)]))
    sweeper = LocalSweeper(problem, problem.initial, 0, 1)
    sweeper.connect(lambda *_: NO_CALLS)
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
    submatrices = Submatrices.of(problem)
    tables = make_liouvillian(problem, _decoherence(problem), submatrices)
    equation = MasterEquation(*tables, submatrices, lambda *_: NO_HALO, np.copy)
    matrices = np.zeros((submatrices.span, 1), complex)
    for width in WIDTH_COSTS:
        _step_once(DensityIntegrator(problem, equation, matrices, width, stride=1, samples=2), problem)


def _compile_lindblad_sweeps() -> None:
    problem = _smallest_problem(1)
    sweeper = LindbladSweeper(problem, _decoherence(problem), Submatrices.of(problem))
    matrix = sweeper.packed(Dyads(problem.initial, problem.initial))
    sweeper.load(np.zeros(problem.basis.size))
    sweeper.pair(matrix, matrix, sweeper.guard(1.0))
    sweeper.gradient()


# For each set of kernels: the function that compiles it, and about how many seconds that takes.
_COMPILERS: dict[str, tuple[Callable[[], None], int]] = {
    "one qudit": (functools.partial(_compile_closed, 1), 20),
    "sparse systems": (functools.partial(_compile_closed, 2), 15),
    "the split scheme": (_compile_split, 15),
    "flux lines": (_compile_curves, 2),
    "states cut by rows": (_compile_rows, 10),
    "running costs on one qudit": (functools.partial(_compile_impulses, 1), 5),
    "running costs on sparse systems": (functools.partial(_compile_impulses, 2), 5),
    "the Lindblad replay": (_compile_lindblad_replay, 5),
    "Lindblad's equation": (_compile_lindblad_sweeps, 5),
}


def _fill_once(jacobian: Jacobian, problem: Problem) -> None:
    splines = problem.basis.splines
    out = np.empty((splines, problem.basis.size // splines, jacobian.residual_count), np.float32)
    jacobian.fill(np.zeros(problem.basis.size), problem.initial, out)


def _sweep_once(sweeper: Sweeper | SplitSweeper | LocalSweeper, problem: Problem) -> None:
    sweeper.forward(np.zeros(problem.basis.size))
    sweeper.backward(np.zeros(problem.basis.size), problem.initial)


def _step_once(integrator: Integrator, problem: Problem) -> None:
    integrator.run(0.0, 1.0, np.zeros((1, 3, problem.basis.controls), complex))


def _smallest_problem(qubits: int) -> Problem:
    device = Device((Qudit(2, 2, KerrLadder(1.0, 0.0), 1.0, lifetimes=Lifetimes((1.0,))),) * qubits)
    system = system_of(device)
    signal = Direct(Splines(PulseBasis(1.0, 3, ((0.0,),) * qubits)), device.oscillators)
    target = Gate(system.essential_states(), system.essential_states())
    return Problem(system, device, MeasurementBasis(), target, (), signal, Dynamics(), None, np.ones(qubits), steps=4)


def _decoherence(problem: Problem) -> Decoherence:
    assert problem.device is not None
    return problem.device.decoherence()
