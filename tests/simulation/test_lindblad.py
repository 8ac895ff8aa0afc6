"""The full Lindblad equation in the search: its gradient, Newton steps and resets."""

import itertools
import tracemalloc
from pathlib import Path

import numpy as np
import pytest

import hpcqc
from helpers import pairings
from helpers.derivatives import gradient_error
from helpers.support import BUSY, JOBS, contents, distance, hpcqc_command, qudit_job
from hpcqc.commands.plots.plot import plot
from hpcqc.kernels.density import checkpoints, sweeper
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import MHZ
from hpcqc.search.verification.checks import Checks
from hpcqc.simulation.linearization import Linearization
from hpcqc.simulation.objective import DiscreteObjective
from oracles.open_systems import (
    LOSSY,
    MERGING,
    channel,
    matrix_operators,
    mesolved,
    qudit_operators,
    random_open_job,
    replayed,
)


@pytest.mark.parametrize(
    ("model", "changes"),
    [
        *(
            (model, changes)
            for model in ("first-order", "full")
            for changes in (
                {},
                {"integrator.steps": 1201},
                {"instrument.rate_ghz": 3, "pulse.shape": "samples"},
                {"robust.amplitude_percent": 5},
                {"target.initial_state": 0, "target.final_state": 2},
            )
        ),
        ("full", MERGING),
        ("full", {"target.initial_state": "any", "target.final_state": 1}),
    ],
)
def test_both_gradients_agree_with_differences(model, changes):
    for ladder, scheme in ((True, "interaction"), (False, "plain")):
        job, _ = random_open_job(ladder, scheme, changes=changes | {"objective.decoherence": model})
        assert gradient_error(job) < 1e-7


@pytest.mark.parametrize("changes", [{}, MERGING, {"target.initial_state": "any", "target.final_state": 1}])
def test_the_full_sweeps_converge_to_the_replay(changes):
    job, _ = random_open_job(changes=changes | {"objective.decoherence": "full", "integrator.steps": 400})
    terms = DiscreteObjective(job.problem, Ranks()).terms(job.start())
    played = replayed(job)
    assert terms.discrete_infidelity == pytest.approx(played.infidelity, abs=1e-7)
    filling = (played.playback.populations @ job.problem.guard_weights).sum(axis=0)
    assert terms.guard_penalty == pytest.approx(np.trapezoid(filling, played.playback.times) / 12, rel=1e-4)


def test_the_full_gradient_under_strong_loss_and_deep_checkpoints(monkeypatch):
    job = hpcqc.Job.load(JOBS / "reset.toml", {"target.duration_ns": 1000, "pulse.max_amplitude_mhz": 3})
    assert job.problem.dynamics.decoherence.rates.max() * 1000 == pytest.approx(100)
    assert gradient_error(job) < 1e-7
    expected_value, expected_gradient = hpcqc.Objective(job).value_and_gradient(job.start())
    monkeypatch.setattr(checkpoints, "MOST_LEAF_STEPS", 3)
    monkeypatch.setattr(sweeper, "MOST_LEAF_STEPS", 3)
    monkeypatch.setattr(checkpoints, "_BRANCHES", (3, 3))
    value, gradient = hpcqc.Objective(job).value_and_gradient(job.start())
    assert value == pytest.approx(expected_value, abs=1e-12)
    assert distance(gradient, expected_gradient) <= 1e-12


def test_ten_times_the_steps_take_little_more_memory():
    job = qudit_job(
        LOSSY | {"objective.decoherence": "full", "target.initial_state": 0, "target.final_state": 1}, guard=13
    )
    hpcqc.Objective(job).value_and_gradient(job.start())
    peaks = []
    for steps in (2_000, 20_000):
        tracemalloc.start()
        hpcqc.Objective(job.updated({"integrator.steps": steps})).value_and_gradient(job.start())
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.5 * peaks[0]


@pytest.mark.parametrize("goal", [{}, {"target.max_infidelity": "auto", "target.settle": True}])
def test_a_transfer_past_a_lossy_level_beats_the_dark_state_pulse(goal):
    result = hpcqc.optimize(hpcqc.Job.load(JOBS / "lossy-transfer.toml", goal), "x.h5")
    expected = mesolved(result.job, result.pulse, matrix_operators(np.load(JOBS / "lossy-transfer.npz")))
    assert result.status == "met"
    assert result.infidelity == pytest.approx(expected, abs=1e-7)
    assert expected <= result.summary()["max_infidelity"] <= 0.017
    assert hpcqc.optimize(result.record.request, "x.h5", resume=True).iterations == result.iterations
    assert hpcqc.Result.load("x.h5").status == "met"


def test_a_reset_holds_from_every_state():
    result = hpcqc.optimize(hpcqc.Job.load(JOBS / "reset.toml"), "x.h5")
    apply = channel(result.job, result.pulse, matrix_operators(np.load(JOBS / "reset.npz")))
    finals = np.array([[apply(np.outer(np.eye(3)[j], np.eye(3)[k])) for k in (0, 2)] for j in (0, 2)])
    infidelities = 1 - np.linalg.eigvalsh(finals[..., 0, 0])
    assert result.status == "met"
    assert result.infidelity == pytest.approx(infidelities.mean(), abs=1e-7)
    assert result.summary()["worst_state_infidelity"] == pytest.approx(infidelities.max(), abs=1e-7)
    assert infidelities.max() <= 1e-3
    assert np.allclose(contents("x.h5")["states/density"], finals[[0, 1], [0, 1]], atol=1e-6)
    plot(Path("x.h5"), Path("x.png"))


def newton_slope(job):
    linearization = Linearization(DiscreteObjective(job.problem, Ranks()), Ranks())
    start = job.start()
    linearization.move_to(start)
    return -2 * linearization.preimage(linearization.residuals(start)).T.ravel()


OPEN_TARGETS = [target for target, dynamics in pairings.ENDS if dynamics == "lindblad"]


@pytest.mark.parametrize(("target", "signal"), list(zip(OPEN_TARGETS, itertools.cycle(pairings.SIGNALS))))
def test_newtons_slope_is_that_of_the_full_infidelity_on_an_ensemble(target, signal):
    job = pairings.job(target, "lindblad", signal=signal, **{"robust.amplitude_percent": 5})
    objective = DiscreteObjective(job.problem, Ranks())
    start = job.start()
    steps = 1e-6 * np.random.default_rng(0).normal(size=(3, len(start)))
    ahead, behind = (
        np.array([job.problem.target.distance(objective.terms(x).discrete_infidelity) for x in start + sign * steps])
        for sign in (1, -1)
    )
    assert distance(steps @ newton_slope(job), (ahead - behind) / 2) < 1e-4


FULL_SWAP = {"system.t1_us": 100, "system.t2_us": 80, "objective.decoherence": "full", "pulse.max_amplitude_mhz": 14}


@pytest.mark.parametrize("changes", [{}, {"instrument.rate_ghz": 1, "pulse.shape": "samples"}])
def test_newton_steps_meet_a_gate_under_the_full_equation_within_the_limit(changes):
    job = qudit_job(FULL_SWAP | changes)
    result = hpcqc.optimize(job)
    assert result.status == "met"
    assert result.iterations == result.newton_steps <= 15
    pulse = result.job.problem.signal.received(result.coefficients)
    assert np.abs(pulse(np.linspace(0, 60, 6001)[:-1]).view(float)).max() <= 14 * MHZ
    if not changes:
        assert mesolved(job, pulse, qudit_operators(job)) <= job.settings.target.max_infidelity
        with pytest.raises(InputError, match="full Lindblad"):
            hpcqc.hessian(result, method="gauss-newton")


def test_newton_steps_and_the_checks_are_the_same_on_three_ranks():
    job = qudit_job(FULL_SWAP | {"robust.amplitude_percent": 1, "optimizer.max_iterations": 2}, essential=2, gate="x")
    Path("job.toml").write_text(job.updated({"target.duration_ns": 30}).to_toml())
    hpcqc_command("optimize", "job.toml", "-o", "three.h5", ranks=3, env=BUSY[3]).succeeds(3)
    one = hpcqc.optimize(hpcqc.Job.load("job.toml"))
    three = hpcqc.Result.load("three.h5")
    assert one.newton_steps == three.newton_steps == 2
    assert distance(three.coefficients, one.coefficients) < 1e-3
    alone = Checks.of(three.job, three.coefficients, Ranks()).whole()
    expected = alone.infidelity, alone.infidelity_more_levels
    assert (three.infidelity, three.infidelity_more_levels) == pytest.approx(expected, abs=1e-10)
    assert np.allclose(np.trace(contents("three.h5")["states/density"], axis1=1, axis2=2), 1)


def test_a_reset_takes_newton_steps_only_if_asked():
    job = hpcqc.Job.load(JOBS / "reset.toml")
    results = [hpcqc.optimize(job.updated(changes)) for changes in ({}, {"optimizer.newton": True})]
    assert [(result.status, result.newton_steps > 0) for result in results] == [("met", False), ("met", True)]


@pytest.mark.parametrize(
    "changes", [{}, {"target.final_state": 1}, {"instrument.rate_ghz": 0.2, "pulse.shape": "samples"}]
)
def test_the_start_of_a_reset_through_a_cavity_already_pumps(changes):
    """With no pulse, half of the states stay where they are."""
    job = hpcqc.Job.load(JOBS / "readout-reset.toml", changes | {"target.duration_ns": 2400})
    assert DiscreteObjective(job.problem, Ranks()).terms(job.start()).discrete_infidelity < 0.1


def test_a_reset_through_a_cavity_holds_from_every_state_in_a_larger_basis():
    result = hpcqc.optimize(hpcqc.Job.load(JOBS / "readout-reset.toml", {"target.max_infidelity": 0.02}))
    assert result.status == "met"
    assert result.iterations < 30
    larger = result.record.varied({"system.guard": [0, 23]})
    apply = channel(larger, result.pulse, qudit_operators(larger))
    states = larger.problem.initial.T
    zero, mixed, one = (apply(np.outer(states[j], states[k]))[0, 0] for j, k in ((0, 0), (0, 1), (1, 1)))
    worst = 1 - np.linalg.eigvalsh([[zero, mixed], [mixed.conjugate(), one]]).min()
    assert result.infidelity_more_levels == pytest.approx(worst, rel=0.02)
    assert worst <= 0.02


def test_a_costly_replay_stops_sooner_and_still_has_four_digits(monkeypatch):
    job = hpcqc.Job.load(JOBS / "lossy-swap3.toml")
    exact = replayed(job)
    monkeypatch.setattr("hpcqc.simulation.open.dynamics._COSTLY_FLOPS", 0)
    assert 0 < abs(replayed(job).infidelity / exact.infidelity - 1) < 1e-4
