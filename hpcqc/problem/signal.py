"""The linear map from the unknowns to the drive: a shape, its way to the device, and the local oscillators."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hpcqc.model.pulse.instrument import LineSamples
from hpcqc.model.pulse.line_shape import LineShape
from hpcqc.model.pulse.peak import Height
from hpcqc.model.pulse.splines import Pulse, PulseBasis, Recording
from hpcqc.problem.constraints.damped import LimitedSteps, Linearized
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import ComplexArray, IndexArray, MaskArray, RealArray

if TYPE_CHECKING:
    from hpcqc.problem.problem import Problem


class DriveMap(Protocol):
    """The map from the coefficients to the table that the sweeps' kernels read."""

    basis: PulseBasis  # the waves that the kernels multiply the table by
    is_tabulated: bool  # whether it holds values on the half steps, and not the weights of splines

    def table(self, coefficients: RealArray) -> RealArray:
        """The table for these coefficients (D,)."""

    def gradient(self, by_table: RealArray) -> RealArray:
        """The gradient (D,) by the coefficients, from that by the table that was made last."""


class Quadrature(Protocol):
    """One time window's part of the Jacobian's integrals ∫ ∂(p + iq)/∂α · seen(t) dt.

    seen(t) (R,) is the derivative of the residuals by a control's p + iq at that time.
    """

    steps: IndexArray  # the step of each of its nodes
    earliest: int  # the step of the first; where it has none, the last step
    splines: slice  # those that its nodes reach

    def add(self, control: int, nodes: slice, seen: NDArray[np.complex64], sums: NDArray[np.complex64]) -> None:
        """Add what one control sees at these nodes (nodes, R) to the sums (splines, F, R)."""


class Chunk(NamedTuple):
    """The drive on some consecutive steps of the replay, which are all equally long."""

    first: int  # the number of its first step
    start: float  # the time at which that begins, in ns
    step: float  # the length of each, in ns
    values: ComplexArray  # (steps, 3, C) p + iq at the start, middle and end of each step

    @property
    def times(self) -> RealArray:
        """The times (steps, 3) of the values."""
        return np.asarray(self.start + self.step * np.add.outer(np.arange(len(self.values)), [0, 0.5, 1]))


class Drive(Protocol):
    """The drive as the replay reads it. It is smooth on each of some equal pieces, and no step straddles two."""

    @property
    def pieces(self) -> int:
        """The number of pieces from 0 to T."""

    def chunks(self, steps_per_piece: int, pieces: slice) -> Iterator[Chunk]:
        """Yield chunks that cover at least these pieces, in the order of time."""


class Limiter:
    """Keeps the amplitude limits, by a penalty for the optimiser and a last repair. The base class has none."""

    def penalty(self, coefficients: RealArray, threshold: float) -> tuple[float, RealArray]:
        """This rank's part of the mean square excess over this share of the limits, and of its gradient (D,)."""
        return 0.0, np.zeros_like(coefficients)

    def within(self, coefficients: RealArray) -> tuple[RealArray, float]:
        """Collective. Coefficients (D,) that keep the limits; and the largest share of a limit before that repair."""
        return coefficients, 0.0


@dataclass(frozen=True, eq=False)
class Shape(ABC):
    """What the coefficients are, splines' weights or samples, and how their limits are kept."""

    basis: PulseBasis  # of all lines
    listed_lines: tuple[LineShape, ...] = field(default=(), kw_only=True)

    @property
    def lines(self) -> tuple[LineShape, ...]:
        """What each of the C lines may play of the basis. Unless they are listed, that is all of it."""
        return self.listed_lines or (LineShape(),) * self.basis.controls

    @property
    def has_zero_ends(self) -> MaskArray:
        """Whether (C,) each line's pulse has to begin and end at 0."""
        return np.array([line.zero_ends for line in self.lines])

    @property
    def is_flux(self) -> MaskArray:
        """Whether (C,) each line is in flux quanta."""
        return np.array([line.is_flux for line in self.lines])

    @property
    def smooth_basis(self) -> PulseBasis:
        """Splines with carriers, which say where in frequency the pulse's work is done."""
        return self.basis

    def own_weights(self, weights: RealArray) -> RealArray | float:
        """Turn weights (F,) on the smooth basis's carriers into weights on the coefficients; 0 if they mean nothing."""
        return weights

    @abstractmethod
    def bounds(self, problem: "Problem") -> RealArray:
        """The least and the most (2, C, splines) that each control's coefficients may be."""

    @abstractmethod
    def limiter(self, problem: "Problem", ranks: Ranks) -> Limiter:
        """What keeps the amplitude limits while an optimiser descends."""

    @abstractmethod
    def limited_steps(self, problem: "Problem", linearized: Linearized) -> LimitedSteps:
        """What keeps all the limits in a Newton step."""

    @abstractmethod
    def roughness(self, weights: tuple[float, float]) -> Callable[[ComplexArray], ComplexArray]:
        """The operator P on weights α (F, splines) such that ᾱ·Pα is the mean of w₁·|(p + iq)'|² + w₂·|(p + iq)''|²."""


@dataclass(frozen=True, eq=False)
class Signal(ABC):
    """The way from the coefficients (D,) to the drive that the device feels. Signals may be chained."""

    shape: Shape
    oscillators: tuple[float, ...]  # control c enters H as (p + iq)·e^{i·oscillators[c]·t}, in the system's frame

    @cached_property
    def spectrum(self) -> PulseBasis:
        """The smooth basis as it enters H."""
        basis = self.shape.smooth_basis
        pairs = zip(basis.carriers, self.oscillators, strict=True)
        shifted = [tuple(carrier + oscillator for carrier in carriers) for carriers, oscillator in pairs]
        return replace(basis, carriers=tuple(shifted))

    def frequencies(self, control: int) -> tuple[float, ...]:
        """The frequencies in a control's drive that a grid has to follow, in the system's frame."""
        return self.spectrum.carriers[control]

    @property
    def by_carrier(self) -> "Signal | None":
        """The same drive, with each carrier as a control of its own; unless something on its way mixes them."""
        return None

    @abstractmethod
    def drive_map(self, problem: "Problem", steps: range) -> DriveMap:
        """The drive on these steps of the problem's grid, for the sweeps."""

    @abstractmethod
    def quadrature(self, problem: "Problem", window: int, windows: int, transposed: IndexArray) -> Quadrature:
        """The Jacobian's quadrature on one of so many time windows.

        The residuals are the R entries of a matrix, whose transpose has them in the order `transposed`.
        """

    @abstractmethod
    def quadrature_stride(self, widest: int) -> int:
        """The steps between the quadrature's nodes, given the most that would avoid aliasing."""

    @abstractmethod
    def drive(self, coefficients: RealArray) -> Drive:
        """The drive that these coefficients make, for the replay."""

    @abstractmethod
    def peaks(self, coefficients: RealArray, ranks: Ranks, height: Height) -> RealArray:
        """Collective. An upper bound (C,) on the height of what each line plays, which the limits apply to."""

    @abstractmethod
    def received(self, coefficients: RealArray) -> Callable[[ArrayLike], ComplexArray]:
        """The function from times to the p + iq (C, times) at the device."""

    @abstractmethod
    def overview(self, coefficients: RealArray, per_period: int, most: int) -> tuple[RealArray, ComplexArray]:
        """Uniform times from 0 to T, in `most` intervals at most, and the p + iq (C, times) at the device then."""

    @abstractmethod
    def fitted(self, source: Pulse | Recording) -> RealArray:
        """The coefficients (D,) that come nearest to a pulse of as many controls, of any shape and duration."""

    def line_samples(self, coefficients: RealArray) -> LineSamples:
        """The samples that a generator is to play on each line, or None for a line that has no generator."""
        return [None] * self.shape.basis.controls

    def samples(self, coefficients: RealArray) -> ComplexArray | None:
        """Those samples as one array (C, M), if all lines have them at one rate."""
        by_line = self.line_samples(coefficients)
        counts = {0 if samples is None else len(samples) for samples in by_line}
        return np.array(by_line) if len(counts) == 1 and 0 not in counts else None

    def leftover(self, coefficients: RealArray) -> tuple[RealArray, ComplexArray] | None:
        """Times after T, and the p + iq (C, times) that still reaches the device then; or None if nothing does."""
        return None

    @property
    def origin(self) -> "Signal":
        """The first signal of the chain, which makes the pulse."""
        return self

    @property
    def conjugate(self) -> Self:
        """The signal that takes conjugated pulses to the conjugate of this one's drive."""
        return self

    @property
    def silent(self) -> tuple[int, ...]:
        """The controls whose own line plays nothing, though they receive from others."""
        return ()

    @property
    def playable(self) -> slice:
        """The samples that may be nonzero, where all lines have one rate."""
        return slice(None)

    @property
    def most_intervals(self) -> float:
        """The number of knot intervals beyond which more splines make no other drive."""
        return np.inf

    @property
    def linear(self) -> Self:
        """The signal without any rounding, as the sweeps have it."""
        return self

    def table_bytes(self, steps: int) -> float:
        """The memory that the drive map takes on a grid of so many steps."""
        return 0.0

    def caveats(self, coefficients: RealArray) -> Iterator[str]:
        """Yield warnings about what this signal does to a pulse that was not made for it."""
        yield from ()
