"""What a missed run points to. Each function looks for one cause, and never names a key that the search manages."""

import math
from collections.abc import Iterator, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from hpcqc.job.build.dynamics import floor_loss
from hpcqc.job.build.robust import untunable_charges
from hpcqc.job.job import Job
from hpcqc.job.schema.pulse import LIMIT_KEYS
from hpcqc.job.schema.settings import Settings
from hpcqc.job.starts.chip import entangling_ns
from hpcqc.model.device.circuits import DEFAULT_OFFSET_CHARGE
from hpcqc.model.pulse.peak import ROUGH_SAMPLING
from hpcqc.model.pulse.splines import Pulse
from hpcqc.problem.targets.gate import Gate
from hpcqc.runtime.units import MHZ, RealArray
from hpcqc.search.advice.flux import lowered_flux_limits, out_of_reach, raised_flux_limits
from hpcqc.search.results.record import Record, is_gaining
from hpcqc.search.verification.score import Score, refined_steps

_FAR = 0.05  # an infidelity that is far from any goal


class Strength(IntEnum):
    GUESS = 1
    OBSTACLE = 2  # It is in the way.
    CAUSE = 3  # The run shows that this is the cause.


class Advice(NamedTuple):
    strength: Strength
    evidence: str
    changes: dict[str, Any]  # by "table.key". With a key of [start], the search begins anew.


def _scaled(values: Sequence[Any], factors: Any) -> list[Any] | float:
    """The values of a key that has one for each, times these factors, as a user would write them."""
    if isinstance(values[0], list):  # A list for each qudit, whose one value must not pass for another qudit's.
        return [np.ravel(_scaled(of_qudit, factors)).tolist() for of_qudit in values]
    products = [float(f"{value:.4g}") for value in np.multiply(values, factors)]
    return products[0] if len(set(products)) == 1 else products


def _for_lines(job: Job, key: str, values: Sequence[float | None]) -> dict[str, Any]:
    """The changes that give each line its value of this key of [pulse]."""
    if not job.settings.line:
        return {f"pulse.{key}": _scaled(values, 1)}
    changes = {}
    for number, (line, value) in enumerate(zip(job.lines, values, strict=True)):
        if value != getattr(line, key):
            changes[f"line.{number}.{key}"] = _scaled([value], 1)
    return changes


def _rounding(record: Record, score: Score, given: Settings) -> Iterator[Advice]:
    if score.infidelity_unrounded is not None and 2 * score.infidelity_unrounded < score.largest:
        bits = {"instrument.bits": given.instrument.bits}
        bits |= {f"line.{number}.bits": line.bits for number, line in enumerate(given.line)}
        evidence = f"Before rounding, it is {score.infidelity_unrounded:.1e}"
        yield Advice(Strength.CAUSE, evidence, {key: value + 2 for key, value in bits.items() if value})


def _coupling(record: Record, score: Score, given: Settings) -> Iterator[Advice]:
    needed_ns = entangling_ns(record.job.problem)
    coherent = score.coherent_infidelity or score.infidelity
    if given.target.duration_ns < needed_ns and coherent > max(given.target.max_infidelity, score.infidelity / 2):
        evidence = f"The gate is short for its coupling J. It takes about 1/(2J), which is {needed_ns:.0f} ns"
        yield Advice(Strength.CAUSE, evidence, {"target.duration_ns": math.ceil(1.3 * needed_ns), "start.kind": "auto"})


def _flux_reach(record: Record, score: Score, given: Settings) -> Iterator[Advice]:
    if score.infidelity > given.target.max_infidelity and (found := out_of_reach(record)):
        evidence, changes = found
        strength = Strength.CAUSE if score.infidelity > _FAR else Strength.GUESS  # A modulation may nearly have done.
        yield Advice(strength, evidence, changes | {"start.kind": "auto"})
    elif score.meets_guard(given.target) and (changes := raised_flux_limits(record)):
        strength = Strength.GUESS if score.held_share else Strength.OBSTACLE
        yield Advice(strength, "The flux reaches its limit. If the hardware allows more", changes)


def _qubit_phases(record: Record, score: Score, given: Settings) -> Iterator[Advice]:
    problem = record.job.problem
    is_flux_gate = problem.is_flux.all() and problem.device is not None and problem.device.exchange
    if is_flux_gate and type(problem.target) is Gate and score.infidelity > given.target.max_infidelity:
        evidence = "A flux leaves each qubit with a phase of its own. If software undoes those"
        yield Advice(Strength.CAUSE, evidence, {"target.free_phases": True, "start.kind": "auto"})


def _limit(record: Record, score: Score, given: Settings) -> Iterator[Advice]:
    rise = 1.0 if score.infidelity > 0.5 else 0.5
    changes: dict[str, Any] = {}
    shares_by_key = _shares_of_limits(record)
    for key, shares in shares_by_key.items():
        limits = [getattr(line, key) for line in record.request.lines]
        raised = [
            limit * (1 + rise) if limit and share >= 0.95 else limit
            for limit, share in zip(limits, shares, strict=True)
        ]
        if raised != limits:
            changes |= _for_lines(record.request, key, raised)
    if "max_amplitude_mhz" in shares_by_key:  # The limit that is reached may be the lower one.
        lowest = [line.min_amplitude_mhz for line in record.request.lines]
        lowered = [
            limit * (1 + rise) if limit and limit < 0 and share >= 0.95 else limit
            for limit, share in zip(lowest, shares_by_key["max_amplitude_mhz"], strict=True)
        ]
        if lowered != lowest and (given.line or None not in lowered):
            changes |= _for_lines(record.request, "min_amplitude_mhz", lowered)
    if not changes or not score.meets_guard(given.target):
        return
    if score.infidelity > _FAR and record.stage.splines:
        changes["start.kind"] = "auto"  # The splines that were added in vain would make the pulse needlessly fine.
    strength = Strength.GUESS if score.held_share else Strength.OBSTACLE
    yield Advice(strength, "The pulse reaches its limit. If the hardware allows more", changes)


def _shares_of_limits(record: Record) -> dict[str, RealArray]:
    """For each key of [pulse] that is a limit, the largest share of it that each control reaches, (C,)."""
    problem = record.job.problem
    basis = problem.basis
    shares = {}
    if problem.amplitude_limits:
        samples = Pulse(basis, record.coefficients)(basis.overview(*ROUGH_SAMPLING))
        by_face = problem.amplitude_limits.shares(samples, np.arange(basis.controls)[:, None]).max(axis=2)
        shares = dict.fromkeys(LIMIT_KEYS, by_face[:2].max(axis=0))
        shares["max_modulus_mhz"] = by_face[-1]
    if problem.coefficient_limits is not None:
        by_carrier = np.abs(record.coefficients).reshape(len(basis.owners), -1).max(axis=1)
        by_control = np.array([by_carrier[carriers].max() for carriers in basis.carrier_slices])
        shares["max_coefficient_mhz"] = by_control / problem.coefficient_limits
    return shares


def _grid(record: Record, score: Score, given: Settings) -> Iterator[Advice]:
    disagreement = score.disagreement(record.terms, given.target)
    if disagreement > 1 and not given.integrator.is_automatic:
        steps = refined_steps(record.job.problem.steps, disagreement)
        yield Advice(Strength.CAUSE, "The job's time steps are too coarse", {"integrator.steps": steps})


def _decoherence(record: Record, score: Score, given: Settings) -> Iterator[Advice]:
    goal = given.target
    is_mostly_loss = 2 * (score.coherent_infidelity or 0) < score.infidelity
    if is_mostly_loss and floor_loss(record.job.problem) and score.infidelity > goal.max_infidelity:
        shorter = _scaled([goal.duration_ns], 0.9 * goal.max_infidelity / score.infidelity)
        changes = {"target.duration_ns": shorter, "start.kind": "auto"}
        yield Advice(Strength.CAUSE, "Most of that is decoherence", changes)


def _levels(record: Record, score: Score, given: Settings) -> Iterator[Advice]:
    is_only_fault = not score.meets_more_levels(given.target) and score.largest <= given.target.max_infidelity
    if score.levels_converged is False or is_only_fault:
        problem = record.job.problem
        lower_mhz = np.minimum(problem.drive_sizes / MHZ, 0.6 * score.amplitude_mhz)
        played_mhz = (lower_mhz * problem.is_played).tolist()
        limits = [None if is_flux else mhz for is_flux, mhz in zip(problem.is_flux, played_mhz, strict=True)]
        changes = _for_lines(record.request, "max_amplitude_mhz", limits) or lowered_flux_limits(record)
        changes["start.kind"] = "auto"
        yield Advice(Strength.OBSTACLE, "The pulse leaks to ever higher levels", changes)


def _offset_charge(record: Record, score: Score, given: Settings) -> Iterator[Advice]:
    """The charge is to blame where the job states none, and the nominal device does far better than the worst."""
    problem = record.job.problem
    device = problem.device
    if device is None or score.meets_box(given.target):
        return
    # Under a flux the search sees the charges only roughly, and may give up the nominal device for them.
    worst = max(score.highest, record.terms.discrete_infidelity) if device.squid_lines else score.highest
    if score.largest >= max(score.allowed(given.target), worst / 2):
        return
    charges = [parameter for parameter in problem.box_of_devices if parameter.key == "offset_charge"]
    if not charges or any(given.robust.offset_charge or ()):
        return
    if len(charges) < len(problem.box_of_devices) and not untunable_charges(problem):
        return
    if device.squid_lines:
        evidence = (
            "The offset charge moves a transmon's level 2, and the more so the further a flux lowers it. The goal has "
            "to hold at every charge. Use a deeper transmon or a nearer crossing; or if you know the charge"
        )
        yield Advice(Strength.CAUSE, evidence, _stating_charges(given))
        return

    shifts = []  # of each transmon's top essential level, with the qudit's index
    for charge in charges:
        index = device.transmons[charge.number]
        qudit = device.qudits[index]
        shifts.append((abs(qudit.charge_shifts[qudit.essential - 1]), index))
    shift, index = max(shifts)
    whose = f" of qudit {index}" if len(device.qudits) > 1 else ""
    evidence = (
        f"The offset charge moves level {device.qudits[index].essential - 1}{whose} by ±{shift / MHZ:.3g} MHz, and "
        "the goal has to hold at every charge. Use fewer levels or a deeper transmon; or if you know the charge"
    )
    yield Advice(Strength.CAUSE, evidence, _stating_charges(given))


def _stating_charges(given: Settings) -> dict[str, Any]:
    """The changes that give each transmon an offset charge, where it has none."""
    circuits = [circuit.model_dump(exclude_none=True) for circuit in given.system.circuit or ()]
    if len(circuits) == 1:
        return {"system.circuit.offset_charge": DEFAULT_OFFSET_CHARGE}
    for circuit in circuits:
        if circuit["kind"] == "transmon":
            circuit.setdefault("offset_charge", DEFAULT_OFFSET_CHARGE)
    return {"system.circuit": circuits}


def _ranges(record: Record, score: Score, given: Settings) -> Iterator[Advice]:
    ranges = {key: values for key, values in given.robust if key not in ("terms", "members") and any(values or ())}
    if ranges and score.held_share and not score.meets_box(given.target):
        changes = {f"robust.{key}": _scaled(values, (1 + score.held_share) / 2) for key, values in ranges.items()}
        evidence = "The nominal device meets the goal, and the edge of the ranges does not"
        yield Advice(Strength.OBSTACLE, evidence, changes)


def _other_terms(record: Record, score: Score, given: Settings) -> Iterator[Advice]:
    terms = record.terms
    weights = given.objective
    changes: dict[str, Any] = {}
    may_lower_guard = score.meets_guard(given.target) and not record.request.has_default_guard_weights
    if may_lower_guard and terms.guard_penalty > score.infidelity:
        changes["objective.guard_weights"] = [0.1 * weight for weight in weights.guard_weights or ()]
    if terms.smoothness > score.infidelity:
        changes["objective.smoothness"] = [0.1 * weight for weight in weights.smoothness]
    if terms.tikhonov > score.infidelity:
        changes["objective.tikhonov"] = 0.1 * weights.tikhonov
    if changes and not score.meets_infidelity(given.target):
        yield Advice(Strength.CAUSE, "Other terms outweigh the infidelity", changes)


def _splines(record: Record, score: Score, given: Settings) -> Iterator[Advice]:
    key = "pulse.splines"
    if key in record.request.defaulted or given.pulse.shape != "splines" or score.meets_infidelity(given.target):
        return
    basis = record.job.problem.basis
    default = record.request.updated({key: None, "start.kind": "auto"}).problem.basis.splines
    if 2 * basis.splines < default:
        strength = Strength.CAUSE
    elif basis.splines < default:
        strength = Strength.OBSTACLE
    else:
        strength = Strength.GUESS
    finer = {key: max(2 * basis.intervals + 2, default)}
    yield Advice(strength, "The job fixes the number of splines, which may be too few", finer)


def _line_shapes(record: Record, score: Score, given: Settings) -> Iterator[Advice]:
    changes: dict[str, Any] = {}
    if given.pulse.shape == "constant":
        changes["pulse.shape"] = "splines"
    for number, line in enumerate(given.line):
        if line.shape == "constant":
            changes[f"line.{number}.shape"] = "samples" if record.job.problem.basis.is_held else "splines"
        elif line.splines:
            changes[f"line.{number}.splines"] = 2 * line.splines - 2
    if changes and not score.meets_infidelity(given.target):
        yield Advice(Strength.OBSTACLE, "The job fixes the shapes of its lines, which may be too plain", changes)


def _iterations(record: Record, score: Score, given: Settings) -> Iterator[Advice]:
    history = record.history
    limit = given.optimizer.max_iterations
    if len(history) < limit or not is_gaining(history):
        return
    more = {"optimizer.max_iterations": max(3 * limit, 1000)}
    if not history:
        yield Advice(Strength.CAUSE, "The job allows no iteration, so this is its start", more)
        return
    # Far from the goal, and with under 10% gained in the second half of a run that is long enough to tell.
    halfway = history[len(history) // 2].discrete_infidelity
    is_crawling = len(history) >= 20 and score.infidelity > max(0.9 * halfway, _FAR)
    strength = Strength.GUESS if is_crawling else Strength.CAUSE
    yield Advice(strength, "The infidelity was still falling when the iterations ran out", more)


def _duration(record: Record, score: Score, given: Settings) -> Iterator[Advice]:
    factor = 1.5
    floor = floor_loss(record.job.problem)  # An automatic goal follows it.
    has_time = floor is None or record.request.has_automatic_goal or factor * floor < given.target.max_infidelity
    if has_time or not score.meets_guard(given.target):
        is_guess = score.meets_box(given.target) and score.infidelity < _FAR
        longer = {"target.duration_ns": _scaled([given.target.duration_ns], factor), "start.kind": "auto"}
        yield Advice(
            Strength.GUESS if is_guess else Strength.OBSTACLE, "With more time, a weaker pulse would do", longer
        )


def _start(record: Record, score: Score, given: Settings) -> Iterator[Advice]:
    if record.stage.attempt == 0:
        changes = {"start.kind": "auto", "start.seed": given.start.seed + 1}
        yield Advice(Strength.GUESS, "Only one start was tried", changes)


# The order decides between pieces of advice that are equally strong.
CAUSES = (
    _rounding,
    _offset_charge,
    _coupling,
    _flux_reach,
    _qubit_phases,
    _limit,
    _grid,
    _decoherence,
    _levels,
    _ranges,
    _other_terms,
    _splines,
    _line_shapes,
    _iterations,
    _duration,
    _start,
)
