"""A job's tables before validation: names in any case, overrides, and objects where a file would go."""

import functools
import os
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from hpcqc.errors import InputError
from hpcqc.job.scqubits import system_keys
from hpcqc.job.validation import require_known
from hpcqc.limits import MAX_PARAMETERS, require_at_most

# The keys that may name a file, and the name under which what it held is stored in a result.
FILE_KEYS = {
    "system.matrices": "matrices",
    "target.file": "gate",
    "target.initial_state": "initial_state",
    "target.final_state": "final_state",
    "target.initial_states": "initial_states",
    "target.final_states": "final_states",
    "target.observable": "observable",
    "objective.forbidden": "forbidden",
    "start.file": "start",
    "robust.terms": "terms",
    "instrument.response": "response",
}
FILE_KEYS |= {f"noise.{k}.{key}": f"noise{k}_{key}" for k in range(MAX_PARAMETERS) for key in ("operator", "spectrum")}
_REPEATED = "noise"  # the one table of which there may be several; its keys are "noise.0.key", and so on
_CIRCUIT = "system.circuit"  # a table of its own, "system.circuit.kind" and so on; or a list of such tables
_NESTED = ("optimizer", "options"), ("system", "circuit")
IN_MEMORY = "<array>"
ANY = "any"  # as the initial state

# Overriding a key on one side removes the keys on the other sides, which it would clash with.
_RIVALS = (
    (("integrator.steps",), ("integrator.points_per_period",)),
    (
        ("target.gate",),
        ("target.file",),
        ("target.initial_state", "target.final_state"),
        ("target.initial_states", "target.final_states"),
    ),
    (
        ("target.observable",),
        ("target.gate", "target.file", "target.final_state", "target.initial_states", "target.final_states"),
    ),
    (("system.transitions_ghz",), ("system.frequency_ghz", "system.self_kerr_ghz")),
    (("instrument.bandwidth_ghz",), ("instrument.response",)),
    (("pulse.max_amplitude_mhz",), ("pulse.max_amplitude",)),
    (("start.file",), ("start.kind", "start.amplitude_mhz")),
)


@dataclass(frozen=True)
class Tables:
    values: Mapping[str, Any] = field(default_factory=dict)  # by "table.key"
    sources: Mapping[str, Any] = field(default_factory=dict)  # a Path or an object, for keys of FILE_KEYS
    defaulted: frozenset[str] = frozenset()  # keys whose values were once derived, and not given

    def overridden(self, changes: Mapping[str, Any], *folders: Path) -> Self:
        """With nested tables or dotted keys applied. A path is sought in each folder; None removes a key."""
        flat = flatten(changes)
        if _is_object("target.gate", flat.get("target.gate")) and flat.get("target.file") is None:
            flat["target.file"] = flat.pop("target.gate")
        flat, removed = self._with_circuit(flat)
        removed |= {
            rival
            for sides in _RIVALS
            for side in sides
            if any(flat.get(key) is not None for key in side)
            for other in sides
            if other is not side
            for rival in other
        }
        if _REPEATED in flat:
            removed |= {key for key in self.values if key.startswith(f"{_REPEATED}.")}
        if "start.amplitude_mhz" in flat:
            removed.add("start.kind")
        if "target.max_infidelity" in flat:
            removed.add("target.settle")
        if str(flat.get("start.kind")).lower() == "auto":
            removed.add("start.amplitude_mhz")
        values = {key: value for key, value in self.values.items() if key not in removed}
        sources = {key: source for key, source in self.sources.items() if key not in removed | set(flat)}
        for key, value in flat.items():
            if key == "target.initial_state" and isinstance(value, str) and value.strip().lower() == ANY:
                value = ANY
            elif key == "target.max_infidelity" and isinstance(value, str) and value.strip().lower() == "auto":
                value = None
            elif key in FILE_KEYS and isinstance(value, str | os.PathLike):
                sources[key], value = _find(Path(value), folders), os.fspath(value)
            elif key in FILE_KEYS and _is_object(key, value):
                sources[key], value = value, IN_MEMORY
            values[key] = _plain(value)
        return type(self)(
            {key: value for key, value in values.items() if value is not None}, sources, self.defaulted - set(flat)
        )

    def _with_circuit(self, flat: dict[str, Any]) -> tuple[dict[str, Any], set[str]]:
        """The changes with one circuit always as a table, and the keys that it displaces."""
        circuit, flat = flat.get(_CIRCUIT), dict(flat)
        circuit = circuit[0] if isinstance(circuit, list | tuple) and len(circuit) == 1 else circuit
        if isinstance(circuit, str | Mapping):
            del flat[_CIRCUIT]
            flat |= flatten({_CIRCUIT: {"kind": circuit} if isinstance(circuit, str) else circuit})
        if not flat.keys() & {_CIRCUIT, f"{_CIRCUIT}.kind"}:
            for key in (key for key in flat if key.startswith(_CIRCUIT) and _CIRCUIT in self.values):
                raise InputError(f"{key}: the job has a list of circuits. Give the whole list as {_CIRCUIT}.")
            return flat, set()
        removed = {key for key in self.values if key.startswith(_CIRCUIT)}
        listed = (
            circuit
            if isinstance(circuit, list | tuple)
            else [{key.split(".")[-1]: 1 for key in flat if key.startswith(_CIRCUIT)}]
        )
        if all(isinstance(one, Mapping) and one.keys() & {"ej_ghz", "frequency_ghz"} for one in listed):
            removed |= {"system.frequency_ghz", "system.self_kerr_ghz", "system.transitions_ghz"}
        return flat, removed

    def given(self) -> Self:
        return type(self)({key: value for key, value in self.values.items() if key not in self.defaulted}, self.sources)

    def nested(self) -> dict[str, Any]:
        tables: dict[str, Any] = {}
        for dotted, value in self.values.items():
            *path, key = dotted.split(".", 2)
            if value is not None:
                functools.reduce(lambda table, name: table.setdefault(name, {}), path, tables)[key] = value
        if _REPEATED in tables:
            tables[_REPEATED] = [tables[_REPEATED].get(str(k), {}) for k in range(max(map(int, tables[_REPEATED])) + 1)]
        return tables


def flatten(tables: Mapping[str, Any], prefix: tuple[str, ...] = ()) -> dict[str, Any]:
    """By "table.key" in lower case, and "optimizer.options.name". Unknown names are refused."""
    flat: dict[str, Any] = {}
    for name, value in tables.items():
        parts = [*prefix, *str(name).strip().split(".")]
        path = (*(part.lower() for part in parts[:2]), *parts[2:])
        if path[0] == _REPEATED:
            flat |= _flatten_repeated(path[1:], value)
            continue
        require_known(*path[:2])
        dotted = ".".join(path).lower() if path[:2] == _NESTED[1] else ".".join(path)
        holds_keys = path in (path[:1], _NESTED[0]) or (dotted == _CIRCUIT and isinstance(value, Mapping))
        if dotted in ("system", _CIRCUIT) and (keys := system_keys(value)):
            entries = flatten(
                keys | ({"system.essential": 2} if dotted == "system" and "system.essential" not in tables else {})
            )
        elif holds_keys and not isinstance(value, Mapping):
            raise InputError(f"{dotted}: this is a table, not a value. Give its keys, as in {dotted}.key = value.")
        elif len(path) > 2 and path[:2] not in _NESTED:
            raise InputError(f"{dotted}: unknown key. Did you mean {'.'.join(path[:2])}?")
        else:
            entries = flatten(value, path) if holds_keys else {dotted: value}
        for key, item in entries.items():
            if key in flat:
                cause = ", and a HilbertSpace brings its own couplings" * (key == "system.coupling_ghz")
                raise InputError(f"{key}: given twice, since letter case does not count{cause}. Remove one.")
            flat[key] = item
    return flat


def _flatten_repeated(path: tuple[str, ...], value: Any) -> dict[str, Any]:
    """A key without a number is the first table's. A whole list comes with a None that removes the earlier ones."""
    if not path and (value is None or isinstance(value, list | tuple)):
        parts = [_flatten_repeated((str(k),), table) for k, table in enumerate(value or ())]
        return {_REPEATED: None} | {key: item for part in parts for key, item in part.items()}
    number, *rest = path if path and path[0].isdecimal() else ("0", *path)
    require_at_most(int(number) + 1, MAX_PARAMETERS, f"[[{_REPEATED}]] tables", "Keep the largest.")
    if not rest and not isinstance(value, Mapping):
        raise InputError(f"{_REPEATED}: this is a table, not a value. Give its keys below [[{_REPEATED}]].")
    items = {".".join(rest): value} if rest else value
    for key in items:
        require_known(_REPEATED, str(key).lower())
    return {f"{_REPEATED}.{int(number)}.{str(key).lower()}": item for key, item in items.items()}


def parse_overrides(assignments: list[str] | tuple[str, ...]) -> dict[str, Any]:
    """`table.key=value` with the value in TOML; what is not TOML is a string."""
    overrides = {}
    for assignment in assignments:
        key, equals, text = assignment.partition("=")
        if not equals:
            raise InputError(f"--set {assignment}: there is no value. Write it as table.key=value.")
        try:
            overrides[key.strip()] = tomllib.loads(f"value = {text}")["value"]
        except (ValueError, RecursionError):
            overrides[key.strip()] = text.strip()
    return overrides


def _find(path: Path, folders: tuple[Path, ...]) -> Path:
    candidates = [(folder / os.path.expanduser(path)).absolute() for folder in folders]  # noqa: PTH111 (never raises)
    return next(filter(os.path.exists, candidates), candidates[0])


def _is_object(key: str, value: Any) -> bool:
    """Whether the value is data that the job's own text cannot hold."""
    if isinstance(value, list | tuple) and key.endswith(("_state", "_states", "forbidden")):
        return not all(isinstance(item, int | float | str) for item in value)
    return (
        isinstance(value, Mapping | list | tuple)
        or len(getattr(value, "shape", ())) > 0
        or hasattr(value, "coefficients")
    )


def _plain(value: Any) -> Any:
    """NumPy's numbers and arrays, and tuples, as what TOML would have given."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    return [_plain(item) for item in value] if isinstance(value, list | tuple) else value
