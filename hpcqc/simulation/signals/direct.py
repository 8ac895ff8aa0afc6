"""Splines reach the device as they are."""

from dataclasses import replace

from hpcqc.kernels.drive.maps import SplineDriveMap
from hpcqc.kernels.drive.quadrature import SplineQuadrature
from hpcqc.kernels.replay.drives import SplineDrive
from hpcqc.model.pulse.peak import Height, peak_amplitudes
from hpcqc.model.pulse.splines import Pulse, Recording
from hpcqc.problem.problem import Problem
from hpcqc.problem.signal import Drive, Signal
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import ComplexArray, IndexArray, RealArray
from hpcqc.simulation.signals.refit import as_splines, refit, stretchable

_ORDINARY_STRIDE = 8  # A quadrature's nodes may always lie so many steps apart, if that does not alias.


class Direct(Signal):
    """The drive is the spline pulse itself, with no instrument on its way."""

    @property
    def by_carrier(self) -> "Direct":
        carriers = tuple((carrier,) for carrier in self.spectrum.frequencies.tolist())
        shape = replace(self.shape, basis=replace(self.spectrum, carriers=carriers), listed_lines=())
        return Direct(shape, (0.0,) * len(carriers))

    def drive_map(self, problem: Problem, steps: range) -> SplineDriveMap:
        return SplineDriveMap(self.spectrum)

    def quadrature(self, problem: Problem, window: int, windows: int, transposed: IndexArray) -> SplineQuadrature:
        return SplineQuadrature(problem, window, windows)

    def quadrature_stride(self, widest: int) -> int:
        """Take half the widest stride on a fine grid. Its tight goal needs directions that aliasing would hide."""
        return max(1, min(widest, _ORDINARY_STRIDE), widest // 2)

    def drive(self, coefficients: RealArray) -> Drive:
        return SplineDrive(self.received(coefficients))

    def peaks(self, coefficients: RealArray, ranks: Ranks, height: Height) -> RealArray:
        knots = ranks.share(self.shape.basis.intervals)
        return ranks.max(peak_amplitudes(self.received(coefficients), knots, height))

    def received(self, coefficients: RealArray) -> Pulse:
        return Pulse(self.shape.basis, coefficients)

    def overview(self, coefficients: RealArray, per_period: int, most: int) -> tuple[RealArray, ComplexArray]:
        times = self.shape.basis.overview(per_period, most)
        return times, self.received(coefficients).sample(0.0, times[1], len(times))

    def fitted(self, source: Pulse | Recording) -> RealArray:
        basis = self.shape.basis
        source = stretchable(source, basis, period=0.0)
        if isinstance(source, Pulse):
            return refit(source, basis, self.shape.is_flux)
        return as_splines(source, basis).coefficients
