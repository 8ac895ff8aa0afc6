"""The pulse is sampled, rounded, held and filtered on its way."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from hpcqc.kernels.drive.maps import InstrumentDriveMap
from hpcqc.kernels.drive.quadrature import InstrumentQuadrature
from hpcqc.kernels.replay.drives import ReceivedDrive
from hpcqc.model.pulse.amplitudes import AmplitudeLimits
from hpcqc.model.pulse.channel import Settling
from hpcqc.model.pulse.instrument import Instrument, LineSamples, ReceivedPulse
from hpcqc.model.pulse.peak import Height
from hpcqc.model.pulse.splines import Pulse, PulseBasis, Recording
from hpcqc.problem.problem import Problem
from hpcqc.problem.signal import Signal
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import ComplexArray, IndexArray, RealArray
from hpcqc.simulation.signals.direct import Direct
from hpcqc.simulation.signals.refit import as_splines, least_squares, refit, stretchable

_INTERPOLATING_POINTS_PER_PERIOD = 4  # Held samples have every frequency, so the rest has to be interpolated.
_BYTES_PER_ENTRY = 100  # of the matrix that takes the samples to the grid, while it is made


@dataclass(frozen=True, eq=False)
class Generated(Signal):
    """The drive is what waveform generators make of the pulse, which may be splines or their own samples."""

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
        peaks = np.zeros(self.shape.basis.controls)
        if None in self.instrument.channels:
            peaks = Direct(self.shape, self.oscillators).peaks(coefficients, ranks, height)
        for control, samples in enumerate(self.line_samples(coefficients)):
            if samples is not None:
                peaks[control] = height(control, samples).max()
        return peaks

    def received(self, coefficients: RealArray) -> ReceivedPulse:
        return ReceivedPulse(self.instrument, Pulse(self.shape.basis, coefficients), self.line_samples(coefficients))

    def leftover(self, coefficients: RealArray) -> tuple[RealArray, ComplexArray] | None:
        return self.received(coefficients).leftover()

    def overview(self, coefficients: RealArray, per_period: int, most: int) -> tuple[RealArray, ComplexArray]:
        basis = self.shape.basis
        times = PulseBasis.of_samples(basis.duration, self._most_samples, basis.controls).overview(per_period, most)
        if None in self.instrument.channels:
            times = max(times, basis.overview(per_period, most), key=len)
        return times, self.received(coefficients)(times)

    @property
    def _most_samples(self) -> int:
        return max(channel.count for channel in self.instrument.sampled.values())

    def fitted(self, source: Pulse | Recording) -> RealArray:
        basis = self.shape.basis
        if isinstance(source, Pulse) and source.basis == basis:
            return source.coefficients
        source = stretchable(source, self.shape.smooth_basis, basis.duration / self._most_samples)
        if isinstance(source, Recording):
            return np.concatenate([self._fitted_line(control, source) for control in range(basis.controls)])
        if not basis.is_held:
            return refit(source, basis, self.shape.is_flux)
        stretched = replace(source.basis, duration=basis.duration)
        return basis.to_real(
            np.array(self.instrument.samples(Pulse(stretched, refit(source, stretched, self.shape.is_flux))))
        )

    def _fitted_line(self, control: int, recording: Recording) -> RealArray:
        """The coefficients of one control that come nearest to playing its part of a waveform."""
        basis = self.shape.basis.of_control(control)
        recording = recording._replace(values=recording.values[[control]])
        channel = self.instrument.channels[control]
        if channel is None:
            return as_splines(recording, basis).coefficients
        samples = recording.means(channel.period, channel.count)
        if basis.is_held:
            return basis.to_real(samples)
        times = channel.midpoints[channel.playable]
        return least_squares(basis, times, np.ones(len(times)), samples[:, channel.playable])

    def line_samples(self, coefficients: RealArray) -> LineSamples:
        samples = self.instrument.samples(Pulse(self.shape.basis, coefficients))
        return rounded(
            samples, self.limits, [channel.bits if channel else None for channel in self.instrument.channels]
        )

    @property
    def conjugate(self) -> Self:
        instrument = self.instrument.conjugate
        return self if instrument is self.instrument else replace(self, instrument=instrument)

    @property
    def playable(self) -> slice:
        assert self.instrument.shared is not None
        return self.instrument.shared.playable

    @property
    def most_intervals(self) -> float:
        return np.inf if None in self.instrument.channels else self._most_samples

    @property
    def linear(self) -> Self:
        instrument = self.instrument.unrounded
        return self if instrument is self.instrument else replace(self, instrument=instrument)

    def table_bytes(self, steps: int) -> float:
        """The lines' matrices are made in turn, so the largest counts."""
        basis = self.shape.basis
        entries = []
        for channel, carriers in zip(self.instrument.channels, basis.carrier_counts.tolist(), strict=True):
            if channel is None:
                entries.append(2.0 * steps * 3 * carriers)
                continue
            on_half_steps = 2.0 * steps * sum(len(branch.lags) + 1 for branch in channel.branches)
            settled = 0 if channel.settling == Settling() else basis.splines * carriers  # for the Jacobian
            entries.append(on_half_steps + (16.0 + settled) * channel.count)
        return _BYTES_PER_ENTRY * float(max(entries))

    def caveats(self, coefficients: RealArray) -> Iterator[str]:
        is_clipped = is_cut_off = False
        by_line = self.linear.line_samples(coefficients)
        for control, channel in self.instrument.sampled.items():
            samples = np.array([by_line[control]])
            if self.limits and channel.bits:
                allowed = self.limits.of_controls([control]).nearest(samples)
                is_clipped |= not np.allclose(samples, allowed, rtol=1e-6, atol=0)
            is_cut_off |= bool(np.delete(samples, channel.playable, axis=1).any())
        if is_clipped:
            yield "the pulse passes the limit that the converter's codes span, so rounding also clips it"
        if is_cut_off:
            yield (
                "the pulse leaves no room for the filter's tails or delay, and what falls outside the gate is cut off. "
                "A pulse that is optimised with the filter has that room"
            )


def rounded(samples: LineSamples, limits: AmplitudeLimits | None, bits: Sequence[int | None]) -> LineSamples:
    """Round each line's samples to its converter's codes, if it has so many bits."""
    result = list(samples)
    for control, own_bits in enumerate(bits):
        if limits and own_bits:
            (result[control],) = limits.of_controls([control]).rounded(np.array([samples[control]]), own_bits)
    return result
