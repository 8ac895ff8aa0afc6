"""A pulse in another basis: from splines or from a sampled waveform, to splines or to samples."""

import itertools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpcqc.model.problem import Problem
from hpcqc.model.pulse import Pulse, PulseBasis
from hpcqc.units import ComplexArray, IndexArray, RealArray

# Carriers that overlap leave some directions all but free. The least ridge that keeps the coefficients sane is taken.
_RIDGES, _SANE = 10.0 ** np.arange(-10, 0, 2), 2.0


class Recording(NamedTuple):
    """A waveform at equal spacing from time 0."""

    values: ComplexArray  # (C, n)
    period: float
    is_held: bool  # each value for one period; or else they are points of a smooth curve

    @property
    def duration(self) -> float:
        return float(self.period * (self.values.shape[1] - (not self.is_held)))

    def means(self, period: float, count: int) -> ComplexArray:
        """(C, count) as samples of another period. Beyond its end, the waveform is zero."""
        edges, own = np.arange(count + 1) * period, np.arange(self.values.shape[1] + 1) * self.period
        if not self.is_held:
            return np.array([np.interp(edges[1:] - period / 2, own[:-1], row, right=0) for row in self.values])
        areas = [np.interp(edges, own, np.append(0, row.cumsum())) for row in self.values]
        return np.asarray(np.diff(areas) * (self.period / period), complex)

    def nodes(self, fastest: float) -> tuple[RealArray, RealArray, ComplexArray]:
        """Times, weights and values (C, times) that integrate it against a wave of this frequency."""
        starts = np.arange(self.values.shape[1], dtype=np.float64) * self.period
        if not self.is_held:
            return starts, np.ones(len(starts)), self.values
        places, weights = np.polynomial.legendre.leggauss(min(2 + int(fastest * self.period), 100))
        times = np.add.outer(starts, (places + 1) * self.period / 2).ravel()
        return times, np.tile(weights, len(starts)), np.repeat(self.values, len(places), axis=1)


def in_problem(source: Pulse | Recording, problem: Problem) -> RealArray:
    """(D,) for as many controls. Another duration is reached through splines, whose carriers stay as they are."""
    basis, instrument = problem.basis, problem.instrument
    if isinstance(source, Pulse) and source.basis == basis:
        return source.coefficients
    if isinstance(source, Pulse) and source.basis.is_held:
        source = Recording(source.weights, source.basis.knot_spacing, is_held=True)
    if isinstance(source, Recording):
        if abs(source.duration - basis.duration) >= max(source.period, instrument.period if instrument else 0) * 0.999:
            own = replace(problem.smooth_basis, duration=source.duration)
            source = Pulse(own, _fitted(own, *source.nodes(np.abs(own.frequencies).max())))
        elif instrument is None:
            return _fitted(basis, *source.nodes(np.abs(basis.frequencies).max()))
        else:
            samples, live = source.means(instrument.period, instrument.count), instrument.live
            if basis.is_held:
                return basis.to_real(samples)
            return _fitted(basis, instrument.midpoints[live], np.ones(instrument.count)[live], samples[:, live])
    if instrument is None or not basis.is_held:
        return refit(source, basis)
    stretched = replace(source.basis, duration=basis.duration)
    return basis.to_real(instrument.samples(Pulse(stretched, refit(source, stretched))))


def _fitted(basis: PulseBasis, times: RealArray, weights: RealArray, values: ComplexArray) -> RealArray:
    """(D,) by least squares on ascending times."""
    from scipy.linalg import solveh_banded

    knots = basis.splines_at(times[times <= basis.duration * (1 + 1e-12)])[0][0]
    ends, fits = np.searchsorted(knots, np.arange(basis.intervals + 1)), []
    for control, count in enumerate(basis.carrier_counts):
        bands, right = np.zeros((3 * count, basis.splines * count), complex), np.zeros(basis.splines * count, complex)
        below, column = np.tril_indices(3 * count)
        for knot, part in enumerate(itertools.starmap(slice, itertools.pairwise(ends))):
            if part.start < part.stop:
                rows = basis.rows(control, times[part])[1]
                weighted = rows.conj().T * weights[part]
                bands[below - column, knot * count + column] += (weighted @ rows)[below, column]
                right[knot * count : (knot + 3) * count] += weighted @ values[control, part]
        for ridge in _RIDGES * bands[0].real.max():
            fit = solveh_banded(np.vstack([bands[0] + ridge, bands[1:]]), right, lower=True)
            if np.abs(fit).max() <= _SANE * np.abs(values[control]).max():
                break
        fits.append(fit.reshape(-1, count).T)
    return basis.to_real(np.vstack(fits))


def nearest_carriers(carriers: RealArray, frequencies: RealArray, basis: PulseBasis) -> IndexArray:
    """For each frequency its nearest carrier, or −1 if the splines could not make up the difference."""
    distances = np.abs(carriers[None, :] - frequencies[:, None])
    return np.where(distances.min(axis=1) < basis.bandwidth, distances.argmin(axis=1), -1)


def refit(pulse: Pulse, basis: PulseBasis) -> RealArray:
    """(D,) splines in other splines of as many controls, stretched to their duration with the area kept."""
    old = pulse.basis
    if old == basis:
        return pulse.coefficients
    times = max(old, basis, key=lambda candidate: candidate.splines).fitting_times()
    times *= basis.duration / (times[0] + times[-1])
    stretch = basis.duration / old.duration
    sources = pulse.envelopes(times / stretch) / stretch
    envelopes = np.zeros((len(basis.frequencies), len(times)), complex)
    for source, frequency, control in zip(sources, old.frequencies, old.owners, strict=True):
        own = np.flatnonzero(basis.owners == control)
        (nearest,) = nearest_carriers(basis.frequencies[own], np.array([frequency]), basis)
        if nearest >= 0:
            envelopes[own[nearest]] += source * np.exp(1j * (frequency - basis.frequencies[own[nearest]]) * times)
    return basis.fit(times, envelopes)


def retuned(pulse: Pulse, old: PulseBasis, new: PulseBasis) -> Pulse:
    """The same envelopes, with each carrier moved as the nearest of the old ones has to its place among the new."""
    if not np.array_equal(old.carrier_counts, new.carrier_counts) or old.carriers == new.carriers:
        return pulse
    moved = []
    for own, before, after in zip(pulse.basis.carriers, old.carriers, new.carriers, strict=True):
        nearest = np.abs(np.subtract.outer(own, before)).argmin(axis=1)
        moved.append(tuple(one - before[k] + after[k] for one, k in zip(own, nearest, strict=True)))
    return Pulse(replace(pulse.basis, carriers=tuple(moved)), pulse.coefficients)
