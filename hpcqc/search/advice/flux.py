"""What the flux lines lack in a run that has missed its goal: other limits, or more time."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from hpcqc.job.job import Job
from hpcqc.model.pulse.peak import ROUGH_SAMPLING
from hpcqc.model.pulse.splines import Pulse
from hpcqc.model.tuning import Transition, Tuning, modulated_transitions, tunings_of
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.units import MHZ
from hpcqc.search.results.record import Record

Changes = dict[str, Any]  # by "table.key"

_REACHED = 0.95  # of a limit
_RISES = (1.25, 1.1)  # A frequency falls ever faster with the flux, so its limit rises by less than a drive's.
_FALL = 0.8
_STEP = 0.01  # in flux quanta, by which a limit is widened until the gate is within reach
_ROOM = 0.02  # beyond that, for the edges and the optimiser
_FARTHEST = 0.45  # from a SQUID's sweet spot
_LONGER = np.arange(1.05, 3, 0.05).tolist()  # the factors on the duration that are tried
_MEETING = 0.8  # Two levels meet if a steady flux moves this much amplitude between them.


class _Limit(NamedTuple):
    """One of a flux line's two limits, and how far the pulse has gone in its direction."""

    control: int
    name: str
    value: float
    peak: float

    @property
    def key(self) -> str:
        return f"line.{self.control}.{self.name}"


def _limits(record: Record) -> Iterator[_Limit]:
    problem = record.job.problem
    if not problem.is_flux.any() or problem.amplitude_limits is None:
        return
    basis = problem.basis
    fluxes = Pulse(basis, record.coefficients)(basis.overview(*ROUGH_SAMPLING)).real
    least, most = problem.amplitude_limits.extent
    for control in np.flatnonzero(problem.is_flux & problem.is_played).tolist():
        yield _Limit(control, "max_flux", float(most[control]), float(fluxes[control].max()))
        yield _Limit(control, "min_flux", float(least[control]), float(fluxes[control].min()))


def _with_other_limits_kept(record: Record, values: Changes) -> Changes:
    """These limits as a user would write them, with each min_flux that would otherwise follow its max_flux."""
    changes = {key: float(f"{value:.3g}") for key, value in values.items()}
    for limit in _limits(record):
        is_implied = limit.name == "min_flux" and record.request.lines[limit.control].min_flux is None
        if is_implied and f"line.{limit.control}.max_flux" in changes:
            changes.setdefault(limit.key, limit.value)
    return changes


def _is_valid(job: Job, changes: Changes) -> bool:
    """Whether the circuits' model holds out to these limits."""
    try:
        job.as_given({**changes, "start.kind": "auto"})
    except InputError:
        return False
    return True


def raised_flux_limits(record: Record) -> Changes:
    """The changes that raise each limit that the pulse reaches. There are none if the model would not hold."""
    reached = [limit for limit in _limits(record) if limit.value and limit.peak / limit.value >= _REACHED]
    for rise in _RISES if reached else ():
        changes = _with_other_limits_kept(record, {limit.key: rise * limit.value for limit in reached})
        if _is_valid(record.request, changes):
            return changes
    return {}


def lowered_flux_limits(record: Record) -> Changes:
    """The changes that keep each flux well short of this pulse's."""
    limits = list(_limits(record))
    lowered = {}
    for limit in limits:
        farthest = _FALL * max(abs(other.peak) for other in limits if other.control == limit.control)
        lowered[limit.key] = np.clip(limit.value, -farthest, farthest)
    return _with_other_limits_kept(record, lowered)


def out_of_reach(record: Record) -> tuple[str, Changes] | None:
    """What the gate lacks, and a limit or a duration that supplies it; if no steady flux can make the gate.

    That is so where the levels that the gate has to swap do not meet, or where the ZZ is too weak for its phase.
    """
    job = record.job
    device = job.device
    if device is None or not (device.squid_lines and device.exchange):
        return None
    system = job.bases.system
    gates = job.problem.target.example_gates(system.essential)
    limits = [limit for limit in _limits(record) if limit.control in device.tuning_lines]
    spans = {limit.control: [other.value for other in limits if other.control == limit.control] for limit in limits}
    ranges = {control: (min(span), max(span)) for control, span in spans.items()}
    tunings = tunings_of(device, system, ranges)
    duration = job.problem.basis.duration
    needed = modulated_transitions(device, tunings, gates, duration)
    if not needed:
        return None
    evidence = _evidence(job, needed[0], tunings)
    widenings = [(abs(value - limit.value), limit, value) for limit in limits for value in _wider(job, limit)]
    for _, limit, value in sorted(widenings):
        span = [value, *spans[limit.control]]
        wider = tunings_of(device, system, ranges | {limit.control: (min(span), max(span))})
        if modulated_transitions(device, wider, gates, duration):
            continue
        changes = _with_other_limits_kept(record, {limit.key: value + np.sign(value) * _ROOM})
        if _is_valid(record.request, changes):
            return f"{evidence}. If the hardware allows more flux", changes
    for stretch in _LONGER:
        if not modulated_transitions(device, tunings, gates, stretch * duration):
            return f"{evidence} in this time", {"target.duration_ns": math.ceil(stretch * duration)}
    return None


def _wider(job: Job, limit: _Limit) -> list[float]:
    """The values to try in place of this limit. A limit of 0 says that the line has one sign, and so it stays."""
    assert job.device is not None
    line = job.device.lines[limit.control]
    squid = job.device.qudits[line.qudits[0]].squid
    assert squid is not None
    values = limit.value + np.sign(limit.value) * np.arange(_STEP, 1, _STEP)
    is_within_model = np.abs(line.weights[0] * values - squid.sweet_spot) < _FARTHEST
    return list(values[is_within_model].tolist()) if limit.value else []


def _evidence(job: Job, transition: Transition, tunings: list[Tuning]) -> str:
    assert job.device is not None
    joining = [tuning for tuning in tunings if tuning.joins(transition)]
    gap_mhz = min(tuning.gaps(transition, tuning.values).min() for tuning in joining) / MHZ
    first, second = ("".join(map(str, job.device.occupations()[:, level])) for level in transition[:2])
    levels = f"Within the flux limits, |{first}⟩ and |{second}⟩"
    if max(tuning.transfers(transition).max() for tuning in joining) >= _MEETING:
        return f"{levels} meet with a gap of {gap_mhz:.3g} MHz, which is too small for this gate"
    return f"{levels} stay {gap_mhz:.3g} MHz apart or more, which is too far for this gate"
