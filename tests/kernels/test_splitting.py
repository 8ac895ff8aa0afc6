"""The split scheme, and the Jacobian from a few costates."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse import coo_array

import hpcqc
from helpers.support import chain_job, distance, qudit_job
from hpcqc.kernels.jacobian.costates import CostateJacobian
from hpcqc.kernels.jacobian.jacobian import Operator
from hpcqc.kernels.jacobian.overlaps import find_overlaps, make_workspace
from hpcqc.kernels.jacobian.secular import secular
from hpcqc.kernels.split import pairs
from hpcqc.kernels.split.columns import ColumnBlocks
from hpcqc.kernels.split.sweeper import SplitSweeper
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.search.verification.replay import replay
from hpcqc.simulation.linearization import Linearization
from hpcqc.simulation.objective import DiscreteObjective
from oracles import dense

TRANSFER = {"target.gate": None, "target.on": None, "target.initial_state": 0, "target.final_state": "ghz"}


def final_states(problem, coefficients):
    return DiscreteObjective(problem, Ranks.alone()).swept(coefficients).finals[0]


@given(
    seed=st.integers(0, 1000),
    essential=st.sampled_from([1, 2, 3, 4, 5, 8, 9, 17]),  # on both sides of every register
    ladder=st.booleans(),
    steps=st.sampled_from([1, 2, 14, 15, 16, 30, 31, 47]),  # and of a tile's length
)
def test_the_gradient_is_exact_and_the_states_stay_orthonormal(seed, essential, ladder, steps):
    job, _ = dense.random_job(seed, essential + 3, essential, "split", ladder, steps)
    objective = hpcqc.Objective(job)
    start = job.start()
    _, gradient = objective.value_and_gradient(start)
    step = 1e-5 * np.random.default_rng(seed).normal(size=len(start))
    near, far = (objective.value(start + k * step) - objective.value(start - k * step) for k in (1, 2))
    change = (8 * near - far) / 12
    assert abs(change - gradient @ step) < 1e-7 * 1e-5 * np.linalg.norm(gradient) + 1e-14
    final = final_states(job.problem, start)
    assert distance(final.conj().T @ final, np.eye(essential)) < 1e-13


@pytest.mark.parametrize("ladder", [True, False])
def test_it_converges_to_dop853_and_is_far_nearer_than_stormer_verlet(ladder):
    job, matrices = dense.random_job(3, 7, 3, "split", ladder, steps=100)
    exact = dense.true_states(job.problem, matrices, job.start(), np.array([job.problem.basis.duration]))[0]
    errors = [
        distance(final_states(replace(job.problem, steps=steps), job.start()), exact) for steps in (100, 200, 400)
    ]
    assert errors[0] > 3.8 * errors[1] > 3.8**2 * errors[2]
    assert 4 * errors[0] < distance(final_states(replace(job.problem, scheme="interaction"), job.start()), exact)


def test_a_tensor_product_has_as_many_distinct_elements_as_its_parts_have_entries():
    system = chain_job(6, {"pulse.carriers_ghz": [0], "pulse.splines": 5}).problem.system
    assert (len(system.rows), len(system.elements.gaps)) == (6 * 2 * 3**5 + 5 * 4 * 3**4, 6 * 2 + 5 * 4)


def test_cache_blocks_leave_the_states_and_the_gradient_as_they_are(monkeypatch):
    def sweep(cached_levels):
        monkeypatch.setattr(pairs, "_CACHED_LEVELS", cached_levels)
        job = chain_job(4, TRANSFER | {"target.duration_ns": 10})
        sweeper = SplitSweeper(job.problem, job.problem.initial)
        guard_penalty = sweeper.forward(job.start())
        final = sweeper.states
        gradient = sweeper.backward(job.start(), job.problem.target.final)
        batches = pairs.make_pairs(job.problem.system, 1, np.float64).batches
        return len(batches), (guard_penalty, final, gradient)

    few, whole = sweep(10**6)
    many, blocked = sweep(20)
    assert many > 2 * few
    assert max(map(distance, blocked, whole)) < 1e-12


@pytest.mark.parametrize("columns", [1, 2, 3, 8])
def test_listed_pairs_are_rotated_as_batches_are(columns, monkeypatch):
    outcomes = []
    for is_listed in (False, True):
        monkeypatch.setattr(pairs, "_SHORT_BATCH", 10**6 if is_listed else 0)
        job = chain_job(3, {"target.duration_ns": 10})
        sweeper = SplitSweeper(job.problem, job.problem.initial[:, :columns])
        outcomes.append((sweeper.forward(job.start()), sweeper.states))
        listed = pairs.make_pairs(job.problem.system, sweeper.blocks.width, np.float64).listed
        assert (len(listed) > 0) == is_listed
    assert max(map(distance, *outcomes)) < 1e-14


@given(seed=st.integers(0, 1000), levels=st.sampled_from([20, 900]), states=st.integers(1, 9), more=st.integers(0, 11))
def test_overlaps_are_those_of_dense_matrices(seed, levels, states, more):
    """With 900 levels, the columns are in several blocks."""
    generator = np.random.default_rng(seed)
    costates = states + more
    frames = generator.normal(size=(2, levels, costates, 2)) @ [1, 1j]
    values = generator.normal(size=(40, 2)) @ [1, 1j]
    rows = generator.integers(0, 10, 40) * (levels // 10)
    columns = generator.integers(0, levels, 40)
    phases = np.exp(1j * generator.normal(size=(2, levels)))
    matrix = coo_array((values, (rows, columns)), (levels, levels))
    whole = np.array([frame.conj().T @ (matrix @ frame) for frame in phases[..., None] * frames])
    expected = np.hstack([whole[:, :, :states].reshape(2, -1), whole[:, :states, states:].reshape(2, -1)])

    blocks = ColumnBlocks(levels, max(costates, pairs.register_numbers(np.float32)), np.float32)
    operator = Operator.of(rows, columns, values)
    overlaps = np.empty_like(expected, np.complex64)
    find_overlaps(
        operator,
        operator.adjoint(),
        blocks.packed(frames).reshape(2, -1),
        phases.astype(np.complex64),
        make_workspace(blocks, costates, states),
        overlaps.view(np.float32),
    )
    assert distance(overlaps[::-1], expected) < 1e-5


def test_with_every_costate_the_jacobian_agrees_with_differences():
    job = chain_job(3, {"target.duration_ns": 30, "start.amplitude_mhz": 8})
    linearization = Linearization(DiscreteObjective(job.problem, Ranks.alone()), Ranks.alone(), True)
    origin = job.start()
    linearization.move_to(origin)
    directions = 1e-7 * np.random.default_rng(0).normal(size=(5, len(origin)))
    images = directions @ linearization.matrix().astype(float)
    expected = dense.squared_changes(job.problem, lambda x: final_states(job.problem, x), origin, directions)
    assert distance(images @ images.T, expected) < 1e-2


@pytest.mark.parametrize(
    "changes",
    [
        {},
        TRANSFER,
        TRANSFER | {"robust.frequency_khz": [500, 0, 0, 0, 0]},
        TRANSFER | {"instrument.rate_ghz": 2, "instrument.bandwidth_ghz": 0.5},
        TRANSFER | {"integrator.scheme": "interaction", "integrator.points_per_period": 20},
    ],
    ids=["gate", "state", "ensemble", "instrument", "Störmer-Verlet"],
)
def test_a_few_costates_give_the_gradients_own_direction(changes):
    keys = {"target.duration_ns": 12, "start.amplitude_mhz": 10, "objective.guard_weights": [0] * 243}
    job = chain_job(5, keys | changes)
    problem = job.problem
    start = job.start()
    assert problem.dynamics.jacobian_cost(problem).residuals < problem.dynamics.jacobian_cost(problem, True).residuals
    objective = DiscreteObjective(problem, Ranks.alone())
    _, gradient = objective.terms_and_gradient(start)
    linearization = Linearization(objective, Ranks.alone())
    linearization.move_to(start)
    slopes = -linearization.preimage(linearization.residuals(start)).T.ravel()
    assert distance(slopes / np.linalg.norm(slopes), gradient / np.linalg.norm(gradient)) < 0.03


def test_the_secular_jacobian_is_near_the_whole_one_and_is_kept_to_well_separated_tones():
    job = qudit_job({"pulse.max_amplitude_mhz": 9, "pulse.splines": 8}, essential=24, gate="qft", duration=120)
    frame = np.eye(25, dtype=complex)
    jacobians = np.empty((2, 8, 2 * 23, 24 * 26), np.float32)
    for is_whole, out in zip((False, True), jacobians, strict=True):
        CostateJacobian(job.problem, 0, 1, 25, is_whole).fill(job.start(), frame, out)
    assert secular(job.problem).steps < job.problem.steps / 10
    # The first and last splines end abruptly, and so reach every transition.
    assert distance(*jacobians[:, 2:-2]) < 0.1
    for changes in ({"pulse.max_amplitude_mhz": 40}, {"pulse.splines": 30}, {"instrument.rate_ghz": 30}):
        assert secular(job.updated(changes).problem) is None


@pytest.mark.parametrize("noise", [{"on": "frequency", "qudit": 0, "one_over_f": 2e4}, {"on": "amplitude"}])
def test_noise_on_a_chain_with_equal_detunings_costs_what_the_replay_says(noise):
    """There two couplings share a distinct element, which the noise splits."""
    keys = {"system.frequency_ghz": [4.8, 4.9, 5.0], "system.coupling_ghz": [[0, 1, 0.01], [1, 2, 0.01]]}
    keys |= {"noise": [{"one_over_f": 1e-3, "low_hz": 1, "high_hz": 1e8} | noise], "start.amplitude_mhz": 10}
    job = chain_job(3, keys | {"target.duration_ns": 30})
    loss = DiscreteObjective(job.problem, Ranks.alone()).terms(job.start()).loss
    assert loss == pytest.approx(replay(job.problem, job.start(), Ranks.alone()).figures["noise_infidelity"], rel=0.02)
