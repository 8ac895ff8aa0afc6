"""What `check` prints: a job in a dozen lines, or a campaign's cases as a table."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from hpcqc.job.build.lines import is_instrument_key
from hpcqc.job.job import Job
from hpcqc.job.schema.pulse import LineTable
from hpcqc.model.device.circuits import DEFAULT_OFFSET_CHARGE
from hpcqc.model.device.device import Device
from hpcqc.model.device.lines import FluxLine
from hpcqc.problem.levels import resting_device
from hpcqc.runtime.units import GHZ
from hpcqc.search.results.text import Figures, aligned, table

Lines = Iterator[tuple[str, str]]  # labels and their values

_LIMIT_TEXTS = {
    "max_amplitude_mhz": "|p| and |q| up to {} MHz",
    "max_amplitude": "|p| and |q| up to {}",
    "min_amplitude_mhz": "p and q from {} MHz",
    "max_modulus_mhz": "|p + iq| up to {} MHz",
    "max_coefficient_mhz": "each coefficient up to {} MHz",
}


def campaign_overview(figures: Figures) -> str:
    """Tabulate the sizes of a campaign's cases, from what `check` returns."""
    cases = figures["cases"]
    columns = ("name", "levels", "columns", "coefficients", "duration_ns", "steps", "memory_mb")
    return f"{table(cases, dict.fromkeys(columns, '{}'))}\n\n{len(cases)} valid"


def job_overview(job: Job, sizes: Figures) -> str:
    """Sum up a job and its cost, from the `sizes` that `check` returns."""
    tables = job.settings.tables()
    return aligned(
        [
            ("job", f"{job.name} is valid"),
            *_system_lines(job, tables["system"], sizes),
            ("target", f"{_target_text(tables['target'], sizes['columns'])} in {sizes['duration_ns']:g} ns"),
            ("goal", _goal_text(tables["target"])),
            *_pulse_lines(job, tables["pulse"], sizes),
            *_imperfection_lines(job, tables, sizes),
            *_cost_lines(sizes),
        ]
    )


def _system_lines(job: Job, system: dict[str, Any], sizes: Figures) -> Lines:
    levels = f"{sizes['levels']:,} in all"
    if job.device is None:
        yield "levels", f"{levels}, of which {len(job.problem.system.essential):,} are essential"
        return
    by_qudit = [f"{qudit.essential} + {qudit.levels - qudit.essential}" for qudit in job.device.qudits]
    yield "levels", f"{levels}; essential + guard: {', '.join(by_qudit)}"
    yield "model", _model_text(job)
    if job.device.has_moving_basis:
        at_rest = resting_device(job.device).levels
        yield "  under a flux", f"the levels move with it; the check has {at_rest:,} at rest, in the laboratory frame"
    elif job.problem.is_flux.any():
        yield "  under a flux", "the levels stay at rest, in the laboratory frame"
    yield "rotating frame", f"{_value_text(system['rotation_ghz'])} GHz"


def _model_text(job: Job) -> str:
    """Describe the model of the qudits on which the verdict is reached."""
    system = job.settings.system
    parts = [_value_text([circuit.kind for circuit in system.circuit or ()])]
    if any(parameter.is_charge and parameter.size >= DEFAULT_OFFSET_CHARGE for parameter in job.problem.box_of_devices):
        parts.append("every offset charge")
    if job.problem.counts_counter_rotating or system.rotating_wave is False:
        parts.append("counter-rotating terms")
    else:
        parts.append("rotating-wave approximation")
    if system.coupling_ghz:
        parts.append(f"{job.settings.target.basis} basis")
    return "; ".join(parts)


def _target_text(target: dict[str, Any], initial_states: int) -> str:
    if "gates" in target:
        return ", ".join(_gate_text(gate) for gate in target["gates"])
    if "gate" in target or "file" in target:
        return _gate_text(target)
    if target.get("initial_state") == "any":
        return "a reset"
    if "function" in target:
        return "your function"
    if "observable" in target:
        return "an observable"
    if initial_states > 1:
        return f"a transfer of {initial_states} states"
    return "a transfer"


def _gate_text(keys: dict[str, Any]) -> str:
    name = keys["gate"] if isinstance(keys.get("gate"), str) else "your gate"
    if "angle_deg" in keys:
        name += f" by {keys['angle_deg']:g}°"
    if "levels" in keys:
        name += f" between levels {keys['levels']}"
    return f"{name} on {keys['on']}" if "on" in keys else name


def _goal_text(target: dict[str, Any]) -> str:
    parts = [f"an infidelity of {target['max_infidelity']:g}"]
    if target.get("max_coherent_infidelity"):
        parts.append(f"and of {target['max_coherent_infidelity']:g} without losses")
    if target.get("settle"):
        parts.append("or else the best that decoherence and noise allow")
    if target.get("max_guard_population"):
        parts.append(f"and a guard population of {target['max_guard_population']:g}")
    return ", ".join(parts)


def _pulse_lines(job: Job, pulse: dict[str, Any], sizes: Figures) -> Lines:
    if job.settings.line:
        yield from _listed_lines(job)
        return
    limits = [template.format(_value_text(pulse[key])) for key, template in _LIMIT_TEXTS.items() if key in pulse]
    yield "limits", "; ".join(limits)
    strongest_mhz = pulse.get("max_modulus_mhz") or pulse.get("max_amplitude_mhz")
    if strongest_mhz:
        rabi_mhz = 2 * np.array(strongest_mhz)
        yield "  Rabi frequency", f"{_value_text(rabi_mhz.tolist())} MHz at that limit"

    if pulse["shape"] == "constant":
        yield "pulse", "a constant on each line"
        return
    if "splines" not in sizes:
        yield "pulse", f"{sizes['samples']:,} free samples for each control"
        return
    yield "pulse", f"{sizes['coefficients']:,} coefficients: {sizes['splines']:,} splines on each carrier"
    for control, carriers in enumerate(job.problem.basis.carriers):
        carriers_ghz = [round(carrier / GHZ, 4) for carrier in carriers]
        yield f"  control {control}", f"carriers at {_value_text(carriers_ghz, merge_equal=False)} GHz"


def _listed_lines(job: Job) -> Lines:
    """Describe each [[line]]: what it does, its shape and its limits."""
    yield "pulse", f"{len(job.problem.unknowns):,} unknowns"
    for control, line in enumerate(job.lines):
        yield f"  line {control}", str(job.device.lines[control]) if job.device else "a control of the matrices"
        yield "", "; ".join([_shape_text(line), *_limit_texts(line)])
        if job.device and line.is_flux and job.problem.system.is_driven[control]:
            yield "", _tuning_text(job.device, control)
        own = job.settings.line[control].model_dump(exclude_none=True)
        if wiring := [f"{key} = {_value_text(own[key])}" for key in own if is_instrument_key(f"line.{control}.{key}")]:
            yield "", "; ".join(wiring)


def _tuning_text(device: Device, control: int) -> str:
    """Say where a flux line's qudit rests, and how far the flux can move it, with any crosstalk and no couplings."""
    line = device.lines[control]
    assert isinstance(line, FluxLine)
    circuit = device.qudits[line.qudits[0]].circuit
    text = f"0-1 lies at {circuit.listed_ghz(1)[0]:.4f} GHz at the bias of {circuit.bias:g}"
    least, most = circuit.bias + np.array(line.reach)
    sweet_spots = np.arange(math.ceil(2 * least), 2 * most) / 2  # where the frequency turns
    frequencies = [circuit.with_flux(flux - circuit.bias).listed_ghz(1)[0] for flux in (least, most, *sweet_spots)]
    return f"{text}, and reaches {min(frequencies):.4f} to {max(frequencies):.4f} GHz"


def _shape_text(line: LineTable) -> str:
    if line.shape == "samples":
        return "free samples"
    listed = [round(carrier, 4) for carrier in line.carriers_ghz or ()]
    if line.is_real:  # Each carrier comes with its negative.
        texts = [f"±{size:g}" if size else "0" for size in sorted(set(map(abs, listed)))]
    else:
        texts = [f"{carrier:g}" for carrier in listed]
    carriers = f"carriers at {', '.join(texts)} GHz"
    if line.shape == "splines":
        return f"{line.splines:,} splines on {carriers}"
    return f"a constant on each of the {carriers}" if any(line.carriers_ghz or ()) else "a constant"


def _limit_texts(line: LineTable) -> Iterator[str]:
    if line.max_flux is not None:
        least = -line.max_flux if line.min_flux is None else line.min_flux
        yield f"from {_value_text(least)} to {_value_text(line.max_flux)} flux quanta"
    for key, template in _LIMIT_TEXTS.items():
        limit = getattr(line, key)
        if limit is None:
            continue
        text = template.format(_value_text(limit))
        if line.min_amplitude_mhz is not None:
            text = text.replace("|p| and |q|", "p and q")
        yield text.replace(" and |q|", "").replace(" and q", "") if line.is_real else text


def _imperfection_lines(job: Job, tables: dict[str, Any], sizes: Figures) -> Lines:
    derived = job.derived
    for name in ("instrument", "robust", "calibrate", "offsets"):
        given = [key for key in tables.get(name, ()) if f"{name}.{key}" not in derived]
        if given:
            yield name, "; ".join(f"{key} = {_value_text(tables[name][key])}" for key in given)
    if "decoherence" in sizes:
        yield "decoherence", f"{sizes['decoherence']} in the search, and Lindblad's equation in the replay"
    sources = len(tables.get("noise") or ())
    if sources:
        yield "noise", "1 source" if sources == 1 else f"{sources} sources"


def _cost_lines(sizes: Figures) -> Lines:
    search = f"{sizes['optimizer']}; {sizes['states']:,} states and {sizes['steps']:,} time steps"
    if sizes["newton"]:
        search = f"Newton steps, then {search}"
    if sizes["grid"] == "automatic":
        search += ", at first"
    yield "search", search

    iteration = f"{sizes['iteration_seconds']:g} s an iteration"
    yield "time", f"roughly {iteration}, and {sizes['check_seconds']:g} s to verify a pulse"
    yield "memory", f"{sizes['memory_mb']:,} MB on each rank"

    advice = f"ask for {sizes['useful_ranks']:,}"
    if sizes["ranks"] > 1:
        advice += f"; {sizes['ranks']:,} would be {sizes['search_gain']:g} times as fast as one"
    yield "ranks", advice


def _value_text(value: Any, merge_equal: bool = True) -> str:
    """Write a job key's value. A long list is cut short, and with `merge_equal` one item stands for all equal ones."""
    if isinstance(value, int | float):
        return f"{round(value, 9) + 0:.6g}"  # Adding 0 turns −0 into 0.
    if isinstance(value, str) or not isinstance(value, Sequence):
        return str(value)

    items = []
    for item in value:
        if isinstance(item, list):
            items.append(f"[{_value_text(item, merge_equal=False)}]")
        else:
            items.append(_value_text(item))
    if merge_equal and len(set(items)) == 1:
        return items[0]
    shown, hidden = items[:6], items[6:]
    if hidden:
        return f"{', '.join(shown)} and {len(hidden)} more"
    return ", ".join(shown)
