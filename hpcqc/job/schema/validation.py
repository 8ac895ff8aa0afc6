"""Checks a job's tables against the schema, and puts the first complaint in the user's terms."""

import difflib
from collections.abc import Iterable, Mapping
from typing import Any, get_args, get_origin

from pydantic import ValidationError

from hpcqc.job.schema.settings import Settings
from hpcqc.job.schema.target import GateTable
from hpcqc.runtime.errors import InputError


def _keys_of(annotation: Any) -> list[str]:
    """Return the keys of a field of `Settings`, whose type is a table or a list of tables."""
    table = get_args(annotation)[0] if get_origin(annotation) is list else annotation
    return list(table.model_fields)


_TABLES = tuple(Settings.model_fields)
KEYS = {name: _keys_of(field.annotation) for name, field in Settings.model_fields.items()}  # by table
KEYS["target.gates"] = list(GateTable.model_fields)

# What to ask for, by the type of pydantic's error.
_EXPECTED = {
    "int_type": "a whole number",
    "float_type": "a number",
    "finite_number": "a finite number",
    "bool_type": "true or false",
    "string_type": "text in quotes",
    "list_type": "a list in [brackets]",
    "dict_type": "a table",
    "too_short": "at least one value",
    "greater_than": "a number above {gt:g}",
    "greater_than_equal": "a number of at least {ge:g}",
    "less_than": "a number below {lt:g}",
    "less_than_equal": "a number of at most {le:g}",
    "literal_error": "one of {expected}",
}


def nearest(word: str, known: Iterable[str]) -> str:
    """Return a sentence that suggests the nearest of the known words, or lists them."""
    choices = list(known)
    close = difflib.get_close_matches(word, choices, n=1, cutoff=0.5)
    return f"Did you mean {close[0]}?" if close else f"Choose from {', '.join(choices)}."


def require_known(table: str, key: str | None = None) -> None:
    """Refuse an unknown table, or a key that is unknown in it."""
    if table not in KEYS:
        raise InputError(f"{table}: unknown table. {_home_of(key or table) or nearest(table, _TABLES)}")
    if key is not None and key not in KEYS[table]:
        raise InputError(f"{table}.{key}: unknown key. {_home_of(key or table) or nearest(key, KEYS[table])}")


def _home_of(key: str) -> str | None:
    """Return a sentence that suggests the first table with this key, if any has it."""
    for table in _TABLES:
        if key in KEYS[table]:
            return f"Did you mean {table}.{key}?"
    return None


def validate(tables: Mapping[str, Any]) -> Settings:
    """Make settings of nested tables. A needed table that is missing counts as empty, so the message names a key."""
    try:
        return Settings.model_validate({"system": {}, "target": {}, "pulse": {}, **tables})
    except ValidationError as errors:
        raise InputError(_explain(errors.errors()[0])) from None


def _explain(error: Mapping[str, Any]) -> str:
    key = _dotted_key(error["loc"])
    if error["type"] == "missing":
        return f"{key}: this key is missing. Add it to [{error['loc'][0]}]."
    if error["type"] == "value_error":
        return f"{key}: {error['ctx']['error']}."
    if error["loc"][:2] == ("optimizer", "options"):
        expected = "a single value"
    else:
        expected = _EXPECTED.get(error["type"], error["msg"]).format(**error.get("ctx", {}))
    return f"{key}: {repr(error['input'])[:60]} is not allowed here. Give {expected}."


def _dotted_key(location: tuple[str | int, ...]) -> str:
    """Return the job's key for the location of a pydantic error."""
    parts = list(location)
    # The number of a table in a list is part of a key, and that of a value in a list is not.
    while parts and isinstance(parts[-1], int) and _joined(parts[:-1]) not in KEYS:
        parts.pop()
    if parts[:2] == ["system", "circuit"]:
        parts = [part for part in parts if isinstance(part, str)]
    if parts[:2] == ["optimizer", "options"]:  # After the option's name comes the type that was tried.
        parts = parts[:3]
    return _joined(parts)


def _joined(parts: Iterable[str | int]) -> str:
    return ".".join(map(str, parts))
