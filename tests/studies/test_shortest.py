"""The shortest duration: known speed limits, the effort it takes, decoherence, and resuming."""

import json
from pathlib import Path

import pytest

import hpcqc
from helpers.support import JOBS, PAPER_MODEL, hpcqc_command, qudit_job
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.mpi.stopping import Stop
from hpcqc.search.state import SearchState
from hpcqc.studies.shortest.bisection import shortest

PATH = Path("x.h5")


def qubit_job(changes=None):
    """An X gate at 10 MHz takes 25 ns, less the 0.6% of the angle that an infidelity of 1e-4 allows."""
    effort = {"pulse.max_amplitude_mhz": 10, "optimizer.max_iterations": 200}
    return qudit_job(effort | (changes or {}), essential=2, guard=0, gate="x", duration=20)


def test_shortest_swap3():
    changes = ("--set=target.max_infidelity=1e-4", "--set=target.max_guard_population=1")
    changes += ("--set=optimizer.max_iterations=200",)
    figures = hpcqc_command("shortest", JOBS / "swap3.toml", "--json", *changes, ranks=2).figures()
    assert figures["duration_ns"] <= 105
    assert figures["infidelity"] <= 1e-4
    assert figures["amplitude_mhz"] <= 9
    assert figures["duration_ns"] == min(trial["duration_ns"] for trial in figures["durations"] if trial["met"])
    assert json.loads(json.dumps(hpcqc.Result.load("swap3-shortest.h5").summary())) == figures


def test_a_qubits_speed_limit_is_found_from_below_in_runs_shorter_than_a_trial(monkeypatch):
    evaluations = 0

    def every_150th(stop):
        nonlocal evaluations
        evaluations += 1
        return evaluations % 150 == 0

    monkeypatch.setattr(Stop, "requested", every_150th)
    for _ in range(40):
        result = shortest(qubit_job(), PATH, Ranks(), resume=True)
        if result.status != "stopped":
            break
    assert evaluations > 3 * 150
    assert result.status == "met"
    assert 24.8 < result.pulse.basis.duration < 25.4
    assert list(Path().iterdir()) == [PATH]


@pytest.mark.parametrize(
    ("name", "changes", "longest", "most_evaluations"),
    [
        ("swap15", {"system.essential": 4, "target.duration_ns": 140}, 86.13, 6500),
        ("state-transfer", PAPER_MODEL | {"target.duration_ns": 100}, 52.73, 9000),
    ],
)
def test_misses_are_given_up_early_and_the_pulse_is_no_longer_for_it(
    monkeypatch, name, changes, longest, most_evaluations
):
    """Searches that all run to their end reach these durations, in 8,000 and 10,300 evaluations."""
    evaluations = 0
    evaluate = SearchState.evaluate

    def counted(state, point):
        nonlocal evaluations
        evaluations += 1
        return evaluate(state, point)

    monkeypatch.setattr(SearchState, "evaluate", counted)
    result = shortest(hpcqc.Job.load(JOBS / f"{name}.toml", changes), PATH, Ranks())
    assert result.infidelity <= 1e-4
    assert result.pulse.basis.duration <= longest
    assert evaluations < most_evaluations


def test_what_the_job_sets_holds_near_the_limit():
    given = {"pulse.splines": 12, "objective.guard_weights": [0, 0, 0.5]}
    job = qudit_job(given | {"optimizer.max_iterations": 30}, essential=2, gate="x", duration=20)
    record = shortest(job, PATH, Ranks()).record
    assert not all(trial.met for trial in record.trials)
    assert record.job.problem.basis.splines == 12
    assert record.job.settings.objective.guard_weights[:3] == [0, 0, 0.5]


@pytest.mark.parametrize("goal", [None, 2e-3])
def test_an_open_systems_goal_follows_the_duration_unless_it_is_given(goal):
    job = qubit_job(
        {"system.t1_us": 20, "target.max_infidelity": goal, "target.duration_ns": 40, "integrator.steps": 400}
    )
    result = shortest(job.updated({"optimizer.max_iterations": 15}), PATH, Ranks())
    duration = result.pulse.basis.duration
    goal_there = job.updated({"target.duration_ns": duration}).settings.target.max_infidelity
    assert duration < 28
    assert result.infidelity <= result.job.settings.target.max_infidelity == goal_there
    if goal:
        assert goal_there == goal
    else:
        assert goal_there < 0.8 * job.settings.target.max_infidelity
    assert result.job.problem.steps == pytest.approx(10 * duration, abs=1)


def test_an_automatic_goal_does_not_rise_until_any_pulse_meets_it():
    """This gate needs over 100 ns, which are two lifetimes."""
    job = qubit_job({"system.t1_us": 0.05, "pulse.max_amplitude_mhz": 1, "optimizer.max_iterations": 15})
    assert shortest(job, PATH, Ranks()).status == "missed"
    result = shortest(job.updated({"target.duration_ns": 120}), Path("long.h5"), Ranks())
    assert result.status == "missed"
    assert result.job.settings.target.max_infidelity <= 1e-2


def test_a_duration_at_which_decoherence_takes_the_whole_goal_is_not_tried():
    """The floor is T/(2·T1), which reaches the goal at 40 ns."""
    changes = {"system.t1_us": 20, "target.max_infidelity": 1e-3, "optimizer.max_iterations": 15}
    result = shortest(qubit_job(changes | {"target.duration_ns": 200}), PATH, Ranks())
    assert result.status == "met"
    assert 30 < result.record.trials[0].duration_ns < 40


def test_a_fixed_grid_and_a_start_of_bare_coefficients_follow_the_duration():
    job = qudit_job(
        {"target.max_infidelity": 0.5, "optimizer.max_iterations": 10, "integrator.steps": 200}, duration=120
    )
    result = shortest(job.updated({"start.file": job.start()}), PATH, Ranks())
    assert not all(trial.met for trial in result.record.trials)
    assert result.record.request.problem.steps == pytest.approx(200 * result.pulse.basis.duration / 120, abs=1)


def test_neither_command_resumes_the_others_file_or_another_jobs():
    shortest(qubit_job(), PATH, Ranks(), walltime=0)
    with pytest.raises(InputError, match="written by `shortest`"):
        hpcqc.optimize(qubit_job(), PATH, resume=True)
    with pytest.raises(InputError, match=r"pulse\.splines"):
        shortest(qubit_job({"pulse.splines": 30}), PATH, Ranks(), resume=True)
    hpcqc.optimize(qubit_job(), "plain.h5", walltime=0)
    with pytest.raises(InputError, match="plain optimisation"):
        shortest(qubit_job(), Path("plain.h5"), Ranks(), resume=True)
