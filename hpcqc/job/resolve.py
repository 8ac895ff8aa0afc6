"""From valid settings to a problem, with every default filled in and every size within its limit."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from hpcqc.errors import InputError, located
from hpcqc.files.arrays import as_numbers
from hpcqc.files.coefficients import in_basis, pulse_arrays, read_saved
from hpcqc.job.device import build_device
from hpcqc.job.doubts import doubts
from hpcqc.job.inputs import Reader, for_each
from hpcqc.job.matrices import build_system
from hpcqc.job.robust import build_members, build_parameters
from hpcqc.job.schema import IntegratorTable, PulseTable, Settings, StartTable
from hpcqc.job.target import build_readout
from hpcqc.limits import MAX_COEFFICIENTS, MAX_STEPS, require_at_most
from hpcqc.model import defaults, grid
from hpcqc.model.problem import Problem
from hpcqc.model.pulse import Pulse, PulseBasis
from hpcqc.model.qudits import Device
from hpcqc.model.starts import random_start
from hpcqc.model.system import System
from hpcqc.units import GHZ, MHZ, RealArray


class Resolved(NamedTuple):
    settings: Settings
    problem: Problem
    device: Device | None  # None for custom matrices
    start: RealArray | None  # (D,), or None where it is automatic


def resolve(settings: Settings, reader: Reader) -> Resolved:
    if settings.system.matrices is None:
        device, system_table = build_device(settings.system)
        system = device.system()
    else:
        device, system_table, system = None, settings.system, build_system(reader)
    readout = build_readout(settings, system, device, reader)
    with located("target.basis"):
        initial, target, free_phases = readout.on(system)
    parameters = build_parameters(settings.robust, system, device, reader)
    ranges = sum(parameter.size > 0 for parameter in parameters)
    # Carriers are found in the rotating frame, where they are stated.
    rotating = system if device is None or device.rotating_wave else replace(device, rotating_wave=True).system()
    basis, pulse_table = _basis(settings.pulse, rotating, settings.target.duration_ns, initial.shape[1], ranges)
    guard_weights = _guard_weights(settings, system, device)
    problem = Problem(
        system=system,
        readout=readout,
        initial=initial,
        target=target,
        free_phases=free_phases,
        basis=basis,
        amplitude_limits=_per_control("pulse.max_amplitude_mhz", pulse_table.max_amplitude_mhz, system),
        coefficient_limits=_per_control("pulse.max_coefficient_mhz", pulse_table.max_coefficient_mhz, system),
        zero_ends=pulse_table.zero_ends,
        guard_weights=guard_weights,
        tikhonov=settings.objective.tikhonov,
        scheme=settings.integrator.scheme,
        steps=0,
        mixers=() if device is None or device.rotating_wave else tuple(qudit.rotation for qudit in device.qudits),
        parameters=tuple(parameters),
        members=build_members(settings.robust, ranges),
    )
    with located("robust: at the edge of the ranges"):
        ensemble = problem.ensemble()
    problem = replace(problem, steps=max(_steps(settings.integrator, member) for member in ensemble))
    reader.notes += doubts(settings, problem, device)
    resolved = {
        "system": system_table,
        "pulse": pulse_table,
        "objective": settings.objective.model_copy(update={"guard_weights": guard_weights.tolist()}),
        "start": settings.start.model_copy(update={"kind": settings.start.implied_kind}),
    }
    return Resolved(settings.model_copy(update=resolved), problem, device, _start(settings.start, problem, reader))


def _per_control(key: str, megahertz: list[float] | None, system: System) -> RealArray | None:
    return None if megahertz is None else MHZ * np.array(for_each(key, megahertz, system.controls, "controls"))


def _basis(
    table: PulseTable, system: System, duration: float, columns: int, ranges: int
) -> tuple[PulseBasis, PulseTable]:
    # Rounded, so that the resolved job reads well and gives this very basis again.
    listed = table.carriers_ghz or [
        [round(frequency / GHZ, 10) + 0.0 for frequency in control]
        for control in defaults.default_carriers(system, duration)
    ]
    listed = for_each("pulse.carriers_ghz", listed, system.controls, "controls")
    count = sum(map(len, listed))
    splines = table.splines or defaults.default_splines(duration, len(system.essential), columns, count, ranges)
    require_at_most(
        2 * count * splines, MAX_COEFFICIENTS, "coefficients", "Lower pulse.splines, or use fewer carriers."
    )
    basis = PulseBasis(duration, splines, tuple(tuple(GHZ * value for value in control) for control in listed))
    return basis, table.model_copy(update={"splines": splines, "carriers_ghz": listed})


def _guard_weights(settings: Settings, system: System, device: Device | None) -> RealArray:
    given = settings.objective.guard_weights
    if given is None:
        return defaults.default_guard_weights(system, device)
    if len(given) != system.levels:
        raise InputError(
            f"objective.guard_weights: has {len(given)} values for {system.levels} levels. "
            "Give one for each, with 0 on the essential ones."
        )
    return np.array(given)


def _steps(table: IntegratorTable, problem: Problem) -> int:
    fewest = grid.fewest_stable_steps(problem)
    resolution = table.points_per_period or grid.STARTING_POINTS_PER_PERIOD[problem.scheme]
    steps = table.steps or grid.steps_for(problem, resolution)
    if table.is_automatic:
        steps = max(steps, fewest)
    fix = "Check integrator.steps, and the units of the duration, the amplitude and the frequencies."
    require_at_most(max(steps, fewest), MAX_STEPS, "time steps", fix)
    require_at_most(problem.basis.sample_count(1), MAX_STEPS, "periods of the fastest carrier", fix)
    if steps < fewest:
        key = "steps" if table.steps else "points_per_period"
        raise InputError(
            f"integrator.{key}: {steps:,.0f} steps are too coarse to be stable, which takes {fewest:,.0f}; accuracy "
            f"takes several times that. Raise {key}, or remove it for an automatic grid."
        )
    return int(steps)


def _start(table: StartTable, problem: Problem, reader: Reader) -> RealArray | None:
    amplitudes = _per_control("start.amplitude_mhz", table.amplitude_mhz, problem.system)
    if amplitudes is not None:
        key, start = "start.amplitude_mhz", random_start(problem, amplitudes, table.seed)
    elif table.file is not None:
        key = "start.file"
        with reader.content(key, lambda path: read_saved(path, problem.basis), _saved_object) as saved:
            start, refitted = in_basis(saved, problem.basis)
        if refitted:
            reader.notes.append(f"{key}: the pulse was refitted to this job's splines, carriers and duration")
    else:
        return None
    with located(key):
        require_sane_size(start, problem)
    box = problem.box
    if outside := np.count_nonzero(np.abs(start) > box):
        reader.notes.append(
            f"{key}: {outside} of the start's {len(start)} coefficients lie outside the box that "
            "pulse.max_coefficient_mhz or zero_ends sets, and were clipped to it"
        )
    return np.clip(start, -box, box)


def require_sane_size(coefficients: RealArray, problem: Problem) -> None:
    largest = np.abs(coefficients).max()
    if largest > 50 * problem.drive_sizes.max():
        raise InputError(
            f"a coefficient of {largest:.3g} rad/ns ({largest / MHZ:.3g} MHz) is so far above the pulse's limit that "
            "it looks like a wrong unit. Files hold rad/ns: multiply MHz by 2π/1000."
        )


def _saved_object(value: Any) -> Any:
    """A Result stands for its pulse."""
    value = getattr(value, "pulse", value)
    return pulse_arrays(value) if isinstance(value, Pulse) else as_numbers(value)
