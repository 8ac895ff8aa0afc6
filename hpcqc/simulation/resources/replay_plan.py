"""How a closed system's replay is shared out. Times are in the work of one row of H on four columns, for a step."""

import heapq
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from hpcqc.kernels.replay.propagator import guarded_levels
from hpcqc.problem.grid import interaction_rate, population_samples
from hpcqc.problem.problem import Problem
from hpcqc.runtime.compiled.lanes import WIDTH_COSTS
from hpcqc.runtime.mpi.partition import part
from hpcqc.runtime.units import RealArray
from hpcqc.simulation.resources.layout import WORTHWHILE, asked_layout, lane_cost, most_windows

_USUAL_PASSES = 4
_MOST_KEPT_BYTES = 100e6  # of a window's propagator on the guarded rows, at all its steps


def parts_of_pulse(problem: Problem, peaks: RealArray) -> float:
    """The fewest parts that the replay cuts a pulse with these peaks (C,) into: two for each of its fastest periods."""
    periods = problem.basis.duration * interaction_rate(problem, peaks) / (2 * math.pi)
    return max(2 * periods, population_samples(problem) / 2)


def steps_per_part() -> Iterator[int]:
    """How many steps each pass takes in one part of the pulse: 2, 3, 4, 6, 8, 12 and so on."""
    for power in itertools.count():
        yield 2 << power
        yield 3 << power


class ReplayTask(NamedTuple):
    """The columns first:end of one of the passes that are played at once."""

    pass_number: int
    first: int
    end: int


class _TimedTask(NamedTuple):
    time: float
    task: ReplayTask


class ReplayPlan(NamedTuple):
    """Ranks either share the columns of one pass at a time, or have tasks of several passes, or windows of time."""

    time: float  # of the usual passes, for each part of the pulse
    ranks: int
    tasks: Sequence[list[ReplayTask]] = ()  # of each rank, if the usual passes are played at once
    windows: int = 1  # Each is played with N columns.
    plays_twice: bool = False  # and then with the states, where that costs less than keeping the guarded rows

    @classmethod
    def best(cls, problem: Problem, ranks: int) -> "ReplayPlan":
        """The quickest plan, or one with the windows that HPCQC_LAYOUT asks for."""
        counts = list(itertools.islice(steps_per_part(), _USUAL_PASSES))
        by_columns = cls(sum(counts) * _step_time(problem, math.ceil(problem.columns / ranks)), ranks)
        if ranks == 1:
            return by_columns
        asked = asked_layout(ranks)
        if asked and asked.windows > 1:
            return _in_windows(problem, counts, ranks, asked.windows)

        plans = _by_tasks(problem, counts, ranks)
        windows = min(ranks, most_windows(problem))
        if windows > 1 and not asked:
            plans.append(_in_windows(problem, counts, ranks, windows))
        quickest = min(plans, key=lambda plan: plan.time)
        # Passes that are played at once may turn out not to be needed, and windows take more messages.
        return quickest if quickest.time < WORTHWHILE * by_columns.time else by_columns

    @property
    def passes(self) -> int:
        """How many of the first passes are played at once."""
        return _USUAL_PASSES if self.tasks else 1

    def tasks_of(self, rank: int, passes: int, columns: int) -> list[ReplayTask]:
        """This rank's tasks, while so many passes are played at once."""
        if passes > 1:
            return self.tasks[rank]
        share = part(columns, rank, self.ranks)
        return [ReplayTask(0, share.start, share.stop)] if share.start < share.stop else []


def _in_windows(problem: Problem, counts: list[int], ranks: int, windows: int) -> ReplayPlan:
    """The plan with so many windows, for passes with these counts of steps in a part of the pulse."""
    levels, columns = problem.system.levels, problem.columns
    playing_again = _step_time(problem, columns)
    kept_amplitudes = len(guarded_levels(problem)) * levels  # at each step
    kept_bytes = 16 * kept_amplitudes * counts[-1] * parts_of_pulse(problem, problem.drive_sizes) / windows
    keeping = math.inf
    if kept_bytes < _MOST_KEPT_BYTES:
        keeping = kept_amplitudes * (0.4 + 0.015 * columns)  # to store each, and to multiply it into every column
    time = sum(counts) * (_step_time(problem, levels) + min(playing_again, keeping)) / windows
    return ReplayPlan(time, ranks, windows=windows, plays_twice=playing_again < keeping)


def _by_tasks(problem: Problem, counts: list[int], ranks: int) -> list[ReplayPlan]:
    """A plan for each limit on a task's time. Each pass is cut as coarsely as that allows, or else most finely."""
    cuts_of_passes = [_cuts(problem, number, count, ranks) for number, count in enumerate(counts)]
    limits = {cut[0].time for cuts in cuts_of_passes for cut in cuts}
    plans = []
    for limit in sorted(limits, reverse=True):
        tasks = []
        for cuts in cuts_of_passes:
            tasks += next((cut for cut in cuts if cut[0].time <= limit), cuts[-1])
        plans.append(_scheduled(tasks, ranks))
    return plans


def _cuts(problem: Problem, pass_number: int, steps: int, ranks: int) -> list[list[_TimedTask]]:
    """The ways to cut one pass into tasks of equal width, from the widest on. Each has its longest first."""
    columns = problem.columns
    narrowest = min(WIDTH_COSTS)
    widths = {narrowest * math.ceil(columns / narrowest / parts) for parts in range(1, ranks + 1)}
    cuts = []
    for width in sorted(widths, reverse=True):
        tasks = [ReplayTask(pass_number, first, min(first + width, columns)) for first in range(0, columns, width)]
        cuts.append([_TimedTask(steps * _step_time(problem, task.end - task.first), task) for task in tasks])
    return cuts


def _scheduled(tasks: list[_TimedTask], ranks: int) -> ReplayPlan:
    """The plan in which the longest task goes first, each to the rank that has the least to do."""
    loads = [(0.0, rank) for rank in range(ranks)]  # a heap
    tasks_of_ranks: list[list[ReplayTask]] = [[] for _ in range(ranks)]
    for time, task in sorted(tasks, reverse=True):
        load, rank = loads[0]
        tasks_of_ranks[rank].append(task)
        heapq.heapreplace(loads, (load + time, rank))
    heaviest_load, _ = max(loads)
    return ReplayPlan(heaviest_load, ranks, tasks_of_ranks)


def _step_time(problem: Problem, columns: int) -> float:
    """A step finds each distinct element and each carrier's wave, and then multiplies H into the columns."""
    system = problem.system
    tabulating = 1.6 * len(system.elements.gaps) + 0.3 * len(problem.basis.frequencies)
    return tabulating + (system.levels + system.places.count) / 2 * lane_cost(columns)
