"""The Störmer-Verlet sweeps and their adjoint, against the paper's formulas in dense matrices."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hpcqc
from helpers.support import distance, qudit_job
from hpcqc.kernels.drive.excess import Excess
from hpcqc.kernels.verlet.sparse import make_sparse
from hpcqc.kernels.verlet.sweeper import Sweeper
from hpcqc.model.pulse.amplitudes import AmplitudeLimits
from hpcqc.model.pulse.splines import Pulse
from hpcqc.runtime.compiled.lanes import WIDTH_COSTS
from hpcqc.runtime.units import MHZ
from oracles import dense

schemes = pytest.mark.parametrize("scheme", ["plain", "interaction"])
kernels = pytest.mark.parametrize("ladder", [True, False], ids=["ladder", "sparse"])


@schemes
@kernels
@given(
    seed=st.integers(0, 1000),
    essential=st.sampled_from([1, 2, 3, 4, 5, 7, 8, 9, 15, 16, 17]),  # on both sides of every width
    guard=st.integers(2, 3),
    steps=st.sampled_from([1, 2, 14, 15, 16, 29, 30, 31, 47]),  # and of a tile's length
)
def test_adjoint_equals_the_forward_differentiated_scheme(scheme, ladder, seed, essential, guard, steps):
    job, matrices = dense.random_job(seed, essential + guard, essential, scheme, ladder, steps)
    assert job.problem.system.is_ladder or not ladder
    value, gradient = hpcqc.Objective(job).value_and_gradient(job.start())
    expected_value, expected_gradient = dense.objective_and_gradient(job.problem, matrices, job.start())
    assert value == pytest.approx(expected_value, rel=1e-12)
    assert distance(gradient, expected_gradient) < 1e-11


@schemes
@kernels
def test_adjoint_over_many_tiles(scheme, ladder):
    job, matrices = dense.random_job(1, 6, 4, scheme, ladder, steps=1100)
    _, gradient = hpcqc.Objective(job).value_and_gradient(job.start())
    assert distance(gradient, dense.objective_and_gradient(job.problem, matrices, job.start())[1]) < 1e-11


@schemes
@kernels
def test_adjoint_equals_centred_differences(scheme, ladder):
    job, _ = dense.random_job(2, 7, 5, scheme, ladder, steps=200)
    start = job.start()
    objective = hpcqc.Objective(job)
    value = objective.value
    # Of fourth order, so that the step can be long enough to stay clear of round-off.
    differences = [
        (8 * (value(start + e) - value(start - e)) - (value(start + 2 * e) - value(start - 2 * e))) / 12e-4
        for e in 1e-4 * np.eye(len(start))
    ]
    assert distance(objective.value_and_gradient(start)[1], differences) < 1e-8


@schemes
def test_second_order_convergence_to_a_detuned_rabi_oscillation(scheme):
    duration = 40.0
    detuning = 20 * MHZ
    drive = (7 + 5j) * MHZ
    rate = np.hypot(abs(drive), detuning / 2)
    generator = np.array([[-detuning / 2, drive], [np.conj(drive), detuning / 2]]) / rate
    exact = np.exp(-0.5j * detuning * duration) * (
        np.cos(rate * duration) * np.eye(2) - 1j * np.sin(rate * duration) * generator
    )
    if scheme == "interaction":
        exact[1] *= np.exp(1j * detuning * duration)
    errors = []
    for steps in (100, 200, 400):
        changes = {"system.rotation_ghz": 4.78, "pulse.carriers_ghz": [0], "integrator.steps": steps}
        problem = qudit_job(changes | {"integrator.scheme": scheme}, essential=2, guard=0, duration=duration).problem
        sweeper = Sweeper(problem, problem.initial)
        sweeper.forward(np.repeat([drive.real, drive.imag], problem.basis.splines))
        errors.append(np.linalg.norm(sweeper.states - exact))
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx(2, abs=0.01)
    assert errors[-1] < 1e-4


@schemes
@kernels
def test_the_backward_sweep_returns_to_the_initial_states(scheme, ladder):
    job, _ = dense.random_job(3, 12, 9, scheme, ladder, steps=5000)
    sweeper = Sweeper(job.problem, job.problem.initial)
    sweeper.forward(job.start())
    assert distance(sweeper.states, job.problem.initial) > 0.5
    sweeper.backward(job.start(), job.problem.measurement.at_end(job.problem.target.final))
    assert distance(sweeper.states, job.problem.initial) < 1e-12


@schemes
def test_every_width_and_both_kernels_agree_on_a_qudit(scheme):
    job = qudit_job({"integrator.scheme": scheme}, essential=9, duration=10)
    problem = job.problem
    outcomes = []
    for width in WIDTH_COSTS:
        for sparse in (False, True):
            sweeper = Sweeper(problem, problem.initial, width)
            if sparse:
                sweeper.matrices = make_sparse(problem.system, width)
            guard_penalty = sweeper.forward(job.start())
            final = sweeper.states
            gradient = sweeper.backward(job.start(), problem.target.final)
            outcomes.append((guard_penalty, final, gradient))
    for outcome in outcomes[1:]:
        assert max(map(distance, outcome, outcomes[0])) < 1e-11


def test_a_solve_that_has_converged_never_gives_nan():
    """A drive so strong that the last bits of a solve can cycle, as they do once in some thousand solves."""
    job = qudit_job(essential=9, duration=10)
    sweeper = Sweeper(job.problem, job.problem.initial, 4)
    sweeper.matrices = make_sparse(job.problem.system, 4)
    assert np.isfinite([sweeper.forward(scale * job.start()) for scale in np.linspace(0.9, 1.1, 200)]).all()


def test_a_solve_that_cannot_converge_gives_nan_and_not_a_wrong_number():
    job, _ = dense.random_job(4, 8, 3, "plain", ladder=False, steps=10)
    assert np.isnan(hpcqc.Objective(job).value(300 * job.start()))


def test_the_interaction_scheme_is_never_negative_where_the_norm_grows():
    job = qudit_job({"integrator.steps": 30, "objective.guard_weights": [0] * 4}, gate="identity")
    values = [hpcqc.Objective(job).value(scale * job.start()) for scale in np.geomspace(1e-4, 3, 20)]
    assert min(values) >= 0


@given(seed=st.integers(0, 1000), intervals=st.integers(1, 200))
def test_excess_over_the_limit_and_its_gradient(seed, intervals):
    job, _ = dense.random_job(seed, 4, 2, "plain", ladder=True, steps=100)
    basis = job.problem.basis
    start = job.start()
    limits = np.array([0.002, 0.003])
    times = np.linspace(0, basis.duration, intervals + 1)
    linear = dense.pulse_matrix(basis, times) / limits[:, None]
    assert np.allclose((linear @ start).T * limits[:, None], Pulse(basis, start)(times), atol=1e-14)
    linear = np.concatenate([linear.real, linear.imag]).reshape(-1, basis.size)
    beyond = linear @ start - np.clip(linear @ start, -0.9, 0.9)
    excess = Excess(basis, AmplitudeLimits.symmetric(limits), intervals)
    value, gradient = excess.measure(start, 0.9, slice(0, excess.tiles))
    assert value == pytest.approx(beyond @ beyond / intervals, rel=1e-11)
    assert distance(gradient, 2 * beyond @ linear / intervals) < 1e-11
