"""On a real one-node Slurm, which these tests start."""

import json
import shlex
import shutil
import sys
from pathlib import Path

import h5py
import pytest

import hpcqc
from helpers.support import ENDLESS, JOBS, ROOT, finish, hpcqc_command, start, wait_until
from hpcqc.search.results.store.result_file import load_summary
from hpcqc.studies.campaign.folder import Folder
from studies.test_campaign import sized

pytestmark = pytest.mark.xdist_group("slurm")
HOSTILE = "a b'c\"d $(touch x) `touch x`\n#SBATCH --hold\n%j=1"


def submit(*arguments):
    return hpcqc_command("submit", "--json", *arguments).figures()["job_id"]


def under_srun(options, *arguments):
    return finish(start(*options, sys.executable, *arguments, python="srun"))


def logs():
    return "".join(path.read_text() for path in Path().glob("hpcqc-*.out"))


@pytest.mark.parametrize("launcher", [[], ["--launcher", f"{ROOT}/tools/launch 3"]], ids=["chosen", "mpirun"])
def test_a_multi_rank_optimisation_with_hostile_names(cluster, launcher, tmp_path, monkeypatch):
    folder = tmp_path / "a b $(touch x) %j"
    folder.mkdir()
    monkeypatch.chdir(folder)
    shutil.copy(JOBS / "swap3.toml", f"{HOSTILE}.toml")
    comment = 'say "$(touch x)" # \\ \'y'
    job = submit(
        "-n", 3, "--time=10", "-p", "debug", "--comment", comment, *launcher, "--", "optimize", f"{HOSTILE}.toml"
    )
    assert cluster.states_at_the_end(job) == ["COMPLETED"], logs()
    assert f"Comment={comment}" in cluster.run("scontrol", "show", "job", job)
    result = hpcqc.Result.load(f"{HOSTILE}.h5")
    assert (result.status, result.record.ranks) == ("met", 3)
    assert "saved in" in logs()
    assert len(list(tmp_path.rglob("*"))) == 5  # The folder, the job, the script, the log and the result.


def test_a_sharded_campaign_as_an_array(cluster):
    job = submit("--ntasks=2", "--array=1-3", "--", "campaign", sized(4, 2, 3), "-o", "out")
    assert cluster.states_at_the_end(job) == ["COMPLETED"] * 3, logs()
    assert [row["status"] for row in Folder(Path("out")).rows()] == ["met"] * 8
    assert Path("out/summary.csv").read_text().count(",met,") == 8


def test_signal_requeue_and_resume_to_the_goal(cluster):
    """The first run does not stop at the goal, so the signal cannot come too late."""
    endless = {"optimizer.stop_at_goal": False, "optimizer.tolerance": 1e-14, "optimizer.max_iterations": 10**6}
    Path("swap6.toml").write_text(text := hpcqc.Job.load(JOBS / "swap6.toml", endless).request_toml())
    job = submit("-n", 2, "--time=10", "--", "optimize", "swap6.toml")
    wait_until(Path("swap6.h5").exists)
    Path("swap6.toml").write_text(text.replace("stop_at_goal = false", "stop_at_goal = true"))
    cluster.run("scancel", "--batch", "--signal=USR1", job)
    wait_until(lambda: "requeueing, 1 of" in logs())
    stopped = load_summary(Path("swap6.h5"))
    assert stopped["status"] == "stopped"
    assert cluster.states_at_the_end(job) == ["COMPLETED"], logs()
    assert "Restarts=1" in cluster.run("scontrol", "show", "job", job)
    result = hpcqc.Result.load("swap6.h5")
    assert result.status == "met"
    assert result.evaluations > stopped["evaluations"]


def test_a_job_submitted_from_an_array_tasks_step_takes_nothing_from_it(cluster):
    """The step's memory key excludes the new job's, and its three tasks are not the new job's."""
    inner = ["-m", "hpcqc", "submit", "--json", "--mem=900", "--", "optimize", str(JOBS / "swap3.toml")]
    step = shlex.join(["srun", "-n3", "--mpi=pmix", "--output=child.json", sys.executable, *inner])
    parent = cluster.run("sbatch", "--parsable", "-n3", "--array=4", "--mem-per-cpu=400", "--wrap", step)
    assert cluster.states_at_the_end(parent) == ["COMPLETED"], Path(f"slurm-{parent}_4.out").read_text()
    child = json.loads(Path("child.json").read_text())["job_id"]
    assert cluster.states_at_the_end(child) == ["COMPLETED"], logs()
    with h5py.File("swap3.h5") as file:
        provenance = dict(file["provenance"].attrs)
    assert (provenance["slurm_job_id"], provenance["ranks"]) == (child, 1)
    assert "slurm_array_job_id" not in provenance


def test_a_cancelled_job_saves_and_is_not_requeued(cluster):
    job = submit("-n", 2, "--", "optimize", JOBS / "swap6.toml", *ENDLESS)
    wait_until(Path("swap6.h5").exists)
    cluster.run("scancel", job)
    assert cluster.states_at_the_end(job) == ["CANCELLED"]
    assert "requeueing" not in logs()
    assert hpcqc.Result.load("swap6.h5").status in ("running", "stopped")


def test_requeueing_is_bounded_and_outlasts_kill_on_bad_exit(cluster):
    """This Slurm has KillOnBadExit=1, and the second task is slow to leave."""
    late = """srun --mpi=pmix bash -c '"$@"; status=$?; sleep "$SLURM_PROCID"; exit $status' -"""
    options = ("-n2", "--max-requeues=1", "--launcher", late)
    job = submit(*options, "--", "optimize", JOBS / "swap6.toml", "--walltime=0:0:0")
    assert cluster.states_at_the_end(job) == ["FAILED"]
    assert "Restarts=1" in cluster.run("scontrol", "show", "job", job)
    assert logs().count("stopped, and saved") == 2


def test_the_wall_time_defaults_to_the_jobs_own(cluster):
    source = "from hpcqc.runtime.mpi.stopping import seconds_allowed; print(seconds_allowed(None))"
    outcome = under_srun(["--time=10"], "-c", source)
    assert 500 < json.loads(outcome.stdout) <= 570


@pytest.mark.parametrize("memory", ["--mem=1200", "--mem-per-cpu=400"])
def test_a_task_counts_on_its_share_of_the_jobs_memory(cluster, memory):
    source = "from hpcqc.runtime.memory import available_memory; print(f'{available_memory() >> 20} ')"
    step = shlex.join(["srun", sys.executable, "-c", source])
    job = cluster.run("sbatch", "--parsable", "-n3", memory, "--output=hpcqc-1.out", "--wrap", step)
    assert cluster.states_at_the_end(job) == ["COMPLETED"], logs()
    assert [350 < int(share) < 400 for share in logs().split()] == [True] * 3


@pytest.mark.parametrize("plugin", ["none", "pmi2"])
def test_an_srun_that_does_not_match_the_library_is_refused(cluster, plugin):
    # With -K0 no task ends the others, so none need wait for the first to speak.
    source = "import hpcqc.commands.cli.main as cli; cli._GATHERING_SECONDS = 0; cli.main()"
    outcome = under_srun(["-n3", f"--mpi={plugin}", "--quiet", "-K0"], "-c", source, "optimize", JOBS / "swap3.toml")
    assert outcome.status == 2, outcome.stderr
    assert outcome.stderr.count("srun --mpi=pmix") == 1


def test_the_options_given_beat_the_environments(cluster):
    environment = {"SBATCH_PARTITION": "nowhere", "SBATCH_TIMELIMIT": "7", "SBATCH_ACCOUNT": "theirs"}
    arguments = ("submit", "--json", "-p", "debug", "--time=9", "-A", "mine", "--hold", "--", "doctor")
    job = hpcqc_command(*arguments, env=environment | {"SBATCH_ARRAY_INX": "0-3"}).figures()["job_id"]
    shown = cluster.run("scontrol", "show", "job", job).split()
    cluster.run("scancel", job)
    assert {"Partition=debug", "TimeLimit=00:09:00", "Account=mine"} <= set(shown)
    assert not any(word.startswith("ArrayJobId") for word in shown)


@pytest.mark.parametrize("time", [["--time=-1"], ["-t", "-1"]])
def test_a_test_submission_without_a_time_limit(cluster, time):
    outcome = hpcqc_command("submit", "--test-only", *time, "--", "doctor").succeeds()
    assert outcome.stdout.startswith("Nothing was submitted")
    assert "to start at" in outcome.stdout


@pytest.mark.parametrize("plugin", ["none", "pmix"])
def test_a_command_typed_in_an_interactive_step_runs_alone(cluster, plugin):
    typed = f"{sys.executable} -m hpcqc check {JOBS}/swap3.toml --json >checked.json; true"
    step = ["srun", "-n2", f"--mpi={plugin}", "--pty", "bash", "-c", f'[ "$SLURM_PROCID" != 0 ] || {{ {typed}; }}']
    terminal = "import os, pty, sys; sys.exit(os.waitstatus_to_exitcode(pty.spawn(sys.argv[1:])))"
    finish(start("-c", terminal, *step, cold=True)).succeeds()
    assert json.loads(Path("checked.json").read_text())["ranks"] == 1


def test_what_slurm_refuses_is_a_message(cluster):
    hpcqc_command("submit", "-p", "nowhere", "--", "optimize", JOBS / "swap3.toml").is_refused("partition")


def test_a_dry_run_prints_a_script_and_writes_nothing(tmp_path):
    options = ("-N2", "--account", "lab", "--mem=4G", "-C", "avx512", "--exclusive", "-qnormal", "--dry-run")
    text = hpcqc_command("submit", *options, "--", "optimize", HOSTILE).succeeds().stdout
    directives = [line.removeprefix("#SBATCH ") for line in text.splitlines() if line.startswith("#SBATCH")]
    assert directives[-6:] == ["--nodes=2", "--account=lab", "--mem=4G", "-C avx512", "--exclusive", "-qnormal"]
    assert "--signal=B:USR1@60" in directives
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("arguments", "word"),
    [
        (["--partition", "a\ntouch x", "--dry-run", "--", "optimize", "job.toml"], "line break"),
        (["--array=0-3", "--dry-run", "--", "optimize", "job.toml"], "same work"),
        (["--array=1,5", "--dry-run", "--", "campaign", "c.toml", "-o", "out"], "plain range"),
        (["--", "optimise", "job.toml"], "unknown"),
        (["--", "optimize", "job.toml"], "no such file"),
        (["--", "optimize", JOBS / "swap3.toml", "-o", "nowhere/swap3.h5"], "folder does not exist"),
    ],
)
def test_a_bad_submission_is_refused(arguments, word):
    hpcqc_command("submit", *arguments).is_refused(word)
