"""The device that makes the counts likeliest.

A long experiment has many fringes over the ranges, and fits on each. So the experiments come in from short to long,
and each round starts from all the devices that the last one left. Where those are still too vague for the next
round's fringes, it starts from many more, drawn within their errors.
"""

import math
from collections.abc import Iterator

import numpy as np

from hpcqc.runtime.units import IndexArray, MaskArray, RealArray
from hpcqc.studies.calibration.likelihood import PRIOR_PRECISION, Estimate, Likelihood
from hpcqc.studies.calibration.simulator import Simulator, information, with_slopes

SAFE_SPREAD = 0.7  # radians of a fringe, as a standard deviation, from which a descent finds the right one
_GROWTH = 2.5  # of the longest experiment, from one round to the next
_DRAWS, _MOST_DRAWS = 8, 256  # for each unknown and radian; and in a round
_FEWEST_DESCENTS, _MOST_DESCENTS, _MOST_KEPT = 3, 8, 4
_WIDER = 1.5  # than the errors, for the draws
_HOPELESS = 40.0  # above the least misfit
_RARE = 0.01  # A slope at a smaller probability says little of a fringe.


def spreads(each: RealArray, precision: RealArray) -> RealArray:
    """(..., X) how far the errors leave each experiment's fringe open, from its information (..., X, K, K)."""
    return np.asarray(np.sqrt(np.abs(np.einsum("...xkl,...kl->...x", each, np.linalg.inv(precision)))))


def likeliest(
    simulator: Simulator,
    counts: IndexArray,
    durations: RealArray,
    unknowns: int,
    is_mirrored: bool = False,
    to_beat: float = math.inf,
    effort: int = 1,
) -> list[Estimate]:
    """The distinct maxima that the counts (X, M) leave, the best first; or none, once a misfit is out of reach.

    With more effort, it begins with more experiments, and from more and other starts.
    """
    random, everything = np.random.default_rng(effort), np.ones(len(counts), bool)
    kept = [Estimate(np.zeros(unknowns), math.inf, np.zeros(0), PRIOR_PRECISION * np.eye(unknowns))]
    for number, chosen in enumerate(_rounds(durations, 2 * effort * unknowns)):
        likelihood, best = Likelihood(simulator, counts, chosen, is_mirrored), kept[0]
        each = information(*with_slopes(simulator, best.point, chosen, is_mirrored), _RARE)
        spread, starts = float(spreads(each, best.precision).max()), [one.point for one in kept]
        if number == 0 or spread > SAFE_SPREAD:
            count = effort * min(math.ceil(_DRAWS * unknowns * max(spread, 1)), _MOST_DRAWS)
            draws = _drawn(kept, count, random) if number else random.uniform(-1, 1, (count, unknowns))
            descents = effort * int(np.clip(math.ceil(2 * spread), _FEWEST_DESCENTS, _MOST_DESCENTS))
            starts = starts * bool(number) + list(draws[np.argsort(likelihood.misfits(draws))[:descents]])
        kept = _distinct(list(map(likelihood.descend, starts)))
        if kept[0].misfit > to_beat + _HOPELESS:
            return []
    exact = Likelihood(simulator, counts, everything, is_mirrored, is_exact=True)
    return _distinct([exact.descend(one.point) for one in kept])


def _rounds(durations: RealArray, fewest: int) -> Iterator[MaskArray]:
    """Ever more of the experiments, and at last all."""
    longest = np.sort(durations)[:fewest][-1]
    while True:
        yield (chosen := durations <= longest * (1 + 1e-9))
        if chosen.all():
            return
        longest = max(_GROWTH * longest, durations[~chosen].min())


def _drawn(kept: list[Estimate], count: int, random: np.random.Generator) -> RealArray:
    """(count, K) around each in turn."""
    factors = [np.linalg.cholesky(np.linalg.inv(one.precision)) for one in kept]
    normal = _WIDER * random.normal(size=(count, len(factors[0])))
    draws = [kept[k % len(kept)].point + factors[k % len(kept)] @ one for k, one in enumerate(normal)]
    return np.asarray(np.clip(draws, -1, 1))


def _distinct(found: list[Estimate]) -> list[Estimate]:
    kept: list[Estimate] = []
    for one in sorted(found, key=lambda one: one.misfit):
        if all(one.misfit < other.misfit + _HOPELESS and other.is_apart_from(one) for other in kept):
            kept.append(one)
    return kept[:_MOST_KEPT]
