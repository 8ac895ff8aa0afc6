import json
from pathlib import Path

import pytest
from support import JOBS, hpcqc_command, qudit_job

import hpcqc
from hpcqc.cluster.ranks import Ranks
from hpcqc.cluster.stopping import Stop
from hpcqc.errors import InputError
from hpcqc.studies.shortest import shortest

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
    evaluations = []
    monkeypatch.setattr(Stop, "requested", lambda self: evaluations.append(1) or len(evaluations) % 150 == 0)
    for _ in range(40):
        if (result := shortest(qubit_job(), PATH, Ranks(), resume=True)).status != "stopped":
            break
    assert len(evaluations) > 3 * 150
    assert result.status == "met"
    assert 24.8 < result.pulse.basis.duration < 25.4
    assert list(Path().iterdir()) == [PATH]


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
