"""However the work is divided, the result is the serial one."""

import itertools
import json
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import hpcqc
from helpers.support import JOBS, distance, figures_of, hasty, hpcqc_command, qudit_job, script
from hpcqc.kernels.choice import make_sweeper
from hpcqc.kernels.windows import as_complex, as_real, make_mapper
from hpcqc.runtime.mpi.partition import part
from hpcqc.simulation.resources.layout import Layout, searching_ranks
from hpcqc.simulation.resources.replay_plan import ReplayPlan
from oracles import dense

# In one launch, each layout's figures against those of one rank alone.
COMPARE = """
import json, os, sys
from dataclasses import replace
from hpcqc.simulation.closed.dynamics import Closed
import numpy as np
import hpcqc
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.simulation.objective import DiscreteObjective
from hpcqc.simulation.linearization import Linearization
from hpcqc.search.verification.replay import replay
from hpcqc.kernels.replay.drives import HeldDrive
from hpcqc.model.pulse.splines import Pulse

def figures(job, ranks):
    objective = DiscreteObjective(job.problem, ranks)
    start = job.start()
    terms, gradient = objective.terms_and_gradient(start)
    played = replay(job.problem, start, ranks)
    drive = HeldDrive.of(Pulse(job.problem.basis, start), 3.3)
    held = job.problem.dynamics.replay(job.problem, drive, played.amplitudes, ranks)
    linearization = Linearization(DiscreteObjective(replace(job.problem, dynamics=Closed()), ranks), ranks)
    linearization.move_to(start)
    populations = np.concatenate(ranks.allgather(played.playback.populations))
    exact = terms.objective, gradient, played.misfit, held.misfit, populations, played.amplitudes
    rounded = played.guard_population, linearization.preimage(linearization.residuals(start))
    return objective.layout, exact, rounded

def gaps(first, second):
    return max(float(np.linalg.norm(np.subtract(a, b)) / np.linalg.norm(b)) for a, b in zip(first, second))

world = Ranks()
rows = []
for changes in json.loads(sys.argv[2]):
    job = hpcqc.Job.load(sys.argv[1], changes)
    os.environ["HPCQC_LAYOUT"] = ""
    _, exact, rounded = world.on_root(lambda: figures(job, Ranks.alone()))
    for asked in sys.argv[3:]:
        os.environ["HPCQC_LAYOUT"] = asked
        layout, *split = figures(job, world)
        rows.append([layout, gaps(split[0], exact), gaps(split[1], rounded)])
if world.is_root:
    print(json.dumps(rows))
"""
SHORT = {"target.duration_ns": 30, "target.gate": "qft"}
PAIR = SHORT | {"system.essential": [2, 2], "system.frequency_ghz": [5.1, 5], "system.coupling_ghz": [[0, 1, 0.01]]}
HELD = SHORT | {"instrument.rate_ghz": 2.4, "objective.smoothness": [0.3, 0.1]}
LOSSY = {"system.t1_us": 1, "system.t2_us": 0.5}
MEASURED = {"instrument.response": [[0, 0], [0.3, 1], [1.7, 0]], "pulse.shape": "samples"}
SPLIT = {"integrator.scheme": "split"}
CHAIN = {  # with fewer costates than levels, and far more residuals than coefficients
    "system.essential": [2, 2, 1],
    "system.guard": [3, 3, 3],
    "system.frequency_ghz": [5.1, 5, 4.8],
    "system.coupling_ghz": [[0, 1, 0.01], [1, 2, 0.01]],
    "target.gate": "qft",
    "target.duration_ns": 10,
    "pulse.splines": 5,
}
ROBUST = SHORT | {"robust.frequency_khz": 900}
JOB_CHANGES = [SHORT, SHORT | {"integrator.scheme": "plain"}, PAIR, PAIR | SPLIT, CHAIN, ROBUST, ROBUST | SPLIT]
FULL = {"system.essential": 2, "objective.decoherence": "full", "robust.amplitude_percent": 2}
FURTHER_CHANGES = [
    HELD | {"instrument.bandwidth_ghz": 0.6},
    HELD | MEASURED | SPLIT,
    SHORT | LOSSY,
    SHORT | LOSSY | FULL,
]


@pytest.mark.parametrize(
    ("ranks", "layouts", "changes"),
    [
        (2, ["", "1,2,1", "1,1,2", "2,1,1"], FURTHER_CHANGES + JOB_CHANGES),
        (3, ["1,3,1", "1,2,1", "3,1,1"], FURTHER_CHANGES + JOB_CHANGES),
        (7, ["", "1,7,1", "1,3,2", "3,2,1", "2,1,3"], [HELD | MEASURED | SPLIT, CHAIN, ROBUST]),
        (13, ["1,13,1", "2,3,2"], [ROBUST | SPLIT]),
    ],
)
def test_every_layout_gives_the_serial_figures(ranks, layouts, changes):
    rows = script(COMPARE, JOBS / "swap3.toml", json.dumps(changes), *layouts, ranks=ranks).figures()
    for asked, (used, _, _) in zip(layouts, rows[-len(layouts) :], strict=True):
        assert asked in ("", ",".join(map(str, used[:3])))
    assert max(exact for _, exact, _ in rows) < 1e-10
    assert max(rounded for _, _, rounded in rows) < 1e-4  # The Jacobian is in single precision.


@given(
    seed=st.integers(0, 1000),
    scheme=st.sampled_from(["plain", "interaction", "split"]),
    ladder=st.booleans(),
    steps=st.integers(5, 70),
    windows=st.integers(2, 5),
)
def test_windows_join_to_the_whole_sweep(seed, scheme, ladder, steps, windows):
    job, _ = dense.random_job(seed, 5, 3, scheme, ladder, steps)
    problem = job.problem
    start = job.start()
    whole = make_sweeper(problem, problem.initial)
    parts = [part(steps, index, windows) for index in range(windows)]
    maps = [make_mapper(problem, window).transfer_and_guard(start) for window in parts]
    states = [as_real(problem.initial)]
    for transfer, _ in maps:
        states.append(transfer @ states[-1])
    forcings = [2 * form @ x for (_, form), x in zip(maps, states, strict=False)]
    assert np.vdot(states[:-1], forcings) / 2 == pytest.approx(whole.forward(start), rel=1e-12)
    assert distance(as_complex(states[-1]), whole.states) < 1e-12
    gradient = 0
    sensitivity = as_real(problem.target.final)
    for index in reversed(range(windows)):
        sweeper = make_sweeper(problem, problem.initial, parts[index])
        sweeper.states = as_complex(states[index + 1])
        gradient += sweeper.backward(start, as_complex(sensitivity))
        sensitivity = maps[index][0].T @ sensitivity + forcings[index]
    assert distance(gradient, whole.backward(start, problem.target.final)) < 1e-11


NEWTON = """
import json, sys
import numpy as np
import hpcqc
from hpcqc.runtime.mpi import cholesky
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.mpi.stopping import Stop
from hpcqc.problem.constraints.cuts import cuts_above, find_peaks
from hpcqc.problem.constraints.damped import Damped, StepScale
from hpcqc.problem.stage import Stage
from hpcqc.search.evaluator import Evaluator

def step(job, ranks):
    basis = job.problem.basis
    start = job.start()
    scale = StepScale(np.ones(basis.splines), np.ones(basis.size // basis.splines))

    def drive(evaluator):
        evaluator.linearize(start)
        evaluator.rescale(scale.by_coefficient())
        model, origin = Damped(evaluator, 1.0), basis.by_spline(start)
        free = model.step(evaluator.residuals(start), 0 * origin)
        peaks = find_peaks(basis, job.problem.amplitude_limits, origin, 0.01)
        cuts = cuts_above(basis, None, origin, peaks, 0.01, 12)
        first = np.arange(len(cuts)) < 7
        model.cut_overlaps(np.zeros(0, int), cuts[first])
        overlaps = model.cut_overlaps(np.array([0, 2, 5]), cuts[~first])
        return free, overlaps, evaluator.peaks(origin + free, 0.01).shares.max()

    return ranks.lead(Evaluator(job, Stage(job.problem.steps, is_newton=True), ranks, Stop(np.inf)), drive)

def gap(a, b):
    return float(np.linalg.norm(a - b) / np.linalg.norm(b))

world = Ranks()
rows = []
calls = []
original = cholesky.Gram._by_scalapack
cholesky.Gram._by_scalapack = lambda *arguments: calls.append(1) or original(*arguments)
cholesky.FEWEST_RANKS = 2
for changes in json.loads(sys.argv[2]):
    job = hpcqc.Job.load(sys.argv[1], changes)
    expected = world.on_root(lambda: step(job, Ranks.alone()))
    for fewest_rows, size in ((10**6, 5), (0, 5), (0, 2)):
        cholesky.FEWEST_ROWS = fewest_rows
        calls.clear()
        with world.groups(size) as group:
            values = step(job, group)
        rows.append([max(map(gap, values, expected)), len(calls) > 0])
if world.is_root:
    print(json.dumps(rows))
"""


def test_a_newton_step_is_the_same_from_the_root_and_from_scalapack():
    pytest.importorskip("petsc4py")
    changes = [keys | {"start.amplitude_mhz": 3, "start.kind": "random"} for keys in (SHORT, CHAIN, HELD | MEASURED)]
    gaps, by_scalapack = np.array(script(NEWTON, JOBS / "swap3.toml", json.dumps(changes), ranks=5).figures()).T
    assert by_scalapack.tolist() == [0, 1, 1] * len(changes)
    assert gaps.max() < 1e-3  # The step is in single precision.


# Rank 1 is killed as it enters this method for the nth time, while the others go on into its messages.
KILLED = """
import itertools, os, signal
from hpcqc.runtime.mpi import cholesky
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.simulation.closed import windows
cholesky.FEWEST_RANKS = 2
cholesky.FEWEST_ROWS = 0
calls = itertools.count(1)
original = {0}
def fatal(*arguments):
    if next(calls) == {1} and Ranks().rank == 1:
        os.kill(os.getpid(), signal.SIGKILL)
    return original(*arguments)
{0} = fatal
"""


@pytest.mark.parametrize(("method", "call"), [("windows.WindowScan.__init__", 9), ("cholesky.Gram._by_scalapack", 3)])
def test_a_killed_rank_ends_a_search_in_windows_which_resumes_by_columns(method, call):
    pytest.importorskip("petsc4py")
    command = ("optimize", JOBS / "qft8.toml", "--set=integrator.scheme=split", "-o", "qft8.h5", "--resume", "--json")
    killed = script(KILLED.format(method, call) + hasty(0), *command, ranks=3, env={"HPCQC_LAYOUT": "1,3,1"})
    assert killed.status not in (0, 3)
    saved = hpcqc.Result.load("qft8.h5").record
    assert (saved.status, len(saved.history) > 0) == ("running", True)
    assert hpcqc_command(*command, ranks=2, env={"HPCQC_LAYOUT": "1,1,2"}).figures()["status"] == "met"
    assert hpcqc.Result.load("qft8.h5").record.history[: len(saved.history)] == saved.history


def test_a_replays_plan_plays_every_column_of_every_pass_once():
    problems = [hpcqc.Job.load(JOBS / f"{name}.toml").problem for name in ("swap31", "chain-cnot", "chain-ghz")]
    for problem, ranks in itertools.product(problems, (1, 2, 3, 7, 16, 100)):
        plan = ReplayPlan.best(problem, ranks)
        played = Counter()
        for rank in range(ranks):
            for task in plan.tasks_of(rank, plan.passes, problem.columns):
                played.update((task.pass_number, column) for column in range(task.first, task.end))
        assert played == Counter(itertools.product(range(plan.passes), range(problem.columns)))


def test_the_layout_follows_the_problem():
    large, small = (hpcqc.Job.load(JOBS / f"{name}.toml").problem for name in ("swap31", "swap3"))
    assert (searching_ranks(small, 32), searching_ranks(large, 32)) == (1, 32)
    assert Layout.best(replace(large, scheme="interaction"), 32) == Layout(1, 32, 1)
    assert Layout.best(large, 32) == Layout(1, 32, 1)
    chain = {"system.essential": [2] * 6, "system.cross_kerr_ghz": [[0, 1, 0.1]], "pulse.splines": 5}
    assert Layout.best(qudit_job(chain, gate="qft").problem, 4) == Layout(1, 1, 4)
    assert Layout.best(hpcqc.Job.load(JOBS / "robust-swap6.toml").problem, 3) == Layout(3, 1, 1)


def test_check_plans_for_any_rank_count():
    figures = hpcqc_command(
        "check", JOBS / "swap31.toml", "--set=integrator.scheme=interaction", "--ranks=32", "--json"
    ).figures()
    assert figures["layout"] == {"members": 1, "windows": 32, "columns": 1, "rows": 1}
    assert 16 < figures["gradient_gain"] < 32
    hpcqc_command("evaluate", JOBS / "swap3.toml", env={"HPCQC_LAYOUT": "2x2"}).is_refused("HPCQC_LAYOUT")


def test_check_forecasts_a_search_and_submit_warns_of_idle_ranks():
    def forecast(name, ranks):
        figures = hpcqc_command("check", JOBS / f"{name}.toml", f"--ranks={ranks}", "--json").figures()
        return figures["search_gain"], figures["useful_ranks"]

    def warning(ranks):
        options = (f"--ntasks={ranks}", "--dry-run", "--", "optimize", JOBS / "swap31.toml")
        return hpcqc_command("submit", *options).succeeds().stderr

    assert forecast("swap3", 64) == (1, 1)
    few, useful = forecast("swap31", 4)
    many, same = forecast("swap31", 1024)
    assert 2 < few < 4 < useful == same < 1024
    assert few < many < 2 * useful
    assert f"--ntasks {useful}," in warning(1024)
    assert "--ntasks" not in warning(useful)


def test_a_robust_search_meets_its_goal_under_any_layout():
    layouts = ["3,1,1", "1,5,1", "1,2,2"]
    command = ("optimize", JOBS / "robust-swap6.toml", "--set=system.essential=3")
    commands = [(*command, "-o", f"{layout}.h5") for layout in layouts]
    for layout, figures in zip(layouts, figures_of(commands, 5, layouts), strict=True):
        assert (",".join(map(str, figures["layout"].values())), figures["ranks"]) == (f"{layout},1", 5)
        alone = hpcqc_command("evaluate", f"{layout}.h5", "--json").figures()
        assert alone["worst_infidelity"] == pytest.approx(figures["worst_infidelity"], rel=1e-6)
