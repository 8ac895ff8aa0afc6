"""The replay of Schrödinger's equation. Ranks share out the columns of several passes at once, or windows of time."""

import math
from dataclasses import replace

import numpy as np

from hpcqc.kernels.replay.playback import Player
from hpcqc.kernels.replay.row_range import RowRange
from hpcqc.problem.dynamics import Playback, Replay, largest_of
from hpcqc.problem.problem import Problem
from hpcqc.problem.signal import Drive
from hpcqc.runtime.mpi.overdue import Abandoned, is_overdue
from hpcqc.runtime.mpi.partition import part
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import ComplexArray, RealArray
from hpcqc.simulation.closed.extrapolation import converged, guard_population
from hpcqc.simulation.resources.layout import Layout
from hpcqc.simulation.resources.replay_plan import Piece, ReplayPlan
from hpcqc.simulation.resources.warm_up import ensure_kernels


def replay_states(problem: Problem, drive: Drive, peaks: RealArray, ranks: Ranks) -> Replay:
    columns, plan = ranks.share(problem.columns), ranks.on_root(lambda: ReplayPlan.best(problem, ranks.size))
    if rows := _row_range(problem, ranks):
        columns = slice(0, problem.columns)

    def play(players: list[Player]) -> list[Playback]:
        if rows:
            return [player.play_rows(rows) for player in players]
        if plan.windows > 1:
            return [_in_windows(player, problem, plan, ranks) for player in players]
        return _in_pieces(players, problem, plan.pieces_of(ranks.rank, len(players), problem.columns), ranks)

    def scored(playback: Playback) -> Replay:
        own, levels = playback.final, problem.system.levels
        final = ranks.joined(own.T, levels) if rows else ranks.joined(own, problem.columns).T
        final = final * (math.sqrt(problem.columns) / np.linalg.norm(final))  # which cancels the slight damping
        infidelity, worst, misfit, choices = judged(problem, final)
        guard = guard_population(playback, ranks)
        return Replay(infidelity, worst, guard, peaks, choices, final, misfit, columns, playback)

    return converged(problem, drive, peaks, ranks, play, scored, orders=(4,), at_once=1 if rows else plan.passes)


def _row_range(problem: Problem, ranks: Ranks) -> RowRange | None:
    """Collective. This rank's share of the levels, if a replay is to be cut by rows."""
    if not ranks.on_root(lambda: Layout.best(replace(problem, members=()), ranks.size).rows > 1):
        return None
    ensure_kernels("states cut by rows", ranks)
    edges = np.array(
        [part(problem.system.levels, rank, ranks.size).start for rank in range(ranks.size)] + [problem.system.levels]
    )
    with ranks.together():
        return RowRange(problem.system, edges, ranks.rank, ranks.standing_messages, ranks.sum)


def judged(problem: Problem, final: ComplexArray) -> tuple[float, float | None, ComplexArray, dict[str, object]]:
    """Of states (N, E) whose mean norm is 1: the infidelity, the worst state's, the misfit and the target's choices."""
    if not np.isfinite(final).all():
        return math.nan, None, final, {}
    target, amplitudes = problem.target, problem.measurement.amplitudes(final)
    match, worst = target.match(amplitudes[None]), target.worst_fidelity(amplitudes)
    misfit = problem.measurement.at_end(match.nearest[0]) - final
    infidelity, worst_state = largest_of(1 - match.fidelities[0]), None if worst is None else largest_of(1 - worst)
    return infidelity, worst_state, misfit, target.choices(amplitudes)


def _in_pieces(players: list[Player], problem: Problem, pieces: list[Piece], ranks: Ranks) -> list[Playback]:
    """Each rank plays its pieces, and hands their columns to the ranks whose share they are."""
    shares = [part(problem.columns, rank, ranks.size) for rank in range(ranks.size)]
    sent: list[list[tuple[Piece, list[np.ndarray]]]] = [[] for _ in shares]
    with ranks.together():
        for number, first, end in pieces:
            own = players[number].play(problem.initial[:, first:end], slice(0, players[number].intervals))
            if is_overdue():  # Collecting the traces of a large system takes seconds.
                raise Abandoned
            traces = own.states().T, own.populations(), own.guard_peaks()
            for share, parcel in zip(shares, sent, strict=True):
                if (start := max(first, share.start)) < (stop := min(end, share.stop)):
                    parcel.append((Piece(number, start, stop), [one[start - first : stop - first] for one in traces]))
    received = sorted((one for parcel in ranks.exchange(sent) for one in parcel), key=lambda one: one[0])
    playbacks, levels = [], problem.system.levels
    for number, player in enumerate(players):
        none = (
            np.zeros((0, levels), complex),
            np.zeros((0, len(player.times), levels)),
            np.zeros((0, len(player.times))),
        )
        parts = [traces for piece, traces in received if piece.number == number]
        joined = map(np.concatenate, zip(none, *parts, strict=True))
        final, populations, guard_peaks = parts[0] if len(parts) == 1 else joined
        playbacks.append(player.playback(final.T, populations, guard_peaks))
    return playbacks


def _in_windows(player: Player, problem: Problem, plan: ReplayPlan, ranks: Ranks) -> Playback:
    """Each rank finds its window's propagator, and then follows the states that those before it deliver."""
    (levels, count), columns = problem.initial.shape, ranks.share(problem.columns)
    intervals = part(player.intervals, ranks.rank, plan.windows) if ranks.rank < plan.windows else slice(0, 0)
    kept = None if plan.plays_twice else player.propagate(intervals)
    whole = kept or player.play(np.eye(levels, dtype=np.complex128), intervals)
    ends = ranks.scan(whole.states(), np.matmul) @ problem.initial
    start = problem.initial if (before := ranks.shifted(ends, 1)) is None else before
    own = kept.applied_to(start) if kept else player.play(start, intervals)
    # A window's first sample is the last of the one before.
    traces = np.concatenate([own.populations(), own.guard_peaks()[..., None]], axis=2)[:, 0 if ranks.is_root else 1 :]
    joined = np.concatenate(
        ranks.exchange([traces[part(count, rank, ranks.size)] for rank in range(ranks.size)]), axis=1
    )
    return player.playback(ranks.broadcast(ends, ranks.size - 1)[:, columns], joined[..., :-1], joined[..., -1])
