"""A result does not depend on the number of ranks that found it."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import hpcqc
from helpers.support import BUSY, JOBS, distance, qudit_job, script
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.search.results.store.result_file import save_checkpoint
from hpcqc.search.verification.replay import replay
from hpcqc.search.verification.worst_case import worst_case

COMMAND = "from hpcqc.commands.cli.main import main; main()"
# With no pulse, a qubit's X gate has no overlap and no slope, so the first attempt is sure to be stuck.
FROM_NO_PULSE = f"""
from hpcqc.job.job import Job
start = Job.start
Job.start = lambda job, attempt=0: start(job, attempt) if attempt else 0 * start(job)
{COMMAND}
"""


def on_one_and_three_ranks(source, job, changes):
    """The results of both runs. All three ranks work, although the job is small."""
    options = [f"--set={change}" for change in changes]
    for ranks in (1, 3):
        script(source, "optimize", job, "-o", f"{ranks}.h5", *options, ranks=ranks, env=BUSY[ranks]).succeeds()
    return hpcqc.Result.load("1.h5"), hpcqc.Result.load("3.h5")


def test_a_search_that_needs_a_restart_finds_the_same_pulse():
    qubit = ["system.essential=2", "target.gate=x", "target.duration_ns=60", "optimizer.newton=false"]
    alone, together = on_one_and_three_ranks(FROM_NO_PULSE, JOBS / "qft8.toml", qubit)
    assert alone.history["attempt"].max() >= 1
    assert np.array_equal(together.history["attempt"], alone.history["attempt"])
    assert distance(together.coefficients, alone.coefficients) < 1e-9


def test_so_does_a_search_of_a_cavity_from_a_random_start():
    """Another seed would give quite another pulse. Newton steps are of single precision, and amplify its round-off."""
    smaller = ["system.essential=[1,2]", "target.duration_ns=500", "target.max_infidelity=1e-2"]
    alone, together = on_one_and_three_ranks(COMMAND, JOBS / "cavity-qft.toml", smaller)
    assert (together.iterations, together.job.settings.start.seed) == (alone.iterations, 0)
    assert distance(together.coefficients, alone.coefficients) < 1e-3


def test_the_search_for_the_worst_device_ends_early_at_the_same_one(monkeypatch):
    """Many ranks replay more devices at a time than one does."""
    job = qudit_job({"robust.frequency_khz": 3000, "robust.amplitude_percent": 20}, essential=2, gate="x")
    ranks, many = Ranks.alone(), Ranks.alone()
    monkeypatch.setattr(many, "size", 16)
    monkeypatch.setattr(many, "spread", ranks.spread)
    nominal = replay(job.problem, job.start(), ranks)
    alone, together = (
        worst_case(job.problem, job.start(), nominal, group, enough=0.0, fineness=np.ones(2, int))
        for group in (ranks, many)
    )
    assert len(alone.guard_populations) == 5
    assert together.guard_populations == alone.guard_populations
    assert together.offsets == alone.offsets


@pytest.mark.parametrize("status", ["met", "running"])
def test_a_file_whose_pulse_came_from_another_seed_opens_and_resumes(status):
    """Earlier releases tried other seeds on spare ranks, and saved the winner under the user's request."""
    job = qudit_job()
    winner = hpcqc.optimize(job.updated({"start.seed": 1_000_000})).record
    score = winner.score if status == "met" else None
    save_checkpoint(Path("x.h5"), replace(winner, request=job, status=status, score=score))
    saved = hpcqc.Result.load("x.h5")
    assert (saved.request.settings.start.seed, saved.job.settings.start.seed) == (0, 1_000_000)
    resumed = hpcqc.optimize(job, "x.h5", resume=True)
    assert resumed.status == "met"
    assert np.array_equal(resumed.coefficients, winner.coefficients)
