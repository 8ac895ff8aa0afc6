"""What a missed run points to. Each function looks for one cause, and never names a key that the search manages."""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from hpcqc.job.build.dynamics import floor_loss
from hpcqc.job.build.robust import untunable_charges
from hpcqc.job.schema.pulse import LIMIT_KEYS
from hpcqc.job.schema.settings import Settings
from hpcqc.job.starts.patches import entangling_ns
from hpcqc.model.device.circuits import DEFAULT_OFFSET_CHARGE
from hpcqc.model.pulse.splines import Pulse
from hpcqc.runtime.units import MHZ
from hpcqc.search.results.record import Record, is_gaining
from hpcqc.search.verification.score import Score, refined_steps

_NEAR_LIMIT = 0.95
_FAR, _CRAWL, _ENOUGH_TO_TELL = 0.05, 0.9, 20  # an infidelity; the share of it that half of so many iterations leave
_HOPELESS = 0.5  # an infidelity
_LONGER = 1.5
_AMPLE = 1.3  # times the least duration of an entangling gate


class Advice(NamedTuple):
    strength: int  # 3 where the run shows that this is the cause, 2 where it is in the way, and 1 for a guess
    evidence: str
    changes: dict[str, Any]  # by "table.key". With a key of [start], the search begins anew.


def _scaled(values: Sequence[Any], factors: Any) -> list[Any] | float:
    """The values of a key that has one for each, times these factors, as a user would write them."""
    if isinstance(values[0], list):  # A list for each qudit, whose one value must not pass for another qudit's.
        return [np.ravel(_scaled(own, factors)).tolist() for own in values]
    products = [float(f"{value:.4g}") for value in np.multiply(values, factors)]
    return products[0] if len(set(products)) == 1 else products


def _rounding(record: Record, score: Score, given: Settings) -> Iterator[Advice]:
    if score.infidelity_unrounded is not None and 2 * score.infidelity_unrounded < score.largest:
        bits = (given.instrument.bits or 0) + 2
        yield Advice(3, f"Before rounding, it is {score.infidelity_unrounded:.1e}", {"instrument.bits": bits})


def _coupling(record: Record, score: Score, given: Settings) -> Iterator[Advice]:
    needed, coherent = entangling_ns(record.job.problem), score.coherent_infidelity or score.infidelity
    if given.target.duration_ns < needed and coherent > max(given.target.max_infidelity, score.infidelity / 2):
        evidence = f"The gate is short for its coupling J. It takes about 1/(2J), which is {needed:.0f} ns"
        yield Advice(3, evidence, {"target.duration_ns": math.ceil(_AMPLE * needed), "start.kind": "auto"})


def _limit(record: Record, score: Score, given: Settings) -> Iterator[Advice]:
    problem, table = record.job.problem, given.pulse
    controls, shares = np.arange(problem.basis.controls), {}
    if limits := problem.amplitude_limits:
        values = Pulse(problem.basis, record.coefficients)(problem.basis.overview(16, 200_000))
        faces = limits.shares(values, controls[:, None]).max(axis=2)
        shares = dict.fromkeys(LIMIT_KEYS, faces[:2].max(axis=0)) | {"max_modulus_mhz": faces[-1]}
    if problem.coefficient_limits is not None:
        by_carrier = np.abs(record.coefficients).reshape(len(problem.basis.owners), -1).max(axis=1)
        largest = np.array([by_carrier[own].max() for own in problem.basis.carrier_slices])
        shares["max_coefficient_mhz"] = largest / problem.coefficient_limits
    reached = {key: own >= _NEAR_LIMIT for key, own in shares.items() if getattr(table, key)}
    rise = 1.0 if score.infidelity > _HOPELESS else 0.5
    changes: dict[str, Any] = {
        f"pulse.{key}": _scaled(getattr(table, key), 1 + rise * own) for key, own in reached.items() if own.any()
    }
    if changes and score.meets_guard(given.target):
        # The splines that were added in vain would stay, and make the pulse needlessly fine.
        changes |= {"start.kind": "auto"} if score.infidelity > _FAR and record.stage.splines else {}
        yield Advice(1 if score.held_share else 2, "The pulse reaches its limit. If the hardware allows more", changes)


def _grid(record: Record, score: Score, given: Settings) -> Iterator[Advice]:
    disagreement = score.disagreement(record.terms, given.target)
    if disagreement > 1 and not given.integrator.is_automatic:
        steps = refined_steps(record.job.problem.steps, disagreement)
        yield Advice(3, "The job's time steps are too coarse", {"integrator.steps": steps})


def _decoherence(record: Record, score: Score, given: Settings) -> Iterator[Advice]:
    goal, is_loss = given.target, 2 * (score.coherent_infidelity or 0) < score.infidelity
    if is_loss and floor_loss(record.job.problem) and score.infidelity > goal.max_infidelity:
        shorter = _scaled([goal.duration_ns], 0.9 * goal.max_infidelity / score.infidelity)
        yield Advice(3, "Most of that is decoherence", {"target.duration_ns": shorter, "start.kind": "auto"})


def _levels(record: Record, score: Score, given: Settings) -> Iterator[Advice]:
    is_alone = not score.meets_more_levels(given.target) and score.largest <= given.target.max_infidelity
    if score.levels_converged is False or is_alone:
        problem, peak = record.job.problem, 0.6 * score.amplitude_mhz
        lower = _scaled(np.minimum(problem.drive_sizes / MHZ, peak).tolist(), problem.is_played)
        yield Advice(
            2, "The pulse leaks to ever higher levels", {"pulse.max_amplitude_mhz": lower, "start.kind": "auto"}
        )


def _offset_charge(record: Record, score: Score, given: Settings) -> Iterator[Advice]:
    """Where the job states none, and the nominal device does far better than the worst."""
    problem, allowed = record.job.problem, score.allowed(given.target)
    is_to_blame = not score.meets_box(given.target) and score.largest < max(allowed, score.highest / 2)
    if not (is_to_blame and problem.device and problem.box_of_devices) or any(given.robust.offset_charge or ()):
        return
    if any(one.key != "offset_charge" for one in problem.box_of_devices) and not untunable_charges(problem):
        return
    device, circuits = problem.device, [one.model_dump(exclude_none=True) for one in given.system.circuit or ()]
    indices = [device.transmons[one.number] for one in problem.box_of_devices if one.key == "offset_charge"]
    shift, index = max((abs(device.qudits[k].charge_shifts[device.qudits[k].essential - 1]), k) for k in indices)
    whose = f" of qudit {index}" if len(device.qudits) > 1 else ""
    evidence = (
        f"The offset charge moves level {device.qudits[index].essential - 1}{whose} by ±{shift / MHZ:.3g} MHz, and "
        "the goal has to hold at every charge. Use fewer levels or a deeper transmon; or if you know the charge"
    )
    for circuit in circuits:
        if circuit["kind"] == "transmon":
            circuit.setdefault("offset_charge", DEFAULT_OFFSET_CHARGE)
    changes = (
        {"system.circuit.offset_charge": DEFAULT_OFFSET_CHARGE} if len(circuits) == 1 else {"system.circuit": circuits}
    )
    yield Advice(3, evidence, changes)


def _ranges(record: Record, score: Score, given: Settings) -> Iterator[Advice]:
    ranges = {key: values for key, values in given.robust if key not in ("terms", "members") and any(values or ())}
    if ranges and score.held_share and not score.meets_box(given.target):
        changes = {f"robust.{key}": _scaled(values, (1 + score.held_share) / 2) for key, values in ranges.items()}
        yield Advice(2, "The nominal device meets the goal, and the edge of the ranges does not", changes)


def _other_terms(record: Record, score: Score, given: Settings) -> Iterator[Advice]:
    terms, table, changes = record.terms, given.objective, dict[str, Any]()
    is_own = score.meets_guard(given.target) and not record.request.has_default_guard_weights
    if is_own and terms.guard_penalty > score.infidelity:
        changes["objective.guard_weights"] = [0.1 * weight for weight in table.guard_weights or ()]
    if terms.smoothness > score.infidelity:
        changes["objective.smoothness"] = [0.1 * weight for weight in table.smoothness]
    if terms.tikhonov > score.infidelity:
        changes["objective.tikhonov"] = 0.1 * table.tikhonov
    if changes and not score.meets_infidelity(given.target):
        yield Advice(3, "Other terms outweigh the infidelity", changes)


def _splines(record: Record, score: Score, given: Settings) -> Iterator[Advice]:
    basis, key = record.job.problem.basis, "pulse.splines"
    if (
        key not in record.request.defaulted
        and given.pulse.shape == "splines"
        and not score.meets_infidelity(given.target)
    ):
        default = record.request.updated({key: None, "start.kind": "auto"}).problem.basis.splines
        strength = 3 if 2 * basis.splines < default else 2 if basis.splines < default else 1
        finer = {key: max(2 * basis.intervals + 2, default)}
        yield Advice(strength, "The job fixes the number of splines, which may be too few", finer)


def _iterations(record: Record, score: Score, given: Settings) -> Iterator[Advice]:
    history, limit = record.history, given.optimizer.max_iterations
    if len(history) < limit or not is_gaining(history):
        return
    more = {"optimizer.max_iterations": max(3 * limit, 1000)}
    if not history:
        yield Advice(3, "The job allows no iteration, so this is its start", more)
        return
    halfway = history[len(history) // 2].discrete_infidelity
    is_crawling = len(history) >= _ENOUGH_TO_TELL and score.infidelity > max(_CRAWL * halfway, _FAR)
    yield Advice(1 if is_crawling else 3, "The infidelity was still falling when the iterations ran out", more)


def _start(record: Record, score: Score, given: Settings) -> Iterator[Advice]:
    longer = {"target.duration_ns": _scaled([given.target.duration_ns], _LONGER), "start.kind": "auto"}
    floor = floor_loss(record.job.problem)  # An automatic goal follows it.
    has_time = floor is None or record.request.has_automatic_goal or _LONGER * floor < given.target.max_infidelity
    if has_time or not score.meets_guard(given.target):
        is_guess = score.meets_box(given.target) and score.infidelity < _FAR
        yield Advice(1 if is_guess else 2, "With more time, a weaker pulse would do", longer)
    if record.stage.attempt == 0:
        yield Advice(1, "Only one start was tried", {"start.kind": "auto", "start.seed": given.start.seed + 1})


# The order decides between pieces of advice that are equally strong.
CAUSES = (
    _rounding,
    _offset_charge,
    _coupling,
    _limit,
    _grid,
    _decoherence,
    _levels,
    _ranges,
    _other_terms,
    _splines,
    _iterations,
    _start,
)
