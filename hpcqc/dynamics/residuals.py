"""A closed system's misfit as residuals: the generator that would take its final states to their targets."""

import itertools

import numpy as np

from hpcqc.cluster.ranks import Ranks
from hpcqc.problem.dynamics import Swept
from hpcqc.problem.problem import Problem
from hpcqc.resources.footprint import residual_count
from hpcqc.sweep.jacobian import Jacobian
from hpcqc.sweep.sweeper import Sweeper
from hpcqc.sweep.windows import Mapper, as_complex, as_real
from hpcqc.units import ComplexArray, RealArray, SingleArray

_ROUND_OFF, _FAINT = 1e-9, 1e-3
_MOST_LONE = 3


class StateResiduals:
    def __init__(self, ensemble: list[Problem], ranks: Ranks) -> None:
        problem = ensemble[0]
        self._ensemble, self._ranks, own = ensemble, ranks, ranks.share(problem.basis.splines)
        self._jacobians = [Jacobian(member, own) for member in ensemble]
        self._is_last = own.start < own.stop == problem.basis.splines
        first = self._jacobians[0].first_step
        before = [0, *ranks.allgather(first)][ranks.rank]
        pairs = list(zip(ensemble, self._jacobians, strict=True))
        is_lone = ranks.size <= _MOST_LONE
        self._leads = [Sweeper(member, one.frame, steps=slice(first)) for member, one in pairs if is_lone and first]
        self._mappers = [Mapper(member, slice(before, first)) for member, _ in pairs if not is_lone and before < first]
        shape = own.stop - own.start, 2 * len(problem.basis.frequencies), residual_count(problem)
        self._blocks = np.empty(shape, np.float32)
        self._matrix = self._blocks.reshape(-1, shape[2])

    def jacobian(self, coefficients: RealArray, swept: Swept) -> SingleArray:
        parts, finals = np.split(self._blocks, len(self._jacobians), axis=2), []
        for jacobian, start, part in zip(self._jacobians, self._starts(coefficients), parts, strict=True):
            own = part if part.flags.c_contiguous else np.empty_like(part)
            jacobian.fill(coefficients, start, own)
            np.multiply(own, np.float32(len(self._jacobians) ** -0.5), out=part)
            finals.append(jacobian.final(coefficients) if self._is_last else np.zeros_like(start))
        phases = np.array([member.end_phases for member in self._ensemble])[..., None]
        self._propagators = phases * self._ranks.sum(np.array(finals))
        self._free = self._free_directions()
        touched = np.flatnonzero(np.abs(self._free).max(axis=0, initial=0) > _ROUND_OFF)
        free = self._free[:, touched].astype(np.float32)
        self._matrix[:, touched] -= self._matrix[:, touched] @ free.T @ free
        self._metrics = self._system_metrics()
        if self._metrics is not None:
            root, self._inverse_root = self._roots(self._metrics)
            self._matrix[:] = self._matrix @ root.astype(np.float32)
        return self._blocks

    def of(self, swept: Swept) -> RealArray:
        assert swept.misfits is not None
        misfits, metrics = swept.misfits, self._metrics
        residuals = self._encoded(misfits if metrics is None else metrics @ misfits) / len(misfits) ** 0.5
        residuals = residuals - self._free @ residuals @ self._free
        return np.asarray(residuals if metrics is None else self._inverse_root @ residuals)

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
        ensemble, target = self._ensemble, self._ensemble[0].target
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
