"""Density matrices in time windows and in submatrices give what one rank does, with less memory on each."""

import itertools
import json
import os
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
import pytest

import hpcqc
from helpers.support import JOBS, calling, distance, finish, hasty, hpcqc_command, script, start, wait_until
from hpcqc.kernels.density import checkpoints, sweeper
from hpcqc.kernels.density.meeting import PAIRING_SWEEPS, sweeps_in_windows, windows_of
from hpcqc.kernels.density.submatrices import Submatrices, most_parts, partition_matrix
from hpcqc.problem import grid
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.search.results.store.result_file import load_summary
from hpcqc.search.verification.replay import replay
from hpcqc.simulation.objective import DiscreteObjective
from hpcqc.simulation.open.lindblad import swept_largest
from hpcqc.simulation.resources.layout import Layout

RESET = {
    "system.essential": [2, 1],
    "system.guard": [1, 5],
    "system.frequency_ghz": [5.2, 5.25],
    "system.self_kerr_ghz": [0.1, 0],
    "system.cross_kerr_ghz": [[0, 1, 0.005]],
    "system.t1_us": [0.3, 0.02],
    "system.t2_us": [0.2, 0.03],
    "system.more_levels": False,
    "target.initial_state": "any",
    "target.final_state": 0,
    "target.duration_ns": 3,
    "pulse.max_amplitude_mhz": 40,
    "pulse.splines": 5,
    "objective.decoherence": "full",
    "integrator.steps": 13,
    "start.amplitude_mhz": 20,
}
GATE = {key: value for key, value in RESET.items() if not key.endswith("_state")} | {
    "system.guard": [2, 3],
    "system.coupling_ghz": [[0, 1, 0.01]],
    "target.gate": "x",
    "target.on": [0],
    "target.max_infidelity": 0.5,
    "robust.amplitude_percent": 3,
    "instrument.rate_ghz": 2,
}
# By the number of ranks, where "" leaves the choice to the package.
LAYOUTS = {
    2: ["1,2,1", "1,1,1,2"],
    3: ["1,3,1", "1,1,1,3", "1,1,1,2"],
    7: ["", "1,7,1", "1,1,1,7", "1,3,1,2"],
}
WITH_MEMBERS_AND_COLUMNS = {7: ["3,2,1", "1,2,3", "3,1,1,2", "1,1,3,2"]}
REPLAYED = {"reset": "1,1,2,3", "matrices": "1,1,1,3"}


def matrices_job():
    """Its jumps are complex and join any levels, and its guard term has entries off the diagonal."""
    generator = np.random.default_rng(0)
    levels = 13
    parts = generator.normal(size=(2, 5, levels, levels)) * (generator.random((5, levels, levels)) < 0.15)
    drift, lowering, *collapse = parts[0] + 1j * parts[1]
    matrices = {
        "drift": 0.1 * (drift + drift.conj().T) + np.diag(generator.normal(size=levels)),
        "symmetric": [lowering.real + lowering.real.T],
        "antisymmetric": [lowering.real - lowering.real.T],
        "collapse": 0.1 * np.array(collapse),
        "essential": [0, 1],
    }
    forbidden = np.r_[0, 0, np.exp(1j * np.arange(levels - 2))] / np.sqrt(levels - 2)
    keys = {key: value for key, value in RESET.items() if not key.startswith("system")}
    return hpcqc.Job.from_dict(
        keys | {"system.matrices": matrices, "target.initial_state": 1, "objective.forbidden": [forbidden]}
    )


def jobs():
    return {"reset": hpcqc.Job.from_dict(RESET), "gate": hpcqc.Job.from_dict(GATE), "matrices": matrices_job()}


def swept(job, ranks):
    """Return the layout in use, and the figures of the sweeps with and without a gradient."""
    objective = DiscreteObjective(job.problem, ranks)
    coefficients = job.start()
    without_gradient = objective.terms(coefficients)
    with_gradient, gradient = objective.terms_and_gradient(coefficients)
    figures = [gradient, swept_largest(replace(job.problem, members=()), coefficients, ranks)]
    for terms in (without_gradient, with_gradient):
        figures += [terms.by_member, terms.guard_penalty]
    return objective.layout, figures


def played(job, ranks):
    """Return the replay's figures, with the final matrices and the populations of all ranks."""
    result = replay(job.problem, job.start(), ranks)
    final = np.concatenate(ranks.allgather(result.playback.final))
    populations = np.concatenate(ranks.allgather(result.playback.populations))
    return [result.infidelity, result.largest, result.guard_population, final, populations]


def peak_bytes(ranks):
    job = hpcqc.Job.from_dict(RESET | {"system.guard": [2, 63], "integrator.steps": 5, "target.duration_ns": 0.1})
    problem = job.problem
    coefficients = job.start()
    tracemalloc.start()
    DiscreteObjective(problem, ranks).terms_and_gradient(coefficients)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return max(ranks.allgather(peak))


def compare():
    """On seven ranks, print each layout's largest distance from one rank, and the memory."""
    # With these, the windows of so few steps recurse too.
    checkpoints.MOST_LEAF_STEPS = sweeper.MOST_LEAF_STEPS = 2
    checkpoints._BRANCHES = 2, 2
    checkpoints._LEAF_BYTES = 1e6
    grid._POPULATION_SAMPLES = 16, 16  # and so the replay's fewest steps
    world = Ranks()
    rows = []
    for name, job in jobs().items():
        os.environ["HPCQC_LAYOUT"] = ""
        expected = world.on_root(lambda: swept(job, Ranks.alone())[1])  # noqa: B023 (called at once)
        for count, layouts in (WITH_MEMBERS_AND_COLUMNS if name == "gate" else LAYOUTS).items():
            ranks = world.split(count, world.rank < count)
            if world.rank < count:
                for asked in layouts:
                    os.environ["HPCQC_LAYOUT"] = asked
                    used, figures = swept(job, ranks)
                    rows.append([name, asked, used, max(map(distance, figures, expected))])
            world.wait_idly()
        if name in REPLAYED:
            os.environ["HPCQC_LAYOUT"] = REPLAYED[name]
            expected = world.on_root(lambda: played(job, Ranks.alone()))  # noqa: B023 (called at once)
            rows.append([name, "", (), max(map(distance, played(job, world), expected))])
    os.environ["HPCQC_LAYOUT"] = "1,1,1,7"
    peaks = world.on_root(lambda: peak_bytes(Ranks.alone())), peak_bytes(world)
    if world.is_root:
        print(json.dumps([rows, peaks]))


def test_every_layout_gives_the_figures_of_one_rank_and_submatrices_take_less_memory():
    rows, (alone, among_seven) = script(calling(compare), ranks=7).figures()
    for name, asked, used, error in rows:
        assert error < 1e-10, (name, asked, used)
        if asked:
            assert Layout(*map(int, asked.split(","))) == Layout(*used)
    assert among_seven < alone / 4


def test_a_killed_rank_ends_the_run_which_resumes_under_another_layout():
    endless = {"optimizer.stop_at_goal": False, "optimizer.tolerance": 1e-14, "optimizer.max_iterations": 10**6}
    Path("job.toml").write_text(hpcqc.Job.from_dict(RESET | endless | {"pulse.splines": 20}).to_toml())
    command = "optimize", "job.toml", "--resume"
    path = Path("job.h5")
    iterations = 0
    for ranks, layout in (3, "1,3,1"), (2, "1,1,1,2"):
        process = start("-c", hasty(0), *command, ranks=ranks, env={"HPCQC_LAYOUT": layout})
        wait_until(lambda: path.exists() and load_summary(path)["iterations"] > iterations)  # noqa: B023
        psutil.Process(process.pid).children(recursive=True)[-1].kill()
        assert finish(process).status not in (0, 3)
        iterations = load_summary(path)["iterations"]
    hpcqc_command(*command, f"--set=optimizer.max_iterations={iterations + 1}").succeeds(3)
    assert load_summary(path)["iterations"] == iterations + 1


@pytest.mark.parametrize("levels", [2, 5, 13, 36, 60, 61])
def test_submatrices_hold_every_entry_once_and_with_its_mirror_image(levels):
    order = np.random.default_rng(0).permutation(levels)
    rows, columns = np.indices((levels, levels))
    for parts, width in itertools.product(range(1, most_parts(levels) + 1), (4, 8)):
        submatrices = Submatrices(order, partition_matrix(levels, parts, width), 0)
        places = submatrices.place(rows, columns)
        assert len(np.unique(places)) == levels**2
        owners = places // submatrices.span
        assert np.array_equal(owners, owners.T)
        assert np.unique(owners).tolist() == list(range(parts))


@pytest.mark.parametrize("count", [2, 3, 4, 7, 16])
def test_the_windows_cover_the_steps_and_end_together(count):
    for steps in (1, 5, 100_000):
        windows = windows_of(steps, count, PAIRING_SWEEPS)
        assert [step for window in windows for step in window.steps] == list(range(steps))
    meeting = windows[0].meeting
    waits = np.array([max(meeting - window.steps.stop, window.steps.start - meeting) for window in windows])
    lengths = np.array([len(window.steps) for window in windows])
    assert [window.is_before_meeting for window in windows] == [window.steps.stop <= meeting for window in windows]
    ends = max(meeting, steps - meeting) + waits + PAIRING_SWEEPS * lengths
    assert ends / steps == pytest.approx([sweeps_in_windows(count, PAIRING_SWEEPS)] * count, rel=1e-3)


def test_one_costate_measures_all_of_a_resets_states():
    job = hpcqc.Job.from_dict(RESET | {"integrator.steps": 200})
    expected = replay(job.problem, job.start(), Ranks.alone()).largest
    assert swept_largest(job.problem, job.start(), Ranks.alone()) == pytest.approx(expected, abs=1e-8)


def test_the_layout_follows_the_time_and_then_the_memory(monkeypatch):
    cavity, small = (hpcqc.Job.load(JOBS / f"{name}.toml").problem for name in ("readout-reset", "reset"))
    assert Layout.best(cavity, 2) == Layout(1, 2, 1)
    assert Layout.best(small, 16).rows == 1
    large = hpcqc.Job.from_dict(RESET | {"system.guard": [2, 199], "integrator.steps": 2000}).problem
    quickest = Layout.best(large, 4)
    alone = large.dynamics.bytes(large)
    for module in ("hpcqc.simulation.open.plan", "hpcqc.runtime.limits"):
        monkeypatch.setattr(f"{module}.available_memory", lambda *_: 0.45 * alone)
    assert Layout.best(large, 4).rows > quickest.rows
    assert large.dynamics.bytes(large, 4) < 0.45 * alone
    with pytest.raises(InputError, match="more nodes"):
        DiscreteObjective(large, Ranks.alone())
