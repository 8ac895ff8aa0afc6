"""The replay of a time window whose initial states are not known yet. The identity is played in their place."""

import numpy as np

from hpcqc.kernels.replay.observation import ReplayArrays, begin_guard, copy_level, guard_population, note_guard
from hpcqc.kernels.replay.runge_kutta import Integrator
from hpcqc.model.operators.triplets import Triplets
from hpcqc.problem.problem import Problem
from hpcqc.runtime.compiled.jit import kernel
from hpcqc.runtime.compiled.lanes import Records, aligned_zeros, best_width, into_blocks
from hpcqc.runtime.units import ComplexArray, IndexArray, RealArray

_CHUNK_AMPLITUDES = 1 << 14  # of the guarded rows that are multiplied at once, so that the product stays in the cache


def guarded_levels(problem: Problem) -> IndexArray:
    """Return all the levels that the guard population depends on."""
    rows, columns, _ = Triplets.joined([cost.watched() for cost in problem.costs])
    return np.unique(np.concatenate([np.flatnonzero(problem.system.is_guard), rows, columns])).astype(np.intp)


class Propagator(Integrator):
    """Integrates the identity. It keeps the whole matrix at the samples, and the guarded rows after every step."""

    def __init__(self, problem: Problem, stride: int, samples: int, steps: range, step: float) -> None:
        identity = np.eye(problem.system.levels, dtype=np.complex128)
        super().__init__(problem, identity, best_width(len(identity)), stride, samples, keeps_states=True)
        guarded = guarded_levels(problem)
        states = self._arrays.states
        kept = aligned_zeros((len(steps), len(guarded), len(states)), states.dtype)
        self._arrays = self._arrays._replace(kept_levels=guarded, kept=kept)
        self._problem = problem
        self._start = steps.start * step
        self._step = step

    def applied_to(self, initial: ComplexArray) -> Integrator:
        """Return an integrator with the populations and guard peaks that these states (N, columns) would have had."""
        arrays = self._arrays
        width = best_width(initial.shape[1])
        result = Integrator(self._problem, initial, width, arrays.stride, len(arrays.populations))
        result_arrays = result._arrays
        matrix = _as_real_matrix(initial, arrays.states["real"].shape[2], width)

        def times_initial(rows: Records) -> Records:
            """Turn rows (times, levels, blocks) of the propagator into the same rows of the states."""
            flat = np.ascontiguousarray(rows).view(float).reshape(-1, len(matrix))
            return (flat @ matrix).view(result_arrays.states.dtype).reshape(*rows.shape[:2], len(result_arrays.states))

        sampled = times_initial(arrays.amplitudes.swapaxes(1, 2)).swapaxes(1, 2)
        result_arrays.populations["lanes"] = np.square(sampled["real"]) + np.square(sampled["imaginary"])
        amplitudes_per_step = max(len(arrays.kept_levels) * len(initial), 1)
        chunk = max(_CHUNK_AMPLITUDES // amplitudes_per_step, 1)
        for first in range(0, len(arrays.kept), chunk):
            guarded = times_initial(arrays.kept[first : first + chunk])
            _note_guarded_rows(result_arrays, arrays.kept_levels, guarded, self._start, self._step, first)
        return result


def _as_real_matrix(states: ComplexArray, row_width: int, column_width: int) -> RealArray:
    """Write states (N, columns) as the real matrix that multiplies a row of records, and gives a row of records.

    A record has its real lanes and then its imaginary ones: `row_width` of each before, and `column_width` after.
    """
    row_blocks = into_blocks(states.T, row_width).swapaxes(1, 2)
    rows = np.stack([row_blocks, 1j * row_blocks], axis=1).reshape(-1, states.shape[1])
    column_blocks = into_blocks(rows, column_width).swapaxes(0, 1)
    return np.stack([column_blocks.real, column_blocks.imag], axis=2).reshape(len(rows), -1)


@kernel
def _note_guarded_rows(
    arrays: ReplayArrays, levels: IndexArray, rows: Records, start: float, h: float, steps_done: int
) -> None:
    """Note the guard population of steps after which these levels had the amplitudes (steps, L, blocks)."""
    for block in range(len(arrays.states)):
        phi = arrays.states[block]
        if steps_done == 0:
            begin_guard(arrays, block, guard_population(arrays, phi, start))
        for n in range(steps_done, steps_done + len(rows)):
            for index, level in enumerate(levels):
                copy_level(rows[n - steps_done, index, block], phi[level])
            note_guard(arrays, n // arrays.stride + 1, block, guard_population(arrays, phi, start + (n + 1) * h))
