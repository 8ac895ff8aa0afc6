"""The ranks that share one density matrix, each with some of its panels."""

import numpy as np

from hpcqc.kernels.density.submatrices import WIDTH, Submatrices
from hpcqc.problem.problem import Problem
from hpcqc.runtime.compiled.halo import NO_HALO, Halo
from hpcqc.runtime.compiled.lanes import aligned_zeros
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import IndexArray


class Neighbours:
    """Every method is collective."""

    def __init__(self, problem: Problem, ranks: Ranks) -> None:
        self.ranks = ranks
        width = int(ranks.max(np.array([float(WIDTH)]))[0])  # Another processor may have wider lanes.
        self.panels = Submatrices.of(problem, ranks.rank, ranks.size, width)

    def connect(self, wanted: IndexArray, each: int, floats: int) -> Halo:
        if (ranks := self.ranks).size == 1:
            return NO_HALO
        received = np.split(wanted % each, np.searchsorted(wanted, each * np.arange(1, ranks.size)))
        sent = ranks.exchange(received)
        sizes = [[floats * len(pieces) for pieces in side] for side in (sent, received)]
        outbox, inbox = (aligned_zeros((sum(side),), np.dtype(float)) for side in sizes)
        return Halo(np.concatenate(sent), outbox, inbox, ranks.standing_messages(outbox, sizes[0], inbox, sizes[1]))
