"""The model that is fitted to the counts: its levels, its decoherence, and how its states are read out."""

import math
from dataclasses import replace

import numpy as np

from hpcqc.job.job import Job
from hpcqc.model.device.hamiltonian import counter_rotating_shifts
from hpcqc.model.device.parameters import corrected, parameters_of
from hpcqc.model.operators.decoherence import Decoherence
from hpcqc.model.operators.system import System
from hpcqc.problem.levels import Added, truncated_qudits
from hpcqc.problem.problem import Problem
from hpcqc.runtime.errors import InputError, located
from hpcqc.runtime.limits import MAX_FITTED_LEVELS, MAX_FITTED_OPEN_LEVELS, require_at_most
from hpcqc.runtime.units import ComplexArray, IndexArray, RealArray
from hpcqc.simulation.open.dynamics import Open

# Up to so many levels, a spare one on each ladder costs little. With decoherence, the cost grows as N⁶.
_CHEAP_LEVELS = 40
_CHEAP_OPEN_LEVELS = 16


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

    fix = "Calibrate each qudit or pair with a job of its own."
    with located("calibrate"):
        if isinstance(problem.dynamics, Open):
            require_at_most(problem.system.levels, MAX_FITTED_OPEN_LEVELS, "levels with decoherence", fix)
        else:
            require_at_most(problem.system.levels, MAX_FITTED_LEVELS, "levels", fix)
    return problem


def with_static_shifts(problem: Problem) -> Problem:
    """Add the energy shifts that the couplings' counter-rotating terms cause.

    Otherwise the fit would absorb them into the frequencies, and the verdict on the new pulse would count them twice.
    """
    if not (problem.lacks_counter_rotating and problem.device and problem.device.exchange):
        return problem
    term = np.diag(counter_rotating_shifts(problem.device)).astype(complex)
    shifts = parameters_of(problem.system.levels, problem.system.controls, None, term[None])[-1]
    shifted = corrected(problem.system, (shifts,))
    return replace(problem, corrections=(*problem.corrections, shifts)).on_system(shifted)


def with_spare_level(problem: Problem) -> Problem:
    """Add a level to each truncated ladder if that is cheap, since repeats reach levels that one gate does not."""
    if problem.device is None:
        return problem
    truncated = truncated_qudits(problem)
    larger = problem.device.with_levels([qudit in truncated for qudit in range(len(problem.device.qudits))])
    most_levels = _CHEAP_OPEN_LEVELS if isinstance(problem.dynamics, Open) else _CHEAP_LEVELS
    is_cheap = larger.levels <= most_levels and larger.rotating_wave == problem.device.rotating_wave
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
