"""[system] as qudits."""

import math

import numpy as np

from hpcqc.errors import InputError
from hpcqc.job.inputs import for_each
from hpcqc.job.schema import SystemTable
from hpcqc.limits import MAX_LEVELS, require_at_most
from hpcqc.model.qudits import Device, Pair, Qudit
from hpcqc.units import GHZ

_DEFAULT_GUARD_LEVELS = 1
_PER_QUDIT = ("essential", "guard", "frequency_ghz", "self_kerr_ghz", "transitions_ghz", "rotation_ghz")


def build_device(table: SystemTable, notes: list[str]) -> tuple[Device, SystemTable]:
    """The device, and the table with its defaults filled in."""
    if not (table.self_kerr_ghz or table.transitions_ghz):
        if table.guard is None:
            notes.append("system: with no self_kerr_ghz, each qudit has just two levels, which a transmon does not")
        table = table.model_copy(update={"guard": [0], "self_kerr_ghz": [0.0]})
    table = table.model_copy(update={"guard": table.guard or [_DEFAULT_GUARD_LEVELS]})
    given = {key: values for key in _PER_QUDIT if (values := getattr(table, key))}
    count = max(map(len, given.values()))
    each = {key: for_each(f"system.{key}", values, count, "qudits") for key, values in given.items()}

    levels = [essential + guard for essential, guard in zip(each["essential"], each["guard"], strict=True)]
    if min(levels) < 2:
        raise InputError("system.essential: a qudit of one level has nothing to drive. Give it two or more.")
    fix = "Lower system.essential or system.guard."
    require_at_most(math.prod(levels[:64]), MAX_LEVELS, "levels", fix)

    if table.transitions_ghz:
        transitions = [_measured(*pair) for pair in zip(each["transitions_ghz"], levels, strict=True)]
    else:
        ladders = zip(each["frequency_ghz"], each["self_kerr_ghz"], levels, strict=True)
        transitions = [frequency - kerr * np.arange(size - 1) for frequency, kerr, size in ladders]

    lowest = [float(ladder[0]) for ladder in transitions]
    if any(first <= 0 and size > 2 for first, size in zip(lowest, levels, strict=True)):
        raise InputError(
            "system.frequency_ghz: only two levels with no guard level may be 0 or below. Give it above 0."
        )
    rotations = each.get("rotation_ghz") or ([sum(lowest) / count] * count if table.coupling_ghz else lowest)
    if table.coupling_ghz and len(set(rotations)) > 1:
        raise InputError(
            "system.rotation_ghz: coupling_ghz needs one common rotation, or the drift would depend on time. "
            "Give a single value, or none."
        )
    qudits = zip(each["essential"], transitions, rotations, strict=True)
    device = Device(
        qudits=tuple(Qudit(essential, GHZ * ladder, GHZ * rotation) for essential, ladder, rotation in qudits),
        cross_kerr=_pairs("system.cross_kerr_ghz", table.cross_kerr_ghz, count),
        exchange=_pairs("system.coupling_ghz", table.coupling_ghz, count),
        rotating_wave=table.rotating_wave,
    )
    return device, table.model_copy(update={"rotation_ghz": rotations})


def _measured(transitions: list[float], levels: int) -> np.ndarray:
    if len(transitions) < levels - 1:
        raise InputError(
            f"system.transitions_ghz: {levels} levels, guard levels included, have {levels - 1} transitions, "
            f"and {len(transitions)} are given. Add the rest, or lower system.guard."
        )
    return np.array(transitions[: levels - 1])


def _pairs(key: str, pairs: list[Pair] | None, count: int) -> tuple[Pair, ...]:
    seen = set()
    for first, second, _ in pairs or ():
        if first == second or max(first, second) >= count:
            raise InputError(f"{key}: [{first}, {second}] is no pair of the {count} qudits. Number them from 0.")
        if (pair := frozenset((first, second))) in seen:
            raise InputError(f"{key}: qudits {first} and {second} are listed twice. Give each pair once.")
        seen.add(pair)
    return tuple((first, second, GHZ * strength) for first, second, strength in pairs or ())
