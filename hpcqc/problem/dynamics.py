"""How states move: the sweeps and their adjoint, the replay, what each costs, and how they can be split."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np

from hpcqc.model.device.device import Device
from hpcqc.problem.cost import Cost
from hpcqc.problem.signal import Drive
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import ComplexArray, RealArray, SingleArray

if TYPE_CHECKING:
    from hpcqc.problem.problem import Problem, Scheme


def largest_of(*figures: float | None) -> float:
    """The largest of 0 and of the figures that are not None. It is NaN if any is, where `max` would hide that."""
    present = [figure for figure in figures if figure is not None]
    return float(np.max([0.0, *present]))


class Swept(NamedTuple):
    """The sweeps' outcome. The figures and the gradient are means over the ensemble, and alike on every rank."""

    infidelity: float
    by_member: RealArray  # the infidelities as the checks will see them: with the choices that suit the nominal device
    costs: dict[str, float]  # those that the sweeps give, by name
    gradient: RealArray | None  # (D,) of all those together
    seconds: float  # of the forward sweep
    misfits: ComplexArray | None = None  # (members, N, E) the nearest perfect states less the final ones
    margin: float = 0.0  # that of the target's `Match`
    finals: ComplexArray | None = None  # (members, N, E)
    coefficients: RealArray | None = None  # (D,) where the residuals need a sweep of their own
    gathered: "Callable[[], Swept] | None" = None  # collective: adds misfits and finals that ranks hold by rows


class Sweeps(Protocol):
    def run(self, coefficients: RealArray, with_gradient: bool) -> Swept:
        """Collective. Sweep forwards with these coefficients (D,), and backwards too if the gradient is wanted."""


class Residuals(Protocol):
    """R numbers r whose squares add up to the distance from the target, as far as a step can change that."""

    splines: slice  # those that this rank's window of time reaches, and its share of them

    def jacobian(self, coefficients: RealArray, swept: Swept) -> SingleArray:
        """Collective. This rank's time window's terms (splines, 2F, R) of J, where a step s leaves r − Jᵀs.

        The caller may change it, and it lasts until the next call.
        """

    def of(self, swept: Swept) -> RealArray:
        """The residuals r (R,) of any sweep, in the basis that the last Jacobian has them in."""


class JacobianCost(NamedTuple):
    """What one Jacobian takes, for the whole ensemble."""

    residuals: int  # R
    gradients: float  # so many take as long as its sweeps
    flops: float  # of its matrix products, in single precision
    bytes: float  # on each rank, beside the Jacobian itself
    costates: int  # K, where its sweeps are of states
    futility: str | None = None  # why its steps would gain less than gradients do


class Playback(NamedTuple):
    """What the replay records of this rank's columns."""

    final: ComplexArray  # (columns, N) in the system's frame; of an open system, (columns, N, N)
    times: RealArray  # (samples,)
    populations: RealArray  # (columns, samples, N)
    guard_peaks: RealArray  # (columns, samples) of the total guard population, since the previous sample
    overlaps: RealArray = np.zeros(0)  # of an open system: of each of its matrices with its measure
    levels: slice = slice(None)  # the rows of the final states and the populations that this rank holds

    @property
    def is_cut(self) -> bool:
        """Whether ranks share out the rows. Each then has all the columns."""
        return self.levels != slice(None)


@dataclass(frozen=True, eq=False)
class Replay:
    """The outcome of the independent integration. The figures are the same on every rank."""

    infidelity: float
    worst_state: float | None  # where the target asks for it: the largest infidelity of any one
    guard_population: float
    amplitudes: RealArray  # (C,) the peak of |p| and |q|
    figures: dict[str, Any]  # any more, by their JSON keys
    final: ComplexArray | None  # (N, E), unless they are density matrices
    misfit: ComplexArray  # whose squares add up to about E times the infidelity, and which is smooth in the device
    columns: slice
    playback: Playback
    swept: "Replay | None" = None  # where the sweeps take some losses only to first order: the replay without those

    @property
    def largest(self) -> float:
        """The figure that has to be within the goal."""
        return largest_of(self.infidelity, self.worst_state)


class Dynamics:
    """An equation of motion. The defaults are those of a closed system."""

    splits_time: ClassVar[bool] = True  # whether ranks can share out the time of a sweep

    def sweeps(self, ensemble: "list[Problem]", layout: tuple[int, ...], ranks: Ranks) -> Sweeps:
        """Collective. Prepare the sweeps. The layout counts the parts of the members, time, columns and rows."""
        raise NotImplementedError

    def residuals(self, ensemble: "list[Problem]", ranks: Ranks, is_whole: bool) -> Residuals:
        """Collective. Prepare the residuals for Newton steps; or for a Hessian, with the whole of the curvature."""
        raise NotImplementedError

    def jacobian_cost(self, problem: "Problem", is_whole: bool = False) -> JacobianCost:
        """What one Jacobian of those residuals takes."""
        raise NotImplementedError

    def replay(self, problem: "Problem", drive: Drive, peaks: RealArray, ranks: Ranks) -> Replay:
        """Collective. Integrate the nominal device anew under this drive, whose amplitudes have these peaks (C,)."""
        raise NotImplementedError

    @property
    def swept(self) -> "Dynamics":
        """The dynamics that the sweeps solve, which may leave some losses out."""
        return self

    @property
    def costs(self) -> tuple[Cost, ...]:
        """The costs that stand in for the losses that the sweeps leave out."""
        return ()

    @property
    def exact(self) -> "Dynamics | None":
        """The dynamics with no loss left out, for a search to go on with if those costs mislead it."""
        return None

    def on(self, device: Device) -> Self:
        """The same dynamics on another model of the device."""
        return self

    def by_cause(self, device: Device) -> "dict[str, Dynamics]":
        """The dynamics with each kind of loss alone, by the JSON key of its infidelity."""
        return {}

    def stated(self) -> dict[str, Any]:
        """The job keys that choose it."""
        return {}

    @property
    def fastest_decay(self) -> float:
        """The fastest rate of loss, in 1/ns, which the grid has to follow."""
        return 0.0

    def default_scheme(self, problem: "Problem") -> "Scheme":
        return "interaction"

    def fewest_steps(self, problem: "Problem", radius: float) -> float:
        """The fewest steps that keep the scheme stable, where ‖H‖ is at most this radius."""
        raise NotImplementedError

    def swept_columns(self, problem: "Problem") -> int:
        """How many states or density matrices the sweeps take, each on its own."""
        return problem.columns

    def column_width(self, problem: "Problem") -> int:
        """How many state vectors take as much work in a step as one swept column does."""
        return 1

    def replay_flops(self, problem: "Problem") -> float:
        """The operations in all the passes of one replay, beside those of the closed system."""
        return 0.0

    def replay_gain(self, problem: "Problem", ranks: int) -> float:
        """How many times as fast as one rank so many do the work that `replay_flops` counts."""
        return 1.0

    def bytes(self, problem: "Problem", ranks: int = 1) -> float:
        """The memory on each of so many ranks, beside that of the closed system."""
        return 0.0

    def layout(self, problem: "Problem", ranks: int) -> tuple[int, ...] | None:
        """The best layout for a gradient on at most so many ranks; or None if that of state vectors serves."""
        return None

    def gain(self, problem: "Problem", layout: tuple[int, ...]) -> float | None:
        """How many times as fast as on one rank a gradient is in this layout; or None if as for state vectors."""
        return None
