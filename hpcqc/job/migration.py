"""Jobs that earlier releases stored: what their unsaid keys meant then, and which of their keys were defaults."""

import tomllib
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import tomli_w

from hpcqc.job.job import Job
from hpcqc.job.schema.circuit_table import CircuitTable
from hpcqc.job.schema.keys import is_within
from hpcqc.model.defaults import default_splines
from hpcqc.model.device.circuits import DEFAULT_OFFSET_CHARGE
from hpcqc.runtime.errors import InputError

_FIRST_KNOT_SPACING_NS = 7.0
_FIRST_WITH_DEVICE_DEFAULTS = 3  # the format
# Their defaults were other ones before that, so an earlier job has to count as having given them.
CHANGED_DEFAULTS = ("system.circuit", "system.rotating_wave", "target.basis", "target.settle")


def migrated(text: str, version: int) -> str:
    """A job in TOML, with the keys that keep its meaning if it is of an earlier format."""
    if version >= _FIRST_WITH_DEVICE_DEFAULTS:
        return text
    tables = tomllib.loads(text)
    system = tables["system"]
    tables["target"].setdefault("basis", "bare")
    if "matrices" in system:
        system.pop("rotating_wave", None)
    else:
        system.setdefault("rotating_wave", True)
        circuits, is_coupled = system.get("circuit", "oscillator"), bool(system.get("coupling_ghz"))
        if isinstance(circuits, list):
            system["circuit"] = [_migrated_circuit(one, is_coupled) for one in circuits]
        else:
            system["circuit"] = _migrated_circuit(circuits, is_coupled)
    return tomli_w.dumps(tables)


def _migrated_circuit(stored: Any, is_coupled: bool) -> dict[str, Any]:
    """A request has a list of circuits as the user wrote it, without their defaults."""
    circuit = CircuitTable.model_validate(stored).model_dump(exclude_none=True)
    if circuit["kind"] == "transmon":
        circuit.setdefault("offset_charge", DEFAULT_OFFSET_CHARGE)
    # Off its sweet spots, a fluxonium's φ has a mean, which couplings used to leave out.
    if is_coupled and circuit.get("drive") == "flux" and 2 * circuit.get("flux", 0.5) % 1 != 0:
        circuit["centred"] = True
    return circuit


def still_defaults(keys: Iterable[str], version: int) -> list[str]:
    """Those of a stored job's defaults that may be derived anew."""
    return [key for key in keys if version >= _FIRST_WITH_DEVICE_DEFAULTS or not is_within(key, *CHANGED_DEFAULTS)]


def likely_defaults(job: Job, basis_keys: list[str] | None) -> list[str]:
    """Those that come out the same when they are left out. Format 2 lists the keys of the basis; format 1 has None.

    Releases before 0.2 saved them like those that the user gave.
    A goal of 1e-4 is not among them: a user who gave it must never get a looser one.
    """
    system, found = job.settings.system, ["start.kind", *(basis_keys or ())]
    groups = [["system.rotation_ghz"], ["objective.guard_weights"]]
    if job.settings.target.settle:
        groups.append(["target.max_infidelity"])
    if system.self_kerr_ghz == [0] and system.guard == [0]:
        groups.append(["system.self_kerr_ghz", "system.guard"])
    if basis_keys is None:
        groups.append(["pulse.carriers_ghz"])
        if job.settings.pulse.splines == _first_default_splines(job):
            found.append("pulse.splines")
    for keys in groups:
        with suppress(InputError):
            found += keys * (not any(job.updated(dict.fromkeys(keys)).differences(job)))
    return found


def _first_default_splines(job: Job) -> int:
    """The splines that a job of format 1 got if it gave none."""
    problem = job.problem
    knots = problem.basis.duration / _FIRST_KNOT_SPACING_NS
    return default_splines(knots, len(problem.system.essential), problem.columns, len(problem.basis.frequencies), 0)
