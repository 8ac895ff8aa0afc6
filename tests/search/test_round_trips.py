"""A saved result is the same pulse, with the same goal and verdict, by whichever way it comes back."""

from pathlib import Path

import numpy as np
import pytest

import hpcqc
from helpers.support import JOBS, PAPER_MODEL, distance, hpcqc_command, qudit_tables
from hpcqc.commands.exports.export import export
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.studies.evaluation import evaluate, read_coefficients

X = {"system.essential": 2, "target.gate": "x", "target.duration_ns": 30}
PAIR = {
    "system.essential": [2, 2],
    "system.frequency_ghz": [4.8, 4.9],
    "system.coupling_ghz": [[0, 1, 0.015]],
    "target.gate": "cz",
    "target.max_infidelity": 1e-2,
}
TRANSFER = {"target.initial_state": 0, "target.final_state": [0, 0.6, "0.8j"]}
LOSSY_TRANSFER = TRANSFER | {"system.t1_us": 5, "pulse.splines": 8, "target.duration_ns": 40}
CASES = {
    "gate": {},
    "measured": {"system.transitions_ghz": [4.8, 4.6, 4.37], "pulse.zero_ends": True},
    "spin": X | {"system.guard": None, "system.self_kerr_ghz": None},
    "transfer": TRANSFER,
    "pairs": {"target.initial_states": [0, 1], "target.final_states": [2, 0]},
    "box, plain": X | {"pulse.max_coefficient_mhz": 15, "integrator.scheme": "plain", "objective.tikhonov": 1e-3},
    "guard goal": X | {"target.max_guard_population": 4e-3, "objective.smoothness": [1e-3, 0]},
    "dressed, free phases": PAIR | {"target.basis": "dressed", "target.free_phases": True},
    "laboratory": X | {"system.rotating_wave": False, "system.frequency_ghz": 1.5, "target.frame": "lab"},
    "more levels": X | {"system.self_kerr_ghz": 0.1, "pulse.max_amplitude_mhz": 70, "target.duration_ns": 10},
    "refined, missed": X | {"pulse.max_amplitude_mhz": 8, "optimizer.max_iterations": 100},
    "robust": X | {"robust.frequency_khz": 300, "robust.amplitude_percent": 0.5},
    "held splines": X | {"instrument.rate_ghz": 2.4, "instrument.bits": 12, "target.duration_ns": 30.1},
    "samples": X | {"instrument.rate_ghz": 1, "instrument.bandwidth_ghz": 0.4, "pulse.shape": "samples"},
    "first-order loss": X | {"system.t1_us": 20, "system.t2_us": 15},
    "settled": LOSSY_TRANSFER | {"target.settle": True},
    "no known floor": LOSSY_TRANSFER | {"optimizer.max_iterations": 30},
    "no model stated": X | dict.fromkeys(PAPER_MODEL),
    "full equation": X | {"system.t1_us": 5, "objective.decoherence": "full"},
    "fixed phase": {"target.phase": "fixed"},
    "each phase": {"target.phase": "each"},
    "observable": {"target.initial_state": 0, "target.observable": np.diag([0.0, 1, 3])},
    "perfect entangler": PAIR | {"target.gate": "perfect_entangler"},
    "forbidden": {"target.initial_state": 0, "target.final_state": 1, "objective.forbidden": [2]},
    "noise": X | {"noise": [{"on": "amplitude", "one_over_f": 3e-3, "low_hz": 1, "high_hz": 1e7}]},
    "fitted, charge": X | {"system.circuit": "transmon", "robust.offset_charge": 0.2, "system.level_t1_us": [90, 40]},
    "fluxonium": X | {"system.circuit": {"kind": "fluxonium", "ej_ghz": 2.052, "ec_ghz": 0.567, "el_ghz": 0.835}},
    "elements": X | {"system.matrix_elements": [1, 1.3], "pulse.max_amplitude_mhz": 150, "target.duration_ns": 5},
    "custom": "custom-system",
    "reset": "reset",
}


def drawn(case, seed):
    """The job of this case, on a device and from a start that the seed decides."""
    generator = np.random.default_rng([seed, *case.encode()])
    changes = CASES[case]
    if isinstance(changes, str):
        job = hpcqc.Job.load(JOBS / f"{changes}.toml")
    else:
        tables = qudit_tables()
        tables["system"]["self_kerr_ghz"] = round(generator.uniform(0.18, 0.3), 3)
        job = hpcqc.Job.from_dict(tables).updated(changes)
    goal = {"target.max_infidelity": 1e-4} if generator.random() < 0.5 and case in ("gate", "transfer") else {}
    return job.updated(goal | {"start.seed": int(generator.integers(1000))})


@pytest.mark.parametrize("seed", [0])
@pytest.mark.parametrize("case", CASES)
def test_a_result_comes_back_the_same(case, seed):
    job = drawn(case, seed)
    first = hpcqc.optimize(job, "x.h5")
    goal, times = first.job.settings.target.max_infidelity, np.linspace(0, first.pulse.basis.duration, 97)

    def is_the_same(result):
        assert (result.status, result.job.settings.target.max_infidelity) == (first.status, goal)
        assert distance(result.received(times), first.received(times)) < 1e-12
        assert result.infidelity == pytest.approx(first.infidelity, abs=1e-8)
        return True

    loaded = hpcqc.Result.load("x.h5")
    assert is_the_same(loaded)
    assert hpcqc_command("show", "x.h5", "--json").figures() == first.summary()
    assert loaded.request.differences(job) == ([], [])
    assert loaded.saved.request.derived == job.derived

    figures = evaluate(*read_coefficients(Path("x.h5"), loaded.saved.varied({})), Ranks())
    assert (figures["infidelity"], figures["objective"]) == pytest.approx((first.infidelity, first.objective), abs=1e-8)
    assessed = hpcqc.assess(loaded).summary()
    assert (assessed["status"], assessed["max_infidelity"]) == (first.status, goal)
    assert assessed["infidelity"] == pytest.approx(first.infidelity, abs=1e-8)

    np.save("vector.npy", first.coefficients)
    for form in ("npz", "coefficients", "csv"):
        export(loaded, form, Path(form), Ranks(), force=first.status != "met")
    assert np.array_equal(read_coefficients(Path("vector.npy"), loaded.job)[1], first.coefficients)
    for name in ("x.h5", "npz", "coefficients", "csv"):
        read, coefficients = read_coefficients(Path(name), job)
        started = job.updated({"start.file": name})
        assert np.array_equal(started.problem.basis.frequencies, read.problem.basis.frequencies)
        if name == "csv" or (name == "npz" and job.problem.basis.is_held):  # Samples, which may be rounded or held.
            _, fitted = read_coefficients(Path(name), loaded.job)
            pulse = type(first.pulse)(first.pulse.basis, fitted)
            assert distance(pulse(times[2:-2]), first.pulse(times[2:-2])) < (1e-12 if case == "samples" else 0.02)
        else:
            assert read.problem.basis == first.pulse.basis
            assert np.array_equal(coefficients, first.coefficients)
            assert np.allclose(started.start(), first.coefficients, rtol=1e-12, atol=0)
    assert hpcqc.Objective(first).value_and_gradient(first.coefficients)[1].shape == first.coefficients.shape

    assert is_the_same(hpcqc.optimize(job, "x.h5", resume=True))
    unchanged = f"--set=target.duration_ns={job.request_toml().partition('duration_ns = ')[2].split()[0]}"
    hpcqc_command("optimize", "x.h5", unchanged, "-o", "y.h5").succeeds(0 if first.status == "met" else 3)
    assert is_the_same(hpcqc.Result.load("y.h5"))
    if first.status == "met" and not first.saved.stage.settled_goal:
        is_pursuing = first.infidelity > job.pursued.max_infidelity
        patient = hpcqc.optimize(loaded.saved.continued({"optimizer.max_iterations": 60 if is_pursuing else 2000}))
        if is_pursuing:  # Where no floor is known, the search goes on lowering the loss.
            assert (patient.status, patient.job.settings.target.max_infidelity) == ("met", goal)
            assert patient.infidelity <= first.infidelity
        else:  # More patience changes nothing that is met.
            assert is_the_same(patient)
