"""The passes of a Lindblad replay, with its matrices shared out among ranks, and each cut into submatrices.

It plays an orthonormal Hermitian basis on the initial states. Its first E matrices are those states themselves, which
give the populations.
"""

import math

import numpy as np

from hpcqc.kernels.density.submatrices import Submatrices, level_order
from hpcqc.kernels.replay.liouvillian import make_liouvillian
from hpcqc.kernels.replay.master_equation import MasterEquation
from hpcqc.kernels.replay.playback import Player
from hpcqc.model.operators.decoherence import Decoherence, hermitian_matrices
from hpcqc.model.operators.dyads import Dyads
from hpcqc.problem.dynamics import Playback, largest_of
from hpcqc.problem.problem import Problem
from hpcqc.runtime.mpi.overdue import is_overdue
from hpcqc.runtime.mpi.partition import part
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import ComplexArray, IndexArray, RealArray
from hpcqc.simulation.open.neighbours import Neighbours
from hpcqc.simulation.resources.layout import Layout

_BATCH_ENTRIES = 8192  # of the matrices that are played at once, so that they stay in the cache


def replayed_pairs(problem: Problem, numbers: IndexArray) -> list[tuple[Dyads, Dyads]]:
    """Return these matrices of the Hermitian basis at t = 0, each with the operator that measures it at the end."""
    target = problem.target
    pairs = []
    for matrix in hermitian_matrices(problem.columns, numbers):
        measure = target.common_measure or target.measure(matrix)
        pairs.append((Dyads(problem.initial @ matrix, problem.initial), problem.measurement.dyads(measure)))
    return pairs


def channel_infidelities(problem: Problem, overlaps: RealArray) -> tuple[float, float | None]:
    """From the overlaps of all the pairs, return the mean infidelity, and the worst state's if the target has one."""
    if not np.isfinite(overlaps).all():
        return math.nan, None
    mean_fidelity, worst_fidelity = problem.target.channel_fidelities(overlaps)
    worst_state = None if worst_fidelity is None else largest_of(1 - worst_fidelity)
    return largest_of(1 - mean_fidelity), worst_state


class DensityPasses:
    """Plays this rank's share of the basis on any grid. Every method is collective."""

    def __init__(self, problem: Problem, decoherence: Decoherence, layout: Layout, ranks: Ranks) -> None:
        self._problem = problem
        self._layout = layout
        self._ranks = ranks
        self._row_ranks = layout.sharing_rows(ranks)
        neighbours = Neighbours(problem, self._row_ranks)
        self._submatrices = neighbours.submatrices
        self._numbers = np.array(self._matrices_of(ranks.rank), np.intp)
        with ranks.together():
            if len(self._numbers):
                liouvillian, halo_places = make_liouvillian(problem, decoherence, self._submatrices)
                self._equation = MasterEquation(
                    liouvillian, halo_places, self._submatrices, neighbours.connect, self._row_ranks.sum
                )

    def play(self, players: list[Player]) -> list[Playback]:
        """Do a pass with each player. Its `final` has this rank's parts (matrices, span) of the first E matrices."""
        return [self._play(player) for player in players]

    def _play(self, player: Player) -> Playback:
        problem = self._problem
        submatrices = self._submatrices
        levels, columns = problem.initial.shape
        overlaps = np.zeros(problem.target.replayed_count)
        finals = [np.zeros((0, submatrices.span), np.complex128)]
        # Each sample has the populations and then the guard peak, so that one sum over ranks collects both.
        samples = np.zeros((columns, len(player.times), levels + 1))
        phases = np.exp(-1j * problem.system.energies * problem.basis.duration)[:, None]

        with self._ranks.together(), self._row_ranks.abort_unless_shared():
            for batch in self._batches():
                if is_overdue(self._equation.summed):
                    break
                initials, measures = zip(*replayed_pairs(problem, batch), strict=True)
                packed = np.array([submatrices.packed(initial) for initial in initials]).T
                played = player.play(packed, slice(0, player.intervals), self._equation)
                final = played.states()[: submatrices.span].T * submatrices.packed(Dyads(phases, phases))
                for number, measure, matrix in zip(batch, measures, final, strict=True):
                    overlaps[number] = np.vdot(submatrices.packed(measure), matrix).real

                states = batch[batch < columns]
                finals.append(final[: len(states)].copy())
                samples[states, :, :-1] = played.populations()[: len(states)]
                if submatrices.part == 0:  # Every part has the peaks of the whole matrix.
                    samples[states, :, -1] = played.guard_peaks()[: len(states)]

        samples = self._ranks.sum(samples)[self._ranks.share(columns)]
        return Playback(np.vstack(finals), player.times, samples[..., :-1], samples[..., -1], self._ranks.sum(overlaps))

    def _batches(self) -> list[IndexArray]:
        """Cut this rank's matrices into batches of 8 to 64, in whole vectors of eight lanes."""
        vectors = int(np.clip(_BATCH_ENTRIES // self._problem.system.levels**2 // 8, 1, 8))
        size = 8 * vectors
        return [self._numbers[first : first + size] for first in range(0, len(self._numbers), size)]

    def whole_matrices(self, finals: ComplexArray) -> ComplexArray:
        """Assemble the final matrices (columns, N, N) of this rank's share of the columns, from a pass's parts."""
        ranks = self._ranks
        rows = self._layout.rows
        levels, columns = self._problem.initial.shape
        partition = ranks.broadcast(self._submatrices.partition)  # An idle rank has another.
        shares = [range(columns)[part(columns, rank, ranks.size)] for rank in range(ranks.size)]
        share = shares[ranks.rank]

        sent = [_intersection(self._matrices_of(ranks.rank), other_share) for other_share in shares]
        received = [_intersection(self._matrices_of(rank), share) for rank in range(ranks.size)]
        sent_counts = [partition.span * len(numbers) for numbers in sent]
        received_counts = [partition.span * len(numbers) for numbers in received]
        packed = iter(ranks.redistribute(finals.ravel(), sent_counts, received_counts).reshape(-1, partition.span))

        whole = np.zeros((len(share), levels, levels), np.complex128)
        order = level_order(self._problem, rows)
        for rank, numbers in enumerate(received):
            for number in numbers:
                Submatrices(order, partition, rank % rows).unpack(next(packed), whole[number - share.start])
        return whole

    def _matrices_of(self, rank: int) -> range:
        """Return the numbers of the matrices that a rank plays a part of."""
        layout = self._layout
        if rank >= layout.ranks:
            return range(0)
        count = self._problem.target.replayed_count
        return range(count)[part(count, rank // layout.rows, layout.columns)]


def _intersection(first: range, second: range) -> range:
    return range(max(first.start, second.start), min(first.stop, second.stop))
