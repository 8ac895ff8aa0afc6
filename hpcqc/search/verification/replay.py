"""A pulse's true figures on the nominal device."""

from collections import defaultdict
from dataclasses import replace

from hpcqc.model.pulse.peak import larger_part
from hpcqc.problem.dynamics import Replay
from hpcqc.problem.problem import Problem
from hpcqc.problem.signal import Drive
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import RealArray


def replay(problem: Problem, coefficients: RealArray, ranks: Ranks, amplitudes: RealArray | None = None) -> Replay:
    """Collective. The pulse's amplitudes (C,) are dear to find again."""
    drive = problem.signal.drive(coefficients)
    peaks = problem.signal.peaks(coefficients, ranks, larger_part) if amplitudes is None else amplitudes
    played = problem.dynamics.replay(problem, drive, peaks, ranks)
    if any(cost.reports for cost in problem.costs):
        losses = ranks.on_root(lambda: _losses(problem, drive, peaks))
        total, worst = sum(losses.values()), played.worst_state
        played = replace(
            played,
            infidelity=played.infidelity + total,
            worst_state=None if worst is None else worst + total,
            figures={"coherent_infidelity": played.infidelity} | played.figures | losses,
            swept=played.swept or played,
        )
    return replace(played, figures=played.figures | problem.target.restated(played.infidelity))


def _losses(problem: Problem, drive: Drive, peaks: RealArray) -> dict[str, float]:
    losses: dict[str, float] = defaultdict(float)
    for cost in problem.costs:
        for key, value in cost.replayed(problem, drive, peaks).items():
            losses[key] += value
    return dict(losses)


def replay_like(nominal: Replay, problem: Problem, coefficients: RealArray, ranks: Ranks) -> Replay:
    """The same pulse on another device. Software will apply the choices that are reported, whatever would suit it."""
    return replay(problem.fixed(nominal.figures), coefficients, ranks, amplitudes=nominal.amplitudes)
