"""What a saved pulse loses on a real device, cause by cause."""

import functools
import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from hpcqc.cluster.ranks import Ranks
from hpcqc.errors import InputError
from hpcqc.job.decoherence import lifetime_operators
from hpcqc.job.job import Job
from hpcqc.job.levels import open_qudits
from hpcqc.job.tables import flatten
from hpcqc.model.parameters import Parameter, by_key
from hpcqc.model.refit import Recording
from hpcqc.objective.checks import Checks
from hpcqc.objective.more_levels import with_more_levels
from hpcqc.objective.replays import Replay, largest_of, replay
from hpcqc.objective.verdict import Score, instrument_caveats
from hpcqc.results.result import Result
from hpcqc.units import MHZ, RealArray

# For each key: the offset that is shown where the job gives no range, and the farthest that is tried.
_OFFSETS = {
    "frequency_khz": (100.0, 1e6),
    "self_kerr_khz": (10.0, 1e6),
    "amplitude_percent": (1.0, 99.0),
    "coupling_percent": (1.0, 99.0),
    "terms": (1.0, 1e4),
}
_LEVELS_PRECISION = 0.02  # of the search's own
_STRIDES = 1.3, 4.0  # outwards: short enough not to step over a ripple that passes the goal
_RESOLUTION = 1e-3
_CURVE_POINTS, _CURVE_REACH = 25, 3.0


class Drift(NamedTuple):
    """One parameter's, in its key's units."""

    key: str
    number: int  # of the qudit, control, pair or term
    offset: float
    infidelity: float  # at ± that offset, whichever is worse
    tolerance: float | None  # the least offset at which the goal is lost; None if it never is
    curve: dict[float, float]  # the infidelity at every offset that was tried


@dataclass(frozen=True, eq=False)
class Assessment:
    """What `assess` returns. A figure that does not apply to the job is None."""

    job: Job
    score: Score
    infidelity_without_rwa: float | None
    drifts: tuple[Drift, ...]
    causes: dict[str, float]  # further infidelities, by their JSON keys

    @property
    def status(self) -> str:
        """The verdict that `optimize` would give: "met" or "missed"."""
        return "met" if self.score.meets(self.job.settings.target) else "missed"

    @property
    def infidelity(self) -> float:
        return self.score.infidelity

    @property
    def infidelity_more_levels(self) -> float | None:
        return self.score.infidelity_more_levels

    @property
    def tolerances(self) -> dict[str, Any]:
        return by_key(self.job.problem.parameters, [drift.tolerance for drift in self.drifts])

    def summary(self) -> dict[str, Any]:
        """The figures as `--json` prints them."""
        figures = {
            "status": self.status,
            **self.score.figures(),
            "max_infidelity": self.job.settings.target.max_infidelity,
        }
        if self.infidelity_without_rwa is not None:
            figures["infidelity_without_rwa"] = self.infidelity_without_rwa
        drifts = [{name: value for name, value in one._asdict().items() if name != "curve"} for one in self.drifts]
        return figures | self.causes | {"tolerances": self.tolerances, "drifts": drifts}


def assess(
    result: Result, overrides: Mapping[str, Any] | None = None, comm: Any = None, *, curves: bool = False
) -> Assessment:
    """Replay the result's pulse with more levels, with the counter-rotating terms, and with each parameter off.

    Every rank of `comm` calls this, and gets the assessment. `overrides` change the result's job, as `--set` does.
    With `curves`, each drift is sampled finely enough to be drawn.
    """
    if not isinstance(result, Result):
        raise TypeError("assess takes a Result. Get one from optimize or Result.load.")
    ranks = Ranks(comm)
    with ranks.together():
        job, coefficients = _varied(result, flatten(overrides or {}))
    for caveat in instrument_caveats(job, coefficients) if ranks.is_root else ():
        logging.getLogger(__name__).warning("%s", caveat)
    checks = Checks(job, coefficients, ranks)
    score, nominal = checks.whole(), checks.played
    if open_qudits(job) and score.is_finite:
        more = with_more_levels(job, coefficients, nominal, ranks, precision=_LEVELS_PRECISION)
        score = replace(score, infidelity_more_levels=more.infidelity) if more.has_converged else score

    def infidelity(parameter: Parameter, offset: float) -> float:
        device = replace(job.problem, parameters=(parameter._replace(size=1.0),)).member((offset,))
        return replay(device.with_phases(nominal.phases), coefficients, ranks, amplitudes=nominal.amplitudes).largest

    parameters, goal = job.problem.parameters, job.settings.target.max_infidelity
    drifts = []
    for place, parameter in enumerate(parameters):
        number = sum(other.key == parameter.key for other in parameters[:place])
        curve = _Curve(functools.partial(infidelity, parameter), nominal.largest)
        drifts.append(_drift(parameter, number, curve, goal, curves))
    without_rwa = _without_rwa(job, coefficients, nominal, ranks)
    causes = ({"infidelity_as_solved": result.infidelity} if overrides else {}) | _by_lifetime(
        job, coefficients, nominal, ranks
    )
    return Assessment(job, score, without_rwa, tuple(drifts), causes)


def _varied(result: Result, changes: dict[str, Any]) -> tuple[Job, RealArray]:
    """The job with these changes, and the result's pulse in it. Another instrument plays its samples as they are."""
    plays = {key: value for key, value in changes.items() if key.startswith("instrument.")}
    job = result.saved.varied({key: value for key, value in changes.items() if key not in plays})
    if job.problem.basis != result.pulse.basis:
        raise InputError("--set: that changes the pulse's own splines, carriers or duration. Use `evaluate`.")
    if not plays:
        return job, result.coefficients
    if job.problem.coefficient_limits is not None:  # They bound the splines' weights, and a sample is a sum of those.
        plays["pulse.max_coefficient_mhz"] = None
        if job.problem.amplitude_limits is None:
            plays["pulse.max_modulus_mhz"] = (math.sqrt(2) * job.problem.drive_sizes / MHZ).tolist()
    job = job.updated(
        plays | {"pulse.shape": "samples", "integrator.steps": None, "start.file": None, "start.kind": None}
    )
    table, duration = job.settings.instrument, result.pulse.basis.duration
    if table.rate_ghz and job.problem.basis.duration < duration * (1 - 1e-9):
        job = job.updated({"target.duration_ns": duration + (table.granularity or 1) / table.rate_ghz / 2})
    instrument, own = job.problem.instrument, result.job.problem.instrument
    assert instrument is not None
    if own is None:
        samples = result.pulse(instrument.midpoints)
    else:
        samples = Recording(own.samples(result.pulse), own.period, True).means(instrument.period, instrument.count)
    return job, job.problem.basis.to_real(samples)


def _by_lifetime(job: Job, coefficients: RealArray, nominal: Replay, ranks: Ranks) -> dict[str, float]:
    """With decay alone, and with pure dephasing alone."""
    problem = job.problem.with_phases(nominal.phases)
    if job.device is None or problem.decoherence is None:
        return {}
    parts = zip(("infidelity_t1", "infidelity_t2"), lifetime_operators(job.settings.system, job.device), strict=True)
    alone = {key: replace(problem.decoherence, operators=tuple(operators)) for key, operators in parts if operators}
    return {
        key: replay(replace(problem, decoherence=one), coefficients, ranks, amplitudes=nominal.amplitudes).largest
        for key, one in alone.items()
    }


def _without_rwa(job: Job, coefficients: RealArray, nominal: Replay, ranks: Ranks) -> float | None:
    if job.device is None or not job.device.rotating_wave:
        return None if job.device is None else nominal.largest
    with ranks.together():
        changes = {"system.rotating_wave": False, "integrator.steps": None, "integrator.points_per_period": None}
        problem = job.updated(changes).problem.with_phases(nominal.phases)
    return replay(problem, coefficients, ranks, amplitudes=nominal.amplitudes).largest


class _Curve(dict[float, float]):
    """The infidelity by offset, found when it is first asked for."""

    def __init__(self, infidelity: Callable[[float], float], nominal: float) -> None:
        super().__init__({0.0: nominal})
        self._infidelity = infidelity

    def __missing__(self, offset: float) -> float:
        return self.setdefault(offset, self._infidelity(offset))

    def either_side(self, offset: float) -> float:
        return largest_of(self[offset], self[-offset])


def _drift(parameter: Parameter, number: int, curve: _Curve, goal: float, is_drawn: bool) -> Drift:
    usual, farthest = _OFFSETS[parameter.key]
    offset = parameter.size or usual
    tolerance = _tolerance(curve, offset, farthest, goal)
    if is_drawn:
        reach = min(max(_CURVE_REACH * (tolerance or 0), 1.25 * offset), farthest)
        shares = np.linspace(0, 1, _CURVE_POINTS)
        for share in shares * (0.2 + 0.8 * shares):  # denser in the dip
            curve.either_side(float(reach * share))
    return Drift(parameter.key, number, offset, curve.either_side(offset), tolerance, dict(sorted(curve.items())))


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
