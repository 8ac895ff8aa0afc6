"""The Hessian by centred differences of the exact gradient: L_jk = (∂_j G(α + ε·e_k) − ∂_j G(α − ε·e_k)) / 2ε.

Groups of ranks share out the columns of L, and the ranks of a group split each gradient. The work goes in batches of
a few seconds, after each of which the columns are saved and the rest are shared out anew. The columns of all the
matrices are numbered in one sequence: column k for the i-th ε has the number i·D + k.
"""

import time
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.mpi.stopping import Stop
from hpcqc.runtime.units import RealArray
from hpcqc.search.checkpoints import next_interval
from hpcqc.search.results.hessian_study import HessianStudy
from hpcqc.simulation.objective import DiscreteObjective
from hpcqc.simulation.resources.warm_up import ensure_compiled

_SWEEPS_PER_COLUMN = 12  # for its two gradients, with a margin


class ColumnBatch(NamedTuple):
    columns: dict[int, RealArray]  # by number: a group's own on its root, and none on its other ranks
    size: int  # how many columns all the groups have made together


def column_batches(
    study: HessianStudy, pending: list[int], ranks: Ranks, per_group: int, stop: Stop
) -> Iterator[ColumnBatch]:
    """Compute the pending columns, until all are done or it is time to stop. Every rank iterates over this."""
    problem = study.job.problem
    ensure_compiled([problem], ranks)
    with ranks.groups(per_group) as group:
        group_number, groups = ranks.place_of(group)
        with ranks.together():  # A group shares its failures among its own ranks, so every rank gets here.
            objective = DiscreteObjective(problem, group)
        saving_seconds = 0.0

        def must_stop() -> bool:
            seconds_needed = _SWEEPS_PER_COLUMN * objective.sweep_seconds + saving_seconds
            return stop.requested() or stop.seconds_left() < seconds_needed

        while pending and not ranks.any(must_stop()):
            deadline = time.monotonic() + next_interval(saving_seconds)
            columns = {}
            with ranks.abort_unless_shared():
                for number in pending[group_number::groups]:
                    columns[number] = _column(objective, study, number)
                    if group.any(time.monotonic() > deadline or must_stop()):
                        break
            done = {number for numbers in ranks.allgather(list(columns)) for number in numbers}
            pending = [number for number in pending if number not in done]

            saving_began = time.monotonic()
            yield ColumnBatch(columns if group.is_root else {}, len(done))
            saving_seconds = ranks.broadcast(time.monotonic() - saving_began)


def _column(objective: DiscreteObjective, study: HessianStudy, number: int) -> RealArray:
    """Return a column of one ε's matrix. Coefficients that a line's shape ties together move together."""
    matrix, k = divmod(number, len(study.coefficients))
    unknowns = objective.problem.unknowns
    direction = unknowns.projected(np.eye(1, len(study.coefficients), k)[0])
    if not direction.any():
        return direction
    ahead = study.coefficients + study.epsilons[matrix] * direction
    behind = study.coefficients - study.epsilons[matrix] * direction
    change = objective.terms_and_gradient(ahead)[1] - objective.terms_and_gradient(behind)[1]
    step = (ahead - behind) @ direction / (direction @ direction)  # as it was rounded, which is not quite 2ε
    return np.asarray(unknowns.projected(change) / step)
