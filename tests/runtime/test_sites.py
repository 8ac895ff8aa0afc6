"""Intel MPI, Cray's PALS, PBS, LSF, NFS and sites without MPI, each through a mock."""

import errno
import fcntl
import itertools
import os
import shutil
import signal
from pathlib import Path

import pytest

from helpers.stubs import path_of_only, stub
from helpers.support import JOBS, ROOT, finish, hpcqc_command, script, start, wait_until
from hpcqc.commands.cli import slurm
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.files.atomic import OutputLock, update_file
from hpcqc.runtime.mpi.launcher import launching_advice

INTEL = "Intel(R) MPI Library 2021.16 for Linux* OS"
NOTE = 'echo "$I_MPI_HYDRA_RMK $I_MPI_HYDRA_BOOTSTRAP" >scheduler; touch started'
BASICS = ("bash", "env", "dirname", "grep", "sort", "wc", "nproc", "sleep", "touch", "setsid", "setpriv")


@pytest.fixture
def intel(monkeypatch):
    """Its mpirun is a script that does not exec. The launcher behind it stops in order on USR1."""
    stub("bin/mpiexec.hydra", f"trap 'exit 75' USR1; {NOTE}; for _ in {{1..100}}; do sleep 0.05; done")
    stub("bin/mpirun", f'if [ "$1" = --version ]; then echo "{INTEL}"; else mpiexec.hydra "$@"; exit; fi')
    stub("bin/srun", "echo none pmi2 pmix")
    monkeypatch.setenv("PATH", path_of_only(*BASICS))
    monkeypatch.setattr(slurm, "library_version", lambda: INTEL)


def status_after_a_warning(*command):
    process = start(*command, python="bash")
    wait_until(Path("started").exists)
    Path("started").unlink()
    process.send_signal(signal.SIGUSR1)
    return finish(process).status


def status_after_the_earliest_warning(*command):
    """The shell gets it before its first command after the launch, as one may that a busy node keeps waiting."""
    warn = "trap - DEBUG; until [ -e started ]; do sleep 0.02; done; kill -USR1 $$"
    Path("hook").write_text(f"""unset BASH_ENV; trap '[ -z "${{!:-}}" ] || {{ {warn}; }}' DEBUG""")
    status = finish(start(*command, python="bash", env={"BASH_ENV": "./hook"})).status
    Path("started").unlink()
    return status


@pytest.mark.parametrize(
    ("variables", "told"),
    [("", ""), ("SLURM_JOB_ID", "slurm"), ("PBS_ENVIRONMENT PBS_NODEFILE", "pbs pbs"), ("LSB_JOBID", "lsf")],
)
def test_tools_launch_goes_round_intels_mpirun(intel, variables, told, monkeypatch):
    for variable in variables.split():
        monkeypatch.setenv(variable, "7")
    assert status_after_a_warning(ROOT / "tools/launch", 2, "true") == 75
    assert Path("scheduler").read_text().strip() == told


@pytest.mark.parametrize("launcher", [None, "mpirun -ppn 2"])
def test_a_job_script_goes_round_intels_mpirun(intel, launcher):
    Path("job").write_text(slurm.Submission(["optimize", "job.toml"], [], launcher, requeues=0).script(75))
    assert status_after_a_warning("job") == 75
    assert Path("scheduler").read_text().strip() == "slurm"


@pytest.mark.parametrize(
    ("library", "launcher"),
    [("", "/bin/mpiexec.hydra"), ("/lib/libpmi2.so", "(srun --mpi=pmi2"), ("/lib/libpmix.so.2", "(srun --mpi=pmix")],
)
def test_intels_mpi_goes_under_srun_only_with_a_pmi_library(intel, library, launcher, monkeypatch):
    monkeypatch.setenv("I_MPI_PMI_LIBRARY", library)
    assert f"{launcher})\n" in slurm.Submission(["doctor"], []).script(75)
    assert ("I_MPI_PMI_LIBRARY" in launching_advice(INTEL)) == (not library)


def test_intels_mpi_with_no_way_to_start_is_refused(intel):
    Path("bin/mpirun").unlink()
    with pytest.raises(InputError, match="I_MPI_PMI_LIBRARY"):
        slurm.Submission(["doctor"], []).script(75)


@pytest.mark.parametrize("others", [{}, {"PALS_LOCAL_SIZE": "2"}, {"SLURM_STEP_NUM_TASKS": "2"}])
def test_the_ranks_of_crays_pals_find_each_other(others):
    """Python sees only what PALS would set, while the library still sees its own launcher."""
    source = f"""
import os
rank = os.environ["OMPI_COMM_WORLD_RANK"]
os.environ = {{name: value for name, value in os.environ.items() if not name.startswith(("OMPI", "PMI"))}}
os.environ |= {{"PALS_RANKID": rank, **{others}}}
from hpcqc.runtime.mpi.launcher import launched_rank
from hpcqc.runtime.mpi.ranks import Ranks
ranks = Ranks().allgather(launched_rank())
if rank == "0":
    print(ranks)
"""
    assert script(source, ranks=2).figures() == [0, 1]


@pytest.mark.parametrize("others", [{"PALS_LOCAL_SIZE": "2"}, {"SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "2"}])
def test_pals_with_a_library_that_does_not_know_it_is_refused(others):
    hpcqc_command("optimize", JOBS / "swap3.toml", env={"PALS_RANKID": "0", **others}).is_refused("2 processes")


@pytest.mark.parametrize(("options", "job"), [([], "31"), (["--array=0-3"], "20_2")])
def test_a_script_requeues_its_own_job_whatever_it_inherits(options, job):
    stub("bin/scontrol", 'echo "$@"')
    stub("bin/stopping", "exit 75")
    Path("job").write_text(slurm.Submission(["campaign", "c.toml"], options, "stopping").script(75))
    variables = {"SLURM_JOB_ID": "31", "SLURM_ARRAY_JOB_ID": "20", "SLURM_ARRAY_TASK_ID": "2"}
    outcome = finish(start("job", python="bash", env={"PATH": path_of_only("bash"), **variables}))
    assert outcome.succeeds(75).stdout == f"requeue {job}\n"


@pytest.mark.parametrize("parent", [{"SLURM_JOB_ID": "7"}, {}])
def test_sbatch_gets_the_users_settings_and_nothing_of_a_parent_job(parent, monkeypatch):
    settings = {"SLURM_CONF", "SLURM_HINT", "SLURM_WAIT", "PMIX_MCA_gds", "PMI_MMAP_SYNC_WAIT_TIME"}
    of_a_job = {"SLURM_CPU_BIND", "SLURM_MEM_PER_CPU", "SLURM_RESTART_COUNT", "SRUN_CPUS_PER_TASK", "PMI_FD"}
    stub("bin/sbatch", "compgen -e >passed; echo 8")
    for name, value in {"PATH": path_of_only("bash"), **dict.fromkeys(settings | of_a_job, "1"), **parent}.items():
        monkeypatch.setenv(name, value)
    slurm.submit("", slurm.Submission(["doctor"], []))
    passed = set(Path("passed").read_text().split()) & {*settings, *of_a_job, *parent}
    assert passed == (settings if parent else settings | of_a_job)


def test_without_a_library_only_a_job_of_one_task_is_submitted(monkeypatch):
    stub("bin/sbatch", "echo 7")
    monkeypatch.setenv("PATH", path_of_only("bash"))
    monkeypatch.setenv("MPI4PY_LIBMPI", "/nonexistent")
    command = ("--", "optimize", JOBS / "swap3.toml")
    for options in (["-n4"], ["-N", "2"], ["--ntasks-per-node", "4"]):
        hpcqc_command("submit", *options, *command).is_refused("one process", "MPI4PY_LIBMPI", "cray-mpich-abi")
    assert not list(Path().glob("*.sbatch"))
    assert "one process" in hpcqc_command("submit", "-n4", "--dry-run", *command).succeeds().stderr
    for options in ([], ["-n1"], ["-n4", "--launcher=srun"]):
        assert hpcqc_command("submit", "--json", *options, *command).figures()["job_id"] == "7"


@pytest.mark.parametrize("variable", ["SLURM_JOB_ID", "PBS_JOBID", "LSB_JOBID", "PE_HOSTFILE", "NO_JOB"])
def test_the_network_stays_on_in_any_schedulers_job(variable):
    stub("bin/mpirun", '[ "$1" = --version ] && echo "mpirun (Open MPI) 4.1.4" || echo "$OMPI_MCA_btl$OMPI_MCA_pml"')
    environment = {"PATH": path_of_only("bash"), variable: "7", "OMPI_MCA_btl": "", "OMPI_MCA_pml": ""}
    outcome = finish(start(ROOT / "tools/launch", 2, "true", python="bash", env=environment)).succeeds()
    assert outcome.stdout.strip() == ("^tcp,openib,uct,ofiob1" if variable == "NO_JOB" else "")


@pytest.fixture
def clone():
    shutil.copytree(ROOT / "tools", "tools")
    stub("tools/setup", "")
    stub(".venv/bin/python", "echo alone")


@pytest.mark.parametrize(
    ("library", "command", "statuses"),
    [("HYDRA", "optimize", [75, 75]), ("HYDRA", "evaluate", [143, 3]), ("Open MPI", "optimize", [0, 0])],
)
def test_a_warning_is_passed_on_and_mpichs_exit_0_is_no_finish(library, command, statuses, clone, monkeypatch):
    """The statuses are those of tools/run and of a job's script, which warns only a command that can save."""
    body = "trap 'exit 0' TERM USR1; touch started; for _ in {1..40}; do sleep 0.05; done; exit 3"
    stub("bin/mpirun", f'[ "$1" != --version ] || {{ echo {library}; exit; }}; {body}')
    monkeypatch.setenv("PATH", path_of_only(*BASICS))
    monkeypatch.setenv("RANKS", "2")
    monkeypatch.setattr(slurm, "library_version", lambda: library)
    Path("job").write_text(slurm.Submission([command, "job.toml"], [], "mpirun", requeues=0).script(75))
    assert [status_after_the_earliest_warning(*words) for words in (["tools/run", command], ["job"])] == statuses


def test_without_mpirun_ranks_go_to_mpiexec_or_are_refused(clone):
    path = path_of_only(*BASICS)

    def run(ranks):
        return finish(start("tools/run", "doctor", python="bash", env={"PATH": path, "RANKS": ranks}))

    assert run("").succeeds().stdout == "alone\n"
    run("3").is_refused("3 ranks need mpirun or mpiexec")
    stub("bin/mpiexec", 'echo "$1 $2"')
    assert run("3").succeeds().stdout == "-n 3\n"


def stale(monkeypatch, module, name, times):
    """Make a function fail with ESTALE on its first calls."""
    real = getattr(module, name)
    calls = itertools.count()

    def call(*arguments):
        if next(calls) < times:
            raise OSError(errno.ESTALE, os.strerror(errno.ESTALE))
        return real(*arguments)

    monkeypatch.setattr(module, name, call)


@pytest.mark.parametrize(("module", "name"), [(os, "open"), (fcntl, "lockf"), (os, "fstat")])
def test_a_stale_handle_of_nfs_is_opened_anew(module, name, monkeypatch):
    stale(monkeypatch, module, name, times=2)
    lock = OutputLock(Path("x.h5"))
    assert lock.acquire()
    assert not OutputLock(Path("x.h5")).acquire()
    lock.release()
    assert not list(Path().iterdir())


def test_a_handle_that_stays_stale_is_a_message_and_no_hang(monkeypatch):
    stale(monkeypatch, fcntl, "lockf", times=1000)
    with pytest.raises(InputError, match=r"cannot be written \(Stale file handle\)"):
        update_file(Path("summary.csv"), bytes)
