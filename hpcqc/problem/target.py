"""What every target answers. Its states are amplitudes in the basis and the frame that the job states it in."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from hpcqc.model.device.embedding import Renumbering
from hpcqc.model.operators.decoherence import hermitian_matrices
from hpcqc.model.operators.dyads import Dyads
from hpcqc.runtime.units import ComplexArray, MaskArray, RealArray


class Match(NamedTuple):
    """How well the final states of some devices suit a target. The infidelity is their norm less the fidelity."""

    fidelities: RealArray  # (members,)
    slopes: ComplexArray  # (members, N, E) of their sum, as ∂/∂Re + i·∂/∂Im
    nearest: ComplexArray  # (members, N, E) the perfect states that Newton steps should head for
    margin: float = 0.0  # what the infidelity gains if it is measured to those, where they are not the very nearest


@dataclass(frozen=True, eq=False)
class Target(ABC):
    """The defaults are those of a gate, up to one global phase."""

    initial: ComplexArray  # (N, E)
    final: ComplexArray  # (N, E) where many are perfect, any of them
    reports: ClassVar[tuple[str, ...]] = ()  # the JSON keys of `choices` and `restated`

    @property
    def columns(self) -> int:
        return len(self.initial.T)

    @abstractmethod
    def match(self, finals: ComplexArray) -> Match:
        """For final states (members, N, E)."""

    def worst_fidelity(self, final: ComplexArray) -> float | None:
        """Of any one state, where that has to meet the goal too."""
        return None

    def choices(self, final: ComplexArray) -> dict[str, Any]:
        """What the target leaves open and the user has to know, at its best for these states (N, E)."""
        return {}

    def fixed(self, figures: Mapping[str, Any]) -> "Target":
        """With those choices made, as they are for every device but the nominal one."""
        return self

    def restated(self, infidelity: float) -> dict[str, Any]:
        """Figures that follow from the infidelity."""
        return {}

    @property
    def gate_states(self) -> ComplexArray | None:
        """The final states, if the fidelity is |tr V†U|²/E² with those, as other programs have it."""
        return None

    @property
    def support(self) -> MaskArray:
        """(N,) the levels whose amplitudes matter."""
        return np.asarray(self.initial.any(axis=1) | self.final.any(axis=1))

    def embedded(self, embedding: Renumbering) -> Self:
        return replace(self, initial=embedding.states(self.initial), final=embedding.states(self.final))

    def stated(self) -> dict[str, Any]:
        """The job keys that have to follow when it is embedded."""
        return {}

    # For Newton steps, which see the squared distance to `Match.nearest`.

    def along_geodesics(self) -> Self:
        """The same target, with a `Match` whose distance runs among the unitaries, if it knows of that."""
        return self

    def distance(self, infidelity: float) -> float:
        """‖U − e^{iφ}V‖²/E at the best φ, which tends to the infidelity from above."""
        return 2 * infidelity / (1 + math.sqrt(max(1 - infidelity, 0)))

    @property
    def unobserved_phases(self) -> RealArray:
        """(k, E) the columns' phases may change by any multiple of a row, on each device alone."""
        return np.ones((1, self.columns))

    def open_directions(self, finals: ComplexArray) -> ComplexArray:
        """(k, members, N, E) the changes of the final states that other `choices` would make up for."""
        return np.zeros((0, *finals.shape), complex)

    @property
    def metric(self) -> ComplexArray | None:
        """(N, N) M, where a misfit x counts as x†Mx and not as x†x."""
        return None

    # For a channel ℰ. Over any orthonormal matrices σ (E, E), the fidelity is Σ tr(measure(σ)†·ℰ(σ)).

    def measure(self, matrix: ComplexArray) -> Dyads:
        """For a Hermitian σ (E, E)."""
        raise NotImplementedError

    @property
    def probe_count(self) -> int:
        """How many σ the sweeps need."""
        return self.replayed_count

    def probe(self, number: int) -> tuple[ComplexArray, float]:
        """One of them, which is Hermitian, and how many times it counts."""
        return hermitian_matrices(self.columns, np.array([number]))[0], 1.0

    @property
    def replayed_count(self) -> int:
        """How many matrices of the Hermitian basis the replay needs: the E diagonal ones, or all."""
        return self.columns

    @property
    def common_measure(self) -> Dyads | None:
        """What all of those are measured with, in place of their own `measure`."""
        return None

    def channel_fidelities(self, overlaps: RealArray) -> tuple[float, float | None]:
        """The fidelity and the `worst_fidelity`, from those matrices' overlaps with their measures."""
        return float(overlaps.sum()), None
