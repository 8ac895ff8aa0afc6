"""A pulse in another basis: from splines or from a sampled waveform, to splines or to samples."""

import itertools
from dataclasses import replace

import numpy as np

from hpcqc.model.pulse.splines import Pulse, PulseBasis, Recording
from hpcqc.runtime.units import ComplexArray, IndexArray, MaskArray, RealArray

# Carriers that overlap leave some directions all but free. So a fit takes the least of these ridges, relative to the
# Gram matrix's diagonal, that keeps its weights within twice the waveform's peak.
_RIDGES = 10.0 ** np.arange(-10, 0, 2)


def stretchable(source: Pulse | Recording, basis: PulseBasis, period: float) -> Pulse | Recording:
    """The source in a form from which this basis's duration can be reached.

    Only splines can be stretched, since their carriers have to stay as they are. So a waveform becomes splines like
    these, unless it already lasts as long, to within one of its samples or this period.
    """
    if isinstance(source, Pulse):
        if not source.basis.is_held:
            return source
        source = Recording(source.weights, source.basis.knot_spacing, is_staircase=True)
    if abs(source.duration - basis.duration) < 0.999 * max(source.period, period):
        return source
    return as_splines(source, replace(basis, duration=source.duration))


def as_splines(recording: Recording, basis: PulseBasis) -> Pulse:
    """The pulse in this basis that is nearest to a waveform."""
    times, weights, values = recording.nodes(fastest=np.abs(basis.frequencies).max())
    return Pulse(basis, least_squares(basis, times, weights, values))


def least_squares(basis: PulseBasis, times: RealArray, weights: RealArray, values: ComplexArray) -> RealArray:
    """Fit coefficients (D,) to values (C, times) with these weights. The times ascend, and any after T are ignored.

    SciPy's spline fits know no carriers, so the banded normal equations are put together here.
    """
    from scipy.linalg import solveh_banded

    indices, _ = basis.splines_at(times[times <= basis.duration * (1 + 1e-12)])
    edges = np.searchsorted(indices[0], np.arange(basis.intervals + 1))
    by_interval = [slice(start, stop) for start, stop in itertools.pairwise(edges)]
    fits = []
    for control, carriers in enumerate(basis.carrier_counts):
        # The weights are ordered [spline][carrier], so each interval adds one block on the diagonal.
        gram_bands = np.zeros((3 * carriers, basis.splines * carriers), complex)
        right = np.zeros(basis.splines * carriers, complex)
        rows, columns = np.tril_indices(3 * carriers)
        for knot, within in enumerate(by_interval):
            if within.start == within.stop:
                continue
            _, design = basis.rows(control, times[within])
            weighted = design.conj().T * weights[within]
            gram_bands[rows - columns, knot * carriers + columns] += (weighted @ design)[rows, columns]
            right[knot * carriers : (knot + 3) * carriers] += weighted @ values[control, within]

        for ridge in _RIDGES * gram_bands[0].real.max():
            fit = solveh_banded(np.vstack([gram_bands[0] + ridge, gram_bands[1:]]), right, lower=True)
            if np.abs(fit).max() <= 2 * np.abs(values[control]).max():
                break
        fits.append(fit.reshape(-1, carriers).T)
    return basis.to_real(np.vstack(fits))


def nearest_carriers(carriers: RealArray, frequencies: RealArray, basis: PulseBasis) -> IndexArray:
    """The index of each frequency's nearest carrier, or −1 if the splines could not make up the difference."""
    distances = np.abs(carriers[None, :] - frequencies[:, None])
    return np.where(distances.min(axis=1) < basis.bandwidth, distances.argmin(axis=1), -1)


def refit(pulse: Pulse, basis: PulseBasis, is_flux: MaskArray) -> RealArray:
    """The coefficients (D,) of a spline pulse in other splines of as many controls.

    Each envelope is stretched to their duration with its area kept, and moves to the nearest carrier. One that has no
    carrier near enough is dropped. A flux line, as `is_flux` (C,) marks them, keeps its height instead, since that
    decides which levels meet.
    """
    old = pulse.basis
    if old == basis:
        return pulse.coefficients
    finer = max(old, basis, key=lambda candidate: candidate.splines)
    times = finer.fitting_times()
    times *= basis.duration / (times[0] + times[-1])
    stretch = basis.duration / old.duration
    old_envelopes = pulse.envelopes(times / stretch) / np.where(is_flux[old.owners], 1, stretch)[:, None]
    envelopes = np.zeros((len(basis.frequencies), len(times)), complex)
    for envelope, frequency, control in zip(old_envelopes, old.frequencies, old.owners, strict=True):
        carriers = basis.carrier_slices[control]
        (nearest,) = nearest_carriers(basis.frequencies[carriers], np.array([frequency]), basis)
        if nearest >= 0:
            carrier = carriers.start + nearest
            envelopes[carrier] += envelope * np.exp(1j * (frequency - basis.frequencies[carrier]) * times)
    return basis.fit(times, envelopes)


def retuned(pulse: Pulse, old: PulseBasis, new: PulseBasis) -> Pulse:
    """The pulse with the same envelopes on moved carriers. Each moves as the nearest old one has in the new basis."""
    if not np.array_equal(old.carrier_counts, new.carrier_counts) or old.carriers == new.carriers:
        return pulse
    moved = []
    for carriers, before, after in zip(pulse.basis.carriers, old.carriers, new.carriers, strict=True):
        nearest = np.abs(np.subtract.outer(carriers, before)).argmin(axis=1)
        moved.append(tuple(carrier - before[k] + after[k] for carrier, k in zip(carriers, nearest, strict=True)))
    return Pulse(replace(pulse.basis, carriers=tuple(moved)), pulse.coefficients)
