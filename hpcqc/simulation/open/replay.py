"""The passes of a Lindblad replay, with its matrices shared out among ranks, and each cut into panels.

It plays an orthonormal Hermitian basis on the initial states. Its first E matrices are those states themselves, which
give the populations.
"""

import math

import numpy as np

from hpcqc.kernels.density.submatrices import Submatrices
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

_BATCH_NUMBERS, _BATCH = 8192, (8, 64)  # as many matrices at once as stay in the cache


def replayed_pairs(problem: Problem, numbers: IndexArray) -> list[tuple[Dyads, Dyads]]:
    """Some matrices of that basis at the start, and their measures at the end."""
    target, initial = problem.target, problem.initial
    return [
        (Dyads(initial @ matrix, initial), problem.measurement.dyads(target.common_measure or target.measure(matrix)))
        for matrix in hermitian_matrices(problem.columns, numbers)
    ]


def channel_infidelities(problem: Problem, overlaps: RealArray) -> tuple[float, float | None]:
    """The mean and any worst state's, from the overlaps of all those pairs."""
    mean, least = problem.target.channel_fidelities(overlaps) if np.isfinite(overlaps).all() else (math.nan, None)
    return largest_of(1 - mean), None if least is None else largest_of(1 - least)


class DensityPasses:
    """Every method is collective."""

    def __init__(self, problem: Problem, decoherence: Decoherence, layout: Layout, ranks: Ranks) -> None:
        self._problem, self._layout, self._ranks = problem, layout, ranks
        self._neighbours = neighbours = Neighbours(problem, layout.sharing_rows(ranks))
        self._own = np.array(self._matrices_of(ranks.rank), np.intp)
        with ranks.together():
            if len(self._own):
                tables = make_liouvillian(problem, decoherence, neighbours.panels)
                self._equation = MasterEquation(*tables, neighbours.panels, neighbours.connect, neighbours.ranks.sum)

    def play(self, players: list[Player]) -> list[Playback]:
        """Their final matrices are this rank's panels (matrices, places) of those among the first E that it plays."""
        return list(map(self._play, players))

    def _play(self, player: Player) -> Playback:
        problem, ranks, panels = self._problem, self._ranks, self._neighbours.panels
        (levels, count), overlaps = problem.initial.shape, np.zeros(problem.target.replayed_count)
        traces, finals = np.zeros((count, len(player.times), levels + 1)), [np.zeros((0, panels.span), np.complex128)]
        phases = np.exp(-1j * problem.system.energies * problem.basis.duration)[:, None]
        size = 8 * (int(np.clip(_BATCH_NUMBERS // levels**2, *_BATCH)) // 8)
        with ranks.together(), self._neighbours.ranks.abort_unless_shared():
            for batch in (self._own[first : first + size] for first in range(0, len(self._own), size)):
                if is_overdue(self._equation.summed):
                    break
                initial, measures = zip(*replayed_pairs(problem, batch), strict=True)
                packed = np.array([panels.packed(one) for one in initial]).T
                played = player.play(packed, slice(0, player.intervals), self._equation)
                final = played.states()[: panels.span].T * panels.packed(Dyads(phases, phases))
                overlaps[batch] = [np.vdot(panels.packed(a), b).real for a, b in zip(measures, final, strict=True)]
                states = batch[batch < count]
                finals.append(final[: len(states)].copy())
                peaks = played.guard_peaks() * (panels.part == 0)  # Every part has those of the whole.
                traces[states] = np.dstack([played.populations(), peaks])[: len(states)]
        traces = ranks.sum(traces)[ranks.share(count)]
        return Playback(np.vstack(finals), player.times, traces[..., :-1], traces[..., -1], ranks.sum(overlaps))

    def gathered(self, finals: ComplexArray) -> ComplexArray:
        """From those panels, the whole matrices (columns, N, N) of this rank's share of the columns."""
        problem, ranks, rows = self._problem, self._ranks, self._layout.rows
        (levels, count), cut = problem.initial.shape, ranks.broadcast(self._neighbours.panels.cut)
        span, share = cut.height * cut.pitch, range(count)[ranks.share(count)]
        sent = [
            _common(self._matrices_of(ranks.rank), range(count)[part(count, k, ranks.size)]) for k in range(ranks.size)
        ]
        received = [_common(self._matrices_of(rank), share) for rank in range(ranks.size)]
        going, coming = ([span * len(numbers) for numbers in side] for side in (sent, received))
        pieces = iter(ranks.redistribute(finals.ravel(), going, coming).reshape(-1, span))
        whole, order = np.zeros((len(share), levels, levels), np.complex128), Submatrices.order(problem, rows)
        for rank, numbers in enumerate(received):
            for number in numbers:
                Submatrices(order, cut, rank % rows).unpack(next(pieces), whole[number - share.start])
        return whole

    def _matrices_of(self, rank: int) -> range:
        layout, total = self._layout, self._problem.target.replayed_count
        return range(total)[part(total, rank // layout.rows, layout.columns)] if rank < layout.ranks else range(0)


def _common(first: range, second: range) -> range:
    return range(max(first.start, second.start), min(first.stop, second.stop))
