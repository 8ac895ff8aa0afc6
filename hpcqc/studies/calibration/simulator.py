"""What the model says that experiments will read, on devices within the ranges. Ranks share out the waveforms."""

import functools
from dataclasses import replace

import numpy as np

from hpcqc.job.job import Job
from hpcqc.model.device.parameters import Offsets, corrected, parameters_of
from hpcqc.model.operators.decoherence import Decoherence
from hpcqc.model.operators.system import System
from hpcqc.problem.levels import Added, truncated_qudits
from hpcqc.problem.problem import Problem
from hpcqc.runtime.errors import InputError, located
from hpcqc.runtime.limits import MAX_FITTED_LEVELS, MAX_FITTED_OPEN_LEVELS, require_at_most
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import ComplexArray, MaskArray, RealArray
from hpcqc.simulation.closed.dynamics import Closed
from hpcqc.simulation.open.dynamics import Open
from hpcqc.studies.calibration.evolution import Evolution, measured_basis
from hpcqc.studies.calibration.experiment import ExperimentList
from hpcqc.studies.calibration.playing import SignalPath

_STEP = 1e-6  # of a range, for a derivative
_REMEMBERED = 6  # points, each with those of its derivatives
_CHEAP_LEVELS, _CHEAP_OPEN_LEVELS = 40, 16


def solved_problem(job: Job, added: Added) -> Problem:
    """With the levels that a search added, and with the unknowns and then the assumed values as its box of devices."""
    if not job.calibration.unknowns:
        raise InputError(
            "calibrate: the job calls nothing uncertain. Give the ranges in which the device lies, as in "
            "--set calibrate.frequency_khz=1000 --set calibrate.amplitude_percent=10."
        )
    problem = replace(job.problem, parameters=job.calibration.unknowns + job.calibration.assumed, members=(), costs=())
    if problem.device and any(added) and len(added) == len(problem.device.qudits):
        problem = problem.on_device(problem.device.with_levels(added))
    is_open = isinstance(problem.dynamics, Open)
    most, what = (MAX_FITTED_OPEN_LEVELS, "levels with decoherence") if is_open else (MAX_FITTED_LEVELS, "levels")
    with located("calibrate"):
        require_at_most(problem.system.levels, most, what, "Calibrate each qudit or pair with a job of its own.")
    return problem


def with_static_shifts(problem: Problem) -> Problem:
    """Those of the counter-rotating terms, which a fit would put into the frequencies and the verdict add again."""
    if not (problem.lacks_counter_rotating and problem.device and problem.device.exchange):
        return problem
    term = np.diag(problem.device.counter_rotating_shifts()).astype(complex)
    shifts = parameters_of(problem.system.levels, problem.system.controls, None, term[None])[-1]
    return replace(problem, corrections=(*problem.corrections, shifts)).on_system(corrected(problem.system, (shifts,)))


def with_spare_level(problem: Problem) -> Problem:
    """On each ladder that is cut off, where that is cheap. Repeats show what one gate does not."""
    if problem.device is None:
        return problem
    larger = problem.device.with_levels([k in truncated_qudits(problem) for k in range(problem.system.controls)])
    most = _CHEAP_OPEN_LEVELS if isinstance(problem.dynamics, Open) else _CHEAP_LEVELS
    is_cheap = larger.levels <= most and larger.rotating_wave == problem.device.rotating_wave
    return problem.on_device(larger) if is_cheap and larger.exists else problem


def decoherence_of(problem: Problem) -> Decoherence:
    dynamics = problem.dynamics
    return dynamics.decoherence if isinstance(dynamics, Open) else Decoherence(problem.system.levels, ())


class Simulator:
    """A device is a *point* (K,): for each unknown, a share of its range; or (K + A,), with the assumed values too.

    The root leads, and `read` is collective.
    """

    def __init__(self, job: Job, model: Problem, readout: RealArray, schedule: ExperimentList, ranks: Ranks) -> None:
        self._model, self._decoherence = replace(model, dynamics=Closed()), decoherence_of(model)
        self._path, self._readout, self._schedule, self._ranks = SignalPath(job), readout, schedule, ranks
        # A waveform stays with one rank, which keeps its signal.
        self._names = list(schedule.waveforms)[ranks.rank :: ranks.size]
        self._evolutions = functools.cache(self._evolutions_of)
        # Each round of a fit begins where the last one ended.
        self._devices = functools.lru_cache(_REMEMBERED * (1 + len(model.parameters)))(self._device_at)

    def read(self, points: RealArray, chosen: MaskArray, is_mirrored: bool = False) -> RealArray:
        """(points, chosen, M) the probabilities of the chosen experiments (X,); if mirrored, with −q for q."""
        wanted = [one[:2] for one, is_chosen in zip(self._schedule.experiments, chosen, strict=True) if is_chosen]
        with self._ranks.together():
            own = [one for one in dict.fromkeys(wanted) if one[0] in self._names]
            read = np.array([self._read(tuple(point), own, is_mirrored) for point in points]).swapaxes(0, 1)
        parts = self._ranks.allgather(dict(zip(own, read, strict=True)))
        found = {one: probabilities for part in parts for one, probabilities in part.items()}
        return np.stack([found[one] for one in wanted], axis=1)

    def _read(self, point: Offsets, wanted: list[tuple[str, int]], is_mirrored: bool) -> list[RealArray]:
        system, basis, known = self._devices(point)
        repeated = {name for name, repeats in wanted if repeats > 1}
        evolutions = [self._evolutions(name, is_mirrored, name in repeated)[repeats] for name, repeats in wanted]
        known |= {one: one.populations(system, basis) for one in dict.fromkeys(evolutions) if one not in known}
        return [known[one][repeats] @ self._readout for one, (_, repeats) in zip(evolutions, wanted, strict=True)]

    def _device_at(self, point: Offsets) -> tuple[System, ComplexArray, dict[Evolution, dict[int, RealArray]]]:
        """Its system, the states that are read, and a place for its populations."""
        with located("calibrate: inside the ranges"):
            member = replace(self._model, parameters=self._model.parameters[: len(point)]).member(point)
        return member.system, measured_basis(member), {}

    def _evolutions_of(self, name: str, is_mirrored: bool, is_repeated: bool) -> dict[int, Evolution]:
        """By the number of repeats. Without any, one state serves for a whole propagator."""
        waveform, found = self._schedule.waveforms[name], dict[int, Evolution]()
        waveform = waveform._replace(values=waveform.values.conj()) if is_mirrored else waveform
        repeats = sorted({one.repeats for one in self._schedule.experiments if one.waveform == name})
        with located(name):
            for track in self._path.tracks(waveform, repeats if is_repeated else [1]):
                found |= dict.fromkeys(track.ends, Evolution(self._model, self._decoherence, track))
        return found


def with_slopes(
    simulator: Simulator, point: RealArray, chosen: MaskArray, is_mirrored: bool = False
) -> tuple[RealArray, RealArray]:
    """The probabilities (chosen, M) at a point, and their derivatives (K, chosen, M)."""
    found = simulator.read(np.vstack([point, point + _STEP * np.eye(len(point))]), chosen, is_mirrored)
    return found[0], (found[1:] - found[0]) / _STEP


def information(probabilities: RealArray, slopes: RealArray, floor: float) -> RealArray:
    """(chosen, K, K) Fisher's, of one shot. No state is taken to be rarer than the floor."""
    return np.asarray(np.einsum("kxm,lxm->xkl", slopes / (probabilities + floor), slopes))
