"""A pulse's true figures on the nominal device."""

from collections import defaultdict
from dataclasses import replace

from hpcqc.job.system.flux import require_flux_basis, with_flux_reach
from hpcqc.model.device.device import Device
from hpcqc.model.pulse.peak import ROUGH_SAMPLING, larger_part
from hpcqc.problem.dynamics import Replay
from hpcqc.problem.problem import Problem
from hpcqc.problem.signal import Drive
from hpcqc.runtime.errors import located
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import MHZ, RealArray


def replay(problem: Problem, coefficients: RealArray, ranks: Ranks, amplitudes: RealArray | None = None) -> Replay:
    """Collective. Simulate the pulse by an integrator that is independent of the sweeps, and add the costs' losses.

    `amplitudes` (C,) are the pulse's peaks, if they are known. They are dear to find again.
    """
    drive = problem.signal.drive(coefficients)
    if amplitudes is None:
        amplitudes = problem.signal.peaks(coefficients, ranks, larger_part)
        if problem.is_flux.any():
            with ranks.together():
                require_flux_basis(reached_device(problem, coefficients))
    played = problem.dynamics.replay(problem, drive, amplitudes, ranks)
    if any(cost.reports for cost in problem.costs):
        played = _with_losses(played, ranks.on_root(lambda: _losses(problem, drive, amplitudes)))
    figures = played.figures | _peak_figures(problem, amplitudes) | problem.target.restated(played.infidelity)
    return replace(played, figures=figures)


def reached_device(problem: Problem, coefficients: RealArray) -> Device:
    """The device whose flux lines reach as far as this pulse does. A flux that the model cannot hold is refused."""
    assert problem.device is not None
    _, received = problem.signal.overview(coefficients, *ROUGH_SAMPLING)
    with located("the pulse"):
        return with_flux_reach(problem.device, problem.gains[:, None] * received.real)


def _peak_figures(problem: Problem, amplitudes: RealArray) -> dict[str, float]:
    """The largest of the lines' peaks (C,) in each unit, by JSON key."""
    is_flux = problem.is_flux
    figures = {"amplitude_mhz": float(amplitudes[~is_flux].max(initial=0)) / MHZ}
    if is_flux.any():
        figures["peak_flux"] = float(amplitudes[is_flux].max())
    return figures


def _with_losses(played: Replay, losses: dict[str, float]) -> Replay:
    total = sum(losses.values())
    return replace(
        played,
        infidelity=played.infidelity + total,
        worst_state=None if played.worst_state is None else played.worst_state + total,
        figures={"coherent_infidelity": played.infidelity} | played.figures | losses,
        swept=played.swept or played,
    )


def _losses(problem: Problem, drive: Drive, peaks: RealArray) -> dict[str, float]:
    """What the costs add to the infidelity, by JSON key."""
    losses: dict[str, float] = defaultdict(float)
    for cost in problem.costs:
        for key, value in cost.replayed(problem, drive, peaks).items():
            losses[key] += value
    return dict(losses)


def replay_like(nominal: Replay, problem: Problem, coefficients: RealArray, ranks: Ranks) -> Replay:
    """Collective. Replay the pulse on another device, with the nominal one's choices, which software will apply."""
    return replay(problem.fixed(nominal.figures), coefficients, ranks, amplitudes=nominal.amplitudes)
