"""A job's tables before validation: overrides, and objects where a file would go."""

import itertools
import os
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from hpcqc.job.schema.keys import CIRCUIT, flatten, is_within, nested
from hpcqc.model.operators.gates import ROTATION_NAMES
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.limits import MAX_PARAMETERS

# The keys that may name a file or hold an object, and the name under which a result stores what that held.
FILE_KEYS = {
    "system.matrices": "matrices",
    "system.counter_rotating": "counter_rotating",
    "target.file": "gate",
    "target.initial_state": "initial_state",
    "target.final_state": "final_state",
    "target.initial_states": "initial_states",
    "target.final_states": "final_states",
    "target.observable": "observable",
    "target.function": "function",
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
    (
        ("target.function",),
        tuple(f"target.{key}" for key in ("gate", "file", "gates", "final_state", "final_states", "observable")),
    ),
    (("system.transitions_ghz",), ("system.frequency_ghz", "system.self_kerr_ghz")),
    (("instrument.bandwidth_ghz",), ("instrument.response",)),
    (("pulse.max_amplitude_mhz",), ("pulse.max_amplitude",)),
    (("start.file",), ("start.kind", "start.amplitude_mhz")),
)


@dataclass(frozen=True)
class Tables:
    """A job's keys as the user gave them, with the files and objects that they refer to."""

    values: Mapping[str, Any] = field(default_factory=dict)  # by "table.key"
    sources: Mapping[str, Any] = field(default_factory=dict)  # a Path or an object, for keys of FILE_KEYS
    defaulted: frozenset[str] = frozenset()  # keys whose values were once derived, and not given

    def overridden(self, changes: Mapping[str, Any], *folders: Path) -> Self:
        """A copy with nested tables or dotted keys applied. A path is sought in each folder, and None removes a key."""
        flat = _with_circuit_as_table(_with_matrices_as_files(flatten(changes)))
        removed = self._displaced_by(flat)
        values = {key: value for key, value in self.values.items() if not is_within(key, *removed)}
        sources = {key: source for key, source in self.sources.items() if not is_within(key, *removed, *flat)}
        for key, given in flat.items():
            values[key], source = _value_and_source(key, given, folders)
            if source is not None:
                sources[key] = source
        values = {key: value for key, value in values.items() if value is not None}
        return type(self)(values, sources, self.defaulted - set(flat))

    def given(self) -> Self:
        """A copy without the keys whose values were derived."""
        return type(self)({key: value for key, value in self.values.items() if key not in self.defaulted}, self.sources)

    def nested(self) -> dict[str, Any]:
        return nested(self.values)

    def _displaced_by(self, changes: dict[str, Any]) -> set[str]:
        """The keys that these changes remove, either outright or because they would clash."""
        removed = self._displaced_by_circuit(changes) | _rivals_of(changes)
        if {"target.gate", "target.file"} <= removed:
            removed |= {"target.on", "target.levels", "target.angle_deg"}
        for place in _changed_gates(changes):
            if str(changes.get(f"{place}.gate")).strip().lower() not in ROTATION_NAMES:
                removed.add(f"{place}.angle_deg")
        if "start.amplitude_mhz" in changes:
            removed.add("start.kind")
        if str(changes.get("start.kind")).lower() == "auto":
            removed.add("start.amplitude_mhz")
        if "target.max_infidelity" in changes:
            removed.add("target.settle")
            removed |= self.defaulted & {"target.max_coherent_infidelity"}
        removed |= {key for key, value in changes.items() if value is None}
        if "target.function" in removed:
            removed.add("target.function_levels")
        return removed

    def _displaced_by_circuit(self, changes: dict[str, Any]) -> set[str]:
        """A new circuit replaces the old one whole, and one with its own energies replaces the ladder too."""
        circuit_keys = [key for key in changes if key.startswith(CIRCUIT)]
        if not {CIRCUIT, f"{CIRCUIT}.kind"} & set(circuit_keys):
            if circuit_keys and CIRCUIT in self.values:
                raise InputError(
                    f"{circuit_keys[0]}: the job has a list of circuits. Give the whole list as {CIRCUIT}."
                )
            return set()
        circuits = changes.get(CIRCUIT)
        if not isinstance(circuits, list | tuple):
            circuits = [{key.split(".")[-1]: changes[key] for key in circuit_keys}]
        if all(isinstance(circuit, Mapping) and circuit.keys() & {"ej_ghz", "frequency_ghz"} for circuit in circuits):
            return {CIRCUIT, "system.frequency_ghz", "system.self_kerr_ghz", "system.transitions_ghz"}
        return {CIRCUIT}


def parse_overrides(assignments: list[str] | tuple[str, ...]) -> dict[str, Any]:
    """Read assignments like `table.key=value`. The value is in TOML, and what is not TOML is a string."""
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


def _changed_gates(changes: dict[str, Any]) -> set[str]:
    """The tables, such as "target" or "target.gates.1", whose gate or file is among the changes."""
    return {key.rpartition(".")[0] for key in changes if is_within(key, "target") and key.endswith((".gate", ".file"))}


def _with_matrices_as_files(changes: dict[str, Any]) -> dict[str, Any]:
    """The changes, with a matrix that was given as a `gate` moved to that table's `file`."""
    changes = dict(changes)
    for place in _changed_gates(changes):
        gate, file = f"{place}.gate", f"{place}.file"
        if _is_object(gate, changes.get(gate)) and changes.get(file) is None:
            changes[file] = changes.pop(gate)
    return changes


def _with_circuit_as_table(changes: dict[str, Any]) -> dict[str, Any]:
    """The changes, with a single circuit always as dotted keys, though it was a name or a list of one."""
    circuit = changes.get(CIRCUIT)
    if isinstance(circuit, list | tuple) and len(circuit) == 1:
        circuit = circuit[0]
    if isinstance(circuit, str):
        circuit = {"kind": circuit}
    if not isinstance(circuit, Mapping):
        return changes
    others = {key: value for key, value in changes.items() if key != CIRCUIT}
    return others | flatten({CIRCUIT: circuit})


def _rivals_of(changes: dict[str, Any]) -> set[str]:
    given = [key for key, value in changes.items() if value is not None]
    gate_or_file = [((f"{place}.gate",), (f"{place}.file",)) for place in _changed_gates(changes)]
    rivals: set[str] = set()
    for sides in (*_RIVALS, *gate_or_file):
        for side, other_side in itertools.permutations(sides, 2):
            if any(is_within(key, *side) for key in given):
                rivals.update(other_side)
    return rivals


def _value_and_source(key: str, given: Any, folders: tuple[Path, ...]) -> tuple[Any, Any]:
    """What stands for a given value in the job's text, and the file or the object behind that, if there is one."""
    word = given.strip().lower() if isinstance(given, str) else None
    if key == "target.function" and given is not None:
        if not callable(given):
            raise InputError(
                "target.function: this is a Python function, which no file or command line can give. "
                'Pass it from Python, as in hpcqc.Job.load(path, {"target.function": f}).'
            )
        return "<function>", given
    if key == "target.max_infidelity" and word == "auto":
        return None, None
    if key == "target.initial_state" and word == ANY:
        return ANY, None
    names_ghz = key in ("target.initial_state", "target.final_state") and word == GHZ_STATE
    if names_ghz and not _find(Path(given), folders).is_file():  # A file of that name goes first.
        return GHZ_STATE, None
    if key in FILE_KEYS and isinstance(given, str | os.PathLike):
        return os.fspath(given), _find(Path(given), folders)
    if key in FILE_KEYS and _is_object(key, given):
        return "<array>", given
    return _plain(given), None


def _find(path: Path, folders: tuple[Path, ...]) -> Path:
    """The path in the first of the folders that has it, or else in the first folder."""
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
    """The value as TOML would have given it, without NumPy's numbers and arrays, and without tuples."""
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    return [_plain(item) for item in value] if isinstance(value, list | tuple) else value
