"""[system] as qudits."""

import math
from typing import Any

from hpcqc.job.inputs import for_each
from hpcqc.job.schema.circuit_table import CircuitTable
from hpcqc.job.schema.system import SystemTable
from hpcqc.job.system.circuits import build_circuit, circuit_notes, default_circuit, require_levels, with_defaults
from hpcqc.job.system.lifetimes import build_lifetimes
from hpcqc.model.device.circuits import Circuit
from hpcqc.model.device.device import Device, Pair
from hpcqc.model.device.ladders import KerrLadder, Ladder, MeasuredLadder
from hpcqc.model.device.qudit import Qudit
from hpcqc.runtime.errors import InputError, located
from hpcqc.runtime.limits import MAX_LEVELS, require_at_most
from hpcqc.runtime.units import GHZ
from hpcqc.simulation.resources.footprint import require_room

_DEFAULT_GUARD_LEVELS = 1
_FLUXONIUM_GUARD_LEVELS = 3  # 0-3 and 1-4 are as strongly driven as 1-2.
_PER_QUDIT = (
    *("essential", "circuit", "guard", "frequency_ghz", "self_kerr_ghz", "transitions_ghz"),
    *("matrix_elements", "rotation_ghz"),
)

ByQudit = dict[str, list[Any]]


def build_device(table: SystemTable, notes: list[str]) -> tuple[Device, SystemTable]:
    """The device, and the table with its defaults filled in. Only `rotating_wave` may still be open."""
    table = table.model_copy(update=_defaults(table))
    given = {key: values for key in _PER_QUDIT if (values := getattr(table, key))}
    count = max(map(len, given.values()))
    each = {key: for_each(f"system.{key}", values, count, "qudits") for key, values in given.items()}

    levels = [essential + guard for essential, guard in zip(each["essential"], each["guard"], strict=True)]
    if min(levels) < 2:
        raise InputError("system.essential: a qudit of one level has nothing to drive. Give it two or more.")
    fix = "Use fewer qudits, or lower system.essential or system.guard."
    require_at_most(math.prod(levels[:64]), MAX_LEVELS, "levels", fix)

    circuits = each.get("circuit") or [_default_circuit(each, k, count) for k in range(count)]
    ladders = [_ladder(circuits, each, k, size, table.rotating_wave is True) for k, size in enumerate(levels)]
    rotations, lifetimes = _rotations(table, each, ladders), build_lifetimes(table, each["essential"])
    qudits = tuple(
        Qudit(
            essential=essential,
            levels=size,
            ladder=ladders[k],
            rotation=GHZ * rotations[k],
            is_truncated=table.more_levels and (size > essential or isinstance(ladders[k], Circuit)),
            lifetimes=lifetimes[k],
            matrix_elements=_for_levels("matrix_elements", each, k, size) if table.matrix_elements else (),
        )
        for k, (essential, size) in enumerate(zip(each["essential"], levels, strict=True))
    )
    for k, circuit in enumerate(each.get("circuit", ())):
        notes += [type(note)(f"{_circuit_key(k, count)}: {note}") for note in circuit_notes(circuit, ladders[k])]
    device = Device(
        qudits=qudits,
        cross_kerr=_pairs("system.cross_kerr_ghz", table.cross_kerr_ghz, count),
        exchange=_pairs("system.coupling_ghz", table.coupling_ghz, count),
        rotating_wave=table.rotating_wave is not False,
    )
    require_room(device, fix)
    listed = table.circuit or (circuits[:1] if len(set(circuits)) == 1 else circuits)
    return device, table.model_copy(update={"rotation_ghz": rotations, "circuit": list(map(with_defaults, listed))})


def _defaults(table: SystemTable) -> dict[str, Any]:
    if not (table.self_kerr_ghz or table.transitions_ghz) and table.names_no_circuit:
        if table.guard is None and table.circuit is None:
            raise InputError(
                "system: self_kerr_ghz is missing, and a transmon's gate depends on it. Give it; or for a system of "
                "just two levels, give guard = 0."
            )
        return {"guard": [0], "self_kerr_ghz": [0.0]}
    fluxoniums = [circuit.kind == "fluxonium" for circuit in table.circuit or ()] or [False]
    return {"guard": table.guard or [_FLUXONIUM_GUARD_LEVELS if one else _DEFAULT_GUARD_LEVELS for one in fluxoniums]}


def _circuit_key(index: int, count: int) -> str:
    return f"system.circuit of qudit {index}" if count > 1 else "system.circuit"


def _default_circuit(each: ByQudit, index: int, count: int) -> CircuitTable:
    plain = _plain_ladder(each, index, 2)
    with located(_circuit_key(index, count)):
        return default_circuit(plain)


def _ladder(
    circuits: list[CircuitTable], each: ByQudit, index: int, levels: int, is_rotating_wave_stated: bool
) -> Ladder:
    table, plain = circuits[index], None
    if not table.is_complete:  # A fitted transmon supplies the transitions that were not measured.
        plain = _plain_ladder(each, index, 2 if table.kind == "transmon" else levels)
    with located(_circuit_key(index, len(circuits))):
        ladder = build_circuit(table, plain)
        require_levels(ladder, each["essential"][index], levels, is_rotating_wave_stated)
    return ladder


def _plain_ladder(each: ByQudit, index: int, levels: int) -> Ladder:
    if "transitions_ghz" in each:
        return MeasuredLadder(_for_levels("transitions_ghz", each, index, levels))
    if each["frequency_ghz"][index] <= 0 and levels > 2:
        raise InputError(
            "system.frequency_ghz: only two levels with no guard level may be 0 or below. Give it above 0."
        )
    return KerrLadder(each["frequency_ghz"][index], each["self_kerr_ghz"][index])


def _for_levels(key: str, each: ByQudit, index: int, levels: int) -> tuple[float, ...]:
    if len(values := each[key][index]) < levels - 1:
        raise InputError(
            f"system.{key}: {levels} levels, guard levels included, have {levels - 1} transitions, "
            f"and {len(values)} are given. Add the rest, or lower system.guard."
        )
    return tuple(values)


def _rotations(table: SystemTable, each: ByQudit, ladders: list[Ladder]) -> list[float]:
    """By default, coupled ladders share one, in either frame. Beside a fluxonium, each qudit keeps its own."""
    lowest = [ladder.listed_ghz(1)[0] for ladder in ladders]
    is_common = table.coupling_ghz and (table.rotating_wave or all(ladder.rotating_levels for ladder in ladders))
    return each.get("rotation_ghz") or ([sum(lowest) / len(lowest)] * len(lowest) if is_common else lowest)


def _pairs(key: str, pairs: list[Pair] | None, count: int) -> tuple[Pair, ...]:
    seen = set()
    for first, second, _ in pairs or ():
        if first == second or max(first, second) >= count:
            raise InputError(f"{key}: [{first}, {second}] is no pair of the {count} qudits. Number them from 0.")
        if (pair := frozenset((first, second))) in seen:
            raise InputError(f"{key}: qudits {first} and {second} are listed twice. Give each pair once.")
        seen.add(pair)
    return tuple((first, second, GHZ * strength) for first, second, strength in pairs or ())
