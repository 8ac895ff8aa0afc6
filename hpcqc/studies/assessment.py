"""What a saved pulse loses on a real device, cause by cause."""

import logging
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from hpcqc.job.build.instrument import common_block
from hpcqc.job.build.lines import is_instrument_key, listed_lines
from hpcqc.job.build.robust import require_bias_within_model
from hpcqc.job.job import Job
from hpcqc.job.schema.keys import flatten
from hpcqc.job.schema.target import TargetTable
from hpcqc.model.device.device import Device
from hpcqc.model.device.parameters import Parameter, by_key
from hpcqc.model.pulse.splines import Pulse, Recording
from hpcqc.problem.dynamics import largest_of
from hpcqc.problem.problem import Problem
from hpcqc.problem.signal import Signal
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import MHZ, RealArray
from hpcqc.search.results.result import Result, require_result
from hpcqc.search.results.text import assessment_text
from hpcqc.search.verification.checks import Checks, on_transmon
from hpcqc.search.verification.score import Score
from hpcqc.simulation.signals.direct import Direct
from hpcqc.simulation.signals.generator import Generated

_log = logging.getLogger(__name__)

# For each key: the offset that is shown where the job gives no range, and the farthest that is tried.
_OFFSETS = {
    "frequency_khz": (100.0, 1e6),
    "self_kerr_khz": (10.0, 1e6),
    "transitions_khz": (100.0, 1e6),
    "offset_charge": (0.25, 0.5),
    "flux": (1e-4, 0.1),
    "amplitude_percent": (1.0, 99.0),
    "coupling_percent": (1.0, 99.0),
    "terms": (1.0, 1e4),
}
_SLIGHT = 0.005  # of the goal
_WEAK_LOSS = 0.1  # Below this infidelity, decoherence takes nearly the same share on every device.
_DEAR_FLOPS = 5e9  # A replay with decoherence that costs more is too slow to repeat for each offset.


class Drift(NamedTuple):
    """How the infidelity grows as one parameter drifts. Offsets are in the units of its key."""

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
    no_transmon: str | None = None  # why no transmon has the job's levels

    @property
    def status(self) -> str:
        """The verdict that `optimize` would give: "met" or "missed"."""
        is_met = self.score.meets(self.job.settings.target) and not self.job.calibration.doubts
        return "met" if is_met else "missed"

    @property
    def infidelity(self) -> float:
        return self.score.infidelity

    @property
    def infidelity_more_levels(self) -> float | None:
        return self.score.infidelity_more_levels

    @property
    def tolerances(self) -> dict[str, Any]:
        """The offsets at which the goal is lost, by the keys of [robust]."""
        found = {(drift.key, drift.number): drift.tolerance for drift in self.drifts}
        parameters = self.job.problem.parameters
        return by_key(parameters, [found.get((parameter.key, parameter.number)) for parameter in parameters])

    def __repr__(self) -> str:
        return assessment_text(self.summary())

    def summary(self) -> dict[str, Any]:
        """Return the figures as `--json` prints them."""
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
        drifts = [drift._asdict() for drift in self.drifts]
        for drift in drifts:
            del drift["curve"]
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
        job, coefficients = _with_changes(result, flatten(overrides or {}))
    if ranks.is_root:
        for caveat in job.problem.signal.caveats(coefficients):
            _log.warning("%s", caveat)
    checks = Checks.of(job, coefficients, ranks)
    score = _score_with_converged_levels(checks)
    problem = checks.problem  # It has this pulse's own correction for the counter-rotating terms.
    excess = score.largest - checks.played.largest  # of those terms under strong losses, where no correction has them

    offsets = _Offsets(checks, excess, job.settings.target, ranks)
    drifts = []
    parameters = [parameter for parameter in problem.parameters if not parameter.is_absent]
    for parameter in parameters:
        curve = _Curve(partial(offsets.infidelity, parameter), nominal=score.largest)
        farthest = _farthest_offset(parameter, problem.device)
        drifts.append(_drift(parameter, curve, farthest, job.settings.target.max_infidelity, is_drawn=curves))
        if progress and ranks.is_root:
            progress(len(drifts), len(parameters))

    without_rwa = None
    causes = {}
    if device := problem.device:
        if problem.counts_counter_rotating or not device.rotating_wave:
            without_rwa = score.largest
        else:
            without_rwa = _infidelity_after(checks, lambda nominal: nominal.on_device(device.in_laboratory))
        for key, dynamics in problem.dynamics.by_cause(device).items():
            causes[key] = excess + checks.replay(replace(problem, dynamics=dynamics, costs=())).largest
    transmon = on_transmon(checks, ranks)
    if transmon.infidelity is not None:
        causes["infidelity_transmon"] = transmon.infidelity
    if overrides:
        causes["infidelity_as_solved"] = result.infidelity
    return Assessment(job, score, without_rwa, tuple(drifts), causes, transmon.obstacle)


def _with_changes(result: Result, changes: dict[str, Any]) -> tuple[Job, RealArray]:
    """Return the result's job with these changes, and the coefficients of its pulse in that job."""
    of_instrument = {key: value for key, value in changes.items() if is_instrument_key(key)}
    job = result.saved.varied({key: value for key, value in changes.items() if key not in of_instrument})
    if job.problem.basis != result.pulse.basis:
        raise InputError("--set: that changes the pulse's own splines, carriers or duration. Use `evaluate`.")
    if of_instrument:
        return _on_instrument(job, of_instrument, result.pulse, result.job.problem.signal)
    return job, result.coefficients


def _on_instrument(job: Job, changes: dict[str, Any], pulse: Pulse, made_for: Signal) -> tuple[Job, RealArray]:
    """Move a pulse to an instrument with these changes, which plays its samples as they are."""
    # A flux's steps take the job to the laboratory frame, which has more levels than the penalty has weights.
    changes = changes | {"integrator.steps": None, "objective.guard_weights": None}
    rates = _rates_after(job, job.on_every_line(changes))
    is_smooth = rates == {None} and isinstance(made_for.origin, Direct)
    if is_smooth or len(rates) > 1:  # Free samples need one rate, so the splines stay.
        job = job.updated(job.on_every_line(changes))
        if not job.problem.basis.is_close(pulse.basis):
            raise InputError("--set: the gate is no whole number of every line's samples. Use `evaluate`.")
        return job, pulse.coefficients

    changes |= {"pulse.shape": "samples", "start.kind": "auto"}
    if job.problem.coefficient_limits is not None:  # They bound the splines' weights, and a sample is a sum of those.
        changes["pulse.max_coefficient_mhz"] = None
        if job.problem.amplitude_limits is None:
            changes["pulse.max_modulus_mhz"] = (math.sqrt(2) * job.problem.drive_sizes / MHZ).tolist()
    job = job.updated(job.on_every_line(changes))
    block = common_block(job.settings)
    assert block is not None
    duration = pulse.basis.duration
    if job.problem.basis.duration < duration * (1 - 1e-9):  # It was rounded down to whole blocks of samples.
        job = job.updated({"target.duration_ns": block.at_least(duration)})

    origin = job.problem.signal.origin
    assert isinstance(origin, Generated)
    channel = origin.instrument.sampled[0]
    held = made_for.linear.samples(pulse.coefficients)
    if held is None:
        samples = pulse(channel.midpoints)
    else:
        recording = Recording(held, duration / held.shape[1], is_staircase=True)
        samples = recording.means(channel.period, channel.count)
    return job, job.problem.basis.to_real(samples)


def _rates_after(job: Job, changes: dict[str, Any]) -> set[float | None]:
    """Return the sample rates that the job's lines have after these changes, with None for a line that has none."""
    default = changes.get("instrument.rate_ghz", job.settings.instrument.rate_ghz)
    listed = enumerate(listed_lines(job.settings, 1))
    return {changes.get(f"line.{number}.rate_ghz", line.rate_ghz) or default for number, line in listed}


def _score_with_converged_levels(checks: Checks) -> Score:
    """Return the pulse's score, with the check of more levels taken 50 times as precisely as a search takes it."""
    score = checks.whole()
    device = checks.problem.device
    # A moving basis is checked in the laboratory frame, with all the levels that it needs.
    if score.levels_converged is None or device is None or device.has_moving_basis:
        return score
    more = checks.with_more_levels(precision=0.02)
    # Levels above a transmon's well would bring the counter-rotating terms along, which are reported separately.
    keeps_frame = device.with_levels(more.added).rotating_wave == device.rotating_wave
    if more.has_converged and keeps_frame:
        return replace(score, infidelity_more_levels=more.infidelity)
    return score


def _infidelity_after(checks: Checks, change: Callable[[Problem], Problem]) -> float:
    """Return the pulse's infidelity in a changed problem.

    Where decoherence is weak and dear to replay, the changed problem is replayed without it, and its fidelity is
    scaled by the share that decoherence leaves on the nominal device.
    """
    problem = checks.problem
    nominal = checks.played
    closed = nominal.swept
    if closed is not None and nominal.largest < _WEAK_LOSS and problem.dynamics.replay_flops(problem) > _DEAR_FLOPS:
        fidelity = 1 - checks.replay(change(problem.swept)).largest
        return 1 - fidelity * (1 - nominal.largest) / (1 - closed.largest)
    return checks.replay(change(problem)).largest


class _Offsets(NamedTuple):
    """Plays the checked pulse on devices that have one parameter off."""

    checks: Checks
    excess: float  # what each replay lacks of the verdict's figure
    goal: TargetTable
    ranks: Ranks

    def infidelity(self, parameter: Parameter, offset: float) -> float:
        checks = self.checks
        in_key_units = (parameter._replace(size=1.0),)
        replayed = _infidelity_after(
            checks, lambda nominal: replace(nominal, parameters=in_key_units).member((offset,))
        )
        device = checks.problem.device
        is_slight = abs(replayed - checks.played.largest) <= _SLIGHT * self.goal.max_infidelity
        if is_slight or not (parameter.is_charge and device and device.has_moving_basis):
            return replayed + self.excess

        # That basis has the charge dispersion under a flux only roughly, so this device gets the verdict's own checks.
        member = replace(checks.problem, parameters=in_key_units).fixed(checks.played.figures).centred_on((offset,))
        return Checks(member, self.goal, checks.coefficients, self.ranks, checks.played.amplitudes).whole().largest


class _Curve:
    """The infidelity as a function of one parameter's offset, with every value that has been computed."""

    def __init__(self, infidelity: Callable[[float], float], nominal: float) -> None:
        self._infidelity = infidelity
        self.values = {0.0: nominal}

    def at(self, offset: float) -> float:
        if offset not in self.values:
            self.values[offset] = self._infidelity(offset)
        return self.values[offset]

    def worse_side(self, offset: float) -> float:
        return largest_of(self.at(offset), self.at(-offset))


def _farthest_offset(parameter: Parameter, device: Device | None) -> float:
    """Return how far a parameter is tried. A bias stops short of where the model ends."""
    _, farthest = _OFFSETS[parameter.key]
    while device and parameter.key == "flux" and farthest > parameter.size:
        try:
            require_bias_within_model(device, parameter.number, [-farthest, farthest])
            break
        except InputError:
            farthest /= 2
    return max(farthest, parameter.size)


def _drift(parameter: Parameter, curve: _Curve, farthest: float, goal: float, is_drawn: bool) -> Drift:
    usual, _ = _OFFSETS[parameter.key]
    offset = parameter.size or usual
    tolerance = _tolerance(curve, offset, farthest, goal)
    if is_drawn:
        reach = min(max(3 * (tolerance or 0), 1.25 * offset), farthest)
        even = np.linspace(0, 1, 25)
        for share in even * (0.2 + 0.8 * even):  # denser in the dip
            curve.worse_side(float(reach * share))
    infidelity = curve.worse_side(offset)
    return Drift(parameter.key, parameter.number, offset, infidelity, tolerance, dict(sorted(curve.values.items())))


def _tolerance(curve: _Curve, offset: float, farthest: float, goal: float) -> float | None:
    """Return the least offset at which the goal is lost: walk outwards, and then narrow down the first crossing."""
    from scipy.optimize import brentq

    if not curve.at(0.0) < goal:
        return 0.0

    def excess(offset: float) -> float:
        """The root of the infidelity is nearly linear in the offset, which suits Brent's method."""
        return math.sqrt(np.nan_to_num(curve.worse_side(offset), nan=1.0)) - math.sqrt(goal)

    # Begin at a quarter of the offset at which that line would reach the goal.
    root_infidelity = excess(offset) + math.sqrt(goal)
    inner = 0.0
    outer = offset / 4 * min(1, math.sqrt(goal) / max(root_infidelity, 1e-150))
    while excess(outer) < 0:
        if outer >= farthest:
            return None
        # The strides shrink near the goal, so as not to step over a ripple that passes it.
        room = math.sqrt(goal / max(curve.worse_side(outer), 1e-300))
        stride = float(np.clip(room**0.5, 1.3, 4.0))
        inner = outer
        outer = min(outer * stride, farthest)
    return float(brentq(excess, inner, outer, xtol=1e-12 * outer, rtol=1e-3))
