"""Open systems, against QuTiP's mesolve, closed forms and differences."""

import re
from pathlib import Path

import numpy as np
import pytest
import qutip
from scipy.linalg import expm

import hpcqc
from helpers.support import JOBS, contents, hpcqc_command, qudit_job
from hpcqc.model.pulse.splines import Pulse
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.studies.shortest.bisection import shortest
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

PAIR = {
    "system.essential": [2, 2],
    "system.guard": [1, 0],
    "system.frequency_ghz": [5.1, 5],
    "system.coupling_ghz": [[0, 1, 0.01]],
}


@pytest.mark.parametrize(
    "changes", [{}, PAIR | {"system.t1_us": [0.5, 0.2]}, {"instrument.rate_ghz": 2, "instrument.bandwidth_ghz": 0.4}]
)
def test_the_replay_of_qudits_agrees_with_mesolve(changes):
    job = qudit_job(LOSSY | changes, duration=25, gate="qft")
    pulse = job.problem.signal.received(job.start())
    assert replayed(job).infidelity == pytest.approx(mesolved(job, pulse, qudit_operators(job)), abs=1e-8)


def test_the_replay_of_custom_operators_agrees_with_mesolve_and_takes_qobjs():
    job, matrices = random_open_job(strength=0.2)
    expected = mesolved(job, Pulse(job.problem.basis, job.start()), matrix_operators(matrices))
    job = job.updated({"system.matrices": matrices | {"collapse": list(map(qutip.Qobj, matrices["collapse"]))}})
    assert replayed(job).infidelity == pytest.approx(expected, abs=1e-8)


def test_pure_decay_pure_dephasing_and_the_closed_limit():
    idle = qudit_job({"start.amplitude_mhz": 0}, essential=2, gate="identity", duration=100)
    decay = replayed(idle.updated({"system.t1_us": 0.2}))
    assert decay.infidelity == pytest.approx(1 - (1 + np.exp(-0.25)) ** 2 / 4, abs=1e-10)
    assert np.allclose(decay.playback.populations[1, :, 1], np.exp(-decay.playback.times / 200), atol=1e-10)
    assert replayed(idle.updated({"system.t2_us": 0.2})).infidelity == pytest.approx((1 - np.exp(-0.5)) / 2, abs=1e-10)
    closed = replayed(qudit_job()).infidelity
    played = [replayed(qudit_job({"system.t1_us": t1, "system.t2_us": t1})) for t1 in (1e7, 1e12)]
    assert [replay.infidelity for replay in played] == pytest.approx([closed] * 2, abs=1e-8)
    assert played[0].figures["coherent_infidelity"] == closed


def test_the_first_order_loss_is_what_the_replay_adds():
    job = qudit_job({"system.t1_us": 300, "system.t2_us": 200, "target.initial_state": 0, "target.final_state": 2})
    result = hpcqc.optimize(job.updated({"target.max_infidelity": 1e-3}))
    assert result.record.terms.loss == pytest.approx(result.infidelity - result.coherent_infidelity, rel=0.02)


LOSSY_TRANSFER = {"system.t1_us": 5, "target.initial_state": 0, "target.final_state": 1}


def test_a_search_that_was_cut_short_does_not_settle():
    job = qudit_job(LOSSY_TRANSFER | {"target.settle": True})
    statuses = [hpcqc.optimize(job.updated({"optimizer.max_iterations": count})).status for count in (4, 300)]
    assert statuses == ["missed", "met"]


def test_without_a_known_floor_the_goal_is_fixed_and_the_pulse_has_to_work_without_losses():
    job = qudit_job(LOSSY_TRANSFER | {"optimizer.max_iterations": 4})
    result = hpcqc.optimize(job)
    goal = result.job.settings.target
    assert (result.status, goal.max_infidelity, goal.max_coherent_infidelity) == ("met", 1e-2, 1e-4)
    assert result.coherent_infidelity <= 1e-4
    weak = {"start.file": 0.98 * result.coefficients, "optimizer.max_iterations": 0}
    result = hpcqc.optimize(job.updated(weak))
    assert result.status == "missed"
    assert 1e-4 < result.coherent_infidelity < result.infidelity < 1e-2


def test_a_lossy_gate_gets_a_goal_just_above_its_floor():
    figures = hpcqc_command("optimize", JOBS / "lossy-swap3.toml", "--json").figures()
    floor = 140e-3 * (1.5 / 100 + 1.25 * 2 * (1 / 80 - 1 / 200))  # the mean and the variance of n
    assert 0.99 * floor < figures["infidelity"] <= figures["max_infidelity"] < 1.08 * floor
    assert np.allclose(np.trace(contents("lossy-swap3.h5")["states/density"], axis1=1, axis2=2), 1)
    assert hpcqc_command("check", JOBS / "lossy-swap3.toml", "--json").figures()["replay_matrices"] == 16


def test_a_goal_below_the_floor_is_answered_with_a_duration_that_allows_it():
    job = qudit_job({"system.t1_us": 20, "target.max_infidelity": 1e-3}, essential=2, gate="x", duration=100)
    with pytest.raises(InputError, match=r"floor of about 0\.0025") as refusal:
        hpcqc.optimize(job)
    duration = float(re.search(r"under (\S+) ns", str(refusal.value))[1])
    assert hpcqc.optimize(job.updated({"target.duration_ns": duration})).status == "met"
    ruined = job.updated({"target.max_infidelity": "auto", "system.t1_us": 0.02})
    with pytest.raises(InputError, match=r"0\.01 is below the floor of about 0\.9"):
        hpcqc.optimize(ruined)
    with pytest.raises(InputError, match="ruins any such gate"):
        hpcqc.optimize(ruined.updated({"target.settle": True}))


def test_a_goal_that_nobody_gave_follows_the_changes_to_a_result():
    closed = hpcqc.optimize(qudit_job(essential=2, gate="x"), "closed.h5")
    lossy = hpcqc.Result.load(closed.path).record.continued({"system.t1_us": 30})
    longer = hpcqc.Result.load(hpcqc.optimize(lossy, "x.h5").path).record.continued({"target.duration_ns": 120})
    assert [job.settings.target.max_infidelity for job in (lossy, longer)] == pytest.approx([1.15e-3, 2.2e-3], rel=0.01)


def test_a_misleading_first_order_gives_way_to_the_full_equation():
    changes = {"system.t1_us": 0.05, "target.max_infidelity": 0.2, "optimizer.max_iterations": 150}
    job = qudit_job(
        changes | {"pulse.max_amplitude_mhz": 300, "system.guard": 0, "system.t2_us": 0.02},
        essential=2,
        gate="x",
        duration=100,
    )
    result = hpcqc.optimize(job.updated({"target.max_infidelity": 0.499}))
    assert job.figures()["decoherence"] == "first-order"
    assert result.summary()["decoherence"] == "full"
    assert result.discrete_infidelity == pytest.approx(result.infidelity, rel=0.1)


@pytest.mark.parametrize("model", ["first-order", "full"])
def test_open_systems_with_ensembles_more_levels_resume_and_hessians(model):
    changes = {"system.t1_us": 20, "system.t2_us": 15, "robust.amplitude_percent": 1, "objective.decoherence": model}
    changes |= {"target.settle": True, "pulse.max_amplitude_mhz": 60, "pulse.splines": 8}
    job = qudit_job(changes, essential=2, gate="x", duration=20)
    hpcqc.optimize(job.updated({"optimizer.max_iterations": 1}), "x.h5")
    result = hpcqc.optimize(job, "x.h5", resume=True)
    assert result.status == "met"
    larger = result.record.varied({"system.guard": 6})
    assert result.infidelity_more_levels == pytest.approx(
        mesolved(larger, result.pulse, qudit_operators(larger)), rel=0.02
    )
    gains = [
        mesolved(result.job, lambda t, gain=gain: gain * result.pulse(t), qudit_operators(result.job))
        for gain in (0.99, 1, 1.01)
    ]
    assert result.worst_infidelity == pytest.approx(max(gains), rel=0.01)
    assert hpcqc.hessian(result).summary()["antisymmetric_norm"] < 1e-5


def test_assess_has_rows_for_t1_and_t2_on_a_closed_result():
    result = hpcqc.optimize(qudit_job(essential=2, gate="x", duration=30))
    figures = hpcqc.assess(result, {"system.t1_us": 10, "system.t2_us": 5}).summary()
    job = result.job.updated({"system.t1_us": 10, "system.t2_us": 5})
    drift, lowerings, collapse = qudit_operators(job)
    for key, operators in (("infidelity", collapse), ("infidelity_t1", collapse[:1]), ("infidelity_t2", collapse[1:])):
        assert figures[key] == pytest.approx(mesolved(job, result.pulse, (drift, lowerings, operators)), abs=1e-7)


def test_shortest_and_campaigns_take_open_systems():
    job = qudit_job({"system.t1_us": 20, "optimizer.max_iterations": 15}, essential=2, guard=0, gate="x", duration=16)
    assert 8.5 < shortest(job, Path("shortest.h5"), Ranks()).pulse.basis.duration < 16
    Path("job.toml").write_text(job.to_toml().replace("max_infidelity", "# max_infidelity"))
    Path("many.toml").write_text('job = "job.toml"\ngrid = { "system.t1_us" = [10, 40] }')
    rows = hpcqc_command("campaign", "many.toml", "-o", "out", "--json").figures()["cases"]
    assert [row["infidelity"] - row["coherent_infidelity"] for row in rows] == pytest.approx([8e-4, 2e-4], rel=0.02)


def warm_operators(job, t1s, t2, population):
    """Of one qudit, from its transitions' T1 and its Ramsey time in µs. Its dephasing is whatever the jumps leave."""
    drift, lowerings, _ = qudit_operators(job.updated({"system.t1_us": t1s[0], "system.level_t1_us": None}))
    steps = np.diag(1 / np.sqrt(1e3 * np.array(t1s)), 1)
    jumps = [np.sqrt(1 - population) * steps, np.sqrt(population) * steps.T]
    leaving = np.diag(sum(jump.T @ jump for jump in jumps))
    pure = 1e-3 / t2 - (leaving[0] + leaving[1]) / 2
    return drift, lowerings, [*jumps, np.sqrt(2 * pure) * np.diag(np.arange(len(drift)))]


WARM = {"system.t1_us": 0.5, "system.t2_us": 0.3, "system.thermal_population": 0.1}


@pytest.mark.parametrize(
    ("changes", "t1s"),
    [({}, [0.5, 0.25, 0.5 / 3]), ({"system.t1_us": None, "system.level_t1_us": [0.5, 0.4]}, [0.5, 0.4, 0.8 / 3])],
)
def test_the_replay_with_a_thermal_population_agrees_with_mesolve(changes, t1s):
    job = qudit_job(WARM | changes, duration=25, gate="qft")
    expected = mesolved(job, job.problem.signal.received(job.start()), warm_operators(job, t1s, 0.3, 0.1))
    assert replayed(job).infidelity == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("guard", [0, 2])
def test_a_warm_qubit_at_rest_has_the_population_and_the_times_that_were_given(guard):
    job = qudit_job(WARM | {"system.thermal_population": 0.02}, essential=2, guard=guard, gate="x")
    decoherence, levels = job.device.decoherence(), 2 + guard
    collapse = [qutip.Qobj(matrix.toarray()) for matrix in decoherence.matrices]
    drift = qutip.Qobj(np.diag(job.problem.system.energies))
    assert qutip.steadystate(drift, collapse)[1, 1].real == pytest.approx(0.02, rel=5e-4)
    generator = qutip.liouvillian(drift, collapse).full().real
    ground, coherence, excited = 0, 1, levels + 1
    assert generator[ground, excited] + generator[excited, ground] == pytest.approx(1 / 500)
    assert generator[coherence, coherence] == pytest.approx(-1 / 300)


def test_a_warm_gate_meets_a_goal_above_its_floor_with_more_levels_and_in_assess():
    warm = {"system.t1_us": 20, "system.t2_us": 15, "system.thermal_population": 0.1}
    result = hpcqc.optimize(qudit_job(warm, essential=2, gate="x", duration=30))
    floor = 30e-3 * (1.2 / 20 + (1 / 15 - 1.2 / 40)) / 2  # A qubit's levels are left at (1 + 2p)/T1 together.
    assert result.status == "met"
    assert result.job.settings.target.max_infidelity == pytest.approx(1e-4 + 1.05 * floor, rel=0.01)
    assert result.record.terms.loss == pytest.approx(result.infidelity - result.coherent_infidelity, rel=0.01)
    larger = result.record.varied({"system.guard": 3})
    operators = warm_operators(larger, 20 / np.arange(1, 5), 15, 0.1)
    assert result.infidelity_more_levels == pytest.approx(mesolved(larger, result.pulse, operators), rel=0.01)
    drift, lowerings, collapse = warm_operators(result.job, [20, 10], 15, 0.1)
    figures = hpcqc.assess(result).summary()
    for key, operators in (("infidelity_t1", collapse[:2]), ("infidelity_t2", collapse[2:])):
        assert figures[key] == pytest.approx(
            mesolved(result.job, result.pulse, (drift, lowerings, operators)), abs=1e-7
        )


def test_a_warm_qubit_that_only_waits_is_reset_to_its_thermal_population():
    reset = {"target.initial_state": "any", "target.final_state": 0, "start.amplitude_mhz": 0}
    times = {"system.t1_us": 0.01, "system.t2_us": 0.01}
    job = qudit_job(WARM | times | reset, essential=2, guard=0, duration=150)
    apply = channel(job, job.problem.signal.received(job.start()), warm_operators(job, [0.01], 0.01, 0.1))
    assert replayed(job).infidelity == pytest.approx(apply(np.eye(2) / 2)[1, 1].real, abs=1e-8)
    assert replayed(job).worst_state == pytest.approx(0.1, abs=1e-6)


@pytest.mark.parametrize("initial", [[0, 1], [[1, 0.6], [0, 0.8], [0, 0]]])
def test_several_pairs_in_a_closed_system(initial):
    states = np.eye(3)[:, initial] if np.ndim(initial) == 1 else np.array(initial)
    wanted = np.roll(states, 1, axis=0)
    result = hpcqc.optimize(qudit_job({"target.initial_states": initial, "target.final_states": wanted}))
    drift, (a,), _ = qudit_operators(result.job.updated(LOSSY))
    drive, reached = result.pulse((np.arange(6000) + 0.5) / 100)[0][:, None, None], np.eye(4)[:, :3] @ states
    for turn in expm(-0.01j * (drift + drive * a + drive.conj() * a.T)):
        reached = turn @ reached
    assert 1 - abs(np.vdot(wanted, reached[:3])) ** 2 / 4 < 2e-4


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"system.t1_us": 10, "system.t2_us": 21}, "above 2·T1"),
        ({"system.t1_us": 100e-6}, "If that is in seconds, write 100"),
        ({"system.t2_us": 10, "system.thermal_population": 0.02}, "Give t1_us or level_t1_us too"),
        (WARM | {"system.thermal_population": 2}, "such as 0.02 for 2%"),
        (WARM | {"system.thermal_population": -0.1}, "at least 0"),
        (WARM | {"system.thermal_population": [0.1, 0.2]}, "thermal_population: has 2 values for 1 qudits"),
        (WARM | {"system.guard": 0, "system.circuit": "transmon"}, "it has no guard level"),
        ({"system.t2_us": [1, 2]}, "2 values for 1 qudits"),
        ({"target.initial_state": "any", "target.final_state": 0}, "only decoherence can"),
        ({"target.initial_states": [0, 1], "target.final_states": [0]}, "Give pairs"),
        ({"target.initial_states": [0, 3], "target.final_states": [0, 1]}, "from 0 to 2"),
        (LOSSY | MERGING | {"objective.decoherence": "first-order"}, "need the full equation"),
        (LOSSY | {"objective.decoherence": "full", "target.free_phases": True}, "free_phases"),
        (
            LOSSY
            | {
                "target.gate": "x",
                "system.essential": [1, 2],
                "system.guard": [1999, 2],
                "system.self_kerr_ghz": 0,
                "integrator.steps": 10**5,
            },
            "density matrices of 8,000 levels",
        ),
    ],
)
def test_bad_open_systems_are_refused(changes, words):
    with pytest.raises(InputError, match=re.escape(words)):
        hpcqc.Objective(qudit_job(changes))


@pytest.mark.parametrize(
    ("collapse", "words"),
    [(np.ones((2, 4, 4)), "shape (4, 4)"), (np.ones((5, 4)), "square"), (100 * np.eye(5), "wrong unit")],
)
def test_bad_collapse_operators_are_refused(collapse, words):
    job, matrices = random_open_job()
    with pytest.raises(InputError, match=re.escape(words)):
        job.updated({"system.matrices": matrices | {"collapse": collapse}})


def test_a_lifetime_in_ns_is_doubted():
    assert "write 100" in qudit_job({"system.t1_us": 1e5}).notes[0]


def test_assess_takes_a_dear_weak_loss_from_the_nominal_device_at_little_cost_in_accuracy(monkeypatch):
    lossy = {"system.t1_us": 20, "system.t2_us": 15, "pulse.max_amplitude_mhz": 25}
    result = hpcqc.optimize(qudit_job(lossy, essential=2, gate="x", duration=30))
    exact = hpcqc.assess(result)
    monkeypatch.setattr("hpcqc.studies.assessment._DEAR_FLOPS", 0)
    quick = hpcqc.assess(result)
    figures = [
        [assessed.infidelity_without_rwa, *(drift.infidelity for drift in assessed.drifts)]
        for assessed in (quick, exact)
    ]
    assert figures[0] != figures[1]
    assert figures[0] == pytest.approx(figures[1], rel=1e-2)
