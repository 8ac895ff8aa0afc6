"""Stationary noise δ(t) that multiplies an operator B, to first order: the filter function's integral.

With the propagator Φ, Y(t) = ∫ Φ†BΨ dt is how the states Ψ respond to a constant δ, so two sweeps give it by their
difference, whatever B is. Over intervals n, the noise then turns the states by X = Σ δ_n·ΔY_n, and costs

    ⟨‖X‖²⟩/E = Σ K_nm·Re tr(ΔY_n†·ΔY_m)/E,    K_nm = ∫ S(f)·cos(2πf·(t_n − t_m))/sinc²(f·Δt) df,

less what only turns a phase that nobody observes. The sinc undoes each interval's own averaging.
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from hpcqc.kernels.choice import make_sampled_sweeper
from hpcqc.kernels.replay.playback import Player
from hpcqc.kernels.verlet.impulses import LEAST_STRIDE
from hpcqc.model.device.embedding import Embedding
from hpcqc.model.device.parameters import Parameter, shifted
from hpcqc.problem.cost import LOSS, Cost, Term
from hpcqc.problem.grid import interaction_rate
from hpcqc.problem.problem import Problem
from hpcqc.problem.signal import Drive
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import ComplexArray, RealArray
from hpcqc.simulation.resources.warm_up import ensure_compiled, ensure_impulses

# Of δ, in the first sweep too. δ may split a kind of entry, and two sweeps compare only if they have the same kinds.
_TRACE = 1e-3
_ANGLE = 1e-4  # by which the constant δ turns the states at most: small for first order, and far above round-off
_PER_PERIOD, _INTERVALS, _MOST_NUMBERS = 8, (32, 1024), 1 << 22  # of the highest frequency; in all; in the snapshots
_REPLAY_STEPS_PER_PERIOD = 32
_NS = 1e-9


@dataclass(frozen=True, eq=False)
class Noise(Cost):
    name = LOSS
    reports = ("noise_infidelity",)
    parameter: Parameter  # B
    frequencies: RealArray  # in Hz, ascending
    densities: RealArray  # S there, one-sided, in the square of the parameter's unit per Hz; a power law in between
    key: str = ""  # that gave B, if the job did

    def term(self, ensemble: Sequence[Problem], ranks: Ranks) -> Term:
        problems = [one for member in ensemble for one in (member, self._shifted(member)[0])]
        ensure_compiled(problems, ranks)
        ensure_impulses(problems, ranks)
        own = [_Response(self, member) for member in ensemble[ranks.share(len(ensemble))]]

        def mean(coefficients: RealArray, with_gradient: bool) -> tuple[float, RealArray]:
            total = np.zeros(1 + len(coefficients))
            for response in own:
                total += response.value_and_gradient(coefficients, with_gradient)
            total = ranks.sum(total) / len(ensemble)
            return float(total[0]), total[1:]

        return mean

    def replayed(self, problem: Problem, drive: Drive, peaks: RealArray) -> dict[str, float]:
        (other, size), samples = self._shifted(problem), 2 * self.intervals(problem)
        periods = problem.basis.duration * interaction_rate(other, peaks) / (2 * math.pi)
        parts = math.ceil(max(samples, 2 * periods) / drive.pieces)
        own, moved = (Player(one, drive, parts, _REPLAY_STEPS_PER_PERIOD // 2, samples) for one in (problem, other))
        states = own.trajectory(_columns(problem))[1:], moved.trajectory(problem.initial)[1:]
        return {"noise_infidelity": _loss(problem, self.covariance(tuple(own.times)), *states, size)[0]}

    def fastest_rate(self, problem: Problem) -> float:
        (rows, columns, _), energies = self.parameter.entries, problem.system.energies
        return float(np.abs(energies[rows] - energies[columns]).max(initial=0))

    def embedded(self, embedding: Embedding) -> Self:
        return replace(self, parameter=embedding.parameter(self.parameter))

    def stated(self) -> dict[str, Any]:
        if not self.key:
            return {}
        (rows, columns, values), matrix = self.parameter.entries, np.diag(self.parameter.energies + 0j)
        matrix[rows, columns], matrix[columns, rows] = values, values.conj()
        return {self.key: matrix}

    def intervals(self, problem: Problem) -> int:
        wanted = _PER_PERIOD * problem.basis.duration * _NS * self.frequencies[-1]
        return int(np.clip(min(wanted, _MOST_NUMBERS / problem.system.levels**2), *_INTERVALS))

    def reach_hz(self, problem: Problem) -> float:
        """The frequency above which the replay leaves the spectrum out."""
        return self.intervals(problem) / (problem.basis.duration * _NS)

    def unresolved_loss(self, problem: Problem) -> float:
        """About the most that the spectrum above that reach could cost: that of white noise of its largest density."""
        reach, fastest = self.reach_hz(problem), interaction_rate(problem, problem.drive_sizes) / (2 * math.pi * _NS)
        if reach >= (highest := min(self.frequencies[-1], fastest)):
            return 0.0
        between = self.frequencies[(self.frequencies > reach) & (self.frequencies < highest)]
        density = self._density(np.array([reach, *between, highest])).max()
        system, parameter = problem.system, self.parameter
        driven = system.row_sums(np.abs(parameter.gains) * problem.drive_sizes @ system.elements.control_sizes)
        size = (np.abs(parameter.energies) + driven)[system.essential].max()
        size += np.abs(parameter.entries.values).max(initial=0)
        return float((size / _NS) ** 2 * density * problem.basis.duration * _NS / 2)

    @functools.lru_cache(maxsize=4)  # noqa: B019 (four matrices at most)
    def covariance(self, edges: tuple[float, ...]) -> RealArray:
        """K, for intervals of one length but for the last. Frequencies above their Nyquist limit are left out."""
        width, times = edges[1] * _NS, (np.array(edges[1:]) + edges[:-1]) * (_NS / 2)
        low, high = self.frequencies[0], min(self.frequencies[-1], 0.5 / width)
        if high <= low:
            return np.zeros((len(times), len(times)))
        grids = np.geomspace(low or 1e-6 * high, high, 4000), np.linspace(low, high, 16 * len(times))
        points = np.unique(np.concatenate([*grids, self.frequencies[self.frequencies < high]]))
        middles = (points[1:] + points[:-1]) / 2
        powers = self._density(middles) * np.diff(points) / np.sinc(middles * width) ** 2
        lags, places = np.unique(np.abs((times - times[:, None]) / width).round(9), return_inverse=True)
        values = np.array([powers @ np.cos(2 * math.pi * lag * width * middles) for lag in lags])
        return np.asarray(values[places].reshape(len(times), -1))

    def _density(self, frequencies: RealArray) -> RealArray:
        """Next to a zero, of either kind, it is a straight line."""
        with np.errstate(all="ignore"):
            law = np.exp(np.interp(np.log(frequencies), np.log(self.frequencies), np.log(self.densities)))
        is_positive = np.interp(frequencies, self.frequencies, self.frequencies * self.densities > 0) == 1
        return np.where(is_positive, law, np.interp(frequencies, self.frequencies, self.densities))

    def _shifted(self, problem: Problem, share: float = 1.0) -> tuple[Problem, float]:
        """With this share of a small constant δ, and that δ."""
        one, system = self.parameter, problem.system
        driven = (one.gains * problem.drive_sizes) @ np.abs(system.elements.symmetric + system.elements.antisymmetric)
        rate = max(np.abs(part).max(initial=1e-300) for part in (one.energies, one.entries.values, driven))
        size = _ANGLE / (rate * problem.basis.duration) if rate > 1e-300 else 1.0
        return replace(problem, system=shifted(system, (one._replace(size=size),), (share,))), size


class _Response:
    """One device's two sweeps."""

    def __init__(self, noise: Noise, problem: Problem) -> None:
        self._problem = problem = replace(problem, costs=())
        (first, _), (other, size) = (noise._shifted(problem, share) for share in (_TRACE, 1 + _TRACE))
        self._size = size
        stride = max(problem.steps // noise.intervals(problem), LEAST_STRIDE)
        nodes = range(stride, problem.steps, stride)
        self._sweepers = (
            make_sampled_sweeper(first, _columns(problem), nodes),
            make_sampled_sweeper(other, problem.initial, nodes),
        )
        self._phases = first.end_phases[:, None], other.end_phases[:, None]
        edges = np.array([0, *nodes, problem.steps]) * (problem.basis.duration / problem.steps)
        self._covariance = noise.covariance(tuple(edges))

    def value_and_gradient(self, coefficients: RealArray, with_gradient: bool) -> RealArray:
        """(1 + D,)"""
        states = []
        for sweeper, phases in zip(self._sweepers, self._phases, strict=True):
            sweeper.forward(coefficients)
            states.append(np.concatenate([sweeper.seen.swapaxes(0, 1), [phases * sweeper.states]]))
        value, *slopes = _loss(self._problem, self._covariance, states[0], states[1], self._size)
        gradient = np.zeros(len(coefficients))
        for sweeper, phases, own in zip(self._sweepers, self._phases, slopes, strict=True) if with_gradient else ():
            sweeper.slopes = own[:-1].swapaxes(0, 1)
            gradient += sweeper.backward(coefficients, own[-1] / phases)
        return np.append(value, gradient)


def _columns(problem: Problem) -> ComplexArray:
    """(N, N + E) Φ and Ψ at the start. The scheme is linear only over the reals, so Ψ is not quite ΦΨ(0)."""
    return np.hstack([np.eye(problem.system.levels), problem.initial])


def _loss(
    problem: Problem, covariance: RealArray, nominal: ComplexArray, moved: ComplexArray, size: float
) -> tuple[float, ComplexArray, ComplexArray]:
    """From those columns, and Ψ under a constant δ, at each interval's end: the loss, and its slopes by both."""
    propagators, states = np.split(nominal, [problem.system.levels], axis=2)
    response = 1j / size * (moved - states)
    steps = np.diff(propagators.conj().swapaxes(1, 2) @ response, axis=0, prepend=0)
    for pattern in problem.target.unobserved_phases:
        turned = problem.initial * pattern / np.linalg.norm(pattern)
        steps -= (turned.conj() * steps).real.sum(axis=(1, 2), keepdims=True) * turned
    half = (covariance @ steps.reshape(len(steps), -1).view(float)).view(complex).reshape(steps.shape) / problem.columns
    by_integral = -2 * np.diff(half, axis=0, append=0)
    by_moved = -1j / size * propagators @ by_integral
    by_nominal = np.concatenate([response @ by_integral.conj().swapaxes(1, 2), -by_moved], axis=2)
    return float(np.vdot(steps, half).real), by_nominal, by_moved
