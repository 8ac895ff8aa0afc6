"""From valid settings to a problem, with every default filled in and every size within its limit."""

from dataclasses import fields, replace
from typing import NamedTuple

import numpy as np

from hpcqc.job.build.bases import Bases, basis_keys, build_bases, line_shapes
from hpcqc.job.build.calibration import Calibration, build_calibration, with_offsets
from hpcqc.job.build.costs import build_costs
from hpcqc.job.build.doubts import doubts, flux_jump_notes
from hpcqc.job.build.dynamics import build_dynamics, with_goal
from hpcqc.job.build.filters import staircases
from hpcqc.job.build.instrument import build_instrument, instrument_doubts, with_whole_samples
from hpcqc.job.build.limits import build_limits, least_limits, with_driven
from hpcqc.job.build.lines import (
    complete_lines,
    require_consistent,
    require_line_for_each_matrix,
    require_plain_constants,
    with_lines,
)
from hpcqc.job.build.robust import build_box
from hpcqc.job.build.target import basis_name, build_target
from hpcqc.job.build.wiring import crosstalk_matrix, wired
from hpcqc.job.inputs import Reader
from hpcqc.job.schema.pulse import LineTable, PulseTable
from hpcqc.job.schema.settings import IntegratorTable, Settings
from hpcqc.job.schema.system import SystemTable
from hpcqc.job.starts.start import build_start, starting_basis
from hpcqc.job.system.device import build_device
from hpcqc.job.system.flux import jumping_lines, require_flux_basis, with_flux_levels, with_flux_limits
from hpcqc.job.system.matrices import build_system
from hpcqc.model.device.counter_rotating import CounterRotating
from hpcqc.model.device.device import Device
from hpcqc.model.device.hamiltonian import system_of
from hpcqc.model.operators.decoherence import Decoherence
from hpcqc.model.operators.system import System
from hpcqc.model.pulse.amplitudes import AmplitudeLimits
from hpcqc.model.pulse.instrument import Instrument
from hpcqc.model.pulse.splines import PulseBasis
from hpcqc.problem import grid
from hpcqc.problem.measurement import MeasurementBasis
from hpcqc.problem.problem import Problem
from hpcqc.problem.signal import Shape, Signal
from hpcqc.problem.target import Target
from hpcqc.runtime.errors import InputError, located
from hpcqc.runtime.limits import MAX_STEPS, require_at_most
from hpcqc.runtime.units import GHZ, RealArray
from hpcqc.simulation.closed.dynamics import Closed
from hpcqc.simulation.signals.direct import Direct
from hpcqc.simulation.signals.generator import Generated
from hpcqc.simulation.signals.samples import Samples
from hpcqc.simulation.signals.splines import Splines


class Resolved(NamedTuple):
    settings: Settings  # with every default filled in
    problem: Problem
    start: RealArray | None  # (D,), or None where it is automatic
    bases: Bases
    calibration: Calibration


class _Physics(NamedTuple):
    """What [system] and [[line]] describe."""

    table: SystemTable  # with its defaults filled in
    lines: list[LineTable]  # complete
    device: Device | None  # None for custom matrices
    system: System
    decoherence: Decoherence


class _Controls(NamedTuple):
    """What [pulse], [instrument] and [[line]] make of the unknowns."""

    table: PulseTable  # with its splines and carriers filled in
    signal: Signal
    instrument: Instrument | None
    amplitude_limits: AmplitudeLimits | None
    coefficient_limits: RealArray | None
    bases: Bases


def resolve(settings: Settings, reader: Reader) -> Resolved:
    """Build the problem and the start that the settings describe. The reader collects the files' contents and notes."""
    settings = with_whole_samples(settings, reader)
    physics = _physics(settings, reader)
    lines = physics.lines
    fully_driven, device, corrections = with_offsets(settings.offsets, physics.system, physics.device, reader)
    system = with_driven(fully_driven, lines)

    target = build_target(settings, system, device, bool(physics.decoherence.operators), reader)
    target_basis = basis_name(settings.target, device)
    measurement = MeasurementBasis(target_basis == "dressed", settings.target.frame == "lab", _correction(reader))
    with located("target.basis"):
        measurement = measurement.on(system, device, target.support, settings.target.duration_ns)
    box = build_box(settings, physics.table, lines, system, device, reader)

    bases = _bases(settings, lines, system, device, target, box.hard_ranges)
    controls = _controls(settings, bases, system, device, reader)
    if controls.signal.silent:  # A line without a pulse of its own still carries the others' crosstalk.
        has_crosstalk_only = np.isin(range(system.controls), controls.signal.silent)
        system = fully_driven.with_only(system.is_driven | has_crosstalk_only)

    problem = Problem(
        system=system,
        device=device,
        measurement=measurement,
        target=target,
        costs=(),
        signal=controls.signal,
        dynamics=Closed(),
        amplitude_limits=controls.amplitude_limits,
        coefficient_limits=controls.coefficient_limits,
        has_units=all(line.max_amplitude is None for line in lines),
        parameters=box.parameters,
        members=box.members,
        corrections=corrections,
        counts_counter_rotating=_is_frame_open(physics.table, device),
    )
    problem = _completed(problem, settings, physics.decoherence, reader)

    notes = [*doubts(settings, lines, problem), *instrument_doubts(controls.instrument, problem)]
    reader.notes += dict.fromkeys(notes)  # Several lines may give the same note.
    resolved_tables = {
        "system": physics.table,
        "target": with_goal(settings.target, problem).model_copy(update={"basis": target_basis}),
        "pulse": controls.table,
        "objective": settings.objective.model_copy(update={"guard_weights": _as_list(problem.guard_weights)}),
        "integrator": settings.integrator.model_copy(update={"scheme": problem.scheme}),
        "start": settings.start.model_copy(update={"kind": settings.start.implied_kind}),
    }
    start = build_start(settings.start, problem, reader)
    calibration = build_calibration(settings, problem, reader)
    return Resolved(settings.model_copy(update=resolved_tables), problem, start, controls.bases, calibration)


def _completed(problem: Problem, settings: Settings, decoherence: Decoherence, reader: Reader) -> Problem:
    """Add the dynamics, the scheme, the costs and the time steps. Each one's default depends on those before it."""
    problem = replace(problem, dynamics=build_dynamics(settings, problem, decoherence))
    problem = replace(problem, scheme=settings.integrator.scheme or problem.dynamics.swept.default_scheme(problem))
    problem = replace(problem, costs=tuple(build_costs(settings, problem, decoherence, reader)))
    with located("robust: at the edge of the ranges"):
        ensemble = problem.ensemble()
    return replace(problem, steps=max(_steps(settings.integrator, member) for member in ensemble))


def _physics(settings: Settings, reader: Reader) -> _Physics:
    if settings.system.matrices is not None:
        system, collapse = build_system(reader)
        require_line_for_each_matrix(settings.line, system.controls)
        lines = complete_lines(settings, system.controls)
        require_consistent(settings, lines)
        return _Physics(settings.system, lines, None, system, Decoherence(system.levels, tuple(collapse)))

    device, table = build_device(settings.system, reader.notes)
    device = with_lines(device, settings.line)
    lines = complete_lines(settings, len(device.lines))
    require_consistent(settings, lines)
    crosstalk = crosstalk_matrix(settings.instrument, lines).real
    device = with_flux_limits(device, settings, lines, crosstalk)
    device = with_flux_levels(device, settings.system)
    # Where the job leaves the frame open, it is the laboratory's, unless a small correction can stand in for that.
    if _is_frame_open(table, device):
        jumping = jumping_lines(device, lines, staircases(settings, lines, device, reader), crosstalk)
        reader.notes += flux_jump_notes(lines, jumping)
        if jumping or not (device.rotating_wave and device.is_nearly_rotating_wave(least_limits(lines))):
            device = device.in_laboratory
            table = table.model_copy(update={"rotating_wave": False})
    if any(line.is_flux for line in lines):
        table = table.model_copy(update={"guard": [qudit.levels - qudit.essential for qudit in device.qudits]})
    require_flux_basis(device)
    return _Physics(table, lines, device, system_of(device), device.decoherence())


def _is_frame_open(table: SystemTable, device: Device | None) -> bool:
    """Whether the device has a laboratory frame, and the table leaves the rotating-wave approximation open."""
    return device is not None and device.has_laboratory_frame and table.rotating_wave is None


def _bases(
    settings: Settings, lines: list[LineTable], system: System, device: Device | None, target: Target, ranges: int
) -> Bases:
    """Find the bases in the rotating frame, if the device has one, since carriers are stated there."""
    if device is not None and not device.rotating_wave:
        device = device.in_rotating_frame
        if device.rotating_wave:
            system = with_driven(system_of(device), lines)
    return build_bases(settings, lines, system, device, target, ranges)


def _controls(settings: Settings, bases: Bases, system: System, device: Device | None, reader: Reader) -> _Controls:
    lines = list(bases.lines)
    spline_basis = bases.default
    instrument = build_instrument(settings, lines, device, reader)
    if instrument and any(line.shape == "samples" for line in lines):
        require_plain_constants(settings, lines)
        bases = replace(bases, default=PulseBasis.of_samples(spline_basis.duration, instrument.pieces, len(lines)))
    basis = starting_basis(bases, reader, settings.start.columns)

    shapes = line_shapes(settings, bases, basis)
    shape: Shape
    if basis.is_held:
        table = basis_keys(settings, spline_basis)
        shape = Samples(basis, spline_basis, listed_lines=shapes)
    else:
        table = basis_keys(settings, basis)
        # The carriers are taken from the table, so that a stored job has them to the last bit.
        carriers = tuple(tuple(GHZ * carrier for carrier in of_line) for of_line in table.carriers_ghz or ())
        shape = Splines(PulseBasis(spline_basis.duration, basis.splines, carriers), listed_lines=shapes)

    limits, coefficient_limits = build_limits(settings, lines, system.is_driven, shape, instrument)
    oscillators = device.oscillators if device else (0.0,) * len(lines)
    origin = Generated(shape, oscillators, instrument, limits) if instrument else Direct(shape, oscillators)
    signal = wired(origin, settings.instrument, lines, device, system.is_driven)
    return _Controls(table, signal, instrument, limits, coefficient_limits, bases)


def _correction(reader: Reader) -> CounterRotating | None:
    """Return the correction for counter-rotating terms that a result's job holds, as part of what was solved."""
    key = "system.counter_rotating"
    if key not in reader.sources:
        return None

    with reader.content(key, lambda path: None, lambda arrays: arrays) as arrays:
        if not isinstance(arrays, dict) or any(field.name not in arrays for field in fields(CounterRotating)):
            raise InputError("only a result holds this correction. Remove the key, and the search finds it anew.")
        return CounterRotating.from_arrays(arrays)


def _as_list(weights: RealArray) -> list[float]:
    """Return the weights as a list in which equal ones are one object, since there may be millions."""
    distinct = np.unique(weights)
    return list(distinct.astype(object)[np.searchsorted(distinct, weights)])


def _steps(table: IntegratorTable, problem: Problem) -> int:
    """Return the number of time steps. A grid that is unstable, or beyond the limit, is refused."""
    steps: float
    if table.steps is not None:
        steps = table.steps
    elif table.points_per_period is not None:
        steps = grid.steps_for(problem, table.points_per_period)
    else:
        steps = grid.first_steps(problem)
    fewest = grid.fewest_stable_steps(problem)
    fix = "Check integrator.steps, and the units of the duration, the amplitude and the frequencies."
    require_at_most(max(steps, fewest), MAX_STEPS, "time steps", fix)
    require_at_most(problem.smooth_basis.sample_count(1), MAX_STEPS, "periods of the fastest carrier", fix)
    if steps < fewest:
        key = "steps" if table.steps else "points_per_period"
        raise InputError(
            f"integrator.{key}: {steps:,.0f} steps are too coarse to be stable, which takes {fewest:,.0f}; accuracy "
            f"takes several times that. Raise {key}, or remove it for an automatic grid."
        )
    return int(steps)
