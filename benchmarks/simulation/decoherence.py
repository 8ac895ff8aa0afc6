"""Open systems: a lossy gate beside the closed one, the replay beside mesolve, and the full gradient."""

import json
import tempfile
import time
from functools import partial

import numpy as np
import qutip

import hpcqc
from benchmarks.harness import JOBS, best_of, command, header, median_and_range, python, row, seconds_of
from benchmarks.kernels import peak
from hpcqc.kernels.density.steps import STAGES
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.search.verification.replay import replay

_LOSSY = {"system.t1_us": 100, "system.t2_us": 80, "target.max_infidelity": 0.04}
_ACCURACY = 1e-7  # in the infidelity, at which mesolve's time is compared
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


def _mesolve_infidelity(result: "hpcqc.Result", tolerance: float) -> float:
    """Solve for the E(E + 1)/2 matrices |j⟩⟨k| that the infidelity needs, with one solver and compiled coefficients."""
    problem = result.job.problem
    levels = problem.system.levels
    duration = problem.basis.duration
    times = np.linspace(0, duration, 40_001)
    drive = result.pulse(times)[0]
    a = qutip.destroy(levels)
    drift = qutip.qdiags(problem.system.energies, 0)
    hamiltonian = qutip.QobjEvo([drift, [a, drive], [a.dag(), drive.conj()]], tlist=times)
    collapse = [a / np.sqrt(1e5), a.dag() * a * np.sqrt(2e-3 * (1 / 80 - 1 / 200))]
    options = {"atol": tolerance, "rtol": tolerance, "nsteps": 10**8, "normalize_output": False}
    solver = qutip.MESolver(hamiltonian, collapse, options=options)
    images = problem.target.final.argmax(axis=0)
    total = 0.0
    for j, k in zip(*np.triu_indices(problem.columns), strict=True):
        final = solver.run(qutip.projection(levels, j, k), [0, duration]).final_state
        multiplicity = 1 if j == k else 2
        total += multiplicity * final[images[j], images[k]].real
    return float(1 - total / problem.columns**2)


def gate() -> None:
    """swap6 with T1 = 100 µs and T2 = 80 µs: whole commands on one rank, and the replay against mesolve"""
    result = hpcqc.optimize(hpcqc.Job.load(JOBS / "swap6.toml", _LOSSY))
    header("infidelity", "without decoherence", "closed, s", "open, s", "times as long")
    lossy_flags = [f"--set={key}={value}" for key, value in _LOSSY.items()]
    with tempfile.TemporaryDirectory() as folder:
        optimize = partial(command, 1, "optimize", JOBS / "swap6.toml", "-o", f"{folder}/x.h5", "--overwrite")
        seconds = np.array([[optimize().seconds, optimize(*lossy_flags).seconds] for _ in range(5)])
    infidelities = f"{result.infidelity:.3e}", f"{result.coherent_infidelity:.1e}"
    ratios = seconds[:, 1] / seconds[:, 0]
    row(*infidelities, *np.median(seconds, axis=0).round(2), median_and_range(ratios.tolist()))
    print()
    _compare_with_mesolve(result)


def _compare_with_mesolve(result: "hpcqc.Result") -> None:
    """Tighten mesolve's tolerance until it agrees with the replay, and print the times of both."""
    (ours,) = best_of(5, lambda: replay(result.job.problem, result.coefficients, Ranks.alone()))
    header("mesolve's tolerance", "its distance from our replay", "its seconds", "ours", "times as fast")
    for tolerance in 10.0 ** -np.arange(10, 14):
        started = time.perf_counter()
        error = abs(_mesolve_infidelity(result, tolerance) - result.infidelity)
        seconds = time.perf_counter() - started
        row(f"{tolerance:g}", f"{error:.0e}", f"{seconds:.1f}", f"{ours:.3f}", f"{seconds / ours:.0f}")
        if error < _ACCURACY:
            break


def _gradient_flops(job: "hpcqc.Job") -> float:
    """Count the flops of one sweep forwards and one back, without padding or the states that are computed again."""
    levels = job.problem.system.levels
    assert job.device
    i, j, k, m, _ = job.device.decoherence().dissipator(np.arange(levels), np.arange(levels))
    product = 8 * levels * len(job.problem.system.pattern().columns)
    upper_jumps = np.count_nonzero(((i != k) | (j != m)) & (i <= j))
    stage = product + 4 * upper_jumps + _FLOPS_PER_ENTRY * levels * (levels + 1) / 2
    return float(job.problem.steps * STAGES * (2 * stage + product))  # The pairing is one more product.


def gradient() -> None:
    """The full Lindblad gradient of a qudit and a cavity, 3 × 20 levels, on one core"""
    header("steps", "seconds", "Gflop/s", "of the FMA peak", "MB")
    for steps, repeats in ((2500, 5), (25_000, 1)):
        tables = _CAVITY | {"integrator.steps": steps}
        job = hpcqc.Job.from_dict(tables)
        objective = hpcqc.Objective(job)
        times = [seconds_of(partial(objective.value_and_gradient, job.start())) for _ in range(repeats)]
        rate = _gradient_flops(job) / min(times) / 1e9
        peak_rate = peak.FLOPS / best_of(30, peak.burn)[0] / 1e9
        megabytes = python(1, "-c", _MEMORY, json.dumps(tables)).megabytes
        of_peak = f"{rate / peak_rate:.0%} of {peak_rate:.1f}"
        row(f"{steps:,}", median_and_range(times), f"{rate:.1f}", of_peak, f"{megabytes:.0f}")


def searches() -> None:
    """Searches under the full Lindblad equation, with Newton steps and without: medians of seeds 0 to 2, on one core"""
    header("job", "iterations with", "seconds", "iterations without", "seconds", "met, of 6")
    for name in ("lossy-swap3", "lossy-transfer", "reset", "readout-reset"):
        job = hpcqc.Job.load(JOBS / f"{name}.toml", {"objective.decoherence": "full"})
        hpcqc.optimize(job.updated({"optimizer.newton": True, "optimizer.max_iterations": 1}))  # loads the kernels
        cells = []
        met = 0
        for newton in (True, False):
            results = [hpcqc.optimize(job.updated({"optimizer.newton": newton, "start.seed": k})) for k in range(3)]
            iterations = np.median([result.iterations for result in results])
            seconds = np.median([result.summary()["seconds"] for result in results])
            cells += [f"{iterations:.0f}", f"{seconds:.2f}"]
            met += sum(result.status == "met" for result in results)
        row(name, *cells, met)
