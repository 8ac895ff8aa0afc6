"""Several starts at once, on ranks that one search could not keep busy."""

import os
import signal
from pathlib import Path

import numpy as np
import pytest

import hpcqc
from helpers.support import JOBS, contents, finish, hasty, hpcqc_command, script, start, wait_until
from hpcqc.search.opening import rival_starts

# A tight gate, whose iterations depend on the seed; and one that is out of reach.
TIGHT = {"system.essential": 4, "target.duration_ns": 130}
HOPELESS = ("--set=system.essential=4", "--set=target.duration_ns=30")
COMMAND = ("optimize", JOBS / "qft8.toml", "-o", "x.h5", "--json")

# The statement runs at each iterate of each start, with `rank` that of its group's root.
RACING = """
import os, time
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.mpi.race import Entrant
from hpcqc.search.run import optimize as run
run.rival_starts, original, rank = lambda job, ranks: {starts}, Entrant.is_overtaken, Ranks().rank
def is_overtaken(entrant, steps):
    {statement}
    return original(entrant, steps)
Entrant.is_overtaken = is_overtaken
"""


def racing(starts, statement="pass"):
    return RACING.format(starts=starts, statement=statement) + hasty(0)


def test_the_start_with_the_fewest_iterations_wins_however_slow_its_ranks_are():
    for seed in range(20):
        seeds = [seed + number * 1_000_000 for number in range(3)]
        alone = [hpcqc.optimize(hpcqc.Job.load(JOBS / "qft8.toml", TIGHT | {"start.seed": one})) for one in seeds]
        if winner := int(np.argmin([one.iterations for one in alone])):
            break
    assert winner > 0
    alone[winner].save("alone.h5")
    command = (*COMMAND, f"--set=start.seed={seed}", *(f"--set={key}={value}" for key, value in TIGHT.items()))
    for is_slow in (f"rank == {winner}", f"rank != {winner}"):
        outcome = script(racing(3, f"time.sleep(0.03 * ({is_slow}))"), *command, "--overwrite", ranks=3)
        result, figures = hpcqc.Result.load("x.h5"), outcome.figures()
        assert (figures["status"], figures["ranks"], figures["iterations"]) == ("met", 3, alone[winner].iterations)
        assert result.coefficients == pytest.approx(alone[winner].coefficients, abs=1e-9)
        assert contents("x.h5").keys() == contents("alone.h5").keys()
        assert (result.request.settings.start.seed, result.job.settings.start.seed) == (seed, seeds[winner])
        assert outcome.stderr.count(f"start.seed = {seeds[winner]} took") == 1
    assert hpcqc_command(*command, "--resume").figures()["iterations"] == figures["iterations"]


def test_where_every_start_misses_the_result_is_of_the_jobs_own_seed():
    command = (*COMMAND, *HOPELESS, "--set=optimizer.max_iterations=5")
    raced = script(racing(2), *command, ranks=5).figures(3)
    assert raced["infidelity"] == pytest.approx(hpcqc_command(*command, "--overwrite").figures(3)["infidelity"])


@pytest.mark.parametrize("number", [signal.SIGUSR1, signal.SIGKILL])
def test_a_signal_to_one_rank_ends_every_start_and_the_run_resumes(number):
    waiting = racing(2, "open(f'pid{rank}', 'w').write(str(os.getpid())); time.sleep(0.1)")
    process = start("-c", waiting, *COMMAND, *HOPELESS, ranks=4)
    rival = wait_until(lambda: Path("x.h5").exists() and Path("pid2").exists() and Path("pid2").read_text())
    os.kill(int(rival), number)
    status = finish(process).status
    assert status == 75 if number == signal.SIGUSR1 else status not in (0, 3, 75)
    resumed = hpcqc_command(*COMMAND, *HOPELESS, "--resume", "--set=optimizer.max_iterations=30").figures(3)
    assert resumed["iterations"] == 30


def test_a_start_that_fails_ends_all_with_one_message():
    failing = racing(2, "if rank == 2: raise InputError('no room. Make some.')\n    time.sleep(0.1)")
    script(failing, *COMMAND, *HOPELESS, ranks=4).is_refused("no room")


def test_only_a_long_search_from_a_blind_start_has_rivals(monkeypatch):
    cavity = hpcqc.Job.load(JOBS / "cavity-qft.toml", {"system.guard": [2, 40]})
    assert rival_starts(cavity, 3) == 1 < rival_starts(cavity, 16) < rival_starts(cavity, 256)
    others = [cavity.updated({"start.amplitude_mhz": 1}), cavity.updated({"optimizer.stop_at_goal": False})]
    others += [hpcqc.Job.load(JOBS / f"{name}.toml") for name in ("qft8", "swap31", "chain-ghz")]
    assert {rival_starts(job, 256) for job in others} == {1}
    checked = hpcqc_command("check", JOBS / "cavity-qft.toml", "--set=system.guard=[2,40]", "--ranks=16").succeeds()
    assert f"by trying {rival_starts(cavity, 16)} starts at once" in checked.stdout
    monkeypatch.setenv("HPCQC_LAYOUT", "1,1,2")
    assert rival_starts(cavity, 16) == 1
