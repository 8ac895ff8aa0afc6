"""`hessian`: checks a request, runs or resumes its study, and saves it."""

import functools
import os
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, get_args

import numpy as np

from hpcqc.runtime.errors import InputError
from hpcqc.runtime.files.atomic import followed
from hpcqc.runtime.limits import require_memory
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.mpi.stopping import Stop, seconds_allowed
from hpcqc.runtime.units import RealArray
from hpcqc.search.results.hessian_study import HessianMethod, HessianStudy, Matrices, Spectrum, analyse
from hpcqc.search.results.result import Result, require_result
from hpcqc.search.results.store import hessian_file
from hpcqc.search.results.store.claim import claimed
from hpcqc.simulation.open.lindblad import Lindblad
from hpcqc.studies.hessian.differences import column_batches
from hpcqc.studies.hessian.gauss_newton import gauss_newton
from hpcqc.studies.sizes import group_size

_DEFAULT_EPSILON = 1e-6
_SPARE_MATRICES = 8  # of D × D, for the eigensolver, its results and the file's image


def hessian(
    result: Result,
    comm: Any = None,
    *,
    output: str | os.PathLike[str] | None = None,
    method: HessianMethod = "differences",
    epsilons: Sequence[float] | None = None,
    ranks_per_group: int | None = None,
    resume: bool = False,
    overwrite: bool = False,
    walltime: float | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> HessianStudy:
    """Study the objective that the result was optimised on, on the same grid, at each ε in the coefficients' units.

    "gauss-newton" takes one Jacobian in place of 2D gradients, and gives only the infidelity's part 2JJᵀ.

    Every rank of `comm` calls this, and gets the study. The other arguments are those of `optimize`; the root
    calls `progress` with the number of columns done and of all.
    """
    require_result(result, "hessian")
    began = time.monotonic()
    ranks = Ranks(comm)
    stop = Stop(ranks.on_root(lambda: seconds_allowed(walltime)))
    path = None if output is None else followed(output)
    problem = result.job.problem
    size = problem.basis.size
    requested = () if epsilons is None else tuple(np.ravel(epsilons).tolist())

    with ranks.together():
        steps = _difference_steps(method, requested)
        problem.target.require_match()
        if method == "gauss-newton" and not problem.target.knows_perfect_states:
            raise InputError("--method gauss-newton: a target.function gives no sum of squares. Remove it.")
        if method == "gauss-newton" and isinstance(problem.dynamics, Lindblad):
            raise InputError("--method gauss-newton: the full Lindblad equation gives no sum of squares. Remove it.")
        if steps and (ranks.is_root or path is None):  # Without a file, every rank ends up with the matrices.
            fix = "Ask for more memory, use fewer values of --epsilon, or use --method gauss-newton."
            needed = 8 * size**2 * (len(steps) + _SPARE_MATRICES)
            require_memory(needed, f"a matrix of {size:,} × {size:,}", fix, alone=path is not None)
    per_group = ranks.size
    if steps:
        per_group = ranks.on_root(lambda: group_size(ranks_per_group, ranks.size, len(steps) * size, problem))
    run = {"seconds": 0.0, "ranks": ranks.size, "ranks_per_group": per_group}
    study = HessianStudy(result.job, result.coefficients, steps, "running", 0, run, None, None)

    with claimed(path, ranks, resume or overwrite):
        earlier = None
        if path and resume:
            earlier = ranks.on_root(lambda: _earlier_study(path, study, requested))
        if earlier and earlier.status == "done":
            return earlier
        if method == "gauss-newton":
            analysis = gauss_newton(study, ranks)
            return ranks.on_root(lambda: _conclude(study, path, analysis, began))

        if path and earlier:
            began -= earlier.run["seconds"]
            study = replace(study, epsilons=earlier.epsilons)
            is_done = ranks.on_root(lambda: hessian_file.load_done(path))
            pending = np.flatnonzero(~is_done).tolist()
        else:
            pending = list(range(len(steps) * size))
            if path:
                ranks.on_root(lambda: hessian_file.save_study(path, study, None))

        total = len(study.epsilons) * size
        done = total - len(pending)
        in_memory: dict[int, RealArray] = {}
        for batch in column_batches(study, pending, ranks, per_group, stop):
            done += batch.size
            if path:
                hessian_file.save_columns(path, ranks, batch.columns, time.monotonic() - began)
            else:
                for columns in ranks.gather(batch.columns):
                    in_memory.update(columns)
            if progress and ranks.is_root:
                progress(done, total)

        study = replace(study, columns_done=done)
        if done < total:
            return replace(study, status="stopped", run=run | {"seconds": time.monotonic() - began})
        return ranks.on_root(lambda: _conclude(study, path, _analyse_columns(study, path, in_memory), began))


def _difference_steps(method: str, epsilons: Sequence[float]) -> tuple[float, ...]:
    """Check the method and the requested values of ε, and return the distinct ones to use."""
    if method not in get_args(HessianMethod):
        raise InputError(f"--method: there is no {method!r}. Choose from {', '.join(get_args(HessianMethod))}.")
    if method == "gauss-newton":
        if epsilons:
            raise InputError("--epsilon: a Gauss-Newton study takes no differences. Remove it, or remove --method.")
        return ()
    for epsilon in epsilons:
        if not 1e-14 <= epsilon <= 1:
            raise InputError(
                f"--epsilon: {epsilon:g} is no step for a difference. Give a positive number from 1e-14 to 1, "
                f"such as {_DEFAULT_EPSILON:g}."
            )
    return tuple(dict.fromkeys(map(float, epsilons))) or (_DEFAULT_EPSILON,)


def _earlier_study(path: Path, study: HessianStudy, requested: Sequence[float]) -> HessianStudy | None:
    """Return the study to resume, if there is one. One of another result, method or ε is refused."""
    if not path.exists():
        return None
    earlier = hessian_file.load_study(path)
    fix = "Choose another path with -o, or replace it with --overwrite in place of --resume."
    if study.job.differences(earlier.job)[0] or not np.array_equal(study.coefficients, earlier.coefficients):
        raise InputError(f"{path}: is the study of another result. {fix}")
    if study.method != earlier.method:
        raise InputError(f"{path}: is a study by --method {earlier.method}. {fix}")
    if requested and set(study.epsilons) != set(earlier.epsilons):
        listed = ", ".join(f"{epsilon:g}" for epsilon in earlier.epsilons)
        raise InputError(f"{path}: is a study of epsilon {listed}. {fix}")
    return earlier


def _analyse_columns(
    study: HessianStudy, path: Path | None, in_memory: dict[int, RealArray]
) -> tuple[Spectrum, Matrices]:
    """Analyse the finished columns, from the file or else from memory, which is emptied."""
    if path:
        columns = hessian_file.load_columns(path)
    else:
        columns = np.array([in_memory.pop(number) for number in sorted(in_memory)])
    if not np.isfinite(columns).all():
        raise InputError("--epsilon: a step that large makes the result's grid unstable. Give a smaller one.")
    size = len(study.coefficients)
    return analyse(columns.reshape(-1, size, size).swapaxes(1, 2), study.job, study.coefficients)


def _conclude(
    study: HessianStudy, path: Path | None, analysis: tuple[Spectrum, Matrices] | None, began: float
) -> HessianStudy:
    """Return the finished study, and save it if it has a file. Only the root has the analysis, and calls this."""
    assert analysis is not None
    spectrum, matrices = analysis
    study = replace(study, status="done", spectrum=spectrum, run=study.run | {"seconds": time.monotonic() - began})
    if path is None:
        return replace(study, read_matrices=functools.partial(Matrices, *matrices))
    hessian_file.save_study(path, study, matrices)
    return replace(study, read_matrices=functools.partial(hessian_file.load_matrices, path.absolute()))
