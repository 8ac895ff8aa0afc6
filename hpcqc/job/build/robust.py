"""[robust] as a box of devices, and the members that stand for it at first. Two more tables have its keys."""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hpcqc.job.build.limits import least_limits
from hpcqc.job.build.lines import complete_lines
from hpcqc.job.inputs import Reader, for_each
from hpcqc.job.readers.arrays import read_archive
from hpcqc.job.readers.numbers import as_numbers
from hpcqc.job.schema.settings import (
    OffsetsTable,
    RangesTable,
    RobustTable,
    Settings,
)
from hpcqc.job.schema.system import LIFETIME_KEYS, SystemTable
from hpcqc.job.schema.target import LOSSLESS_GOAL
from hpcqc.model.device.circuits import DEFAULT_OFFSET_CHARGE
from hpcqc.model.device.device import Device
from hpcqc.model.device.parameters import (
    Offsets,
    Parameter,
    first_corners,
    parameters_of,
    transition_counts,
    transitions_of,
)
from hpcqc.model.device.qudit import Qudit
from hpcqc.model.operators.system import System
from hpcqc.problem.problem import Problem
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.limits import MAX_PARAMETERS, require_at_most
from hpcqc.runtime.units import ComplexArray

_OWNERS = {
    "frequency_khz": "qudits",
    "self_kerr_khz": "qudits",
    "offset_charge": "transmon circuits",
    "amplitude_percent": "lines",
    "coupling_percent": "coupled pairs",
}
_LARGEST_TERM = 100.0  # rad/ns
_MANY_TURNS = 20.0  # rad


class Box(NamedTuple):
    parameters: tuple[Parameter, ...]  # all that may differ on a device, with a range or not
    members: tuple[Offsets, ...]  # the first ensemble, beside the nominal device
    hard_ranges: int  # how many of the ranges the pulse has to be shaped for


def build_box(settings: Settings, table: SystemTable, system: System, device: Device | None, reader: Reader) -> Box:
    """The ranges of [robust], and every offset charge of each transmon that has none stated.

    Such a charge is in the first ensemble only if it would cost the goal, and a pulse has a chance against it.
    Otherwise the checks add it, if need be.
    """
    stated = build_parameters("robust", settings.robust, system, device, reader)
    drifting = _drifting_transmons(settings, table, device) if device else {}
    duration, goal = settings.target.duration_ns, settings.target.max_infidelity
    if settings.noise or any(getattr(table, key) for key in LIFETIME_KEYS):  # The losses take all but this of any goal.
        goal = LOSSLESS_GOAL
    parameters, is_stated, is_hard = [], [], []
    for parameter in stated:
        if parameter.size:
            is_stated.append(True)
            is_hard.append(True)
        elif parameter.key == "offset_charge" and parameter.number in drifting:
            qudit, limit = drifting[parameter.number]
            parameter = parameter._replace(size=DEFAULT_OFFSET_CHARGE)
            is_stated.append(False)
            is_costly = _idle_error(qudit, duration) > goal
            is_hard.append(is_costly and not _outruns_drive(qudit, limit, duration))
        parameters.append(parameter)
    return Box(tuple(parameters), _members(settings.robust, is_stated, is_hard), sum(is_hard))


def _drifting_transmons(settings: Settings, table: SystemTable, device: Device) -> dict[int, tuple[Qudit, float]]:
    """By their number among the transmons: those whose charge is neither stated nor calibrated, with their limits."""
    circuits = for_each("system.circuit", table.circuit or [], len(device.qudits), "qudits")
    limits = device.drive_on_qudits(least_limits(complete_lines(settings, len(device.lines))))
    fitted = np.broadcast_to(settings.offsets.offset_charge or 0.0, len(device.transmons)) if device.transmons else ()
    return {
        number: (device.qudits[index], limits[index])
        for number, index in enumerate(device.transmons)
        if circuits[index].offset_charge is None and not fitted[number]
    }


def untunable_charges(problem: Problem) -> list[int]:
    """The qudits whose every offset charge is in the box, and moves them further than their drive can follow."""
    device, duration = problem.device, problem.basis.duration
    if device is None:
        return []
    whole = (one for one in problem.box_of_devices if one.key == "offset_charge" and one.size >= DEFAULT_OFFSET_CHARGE)
    indices = (device.transmons[one.number] for one in whole)
    limits = device.drive_on_qudits(problem.drive_sizes)
    return [k for k in indices if _outruns_drive(device.qudits[k], limits[k], duration)]


def _outruns_drive(qudit: Qudit, limit: float, duration: float) -> bool:
    """Whether its top essential level moves by more than the Rabi frequency of its transition, and by many turns."""
    top = qudit.essential - 1
    shift = abs(qudit.charge_shifts[top])
    return bool(top and shift > 2 * limit * qudit.lowering.values[top - 1] and shift * duration > _MANY_TURNS)


def _idle_error(qudit: Qudit, duration: float) -> float:
    """The infidelity that the farthest offset charge causes in so long, where no pulse echoes it away."""
    phases = duration * qudit.charge_shifts[: qudit.essential]
    return -math.expm1(-float(np.var(phases)))


def _members(table: RobustTable, is_stated: list[bool], is_hard: list[bool]) -> tuple[Offsets, ...]:
    """A job lists shares of the ranges that it states; a result's job, of all."""

    def placed(shares: Sequence[float], places: list[bool]) -> Offsets:
        offsets = np.zeros(len(places))
        offsets[np.array(places, bool)] = shares
        return tuple(offsets.tolist())

    if table.members is None:
        return tuple(placed(corner, is_hard) for corner in first_corners(sum(is_hard)))
    if any(len(member) not in (sum(is_stated), len(is_stated)) for member in table.members):
        raise InputError(
            f"robust.members: each needs {sum(is_stated)} numbers, one for each range that is not zero. "
            "Correct them, or remove the key for the default."
        )
    return tuple(tuple(one) if len(one) == len(is_stated) else placed(one, is_stated) for one in table.members)


def build_parameters(
    name: str, table: RangesTable | OffsetsTable, system: System, device: Device | None, reader: Reader
) -> list[Parameter]:
    """All that the system has, each with this table's value as its size, which may be zero.

    Single transitions are among them only if the table names some.
    """
    terms = _terms(f"{name}.terms", reader, system.levels) if table.terms else None
    found = parameters_of(system.levels, system.controls, device, terms)
    counts = Counter(parameter.key for parameter in found)
    ranges = {"terms": iter([1.0] * counts["terms"])}
    for key, owners in _OWNERS.items():
        given = getattr(table, key) or [0.0]
        if any(given) and not counts[key]:
            fix = "Remove it" if device else f"Give the error's matrix in {name}.terms"
            raise InputError(f"{name}.{key}: the system has no {owners}. {fix}.")
        ranges[key] = iter(for_each(f"{name}.{key}", given, counts[key], owners) if counts[key] else ())
    if table.transitions_khz:
        if device is None:
            raise InputError(
                f"{name}.transitions_khz: the system has no qudits. Give the error's matrix in {name}.terms."
            )
        found += transitions_of(device)
        ranges["transitions_khz"] = iter(by_transition(f"{name}.transitions_khz", table.transitions_khz, device))
    sized = [parameter._replace(size=next(ranges[parameter.key])) for parameter in found]
    require_at_most(sum(one.size > 0 for one in sized), MAX_PARAMETERS, f"ranges in [{name}]", "Keep the largest.")
    return sized


def by_transition(key: str, given: list[list[float]], device: Device) -> list[float]:
    """A list may end before the transition to the first guard level."""
    listed, found = for_each(key, given, len(device.qudits), "qudits"), list[float]()
    for own, qudit, count in zip(listed, device.qudits, transition_counts(device), strict=True):
        is_short = 1 < len(own) == qudit.essential - 1
        found += for_each(key, own + [0.0] * (count - len(own)) * is_short, count, "transitions")
    return found


def _terms(key: str, reader: Reader, levels: int) -> ComplexArray:
    with reader.content(key, lambda path: _stacked(read_archive(path)), _stacked) as terms:
        if terms.ndim != 3 or terms.shape[1:] != (levels, levels):
            raise InputError(f"has the shape {terms.shape}. Give (K, {levels}, {levels}), guard levels included.")
        require_hermitian(terms)
        return np.asarray(terms, complex)


def require_hermitian(terms: ComplexArray) -> None:
    """And of a size that is likely in rad/ns."""
    if (largest := np.abs(terms).max(initial=0)) > _LARGEST_TERM:
        raise InputError(f"an entry of {largest:g} looks like a wrong unit. Give the matrices in rad/ns.")
    for k in np.flatnonzero(np.abs(terms - terms.conj().swapaxes(1, 2)).max(axis=(1, 2)) > 1e-10 * largest):
        raise InputError(f"term {k} is not Hermitian. Correct it.")


def _stacked(given: Any) -> Any:
    """From an array, or from a list or an archive of arrays, sparse matrices or Qobjs."""
    parts = list(given.values()) if isinstance(given, dict) else given if isinstance(given, list | tuple) else [given]
    arrays = list(map(as_numbers, parts))
    if not arrays or len({array.shape[-2:] for array in arrays}) > 1 or any(a.ndim not in (2, 3) for a in arrays):
        raise InputError("is not a stack of matrices of one size. Give (K, N, N) Hermitian matrices.")
    return np.concatenate([array if array.ndim == 3 else array[None] for array in arrays])
