"""Open systems: a lossy gate beside the closed one, the replay beside mesolve, and the full gradient."""

import json
import tempfile
from functools import partial

import numpy as np
import qutip

import hpcqc
from benchmarks.harness import JOBS, best_of, command, header, median_and_range, python, row, seconds_of
from benchmarks.kernels import peak
from hpcqc.kernels.density.steps import STAGES
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.search.verification.replay import replay

_LOSSY = {"system.t1_us": 100, "system.t2_us": 80, "target.max_infidelity": "auto"}
_ACCURACY = 1e-7
_FLOPS_PER_ENTRY = 17.5  # of the triangle, in the mean stage: M + M†, the sums and P
_CAVITY = {
    "system.essential": [3, 20],
    "system.guard": 0,
    "system.circuit": "oscillator",
    "system.rotating_wave": True,
    "system.frequency_ghz": [4.41666, 6.840815],
    "system.self_kerr_ghz": [0.23056, 0],
    "system.cross_kerr_ghz": [[0, 1, 0.001176]],
    "system.t1_us": [80, 0.389],
    "system.t2_us": [1 / (1 / 26 + 1 / 160), 1 / (1 / 5 + 1 / 0.778)],
    "target.initial_state": 40,
    "target.final_state": 0,
    "target.duration_ns": 250,
    "pulse.max_coefficient_mhz": [5, 1],
    "pulse.carriers_ghz": [[0, -0.23056], [0]],
    "pulse.splines": 30,
    "objective.decoherence": "full",
}
_MEMORY = """
import hpcqc, json, sys
job = hpcqc.Job.from_dict(json.loads(sys.argv[1]))
hpcqc.Objective(job).value_and_gradient(job.start())
"""


def _mesolved(result: "hpcqc.Result", tolerance: float) -> float:
    """On the E(E + 1)/2 matrices |j⟩⟨k| that the infidelity needs, with one solver and compiled coefficients."""
    problem, times = result.job.problem, np.linspace(0, 425, 40_001)
    a, drive, images = qutip.destroy(problem.system.levels), result.pulse(times)[0], problem.target.final.argmax(axis=0)
    hamiltonian = qutip.QobjEvo(
        [qutip.qdiags(problem.system.energies, 0), [a, drive], [a.dag(), drive.conj()]], tlist=times
    )
    collapse = [a / np.sqrt(1e5), a.dag() * a * np.sqrt(2e-3 * (1 / 80 - 1 / 200))]
    options = {"atol": tolerance, "rtol": tolerance, "nsteps": 10**8, "normalize_output": False}
    solver, total = qutip.MESolver(hamiltonian, collapse, options=options), 0.0
    for j, k in zip(*np.triu_indices(problem.columns), strict=True):
        final = solver.run(qutip.projection(problem.system.levels, j, k), [0, 425]).final_state
        total += (1 + (j != k)) * final[images[j], images[k]].real
    return float(1 - total / problem.columns**2)


def gate() -> None:
    """swap6 with T1 = 100 µs and T2 = 80 µs: whole commands on one rank, and the replay against mesolve"""
    result = hpcqc.optimize(hpcqc.Job.load(JOBS / "swap6.toml", _LOSSY))
    header("infidelity", "without decoherence", "closed, s", "open, s", "times as long")
    with tempfile.TemporaryDirectory() as folder:
        run = partial(command, 1, "optimize", JOBS / "swap6.toml", "-o", f"{folder}/x.h5", "--overwrite")
        pairs = np.array(
            [[run().seconds, run(*(f"--set={k}={v}" for k, v in _LOSSY.items())).seconds] for _ in range(5)]
        )
    figures = f"{result.infidelity:.3e}", f"{result.coherent_infidelity:.1e}"
    row(*figures, *np.median(pairs, axis=0).round(2), median_and_range((pairs[:, 1] / pairs[:, 0]).tolist()))
    (ours,) = best_of(5, lambda: replay(result.job.problem, result.coefficients, Ranks.alone()))
    print()
    header("mesolve's tolerance", "its distance from our replay", "its seconds", "ours", "times as fast")
    for tolerance in 10.0 ** -np.arange(10, 14):
        found: list[float] = []
        seconds = seconds_of(lambda: found.append(_mesolved(result, tolerance)))  # noqa: B023 (called at once)
        error = abs(found[0] - result.infidelity)
        row(f"{tolerance:g}", f"{error:.0e}", f"{seconds:.1f}", f"{ours:.3f}", f"{seconds / ours:.0f}")
        if error < _ACCURACY:
            break


def _gradient_flops(job: "hpcqc.Job") -> float:
    """Of one sweep there and one back. Padding does not count, nor do the states that are computed again."""
    levels = job.problem.system.levels
    assert job.device
    i, j, k, m, _ = job.device.decoherence().dissipator(np.arange(levels), np.arange(levels))
    product = 8 * levels * len(job.problem.system.pattern().columns)
    upper = np.count_nonzero(((i != k) | (j != m)) & (i <= j))
    stage = product + 4 * upper + _FLOPS_PER_ENTRY * levels * (levels + 1) / 2
    return float(job.problem.steps * STAGES * (2 * stage + product))  # The pairing is one more product.


def gradient() -> None:
    """The full Lindblad gradient of a qudit and a cavity, 3 × 20 levels, on one core"""
    header("steps", "seconds", "Gflop/s", "of the FMA peak", "MB")
    for steps in (2500, 25_000):
        job = hpcqc.Job.from_dict(tables := _CAVITY | {"integrator.steps": steps})
        objective = hpcqc.Objective(job)
        times = [seconds_of(partial(objective.value_and_gradient, job.start())) for _ in range(5 if steps < 1e4 else 1)]
        rate = _gradient_flops(job) / min(times) / 1e9
        most, megabytes = (
            peak.FLOPS / best_of(30, peak.burn)[0] / 1e9,
            python(1, "-c", _MEMORY, json.dumps(tables)).megabytes,
        )
        row(
            f"{steps:,}", median_and_range(times), f"{rate:.1f}", f"{rate / most:.0%} of {most:.1f}", f"{megabytes:.0f}"
        )


def searches() -> None:
    """Searches under the full Lindblad equation, with Newton steps and without: medians of seeds 0 to 2, on one core"""
    header("job", "iterations with", "seconds", "iterations without", "seconds", "met, of 6")
    for name in ("lossy-swap3", "lossy-transfer", "reset", "readout-reset"):
        job, cells, met = hpcqc.Job.load(JOBS / f"{name}.toml", {"objective.decoherence": "full"}), [], 0
        hpcqc.optimize(job.updated({"optimizer.newton": True, "optimizer.max_iterations": 1}))  # loads the kernels
        for newton in (True, False):
            results = [hpcqc.optimize(job.updated({"optimizer.newton": newton, "start.seed": k})) for k in range(3)]
            iterations, seconds = np.median([(one.iterations, one.summary()["seconds"]) for one in results], axis=0)
            cells += [f"{iterations:.0f}", f"{seconds:.2f}"]
            met += sum(one.status == "met" for one in results)
        row(name, *cells, met)
