"""A result's infidelity in a larger basis, by SciPy alone. It reads only the job's keys and the coefficients."""

import itertools
from typing import Any

import numpy as np
from scipy import sparse
from scipy.integrate import solve_ivp
from scipy.interpolate import BSpline

import hpcqc

_TAU = 2 * np.pi
_MOST_STATES = 1000  # Above this, only states with a few quanta in guard levels are kept.
_MOST_GUARD_QUANTA = 3


class Ladders:
    """Coupled Kerr ladders in the laboratory frame, under the rotating-wave approximation."""

    def __init__(self, system: Any) -> None:
        count = len(system.rotation_ghz)
        essential, guard, frequency, kerr = (
            np.broadcast_to(getattr(system, key), count)
            for key in ("essential", "guard", "frequency_ghz", "self_kerr_ghz")
        )
        n = np.array(list(np.ndindex(*(essential + guard + (guard > 0) * np.maximum(1, guard // 3)))))
        if len(n) > _MOST_STATES and system.coupling_ghz:
            n = n[np.maximum(n + 1 - essential, 0).sum(axis=1) <= _MOST_GUARD_QUANTA]
        self.occupations, self.essential = n, np.flatnonzero((n < essential).all(axis=1))
        self._numbers = {tuple(state): i for i, state in enumerate(n.tolist())}
        self.energies = _TAU * (n @ frequency - (n * (n - 1) / 2) @ kerr)
        for j, k, rate in system.cross_kerr_ghz or ():
            self.energies -= _TAU * rate * n[:, j] * n[:, k]
        self.lowering = [self._hop(k) for k in range(count)]
        hops = (_TAU * rate * self._hop(j, k) for j, k, rate in system.coupling_ghz or ())
        self.exchange = sum(hops, sparse.csr_array((len(n), len(n))))

    def _hop(self, down: int, up: int | None = None) -> Any:
        """a_down, or a_up†·a_down."""
        matrix = sparse.dok_array((len(self._numbers),) * 2)
        for state, column in self._numbers.items():
            reached = tuple(n - (k == down) + (k == up) for k, n in enumerate(state))
            if reached in self._numbers:
                matrix[self._numbers[reached], column] = np.sqrt(state[down] * (1 if up is None else reached[up]))
        return matrix.tocsr()

    def states(self, is_dressed: bool) -> Any:
        """(N, E) the essential ones."""
        if not is_dressed:
            return np.eye(len(self.energies))[:, self.essential]
        vectors = np.linalg.eigh(np.diag(self.energies) + (self.exchange + self.exchange.T).toarray())[1]
        vectors = vectors[:, np.abs(vectors[self.essential]).argmax(axis=1)]
        return vectors * np.sign(vectors[self.essential].diagonal())


def infidelity(result: "hpcqc.Result") -> float:
    """For a closed system of plain ladders, with splines and a gate or states to reach."""
    settings, problem = result.job.settings, result.job.problem
    ladders, duration, count = Ladders(settings.system), settings.target.duration_ns, settings.pulse.splines
    rotations, listed = _TAU * np.array(settings.system.rotation_ghz), settings.pulse.carriers_ghz
    assert count is not None
    assert listed is not None
    carriers = listed * (len(rotations) // len(listed))
    owners = np.array([k for k, own in enumerate(carriers) for _ in own])
    tones = _TAU * np.array(list(itertools.chain(*carriers))) + rotations[owners]
    knots = (np.arange(count + 3) - 2) * duration / (count - 2)
    envelopes = BSpline(knots, np.einsum("frs,r->sf", result.coefficients.reshape(-1, 2, count), [1, 1j]), 2)

    parts = [one.tocoo() for one in (*ladders.lowering, ladders.exchange)]
    rows, columns, sizes = (np.concatenate([getattr(one, key) for one in parts]) for key in ("row", "col", "data"))
    sources = np.repeat(np.arange(len(parts)), [one.nnz for one in parts])
    places = np.r_[rows, columns], np.r_[columns, rows]
    matrix = sparse.csr_array((np.arange(1, 2 * len(rows) + 1), places), ladders.exchange.shape)
    order, matrix = matrix.data - 1, matrix.astype(complex)
    states = ladders.states(settings.target.basis == "dressed")
    initial = states @ problem.target.initial[problem.system.essential]

    def slope(time: float, flat: Any) -> Any:
        drives = np.append(np.eye(len(rotations))[:, owners] @ (envelopes(time) * np.exp(1j * tones * time)), 1)
        phases = np.exp(1j * ladders.energies * time)
        values = drives[sources] * sizes * phases[rows] * phases[columns].conj()
        matrix.data[:] = -1j * np.r_[values, values.conj()][order]
        return (matrix @ flat.reshape(initial.shape)).ravel()

    end = solve_ivp(slope, (0, duration), initial.ravel(), "DOP853", [duration], rtol=1e-6, atol=1e-7).y[:, 0]
    frame = ladders.occupations[ladders.essential] @ rotations * (settings.target.frame == "rotating")
    final = np.exp(-1j * ladders.energies * duration)[:, None] * end.reshape(initial.shape)
    wanted = np.exp(-1j * frame * duration)[:, None] * problem.target.final[problem.system.essential]
    overlap = np.vdot(states @ wanted, final)
    return float(1 - abs(overlap) ** 2 / np.linalg.norm(final) ** 2 / final.shape[1])
