"""Nested tables as dotted keys, and back. The tables of a list are numbered, as in "noise.0.on"."""

import functools
from collections.abc import Mapping
from typing import Any

from hpcqc.job.schema.scqubits import system_keys
from hpcqc.job.schema.validation import KEYS, require_known
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.limits import MAX_PARAMETERS, require_at_most

CIRCUIT = "system.circuit"  # one table; or a list of them, which is one value
_OPTIONS = "optimizer.options"  # Their names are another program's, so letter case and dots stay as they are.
_LISTS = ("line", "noise", "target.gates")


def is_within(key: str, *tables: str) -> bool:
    """Whether the key is one of these, or lies below one."""
    return f"{key}.".startswith(tuple(f"{table}." for table in tables))


def flatten(tables: Mapping[str, Any]) -> dict[str, Any]:
    """As `dotted`, with each list's tables numbered. A None in the list's place removes any earlier ones."""
    flat: dict[str, Any] = {}
    for key, value in dotted(tables).items():
        if key in _LISTS and value is not None:
            flat[key] = None
            for number, table in enumerate(value):
                if key == "line" and table == {}:  # It has all the defaults, and needs some key to keep its place.
                    table = {"kind": "drive"}
                flat |= dotted({f"{key}.{number}": table})
        else:
            flat[key] = value
    return flat


def dotted(tables: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """By "table.key" in lower case, with every list left whole. Unknown names are refused."""
    flat: dict[str, Any] = {}
    for name, value in tables.items():
        key, holds_keys = _place(prefix + str(name).strip(), value)
        if key in ("system", CIRCUIT) and (keys := system_keys(value)):
            is_sized = key == CIRCUIT or "system.essential" in tables
            entries = dotted(keys if is_sized else keys | {"system.essential": 2})
        elif holds_keys and not isinstance(value, Mapping):
            raise InputError(f"{key}: this is a table, not a value. Give its keys, as in {key}.key = value.")
        else:
            entries = dotted(value, f"{key}.") if holds_keys else {key: value}
        for key, item in entries.items():
            if key in flat:
                cause = ", and a HilbertSpace brings its own couplings" * (key == "system.coupling_ghz")
                raise InputError(f"{key}: given twice, since letter case does not count{cause}. Remove one.")
            flat[key] = item
    return flat


def nested(flat: Mapping[str, Any]) -> dict[str, Any]:
    """The inverse of `flatten`."""
    tables: dict[str, Any] = {}
    for key, value in flat.items():
        *path, name = _parts(key)
        if value is not None:
            functools.reduce(lambda table, part: table.setdefault(part, {}), path, tables)[name] = value
    for *path, name in map(_parts, _LISTS):
        if name in (parent := functools.reduce(lambda table, part: table.get(part, {}), path, tables)):
            parent[name] = [parent[name].get(str(k), {}) for k in range(max(map(int, parent[name])) + 1)]
    return tables


def _parts(key: str) -> list[str]:
    return key.split(".", 2) if is_within(key, _OPTIONS) else key.split(".")


def _place(name: str, value: Any) -> tuple[str, bool]:
    """The key in its one spelling, and whether it names a table."""
    key = name.lower()
    if is_within(key, _OPTIONS):
        return _OPTIONS + name[len(_OPTIONS) :], key == _OPTIONS
    if is_within(key, CIRCUIT):
        return key, key == CIRCUIT and isinstance(value, Mapping)
    table, *rest = key.split(".")
    place = table
    for table in (one for one in _LISTS if is_within(key, one)):
        rest = key.split(".")[len(_parts(table)) :]
        if not rest and (value is None or isinstance(value, list | tuple)):
            return key, False
        if not rest and not isinstance(value, Mapping):
            example = f"[{{ {KEYS[table][0]} = ... }}]"
            raise InputError(f"{key}: this is a list of tables, not a value. Write it like {example}.")
        number = int(rest.pop(0)) if rest and rest[0].isdecimal() else 0  # Without one, it is the first table's.
        require_at_most(number + 1, MAX_PARAMETERS, f"[[{table}]] tables", "Give fewer.")
        place = f"{table}.{number}"
    require_known(table, *rest[:1])
    if len(rest) > 1:
        raise InputError(f"{key}: unknown key. Did you mean {place}.{rest[0]}?")
    return ".".join([place, *rest]), not rest
