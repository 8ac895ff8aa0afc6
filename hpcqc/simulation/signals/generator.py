"""The pulse is sampled, rounded, held and filtered on its way."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from hpcqc.kernels.drive.maps import InstrumentDriveMap
from hpcqc.kernels.drive.quadrature import InstrumentQuadrature
from hpcqc.kernels.replay.drives import ReceivedDrive
from hpcqc.model.pulse.amplitudes import AmplitudeLimits
from hpcqc.model.pulse.instrument import Instrument, ReceivedPulse
from hpcqc.model.pulse.peak import Height
from hpcqc.model.pulse.splines import Pulse, PulseBasis, Recording
from hpcqc.problem.problem import Problem
from hpcqc.problem.signal import Signal
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import ComplexArray, IndexArray, RealArray
from hpcqc.simulation.signals.refit import least_squares, refit, stretchable

_INTERPOLATING_POINTS_PER_PERIOD = 4  # Held samples have every frequency, so the rest has to be interpolated.
_BYTES_PER_TAP = 100  # of the matrix that takes the samples to the grid, while it is made


@dataclass(frozen=True, eq=False)
class Generated(Signal):
    """The drive is what a waveform generator makes of the pulse, which may be splines or its own samples."""

    instrument: Instrument
    limits: AmplitudeLimits | None  # which the converter's codes span

    def frequencies(self, control: int) -> tuple[float, ...]:
        """Add the oscillator to the carriers, since a held sample stands still in the line's own frame."""
        return *self.spectrum.carriers[control], self.oscillators[control]

    def drive_map(self, problem: Problem, steps: range) -> InstrumentDriveMap:
        return InstrumentDriveMap(problem, self.instrument, steps)

    def quadrature(self, problem: Problem, window: int, windows: int, transposed: IndexArray) -> InstrumentQuadrature:
        return InstrumentQuadrature(problem, self.instrument, window, windows)

    def quadrature_stride(self, widest: int) -> int:
        return max(1, widest // _INTERPOLATING_POINTS_PER_PERIOD)

    def drive(self, coefficients: RealArray) -> ReceivedDrive:
        return ReceivedDrive(self.received(coefficients))

    def peaks(self, coefficients: RealArray, ranks: Ranks, height: Height) -> RealArray:
        return np.array([height(control, row).max() for control, row in enumerate(self.samples(coefficients))])

    def received(self, coefficients: RealArray) -> ReceivedPulse:
        return ReceivedPulse(self.instrument, self.samples(coefficients))

    def overview(self, coefficients: RealArray, per_period: int, most: int) -> tuple[RealArray, ComplexArray]:
        basis = self.shape.basis
        times = PulseBasis.of_samples(basis.duration, self.instrument.count, basis.controls).overview(per_period, most)
        return times, self.received(coefficients)(times)

    def fitted(self, source: Pulse | Recording) -> RealArray:
        basis = self.shape.basis
        if isinstance(source, Pulse) and source.basis == basis:
            return source.coefficients
        source = stretchable(source, self.shape.smooth_basis, self.instrument.period)
        if isinstance(source, Recording):
            return self._fitted_to_samples(source.means(self.instrument.period, self.instrument.count))
        if not basis.is_held:
            return refit(source, basis, self.shape.is_flux)
        stretched = replace(source.basis, duration=basis.duration)
        return basis.to_real(self.instrument.samples(Pulse(stretched, refit(source, stretched, self.shape.is_flux))))

    def _fitted_to_samples(self, samples: ComplexArray) -> RealArray:
        """The coefficients (D,) that come nearest to playing these samples (C, M)."""
        basis = self.shape.basis
        if basis.is_held:
            return basis.to_real(samples)
        times = self.instrument.midpoints[self.playable]
        return least_squares(basis, times, np.ones(len(times)), samples[:, self.playable])

    def samples(self, coefficients: RealArray) -> ComplexArray:
        samples = self.instrument.samples(Pulse(self.shape.basis, coefficients))
        if self.limits and self.instrument.bits:
            return self.limits.rounded(samples, self.instrument.bits)
        return samples

    @property
    def conjugate(self) -> Self:
        instrument = self.instrument.conjugate
        return self if instrument is self.instrument else replace(self, instrument=instrument)

    @property
    def playable(self) -> slice:
        return self.instrument.playable

    @property
    def most_intervals(self) -> float:
        return self.instrument.count

    @property
    def linear(self) -> Self:
        return replace(self, instrument=replace(self.instrument, bits=None)) if self.instrument.bits else self

    def table_bytes(self, steps: int) -> float:
        taps_on_half_steps = 2.0 * steps * (len(self.instrument.lags) + 1)
        return _BYTES_PER_TAP * (taps_on_half_steps + 16.0 * self.instrument.count)

    def caveats(self, coefficients: RealArray) -> Iterator[str]:
        samples = self.linear.samples(coefficients)
        limits = self.limits
        if limits and self.instrument.bits and not np.allclose(samples, limits.nearest(samples), rtol=1e-6, atol=0):
            yield "the pulse passes the limit that the converter's codes span, so rounding also clips it"
        if np.delete(samples, self.playable, axis=1).any():
            yield (
                "the pulse leaves no room for the filter's tails or delay, and what falls outside the gate is cut off. "
                "A pulse that is optimised with the filter has that room"
            )
