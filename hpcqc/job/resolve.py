"""From valid settings to a problem, with every default filled in and every size within its limit."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpcqc.errors import InputError, located
from hpcqc.job.decoherence import lifetime_operators, with_decoherence, with_goal
from hpcqc.job.device import build_device
from hpcqc.job.doubts import doubts
from hpcqc.job.inputs import Reader
from hpcqc.job.instrument import build_instrument, instrument_doubts, with_whole_samples
from hpcqc.job.matrices import build_system
from hpcqc.job.pulse import basis_keys, build_limits, build_splines, with_driven
from hpcqc.job.robust import build_members, build_parameters
from hpcqc.job.schema import IntegratorTable, Settings
from hpcqc.job.start import build_start, starting_basis
from hpcqc.job.target import build_readout
from hpcqc.limits import MAX_STEPS, require_at_most
from hpcqc.model import defaults, grid
from hpcqc.model.bases import Bases
from hpcqc.model.problem import Problem
from hpcqc.model.pulse import PulseBasis
from hpcqc.model.qudits import Device
from hpcqc.units import GHZ, RealArray


class Resolved(NamedTuple):
    settings: Settings
    problem: Problem
    device: Device | None  # None for custom matrices
    start: RealArray | None  # (D,), or None where it is automatic
    bases: Bases


def resolve(settings: Settings, reader: Reader) -> Resolved:
    settings = with_whole_samples(settings, reader)
    if settings.system.matrices is None:
        device, system_table = build_device(settings.system, reader.notes)
        system, (decay, dephasing) = device.system(), lifetime_operators(settings.system, device)
        collapse = decay + dephasing
    else:
        device, system_table, (system, collapse) = None, settings.system, build_system(reader)
    system = with_driven(system, settings.pulse)
    readout = build_readout(settings, system, device, bool(collapse), reader)
    with located("target.basis"):
        initial, target, free_phases = readout.on(system)
    parameters = build_parameters(settings.robust, system, device, reader)
    ranges = sum(parameter.size > 0 for parameter in parameters)
    # Carriers are found in the rotating frame, where they are stated.
    rotating = (
        system
        if device is None or device.rotating_wave
        else with_driven(replace(device, rotating_wave=True).system(), settings.pulse)
    )
    bases = build_splines(settings.pulse, rotating, settings.target.duration_ns, initial.shape[1], ranges)
    instrument, splines = build_instrument(settings, system.controls, device, reader), bases.default
    if instrument and settings.pulse.shape == "samples":
        bases = Bases(PulseBasis.of_samples(splines.duration, instrument.count, system.controls), rotating)
    basis = starting_basis(bases, settings.pulse, reader)
    pulse_table = basis_keys(settings.pulse, splines if basis.is_held else basis)
    if not basis.is_held:  # To the last bit as the resolved job states it.
        carriers = tuple(tuple(GHZ * one for one in own) for own in pulse_table.carriers_ghz or ())
        basis = PulseBasis(splines.duration, basis.splines, carriers)
    amplitude_limits, coefficient_limits = build_limits(pulse_table, system, basis, instrument)
    problem = Problem(
        system=system,
        readout=readout,
        initial=initial,
        target=target,
        free_phases=free_phases,
        basis=basis,
        amplitude_limits=amplitude_limits,
        coefficient_limits=coefficient_limits,
        zero_ends=pulse_table.zero_ends,
        guard_weights=np.zeros(system.levels),
        tikhonov=settings.objective.tikhonov,
        scheme=settings.integrator.scheme,
        steps=0,
        mixers=() if device is None or device.rotating_wave else tuple(qudit.rotation for qudit in device.qudits),
        parameters=tuple(parameters),
        members=build_members(settings.robust, ranges),
        instrument=instrument,
        start_basis=splines if basis.is_held else None,
        smoothness=(settings.objective.smoothness[0], settings.objective.smoothness[1]),
    )
    problem = with_decoherence(problem, collapse, device, settings)
    problem = replace(problem, guard_weights=_guard_weights(settings, problem, device))
    with located("robust: at the edge of the ranges"):
        ensemble = problem.ensemble()
    problem = replace(problem, steps=max(_steps(settings.integrator, member) for member in ensemble))
    reader.notes += dict.fromkeys([*doubts(settings, problem, device), *instrument_doubts(problem, device)])
    resolved = {
        "system": system_table,
        "target": with_goal(settings.target, problem, device),
        "pulse": pulse_table,
        "objective": settings.objective.model_copy(update={"guard_weights": problem.guard_weights.tolist()}),
        "start": settings.start.model_copy(update={"kind": settings.start.implied_kind}),
    }
    start = build_start(settings.start, problem, reader)
    return Resolved(settings.model_copy(update=resolved), problem, device, start, bases)


def _guard_weights(settings: Settings, problem: Problem, device: Device | None) -> RealArray:
    given, system = settings.objective.guard_weights, problem.system
    if given is None:
        return defaults.default_guard_weights(system, device, problem.decoherence)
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
    require_at_most(problem.smooth_basis.sample_count(1), MAX_STEPS, "periods of the fastest carrier", fix)
    if steps < fewest:
        key = "steps" if table.steps else "points_per_period"
        raise InputError(
            f"integrator.{key}: {steps:,.0f} steps are too coarse to be stable, which takes {fewest:,.0f}; accuracy "
            f"takes several times that. Raise {key}, or remove it for an automatic grid."
        )
    return int(steps)
