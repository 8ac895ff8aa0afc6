"""A job's tables before validation: overrides, and objects where a file would go."""

import os
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from hpcqc.job.schema.keys import CIRCUIT, flatten, is_within, nested
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.limits import MAX_PARAMETERS

# The keys that may name a file, and the name under which what it held is stored in a result.
FILE_KEYS = {
    "system.matrices": "matrices",
    "system.counter_rotating": "counter_rotating",
    "target.file": "gate",
    "target.initial_state": "initial_state",
    "target.final_state": "final_state",
    "target.initial_states": "initial_states",
    "target.final_states": "final_states",
    "target.observable": "observable",
    "objective.forbidden": "forbidden",
    "start.file": "start",
    "robust.terms": "terms",
    "calibrate.terms": "calibrate_terms",
    "calibrate.readout": "readout",
    "offsets.terms": "offsets_terms",
    "offsets.fit": "fit",
    "instrument.response": "response",
}
FILE_KEYS |= {f"noise.{k}.{key}": f"noise{k}_{key}" for k in range(MAX_PARAMETERS) for key in ("operator", "spectrum")}
FILE_KEYS |= {f"target.gates.{k}.file": f"gate{k}" for k in range(MAX_PARAMETERS)}
IN_MEMORY = "<array>"
ANY = "any"  # as the initial state
GHZ_STATE = "ghz"

# Overriding a key on one side removes the keys on the other sides, which it would clash with.
_RIVALS = (
    (("integrator.steps",), ("integrator.points_per_period",)),
    (
        ("target.gate",),
        ("target.file",),
        ("target.gates",),
        ("target.initial_state", "target.final_state"),
        ("target.initial_states", "target.final_states"),
    ),
    (
        ("target.observable",),
        tuple(f"target.{key}" for key in ("gate", "file", "gates", "final_state", "initial_states", "final_states")),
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
        gates = {
            key.rpartition(".")[0] for key in flat if is_within(key, "target") and key.endswith((".gate", ".file"))
        }
        for gate, file in (pairs := [(f"{place}.gate", f"{place}.file") for place in gates]):
            if _is_object(gate, flat.get(gate)) and flat.get(file) is None:
                flat[file] = flat.pop(gate)
        flat, removed = self._with_circuit(flat)
        removed |= {
            rival
            for sides in (*_RIVALS, *(((gate,), (file,)) for gate, file in pairs))
            for side in sides
            if any(value is not None and is_within(key, *side) for key, value in flat.items())
            for other in sides
            if other is not side
            for rival in other
        }
        if {"target.gate", "target.file"} <= removed:
            removed.add("target.on")
        if "start.amplitude_mhz" in flat:
            removed.add("start.kind")
        if "target.max_infidelity" in flat:
            removed |= {"target.settle"} | (self.defaulted & {"target.max_coherent_infidelity"})
        if str(flat.get("start.kind")).lower() == "auto":
            removed.add("start.amplitude_mhz")
        removed |= {key for key, value in flat.items() if value is None}
        values = {key: value for key, value in self.values.items() if not is_within(key, *removed)}
        sources = {key: source for key, source in self.sources.items() if not is_within(key, *removed, *flat)}
        for key, value in flat.items():
            if key == "target.initial_state" and isinstance(value, str) and value.strip().lower() == ANY:
                value = ANY
            elif key == "target.max_infidelity" and isinstance(value, str) and value.strip().lower() == "auto":
                value = None
            elif key in ("target.initial_state", "target.final_state") and _names_ghz(value, folders):
                value = GHZ_STATE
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
        circuit, flat = flat.get(CIRCUIT), dict(flat)
        circuit = circuit[0] if isinstance(circuit, list | tuple) and len(circuit) == 1 else circuit
        if isinstance(circuit, str | Mapping):
            del flat[CIRCUIT]
            flat |= flatten({CIRCUIT: {"kind": circuit} if isinstance(circuit, str) else circuit})
        if not flat.keys() & {CIRCUIT, f"{CIRCUIT}.kind"}:
            for key in (key for key in flat if key.startswith(CIRCUIT) and CIRCUIT in self.values):
                raise InputError(f"{key}: the job has a list of circuits. Give the whole list as {CIRCUIT}.")
            return flat, set()
        removed = {CIRCUIT}
        listed = (
            circuit
            if isinstance(circuit, list | tuple)
            else [{key.split(".")[-1]: 1 for key in flat if key.startswith(CIRCUIT)}]
        )
        if all(isinstance(one, Mapping) and one.keys() & {"ej_ghz", "frequency_ghz"} for one in listed):
            removed |= {"system.frequency_ghz", "system.self_kerr_ghz", "system.transitions_ghz"}
        return flat, removed

    def given(self) -> Self:
        return type(self)({key: value for key, value in self.values.items() if key not in self.defaulted}, self.sources)

    def nested(self) -> dict[str, Any]:
        return nested(self.values)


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


def _names_ghz(value: Any, folders: tuple[Path, ...]) -> bool:
    """A file of that name goes first."""
    return isinstance(value, str) and value.strip().lower() == GHZ_STATE and not _find(Path(value), folders).is_file()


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
