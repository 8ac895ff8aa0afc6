"""The flat-top pulses that come nearest to a target, on the lines that tune a frequency.

The spectrum proposes heights, a sweep judges each at some lengths, and the simplex method adjusts the best few.
"""

import itertools
import math
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hpcqc.job.starts.trials import Trials, steady_controls
from hpcqc.model.tuning import PARKED_SHARE, Parked, Transition, Tuning, modulated_transitions, tunings_of
from hpcqc.problem.problem import Problem
from hpcqc.runtime.units import RealArray

_HEIGHTS = 12  # beside the crossings
_DETUNINGS = (0.0, 0.6, 1.2, 2.0)  # short of a crossing, in its widths. At 0.6, a whole cycle makes half of a CZ.
_LENGTHS = 8
_PAUSES = 4
_PHASES = 4  # of a modulation
_ADJUSTED = 5  # of the best flat tops
_ADJUSTING_SWEEPS = 20  # for each of a flat top's numbers
_EDGE_KNOTS = 2.0  # An edge takes so many knot intervals.
_INSIDE = 0.9  # of the limits, near which Newton steps begin to press a pulse back
_AS_GOOD = 1e-4  # an infidelity, under which the gentler of two flat tops is the better


class _FlatTop(NamedTuple):
    """One line's pulse, in the middle of the gate."""

    control: int
    height: float
    length: float  # in ns, at half the height
    parked: Parked = ()  # other lines, which play a flat top of their own height meanwhile
    amplitude: float = 0.0  # of a modulation about that height
    frequency: float = 0.0  # in rad/ns
    phase: float = 0.0
    parked_share: float = 1.0  # of the other lines' heights
    pause: float | None = None  # in ns, between two halves that lie on opposite sides of a sweet spot


class FlatTopScan:
    """Tries flat tops that take at most this share of the gate's duration."""

    def __init__(self, problem: Problem, share: float = 1.0) -> None:
        self.problem = problem
        self._share = share
        self._bounds = problem.bounds
        self._trials = Trials(problem)

    def best(self) -> list[tuple[RealArray, float]]:
        """The coefficients (D,) and the infidelity of the best few, of which no two are of one family."""
        firsts = sorted((min(family, key=self._infidelity) for family in self._families()), key=self._infidelity)
        adjusted = map(self._adjusted, firsts[:_ADJUSTED])
        pulses = [(self._coefficients(flat_top), self._infidelity(flat_top)) for flat_top in adjusted]
        return sorted(pulses, key=lambda pulse: (max(pulse[1], _AS_GOOD), round(float(np.abs(pulse[0]).sum()), 6)))

    def _adjusted(self, flat_top: _FlatTop) -> _FlatTop:
        """The flat top with each of its numbers at its best, by the simplex method."""
        from scipy.optimize import minimize

        longest = self._lengths(flat_top.control)[0]
        # For each number that is adjusted: its first step, and its bounds.
        numbers = {"height": (-0.01 * flat_top.height, self._limits[flat_top.control])}
        if flat_top.amplitude:
            phases = np.linspace(0, 2 * math.pi, 4 * _PHASES, endpoint=False).tolist()
            flat_top = min((flat_top._replace(phase=phase) for phase in phases), key=self._infidelity)
            numbers["height"] = -0.1 * flat_top.amplitude, self._limits[flat_top.control]
            numbers["amplitude"] = -0.1 * flat_top.amplitude, (0.0, math.inf)
            numbers["frequency"] = 1 / flat_top.length, (0.0, math.inf)
            numbers["phase"] = 0.2, (-math.inf, math.inf)
        else:
            numbers["length"] = -0.05 * flat_top.length, (0.0, longest)
        if flat_top.parked:
            numbers["parked_share"] = -0.01, (0.0, 1 / PARKED_SHARE)
        if flat_top.pause is not None:
            numbers["pause"] = 0.1 * self._edge, (0.0, longest)

        def moved(values: RealArray) -> _FlatTop:
            changed = flat_top._replace(**dict(zip(numbers, values.tolist(), strict=True)))
            least, most = np.multiply(_INSIDE, self._limits[changed.control])
            room = max(min(changed.height - least, most - changed.height), 0.0)
            return changed._replace(amplitude=min(changed.amplitude, room))

        start = [getattr(flat_top, name) for name in numbers]
        steps, bounds = zip(*numbers.values(), strict=True)
        simplex = np.add(start, np.vstack([np.zeros(len(steps)), np.diag(steps)]))
        options = {"initial_simplex": simplex, "maxfev": _ADJUSTING_SWEEPS * len(start)}
        found = minimize(
            lambda x: self._infidelity(moved(x)), start, method="Nelder-Mead", bounds=bounds, options=options
        )
        return moved(found.x)

    def _infidelity(self, flat_top: _FlatTop) -> float:
        return self._trials.infidelity(self._coefficients(flat_top))

    @cached_property
    def _limits(self) -> dict[int, tuple[float, float]]:
        """The least and the most of each line that tunes a frequency."""
        least, most = self.problem.extents
        return {control: (least[control], most[control]) for control in tuning_controls(self.problem)}

    def _families(self) -> Iterator[list[_FlatTop]]:
        """Yield the flat tops to try, in a list for each height."""
        problem = self.problem
        assert problem.device is not None
        tunings = tunings_of(problem.device, problem.system, self._limits)
        gates = problem.target.example_gates(problem.system.essential)
        modulated = modulated_transitions(problem.device, tunings, gates, problem.basis.duration)
        # No Z rotation after the gate can change the phase between what a partial swap moves and what it leaves.
        is_partial = len(gates) == 1 and np.count_nonzero(gates[0].round(2)) > len(gates[0])
        phases = np.linspace(0, 2 * math.pi, _PHASES if is_partial else 1, endpoint=False).tolist()
        for tuning in tunings:
            yield from self._steady(tuning)
            for transition in filter(tuning.joins, modulated):
                for family in filter(None, self._modulated(tuning, transition)):
                    yield [flat_top._replace(phase=phase) for flat_top in family for phase in phases]

    def _steady(self, tuning: Tuning) -> Iterator[list[_FlatTop]]:
        """Yield flat tops at and near the line's crossings; and unless it has a neighbour's help, across its range."""
        control = tuning.control
        least, most = tuning.limits
        heights = [] if tuning.parked else (_INSIDE * np.linspace(least, most, _HEIGHTS + 1)).tolist()
        for crossing, detuning in itertools.product(tuning.crossings, _DETUNINGS):
            if detuning * crossing.width < abs(crossing.value):
                heights.append(crossing.value - math.copysign(detuning * crossing.width, crossing.value))
        pauses = (np.arange(_PAUSES) * self._edge / (2 * _PAUSES)).tolist()
        for height in sorted(heights, reverse=True):  # Of two mirror images, the positive one is taken.
            family = [_FlatTop(control, height, length, tuning.parked) for length in self._lengths(control)]
            yield family
            mirrored = self._mirrored(control, height)
            if mirrored is not None and least <= mirrored < height:
                yield [flat_top._replace(pause=pause) for flat_top in family for pause in pauses]

    def _modulated(self, tuning: Tuning, transition: Transition) -> Iterator[list[_FlatTop]]:
        """Yield resonant modulations of several amplitudes about each height, as far as the carriers reach them."""
        basis = self.problem.smooth_basis
        control = tuning.control
        least, most = np.multiply(_INSIDE, tuning.limits)
        longest = self._lengths(control)[0]
        for height in np.linspace(least, most, _HEIGHTS + 1)[1:-1].tolist():
            family = []
            for amplitude in np.linspace(0, min(height - least, most - height), _HEIGHTS + 1)[1:].tolist():
                frequency = tuning.resonance(transition, amplitude, height)
                if np.abs(np.subtract(basis.carriers[control], frequency)).min() < basis.bandwidth / 2:
                    family.append(_FlatTop(control, height, longest, tuning.parked, amplitude, frequency))
            yield family

    @property
    def _edge(self) -> float:
        """How long an edge takes, in ns."""
        return _EDGE_KNOTS * self.problem.smooth_basis.knot_spacing

    def _lengths(self, control: int) -> list[float]:
        """The lengths to try, from the longest that the line's ends allow down to a fifth of that."""
        problem = self.problem
        shape = problem.signal.shape.lines[control]
        longest = self._share * problem.basis.duration + self._edge * (-1 if shape.zero_ends else 2)
        longest = max(longest, self._edge)  # Very few splines leave no room for a flat top.
        return [longest] if shape.is_constant else list((longest * np.geomspace(1, 0.2, _LENGTHS)).tolist())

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
        times = basis.middles
        from_middle = times - basis.duration / 2
        envelope = _rising((flat_top.length / 2 - np.abs(from_middle)) / self._edge)
        heights = np.full(len(times), flat_top.height)
        mirrored = self._mirrored(flat_top.control, flat_top.height)
        if mirrored is not None and flat_top.pause is not None:
            for middle in (-flat_top.pause / 2, flat_top.pause / 2):  # to the sweet spot, and on from there
                heights += (mirrored - flat_top.height) / 2 * _rising((from_middle - middle) / self._edge)

        weights = basis.to_complex(problem.centre)
        weights[basis.zero_carrier(flat_top.control)] = envelope * heights
        for control, height in flat_top.parked:
            weights[basis.zero_carrier(control)] = envelope * flat_top.parked_share * height
        rows = weights[basis.carrier_slices[flat_top.control]]
        carriers = np.array(basis.carriers[flat_top.control])
        for sign in (1, -1):
            detunings = sign * flat_top.frequency - carriers
            nearest = np.abs(detunings).argmin()
            angles = detunings[nearest] * times + sign * flat_top.phase
            rows[nearest] += envelope * flat_top.amplitude / 2 * np.exp(1j * angles)
        return np.asarray(np.clip(basis.to_real(weights), *self._bounds))


def _rising(position: RealArray) -> RealArray:
    """An edge that rises smoothly from 0 at −½ to 1 at ½."""
    return np.asarray((1 + np.sin(math.pi * np.clip(position, -0.5, 0.5))) / 2)


def tuning_controls(problem: Problem) -> list[int]:
    """The lines that tune a frequency, and can hold a steady value."""
    assert problem.device is not None
    return [control for control in steady_controls(problem) if control in problem.device.tuning_lines]
