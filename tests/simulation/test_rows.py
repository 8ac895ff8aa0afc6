"""One state cut over ranks. Small systems get term groups here, by a lower threshold."""

import json
import os
import signal
from dataclasses import replace

import numpy as np
import psutil
import pytest

import hpcqc
from helpers.support import chain_job, contents, distance, finish, script, start, wait_until
from hpcqc.model.operators.term_groups import spectator_qudits
from hpcqc.model.pulse.splines import Pulse
from hpcqc.problem.levels import reduced
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.search.verification.replay import replay
from hpcqc.simulation.objective import DiscreteObjective
from hpcqc.simulation.resources import footprint, layout
from hpcqc.simulation.resources.layout import Layout

SHORT = {"target.duration_ns": 6, "start.amplitude_mhz": 10, "pulse.splines": 4, "pulse.carriers_ghz": [0, 0.1]}
STATE = SHORT | {"target.gate": None, "target.on": None, "target.initial_state": 0, "target.final_state": "ghz"}
RING = {"system.coupling_ghz": [[k, (k + 1) % 6, 0.01] for k in range(6)]}
DENSE = {"system.coupling_ghz": [[k, m, 0.01] for m in range(4) for k in range(m)]}
KERR = {"system.cross_kerr_ghz": [[0, 3, 0.02], [1, 2, 0.03]]}
LABORATORY = {"system.rotating_wave": False, "system.circuit": {"kind": "transmon", "offset_charge": 0}}
ROBUST = {"robust.frequency_khz": [3000, 0, 0, 0, 0], "robust.members": [[1]]}


@pytest.fixture
def use_term_groups(monkeypatch):
    """A function after whose call even the smallest systems are built in term groups."""
    return lambda: monkeypatch.setattr("hpcqc.model.device.hamiltonian._MOST_LISTED", 0)


def matrices(system):
    values = system.coupling, system.gaps + 0j, *(system.symmetric + 1j * system.antisymmetric)
    return np.array([system.dense(system.energies, entries) for entries in values])


def gap_sums(system):
    return system.row_sums(np.abs(system.elements.gaps))


@pytest.mark.parametrize(
    "changes",
    [KERR, DENSE, LABORATORY, {"pulse.max_amplitude_mhz": [30, 0, 30, 30]}, {"system.guard": [1, 0, 2, 1]}],
    ids=["cross-Kerr", "all pairs", "laboratory", "undriven", "uneven"],
)
def test_a_system_by_diagonals_is_the_listed_one(changes, use_term_groups):
    def made():
        ranges = {"robust.self_kerr_khz": 5000, "robust.amplitude_percent": 3}
        job = chain_job(4, {"target.duration_ns": 60, "system.guard": 1} | changes | ranges)
        return job, [job.problem.system, job.problem.ensemble()[3].system, reduced(job.problem, 1).system]

    listed_job, listed = made()
    use_term_groups()
    job, systems = made()
    for system, expected in zip(systems, listed, strict=True):
        assert system.term_groups
        assert system.places.count == len(expected.rows)
        assert distance(matrices(system), matrices(expected)) < 1e-14
        assert distance(gap_sums(system), gap_sums(expected)) < 1e-13
    assert job.figures() == listed_job.figures()
    assert distance(job.start(), listed_job.start()) < 1e-12


@pytest.mark.parametrize("changes", [KERR, DENSE], ids=["two groups", "three"])
def test_the_term_groups_order_converges_to_dop853(changes, use_term_groups):
    from scipy.integrate import solve_ivp

    job = chain_job(4, STATE | changes)
    system = job.problem.system
    pulse = Pulse(job.problem.basis, job.start())

    def slope(time, state):
        (drive,) = pulse([time]).T
        return -1j * system.dense(system.energies, system.frozen(drive.real, drive.imag)[system.element_ids]) @ state

    exact = solve_ivp(slope, (0, 6), job.problem.initial[:, 0], "DOP853", rtol=1e-10, atol=1e-12).y[:, -1]
    use_term_groups()
    problem = chain_job(4, STATE | changes).problem
    objectives = (DiscreteObjective(replace(problem, steps=steps), Ranks.alone()) for steps in (40, 80, 160))
    errors = [distance(objective.swept(job.start()).finals[0, :, 0], exact) for objective in objectives]
    assert 1e-3 > errors[0] > 3.8 * errors[1] > 3.8**2 * errors[2]


def test_no_coupling_joins_the_spectators_of_all_the_groups():
    chain = [(k, k + 1) for k in range(7)]
    assert spectator_qudits([4] * 8, chain) == [range(3), range(4, 8)]
    assert spectator_qudits([4] * 8, [*chain, (0, 7)]) == [range(3), range(4, 7)]
    assert spectator_qudits([4] * 6, [(0, k) for k in range(1, 6)]) == [range(2), range(2, 4), range(4, 6)]
    assert spectator_qudits([200, 200], [(0, 1)]) == spectator_qudits([40_000], []) == []


def test_a_large_state_is_cut_unasked_and_lists_no_entries(monkeypatch):
    keys = {"system.essential": [2] * 8, "system.guard": 2, "system.frequency_ghz": [4.8 + 0.05 * k for k in range(8)]}
    job = chain_job(6, STATE | keys)
    job.start()
    assert [Layout.best(job.problem, ranks) for ranks in (1, 2, 16)] == [Layout(rows=rows) for rows in (1, 2, 16)]
    problem = job.updated({"target.initial_states": list(range(8)), "target.final_states": list(range(8))}).problem
    assert Layout.best(problem, 4) == Layout(columns=4)
    monkeypatch.setattr(layout, "available_memory", lambda: 0.99 * footprint.working_bytes(problem, 4, 4))
    assert Layout.best(problem, 4).rows > 1
    assert "listed" not in vars(job.problem.system.places)


PRELUDE = """
import json, os, sys
import numpy as np
import hpcqc
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.model.device import hamiltonian
hamiltonian._MOST_LISTED = 0
"""
# Each layout's figures against those of one rank, on the first so many of the launch's ranks.
COMPARE = """
from dataclasses import replace
from hpcqc.simulation.objective import DiscreteObjective
from hpcqc.problem.levels import reduced
from hpcqc.search.verification.replay import replay

def figures(problem, start, ranks, is_replayed):
    objective = DiscreteObjective(problem, ranks)
    terms, gradient = objective.terms_and_gradient(start)
    values = [terms.objective, gradient, terms.guard_penalty, terms.by_member, 1 + terms.margin]
    values += [objective.misfits(start)]
    if is_replayed:
        played = replay(problem, start, ranks)
        populations = np.concatenate(ranks.allgather(played.playback.populations), axis=2)
        values += [played.infidelity, played.misfit, populations, played.playback.guard_peaks]
    return objective.layout, values

world = Ranks()
rows = []
for text, quanta, is_replayed, layouts in json.loads(sys.argv[1]):
    job = hpcqc.Job.restore(text, {}, "job")
    problem = reduced(job.problem, quanta)
    start = job.start()
    problem = replace(problem, target=problem.target.along_geodesics())
    expected = figures(problem, start, Ranks.alone(), is_replayed)[1] if world.is_root else None
    for count, asked in layouts:
        os.environ["HPCQC_LAYOUT"] = asked
        team = world.split(count, world.rank < count)
        if world.rank < count:
            layout, values = figures(problem, start, team, is_replayed)
        if world.is_root:
            gaps = [np.linalg.norm(np.subtract(a, b)) / np.linalg.norm(b) for a, b in zip(values, expected)]
            rows.append([",".join(map(str, layout)), float(np.max(gaps))])
        world.wait_idly()
if world.is_root:
    print(json.dumps(rows))
"""


def test_every_cut_gives_the_serial_figures():
    alone = [(2, "1,1,1,2"), (3, "1,1,1,3"), (7, "1,1,1,7")]
    five = {"target.gate": None, "target.on": None, "target.initial_states": [0, 1, 2, 5, 9]}
    five |= {"target.final_states": [1, 0, 2, 5, 9], "target.basis": "dressed", "target.frame": "lab"}
    cases = [
        (chain_job(5, STATE | KERR), None, True, alone),
        (chain_job(6, STATE | RING), 1, False, alone[1:]),
        (chain_job(4, STATE | DENSE | {"instrument.rate_ghz": 2}), None, False, alone[:2]),
        (chain_job(4, SHORT | {"target.free_phases": True}), None, True, [(3, "1,1,1,3")]),
        (chain_job(5, SHORT | ROBUST | five), None, False, [(7, "2,1,1,3"), (7, "1,1,3,2"), (4, "1,1,2,2")]),
    ]
    texts = json.dumps([(job.to_toml(), *rest) for job, *rest in cases])
    rows = script(PRELUDE + COMPARE, texts, ranks=7).figures()
    assert [used for used, _ in rows] == [asked for *_, layouts in cases for _, asked in layouts]
    assert max(gap for _, gap in rows) < 1e-10


SEARCHES = """
world = Ranks()
job = hpcqc.Job.restore(sys.argv[1], {}, "job")
for name, count, io, iterations in json.loads(sys.argv[2]):
    os.environ["HPCQC_IO"] = io
    os.environ["HPCQC_LAYOUT"] = f"1,1,1,{count}"
    team = world.split(count, world.rank < count)
    if world.rank < count:
        hpcqc.optimize(job.updated({"optimizer.max_iterations": iterations}), name, team.comm, resume=True)
    world.wait_idly()
"""


def test_a_search_writes_its_file_by_rows_and_resumes_on_other_ranks(use_term_groups):
    job = chain_job(4, STATE | {"optimizer.newton": False, "optimizer.method": "lbfgsb", "system.guard": 2})
    runs = [("one.h5", 1, "", 2), ("three.h5", 3, "", 2), ("gather.h5", 2, "gather", 2)]
    resumed = [("resumed.h5", 2, "", 1), ("resumed.h5", 3, "", 3)]
    script(PRELUDE + SEARCHES, job.to_toml(), json.dumps(runs + resumed), ranks=3).succeeds()
    use_term_groups()
    expected = contents("one.h5")
    for written in map(contents, ("three.h5", "gather.h5")):
        for name in ("coefficients", "states/final", "states/populations", "states/guard_population"):
            assert distance(written[name], expected[name]) < 1e-9
    serial, cut, record = (hpcqc.Result.load(name).record for name in ("one.h5", "three.h5", "resumed.h5"))
    assert cut.score.infidelity_more_levels == pytest.approx(serial.score.infidelity_more_levels, rel=1e-9)
    assert (cut.layout.rows, record.layout.rows, len(record.history)) == (3, 3, 3)
    played = replay(record.job.problem, record.coefficients, Ranks.alone())
    assert record.score.infidelity == pytest.approx(played.infidelity, rel=1e-10)


ENDLESS = """
job = hpcqc.Job.restore(sys.argv[1], {}, "job")
objective = hpcqc.Objective(job)
while objective.value_and_gradient(job.start()):
    open(f"{os.getpid()}.running", "w").close()
"""


def test_killing_one_rank_ends_the_others(tmp_path):
    launcher = start("-c", PRELUDE + ENDLESS, chain_job(4, STATE).to_toml(), ranks=2, env={"HPCQC_LAYOUT": "1,1,1,2"})
    wait_until(lambda: len(list(tmp_path.glob("*.running"))) == 2 or launcher.poll() is not None)
    ranks = [psutil.Process(int(path.stem)) for path in tmp_path.glob("*.running")]
    os.kill(ranks[-1].pid, signal.SIGKILL)
    assert finish(launcher).status != 0
    wait_until(lambda: not any(rank.is_running() and rank.status() != psutil.STATUS_ZOMBIE for rank in ranks))
