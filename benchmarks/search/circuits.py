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
    on_ladder, on_circuit = [], []
    for seed in range(_SEEDS):
        on_ladder.append(hpcqc.optimize(ladder.updated({"start.seed": seed})))
        on_circuit.append(hpcqc.optimize(circuit.updated({"start.seed": seed})))

    header("model", "met", "iterations", "search, s", "times the ladder's")
    for name, results in (("ladder", on_ladder), ("circuit", on_circuit)):
        met = sum(result.status == "met" for result in results)
        iterations = statistics.median(result.iterations for result in results)
        seconds = statistics.median(result.seconds for result in results)
        ratios = [result.seconds / plain.seconds for result, plain in zip(results, on_ladder, strict=True)]
        row(name, f"{met} of {_SEEDS}", iterations, f"{seconds:.2g}", median_and_range(ratios))

    hpcqc.Objective(laboratory)  # loads its kernels
    result = hpcqc.optimize(laboratory)
    met = int(result.status == "met")
    ratio = result.seconds / on_ladder[0].seconds
    row("circuit, laboratory frame", f"{met} of 1", result.iterations, f"{result.seconds:.2g}", f"{ratio:.0f}")
