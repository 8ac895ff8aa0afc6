"""What it costs to solve for a circuit, in place of a ladder."""

import statistics

import hpcqc
from benchmarks.harness import JOBS, header, median_and_range, row

_SEEDS = 7


def transmon() -> None:
    """the SWAP of d = 10 on the deep transmon at one offset charge, against the ladder with its spectrum"""
    circuit = hpcqc.Job.load(
        JOBS / "transmon-swap10.toml", {"system.circuit.offset_charge": 0.25, "system.rotating_wave": True}
    )
    assert circuit.device is not None
    spectrum = circuit.device.qudits[0].ladder.listed_ghz(circuit.problem.system.levels + 1)
    ladder = circuit.updated({"system.circuit": "oscillator", "system.transitions_ghz": spectrum})
    laboratory = circuit.updated({"system.rotating_wave": False})
    hpcqc.optimize(circuit)
    rounds = [
        [hpcqc.optimize(job.updated({"start.seed": seed})) for job in (ladder, circuit)] for seed in range(_SEEDS)
    ]
    header("model", "met", "iterations", "search, s", "times the ladder's")
    for name, results in zip(("ladder", "circuit"), zip(*rounds, strict=True), strict=True):
        ratios = [result.seconds / plain.seconds for result, (plain, _) in zip(results, rounds, strict=True)]
        iterations, seconds = (
            statistics.median(getattr(one, key) for one in results) for key in ("iterations", "seconds")
        )
        met = sum(one.status == "met" for one in results)
        row(name, f"{met} of {_SEEDS}", iterations, f"{seconds:.2g}", median_and_range(ratios))
    hpcqc.Objective(laboratory)
    result = hpcqc.optimize(laboratory)
    ratio = result.seconds / rounds[0][0].seconds
    row(
        "circuit, laboratory frame",
        f"{int(result.status == 'met')} of 1",
        result.iterations,
        f"{result.seconds:.2g}",
        f"{ratio:.0f}",
    )
