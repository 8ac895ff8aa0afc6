"""From valid settings to a problem, with every default filled in and every size within its limit."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from hpcqc.job.build.bases import Bases
from hpcqc.job.build.calibration import Calibration, build_calibration, with_offsets
from hpcqc.job.build.costs import build_costs
from hpcqc.job.build.doubts import doubts
from hpcqc.job.build.dynamics import build_dynamics, with_goal
from hpcqc.job.build.instrument import build_instrument, instrument_doubts, with_whole_samples
from hpcqc.job.build.pulse import basis_keys, build_limits, build_splines, least_limits, per_control, with_driven
from hpcqc.job.build.robust import build_box
from hpcqc.job.build.target import basis_name, build_target
from hpcqc.job.build.wiring import wired
from hpcqc.job.inputs import Reader
from hpcqc.job.schema.pulse import PulseTable
from hpcqc.job.schema.settings import IntegratorTable, Settings
from hpcqc.job.schema.system import SystemTable
from hpcqc.job.starts.start import build_start, starting_basis
from hpcqc.job.system.device import build_device
from hpcqc.job.system.matrices import build_system
from hpcqc.model.device.counter_rotating import CounterRotating
from hpcqc.model.device.qudits import Device
from hpcqc.model.operators.decoherence import Decoherence
from hpcqc.model.pulse.splines import PulseBasis
from hpcqc.problem import grid
from hpcqc.problem.measurement import MeasurementBasis
from hpcqc.problem.problem import Problem
from hpcqc.runtime.errors import InputError, located
from hpcqc.runtime.limits import MAX_STEPS, require_at_most
from hpcqc.runtime.units import GHZ, RealArray
from hpcqc.simulation.closed.dynamics import Closed
from hpcqc.simulation.signals.direct import Direct
from hpcqc.simulation.signals.generator import Generated
from hpcqc.simulation.signals.samples import Samples
from hpcqc.simulation.signals.splines import Splines


class Resolved(NamedTuple):
    settings: Settings
    problem: Problem
    start: RealArray | None  # (D,), or None where it is automatic
    bases: Bases
    calibration: Calibration


def resolve(settings: Settings, reader: Reader) -> Resolved:
    settings = with_whole_samples(settings, reader)
    if settings.system.matrices is None:
        device, system_table = build_device(settings.system, reader.notes)
        device, system_table = _with_frame(device, system_table, settings.pulse)
        system, decoherence = device.system(), device.decoherence()
    else:
        device, system_table, (system, collapse) = None, settings.system, build_system(reader)
        decoherence = Decoherence(system.levels, tuple(collapse))
    system, device, corrections = with_offsets(settings.offsets, system, device, reader)
    whole = system
    system, duration = with_driven(system, settings.pulse), settings.target.duration_ns
    target = build_target(settings, system, device, bool(decoherence.operators), reader)
    target_basis = basis_name(settings.target, device)
    with located("target.basis"):
        measurement = MeasurementBasis(target_basis == "dressed", settings.target.frame == "lab", _correction(reader))
        measurement = measurement.on(system, device, target.support, duration)
    box = build_box(settings, system_table, system, device, reader)

    # Carriers are stated in the rotating frame, and found there if they can be.
    oscillators = device.oscillators if device else (0.0,) * system.controls
    rotating, likeness = system, device and device.in_rotating_frame
    if device and likeness and likeness.rotating_wave != device.rotating_wave:
        rotating = with_driven(likeness.system(), settings.pulse)
    bases = build_splines(settings.pulse, rotating, likeness, duration, target.initial.shape[1], box.hard_ranges)
    instrument, splines = build_instrument(settings, system.controls, device, reader), bases.default
    if instrument and settings.pulse.shape == "samples":
        bases = Bases(PulseBasis.of_samples(duration, instrument.count, system.controls), rotating)
    basis = starting_basis(bases, settings.pulse, reader, settings.start.columns)
    pulse_table = basis_keys(settings.pulse, splines if basis.is_held else basis)
    carriers = tuple(tuple(GHZ * one for one in own) for own in pulse_table.carriers_ghz or ())  # to the last bit
    shape = Samples(basis, splines) if basis.is_held else Splines(PulseBasis(duration, basis.splines, carriers))
    full_scale = per_control("instrument.full_scale_mhz", settings.instrument.full_scale_mhz, system.controls)
    limits, coefficient_limits = build_limits(pulse_table, system, shape.basis, instrument, full_scale)
    origin = Generated(shape, oscillators, instrument, limits) if instrument else Direct(shape, oscillators)
    signal = wired(origin, settings.instrument, device, system.is_driven)
    if signal.silent:  # A qudit without a pulse of its own still hears the others'.
        system = whole.with_only(system.is_driven | np.isin(range(system.controls), signal.silent))

    problem = Problem(
        system=system,
        device=device,
        measurement=measurement,
        target=target,
        costs=(),
        signal=signal,
        dynamics=Closed(),
        amplitude_limits=limits,
        coefficient_limits=coefficient_limits,
        zero_ends=pulse_table.zero_ends,
        has_units=not pulse_table.max_amplitude,
        parameters=box.parameters,
        members=box.members,
        corrections=corrections,
        counts_counter_rotating=bool(device and device.has_laboratory_frame and system_table.rotating_wave is None),
    )
    problem = replace(problem, dynamics=build_dynamics(settings, problem, decoherence))
    problem = replace(problem, scheme=settings.integrator.scheme or problem.dynamics.swept.default_scheme(problem))
    problem = replace(problem, costs=tuple(build_costs(settings, problem, decoherence, reader)))
    with located("robust: at the edge of the ranges"):
        ensemble = problem.ensemble()
    problem = replace(problem, steps=max(_steps(settings.integrator, member) for member in ensemble))

    reader.notes += dict.fromkeys([*doubts(settings, problem), *instrument_doubts(instrument, problem)])
    resolved = {
        "system": system_table,
        "target": with_goal(settings.target, problem).model_copy(update={"basis": target_basis}),
        "pulse": pulse_table,
        "objective": settings.objective.model_copy(update={"guard_weights": _listed(problem.guard_weights)}),
        "integrator": settings.integrator.model_copy(update={"scheme": problem.scheme}),
        "start": settings.start.model_copy(update={"kind": settings.start.implied_kind}),
    }
    start, calibration = build_start(settings.start, problem, reader), build_calibration(settings, problem, reader)
    return Resolved(settings.model_copy(update=resolved), problem, start, bases, calibration)


def _with_frame(device: Device, table: SystemTable, pulse: PulseTable) -> tuple[Device, SystemTable]:
    """Where the job leaves it open: in the laboratory frame, unless a small correction can stand in for that."""
    if table.rotating_wave is not None or not device.has_laboratory_frame:
        return device, table
    if device.is_nearly_rotating_wave(least_limits(pulse, len(device.qudits))):
        return device, table
    return device.in_laboratory, table.model_copy(update={"rotating_wave": False})


def _correction(reader: Reader) -> CounterRotating | None:
    """That of a result's job, so that its objective is the one that was solved."""
    key = "system.counter_rotating"
    if key not in reader.sources:
        return None

    def refuse(path: Path) -> None:
        raise InputError("only a result holds this correction. Remove the key, and the search finds it anew.")

    with reader.content(key, refuse, lambda arrays: arrays) as arrays:
        return CounterRotating.from_arrays(arrays)


def _listed(weights: RealArray) -> list[float]:
    """Equal ones are one object, since there may be millions."""
    distinct = np.unique(weights)
    return list(distinct.astype(object)[np.searchsorted(distinct, weights)])


def _steps(table: IntegratorTable, problem: Problem) -> int:
    fewest = grid.fewest_stable_steps(problem)
    steps = grid.first_steps(problem) if table.is_automatic else table.steps
    steps = steps or grid.steps_for(problem, table.points_per_period or 0)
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
