"""The multinomial likelihood of the counts, and the search for its maxima.

A long experiment has many fringes within the ranges, and the likelihood has a maximum on each. So the fit takes in
the experiments from short to long, and each pass starts from all the maxima that the last one left. Where those are
still too vague to pick a fringe of the next pass, it also starts from devices that are drawn within their errors.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hpcqc.runtime.units import IndexArray, MaskArray, RealArray
from hpcqc.studies.calibration.simulator import Simulator, fisher_information

PRIOR_PRECISION = 3.0  # 1/variance of an offset that is uniform from −1 to 1
SAFE_PHASE_ERROR = 0.7  # radians, as a standard deviation, within which a descent finds the right fringe

_BACKGROUND = 1e-5  # the share of the shots that is taken to be read at random, so that no count is impossible
_RIDGE = 0.3  # pulls each offset to 0, so weakly that it settles only what the counts leave open
_HOPELESS_MISFIT = 40.0  # A maximum that lies this far behind the best is dropped.


class Estimate(NamedTuple):
    """A local maximum of the likelihood."""

    offsets: RealArray  # (K,) each unknown as a share of its range, from −1 to 1
    misfit: float  # the sum of the squared residuals, which is about χ² on the true device
    probabilities: RealArray  # (chosen, M)
    precision: RealArray  # (K, K) the inverse of the covariance, with the prior of the ranges

    @property
    def errors(self) -> RealArray:
        """The standard deviations (K,) of the offsets."""
        return np.asarray(np.sqrt(np.linalg.inv(self.precision).diagonal()))

    def is_apart_from(self, other: "Estimate") -> bool:
        """Tell whether the other lies more than five standard deviations away."""
        gap = self.offsets - other.offsets
        return bool(gap @ self.precision @ gap > 5.0**2)


class Likelihood:
    """The likelihood of the `chosen` (X,) rows of the counts (X, M), as a sum of squared residuals.

    The exact form has the deviance residuals. The other has Anscombe's, which compare square roots. They stay small
    where the model expects no count, so a descent from afar gets further on them.
    """

    def __init__(
        self, simulator: Simulator, counts: IndexArray, chosen: MaskArray, is_q_negated: bool, is_exact: bool = False
    ) -> None:
        self._simulator = simulator
        self._chosen = chosen
        self._is_q_negated = is_q_negated
        self._is_exact = is_exact
        self._counts = counts[chosen].astype(float)
        self._shots = self._counts.sum(axis=1, keepdims=True)

    def misfits(self, devices: RealArray) -> RealArray:
        """Return the misfit of each row of offsets (devices, K)."""
        residuals, _ = self._residuals(self._simulator.probabilities(devices, self._chosen, self._is_q_negated))
        return np.asarray(np.square(residuals).sum(axis=(1, 2)))

    def descend(self, start: RealArray) -> Estimate:
        """Go from these offsets (K,) to the nearest maximum of the likelihood within the ranges."""
        from scipy.optimize import least_squares

        # SciPy's first trust region is as wide as its start is long, so its variables are shifted away from 0.
        shift = 2
        solution = least_squares(
            lambda shifted: self._residual_vector(shifted - shift),
            np.clip(start, -1 + 1e-9, 1 - 1e-9) + shift,
            lambda shifted: self._jacobian(shifted - shift),
            bounds=(shift - 1, shift + 1),
            ftol=1e-5 if self._is_exact else 1e-2,
            xtol=1e-12,
            max_nfev=25,
        )
        offsets = solution.x - shift
        probabilities, slopes = self._simulator.with_slopes(offsets, self._chosen, self._is_q_negated)
        information = fisher_information(probabilities, slopes, floor=_BACKGROUND)
        precision = np.tensordot(self._shots[:, 0], information, 1) + PRIOR_PRECISION * np.eye(len(offsets))
        return Estimate(offsets, 2 * solution.cost, probabilities, precision)

    def _residual_vector(self, offsets: RealArray) -> RealArray:
        probabilities = self._simulator.probabilities(offsets[None], self._chosen, self._is_q_negated)[0]
        residuals, _ = self._residuals(probabilities)
        return np.append(residuals, _RIDGE * offsets)

    def _jacobian(self, offsets: RealArray) -> RealArray:
        probabilities, slopes = self._simulator.with_slopes(offsets, self._chosen, self._is_q_negated)
        _, by_probability = self._residuals(probabilities)
        by_offset = (slopes * by_probability).reshape(len(offsets), -1)
        return np.vstack([by_offset.T, _RIDGE * np.eye(len(offsets))])

    def _residuals(self, probabilities: RealArray) -> tuple[RealArray, RealArray]:
        """Return the residuals (..., chosen, M), and the derivative of each by its probability."""
        counts = self._counts
        expected = self._shots * ((1 - _BACKGROUND) * probabilities + _BACKGROUND / counts.shape[1])
        if not self._is_exact:
            roots = np.sqrt(expected + 3 / 8)
            return 2 * (roots - np.sqrt(counts + 3 / 8)), self._shots / roots

        excess = expected - counts
        relative_excess = np.where(counts > 0, excess / np.maximum(counts, 1), 0)
        deviance = 2 * (excess - counts * np.log1p(relative_excess))
        residuals = np.sign(excess) * np.sqrt(np.maximum(deviance, 0))
        # Where a residual vanishes, its derivative is 0/0, with the limit 1/√expected.
        is_vanishing = np.abs(residuals) < 1e-4
        divisors = np.where(is_vanishing, 1, residuals)
        by_expected = np.where(is_vanishing, expected**-0.5, excess / expected / divisors)
        return residuals, self._shots * by_expected


def scatter(counts: IndexArray, probabilities: RealArray) -> tuple[RealArray, RealArray]:
    """Return Pearson's χ² (X,) of each experiment, and its mean (X,) if the probabilities (X, M) are right.

    Pearson's term has long tails where under five counts are expected. Such a state weighs less, and is only a part
    of a degree of freedom.
    """
    expected = counts.sum(axis=1, keepdims=True) * probabilities
    weights = 1 / np.maximum(expected, 5.0)
    chi2 = (weights * (counts - expected) ** 2).sum(axis=1)
    degrees = (weights * expected * (1 - probabilities)).sum(axis=1)
    return chi2, degrees


def phase_errors(information: RealArray, precision: RealArray) -> RealArray:
    """Return how uncertain the phase of each experiment's fringe is, as standard deviations (..., X) in radians.

    `information` (..., X, K, K) is that of one shot of each experiment, and `precision` (..., K, K) is what is known.
    """
    variances = np.einsum("...xkl,...kl->...x", information, np.linalg.inv(precision))
    return np.asarray(np.sqrt(np.abs(variances)))


def find_maxima(
    simulator: Simulator,
    counts: IndexArray,
    durations: RealArray,
    unknowns: int,
    is_q_negated: bool,
    misfit_to_beat: float,
    effort: int = 1,
) -> list[Estimate]:
    """Return the distinct maxima of the likelihood, the best first, or none if `misfit_to_beat` is out of reach.

    With an `effort` above 1, the search begins with more experiments, and from more and other starts.
    """
    random = np.random.default_rng(effort)
    prior = Estimate(np.zeros(unknowns), math.inf, np.zeros(0), PRIOR_PRECISION * np.eye(unknowns))
    maxima: list[Estimate] = []
    for chosen in _growing_subsets(durations, fewest=2 * effort * unknowns):
        likelihood = Likelihood(simulator, counts, chosen, is_q_negated)
        best = maxima[0] if maxima else prior
        probabilities, slopes = simulator.with_slopes(best.offsets, chosen, is_q_negated)
        # The slope of a probability under 1% says little of a fringe.
        information = fisher_information(probabilities, slopes, floor=0.01)
        phase_error = float(phase_errors(information, best.precision).max())

        starts = [maximum.offsets for maximum in maxima]
        if not maxima or phase_error > SAFE_PHASE_ERROR:
            # The more fringes are possible, the more devices are drawn, and the more of the best are descended from.
            draws = effort * min(math.ceil(8 * unknowns * max(phase_error, 1)), 256)
            descents = effort * int(np.clip(math.ceil(2 * phase_error), 3, 8))
            devices = _draw_devices(maxima, draws, unknowns, random)
            starts.extend(devices[np.argsort(likelihood.misfits(devices))[:descents]])
        maxima = _best_distinct([likelihood.descend(start) for start in starts])
        if maxima[0].misfit > misfit_to_beat + _HOPELESS_MISFIT:
            return []

    exact = Likelihood(simulator, counts, np.ones(len(counts), bool), is_q_negated, is_exact=True)
    return _best_distinct([exact.descend(maximum.offsets) for maximum in maxima])


def _growing_subsets(durations: RealArray, fewest: int) -> Iterator[MaskArray]:
    """Yield the `fewest` shortest experiments, then those up to 2.5 times as long, and so on until all are in."""
    longest = np.sort(durations)[:fewest][-1]
    while True:
        chosen = durations <= longest * (1 + 1e-9)
        yield chosen
        if chosen.all():
            return
        longest = max(2.5 * longest, durations[~chosen].min())


def _draw_devices(maxima: list[Estimate], count: int, unknowns: int, random: np.random.Generator) -> RealArray:
    """Draw offsets (count, K) around each maximum in turn, at 1.5 times its errors; without any, in all the ranges."""
    if not maxima:
        return random.uniform(-1, 1, (count, unknowns))
    factors = [np.linalg.cholesky(np.linalg.inv(maximum.precision)) for maximum in maxima]
    devices = np.empty((count, unknowns))
    for row, normal in enumerate(1.5 * random.normal(size=devices.shape)):
        turn = row % len(maxima)
        devices[row] = maxima[turn].offsets + factors[turn] @ normal
    return np.asarray(np.clip(devices, -1, 1))


def _best_distinct(estimates: list[Estimate]) -> list[Estimate]:
    """Return up to four of the estimates, the best first, that lie apart and are not hopeless."""
    kept: list[Estimate] = []
    for estimate in sorted(estimates, key=lambda estimate: estimate.misfit):
        has_hope = not kept or estimate.misfit < kept[0].misfit + _HOPELESS_MISFIT
        if has_hope and all(better.is_apart_from(estimate) for better in kept):
            kept.append(estimate)
    return kept[:4]
