"""A job's tables before validation: overrides, and objects where a file would go."""

import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

from hpcqc.job.schema.keys import CIRCUIT, flatten, is_within, line_placeholder, nested
from hpcqc.job.schema.pulse import AMPLITUDE_KEYS, FLUX_WIRING_KEYS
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
for _number in range(MAX_PARAMETERS):
    FILE_KEYS[f"line.{_number}.response"] = f"line{_number}_response"
    FILE_KEYS[f"noise.{_number}.operator"] = f"noise{_number}_operator"
    FILE_KEYS[f"noise.{_number}.spectrum"] = f"noise{_number}_spectrum"
    FILE_KEYS[f"target.gates.{_number}.file"] = f"gate{_number}"

# Words that stand where the name of a state's file could.
ANY = "any"
GHZ_STATE = "ghz"

# By table: sets of alternatives, each a list of keys. Overriding a key of one alternative removes the keys of the
# others, which it would clash with. The tables of a list go by the list's name.
_ALTERNATIVES = {
    "system": [[["transitions_ghz"], ["frequency_ghz", "self_kerr_ghz"]]],
    "target": [
        [["gate"], ["file"], ["gates"], ["initial_state", "final_state"], ["initial_states", "final_states"]],
        [["observable"], ["gate", "file", "gates", "final_state", "initial_states", "final_states"]],
        [["function"], ["gate", "file", "gates", "final_state", "final_states", "observable"]],
    ],
    "target.gates": [[["gate"], ["file"]]],
    "pulse": [[["max_amplitude_mhz"], ["max_amplitude"]]],
    "line": [
        [["max_amplitude_mhz"], ["max_amplitude"]],
        [list(AMPLITUDE_KEYS), ["min_flux", "max_flux", *FLUX_WIRING_KEYS]],
    ],
    "instrument": [[["bandwidth_ghz"], ["response"]]],
    "integrator": [[["steps"], ["points_per_period"]]],
    "start": [[["file"], ["kind", "amplitude_mhz"]]],
}


@dataclass(frozen=True)
class Tables:
    """A job's keys as the user gave them, with the files and objects that they refer to."""

    values: Mapping[str, Any] = field(default_factory=dict)  # by "table.key"
    sources: Mapping[str, Any] = field(default_factory=dict)  # a Path or an object, for keys of FILE_KEYS
    defaulted: frozenset[str] = frozenset()  # keys whose values were once derived, and not given

    def overridden(self, changes: Mapping[str, Any], *folders: Path) -> Self:
        """Return a copy with nested tables or dotted keys applied.

        None removes a key. A relative path is sought in each of the folders.
        """
        flat = flatten(changes)
        flat = _with_matrices_as_files(flat)
        flat = self._with_whole_list_of_circuits(flat)
        flat = _with_circuit_as_table(flat)
        removed = self._displaced_by(flat)
        values = {key: value for key, value in self.values.items() if not is_within(key, *removed)}
        sources = {key: source for key, source in self.sources.items() if not is_within(key, *removed, *flat)}
        for key, given in flat.items():
            value, source = _value_and_source(key, given, folders)
            values[key] = value
            if source is not None:
                sources[key] = source
        values = {key: value for key, value in values.items() if value is not None}
        if "line" not in removed:
            values = self._with_every_line(values)
        return type(self)(values, sources, self.defaulted - set(flat))

    def given(self) -> Self:
        """Return a copy without the keys whose values were derived."""
        values = {key: value for key, value in self.values.items() if key not in self.defaulted}
        return type(self)(self._with_every_line(values), self.sources)

    def _with_every_line(self, values: dict[str, Any]) -> dict[str, Any]:
        """Return the values with a placeholder for each of these tables' lines that has lost its last key."""
        for table in sorted(_line_tables(self.values) - _line_tables(values)):
            values = values | line_placeholder(table)
        return values

    def nested(self) -> dict[str, Any]:
        return nested(self.values)

    def _with_whole_list_of_circuits(self, changes: dict[str, Any]) -> dict[str, Any]:
        """Return the changes, with keys such as system.circuit.1.flux made into one new list of circuits."""
        matches = [match for key in changes if (match := re.fullmatch(rf"{CIRCUIT}\.(\d+)\.(\w+)", key))]
        if not matches:
            return changes
        listed = changes.get(CIRCUIT, self.values.get(CIRCUIT))
        if not isinstance(listed, list | tuple):
            key, name = matches[0].group(0, 2)
            raise InputError(f"{key}: the job has no list of circuits. Write it as {CIRCUIT}.{name}.")
        changes = dict(changes)
        circuits = list(listed)
        for match in matches:
            key, index, name = match[0], int(match[1]), match[2]
            if index >= len(circuits):
                raise InputError(f"{key}: the job has {len(circuits)} circuits. Number them from 0.")
            table = circuits[index] if isinstance(circuits[index], Mapping) else {"kind": circuits[index]}
            circuits[index] = {other: value for other, value in table.items() if other.lower() != name}
            if (value := changes.pop(key)) is not None:
                circuits[index][name] = value
        return changes | {CIRCUIT: circuits}

    def _displaced_by(self, changes: dict[str, Any]) -> set[str]:
        """Return the keys that these changes remove, either outright or because they would clash."""
        removed = self._displaced_by_circuit(changes) | _clashing_with(changes)
        if {"target.gate", "target.file"} <= removed:
            removed |= {"target.on", "target.levels", "target.angle_deg"}
        for table in _changed_gates(changes):
            gate = str(changes.get(f"{table}.gate")).strip().lower()
            if gate not in ROTATION_NAMES:
                removed.add(f"{table}.angle_deg")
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
        """Return the keys that a new circuit removes: the old one's, and the ladder's if it has its own energies."""
        circuit_keys = [key for key in changes if key.startswith(CIRCUIT)]
        is_new_circuit = CIRCUIT in changes or f"{CIRCUIT}.kind" in changes
        if not is_new_circuit:
            if circuit_keys and CIRCUIT in self.values:
                name = circuit_keys[0].rpartition(".")[2]
                raise InputError(
                    f"{circuit_keys[0]}: the job has a list of circuits. Give the whole list as {CIRCUIT}, "
                    f"or say which, as in {CIRCUIT}.0.{name}."
                )
            return set()
        circuits = changes.get(CIRCUIT)
        if not isinstance(circuits, list | tuple):
            circuits = [{key.rpartition(".")[2]: changes[key] for key in circuit_keys}]
        if all(map(_has_own_energies, circuits)):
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


def _line_tables(keys: Iterable[str]) -> set[str]:
    """Return the lines, such as "line.1", that these dotted keys belong to."""
    return {key.rpartition(".")[0] for key in keys if key.startswith("line.")}


def _has_own_energies(circuit: Any) -> bool:
    return isinstance(circuit, Mapping) and ("ej_ghz" in circuit or "frequency_ghz" in circuit)


def _changed_gates(changes: dict[str, Any]) -> set[str]:
    """Return the tables, such as "target" or "target.gates.1", whose gate or file is among the changes."""
    return {key.rpartition(".")[0] for key in changes if is_within(key, "target") and key.endswith((".gate", ".file"))}


def _with_matrices_as_files(changes: dict[str, Any]) -> dict[str, Any]:
    """Return the changes, with a matrix that was given as a `gate` moved to that table's `file`."""
    changes = dict(changes)
    for table in _changed_gates(changes):
        gate_key = f"{table}.gate"
        file_key = f"{table}.file"
        if _is_object(gate_key, changes.get(gate_key)) and changes.get(file_key) is None:
            changes[file_key] = changes.pop(gate_key)
    return changes


def _with_circuit_as_table(changes: dict[str, Any]) -> dict[str, Any]:
    """Return the changes, with a single circuit as dotted keys even if it was given as a name or as a list of one."""
    circuit = changes.get(CIRCUIT)
    if isinstance(circuit, list | tuple) and len(circuit) == 1:
        circuit = circuit[0]
    if isinstance(circuit, str):
        circuit = {"kind": circuit}
    if not isinstance(circuit, Mapping):
        return changes
    others = {key: value for key, value in changes.items() if key != CIRCUIT}
    return others | flatten({CIRCUIT: circuit})


def _clashing_with(changes: dict[str, Any]) -> set[str]:
    """Return the keys of `_ALTERNATIVES` that these changes rule out."""
    clashing: set[str] = set()
    for key, value in changes.items():
        if value is None:
            continue
        for table, name in _enclosing_tables(key):
            list_or_table = table.rstrip("0123456789").removesuffix(".")
            for alternatives in _ALTERNATIVES.get(list_or_table, ()):
                if any(name in keys for keys in alternatives):
                    clashing |= {f"{table}.{other}" for keys in alternatives if name not in keys for other in keys}
    return clashing


def _enclosing_tables(key: str) -> list[tuple[str, str]]:
    """Return each table that a dotted key lies in, with the name of its entry that leads to the key."""
    parts = key.split(".")
    return [(".".join(parts[:depth]), parts[depth]) for depth in range(1, len(parts))]


def _value_and_source(key: str, given: Any, folders: tuple[Path, ...]) -> tuple[Any, Any]:
    """Return what stands for a given value in the job's text, and the file or the object behind it, or else None."""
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
    """Return the path in the first of the folders that has it, or else in the first folder."""
    candidates = [(folder / os.path.expanduser(path)).absolute() for folder in folders]  # noqa: PTH111 (never raises)
    return next(filter(os.path.exists, candidates), candidates[0])


def _is_object(key: str, value: Any) -> bool:
    """Whether the value is data that the job's own text cannot hold."""
    if isinstance(value, list | tuple) and key.endswith(("_state", "_states", "forbidden")):
        return not all(isinstance(item, int | float | str) for item in value)
    is_array = len(getattr(value, "shape", ())) > 0
    is_pulse = hasattr(value, "coefficients")
    return isinstance(value, Mapping | list | tuple) or is_array or is_pulse


def _plain(value: Any) -> Any:
    """Return the value as TOML would have given it, without NumPy's numbers and arrays, and without tuples."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if not isinstance(value, list | tuple):
        return value
    # TOML has no complex numbers, so a job file has a matrix's complex entries as text.
    return [str(item).strip("()") if isinstance(item, complex) else item for item in map(_plain, value)]
