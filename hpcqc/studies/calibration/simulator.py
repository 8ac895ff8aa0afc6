"""The model's probabilities for a list of experiments, on any device within the ranges."""

import functools
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpcqc.job.job import Job
from hpcqc.model.device.parameters import Offsets
from hpcqc.model.operators.system import System
from hpcqc.problem.problem import Problem
from hpcqc.runtime.errors import located
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import ComplexArray, MaskArray, RealArray
from hpcqc.simulation.closed.dynamics import Closed
from hpcqc.studies.calibration.evolution import Evolution
from hpcqc.studies.calibration.experiment import ExperimentList
from hpcqc.studies.calibration.model import decoherence_of, measured_basis
from hpcqc.studies.calibration.pulse_trains import SignalPath
from hpcqc.studies.calibration.tuned_system import tuned_system

_DIFFERENCE_STEP = 1e-6  # of a range
_KEPT_CIRCUITS = 8


class _SimulatedDevice(NamedTuple):
    system: System
    basis: ComplexArray  # (N, N) the states that are prepared and read
    populations: dict[Evolution, dict[int, RealArray]]  # of each pulse train that has been played on it so far


class Simulator:
    """Predicts experiments, with the waveforms shared out among the ranks.

    A device is given by its offsets (K,): each unknown as a share of its range, from −1 to 1. They may be followed
    by those of the A assumed values. The public methods are collective, and the root calls them through `Ranks.lead`.
    """

    def __init__(self, job: Job, model: Problem, readout: RealArray, experiments: ExperimentList, ranks: Ranks) -> None:
        self._model = replace(model, dynamics=Closed())
        self._decoherence = decoherence_of(model)
        self._signal_path = SignalPath(job, model)
        self._readout = readout
        self._experiments = experiments.experiments
        self._waveforms = experiments.waveforms
        self._ranks = ranks
        # A waveform stays with one rank, which keeps its signal.
        self._local_waveforms = list(experiments.waveforms)[ranks.rank :: ranks.size]
        self._evolutions = functools.cache(self._build_evolutions)
        # Each pass of a fit begins at the few maxima of the last, so keep those and their finite differences.
        self._device = functools.lru_cache(6 * (1 + len(model.parameters)))(self._build_device)
        # Most of those differ only in what H is linear in, which is far cheaper to change than a circuit.
        self._with_circuits = functools.lru_cache(_KEPT_CIRCUITS)(self._model.member)

    def probabilities(self, devices: RealArray, chosen: MaskArray, is_q_negated: bool = False) -> RealArray:
        """Return the probabilities (devices, chosen, M) of the chosen experiments (X,), for each row of offsets.

        With `is_q_negated`, the waveforms are played with −q in place of q.
        """
        wanted = [
            (experiment.waveform, experiment.repeats)
            for experiment, is_chosen in zip(self._experiments, chosen, strict=True)
            if is_chosen
        ]
        with self._ranks.together():
            local = [(name, repeats) for name, repeats in dict.fromkeys(wanted) if name in self._local_waveforms]
            by_device = np.array([self._simulate(tuple(offsets), local, is_q_negated) for offsets in devices])
        by_experiment = {}
        for part in self._ranks.allgather(dict(zip(local, by_device.swapaxes(0, 1), strict=True))):
            by_experiment.update(part)
        return np.stack([by_experiment[experiment] for experiment in wanted], axis=1)

    def with_slopes(
        self, offsets: RealArray, chosen: MaskArray, is_q_negated: bool = False
    ) -> tuple[RealArray, RealArray]:
        """Return the probabilities (chosen, M) on one device, and their derivatives (K, chosen, M) by its offsets."""
        devices = np.vstack([offsets, offsets + _DIFFERENCE_STEP * np.eye(len(offsets))])
        probabilities = self.probabilities(devices, chosen, is_q_negated)
        return probabilities[0], (probabilities[1:] - probabilities[0]) / _DIFFERENCE_STEP

    def _simulate(self, offsets: Offsets, wanted: list[tuple[str, int]], is_q_negated: bool) -> list[RealArray]:
        """Return the probabilities (M,) for each waveform's name and number of repeats, on one device."""
        device = self._device(offsets)
        repeated = {name for name, repeats in wanted if repeats > 1}
        probabilities = []
        for name, repeats in wanted:
            evolution = self._evolutions(name, is_q_negated, name in repeated)[repeats]
            if evolution not in device.populations:
                device.populations[evolution] = evolution.populations(device.system, device.basis)
            probabilities.append(device.populations[evolution][repeats] @ self._readout)
        return probabilities

    def _build_device(self, offsets: Offsets) -> _SimulatedDevice:
        parameters = self._model.parameters
        padded = np.pad(offsets, (0, len(parameters) - len(offsets)))
        is_varied = np.array([parameter.varied is not None for parameter in parameters])
        with located("calibrate: inside the ranges"):
            circuits = self._with_circuits(tuple(padded * is_varied))
            member = replace(circuits, parameters=parameters).member(tuple(padded * ~is_varied))
        return _SimulatedDevice(tuned_system(member.system, member.device), measured_basis(member), {})

    def _build_evolutions(self, name: str, is_q_negated: bool, is_repeated: bool) -> dict[int, Evolution]:
        """Map a waveform's numbers of repeats to their evolutions. One that is not repeated needs no propagator."""
        waveform = self._waveforms[name]
        if is_q_negated:
            waveform = waveform._replace(values=waveform.values.conj())
        repeat_counts = [1]
        if is_repeated:
            repeat_counts = sorted({repeats for other, repeats, _ in self._experiments if other == name})

        evolutions: dict[int, Evolution] = {}
        with located(name):
            for train in self._signal_path.trains(waveform, repeat_counts):
                evolution = Evolution(self._model, self._decoherence, train)
                evolutions |= dict.fromkeys(train.segments_played, evolution)
        return evolutions


def fisher_information(probabilities: RealArray, slopes: RealArray, floor: float) -> RealArray:
    """Return Σ_m ∂_k p_m·∂_l p_m / (p_m + floor), the information (chosen, K, K) in one shot of each experiment."""
    return np.asarray(np.einsum("kxm,lxm->xkl", slopes / (probabilities + floor), slopes))
