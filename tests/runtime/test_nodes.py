"""On two hosts, on processors of two vector widths, and with the file systems and libraries of real clusters."""

import errno
import fcntl
import json
import logging
import os
import shutil
import sys
from pathlib import Path

import psutil
import pytest

import hpcqc
from helpers import warm
from helpers.support import (
    BUSY,
    ENDLESS,
    IN_ONE_LAUNCH,
    JOBS,
    ROOT,
    distance,
    finish,
    hpcqc_command,
    qudit_job,
    script,
    start,
    wait_until,
)
from hpcqc.runtime.compiled.jit import cpu_features
from hpcqc.runtime.files.atomic import OutputLock

PYTHON = (sys.executable, "-m", "hpcqc")
OF_A_QUBIT = ("--set=system.essential=2", "--set=target.final_state=1", "--set=target.duration_ns=40")
COMMANDS = [
    ("optimize", JOBS / "qft8.toml", "-o", "x.h5", "--set=pulse.splines=16", "--set=target.max_infidelity=0.02"),
    ("hessian", "x.h5"),
    ("campaign", "sweep.toml", "-o", "out"),
    ("campaign", "one.toml", "-o", "one"),  # Here the vector width decides whether the ranks work together.
    ("shortest", JOBS / "state-transfer.toml", *OF_A_QUBIT, "--set=optimizer.max_iterations=8"),
]


@pytest.fixture
def two_hosts():
    if os.geteuid() != 0 or shutil.which("ip") is None:
        pytest.skip("two hosts need root and iproute2")
    return lambda *arguments, program=PYTHON: start(
        ROOT / "tests/helpers/two-hosts", "-n", 2, "-x", "HPCQC_LAYOUT=1,2,1", *program, *arguments, python="bash"
    )


@pytest.fixture
def campaigns():
    Path("sweep.toml").write_text(f'job = "{JOBS}/swap3.toml"\ngrid.start.seed = [0, 1, 2, 3]')
    Path("one.toml").write_text(f'job = "{JOBS}/qft8.toml"')


def statuses(figures):
    return {case["status"] for summary in figures for case in summary.get("cases", [summary])}


def test_every_long_command_finishes_on_two_hosts(two_hosts, campaigns):
    runs = json.dumps([(command, "1,2,1") for command in COMMANDS], default=str)
    outcome = finish(two_hosts(runs, program=(sys.executable, "-c", IN_ONE_LAUNCH))).succeeds()
    figures = [json.loads(line) for line in outcome.stdout.splitlines()]
    assert statuses(figures) <= {"met", "done"}
    assert (len(figures), figures[0]["ranks"]) == (len(COMMANDS), 2)


def test_the_loss_of_one_host_ends_the_run_and_it_resumes(two_hosts):
    process = two_hosts("optimize", JOBS / "swap6.toml", *ENDLESS)
    wait_until(Path("swap6.h5").exists)
    ranks_here = [rank for rank in psutil.process_iter(["cwd", "environ"]) if rank.info["cwd"] == str(Path.cwd())]
    (second,) = (rank for rank in ranks_here if (rank.info["environ"] or {}).get("OMPI_COMM_WORLD_RANK") == "1")
    second.kill()
    assert finish(process).status != 0
    resumed = two_hosts("optimize", "swap6.h5", "--resume", "--set=optimizer.stop_at_goal=true", "--json")
    assert finish(resumed).figures()["status"] == "met"


def test_every_long_command_finishes_with_mixed_vector_widths(tmp_path, campaigns):
    """Of eight ranks, the seven with narrower vectors have no kernels yet, and compile them once."""
    dropped = ("avx512", "evex") if "avx512f" in cpu_features() else ("avx", "fma", "f16c", "sve")
    narrower = ",".join(f"{'-' if any(word in name for word in dropped) else '+'}{name}" for name in cpu_features())
    variables = {"NUMBA_CPU_FEATURES": narrower, "NUMBA_CACHE_DIR": f"{tmp_path}/cache"}
    usual = (*warm.python(1), "-m", "hpcqc")
    other = ("env", *map("=".join, variables.items()), *warm.python(1, **variables), "-m", "hpcqc")

    def launch(*arguments, narrow=2, env=None):
        rest = (":", "-n", narrow, *other, *arguments)
        return start(ROOT / "tools/launch", 1, *usual, *arguments, *rest, python="bash", env=env)

    job = hpcqc.Job.load(JOBS / "swap15.toml")
    first = finish(launch("evaluate", JOBS / "swap15.toml", "--json", narrow=7, env=BUSY[8]))
    assert first.stderr.count("compiling") == 1
    assert distance(first.figures()["gradient"], hpcqc.Objective(job).value_and_gradient(job.start())[1]) < 1e-12
    cached = sorted((tmp_path / "cache").rglob("*"))
    outcomes = [finish(launch(*command, "--json")) for command in COMMANDS]
    assert statuses(outcome.figures() for outcome in outcomes) <= {"met", "done"}
    assert not any("compiling" in outcome.stderr for outcome in outcomes)
    assert sorted((tmp_path / "cache").rglob("*")) == cached
    assert "16" not in finish(start(*other[1:], "doctor", "--json", python="env")).figures()["vector_width"]


def test_a_lock_holds_where_flock_is_local_to_a_node():
    source = """
import fcntl, pathlib
from hpcqc.runtime.files.atomic import OutputLock
fcntl.flock = lambda *_: None
print(int(OutputLock(pathlib.Path("x.h5")).acquire()))
"""
    lock = OutputLock(Path("x.h5"))
    assert lock.acquire()
    assert not OutputLock(Path("x.h5")).acquire()
    assert script(source).figures() == 0
    lock.release()
    assert script(source).figures() == 1


@pytest.mark.parametrize("number", [524, errno.ENOSYS, errno.ENOLCK])
def test_without_locks_a_run_goes_on_and_leaves_others_drafts_alone(number, monkeypatch, caplog, tmp_path):
    def refuse(*arguments):
        raise OSError(number, os.strerror(number))

    monkeypatch.setattr(fcntl, "lockf", refuse)
    for name in (".x.h5.lock", ".x.h5.theirs.partial"):
        Path(name).touch()
    with caplog.at_level(logging.WARNING):
        assert hpcqc.optimize(qudit_job(), tmp_path / "x.h5").status == "met"
    assert "has no locks" in caplog.text
    assert Path(".x.h5.theirs.partial").exists()


@pytest.mark.parametrize(
    "variables", [{"PMI_ID": "0", "MPI_LOCALNRANKS": "2"}, {"PMI_ID": "1", "MPI_LOCALNRANKS": "1"}]
)
def test_mpichs_launcher_is_refused_when_it_gives_a_port(variables):
    source = (
        "import hpcqc.commands.cli.main as cli; cli._GATHERING_SECONDS = 0; cli.main()"  # There is nobody to wait for.
    )
    outcome = script(source, "optimize", JOBS / "swap3.toml", env={"PMI_PORT": "localhost:1", **variables})
    assert outcome.status == 2
    assert ("2 processes" in outcome.stderr) == (variables["PMI_ID"] == "0")
    assert not list(Path().iterdir())


def test_a_stray_option_file_changes_nothing():
    pytest.importorskip("cyipopt")
    arguments = ("optimize", JOBS / "swap3.toml", "--json", "--overwrite", "--set=optimizer.method=ipopt")
    before = hpcqc_command(*arguments).figures()
    Path("ipopt.opt").write_text("print_level 5\nmax_iter 2\n")
    assert hpcqc_command(*arguments).figures()["objective"] == before["objective"]


def test_a_mistyped_option_of_tao_is_refused():
    pytest.importorskip("petsc4py")
    settings = ("--set=optimizer.method=tao", "--set=optimizer.options.tao_max_its=3")
    hpcqc_command("optimize", JOBS / "swap3.toml", *settings).is_refused("tao_max_its", "no such option")


def test_an_ipopt_that_would_wait_for_the_world_is_not_called():
    pytest.importorskip("cyipopt")
    source = """
import types, psutil
import hpcqc.search.optimizers.ipopt as ipopt
from hpcqc.commands.cli.main import main
psutil.Process.memory_maps = lambda self: [types.SimpleNamespace(path="/lib/libdmumps-5.6.so")]
ipopt._keep_to_this_rank = lambda solver: False
main()
"""
    arguments = ("optimize", JOBS / "swap4.toml", "--json", "--overwrite")
    outcome = script(source, *arguments, ranks=2)
    assert (outcome.figures()["optimizer"], "parallel MUMPS" in outcome.stderr) == ("lbfgsb", True)
    script(source, *arguments, "--set=optimizer.method=ipopt", ranks=2).is_refused("parallel MUMPS")
