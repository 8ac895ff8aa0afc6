"""Checks a job's tables against the schema, and puts the first complaint in the user's terms."""

import difflib
from collections.abc import Iterable, Mapping
from typing import Any, get_args

from pydantic import ValidationError

from hpcqc.job.schema.settings import Settings
from hpcqc.job.schema.target import GateTable
from hpcqc.runtime.errors import InputError

KEYS: dict[str, list[str]] = {
    name: list((*get_args(field.annotation), field.annotation)[0].model_fields)  # type: ignore[union-attr]
    for name, field in Settings.model_fields.items()
}
_TABLES = tuple(KEYS)
KEYS["target.gates"] = list(GateTable.model_fields)

_KINDS = {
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
    """A sentence that suggests the nearest of the known words, or lists them."""
    choices = list(known)
    close = difflib.get_close_matches(word, choices, n=1, cutoff=0.5)
    return f"Did you mean {close[0]}?" if close else f"Choose from {', '.join(choices)}."


def require_known(table: str, key: str | None = None) -> None:
    homes = [f"{name}.{key or table}" for name in _TABLES if (key or table) in KEYS[name]]
    if table not in KEYS:
        advice = f"Did you mean {homes[0]}?" if homes else nearest(table, _TABLES)
        raise InputError(f"{table}: unknown table. {advice}")
    if key is not None and key not in KEYS[table]:
        advice = f"Did you mean {homes[0]}?" if homes else nearest(key, KEYS[table])
        raise InputError(f"{table}.{key}: unknown key. {advice}")


def validate(tables: Mapping[str, Any]) -> Settings:
    try:
        return Settings.model_validate({"system": {}, "target": {}, "pulse": {}, **tables})
    except ValidationError as errors:
        raise InputError(_explain(errors.errors()[0])) from None


def _explain(error: Mapping[str, Any]) -> str:
    place = list(error["loc"])
    while place and isinstance(place[-1], int) and ".".join(map(str, place[:-1])) not in KEYS:
        place.pop()  # of a value in a list
    is_option = place[:2] == ["optimizer", "options"]
    if place[:2] == ["system", "circuit"]:
        place = [part for part in place if isinstance(part, str)]
    key = ".".join(map(str, place[:3] if is_option else place))
    if error["type"] == "missing":
        return f"{key}: this key is missing. Add it to [{error['loc'][0]}]."
    if error["type"] == "value_error":
        return f"{key}: {error['ctx']['error']}."
    wanted = _KINDS.get(error["type"], error["msg"]).format(**error.get("ctx", {}))
    return f"{key}: {repr(error['input'])[:60]} is not allowed here. Give {'a single value' if is_option else wanted}."
