"""The ranks that share one density matrix, each with some of its submatrices."""

import numpy as np

from hpcqc.kernels.density.submatrices import WIDTH, Submatrices
from hpcqc.problem.problem import Problem
from hpcqc.runtime.compiled.halo import NO_HALO, Halo
from hpcqc.runtime.compiled.lanes import aligned_zeros
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import IndexArray


class Neighbours:
    """Cuts the matrix among these ranks, and sets up their halo exchanges. Every method is collective."""

    def __init__(self, problem: Problem, ranks: Ranks) -> None:
        self.ranks = ranks
        width = int(ranks.max(np.array([float(WIDTH)]))[0])  # Another processor may have wider lanes.
        self.submatrices = Submatrices.of(problem, ranks.rank, ranks.size, width)

    def connect(self, needed: IndexArray, items_per_rank: int, floats_per_item: int) -> Halo:
        """Return the halo that brings this rank the items with these sorted global indices."""
        ranks = self.ranks
        if ranks.size == 1:
            return NO_HALO
        rank_starts = np.searchsorted(needed, items_per_rank * np.arange(1, ranks.size))
        received = np.split(needed % items_per_rank, rank_starts)
        sent = ranks.exchange(received)
        sent_floats = [floats_per_item * len(items) for items in sent]
        received_floats = [floats_per_item * len(items) for items in received]
        outbox = aligned_zeros((sum(sent_floats),), np.dtype(float))
        inbox = aligned_zeros((sum(received_floats),), np.dtype(float))
        calls = ranks.persistent_requests(outbox, sent_floats, inbox, received_floats)
        return Halo(np.concatenate(sent), outbox, inbox, calls)
