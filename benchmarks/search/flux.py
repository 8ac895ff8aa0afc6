"""Flux gates with their defaults, each judged by an independent simulation."""

import copy
import statistics
import tempfile
import tomllib
from pathlib import Path
from typing import Any

import numpy as np

import hpcqc
from benchmarks.harness import JOBS, command, header, median_and_range, row
from benchmarks.oracles.flux import Chip, best_phases, infidelity, smooth_lines

_SHIPPED = ("flux-cz", "robust-flux-cz", "coupler-cz", "parametric-entangler")
_GATES = {"cz": np.diag([1, 1, 1, -1]), "iswap": np.array([[1, 0, 0, 0], [0, 0, 1j, 0], [0, 1j, 0, 0], [0, 0, 0, 1]])}
_REPEATS = 3
_COUPLERS = 20
_SPREAD = 0.05  # of each E_J and E_C
_BIASES = np.linspace(-0.08, 0.08, 33)  # about the job's own, among which the least ZZ is sought
_SECONDS = 120


def gates(paths: list[Path]) -> None:
    """flux JOBS, or the shipped ones: whole commands on one core, and an independent simulation of each gate"""
    header("job", "status", "iterations", "whole command, s", "infidelity", "independently")
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "result.h5")
        for path in paths or [JOBS / f"{name}.toml" for name in _SHIPPED]:
            runs = [command(1, "optimize", path, "-o", output, "--overwrite") for _ in range(1 + _REPEATS)]
            seconds = median_and_range([run.seconds for run in runs[1:]])  # The first may compile.
            result = hpcqc.load(output)
            assert isinstance(result, hpcqc.Result)
            true = _independent_infidelity(tomllib.loads(path.read_text()), result)
            row(path.stem, result.status, result.iterations, seconds, f"{result.infidelity:.3e}", true)


def couplers(paths: list[Path], seed: int = 0) -> None:
    """twenty devices within 5% of the coupler in JOBS, or of the shipped one, each biased to its least ZZ"""
    base = tomllib.loads((paths[0] if paths else JOBS / "coupler-cz.toml").read_text())
    header("draw", "bias", "qubits apart, MHz", "status", "iterations", "search, s", "infidelity", "independently")
    times = []
    for number in range(seed * _COUPLERS, (seed + 1) * _COUPLERS):
        tables = _drawn(base, number)
        first, _, second = Chip(tables["system"], [2, 2, 2]).frequencies
        bias = tables["system"]["circuit"][1]["flux"]
        result = hpcqc.optimize(hpcqc.Job.from_dict(tables), walltime=_SECONDS)
        true = ""
        if result.status == "met":
            times.append(result.seconds)
            true = _independent_infidelity(tables, result)
        figures = result.iterations, f"{result.seconds:.1f}", f"{result.infidelity:.3e}", true
        row(number, f"{bias:.3f}", f"{1e3 * (first - second):.0f}", result.status, *figures)
    print(f"\n{len(times)} of {_COUPLERS} met, in a median of {statistics.median(times):.1f} s")


def _drawn(base: dict[str, Any], number: int) -> dict[str, Any]:
    """The job with other energies, and with its coupler, qudit 1, at the least ZZ. Its limits stay."""
    tables = copy.deepcopy(base)
    system = tables["system"]
    generator = np.random.default_rng([number, _COUPLERS])
    for circuit in system["circuit"]:
        for key in ("ej_ghz", "ec_ghz"):
            circuit[key] *= generator.uniform(1 - _SPREAD, 1 + _SPREAD)

    def biased(flux: float) -> dict[str, Any]:
        first, coupler, second = system["circuit"]
        return {**system, "circuit": [first, {**coupler, "flux": flux}, second]}

    biases = (system["circuit"][1]["flux"] + _BIASES).tolist()
    tables["system"] = biased(min(biases, key=lambda flux: abs(Chip(biased(flux), [4, 4, 4]).zz_ghz)))
    return tables


def _independent_infidelity(tables: dict[str, Any], result: "hpcqc.Result") -> str:
    """The figure as text, which is empty unless the job is a known gate on flux lines with free phases."""
    target, lines = tables["target"], result.job.lines
    if target["gate"] not in _GATES or not target.get("free_phases") or not all(line.is_flux for line in lines):
        return ""
    fluxes = {line.on[0]: pulse for line, pulse in zip(lines, smooth_lines(result), strict=True) if line.on}
    is_qubit = np.array(tables["system"]["essential"]) > 1
    levels = [(8 if is_qubit[k] else 12) if k in fluxes else 6 for k in range(len(is_qubit))]
    gate = Chip(tables["system"], levels).gate(target["duration_ns"], fluxes, tolerance=1e-11)
    return f"{infidelity(gate, best_phases(gate, _GATES[target['gate']])):.3e}"
