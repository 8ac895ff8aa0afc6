"""Jobs that earlier releases stored: what their unsaid keys meant then, and which of their keys were defaults."""

import tomllib
from collections.abc import Iterable
from typing import Any

import tomli_w

from hpcqc.job.job import Job
from hpcqc.job.schema.circuit_table import CircuitTable
from hpcqc.job.schema.keys import is_within
from hpcqc.model.defaults import default_splines
from hpcqc.model.device.circuits import DEFAULT_OFFSET_CHARGE
from hpcqc.runtime.errors import InputError

_FORMAT_1_KNOT_SPACING_NS = 7.0
# The defaults of these keys changed with that format, so an earlier job has to count as having given them.
_FORMAT_OF_CHANGED_DEFAULTS = 3
CHANGED_DEFAULTS = ("system.circuit", "system.rotating_wave", "target.basis", "target.settle")


def migrated(text: str, version: int) -> str:
    """Return a stored job's TOML, with the keys added that keep its meaning if it is of an earlier format."""
    if version >= _FORMAT_OF_CHANGED_DEFAULTS:
        return text
    tables = tomllib.loads(text)
    tables["target"].setdefault("basis", "bare")
    system = tables["system"]
    if "matrices" in system:
        system.pop("rotating_wave", None)
        return tomli_w.dumps(tables)

    system.setdefault("rotating_wave", True)
    circuits = system.get("circuit", "oscillator")
    is_coupled = bool(system.get("coupling_ghz"))
    if isinstance(circuits, list):
        system["circuit"] = [_migrated_circuit(circuit, is_coupled) for circuit in circuits]
    else:
        system["circuit"] = _migrated_circuit(circuits, is_coupled)
    return tomli_w.dumps(tables)


def _migrated_circuit(stored: Any, is_coupled: bool) -> dict[str, Any]:
    """Return a circuit's table with its earlier defaults. A stored request may have it as the user wrote it."""
    circuit = CircuitTable.model_validate(stored).model_dump(exclude_none=True)
    if circuit["kind"] == "transmon":
        circuit.setdefault("offset_charge", DEFAULT_OFFSET_CHARGE)
    # Off its sweet spots, a fluxonium's φ has a mean, which couplings used to leave out.
    is_at_sweet_spot = (2 * circuit.get("flux", 0.5)) % 1 == 0
    if is_coupled and circuit.get("drive") == "flux" and not is_at_sweet_spot:
        circuit["centred"] = True
    return circuit


def still_defaults(keys: Iterable[str], version: int) -> list[str]:
    """Of the keys that were defaults when a job was stored, return those that may be derived anew."""
    if version >= _FORMAT_OF_CHANGED_DEFAULTS:
        return list(keys)
    return [key for key in keys if not is_within(key, *CHANGED_DEFAULTS)]


def likely_defaults(job: Job, basis_keys: list[str] | None) -> list[str]:
    """Return the keys that were likely defaults, for a job that a release before 0.2 stored without saying so.

    They are those that come out the same when they are left out. A goal of 1e-4 is not among them, since a user who
    gave it must never get a looser one. Format 2 lists the defaulted `basis_keys`, and for format 1 they are None.
    """
    defaults = ["start.kind", *(basis_keys or ())]
    candidates = [["system.rotation_ghz"], ["objective.guard_weights"]]  # The keys of a list are left out together.
    if job.settings.target.settle:
        candidates.append(["target.max_infidelity"])
    system = job.settings.system
    if system.self_kerr_ghz == [0] and system.guard == [0]:
        candidates.append(["system.self_kerr_ghz", "system.guard"])
    if basis_keys is None:
        candidates.append(["pulse.carriers_ghz"])
        if job.settings.pulse.splines == _format_1_splines(job):
            defaults.append("pulse.splines")
    for keys in candidates:
        if _is_same_without(job, keys):
            defaults += keys
    return defaults


def _is_same_without(job: Job, keys: list[str]) -> bool:
    try:
        without = job.updated(dict.fromkeys(keys))
    except InputError:
        return False
    return not any(without.differences(job))


def _format_1_splines(job: Job) -> int:
    """Return the number of splines that a job of format 1 got if it gave none."""
    problem = job.problem
    knots = problem.basis.duration / _FORMAT_1_KNOT_SPACING_NS
    return default_splines(knots, len(problem.system.essential), problem.columns, len(problem.basis.frequencies), 0)
