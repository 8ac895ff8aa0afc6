"""How a problem's work is divided among ranks: by members of the ensemble, windows of time, columns, and rows.

Times are reckoned in the work of one row of H on the narrowest block of columns, for one step of a gradient. The
plain numbers in the estimates are measured costs in that unit.
"""

import math
import os
import re
from typing import NamedTuple

import numpy as np

from hpcqc.model.operators.system import System
from hpcqc.problem.problem import Problem
from hpcqc.runtime.compiled.lanes import REGISTER_WIDTH, WIDTH_COSTS, best_width
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.memory import available_memory
from hpcqc.runtime.mpi.partition import part
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.simulation.resources.footprint import member_count, working_bytes

_FORWARD_SHARE = 0.27  # of a gradient's time
_FLOPS = 1000.0  # that matrix products get done in the unit of time
_COLLECTIVES = 2500.0  # the time of one evaluation's collectives, for each doubling of the ranks
WORTHWHILE = 0.9  # A way that needs more ranks or messages has to take less than this share of the time.
_LEAST_SEARCH = 100_000.0  # Under this, Python's own time decides, and other ranks only add to it.
_REPLAY_FLOPS = 20_000.0  # of a Lindblad replay, which weigh as much in a search as one unit in each gradient
_MOST_MAP_BYTES = 50e6  # of the matrices that map a window


class Place(NamedTuple):
    """One rank's part of the work. The slices are empty on a rank that the layout leaves idle."""

    members: slice
    window: int
    columns: slice


class Layout(NamedTuple):
    """Into how many parts the work is cut along each axis. The rows change fastest from one rank to the next."""

    members: int = 1
    windows: int = 1
    columns: int = 1
    rows: int = 1  # of one state or density matrix

    @classmethod
    def of(cls, problem: Problem, ranks: Ranks, with_gradient: bool = True) -> "Layout":
        """Collective. The best layout on these ranks. The costs depend on the processor, so the root decides."""
        return ranks.on_root(lambda: cls.best(problem, ranks.size, with_gradient))

    @classmethod
    def best(cls, problem: Problem, ranks: int, with_gradient: bool = True) -> "Layout":
        """The quickest on at most so many ranks; or what HPCQC_LAYOUT asks for, as far as the problem allows."""
        if of_dynamics := problem.dynamics.layout(problem, ranks):
            return cls(*of_dynamics)
        if asked := asked_layout(ranks):
            return asked._limited_to(problem)

        times = {layout: layout.time(problem, with_gradient) for layout in _candidates(problem, ranks)}
        best = min(times, key=lambda layout: layout.ranks)
        for count in sorted({layout.ranks for layout in times}):
            quickest = min((layout for layout in times if layout.ranks == count), key=times.__getitem__)
            doublings = math.log2(count / best.ranks)
            if times[quickest] < WORTHWHILE**doublings * times[best]:
                best = quickest
        return best

    def _limited_to(self, problem: Problem) -> "Layout":
        rows = min(self.rows, _most_rows(problem))
        windows = min(self.windows, problem.steps) if _splits_time(problem) and rows == 1 else 1
        return Layout(min(self.members, member_count(problem)), windows, min(self.columns, _columns(problem)), rows)

    @property
    def ranks(self) -> int:
        return math.prod(self)

    def time(self, problem: Problem, with_gradient: bool = True) -> float:
        """The time of a gradient, or of the objective alone, on the busiest rank."""
        if self.ranks > 1 and (gain := problem.dynamics.gain(problem, self)):
            return Layout().time(problem, with_gradient) / gain
        gradient_step = step_time(problem, math.ceil(_columns(problem) / self.columns), self.rows)
        if self.windows > 1:
            step = _mapping_step_time(problem)
            scans = (2 if with_gradient else 1) * _scan_time(problem, self.windows)
        else:
            step = _FORWARD_SHARE * gradient_step
            scans = 0.0
        if with_gradient:
            step += (1 - _FORWARD_SHARE) * gradient_step
        members = math.ceil(member_count(problem) / self.members)
        return members * (problem.steps / self.windows * step + scans) + _COLLECTIVES * math.log2(self.ranks)

    def gain(self, problem: Problem) -> float:
        """How many times as fast a gradient is as on one rank."""
        return Layout().time(problem) / self.time(problem)

    def bytes(self, problem: Problem) -> float:
        """The memory of a window's matrices and of their products, on each rank."""
        if self.windows > 1 and _splits_time(problem):
            return 4.0 * _map_bytes(problem)
        return 0.0

    def place(self, problem: Problem, rank: int) -> Place:
        if rank >= self.ranks:
            return Place(slice(0, 0), 0, slice(0, 0))
        member, window, column, _ = map(int, np.unravel_index(rank, self))
        return Place(
            members=part(member_count(problem), member, self.members),
            window=window,
            columns=part(_columns(problem), column, self.columns),
        )

    def sharing_time(self, ranks: Ranks) -> Ranks:
        """Collective. The ranks that have this one's part of the states, window by window. An idle rank is alone."""
        if self.windows == 1:
            return Ranks.alone()
        stride = self.columns * self.rows
        window = ranks.rank // stride % self.windows
        colour = ranks.rank - window * stride if ranks.rank < self.ranks else ranks.rank
        return ranks.split(("windows", self), colour)

    def sharing_rows(self, ranks: Ranks) -> Ranks:
        """Collective. The ranks that hold the other rows of this one's states. An idle rank is alone."""
        if self.rows == 1:
            return Ranks.alone()
        colour = ranks.rank // self.rows if ranks.rank < self.ranks else ranks.rank
        return ranks.split(("rows", self.ranks, self.rows), colour)


def searching_ranks(problem: Problem, ranks: int) -> int:
    """How many of the ranks a search should use. Its Jacobians and replays can keep more busy than its sweeps do."""
    if asked := asked_layout(ranks):
        return asked.ranks
    gradient_time = Layout().time(problem)
    work = gradient_time + problem.dynamics.replay_flops(problem) / _REPLAY_FLOPS
    if work < _LEAST_SEARCH or ranks == 1:
        return 1
    jacobian = problem.dynamics.swept.jacobian_cost(problem)
    if not jacobian.futility:
        work += jacobian.gradients * gradient_time + jacobian.flops / _FLOPS
    return min(ranks, max(Layout.best(problem, ranks).ranks, int(work / _LEAST_SEARCH)))


def ranks_for_each(problem: Problem, tasks: int, ranks: int, with_gradient: bool = True) -> int:
    """How many ranks should share each of so many sweeps like this problem's, to finish soonest. Fewer win a tie."""
    filling_sizes = {ranks // groups for groups in range(1, min(tasks, ranks) + 1)}
    powers_of_two = {1 << power for power in range(ranks.bit_length())}
    layouts = {size: Layout.best(problem, size, with_gradient) for size in sorted(filling_sizes | powers_of_two)}
    if _most_rows(problem) > 1:
        fitting = _fitting(problem, list(layouts.values()))
        layouts = {size: layout for size, layout in layouts.items() if layout in fitting}

    def total_time(size: int) -> float:
        groups = ranks // size
        return math.ceil(tasks / groups) * layouts[size].time(problem, with_gradient)

    return min(layouts, key=total_time)


def step_time(problem: Problem, columns: int, rows: int = 1) -> float:
    """The time of one step of a gradient, for so many columns, each cut into so many parts."""
    size = problem.system.levels + problem.system.places.count
    column_width = problem.dynamics.column_width(problem)
    if column_width > 1:  # A density matrix fills the lanes alone.
        return size * columns * column_width / 4
    if problem.scheme == "split":
        return _split_step_time(problem.system, columns, rows)
    tabulating = 0.45
    return size / 2 * (tabulating + lane_cost(columns))


def lane_cost(columns: int) -> float:
    """The time of so many columns side by side in the vector lanes, in units of the narrowest block."""
    width = best_width(columns)
    return math.ceil(columns / width) * WIDTH_COSTS[width]


def most_windows(problem: Problem) -> int:
    """The most windows worth having: 30 steps in each, and none if their matrices would be too large."""
    if _map_bytes(problem) >= _MOST_MAP_BYTES:
        return 1
    return max(1, problem.steps // 30)


def _split_step_time(system: System, columns: int, rows: int) -> float:
    """The split scheme tabulates each distinct element, rotates each entry, and may redistribute each amplitude."""
    if columns > 1 and not system.term_groups:  # Part of a register takes as long as all of it.
        columns += -columns % (REGISTER_WIDTH // 2)
    tabulating = 2.4 * len(system.elements.gaps)
    rotating = 0.17 * (system.levels + system.places.count) * max(columns, 1.4)
    if rows == 1 or not system.term_groups:
        return tabulating + rotating
    sector_counts = [sectors.number for sectors in system.term_groups.sectors]
    share = max(math.ceil(count / rows) / count for count in sector_counts)  # of the busiest rank
    redistributing = 0.5 * share * system.levels * columns + _COLLECTIVES * (4 + math.log2(rows)) / 8
    return tabulating + (share * rotating + (len(sector_counts) - 1) * redistributing)


def _mapping_step_time(problem: Problem) -> float:
    """The time of one step of finding a window's matrices: its map, and its guard form."""
    levels = problem.system.levels
    directions = levels if problem.scheme == "split" else 2 * levels
    guard_form = 0.003 * directions**2 * int((problem.guard_weights > 0).sum())
    return _FORWARD_SHARE * step_time(problem, directions) + guard_form


def _scan_time(problem: Problem, windows: int) -> float:
    """The time of one scan over the windows' matrices."""
    product_flops = 2 * (2 * problem.system.levels) ** 3
    return (2 + math.log2(windows)) * (product_flops / _FLOPS + _COLLECTIVES / 4)


def _candidates(problem: Problem, ranks: int) -> list[Layout]:
    """The layouts worth timing. Windows of time go with neither columns nor rows."""
    window_limit = most_windows(problem) if _splits_time(problem) else 1
    layouts = []
    for members in range(1, min(member_count(problem), ranks) + 1):
        ranks_each = ranks // members
        layouts += [Layout(members, columns=count) for count in range(1, min(ranks_each, _columns(problem)) + 1)]
        layouts += [Layout(members, windows=count) for count in range(2, min(ranks_each, window_limit) + 1)]
    row_limit = _most_rows(problem)
    if row_limit == 1:
        return layouts
    by_rows = [layout._replace(rows=min(ranks // layout.ranks, row_limit)) for layout in layouts if layout.windows == 1]
    return _fitting(problem, layouts + by_rows)


def _fitting(problem: Problem, layouts: list[Layout]) -> list[Layout]:
    """The layouts that a rank has the memory for; or if there are none, those that come nearest."""
    needs = [working_bytes(problem, layout.ranks, layout.columns, layout.rows) for layout in layouts]
    limit = max(available_memory(), min(needs))
    return [layout for layout, need in zip(layouts, needs, strict=True) if need <= limit]


def _columns(problem: Problem) -> int:
    return problem.dynamics.swept_columns(problem)


def _splits_time(problem: Problem) -> bool:
    """Whether the sweeps can be cut into windows, whose maps hold no running cost but the guard term."""
    return problem.dynamics.splits_time and not problem.running_costs


def _most_rows(problem: Problem) -> int:
    """Into how many parts one state can be cut: one for each sector."""
    term_groups = problem.system.term_groups
    if not term_groups or problem.scheme != "split" or problem.dynamics.column_width(problem) > 1:
        return 1
    if problem.running_costs:  # They need whole states.
        return 1
    if problem.members and any(parameter.has_entries for parameter in problem.box_of_devices):
        return 1  # A member with entries of its own has no term groups.
    return min(sectors.number for sectors in term_groups.sectors)


def _map_bytes(problem: Problem) -> int:
    return 64 * problem.system.levels**2 * member_count(problem)


def asked_layout(ranks: int) -> Layout | None:
    """The layout in HPCQC_LAYOUT, if there are enough ranks for it. So it does not bind what one rank does alone."""
    text = os.environ.get("HPCQC_LAYOUT")
    if not text:
        return None
    if not re.fullmatch(r"([1-9]\d{0,5},){2,3}[1-9]\d{0,5}", text):
        raise InputError(
            f"HPCQC_LAYOUT: `{text}` is not allowed. Give members, windows, columns and rows, like 1,4,2,1."
        )
    asked = Layout(*map(int, text.split(",")))
    return asked if asked.ranks <= ranks else None
