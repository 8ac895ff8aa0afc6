"""Each remedy alone, on findings that are made up."""

from dataclasses import replace

import numpy as np
import pytest
from support import qudit_job

import hpcqc
from hpcqc.objective.discrete import Terms
from hpcqc.objective.stage import Stage
from hpcqc.objective.verdict import Score
from hpcqc.search.advice import missed_advice
from hpcqc.search.remedies.ensemble import WorstDevice
from hpcqc.search.remedies.grid import FinerGrid
from hpcqc.search.remedies.guard import GuardWeights
from hpcqc.search.remedies.hand_over import HandOver
from hpcqc.search.remedies.levels import HigherLadders
from hpcqc.search.remedies.limit import AmplitudePenalty
from hpcqc.search.remedies.remedy import Finding
from hpcqc.search.remedies.restart import Restart

STAGE = Stage(steps=1000)


def finding(on_grid=2e-4, replayed=2e-4, guard_penalty=1e-5, guard_population=1e-3, **others):
    terms, score = Terms(on_grid, guard_penalty, 0.0), Score(replayed, guard_population, 10.0)
    plain = Finding(np.zeros(1), terms, score, 0.5, is_spoilt=False, is_stuck=False, has_met_goal=False, iterations=0)
    return plain._replace(**others)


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
        stage = remedy.escape(stage)
    assert stage == Stage(2000, guard_scale=4, attempt=5)
    assert Restart(qudit_job({"start.amplitude_mhz": 1})).escape(STAGE) == STAGE


@pytest.mark.parametrize(
    ("changes", "line"),
    [
        ({"pulse.max_amplitude_mhz": 1}, "a higher pulse.max_amplitude_mhz"),
        ({"pulse.max_coefficient_mhz": 0.5}, "a higher pulse.max_coefficient_mhz"),
        ({"integrator.points_per_period": 1.5}, "more integrator.steps"),
        ({"objective.guard_weights": [0, 0, 0, 2], "target.max_infidelity": 1e-9}, "lower objective.guard_weights or"),
    ],
)
def test_a_remedy_brings_its_advice_only_where_it_applies(changes, line):
    def advice(job):
        return missed_advice(hpcqc.optimize(job).record)

    job = qudit_job({"optimizer.max_iterations": 40, "optimizer.newton": False})
    assert line in advice(job.updated(changes))
    assert line not in advice(job.updated({"optimizer.max_iterations": 0, "start.amplitude_mhz": 1}))


def test_newton_steps_hand_over_when_stuck_or_when_only_the_guard_goal_is_left():
    remedy, newton = HandOver(qudit_job()), replace(STAGE, is_newton=True)
    assert remedy.correct(newton, finding()) == newton
    assert remedy.correct(newton, finding(on_grid=5e-5, replayed=5e-5)) == STAGE == remedy.escape(newton)


def test_levels_are_added_where_they_made_a_difference_and_the_grid_follows():
    remedy, plain = HigherLadders(qudit_job()), finding()
    mirrored = plain._replace(score=replace(plain.score, infidelity_more_levels=0.3, needed_levels=(2,)))
    harmless = plain._replace(score=replace(mirrored.score, infidelity_more_levels=5e-5))
    assert remedy.correct(STAGE, plain) == STAGE == remedy.correct(STAGE, harmless)
    stage = remedy.correct(remedy.correct(STAGE, mirrored), mirrored)
    assert stage.applied_to(remedy.job).settings.system.guard == [5]
    assert stage.steps == pytest.approx(3000, rel=0.01)


def test_the_worst_device_joins_the_ensemble_once():
    remedy, plain = WorstDevice(qudit_job({"robust.frequency_khz": 100})), finding()

    def worst(infidelity, offset):
        return plain._replace(score=replace(plain.score, worst_infidelity=infidelity, worst_offsets=(offset,)))

    assert remedy.correct(STAGE, worst(5e-5, 0.5)) == STAGE == remedy.correct(STAGE, worst(5e-4, 1.0))
    stage = remedy.correct(remedy.correct(STAGE, worst(5e-4, 0.5)), worst(5e-4, 0.5))
    assert stage.applied_to(remedy.job).problem.members == ((1.0,), (-1.0,), (0.5,))
