"""A fit of the counts, with all that speaks against it."""

import logging
import math
from collections.abc import Iterator, Sequence

import numpy as np

from hpcqc.job.build.calibration import Calibration
from hpcqc.job.fit import Fit
from hpcqc.model.device.parameters import Parameter
from hpcqc.runtime.units import MaskArray, RealArray
from hpcqc.studies.calibration.experiment import Measurements
from hpcqc.studies.calibration.fitting import likeliest
from hpcqc.studies.calibration.likelihood import PRIOR_PRECISION, Estimate, Likelihood, chance_of, scatter
from hpcqc.studies.calibration.simulator import Simulator, information, with_slopes

ERROR_BARS = 3.0  # over which the new pulse has to hold
VAGUE = 0.25  # of a range: an error from which on the counts have said little
_UNLIKELY = 1e-4  # a scatter that is rarer than this is not put down to chance
_TRIED = 9  # values across a range
_DECISIVE = 16.0  # in the misfit: four standard deviations
_FAR_BETTER = 0.25  # of a misfit
_RARE = 1e-3  # A few counts of a rarer state prove nothing.


def fit_counts(simulator: Simulator, measured: Measurements, calibration: Calibration) -> Fit:
    unknowns, counts = calibration.unknowns, measured.counts

    def searched(is_mirrored: bool, to_beat: float) -> list[Estimate]:
        search = simulator, counts, measured.durations_ns, len(unknowns), is_mirrored
        first = likeliest(*search, to_beat)
        if not first or first[0].misfit > to_beat or _is_explained(measured, first[0]):
            return first
        again = likeliest(*search, first[0].misfit, effort=2)  # Before the model is blamed, the search is.
        return again if again and again[0].misfit < first[0].misfit else first

    found = searched(False, math.inf)
    mirrored = searched(True, found[0].misfit)
    is_better = bool(mirrored) and mirrored[0].misfit < found[0].misfit - _DECISIVE
    # Where neither sign explains the counts, the other may only be making up for some of what the model lacks.
    is_mirrored = is_better and _is_explained(measured, mirrored[0])
    if mirrored and abs(mirrored[0].misfit - found[0].misfit) <= _DECISIVE and _is_explained(measured, found[0]):
        logging.getLogger(__name__).warning(
            "these counts fit as well with the other sign of q, so they do not check it. Check your mixer's yourself"
        )
    best, *rivals = mirrored if is_mirrored else found
    chi2, degrees = _quality(measured, best)
    # Counts that scatter more than their shots explain say that much less.
    covariance = np.linalg.inv(best.precision) * max(chi2 / degrees if degrees > 0 else 1.0, 1.0)
    likelihood = Likelihood(simulator, counts, np.ones(len(counts), bool), is_mirrored, is_exact=True)
    for k in np.flatnonzero(~calibration.is_sought).tolist():
        covariance[k, k] = max(covariance[k, k], (_reach(likelihood, best, k) / 2) ** 2)
    errors, names = np.sqrt(covariance.diagonal()), names_of(calibration)
    is_vague = calibration.is_sought & (np.sqrt(np.linalg.inv(best.precision).diagonal()) > VAGUE)
    is_near = calibration.is_sought & ~is_vague & (np.abs(best.point) + np.minimum(errors, VAGUE) >= 1)
    doubts = [
        *_sign(is_mirrored),
        *_edges(names, unknowns, best.point, is_near),
        *_not_exact(simulator, measured, best, calibration, is_mirrored),
        *_unexplained(measured, best, calibration),
        *_other_sign(measured, best, [] if is_mirrored else mirrored),
        *_undetermined(names, is_vague),
        *_aliased(names, unknowns, best, rivals if _is_explained(measured, best) and not is_vague.any() else []),
    ]
    spread = np.diag([one.size for one in calibration.parameters])[
        :, [bool(one.size) for one in calibration.parameters]
    ]
    return Fit(
        keys=tuple(one.key for one in calibration.parameters),
        values=spread @ best.point,
        covariance=spread @ covariance @ spread.T,
        margins=spread @ (np.minimum(ERROR_BARS * errors, 1 + np.abs(best.point)) * (not doubts)),
        chi2=chi2,
        degrees=degrees,
        doubts=tuple(doubts),
        waveforms=tuple(one.waveform for one in measured.experiments),
        repeats=np.array([one.repeats for one in measured.experiments]),
        durations_ns=measured.durations_ns,
        counts=counts,
        probabilities=best.probabilities,
    )


def names_of(calibration: Calibration) -> list[str]:
    """Of the unknowns."""
    return [_name(one, calibration.parameters) for one in calibration.unknowns]


def _name(parameter: Parameter, among: Sequence[Parameter]) -> str:
    """With its number, if its key has several."""
    return parameter.key + f"[{parameter.number}]" * any(one.number for one in among if one.key == parameter.key)


def _reach(likelihood: Likelihood, best: Estimate, unknown: int) -> float:
    """How far from the best a value fits about as well.

    Repeats can resonate with a guard level. That makes narrow dips in a flat likelihood, whose width is no error bar.
    """
    points = np.tile(best.point, (_TRIED, 1))
    points[:, unknown] = np.linspace(-1, 1, _TRIED)
    is_as_good = likelihood.misfits(points) < best.misfit + _DECISIVE
    return float(np.abs(points[is_as_good, unknown] - best.point[unknown]).max(initial=0))


def _quality(measured: Measurements, estimate: Estimate) -> tuple[float, int]:
    """χ², and its degrees of freedom."""
    chi2, degrees = scatter(measured.counts, estimate.probabilities)
    return float(chi2.sum()), max(round(degrees.sum()) - len(estimate.point), 0)


def _is_explained(measured: Measurements, estimate: Estimate) -> bool:
    return chance_of(*_quality(measured, estimate)) >= _UNLIKELY


def _sign(is_mirrored: bool) -> Iterator[str]:
    if is_mirrored:
        yield (
            "The counts are those of the other sign of q, and the fit is for that. The laboratory drive has to be "
            "2p·cos(ωt) − 2q·sin(ωt): negate q in the generator, for these waveforms and for the pulse, "
            "and measure again."
        )


def _other_sign(measured: Measurements, best: Estimate, mirrored: list[Estimate]) -> Iterator[str]:
    if mirrored and not _is_explained(measured, best) and mirrored[0].misfit < _FAR_BETTER * best.misfit:
        chi2, degrees = _quality(measured, mirrored[0])
        yield (
            f"The other sign of q fits better, with a χ² per degree of {chi2 / max(degrees, 1):.3g}, but does not "
            "explain them either. Check your mixer's sign, and leave it as it is unless you find it wrong."
        )


def _not_exact(
    simulator: Simulator, measured: Measurements, best: Estimate, calibration: Calibration, is_mirrored: bool
) -> Iterator[str]:
    """Rao's score test of each assumed value, which sees an error in it long before χ² does."""
    if not (assumed := calibration.assumed):
        return
    counts, fitted, shots = measured.counts, list(range(len(best.point))), measured.counts.sum(axis=1)
    point, everything = np.pad(best.point, (0, len(assumed))), np.ones(len(counts), bool)
    probabilities, slopes = with_slopes(simulator, point, everything, is_mirrored)
    scores = np.tensordot(slopes, (counts - shots[:, None] * probabilities) / (probabilities + _RARE), 2)
    precision = np.tensordot(shots, information(probabilities, slopes, _RARE), 1) + PRIOR_PRECISION * np.eye(len(point))

    def freed(number: int) -> tuple[float, float]:
        """By how much that would lower χ², and where the value would go."""
        own = [*fitted, len(fitted) + number]
        covariance = np.linalg.inv(precision[np.ix_(own, own)])[-1]
        return (covariance @ scores[own]) ** 2 / covariance[-1], covariance @ scores[own]

    (gain, share), one = max(zip(map(freed, range(len(assumed))), assumed, strict=True), key=lambda pair: pair[0])
    chi2, degrees = _quality(measured, best)
    if gain > max(_DECISIVE, (chi2 - degrees) / 2):  # Otherwise something else is the matter.
        yield (
            f"The job takes {_name(one, assumed + calibration.parameters)} as exact, and the counts put it off by "
            f"about {share * one.size:+.2g}. Give calibrate.{one.key} a range, and calibrate again with these counts."
        )


def _edges(names: list[str], unknowns: Sequence[Parameter], point: RealArray, is_near: MaskArray) -> Iterator[str]:
    for k in np.flatnonzero(is_near).tolist():
        yield (
            f"{names[k]} is at the edge of its range, at {point[k] * unknowns[k].size:+.4g}, and the device may lie "
            f"beyond. Widen calibrate.{unknowns[k].key}, and calibrate again with these counts."
        )


def _unexplained(measured: Measurements, best: Estimate, calibration: Calibration) -> Iterator[str]:
    chi2, degrees = _quality(measured, best)
    if not degrees:
        yield "There are too few counts to test the model. Measure more experiments than there are parameters."
    elif not _is_explained(measured, best):
        worst = measured.experiments[int(np.subtract(*scatter(measured.counts, best.probabilities)).argmax())]
        readout = "the readout's errors (calibrate.readout), " * (calibration.confusion is None)
        yield (
            f"The model does not explain the counts: χ² per degree is {chi2 / degrees:.3g}, where chance gives "
            f"1 ± {(2 / degrees) ** 0.5:.1g}. The worst is {worst.waveform} with {worst.repeats:,} repeats. A range "
            f"may be too narrow, or the job may lack a parameter, {readout}the lifetimes or a filter. "
            "`hpcqc plot` shows where they differ."
        )


def _undetermined(names: list[str], is_vague: MaskArray) -> Iterator[str]:
    if vague := [name for name, one in zip(names, is_vague, strict=True) if one]:
        yield (
            f"The counts do not determine {', '.join(vague)}: the error is over {VAGUE:.0%} of the range. "
            "Add experiments, such as `hpcqc experiments` plans; or move that range from [calibrate] to [robust]."
        )


def _aliased(names: list[str], unknowns: Sequence[Parameter], best: Estimate, rivals: list[Estimate]) -> Iterator[str]:
    for rival in [one for one in rivals if one.misfit < best.misfit + _DECISIVE][:1]:
        k = int((np.abs(rival.point - best.point) / np.sqrt(np.linalg.inv(best.precision).diagonal())).argmax())
        values = " and at ".join(f"{one.point[k] * unknowns[k].size:+.4g}" for one in (best, rival))
        yield (
            f"The counts do not determine {names[k]}: they fit as well at {values}. "
            "Add shorter experiments, such as `hpcqc experiments` plans."
        )
