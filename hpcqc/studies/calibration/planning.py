"""Which experiments to take: those whose Fisher information lowers the errors that matter to the pulse.

The device is not known yet, so each choice has to suit several that are drawn within the ranges. They go from
short to long, and one is admitted only once the earlier ones leave no doubt about its fringe. The values that the job
assumes count as unknowns here, so that an error in one of them will show.
"""

import logging

import numpy as np

from hpcqc.job.build.dynamics import is_lossy
from hpcqc.job.job import Job
from hpcqc.kernels.replay.playback import Player
from hpcqc.model.device.parameters import by_key
from hpcqc.model.pulse.splines import Pulse
from hpcqc.problem.problem import Problem
from hpcqc.runtime.errors import located
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import MaskArray, RealArray
from hpcqc.simulation.resources.warm_up import ensure_compiled
from hpcqc.studies.calibration.evolution import steps_per_piece
from hpcqc.studies.calibration.experiment import Experiment, ExperimentList, Plan
from hpcqc.studies.calibration.fitting import SAFE_SPREAD, spreads
from hpcqc.studies.calibration.likelihood import PRIOR_PRECISION
from hpcqc.studies.calibration.playing import SignalPath
from hpcqc.studies.calibration.probes import Probes
from hpcqc.studies.calibration.readout import readout_matrix
from hpcqc.studies.calibration.simulator import Simulator, decoherence_of, information, solved_problem, with_slopes
from hpcqc.studies.calibration.verdict import ERROR_BARS, VAGUE, names_of

_log = logging.getLogger(__name__)

_FEWEST, _MOST = 24, 96  # experiments
_DEVICES = 4
_WALKS, _WALKS_PER_UNKNOWN = 16, 4
_GROWTH = 3.0  # of the longest experiment, from one round to the next
_LONGEST, _LONGEST_UNREPEATABLE = 100, 12  # gates. The second is for signals that differ from one repeat to the next.
_RARE = 0.02  # No choice rests on a probability that a slightly worse readout would drown.
_ENOUGH = 1.0  # of the goal, for a bound on what the errors cost. Longer experiments would only be more open to drifts.
_BESIDE_LOSSES = 0.05  # of a goal, whose rest goes to decoherence or noise
_PRECISE = 0.03  # of a range
# How much a waveform that is already in the plan is preferred, since each has to be loaded, and simulated.
_FAMILIAR = 2.0


def plan_experiments(job: Job, added: tuple[int, ...], pulse: Pulse, shots: int, ranks: Ranks) -> Plan:
    """Collective. For the job with these levels added, around its pulse."""
    with ranks.together():
        model, random = solved_problem(job, added), np.random.default_rng(job.settings.start.seed)
        with located("calibrate"):
            readout = readout_matrix(model, model, job.calibration.confusion, None)
        if model.device and (likeness := model.device.in_rotating_frame).rotating_wave > model.device.rotating_wave:
            model, job = model.on_device(likeness), job.updated({"system.rotating_wave": True})
    candidates = ranks.on_root(lambda: _candidates(job, model, pulse, shots, random))
    ensure_compiled([model], ranks)

    def planned(simulator: Simulator) -> Plan:
        devices = random.uniform(-1, 1, (_DEVICES, len(model.parameters)))
        everything, count = np.ones(len(candidates.experiments), bool), len(job.calibration.unknowns)
        each = np.array([information(*with_slopes(simulator, one, everything), _RARE) for one in devices])
        costs = _curvatures(model, model.signal.fitted(pulse))
        goal, is_sought = job.settings.target.max_infidelity, job.calibration.is_sought
        goal *= _BESIDE_LOSSES if is_lossy(job.problem) else 1
        chosen = _chosen(candidates, each, costs, np.pad(is_sought, (0, len(costs) - count)), goal)
        errors, costs = _errors(_precisions(candidates, each[..., :count, :count], chosen)), costs[:count]
        if vague := [
            name for name, error in zip(names_of(job.calibration), errors * is_sought, strict=True) if error > VAGUE
        ]:
            _log.warning(
                "no experiment that was tried determines %s. Raise --shots, or move that range to [robust]",
                ", ".join(vague),
            )
        shares = iter(errors.tolist())
        parameters = job.calibration.parameters
        expected = by_key(parameters, [one.size * next(shares) if one.size else None for one in parameters])
        schedule = _renamed(candidates, chosen)
        return Plan(schedule.experiments, schedule.waveforms, readout.shape[1], expected, float(costs @ errors**2))

    return ranks.lead(Simulator(job, model, readout, candidates, ranks), planned)


def _candidates(job: Job, model: Problem, pulse: Pulse, shots: int, random: np.random.Generator) -> ExperimentList:
    probes, path, gate = Probes(job, model), SignalPath(job), model.basis.duration
    walks = probes.walks(_WALKS + _WALKS_PER_UNKNOWN * len(model.parameters), random)
    waveforms = {f"probe{number}": one for number, one in enumerate([probes.gate(pulse), *walks])}
    is_periodic = all(track.is_periodic for one in list(waveforms.values())[:3] for track in path.tracks(one, [2]))
    rates = decoherence_of(model).rates[model.system.essential]
    longest = gate * (_LONGEST if is_periodic else _LONGEST_UNREPEATABLE)
    longest = min(longest, 1 / rates.mean()) if rates.any() else longest
    repeats = np.unique(np.rint(np.geomspace(1, 1024, 31)).astype(int)).tolist()
    listed = (
        Experiment(name, count, shots)
        for name, waveform in waveforms.items()
        for count in repeats
        if count == 1 or count * waveform.duration <= longest
    )
    return ExperimentList(tuple(listed), waveforms)


def _curvatures(model: Problem, coefficients: RealArray) -> RealArray:
    """(K,) about the infidelity that each unknown costs the pulse, over the square of its share."""
    drive, step, unknowns = model.signal.drive(coefficients), 1e-4, len(model.parameters)
    steps = steps_per_piece(model, drive, model.drive_sizes.max())
    members = (model.member(tuple(point)) for point in step * np.eye(1 + unknowns, unknowns, -1))
    nominal, *moved = (Player(one, drive, steps, 1, 1).trajectory(model.initial)[-1] for one in members)
    turned = (one * np.exp(1j * np.angle(np.vdot(one, nominal))) for one in moved)
    return np.array([np.linalg.norm(one - nominal) ** 2 / (model.columns * step**2) for one in turned])


def _precisions(candidates: ExperimentList, each: RealArray, chosen: MaskArray) -> RealArray:
    """(devices, K, K) after these experiments."""
    gained = np.einsum("x,dxkl->dkl", candidates.shots * chosen, each)
    return np.asarray(gained + PRIOR_PRECISION * np.eye(each.shape[-1]))


def _errors(precisions: RealArray) -> RealArray:
    """(K,) on the device where each is the largest."""
    return np.asarray(np.sqrt(np.linalg.inv(precisions).diagonal(axis1=1, axis2=2).max(axis=0)))


def _variance(precisions: RealArray, weights: RealArray) -> RealArray:
    """(...) the unknowns' variances, each by how much it matters."""
    return np.asarray(np.linalg.inv(precisions).diagonal(axis1=-2, axis2=-1) @ weights)


def _chosen(
    candidates: ExperimentList, each: RealArray, costs: RealArray, is_sought: MaskArray, goal: float
) -> MaskArray:
    """(X,) by their information (devices, X, K, K)."""
    durations, unknowns = candidates.durations_ns, len(costs)
    names = np.array([one.waveform for one in candidates.experiments])
    is_single = np.array([one.repeats == 1 for one in candidates.experiments])
    chosen, per_round = np.zeros(len(names), bool), min(max(8, 2 * unknowns), _MOST // 4)
    weights = unknowns * ERROR_BARS**2 * costs / (_ENOUGH * goal) + is_sought / _PRECISE**2
    while chosen.sum() + per_round <= _MOST:
        precisions = _precisions(candidates, each, chosen)
        errors = _errors(precisions)
        is_enough = (ERROR_BARS * errors @ np.sqrt(costs)) ** 2 <= _ENOUGH * goal and (
            errors * is_sought
        ).max() <= _PRECISE
        if is_enough and chosen.sum() >= _FEWEST:
            break
        longest = durations[chosen].max(initial=0) * (1 if is_enough else _GROWTH)
        waiting = np.flatnonzero(~chosen & (is_single | (durations <= longest)))
        spread = spreads(each, precisions).max(axis=0)[waiting]
        # With wide ranges none is safe, and the fit has to try many starts.
        waiting = waiting[spread <= max(SAFE_SPREAD, np.sort(spread)[: 3 * per_round // 2].max(initial=0))]
        if not len(waiting):
            break
        for _ in range(min(per_round, len(waiting))):
            precisions = _precisions(candidates, each, chosen)
            after = precisions[:, None] + candidates.shots[waiting, None, None] * each[:, waiting]
            gains = np.log(_variance(precisions, weights).mean() / _variance(after, weights).mean(axis=0))
            best = int((gains * np.where(np.isin(names[waiting], names[chosen]), _FAMILIAR, 1)).argmax())
            chosen[waiting[best]], waiting = True, np.delete(waiting, best)
    return chosen


def _renamed(candidates: ExperimentList, chosen: MaskArray) -> ExperimentList:
    """From short to long, with the waveforms numbered as they come."""
    listed = [candidates.experiments[k] for k in np.argsort(candidates.durations_ns, kind="stable") if chosen[k]]
    names = {old: f"waveform{k:02d}.csv" for k, old in enumerate(dict.fromkeys(one.waveform for one in listed))}
    experiments = tuple(one._replace(waveform=names[one.waveform]) for one in listed)
    return ExperimentList(experiments, {new: candidates.waveforms[old] for old, new in names.items()})
