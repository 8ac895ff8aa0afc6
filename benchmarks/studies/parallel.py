"""Hessians and campaigns over ranks."""

import tempfile
from pathlib import Path

import hpcqc
from benchmarks.harness import JOBS, Run, command, seconds_of, swap_job
from benchmarks.kernels.sweeps import gradient_of

_REPEATS = 3  # of each timing, of which the fastest counts
_TINY_JOB = """
system = { essential = 2, frequency_ghz = 4.8, self_kerr_ghz = 0.22, circuit = "oscillator", rotating_wave = true }
target = { gate = "x", duration_ns = 40, max_infidelity = 1e-2 }
pulse = { max_amplitude_mhz = 20 }
"""


def hessian() -> None:
    """the Hessian of a SWAP with d = 10 in 700 ns; the study's own seconds, without start-up"""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "result.h5")
        result = hpcqc.optimize(swap_job(10, 700), path)
        gradient = gradient_of(result.job)
        gradients = 2 * len(result.coefficients)
        bare_seconds = []
        runs: dict[int, list[Run]] = {1: [], 2: []}
        for _ in range(_REPEATS):
            bare_seconds.append(seconds_of(lambda: [gradient() for _ in range(gradients)]))
            for ranks in runs:
                runs[ranks].append(command(ranks, "hessian", path, "-o", Path(folder, "study.h5"), "--overwrite"))

    bare = min(bare_seconds)
    study = {ranks: min(run.figures["seconds"] for run in runs[ranks]) for ranks in runs}
    whole = {ranks: min(run.seconds for run in runs[ranks]) for ranks in runs}
    print(f"{gradients:,} gradients: {bare:.1f} s; one rank: {study[1]:.1f} s, or {study[1] / bare:.2f} times that")
    print(
        f"two ranks: {study[2]:.1f} s, or {study[1] / study[2]:.2f} times as fast; "
        f"as whole commands, {whole[1] / whole[2]:.2f}"
    )


def campaign() -> None:
    """jobs/swap-campaign.toml on one rank and on two, and the overhead of a case"""
    runs: dict[int, list[Run]] = {1: [], 2: []}
    for _ in range(_REPEATS):
        for ranks in runs:
            runs[ranks].append(_run_campaign(JOBS / "swap-campaign.toml", ranks))
    serial = min(runs[1])
    parallel = min(runs[2])
    speed_up = serial.seconds / parallel.seconds
    print(f"{serial.seconds:.1f} s and {parallel.seconds:.1f} s: two ranks are {speed_up:.2f} times as fast")
    cases = parallel.figures["cases"]
    met = sum(case["status"] == "met" for case in cases)
    worst = max(case["infidelity"] for case in cases)
    print(f"{met} of {len(cases)} cases met 1e-4; the worst has {worst:.2e}")

    start_up = _seconds_outside_searches(_run_tiny_cases(1))
    for count in (100, 1000):
        run = _run_tiny_cases(count)
        overhead = (_seconds_outside_searches(run) - start_up) / (count - 1)
        print(f"{count:,} tiny cases: {run.seconds:.1f} s, with {overhead * 1e3:.0f} ms a case outside its search")


def _run_campaign(path: Path, ranks: int) -> Run:
    with tempfile.TemporaryDirectory() as folder:
        return command(ranks, "campaign", path, "-o", folder)


def _run_tiny_cases(count: int) -> Run:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "tiny.toml").write_text(_TINY_JOB)
        path = Path(folder, "campaign.toml")
        path.write_text(f'job = "tiny.toml"\ngrid.start.seed = {list(range(count))}')
        return _run_campaign(path, ranks=1)


def _seconds_outside_searches(run: Run) -> float:
    return float(run.seconds - sum(case["seconds"] for case in run.figures["cases"]))
