"""A line that tunes a frequency starts from a flat-top pulse.

Gates such as CZ and iSWAP wait on a crossing, on a coupler's ZZ, or on a resonant modulation. Noise about zero reaches
none of those, and has no slope towards them.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hpcqc.job.starts.flat_top_scan import FlatTopScan, tuning_controls
from hpcqc.job.starts.noise import Start
from hpcqc.problem.problem import Problem
from hpcqc.problem.targets.free_phases import FreePhases
from hpcqc.runtime.units import RealArray

_MOST_LEVELS = 1024  # Some hundred sweeps of more would take longer than a search from noise.
_TRIED = 3  # of the best flat tops, before noise has a turn
_PROMISING = 0.25  # an infidelity. A flat top that does no better needs the drives' help.
_SHARE_BESIDE_DRIVES = 0.6  # of the duration, which leaves them time before and after
_LITTLE_NOISE = 0.05  # of the ordinary noise


class _Choice(NamedTuple):
    baseline: RealArray  # (D,)
    drive_noise: float  # as a share of the ordinary
    tuning_noise: float


class FlatTopStart(Start):
    """The attempts take the best flat tops in turn, and then the ordinary start."""

    is_blind = False

    @classmethod
    def suits(cls, problem: Problem) -> bool:
        device = problem.device
        if device is None or device.levels > _MOST_LEVELS:
            return False
        return bool(device.exchange or device.squid_lines) and bool(tuning_controls(problem))

    def baseline(self, attempt: int) -> RealArray:
        return self._choices[attempt % len(self._choices)].baseline

    def noise_shares(self, attempt: int) -> RealArray:
        _, drive_noise, tuning_noise = self._choices[attempt % len(self._choices)]
        if attempt >= len(self._choices):  # The same flat top again would end in the same place.
            tuning_noise = max(tuning_noise, _LITTLE_NOISE)
        shares = drive_noise * super().noise_shares(attempt)
        shares[tuning_controls(self.problem)] = tuning_noise
        return shares

    @cached_property
    def _choices(self) -> list[_Choice]:
        problem = self.problem
        ordinary = _Choice(problem.centre, 1.0, 1.0)
        best = FlatTopScan(problem).best()[:_TRIED]
        has_drives = np.delete(problem.is_played, tuning_controls(problem)).any()
        if best[0][1] < _PROMISING or not has_drives:
            return [*(_Choice(coefficients, _LITTLE_NOISE, 0.0) for coefficients, _ in best), ordinary]
        if _entangles_two_qubits(problem):  # The drives can make a CNOT or a Bell state of a CZ.
            best = FlatTopScan(_with_cz(problem), _SHARE_BESIDE_DRIVES).best()[:1]
            return [_Choice(coefficients, 1.0, 0.0) for coefficients, _ in best]
        return [_Choice(problem.centre, 1.0, 0.0), ordinary]


def _entangles_two_qubits(problem: Problem) -> bool:
    """Whether the essential levels are those of two qubits, and the target is no product of a map on each."""
    assert problem.device is not None
    if [qudit.essential for qudit in problem.device.qudits if qudit.essential > 1] != [2, 2]:
        return False
    gate = problem.target.example_gates(problem.system.essential)[0]
    by_qubit = gate.reshape(2, 2, 2, 2).swapaxes(1, 2).reshape(4, 4)
    return bool(np.linalg.matrix_rank(by_qubit, tol=0.1) > 1)


def _with_cz(problem: Problem) -> Problem:
    """The problem of two qubits with a CZ for its target, up to their phases."""
    system = problem.system
    states = system.essential_states()
    target = FreePhases(states, states * [1, 1, 1, -1], essential=system.essential, sizes=(2, 2))
    return replace(problem, target=target).on_system(system)
