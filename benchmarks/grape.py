"""Against GRAPE from qutip-qtrl, set up as in the paper."""

import time

import numpy as np
import qutip
from qutip_qtrl import pulseoptim

import hpcqc
from benchmarks.harness import header, row, swap_job
from hpcqc.cluster.ranks import Ranks
from hpcqc.objective.replays import replay
from hpcqc.replay.signals import HeldSignal
from hpcqc.units import MHZ

_GOAL = 5e-5
_CASES = {3: (140, 4480), 4: (215, 7568)}  # the paper's duration and time slots for each d


def _grape(job: "hpcqc.Job", slots: int) -> tuple[HeldSignal, float, int]:
    """Its error is 1 − |S|/E, about half our infidelity, so stopping it at the same number favours it."""
    problem = job.problem
    lowering, duration = qutip.destroy(problem.system.levels), problem.basis.duration
    np.random.seed(0)
    started = time.perf_counter()
    outcome = pulseoptim.optimize_pulse_unitary(
        qutip.Qobj(np.diag(problem.system.energies)),
        [lowering + lowering.dag(), 1j * (lowering - lowering.dag())],
        qutip.Qobj(problem.initial),
        qutip.Qobj(problem.target),
        num_tslots=slots,
        evo_time=duration,
        amp_lbound=-9 * MHZ,
        amp_ubound=9 * MHZ,
        fid_err_targ=_GOAL,
        init_pulse_type="RND",
        pulse_scaling=9 * MHZ,
        max_wall_time=1800,
        max_iter=2000,
    )
    seconds = time.perf_counter() - started
    p, q = outcome.final_amps.T
    return HeldSignal((p + 1j * q)[None], duration / slots, duration), seconds, outcome.num_iter


def compare() -> None:
    """SWAPs to 5e-5 on one core, without start-up, both scored by our replay"""
    header("d", "solver", "seconds", "iterations", "infidelity", "guard population", "ratio")
    hpcqc.optimize(swap_job(2, 100))
    for d, (duration, slots) in _CASES.items():
        started = time.perf_counter()
        ours = hpcqc.optimize(job := swap_job(d, duration, {"target.max_infidelity": _GOAL, "optimizer.newton": False}))
        seconds = time.perf_counter() - started
        signal, their_seconds, iterations = _grape(job, slots)
        theirs = replay(job.problem, ours.coefficients, Ranks.alone(), signal)
        row(
            d,
            "GRAPE",
            f"{their_seconds:.1f}",
            iterations,
            f"{theirs.infidelity:.1e}",
            f"{theirs.guard_population:.1e}",
            "",
        )
        figures = (f"{ours.infidelity:.1e}", f"{ours.guard_population:.1e}", f"× {their_seconds / seconds:.0f}")
        row(d, "hpcqc", f"{seconds:.3f}", ours.iterations, *figures)
