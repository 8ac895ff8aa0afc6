"""[robust] as a box of devices, and the members that stand for it at first.

[calibrate] and [offsets] have the same keys, and get their parameters from here too.
"""

import math
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from hpcqc.job.build.limits import least_limits
from hpcqc.job.inputs import Reader, for_each
from hpcqc.job.readers.arrays import read_archive
from hpcqc.job.readers.numbers import as_numbers
from hpcqc.job.schema.pulse import LineTable
from hpcqc.job.schema.settings import OffsetsTable, RangesTable, RobustTable, Settings
from hpcqc.job.schema.system import LIFETIME_KEYS, SystemTable
from hpcqc.job.schema.target import LOSSLESS_GOAL
from hpcqc.job.system.flux import require_within_model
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
from hpcqc.runtime.errors import InputError, located
from hpcqc.runtime.limits import MAX_PARAMETERS, require_at_most
from hpcqc.runtime.units import ComplexArray

# What each key has a value for.
_OWNERS = {
    "frequency_khz": "qudits",
    "self_kerr_khz": "qudits",
    "offset_charge": "transmon circuits",
    "amplitude_percent": "lines",
    "coupling_percent": "coupled pairs",
}
_LARGEST_TERM = 100.0  # rad/ns. A larger entry is taken for one in another unit.
_MANY_TURNS = 20.0  # rad


class Box(NamedTuple):
    parameters: tuple[Parameter, ...]  # all that may differ on a device, with a range or not
    members: tuple[Offsets, ...]  # the first ensemble, beside the nominal device
    hard_ranges: int  # how many of the ranges the pulse has to be shaped for


def build_box(
    settings: Settings,
    table: SystemTable,
    lines: list[LineTable],
    system: System,
    device: Device | None,
    reader: Reader,
) -> Box:
    """Return the ranges of [robust], together with every offset charge of each transmon that has none stated.

    Such a charge is in the first ensemble only if it would cost the goal, and a pulse has a chance against it.
    Otherwise the checks add it, if need be.
    """
    stated = build_parameters("robust", settings.robust, system, device, reader)
    drifting = _drifting_transmons(settings, table, lines, device) if device else {}
    duration = settings.target.duration_ns
    is_lossy = settings.noise or any(getattr(table, key) for key in LIFETIME_KEYS)
    goal = LOSSLESS_GOAL if is_lossy else settings.target.max_infidelity  # The losses take the rest of any goal.

    parameters = []
    is_stated = []  # for each parameter with a range
    is_hard = []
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


def _drifting_transmons(
    settings: Settings, table: SystemTable, lines: list[LineTable], device: Device
) -> dict[int, tuple[Qudit, float]]:
    """Return the transmons whose offset charge is neither stated nor calibrated, each with the limit on its drive.

    The keys are their numbers among the transmons.
    """
    if not device.transmons:
        return {}
    circuits = for_each("system.circuit", table.circuit or [], len(device.qudits), "qudits")
    limits = device.drive_on_qudits(least_limits(lines))
    calibrated_charges = np.broadcast_to(settings.offsets.offset_charge or 0.0, len(device.transmons))
    drifting = {}
    for number, index in enumerate(device.transmons):
        if circuits[index].offset_charge is None and not calibrated_charges[number]:
            drifting[number] = device.qudits[index], limits[index]
    return drifting


def untunable_charges(problem: Problem) -> list[int]:
    """Return the qudits whose every offset charge is in the box, and moves them further than their drive can follow."""
    device = problem.device
    if device is None:
        return []
    limits = device.drive_on_qudits(problem.drive_sizes)
    untunable = []
    for parameter in problem.box_of_devices:
        if parameter.key == "offset_charge" and parameter.size >= DEFAULT_OFFSET_CHARGE:
            index = device.transmons[parameter.number]
            if _outruns_drive(device.qudits[index], limits[index], problem.basis.duration):
                untunable.append(index)
    return untunable


def _outruns_drive(qudit: Qudit, limit: float, duration: float) -> bool:
    """Whether the charge moves the top essential level by more than its Rabi frequency, and by many turns."""
    top = qudit.essential - 1
    if top == 0:
        return False
    shift = abs(qudit.charge_shifts[top])
    rabi_frequency = 2 * limit * qudit.lowering.values[top - 1]
    return bool(shift > rabi_frequency and shift * duration > _MANY_TURNS)


def _idle_error(qudit: Qudit, duration: float) -> float:
    """Return the infidelity that the farthest offset charge causes in so long, where no pulse echoes it away."""
    phases = duration * qudit.charge_shifts[: qudit.essential]
    return -math.expm1(-float(np.var(phases)))


def _members(table: RobustTable, is_stated: list[bool], is_hard: list[bool]) -> tuple[Offsets, ...]:
    """Return the first ensemble: the members that the job lists, or else corners of the hard ranges.

    A user's job lists shares of the ranges that it states, and a result's job lists shares of all ranges.
    """
    if table.members is None:
        return tuple(_scattered(corner, is_hard) for corner in first_corners(sum(is_hard)))
    members = []
    for shares in table.members:
        if len(shares) == len(is_stated):
            members.append(tuple(shares))
        elif len(shares) == sum(is_stated):
            members.append(_scattered(shares, is_stated))
        else:
            raise InputError(
                f"robust.members: each needs {sum(is_stated)} numbers, one for each range that is not zero. "
                "Correct them, or remove the key for the default."
            )
    return tuple(members)


def _scattered(shares: Sequence[float], has_share: list[bool]) -> Offsets:
    """Return offsets that have these shares at the marked ranges, and 0 at the others."""
    offsets = np.zeros(len(has_share))
    offsets[np.array(has_share, bool)] = shares
    return tuple(offsets.tolist())


def build_parameters(
    name: str, table: RangesTable | OffsetsTable, system: System, device: Device | None, reader: Reader
) -> list[Parameter]:
    """Return all the system's parameters, each with its value in the table [name] as its size, which may be zero.

    Single transitions are among them only if the table names some.
    """
    terms = _terms(f"{name}.terms", reader, system.levels) if table.terms else None
    parameters = parameters_of(system.levels, system.controls, device, terms)
    counts = Counter(parameter.key for parameter in parameters)
    sizes = {"terms": [1.0] * counts["terms"]}  # A term's matrix carries its size.
    for key, owners in _OWNERS.items():
        given = getattr(table, key) or [0.0]
        if counts[key]:
            sizes[key] = for_each(f"{name}.{key}", given, counts[key], owners)
        elif any(given):
            fix = "Remove it" if device else f"Give the error's matrix in {name}.terms"
            raise InputError(f"{name}.{key}: the system has no {owners}. {fix}.")
    sizes["flux"] = _fluxes(f"{name}.flux", table.flux or [0.0], device, is_range=isinstance(table, RangesTable))
    if table.transitions_khz:
        if device is None:
            raise InputError(
                f"{name}.transitions_khz: the system has no qudits. Give the error's matrix in {name}.terms."
            )
        parameters += transitions_of(device)
        sizes["transitions_khz"] = by_transition(f"{name}.transitions_khz", table.transitions_khz, device)

    parameters = [parameter._replace(size=sizes[parameter.key][parameter.number]) for parameter in parameters]
    ranges = sum(parameter.size > 0 for parameter in parameters)
    require_at_most(ranges, MAX_PARAMETERS, f"ranges in [{name}]", "Keep the largest.")
    return parameters


def _fluxes(key: str, given: list[float], device: Device | None, is_range: bool) -> list[float]:
    """Return a value for each qudit. A single one serves all those that have a loop, and the others get 0."""
    if device is None or not device.tunable:
        if any(given):
            raise InputError(f"{key}: the system has no SQUID and no fluxonium. Remove it.")
        return []
    fluxes = []
    for index, flux in enumerate(for_each(key, given, len(device.qudits), "qudits")):
        if index in device.tunable:
            with located(f"{key}: qudit {index}"):
                require_bias_within_model(device, index, [-flux, flux] if is_range else [flux])
            fluxes.append(flux)
        elif flux and len(given) > 1:
            raise InputError(f"{key}: qudit {index} has no loop for a flux. Give it 0.")
        else:
            fluxes.append(0.0)
    return fluxes


def require_bias_within_model(device: Device, index: int, offsets: Sequence[float]) -> None:
    """Refuse offsets of a qudit's bias from which its flux line, if it has one, reaches past what the model holds."""
    line = device.squid_lines.get(index)
    least, most = line.reach if line else (0.0, 0.0)
    if any(offsets):
        require_within_model(device.qudits[index], (least + min(offsets), most + max(offsets)))


def by_transition(key: str, given: list[list[float]], device: Device) -> list[float]:
    """Return a value for each transition of each qudit in turn, from a list for each qudit.

    A list may end before the transition to the first guard level, which then gets 0.
    """
    by_qudit = for_each(key, given, len(device.qudits), "qudits")
    values = []
    for of_qudit, qudit, count in zip(by_qudit, device.qudits, transition_counts(device), strict=True):
        if len(of_qudit) > 1 and len(of_qudit) == qudit.essential - 1:
            of_qudit = of_qudit + [0.0] * (count - len(of_qudit))
        values += for_each(key, of_qudit, count, "transitions")
    return values


def _terms(key: str, reader: Reader, levels: int) -> ComplexArray:
    """Read the Hermitian matrices (K, N, N) that this key names, in rad/ns."""
    with reader.content(key, lambda path: _stacked(read_archive(path)), _stacked) as terms:
        if terms.ndim != 3 or terms.shape[1:] != (levels, levels):
            raise InputError(f"has the shape {terms.shape}. Give (K, {levels}, {levels}), guard levels included.")
        require_hermitian(terms)
        return np.asarray(terms, complex)


def require_hermitian(terms: ComplexArray) -> None:
    """Refuse matrices (K, N, N) that are not Hermitian, or too large to be in rad/ns."""
    largest = np.abs(terms).max(initial=0)
    if largest > _LARGEST_TERM:
        raise InputError(f"an entry of {largest:g} looks like a wrong unit. Give the matrices in rad/ns.")
    for number, term in enumerate(terms):
        if np.abs(term - term.conj().T).max() > 1e-10 * largest:
            raise InputError(f"term {number} is not Hermitian. Correct it.")


def _stacked(given: Any) -> Any:
    """Return one array (K, N, N), given that, or a list or an archive of arrays, sparse matrices or Qobjs."""
    if isinstance(given, dict):
        parts = list(given.values())
    elif isinstance(given, list | tuple):
        parts = list(given)
    else:
        parts = [given]
    arrays = [as_numbers(part) for part in parts]
    shapes = {array.shape[-2:] for array in arrays}
    if len(shapes) != 1 or any(array.ndim not in (2, 3) for array in arrays):
        raise InputError("is not a stack of matrices of one size. Give (K, N, N) Hermitian matrices.")
    return np.concatenate([array if array.ndim == 3 else array[None] for array in arrays])
