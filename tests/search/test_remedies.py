"""Each remedy alone, on findings that are made up; and the advice after a miss."""

import shlex
from dataclasses import replace

import numpy as np
import pytest

import hpcqc
from helpers.support import JOBS, hpcqc_command, qudit_job
from hpcqc.job.schema.tables import parse_overrides
from hpcqc.problem.stage import Stage
from hpcqc.search.advice.misses import missed_advice
from hpcqc.search.evaluator import Point
from hpcqc.search.remedies.accuracy import FinerGrid, HigherLadders, WorstDevice
from hpcqc.search.remedies.basis import FinerSplines, MoreCarriers
from hpcqc.search.remedies.descent import HandOver, Restart
from hpcqc.search.remedies.penalties import AmplitudePenalty, GuardWeights
from hpcqc.search.remedies.remedy import Finding, Impasse
from hpcqc.search.results.solved import as_solved
from hpcqc.search.stall import Pace
from hpcqc.search.verification.score import Score
from hpcqc.simulation.objective import Terms

STAGE = Stage(steps=1000)


def finding(on_grid=2e-4, replayed=2e-4, guard_penalty=1e-5, guard_population=1e-3, **others):
    terms, score = Terms(on_grid, {"guard_penalty": guard_penalty}), Score(replayed, guard_population, 10.0)
    plain = Finding(
        np.zeros(1), terms, score, 0.0, 0.5, is_spoilt=False, is_stuck=False, has_met_goal=False, iterations=0
    )
    return plain._replace(**others)


def solved(stage, job):
    return as_solved(job, stage, stage.applied_to(job.problem))


def impasse(job, infidelity=0.01, size=0.01, may_go_on=False):
    return Impasse(job.problem, np.full(job.problem.basis.size, size), Terms(infidelity), may_go_on)


def test_the_penalty_stiffens_if_the_limit_is_passed_and_gives_way_if_it_holds_the_pulse_back():
    remedy = AmplitudePenalty(qudit_job())
    assert remedy.correct(STAGE, finding(peak=1.05)) == STAGE == remedy.correct(STAGE, finding(is_stuck=True))
    assert remedy.correct(STAGE, finding(peak=1.05, is_spoilt=True)) == replace(STAGE, amplitude_weight=1000)
    raised = remedy.correct(STAGE, finding(peak=0.98, is_stuck=True))
    assert raised.amplitude_threshold == pytest.approx(0.989)
    assert remedy.correct(raised, finding(peak=1.004, is_spoilt=True)).amplitude_threshold == pytest.approx(0.984)


def test_only_an_automatic_grid_that_disagrees_is_refined():
    remedy, apart = FinerGrid(qudit_job()), finding(on_grid=5e-5, replayed=5e-4)
    assert remedy.correct(STAGE, finding()) == STAGE
    assert remedy.correct(STAGE, apart).steps > 2000
    assert FinerGrid(qudit_job({"integrator.steps": 1000})).correct(STAGE, apart) == STAGE


def test_guard_weights_rise_for_their_goal_wait_and_fall_again():
    remedy = GuardWeights(qudit_job({"target.max_guard_population": 1e-4}))
    raised = remedy.correct(STAGE, finding())
    assert raised.guard_scale == 4
    assert remedy.correct(raised, finding(iterations=5)) == raised
    assert (remedy.wants_finding(raised, 5), remedy.wants_finding(raised, 15)) == (False, True)
    assert remedy.correct(raised, finding(guard_population=1e-5, iterations=15)) == STAGE


def test_only_default_guard_weights_are_relaxed():
    held_back = finding(guard_penalty=1e-2, is_stuck=True)
    assert GuardWeights(qudit_job()).correct(STAGE, held_back).guard_scale == 0.25
    assert GuardWeights(qudit_job({"objective.guard_weights": [0, 0, 0, 2]})).correct(STAGE, held_back) == STAGE


def test_an_automatic_start_is_drawn_again_five_times_on_the_same_objective():
    remedy, stage = Restart(qudit_job()), Stage(2000, guard_scale=4, amplitude_weight=1e4)
    for _ in range(9):
        stage = remedy.escape(stage, impasse(remedy.job))
    assert stage == Stage(2000, guard_scale=4, attempt=5)
    assert Restart(qudit_job({"start.amplitude_mhz": 1})).escape(STAGE, impasse(remedy.job)) == STAGE
    assert remedy.escape(STAGE, impasse(remedy.job, may_go_on=True)) == STAGE


def commands(result):
    return [shlex.split(line) for line in missed_advice(result.record, result.path).splitlines() if line[:2] == "  "]


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        ({"pulse.max_amplitude_mhz": 6}, "pulse.max_amplitude_mhz"),
        ({"pulse.max_amplitude_mhz": None, "pulse.max_modulus_mhz": 6}, "pulse.max_modulus_mhz"),
        (
            {"pulse.max_coefficient_mhz": 4, "pulse.splines": 12, "pulse.carriers_ghz": [0, -0.22]},
            "pulse.max_coefficient_mhz",
        ),
        ({"integrator.points_per_period": 1.5}, "integrator.steps"),
        ({"objective.guard_weights": [0, 0, 0, 200], "optimizer.newton": False}, "objective.guard_weights"),
        ({"objective.tikhonov": 1e3, "optimizer.newton": False}, "objective.tikhonov"),
        ({"optimizer.max_iterations": 1}, "optimizer.max_iterations"),
        ({"instrument.rate_ghz": 2, "instrument.bits": 3}, "instrument.bits"),
        (
            {"pulse.splines": 3, "pulse.carriers_ghz": [-0.11], "pulse.max_amplitude_mhz": 500, "system.guard": 0},
            "pulse.splines",
        ),
    ],
)
def test_the_first_advice_names_the_cause_and_improves_the_figure(changes, key):
    missed = hpcqc.optimize(qudit_job({"optimizer.max_iterations": 120} | changes), "x.h5")
    first, *others = commands(missed)
    overrides = parse_overrides(first[4:-1:2][: first.count("--set")])
    assert (missed.status, first[:3], list(overrides)) == ("missed", ["hpcqc", "optimize", "x.h5"], [key])
    assert len(others) <= 1
    assert hpcqc.optimize(missed.record.continued(overrides)).infidelity < 0.7 * missed.infidelity


def test_advice_names_no_limit_that_is_not_reached_and_no_key_that_the_search_manages():
    changes = {"target.max_guard_population": 1e-7, "optimizer.max_iterations": 100, "pulse.max_amplitude_mhz": 200}
    words = " ".join(map(" ".join, commands(hpcqc.optimize(qudit_job(changes), "x.h5"))))
    assert "--set" in words
    assert not any(key in words for key in ("max_amplitude", "integrator", "guard_weights", "splines"))


def test_only_default_splines_and_carriers_are_refined_and_hold_the_old_pulse():
    job, stages = qudit_job(), [STAGE]
    for remedy in (MoreCarriers(job), *[FinerSplines(job)] * 4):
        stages.append(remedy.escape(stages[-1], impasse(solved(stages[-1], job), 0.5 ** len(stages) / 2)))
    assert remedy.escape(stages[2], impasse(solved(stages[2], job), stages[2].refined_from)) == stages[2]
    assert [stage.splines for stage in stages] == [0, 0, 20, 38, 74, 74]
    assert solved(stages[-1], job).settings.pulse.carriers_ghz == [[0, -0.22, -0.44]]
    fixed = job.updated({"pulse.splines": 11, "pulse.carriers_ghz": [0, -0.22]})
    assert (
        FinerSplines(fixed).escape(STAGE, impasse(fixed)) == STAGE == MoreCarriers(fixed).escape(STAGE, impasse(fixed))
    )


def test_a_search_that_needs_finer_splines_finds_resumes_and_exports_them():
    """A control along z alone can turn the spin only by beating with the drift, which no default carrier does."""
    matrices = {"drift": [[3, 0.3], [0.3, -3]], "controls": [np.diag([1, -1])]}
    tables = {"system.matrices": matrices, "target.gate": "x", "target.duration_ns": 60, "pulse.max_amplitude": 1.5}
    job = hpcqc.Job.from_dict(tables | {"pulse.carriers_ghz": [0]})
    result = hpcqc.optimize(job, "x.h5")
    assert result.status == "met"
    assert result.pulse.basis.splines > job.problem.basis.splines
    assert hpcqc.optimize(job, "x.h5", resume=True).summary() == result.summary()
    assert np.array_equal(job.updated({"start.file": result}).start(), result.coefficients)


def test_guard_weights_that_leave_no_pulse_or_stall_lead_to_another_start():
    job = qudit_job()
    remedy = GuardWeights(job)
    assert remedy.escape(STAGE, impasse(job, 0.75)) == STAGE
    assert remedy.escape(STAGE, impasse(job, 0.75, size=1e-5)) == replace(STAGE, guard_scale=1 / 1024, attempt=1)
    assert remedy.escape(replace(STAGE, guard_scale=1024), impasse(job, 1e-5)) == replace(
        STAGE, guard_scale=4, attempt=1
    )


def test_a_gate_that_has_to_pass_through_a_guard_level_is_met():
    legs = np.zeros((2, 3, 3))
    legs[0, 0, 2] = legs[1, 1, 2] = 1
    matrices = {
        "drift": np.zeros((3, 3)),
        "symmetric": legs + legs.swapaxes(1, 2),
        "antisymmetric": legs - legs.swapaxes(1, 2),
        "essential": [0, 1],
    }
    tables = {"system.matrices": matrices, "target.gate": "x", "target.duration_ns": 10, "pulse.max_amplitude": 0.3}
    assert hpcqc.optimize(hpcqc.Job.from_dict(tables)).status == "met"


def test_a_qubit_gate_that_needs_whole_turns_to_be_robust_is_met():
    changes = {"pulse.max_modulus_mhz": 30, "robust.frequency_khz": 300, "robust.amplitude_percent": 1}
    assert hpcqc.optimize(qudit_job(changes | {"pulse.max_amplitude_mhz": None}, essential=2, gate="x")).status == "met"


def test_the_grid_is_checked_during_a_long_descent():
    remedy = FinerGrid(qudit_job())
    assert [remedy.wants_finding(STAGE, count) for count in (99, 100)] == [False, True]
    assert remedy.correct(STAGE, finding(on_grid=1e-3, replayed=1e-2, iterations=100)).steps > STAGE.steps
    assert not remedy.wants_finding(STAGE, 150)


@pytest.mark.parametrize(
    ("curve", "is_stalled", "is_slow"),
    [
        (lambda k: 0.75 - 1e-6 * k, True, False),
        (lambda k: 0.75 - 1e-5 * 1.1**k, False, False),
        (lambda k: 1e-2 * 0.995**k, False, True),
        (lambda k: 1e-2 * 0.97**k, False, False),
    ],
)
def test_a_plateau_that_the_search_is_leaving_is_no_stall(curve, is_stalled, is_slow):
    first, *later = (Point(np.zeros(1), Terms(curve(k)), 0.0, None, False) for k in range(41))
    pace = Pace(first)
    for point in later:
        pace.add(point)
    assert (pace.is_stalled, pace.is_slow(qudit_job().settings.target)) == (is_stalled, is_slow)


def test_newton_steps_hand_over_when_stuck_or_when_only_the_guard_goal_is_left():
    remedy, newton = HandOver(qudit_job()), replace(STAGE, is_newton=True)
    assert remedy.correct(newton, finding()) == newton
    assert (
        remedy.correct(newton, finding(on_grid=5e-5, replayed=5e-5))
        == STAGE
        == remedy.escape(newton, impasse(remedy.job))
    )


def test_levels_are_added_where_they_made_a_difference_and_the_grid_follows():
    remedy, plain = HigherLadders(qudit_job()), finding()
    mirrored = plain._replace(score=replace(plain.score, infidelity_more_levels=0.3, needed_levels=(2,)))
    harmless = plain._replace(score=replace(mirrored.score, infidelity_more_levels=5e-5))
    assert remedy.correct(STAGE, plain) == STAGE == remedy.correct(STAGE, harmless)
    cramped = harmless._replace(score=replace(harmless.score, infidelity=0.01, needed_levels=(0, 2)))
    assert HigherLadders(hpcqc.Job.load(JOBS / "readout-reset.toml")).correct(STAGE, cramped).added_levels == (0, 2)
    stage = remedy.correct(remedy.correct(STAGE, mirrored), mirrored)
    assert solved(stage, remedy.job).settings.system.guard == [5]
    assert stage.steps == pytest.approx(3000, rel=0.01)


def test_the_worst_device_joins_the_ensemble_once():
    remedy, plain = WorstDevice(qudit_job({"robust.frequency_khz": 100})), finding()

    def worst(infidelity, offset):
        return plain._replace(score=replace(plain.score, worst_infidelity=infidelity, worst_offsets=(offset,)))

    assert remedy.correct(STAGE, worst(5e-5, 0.5)) == STAGE == remedy.correct(STAGE, worst(5e-4, 1.0))
    stage = remedy.correct(remedy.correct(STAGE, worst(5e-4, 0.5)), worst(5e-4, 0.5))
    assert solved(stage, remedy.job).problem.members == ((1.0,), (-1.0,), (0.5,))


@pytest.mark.parametrize(
    ("coupling", "target", "is_short"),
    [
        ("coupling_ghz", {"target.gate": "cnot"}, True),
        ("cross_kerr_ghz", {"target.gate": "cz"}, True),
        ("coupling_ghz", {"target.gate": "x", "target.on": [0]}, False),
    ],
)
def test_an_entangling_gate_that_is_short_for_its_coupling_is_told_so_first(coupling, target, is_short):
    pair = {"system.essential": [2, 2], "system.frequency_ghz": [5, 5.15], f"system.{coupling}": [[0, 1, 0.004]]}
    result = hpcqc.optimize(qudit_job(pair | target | {"optimizer.max_iterations": 3}, duration=10))
    assert ("1/(2J), which is 125 ns" in missed_advice(result.record, None).splitlines()[1]) == is_short


def test_a_pulse_that_is_far_too_weak_is_offered_more_drive_and_more_time_and_not_more_iterations():
    missed = hpcqc.optimize(qudit_job({"pulse.max_amplitude_mhz": 2, "optimizer.max_iterations": 40}, gate="x"), "x.h5")
    assert [words[4].partition("=")[0] for words in commands(missed)] == [
        "pulse.max_amplitude_mhz",
        "target.duration_ns",
    ]


@pytest.mark.parametrize(("goal", "has_time"), [("auto", True), (1e-2, True), (4e-3, False)])
def test_more_time_is_offered_unless_decoherence_would_then_take_the_goal(goal, has_time):
    lossy = {"system.t1_us": 30, "system.t2_us": 25, "target.max_infidelity": goal, "optimizer.max_iterations": 20}
    missed = hpcqc.optimize(qudit_job(lossy | {"pulse.max_amplitude_mhz": 2}, gate="x"), "x.h5")
    assert ("target.duration_ns=90" in missed_advice(missed.record, None)) == has_time


def test_a_higher_limit_leaves_behind_the_splines_that_were_added_in_vain_and_show_says_so():
    missed = hpcqc.optimize(qudit_job({"pulse.max_amplitude_mhz": 6, "optimizer.max_iterations": 400}), "x.h5")
    first = commands(missed)[0]
    again = missed.record.continued(parse_overrides(first[4:-1:2][: first.count("--set")]))
    assert again.problem.amplitude_limits.sizes > missed.job.problem.amplitude_limits.sizes
    assert again.problem.basis.splines < missed.job.problem.basis.splines
    assert shlex.join(first) in hpcqc_command("show", "x.h5").succeeds().stderr
