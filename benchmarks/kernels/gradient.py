"""Times a gradient in a process of its own.

usage: python -m benchmarks.kernels.gradient ladder|sparse|state STEPS [QUDITS]
"""

import sys
from typing import Any

import hpcqc
from benchmarks.harness import seconds_of, swap_job

_PAPER_MODEL = {"circuit": "oscillator", "rotating_wave": True}


def qudits_job(count: int, levels: int, steps: int) -> "hpcqc.Job":
    """A chain of qubits with guard levels and cross-Kerr couplings, at a step of 0.2 ns."""
    tables: dict[str, Any] = {
        "system": {
            "essential": [2] * count,
            "guard": levels - 2,
            **_PAPER_MODEL,
            "frequency_ghz": [4.1 + 0.3 * k for k in range(count)],
            "self_kerr_ghz": 0.22,
            "cross_kerr_ghz": [[k, k + 1, 0.1] for k in range(count - 1)],
        },
        "target": {"gate": "qft", "duration_ns": 0.2 * steps},
        "pulse": {"max_amplitude_mhz": 15, "splines": 20},
        "integrator": {"steps": steps, "scheme": "interaction"},
    }
    return hpcqc.Job.from_dict(tables)


def state_job(transmons: int, steps: int = 120) -> "hpcqc.Job":
    """One state of so many four-level transmons."""
    return chain_job(transmons, 4, steps, {"initial_state": 0, "final_state": 1})


def chain_job(count: int, levels: int, steps: int, target: dict[str, Any]) -> "hpcqc.Job":
    """A chain of transmons with exchange couplings, at a step of 0.1 ns."""
    tables: dict[str, Any] = {
        "system": {
            "essential": [2] * count,
            "guard": levels - 2,
            **_PAPER_MODEL,
            "frequency_ghz": [4.9 + 0.11 * (k % 3) + 0.013 * k for k in range(count)],
            "self_kerr_ghz": 0.28,
            "coupling_ghz": [[k, k + 1, 0.003] for k in range(count - 1)],
        },
        "target": {**target, "basis": "bare", "duration_ns": 0.1 * steps},
        "pulse": {"max_amplitude_mhz": 15, "splines": 10, "carriers_ghz": [-0.1, 0, 0.1]},
        "integrator": {"steps": steps},
    }
    return hpcqc.Job.from_dict(tables)


def main() -> None:
    case = sys.argv[1]
    steps = int(sys.argv[2])
    if case == "state":
        job = state_job(int(sys.argv[3]), steps)
    elif case == "ladder":
        job = swap_job(31, 2000, {"integrator.steps": steps})
    else:
        job = qudits_job(5, 4, steps)
    objective = hpcqc.Objective(job)
    start = job.start()
    print(min(seconds_of(lambda: objective.value_and_gradient(start)) for _ in range(2)))


if __name__ == "__main__":
    main()
