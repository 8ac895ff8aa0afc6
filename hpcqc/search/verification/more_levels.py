"""What a pulse does when the ladders go on above the model's top levels.

An optimiser can use the top of a cut-off ladder as a mirror. So each qudit in turn gets more levels, and two sweeps on
one grid, which has nearly the same error in both, show what that changes. Where it changes little, the difference is
added to the replay. Elsewhere the levels stay, the larger model is replayed, and the question is asked again.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from hpcqc.model.device.qudits import Device
from hpcqc.problem.dynamics import Replay
from hpcqc.problem.levels import PROBE_LEVELS, Added, can_add, probes, with_levels
from hpcqc.problem.problem import Problem
from hpcqc.runtime.errors import located
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import IndexArray, RealArray
from hpcqc.search.verification.counter_rotating import find_correction
from hpcqc.search.verification.differences import DENSITY_POINTS, FinalStates, misfit_changes, steps_for
from hpcqc.search.verification.replay import replay_like
from hpcqc.simulation.open.lindblad import swept_largest
from hpcqc.simulation.resources.footprint import CHEAP_COST, relative_cost

_DOUBT = 0.25  # of a change of the states: its error on the grid, and what yet more levels would add
# A change is negligible under this share of the misfit, or of the goal's, since its doubt is then a tenth of that.
# It is also taken as linear, which holds only while it is small outright.
_NEGLIGIBLE, _MOST_NEGLIGIBLE = 0.4, 0.02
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
    """Until the peak population is `empty`, if it goes on falling as from two levels `below` to the `top` one.

    A top level that is full says little of what lies above, so they at most double the guard levels.
    """
    if top <= empty:
        return 0
    return guard if top >= below else min(math.ceil(2 * math.log(top / empty) / math.log(below / top)), guard)


@dataclass(frozen=True, eq=False)
class Truncation:
    """Every method is collective."""

    problem: Problem
    coefficients: RealArray
    played: Replay
    ranks: Ranks
    goal: float
    precision: float  # on every tolerance

    def check(self, enough: float) -> MoreLevels:
        if (swept := self.played.swept) is None:
            return self._by_channels(enough) if self.played.final is None else self._by_sweeps(enough)
        loss = self.played.infidelity - swept.infidelity
        found = replace(self, problem=self.problem.swept, played=swept).check(enough - loss)
        if any(found.added):  # The new levels have losses of their own.
            return found._replace(infidelity=self._replay(self._larger(np.array(found.added))).largest)
        return found._replace(infidelity=found.infidelity + loss)

    def _by_channels(self, enough: float) -> MoreLevels:
        """Density matrices have no misfit, so every ladder grows until the figure stands still."""
        step = np.sum(probes(self.problem), axis=0)
        added, figure, change, is_still = 0 * step, self.played.largest, 0.0, False
        while not is_still and math.isfinite(figure) and self._is_within_reach(added + step):
            change = self._channel_change(self._larger(added), self._larger(added + step))
            is_still = abs(change) <= self.precision * _STILL * max(figure + change, self.goal)
            if not is_still:
                added, figure, change = added + step, figure + change, 0.0
                if figure > _HOPELESS * max(enough, self.played.largest):
                    break
        if added.any():
            if figure > enough:
                return MoreLevels(figure, tuple(added.tolist()), False)
            figure = self._replay(self._larger(added)).largest
        is_lost = figure <= self.goal < figure + change
        return MoreLevels(figure + change, tuple((added + is_lost * step).tolist()), is_still)

    def _channel_change(self, model: Problem, larger: Problem) -> float:
        model, larger = (replace(one, scheme="interaction", members=(), costs=()) for one in (model, larger))
        steps = self.ranks.broadcast(steps_for(larger, DENSITY_POINTS))
        before, after = (
            swept_largest(replace(one, steps=steps), self.coefficients, self.ranks) for one in (model, larger)
        )
        return self.ranks.broadcast(after - before)

    def _by_sweeps(self, enough: float) -> MoreLevels:
        steps, model, played = np.array(probes(self.problem)), self.problem, self.played
        added = 0 * steps[0]
        while all(can_add(self.problem, added + step) for step in steps):
            final, is_needed = self._probed(model, played, [self._device(added + step) for step in steps])
            if not is_needed.any():
                return MoreLevels(self.ranks.broadcast(final.infidelity), tuple(added.tolist()), True, final)
            grown = added + is_needed @ np.maximum(steps, (steps > 0) * self._asked(model, played))
            if not self._is_within_reach(grown) and not self._is_within_reach(grown := added + is_needed @ steps):
                break
            added, model = grown, self._larger(grown)
            if model.measurement.counter_rotating is not None:  # The pulse takes another way through the new levels.
                arguments = self.coefficients, played.amplitudes, self.goal, self.ranks
                model = model.ending_with(find_correction(model, *arguments))
            if not (played := self._replay(model)).largest <= enough:
                break
        return MoreLevels(played.largest, tuple(added.tolist()), False)

    def _asked(self, model: Problem, played: Replay) -> IndexArray:
        """How many more levels each qudit's populations ask for."""
        assert model.device is not None
        populations, asked = np.nan_to_num(played.playback.populations), []
        for k, qudit in enumerate(model.device.qudits):
            level = model.device.occupation(k)[played.playback.levels]
            tops = populations @ (level[:, None] == qudit.levels - np.array([3, 1]))
            tops = self.ranks.sum(tops) if played.playback.is_cut else tops
            below, top = self.ranks.max(tops.max(axis=(0, 1), initial=0))
            asked.append(levels_asked(below, top, _EMPTY * self.goal, qudit.levels - qudit.essential))
        return np.array(asked)

    def _probed(self, model: Problem, played: Replay, larger: list[Device]) -> tuple[FinalStates, IndexArray]:
        """The states with the changes that all those devices make; and which of them make too much for that."""
        assert played.final is not None
        assert model.device is not None
        quanta = PROBE_LEVELS + max(one.levels - one.essential for one in model.device.qudits)
        model = model.fixed(self.played.figures)
        with located("with more levels"):
            changes, strays = misfit_changes(model, larger, self.coefficients, played.amplitudes, quanta, self.ranks)
        final = FinalStates(model, played.final).changed(changes.sum(axis=0), strays.sum())

        infidelity, squares = final.infidelity, (np.square(np.abs(changes)).sum(axis=(1, 2)) + strays) / model.columns
        is_close = abs(math.sqrt(infidelity) - math.sqrt(self.goal)) < _DOUBT * math.sqrt(squares.sum())
        allowed = min(_NEGLIGIBLE * math.sqrt(max(infidelity, self.goal)) * _CLOSE**is_close, _MOST_NEGLIGIBLE)
        return final, self.ranks.broadcast(~(squares * len(larger) <= (self.precision * allowed) ** 2) + 0)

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
        most = max(_MOST_COST * relative_cost(self.problem), CHEAP_COST)
        return self.ranks.broadcast(relative_cost(self._larger(added)) <= most)
