"""A user's own infidelity f, of the final states on n levels.

The function always sees the same n levels, however many the search or the verdict adds. Where population has left
them, the infidelity is the larger of two figures: f of the amplitudes that remain, and f of those normalised,
plus the mean population that has left. So leakage counts as much as f says, and in full even if f would gain by it.
"""

import math
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from hpcqc.model.device.embedding import Renumbering
from hpcqc.problem.target import Match, Target
from hpcqc.problem.targets.user_function import InfidelityFunction, UserFunction, require_not_negative
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import ComplexArray, IndexArray, MaskArray, RealArray


class _Value(NamedTuple):
    """One evaluation of the function. Both slopes are by the amplitudes that it was shown, before any normalising."""

    infidelity: float
    slope: ComplexArray
    fidelity: float  # as `Match` has it
    fidelity_slope: ComplexArray


@dataclass(frozen=True, eq=False)
class FunctionTarget(Target):
    knows_perfect_states = False
    function: UserFunction
    places: IndexArray  # among the N levels, of those whose amplitudes the function is shown
    sizes: tuple[int, ...]  # each qudit's levels among the function's n; empty for custom matrices

    def match(self, finals: ComplexArray) -> Match:
        fidelities = np.zeros(len(finals))
        slopes = np.zeros(finals.shape, complex)
        nearest = np.zeros(finals.shape, complex)
        for member, final in enumerate(finals):
            shown = final[self.places]
            value = self._value(shown)
            if value is None:
                continue
            fidelities[member] = value.fidelity
            slopes[member, self.places] = value.fidelity_slope
            # The search for the worst device needs a squared distance of E times the infidelity, as for a gate.
            distance = math.sqrt(self.columns * max(value.infidelity, 0.0))
            nearest[member, self.places] = shown - distance * value.slope / (np.linalg.norm(value.slope) or 1.0)
        return Match(fidelities, slopes, nearest)

    @property
    def can_match(self) -> bool:
        return self.function.function is not None

    def require_match(self) -> None:
        self.function.require()

    def sharing_failures(self, ranks: Ranks) -> AbstractContextManager[None]:
        return ranks.together()

    def steepness(self, final: ComplexArray) -> float:
        """For f = s·‖U − V‖²/E, the slope's square is 4·s·f/E. It is never taken to be flatter than a gate's."""
        value = self._value(final[self.places], is_leakage_ignored=True)
        if value is None or value.infidelity <= 0:
            return 1.0
        return max(self.columns * float(np.linalg.norm(value.slope)) ** 2 / (4 * value.infidelity), 1.0)

    @property
    def support(self) -> MaskArray:
        support = np.array(self.initial.any(axis=1))
        support[self.places] = True
        return support

    def embedded(self, embedding: Renumbering) -> Self:
        return replace(super().embedded(embedding), places=embedding.places[self.places])

    def stated(self) -> dict[str, Any]:
        return {"target.function_levels": list(self.sizes)}

    def _value(self, shown: ComplexArray, is_leakage_ignored: bool = False) -> _Value | None:
        """The worse of the two figures, for the amplitudes on `places`. None if a wild trial point has lost a state."""
        populations = np.square(np.abs(shown)).sum(axis=0)
        if not ((populations > 0) & (populations < 2)).all():
            return None
        normalised = self._normalising(np.ones(self.columns, bool), shown, populations)
        require_not_negative(normalised.infidelity)
        has_leaked = populations < 1  # A norm above 1 is only the grid's error.
        if is_leakage_ignored or not has_leaked.any():
            return normalised
        remaining = self._normalising(~has_leaked, shown, populations)
        return min(normalised, remaining, key=lambda value: value.fidelity)

    def _normalising(self, is_normalised: MaskArray, shown: ComplexArray, populations: RealArray) -> _Value:
        """Call the function, with the states of this mask (E,) normalised. What those lack counts beside its value."""
        norms = np.where(is_normalised, np.sqrt(populations), 1.0)
        states = shown / norms
        infidelity, slope = self.function(states)
        along_states = (states.conj() * slope).real.sum(axis=0)
        slope = (slope - np.where(is_normalised, along_states, 0.0) * states) / norms
        fidelity = np.where(is_normalised, populations, 1.0).mean() - infidelity
        fidelity_slope = 2 / self.columns * np.where(is_normalised, shown, 0.0) - slope
        return _Value(infidelity, slope, fidelity, fidelity_slope)


def function_of(target: Target) -> InfidelityFunction | None:
    """The user's function, if the target has one and this process holds it."""
    return target.function.function if isinstance(target, FunctionTarget) else None
