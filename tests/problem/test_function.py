"""target.function, against the built-in gate and against SciPy's propagator."""

import json
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import hpcqc
from helpers.support import BUSY, calling, contents, hpcqc_command, qudit_job, script
from hpcqc.runtime.errors import InputError
from oracles import laboratory

X = np.eye(2)[::-1]
GIVE_IT_AGAIN = r"target\.function: .* hpcqc\.Result\.load\(path, function=f\)"


def gate_function(gate, levels, essential=None, scale=1.0):
    """The usual infidelity times `scale`, as a closure that takes states of just so many levels."""
    wanted = np.zeros((levels, len(gate)), complex)
    wanted[essential or slice(len(gate))] = gate

    def infidelity(final):
        overlap = np.vdot(wanted, final) / len(gate)
        return scale * (1 - abs(overlap) ** 2), -2 * scale * overlap * wanted / len(gate)

    return infidelity


def x_job(changes=None, **options):
    function = {"target.function": gate_function(X, 3, **options)}
    return qudit_job(function | (changes or {}), essential=2, duration=30)


def test_a_function_is_met_by_default_and_has_the_figures_of_the_gate_that_it_restates():
    device = {"system.circuit": None, "system.rotating_wave": None, "robust.amplitude_percent": 0.3}
    result = hpcqc.optimize(x_job(device))
    assert (result.status, result.newton_steps) == ("met", 0)
    as_gate = hpcqc.assess(result, {"target.gate": "x"}).summary()
    for key in ("infidelity", "infidelity_more_levels", "worst_infidelity"):
        assert result.summary()[key] == pytest.approx(as_gate[key], rel=0.02, abs=3e-7), key


def test_in_the_dressed_basis_the_objective_is_that_of_the_gate():
    pair = {"system.essential": [2, 2], "system.frequency_ghz": [4.8, 5], "system.coupling_ghz": [[0, 1, 0.01]]}
    gate = qudit_job(pair | {"target.basis": None, "target.frame": "lab"}, gate="identity", duration=10)
    by_gate = hpcqc.evaluate(gate)
    for levels, changes in ((9, {}), (4, {"target.function_levels": 2})):
        function = gate_function(np.eye(4), levels, [0, 1, 3, 4] if levels == 9 else None)
        by_function = hpcqc.evaluate(gate.updated({"target.function": function} | changes))["infidelity"]
        # Normalising and then adding the leakage differs from the gate's figure by the product of the two.
        assert 1 - 1e-9 < by_function / by_gate["infidelity"] < 1 + by_gate["guard_population"]


def test_what_leaks_into_added_levels_counts_though_the_function_would_gain_by_it():
    def ground_population(final):
        return abs(final[0, 0]) ** 2, 2 * final * (np.arange(3) == 0)[:, None]

    job = x_job({"target.function": ground_population, "target.initial_state": 0})
    larger = job.problem.on_device(job.device.with_levels([2])).target
    final = np.array([0, 0.6, 0, 0, 0.8], complex)
    assert 1 - larger.match(final[None, :, None]).fidelities[0] == pytest.approx(0.64)


def test_a_steep_function_is_met_with_more_levels_too():
    job = x_job({"target.duration_ns": 12, "pulse.max_amplitude_mhz": 60, "target.max_infidelity": 1e-2}, scale=100)
    result = hpcqc.optimize(job)
    true = 100 * laboratory.infidelities(result, X, more=3)[0]
    assert (result.status, true <= 1e-2) == ("met", True)
    assert result.infidelity_more_levels == pytest.approx(true, abs=3e-4)


def test_a_result_opens_plots_and_exports_without_its_function_and_takes_it_again():
    job = x_job()
    unsolved = replace(job.updated({"optimizer.max_iterations": 0}), additions=job.additions._replace(levels=(1,)))
    assert hpcqc.optimize(unsolved, "x.h5").status == "missed"
    with pytest.raises(InputError, match=r"another target\.function"):
        hpcqc.optimize(x_job(scale=2), "x.h5", resume=True)
    result = hpcqc.optimize(job, "x.h5", resume=True)
    assert result.status == "met"
    assert laboratory.infidelities(result, X, more=3)[0] <= 1e-4
    assert [name for name in contents("x.h5") if name.startswith("inputs")] == ["inputs/function/fingerprint"]

    saved = hpcqc.Result.load("x.h5")
    assert (saved.summary(), saved.job.settings.system.guard) == (result.summary(), [2])
    assert hpcqc_command("show", "x.h5", "--json").figures()["infidelity"] == result.infidelity
    hpcqc.plot(saved, "x.png")
    exported = hpcqc_command("export", "x.h5", "--format", "csv", "-o", "x.csv").succeeds()
    assert "target.function" in exported.stderr
    assert "NOT CHECKED" in Path("x.csv").read_text()
    figures = hpcqc.export(saved, "npz", "x.npz", rate_ghz=0.1)
    assert (figures["status"], "infidelity" in figures) == ("unchecked", False)
    assert hpcqc.export(saved, "coefficients", "x.txt")["status"] == "met"
    hpcqc_command("assess", "x.h5").is_refused("target.function", "function=f")
    for needs_it in (hpcqc.hessian, hpcqc.evaluate, lambda saved: hpcqc.optimize(saved.request)):
        with pytest.raises(InputError, match=GIVE_IT_AGAIN):
            needs_it(saved)

    with pytest.raises(InputError, match="is not the function"):
        hpcqc.Result.load("x.h5", function=gate_function(np.eye(2), 3))
    for whole in (hpcqc.Result.load("x.h5", function=gate_function(X, 3)), hpcqc.optimize(job, "x.h5", resume=True)):
        assert hpcqc.Objective(whole.job).value(whole.coefficients) == pytest.approx(result.objective, rel=1e-8)
    assert hpcqc.assess(whole).status == "met"
    assert hpcqc.export(whole, "npz", "checked.npz")["infidelity"] <= 1e-4
    table = hpcqc.hessian(whole, epsilons=[1e-5]).summary()
    assert table["antisymmetric_norm"] < 1e-4 * table["symmetric_norm"]
    with pytest.raises(InputError, match=r"gauss-newton: .*target\.function"):
        hpcqc.hessian(whole, method="gauss-newton")


def test_shortest_takes_a_function():
    job = x_job({"target.duration_ns": 16, "optimizer.max_iterations": 20, "target.max_infidelity": 1e-2})
    result = hpcqc.shortest(job, "x.h5")
    assert (result.status, 8 < result.pulse.basis.duration < 16) == ("met", True)


def test_a_pickled_job_finds_its_own_closure_among_others_of_that_name():
    jobs = [x_job(scale=scale) for scale in (1, 2)]
    final = np.eye(3, 2, dtype=complex)[None]
    assert [pickle.loads(pickle.dumps(job)).problem.target.match(final).fidelities[0] for job in jobs] == [0, -1]


def on_three_ranks():
    from mpi4py import MPI

    job = x_job({"robust.amplitude_percent": 0.1, "instrument.rate_ghz": 2})
    result = hpcqc.optimize(job, "x.h5")
    outcomes = [result.status, hpcqc.evaluate(result)["infidelity"] <= 1e-4]

    def fails_near_the_goal(final):
        value, slope = gate_function(X, 3)(final)
        return np.nan if value < 1e-2 else value, slope

    for fails in (
        lambda: hpcqc.assess(hpcqc.Result.load("x.h5")),
        lambda: hpcqc.optimize(job.updated({"target.function": fails_near_the_goal})),
    ):
        with pytest.raises(InputError, match=r"target\.function"):
            fails()
    outcomes = MPI.COMM_WORLD.gather(outcomes)
    if outcomes:
        print(json.dumps(outcomes))


def test_three_ranks_solve_a_closure_and_all_hear_of_a_failure():
    assert script(calling(on_three_ranks), ranks=3, env=BUSY[3]).figures() == [["met", True]] * 3


def altered(change):
    return lambda final: change(*gate_function(1j * X, 3)(final))


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"target.function": altered(lambda value, slope: (value, slope / 2))}, "slope is not that of"),
        ({"target.function": altered(lambda value, slope: (value, -slope))}, "slope is not that of"),
        ({"target.function": altered(lambda value, slope: (value, slope.conj()))}, "slope is not that of"),
        ({"target.function": altered(lambda value, slope: (value, 0 * slope))}, "slope is not that of"),
        ({"target.function": altered(lambda value, slope: (value, slope[:2]))}, r"shape \(2, 2\), for .* \(3, 2\)"),
        ({"target.function": altered(lambda value, slope: (slope, value))}, "Return one number"),
        ({"target.function": altered(lambda value, slope: value)}, "Return a pair"),
        ({"target.function": altered(lambda value, slope: (np.nan, slope))}, "an infidelity that is NaN"),
        ({"target.function": altered(lambda value, slope: (value, np.nan * slope))}, "a slope that is NaN"),
        ({"target.function": altered(lambda value, slope: (value - 1, slope))}, "would meet any goal"),
        ({"target.function": altered(lambda value, slope: (value + 1j, slope))}, "Return a real number"),
        ({"target.function": "os.getcwd"}, "no file or command line can give"),
        ({"target.function_levels": 4}, "function_levels: 4 does not suit"),
        ({"target.gate": "x"}, "function and gate exclude"),
        ({"target.phase": "each"}, "function and phase exclude"),
        ({"target.free_phases": True}, "function: does not go with free_phases"),
        ({"target.initial_state": "any"}, "function: does not go with initial_state"),
        ({"optimizer.newton": True}, "function: does not go with optimizer.newton"),
        ({"noise": [{"on": "frequency", "one_over_f": 1, "low_hz": 1, "high_hz": 9}]}, "function: does not go with"),
    ],
)
def test_a_bad_function_is_refused(changes, words):
    tables = {"system": {"essential": 2, "frequency_ghz": 5, "self_kerr_ghz": 0.2}, "pulse.max_amplitude_mhz": 20}
    with pytest.raises(InputError, match=words):
        hpcqc.Job.from_dict(tables | {"target.duration_ns": 30, "target.function": gate_function(X, 3)} | changes)


def test_a_function_in_single_precision_is_taken_and_one_in_a_job_file_is_not():
    job = x_job({"target.function": altered(lambda value, slope: (np.float32(value), slope.astype(np.complex64)))})
    Path("job.toml").write_text(job.to_toml())
    with pytest.raises(InputError, match=r"target\.function: .* Pass it from Python"):
        hpcqc.Job.load("job.toml")
