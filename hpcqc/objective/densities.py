"""One pass of an open system's replay, with its density matrices split over ranks.

With σ_b an orthonormal Hermitian basis, Σ_jk ⟨Vj|ℰ(|j⟩⟨k|)|Vk⟩ = Σ_b tr(Vσ_bV†·ℰ(Ψσ_bΨ†)). Its first E matrices are
the initial states themselves, which give the populations.
"""

import numpy as np

from hpcqc.cluster.ranks import Ranks
from hpcqc.model.decoherence import hermitian_basis
from hpcqc.model.footprint import replayed_matrices
from hpcqc.model.problem import Problem
from hpcqc.replay.master_equation import Liouvillian
from hpcqc.replay.playback import Playback, Player
from hpcqc.units import ComplexArray, IndexArray, RealArray

_BATCH_NUMBERS, _BATCH = 8192, (8, 64)  # as many matrices at once as stay in the cache


def play_densities(player: Player, problem: Problem, liouvillian: Liouvillian, ranks: Ranks) -> Playback:
    (levels, count), total = problem.initial.shape, replayed_matrices(problem)
    overlaps, finals = np.zeros(total), np.zeros((count, levels, levels), np.complex128)
    traces = np.zeros((count, len(player.times), levels + 1))
    turns = np.exp(-1j * problem.system.energies * problem.basis.duration)
    own, size = np.arange(total)[ranks.share(total)], 8 * (int(np.clip(_BATCH_NUMBERS // levels**2, *_BATCH)) // 8)
    with ranks.together():
        for batch in (own[first : first + size] for first in range(0, len(own), size)):
            initial = _matrices(problem.initial, batch).reshape(len(batch), -1).T
            played = player.play(initial, slice(0, player.intervals), liouvillian)
            final = played.states().T.reshape(-1, levels, levels) * np.outer(turns, turns.conj())
            targets = _matrices(problem.target, 0 * batch if problem.is_reset else batch)
            overlaps[batch] = np.einsum("bij,bij->b", targets.conj(), final).real
            states = batch[batch < count]
            finals[states] = final[: len(states)]
            traces[states] = np.dstack([played.populations(), played.guard_peaks()])[: len(states)]
    columns = ranks.share(count)
    traces = ranks.sum(traces)[columns]
    return Playback(ranks.sum(finals)[columns], player.times, traces[..., :-1], traces[..., -1], ranks.sum(overlaps))


def infidelities(problem: Problem, overlaps: RealArray) -> tuple[float, float | None]:
    """The job's figure. Where the states merge, that is their mean, and the worst of any follows it."""
    count = problem.columns
    if not np.isfinite(overlaps).all():
        return np.nan, None
    if problem.readout.is_coherent:
        return max(1 - float(overlaps.sum()) / count**2, 0.0), None
    fidelities = overlaps
    if problem.is_reset:  # The worst may be a superposition, such as a dark state.
        j, k, factors = hermitian_basis(count)
        half = np.zeros((count, count), complex)
        np.add.at(half, (j, k), factors * overlaps)
        fidelities = np.linalg.eigvalsh(half + half.conj().T)
    return max(1 - float(fidelities.mean()), 0.0), max(1 - float(fidelities.min()), 0.0)


def _matrices(states: ComplexArray, batch: IndexArray) -> ComplexArray:
    """(batch, N, N) these of the basis, on the states (N, E)."""
    j, k, factors = (part[batch] for part in hermitian_basis(states.shape[1]))
    half = np.einsum("b,ib,jb->bij", factors, states[:, j], states[:, k].conj())
    return np.asarray(half + half.conj().swapaxes(1, 2))
