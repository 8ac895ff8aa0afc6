"""What a pulse does when the ladders go on above the model's top levels.

An optimiser can use the top of a cut-off ladder as a mirror. So each qudit in turn gets more levels, and two sweeps on
one grid, which has nearly the same error in both, show what that changes. Where it changes little, the difference is
added to the replay. Elsewhere the levels stay, the larger model is replayed, and the question is asked again.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hpcqc.model.device.device import Device
from hpcqc.problem.dynamics import Replay
from hpcqc.problem.levels import PROBE_LEVELS, Added, can_add, probes, with_levels
from hpcqc.problem.problem import Problem
from hpcqc.runtime.errors import located
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import IndexArray, MaskArray, RealArray
from hpcqc.search.verification.counter_rotating import find_correction
from hpcqc.search.verification.differences import DENSITY_POINTS, FinalStates, misfit_changes, steps_for
from hpcqc.search.verification.replay import replay_like
from hpcqc.simulation.open.lindblad import swept_largest
from hpcqc.simulation.resources.footprint import CHEAP_COST, relative_cost

_DOUBT = 0.25  # of a change of the states: its error on the grid, and what yet more levels would add
# A change is negligible under this share of the misfit, or of the goal's, since its doubt is then a tenth of that.
_NEGLIGIBLE = 0.4
_MOST_NEGLIGIBLE = 0.02  # It is also taken as linear, which holds only while it is small outright.
_CLOSE = 0.01  # of what is negligible, where the doubt reaches the goal; the verdict is then good to 0.2% of it
_EMPTY = 0.1  # of the goal: the population of a top level that makes no difference
_STILL = 0.02  # of an open system's infidelity. Each further pair of levels changes it by far less than the last.
_HOPELESS = 3.0  # times what is enough: the search had better mend the pulse before more levels are tried
# Past these, a ladder is climbed without end, and the figure counts as not converged.
_MOST_ADDED = 40
_MOST_COST = 300.0  # times the job's own; a model that is cheap outright is exempt


class MoreLevels(NamedTuple):
    infidelity: float
    added: Added  # the levels that made a difference
    has_converged: bool
    final: FinalStates | None = None  # without any losses; None if the sweeps are of density matrices


def levels_asked(below: float, top: float, empty: float, guard: int) -> int:
    """The levels to add until the top one's peak population is `empty`, on a ladder that has `guard` guard levels.

    The population is taken to go on falling as it does from two levels `below` to the `top` one. A top level that is
    full says little of what lies above, so the guard levels are at most doubled.
    """
    if top <= empty:
        return 0
    if top >= below:
        return guard
    return min(math.ceil(2 * math.log(top / empty) / math.log(below / top)), guard)


@dataclass(frozen=True, eq=False)
class Truncation:
    """The check of one replayed pulse with more levels. Every method is collective."""

    problem: Problem
    coefficients: RealArray
    played: Replay
    ranks: Ranks
    goal: float
    precision: float  # a factor on every tolerance

    def check(self, enough: float) -> MoreLevels:
        """Add levels until the infidelity has converged, or has risen above `enough`."""
        lossless = self.played.swept
        if lossless is None:
            return self._by_channels(enough) if self.played.final is None else self._by_sweeps(enough)
        loss = self.played.infidelity - lossless.infidelity
        more_levels = replace(self, problem=self.problem.swept, played=lossless).check(enough - loss)
        if any(more_levels.added):  # The new levels have losses of their own.
            larger = self._larger(np.array(more_levels.added))
            return more_levels._replace(infidelity=self._replay(larger).largest)
        return more_levels._replace(infidelity=more_levels.infidelity + loss)

    def _by_channels(self, enough: float) -> MoreLevels:
        """Density matrices have no misfit, so every ladder grows until the infidelity stands still."""
        step = np.sum(probes(self.problem), axis=0)
        added = np.zeros_like(step)
        infidelity = self.played.largest
        last_change = 0.0  # by one step beyond the levels that are kept
        has_converged = False
        while math.isfinite(infidelity) and self._is_within_reach(added + step):
            change = self._channel_change(self._larger(added), self._larger(added + step))
            if abs(change) <= self.precision * _STILL * max(infidelity + change, self.goal):
                last_change = change
                has_converged = True
                break
            added = added + step
            infidelity += change
            if infidelity > _HOPELESS * max(enough, self.played.largest):
                break

        if added.any():
            if infidelity > enough:
                return MoreLevels(infidelity, tuple(added.tolist()), has_converged=False)
            infidelity = self._replay(self._larger(added)).largest
        if infidelity <= self.goal < infidelity + last_change:  # The last step loses the goal, so it is needed too.
            added = added + step
        return MoreLevels(infidelity + last_change, tuple(added.tolist()), has_converged)

    def _channel_change(self, model: Problem, larger: Problem) -> float:
        """The larger model's infidelity less the model's, by sweeps on one grid."""
        model = replace(model, scheme="interaction", members=(), costs=())
        larger = replace(larger, scheme="interaction", members=(), costs=())
        steps = self.ranks.broadcast(steps_for(larger, DENSITY_POINTS))
        before = swept_largest(replace(model, steps=steps), self.coefficients, self.ranks)
        after = swept_largest(replace(larger, steps=steps), self.coefficients, self.ranks)
        return self.ranks.broadcast(after - before)

    def _by_sweeps(self, enough: float) -> MoreLevels:
        """Probe each qudit's ladder by itself, and let those grow whose probe changes the states too much."""
        steps = np.array(probes(self.problem))  # (probes, qudits)
        added = np.zeros_like(steps[0])
        model = self.problem
        played = self.played
        while all(can_add(self.problem, added + step) for step in steps):
            final, is_needed = self._probed(model, played, [self._device(added + step) for step in steps])
            if not is_needed.any():
                return MoreLevels(self.ranks.broadcast(final.infidelity), tuple(added.tolist()), True, final)

            # As many levels as the populations ask for, or else as many as were probed.
            asked = np.where(steps > 0, self._levels_asked(model, played), 0)
            grown = added + np.maximum(steps, asked)[is_needed].sum(axis=0)
            if not self._is_within_reach(grown):
                grown = added + steps[is_needed].sum(axis=0)
                if not self._is_within_reach(grown):
                    break
            added = grown
            model = self._larger(added)
            if model.measurement.counter_rotating is not None:  # The pulse takes another way through the new levels.
                correction = find_correction(model, self.coefficients, played.amplitudes, self.goal, self.ranks)
                model = model.ending_with(correction)
            played = self._replay(model)
            if not played.largest <= enough:  # or NaN
                break
        return MoreLevels(played.largest, tuple(added.tolist()), has_converged=False)

    def _levels_asked(self, model: Problem, played: Replay) -> IndexArray:
        """How many more levels each qudit's populations ask for."""
        assert model.device is not None
        playback = played.playback
        populations = np.nan_to_num(playback.populations)
        asked = []
        for index, qudit in enumerate(model.device.qudits):
            occupation = model.device.occupation(index)[playback.levels]
            watched_levels = np.array([qudit.levels - 3, qudit.levels - 1])
            watched = populations @ (occupation[:, None] == watched_levels)  # (E, times, 2)
            if playback.is_cut:
                watched = self.ranks.sum(watched)
            below, top = self.ranks.max(watched.max(axis=(0, 1), initial=0))
            asked.append(levels_asked(below, top, _EMPTY * self.goal, qudit.levels - qudit.essential))
        return np.array(asked)

    def _probed(self, model: Problem, played: Replay, larger: list[Device]) -> tuple[FinalStates, MaskArray]:
        """The states with the changes that all the larger devices make; and which change them too much for that."""
        assert played.final is not None
        assert model.device is not None
        quanta = PROBE_LEVELS + max(qudit.levels - qudit.essential for qudit in model.device.qudits)
        model = model.fixed(self.played.figures)
        with located("with more levels"):
            changes, strays = misfit_changes(model, larger, self.coefficients, played.amplitudes, quanta, self.ranks)
        final = FinalStates(model, played.final).changed(changes.sum(axis=0), strays.sum())

        infidelity = final.infidelity
        squared_changes = (np.square(np.abs(changes)).sum(axis=(1, 2)) + strays) / model.columns
        squared_changes *= model.target.steepness(model.measurement.amplitudes(final.states))
        negligible = _NEGLIGIBLE * math.sqrt(max(infidelity, self.goal))
        if abs(math.sqrt(infidelity) - math.sqrt(self.goal)) < _DOUBT * math.sqrt(squared_changes.sum()):
            negligible *= _CLOSE
        allowed = self.precision * min(negligible, _MOST_NEGLIGIBLE)
        is_negligible = squared_changes * len(larger) <= allowed**2  # which NaN is not
        return final, self.ranks.broadcast(~is_negligible)

    def _device(self, added: IndexArray) -> Device:
        assert self.problem.device is not None
        return self.problem.device.with_levels(added.tolist())

    def _larger(self, added: IndexArray) -> Problem:
        with self.ranks.together(), located("with more levels"):
            return with_levels(self.problem, added.tolist())

    def _replay(self, problem: Problem) -> Replay:
        return replay_like(self.played, problem, self.coefficients, self.ranks)

    def _is_within_reach(self, added: IndexArray) -> bool:
        if added.max() > _MOST_ADDED or not can_add(self.problem, added.tolist()):
            return False
        most_cost = max(_MOST_COST * relative_cost(self.problem), CHEAP_COST)
        return self.ranks.broadcast(relative_cost(self._larger(added)) <= most_cost)
