"""The sweeps of density matrices. Stepping a decay in reverse is unstable, so the adjoint has checkpoints."""

import math
from typing import Any

import numpy as np

from hpcqc.compiled.jit import kernel
from hpcqc.compiled.lanes import REGISTER_WIDTH, aligned_zeros, row_type
from hpcqc.model.decoherence import Decoherence
from hpcqc.model.system import Triplets
from hpcqc.problem.problem import Problem
from hpcqc.sweep.density import STAGES, Generator, Vectors, step_back, step_forward
from hpcqc.sweep.scheme import Guard
from hpcqc.sweep.waveform import STRIDE, Waveform, make_waveform, project, synthesize, tile_count
from hpcqc.units import ComplexArray, RealArray

WIDTH = 2 * REGISTER_WIDTH
_KEPT_BYTES, _MOST_KEPT = 4e6, 4096  # of stages, and steps
_CHECKPOINT_BYTES, _CHECKPOINTS = 16e6, (8, 256)  # at each level of the recursion


class LindbladSweeper:
    """For some of the target's probes. Its memory does not grow with the steps, but for the pulse's table."""

    def __init__(self, problem: Problem, decoherence: Decoherence, columns: slice) -> None:
        self._problem, self._columns, self._h = problem, columns, problem.basis.duration / problem.steps
        diagonal, groups, self._mixing = _parts(problem, decoherence)
        half_step, driven = np.exp(diagonal * self._h / 2), int(np.count_nonzero(self._mixing[:-1]))
        self.generator = _generator(half_step, groups, driven)
        self._adjoint = _generator(half_step.conj(), [group.T for group in groups], driven)
        length, margin = len(self.generator.half_step) * WIDTH, WIDTH
        self._leaf = int(np.clip(_KEPT_BYTES // (16 * STAGES * length), 1, min(_MOST_KEPT, problem.steps)))
        self._branches = int(np.clip(_CHECKPOINT_BYTES // (16 * length), *_CHECKPOINTS))
        # The adjoint's stages come first, and then the states'.
        count = STAGES * (self._leaf + 1) + 1
        self._vectors = Vectors(aligned_zeros((2 * (count * length + margin),), np.dtype(float)), margin, length)
        self._slots = self._vectors.memory[margin:-margin].reshape(count, 2, length)[..., : len(diagonal)]
        self._feed = feed = problem.signal.feed(problem, range(problem.steps))
        self._waveform = make_waveform(feed.basis, 2 * problem.steps, np.zeros(0), is_tabulated=feed.is_tabulated)[0]
        self._weights = np.diag(problem.guard_weights + 0j)
        for rows, others, values in (cost.density_weights() for cost in problem.running_costs):
            np.add.at(self._weights, (rows, others), values)
        self._drive = np.zeros((2 * problem.steps + STRIDE, problem.basis.controls), complex)
        self._by_drive = np.zeros_like(self._drive)

    def sweep(self, coefficients: RealArray, with_gradient: bool) -> tuple[float, float, RealArray]:
        """These columns' part of the infidelity, of the guard term, and if asked, of their sum's gradient (D,)."""
        table, infidelity, guard_penalty = self._feed.table(coefficients), 0.0, 0.0
        _tabulate(self._waveform, table, self._drive)
        self._by_drive[:] = 0
        for number in range(self._problem.target.probe_count)[self._columns]:
            initial, measure, guard_share = self._probe(number)
            weights = self._weights * (guard_share / self._problem.steps)
            parts = np.pad([weights.real.ravel(), weights.imag.ravel()], ((0, 0), (0, -weights.size % WIDTH))).ravel()
            self._guard = Guard(np.flatnonzero(parts), parts[parts != 0])
            ends = weights / 2  # The trapezoid rule has half of the first point, and half of the last.
            self._vectors.memory[:] = 0
            self._set(0, measure + ends)
            final, penalty = (self._reverse if with_gradient else self._advance)(initial, range(self._problem.steps))
            infidelity += np.vdot(measure, final).real
            guard_penalty += penalty + np.vdot(ends, final - initial).real
        by_table = np.zeros_like(table)
        if with_gradient:
            _untabulate(self._waveform, table, self._by_drive, by_table)
        return infidelity, guard_penalty, self._feed.gradient(by_table)

    def _probe(self, number: int) -> tuple[ComplexArray, ComplexArray, float]:
        """ρ(0); M, such that its part of the infidelity is Re tr(M†·ρ(T)); and its share of the guard term.

        tr ρ stands for the 1 in the infidelity, or an optimiser would gain by a coarse grid's growing the trace.
        """
        problem, (matrix, count) = self._problem, self._problem.target.probe(number)
        share, fidelity = count * np.trace(matrix).real, problem.measurement.operators(problem.target.measure(matrix))
        measure = share / problem.columns * np.eye(len(fidelity)) - count * fidelity
        return problem.initial @ matrix @ problem.initial.conj().T, measure, share

    def _set(self, slot: int, matrix: ComplexArray) -> None:
        self._slots[slot] = matrix.real.ravel(), matrix.imag.ravel()

    def _amplitudes(self, steps: range) -> ComplexArray:
        """(half steps, groups) z"""
        drive = self._drive[2 * steps.start : 2 * steps.stop + 1]
        return np.asarray(np.hstack([drive, drive.conj(), np.ones((len(drive), 1))]) @ self._mixing)

    def _advance(self, state: ComplexArray, steps: range, stride: int = 0) -> tuple[ComplexArray, float]:
        """The state after these steps, and their part of the guard term."""
        self._set(STAGES, state)
        penalty = 0.0
        for first in steps[::_MOST_KEPT]:
            z = self._amplitudes(range(first, min(first + _MOST_KEPT, steps.stop)))
            penalty += step_forward(self.generator, z, self._h, self._vectors, STAGES, stride, self._guard)
        real, imaginary = self._slots[STAGES + stride * len(steps)]
        return (real + 1j * imaginary).reshape(state.shape), penalty

    def _reverse(self, state: ComplexArray, steps: range) -> tuple[ComplexArray, float]:
        """As `advance`, and take the adjoint from the end of these steps back to their start."""
        if len(steps) <= self._leaf:
            outcome, z = self._advance(state, steps, STAGES), self._amplitudes(steps).conj()
            by_z = np.zeros((len(z), len(self._adjoint.sums)), complex)
            step_back(self._adjoint, z, self._h, self._vectors, STAGES, self._guard, by_z)
            plain, conjugate = np.split(by_z @ self._mixing[:-1, : by_z.shape[1]].T, 2, axis=1)
            self._by_drive[2 * steps.start : 2 * steps.stop + 1] += plain.conj() + conjugate
            return outcome
        length = self._leaf * math.ceil(len(steps) / (self._leaf * self._branches))
        parts, checkpoints = [steps[first : first + length] for first in range(0, len(steps), length)], [state]
        for part in parts[:-1]:
            checkpoints.append(self._advance(checkpoints[-1], part)[0])
        outcomes = (self._reverse(checkpoints.pop(), part) for part in reversed(parts))
        final, penalty = next(outcomes)
        return final, penalty + sum(earlier for _, earlier in outcomes)


def _parts(problem: Problem, decoherence: Decoherence) -> tuple[ComplexArray, list[Any], ComplexArray]:
    """D; the sparse G_g; and (2C + 1, groups) how their z follow from each p + iq, each p − iq, and 1."""
    from scipy import sparse

    system, identity = problem.system, sparse.eye(problem.system.levels)

    def commutator(rows: Any, columns: Any, values: Any) -> Any:
        matrix = sparse.coo_array((values, (rows, columns)), identity.shape)
        return sparse.kron(matrix, identity, "csr") - sparse.kron(identity, matrix.T, "csr")

    levels = np.arange(system.levels)
    upper = commutator(system.rows, system.columns, system.coupling)
    drift = commutator(levels, levels, system.energies) + upper + upper.conj().T
    constant = decoherence.dissipator - 1j * drift
    diagonal = constant.diagonal()
    constant = sparse.csr_array(constant - sparse.diags(diagonal))
    driven = [commutator(*system.lowering(control)) for control in range(system.controls)]
    whole = [*(-1j * one for one in driven), *(-1j * one.conj().T for one in driven), constant]
    parts = [(source, z, part) for source, one in enumerate(whole) for z, part in ((1, one.real), (1j, one.imag))]
    sources, factors, groups = zip(*(one for one in parts if one[2].count_nonzero()), strict=True)
    return diagonal, list(groups), np.eye(len(whole), dtype=np.complex128)[:, sources] * factors


def _generator(half_step: ComplexArray, groups: list[Any], driven: int) -> Generator:
    size, chunks, entries = len(half_step), math.ceil(len(half_step) / WIDTH), [group.tocoo() for group in groups]
    rows, columns, values = Triplets.joined([Triplets(one.row, one.col, one.data) for one in entries])
    owners = (rows // WIDTH * len(groups) + np.repeat(range(len(groups)), [one.nnz for one in entries]))[values != 0]
    terms, places = np.unique(owners * 2 * size + (columns - rows + size)[values != 0], return_inverse=True)
    pieces = np.zeros((len(terms), WIDTH))
    pieces[places, rows[values != 0] % WIDTH] = values[values != 0]
    distinct, kinds = np.unique(pieces, axis=0, return_inverse=True)
    pair, padded = row_type(WIDTH, "real", "imaginary"), np.pad(half_step, (0, -size % WIDTH)).reshape(chunks, WIDTH)
    by_chunk, factors = aligned_zeros((chunks,), pair), aligned_zeros((len(distinct),), row_type(WIDTH))
    by_chunk["real"], by_chunk["imaginary"], factors["lanes"] = padded.real, padded.imag, distinct
    return Generator(
        half_step=by_chunk,
        starts=np.searchsorted(terms // (2 * size), np.arange(chunks * len(groups) + 1)).astype(np.uint32),
        offsets=(terms % (2 * size) - size).astype(np.int32),
        kinds=kinds.ravel().astype(np.uint32),
        factors=factors,
        sums=aligned_zeros((driven,), pair),
    )


@kernel
def _tabulate(waveform: Waveform, table: RealArray, drive: ComplexArray) -> None:
    """Set drive (half steps, C) to p + iq."""
    for index in range(tile_count(waveform)):
        synthesize(waveform, index, table)
        for c in range(len(waveform.controls)):
            for lane in range(STRIDE):
                control = waveform.controls[c]
                drive[index * STRIDE + lane, c] = complex(control.p[lane + 1], control.q[lane + 1])


@kernel
def _untabulate(waveform: Waveform, table: RealArray, by_drive: ComplexArray, by_table: RealArray) -> None:
    """The transpose, of ∂/∂p + i·∂/∂q."""
    for index in range(tile_count(waveform)):
        synthesize(waveform, index, table)
        for c in range(len(waveform.controls)):
            for lane in range(STRIDE):
                control, slope = waveform.controls[c], by_drive[index * STRIDE + lane, c]
                control.dp[lane + 1], control.dq[lane + 1] = slope.real, slope.imag
        project(waveform, index, by_table)
