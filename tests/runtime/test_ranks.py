"""Under a real mpirun."""

import sys

import h5py
import numpy as np
import pytest

from helpers.support import BUSY, JOBS, contents, distance, figures_of, finish, hpcqc_command, script, start


def test_the_interaction_scheme_and_the_start_are_the_same_on_any_rank_count():
    commands = [("evaluate", JOBS / f"{name}.toml") for name in ("swap4", "exchange-cnot")]
    for serial, *others in zip(*(figures_of(commands, ranks) for ranks in (1, 2, 6)), strict=True):
        for key in ("objective", "gradient", "infidelity", "guard_population", "amplitude_mhz"):
            assert max(distance(figures[key], serial[key]) for figures in others) < 1e-12


def test_collective_and_gathered_writes_give_the_same_file():
    if not h5py.get_config().mpi:
        pytest.skip("h5py is not built for MPI")
    spy = """
import sys, h5py
from hpcqc.commands.cli.main import main
original = h5py.File.__init__
def opening(self, *arguments, **options):
    print("driver", options.get("driver"), file=sys.stderr)
    original(self, *arguments, **options)
h5py.File.__init__ = opening
main()
"""
    for way, mpio_opens in (("collective", 5), ("gather", 0)):
        outcome = script(
            spy,
            "optimize",
            JOBS / "swap3.toml",
            "--set=target.max_guard_population=1",
            "-o",
            f"{way}.h5",
            ranks=5,
            env={"HPCQC_IO": way, "HPCQC_LAYOUT": "1,1,5"},
        )
        assert outcome.succeeds().stderr.count("mpio") == mpio_opens
    collective, gathered = contents("collective.h5"), contents("gather.h5")
    assert collective.keys() == gathered.keys()
    assert all(np.array_equal(collective[name], gathered[name]) for name in collective.keys() - {"history/seconds"})
    assert np.allclose(collective["states/populations"].sum(axis=2), 1, atol=1e-6)
    assert np.allclose(abs(collective["states/final"][:, [3, 1, 2, 0]]), np.eye(4), atol=0.02)


def test_paths_that_trouble_mpi_io(tmp_path):
    paths = [tmp_path / name for name in ("a:b.h5", "long" * 50 + ".h5", "$(x) 'y'\n%j.h5")]
    figures_of([("optimize", JOBS / "swap6.toml", "-o", path) for path in paths], 2, ["1,1,2"] * len(paths))
    assert set(tmp_path.iterdir()) == set(paths)


def test_the_api_works_on_any_communicator_and_every_rank_gets_the_result():
    source = """
import json, sys, hpcqc
from mpi4py import MPI
world = MPI.COMM_WORLD
comm = world.Split(world.rank // 2)
result = hpcqc.optimize(hpcqc.Job.load(sys.argv[1], {"start.seed": world.rank // 2, "pulse.splines": 10}), comm=comm)
study = hpcqc.hessian(result, comm=comm)
rows = world.gather([result.infidelity, result.record.ranks, float(study.matrix[0, 0])])
if rows:
    print(json.dumps(rows))
"""
    first, second, third = script(source, JOBS / "state-transfer.toml", ranks=3).figures()
    assert first == second != third
    assert (first[1], third[1]) == (2, 1)


FAULTS = {
    "in a sweep": "hpcqc.kernels.verlet.sweeper.Sweeper.backward",
    "in the replay": "hpcqc.kernels.replay.runge_kutta.Integrator.run",
    "in IPOPT's callback": "hpcqc.search.descents.scaling.Scaling.dual_infeasibility",
    "in a Jacobian": "hpcqc.kernels.jacobian.jacobian.Jacobian.fill",
    "before any work": "hpcqc.search.run.optimize.claimed",
}
INJECT = """
import pkgutil, sys
from hpcqc.runtime.mpi.launcher import launched_rank
from hpcqc.commands.cli.main import main
sys.modules[main.__module__]._GATHERING_SECONDS = 0.3  # for which the failing rank waits for the others
where, rank, after = sys.argv.pop(1), int(sys.argv.pop(1)), [int(sys.argv.pop(1))]
owner, _, name = where.rpartition(".")
original = getattr(pkgutil.resolve_name(owner), name)
def faulty(*arguments):
    after[0] -= 1
    if after[0] < 0 and launched_rank() == rank:
        raise ZeroDivisionError("injected")
    return original(*arguments)
setattr(pkgutil.resolve_name(owner), name, faulty)
main()
"""


@pytest.mark.parametrize(
    ("fault", "ranks", "rank", "after"),
    [
        ("in a sweep", 1, 0, 3),
        ("in a sweep", 3, 0, 3),
        ("in a sweep", 3, 2, 3),
        ("in the replay", 3, 1, 0),
        ("in IPOPT's callback", 1, 0, 3),
        ("in IPOPT's callback", 3, 0, 3),
        ("in a Jacobian", 3, 1, 1),
        ("before any work", 3, 1, 0),
    ],
)
def test_an_exception_on_one_rank_ends_all_with_exit_1(fault, ranks, rank, after):
    pytest.importorskip("cyipopt")
    outcome = script(
        INJECT, FAULTS[fault], rank, after, "optimize", JOBS / "swap4.toml", ranks=ranks, env=BUSY[ranks]
    ).succeeds(1)
    assert "ZeroDivisionError: injected" in outcome.stderr


def test_an_exception_ends_the_ranks_that_sleep_too():
    outcome = script(INJECT, FAULTS["in a Jacobian"], 0, 1, "optimize", JOBS / "swap3.toml", ranks=3).succeeds(1)
    assert "ZeroDivisionError: injected" in outcome.stderr


def test_an_exception_in_a_users_script_ends_all_ranks():
    source = """
import sys, hpcqc
from hpcqc.runtime.mpi.launcher import launched_rank
job = hpcqc.Job.load(sys.argv[1])
objective = hpcqc.Objective(job)
assert launched_rank() != 1
objective.value(job.start())
"""
    assert "AssertionError" in script(source, JOBS / "swap3.toml", ranks=3).succeeds(1).stderr


@pytest.mark.parametrize("variable", ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"])
def test_a_launcher_that_does_not_match_is_refused(variable):
    hpcqc_command("optimize", JOBS / "swap3.toml", env={variable: "3"}).is_refused(variable, "mpirun")


@pytest.mark.parametrize("late", [0, 2])
def test_processes_of_another_launcher_give_one_message_whichever_is_late(late, tmp_path):
    """Without the library that it belongs to, any mpirun is a stranger's."""
    run = f'[ "${{OMPI_COMM_WORLD_RANK:-$PMI_RANK}}" != {late} ] || sleep 3; exec "$@"'
    command = ("-c", run, "-", sys.executable, "-m", "hpcqc", "optimize", JOBS / "swap3.toml")
    finish(start(*command, ranks=3, python="bash", env={"MPI4PY_LIBMPI": "/nonexistent"})).is_refused("3 processes")
    assert not list(tmp_path.iterdir())


def test_a_batch_scripts_task_count_is_no_launcher():
    hpcqc_command("check", JOBS / "swap3.toml", env={"SLURM_NTASKS": "8"}).succeeds()


OVER_TWO_GIBIBYTES = """
import numpy as np
from hpcqc.runtime.mpi.ranks import Ranks
def made():
    values = np.zeros(2**31 + 8, np.uint8)  # Its pages take no memory until they are written.
    values[-1] = 7
    return values
world = Ranks()
last = [int(world.on_root(made)[-1])]
last += [int(world.exchange([[7], made()] if world.is_root else [None, None])[0][-1])]
last = world.allgather(last)
if world.is_root:
    print(last)
"""


def test_a_value_of_over_two_gibibytes_reaches_every_rank():
    assert script(OVER_TWO_GIBIBYTES, ranks=2).figures() == [[7, 7], [7, 7]]


def test_what_is_too_large_for_a_plain_pickle_on_one_rank_goes_the_other_way_on_all():
    source = """
from hpcqc.runtime.mpi import collectives
from hpcqc.runtime.mpi.ranks import Ranks
collectives._PLAIN_PICKLE_BYTES = 1000
world = Ranks()
class Server:
    def sizes(self, data):
        return [len(value) for value in world.allgather(data * world.rank)]
sizes = world.lead(Server(), lambda led: [led.sizes(bytes(count)) for count in (5, 5000, 5)])
if world.is_root:
    print(sizes)
"""
    assert script(source, ranks=2).figures() == [[0, 5], [0, 5000], [0, 5]]
