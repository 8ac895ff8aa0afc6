"""[[noise]] as costs."""

import functools

import numpy as np

from hpcqc.job.build.robust import require_hermitian
from hpcqc.job.inputs import Reader
from hpcqc.job.readers.arrays import as_square, read_square
from hpcqc.job.readers.names import Stated
from hpcqc.job.readers.spectra import read_spectrum
from hpcqc.job.schema.settings import NoiseTable
from hpcqc.model.device.parameters import Parameter, parameters_of
from hpcqc.problem.problem import Problem
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.units import RealArray
from hpcqc.simulation.costs.noise import Noise

# By `on`: the key of [robust] that the noise moves, and how many of that key's units are in one of the noise's own.
_PARAMETERS = {"frequency": ("frequency_khz", 1e-3), "amplitude": ("amplitude_percent", 100.0), "flux": ("flux", 1.0)}
_NEGLIGIBLE_SHARE = 0.02  # of the goal
_UNNOTICED_LOSS = 1e-9  # an infidelity that no figure resolves


def build_noise(name: str, table: NoiseTable, problem: Problem, reader: Reader) -> list[Noise]:
    """Return a cost for each qudit or line that the table's noise acts on. Their noises are independent."""
    frequencies, densities = _spectrum(name, table, reader)
    if table.on is None:
        key = f"{name}.operator"
        noises = [Noise(_operator(key, problem, reader), frequencies, densities, key)]
    else:
        robust_key, unit = _PARAMETERS[table.on]
        parameters = _noisy_parameters(name, robust_key, table.qudit, problem)
        noises = [Noise(parameter, frequencies, unit**2 * densities) for parameter in parameters]
    if noises[0].unresolved_loss(problem) > _UNNOTICED_LOSS:
        reach = noises[0].reach_hz(problem)
        reader.notes.append(f"{name}: the spectrum is left out above {reach:.2g} Hz, where this gate may still feel it")
    return noises


def _noisy_parameters(name: str, key: str, qudit: int | None, problem: Problem) -> list[Parameter]:
    """Return the parameters of this key of [robust]: all of them, or those of one qudit."""
    device = problem.device
    parameters = [parameter for parameter in problem.parameters if parameter.key == key and not parameter.is_absent]
    if qudit is not None:
        numbers = device.lines_on(qudit) if device and key == "amplitude_percent" else [qudit]
        parameters = [parameter for parameter in parameters if parameter.number in numbers]
    if parameters:
        return parameters

    if key == "flux" and (qudit is None or device is None or qudit < len(device.qudits)):
        owner = "the system" if qudit is None else f"qudit {qudit}"
        raise InputError(
            f"{name}: {owner} has no loop for a flux. Give system.circuit a SQUID or a fluxonium, or give the noise "
            'that the flux causes, with on = "frequency".'
        )
    if qudit is None:
        lacking = "qudit"
    elif device and qudit < len(device.qudits):
        lacking = f"line on qudit {qudit}"
    else:
        lacking = f"qudit {qudit}"
    raise InputError(f"{name}: the system has no {lacking}. Number qudits from 0; for matrices, give an operator.")


def require_resolved_noise(goal: float, problem: Problem) -> None:
    """Refuse a job whose verdict would rest on a part of the spectrum that it leaves out."""
    noises = [cost for cost in problem.costs if isinstance(cost, Noise)]
    loss = sum(noise.unresolved_loss(problem) for noise in noises)
    if loss > _NEGLIGIBLE_SHARE * goal:
        reach = min(noise.reach_hz(problem) for noise in noises)
        raise InputError(
            f"noise: on a gate of this length and size, a spectrum is resolved up to {reach:.2g} Hz, and what lies "
            f"above may cost {loss:.1g}. End the spectrum there, and give its white part as system.t2_us."
        )


def _operator(key: str, problem: Problem, reader: Reader) -> Parameter:
    """Return the parameter that multiplies the user's own Hermitian operator."""
    levels = problem.system.levels
    with reader.content(key, lambda path: read_square(path, levels), lambda given: as_square(given, levels)) as matrix:
        require_hermitian(matrix[None])
    parameters = parameters_of(levels, problem.system.controls, None, matrix[None])
    return next(parameter for parameter in parameters if parameter.key == "terms")


def _spectrum(name: str, table: NoiseTable, reader: Reader) -> tuple[RealArray, RealArray]:
    """Return frequencies in Hz, and the spectral density at each. For 1/f noise they are the ends of its band."""
    if table.one_over_f is not None:
        ends = np.array([table.low_hz, table.high_hz])
        return ends, table.one_over_f**2 / ends
    stated = Stated(f"{name}.columns", table.columns)
    read = functools.partial(read_spectrum, on=table.on or "amplitude", stated=stated)
    with reader.content(f"{name}.spectrum", read, read) as rows:
        return rows[:, 0].real, rows[:, 1].real
