"""The Jacobian, the steps that are made from it, and the hand-over."""

import itertools
import logging
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import nnls

import hpcqc
from helpers.derivatives import jacobian_of
from helpers.support import JOBS, distance, figures_of, hpcqc_command, qudit_job
from hpcqc.commands.plots.plot import plot
from hpcqc.kernels.verlet.sweeper import Sweeper
from hpcqc.model.pulse.peak import peak_amplitudes
from hpcqc.model.pulse.splines import Pulse
from hpcqc.problem.constraints.cuts import cuts_above, find_peaks
from hpcqc.runtime.compiled.quadratic import minimize_nonnegative
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.mpi.stopping import Stop
from hpcqc.search.evaluator import Evaluator
from hpcqc.search.opening import first_stage, fresh_stage
from hpcqc.simulation.costs.guard import leakage_weights
from hpcqc.simulation.objective import DiscreteObjective
from hpcqc.simulation.resources.footprint import jacobian_bytes
from oracles import dense

SHIPPED = ["swap3", "two-qubit-cnot", "exchange-cnot", "state-transfer", "custom-system", "cnot"]


@pytest.mark.parametrize("name", SHIPPED)
def test_the_jacobian_agrees_with_differences_of_the_final_states(name):
    job = hpcqc.Job.load(JOBS / f"{name}.toml")
    problem = job.problem
    origin = job.start()
    sweeper = Sweeper(problem, problem.initial)

    def final_at(coefficients):
        sweeper.forward(coefficients)
        return sweeper.states

    directions = 1e-7 * np.random.default_rng(0).normal(size=(8, len(origin)))
    images = directions @ jacobian_of(job, origin)
    assert distance(images @ images.T, dense.squared_changes(problem, final_at, origin, directions)) < 1e-2


@pytest.mark.parametrize(("ladder", "scheme"), [(True, "interaction"), (False, "interaction"), (False, "plain")])
def test_the_jacobian_agrees_with_dop853(ladder, scheme):
    job, matrices = dense.random_job(7, 5, 3, scheme, ladder, steps=100)
    origin = job.start()
    job = job.updated({"integrator.steps": 2000})
    directions = 1e-5 * np.random.default_rng(0).normal(size=(3, len(origin)))
    end = np.array([job.problem.basis.duration])
    expected = dense.squared_changes(
        job.problem, lambda a: dense.true_states(job.problem, matrices, a, end)[0], origin, directions
    )
    images = directions @ jacobian_of(job, origin)
    assert distance(images @ images.T, expected) < 1e-3


def test_the_jacobian_is_the_same_on_any_rank_count():
    names = ("swap3", "exchange-cnot")
    changes = {"pulse.splines": 5, "optimizer.max_iterations": 0}
    for name in names:
        hpcqc.optimize(hpcqc.Job.load(JOBS / f"{name}.toml", changes), f"{name}.h5")
    commands = [("hessian", f"{name}.h5", "--method=gauss-newton", "--overwrite") for name in names]
    alone = figures_of(commands, ranks=1)
    for ranks in (2, 7):
        for figures, expected in zip(figures_of(commands, ranks), alone, strict=True):
            assert distance(figures["eigenvalues"], expected["eigenvalues"]) < 1e-6


@given(seed=st.integers(0, 1000), size=st.integers(1, 40))
def test_coordinate_descent_agrees_with_lawson_and_hanson(seed, size):
    generator = np.random.default_rng(seed)
    rows = generator.normal(size=(size + 5, size))
    right = generator.normal(size=size + 5)
    x = np.zeros(size)
    minimize_nonnegative(np.float32(rows.T @ rows), np.float32(rows.T @ right), x, 1e-6)
    assert np.allclose(x, nnls(rows, right)[0], atol=1e-3)


@given(seed=st.integers(0, 1000))
def test_the_highest_cut_is_the_peak_and_cuts_are_linear(seed):
    job, _ = dense.random_job(seed, 4, 2, "plain", ladder=True, steps=300)
    job = job.updated({"pulse.max_amplitude_mhz": [9, 14], "pulse.max_coefficient_mhz": None})
    basis = job.problem.basis
    origin = job.start()
    limits = job.problem.amplitude_limits
    peak = (peak_amplitudes(Pulse(basis, origin)) / limits.upper).max()
    by_spline = basis.by_spline(origin)
    peaks = find_peaks(basis, limits, by_spline, 0)
    cuts = cuts_above(basis, job.problem.coefficient_limits, by_spline, peaks, 0.5 * peak, most=1000)
    assert peak * 0.996 <= cuts.heights(by_spline).max() <= peak
    weights = np.random.default_rng(seed).normal(size=len(cuts))
    products = cuts.products(cuts)
    assert np.allclose(cuts.heights(cuts.combined(weights)), products @ weights, rtol=1e-4, atol=1e-5 * products.max())


def test_newtons_weights_come_near_the_guard_term():
    job = hpcqc.Job.load(JOBS / "qft8.toml")
    weights = np.repeat(leakage_weights(job.problem), 2 * job.problem.basis.splines)
    terms = DiscreteObjective(job.problem, Ranks.alone()).terms(job.start())
    assert weights @ job.start() ** 2 == pytest.approx(terms.guard_penalty, rel=0.3)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"pulse.zero_ends": True},
        {"pulse.max_amplitude_mhz": None, "pulse.max_coefficient_mhz": 2},
        {"pulse.max_coefficient_mhz": 3},
        {"objective.tikhonov": 10},
        {"integrator.scheme": "plain"},
        {"target.max_infidelity": 1e-8},
        {"start.amplitude_mhz": 30},
    ],
    ids=str,
)
def test_newton_steps_alone_meet_the_goal_within_the_limits(changes):
    job = hpcqc.Job.load(JOBS / "qft8.toml", {"system.essential": 5, "target.duration_ns": 250, **changes})
    result = hpcqc.optimize(job)
    assert result.status == "met"
    assert result.iterations == result.newton_steps <= 25
    assert (abs(result.coefficients) <= job.problem.bounds[1]).all()
    assert result.amplitude_mhz <= 9 or job.problem.amplitude_limits is None


def test_qutip_agrees_at_1e_10():
    qutip = pytest.importorskip("qutip")
    result = hpcqc.optimize(hpcqc.Job.load(JOBS / "swap6.toml", {"target.max_infidelity": 1e-10}))
    assert result.status == "met"
    assert result.iterations <= 40
    levels = result.job.problem.system.levels  # At this goal, one guard level is too few.
    a = qutip.destroy(levels)
    times = np.linspace(0, 425, 200_001)
    drive = qutip.coefficient(result.pulse(times)[0], tlist=times)
    hamiltonian = [-np.pi * 0.22 * a.dag() ** 2 * a**2, [a, drive], [a.dag(), drive.conj()]]
    options = {"method": "dop853", "atol": 1e-13, "rtol": 1e-13, "nsteps": 10**7}
    final = qutip.sesolve(hamiltonian, qutip.qeye(levels), [0, 425], options=options).final_state.full()[:, :7]
    overlap = np.trace(final[[6, 1, 2, 3, 4, 5, 0]])
    assert 1 - abs(overlap) ** 2 / (7 * np.linalg.norm(final) ** 2) == pytest.approx(result.infidelity, abs=2e-12)


@settings(max_examples=10)
@given(seed=st.integers(0, 100), duration=st.floats(90, 140), evaluations=st.integers(2, 12))
def test_a_stop_at_any_moment_saves_the_best_iterate_as_it_is(seed, duration, evaluations):
    job = qudit_job({"pulse.max_amplitude_mhz": 9, "start.seed": seed}, essential=5, duration=duration)
    calls = itertools.count(1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Stop, "requested", lambda self: next(calls) > evaluations)
        result = hpcqc.optimize(job)
    assert result.status == "stopped"
    assert result.amplitude_mhz <= 9
    assert result.discrete_infidelity <= min(result.history["discrete_infidelity"], default=1)


def test_both_phases_are_recorded_resumed_and_drawn():
    job = hpcqc.Job.load(JOBS / "swap4.toml")
    first = hpcqc.optimize(job.updated({"optimizer.max_iterations": 2}), "x.h5")
    result = hpcqc.optimize(job, "x.h5", resume=True)
    newton = hpcqc.Result.load("x.h5").history["newton"]
    assert (first.newton_steps, result.status) == (2, "met")
    assert 2 < result.newton_steps < result.iterations
    assert newton.tolist() == sorted(newton, reverse=True)
    assert hpcqc_command("show", "x.h5", "--json").figures()["newton_steps"] == result.newton_steps
    plot(Path("x.h5"), Path("x.png"))


@pytest.mark.parametrize(
    ("changes", "has_newton"),
    [
        ({"optimizer.method": "lbfgsb"}, False),
        ({"optimizer.stop_at_goal": False}, False),
        ({"optimizer.newton": False}, False),
        ({"optimizer.method": "lbfgsb", "optimizer.newton": True}, True),
        ({"optimizer.stop_at_goal": False, "optimizer.newton": True}, True),
    ],
    ids=str,
)
def test_a_job_that_names_its_optimizer_gets_it_alone(changes, has_newton):
    result = hpcqc.optimize(qudit_job({"optimizer.max_iterations": 20, **changes}))
    assert bool(result.newton_steps) == has_newton
    assert result.iterations > result.newton_steps or result.job.settings.optimizer.stop_at_goal


def test_newton_steps_that_are_too_dear_or_too_large_are_skipped_with_a_note(caplog, monkeypatch):
    dear = {"robust.frequency_khz": 10, "robust.members": [[k / 100] for k in range(100)], "pulse.splines": 900}
    with caplog.at_level(logging.WARNING):
        assert not first_stage(qudit_job(dear, essential=8), None, ranks=1).is_newton
        assert "as long as" in caplog.text
        monkeypatch.setattr("hpcqc.search.opening.available_memory", lambda: 1e7)
        assert hpcqc.optimize(qudit_job({"optimizer.max_iterations": 1}, essential=32)).newton_steps == 0
        assert "at hand" in caplog.text


def test_a_singular_jacobian_ends_cleanly():
    """A control on the diagonal moves no population, and one that is the identity moves nothing at all."""
    for diagonal in ([0, 1], [1, 1]):
        system = {"matrices": {"drift": np.zeros((2, 2)), "symmetric": np.diag(diagonal), "essential": [0, 1]}}
        tables = {"system": system, "target": {"gate": "x", "duration_ns": 20}, "pulse": {"max_amplitude_mhz": 9}}
        result = hpcqc.optimize(hpcqc.Job.from_dict(tables))
        assert (result.status, result.infidelity) == ("missed", pytest.approx(1))


def test_a_start_at_the_optimum_takes_no_step(swap3_path):
    again = hpcqc.optimize(hpcqc.Job.load(JOBS / "swap3.toml", {"start.file": swap3_path}))
    assert again.status == "met"
    assert again.iterations <= 1
    idle = hpcqc.optimize(qudit_job({"start.amplitude_mhz": 0}, essential=2, gate="identity"))
    assert (idle.status, idle.iterations, idle.infidelity) == ("met", 0, pytest.approx(0, abs=1e-14))


def test_a_hopeless_goal_is_handed_over_and_missed():
    result = hpcqc.optimize(qudit_job({"pulse.max_amplitude_mhz": 1, "optimizer.max_iterations": 60}, duration=20))
    assert result.status == "missed"
    assert 0 < result.newton_steps < 20 < result.iterations
    assert result.amplitude_mhz <= 1


@pytest.mark.parametrize(
    ("name", "changes"),
    [
        ("chain-cnot", {}),
        ("chain-layer", {}),
        ("chain-ghz", {}),
        ("cavity-qft", {}),
        ("swap31", {"target.duration_ns": 600}),
        ("swap15", {}),
        ("robust-swap6", {}),
    ],
)
def test_the_memory_that_a_step_is_said_to_need_is_about_what_it_takes(name, changes):
    """Too little would end a run, and too much would skip the steps on a node with little for each rank."""
    job = hpcqc.Job.load(JOBS / f"{name}.toml", changes)
    stage = replace(fresh_stage(job), is_newton=True)
    evaluator = Evaluator(job, stage, Ranks.alone(), Stop(np.inf))
    start = job.start()

    def step():
        evaluator.rescale(np.ones_like(evaluator.linearize(start)))
        evaluator.factor(1.0, None)

    tracemalloc.start()
    try:
        step()
        vars(evaluator).pop("_linearization")  # The first may have loaded kernels.
        tracemalloc.clear_traces()
        step()
        step()
        taken = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert taken - 5e6 < jacobian_bytes(evaluator.problems()[0], 1) < 2 * taken + 5e6
