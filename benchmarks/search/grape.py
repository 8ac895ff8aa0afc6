"""Against GRAPE from qutip-qtrl, set up as in the paper."""

import tempfile
import time
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import qutip
from qutip_qtrl import pulseoptim

import hpcqc
from benchmarks.harness import JOBS, command, header, median_and_range, row, seconds_of, swap_job
from hpcqc.commands.exports.sampling import Staircase
from hpcqc.kernels.replay.drives import HeldDrive
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import MHZ
from hpcqc.search.verification.replay import replay

_GOAL = 5e-5
# For each d: the paper's duration and time slots, and Grape-TF's infidelity there, or where it failed, our own goal.
_CASES = {3: (140, 4480, 8.7e-6), 4: (215, 7568, 1.5e-5), 5: (265, 11661, 2.8e-5), 6: (425, 22441, 1e-5)}
_SMOOTHNESS = [0.1, 0.1]


def _grape(job: "hpcqc.Job", slots: int) -> tuple[HeldDrive, float, int]:
    """Run GRAPE on the job. Returns its pulse, its seconds and its iterations.

    Its error is 1 − |S|/E, about half our infidelity, so stopping it at the same number favours it.
    """
    problem = job.problem
    lowering = qutip.destroy(problem.system.levels)
    duration = problem.basis.duration
    np.random.seed(0)
    started = time.perf_counter()
    outcome = pulseoptim.optimize_pulse_unitary(
        qutip.Qobj(np.diag(problem.system.energies)),
        [lowering + lowering.dag(), 1j * (lowering - lowering.dag())],
        qutip.Qobj(problem.initial),
        qutip.Qobj(problem.measurement.at_end(problem.target.final)),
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
    return HeldDrive((p + 1j * q)[None], duration / slots, duration), seconds, outcome.num_iter


def _as_samples(d: int, goal: float) -> dict[str, Any]:
    duration, slots, _ = _CASES[d]
    return {
        "system.essential": d + 1,
        "target.duration_ns": duration,
        "target.max_infidelity": goal,
        "instrument.rate_ghz": slots / duration,
        "pulse.shape": "samples",
        "objective.smoothness": _SMOOTHNESS,
    }


def samples() -> None:
    """SWAPs as free samples on the paper's GRAPE grids, with smoothness terms, as whole commands on one rank"""
    header("d", "slots", "goal", "infidelity", "guard population", "iterations", "search, s", "command, s", "MB")
    hpcqc.optimize(swap_job(2, 100))
    for d, (_, slots, goal) in _CASES.items():
        changes = [f"--set={key}={value}" for key, value in _as_samples(d, goal).items()]
        with tempfile.TemporaryDirectory() as folder:
            run = command(1, "optimize", JOBS / "swap15.toml", "-o", f"{folder}/x.h5", *changes)
        infidelity, guard, seconds = (run.figures[key] for key in ("infidelity", "guard_population", "seconds"))
        times = f"{seconds:.2f}", f"{run.seconds:.1f}", f"{run.megabytes:.0f}"
        row(d, f"{slots:,}", f"{goal:g}", f"{infidelity:.1e}", f"{guard:.1e}", run.figures["iterations"], *times)
    print()
    header("samples at d = 6", "a gradient, ms", "a search, s")
    for count in (10_000, 40_000, 160_000):
        job = swap_job(6, 425, _as_samples(6, 1e-4) | {"instrument.rate_ghz": count / 425})
        objective, start = hpcqc.Objective(job), job.start()
        gradient = min(seconds_of(partial(objective.value_and_gradient, start * scale)) for scale in (1, 0.9, 0.8))
        row(f"{count:,}", f"{1e3 * gradient:.1f}", f"{seconds_of(partial(hpcqc.optimize, job)):.2f}")


def compare() -> None:
    """SWAPs to 5e-5 on one core, without start-up, all scored by our replay"""
    header("d", "solver", "seconds", "iterations", "infidelity", "guard population", "times as fast")
    hpcqc.optimize(swap_job(2, 100, {"instrument.rate_ghz": 2}))
    for d in (3, 4):
        duration, slots, _ = _CASES[d]
        job = swap_job(d, duration, {"target.max_infidelity": _GOAL})
        signal, grape_seconds, iterations = _grape(job, slots)
        played = Staircase(job.problem.signal.shape, job.problem.signal.oscillators, signal)
        by_grape = replay(replace(job.problem, signal=played), job.start(), Ranks.alone())
        figures = f"{by_grape.infidelity:.1e}", f"{by_grape.guard_population:.1e}"
        row(d, "GRAPE", f"{grape_seconds:.1f}", iterations, *figures, "")
        for name, changes in (("splines", {}), ("the same slots", _as_samples(d, _GOAL))):
            times = [seconds_of(partial(hpcqc.optimize, job.updated(changes))) for _ in range(5)]
            ours = hpcqc.optimize(job.updated(changes))
            ratios = median_and_range([grape_seconds / seconds for seconds in times])
            figures = f"{ours.infidelity:.1e}", f"{ours.guard_population:.1e}"
            row(d, f"hpcqc, {name}", f"{np.median(times):.3f}", ours.iterations, *figures, ratios)
