"""How long a whole search takes on so many ranks, by a model of its critical path.

The rates are those of one core. `tools/bench scaling` compares the gains that follow with measured ones.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

from hpcqc.problem.levels import probes
from hpcqc.problem.problem import Problem
from hpcqc.runtime.compiled.lanes import REGISTER_WIDTH
from hpcqc.runtime.mpi.cholesky import FEWEST_RANKS, FEWEST_ROWS
from hpcqc.simulation.resources.footprint import (
    REPLAYS_PER_RANGE,
    is_compressed,
    jacobian_bytes,
    rank_bytes,
    require_rank_memory,
)
from hpcqc.simulation.resources.layout import Layout, ranks_for_each, searching_ranks, step_time
from hpcqc.simulation.resources.replay_plan import ReplayPlan, parts_of_pulse

LATENCY, BANDWIDTH = 2e-6, 12.5e9  # of the network: seconds, and bytes a second

_SPEED = 1.7 if REGISTER_WIDTH == 8 else 1.0  # of the kernels against Python's, with AVX-512 and with AVX2
_SWEEP_SECONDS, _REPLAY_SECONDS = 32e-9 / _SPEED, 15e-9  # for a unit of a layout's time, and of a replay plan's
_PRODUCT_RATE, _GRAM_RATE, _CHOLESKY_RATE, _LINDBLAD_RATE = (1e9 * _SPEED * gigaflops for gigaflops in (60, 70, 55, 20))
_COSTATE_SHARE = 0.27  # of a gradient's time for half as many columns, since they go one way in single precision
_SCALAPACK_SHARES = 0.15, 5.0  # of the root's time alone: what is left on any number of ranks, and what they divide

# What is usual.
_AFTER_PATCHES, _NEWTON_ITERATIONS, _GRADIENT_ITERATIONS, _SWEEPS_IN_A_STEP = 3, 8, 200, 3
_LARGER_MODEL = 1.5
_LABORATORY_SWEEPS, _SWEEPS_PER_CHARGE = 60, 3  # of the search's own, which take as long
_BLIND_ITERATIONS = 60  # Newton steps from a random start, on cavities and large Fourier transforms

# Python's own time, which no rank spares another.
_STEP_SECONDS, _GRADIENT_SECONDS, _CHECK_SECONDS = 0.025, 0.001, 0.03
_LEVEL_SECONDS, _PATCH_SECONDS = 2e-5, 0.07  # to build a model, for each level; to solve patches, for each qudit

_LEAST_EFFICIENCY, _LEAST_GAIN, _MOST_RANKS = 1 / 3, 1.2, 4096


@dataclass(frozen=True, eq=False)
class Forecast:
    """Of a search's first stage. The times are in seconds."""

    swept: Problem
    whole: Problem  # with every state, as the checks have it
    is_newton: bool
    has_patches: bool
    depends_on_luck: bool  # whether its iterations differ much from one seed to the next

    def seconds(self, ranks: int) -> float:
        ranks = searching_ranks(self.whole, ranks)
        iterations: float = _NEWTON_ITERATIONS if self.is_newton else _GRADIENT_ITERATIONS
        if self.depends_on_luck:
            iterations = _BLIND_ITERATIONS
        patches = _PATCH_SECONDS * self.swept.basis.controls * self.has_patches
        return patches + (_AFTER_PATCHES if patches else iterations) * self.iteration(ranks) + self.check(ranks)

    def gain(self, ranks: int) -> float:
        return self._alone / self.seconds(ranks)

    @cached_property
    def _alone(self) -> float:
        return self.seconds(1)

    def useful_ranks(self) -> int:
        """The largest power of two that works at a third of its capacity, and is clearly quicker than fewer."""
        best, best_gain, ranks = 1, 1.0, 2
        while ranks <= min(_MOST_RANKS, 8 * best):
            if (gain := self.gain(ranks)) >= max(_LEAST_EFFICIENCY * ranks, _LEAST_GAIN * best_gain):
                best, best_gain = ranks, gain
            ranks *= 2
        return best

    def iteration(self, ranks: int) -> float:
        if not self.is_newton:
            return _GRADIENT_SECONDS + _sweep(self.swept, ranks, with_gradient=True)
        sweeps = _SWEEPS_IN_A_STEP * _sweep(self.swept, ranks)
        return _STEP_SECONDS + sweeps + self._jacobian(ranks) + self._algebra(ranks)

    def _jacobian(self, ranks: int) -> float:
        problem = self.swept
        cost = problem.dynamics.swept.jacobian_cost(problem)
        products = cost.flops / _PRODUCT_RATE / ranks
        if problem.scheme != "split" or not cost.costates:
            return products + cost.gradients * _sweep(problem, ranks, with_gradient=True)

        def sweep(costates: int) -> float:
            steps = (1 + len(problem.members)) * problem.steps
            return _SWEEP_SECONDS * _COSTATE_SHARE * steps * step_time(problem, max(math.ceil(costates / 2), 2))

        own = sweep(cost.costates) / ranks
        to_window = own if cost.costates == problem.system.levels else sweep(math.ceil(cost.costates / ranks))
        return products + own + to_window * (1 - 1 / ranks)

    def _algebra(self, ranks: int) -> float:
        """The Gram matrix is summed, and its factor goes to every rank."""
        problem, size = self.swept, self.swept.basis.size
        residuals = problem.dynamics.swept.jacobian_cost(problem).residuals
        compressed, splines = is_compressed(residuals, size), problem.basis.splines
        rows, share = (size, 1 / ranks) if compressed else (residuals, math.ceil(splines / ranks) / splines)
        gram, cholesky = rows * size * residuals * share / _GRAM_RATE, rows**3 / 3 / _CHOLESKY_RATE
        if compressed:  # Every rank factorises JJᵀ, in double precision.
            cholesky *= 4
        elif ranks >= FEWEST_RANKS and rows >= FEWEST_ROWS:
            cholesky *= _SCALAPACK_SHARES[0] + _SCALAPACK_SHARES[1] / ranks
        moved = 4 * 4 * rows**2 + 4 * size * residuals / ranks * compressed
        return gram + cholesky + moved / BANDWIDTH * (ranks > 1)

    def check(self, ranks: int) -> float:
        return check_seconds(self.swept, self.whole, ranks)

    def bytes(self, ranks: int) -> float:
        """The most that any one of them holds."""
        own = Layout.best(self.swept, ranks).bytes(self.swept) + self.is_newton * jacobian_bytes(self.swept, ranks)
        return own + rank_bytes(self.whole, ranks, *self._checked_parts(ranks))

    def require_memory(self, ranks: int) -> None:
        require_rank_memory(self.whole, ranks, *self._checked_parts(ranks))

    def _checked_parts(self, ranks: int) -> tuple[int, int]:
        """Columns and rows. The checks have every state, and may cut them where the search does not."""
        checked = Layout.best(replace(self.whole, members=()), ranks)
        return (checked.columns, checked.rows) if checked.rows > 1 else (Layout.best(self.swept, ranks).columns, 1)


def check_seconds(swept: Problem, whole: Problem, ranks: int) -> float:
    """The replay, the counter-rotating terms, the models with more levels, and the box of devices."""
    problem = replace(whole, members=())
    ranges, models = len(problem.box_of_devices), len(probes(problem))
    is_swept = not whole.members and all(one.varied for one in problem.box_of_devices)  # as weak offset charges are
    devices = 0 if is_swept else REPLAYS_PER_RANGE * ranges
    seconds = (
        _CHECK_SECONDS + _LEVEL_SECONDS * problem.system.levels * 2 * (1 + models) + replay_seconds(problem, ranks)
    )
    sweeps = _LABORATORY_SWEEPS * problem.lacks_counter_rotating + _SWEEPS_PER_CHARGE * ranges * is_swept
    if sweeps:
        seconds += sweeps * _sweep(replace(swept, members=()), ranks)
    if devices:
        seconds += math.ceil(devices / ranks) * replay_seconds(problem.swept, max(ranks // devices, 1))
    if models:
        size = ranks_for_each(swept, 1 + models, ranks, with_gradient=False)
        seconds += math.ceil((1 + models) / (ranks // size)) * _LARGER_MODEL * _sweep(problem, size)
    return seconds


def lindblad_replay_seconds(problem: Problem, ranks: int) -> float:
    return problem.dynamics.replay_flops(problem) / _LINDBLAD_RATE / problem.dynamics.replay_gain(problem, ranks)


def _sweep(problem: Problem, ranks: int, with_gradient: bool = False) -> float:
    return _SWEEP_SECONDS * Layout.best(problem, ranks, with_gradient).time(problem, with_gradient)


def replay_seconds(problem: Problem, ranks: int) -> float:
    layout = Layout.best(problem, ranks)
    time = (
        ReplayPlan.best(problem, 1).time / layout.gain(problem)
        if layout.rows > 1
        else ReplayPlan.best(problem, ranks).time
    )
    return _REPLAY_SECONDS * time * parts_of_pulse(problem, problem.drive_sizes) + lindblad_replay_seconds(
        problem, ranks
    )
