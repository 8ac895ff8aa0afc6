"""The check of a flux pulse that was swept in the moving basis: a replay in the laboratory frame, with no term dropped.

The basis there is that of the levels at rest. It grows until the top two levels of each qudit make no difference.
An energy E that is borrowed with the population P shifts a state by P·E, and so turns it by P·E·T at most.
"""

import math
from dataclasses import replace

import numpy as np

from hpcqc.model.device.counter_rotating import CounterRotating
from hpcqc.model.device.device import Device
from hpcqc.problem.dynamics import Replay
from hpcqc.problem.levels import PROBE_LEVELS, resting_device, resting_probes
from hpcqc.problem.problem import Problem
from hpcqc.runtime.errors import located
from hpcqc.runtime.limits import MAX_RESTING_LEVELS, require_at_most
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import GHZ, RealArray
from hpcqc.search.verification.counter_rotating import correction_between
from hpcqc.search.verification.replay import reached_device, replay
from hpcqc.simulation.closed.dynamics import Closed
from hpcqc.simulation.resources.footprint import require_room
from hpcqc.simulation.resources.warm_up import ensure_compiled

_NEGLIGIBLE = 0.4  # of the misfit at the goal. The next two levels do some twenty times less than those.
_LEVEL_ANGLE = 0.03  # of that misfit too: the phase that a level's error may gather over the gate
_MOST_ENLARGEMENTS = 6


def require_checkable_at_rest(device: Device) -> None:
    """Refuse a basis at rest that is too large to be replayed."""
    fix = "A flux gate is checked on the whole device, so leave out the qudits that only idle."
    require_at_most(device.levels, MAX_RESTING_LEVELS, "levels at rest", fix)
    require_room(device, fix)


def _with_true_levels(device: Device, error_ghz: float) -> Device:
    """The device whose tuned transmons have their low levels so well at every flux. No population would show that."""
    added = [0] * len(device.qudits)
    for index, line in device.squid_lines.items():
        qudit = device.qudits[index]
        added[index] = max(line.basis_levels(qudit, qudit.flux_gate_levels, error_ghz) - qudit.levels, 0)
    return device.with_levels(added)


class RestingBasis:
    """A pulse's replay in that basis. Making it is collective, and so is its method."""

    def __init__(
        self,
        problem: Problem,
        coefficients: RealArray,
        amplitudes: RealArray,
        goal: float,
        keeps_losses: bool,
        ranks: Ranks,
    ) -> None:
        """Weak losses are the same in both bases, and would make this replay far dearer. Strong ones are kept."""
        self._moving = replace(problem.ending_with(None), members=(), parameters=())
        if not keeps_losses:
            self._moving = replace(self._moving, costs=(), dynamics=Closed())
        self._coefficients = coefficients
        self._ranks = ranks

        with ranks.together():
            device = resting_device(reached_device(problem, coefficients))
            device = _with_true_levels(device, _LEVEL_ANGLE * math.sqrt(goal) / (GHZ * problem.basis.duration))
        for _ in range(_MOST_ENLARGEMENTS):
            self._play_on(device, amplitudes)
            added = np.where(self._top_angles(device) > _NEGLIGIBLE * math.sqrt(goal), resting_probes(device), 0)
            device = device.with_levels(added.tolist())
            if not added.any() or device.levels > MAX_RESTING_LEVELS:
                break
        self.has_converged = not added.any()

    def _play_on(self, device: Device, amplitudes: RealArray) -> None:
        with self._ranks.together(), located("in the laboratory frame"):
            require_checkable_at_rest(device)
            resting = self._moving.on_device(device)
            self._problem = replace(resting, scheme=resting.dynamics.swept.default_scheme(resting))
        ensure_compiled([self._problem], self._ranks)
        self.played = replay(self._problem, self._coefficients, self._ranks, amplitudes)

    def _top_angles(self, device: Device) -> RealArray:
        """By how much each qudit's top two levels can have turned the states, (qudits,)."""
        playback = self.played.playback
        angles = []
        for index, qudit in enumerate(device.qudits):
            is_top = device.occupation(index)[playback.levels] >= qudit.levels - PROBE_LEVELS
            populations = playback.populations[..., is_top].sum(axis=2).mean(axis=1)  # of each column
            population = (self._ranks.sum(populations) if playback.is_cut else populations).max(initial=0)
            angles.append(population * qudit.transitions[-PROBE_LEVELS:].sum() * self._problem.basis.duration)
        return self._ranks.max(np.array(angles))

    def correction(self, played: Replay) -> CounterRotating:
        """The correction that takes the final states of this closed replay in the moving basis to the true ones."""
        if played.final is None:  # It was of density matrices.
            played = replay(self._moving, self._coefficients, self._ranks, played.amplitudes)
        before, after = played.final, self.played.final
        assert before is not None
        assert after is not None
        return self._ranks.on_root(lambda: correction_between(self._moving, before, self._problem, after))
