"""The interface of every target.

States are amplitudes in the basis and the frame that the job states its target in. There are E of them, on N levels.
U holds the final states as its columns, and V the wanted ones.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from hpcqc.model.device.embedding import Renumbering
from hpcqc.model.operators.decoherence import hermitian_matrices
from hpcqc.model.operators.dyads import Dyads
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import ComplexArray, IndexArray, MaskArray, RealArray


class Match(NamedTuple):
    """How well the final states of some devices suit a target. The infidelity is ‖U‖²/E less the fidelity."""

    fidelities: RealArray  # (members,)
    slopes: ComplexArray  # (members, N, E) the gradient of the fidelities' sum, as ∂/∂Re + i·∂/∂Im
    nearest: ComplexArray  # (members, N, E) the perfect states that Newton steps should head for
    margin: float = 0.0  # what the infidelity gains if it is measured to `nearest`, where nearer perfect states exist


@dataclass(frozen=True, eq=False)
class Target(ABC):
    """What should become of some initial states. A new target needs only `match`.

    The defaults of the other methods are those of a gate, up to one global phase.
    """

    initial: ComplexArray  # (N, E)
    final: ComplexArray  # (N, E) any perfect final states, or zeros if none are known
    reports: ClassVar[tuple[str, ...]] = ()  # the JSON keys of `choices` and `restated`
    # Without them, `Match.nearest` only points downhill, and is no guide for Newton steps or for differences of states.
    knows_perfect_states: ClassVar[bool] = True

    @property
    def columns(self) -> int:
        return int(self.initial.shape[1])

    @abstractmethod
    def match(self, finals: ComplexArray) -> Match:
        """Compare the final states (members, N, E) of some devices with the target."""

    @property
    def can_match(self) -> bool:
        """Whether `match` can be called. It cannot for a user's function, in a job that was read from a file."""
        return True

    def require_match(self) -> None:  # noqa: B027 (few targets have anything to check)
        """Raise an InputError that says what is missing, unless `can_match`."""

    def sharing_failures(self, ranks: Ranks) -> AbstractContextManager[None]:
        """Collective. If `match` can fail, and does so on any rank inside this context, every rank raises."""
        return nullcontext()

    def worst_fidelity(self, final: ComplexArray) -> float | None:
        """The least fidelity of any one of the states (N, E), or None if only their mean has to meet the goal."""
        return None

    def choices(self, final: ComplexArray) -> dict[str, Any]:
        """What the target leaves open and the user has to know, chosen to suit these states (N, E), by JSON key."""
        return {}

    def fixed(self, figures: Mapping[str, Any]) -> "Target":
        """The target with the `choices` among these figures made, as they are on every device but the nominal one."""
        return self

    def restated(self, infidelity: float) -> dict[str, Any]:
        """Further figures that follow from the infidelity, by JSON key."""
        return {}

    def steepness(self, final: ComplexArray) -> float:
        """How many times as fast as a gate's the infidelity grows with the squared change of these states (N, E)."""
        return 1.0

    @property
    def gate_states(self) -> ComplexArray | None:
        """V (N, E), if the fidelity is |tr V†U|²/E², which other programs can be given."""
        return None

    def example_gates(self, essential: IndexArray) -> list[ComplexArray]:
        """Maps among these essential levels, of which each would meet the target. They guide a flux line's start."""
        return [self.final[essential] @ self.initial[essential].conj().T]

    @property
    def support(self) -> MaskArray:
        """The mask (N,) of the levels that `match` reads. In the dressed basis, it gets zeros on all others.

        A target with perfect states on other levels than `final` has to override this.
        """
        return np.asarray(self.initial.any(axis=1) | self.final.any(axis=1))

    def embedded(self, embedding: Renumbering) -> Self:
        """The same target on other levels, such as those of a device with more guard levels."""
        return replace(self, initial=embedding.states(self.initial), final=embedding.states(self.final))

    def stated(self) -> dict[str, Any]:
        """The job keys that have to change with the target, once it is embedded."""
        return {}

    # For Newton steps, which minimise the squared distance to `Match.nearest`.

    def along_geodesics(self) -> Self:
        """The same target, with its distance measured along the unitaries if it can be."""
        return self

    def distance(self, infidelity: float) -> float:
        """‖U − e^{iφ}V‖²/E at the best φ, for states of this infidelity. It tends to the infidelity from above."""
        return 2 * infidelity / (1 + math.sqrt(max(1 - infidelity, 0)))

    @property
    def unobserved_phases(self) -> RealArray:
        """Patterns (k, E) of the states' phases. Any multiple of one changes nothing, on each device alone."""
        return np.ones((1, self.columns))

    def open_directions(self, finals: ComplexArray) -> ComplexArray:
        """The changes (k, members, N, E) of the final states that other `choices` would make up for."""
        return np.zeros((0, *finals.shape), complex)

    @property
    def metric(self) -> ComplexArray | None:
        """M (N, N), if a misfit x counts as x†Mx and not as x†x."""
        return None

    # For a channel ℰ. Over any orthonormal basis of matrices σ (E, E), the fidelity is Σ tr(measure(σ)†·ℰ(σ)).

    def measure(self, matrix: ComplexArray) -> Dyads:
        """The operator (N, N) that ℰ(σ) is measured with, for a Hermitian σ (E, E)."""
        raise NotImplementedError

    @property
    def probe_count(self) -> int:
        """How many matrices σ the sweeps propagate."""
        return self.replayed_count

    def probe(self, number: int) -> tuple[ComplexArray, float]:
        """The Hermitian σ (E, E) of this number among those that the sweeps propagate, and its weight."""
        return hermitian_matrices(self.columns, np.array([number]))[0], 1.0

    @property
    def replayed_count(self) -> int:
        """How many matrices of the Hermitian basis the replay propagates: the E diagonal ones, or all E²."""
        return self.columns

    @property
    def common_measure(self) -> Dyads | None:
        """One operator that every replayed matrix is measured with, in place of its own `measure`."""
        return None

    def channel_fidelities(self, overlaps: RealArray) -> tuple[float, float | None]:
        """The fidelity and the `worst_fidelity`, from the replayed matrices' overlaps with their measures."""
        return float(overlaps.sum()), None
