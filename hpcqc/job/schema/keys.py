"""Nested tables as dotted keys, and back. The tables of a list are numbered, as in "noise.0.on"."""

from collections.abc import Mapping
from typing import Any

from hpcqc.job.schema.pulse import LineTable
from hpcqc.job.schema.scqubits import system_keys
from hpcqc.job.schema.validation import KEYS, require_known
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.limits import MAX_PARAMETERS, require_at_most

CIRCUIT = "system.circuit"  # one table; or a list of them, which is one value
_OPTIONS = "optimizer.options"  # Their names are another program's, so letter case and dots stay as they are.
_LISTS_OF_TABLES = ("line", "noise", "target.gates")


def is_within(key: str, *tables: str) -> bool:
    """Whether the key is one of these, or lies below one."""
    return f"{key}.".startswith(tuple(f"{table}." for table in tables))


def flatten(tables: Mapping[str, Any]) -> dict[str, Any]:
    """Return the values by their dotted keys, with the tables of each list numbered.

    The list's own key gets None, so that as an override the list replaces an earlier one whole.
    """
    flat: dict[str, Any] = {}
    for key, value in dotted(tables).items():
        if key not in _LISTS_OF_TABLES or value is None:
            flat[key] = value
            continue
        flat[key] = None
        for number, table in enumerate(value):
            entries = dotted({f"{key}.{number}": table})
            if key == "line" and all(entry is None for entry in entries.values()):
                entries |= line_placeholder(f"line.{number}")
            flat |= entries
    return flat


def line_placeholder(table: str) -> dict[str, Any]:
    """Return a dotted key that changes nothing, by which a line with all the defaults keeps its place."""
    return {f"{table}.kind": LineTable().kind}


def dotted(tables: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Return the values by "table.key" in lower case, with every list left whole. Unknown names are refused."""
    flat: dict[str, Any] = {}
    for name, value in tables.items():
        entries = _entries(prefix + str(name).strip(), value, has_essential="system.essential" in tables)
        for key in entries:
            if key in flat:
                cause = "letter case does not count"
                if key == "system.coupling_ghz":
                    cause += ", and a HilbertSpace brings its own couplings"
                raise InputError(f"{key}: given twice, since {cause}. Remove one.")
        flat |= entries
    return flat


def _entries(name: str, value: Any, has_essential: bool) -> dict[str, Any]:
    """Return the dotted keys that one name stands for. Its value may be a table, or an object of scqubits."""
    key, is_table = _canonical(name, value)
    scqubits_keys = system_keys(value) if key in ("system", CIRCUIT) else None
    if scqubits_keys:
        if key == "system" and not has_essential:
            scqubits_keys = scqubits_keys | {"system.essential": 2}
        return dotted(scqubits_keys)
    if not is_table:
        return {key: value}
    if not isinstance(value, Mapping):
        raise InputError(f"{key}: this is a table, not a value. Give its keys, as in {key}.key = value.")
    return dotted(value, f"{key}.")


def _canonical(name: str, value: Any) -> tuple[str, bool]:
    """Return the key in its one spelling, and whether it names a table."""
    key = name.lower()
    if is_within(key, _OPTIONS):
        return _OPTIONS + name[len(_OPTIONS) :], key == _OPTIONS
    if is_within(key, CIRCUIT):
        return key, key == CIRCUIT and isinstance(value, Mapping)
    if key in _LISTS_OF_TABLES:
        if value is None or isinstance(value, list | tuple):
            return key, False
        if not isinstance(value, Mapping):
            example = f"[{{ {KEYS[key][0]} = ... }}]"
            raise InputError(f"{key}: this is a list of tables, not a value. Write it like {example}.")
        if value and all(str(number).isdecimal() for number in value):  # TOML reads line.0.on as nested tables.
            return key, True

    table, numbered_table, below = _split_at_table(key)
    require_known(table, below[0] if below else None)
    if len(below) > 1:
        raise InputError(f"{key}: unknown key. Did you mean {numbered_table}.{below[0]}?")
    return ".".join([numbered_table, *below]), not below


def _split_at_table(key: str) -> tuple[str, str, list[str]]:
    """Return a key's table, the same with its number if it is one of a list, and the parts of the key below it."""
    for table in _LISTS_OF_TABLES:
        if is_within(key, table):
            below = key.removeprefix(table).split(".")[1:]
            number = 0  # A key with no number belongs to the first table.
            if below and below[0].isdecimal():
                number = int(below.pop(0))
            require_at_most(number + 1, MAX_PARAMETERS, f"[[{table}]] tables", "Give fewer.")
            return table, f"{table}.{number}", below
    table, *below = key.split(".")
    return table, table, below


def nested(flat: Mapping[str, Any]) -> dict[str, Any]:
    """Return the nested tables that `flatten` would make these dotted keys of."""
    tables: dict[str, Any] = {}
    for key, value in flat.items():
        if value is None:
            continue
        *path, name = key.split(".", 2) if is_within(key, _OPTIONS) else key.split(".")
        table = tables
        for part in path:
            table = table.setdefault(part, {})
        table[name] = value

    for key in _LISTS_OF_TABLES:
        parent_name, _, name = key.rpartition(".")
        parent = tables.get(parent_name, {}) if parent_name else tables
        if name in parent:
            by_number = parent[name]
            missing = [number for number in range(len(by_number)) if str(number) not in by_number]
            if missing:
                last = max(map(int, by_number))
                raise InputError(f"{key}.{last}: there is no {key}.{missing[0]} before it. Number the tables from 0.")
            parent[name] = [by_number[str(number)] for number in range(len(by_number))]
    return tables
