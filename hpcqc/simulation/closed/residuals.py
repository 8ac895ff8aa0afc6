"""A closed system's misfit as residuals: the generator that would take its final states to their targets."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from hpcqc.kernels.jacobian.costates import CostateJacobian, chunk_bytes
from hpcqc.kernels.jacobian.jacobian import Jacobian, completed
from hpcqc.kernels.jacobian.propagator import PropagatorJacobian
from hpcqc.kernels.jacobian.secular import secular
from hpcqc.kernels.verlet.sweeper import Sweeper
from hpcqc.kernels.windows import VerletMapper, as_complex, as_real
from hpcqc.problem.dynamics import JacobianCost, Swept
from hpcqc.problem.grid import quadrature_stride
from hpcqc.problem.problem import Problem
from hpcqc.runtime.mpi.overdue import abandon_if_overdue
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import ComplexArray, RealArray, SingleArray
from hpcqc.simulation.closed.windows import MOST_RANKS_WITHOUT_SCAN, WindowEnds
from hpcqc.simulation.resources.warm_up import ensure_kernels

_RANK_TOLERANCE = 1e-3  # Singular values below this count as zero.
_PAST_MISFITS = 2  # With none, steps along a curved valley can fail. More than two save no iterations.
_FEWEST_MISFITS = 32  # columns of them, which are all that the steps know of how states leak
_FEWEST_COSTATES = 64
_MOST_ESSENTIAL = 128  # levels that the costates make room for, which bounds a large register's Jacobian
# Of custom matrices, whose first levels need not be the important ones. With more, a step gains what one gradient does.
_MOST_CUSTOM_ESSENTIAL = 4 * _MOST_ESSENTIAL


class StateResiduals:
    """The residuals and their Jacobian, in the members' frames Φ(T), which are (N, K) each.

    The members' residuals stand one after the other, and are scaled so that their squares add up to the mean.
    """

    def __init__(self, ensemble: list[Problem], ranks: Ranks, jacobians: Sequence[Jacobian]) -> None:
        self._ensemble = ensemble
        self._ranks = ranks
        self._jacobians = jacobians
        basis = ensemble[0].basis
        reached = [ranks.share(basis.splines)]
        reached += [jacobian.splines for jacobian in jacobians if jacobian.splines.stop]
        self.splines = slice(min(splines.start for splines in reached), max(splines.stop for splines in reached))
        count = len(ensemble) * jacobians[0].residual_count
        self._terms = np.empty((self.splines.stop - self.splines.start, 2 * len(basis.frequencies), count), np.float32)
        self._matrix = self._terms.reshape(-1, count)  # a view
        self._metrics = self._system_metrics()

    def jacobian(self, coefficients: RealArray, swept: Swept) -> SingleArray:
        self._frames = self._sweep(coefficients, swept)
        abandon_if_overdue(self._ranks)

        # Project out the free directions. They involve few of the residuals, apart from round-off.
        self._free = self._free_directions()
        involved = np.flatnonzero(np.abs(self._free).max(axis=0, initial=0) > 1e-9)
        free = self._free[:, involved].astype(np.float32)
        self._matrix[:, involved] -= self._matrix[:, involved] @ free.T @ free

        if self._metrics is not None:
            root, self._inverse_root = self._metric_roots(self._metrics)
            self._matrix[:] = self._matrix @ root.astype(np.float32)
        return self._terms

    def of(self, swept: Swept) -> RealArray:
        residuals = self._encoded(self._weighted_misfits(swept)) / len(self._ensemble) ** 0.5
        residuals = residuals - self._free @ residuals @ self._free
        if self._metrics is not None:
            residuals = self._inverse_root @ residuals
        return np.asarray(residuals)

    def _sweep(self, coefficients: RealArray, swept: Swept) -> ComplexArray:
        """Call `_fill`, and return Φ(T) (members, N, K) in the systems' frames."""
        raise NotImplementedError

    def _fill(self, coefficients: RealArray, frames: Sequence[ComplexArray]) -> None:
        """Set this rank's terms of the Jacobian, from each member's Φ where its sweep begins."""
        members = len(frames)
        for jacobian, frame, terms in zip(self._jacobians, frames, np.split(self._terms, members, axis=2), strict=True):
            first = max(jacobian.splines.start - self.splines.start, 0)
            end = max(jacobian.splines.stop - self.splines.start, 0)
            terms[:first] = 0
            terms[end:] = 0
            if members == 1:
                jacobian.fill(coefficients, frame, terms[first:end])
            else:
                contiguous = np.empty_like(terms[first:end])
                jacobian.fill(coefficients, frame, contiguous)
                np.multiply(contiguous, np.float32(members**-0.5), out=terms[first:end])

    def _weighted_misfits(self, swept: Swept) -> ComplexArray:
        assert swept.misfits is not None
        return swept.misfits if self._metrics is None else self._metrics @ swept.misfits

    def _free_directions(self) -> RealArray:
        """Orthonormal rows (directions, R) along which a step changes no fidelity.

        They span each member's unobserved phases, and what the target leaves open for all the members together.
        """
        target = self._ensemble[0].target
        identity = np.eye(self._frames.shape[2], target.columns)
        phase_generators = np.asarray(target.unobserved_phases[:, None] * identity, np.complex128)
        phases = np.kron(np.eye(len(self._ensemble)), self._jacobians[0].residuals(phase_generators))

        measurements = [member.measurement for member in self._ensemble]
        finals = self._frames[..., : target.columns]
        amplitudes = np.array([basis.amplitudes(final) for basis, final in zip(measurements, finals, strict=True)])
        changes = target.open_directions(amplitudes)
        shared = self._encoded(np.stack([basis.at_end(changes[:, m]) for m, basis in enumerate(measurements)], 1))

        _, sizes, rows = np.linalg.svd(np.vstack([phases, shared]), full_matrices=False)
        return np.asarray(rows[sizes > _RANK_TOLERANCE * sizes.max(initial=0)])

    def _encoded(self, changes: ComplexArray) -> RealArray:
        """The residuals (..., R) of the generators that make these changes (..., members, N, E) of the final states."""
        generators = 1j * np.conj(self._frames).swapaxes(1, 2) @ changes
        upper = generators[..., : changes.shape[-1], :]
        upper[:] = (upper + upper.conj().swapaxes(-1, -2)) / 2
        return self._jacobians[0].residuals(generators).reshape(*changes.shape[:-3], self._matrix.shape[1])

    def _system_metrics(self) -> ComplexArray | None:
        """The target's metric in each system's basis, (members, N, N). Dressed states with no label count in full."""
        metric = self._ensemble[0].target.metric
        if metric is None:
            return None
        identity = np.eye(len(metric))
        return np.array([identity - member.measurement.operators(identity - metric) for member in self._ensemble])

    def _metric_roots(self, metrics: ComplexArray) -> tuple[RealArray, RealArray]:
        """The square root (R, R) of that metric among the residuals, and its pseudoinverse."""
        levels, columns = self._ensemble[0].initial.shape
        units = np.eye(len(metrics) * levels * columns).reshape(-1, len(metrics), levels, columns)
        changes = np.concatenate([units, 1j * units]).astype(complex)
        values, vectors = np.linalg.eigh(columns * self._encoded(changes).T @ self._encoded(metrics @ changes))
        is_kept = values > _RANK_TOLERANCE**2
        roots = np.sqrt(values[is_kept])
        vectors = vectors[:, is_kept]
        return vectors * roots @ vectors.T, vectors / roots @ vectors.T


class PropagatorResiduals(StateResiduals):
    """Residuals whose frames are the whole propagators. Ranks share out windows of time."""

    _jacobians: list[PropagatorJacobian]

    def __init__(self, ensemble: list[Problem], ranks: Ranks) -> None:
        super().__init__(ensemble, ranks, [PropagatorJacobian(member, ranks.rank, ranks.size) for member in ensemble])
        first = self._jacobians[0].first_step
        previous_first = [0, *ranks.allgather(first)][ranks.rank]
        self._scans = ranks.size > MOST_RANKS_WITHOUT_SCAN
        self._lead_ins = []  # sweepers from time 0 to this rank's window
        self._mappers = []  # of the window before this rank's
        for member, jacobian in zip(ensemble, self._jacobians, strict=True):
            if self._scans and previous_first < first:
                self._mappers.append(VerletMapper(member, slice(previous_first, first)))
            elif not self._scans and first > 0:
                self._lead_ins.append(Sweeper(member, jacobian.frame, steps=slice(first)))

    def _sweep(self, coefficients: RealArray, swept: Swept) -> ComplexArray:
        starts = self._starts_by_scan(coefficients) if self._scans else self._starts_by_sweeping(coefficients)
        self._fill(coefficients, starts)
        if self._ranks.rank == self._ranks.size - 1:
            finals = [jacobian.final(coefficients) for jacobian in self._jacobians]
        else:
            finals = [np.zeros_like(jacobian.frame) for jacobian in self._jacobians]
        phases = np.array([member.end_phases for member in self._ensemble])[..., None]
        return np.asarray(phases * self._ranks.sum(np.array(finals)))

    def _starts_by_sweeping(self, coefficients: RealArray) -> list[ComplexArray]:
        """Each member's Φ where this rank's window begins, by a sweep from time 0."""
        if not self._lead_ins:
            return [jacobian.frame for jacobian in self._jacobians]
        for sweeper in self._lead_ins:
            sweeper.forward(coefficients)
        return [sweeper.states for sweeper in self._lead_ins]

    def _starts_by_scan(self, coefficients: RealArray) -> list[ComplexArray]:
        """Collective. Each member's Φ where this rank's window begins, from the maps of the windows before it."""
        frames = [as_real(jacobian.frame) for jacobian in self._jacobians]
        if self._mappers:
            transfers = [mapper.transfer(coefficients) for mapper in self._mappers]
        else:
            transfers = [np.eye(len(frame)) for frame in frames]
        products = self._ranks.scan(np.array(transfers), np.matmul)
        return [as_complex(product @ frame) for product, frame in zip(products, frames, strict=True)]


class CostateResiduals(StateResiduals):
    """Residuals whose frames span the final states, their latest misfits, and then the essential levels.

    The present misfit lies in that span, so the gradient is exact. Only the curvature outside it is lost.
    """

    _jacobians: list[CostateJacobian]

    def __init__(self, ensemble: list[Problem], ranks: Ranks, costates: int, is_whole: bool) -> None:
        ensure_kernels("the split scheme", ranks)
        jacobians = [CostateJacobian(member, ranks.rank, ranks.size, costates, is_whole) for member in ensemble]
        super().__init__(ensemble, ranks, jacobians)
        self._costates = costates
        self._window_ends = [
            WindowEnds(member, jacobian, costates, ranks) for member, jacobian in zip(ensemble, jacobians, strict=True)
        ]
        problem = ensemble[0]
        essential_count = min(_essential_costates(problem), costates)
        self._essential = problem.system.subspace.units(slice(essential_count))
        fitting_misfits = (costates - essential_count) // problem.columns - 1
        self._misfits: deque[ComplexArray] = deque(maxlen=max(fitting_misfits, 1 + _PAST_MISFITS))

    def _sweep(self, coefficients: RealArray, swept: Swept) -> ComplexArray:
        assert swept.finals is not None
        self._misfits.appendleft(self._weighted_misfits(swept))
        members, levels, _ = swept.finals.shape
        frames = np.zeros((members, levels, self._costates), np.complex128)
        for m in range(members)[self._ranks.share(members)]:  # Any two ranks might complete a frame differently.
            misfits = [by_member[m] for by_member in self._misfits]
            frames[m] = completed(swept.finals[m], self._costates, *misfits, self._essential)
        frames = self._ranks.sum(frames)
        at_window_end = [ends.frame(coefficients, frame) for ends, frame in zip(self._window_ends, frames, strict=True)]
        self._fill(coefficients, at_window_end)
        return frames


def _essential_costates(problem: Problem) -> int:
    """How many essential levels the frames should span. Beside a whole gate's misfit, they would add nothing."""
    essential = len(problem.system.essential)
    return essential if problem.columns < essential else 0


def _costate_count(problem: Problem, is_whole: bool) -> int:
    """K: room for the states, their latest misfits and the essential levels; or all N, where that costs little more."""
    states_and_misfits = max((2 + _PAST_MISFITS) * problem.columns, _FEWEST_MISFITS)
    count = max(states_and_misfits + min(_essential_costates(problem), _MOST_ESSENTIAL), _FEWEST_COSTATES)
    levels = problem.system.levels
    return levels if is_whole or levels <= 1.5 * count else count


def _uses_costates(problem: Problem, costates: int) -> bool:
    """Whether a Jacobian steps costates back, and not the whole propagator forwards."""
    return problem.scheme == "split" or costates < problem.system.levels


def state_residuals(ensemble: list[Problem], ranks: Ranks, is_whole: bool) -> StateResiduals:
    costates = _costate_count(ensemble[0], is_whole)
    if _uses_costates(ensemble[0], costates):
        return CostateResiduals(ensemble, ranks, costates, is_whole)
    return PropagatorResiduals(ensemble, ranks)


def state_jacobian_cost(problem: Problem, is_whole: bool) -> JacobianCost:
    """Estimate the time and the memory that one Jacobian takes, without allocating it."""
    levels, columns = problem.system.levels, problem.columns
    costates = _costate_count(problem, is_whole)
    members = 1 + len(problem.members)
    carriers = len(problem.basis.frequencies)
    member_residuals = columns * (2 * costates - columns)
    residuals = members * member_residuals

    # A forward sweep is a quarter of a gradient, and in single precision an eighth.
    gradients = costates / columns / 8 if problem.scheme == "split" else costates / max(columns, 4) / 4

    # Each sample needs Φ†AΦ for every control, and then its part in three splines of every carrier.
    coarse = secular(problem) if problem.scheme == "split" and not is_whole else None
    integrand = coarse or problem
    samples = integrand.steps / quadrature_stride(integrand)
    overlap_products = carriers if coarse else problem.basis.controls * levels
    flops = 8 * samples * residuals * (overlap_products + 3 * carriers)

    if _uses_costates(problem, costates):
        frame_bytes = 160 * members * levels * costates  # for the copies of Φ
        sweep_bytes: float = chunk_bytes(levels * costates, member_residuals) + frame_bytes
    else:
        sweep_bytes = 6400 * levels**2 + 24 * members * samples * levels  # for a chunk of snapshots, and the phases
    quadrature_bytes = 24 * members * samples * carriers
    futility = None
    if problem.device is None and _essential_costates(problem) > max(_MOST_CUSTOM_ESSENTIAL, costates):
        futility = f"they would see only {costates} of the {levels:,} levels"
    return JacobianCost(residuals, gradients, flops, sweep_bytes + quadrature_bytes, costates, futility)
