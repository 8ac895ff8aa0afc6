"""What `check` says of a job, in a dozen lines."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from hpcqc.job.job import Job
from hpcqc.model.device.circuits import DEFAULT_OFFSET_CHARGE
from hpcqc.runtime.units import GHZ
from hpcqc.search.results.text import Figures, aligned

_MOST_LISTED = 6
_LIMITS = {
    "max_amplitude_mhz": "|p| and |q| up to {} MHz",
    "max_amplitude": "|p| and |q| up to {}",
    "min_amplitude_mhz": "p and q from {} MHz",
    "max_modulus_mhz": "|p + iq| up to {} MHz",
    "max_coefficient_mhz": "each coefficient up to {} MHz",
}


def overview(job: Job, sizes: Figures) -> str:
    tables = job.settings.tables()
    return aligned([("job", f"{job.name} is valid"), *_problem(job, tables, sizes), *_cost(sizes)])


def _problem(job: Job, tables: dict[str, Any], sizes: Figures) -> Iterator[tuple[str, str]]:
    system, target, pulse = tables["system"], tables["target"], tables["pulse"]
    levels = f"{sizes['levels']:,} in all"
    if job.device:
        each = [f"{one.essential} + {one.levels - one.essential}" for one in job.device.qudits]
        yield "levels", f"{levels}; essential + guard: {', '.join(each)}"
        yield "model", _model(job)
        yield "rotating frame", f"{_listed(system['rotation_ghz'])} GHz"
    else:
        yield "levels", f"{levels}, of which {len(job.problem.system.essential):,} are essential"
    yield "target", f"{_target(target, sizes['columns'])} in {sizes['duration_ns']:g} ns"
    guard = f", and a guard population of {most:g}" if (most := target.get("max_guard_population")) else ""
    reach = ", or else the best that decoherence and noise allow" * bool(target.get("settle"))
    coherent = f", and of {most:g} without losses" if (most := target.get("max_coherent_infidelity")) else ""
    yield "goal", f"an infidelity of {target['max_infidelity']:g}{coherent}{reach}{guard}"
    yield "limits", "; ".join(form.format(_listed(pulse[key])) for key, form in _LIMITS.items() if key in pulse)
    if strongest := pulse.get("max_modulus_mhz") or pulse.get("max_amplitude_mhz"):
        yield "  Rabi frequency", f"{_listed((2 * np.array(strongest)).tolist())} MHz at that limit"
    if "splines" in sizes:
        yield "pulse", f"{sizes['coefficients']:,} coefficients: {sizes['splines']:,} splines on each carrier"
        for control, carriers in enumerate(job.problem.basis.carriers):
            yield (
                f"  control {control}",
                f"carriers at {_listed([round(one / GHZ, 4) for one in carriers], are_distinct=True)} GHz",
            )
    else:
        yield "pulse", f"{sizes['samples']:,} free samples for each control"
    derived = job.derived
    for name in ("instrument", "robust", "calibrate", "offsets"):
        if given := [key for key in tables.get(name, ()) if f"{name}.{key}" not in derived]:
            yield name, "; ".join(f"{key} = {_listed(tables[name][key])}" for key in given)
    if "decoherence" in sizes:
        yield "decoherence", f"{sizes['decoherence']} in the search, and Lindblad's equation in the replay"
    if noises := tables.get("noise"):
        yield "noise", f"{len(noises)} source" + "s" * (len(noises) > 1)


def _model(job: Job) -> str:
    """What the verdict takes the qudits for."""
    system, problem = job.settings.system, job.problem
    parts = [_listed([circuit.kind for circuit in system.circuit or ()])]
    if any(one.varied and one.size >= DEFAULT_OFFSET_CHARGE for one in problem.box_of_devices):
        parts.append("every offset charge")
    has_terms = problem.counts_counter_rotating or system.rotating_wave is False
    parts.append("counter-rotating terms" if has_terms else "rotating-wave approximation")
    if system.coupling_ghz:
        parts.append(f"{job.settings.target.basis} basis")
    return "; ".join(parts)


def _target(table: dict[str, Any], columns: int) -> str:
    def gate(part: dict[str, Any]) -> str:
        name = part["gate"] if isinstance(part.get("gate"), str) else "your gate"
        return name + (f" on {part['on']}" if "on" in part else "")

    if {"gate", "gates", "file"} & table.keys():
        return ", ".join(map(gate, table.get("gates", [table])))
    if table.get("initial_state") == "any":
        return "a reset"
    return "an observable" if "observable" in table else "a transfer" + f" of {columns} states" * (columns > 1)


def _cost(sizes: Figures) -> Iterator[tuple[str, str]]:
    method = "Newton steps, then " * sizes["newton"] + sizes["optimizer"]
    first = ", at first" * (sizes["grid"] == "automatic")
    yield "search", f"{method}; {sizes['states']:,} states and {sizes['steps']:,} time steps{first}"
    yield (
        "time",
        f"roughly {sizes['iteration_seconds']:g} s an iteration, and {sizes['check_seconds']:g} s to verify a pulse",
    )
    yield "memory", f"{sizes['memory_mb']:,} MB on each rank"
    gain = f"; {sizes['ranks']:,} would be {sizes['search_gain']:g} times as fast as one" * (sizes["ranks"] > 1)
    yield "ranks", f"ask for {sizes['useful_ranks']:,}{gain}"


def _listed(value: Any, are_distinct: bool = False) -> str:
    """A key's value. One stands for all where they are the same, and a long list is cut short."""
    if isinstance(value, str) or not isinstance(value, Sequence):
        return f"{round(value, 9) + 0:.6g}" if isinstance(value, int | float) else str(value)
    items = [f"[{_listed(one, True)}]" if isinstance(one, list) else _listed(one) for one in value]
    items = items[:1] if len(set(items)) == 1 and not are_distinct else items
    return ", ".join(items[:_MOST_LISTED]) + f" and {len(items) - _MOST_LISTED} more" * (len(items) > _MOST_LISTED)
