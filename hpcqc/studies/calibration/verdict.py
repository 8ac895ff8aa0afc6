"""Turns the maxima of the likelihood into a `Fit`: the values, their error bars, and every reason to doubt them."""

import itertools
import logging
import math
from collections.abc import Iterator, Sequence

import numpy as np

from hpcqc.job.build.calibration import Calibration
from hpcqc.job.fit import Fit
from hpcqc.model.device.parameters import Parameter
from hpcqc.runtime.units import MaskArray, RealArray
from hpcqc.studies.calibration.experiment import Measurements
from hpcqc.studies.calibration.likelihood import PRIOR_PRECISION, Estimate, Likelihood, find_maxima, scatter
from hpcqc.studies.calibration.simulator import Simulator, fisher_information

_log = logging.getLogger(__name__)

ERROR_BARS = 3.0  # The new pulse has to hold over so many standard deviations.
VAGUE_ERROR = 0.25  # of a range. With a larger error, the counts have said little.
_SIGNIFICANCE = 1e-4  # A χ² that is rarer than this is not put down to chance.
_DECISIVE_MISFIT = 16.0  # A difference of four standard deviations.


def fit_counts(simulator: Simulator, measured: Measurements, calibration: Calibration, has_q: bool) -> Fit:
    """Fit the counts, with both signs of q if some line has one, and judge the fit."""
    unknowns = len(calibration.unknowns)
    as_given = _search(simulator, measured, unknowns, is_q_negated=False, misfit_to_beat=math.inf)
    negated = []
    if has_q:
        negated = _search(simulator, measured, unknowns, is_q_negated=True, misfit_to_beat=as_given[0].misfit)
    is_q_negated = bool(negated) and _shows_other_sign(measured, as_given[0], negated[0])
    best, *rivals = negated if is_q_negated else as_given

    covariance = _covariance(simulator, measured, calibration, best, is_q_negated)
    errors = np.sqrt(covariance.diagonal())
    is_vague = calibration.is_sought & (best.errors > VAGUE_ERROR)
    reaches_edge = np.abs(best.offsets) + np.minimum(errors, VAGUE_ERROR) >= 1

    doubts = []
    if is_q_negated:
        doubts.append(
            "The counts are those of the other sign of q, and the fit is for that. The laboratory drive has to be "
            "2p·cos(ωt) − 2q·sin(ωt): negate q in the generator, for these waveforms and for the pulse, "
            "and measure again."
        )
    doubts += _doubt_edges(calibration, best, calibration.is_sought & ~is_vague & reaches_edge)
    doubts += _doubt_assumed_values(simulator, measured, calibration, best, is_q_negated)
    doubts += _doubt_model(measured, calibration, best)
    if negated and not is_q_negated:
        doubts += _doubt_sign(measured, best, negated[0])
    if is_vague.any():
        doubts.append(_vagueness(calibration, is_vague))
    elif rivals and _explains(best, measured):
        doubts += _doubt_uniqueness(calibration, best, rivals[0])

    margins = np.zeros(unknowns)
    if not doubts:
        margins = np.minimum(ERROR_BARS * errors, 1 + np.abs(best.offsets))
    # From the K shares of the ranges to all P parameters in their keys' units, with zeros for those without a range.
    sizes = np.array([parameter.size for parameter in calibration.parameters])
    to_units = np.diag(sizes)[:, sizes != 0]
    chi2, degrees = _chi2_and_degrees(measured, best)
    return Fit(
        keys=tuple(parameter.key for parameter in calibration.parameters),
        values=to_units @ best.offsets,
        covariance=to_units @ covariance @ to_units.T,
        margins=to_units @ margins,
        chi2=chi2,
        degrees=degrees,
        doubts=tuple(doubts),
        waveforms=tuple(experiment.waveform for experiment in measured.experiments),
        repeats=np.array([experiment.repeats for experiment in measured.experiments]),
        durations_ns=measured.durations_ns,
        counts=measured.counts,
        probabilities=best.probabilities,
    )


def unknown_names(calibration: Calibration) -> list[str]:
    """Return the name that messages give to each unknown."""
    return [_name(unknown, calibration.parameters) for unknown in calibration.unknowns]


def _name(parameter: Parameter, among: Sequence[Parameter]) -> str:
    """Return the parameter's key, with its number if that key has several."""
    if any(other.number > 0 for other in among if other.key == parameter.key):
        return f"{parameter.key}[{parameter.number}]"
    return parameter.key


def _search(
    simulator: Simulator, measured: Measurements, unknowns: int, is_q_negated: bool, misfit_to_beat: float
) -> list[Estimate]:
    """Find the maxima for one sign of q. If they leave the counts unexplained, try harder before blaming the model."""
    counts = measured.counts
    durations = measured.durations_ns
    first = find_maxima(simulator, counts, durations, unknowns, is_q_negated, misfit_to_beat)
    if not first or first[0].misfit > misfit_to_beat or _explains(first[0], measured):
        return first
    second = find_maxima(simulator, counts, durations, unknowns, is_q_negated, first[0].misfit, effort=2)
    if second and second[0].misfit < first[0].misfit:
        return second
    return first


def _shows_other_sign(measured: Measurements, as_given: Estimate, negated: Estimate) -> bool:
    """Tell whether the counts were taken with −q for q. Warn if they cannot tell the two signs apart."""
    if abs(negated.misfit - as_given.misfit) <= _DECISIVE_MISFIT and _explains(as_given, measured):
        _log.warning(
            "these counts fit as well with the other sign of q, so they do not check it. Check your mixer's yourself"
        )
    # Unless it explains the counts, the other sign may only be making up for some of what the model lacks.
    return negated.misfit < as_given.misfit - _DECISIVE_MISFIT and _explains(negated, measured)


def _chi2_and_degrees(measured: Measurements, estimate: Estimate) -> tuple[float, int]:
    chi2, degrees = scatter(measured.counts, estimate.probabilities)
    return float(chi2.sum()), max(round(degrees.sum()) - len(estimate.offsets), 0)


def _explains(estimate: Estimate, measured: Measurements) -> bool:
    """Tell whether the estimate passes the χ² test. It cannot without a degree of freedom."""
    from scipy.special import chdtrc

    chi2, degrees = _chi2_and_degrees(measured, estimate)
    return degrees > 0 and bool(chdtrc(degrees, chi2) >= _SIGNIFICANCE)


def _covariance(
    simulator: Simulator, measured: Measurements, calibration: Calibration, best: Estimate, is_q_negated: bool
) -> RealArray:
    """Return the covariance (K, K) of the offsets, widened where the likelihood's curvature promises too much."""
    covariance = np.linalg.inv(best.precision)
    chi2, degrees = _chi2_and_degrees(measured, best)
    if 0 < degrees < chi2:  # Counts that scatter more than their shots explain say that much less.
        covariance *= chi2 / degrees

    # Repeats can resonate with a guard level. That makes narrow dips in a flat misfit, whose width is no error bar.
    everything = np.ones(len(measured.counts), bool)
    likelihood = Likelihood(simulator, measured.counts, everything, is_q_negated, is_exact=True)
    for k in np.flatnonzero(~calibration.is_sought).tolist():
        covariance[k, k] = max(covariance[k, k], (_farthest_as_good(likelihood, best, k) / 2) ** 2)
    return np.asarray(covariance)


def _farthest_as_good(likelihood: Likelihood, best: Estimate, unknown: int) -> float:
    """Scan one unknown's range, and return how far from the best value another one fits about as well."""
    values = np.linspace(-1, 1, 9)
    devices = np.tile(best.offsets, (len(values), 1))
    devices[:, unknown] = values
    is_as_good = likelihood.misfits(devices) < best.misfit + _DECISIVE_MISFIT
    return float(np.abs(values[is_as_good] - best.offsets[unknown]).max(initial=0))


def _doubt_edges(calibration: Calibration, best: Estimate, is_at_edge: MaskArray) -> Iterator[str]:
    names = unknown_names(calibration)
    for k in np.flatnonzero(is_at_edge).tolist():
        unknown = calibration.unknowns[k]
        yield (
            f"{names[k]} is at the edge of its range, at {best.offsets[k] * unknown.size:+.4g}, and the device may lie "
            f"beyond. Widen calibrate.{unknown.key}, and calibrate again with these counts."
        )


def _doubt_assumed_values(
    simulator: Simulator, measured: Measurements, calibration: Calibration, best: Estimate, is_q_negated: bool
) -> Iterator[str]:
    """Apply Rao's score test to each value that the job takes as exact. It sees an error long before χ² does."""
    assumed = calibration.assumed
    if not assumed:
        return
    floor = 1e-3  # A few counts of a rarer state prove nothing.
    counts = measured.counts
    shots = counts.sum(axis=1)
    offsets = np.pad(best.offsets, (0, len(assumed)))
    probabilities, slopes = simulator.with_slopes(offsets, np.ones(len(counts), bool), is_q_negated)
    gradient = np.tensordot(slopes, (counts - shots[:, None] * probabilities) / (probabilities + floor), 2)
    information = np.tensordot(shots, fisher_information(probabilities, slopes, floor), 1)
    precision = information + PRIOR_PRECISION * np.eye(len(offsets))

    # If one assumed value were fitted too: where it would go, and by how much that would lower χ².
    unknowns = len(best.offsets)
    shifts = np.empty(len(assumed))
    gains = np.empty(len(assumed))
    for number in range(len(assumed)):
        free = [*range(unknowns), unknowns + number]
        covariances = np.linalg.inv(precision[np.ix_(free, free)])[-1]
        shifts[number] = covariances @ gradient[free]
        gains[number] = shifts[number] ** 2 / covariances[-1]

    worst = int(gains.argmax())
    chi2, degrees = _chi2_and_degrees(measured, best)
    # Unless it accounts for half of the excess in χ², something else is the matter.
    if gains[worst] > max(_DECISIVE_MISFIT, (chi2 - degrees) / 2):
        parameter = assumed[worst]
        yield (
            f"The job takes {_name(parameter, assumed + calibration.parameters)} as exact, and the counts put it off "
            f"by about {shifts[worst] * parameter.size:+.2g}. Give calibrate.{parameter.key} a range, and calibrate "
            "again with these counts."
        )


def _doubt_model(measured: Measurements, calibration: Calibration, best: Estimate) -> Iterator[str]:
    chi2, degrees = _chi2_and_degrees(measured, best)
    if degrees == 0:
        yield "There are too few counts to test the model. Measure more experiments than there are parameters."
    elif not _explains(best, measured):
        observed, expected = scatter(measured.counts, best.probabilities)
        worst = measured.experiments[int((observed - expected).argmax())]
        readout = "the readout's errors (calibrate.readout), " if calibration.confusion is None else ""
        yield (
            f"The model does not explain the counts: χ² per degree is {chi2 / degrees:.3g}, where chance gives "
            f"1 ± {(2 / degrees) ** 0.5:.1g}. The worst is {worst.waveform} with {worst.repeats:,} repeats. A range "
            f"may be too narrow, or the job may lack a parameter, {readout}the lifetimes or a filter. "
            "`hpcqc plot` shows where they differ."
        )


def _doubt_sign(measured: Measurements, best: Estimate, negated: Estimate) -> Iterator[str]:
    """Mention the other sign of q where neither explains the counts, but that one comes far closer."""
    if not _explains(best, measured) and negated.misfit < best.misfit / 4:
        chi2, degrees = _chi2_and_degrees(measured, negated)
        yield (
            f"The other sign of q fits better, with a χ² per degree of {chi2 / max(degrees, 1):.3g}, but does not "
            "explain them either. Check your mixer's sign, and leave it as it is unless you find it wrong."
        )


def _vagueness(calibration: Calibration, is_vague: MaskArray) -> str:
    names = ", ".join(itertools.compress(unknown_names(calibration), is_vague))
    return (
        f"The counts do not determine {names}: the error is over {VAGUE_ERROR:.0%} of the range. "
        "Add experiments, such as `hpcqc experiments` plans; or move that range from [calibrate] to [robust]."
    )


def _doubt_uniqueness(calibration: Calibration, best: Estimate, runner_up: Estimate) -> Iterator[str]:
    """Name the unknown that differs most, if another fringe fits about as well as the best."""
    if runner_up.misfit < best.misfit + _DECISIVE_MISFIT:
        k = int((np.abs(runner_up.offsets - best.offsets) / best.errors).argmax())
        size = calibration.unknowns[k].size
        yield (
            f"The counts do not determine {unknown_names(calibration)[k]}: they fit as well at "
            f"{best.offsets[k] * size:+.4g} and at {runner_up.offsets[k] * size:+.4g}. "
            "Add shorter experiments, such as `hpcqc experiments` plans."
        )
