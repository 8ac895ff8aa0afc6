"""Stationary noise δ(t) that multiplies an operator B, to first order: the filter function's integral.

With the propagator Φ, Y(t) = ∫ Φ†BΨ dt is how the states Ψ respond to a constant δ, so two sweeps give it by their
difference, whatever B is. Over intervals n, the noise then turns the states by X = Σ δ_n·ΔY_n, and costs

    ⟨‖X‖²⟩/E = Σ K_nm·Re tr(ΔY_n†·ΔY_m)/E,    K_nm = ∫ S(f)·cos(2πf·(t_n − t_m))/sinc²(f·Δt) df,

less what only turns a phase that nobody observes. The sinc undoes each interval's own averaging.

B may follow the pulse: it is p·g′(p)·S for a line's gain, and ∂H/∂Φ at the present flux for a flux.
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
from hpcqc.model.device.parameters import Parameter, control_slopes, linearized, shifted, turning_rate
from hpcqc.problem.cost import LOSS, Cost, Term
from hpcqc.problem.grid import interaction_rate
from hpcqc.problem.problem import Problem
from hpcqc.problem.signal import Drive
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import ComplexArray, RealArray
from hpcqc.simulation.resources.warm_up import ensure_compiled, ensure_impulses

_ANGLE = 1e-4  # by which the constant δ turns the states at most: small for first order, and far above round-off
# The nominal sweep has this share of δ too. δ may make two equal matrix elements differ, which changes the order of the
# split scheme's rotations, and the two sweeps compare only if theirs is the same.
_NOMINAL_SHARE = 1e-3
_INTERVALS_PER_PERIOD = 8  # of the spectrum's highest frequency
_INTERVALS = 32, 1024  # the fewest and the most
_MOST_AMPLITUDES = 1 << 22  # in the snapshots
_REPLAY_STEPS_PER_HALF_PERIOD = 16  # of the fastest rate in the interaction picture
_NS = 1e-9  # in seconds


@dataclass(frozen=True, eq=False)
class Noise(Cost):
    name = LOSS
    reports = ("noise_infidelity",)
    parameter: Parameter  # B
    frequencies: RealArray  # in Hz, ascending
    densities: RealArray  # S there, one-sided, in the square of the parameter's unit per Hz; a power law in between
    key: str = ""  # the job key that gave B as a matrix, if one did

    def term(self, ensemble: Sequence[Problem], ranks: Ranks) -> Term:
        problems = []
        for member in ensemble:
            problems += [member, self.with_offset(member)]
        ensure_compiled(problems, ranks)
        ensure_impulses(problems, ranks)
        responses = [_NoiseResponse(self, member) for member in ensemble[ranks.share(len(ensemble))]]

        def mean(coefficients: RealArray, with_gradient: bool) -> tuple[float, RealArray]:
            total = np.zeros(1 + len(coefficients))
            for response in responses:
                total += response.value_and_gradient(coefficients, with_gradient)
            total = ranks.sum(total) / len(ensemble)
            return float(total[0]), total[1:]

        return mean

    def replayed(self, problem: Problem, drive: Drive, peaks: RealArray) -> dict[str, float]:
        offset_problem = self.with_offset(problem)
        samples = 2 * self.intervals(problem)
        periods = problem.basis.duration * interaction_rate(offset_problem, peaks) / (2 * math.pi)
        parts = math.ceil(max(samples, 2 * periods) / drive.pieces)
        nominal_player = Player(problem, drive, parts, _REPLAY_STEPS_PER_HALF_PERIOD, samples)
        offset_player = Player(offset_problem, drive, parts, _REPLAY_STEPS_PER_HALF_PERIOD, samples)
        nominal = nominal_player.trajectory(_identity_and_initial(problem))[1:]
        perturbed = offset_player.trajectory(problem.initial)[1:]
        covariance = self.covariance(tuple(nominal_player.times))
        loss, _, _ = _loss_and_slopes(problem, covariance, nominal, perturbed, self.offset(problem))
        return {"noise_infidelity": loss}

    def fastest_rate(self, problem: Problem) -> float:
        rows, columns, _ = linearized(self.parameter, problem.device).entries
        energies = problem.system.energies
        return float(np.abs(energies[rows] - energies[columns]).max(initial=0))

    def embedded(self, embedding: Embedding) -> Self:
        return replace(self, parameter=embedding.parameter(self.parameter))

    def stated(self) -> dict[str, Any]:
        if not self.key:
            return {}
        rows, columns, values = self.parameter.entries
        matrix = np.diag(self.parameter.energies + 0j)
        matrix[rows, columns] = values
        matrix[columns, rows] = values.conj()
        return {self.key: matrix}

    def intervals(self, problem: Problem) -> int:
        """Return how many intervals the sweeps cut the duration into. The replay has twice as many."""
        wanted = _INTERVALS_PER_PERIOD * problem.basis.duration * _NS * self.frequencies[-1]
        affordable = _MOST_AMPLITUDES / problem.system.levels**2
        return int(np.clip(min(wanted, affordable), *_INTERVALS))

    def reach_hz(self, problem: Problem) -> float:
        """Return the frequency above which the replay leaves the spectrum out."""
        return self.intervals(problem) / (problem.basis.duration * _NS)

    def unresolved_loss(self, problem: Problem) -> float:
        """Estimate the most that the spectrum above `reach_hz` could cost, as white noise of its largest density."""
        reach = self.reach_hz(problem)
        fastest_hz = interaction_rate(problem, problem.drive_sizes) / (2 * math.pi * _NS)
        highest = min(self.frequencies[-1], fastest_hz)
        if reach >= highest:
            return 0.0
        between = self.frequencies[(self.frequencies > reach) & (self.frequencies < highest)]
        density = self._density(np.array([reach, *between, highest])).max()
        parameter = linearized(self.parameter, problem.device)
        norm = turning_rate(parameter, problem.system, problem.device, problem.drive_sizes)
        return float((norm / _NS) ** 2 * density * problem.basis.duration * _NS / 2)

    @functools.lru_cache(maxsize=4)  # noqa: B019 (four matrices at most)
    def covariance(self, edges: tuple[float, ...]) -> RealArray:
        """Return K for the intervals between these times in ns, which are of one length but for the last.

        Frequencies above their Nyquist limit are left out.
        """
        width = edges[1] * _NS
        times = (np.array(edges[1:]) + edges[:-1]) * (_NS / 2)
        low = self.frequencies[0]
        high = min(self.frequencies[-1], 0.5 / width)
        if high <= low:
            return np.zeros((len(times), len(times)))

        # The midpoint rule has to follow a power law, the cosines, and the corners of the spectrum.
        logarithmic = np.geomspace(low or 1e-6 * high, high, 4000)
        linear = np.linspace(low, high, 16 * len(times))
        points = np.unique(np.concatenate([logarithmic, linear, self.frequencies[self.frequencies < high]]))
        middles = (points[1:] + points[:-1]) / 2
        powers = self._density(middles) * np.diff(points) / np.sinc(middles * width) ** 2
        lags, lag_ids = np.unique(np.abs((times - times[:, None]) / width).round(9), return_inverse=True)
        by_lag = np.array([powers @ np.cos(2 * math.pi * lag * width * middles) for lag in lags])
        return np.asarray(by_lag[lag_ids].reshape(len(times), -1))

    def _density(self, frequencies: RealArray) -> RealArray:
        """Interpolate S by a power law, or by a straight line next to a frequency or a density that is zero."""
        with np.errstate(all="ignore"):
            power_law = np.exp(np.interp(np.log(frequencies), np.log(self.frequencies), np.log(self.densities)))
        is_positive = self.frequencies * self.densities > 0
        lies_between_positives = np.interp(frequencies, self.frequencies, is_positive) == 1
        return np.where(lies_between_positives, power_law, np.interp(frequencies, self.frequencies, self.densities))

    def offset(self, problem: Problem) -> float:
        """Return the small constant δ whose effect gives the response, in the parameter's unit."""
        parameter = linearized(self.parameter, problem.device)
        elements = problem.system.elements
        by_control = control_slopes(parameter, problem.system, problem.device, problem.drive_sizes)
        driven = by_control @ np.abs(elements.symmetric + elements.antisymmetric)
        rate = max(np.abs(term).max(initial=0) for term in (parameter.energies, parameter.entries.values, driven))
        if rate <= 1e-300:  # B is zero, and any δ will do.
            return 1.0
        return float(_ANGLE / (rate * problem.basis.duration))

    def with_offset(self, problem: Problem, share: float = 1.0) -> Problem:
        """Return the problem with this share of that δ."""
        parameter = linearized(self.parameter, problem.device)._replace(size=self.offset(problem))
        return replace(problem, system=shifted(problem.system, (parameter,), (share,)))


class _NoiseResponse:
    """The loss of one member of the ensemble, from a nominal sweep and one with a constant δ."""

    def __init__(self, noise: Noise, problem: Problem) -> None:
        problem = replace(problem, costs=())
        self._problem = problem
        self._offset = noise.offset(problem)
        nominal = noise.with_offset(problem, _NOMINAL_SHARE)
        perturbed = noise.with_offset(problem, 1 + _NOMINAL_SHARE)
        stride = max(problem.steps // noise.intervals(problem), LEAST_STRIDE)
        nodes = range(stride, problem.steps, stride)
        self._sweepers = (
            make_sampled_sweeper(nominal, _identity_and_initial(problem), nodes),
            make_sampled_sweeper(perturbed, problem.initial, nodes),
        )
        self._end_phases = nominal.end_phases[:, None], perturbed.end_phases[:, None]
        edges = np.array([0, *nodes, problem.steps]) * (problem.basis.duration / problem.steps)
        self._covariance = noise.covariance(tuple(edges))

    def value_and_gradient(self, coefficients: RealArray, with_gradient: bool) -> RealArray:
        """Return the loss and then its gradient, as one array (1 + D,). The gradient is zero unless it is wanted."""
        trajectories = []
        for sweeper, phases in zip(self._sweepers, self._end_phases, strict=True):
            sweeper.forward(coefficients)
            trajectories.append(np.concatenate([sweeper.seen.swapaxes(0, 1), [phases * sweeper.states]]))
        nominal, perturbed = trajectories
        value, *slopes = _loss_and_slopes(self._problem, self._covariance, nominal, perturbed, self._offset)
        gradient = np.zeros(len(coefficients))
        if with_gradient:
            for sweeper, phases, by_states in zip(self._sweepers, self._end_phases, slopes, strict=True):
                sweeper.slopes = by_states[:-1].swapaxes(0, 1)
                gradient += sweeper.backward(coefficients, by_states[-1] / phases)
        return np.append(value, gradient)


def _identity_and_initial(problem: Problem) -> ComplexArray:
    """Return Φ and Ψ at t = 0, side by side (N, N + E). The scheme is linear only over the reals, so Ψ ≠ ΦΨ(0)."""
    return np.hstack([np.eye(problem.system.levels), problem.initial])


def _loss_and_slopes(
    problem: Problem, covariance: RealArray, nominal: ComplexArray, perturbed: ComplexArray, offset: float
) -> tuple[float, ComplexArray, ComplexArray]:
    """Return the loss, and its derivatives by `nominal` and by `perturbed`.

    Those hold the states at each interval's end: Φ and Ψ (intervals, N, N + E), and Ψ under the constant offset δ.
    """
    propagators, states = np.split(nominal, [problem.system.levels], axis=2)
    response = 1j / offset * (perturbed - states)
    increments = np.diff(propagators.conj().swapaxes(1, 2) @ response, axis=0, prepend=0)  # ΔY
    for pattern in problem.target.unobserved_phases:
        direction = problem.initial * pattern / np.linalg.norm(pattern)
        increments -= (direction.conj() * increments).real.sum(axis=(1, 2), keepdims=True) * direction
    as_reals = increments.reshape(len(increments), -1).view(float)
    weighted = (covariance @ as_reals).view(complex).reshape(increments.shape) / problem.columns
    loss = float(np.vdot(increments, weighted).real)

    by_integral = -2 * np.diff(weighted, axis=0, append=0)
    by_perturbed = -1j / offset * propagators @ by_integral
    by_propagators = response @ by_integral.conj().swapaxes(1, 2)
    return loss, np.concatenate([by_propagators, -by_perturbed], axis=2), by_perturbed
