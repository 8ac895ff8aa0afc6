"""A closed system's misfit as residuals: the generator that would take its final states to their targets."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from hpcqc.kernels.jacobian.costates import CostateJacobian, chunk_bytes
from hpcqc.kernels.jacobian.jacobian import Jacobian, PropagatorJacobian, completed
from hpcqc.kernels.jacobian.secular import secular
from hpcqc.kernels.verlet.sweeper import Sweeper
from hpcqc.kernels.windows import Mapper, as_complex, as_real
from hpcqc.problem.dynamics import JacobianCost, Swept
from hpcqc.problem.grid import quadrature_stride
from hpcqc.problem.problem import Problem
from hpcqc.runtime.mpi.overdue import abandon_if_overdue
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import ComplexArray, RealArray, SingleArray
from hpcqc.simulation.closed.window_ends import MOST_LONE, WindowEnds
from hpcqc.simulation.resources.warm_up import ensure_kernels

_ROUND_OFF, _FAINT = 1e-9, 1e-3
_PAST_MISFITS = 2  # With none, steps along a curved valley can fail. More than two save no iterations.
_FEWEST_MISFITS = 32  # columns of them, which are all that the steps know of how states leak
_FEWEST_COSTATES, _MOST_ESSENTIAL = 64, 128
_FRAME_BYTES, _PROPAGATOR_BYTES = 160, 6400  # for each entry of Φ: in its copies; and in a chunk of its snapshots


class StateResiduals:
    """It is taken in the frames Φ(T) of the members, (N, K) each."""

    def __init__(self, ensemble: list[Problem], ranks: Ranks, jacobians: Sequence[Jacobian]) -> None:
        problem = ensemble[0]
        self._ensemble, self._ranks, self._jacobians = ensemble, ranks, jacobians
        reached = [ranks.share(problem.basis.splines), *(one.splines for one in jacobians if one.splines.stop)]
        self.splines = own = slice(min(one.start for one in reached), max(one.stop for one in reached))
        count = len(ensemble) * jacobians[0].residual_count
        self._blocks = np.empty((own.stop - own.start, 2 * len(problem.basis.frequencies), count), np.float32)
        self._matrix = self._blocks.reshape(-1, count)
        self._metrics = self._system_metrics()

    def _swept_frames(self, coefficients: RealArray, swept: Swept) -> ComplexArray:
        """Call `_fill`, and return Φ(T) (members, N, K) in the systems' frames."""
        raise NotImplementedError

    def _fill(self, coefficients: RealArray, frames: Sequence[ComplexArray]) -> None:
        parts = np.split(self._blocks, len(frames), axis=2)
        for jacobian, frame, terms in zip(self._jacobians, frames, parts, strict=True):
            first, end = (
                max(place - self.splines.start, 0) for place in (jacobian.splines.start, jacobian.splines.stop)
            )
            terms[:first] = terms[end:] = 0
            own = terms[first:end] if len(parts) == 1 else np.empty_like(terms[first:end])
            jacobian.fill(coefficients, frame, own)
            if len(parts) > 1:
                np.multiply(own, np.float32(len(parts) ** -0.5), out=terms[first:end])

    def jacobian(self, coefficients: RealArray, swept: Swept) -> SingleArray:
        self._frames = self._swept_frames(coefficients, swept)
        abandon_if_overdue(self._ranks)
        self._free = self._free_directions()
        touched = np.flatnonzero(np.abs(self._free).max(axis=0, initial=0) > _ROUND_OFF)
        free = self._free[:, touched].astype(np.float32)
        self._matrix[:, touched] -= self._matrix[:, touched] @ free.T @ free
        if self._metrics is not None:
            root, self._inverse_root = self._roots(self._metrics)
            self._matrix[:] = self._matrix @ root.astype(np.float32)
        return self._blocks

    def of(self, swept: Swept) -> RealArray:
        residuals = self._encoded(self._weighted_misfits(swept)) / len(self._ensemble) ** 0.5
        residuals = residuals - self._free @ residuals @ self._free
        return np.asarray(residuals if self._metrics is None else self._inverse_root @ residuals)

    def _weighted_misfits(self, swept: Swept) -> ComplexArray:
        assert swept.misfits is not None
        return swept.misfits if self._metrics is None else self._metrics @ swept.misfits

    def _free_directions(self) -> RealArray:
        """(directions, R) orthonormal, along which a step counts for nothing: each member's phases, and any shared."""
        ensemble, target = self._ensemble, self._ensemble[0].target
        identity = np.eye(self._frames.shape[2], target.columns)
        patterns = np.asarray(target.unobserved_phases[:, None] * identity, np.complex128)
        finals = self._frames[..., : ensemble[0].columns]
        amplitudes = np.array([one.measurement.amplitudes(own) for one, own in zip(ensemble, finals, strict=True)])
        changes = target.open_directions(amplitudes)
        shared = self._encoded(np.stack([one.measurement.at_end(changes[:, m]) for m, one in enumerate(ensemble)], 1))
        directions = np.vstack([np.kron(np.eye(len(ensemble)), self._jacobians[0].residuals(patterns)), shared])
        _, sizes, rows = np.linalg.svd(directions, full_matrices=False)
        return np.asarray(rows[sizes > _FAINT * sizes.max(initial=0)])

    def _encoded(self, changes: ComplexArray) -> RealArray:
        """(..., R) the generators that would make these changes (..., members, N, E) of the final states."""
        generators = 1j * np.conj(self._frames).swapaxes(1, 2) @ changes
        upper = generators[..., : changes.shape[-1], :]
        upper[:] = (upper + upper.conj().swapaxes(-1, -2)) / 2
        return self._jacobians[0].residuals(generators).reshape(*changes.shape[:-3], self._matrix.shape[1])

    def _system_metrics(self) -> ComplexArray | None:
        """(members, N, N) the target's, if it has one. Dressed states with no label count in full."""
        if (metric := self._ensemble[0].target.metric) is None:
            return None
        identity = np.eye(len(metric))
        return np.array([identity - one.measurement.operators(identity - metric) for one in self._ensemble])

    def _roots(self, metrics: ComplexArray) -> tuple[RealArray, RealArray]:
        """(R, R) the root of that metric among the residuals, and its pseudoinverse."""
        count, (levels, columns) = len(metrics), self._ensemble[0].initial.shape
        units = np.eye(count * levels * columns).reshape(-1, count, levels, columns)
        changes = np.concatenate([units, 1j * units]).astype(complex)
        values, vectors = np.linalg.eigh(columns * self._encoded(changes).T @ self._encoded(metrics @ changes))
        roots, vectors = np.sqrt(values[values > _FAINT**2]), vectors[:, values > _FAINT**2]
        return vectors * roots @ vectors.T, vectors / roots @ vectors.T


class PropagatorResiduals(StateResiduals):
    """The frames are the whole propagators, which ranks share out in windows of time."""

    _jacobians: list[PropagatorJacobian]

    def __init__(self, ensemble: list[Problem], ranks: Ranks) -> None:
        super().__init__(ensemble, ranks, [PropagatorJacobian(one, ranks.rank, ranks.size) for one in ensemble])
        self._is_last, first = ranks.rank == ranks.size - 1, self._jacobians[0].first_step
        before = [0, *ranks.allgather(first)][ranks.rank]
        pairs, is_lone = list(zip(ensemble, self._jacobians, strict=True)), ranks.size <= MOST_LONE
        self._leads = [Sweeper(member, one.frame, steps=slice(first)) for member, one in pairs if is_lone and first]
        self._mappers = [Mapper(member, slice(before, first)) for member, _ in pairs if not is_lone and before < first]

    def _swept_frames(self, coefficients: RealArray, swept: Swept) -> ComplexArray:
        self._fill(coefficients, self._starts(coefficients))
        finals = [one.final(coefficients) if self._is_last else np.zeros_like(one.frame) for one in self._jacobians]
        phases = np.array([member.end_phases for member in self._ensemble])[..., None]
        return np.asarray(phases * self._ranks.sum(np.array(finals)))

    def _starts(self, coefficients: RealArray) -> list[ComplexArray]:
        """Each member's Φ where this rank's window begins.

        A few ranks each sweep there. Of more, each maps the window before its own.
        """
        if self._ranks.size <= MOST_LONE:
            for sweeper in self._leads:
                sweeper.forward(coefficients)
            return [sweeper.states for sweeper in self._leads] or [jacobian.frame for jacobian in self._jacobians]
        identity = np.eye(2 * len(self._jacobians[0].frame))
        transfers = [mapper.transfer(coefficients) for mapper in self._mappers] or [identity] * len(self._jacobians)
        products = self._ranks.scan(np.array(transfers), np.matmul)
        return [as_complex(own @ as_real(one.frame)) for own, one in zip(products, self._jacobians, strict=True)]


class CostateResiduals(StateResiduals):
    """The frames span the final states, their latest misfits, and then the essential levels.

    The present misfit lies in that span, so the gradient is exact. Only the curvature outside it is lost.
    """

    _jacobians: list[CostateJacobian]

    def __init__(self, ensemble: list[Problem], ranks: Ranks, costates: int, is_whole: bool) -> None:
        ensure_kernels("the split scheme", ranks)
        jacobians = [CostateJacobian(one, ranks.rank, ranks.size, costates, is_whole) for one in ensemble]
        super().__init__(ensemble, ranks, jacobians)
        self._ends = [
            WindowEnds(one, jacobian, costates, ranks) for one, jacobian in zip(ensemble, jacobians, strict=True)
        ]
        self._costates, system = costates, ensemble[0].system
        # Beside a gate's misfit, the essential levels would add nothing.
        levels = system.essential[: costates * (ensemble[0].columns < len(system.essential))]
        self._essential = (np.arange(system.levels)[:, None] == levels).astype(complex)
        spare = (costates - len(levels)) // ensemble[0].columns - 1
        self._misfits: deque[ComplexArray] = deque(maxlen=max(spare, 1 + _PAST_MISFITS))

    def _swept_frames(self, coefficients: RealArray, swept: Swept) -> ComplexArray:
        assert swept.finals is not None
        self._misfits.appendleft(self._weighted_misfits(swept))
        frames = np.zeros((*swept.finals.shape[:2], self._costates), np.complex128)
        for m in range(len(frames))[self._ranks.share(len(frames))]:  # Any two ranks might complete one differently.
            frames[m] = completed(swept.finals[m], self._costates, *(one[m] for one in self._misfits), self._essential)
        frames = self._ranks.sum(frames)
        self._fill(
            coefficients, [one.frame(coefficients, frame) for frame, one in zip(frames, self._ends, strict=True)]
        )
        return frames


def _costate_count(problem: Problem, is_whole: bool) -> int:
    """K: room for the states, their latest misfits and the essential levels; or all N, where that costs little more."""
    levels, columns, essential = problem.system.levels, problem.columns, len(problem.system.essential)
    room = max((2 + _PAST_MISFITS) * columns, _FEWEST_MISFITS) + min(essential, _MOST_ESSENTIAL) * (columns < essential)
    count = max(room, _FEWEST_COSTATES)
    return levels if is_whole or levels <= 1.5 * count else count


def _steps_back(problem: Problem, costates: int) -> bool:
    """Whether a Jacobian is of costates, and not of the whole propagator."""
    return problem.scheme == "split" or costates < problem.system.levels


def state_residuals(ensemble: list[Problem], ranks: Ranks, is_whole: bool) -> StateResiduals:
    costates = _costate_count(ensemble[0], is_whole)
    if _steps_back(ensemble[0], costates):
        return CostateResiduals(ensemble, ranks, costates, is_whole)
    return PropagatorResiduals(ensemble, ranks)


def state_jacobian_cost(problem: Problem, is_whole: bool) -> JacobianCost:
    """At each sample there are Φ†AΦ for each control, and its part for each carrier's splines."""
    levels, columns, costates = problem.system.levels, problem.columns, _costate_count(problem, is_whole)
    devices, carriers = 1 + len(problem.members), len(problem.basis.frequencies)
    seen = (problem.scheme == "split" and not is_whole and secular(problem)) or problem
    residuals, samples = devices * columns * (2 * costates - columns), seen.steps / quadrature_stride(seen)
    # A forward sweep is a quarter of a gradient, and in single precision an eighth.
    gradients = costates / columns / 8 if problem.scheme == "split" else costates / max(columns, 4) / 4
    flops = (
        8 * samples * residuals * ((problem.basis.controls * levels if seen is problem else carriers) + 3 * carriers)
    )
    held = _PROPAGATOR_BYTES * levels**2 + 24 * devices * samples * levels
    if _steps_back(problem, costates):
        held = chunk_bytes(levels * costates, residuals // devices) + _FRAME_BYTES * devices * levels * costates
    return JacobianCost(residuals, gradients, flops, held + 24 * devices * samples * carriers, costates)
