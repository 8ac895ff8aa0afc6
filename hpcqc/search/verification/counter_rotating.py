"""What the counter-rotating terms do to a pulse, by a sweep in the laboratory frame and one in the rotating frame."""

import math
from dataclasses import replace

import numpy as np

from hpcqc.model.device.counter_rotating import CounterRotating
from hpcqc.model.device.device import Device
from hpcqc.model.device.embedding import Embedding
from hpcqc.problem.dynamics import Replay
from hpcqc.problem.levels import FIRST_GUARD_QUANTA, PROBE_LEVELS, is_reducible, reduced
from hpcqc.problem.problem import Problem
from hpcqc.runtime.errors import located
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import ComplexArray, RealArray
from hpcqc.search.verification.differences import DENSITY_POINTS, for_sweeps, steps_for, to_rotating_frame
from hpcqc.simulation.closed.dynamics import Closed
from hpcqc.simulation.closed.replay import judged
from hpcqc.simulation.objective import DiscreteObjective
from hpcqc.simulation.open.lindblad import swept_largest
from hpcqc.simulation.resources.footprint import relative_cost

# An element of the drive that parity nearly forbids is far from resonance, where its effect goes as its square.
_FAINTEST = 1e-3
_FEWEST_POINTS = 3.0  # in the shortest period
_AMPLE_POINTS = 8.0
_SMALL_COST = 2e7  # of a sweep that takes milliseconds, and may as well have the ample grid
_ALLOWED_ERROR = 0.02  # of the misfit at the goal
_CONVERGED_POINTS = 40.0  # for Lindblad's equation, whose scheme is of fourth order


def find_correction(
    problem: Problem, coefficients: RealArray, amplitudes: RealArray, goal: float, ranks: Ranks
) -> CounterRotating:
    """Collective. The correction that takes the closed system's final states to what they are with the terms.

    `amplitudes` (C,) are the pulse's peaks. The grid is fine enough for a verdict at the infidelity `goal`.
    """
    quanta = FIRST_GUARD_QUANTA + 1 if is_reducible(problem) else None
    with ranks.together():
        closed = replace(problem.ending_with(None), dynamics=Closed())
        rotating = reduced(for_sweeps(closed, amplitudes, "split"), quanta, _with_one_more_level(problem))
        laboratory = _in_laboratory(rotating)
    points = ranks.broadcast(_AMPLE_POINTS if _is_small(laboratory) else _FEWEST_POINTS)
    before, after = _finals_in_both_frames(rotating, laboratory, points, coefficients, ranks)
    overlap = np.vdot(before, _carried_over(rotating, laboratory, after)) / problem.columns
    change = math.sqrt(max(1 - abs(overlap) ** 2, 0.0))
    # With p points in the shortest period, the split scheme's error is under 3/p⁴ of what the terms change.
    needed_points = ranks.broadcast((3.0 * change / (_ALLOWED_ERROR * math.sqrt(goal))) ** 0.25)
    if needed_points > points:
        before, after = _finals_in_both_frames(rotating, laboratory, needed_points, coefficients, ranks)
    return ranks.on_root(lambda: correction_between(rotating, before, laboratory, after))


def correction_between(
    rotating: Problem, before: ComplexArray, laboratory: Problem, after: ComplexArray
) -> CounterRotating:
    """The correction that takes one problem's final states to the other's, which may have more levels."""
    assert rotating.device is not None
    assert laboratory.device is not None
    embedded = Embedding(rotating.device, laboratory.device).states(before)
    return CounterRotating.between(laboratory.device, embedded, _carried_over(rotating, laboratory, after))


def _carried_over(rotating: Problem, laboratory: Problem, final: ComplexArray) -> ComplexArray:
    """The laboratory's final states, on its levels, in the rotating frame and with the same measured amplitudes.

    The dressed states differ between the two.
    """
    assert rotating.device is not None
    assert laboratory.device is not None
    embedding = Embedding(rotating.device, laboratory.device)
    measured = laboratory.measurement.amplitudes(final)[embedding.places]
    leaked = final - laboratory.measurement.at_end(embedding.states(measured))
    leaked *= to_rotating_frame(laboratory.device, laboratory.basis.duration)
    lacking = measured - rotating.measurement.amplitudes(leaked[embedding.places])
    return leaked + embedding.states(rotating.measurement.at_end(lacking))


def _finals_in_both_frames(
    rotating: Problem, laboratory: Problem, points: float, coefficients: RealArray, ranks: Ranks
) -> tuple[ComplexArray, ComplexArray]:
    """Collective. The final states (N, E) without the terms and with them, on one grid."""
    steps = ranks.broadcast(steps_for(laboratory, points))
    without_terms = _final(replace(rotating, steps=steps), coefficients, ranks)
    return without_terms, _final(replace(laboratory, steps=steps), coefficients, ranks)


def judged_anew(problem: Problem, played: Replay, ranks: Ranks) -> Replay:
    """Collective. The replay for a problem that ends with another correction. Any losses stay as they were."""
    closed = played.swept or played
    assert closed.final is not None
    infidelity, worst_state, misfit, choices = judged(problem, closed.final)
    # Decisions hang on these, and another kind of processor may round them otherwise.
    infidelity, worst_state, choices = ranks.broadcast((infidelity, worst_state, choices))
    anew = replace(closed, infidelity=infidelity, worst_state=worst_state, misfit=misfit, figures=choices)
    figures = played.figures | choices
    if closed is not played:
        change = infidelity - closed.infidelity
        worst_state = None if played.worst_state is None else played.worst_state + anew.largest - closed.largest
        anew = replace(played, infidelity=played.infidelity + change, worst_state=worst_state, swept=anew)
        figures["coherent_infidelity"] = infidelity
    return replace(anew, figures=figures | problem.target.restated(anew.infidelity))


def change_under_losses(problem: Problem, coefficients: RealArray, amplitudes: RealArray, ranks: Ranks) -> float:
    """Collective. What the terms add to the infidelity where losses shape the evolution, so that no unitary can say."""
    with ranks.together():
        rotating = for_sweeps(problem, amplitudes, "interaction")
        laboratory = _in_laboratory(rotating)
    fine = steps_for(laboratory, 2 * DENSITY_POINTS if _is_small(laboratory) else DENSITY_POINTS)
    # The rotating frame has only the slow part of the error, which a grid this fine has lost already.
    coarse = min(fine, steps_for(rotating, _CONVERGED_POINTS))
    coarse, fine = ranks.broadcast((coarse, fine))
    without_terms = swept_largest(replace(rotating, steps=coarse), coefficients, ranks)
    with_terms = swept_largest(replace(laboratory, steps=fine), coefficients, ranks)
    return ranks.broadcast(with_terms - without_terms)


def _is_small(laboratory: Problem) -> bool:
    return relative_cost(replace(laboratory, steps=steps_for(laboratory, _AMPLE_POINTS))) <= _SMALL_COST


def _with_one_more_level(problem: Problem) -> Device | None:
    """The device with one more level on each cut-off ladder, or None to keep the problem's own.

    A level's shifts by the one above and the one below nearly cancel, so a cut-off ladder's top one is far off.
    The check with more levels mends that by itself if it is made in the laboratory frame.
    """
    device = problem.device
    assert device is not None
    added = [int(qudit.is_truncated) for qudit in device.qudits]
    probed = device.with_levels([PROBE_LEVELS * levels for levels in added])
    return device.with_levels(added) if probed.rotating_wave and probed.exists else None


def _in_laboratory(problem: Problem) -> Problem:
    assert problem.device is not None
    qudits = tuple(replace(qudit, faintest=_FAINTEST) for qudit in problem.device.qudits)
    with located("with the counter-rotating terms"):
        return problem.on_device(replace(problem.device.in_laboratory, qudits=qudits))


def _final(problem: Problem, coefficients: RealArray, ranks: Ranks) -> ComplexArray:
    finals = DiscreteObjective(problem, ranks, for_gradients=False).swept(coefficients).finals
    assert finals is not None
    return np.asarray(finals[0])
