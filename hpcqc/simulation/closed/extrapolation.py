"""A replay is ever finer passes, extrapolated until they agree."""

import functools
import itertools
import math
import operator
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

_INFIDELITY_ERROR = 2e-9  # or a thousandth of it: too little to decide a verdict
_STATE_ERROR = 1e-5  # so that two grids cannot agree in the infidelity by chance
_GUARD_CHANGE, _NEGLIGIBLE_GUARD = 0.005, 1e-9  # The peak is no smooth function of the step, and is not extrapolated.
_MOST_UNSTABLE = 8  # passes; by then the steps are some twenty times as fine as the pulse calls for


def guard_population(playback: Playback, ranks: Ranks) -> float:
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
    """The latest passes together cancel the errors of these orders; the last two such results estimate the rest.

    An error under this share of the infidelity, and of the states, is always small enough. `play` gets the first
    few passes `at_once`, which changes no figure.
    """
    parts = ranks.broadcast(math.ceil(parts_of_pulse(problem, peaks) / drive.pieces))

    def played() -> Iterator[tuple[int, Playback]]:
        counts = steps_per_part()
        for size in itertools.chain([at_once], itertools.repeat(1)):
            batch = list(itertools.islice(counts, size))
            with ranks.together():
                players = [Player(problem, drive, parts, count) for count in batch]
            playbacks = play(players)
            abandon_if_overdue(ranks)
            yield from zip(batch, playbacks, strict=True)

    passes = played()
    latest = deque(itertools.islice(passes, len(orders)), len(orders) + 1)
    results = (scored(_extrapolated(latest, orders, "final", "overlaps")) for _ in map(latest.append, passes))
    gain = math.sqrt(2) ** (orders[-1] + 1) - 1  # Two passes on, the steps have doubled.
    with np.errstate(all="ignore"):  # The first passes may overflow, as where a filter rings far above the samples.
        for count, (old, last) in enumerate(itertools.pairwise(results)):
            is_hopeless = count >= _MOST_UNSTABLE and ranks.any(not math.isfinite(last.largest))
            if is_hopeless or _has_converged(old, last, gain, share, ranks):
                break
        populations = _extrapolated(latest, orders, "populations").populations  # They are many, and decide nothing.
        playback = last.playback._replace(populations=np.maximum(populations, 0, out=populations))
    # Decisions hang on these, and another kind of processor may round them otherwise.
    infidelity, figures, worst_state = ranks.broadcast((last.infidelity, last.figures, last.worst_state))
    return replace(last, infidelity=infidelity, figures=figures, worst_state=worst_state, playback=playback)


def _extrapolated(passes: Sequence[tuple[int, Playback]], orders: tuple[int, ...], *names: str) -> Playback:
    """The last pass, with the fields of these names extrapolated."""
    counts, playbacks = zip(*passes, strict=True)
    shares = np.linalg.inv((counts[-1] / np.array(counts)) ** np.c_[[0, *orders]])[:, 0]
    fields: dict[str, Any] = {
        name: functools.reduce(operator.iadd, map(operator.mul, shares, (getattr(one, name) for one in playbacks)))
        for name in names
    }
    return passes[-1][1]._replace(**fields)


def _has_converged(old: Replay, new: Replay, gain: float, share: float, ranks: Ranks) -> bool:
    moved = ranks.sum(np.array([np.linalg.norm(new.playback.final - old.playback.final) ** 2]))[0] / new.misfit.shape[1]
    allowed = max(np.clip(1e-3 * new.infidelity, 1e-13, _INFIDELITY_ERROR), share * new.infidelity)
    excess = (
        largest_of(abs(new.infidelity - old.infidelity) / allowed, math.sqrt(moved) / max(_STATE_ERROR, share)) / gain
    )
    guard_change = abs(new.guard_population - old.guard_population)
    return not ranks.any(not (excess <= 1 and guard_change <= _GUARD_CHANGE * new.guard_population + _NEGLIGIBLE_GUARD))
