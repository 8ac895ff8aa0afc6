"""A pulse's true figures on the nominal device."""

from dataclasses import replace

from hpcqc.cluster.ranks import Ranks
from hpcqc.model.peak import larger_part
from hpcqc.problem.dynamics import Replay
from hpcqc.problem.problem import Problem
from hpcqc.problem.signal import Drive
from hpcqc.units import RealArray


def replay(
    problem: Problem,
    coefficients: RealArray,
    ranks: Ranks,
    drive: Drive | None = None,
    amplitudes: RealArray | None = None,
) -> Replay:
    """Collective. Of the pulse, or of a drive that is made from it. Its amplitudes are dear to find again."""
    drive = drive or problem.signal.drive(coefficients)
    peaks = problem.signal.peaks(coefficients, ranks, larger_part) if amplitudes is None else amplitudes
    played = problem.dynamics.replay(problem, drive, peaks, ranks)
    return replace(played, figures=played.figures | problem.target.restated(played.infidelity))


def replay_like(nominal: Replay, problem: Problem, coefficients: RealArray, ranks: Ranks) -> Replay:
    """The same pulse on another device. Software will apply the choices that are reported, whatever would suit it."""
    return replay(problem.fixed(nominal.figures), coefficients, ranks, amplitudes=nominal.amplitudes)
