"""The model that is fitted to the counts: its levels, its decoherence, and how its states are read out."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from hpcqc.job.job import Job
from hpcqc.model.device.device import Device
from hpcqc.model.device.hamiltonian import counter_rotating_shifts
from hpcqc.model.device.parameters import Parameter, corrected, parameters_of
from hpcqc.model.operators.decoherence import Decoherence
from hpcqc.model.operators.system import System
from hpcqc.problem.levels import Added
from hpcqc.problem.problem import Problem
from hpcqc.runtime.errors import InputError, located
from hpcqc.runtime.limits import MAX_FITTED_LEVELS, MAX_FITTED_OPEN_LEVELS, require_at_most
from hpcqc.runtime.units import ComplexArray, IndexArray, RealArray
from hpcqc.simulation.open.dynamics import Open

# Up to so many levels, a spare one on each ladder costs little. With decoherence, the cost grows as N⁶.
_CHEAP_LEVELS = 44
_CHEAP_OPEN_LEVELS = 16
_FLUX_GUARD_QUANTA = 3


def with_probe_drives(job: Job) -> Job:
    """Return the job that the experiments are played on, in which no drive is off if it has a probe's amplitude."""
    amplitude = job.settings.calibrate.probe_amplitude_mhz
    changes: dict[str, Any] = {}
    for key in ("max_amplitude_mhz", "max_modulus_mhz", "max_coefficient_mhz"):
        limits = [getattr(line, key) for line in job.lines]
        idle = [
            number for number, line in enumerate(job.lines) if amplitude and limits[number] == 0 and not line.is_real
        ]
        if job.settings.line:
            changes |= {f"line.{number}.{key}": amplitude for number in idle}
        elif idle:
            changes[f"pulse.{key}"] = [limit or amplitude for limit in limits]
    if changes:
        job = job.updated(changes | {"start.kind": "auto", "integrator.steps": None})
    _require_drive(job.problem)
    return job


def _require_drive(problem: Problem) -> None:
    """Refuse a job whose lines only tune, so that nothing ever leaves the ground state."""
    device = problem.device
    if device is None or not set(np.flatnonzero(problem.is_played)) <= set(device.tuning_lines):
        return
    raise InputError(
        "calibrate: the job's lines only tune its qudits, so no experiment could leave the ground state. Give each "
        "qubit a drive, as a [[line]] with max_amplitude_mhz = 0 if the gate is not to use it, and solve again. Then "
        "give calibrate.probe_amplitude_mhz, up to which the experiments play such drives."
    )


def solved_problem(job: Job, added_levels: Added) -> Problem:
    """Return the job's problem with the levels that a search added.

    Its parameters are the K unknowns of [calibrate], followed by the A values that the job assumes to be exact.
    """
    calibration = job.calibration
    if not calibration.unknowns:
        raise InputError(
            "calibrate: the job calls nothing uncertain. Give the ranges in which the device lies, as in "
            "--set calibrate.frequency_khz=1000 --set calibrate.amplitude_percent=10."
        )
    problem = replace(job.problem, parameters=calibration.unknowns + calibration.assumed, members=(), costs=())
    if problem.device and any(added_levels) and len(added_levels) == len(problem.device.qudits):
        problem = problem.on_device(problem.device.with_levels(added_levels))
    problem = _in_moving_basis(problem)

    fix = "Calibrate each qudit or pair with a job of its own."
    with located("calibrate"):
        if isinstance(problem.dynamics, Open):
            require_at_most(problem.system.levels, MAX_FITTED_OPEN_LEVELS, "levels with decoherence", fix)
        else:
            require_at_most(problem.system.levels, MAX_FITTED_LEVELS, "levels", fix)
    return problem


def _in_moving_basis(problem: Problem) -> Problem:
    """Take transmons under flux to their moving levels, where those hold. The laboratory frame is too dear for a fit.

    A user's own terms are matrices on the job's levels, which therefore stay.
    """
    device = problem.device
    if device is None or not device.squid_lines or own_terms(problem):
        return problem
    qudits = []
    for qudit in device.qudits:
        needed = qudit.flux_gate_levels
        if not qudit.is_truncated:  # It will get no spare level.
            needed += 1
        qudits.append(replace(qudit, levels=min(qudit.levels, needed)))
    moving = replace(device, qudits=tuple(qudits)).in_rotating_frame
    if moving.rotating_wave and moving.is_nearly_rotating_wave(problem.drive_sizes):
        return problem.on_device(moving)
    return problem


def own_terms(problem: Problem) -> list[Parameter]:
    """Return the matrices that are among its offsets or its unknowns."""
    return [parameter for parameter in problem.parameters + problem.corrections if parameter.key == "terms"]


def with_static_shifts(problem: Problem) -> Problem:
    """Add the energy shifts that the couplings' counter-rotating terms cause.

    Otherwise the fit would absorb them into the frequencies, and the verdict on the new pulse would count them twice.
    A moving basis has them already.
    """
    device = problem.device
    if not (problem.lacks_counter_rotating and device and device.exchange) or device.has_moving_basis:
        return problem
    term = np.diag(counter_rotating_shifts(device)).astype(complex)
    shifts = parameters_of(problem.system.levels, problem.system.controls, None, term[None])[-1]
    shifted = corrected(problem.system, (shifts,))
    return replace(problem, corrections=(*problem.corrections, shifts)).on_system(shifted)


def with_flux_spares(device: Device, spares: int) -> Device:
    """Return the device with so many more levels on each truncated ladder, and only the states of few quanta."""
    larger = device.with_levels([spares * qudit.is_truncated for qudit in device.qudits])
    return replace(larger, guard_quanta=_FLUX_GUARD_QUANTA)


def with_spare_level(problem: Problem) -> Problem:
    """Add a level to each truncated ladder if that is cheap, since repeats reach levels that one gate does not.

    A flux gate uses its first guard level, and gets two more.
    """
    device = problem.device
    if device is None:
        return problem
    models = [device.with_levels([qudit.is_truncated for qudit in device.qudits])]
    if device.has_moving_basis:
        models.insert(0, with_flux_spares(device, 2))
    most_levels = _CHEAP_OPEN_LEVELS if isinstance(problem.dynamics, Open) else _CHEAP_LEVELS
    for larger in models:
        is_cheap = larger.levels <= most_levels and larger.rotating_wave == device.rotating_wave
        if is_cheap and larger.exists:
            return problem.on_device(larger)
    return problem


def decoherence_of(problem: Problem) -> Decoherence:
    """Return the problem's collapse operators, of which a closed system has none."""
    if isinstance(problem.dynamics, Open):
        return problem.dynamics.decoherence
    return Decoherence(problem.system.levels, ())


def eigenstates(system: System) -> tuple[RealArray, ComplexArray]:
    """Return the drift's energies (N,) and eigenstates (N, N), ordered by the bare level that each is nearest to."""
    from scipy.optimize import linear_sum_assignment

    energies, states = np.linalg.eigh(system.dense(system.energies, system.coupling))
    # An assignment gives each guard level a label of its own, however strongly they mix.
    _, order = linear_sum_assignment(np.abs(states) ** 2, maximize=True)
    return energies[order], states[:, order].astype(complex)


def measured_basis(problem: Problem) -> ComplexArray:
    """Return the states (N, N) that are prepared and read, as columns: the bare levels or the dressed ones."""
    if problem.measurement.is_dressed:
        return eigenstates(problem.system)[1]
    return np.eye(problem.system.levels, dtype=np.complex128)


def readout_matrix(solved: Problem, model: Problem, confusion: RealArray | None, states: int | None) -> RealArray:
    """Return the probabilities (N, M) that each of the model's levels is read as each of M states.

    A readout tells the essential levels apart, and perhaps some guard levels of the `solved` problem. It takes any
    higher level for its highest. `states` is the M of the counts, or None for a plan, which takes M from the job.
    """
    state_of_level = _resolutions(solved, model)
    allowed = " or ".join(map(str, state_of_level))
    if confusion is None:
        states = states or min(state_of_level)
        if states not in state_of_level:
            raise InputError(
                f"has counts of {states} states, but the job has {allowed} to read. Give a column for each, or say "
                "in calibrate.readout what each level is read as."
            )
        return np.eye(states)[state_of_level[states]]
    if len(confusion) not in state_of_level:
        raise InputError(
            f"calibrate.readout has {len(confusion)} rows, but the job has {allowed} states. Give a row for each."
        )
    if states not in (None, confusion.shape[1]):
        raise InputError(
            f"has counts of {states} states, and calibrate.readout has {confusion.shape[1]} columns. "
            "Give both one for each state that can be read."
        )
    return confusion[state_of_level[len(confusion)]]


def _resolutions(solved: Problem, model: Problem) -> dict[int, IndexArray]:
    """Map each number of states that a readout may resolve to the state (N,) that each level then counts as."""
    if solved.device is None or model.device is None:
        levels = model.system.levels
        essential = model.system.essential
        as_essential = np.full(levels, len(essential) - 1)
        as_essential[essential] = np.arange(len(essential))
        return {len(essential): as_essential, levels: np.arange(levels)}

    qudits = solved.device.qudits
    occupations = tuple(model.device.occupations())
    most_guards = max(qudit.levels - qudit.essential for qudit in qudits)
    resolutions = {}
    for guards in range(most_guards + 1):
        sizes = [min(qudit.essential + guards, qudit.levels) for qudit in qudits]
        resolutions[math.prod(sizes)] = np.asarray(np.ravel_multi_index(occupations, sizes, mode="clip"))
    return resolutions
