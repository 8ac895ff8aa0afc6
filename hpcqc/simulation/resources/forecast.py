"""How long a whole search takes on so many ranks, by a model of its critical path.

The plain numbers are times and rates that were measured on one core, and counts that are usual. `tools/bench scaling`
compares the gains that follow from them with measured ones.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

from hpcqc.problem.levels import probes, resting_device
from hpcqc.problem.problem import Problem
from hpcqc.runtime.compiled.lanes import REGISTER_WIDTH
from hpcqc.runtime.mpi.cholesky import FEWEST_RANKS, FEWEST_ROWS
from hpcqc.simulation.resources.footprint import (
    is_compressed,
    jacobian_bytes,
    member_count,
    rank_bytes,
    require_rank_memory,
)
from hpcqc.simulation.resources.layout import Layout, ranks_for_each, searching_ranks, step_time
from hpcqc.simulation.resources.replay_plan import ReplayPlan, parts_of_pulse

LATENCY = 2e-6  # of the network, in seconds
BANDWIDTH = 12.5e9  # of the network, in bytes a second

_SPEED = 1.7 if REGISTER_WIDTH == 8 else 1.0  # of the kernels, with AVX-512 against AVX2
_GIGAFLOP = 1e9 * _SPEED  # The rates below are in these a second.
_SWEEP_SECONDS = 32e-9 / _SPEED  # for a unit of a layout's time
_RESTING_SECONDS = 8e-5  # for each level and nanosecond of a flux pulse's replay in the laboratory frame
_REPLAY_SECONDS = 15e-9  # for a unit of a replay plan's time

_REPLAYS_PER_RANGE = 15  # that the search for the worst device usually takes
_MOST_RANKS = 4096  # that are ever suggested


@dataclass(frozen=True, eq=False)
class Forecast:
    """The time in seconds and the memory in bytes that a search's first stage takes."""

    swept: Problem
    whole: Problem  # with every state, as the checks have it
    is_newton: bool
    has_patches: bool
    depends_on_luck: bool  # whether it starts blind, and takes many more steps

    def seconds(self, ranks: int) -> float:
        """The time of the whole search, with its checks."""
        ranks = searching_ranks(self.whole, ranks)
        starting = 0.07 * self.swept.basis.controls if self.has_patches else 0.0
        return starting + self._usual_iterations() * self.iteration(ranks) + self.check(ranks)

    def gain(self, ranks: int) -> float:
        """How many times as fast the search is as on one rank."""
        return self._serial_seconds / self.seconds(ranks)

    def useful_ranks(self) -> int:
        """The largest power of two that works at a third of its capacity, and is a fifth quicker than fewer ranks."""
        best = 1
        best_gain = 1.0
        ranks = 2
        while ranks <= min(_MOST_RANKS, 8 * best):
            gain = self.gain(ranks)
            if gain >= max(ranks / 3, 1.2 * best_gain):
                best = ranks
                best_gain = gain
            ranks *= 2
        return best

    def iteration(self, ranks: int) -> float:
        """The time of one iteration. The first term is Python's own, which no rank spares another."""
        if not self.is_newton:
            return 0.001 + _sweep_seconds(self.swept, ranks, with_gradient=True)
        trial_points = 3 * _sweep_seconds(self.swept, ranks)
        return 0.025 + trial_points + self._jacobian_seconds(ranks) + self._algebra_seconds(ranks)

    def check(self, ranks: int) -> float:
        """The time of checking one pulse."""
        return check_seconds(self.swept, self.whole, ranks)

    def bytes(self, ranks: int) -> float:
        """The most memory that any one of the ranks holds."""
        searching = Layout.best(self.swept, ranks).bytes(self.swept)
        if self.is_newton:
            searching += jacobian_bytes(self.swept, ranks)
        return searching + rank_bytes(self.whole, ranks, *self._checked_parts(ranks))

    def require_memory(self, ranks: int) -> None:
        require_rank_memory(self.whole, ranks, *self._checked_parts(ranks))

    @cached_property
    def _serial_seconds(self) -> float:
        return self.seconds(1)

    def _usual_iterations(self) -> int:
        if self.has_patches:
            return 3
        if self.depends_on_luck:  # as on cavities and large Fourier transforms
            return 60
        return 8 if self.is_newton else 200

    def _jacobian_seconds(self, ranks: int) -> float:
        problem = self.swept
        cost = problem.dynamics.swept.jacobian_cost(problem)
        products = cost.flops / (60 * _GIGAFLOP) / ranks
        if problem.scheme != "split" or not cost.costates:
            return products + cost.gradients * _sweep_seconds(problem, ranks, with_gradient=True)

        through_window = _costate_seconds(problem, cost.costates) / ranks
        if cost.costates == problem.system.levels:
            to_window = through_window
        else:
            to_window = _costate_seconds(problem, math.ceil(cost.costates / ranks))
        return products + through_window + to_window * (1 - 1 / ranks)

    def _algebra_seconds(self, ranks: int) -> float:
        """The time to form and sum the Gram matrix, to factorise it, and to send the factor to every rank."""
        basis = self.swept.basis
        residuals = self.swept.dynamics.swept.jacobian_cost(self.swept).residuals
        if is_compressed(residuals, basis.size):
            rows = basis.size
            gram_share = 1 / ranks
            cholesky_share = 4.0  # Every rank factorises JJᵀ, in double precision.
            jacobian_floats = basis.size * residuals / ranks  # which the ranks swap
        else:
            rows = residuals
            gram_share = math.ceil(basis.splines / ranks) / basis.splines
            uses_scalapack = ranks >= FEWEST_RANKS and rows >= FEWEST_ROWS
            cholesky_share = 0.15 + 5.0 / ranks if uses_scalapack else 1.0
            jacobian_floats = 0
        seconds = rows * basis.size * residuals * gram_share / (70 * _GIGAFLOP)
        seconds += rows**3 / 3 / (55 * _GIGAFLOP) * cholesky_share
        if ranks > 1:
            seconds += 4 * (4 * rows**2 + jacobian_floats) / BANDWIDTH
        return seconds

    def _checked_parts(self, ranks: int) -> tuple[int, int]:
        """The parts by columns and by rows. The checks have every state, and may cut them where the search does not."""
        checked = Layout.best(replace(self.whole, members=()), ranks)
        if checked.rows > 1:
            return checked.columns, checked.rows
        return Layout.best(self.swept, ranks).columns, 1


def check_seconds(swept: Problem, whole: Problem, ranks: int) -> float:
    """The time of the replay, the counter-rotating terms, the box of devices, and the models with more levels."""
    problem = replace(whole, members=())
    models = 1 + len(probes(problem))
    building_models = 0.03 + 2e-5 * problem.system.levels * 2 * models  # in Python, on every rank
    seconds = building_models + replay_seconds(problem, ranks)

    sweeps = 0
    if problem.device and problem.device.has_moving_basis:  # Its replay at rest has the levels and the terms.
        models = 1
        seconds += _RESTING_SECONDS * resting_device(problem.device).levels * problem.basis.duration
    elif problem.lacks_counter_rotating:
        sweeps = 60  # So many of the search's own take as long as those terms.
    replays = 0
    box = problem.box_of_devices
    if not whole.members and all(parameter.is_charge for parameter in box):  # as weak offset charges are
        sweeps += 3 * len(box)
    else:
        replays = _REPLAYS_PER_RANGE * len(box)
    if sweeps:
        seconds += sweeps * _sweep_seconds(replace(swept, members=()), ranks)
    if replays:
        seconds += math.ceil(replays / ranks) * replay_seconds(problem.swept, max(ranks // replays, 1))

    if models > 1:  # Each takes about half as long again as the job's own.
        size = ranks_for_each(swept, models, ranks, with_gradient=False)
        seconds += math.ceil(models / (ranks // size)) * 1.5 * _sweep_seconds(problem, size)
    return seconds


def replay_seconds(problem: Problem, ranks: int) -> float:
    """The time of one replay of a pulse that is as strong as it may be."""
    layout = Layout.best(problem, ranks)
    if layout.rows > 1:
        time = ReplayPlan.best(problem, 1).time / layout.gain(problem)
    else:
        time = ReplayPlan.best(problem, ranks).time
    closed = _REPLAY_SECONDS * time * parts_of_pulse(problem, problem.drive_sizes)
    return closed + lindblad_replay_seconds(problem, ranks)


def lindblad_replay_seconds(problem: Problem, ranks: int) -> float:
    """The time that the density matrices add to a replay."""
    return problem.dynamics.replay_flops(problem) / (20 * _GIGAFLOP) / problem.dynamics.replay_gain(problem, ranks)


def _sweep_seconds(problem: Problem, ranks: int, with_gradient: bool = False) -> float:
    return _SWEEP_SECONDS * Layout.best(problem, ranks, with_gradient).time(problem, with_gradient)


def _costate_seconds(problem: Problem, costates: int) -> float:
    """Costates go one way, and in single precision. So they take about a quarter of a gradient of half as many."""
    steps = member_count(problem) * problem.steps
    return _SWEEP_SECONDS * 0.27 * steps * step_time(problem, max(math.ceil(costates / 2), 2))
