"""[calibrate] as the unknowns of a fit, and [offsets] as the device that one found."""

import functools
from dataclasses import dataclass

import numpy as np

from hpcqc.job.build.robust import build_parameters
from hpcqc.job.fit import Fit
from hpcqc.job.inputs import Reader
from hpcqc.job.readers.confusion import read_confusion
from hpcqc.job.readers.names import Stated
from hpcqc.job.schema.settings import OffsetsTable, Settings
from hpcqc.model.device.device import Device
from hpcqc.model.device.parameters import Parameter, corrected, transition_counts, varied
from hpcqc.model.operators.system import System
from hpcqc.problem.problem import Problem
from hpcqc.runtime.units import MaskArray, RealArray

_ASSUMED_PERCENT, _ASSUMED_TURNS = 5.0, 0.02  # of a gain; of a frequency's phase, over the gate


@dataclass(frozen=True, eq=False)
class Calibration:
    parameters: tuple[Parameter, ...]  # all those of the keys that have some range
    is_sought: MaskArray  # (K,) of the unknowns: all but the transitions to guard levels, which need not be pinned down
    assumed: tuple[Parameter, ...]  # (A,) frequencies and gains without a range, which the counts have to bear out
    confusion: RealArray | None  # (levels told apart, M), whose rows add up to 1
    fit: Fit | None  # that the job's offsets came from

    @property
    def unknowns(self) -> tuple[Parameter, ...]:
        return tuple(one for one in self.parameters if one.size)

    @property
    def doubts(self) -> tuple[str, ...]:
        return self.fit.doubts if self.fit else ()


def with_offsets(
    table: OffsetsTable, system: System, device: Device | None, reader: Reader
) -> tuple[System, Device | None, tuple[Parameter, ...]]:
    """The system with them all; the device with those that it can hold; and the others."""
    given = tuple(one for one in build_parameters("offsets", table, system, device, reader) if one.size)
    if device and (moved := varied(device, given, (1.0,) * len(given))) is not device:
        system, device = moved.system(), moved
    corrections = tuple(one for one in given if not one.varied)
    return corrected(system, corrections), device, corrections


def build_calibration(settings: Settings, problem: Problem, reader: Reader) -> Calibration:
    parameters = build_parameters("calibrate", settings.calibrate, problem.system, problem.device, reader)
    if problem.device and settings.calibrate.transitions_khz:
        parameters = _by_transitions_alone(parameters, problem.device, reader.notes)
    keys, confusion, fit = {one.key for one in parameters if one.size}, None, None
    if settings.calibrate.readout is not None:
        stated = Stated("calibrate.readout_columns", settings.calibrate.readout_columns)
        read = functools.partial(read_confusion, stated=stated)
        with reader.content("calibrate.readout", read, read) as content:
            confusion = content
    if settings.offsets.fit is not None:
        with reader.content("offsets.fit", lambda path: None, lambda given: given) as content:
            fit = Fit.from_arrays(content)
    essential = problem.system.essential
    is_sought = [one.key != "transitions_khz" or one.energies[essential].any() for one in parameters if one.size]
    fitted = tuple(one for one in parameters if one.key in keys)
    return Calibration(fitted, np.array(is_sought, bool), _assumed(parameters, keys, problem), confusion, fit)


def _assumed(parameters: list[Parameter], fitted: set[str], problem: Problem) -> tuple[Parameter, ...]:
    """Of the lines that are played, each with a size that would cost a gate some 0.5%."""
    sizes = {"amplitude_percent": _ASSUMED_PERCENT}
    if not fitted & {"transitions_khz", "terms"}:  # Those may stand for the frequency.
        sizes["frequency_khz"] = 1e6 * _ASSUMED_TURNS / problem.basis.duration

    def is_felt(parameter: Parameter) -> bool:
        is_of_qudit = problem.device and parameter.key == "frequency_khz"
        lines = problem.device.lines_on(parameter.number) if problem.device and is_of_qudit else [parameter.number]
        return bool(problem.is_played[lines].any())

    exact = [parameter for parameter in parameters if parameter.key in sizes and not parameter.size]
    return tuple(parameter._replace(size=sizes[parameter.key]) for parameter in exact if is_felt(parameter))


def _by_transitions_alone(parameters: list[Parameter], device: Device, notes: list[str]) -> list[Parameter]:
    """No counts could tell a qudit's frequency and self-Kerr from its transitions, so those take their ranges."""
    sizes, first = {(one.key, one.number): one.size for one in parameters}, 0
    for index, count in enumerate(transition_counts(device)):
        own = [("transitions_khz", first + j) for j in range(count)]
        first += len(own)
        frequency, kerr = ("frequency_khz", index), ("self_kerr_khz", index)
        if not any(sizes[place] for place in own):
            continue
        widths = np.full(len(own), sizes[frequency]) + sizes[kerr] * np.arange(len(own))
        sizes |= {place: sizes[place] + float(width) for place, width in zip(own, widths, strict=True)}
        sizes |= dict.fromkeys([frequency, kerr] if len(own) > 1 else [frequency], 0.0)
    if any(one.size != sizes[one.key, one.number] for one in parameters):
        notes.append(
            "calibrate: transitions_khz covers the frequency and the self-Kerr, so their ranges were added to it"
        )
    return [one._replace(size=sizes[one.key, one.number]) for one in parameters]
