"""The replay of a window of time whose first states are not known yet. The identity is played in their place."""

import numpy as np

from hpcqc.kernels.replay.runge_kutta import Integrator, Trace, begin_guard, copy_level, guard_total, note_guard
from hpcqc.model.operators.system import Triplets
from hpcqc.problem.problem import Problem
from hpcqc.runtime.compiled.jit import kernel
from hpcqc.runtime.compiled.lanes import Records, aligned_zeros, best_width, into_blocks
from hpcqc.runtime.units import ComplexArray, IndexArray

_CHUNK_NUMBERS = 1 << 14


def guarded_levels(problem: Problem) -> IndexArray:
    """All that the guard population depends on."""
    rows, columns, _ = Triplets.joined([cost.watched() for cost in problem.costs])
    return np.unique(np.concatenate([np.flatnonzero(problem.system.is_guard), rows, columns])).astype(np.intp)


class Propagator(Integrator):
    """It keeps all of itself at the samples, and its guarded rows at each of so many steps."""

    def __init__(self, problem: Problem, stride: int, samples: int, steps: range, step: float) -> None:
        levels, width, guarded = problem.system.levels, best_width(problem.system.levels), guarded_levels(problem)
        super().__init__(problem, np.eye(levels, dtype=np.complex128), width, stride, samples, keeps_states=True)
        kept = aligned_zeros((len(steps), len(guarded), len(self._trace.states)), self._trace.states.dtype)
        self._trace = self._trace._replace(kept_levels=guarded, kept=kept)
        self._problem, self._start, self._step = problem, steps.start * step, step

    def applied_to(self, initial: ComplexArray) -> Integrator:
        """The populations and guard peaks that playing these states (N, columns) would have given."""
        trace, width = self._trace, best_width(initial.shape[1])
        own = Integrator(self._problem, initial, width, trace.stride, len(trace.populations))
        # Rows of records times this real matrix are the rows of the states, as records too.
        rows = into_blocks(initial.T, trace.states["real"].shape[2]).swapaxes(1, 2)
        by_part = np.stack([rows, 1j * rows], axis=1).reshape(-1, initial.shape[1])
        blocks = into_blocks(by_part, width).swapaxes(0, 1)
        matrix = np.stack([blocks.real, blocks.imag], axis=2).reshape(len(by_part), -1)

        def applied(records: Records) -> Records:
            """From (times, levels, blocks) of the propagator."""
            flat = np.ascontiguousarray(records).view(float).reshape(-1, len(matrix))
            return (flat @ matrix).view(own._trace.states.dtype).reshape(*records.shape[:2], blocks.shape[1])

        sampled = applied(trace.amplitudes.swapaxes(1, 2)).swapaxes(1, 2)
        own._trace.populations["lanes"] = np.square(sampled["real"]) + np.square(sampled["imaginary"])
        length = max(_CHUNK_NUMBERS // max(len(trace.kept_levels) * len(initial), 1), 1)
        for first in range(0, len(trace.kept), length):
            guarded = applied(trace.kept[first : first + length])
            _watch_guard(own._trace, trace.kept_levels, guarded, self._start, self._step, first)
        return own


@kernel
def _watch_guard(trace: Trace, levels: IndexArray, rows: Records, start: float, h: float, steps_done: int) -> None:
    """Note the guard population of steps after which these levels had the amplitudes (steps, L, blocks)."""
    for block in range(len(trace.states)):
        phi = trace.states[block]
        if steps_done == 0:
            begin_guard(trace, block, guard_total(trace, phi, start))
        for n in range(steps_done, steps_done + len(rows)):
            for place, j in enumerate(levels):
                copy_level(rows[n - steps_done, place, block], phi[j])
            note_guard(trace, n // trace.stride + 1, block, guard_total(trace, phi, start + (n + 1) * h))
