"""A later part of the signal's way, which mixes at each moment what the part before it gives."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from hpcqc.kernels.drive.mixing import MixedDriveMap, MixedQuadrature, Route
from hpcqc.kernels.replay.drives import MixedDrive
from hpcqc.model.pulse.instrument import LineSamples
from hpcqc.model.pulse.peak import Height
from hpcqc.model.pulse.splines import Pulse, Recording
from hpcqc.problem.problem import Problem
from hpcqc.problem.signal import Signal
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import ComplexArray, IndexArray, RealArray

_BYTES_PER_STEP = 3 * 32  # for each route: a table, its gradient and a product


@dataclass(frozen=True, eq=False)
class Mixed(Signal):
    """The mixing is given twice, as `routes` for the sweeps and as `mix` for the replay, which checks them."""

    before: Signal

    @cached_property
    def source(self) -> Signal:
        """The part before, with the shape and the oscillators that this one has been given since."""
        return replace(self.before, shape=self.shape, oscillators=self.oscillators)

    @property
    def sources(self) -> list[Signal]:
        """The signals whose drives are mixed, in the order that `routes` and `mix` number them."""
        return [self.source]

    @property
    @abstractmethod
    def routes(self) -> list[Route]:
        """The terms of the mixture, each of which takes one line of one source to one control."""

    @abstractmethod
    def mix(self, times: RealArray, values: list[ComplexArray]) -> ComplexArray:
        """Mix each source's p + iq (..., C) at these times (...). All are in the controls' own rotating frames."""

    def frequencies(self, control: int) -> tuple[float, ...]:
        frequencies = list(self.source.frequencies(control))
        for route in self.routes:
            if route.control == control:
                frequencies += map(route.frequency, self.source.frequencies(route.line))
        return tuple(frequencies)

    def drive_map(self, problem: Problem, steps: range) -> MixedDriveMap:
        return MixedDriveMap([source.drive_map(problem, steps) for source in self.sources], self.routes)

    def quadrature(self, problem: Problem, window: int, windows: int, transposed: IndexArray) -> MixedQuadrature:
        quadratures = [source.quadrature(problem, window, windows, transposed) for source in self.sources]
        return MixedQuadrature(problem, quadratures, self.routes, transposed)

    def drive(self, coefficients: RealArray) -> MixedDrive:
        return MixedDrive([source.drive(coefficients) for source in self.sources], self.mix)

    def received(self, coefficients: RealArray) -> Callable[[ArrayLike], ComplexArray]:
        return _Reception([source.received(coefficients) for source in self.sources], self.mix)

    def overview(self, coefficients: RealArray, per_period: int, most: int) -> tuple[RealArray, ComplexArray]:
        carriers = []
        for control, oscillator in enumerate(self.oscillators):
            carriers.append(tuple(frequency - oscillator for frequency in self.frequencies(control)))
        mixed_times = replace(self.shape.smooth_basis, carriers=tuple(carriers)).overview(per_period, most)
        source_times, _ = self.source.overview(coefficients, per_period, most)
        times = max(mixed_times, source_times, key=len)
        return times, self.received(coefficients)(times)

    def leftover(self, coefficients: RealArray) -> tuple[RealArray, ComplexArray] | None:
        leftovers = [left for source in self.sources if (left := source.leftover(coefficients))]
        if not leftovers:
            return None
        times, _ = leftovers[0]
        return times, self.mix(times, [values.T for _, values in leftovers]).T

    def table_bytes(self, steps: int) -> float:
        source_bytes = sum(source.table_bytes(steps) for source in self.sources)
        if not source_bytes:  # Splines are mixed as weights, with no table on the grid.
            return 0.0
        return source_bytes + _BYTES_PER_STEP * steps * len(self.routes)

    @property
    def linear(self) -> Self:
        return self if self.source.linear is self.source else replace(self, before=self.source.linear)

    # The rest concerns what is played, which no later part changes.

    @property
    def origin(self) -> Signal:
        return self.source.origin

    @property
    def playable(self) -> slice:
        return self.source.playable

    @property
    def most_intervals(self) -> float:
        return self.source.most_intervals

    def quadrature_stride(self, widest: int) -> int:
        return self.source.quadrature_stride(widest)

    def peaks(self, coefficients: RealArray, ranks: Ranks, height: Height) -> RealArray:
        return self.source.peaks(coefficients, ranks, height)

    def fitted(self, source: Pulse | Recording) -> RealArray:
        return self.source.fitted(source)

    def line_samples(self, coefficients: RealArray) -> LineSamples:
        return self.source.line_samples(coefficients)

    def caveats(self, coefficients: RealArray) -> Iterator[str]:
        return self.source.caveats(coefficients)


@dataclass(frozen=True)
class _Reception:
    """The mixed drive as a function of time. A closure would keep a result from being pickled."""

    sources: list[Callable[[ArrayLike], ComplexArray]]
    mix: Callable[[RealArray, list[ComplexArray]], ComplexArray]

    def __call__(self, times: ArrayLike) -> ComplexArray:
        values = [np.moveaxis(source(times), 0, -1) for source in self.sources]
        return np.moveaxis(self.mix(np.asarray(times, float), values), -1, 0)
