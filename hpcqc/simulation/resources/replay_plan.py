"""How a closed system's replay is shared out. Times are in the work of one row of H on four columns, for a step."""

import heapq
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Self

from hpcqc.kernels.replay.propagator import guarded_levels
from hpcqc.problem.grid import interaction_rate, population_samples
from hpcqc.problem.problem import Problem
from hpcqc.runtime.compiled.lanes import WIDTH_COSTS, best_width
from hpcqc.runtime.mpi.partition import part
from hpcqc.runtime.units import RealArray
from hpcqc.simulation.resources.layout import asked_layout, most_windows

USUAL_PASSES = 4
_KIND, _CARRIER = 1.6, 0.3  # the work of finding a kind of entry, and a carrier's wave
_KEPT, _PRODUCT = 0.4, 0.015  # of keeping an amplitude, and of multiplying it into a column
_MOST_KEPT_BYTES = 100e6
_WORTHWHILE = 0.9  # Fewer passes at once waste none, and windows take more messages.
_NARROWEST = min(WIDTH_COSTS)
_PARTS_PER_PERIOD = 2


def parts_of_pulse(problem: Problem, peaks: RealArray) -> float:
    """Into how many the replay cuts a pulse with these peaks (C,), at least."""
    periods = problem.basis.duration * interaction_rate(problem, peaks) / (2 * math.pi)
    return max(_PARTS_PER_PERIOD * periods, population_samples(problem) / 2)


def steps_per_part() -> Iterator[int]:
    """Of each pass in turn."""
    return (factor << power for power in itertools.count() for factor in (2, 3))


class Piece(NamedTuple):
    """Some columns of one of the passes that are played at once."""

    number: int
    first: int
    end: int


_Cut = list[tuple[float, Piece]]  # the pieces of one pass, each after its time. The first is the longest.


class ReplayPlan(NamedTuple):
    time: float  # of the usual passes, for each part of the pulse
    ranks: int
    dealt: Sequence[list[Piece]] = ()  # to each rank, if the usual passes are played at once
    windows: int = 1  # instead of the pieces. Each is played with N columns.
    plays_twice: bool = False  # and then with the states, where that costs less than keeping the guarded rows

    @property
    def passes(self) -> int:
        """How many of the first are played at once."""
        return USUAL_PASSES if self.dealt else 1

    def pieces_of(self, rank: int, passes: int, columns: int) -> list[Piece]:
        """Of so many passes at once."""
        own = part(columns, rank, self.ranks)
        return self.dealt[rank] if passes > 1 else [Piece(0, own.start, own.stop)] * (own.start < own.stop)

    @classmethod
    def best(cls, problem: Problem, ranks: int) -> Self:
        """The quickest, or with the windows that HPCQC_LAYOUT asks for."""
        counts, columns = list(itertools.islice(steps_per_part(), USUAL_PASSES)), problem.columns
        plain = cls(sum(counts) * _step(problem, math.ceil(columns / ranks)), ranks)
        if ranks == 1:
            return plain
        windows = asked.windows if (asked := asked_layout(ranks)) else min(ranks, most_windows(problem))
        levels, again = problem.system.levels, _step(problem, columns)
        kept = len(guarded_levels(problem)) * levels
        most_kept = 16 * kept * counts[-1] * parts_of_pulse(problem, problem.drive_sizes) / windows
        keeping = kept * (_KEPT + _PRODUCT * columns) if most_kept < _MOST_KEPT_BYTES else math.inf
        time = sum(counts) * (_step(problem, levels) + min(again, keeping)) / windows
        in_windows = cls(time, ranks, windows=windows, plays_twice=again < keeping)
        if asked and windows > 1:
            return in_windows
        cuts = [_cuts(problem, number, count, ranks) for number, count in enumerate(counts)]
        options = [
            cls._dealt([next((cut for cut in own if cut[0][0] <= longest), own[-1]) for own in cuts], ranks)
            for longest in sorted({cut[0][0] for own in cuts for cut in own}, reverse=True)
        ]
        best = min(options + [in_windows] * (windows > 1), key=lambda plan: plan.time)
        return best if best.time < _WORTHWHILE * plain.time else plain

    @classmethod
    def _dealt(cls, passes: list[_Cut], ranks: int) -> Self:
        """The longest piece goes first, to the rank that has least."""
        loads = [(0.0, rank) for rank in range(ranks)]
        pieces: list[list[Piece]] = [[] for _ in loads]
        for time, piece in sorted(itertools.chain(*passes), reverse=True):
            load, rank = loads[0]
            pieces[rank].append(piece)
            heapq.heapreplace(loads, (load + time, rank))
        return cls(max(loads)[0], ranks, pieces)


def _cuts(problem: Problem, number: int, count: int, ranks: int) -> list[_Cut]:
    """The ways to cut one pass, of so many steps for each part of the pulse, from the widest pieces on."""
    columns = problem.columns
    widths = {_NARROWEST * math.ceil(columns / _NARROWEST / parts) for parts in range(1, ranks + 1)}

    def timed(first: int, end: int) -> tuple[float, Piece]:
        return count * _step(problem, end - first), Piece(number, first, end)

    return [
        [timed(first, min(first + width, columns)) for first in range(0, columns, width)]
        for width in sorted(widths, reverse=True)
    ]


def _step(problem: Problem, columns: int) -> float:
    system, width = problem.system, best_width(columns)
    rows = (system.levels + system.places.count) / 2
    table = _KIND * len(system.elements.gaps) + _CARRIER * len(problem.basis.frequencies)
    return table + rows * math.ceil(columns / width) * WIDTH_COSTS[width]
