"""Hessians and campaigns over ranks."""

import shutil
import tempfile
from pathlib import Path

import hpcqc
from benchmarks.harness import JOBS, Run, command, seconds_of, swap_job
from benchmarks.kernels.sweeps import gradient_of

_ROUNDS = 3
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
        gradient, count = gradient_of(result.job), 2 * len(result.coefficients)
        rounds = []
        for _ in range(_ROUNDS):
            bare = seconds_of(lambda: [gradient() for _ in range(count)])
            runs = [command(ranks, "hessian", path, "-o", Path(folder, "study.h5"), "--overwrite") for ranks in (1, 2)]
            rounds.append([bare, *(run.figures["seconds"] for run in runs), *(run.seconds for run in runs)])
    bare, one, two, whole_one, whole_two = map(min, zip(*rounds, strict=True))
    print(f"{count:,} gradients: {bare:.1f} s; one rank: {one:.1f} s, or {one / bare:.2f} times that")
    print(f"two ranks: {two:.1f} s, or {one / two:.2f} times as fast; as whole commands, {whole_one / whole_two:.2f}")


def _campaign(path: Path, ranks: int) -> Run:
    with tempfile.TemporaryDirectory() as folder:
        return command(ranks, "campaign", path, "-o", folder)


def campaign() -> None:
    """jobs/swap-campaign.toml on one rank and on two, and the overhead of a case"""
    rounds = [[_campaign(JOBS / "swap-campaign.toml", ranks) for ranks in (1, 2)] for _ in range(_ROUNDS)]
    one, two = map(min, zip(*rounds, strict=True))
    cases = two.figures["cases"]
    print(f"{one.seconds:.1f} s and {two.seconds:.1f} s: two ranks are {one.seconds / two.seconds:.2f} times as fast")
    worst = max(case["infidelity"] for case in cases)
    print(f"{sum(case['status'] == 'met' for case in cases)} of {len(cases)} cases met 1e-4; the worst has {worst:.2e}")

    folder = Path(tempfile.mkdtemp())
    (folder / "tiny.toml").write_text(_TINY_JOB)
    seconds = {}
    for count in (1, 100, 1000):
        (folder / "campaign.toml").write_text(f'job = "tiny.toml"\ngrid.start.seed = {list(range(count))}')
        run = _campaign(folder / "campaign.toml", 1)
        seconds[count] = run.seconds - sum(case["seconds"] for case in run.figures["cases"])
        if count > 1:
            overhead = (seconds[count] - seconds[1]) / (count - 1)
            print(f"{count:,} tiny cases: {run.seconds:.1f} s, with {overhead * 1e3:.0f} ms a case outside its search")
    shutil.rmtree(folder)
