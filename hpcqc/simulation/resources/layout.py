"""How a problem's work is divided among ranks: by members of the ensemble, windows of time, columns, and rows.

Times are reckoned in the work of one row of H on the narrowest block of columns, for one step of a gradient.
"""

import itertools
import math
import os
import re
from typing import NamedTuple, Self, TypeVar

import numpy as np

from hpcqc.problem.problem import Problem
from hpcqc.runtime.compiled.lanes import REGISTER_WIDTH, WIDTH_COSTS, best_width
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.memory import available_memory
from hpcqc.runtime.mpi.partition import part
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.simulation.resources.footprint import working_bytes

_TILE = 0.45  # the work of tabulating a row
_FORWARD = 0.27  # of a gradient
_KIND, _ENTRY = 2.4, 0.17  # of the split scheme: of tabulating a kind, and of an entry or level of one column
_MOVE = 0.5  # of moving an amplitude between rounds, for one step
_GUARD_ROW = 0.003  # for each entry of a window's guard form, and each weighted level
_FLOPS = 1000.0  # of matrix products, in that time
_ROUND = 2500.0  # one evaluation's collectives, for each doubling of the ranks
_WORTHWHILE = 0.9  # Fewer ranks are preferred, unless more take less than this share of their time.
_LEAST_SEARCH = 100_000.0  # Under this, Python's own time decides, and other ranks only add to it.
_REPLAY_FLOPS = 20_000.0  # of a Lindblad replay, which weigh as much in a search as one unit in each gradient
_MOST_MAP_BYTES = 50e6

Option = TypeVar("Option", bound="Layout")


class Place(NamedTuple):
    """One rank's part. All are empty on a rank that the layout leaves idle."""

    members: slice
    window: int
    columns: slice


class Layout(NamedTuple):
    """Into how many parts each is cut."""

    members: int = 1
    windows: int = 1
    columns: int = 1
    rows: int = 1  # of one state or density matrix

    @classmethod
    def of(cls, problem: Problem, ranks: Ranks, with_gradient: bool = True) -> Self:
        """Collective. The costs depend on the processor, so the root decides."""
        return ranks.on_root(lambda: cls.best(problem, ranks.size, with_gradient))

    @classmethod
    def best(cls, problem: Problem, ranks: int, with_gradient: bool = True) -> Self:
        """The quickest, or what HPCQC_LAYOUT asks for, as far as there is that much to divide."""
        if own := problem.dynamics.layout(problem, ranks):
            return cls(*own)
        members, most = 1 + len(problem.members), most_windows(problem) if _splits_time(problem) else 1
        if asked := asked_layout(ranks):
            rows = min(asked.rows, _most_rows(problem))
            windows = problem.steps if _splits_time(problem) and rows == 1 else 1
            return cls(*map(min, asked, (members, windows, _columns(problem), rows)))
        options = [
            cls(parts, *rest)
            for parts in range(1, min(members, ranks) + 1)
            for rest in [
                *((1, columns) for columns in range(1, min(ranks // parts, _columns(problem)) + 1)),
                *((windows, 1) for windows in range(2, min(ranks // parts, most) + 1)),
            ]
        ]
        if (rows := _most_rows(problem)) > 1:
            options += [one._replace(rows=min(ranks // one.ranks, rows)) for one in options if one.windows == 1]
            options = _fitting(problem, options)
        best = min(options, key=math.prod)
        times = {option: option.time(problem, with_gradient) for option in options}
        for _, same_size in itertools.groupby(sorted(options, key=math.prod), math.prod):
            quickest = min(same_size, key=times.__getitem__)
            margin = _WORTHWHILE ** math.log2(quickest.ranks / best.ranks)
            best = quickest if times[quickest] < margin * times[best] else best
        return best

    @property
    def ranks(self) -> int:
        return math.prod(self)

    def time(self, problem: Problem, with_gradient: bool = True) -> float:
        """Of a gradient or of the objective alone, on the busiest rank."""
        if self.ranks > 1 and (gain := problem.dynamics.gain(problem, self)):
            return Layout().time(problem, with_gradient) / gain
        whole = step_time(problem, math.ceil(_columns(problem) / self.columns), self.rows)
        forward, chain, size = _FORWARD * whole, 0.0, 2 * problem.system.levels
        if self.windows > 1:
            directions = size // 2 if problem.scheme == "split" else size
            guard_rows = _GUARD_ROW * directions**2 * int((problem.guard_weights > 0).sum())
            forward = _FORWARD * step_time(problem, directions) + guard_rows
            chain = (1 + with_gradient) * (2 + math.log2(self.windows)) * (2 * size**3 / _FLOPS + _ROUND / 4)
        step = forward + (1 - _FORWARD) * whole * with_gradient
        members = math.ceil((1 + len(problem.members)) / self.members)
        return members * (problem.steps / self.windows * step + chain) + _ROUND * math.log2(self.ranks)

    def bytes(self, problem: Problem) -> float:
        """Of a window's matrices, and of their products."""
        return 4.0 * _map_bytes(problem) * (self.windows > 1 and _splits_time(problem))

    def gain(self, problem: Problem) -> float:
        return Layout().time(problem) / self.time(problem)

    def place(self, problem: Problem, rank: int) -> Place:
        if rank >= self.ranks:
            return Place(slice(0, 0), 0, slice(0, 0))
        member, window, column, _ = map(int, np.unravel_index(rank, self))
        return Place(
            part(1 + len(problem.members), member, self.members),
            window,
            part(_columns(problem), column, self.columns),
        )

    def sharing_time(self, ranks: Ranks) -> Ranks:
        """Collective. The ranks that have this one's part of the states, window by window. An idle rank is alone."""
        if self.windows == 1:
            return Ranks.alone()
        stride = self.columns * self.rows
        first = ranks.rank - ranks.rank // stride % self.windows * stride
        return ranks.split(("windows", self), first if ranks.rank < self.ranks else ranks.rank)

    def sharing_rows(self, ranks: Ranks) -> Ranks:
        """Collective. The ranks that hold this one's states with it. An idle rank is alone."""
        if self.rows == 1:
            return Ranks.alone()
        return ranks.split(
            ("rows", self.ranks, self.rows), ranks.rank // self.rows if ranks.rank < self.ranks else ranks.rank
        )


def searching_ranks(problem: Problem, ranks: int) -> int:
    """How many of them a search should use. Its Jacobians and replays can keep more busy than its sweeps do."""
    if asked := asked_layout(ranks):
        return math.prod(asked)
    work = Layout().time(problem) + problem.dynamics.replay_flops(problem) / _REPLAY_FLOPS
    if work < _LEAST_SEARCH or ranks == 1:
        return 1
    jacobian = problem.dynamics.swept.jacobian_cost(problem)
    work += 0 if jacobian.futility else jacobian.gradients * Layout().time(problem) + jacobian.flops / _FLOPS
    return min(ranks, max(Layout.best(problem, ranks).ranks, int(work / _LEAST_SEARCH)))


def ranks_for_each(problem: Problem, tasks: int, ranks: int, with_gradient: bool = True) -> int:
    """How many should share one of so many sweeps like this problem's, to finish them soonest. The fewest win a tie."""

    def duration(size: int) -> float:
        return math.ceil(tasks / (ranks // size)) * Layout.best(problem, size, with_gradient).time(
            problem, with_gradient
        )

    filling = {ranks // groups for groups in range(1, min(tasks, ranks) + 1)}
    sizes = sorted(filling | {1 << power for power in range(ranks.bit_length())})
    if _most_rows(problem) > 1:
        fitting = _fitting(problem, layouts := [Layout.best(problem, size, with_gradient) for size in sizes])
        sizes = [size for size, layout in zip(sizes, layouts, strict=True) if layout in fitting]
    return min(sizes, key=duration)


def step_time(problem: Problem, columns: int, rows: int = 1) -> float:
    """Of one step of a gradient, for so many columns, each cut into so many parts."""
    system, width = problem.system, problem.dynamics.column_width(problem)
    size = system.levels + system.places.count
    if width > 1:  # A wide one fills the lanes alone.
        return size * columns * width / 4
    if problem.scheme != "split":
        return size / 2 * _blocks(columns)
    if columns > 1 and not system.term_groups:  # Part of a register takes as long as all of it.
        columns += -columns % (REGISTER_WIDTH // 2)
    turning = _ENTRY * size * max(columns, 1.4)
    if rows > 1 and system.term_groups:
        share = max(math.ceil(slabs.number / rows) / slabs.number for slabs in system.term_groups.slabs)
        moving = _MOVE * share * system.levels * columns + _ROUND * (4 + math.log2(rows)) / 8
        turning = share * turning + (len(system.term_groups.slabs) - 1) * moving
    return _KIND * len(system.elements.gaps) + turning


def _fitting(problem: Problem, layouts: list[Option]) -> list[Option]:
    """Those that a rank has the memory for, or else that come nearest."""
    available = available_memory()
    lacking = [max(working_bytes(problem, one.ranks, one.columns, one.rows) - available, 0.0) for one in layouts]
    return list(itertools.compress(layouts, np.equal(lacking, min(lacking))))


def _blocks(columns: int) -> float:
    width = best_width(columns)
    return _TILE + math.ceil(columns / width) * WIDTH_COSTS[width]


def _columns(problem: Problem) -> int:
    return problem.dynamics.swept_columns(problem)


def _splits_time(problem: Problem) -> bool:
    """A window's map holds no running cost but the guard term."""
    return problem.dynamics.splits_time and not problem.running_costs


def _most_rows(problem: Problem) -> int:
    """One for each slab. A running cost needs whole states, and a member with entries of its own has no rounds."""
    rounds, has_entries = problem.system.term_groups, any(one.has_entries for one in problem.box_of_devices)
    if not rounds or problem.scheme != "split" or problem.running_costs or (has_entries and problem.members):
        return 1
    return min(slabs.number for slabs in rounds.slabs) if problem.dynamics.column_width(problem) == 1 else 1


def most_windows(problem: Problem) -> int:
    return max(1, problem.steps // 30) if _map_bytes(problem) < _MOST_MAP_BYTES else 1


def _map_bytes(problem: Problem) -> int:
    return 64 * problem.system.levels**2 * (1 + len(problem.members))


def asked_layout(ranks: int) -> Layout | None:
    """It applies wherever there are that many ranks, and so not to what one of them does alone."""
    if not (text := os.environ.get("HPCQC_LAYOUT")):
        return None
    if not re.fullmatch(r"([1-9]\d{0,5},){2,3}[1-9]\d{0,5}", text):
        raise InputError(
            f"HPCQC_LAYOUT: `{text}` is not allowed. Give members, windows, columns and rows, like 1,4,2,1."
        )
    asked = Layout(*map(int, text.split(",")))
    return asked if math.prod(asked) <= ranks else None
