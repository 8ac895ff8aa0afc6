"""A result's infidelity in a larger basis, by SciPy alone. It reads only the job's keys and the coefficients."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.interpolate import BSpline

import hpcqc

# Of a coupled system with more states than this, only those with a few quanta in guard levels are kept.
_MOST_STATES = 1000
_MOST_GUARD_QUANTA = 3


class Ladders:
    """Coupled Kerr ladders in the laboratory frame, under the rotating-wave approximation."""

    def __init__(self, system: Any) -> None:
        count = len(system.rotation_ghz)
        essential = np.broadcast_to(system.essential, count)
        guard = np.broadcast_to(system.guard, count)
        frequency = np.broadcast_to(system.frequency_ghz, count)
        kerr = np.broadcast_to(system.self_kerr_ghz, count)

        added = np.where(guard > 0, np.maximum(1, guard // 3), 0)
        n = np.array(list(np.ndindex(*(essential + guard + added))))
        if len(n) > _MOST_STATES and system.coupling_ghz:
            guard_quanta = np.maximum(n + 1 - essential, 0).sum(axis=1)
            n = n[guard_quanta <= _MOST_GUARD_QUANTA]
        self.occupations = n
        self.essential = np.flatnonzero((n < essential).all(axis=1))
        self._index_of = {tuple(state): index for index, state in enumerate(n.tolist())}

        self.energies = math.tau * (n @ frequency - (n * (n - 1) / 2) @ kerr)
        for j, k, rate in system.cross_kerr_ghz or ():
            self.energies -= math.tau * rate * n[:, j] * n[:, k]
        self.lowering = [self._hop(k) for k in range(count)]
        self.exchange = sparse.csr_array((len(n), len(n)))
        for j, k, rate in system.coupling_ghz or ():
            self.exchange += math.tau * rate * self._hop(j, k)

    def _hop(self, down: int, up: int | None = None) -> Any:
        """Return a_down, or a_up†·a_down, as a sparse matrix."""
        matrix = sparse.dok_array((len(self._index_of),) * 2)
        for state, column in self._index_of.items():
            reached = list(state)
            reached[down] -= 1
            squared_element = state[down]
            if up is not None:
                reached[up] += 1
                squared_element *= reached[up]
            if tuple(reached) in self._index_of:
                matrix[self._index_of[tuple(reached)], column] = np.sqrt(squared_element)
        return matrix.tocsr()

    def states(self, is_dressed: bool) -> Any:
        """Return the essential states (N, E), bare or dressed."""
        if not is_dressed:
            return np.eye(len(self.energies))[:, self.essential]
        _, vectors = np.linalg.eigh(np.diag(self.energies) + (self.exchange + self.exchange.T).toarray())
        vectors = vectors[:, np.abs(vectors[self.essential]).argmax(axis=1)]
        return vectors * np.sign(vectors[self.essential].diagonal())


def _laboratory_drives(result: "hpcqc.Result", rotations: Any) -> Callable[[float], Any]:
    """Return the function of time that gives each qudit's (p + iq)·exp(iωt), from the splines' coefficients."""
    settings = result.job.settings
    splines = settings.pulse.splines
    carriers_ghz = settings.pulse.carriers_ghz
    assert splines is not None
    assert carriers_ghz is not None
    if len(carriers_ghz) == 1:  # One list serves every qudit.
        carriers_ghz = carriers_ghz * len(rotations)
    owners = np.repeat(np.arange(len(rotations)), [len(carriers) for carriers in carriers_ghz])
    tones = math.tau * np.array(list(itertools.chain(*carriers_ghz))) + rotations[owners]
    sum_by_qudit = np.eye(len(rotations))[:, owners]

    knots = (np.arange(splines + 3) - 2) * settings.target.duration_ns / (splines - 2)
    weights = np.einsum("frs,r->sf", result.coefficients.reshape(-1, 2, splines), [1, 1j])
    envelopes = BSpline(knots, weights, 2)
    return lambda time: sum_by_qudit @ (envelopes(time) * np.exp(1j * tones * time))


def _evolved(ladders: Ladders, drives: Callable[[float], Any], initial: Any, duration: float) -> Any:
    """Integrate the states (N, K) in the interaction picture of the energies, and return them in the laboratory's."""
    # H is V + V†, where V has a term for each drive and one for the exchange. All share one sparse pattern.
    terms = [operator.tocoo() for operator in (*ladders.lowering, ladders.exchange)]
    rows = np.concatenate([term.row for term in terms])
    columns = np.concatenate([term.col for term in terms])
    elements = np.concatenate([term.data for term in terms])
    term_of_element = np.repeat(np.arange(len(terms)), [term.nnz for term in terms])
    # Numbering the entries shows in which order the sparse matrix stores them.
    numbers = np.arange(1, 2 * len(rows) + 1)
    pattern = sparse.csr_array((numbers, (np.r_[rows, columns], np.r_[columns, rows])), ladders.exchange.shape)
    stored_order = pattern.data - 1
    generator = pattern.astype(complex)

    def slope(time: float, flat: Any) -> Any:
        factors = np.append(drives(time), 1)
        phases = np.exp(1j * ladders.energies * time)
        values = factors[term_of_element] * elements * phases[rows] * phases[columns].conj()
        generator.data[:] = -1j * np.r_[values, values.conj()][stored_order]
        return (generator @ flat.reshape(initial.shape)).ravel()

    solution = solve_ivp(slope, (0, duration), initial.ravel(), "DOP853", [duration], rtol=1e-6, atol=1e-7)
    return np.exp(-1j * ladders.energies * duration)[:, None] * solution.y[:, 0].reshape(initial.shape)


def infidelity(result: "hpcqc.Result") -> float:
    """Return the infidelity of splines on a closed system of Kerr ladders, for a gate or for states to reach."""
    settings = result.job.settings
    problem = result.job.problem
    duration = settings.target.duration_ns
    rotations = math.tau * np.array(settings.system.rotation_ghz)
    ladders = Ladders(settings.system)
    states = ladders.states(is_dressed=settings.target.basis == "dressed")

    initial = states @ problem.target.initial[problem.system.essential]
    final = _evolved(ladders, _laboratory_drives(result, rotations), initial, duration)
    wanted = problem.target.final[problem.system.essential]
    if settings.target.frame == "rotating":
        frame_energies = ladders.occupations[ladders.essential] @ rotations
        wanted = np.exp(-1j * frame_energies * duration)[:, None] * wanted
    overlap = np.vdot(states @ wanted, final)
    return float(1 - abs(overlap) ** 2 / np.linalg.norm(final) ** 2 / final.shape[1])
