"""A model of the time and memory that density matrices take under a layout, and the choice of the best layout."""

import functools
import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from hpcqc.kernels.density.checkpoints import Checkpointing
from hpcqc.kernels.density.meeting import PAIRING_SWEEPS, sweeps_in_windows
from hpcqc.kernels.density.steps import STAGES
from hpcqc.kernels.density.submatrices import MatrixPartition, banded_order, most_parts, partition_matrix
from hpcqc.kernels.replay.master_equation import portable_width
from hpcqc.model.operators.decoherence import Decoherence
from hpcqc.problem.problem import Problem
from hpcqc.runtime.compiled.lanes import WIDTH_COSTS, best_width
from hpcqc.runtime.memory import available_memory
from hpcqc.simulation.resources.layout import Layout, asked_layout

# The times of one Runge-Kutta stage, and of a sum over ranks.
_ENTRY_SECONDS = 1.3e-9  # of a sweep, for each entry of ρ
_PRODUCT_SECONDS = 0.39e-9  # and for each entry in a row of H on top of that
_REPLAY_TERM_SECONDS = 1.1e-9  # for each term of the Liouvillian, on the narrowest lanes
_EXCHANGE_SECONDS = 6e-6  # of the halo's messages
_SUM_SECONDS = 4e-5  # for each doubling of the ranks
_CROSSING_COST = 2.0  # An entry of H between two bands costs this many more.

# The memory for each entry of ρ.
_SWEEP_BYTES = 120  # beside the matrices and the terms
_REPLAY_BYTES = 100
_SWEEP_TERM_BYTES = 100  # for each of its terms, while the tables are made
_REPLAY_TERM_BYTES = 90
_GATHERED_BYTES = 48  # of a final matrix, on the rank that writes it

_RANK_EXPONENT = 0.15  # Twice the ranks have to save a tenth of the time.
_MOST_WINDOWS = 16  # By then a gradient is within 3% of one sweep.
_SMALL_BYTES = 20e6  # Anything smaller is taken to fit.
_USABLE_MEMORY = 0.8  # the share of the available memory that density matrices may take


@dataclass(frozen=True, eq=False)
class DensityPlan:
    """Times are in seconds on the busiest rank, and sizes in bytes on each. `rows` counts the parts of a matrix."""

    problem: Problem
    decoherence: Decoherence

    def for_gradients(self, ranks: int) -> Layout:
        """Choose the layout of a search's sweeps."""
        problem = self.problem
        limits = Layout(1 + len(problem.members), problem.steps, problem.target.probe_count, self._most_rows)
        return _best_layout(limits, ranks, self.gradient_time, self.bytes)

    def for_overlaps(self, count: int, ranks: int, can_meet: bool) -> Layout:
        """Choose the layout for measuring this many matrices. Two windows that meet take half a sweep each."""

        def time(layout: Layout) -> float:
            matrices = math.ceil(count / layout.columns)
            return matrices * self._sweep_time(layout.rows) / layout.windows + _final_sums_time(layout)

        limits = Layout(windows=2 if can_meet else 1, columns=count, rows=self._most_rows)
        return _best_layout(limits, ranks, time, lambda layout: self._sweeper_bytes(layout.rows, 0))

    def for_replay(self, ranks: int) -> Layout:
        """Choose the layout of a replay."""
        limits = Layout(columns=self.problem.target.replayed_count, rows=self._most_rows)
        return _best_layout(limits, ranks, self.replay_step_time, self.replay_bytes)

    def gradient_time(self, layout: Layout) -> float:
        steps = self.problem.steps
        checkpointing = self._checkpointing(layout.rows)
        if layout.windows > 1:
            sweeps = sweeps_in_windows(layout.windows, checkpointing.pairing_sweeps(steps, layout.windows))
        else:
            sweeps = PAIRING_SWEEPS + checkpointing.depth(steps)
        per_matrix = sweeps * self._sweep_time(layout.rows) + _SUM_SECONDS * math.log2(layout.windows)
        matrices = self._members_per_rank(layout) * math.ceil(self.problem.target.probe_count / layout.columns)
        return matrices * per_matrix + _final_sums_time(layout)

    def replay_step_time(self, layout: Layout) -> float:
        matrices = math.ceil(self.problem.target.replayed_count / layout.columns)
        width = best_width(matrices)
        terms = self._row_entries(layout.rows) + self._jump_terms / 2 + 2
        stage = WIDTH_COSTS[width] * _REPLAY_TERM_SECONDS * terms * self._partition(layout.rows).span
        if layout.rows > 1:
            stage += _EXCHANGE_SECONDS
        return STAGES * math.ceil(matrices / width) * stage

    def bytes(self, layout: Layout) -> float:
        """Return the memory of a search, whose sweepers stay while it replays."""
        sweeper = self._sweeper_bytes(layout.rows, self.problem.steps / min(layout.windows, 2))
        return self._members_per_rank(layout) * sweeper + self.replay_bytes(Layout(rows=layout.rows))

    def replay_bytes(self, layout: Layout) -> float:
        problem = self.problem
        terms = self._row_entries(1) + self._jump_terms
        lanes = portable_width(problem.target.replayed_count)
        per_entry = _REPLAY_BYTES + 96 * lanes + _REPLAY_TERM_BYTES * terms + 80 * problem.columns
        gathered = _GATHERED_BYTES * problem.system.levels**2 * math.ceil(problem.columns / layout.ranks)
        return per_entry * self._partition(layout.rows).span + gathered

    def _sweeper_bytes(self, rows: int, paired_steps: float) -> float:
        matrices = self._checkpointing(rows).matrices(paired_steps)
        per_entry = _SWEEP_BYTES + _SWEEP_TERM_BYTES * self._jump_terms + 16 * matrices
        return per_entry * self._partition(rows).span

    def _sweep_time(self, rows: int) -> float:
        stage = self._partition(rows).cost * (_ENTRY_SECONDS + _PRODUCT_SECONDS * self._row_entries(rows))
        if rows > 1:
            stage += _EXCHANGE_SECONDS
        return STAGES * self.problem.steps * stage

    def _members_per_rank(self, layout: Layout) -> int:
        return math.ceil((1 + len(self.problem.members)) / layout.members)

    def _partition(self, rows: int) -> MatrixPartition:
        return partition_matrix(self.problem.system.levels, rows)

    def _checkpointing(self, rows: int) -> Checkpointing:
        return Checkpointing.of(self._partition(rows), self.problem.steps)

    def _row_entries(self, rows: int) -> float:
        """Return the mean number of entries in a row of H, weighted by their work."""
        return self._row_entries_by_band_size(self._partition(rows).band_size)

    @functools.cached_property
    def _row_entries_by_band_size(self) -> Callable[[int], float]:
        system = self.problem.system
        positions = np.argsort(banded_order(self.problem))
        rows, columns = positions[system.rows], positions[system.columns]

        @functools.cache
        def row_entries(band_size: int) -> float:
            crossings = int((rows // band_size != columns // band_size).sum())
            return 2 * (len(rows) + _CROSSING_COST * crossings) / system.levels

        return row_entries

    @functools.cached_property
    def _jump_terms(self) -> float:
        """About how many terms the dissipator has for each entry of ρ. Those on its diagonal count as one together."""
        terms = 0
        for rows, columns, _ in self.decoherence.operators:
            terms += len(rows) ** 2 - int((rows == columns).sum()) ** 2
        return 1 + terms / self.problem.system.levels**2

    @property
    def _most_rows(self) -> int:
        return most_parts(self.problem.system.levels)


def _final_sums_time(layout: Layout) -> float:
    """Return the time of summing the figures and the gradient over the ranks."""
    return 2 * _SUM_SECONDS * math.log2(layout.ranks)


def _best_layout(
    limits: Layout, ranks: int, time: Callable[[Layout], float], memory: Callable[[Layout], float]
) -> Layout:
    """Return what HPCQC_LAYOUT asks for, within the limits; or the quickest layout that fits; or else the smallest."""
    if asked := asked_layout(ranks):
        return Layout(*map(min, asked, limits))
    if ranks == 1:
        return Layout()
    candidates = list(_candidate_layouts(limits, ranks))
    if memory(Layout()) > _SMALL_BYTES:
        room = _USABLE_MEMORY * available_memory()
        fitting = [layout for layout in candidates if memory(layout) <= room]
        if not fitting:
            return min(candidates, key=memory)
        candidates = fitting
    return min(candidates, key=lambda layout: time(layout) * layout.ranks**_RANK_EXPONENT)


def _candidate_layouts(limits: Layout, ranks: int) -> Iterator[Layout]:
    """Yield the layouts worth comparing. Beyond 16 parts of a matrix, it tries only counts a factor of 1.5 apart."""
    row_counts = [*range(1, 17), *(math.ceil(ranks / 1.5**power) for power in range(32))]
    for members, columns, rows in itertools.product(
        _useful_part_counts(limits.members, ranks),
        _useful_part_counts(limits.columns, ranks),
        sorted({min(limits.rows, count) for count in row_counts}),
    ):
        most_windows = min(limits.windows, _MOST_WINDOWS, ranks // (members * columns * rows))
        for windows in range(1, most_windows + 1):
            yield Layout(members, windows, columns, rows)


def _useful_part_counts(items: int, ranks: int) -> list[int]:
    """For each size that the largest part of the items can have, return the fewest parts that give it."""
    largest_sizes = {math.ceil(items / parts) for parts in range(1, min(items, ranks) + 1)}
    return sorted({math.ceil(items / size) for size in largest_sizes})
