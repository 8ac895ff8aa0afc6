"""Chooses the experiments whose Fisher information most lowers the errors that matter to the pulse.

The device is not known yet, so each choice has to suit several that are drawn within the ranges. The experiments are
chosen in batches from short to long, and one is admitted only once the earlier ones leave no doubt about its fringe.
The values that the job assumes to be exact count as unknowns here, so that an error in one of them will show.
"""

import logging
import math
from dataclasses import replace

import numpy as np

from hpcqc.job.build.calibration import Calibration
from hpcqc.job.build.dynamics import is_lossy
from hpcqc.job.job import Job
from hpcqc.kernels.replay.playback import Player
from hpcqc.model.device.parameters import by_key
from hpcqc.model.pulse.splines import Pulse, Recording
from hpcqc.problem.problem import Problem
from hpcqc.runtime.errors import located
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import ComplexArray, IndexArray, MaskArray, RealArray
from hpcqc.simulation.closed.dynamics import Closed
from hpcqc.simulation.resources.warm_up import ensure_compiled
from hpcqc.studies.calibration.evolution import steps_per_piece
from hpcqc.studies.calibration.experiment import Experiment, ExperimentList, Plan
from hpcqc.studies.calibration.likelihood import PRIOR_PRECISION, SAFE_PHASE_ERROR, phase_errors
from hpcqc.studies.calibration.model import (
    decoherence_of,
    readout_matrix,
    solved_problem,
    with_flux_spares,
    with_probe_drives,
)
from hpcqc.studies.calibration.probes import Probes
from hpcqc.studies.calibration.pulse_trains import SignalPath
from hpcqc.studies.calibration.simulator import Simulator, fisher_information
from hpcqc.studies.calibration.verdict import ERROR_BARS, VAGUE_ERROR, unknown_names

_log = logging.getLogger(__name__)

_FEWEST_EXPERIMENTS = 24  # Fewer leave too few degrees of freedom to test the model.
_MOST_EXPERIMENTS = 96
_DRAWN_DEVICES = 4
_SEQUENCES_PER_FLUX_LINE = 24  # It takes fluxes of many heights to tell its bias from its gain.
_LONGEST_IN_GATES = 100
_LONGEST_APERIODIC_IN_GATES = 12  # If each repeat differs from the last, each has to be simulated.
_WANTED_ERROR = 0.03  # of an unknown's range, even where the pulse could bear more
_MOST_LEVEL_CHANGE = 0.01  # of a probability, by one more level. Some 2,000 shots just resolve that.
_REUSE_BONUS = 2.0  # for a waveform that is in the plan already, since each has to be loaded and simulated


def plan_experiments(job: Job, added_levels: tuple[int, ...], pulse: Pulse, shots: int, ranks: Ranks) -> Plan:
    """Plan the calibration of a job's pulse, with the levels that a search added. Every rank calls this."""
    with ranks.together():
        job = with_probe_drives(job)
        model = solved_problem(job, added_levels)
        with located("calibrate"):
            readout = readout_matrix(model, model, job.calibration.confusion, None)
        # The rotating-wave approximation is far cheaper, and good enough to choose by.
        device = model.device
        if device and not (device.rotating_wave or device.squid_lines) and device.in_rotating_frame.rotating_wave:
            model = model.on_device(device.in_rotating_frame)
    random = np.random.default_rng(job.settings.start.seed)
    candidates = ranks.on_root(lambda: _candidates(job, model, pulse, shots, random))
    ensure_compiled([model], ranks)
    if model.device and model.device.has_moving_basis:
        candidates = _within_levels(candidates, job, model, ranks)

    def plan(simulator: Simulator) -> Plan:
        devices = random.uniform(-1, 1, (_DRAWN_DEVICES, len(model.parameters)))
        information = np.array([_information_on(device, simulator, candidates) for device in devices])
        curvatures = _curvatures(model, model.signal.fitted(pulse))
        is_sought = np.pad(job.calibration.is_sought, (0, len(job.calibration.assumed)))
        chosen = _choose(candidates, information, curvatures, is_sought, _infidelity_budget(job))

        # The fit will hold the assumed values fixed.
        unknowns = len(job.calibration.unknowns)
        errors = _worst_errors(_precisions(candidates, information[..., :unknowns, :unknowns], chosen))
        _warn_of_vague(job.calibration, errors)
        if model.system.curves:
            _warn_of_costly(job, _cost_of_error_bars(errors, curvatures[:unknowns]))
        experiments = _in_playing_order(candidates, chosen)
        return Plan(
            experiments.experiments,
            experiments.waveforms,
            states=readout.shape[1],
            errors=_errors_by_key(job.calibration, errors),
            error_infidelity=float(curvatures[:unknowns] @ errors**2),
        )

    return ranks.lead(Simulator(job, model, readout, candidates, ranks), plan)


def _candidates(job: Job, model: Problem, pulse: Pulse, shots: int, random: np.random.Generator) -> ExperimentList:
    """List the experiments to choose from: the gate and random sequences of tones, each with many repeats."""
    path = SignalPath(job, model)
    probes = Probes(job, model, path, pulse)
    count = 16 + 4 * len(model.parameters) + _SEQUENCES_PER_FLUX_LINE * len(model.system.curves)
    waveforms = [probes.gate(), *probes.sequences(count, random)]
    repeat_counts = np.unique(np.rint(np.geomspace(1, 1024, 31)).astype(int)).tolist()

    named = {f"probe{number}": waveform for number, waveform in enumerate(waveforms)}
    experiments = []
    for name, waveform in named.items():
        longest = _longest_experiment(path, model, waveform)
        for repeats in repeat_counts:
            if repeats == 1 or repeats * waveform.duration <= longest:
                experiments.append(Experiment(name, repeats, shots))
    return ExperimentList(tuple(experiments), named)


def _longest_experiment(path: SignalPath, model: Problem, waveform: Recording) -> float:
    """Return the most ns that an experiment on this waveform may last. It is never more than the mean lifetime."""
    is_periodic = all(train.is_periodic for train in path.trains(waveform, [2]))
    longest = model.basis.duration * (_LONGEST_IN_GATES if is_periodic else _LONGEST_APERIODIC_IN_GATES)
    rates = decoherence_of(model).rates[model.system.essential]
    if rates.any():
        return min(longest, float(1 / rates.mean()))
    return longest


def _within_levels(candidates: ExperimentList, job: Job, model: Problem, ranks: Ranks) -> ExperimentList:
    """Drop the experiments whose outcome hangs on high levels, and all with more repeats of their waveforms.

    Transmons that meet under a flux are some anharmonicities apart at rest. A drive may then take |11⟩ to |30⟩, and
    on up to levels that no model has right. Every rank calls this.
    """
    assert model.device is not None
    larger = [with_flux_spares(model.device, spares) for spares in (1, 2)]
    if not all(device.rotating_wave and device.exists for device in larger):
        return candidates
    offsets = np.random.default_rng(job.settings.start.seed).uniform(-1, 1, (_DRAWN_DEVICES, len(model.parameters)))
    everything = np.ones(len(candidates.experiments), bool)
    predictions = []
    for device in larger:
        with ranks.together():
            closed = replace(model, dynamics=Closed()).on_device(device)
            readout = readout_matrix(model, closed, job.calibration.confusion, None)
        predictions.append(Simulator(job, closed, readout, candidates, ranks).probabilities(offsets, everything))
    changes = ranks.broadcast(np.abs(predictions[1] - predictions[0]).max(axis=(0, 2)))

    kept = []
    spoilt = set()
    for experiment, change in zip(candidates.experiments, changes, strict=True):  # The repeats ascend.
        if change > _MOST_LEVEL_CHANGE:
            spoilt.add(experiment.waveform)
        if experiment.waveform not in spoilt:
            kept.append(experiment)
    return ExperimentList(tuple(kept), candidates.waveforms)


def _information_on(offsets: RealArray, simulator: Simulator, candidates: ExperimentList) -> RealArray:
    """Return the information (X, K, K) in one shot of each candidate, on one device."""
    probabilities, slopes = simulator.with_slopes(offsets, np.ones(len(candidates.experiments), bool))
    # No choice should rest on a probability that a slightly worse readout would drown.
    return fisher_information(probabilities, slopes, floor=0.02)


def _infidelity_budget(job: Job) -> float:
    """Return what the fit's errors may cost. With decoherence or noise, those take nearly all of the goal."""
    goal = job.settings.target.max_infidelity
    if is_lossy(job.problem):
        return 0.05 * goal
    # No pulse undoes the phase that a flux line's gain causes, so the next search needs room of its own.
    return 0.5 * goal if job.problem.system.curves else goal


def _curvatures(model: Problem, coefficients: RealArray) -> RealArray:
    """Return c (K,), such that an offset x of unknown k costs the pulse an infidelity of about c_k·x²."""
    drive = model.signal.drive(coefficients)
    steps = steps_per_piece(model, drive, model.drive_sizes)

    def final_states(offsets: RealArray) -> ComplexArray:
        player = Player(model.member(tuple(offsets)), drive, steps, 1, 1)
        return np.asarray(player.trajectory(model.initial)[-1])

    step = 1e-4
    unknowns = len(model.parameters)
    nominal = final_states(np.zeros(unknowns))
    curvatures = []
    for offsets in step * np.eye(unknowns):
        moved = final_states(offsets)
        aligned = moved * np.exp(1j * np.angle(np.vdot(moved, nominal)))  # A global phase costs nothing.
        curvatures.append(np.linalg.norm(aligned - nominal) ** 2 / (model.columns * step**2))
    return np.array(curvatures)


def _precisions(candidates: ExperimentList, information: RealArray, chosen: MaskArray) -> RealArray:
    """Return the inverse covariance (devices, K, K) that the chosen experiments leave on each device."""
    gained = np.einsum("x,dxkl->dkl", np.where(chosen, candidates.shots, 0), information)
    return np.asarray(gained + PRIOR_PRECISION * np.eye(information.shape[-1]))


def _worst_errors(precisions: RealArray) -> RealArray:
    """Return each unknown's standard deviation (K,) on the device where it is largest."""
    return np.asarray(np.sqrt(_variances(precisions).max(axis=0)))


def _cost_of_error_bars(errors: RealArray, curvatures: RealArray) -> float:
    """Return about the infidelity of the worst device that the new pulse will have to suit."""
    return float(ERROR_BARS * errors @ np.sqrt(curvatures)) ** 2


def _variances(precisions: RealArray) -> RealArray:
    return np.asarray(np.linalg.inv(precisions).diagonal(axis1=-2, axis2=-1), float)


def _choose(
    candidates: ExperimentList, information: RealArray, curvatures: RealArray, is_sought: MaskArray, budget: float
) -> MaskArray:
    """Choose among the candidates (X,) by their information (devices, X, K, K), as a greedy A-optimal design.

    It ends once the errors cost at most `budget` in infidelity, since longer experiments are more open to drifts.
    """
    unknowns = len(curvatures)
    durations = candidates.durations_ns
    is_single = np.array([experiment.repeats == 1 for experiment in candidates.experiments])
    weights = unknowns * ERROR_BARS**2 * curvatures / budget + is_sought / _WANTED_ERROR**2
    batch = min(max(8, 2 * unknowns), _MOST_EXPERIMENTS // 4)

    chosen = np.zeros(len(durations), bool)
    while chosen.sum() + batch <= _MOST_EXPERIMENTS:
        precisions = _precisions(candidates, information, chosen)
        errors = _worst_errors(precisions)
        is_precise = _cost_of_error_bars(errors, curvatures) <= budget and (errors[is_sought] <= _WANTED_ERROR).all()
        if is_precise and chosen.sum() >= _FEWEST_EXPERIMENTS:
            break

        longest = durations[chosen].max(initial=0)
        if not is_precise:
            longest *= 3
        admitted = np.flatnonzero(~chosen & (is_single | (durations <= longest)))
        if not len(admitted):
            break
        # With wide ranges no fringe is safe. The safest are admitted then, and the fit has to try many starts.
        phase_error = phase_errors(information, precisions).max(axis=0)[admitted]
        safest = np.sort(phase_error)[: 3 * batch // 2]
        admitted = admitted[phase_error <= max(SAFE_PHASE_ERROR, safest[-1])]
        if not len(admitted):
            break

        for _ in range(min(batch, len(admitted))):
            best = _most_informative(candidates, information, weights, chosen, admitted)
            chosen[best] = True
            admitted = admitted[admitted != best]
    return chosen


def _most_informative(
    candidates: ExperimentList, information: RealArray, weights: RealArray, chosen: MaskArray, admitted: IndexArray
) -> int:
    """Return the admitted candidate that most lowers the weighted sum of the variances, in the mean of the devices."""
    before = _precisions(candidates, information, chosen)
    after = before[:, None] + candidates.shots[admitted, None, None] * information[:, admitted]
    gains = np.log((_variances(before) @ weights).mean() / (_variances(after) @ weights).mean(axis=0))
    names = np.array([experiment.waveform for experiment in candidates.experiments])
    gains[np.isin(names[admitted], names[chosen])] *= _REUSE_BONUS
    return int(admitted[gains.argmax()])


def _warn_of_vague(calibration: Calibration, errors: RealArray) -> None:
    names = unknown_names(calibration)
    vague = [names[k] for k in np.flatnonzero(calibration.is_sought & (errors > VAGUE_ERROR))]
    if vague:
        _log.warning(
            "no experiment that was tried determines %s. Raise --shots, or move that range to [robust]",
            ", ".join(vague),
        )


def _warn_of_costly(job: Job, cost: float) -> None:
    """Warn if a flux pulse, which cannot be shaped to bear the error bars, will miss its goal for them."""
    goal = job.settings.target.max_infidelity
    if cost > goal:
        _log.warning(
            "within three of these error bars the pulse may lose %.1g, so the calibrated one may miss its goal. "
            "Take %d times the shots",
            cost,
            math.ceil(2 * cost / goal),
        )


def _errors_by_key(calibration: Calibration, errors: RealArray) -> dict[str, object]:
    """Turn the errors (K,) from shares of the ranges into the keys' units. A parameter without a range gets None."""
    shares = iter(errors.tolist())
    in_units = [parameter.size * next(shares) if parameter.size else None for parameter in calibration.parameters]
    return by_key(calibration.parameters, in_units)


def _in_playing_order(candidates: ExperimentList, chosen: MaskArray) -> ExperimentList:
    """Sort the chosen experiments from short to long, and number their waveforms' files as they come."""
    file_names: dict[str, str] = {}
    experiments = []
    for index in np.argsort(candidates.durations_ns, kind="stable"):
        if chosen[index]:
            experiment = candidates.experiments[index]
            file_name = file_names.setdefault(experiment.waveform, f"waveform{len(file_names):02d}.csv")
            experiments.append(experiment._replace(waveform=file_name))
    waveforms = {file_name: candidates.waveforms[name] for name, file_name in file_names.items()}
    return ExperimentList(tuple(experiments), waveforms)
