"""The linear map from the unknowns to the drive: a shape, its way to the device, and the local oscillators."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Protocol, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from hpcqc.model.pulse.line_shape import LineShape
from hpcqc.model.pulse.peak import Height
from hpcqc.model.pulse.splines import Pulse, PulseBasis, Recording
from hpcqc.problem.constraints.damped import LimitedSteps, Linearized
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import ComplexArray, IndexArray, MaskArray, RealArray

if TYPE_CHECKING:
    from hpcqc.problem.problem import Problem


class DriveMap(Protocol):
    """For the sweeps."""

    basis: PulseBasis  # the waves that the kernels multiply the table by
    is_tabulated: bool  # whether it holds values on the half steps, and not the weights of splines

    def table(self, coefficients: RealArray) -> RealArray: ...

    def gradient(self, by_table: RealArray) -> RealArray:
        """The transpose."""


class Quadrature(Protocol):
    """For the Jacobian: ∫ ∂(p + iq)/∂α · seen(t) dt, over a share of its nodes, which is a window of time."""

    steps: IndexArray  # of its nodes
    earliest: int  # the step of the first; where it has none, the last step
    splines: slice  # those that they reach

    def add(self, control: int, nodes: slice, seen: NDArray[np.complex64], sums: NDArray[np.complex64]) -> None:
        """Add what one control sees at these nodes (nodes, R) to the sums (splines, F, R)."""


class Chunk(NamedTuple):
    first: int  # the number of its first step
    start: float
    step: float
    values: ComplexArray  # (steps, 3, C) p + iq at the start, middle and end of each step

    @property
    def times(self) -> RealArray:
        """(steps, 3) of the values."""
        return np.asarray(self.start + self.step * np.add.outer(np.arange(len(self.values)), [0, 0.5, 1]))


class Drive(Protocol):
    """For the replay. It is smooth on each of its equal pieces, and steps never straddle two."""

    @property
    def pieces(self) -> int: ...

    def chunks(self, steps_per_piece: int, pieces: slice) -> Iterator[Chunk]:
        """At least these pieces."""


class Limiter:
    """Keeps the amplitude limits, by a penalty for the optimiser and a last repair. This one is for none."""

    def penalty(self, coefficients: RealArray, threshold: float) -> tuple[float, RealArray]:
        """This rank's part of the mean square by which the pulse passes this share of them, and of its gradient."""
        return 0.0, np.zeros_like(coefficients)

    def within(self, coefficients: RealArray) -> tuple[RealArray, float]:
        """Collective. Coefficients that keep them; and the largest share of one before."""
        return coefficients, 0.0


@dataclass(frozen=True, eq=False)
class Shape(ABC):
    """What the coefficients are."""

    basis: PulseBasis  # of all lines
    listed_lines: tuple[LineShape, ...] = field(default=(), kw_only=True)

    @property
    def lines(self) -> tuple[LineShape, ...]:
        """(C,) what each line may play of the basis. Unless they are listed, that is all of it."""
        return self.listed_lines or (LineShape(),) * self.basis.controls

    @property
    def has_zero_ends(self) -> MaskArray:
        """(C,)"""
        return np.array([line.zero_ends for line in self.lines])

    @property
    def smooth_basis(self) -> PulseBasis:
        """Splines with carriers, which say where in frequency the pulse's work is done."""
        return self.basis

    def own_weights(self, weights: RealArray) -> RealArray | float:
        """Weights (F,) on the carriers of the smooth basis, as far as they mean anything for the unknowns."""
        return weights

    @abstractmethod
    def bounds(self, problem: "Problem") -> RealArray:
        """(2, C, splines) the least and the most of each coefficient."""

    @abstractmethod
    def limiter(self, problem: "Problem", ranks: Ranks) -> Limiter: ...

    @abstractmethod
    def limited_steps(self, problem: "Problem", linearized: Linearized) -> LimitedSteps: ...

    @abstractmethod
    def roughness(self, weights: tuple[float, float]) -> Callable[[ComplexArray], ComplexArray]:
        """P, on weights (F, splines), such that ᾱ·Pα is the mean of w₁·|(p + iq)'|² + w₂·|(p + iq)''|²."""


@dataclass(frozen=True, eq=False)
class Signal(ABC):
    shape: Shape
    oscillators: tuple[float, ...]  # control c enters H as (p + iq)·e^{i·oscillators[c]·t}, in the system's frame

    @cached_property
    def spectrum(self) -> PulseBasis:
        """The smooth basis as it enters H."""
        basis = self.shape.smooth_basis
        pairs = zip(basis.carriers, self.oscillators, strict=True)
        return replace(basis, carriers=tuple(tuple(own + shift for own in listed) for listed, shift in pairs))

    def frequencies(self, control: int) -> tuple[float, ...]:
        """Those that a grid has to follow."""
        return self.spectrum.carriers[control]

    @property
    def by_carrier(self) -> "Signal | None":
        """The same drive, with each carrier as a control of its own; unless something on its way mixes them."""
        return None

    @abstractmethod
    def drive_map(self, problem: "Problem", steps: range) -> DriveMap: ...

    @abstractmethod
    def quadrature(self, problem: "Problem", window: int, windows: int, transposed: IndexArray) -> Quadrature:
        """For the R entries of a matrix, whose transpose has them in this order."""

    @abstractmethod
    def quadrature_stride(self, widest: int) -> int:
        """The steps between its nodes, given the most that would avoid aliasing."""

    @abstractmethod
    def drive(self, coefficients: RealArray) -> Drive: ...

    @abstractmethod
    def peaks(self, coefficients: RealArray, ranks: Ranks, height: Height) -> RealArray:
        """Collective. (C,) a bound on the height of what the limits apply to."""

    @abstractmethod
    def received(self, coefficients: RealArray) -> Callable[[ArrayLike], ComplexArray]:
        """From times to the p + iq (C, times) at the device."""

    @abstractmethod
    def overview(self, coefficients: RealArray, per_period: int, most: int) -> tuple[RealArray, ComplexArray]:
        """Uniform times from 0 to T, and what is received then."""

    @abstractmethod
    def fitted(self, source: Pulse | Recording) -> RealArray:
        """(D,) for a pulse of as many controls, of any shape and duration."""

    def samples(self, coefficients: RealArray) -> ComplexArray | None:
        """(C, M) what a generator is to play, if one is part of it."""
        return None

    @property
    def origin(self) -> "Signal":
        """The first of the chain, which makes the pulse."""
        return self

    @property
    def conjugate(self) -> Self:
        """The one that takes conjugated pulses to the conjugate of its drive."""
        return self

    @property
    def silent(self) -> tuple[int, ...]:
        """The controls whose own line plays nothing, though they receive from others."""
        return ()

    @property
    def playable(self) -> slice:
        """The samples that may be nonzero."""
        return slice(None)

    @property
    def most_intervals(self) -> float:
        """Between knots, beyond which more splines make no other drive."""
        return np.inf

    @property
    def linear(self) -> Self:
        """Without any rounding, as the sweeps have it."""
        return self

    def table_bytes(self, steps: int) -> float:
        return 0.0

    def caveats(self, coefficients: RealArray) -> Iterator[str]:
        """Of a pulse that was not made for it."""
        yield from ()
