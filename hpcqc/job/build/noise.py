"""[[noise]] as costs."""

import functools
from collections.abc import Iterator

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

# The key of [robust] that each moves, and how many of its units are in a Hz, or in 1.
_PARAMETERS = {"frequency": ("frequency_khz", 1e-3), "amplitude": ("amplitude_percent", 100.0)}
_NEGLIGIBLE = 0.02  # of the goal
_UNNOTICED = 1e-9  # an infidelity that no figure resolves


def build_noise(name: str, table: NoiseTable, problem: Problem, reader: Reader) -> Iterator[Noise]:
    """One for each qudit or line that it acts on. They are independent."""
    frequencies, densities = _spectrum(name, table, reader)
    if table.on is None:
        key, unit, parameters = f"{name}.operator", 1.0, _operator(f"{name}.operator", problem, reader)
    else:
        key, (moved, unit) = "", _PARAMETERS[table.on]
        parameters = [parameter for parameter in problem.parameters if parameter.key == moved]
        if table.qudit is not None:
            is_on_lines = table.on == "amplitude" and problem.device is not None
            numbers = problem.device.lines_on(table.qudit) if problem.device and is_on_lines else [table.qudit]
            parameters = [parameter for parameter in parameters if parameter.number in numbers]
    if not parameters:
        lacks = "qudit" if table.qudit is None else f"qudit {table.qudit}"
        if problem.device and table.qudit in range(len(problem.device.qudits)):
            lacks = f"line on {lacks}"
        raise InputError(f"{name}: the system has no {lacks}. Number qudits from 0; for matrices, give an operator.")
    noises = [Noise(one, frequencies, unit**2 * densities, key) for one in parameters]
    if noises[0].unresolved_loss(problem) > _UNNOTICED:
        reach = noises[0].reach_hz(problem)
        reader.notes.append(f"{name}: the spectrum is left out above {reach:.2g} Hz, where this gate may still feel it")
    yield from noises


def require_resolved_noise(goal: float, problem: Problem) -> None:
    """A verdict must not rest on a part of the spectrum that it leaves out."""
    noises = [cost for cost in problem.costs if isinstance(cost, Noise)]
    if (loss := sum(noise.unresolved_loss(problem) for noise in noises)) > _NEGLIGIBLE * goal:
        reach = min(noise.reach_hz(problem) for noise in noises)
        raise InputError(
            f"noise: on a gate of this length and size, a spectrum is resolved up to {reach:.2g} Hz, and what lies "
            f"above may cost {loss:.1g}. End the spectrum there, and give its white part as system.t2_us."
        )


def _operator(key: str, problem: Problem, reader: Reader) -> list[Parameter]:
    levels = problem.system.levels
    with reader.content(key, lambda path: read_square(path, levels), lambda x: as_square(x, levels)) as matrix:
        require_hermitian(matrix[None])
    return parameters_of(levels, problem.system.controls, None, matrix[None])[-1:]


def _spectrum(name: str, table: NoiseTable, reader: Reader) -> tuple[RealArray, RealArray]:
    if table.one_over_f is not None:
        ends = np.array([table.low_hz, table.high_hz])
        return ends, table.one_over_f**2 / ends
    stated = Stated(f"{name}.columns", table.columns)
    read = functools.partial(read_spectrum, is_relative=table.on != "frequency", stated=stated)
    with reader.content(f"{name}.spectrum", read, read) as rows:
        return rows[:, 0].real, rows[:, 1].real
