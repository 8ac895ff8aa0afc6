"""A pulse in another basis: from splines or from a sampled waveform, to splines or to samples."""

import itertools
from dataclasses import replace

import numpy as np

from hpcqc.model.pulse.splines import Pulse, PulseBasis, Recording
from hpcqc.runtime.units import ComplexArray, IndexArray, RealArray

# Carriers that overlap leave some directions all but free. The least ridge that keeps the coefficients sane is taken.
_RIDGES, _SANE = 10.0 ** np.arange(-10, 0, 2), 2.0


def stretchable(source: Pulse | Recording, basis: PulseBasis, period: float) -> Pulse | Recording:
    """Another duration is reached through splines like these, whose carriers stay as they are.

    So a waveform becomes such splines, unless it lasts as long, to within one of its samples or this period.
    """
    if isinstance(source, Pulse):
        if not source.basis.is_held:
            return source
        source = Recording(source.weights, source.basis.knot_spacing, is_staircase=True)
    if abs(source.duration - basis.duration) < 0.999 * max(source.period, period):
        return source
    return as_splines(source, replace(basis, duration=source.duration))


def as_splines(recording: Recording, basis: PulseBasis) -> Pulse:
    return Pulse(basis, least_squares(basis, *recording.nodes(np.abs(basis.frequencies).max())))


def least_squares(basis: PulseBasis, times: RealArray, weights: RealArray, values: ComplexArray) -> RealArray:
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
