"""Checkpoints, signals, kills and resuming."""

import random
import shutil
import signal
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

import hpcqc
from helpers.support import (
    BUSY,
    ENDLESS,
    JOBS,
    ROOT,
    contents,
    finish,
    hasty,
    hpcqc_command,
    qudit_job,
    rank_processes,
    script,
    start,
    wait_until,
)
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.mpi.stopping import parse_time, seconds_allowed
from hpcqc.search.results.store.result_file import load_summary

RESULT = Path("swap6.h5")
OPTIMIZE = ("optimize", JOBS / "swap6.toml", *ENDLESS)
FULL_DISK = """
import resource
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.commands.cli.main import main
Ranks()
resource.setrlimit(resource.RLIMIT_FSIZE, (10_000, 10_000))
main()
"""


def names():
    return sorted(path.name for path in Path().iterdir())


@pytest.mark.parametrize(
    ("number", "ranks", "whom"),
    [
        (signal.SIGTERM, 1, "launcher"),
        (signal.SIGINT, 1, "launcher"),
        (signal.SIGUSR1, 3, "launcher"),
        (signal.SIGTERM, 3, "rank"),
    ],
)
def test_a_signal_stops_all_ranks_and_saves(number, ranks, whom):
    process = start("-c", hasty(0.3), *OPTIMIZE, "--json", ranks=ranks)
    wait_until(RESULT.exists)
    (rank_processes(process)[-1] if whom == "rank" else process).send_signal(number)
    figures = finish(process).figures(75)
    assert figures["status"] == "stopped"
    assert figures == hpcqc.Result.load(RESULT).summary()
    assert names() == [RESULT.name]


def test_ctrl_c_under_tools_run_saves_too():
    process = start(ROOT / "tools/run", *OPTIMIZE, python="bash", env={"RANKS": "2"})
    wait_until(RESULT.exists)
    process.send_signal(signal.SIGINT)
    assert "Continue with --resume" in finish(process).succeeds(75).stderr


def test_the_wall_time_stops_a_run_and_the_file_alone_resumes_it_on_other_ranks():
    np.save("gate.npy", np.eye(7)[::-1])
    hpcqc_command(*OPTIMIZE, "--set=target.file=gate.npy", "--walltime=0:0:2", ranks=2).succeeds(75)
    Path("gate.npy").unlink()
    before = hpcqc.Result.load(RESULT)
    more = f"--set=optimizer.max_iterations={before.iterations + 5}"
    assert hpcqc_command("optimize", RESULT, "--resume", more, ranks=3).status in (0, 3)
    after = hpcqc.Result.load(RESULT)
    assert after.record.history[:-5] == before.record.history
    assert (np.diff(after.history["seconds"]) > 0).all()
    assert after.objective < before.objective
    assert after.record.ranks == 3


def test_show_reads_a_running_result_and_a_second_run_is_kept_off_it():
    process = start("-c", hasty(0.3), *OPTIMIZE)
    try:
        wait_until(lambda: RESULT.exists() and load_summary(RESULT)["iterations"] > 0)
        figures = hpcqc_command("show", RESULT, "--json").figures()
        assert figures["status"] == "running"
        assert figures["infidelity"] == pytest.approx(figures["discrete_infidelity"], rel=0.1, abs=1e-5)
        assert figures["amplitude_mhz"] <= 9
        impatient = "import hpcqc.runtime.files.atomic as atomic; atomic.LOCK_PATIENCE_SECONDS = 0.5; " + hasty(2)
        script(impatient, *OPTIMIZE, "--overwrite").is_refused("another run is writing it")
    finally:
        process.terminate()
    finish(process).succeeds(75)


def test_each_kill_leaves_a_file_that_resumes_and_never_a_worse_point():
    """With checkpoints as often as can be, so that many kills land in the middle of one."""
    generator, objectives, iterations = random.Random(0), [], 0
    for kill in range(8):
        process = start("-c", hasty(0), *OPTIMIZE, "--resume", ranks=2, env=BUSY[2])
        wait_until(lambda: RESULT.exists() and load_summary(RESULT)["iterations"] > iterations)  # noqa: B023
        time.sleep(generator.uniform(0, 0.2))
        ranks = psutil.Process(process.pid).children(recursive=True)
        (process if kill % 2 else generator.choice(ranks)).kill()
        assert finish(process).status != 0
        wait_until(lambda: not any(rank.is_running() and rank.status() != "zombie" for rank in ranks))  # noqa: B023
        result = hpcqc.Result.load(RESULT)
        assert result.amplitude_mhz <= 9
        objectives.append(result.objective)
        iterations = result.iterations
    assert objectives == sorted(objectives, reverse=True)
    hpcqc_command("optimize", RESULT, "--resume", "--set=optimizer.stop_at_goal=true", ranks=3).succeeds()
    assert names() == [RESULT.name]


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_failed_write_keeps_the_previous_checkpoint_and_says_so(ranks):
    hpcqc.optimize(hpcqc.Job.load(JOBS / "swap6.toml", {"optimizer.max_iterations": 3}), RESULT)
    before = RESULT.read_bytes()
    outcome = script(FULL_DISK, "optimize", JOBS / "swap6.toml", "--resume", ranks=ranks).succeeds(2)
    assert "warning: no checkpoint was saved" in outcome.stderr
    assert "error: swap6.h5: cannot be written (File too large). The file that was there is kept" in outcome.stderr
    assert RESULT.read_bytes() == before
    assert names() == [RESULT.name]


def test_a_disk_too_full_for_the_whole_file_still_keeps_the_finished_pulse():
    script(FULL_DISK.replace("10_000", "100_000"), "optimize", JOBS / "swap6.toml").succeeds(2)
    assert hpcqc.Result.load(RESULT).infidelity <= 7.4e-6


@pytest.mark.parametrize(
    "changes",
    [{"target.duration_ns": 150}, {"system.self_kerr_ghz": 0.2}, {"pulse.max_amplitude_mhz": 8}, {"start.seed": 1}],
)
def test_a_changed_problem_is_refused_by_its_key(changes, swap3_path):
    with pytest.raises(InputError, match=next(iter(changes))):
        hpcqc.optimize(hpcqc.Job.load(JOBS / "swap3.toml", changes), shutil.copy(swap3_path, "copy.h5"), resume=True)
    assert Path("copy.h5").read_bytes() == swap3_path.read_bytes()


def test_a_changed_gate_file_is_refused_and_a_moved_one_is_not():
    np.save("first.npy", np.eye(3)[::-1])
    hpcqc.optimize(qudit_job({"target.file": "first.npy"}), RESULT)
    hpcqc.optimize(qudit_job({"target.file": shutil.copy("first.npy", "second.npy")}), RESULT, resume=True)
    np.save("first.npy", np.eye(3))
    with pytest.raises(InputError, match=r"target\.file"):
        hpcqc.optimize(qudit_job({"target.file": "first.npy"}), RESULT, resume=True)


def test_a_finished_run_is_left_alone_and_a_tighter_goal_continues_it(swap3_path):
    job = hpcqc.Job.load(JOBS / "swap3.toml")
    before = hpcqc.optimize(job, shutil.copy(swap3_path, RESULT), resume=True)
    assert RESULT.read_bytes() == swap3_path.read_bytes()
    after = hpcqc.optimize(job.updated({"target.max_infidelity": 2e-6}), RESULT, resume=True)
    assert after.infidelity <= 2e-6 < before.infidelity
    assert after.record.history[: before.iterations] == before.record.history


def test_times_are_read_as_slurm_reads_them(monkeypatch):
    texts = ["5", "5:30", "1:05:30", "2-3", "2-3:05", "0:0:1.5"]
    assert list(map(parse_time, texts)) == [300, 330, 3930, 183_600, 183_900, 1.5]
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    monkeypatch.setenv("SLURM_JOB_END_TIME", str(int(time.time()) + 1000))
    assert seconds_allowed(None) == pytest.approx(950, abs=20)
    assert seconds_allowed(5.0) == 5


def test_an_output_that_is_a_link_is_followed(swap3_path):
    Path("latest.h5").symlink_to(shutil.copy(swap3_path, RESULT))
    job = hpcqc.Job.load(JOBS / "swap3.toml", {"target.max_infidelity": 1e-5})
    assert hpcqc.optimize(job, "latest.h5", resume=True).infidelity == hpcqc.Result.load(RESULT).infidelity
    assert Path("latest.h5").is_symlink()


@pytest.mark.parametrize(
    ("command", "ranks", "statuses"),
    [("optimize", 1, {75}), ("optimize", 2, {75}), ("evaluate", 1, {-signal.SIGINT}), ("evaluate", 2, {1, 143})],
)
def test_ctrl_c_does_not_wait_for_the_first_compilation(command, ranks, statuses, tmp_path_factory):
    cache = tmp_path_factory.mktemp("cache")
    environment = {"RANKS": str(ranks), "NUMBA_CACHE_DIR": str(cache)}
    process = start(ROOT / "tools/run", command, JOBS / "swap3.toml", python="bash", env=environment)
    assert "compiling" in process.stderr.readline()
    process.send_signal(signal.SIGINT)
    outcome = finish(process)
    assert outcome.status in statuses
    assert "Traceback" not in outcome.stderr
    assert not list(cache.rglob("*.compiled"))
    assert names() == []


@pytest.mark.parametrize("command", [["show"], ["check"], ["evaluate"], ["plot", "-o", "x.png"]], ids=lambda c: c[0])
def test_ctrl_c_ends_a_command_with_nothing_to_save_in_silence(command, swap3_path):
    pressing = """
import signal, sys
from hpcqc.commands.cli.main import main
sys.addaudithook(lambda event, details: event == "import" and details[0] == "h5py" and signal.raise_signal(2))
main()
"""
    outcome = script(pressing, *command, swap3_path, cold=True)
    assert (outcome.status, outcome.stderr, outcome.stdout) == (-signal.SIGINT, "", "")


def test_a_result_saved_afterwards_is_whole_and_replaces_nothing_unasked(swap3_path):
    result = hpcqc.optimize(job := qudit_job())
    result.save(RESULT)
    result.save(RESULT)  # as another rank would
    assert hpcqc.Result.load(RESULT).summary() == result.summary()
    assert contents(RESULT).keys() == contents(swap3_path).keys()
    assert hpcqc.optimize(job, RESULT, resume=True).summary() == result.summary()
    other = hpcqc.Result.load(swap3_path)
    with pytest.raises(InputError, match="overwrite=True"):
        other.save(RESULT)
    other.save(RESULT, overwrite=True)
    assert hpcqc.Result.load(RESULT).summary() == other.summary()
    assert names() == [RESULT.name]
