"""[system] as qudits."""

import math
from collections.abc import Iterator

from hpcqc.errors import InputError
from hpcqc.job.inputs import for_each
from hpcqc.job.schema import SystemTable
from hpcqc.limits import MAX_LEVELS, require_at_most
from hpcqc.model.ladders import KerrLadder, Ladder, MeasuredLadder
from hpcqc.model.qudits import Device, Pair, Qudit
from hpcqc.units import GHZ

_DEFAULT_GUARD_LEVELS = 1
_NS_PER_US = 1000.0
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

    ladders: list[Ladder]
    if table.transitions_ghz:
        ladders = [_measured(*pair) for pair in zip(each["transitions_ghz"], levels, strict=True)]
    else:
        ladders = list(map(KerrLadder, each["frequency_ghz"], each["self_kerr_ghz"]))

    lowest = [ladder.listed_ghz(1)[0] for ladder in ladders]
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
    qudits = zip(each["essential"], levels, ladders, rotations, _rates(table, count), strict=True)
    device = Device(
        qudits=tuple(
            Qudit(essential, size, ladder, GHZ * rotation, table.more_levels and size > essential, *rates)
            for essential, size, ladder, rotation, rates in qudits
        ),
        cross_kerr=_pairs("system.cross_kerr_ghz", table.cross_kerr_ghz, count),
        exchange=_pairs("system.coupling_ghz", table.coupling_ghz, count),
        rotating_wave=table.rotating_wave,
    )
    return device, table.model_copy(update={"rotation_ghz": rotations})


def _rates(table: SystemTable, count: int) -> Iterator[tuple[float, float]]:
    """Each qudit's 1/T1, and its 1/Tφ = 1/T2 − 1/(2·T1), in 1/ns."""
    firsts = for_each("system.t1_us", table.t1_us or [math.inf], count, "qudits")
    seconds = for_each("system.t2_us", table.t2_us or [2 * t1 for t1 in firsts], count, "qudits")
    for t1, t2 in zip(firsts, seconds, strict=True):
        if t2 > 2 * t1 * (1 + 1e-12):
            raise InputError(f"system.t2_us: {t2:g} µs is above 2·T1 = {2 * t1:g} µs, which decay forbids. Check both.")
        yield 1 / t1 / _NS_PER_US, max(1 / t2 - 0.5 / t1, 0.0) / _NS_PER_US


def _measured(transitions: list[float], levels: int) -> MeasuredLadder:
    if len(transitions) < levels - 1:
        raise InputError(
            f"system.transitions_ghz: {levels} levels, guard levels included, have {levels - 1} transitions, "
            f"and {len(transitions)} are given. Add the rest, or lower system.guard."
        )
    return MeasuredLadder(tuple(transitions))


def _pairs(key: str, pairs: list[Pair] | None, count: int) -> tuple[Pair, ...]:
    seen = set()
    for first, second, _ in pairs or ():
        if first == second or max(first, second) >= count:
            raise InputError(f"{key}: [{first}, {second}] is no pair of the {count} qudits. Number them from 0.")
        if (pair := frozenset((first, second))) in seen:
            raise InputError(f"{key}: qudits {first} and {second} are listed twice. Give each pair once.")
        seen.add(pair)
    return tuple((first, second, GHZ * strength) for first, second, strength in pairs or ())
