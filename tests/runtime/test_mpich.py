"""With Debian's MPICH, on one node and under a real Slurm."""

import os
import signal
from pathlib import Path

import psutil
import pytest

import hpcqc
from helpers.support import BUSY, ENDLESS, JOBS, ROOT, distance, finish, hpcqc_command, start, wait_until

ON_SLURM = pytest.mark.xdist_group("slurm")
RESULT = Path("swap6.h5")
# This environment's IPOPT may be linked to Open MPI.
OPTIMIZE = ("optimize", JOBS / "swap6.toml", *ENDLESS, "--set=optimizer.method=lbfgsb")


def logs():
    return "".join(path.read_text() for path in Path().glob("hpcqc-*.out"))


def ranks_here():
    return [
        process
        for process in psutil.process_iter(["cwd", "environ"])
        if process.info["cwd"] == str(Path.cwd()) and "PMI_RANK" in (process.info["environ"] or {})
    ]


def test_tools_run_saves_on_ctrl_c_and_the_file_resumes(mpich):
    environment = mpich | BUSY[2] | {"RANKS": "2"}
    process = start(ROOT / "tools/run", *OPTIMIZE, python="bash", env=environment)
    wait_until(RESULT.exists)
    assert len(ranks_here()) == 2
    process.send_signal(signal.SIGINT)
    assert "Continue with --resume" in finish(process).succeeds(75).stderr
    more = f"--set=optimizer.max_iterations={hpcqc.Result.load(RESULT).iterations + 2}"
    resumed = hpcqc_command("optimize", RESULT, "--resume", more, "--json", ranks=2, env=environment).figures(3)
    assert (resumed["ranks"], resumed["status"]) == (2, "missed")


def test_a_gradient_on_two_ranks_is_that_of_one(mpich):
    job = hpcqc.Job.load(JOBS / "swap3.toml")
    figures = hpcqc_command("evaluate", JOBS / "swap3.toml", "--json", ranks=2, env=mpich | BUSY[2]).figures()
    assert distance(figures["gradient"], hpcqc.Objective(job).value_and_gradient(job.start())[1]) < 1e-12


def test_open_mpis_launcher_is_refused_with_mpichs_remedy(mpich):
    outcome = hpcqc_command("doctor", ranks=2, env=mpich | {"PATH": os.environ["PATH"]})
    outcome.is_refused("but MPICH Version: ", "srun --mpi=pmi2")


@ON_SLURM
def test_a_job_saves_on_slurms_warning_and_ends_when_a_rank_is_lost(cluster, mpich, tmp_path_factory):
    """Debian's MPICH has the device ch4. As ch3 does, these ranks take USR1 for something else."""
    site = tmp_path_factory.mktemp("ch3")
    (site / "sitecustomize.py").write_text("import signal; signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGUSR1])")
    environment = mpich | BUSY[2] | {"SLURM_WAIT": "3", "PYTHONPATH": f"{site}:{ROOT}"}
    job = hpcqc_command("submit", "--json", "-n2", "--", *OPTIMIZE, env=environment).figures()["job_id"]
    assert "launcher=(srun --mpi=pmi2)" in Path("hpcqc-optimize-1.sbatch").read_text()
    wait_until(RESULT.exists)
    cluster.run("scancel", "--batch", "--signal=USR1", job)
    wait_until(lambda: "requeueing, 1 of" in logs())
    stopped = hpcqc.Result.load(RESULT)
    assert (stopped.status, stopped.record.ranks) == ("stopped", 2)

    saved = RESULT.stat().st_mtime_ns
    wait_until(lambda: RESULT.stat().st_mtime_ns != saved)
    ranks_here()[-1].kill()
    assert cluster.states_at_the_end(job) == ["FAILED"], logs()
    assert hpcqc.Result.load(RESULT).evaluations >= stopped.evaluations


@ON_SLURM
def test_its_own_launcher_passes_on_the_warning_in_a_job(cluster, mpich):
    arguments = ("submit", "--json", "-n2", "--launcher=mpirun", "--max-requeues=0", "--", *OPTIMIZE)
    job = hpcqc_command(*arguments, env=mpich).figures()["job_id"]
    wait_until(RESULT.exists)
    cluster.run("scancel", "--batch", "--signal=USR1", job)
    assert cluster.states_at_the_end(job) == ["FAILED"], logs()
    assert "ExitCode=75:0" in cluster.run("scontrol", "show", "job", job)
    stopped = hpcqc.Result.load(RESULT)
    assert (stopped.status, stopped.record.ranks) == ("stopped", 2)
