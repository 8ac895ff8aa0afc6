"""A replay plays a pulse in ever finer passes, and extrapolates from them until its results agree."""

import itertools
import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from hpcqc.kernels.replay.playback import Player
from hpcqc.problem.dynamics import Playback, Replay, largest_of
from hpcqc.problem.problem import Problem
from hpcqc.problem.signal import Drive
from hpcqc.runtime.mpi.overdue import abandon_if_overdue
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import RealArray
from hpcqc.simulation.resources.replay_plan import parts_of_pulse, steps_per_part

_INFIDELITY_ERROR = 2e-9  # or a thousandth of the infidelity, if that is less: too little to decide a verdict
_STATE_ERROR = 1e-5  # so that two grids cannot agree in the infidelity by chance
_MOST_UNSTABLE = 8  # results; by then the steps are some twenty times as fine as the pulse calls for


def guard_population(playback: Playback, ranks: Ranks) -> float:
    """Collective. The peak guard population, over all times and states."""
    return float(ranks.max(np.array([playback.guard_peaks.max(initial=0)]))[0])


def converged(
    problem: Problem,
    drive: Drive,
    peaks: RealArray,
    ranks: Ranks,
    play: Callable[[list[Player]], list[Playback]],
    scored: Callable[[Playback], Replay],
    orders: tuple[int, ...],
    share: float = 0.0,
    at_once: int = 1,
) -> Replay:
    """Collective. Replay a drive with these peaks (C,), by Richardson extrapolation.

    The latest passes together cancel the errors of these orders, and the last two such results estimate the rest. An
    error under this `share` of the infidelity, and of the states, is always small enough. `play` gets the first few
    passes `at_once`, which changes no figure.
    """
    passes = _passes(problem, drive, peaks, ranks, play, at_once)
    latest = deque(itertools.islice(passes, len(orders)), maxlen=len(orders) + 1)

    def next_result() -> Replay:
        latest.append(next(passes))
        final, overlaps = _extrapolated(latest, orders, "final"), _extrapolated(latest, orders, "overlaps")
        _, finest = latest[-1]
        return scored(finest._replace(final=final, overlaps=overlaps))

    # A result's change is this many times its error, since the steps double with every second pass.
    gain = math.sqrt(2) ** (orders[-1] + 1) - 1
    with np.errstate(all="ignore"):  # The first passes may overflow, as where a filter rings far above the samples.
        result = next_result()
        for count in itertools.count():
            previous = result
            result = next_result()
            is_hopeless = count >= _MOST_UNSTABLE and ranks.any(not math.isfinite(result.largest))
            if is_hopeless or _has_converged(previous, result, gain, share, ranks):
                break
        populations = _extrapolated(latest, orders, "populations")  # only now: they are many, and decide nothing
        playback = result.playback._replace(populations=np.maximum(populations, 0, out=populations))
    # Decisions hang on these, and another kind of processor may round them otherwise.
    infidelity, figures, worst_state = ranks.broadcast((result.infidelity, result.figures, result.worst_state))
    return replace(result, infidelity=infidelity, figures=figures, worst_state=worst_state, playback=playback)


def _passes(
    problem: Problem,
    drive: Drive,
    peaks: RealArray,
    ranks: Ranks,
    play: Callable[[list[Player]], list[Playback]],
    at_once: int,
) -> Iterator[tuple[int, Playback]]:
    """Play ever finer passes, and yield each with its number of steps in a part of the pulse."""
    parts = ranks.broadcast(math.ceil(parts_of_pulse(problem, peaks) / drive.pieces))
    all_counts = steps_per_part()
    counts = list(itertools.islice(all_counts, at_once))
    while True:
        with ranks.together():
            players = [Player(problem, drive, parts, count) for count in counts]
        playbacks = play(players)
        abandon_if_overdue(ranks)
        yield from zip(counts, playbacks, strict=True)
        counts = [next(all_counts)]


def _extrapolated(passes: Sequence[tuple[int, Playback]], orders: tuple[int, ...], field: str) -> Any:
    """The sum of this field over the passes, under the weights that cancel the errors of these orders."""
    counts, playbacks = zip(*passes, strict=True)
    relative_steps = counts[-1] / np.array(counts)
    powers = np.array([0, *orders])[:, None]
    weights = np.linalg.inv(relative_steps**powers)[:, 0]
    total = weights[0] * getattr(playbacks[0], field)
    for weight, playback in zip(weights[1:], playbacks[1:], strict=True):
        total += weight * getattr(playback, field)
    return total


def _has_converged(old: Replay, new: Replay, gain: float, share: float, ranks: Ranks) -> bool:
    """Collective. A result that is not finite has not converged."""
    squared_change = ranks.sum(np.array([np.linalg.norm(new.playback.final - old.playback.final) ** 2]))[0]
    state_change = math.sqrt(squared_change / new.misfit.shape[1])
    state_tolerance = max(_STATE_ERROR, share)
    infidelity_change = abs(new.infidelity - old.infidelity)
    infidelity_tolerance = max(np.clip(1e-3 * new.infidelity, 1e-13, _INFIDELITY_ERROR), share * new.infidelity)
    excess = largest_of(infidelity_change / infidelity_tolerance, state_change / state_tolerance) / gain

    # The guard population's peak is no smooth function of the step, so it is not extrapolated, and half a percent does.
    guard_change = abs(new.guard_population - old.guard_population)
    is_converged = excess <= 1 and guard_change <= 0.005 * new.guard_population + 1e-9
    return not ranks.any(not is_converged)
