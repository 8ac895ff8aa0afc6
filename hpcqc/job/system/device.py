"""[system] as qudits."""

import math
from typing import Any, NamedTuple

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
_SMALLER_MODEL = "Use fewer qudits, or lower system.essential or system.guard."


class _QuditKeys(NamedTuple):
    """One qudit's values of the keys of [system] that have a value for each qudit."""

    essential: int
    guard: int
    circuit: CircuitTable | None = None
    frequency_ghz: float = 0.0
    self_kerr_ghz: float = 0.0
    transitions_ghz: list[float] | None = None
    matrix_elements: list[float] | None = None
    rotation_ghz: float | None = None

    @property
    def levels(self) -> int:
        return self.essential + self.guard


def build_device(table: SystemTable, notes: list[str]) -> tuple[Device, SystemTable]:
    """Return the device, and the table with its defaults filled in. Only `rotating_wave` may still be open."""
    table = table.model_copy(update=_defaults(table))
    by_qudit = _by_qudit(table)
    count = len(by_qudit)
    _require_level_counts([keys.levels for keys in by_qudit])

    names = [f"system.circuit of qudit {index}" for index in range(count)] if count > 1 else ["system.circuit"]
    circuits = [keys.circuit or _default_circuit(keys, name) for keys, name in zip(by_qudit, names, strict=True)]
    ladders = [
        _ladder(keys, circuit, name, is_rotating_wave_stated=table.rotating_wave is True)
        for keys, circuit, name in zip(by_qudit, circuits, names, strict=True)
    ]
    rotations = _rotations_ghz(table, by_qudit, ladders)
    lifetimes = build_lifetimes(table, [keys.essential for keys in by_qudit])

    qudits = []
    for index, keys in enumerate(by_qudit):
        ladder = ladders[index]
        elements = _by_transition("matrix_elements", keys.matrix_elements, keys.levels) if keys.matrix_elements else ()
        qudit = Qudit(
            essential=keys.essential,
            levels=keys.levels,
            ladder=ladder,
            rotation=GHZ * rotations[index],
            is_truncated=table.more_levels and (keys.guard > 0 or isinstance(ladder, Circuit)),
            lifetimes=lifetimes[index],
            matrix_elements=elements,
        )
        qudits.append(qudit)
        if keys.circuit:  # A note's type decides its label.
            notes += [type(note)(f"{names[index]}: {note}") for note in circuit_notes(keys.circuit, ladder)]

    device = Device(
        qudits=tuple(qudits),
        cross_kerr=_pairs("system.cross_kerr_ghz", table.cross_kerr_ghz, count),
        exchange=_pairs("system.coupling_ghz", table.coupling_ghz, count),
        rotating_wave=table.rotating_wave is not False,
    )
    require_room(device, _SMALLER_MODEL)
    stated_circuits = [with_defaults(circuit) for circuit in table.circuit or _one_if_all_equal(circuits)]
    return device, table.model_copy(update={"rotation_ghz": rotations, "circuit": stated_circuits})


def _defaults(table: SystemTable) -> dict[str, Any]:
    """Return the guard levels, and for two-level systems that give no self-Kerr, that too."""
    has_anharmonicity = table.self_kerr_ghz or table.transitions_ghz or not table.names_no_circuit
    if not has_anharmonicity:
        if table.guard is None and table.circuit is None:
            raise InputError(
                "system: self_kerr_ghz is missing, and a transmon's gate depends on it. Give it; or for a system of "
                "just two levels, give guard = 0."
            )
        return {"guard": [0], "self_kerr_ghz": [0.0]}
    if table.guard:
        return {}
    if not table.circuit:
        return {"guard": [_DEFAULT_GUARD_LEVELS]}
    guard = [
        _FLUXONIUM_GUARD_LEVELS if circuit.kind == "fluxonium" else _DEFAULT_GUARD_LEVELS for circuit in table.circuit
    ]
    return {"guard": guard}


def _by_qudit(table: SystemTable) -> list[_QuditKeys]:
    """Share the table's values out. There are as many qudits as the longest list has values."""
    # The circuits come before the guard levels, whose default has their length, so that a message names them.
    keys = dict.fromkeys(("essential", "circuit", *_QuditKeys._fields))
    given = {key: getattr(table, key) for key in keys if getattr(table, key)}
    count = max(map(len, given.values()))
    lists = {key: for_each(f"system.{key}", values, count, "qudits") for key, values in given.items()}
    return [_QuditKeys(**{key: values[index] for key, values in lists.items()}) for index in range(count)]


def _require_level_counts(levels: list[int]) -> None:
    if min(levels) < 2:
        raise InputError("system.essential: a qudit of one level has nothing to drive. Give it two or more.")
    # 64 qudits are far beyond the limit already, and the product over a huge list would take long.
    require_at_most(math.prod(levels[:64]), MAX_LEVELS, "levels", _SMALLER_MODEL)


def _one_if_all_equal(circuits: list[CircuitTable]) -> list[CircuitTable]:
    return circuits[:1] if len(set(circuits)) == 1 else circuits


def _default_circuit(keys: _QuditKeys, name: str) -> CircuitTable:
    stated_ladder = _stated_ladder(keys, levels=2)
    with located(name):
        return default_circuit(stated_ladder)


def _ladder(keys: _QuditKeys, circuit: CircuitTable, name: str, is_rotating_wave_stated: bool) -> Ladder:
    """Return a qudit's energy levels, from its circuit's own energies or from the frequencies that the job states."""
    stated_ladder = None
    if not circuit.is_complete:  # A fitted transmon supplies the transitions that were not measured.
        stated_ladder = _stated_ladder(keys, levels=2 if circuit.kind == "transmon" else keys.levels)
    with located(name):
        ladder = build_circuit(circuit, stated_ladder)
        require_levels(ladder, keys.essential, keys.levels, is_rotating_wave_stated)
    return ladder


def _stated_ladder(keys: _QuditKeys, levels: int) -> Ladder:
    """Return the ladder of the job's transitions, or of its frequency and self-Kerr. It needs so many levels."""
    if keys.transitions_ghz:
        return MeasuredLadder(_by_transition("transitions_ghz", keys.transitions_ghz, levels))
    if keys.frequency_ghz <= 0 and levels > 2:
        raise InputError(
            "system.frequency_ghz: only two levels with no guard level may be 0 or below. Give it above 0."
        )
    return KerrLadder(keys.frequency_ghz, keys.self_kerr_ghz)


def _by_transition(key: str, values: list[float], levels: int) -> tuple[float, ...]:
    """Return the values, if there is one for each transition between so many levels."""
    if len(values) < levels - 1:
        raise InputError(
            f"system.{key}: {levels} levels, guard levels included, have {levels - 1} transitions, "
            f"and {len(values)} are given. Add the rest, or lower system.guard."
        )
    return tuple(values)


def _rotations_ghz(table: SystemTable, by_qudit: list[_QuditKeys], ladders: list[Ladder]) -> list[float]:
    """Return the frequency of each qudit's frame.

    By default that is its lowest transition, and coupled ladders share the mean of those, in either frame.
    Beside a fluxonium, each qudit keeps its own.
    """
    given = [keys.rotation_ghz for keys in by_qudit if keys.rotation_ghz is not None]
    if given:
        return given
    lowest = [ladder.listed_ghz(1)[0] for ladder in ladders]
    are_ladders = table.rotating_wave or all(ladder.rotating_levels for ladder in ladders)
    if table.coupling_ghz and are_ladders:
        return [sum(lowest) / len(lowest)] * len(lowest)
    return lowest


def _pairs(key: str, pairs_ghz: list[Pair] | None, count: int) -> tuple[Pair, ...]:
    """Return the couplings among so many qudits, in rad/ns."""
    pairs = []
    seen = set()
    for first, second, strength_ghz in pairs_ghz or ():
        if first == second or max(first, second) >= count:
            raise InputError(f"{key}: [{first}, {second}] is no pair of the {count} qudits. Number them from 0.")
        qudits = frozenset((first, second))
        if qudits in seen:
            raise InputError(f"{key}: qudits {first} and {second} are listed twice. Give each pair once.")
        seen.add(qudits)
        pairs.append((first, second, GHZ * strength_ghz))
    return tuple(pairs)
