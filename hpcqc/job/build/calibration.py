"""[calibrate] as the unknowns of a fit, and [offsets] as the device that one found."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from hpcqc.job.build.robust import build_parameters
from hpcqc.job.fit import Fit
from hpcqc.job.inputs import Reader
from hpcqc.job.readers.confusion import read_confusion
from hpcqc.job.readers.names import Stated
from hpcqc.job.schema.settings import CalibrateTable, OffsetsTable, Settings
from hpcqc.model.device.device import Device
from hpcqc.model.device.hamiltonian import system_of
from hpcqc.model.device.parameters import Parameter, corrected, linearized, transition_counts, turning_rate, varied
from hpcqc.model.operators.system import System
from hpcqc.problem.problem import Problem
from hpcqc.runtime.units import MaskArray, RealArray

# Errors that would each cost a gate some 0.5%: of a line's gain, and of a qudit's phase over the gate.
_ASSUMED_PERCENT = 5.0
_ASSUMED_TURNS = 0.02


@dataclass(frozen=True, eq=False)
class Calibration:
    """What a job says about fitting its device to measured counts."""

    parameters: tuple[Parameter, ...]  # all those of the keys that have some range
    is_sought: MaskArray  # (K,) of the unknowns: all but the transitions to guard levels, which need not be pinned down
    assumed: tuple[
        Parameter, ...
    ]  # (A,) frequencies, biases and gains without a range, which the counts have to bear out
    confusion: RealArray | None  # (levels told apart, M), whose rows add up to 1
    fit: Fit | None  # that the job's offsets came from

    @property
    def unknowns(self) -> tuple[Parameter, ...]:
        """The K parameters that have a range."""
        return tuple(parameter for parameter in self.parameters if parameter.size)

    @property
    def doubts(self) -> tuple[str, ...]:
        """The reasons to distrust the fit that the job's offsets came from."""
        return self.fit.doubts if self.fit else ()


def with_offsets(
    table: OffsetsTable, system: System, device: Device | None, reader: Reader
) -> tuple[System, Device | None, tuple[Parameter, ...]]:
    """Return the system with all the offsets, the device with those that it can hold, and the other offsets.

    A device holds offset charges, fluxes, and couplings under a flux. The others are linear corrections to its system.
    """
    parameters = build_parameters("offsets", table, system, device, reader)
    offsets = tuple(parameter for parameter in parameters if parameter.size)
    if device is not None and any(offset.varied for offset in offsets):
        device = varied(device, offsets, (1.0,) * len(offsets))
        system = system_of(device)
    corrections = tuple(offset for offset in offsets if not offset.varied)
    return corrected(system, corrections), device, corrections


def build_calibration(settings: Settings, problem: Problem, reader: Reader) -> Calibration:
    parameters = build_parameters("calibrate", settings.calibrate, problem.system, problem.device, reader)
    if problem.device and settings.calibrate.transitions_khz:
        parameters = _by_transitions_alone(parameters, problem.device, reader.notes)
    unknowns = [parameter for parameter in parameters if parameter.size]
    fitted_keys = {unknown.key for unknown in unknowns}
    return Calibration(
        parameters=tuple(parameter for parameter in parameters if parameter.key in fitted_keys),
        is_sought=np.array([not _is_guard_transition(unknown, problem.system) for unknown in unknowns], bool),
        assumed=_assumed(parameters, fitted_keys, problem),
        confusion=_confusion(settings.calibrate, reader),
        fit=_fit(settings.offsets, reader),
    )


def _is_guard_transition(parameter: Parameter, system: System) -> bool:
    return parameter.key == "transitions_khz" and not parameter.energies[system.essential].any()


def _confusion(table: CalibrateTable, reader: Reader) -> RealArray | None:
    if table.readout is None:
        return None
    read = functools.partial(read_confusion, stated=Stated("calibrate.readout_columns", table.readout_columns))
    with reader.content("calibrate.readout", read, read) as confusion:
        return np.asarray(confusion)


def _fit(table: OffsetsTable, reader: Reader) -> Fit | None:
    """Return the fit that `calibrate` stored in the job. No file can hold one, so a path is refused."""
    if table.fit is None:
        return None
    with reader.content("offsets.fit", lambda path: None, lambda arrays: arrays) as arrays:
        return Fit.from_arrays(arrays)


def _assumed(parameters: list[Parameter], fitted_keys: set[str], problem: Problem) -> tuple[Parameter, ...]:
    """Return the gains, frequencies and biases that have no range, each with the size of an error that would matter."""
    device = problem.device
    is_played = problem.is_played
    played_flux_lines = np.flatnonzero(problem.is_flux & is_played).tolist()
    tuned = [device.lines[number].qudits[0] for number in played_flux_lines] if device else []
    # Where no line moves the flux, a bias shows only as a frequency.
    biased = [parameter.number for parameter in parameters if parameter.key == "flux" and parameter.size]
    has_frequencies = not fitted_keys & {"transitions_khz", "terms"}  # Those may stand for the frequency.

    def assumed_size(parameter: Parameter) -> float:
        number = parameter.number
        if parameter.key == "amplitude_percent" and is_played[number]:
            return _turning_size(parameter, problem) if number in problem.system.curves else _ASSUMED_PERCENT
        if parameter.key == "flux" and number in tuned:
            return _turning_size(parameter, problem)
        if parameter.key == "frequency_khz" and has_frequencies and (number in tuned or number not in biased):
            assert device is not None
            return 1e6 * _ASSUMED_TURNS / problem.basis.duration * bool(is_played[device.lines_on(number)].any())
        return 0.0

    sized = [parameter._replace(size=assumed_size(parameter)) for parameter in parameters if not parameter.size]
    return tuple(parameter for parameter in sized if parameter.size)


def _turning_size(parameter: Parameter, problem: Problem) -> float:
    """Return the offset of a bias or a gain by which the essential levels may gather that phase over the gate."""
    rate = turning_rate(linearized(parameter, problem.device), problem.system, problem.device, problem.drive_sizes)
    return 2 * math.pi * _ASSUMED_TURNS / (rate * problem.basis.duration)


def _by_transitions_alone(parameters: list[Parameter], device: Device, notes: list[str]) -> list[Parameter]:
    """Move the ranges of a qudit's frequency and self-Kerr to its transitions, if any of those has a range.

    No counts could tell them apart. Transition j moves with the frequency, and j times with the self-Kerr.
    """
    given = {(parameter.key, parameter.number): parameter.size for parameter in parameters}
    sizes = dict(given)
    first = 0
    for index, count in enumerate(transition_counts(device)):
        transitions = [("transitions_khz", number) for number in range(first, first + count)]
        first += count
        if not any(given[transition] for transition in transitions):
            continue
        frequency = ("frequency_khz", index)
        self_kerr = ("self_kerr_khz", index)
        for j, transition in enumerate(transitions):
            sizes[transition] += given[frequency] + j * given[self_kerr]
        sizes[frequency] = 0.0
        if count > 1:
            sizes[self_kerr] = 0.0
    if sizes != given:
        notes.append(
            "calibrate: transitions_khz covers the frequency and the self-Kerr, so their ranges were added to it"
        )
    return [parameter._replace(size=sizes[parameter.key, parameter.number]) for parameter in parameters]
