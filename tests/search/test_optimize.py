import logging

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hpcqc
from helpers.support import BUSY, JOBS, hpcqc_command, qudit_job
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.units import MHZ

PACKAGES = {"ipopt": "cyipopt", "tao": "petsc4py", "lbfgsb": "scipy"}


@pytest.fixture(params=PACKAGES)
def method(request):
    pytest.importorskip(PACKAGES[request.param])
    return request.param


def finely_sampled_peak(result):
    count = result.pulse.basis.sample_count(2000)
    samples = result.pulse(np.linspace(0, result.pulse.basis.duration, count))
    return np.maximum(abs(samples.real), abs(samples.imag)).max(axis=1) / MHZ


@pytest.mark.xdist_group("cnot")
def test_cnot_beats_the_paper(cnot_path):
    result = hpcqc.Result.load(cnot_path)
    assert (result.record.optimizer, result.record.ranks, result.job.problem.steps) == ("ipopt", 2, 8796)
    assert result.discrete_infidelity + result.guard_penalty < 1.94e-4
    assert result.objective <= result.history["objective"].min()
    assert abs(result.coefficients).max() <= 3 * MHZ


@pytest.mark.parametrize(
    ("name", "infidelity", "guard"),
    [("swap3", 2.7e-5, 1.92e-3), ("swap4", 4.9e-5, 1.23e-3), ("swap5", 4.9e-5, 1.25e-3), ("swap6", 7.4e-6, 4.41e-3)],
)
def test_swaps_beat_the_papers_table(name, infidelity, guard):
    result = hpcqc.optimize(hpcqc.Job.load(JOBS / f"{name}.toml"))
    assert result.status == "met"
    assert result.infidelity <= infidelity
    assert result.guard_population <= guard
    assert result.amplitude_mhz <= 9
    assert result.discrete_infidelity == pytest.approx(result.infidelity, abs=0.1 * infidelity)
    assert hpcqc.Objective(result.job).value(result.coefficients) == result.objective


@pytest.mark.parametrize(
    "name", ["qft8", "two-qubit-cnot", "exchange-cnot", "measured-qudit", "custom-system", "state-transfer"]
)
def test_shipped_job_meets_its_goal(name):
    result = hpcqc.optimize(job := hpcqc.Job.load(JOBS / f"{name}.toml"))
    assert result.status == "met"
    assert result.infidelity <= 1e-4
    assert (finely_sampled_peak(result) <= job.problem.amplitude_limits.upper / MHZ).all()


def test_swap6_in_200_ns():
    result = hpcqc.optimize(qudit_job({"pulse.max_amplitude_mhz": 9}, essential=7, duration=200))
    assert result.infidelity <= 1e-4


@pytest.mark.parametrize("ranks", [1, 2])
def test_every_optimizer_meets_swap6(method, ranks):
    outcome = hpcqc_command(
        "optimize", JOBS / "swap6.toml", "--json", "--set", f"optimizer.method={method}", ranks=ranks, env=BUSY[ranks]
    )
    figures = outcome.figures()
    assert (figures["status"], figures["optimizer"], figures["ranks"]) == ("met", method, ranks)
    assert figures["infidelity"] <= 7.4e-6


@settings(max_examples=15)
@given(
    seed=st.integers(0, 100),
    essential=st.integers(2, 4),
    limit=st.floats(1, 15),
    iterations=st.sampled_from([0, 1, 5, 60]),
    zero_ends=st.booleans(),
)
def test_the_limit_holds_at_every_time_met_or_not(seed, essential, limit, iterations, zero_ends):
    changes = {"start.seed": seed, "pulse.max_amplitude_mhz": limit, "optimizer.max_iterations": iterations}
    result = hpcqc.optimize(qudit_job(changes | {"pulse.zero_ends": zero_ends}, essential=essential))
    assert result.iterations <= iterations
    assert finely_sampled_peak(result) <= result.amplitude_mhz * (1 + 1e-12)
    assert result.amplitude_mhz <= limit
    assert (abs(result.pulse([0, 60])).max() < 1e-18) == zero_ends


def test_the_whole_range_of_the_limit_is_used():
    """A qubit's X gate at 10 MHz takes 25 ns, so this needs 99% of the limit throughout."""
    result = hpcqc.optimize(qudit_job({"pulse.max_amplitude_mhz": 10}, essential=2, guard=0, gate="x", duration=25.2))
    assert result.status == "met"
    assert 9.85 < result.amplitude_mhz <= 10


def test_an_impossible_goal_ends_with_exit_3_the_best_pulse_and_advice():
    changes = ["system.essential=2", "target.gate=x", "target.duration_ns=10", "pulse.max_amplitude_mhz=1"]
    outcome = hpcqc_command("optimize", JOBS / "qft8.toml", *(f"--set={change}" for change in changes)).succeeds(3)
    assert "hpcqc optimize qft8.h5 --set pulse.max_amplitude_mhz=" in outcome.stderr
    result = hpcqc.Result.load("qft8.h5")
    assert result.status == "missed"
    # The best pulse holds p at the limit throughout; the penalty starts to act at 97% of it.
    assert np.cos(10 * MHZ) ** 2 <= result.infidelity <= np.cos(0.97 * 10 * MHZ) ** 2
    assert result.amplitude_mhz <= 1


def test_an_impossible_guard_goal_does_not_cost_the_infidelity():
    changes = {"target.max_guard_population": 1e-7, "optimizer.max_iterations": 250}
    result = hpcqc.optimize(hpcqc.Job.load(JOBS / "swap3.toml", changes))
    assert result.status == "missed"
    assert result.infidelity <= 2.7e-5


def test_guard_weights_that_the_user_chose_are_never_lowered():
    job = hpcqc.Job.load(JOBS / "two-qubit-cnot.toml", {"optimizer.max_iterations": 200, "optimizer.newton": False})
    assert hpcqc.optimize(job).job.problem.guard_weights.max() < 1
    chosen = job.updated({"objective.guard_weights": 2 * job.problem.guard_weights})
    assert hpcqc.optimize(chosen).job.problem.guard_weights.max() == 2


def test_a_stall_far_from_the_goal_restarts_unless_the_start_was_given():
    job = qudit_job({"optimizer.max_iterations": 400, "pulse.max_amplitude_mhz": 3}, duration=30)
    assert hpcqc.optimize(job).history["attempt"].max() >= 1
    assert hpcqc.optimize(job.updated({"start.amplitude_mhz": 1})).history["attempt"].max() == 0


def test_a_fixed_grid_that_is_too_coarse_shows_both_figures_and_the_remedy():
    changes = ("--set", "integrator.scheme=plain", "--set", "integrator.points_per_period=20")
    outcome = hpcqc_command("optimize", JOBS / "swap3.toml", "--json", "--set=optimizer.max_iterations=100", *changes)
    figures = outcome.figures(3)
    assert figures["infidelity"] > 10 * figures["discrete_infidelity"]
    assert f"{figures['discrete_infidelity']:.3e}, but the replay gives {figures['infidelity']:.3e}" in outcome.stderr
    assert "Raise integrator.steps" in outcome.stderr


def test_an_automatic_grid_is_refined_until_the_plain_scheme_is_true():
    job = hpcqc.Job.load(JOBS / "swap3.toml", {"integrator.scheme": "plain"})
    result = hpcqc.optimize(job)
    assert result.status == "met"
    assert result.job.problem.steps > 2 * job.problem.steps


def test_a_start_outside_the_box_is_reported_and_the_best_point_keeps_the_box(method, caplog):
    changes = {"pulse.max_coefficient_mhz": 1.1, "start.amplitude_mhz": 3, "optimizer.max_iterations": 30}
    with caplog.at_level(logging.WARNING):
        result = hpcqc.optimize(hpcqc.Job.load(JOBS / "cnot.toml", changes | {"optimizer.method": method}))
    assert "outside the bounds" in caplog.text
    assert 0.999 * 1.1 * MHZ < abs(result.coefficients).max() <= 1.1 * MHZ
    assert result.objective <= result.history["objective"].min()
    assert len(result.history["objective"]) == result.iterations > 5


def test_options_reach_the_optimizer_and_bad_ones_are_refused(method):
    limit, bad = {
        "ipopt": ({"max_iter": 3}, {"no_such_option": 1}),
        "tao": ({"tao_max_it": 3}, {"tao_type": "no_such_type"}),
        "lbfgsb": ({"maxiter": 3}, {"no_such_option": 1}),
    }[method]
    job = hpcqc.Job.load(JOBS / "cnot.toml", {"optimizer.method": method, "optimizer.max_iterations": 20})
    assert hpcqc.optimize(job.updated({"optimizer.options": limit})).iterations == 3
    with pytest.raises(InputError, match=r"optimizer\.options"):
        hpcqc.optimize(job.updated({"optimizer.options": bad}))


def test_an_exception_in_a_callback_comes_out(method):
    def fail(count, row):
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        hpcqc.optimize(qudit_job({"optimizer.method": method}), progress=fail)


def test_a_result_serves_as_a_start_also_for_other_splines_and_durations(swap3_path):
    job = hpcqc.Job.load(JOBS / "swap3.toml", {"start.file": swap3_path})
    assert np.array_equal(job.start(), hpcqc.Result.load(swap3_path).coefficients)
    other = job.updated({"pulse.splines": 31, "target.duration_ns": 140 + 1 / 0.22})
    assert "refitted" in other.notes[0]
    assert hpcqc.Objective(other).value(other.start()) < 0.01


@pytest.mark.parametrize(
    "changes", [{"optimizer.stop_at_goal": False}, {"integrator.steps": 8, "target.max_infidelity": 1e-15}]
)
@pytest.mark.parametrize("seed", range(3))
def test_a_search_that_reaches_round_off_ends_by_itself(method, changes, seed):
    effort = {
        "optimizer.method": method,
        "optimizer.tolerance": 1e-14,
        "optimizer.max_iterations": 150,
        "start.seed": seed,
    }
    job = qudit_job(effort | changes | {"pulse.max_amplitude_mhz": 9}, essential=2, guard=0, gate="x", duration=50)
    assert hpcqc.optimize(job, walltime=60).status != "stopped"


def test_python_gets_the_warning_about_the_grid_too(caplog):
    hpcqc.optimize(qudit_job({"integrator.points_per_period": 1.5, "optimizer.max_iterations": 60}))
    assert "but the replay gives" in caplog.text
