"""What a saved pulse loses on a real device, cause by cause."""

import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hpcqc.job.job import Job
from hpcqc.job.schema.keys import flatten
from hpcqc.model.device.parameters import Parameter, by_key
from hpcqc.problem.dynamics import largest_of
from hpcqc.problem.problem import Problem
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import RealArray
from hpcqc.search.results.result import Result, require_result
from hpcqc.search.results.text import assessment_text
from hpcqc.search.verification.approximations import on_transmon
from hpcqc.search.verification.checks import Checks
from hpcqc.search.verification.score import Score
from hpcqc.studies.playing import on_instrument

# For each key: the offset that is shown where the job gives no range, and the farthest that is tried.
_OFFSETS = {
    "frequency_khz": (100.0, 1e6),
    "self_kerr_khz": (10.0, 1e6),
    "transitions_khz": (100.0, 1e6),
    "offset_charge": (0.25, 0.5),
    "amplitude_percent": (1.0, 99.0),
    "coupling_percent": (1.0, 99.0),
    "terms": (1.0, 1e4),
}
_LEVELS_PRECISION = 0.02  # of the search's own
_STRIDES = 1.3, 4.0  # outwards: short enough not to step over a ripple that passes the goal
_RESOLUTION = 1e-3
_WEAK, _DEAR_FLOPS = 0.1, 5e9
_CURVE_POINTS, _CURVE_REACH = 25, 3.0


class Drift(NamedTuple):
    """One parameter's, in its key's units."""

    key: str
    number: int  # of the qudit, control, pair or term
    offset: float
    infidelity: float  # at ± that offset, whichever is worse
    tolerance: float | None  # the least offset at which the goal is lost; None if it never is
    curve: dict[float, float]  # the infidelity at every offset that was tried


@dataclass(frozen=True, eq=False, repr=False)
class Assessment:
    """What `assess` returns. A figure that does not apply to the job is None."""

    job: Job
    score: Score
    infidelity_without_rwa: float | None
    drifts: tuple[Drift, ...]
    causes: dict[str, float]  # further infidelities, by their JSON keys
    no_transmon: str | None = None  # why none has the job's ladder

    @property
    def status(self) -> str:
        """The verdict that `optimize` would give: "met" or "missed"."""
        return "met" if self.score.meets(self.job.settings.target) and not self.job.calibration.doubts else "missed"

    @property
    def infidelity(self) -> float:
        return self.score.infidelity

    @property
    def infidelity_more_levels(self) -> float | None:
        return self.score.infidelity_more_levels

    @property
    def tolerances(self) -> dict[str, Any]:
        """By the keys of [robust]: the offsets at which the goal is lost."""
        return by_key(self.job.problem.parameters, [drift.tolerance for drift in self.drifts])

    def __repr__(self) -> str:
        return assessment_text(self.summary())

    def summary(self) -> dict[str, Any]:
        """The figures as `--json` prints them."""
        figures = {
            "status": self.status,
            **self.score.figures(),
            "max_infidelity": self.job.settings.target.max_infidelity,
        }
        if self.infidelity_without_rwa is not None:
            figures["infidelity_without_rwa"] = self.infidelity_without_rwa
        if fit := self.job.calibration.fit:
            figures["fit"] = fit.figures()
        if self.no_transmon:
            figures["no_transmon"] = self.no_transmon
        drifts = [{name: value for name, value in one._asdict().items() if name != "curve"} for one in self.drifts]
        return figures | self.causes | {"tolerances": self.tolerances, "drifts": drifts}


def assess(
    result: Result,
    overrides: Mapping[str, Any] | None = None,
    comm: Any = None,
    *,
    curves: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> Assessment:
    """Replay the result's pulse with more levels, with the counter-rotating terms, and with each parameter off.

    Every rank of `comm` calls this, and gets the assessment. `overrides` change the result's job, as `--set` does.
    With `curves`, each drift is sampled finely enough to be drawn. The root calls `progress` with the number of
    parameters done and of all.
    """
    require_result(result, "assess")
    ranks = Ranks(comm)
    with ranks.together():
        job, coefficients = _varied(result, flatten(overrides or {}))
    for caveat in job.problem.signal.caveats(coefficients) if ranks.is_root else ():
        logging.getLogger(__name__).warning("%s", caveat)
    checks = Checks.of(job, coefficients, ranks)
    score = _with_finer_levels(checks)
    problem, played = checks.problem, checks.played  # with this pulse's own correction for the counter-rotating terms
    is_weak = played.swept is not None and played.largest < _WEAK
    closed = played.swept if is_weak and problem.dynamics.replay_flops(problem) > _DEAR_FLOPS else None

    def on(changed: Callable[[Problem], Problem]) -> float:
        """A weak loss is nearly the same on every device, so a dear one is replayed only on the nominal."""
        if closed is None:
            return checks.replay(changed(problem)).largest
        return 1 - (1 - checks.replay(changed(problem.swept)).largest) * (1 - played.largest) / (1 - closed.largest)

    def infidelity(parameter: Parameter, offset: float) -> float:
        return on(lambda one: replace(one, parameters=(parameter._replace(size=1.0),)).member((offset,)))

    goal, causes, without_rwa = job.settings.target.max_infidelity, {}, None
    drifts = []
    for parameter in problem.parameters:
        drifts.append(_drift(parameter, _Curve(partial(infidelity, parameter), score.largest), goal, curves))
        if progress and ranks.is_root:
            progress(len(drifts), len(problem.parameters))
    if device := problem.device:
        has_them = problem.counts_counter_rotating or not device.rotating_wave
        without_rwa = score.largest if has_them else on(lambda one: one.on_device(device.in_laboratory))
        alone = {
            key: replace(problem, dynamics=one, costs=()) for key, one in problem.dynamics.by_cause(device).items()
        }
        causes = {key: checks.replay(one).largest for key, one in alone.items()}
    transmon = on_transmon(checks, ranks)
    causes |= {} if transmon.infidelity is None else {"infidelity_transmon": transmon.infidelity}
    causes |= {"infidelity_as_solved": result.infidelity} if overrides else {}
    return Assessment(job, score, without_rwa, tuple(drifts), causes, transmon.obstacle)


def _with_finer_levels(checks: Checks) -> Score:
    """Levels above a transmon's well would bring the counter-rotating terms along, which have a row of their own."""
    score, problem = checks.whole(), checks.problem
    if score.levels_converged is None or problem.device is None:
        return score
    more = checks.with_more_levels(precision=_LEVELS_PRECISION)
    is_in_frame = problem.device.with_levels(more.added).rotating_wave == problem.device.rotating_wave
    return replace(score, infidelity_more_levels=more.infidelity) if more.has_converged and is_in_frame else score


def _varied(result: Result, changes: dict[str, Any]) -> tuple[Job, RealArray]:
    """The job with these changes, and the result's pulse in it."""
    plays = {key: value for key, value in changes.items() if key.startswith("instrument.")}
    job = result.saved.varied({key: value for key, value in changes.items() if key not in plays})
    if job.problem.basis != result.pulse.basis:
        raise InputError("--set: that changes the pulse's own splines, carriers or duration. Use `evaluate`.")
    return on_instrument(job, plays, result.pulse, result.job.problem.signal) if plays else (job, result.coefficients)


class _Curve(dict[float, float]):
    """The infidelity by offset, found when it is first asked for."""

    def __init__(self, infidelity: Callable[[float], float], nominal: float) -> None:
        super().__init__({0.0: nominal})
        self._infidelity = infidelity

    def __missing__(self, offset: float) -> float:
        return self.setdefault(offset, self._infidelity(offset))

    def either_side(self, offset: float) -> float:
        return largest_of(self[offset], self[-offset])


def _drift(parameter: Parameter, curve: _Curve, goal: float, is_drawn: bool) -> Drift:
    usual, farthest = _OFFSETS[parameter.key]
    offset = parameter.size or usual
    tolerance = _tolerance(curve, offset, farthest, goal)
    if is_drawn:
        reach = min(max(_CURVE_REACH * (tolerance or 0), 1.25 * offset), farthest)
        shares = np.linspace(0, 1, _CURVE_POINTS)
        for share in shares * (0.2 + 0.8 * shares):  # denser in the dip
            curve.either_side(float(reach * share))
    return Drift(
        parameter.key, parameter.number, offset, curve.either_side(offset), tolerance, dict(sorted(curve.items()))
    )


def _tolerance(curve: _Curve, offset: float, farthest: float, goal: float) -> float | None:
    """Walk outwards from where the goal is sure to hold, and then narrow down the first crossing."""
    from scipy.optimize import brentq

    if not curve[0.0] < goal:
        return 0.0

    def excess(offset: float) -> float:
        return math.sqrt(np.nan_to_num(curve.either_side(offset), nan=1.0)) - math.sqrt(goal)

    # The misfit moves at most in proportion to a small offset.
    inner, outer = 0.0, offset / 4 * min(1, math.sqrt(goal) / max(excess(offset) + math.sqrt(goal), 1e-150))
    while excess(outer) < 0:
        if outer >= farthest:
            return None
        room = math.sqrt(goal / max(curve.either_side(outer), 1e-300))
        inner, outer = outer, min(outer * float(np.clip(room**0.5, *_STRIDES)), farthest)
    return float(brentq(excess, inner, outer, xtol=1e-12 * outer, rtol=_RESOLUTION))
