"""What density matrices cost under a layout, in seconds and bytes, and which suits their sweeps and their replay."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from hpcqc.kernels.density.meeting import PAIRING, sweeps_in_windows
from hpcqc.kernels.density.steps import STAGES
from hpcqc.kernels.density.submatrices import banded_order, cut, most_parts
from hpcqc.kernels.density.sweeper import Recursion
from hpcqc.model.operators.decoherence import Decoherence
from hpcqc.problem.problem import Problem
from hpcqc.runtime.compiled.lanes import WIDTH_COSTS, best_width
from hpcqc.runtime.memory import available_memory
from hpcqc.simulation.resources.layout import Layout, asked_layout

_ENTRY, _PRODUCT = 1.3e-9, 0.39e-9  # in a stage: of an entry of ρ, and for each entry in a row of H
_REPLAYED_TERM = 1.1e-9  # of the Liouvillian, on the narrowest lanes
_EXCHANGE, _CROSSING = 6e-6, 2.0  # of a stage's messages; and how much dearer an entry of H is between two bands
_ROUND = 4e-5  # of a sum over ranks, for each doubling of them
_THRIFT = 0.15  # Twice the ranks have to save a tenth of the time.
_MOST_WINDOWS = 16  # By then a gradient is within 3% of one sweep.

_SWEPT_BYTES, _REPLAYED_BYTES = 120, 100  # for each entry of ρ, beside the matrices and the terms
_SWEPT_TERM_BYTES, _REPLAYED_TERM_BYTES = 100, 90  # while the tables are made
_GATHERED_BYTES = 48  # for each entry of a final matrix, on the rank that writes it
_SMALL_BYTES = 20e6  # Under this, nobody asks what is at hand.
_USABLE = 0.8  # the share of that for density matrices


@dataclass(frozen=True, eq=False)
class DensityPlan:
    problem: Problem
    decoherence: Decoherence

    def for_gradients(self, ranks: int) -> Layout:
        problem = self.problem
        most = Layout(1 + len(problem.members), problem.steps, problem.target.probe_count, self._most_rows)
        return _best(most, ranks, self.gradient_time, self.bytes)

    def for_overlaps(self, count: int, ranks: int, can_meet: bool) -> Layout:
        """Of so many matrices with their measures. Two windows that meet take half a sweep each."""

        def time(layout: Layout) -> float:
            return math.ceil(count / layout.columns) * self._sweep_time(layout.rows) / layout.windows + _rounds(layout)

        most = Layout(1, 1 + can_meet, count, self._most_rows)
        return _best(most, ranks, time, lambda layout: self._swept_bytes(layout.rows, 0))

    def for_replay(self, ranks: int) -> Layout:
        most = Layout(1, 1, self.problem.target.replayed_count, self._most_rows)
        return _best(most, ranks, self.replay_step_time, self.replayed_bytes)

    def gradient_time(self, layout: Layout) -> float:
        problem, recursion = self.problem, self._recursion(layout.rows)
        sweeps = PAIRING + recursion.depth(problem.steps)
        if layout.windows > 1:
            sweeps = sweeps_in_windows(layout.windows, recursion.pairing(problem.steps, layout.windows))
        each = sweeps * self._sweep_time(layout.rows) + _ROUND * math.log2(layout.windows)
        return self._members(layout) * math.ceil(problem.target.probe_count / layout.columns) * each + _rounds(layout)

    def replay_step_time(self, layout: Layout) -> float:
        count = math.ceil(self.problem.target.replayed_count / layout.columns)
        width, entries = best_width(count), self._entries(layout.rows)
        block = WIDTH_COSTS[width] * _REPLAYED_TERM * (self._neighbours(layout.rows) + self._jumps / 2 + 2) * entries
        return STAGES * math.ceil(count / width) * (block + _EXCHANGE * (layout.rows > 1))

    def bytes(self, layout: Layout) -> float:
        """On each rank of a search, whose sweepers stay while it replays."""
        swept = self._swept_bytes(layout.rows, self.problem.steps / min(layout.windows, 2))
        return self._members(layout) * swept + self.replayed_bytes(Layout(rows=layout.rows))

    def replayed_bytes(self, layout: Layout) -> float:
        problem, terms = self.problem, self._neighbours(1) + self._jumps
        lanes = 4 if problem.target.replayed_count <= 4 else 8
        each = _REPLAYED_BYTES + 96 * lanes + _REPLAYED_TERM_BYTES * terms + 80 * problem.columns
        gathered = _GATHERED_BYTES * problem.system.levels**2 * math.ceil(problem.columns / layout.ranks)
        return each * self._entries(layout.rows) + gathered

    def _swept_bytes(self, rows: int, paired_steps: float) -> float:
        each = _SWEPT_BYTES + _SWEPT_TERM_BYTES * self._jumps + 16 * self._recursion(rows).matrices(paired_steps)
        return each * self._entries(rows)

    def _sweep_time(self, rows: int) -> float:
        stage = cut(self.problem.system.levels, rows).cost * (_ENTRY + _PRODUCT * self._neighbours(rows))
        return STAGES * self.problem.steps * (stage + _EXCHANGE * (rows > 1))

    def _members(self, layout: Layout) -> int:
        return math.ceil((1 + len(self.problem.members)) / layout.members)

    def _recursion(self, rows: int) -> Recursion:
        return Recursion.of(cut(self.problem.system.levels, rows), self.problem.steps)

    def _entries(self, rows: int) -> int:
        panels = cut(self.problem.system.levels, rows)
        return panels.height * panels.pitch

    def _neighbours(self, rows: int) -> float:
        """The entries in a row of H, weighted by their work."""
        return self._weighted_neighbours(cut(self.problem.system.levels, rows).side)

    @functools.cached_property
    def _weighted_neighbours(self) -> Callable[[int], float]:
        system, positions = self.problem.system, np.argsort(banded_order(self.problem))
        first, second = positions[system.rows], positions[system.columns]
        return functools.cache(
            lambda side: 2 * (len(first) + _CROSSING * int((first // side != second // side).sum())) / system.levels
        )

    @functools.cached_property
    def _jumps(self) -> float:
        """About how many terms the dissipator has for each entry of ρ. Those on its diagonal add up to one."""
        pairs = (len(rows) ** 2 - int((rows == columns).sum()) ** 2 for rows, columns, _ in self.decoherence.operators)
        return 1 + sum(pairs) / self.problem.system.levels**2

    @property
    def _most_rows(self) -> int:
        return most_parts(self.problem.system.levels)


def _rounds(layout: Layout) -> float:
    return 2 * _ROUND * math.log2(layout.ranks)


def _best(most: Layout, ranks: int, time: Callable[[Layout], float], size: Callable[[Layout], float]) -> Layout:
    """What HPCQC_LAYOUT asks for, as far as there is that much; or the quickest that fits; or else the smallest."""
    if asked := asked_layout(ranks):
        return Layout(*map(min, asked, most))
    if ranks == 1:
        return Layout()
    options = list(_options(most, ranks))
    if size(Layout()) > _SMALL_BYTES:
        room = _USABLE * available_memory()
        options = [option for option in options if size(option) <= room] or [min(options, key=size)]
    return min(options, key=lambda option: time(option) * option.ranks**_THRIFT)


def _options(most: Layout, ranks: int) -> Iterator[Layout]:
    """Of the counts that leave the busiest rank as much to do, only the least."""
    members, columns = (
        sorted({math.ceil(count / math.ceil(count / parts)) for parts in range(1, min(count, ranks) + 1)})
        for count in (most.members, most.columns)
    )
    rows = {min(most.rows, count) for count in (*range(1, 17), *(math.ceil(ranks / 1.5**k) for k in range(32)))}
    for m, c, r in itertools.product(members, columns, sorted(rows)):
        yield from (Layout(m, w, c, r) for w in range(1, min(most.windows, _MOST_WINDOWS, ranks // (m * c * r)) + 1))
