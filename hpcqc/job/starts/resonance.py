"""A line that shifts a frequency starts where it brings two coupled levels into resonance, if that suits the target.

Gates such as CZ and iSWAP wait on such a crossing. Noise about zero never reaches one, and has no slope towards it.
"""

from functools import cached_property

import numpy as np

from hpcqc.job.starts.noise import Start
from hpcqc.problem.problem import Problem
from hpcqc.runtime.units import RealArray

_MOST_LEVELS = 256  # Each crossing is judged by a dense propagator.
_PROMISING = 0.25  # an infidelity. A crossing that does no better is tried only after the ordinary start.
_NOISE_SHARE = 0.05  # of the ordinary noise on the shifted line, which would detune it


class ResonanceStart(Start):
    """Its attempts take the crossings and the ordinary start in turn, the most promising first."""

    @classmethod
    def suits(cls, problem: Problem) -> bool:
        has_real_line = any(line.is_real for line in problem.signal.shape.lines)
        return has_real_line and problem.system.levels <= _MOST_LEVELS and bool(problem.system.coupling.any())

    def baseline(self, attempt: int) -> RealArray:
        problem = self.problem
        weights = problem.basis.to_complex(problem.centre)
        if crossing := self._crossing(attempt):
            control, shift = crossing
            weights[problem.basis.zero_carrier(control)] = shift
        return problem.basis.to_real(weights)

    def noise_shares(self, attempt: int) -> RealArray:
        shares = super().noise_shares(attempt)
        if crossing := self._crossing(attempt):
            shares[crossing[0]] = _NOISE_SHARE
        return shares

    def _crossing(self, attempt: int) -> tuple[int, float] | None:
        """Return the line and its shift in rad/ns for this attempt, or None for the ordinary start."""
        return self._ranked[attempt % len(self._ranked)]

    @cached_property
    def _ranked(self) -> list[tuple[int, float] | None]:
        """The crossings, and None for the ordinary start, in the order in which they are tried."""
        candidates = [None, *self._crossings()]
        return sorted(
            candidates, key=lambda crossing: round(self._infidelity(*crossing), 6) if crossing else _PROMISING
        )

    def _crossings(self) -> list[tuple[int, float]]:
        """Return each shift within a real line's limits at which an essential level meets one that it is coupled to."""
        problem, system = self.problem, self.problem.system
        is_coupled = (system.coupling != 0) & ~(system.is_guard[system.rows] & system.is_guard[system.columns])
        rows, columns = system.rows[is_coupled], system.columns[is_coupled]
        limits = problem.amplitude_limits
        lowest, highest = limits.extent if limits else (-problem.drive_sizes, problem.drive_sizes)
        crossings = []
        for control, line in enumerate(problem.signal.shape.lines):
            if not (line.is_real and problem.is_played[control] and 0.0 in problem.basis.carriers[control]):
                continue
            slopes = system.dense(np.zeros(system.levels), system.symmetric[control] + 0j).diagonal().real
            closing = slopes[columns] - slopes[rows]
            shifts = system.gaps[is_coupled][closing != 0] / closing[closing != 0]
            shifts = np.unique(shifts.round(9))
            crossings += [(control, shift) for shift in shifts.tolist() if lowest[control] < shift < highest[control]]
        return crossings

    def _infidelity(self, control: int, shift: float) -> float:
        """Return the closed system's infidelity if the line holds this shift throughout, and the others are off."""
        problem, system = self.problem, self.problem.system
        hamiltonian = system.dense(system.energies, system.coupling + shift * system.symmetric[control])
        energies, states = np.linalg.eigh(hamiltonian)
        phases = np.exp(-1j * energies * problem.basis.duration)
        finals = (states * phases) @ (states.conj().T @ problem.initial)
        return 1 - float(problem.target.match(problem.measurement.amplitudes(finals[None])).fidelities[0])
