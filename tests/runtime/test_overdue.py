"""Long work is given up soon after a stop, on all ranks together, and is the same to the last bit if it is not."""

import itertools
import json
import math
import os
import signal
import time
from pathlib import Path

import numpy as np
import pytest

import hpcqc
from helpers import pairings
from helpers.support import calling, chain_job, finish, qudit_job, script, start
from hpcqc.model.device import hamiltonian
from hpcqc.runtime.mpi import overdue
from hpcqc.runtime.mpi.overdue import Abandoned, abandonable
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.mpi.stopping import Stop
from hpcqc.search import checkpoints
from hpcqc.search.results.store.result_file import load_record
from hpcqc.search.verification.replay import replay
from hpcqc.simulation.linearization import Linearization
from hpcqc.simulation.objective import DiscreteObjective

JOBS_BY_KERNEL = {
    "ladder": lambda: pairings.job("gate", "closed"),
    "forbidden": lambda: pairings.job("gate", "closed", "forbidden"),
    "split, noise": lambda: pairings.job("gate", "split", "frequency noise"),
    "split": lambda: pairings.job("gate", "split"),
    "lindblad": lambda: pairings.job("transfer", "lindblad"),
    "sparse": lambda: chain_job(2, {"target.duration_ns": 20}),
}

# Three lossy qubits: a search of a second, and then a check of minutes.
LONG_CHECK = """
[system]
essential = [2, 2, 2]
guard = 2
circuit = "oscillator"
rotating_wave = true
frequency_ghz = [4.7, 5.0, 5.3]
self_kerr_ghz = 0.3
t1_us = 200

[target]
gate = "x"
on = [1]
duration_ns = 60

[pulse]
max_amplitude_mhz = 30
"""
IMPATIENT = """
import hpcqc.runtime.mpi.overdue as overdue, hpcqc.search.checkpoints as checkpoints
overdue.GRACE_SECONDS = checkpoints._SILENT_SECONDS = 0.2
from hpcqc.commands.cli.main import main
main()
"""


def figures(job, ranks):
    """Return the arrays that each of the job's kernels computes."""
    point = job.start()
    objective = DiscreteObjective(job.problem, ranks)
    terms, gradient = objective.terms_and_gradient(point)
    norms = Linearization(objective, ranks).move_to(point)
    played = replay(job.problem, point, ranks)
    traces = played.playback.final, played.playback.populations, played.playback.guard_peaks
    return [np.array([terms.objective, played.infidelity]), gradient, norms, *traces]


def overdue_after(polls, patch):
    """Make the work overdue after so many polls, and return their counter."""
    counter = itertools.count()
    patch.setattr(overdue._Grace, "is_over", lambda self: next(counter) >= polls)
    return counter


def compare_cuts(job, ranks):
    """Return whether short chunks keep every bit, and how many of five stops on the last rank reach this one."""
    whole = figures(job, ranks)
    with pytest.MonkeyPatch.context() as patch, abandonable(Stop()):
        patch.setattr(overdue, "_PRODUCTS_PER_CHUNK", 3000)
        counter = overdue_after(math.inf, patch)
        is_same = all(map(np.array_equal, whole, figures(job, ranks)))
        polls = next(counter)
        abandoned = 0
        for share in (0, 0.003, 0.03, 0.3, 0.97):
            is_last = ranks.rank == ranks.size - 1
            overdue_after(share * polls if is_last else math.inf, patch)
            try:
                figures(job, ranks)
            except Abandoned:
                abandoned += 1
    return [is_same, abandoned]


def compare_layouts():
    """Print `compare_cuts` for each way to divide the work between two ranks."""
    hamiltonian._MOST_LISTED = 0
    rows = chain_job(3, {"target.duration_ns": 6, "integrator.scheme": "split", "pulse.splines": 4})
    cases = [
        (JOBS_BY_KERNEL[name](), layout) for name in ("ladder", "split", "lindblad") for layout in ("1,2,1", "1,1,2")
    ]
    cases += [(JOBS_BY_KERNEL["lindblad"](), "1,1,1,2"), (rows, "1,1,1,2")]
    ranks = Ranks()
    outcomes = []
    for job, layout in cases:
        os.environ["HPCQC_LAYOUT"] = layout
        outcomes += ranks.allgather(compare_cuts(job, ranks))
    if ranks.is_root:
        print(json.dumps(outcomes))


@pytest.mark.parametrize("kernel", JOBS_BY_KERNEL)
def test_chunks_change_no_bit_and_overdue_work_gives_no_figure(kernel):
    assert compare_cuts(JOBS_BY_KERNEL[kernel](), Ranks.alone()) == [True, 5]


def test_two_ranks_abandon_their_work_together_if_one_is_overdue():
    source = calling(compare_layouts)
    assert script(source, ranks=2).figures() == [[True, 5]] * 16


@pytest.mark.parametrize(
    "changes",
    [
        {"integrator.steps": 5_000_000},
        {"integrator.steps": 5_000_000, "integrator.scheme": "split"},
        {"integrator.steps": 200_000, "system.t1_us": 10, "objective.decoherence": "full"},
    ],
    ids=["sparse", "split", "lindblad"],
)
def test_a_sweep_of_minutes_is_left_within_moments(changes, monkeypatch):
    job = chain_job(3, {"system.guard": 2} | changes)
    objective = DiscreteObjective(job.problem, Ranks.alone())
    monkeypatch.setattr(overdue, "GRACE_SECONDS", 0.05)
    began = time.process_time()
    with pytest.raises(Abandoned), abandonable(Stop(0)):
        objective.terms_and_gradient(job.start())
    assert time.process_time() - began < 2


@pytest.mark.parametrize("method", [None, "lbfgsb", "ipopt", "tao"])
def test_a_search_that_is_abandoned_anywhere_saves_and_resumes(method, monkeypatch):
    pytest.importorskip({"ipopt": "cyipopt", "tao": "petsc4py"}.get(method, "scipy"))
    # The grid is refined on the way, so some stops fall between two stages.
    job = qudit_job({"optimizer.method": method, "target.max_infidelity": 1e-5, "system.guard": 2})
    counter = overdue_after(math.inf, monkeypatch)
    assert hpcqc.optimize(job).status == "met"
    polls = next(counter)
    for allowed in [polls // 2] if method else range(0, polls, 5):
        overdue_after(allowed, monkeypatch)
        stopped = hpcqc.optimize(job, "x.h5", overwrite=True)
        assert stopped.status == "stopped"
        assert np.array_equal(load_record(Path("x.h5")).coefficients, stopped.coefficients)
        assert stopped.amplitude_mhz <= 20
        overdue_after(math.inf, monkeypatch)
        resumed = hpcqc.optimize(job, "x.h5", resume=True)
        assert resumed.status == "met"
        assert resumed.record.history[: stopped.iterations] == stopped.saved.history


def test_a_better_point_that_passes_the_limits_is_mended_though_there_is_no_time_to_sweep_it(monkeypatch):
    job = qudit_job({"optimizer.newton": False, "optimizer.method": "lbfgsb", "pulse.max_amplitude_mhz": 5})

    def progress(count, row):
        if count >= 15 and row.amplitude_penalty > 0:
            overdue_after(0, monkeypatch)

    stopped = hpcqc.optimize(job, progress=progress)
    assert stopped.status == "stopped"
    assert math.isnan(stopped.objective)
    assert stopped.amplitude_mhz <= 5
    assert stopped.infidelity < hpcqc.optimize(job, walltime=0).infidelity


def test_a_resumed_run_that_has_no_time_to_begin_keeps_the_file_and_says_so(monkeypatch, caplog):
    job = qudit_job()
    hpcqc.optimize(job.updated({"optimizer.max_iterations": 1}), "x.h5")
    before = Path("x.h5").read_bytes()
    monkeypatch.setattr(overdue, "GRACE_SECONDS", 0)
    assert hpcqc.optimize(job, "x.h5", resume=True, walltime=0).status == "stopped"
    assert Path("x.h5").read_bytes() == before
    assert "not one iteration fitted into the wall time" in caplog.text


@pytest.mark.parametrize("newton", [True, False])
def test_a_run_that_is_resumed_with_no_time_at_all_still_advances(newton, monkeypatch, caplog):
    monkeypatch.setattr(overdue, "GRACE_SECONDS", 100)  # so that a busy machine cuts no iteration short
    job = qudit_job({"optimizer.newton": newton})
    results = [hpcqc.optimize(job, "x.h5", resume=True, walltime=0) for _ in range(3)]
    assert [(result.status, result.iterations) for result in results] == [("stopped", count) for count in range(3)]
    assert results[2].objective < results[0].objective
    assert "not one iteration" not in caplog.text


def test_no_forecast_stops_a_run_that_has_time_left(monkeypatch):
    monkeypatch.setattr("hpcqc.search.search.check_seconds", lambda *_: 1e6)
    job = qudit_job({"system.t1_us": 100})
    assert np.array_equal(hpcqc.optimize(job, "x.h5", walltime=300).coefficients, hpcqc.optimize(job).coefficients)
    assert load_record(Path("x.h5")).status == "met"


def test_a_check_that_does_not_fit_leaves_the_pulse_and_names_the_time_to_ask_for(monkeypatch, caplog):
    Path("job.toml").write_text(LONG_CHECK)
    monkeypatch.setattr(overdue, "GRACE_SECONDS", 0.1)
    monkeypatch.setattr(checkpoints, "_SILENT_SECONDS", 0.1)
    monkeypatch.setattr(Stop, "seconds_left", lambda self: 0 if "being checked" in caplog.text else 100)
    monkeypatch.setattr(Stop, "requested", Stop.is_out_of_time)
    result = hpcqc.optimize("job.toml", "x.h5")
    assert (result.status, result.saved.score) == ("stopped", None)
    assert load_record(Path("x.h5")).terms.discrete_infidelity < 1e-3
    assert "the check of the pulse did not fit into the wall time" in caplog.text
    assert "Give that run --walltime 0:" in caplog.text


@pytest.mark.parametrize(("number", "ranks"), [(signal.SIGINT, 1), (signal.SIGUSR1, 2)])
def test_the_pulse_is_saved_before_a_long_check_and_a_signal_ends_that(number, ranks):
    Path("job.toml").write_text(LONG_CHECK)
    process = start("-c", IMPATIENT, "optimize", "job.toml", "--json", ranks=ranks)
    assert any("the pulse is saved in job.h5, and is now being checked" in line for line in process.stderr)
    saved = load_record(Path("job.h5"))
    assert saved.terms.discrete_infidelity < 1e-3
    process.send_signal(number)
    outcome = finish(process)
    assert outcome.figures(75)["infidelity"] is None
    assert "A signal asked for that" in outcome.stderr
    assert np.array_equal(load_record(Path("job.h5")).coefficients, saved.coefficients)
