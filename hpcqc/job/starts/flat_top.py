"""A line that tunes a frequency starts from the flat-top pulse that comes nearest to the target.

Gates such as CZ and iSWAP wait on a crossing, on a coupler's ZZ, or on a resonant modulation. Noise about zero reaches
none of those, and has no slope towards them. So the spectrum proposes heights, and a sweep judges each at some lengths.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hpcqc.job.starts.noise import Start
from hpcqc.model.tuning import Tuning, modulated_transitions
from hpcqc.problem.grid import on_first_grid
from hpcqc.problem.problem import Problem
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import ComplexArray, RealArray
from hpcqc.simulation.closed.dynamics import Closed
from hpcqc.simulation.objective import DiscreteObjective

_MOST_LEVELS = 512  # Some hundred sweeps of more would take longer than a search from noise.
_HEIGHTS = 12  # beside the crossings
_LENGTHS = 6
_EDGE_KNOTS = 2.0  # An edge takes so many knot intervals.
_INSIDE = 0.9  # of the limits, where Newton steps begin to press a pulse back
_PROMISING = 0.3  # an infidelity. A flat top that does no better needs the drives' help.
_NOISE_SHARE = 0.05  # of the ordinary noise, which would detune a flat top


class _FlatTop(NamedTuple):
    """One line's pulse, in the middle of the gate."""

    control: int
    height: float
    length: float  # in ns, at half the height
    frequency: float = 0.0  # of a modulation, whose amplitude is then the height
    mirrored: float | None = None  # the height of its second half, if that lies across a sweet spot


class FlatTopStart(Start):
    """Each attempt takes the next best height. The last of the round is the ordinary start."""

    is_blind = False

    @classmethod
    def suits(cls, problem: Problem) -> bool:
        device = problem.device
        return bool(device and device.exchange and device.levels <= _MOST_LEVELS and _tuning_controls(problem))

    def baseline(self, attempt: int) -> RealArray:
        flat_top, _ = self._chosen(attempt)
        return self.problem.centre if flat_top is None else self._coefficients(flat_top)

    def noise_shares(self, attempt: int) -> RealArray:
        shares = super().noise_shares(attempt)
        flat_top, infidelity = self._chosen(attempt)
        if flat_top is not None:
            if infidelity < _PROMISING:
                shares *= _NOISE_SHARE
            shares[_tuning_controls(self.problem)] = _NOISE_SHARE if attempt else 0.0
        return shares

    def _chosen(self, attempt: int) -> tuple[_FlatTop | None, float]:
        choices = [*self._ranked[:3], (None, 1.0)]
        return choices[attempt % len(choices)]

    @cached_property
    def _ranked(self) -> list[tuple[_FlatTop, float]]:
        """The best flat top of each height, with its infidelity, from the best on."""
        problem = self.problem
        closed = on_first_grid(replace(problem, costs=(), dynamics=Closed()))
        objective = DiscreteObjective(closed, Ranks.alone(), for_gradients=False)

        def judged(flat_top: _FlatTop) -> tuple[_FlatTop, float]:
            terms = objective.terms(self._coefficients(flat_top))
            return flat_top, round(terms.discrete_infidelity, 6) if terms.is_stable else 1.0

        best = [min(map(judged, family), key=lambda pair: pair[1]) for family in self._families()]
        return sorted(best, key=lambda pair: pair[1])

    def _families(self) -> Iterator[list[_FlatTop]]:
        """Yield the flat tops to try, in a list for each height."""
        problem = self.problem
        assert problem.device is not None
        limits = problem.amplitude_limits
        least, most = limits.extent if limits else (-problem.drive_sizes, problem.drive_sizes)
        tunings = {c: Tuning(problem.system, c, least[c], most[c]) for c in _tuning_controls(problem)}
        target = problem.target
        gate = target.final[problem.system.essential] @ target.initial[problem.system.essential].conj().T
        modulated = modulated_transitions(problem.device, list(tunings.values()), gate, problem.basis.duration)

        for control, tuning in tunings.items():
            lengths = self._lengths(control)
            steady = np.linspace(_INSIDE * least[control], _INSIDE * most[control], _HEIGHTS).tolist()
            for height in [*tuning.crossings, *steady]:
                yield [_FlatTop(control, height, length) for length in lengths]
                mirrored = self._mirrored(control, height)
                if mirrored is not None and least[control] < mirrored < height:
                    fine = np.linspace(lengths[0], lengths[-1], 4 * _LENGTHS).tolist()
                    yield [_FlatTop(control, height, length, mirrored=mirrored) for length in fine]
            largest = _INSIDE * min(-least[control], most[control])
            for transition in filter(tuning.joins, modulated):
                for height in np.linspace(0, largest, 2 * _HEIGHTS + 1)[1:].tolist():
                    resonance = tuning.resonance(transition, height)
                    detunings = np.linspace(-1, 1, 5) * math.pi / problem.basis.duration
                    yield [_FlatTop(control, height, lengths[0], resonance + detuning) for detuning in detunings]

    def _lengths(self, control: int) -> list[float]:
        """The lengths to try, from the longest that the line's ends allow down to a quarter of that."""
        problem = self.problem
        shape = problem.signal.shape.lines[control]
        edge = _EDGE_KNOTS * problem.smooth_basis.knot_spacing
        if shape.is_constant:
            return [math.inf]
        longest = problem.basis.duration - edge if shape.zero_ends else problem.basis.duration + 2 * edge
        return list((longest * np.geomspace(1, 0.25, _LENGTHS)).tolist())

    def _mirrored(self, control: int, height: float) -> float | None:
        """The same frequency across the sweet spot, if the bias is in doubt. Half a pulse there echoes that away."""
        problem = self.problem
        assert problem.device is not None
        line = problem.device.lines[control]
        squid = problem.device.qudits[line.qudits[0]].squid
        if not (line.is_flux and squid and any(parameter.key == "flux" for parameter in problem.box_of_devices)):
            return None
        return 2 * squid.sweet_spot / line.weights[0] - height

    def _coefficients(self, flat_top: _FlatTop) -> RealArray:
        """The coefficients (D,) of the pulse that is this flat top on its line, and in the centre on the others."""
        problem = self.problem
        basis = problem.basis
        times = (np.arange(basis.splines) + 0.5 - basis.degree / 2) * basis.knot_spacing  # at the splines' middles
        from_middle = times - basis.duration / 2
        edge = _EDGE_KNOTS * problem.smooth_basis.knot_spacing
        envelope = _rising((flat_top.length / 2 - np.abs(from_middle)) / edge)
        heights = np.full(len(times), flat_top.height)
        if flat_top.mirrored is not None:
            heights += (flat_top.mirrored - flat_top.height) * _rising(from_middle / edge)

        weights: ComplexArray = basis.to_complex(problem.centre)
        rows = weights[basis.carrier_slices[flat_top.control]]
        carriers = np.array(basis.carriers[flat_top.control])
        rows[:] = 0
        for frequency in (flat_top.frequency, -flat_top.frequency):
            nearest = np.abs(carriers - frequency).argmin()
            rows[nearest] += envelope * heights * np.exp(1j * (frequency - carriers[nearest]) * times) / 2
        return problem.unknowns.allowed(basis.to_real(weights))


def _rising(position: RealArray) -> RealArray:
    """An edge that rises smoothly from 0 at −½ to 1 at ½."""
    return np.asarray((1 + np.sin(math.pi * np.clip(position, -0.5, 0.5))) / 2)


def _tuning_controls(problem: Problem) -> list[int]:
    """The lines that tune a frequency, and can hold a steady value."""
    assert problem.device is not None
    return [c for c in problem.device.tuning_lines if problem.is_played[c] and 0.0 in problem.basis.carriers[c]]
