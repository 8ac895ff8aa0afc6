"""The infidelity as a sum of squares, ‖r − Jᵀs‖² after a step s, with the Jacobian's splines split over ranks."""

import itertools

import numpy as np

from hpcqc.cluster.ranks import Ranks
from hpcqc.constraints.cuts import Cuts
from hpcqc.objective.discrete import DiscreteObjective
from hpcqc.resources.footprint import residual_count
from hpcqc.sweep.jacobian import Jacobian
from hpcqc.sweep.sweeper import Sweeper
from hpcqc.sweep.windows import Mapper, as_complex, as_real
from hpcqc.units import ComplexArray, RealArray, SingleArray

_ROUND_OFF, _FAINT = 1e-9, 1e-3
_MOST_LONE = 3


class Linearization:
    """Every method is collective. A step is (splines, 2F), in rad/ns until `gram` is given other units."""

    def __init__(self, objective: DiscreteObjective, ranks: Ranks) -> None:
        problem = objective.problem
        self._objective, self._ranks = objective, ranks
        self._splines = own = ranks.share(problem.basis.splines)
        self._shape = problem.basis.splines, 2 * len(problem.basis.frequencies)
        self._jacobians = [Jacobian(member, own) for member in objective.ensemble]
        self._is_last = own.start < own.stop == problem.basis.splines
        first = self._jacobians[0].first_step
        before = [0, *ranks.allgather(first)][ranks.rank]
        pairs = list(zip(objective.ensemble, self._jacobians, strict=True))
        is_lone = ranks.size <= _MOST_LONE
        self._leads = [Sweeper(member, one.frame, steps=slice(first)) for member, one in pairs if is_lone and first]
        self._mappers = [Mapper(member, slice(before, first)) for member, _ in pairs if not is_lone and before < first]
        self._blocks = np.empty((own.stop - own.start, self._shape[1], residual_count(problem)), np.float32)
        self._matrix = self._blocks.reshape(-1, residual_count(problem))

    def move_to(self, coefficients: RealArray) -> RealArray:
        """Linearise at coefficients (D,). Returns the squared norms (splines, 2F) of the Jacobian's rows."""
        parts, finals = np.split(self._blocks, len(self._jacobians), axis=2), []
        for jacobian, start, part in zip(self._jacobians, self._starts(coefficients), parts, strict=True):
            own = part if part.flags.c_contiguous else np.empty_like(part)
            jacobian.fill(coefficients, start, own)
            np.multiply(own, np.float32(len(self._jacobians) ** -0.5), out=part)
            finals.append(jacobian.final(coefficients) if self._is_last else np.zeros_like(start))
        phases = np.array([member.end_phases for member in self._objective.ensemble])[..., None]
        self._propagators = phases * self._ranks.sum(np.array(finals))
        self._free = self._free_directions()
        touched = np.flatnonzero(np.abs(self._free).max(axis=0, initial=0) > _ROUND_OFF)
        free = self._free[:, touched].astype(np.float32)
        self._matrix[:, touched] -= self._matrix[:, touched] @ free.T @ free
        self._metrics = self._system_metrics()
        if self._metrics is not None:
            root, self._inverse_root = self._roots(self._metrics)
            self._matrix[:] = self._matrix @ root.astype(np.float32)
        return self._assembled(np.einsum("ij,ij->i", self._matrix, self._matrix))

    def _starts(self, coefficients: RealArray) -> list[ComplexArray]:
        """Each member's Φ where this rank's splines begin.

        A few ranks each sweep there. Of more, each maps the window from where its neighbour's splines begin.
        """
        size, starts = 2 * len(self._jacobians[0].frame), []
        if self._ranks.size <= _MOST_LONE:
            for sweeper in self._leads:
                sweeper.forward(coefficients)
            return [sweeper.states for sweeper in self._leads] or [jacobian.frame for jacobian in self._jacobians]
        transfers = np.zeros((len(self._jacobians), self._ranks.size, size, size))
        for own, mapper in itertools.zip_longest(transfers, self._mappers):
            own[self._ranks.rank] = mapper.transfer(coefficients) if mapper else np.eye(size)
        for jacobian, own in zip(self._jacobians, self._ranks.sum(transfers), strict=True):
            states = as_real(jacobian.frame)
            for transfer in own[: self._ranks.rank + 1]:
                states = transfer @ states
            starts.append(as_complex(states))
        return starts

    def _free_directions(self) -> RealArray:
        """(directions, R) orthonormal, along which a step counts for nothing: each member's phases, and any shared."""
        ensemble, target = self._objective.ensemble, self._objective.problem.target
        patterns = target.unobserved_phases[:, None] * np.eye(*target.initial.shape, dtype=np.complex128)
        finals = self._propagators[..., : ensemble[0].columns]
        amplitudes = np.array([one.measurement.amplitudes(own) for one, own in zip(ensemble, finals, strict=True)])
        changes = target.open_directions(amplitudes)
        shared = self._encoded(np.stack([one.measurement.at_end(changes[:, m]) for m, one in enumerate(ensemble)], 1))
        directions = np.vstack([np.kron(np.eye(len(ensemble)), self._jacobians[0].residuals(patterns)), shared])
        _, sizes, rows = np.linalg.svd(directions, full_matrices=False)
        return np.asarray(rows[sizes > _FAINT * sizes.max(initial=0)])

    def _encoded(self, changes: ComplexArray) -> RealArray:
        """(..., R) the generators that would make these changes (..., members, N, E) of the final states."""
        generators = 1j * np.conj(self._propagators).swapaxes(1, 2) @ changes
        upper = generators[..., : changes.shape[-1], :]
        upper[:] = (upper + upper.conj().swapaxes(-1, -2)) / 2
        return self._jacobians[0].residuals(generators).reshape(*changes.shape[:-3], self._matrix.shape[1])

    def _system_metrics(self) -> ComplexArray | None:
        """(members, N, N) the target's, if it has one. Dressed states with no label count in full."""
        if (metric := self._objective.problem.target.metric) is None:
            return None
        identity = np.eye(len(metric))
        return np.array([identity - one.measurement.operators(identity - metric) for one in self._objective.ensemble])

    def _roots(self, metrics: ComplexArray) -> tuple[RealArray, RealArray]:
        """(R, R) the root of that metric among the residuals, and its pseudoinverse."""
        count, (levels, columns) = len(metrics), self._objective.problem.initial.shape
        units = np.eye(count * levels * columns).reshape(-1, count, levels, columns)
        changes = np.concatenate([units, 1j * units]).astype(complex)
        values, vectors = np.linalg.eigh(columns * self._encoded(changes).T @ self._encoded(metrics @ changes))
        roots, vectors = np.sqrt(values[values > _FAINT**2]), vectors[:, values > _FAINT**2]
        return vectors * roots @ vectors.T, vectors / roots @ vectors.T

    def gram(self, units: RealArray) -> SingleArray:
        """Measure steps in these units (splines, 2F) from now on, and return JᵀJ (R, R)."""
        self._blocks *= units[self._splines, :, None].astype(np.float32)
        return np.asarray(self._ranks.sum(self._matrix.T @ self._matrix), np.float32)

    def partial_gram(self, shares: RealArray) -> SingleArray:
        """Jᵀ·diag(shares)·J, for shares (splines, 2F) from 0 to 1."""
        own = shares[self._splines].astype(np.float32).ravel()
        rows = self._matrix[own > 0] * np.sqrt(own[own > 0])[:, None]
        return np.asarray(self._ranks.sum(rows.T @ rows), np.float32)

    def residuals(self, coefficients: RealArray) -> RealArray:
        """(R,) r: the generator that would take these coefficients' final states to their targets."""
        misfits, metrics = self._objective.misfits(coefficients), self._metrics
        residuals = self._encoded(misfits if metrics is None else metrics @ misfits) / len(misfits) ** 0.5
        residuals = residuals - self._free @ residuals @ self._free
        return np.asarray(residuals if metrics is None else self._inverse_root @ residuals)

    def image(self, step: RealArray) -> RealArray:
        """(R,) Jᵀ·step"""
        return self._ranks.sum((step[self._splines].astype(np.float32).ravel() @ self._matrix).astype(float))

    def preimage(self, weights: RealArray) -> RealArray:
        """(splines, 2F) J·weights"""
        return self._assembled(self._matrix @ weights.astype(np.float32))

    def cut_images(self, cuts: Cuts) -> SingleArray:
        """(K, R) the `image` of each cut's own gradient, which has three splines."""
        images, own = np.zeros((len(cuts), self._matrix.shape[1]), np.float32), self._splines
        waves = cuts.waves.astype(np.float32)
        for knot in np.unique(cuts.knots[(cuts.knots + 2 >= own.start) & (cuts.knots < own.stop)]).tolist():
            chosen, first, end = np.flatnonzero(cuts.knots == knot), max(knot, own.start), min(knot + 3, own.stop)
            rows = cuts.shapes[chosen, first:end, None].astype(np.float32) * waves[chosen, None]
            blocks = self._blocks[first - own.start : end - own.start]
            images[chosen] = rows.reshape(len(chosen), -1) @ blocks.reshape(-1, images.shape[1])
        return self._ranks.sum(images)

    def matrix(self) -> SingleArray:
        """J (D, R), with its rows in the coefficients' own order; on any rank but the root, none of them."""
        parts = [blocks.swapaxes(0, 1) for blocks in self._ranks.gather(self._blocks)]
        return np.concatenate(parts, axis=1).reshape(-1, self._matrix.shape[1]) if parts else self._matrix[:0]

    def _assembled(self, own: SingleArray) -> RealArray:
        whole = np.zeros(self._shape)
        whole[self._splines] = own.reshape(-1, self._shape[1])
        return self._ranks.sum(whole)
