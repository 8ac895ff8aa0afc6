"""The replay of Schrödinger's equation. Ranks share out the columns of several passes at once, or windows of time."""

import math
from dataclasses import replace
from typing import NamedTuple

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
from hpcqc.simulation.closed.pruning import PRUNED_ACCURACY, is_worth_pruning, pruned
from hpcqc.simulation.resources.layout import Layout
from hpcqc.simulation.resources.replay_plan import ReplayPlan, ReplayTask
from hpcqc.simulation.resources.warm_up import ensure_kernels


class _Traces(NamedTuple):
    """What one pass leaves of some columns."""

    final: ComplexArray  # (columns, N)
    populations: RealArray  # (columns, samples, N)
    guard_peaks: RealArray  # (columns, samples)


def replay_states(problem: Problem, drive: Drive, peaks: RealArray, ranks: Ranks) -> Replay:
    """Collective. Replay a drive with these peaks (C,), on the nominal device."""
    share = 0.0
    if is_worth_pruning(problem):
        problem = pruned(problem, drive, peaks, ranks)
        share = PRUNED_ACCURACY
    plan = ranks.on_root(lambda: ReplayPlan.best(problem, ranks.size))
    rows = _row_range(problem, ranks)
    columns = slice(0, problem.columns) if rows else ranks.share(problem.columns)

    def play(players: list[Player]) -> list[Playback]:
        if rows:
            return [player.play_rows(rows) for player in players]
        if plan.windows > 1:
            return [_play_in_windows(player, problem, plan, ranks) for player in players]
        return _play_tasks(players, problem, plan.tasks_of(ranks.rank, len(players), problem.columns), ranks)

    def scored(playback: Playback) -> Replay:
        if rows:
            final = ranks.joined(playback.final.T, problem.system.levels)
        else:
            final = ranks.joined(playback.final, problem.columns).T
        final = final * (math.sqrt(problem.columns) / np.linalg.norm(final))  # undoes Runge-Kutta's slight damping
        with problem.target.sharing_failures(ranks):
            infidelity, worst, misfit, choices = judged(problem, final)
        guard = guard_population(playback, ranks)
        return Replay(infidelity, worst, guard, peaks, choices, final, misfit, columns, playback)

    return converged(
        problem, drive, peaks, ranks, play, scored, orders=(4,), share=share, at_once=1 if rows else plan.passes
    )


def judged(problem: Problem, final: ComplexArray) -> tuple[float, float | None, ComplexArray, dict[str, object]]:
    """The infidelity, the worst state's, the misfit and the target's choices, for states (N, E) of mean norm 1."""
    if not np.isfinite(final).all():
        return math.nan, None, final, {}
    target = problem.target
    amplitudes = problem.measurement.amplitudes(final)
    match = target.match(amplitudes[None])
    infidelity = largest_of(1 - match.fidelities[0])
    worst_fidelity = target.worst_fidelity(amplitudes)
    worst_state = None if worst_fidelity is None else largest_of(1 - worst_fidelity)
    misfit = problem.measurement.at_end(match.nearest[0]) - final
    return infidelity, worst_state, misfit, target.choices(amplitudes)


def _row_range(problem: Problem, ranks: Ranks) -> RowRange | None:
    """Collective. This rank's share of the levels, if a replay is to be cut by rows."""
    if not ranks.on_root(lambda: Layout.best(replace(problem, members=()), ranks.size).rows > 1):
        return None
    ensure_kernels("states cut by rows", ranks)
    levels = problem.system.levels
    starts = [part(levels, rank, ranks.size).start for rank in range(ranks.size)]
    with ranks.together():
        return RowRange(problem.system, np.array([*starts, levels]), ranks.rank, ranks.persistent_requests, ranks.sum)


def _play_tasks(players: list[Player], problem: Problem, tasks: list[ReplayTask], ranks: Ranks) -> list[Playback]:
    """Each rank plays its tasks, and hands their columns to the ranks whose share they are."""
    shares = [part(problem.columns, rank, ranks.size) for rank in range(ranks.size)]
    outboxes: list[list[tuple[ReplayTask, _Traces]]] = [[] for _ in shares]
    with ranks.together():
        for number, first, end in tasks:
            player = players[number]
            played = player.play(problem.initial[:, first:end], slice(0, player.intervals))
            if is_overdue():  # Collecting the traces of a large system takes seconds.
                raise Abandoned
            traces = _Traces(played.states().T, played.populations(), played.guard_peaks())
            for share, outbox in zip(shares, outboxes, strict=True):
                start, stop = max(first, share.start), min(end, share.stop)
                if start < stop:
                    overlap = _Traces._make(trace[start - first : stop - first] for trace in traces)
                    outbox.append((ReplayTask(number, start, stop), overlap))

    received = [item for inbox in ranks.exchange(outboxes) for item in inbox]
    received.sort(key=lambda item: item[0])
    playbacks = []
    for number, player in enumerate(players):
        parts = [traces for task, traces in received if task.pass_number == number]
        final, populations, guard_peaks = _joined(parts, len(player.times), problem.system.levels)
        playbacks.append(player.playback(final.T, populations, guard_peaks))
    return playbacks


def _joined(parts: list[_Traces], samples: int, levels: int) -> _Traces:
    """The traces of all these parts' columns. A rank may have none."""
    if not parts:
        return _Traces(np.zeros((0, levels), complex), np.zeros((0, samples, levels)), np.zeros((0, samples)))
    if len(parts) == 1:  # A copy could double a large system's memory.
        return parts[0]
    return _Traces._make(np.concatenate(traces) for traces in zip(*parts, strict=True))


def _play_in_windows(player: Player, problem: Problem, plan: ReplayPlan, ranks: Ranks) -> Playback:
    """Each rank finds its window's propagator, and then follows the states that the windows before it deliver."""
    intervals = part(player.intervals, ranks.rank, plan.windows) if ranks.rank < plan.windows else slice(0, 0)
    propagator = None if plan.plays_twice else player.propagate(intervals)
    of_identity = propagator or player.play(np.eye(problem.system.levels, dtype=np.complex128), intervals)
    ends = ranks.scan(of_identity.states(), np.matmul) @ problem.initial
    starts = ranks.shifted(ends, 1)
    if starts is None:
        starts = problem.initial
    played = propagator.applied_to(starts) if propagator else player.play(starts, intervals)

    # The guard peaks travel as one more level. Each rank gets its share of the columns from every window.
    traces = np.concatenate([played.populations(), played.guard_peaks()[..., None]], axis=2)
    if not ranks.is_root:  # A window's first sample is the last of the one before.
        traces = traces[:, 1:]
    by_window = ranks.exchange([traces[part(problem.columns, rank, ranks.size)] for rank in range(ranks.size)])
    joined = np.concatenate(by_window, axis=1)
    final = ranks.broadcast(ends, ranks.size - 1)[:, ranks.share(problem.columns)]
    return player.playback(final, joined[..., :-1], joined[..., -1])
