"""The Hessian by centred differences of the exact gradient: L_jk = (∂_j G(α + ε·e_k) − ∂_j G(α − ε·e_k)) / 2ε.

Groups of ranks share out the columns of L, and the ranks of a group split each gradient. The work goes
in rounds of a few seconds, after each of which the groups save what they have and deal out the rest anew.
"""

import functools
import os
import time
from collections.abc import Callable, Iterator, Sequence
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
from hpcqc.search.checkpoints import next_interval
from hpcqc.search.results.hessian_study import HessianMethod, HessianStudy, Matrices, Spectrum, analyse
from hpcqc.search.results.result import Result, require_result
from hpcqc.search.results.store import hessian_file
from hpcqc.search.results.store.claim import claimed
from hpcqc.simulation.objective import DiscreteObjective
from hpcqc.simulation.open.lindblad import Lindblad
from hpcqc.simulation.resources.warm_up import ensure_compiled
from hpcqc.studies.groups import group_size
from hpcqc.studies.hessian.gauss_newton import gauss_newton

DEFAULT_EPSILONS = (1e-6,)
_EPSILON_BOUNDS = (1e-14, 1.0)
_SWEEPS_AHEAD = 12  # the two gradients of a column, with a margin
_SPARE_MATRICES = 8  # for the eigensolver, its results and the file's image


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
    """Study the objective that the result was optimised on, on the same grid, at each ε in rad/ns.

    "gauss-newton" takes one Jacobian in place of 2D gradients, and gives only the infidelity's part 2JJᵀ.

    Every rank of `comm` calls this, and gets the study. The other arguments are those of `optimize`; the root
    calls `progress` with the number of columns done and of all.
    """
    require_result(result, "hessian")
    began, ranks, problem = time.monotonic(), Ranks(comm), result.job.problem
    stop = Stop(ranks.on_root(lambda: seconds_allowed(walltime)))
    path, size = None if output is None else followed(output), problem.basis.size
    epsilons = () if epsilons is None else tuple(np.ravel(epsilons).tolist())
    with ranks.together():
        chosen = _checked(method, epsilons)
        if method == "gauss-newton" and isinstance(problem.dynamics, Lindblad):
            raise InputError("--method gauss-newton: the full Lindblad equation gives no sum of squares. Remove it.")
        if chosen and (ranks.is_root or path is None):
            fix = "Ask for more memory, use fewer values of --epsilon, or use --method gauss-newton."
            needed = 8 * size**2 * (len(chosen) + _SPARE_MATRICES)
            require_memory(needed, f"a matrix of {size:,} × {size:,}", fix, alone=path is not None)
    per_group, tasks = ranks.size, len(chosen) * size
    if tasks:
        per_group = ranks.on_root(lambda: group_size(ranks_per_group, ranks.size, tasks, problem))
    run = {"seconds": 0.0, "ranks": ranks.size, "ranks_per_group": per_group}
    study = HessianStudy(result.job, result.coefficients, chosen, "running", 0, run, None, None)

    with claimed(path, ranks, resume or overwrite):
        earlier = ranks.on_root(lambda: _earlier(path, study, epsilons)) if path and resume else None
        if earlier and earlier.status == "done":
            return earlier
        if method == "gauss-newton":
            found = gauss_newton(study, ranks)
            return ranks.on_root(lambda: _conclude(study, path, found, began))
        if path and earlier:
            began -= earlier.run["seconds"]
            study = replace(study, epsilons=earlier.epsilons)
            pending = np.flatnonzero(~ranks.on_root(lambda: hessian_file.load_done(path))).tolist()
        else:
            pending = list(range(len(chosen) * size))
            if path is not None:
                ranks.on_root(lambda: hessian_file.save_study(path, study, None))

        total = len(study.epsilons) * size
        kept: dict[int, RealArray] = {}
        for columns in _rounds(study, pending, ranks, per_group, stop):
            if path is not None:
                hessian_file.save_columns(path, ranks, columns, time.monotonic() - began)
            else:
                kept |= {row: column for part in ranks.gather(columns) for row, column in part.items()}
            if progress and ranks.is_root:
                progress(total - len(pending), total)

        study = replace(study, columns_done=total - len(pending))
        if pending:
            return replace(study, status="stopped", run=run | {"seconds": time.monotonic() - began})
        return ranks.on_root(lambda: _conclude(study, path, _analysed(study, path, kept), began))


def _checked(method: str, epsilons: Sequence[float]) -> tuple[float, ...]:
    if method not in get_args(HessianMethod):
        raise InputError(f"--method: there is no {method!r}. Choose from {', '.join(get_args(HessianMethod))}.")
    if method == "gauss-newton":
        if epsilons:
            raise InputError("--epsilon: a Gauss-Newton study takes no differences. Remove it, or remove --method.")
        return ()
    low, high = _EPSILON_BOUNDS
    for epsilon in epsilons:
        if not low <= epsilon <= high:
            raise InputError(
                f"--epsilon: {epsilon:g} is no step for a difference. Give a positive number from {low:g} to "
                f"{high:g}, such as {DEFAULT_EPSILONS[0]:g}."
            )
    return tuple(dict.fromkeys(map(float, epsilons or DEFAULT_EPSILONS)))


def _earlier(path: Path, study: HessianStudy, epsilons: Sequence[float]) -> HessianStudy | None:
    if not path.exists():
        return None
    earlier = hessian_file.load_study(path)
    fix = "Choose another path with -o, or replace it with --overwrite in place of --resume."
    if study.job.differences(earlier.job)[0] or not np.array_equal(study.coefficients, earlier.coefficients):
        raise InputError(f"{path}: is the study of another result. {fix}")
    if study.method != earlier.method:
        raise InputError(f"{path}: is a study by --method {earlier.method}. {fix}")
    if epsilons and set(study.epsilons) != set(earlier.epsilons):
        raise InputError(f"{path}: is a study of epsilon {', '.join(map('{:g}'.format, earlier.epsilons))}. {fix}")
    return earlier


def _rounds(
    study: HessianStudy, pending: list[int], ranks: Ranks, per_group: int, stop: Stop
) -> Iterator[dict[int, RealArray]]:
    """Each round's columns, by row, on the root of the group that made them. They are taken off `pending`."""
    problem = study.job.problem
    ensure_compiled([problem], ranks)
    with ranks.groups(per_group) as group:
        index, count = ranks.place_of(group)
        with ranks.together():  # The group's own failures are shared within it, so every rank gets here.
            objective = DiscreteObjective(problem, group)
        saving = 0.0

        def is_late() -> bool:
            return stop.requested() or stop.seconds_left() < _SWEEPS_AHEAD * objective.sweep_seconds + saving

        while pending and not ranks.any(is_late()):
            deadline, columns = time.monotonic() + next_interval(saving), {}
            with ranks.abort_unless_shared():
                for row in pending[index::count]:
                    columns[row] = _column(objective, study, row)
                    if group.any(time.monotonic() > deadline or is_late()):
                        break
            done = {row for rows in ranks.allgather(list(columns)) for row in rows}
            pending[:] = [row for row in pending if row not in done]
            started = time.monotonic()
            yield columns if group.is_root else {}
            saving = ranks.broadcast(time.monotonic() - started)


def _column(objective: DiscreteObjective, study: HessianStudy, row: int) -> RealArray:
    which, k = divmod(row, len(study.coefficients))
    ahead, behind = study.coefficients.copy(), study.coefficients.copy()
    ahead[k] += study.epsilons[which]
    behind[k] -= study.epsilons[which]
    # The step as rounded, not as meant.
    change = objective.terms_and_gradient(ahead)[1] - objective.terms_and_gradient(behind)[1]
    return np.asarray(change / (ahead[k] - behind[k]))


def _analysed(study: HessianStudy, path: Path | None, kept: dict[int, RealArray]) -> tuple[Spectrum, Matrices]:
    size = len(study.coefficients)
    columns = hessian_file.load_columns(path) if path else np.array([kept.pop(row) for row in sorted(kept)])
    if not np.isfinite(columns).all():
        raise InputError("--epsilon: a step that large makes the result's grid unstable. Give a smaller one.")
    return analyse(columns.reshape(-1, size, size).swapaxes(1, 2), study.job, study.coefficients)


def _conclude(
    study: HessianStudy, path: Path | None, found: tuple[Spectrum, Matrices] | None, began: float
) -> HessianStudy:
    assert found is not None
    spectrum, matrices = found
    study = replace(study, status="done", spectrum=spectrum, run=study.run | {"seconds": time.monotonic() - began})
    if path is None:
        return replace(study, read_matrices=functools.partial(Matrices, *matrices))
    hessian_file.save_study(path, study, matrices)
    return replace(study, read_matrices=functools.partial(hessian_file.load_matrices, path.absolute()))
