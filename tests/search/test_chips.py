"""Chips and cavities: their defaults, their patches, the states that a search keeps, and what it costs."""

import functools
from unittest.mock import Mock

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import unitary_group

import hpcqc
from helpers.support import BUSY, JOBS, chain_job, distance, figures_of, hpcqc_command
from hpcqc.job.starts.chip import PatchStart
from hpcqc.problem.levels import reduced
from hpcqc.problem.stage import Stage
from hpcqc.problem.targets.gate import Gate
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.search.remedies.accuracy import MoreStates
from hpcqc.search.remedies.remedy import Finding
from hpcqc.search.results.record import Iteration
from hpcqc.search.stall import seconds_to_goal
from hpcqc.search.verification import more_levels
from hpcqc.search.verification.checks import Checks
from hpcqc.search.verification.more_levels import levels_asked
from hpcqc.search.verification.score import Score
from hpcqc.simulation.objective import DiscreteObjective, Terms
from oracles import laboratory


def patches(problem):
    return [patch.problem for patch in PatchStart(problem).patches()]


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    return hpcqc.optimize(chain_job(3), tmp_path_factory.mktemp("chain") / "chain.h5")


def test_a_chain_is_met_by_newton_steps_on_few_states_without_leaking(solved):
    figures = hpcqc.Result.load(solved.path).summary()
    assert (figures["status"], figures["states"], solved.job.problem.system.levels) == ("met", 38, 64)
    assert figures["newton_steps"] == figures["iterations"] < 10
    assert figures["guard_population"] < 0.1
    assert laboratory.infidelity(solved, more=1) == pytest.approx(figures["infidelity_more_levels"], rel=0.02)
    assert hpcqc_command("evaluate", solved.path, "--json").figures()["objective"] == pytest.approx(
        figures["objective"], rel=1e-9
    )


def test_a_chain_that_is_stopped_resumes_on_other_ranks():
    job = JOBS / "chain-cnot.toml"
    first = hpcqc_command("optimize", job, "--set=optimizer.max_iterations=1", "--json").figures(3)
    (last,) = figures_of([("optimize", job, "--resume")], 3, [BUSY[3]["HPCQC_LAYOUT"]])
    assert (last["status"], last["states"], last["layout"]["columns"]) == ("met", first["states"], 3)
    assert last["newton_steps"] == last["iterations"] > 1


def test_ranks_solve_the_patches_together():
    arguments = ("optimize", JOBS / "chain-layer.toml", "--set=system.more_levels=false", "--overwrite")
    (together,) = figures_of([arguments], 2, [BUSY[2]["HPCQC_LAYOUT"]])
    assert (together["status"], together["iterations"]) == ("met", 0)


def test_each_qudit_gets_its_own_frequency_and_its_neighbours():
    job = chain_job(4)
    tones = np.concatenate(job.settings.pulse.carriers_ghz) + job.settings.system.rotation_ghz[0]
    assert tones == pytest.approx([4.96, 4.82, 4.96, 4.87, 4.82, 5.04, 4.96, 4.87, 5.04, 4.87])


@pytest.mark.parametrize("seed", range(6))
def test_a_gate_is_cut_where_it_is_a_product_and_only_there(seed):
    generator = np.random.default_rng(seed)
    sizes = generator.permutation([[1, 3], [2, 2], [4, 0]][seed % 3])
    factors = [unitary_group.rvs(2**size, random_state=generator) for size in sizes if size]
    gate = functools.reduce(np.kron, factors)
    parts = patches(chain_job(4, {"target.file": gate, "target.on": None}).problem)
    assert [len(part.device.qudits) for part in parts] == (list(sizes) if len(factors) > 1 else [])
    for part, factor in zip(parts, factors, strict=False):
        assert abs(np.vdot(part.target.final[part.system.essential], factor)) == pytest.approx(len(factor))


def test_a_patch_has_no_carrier_that_would_turn_a_qudit_beyond_the_cut():
    first, second = patches(chain_job(4).problem)
    assert [*first.basis.carrier_counts, *second.basis.carrier_counts] == [2, 2, 2, 2]


def test_fewer_states_come_ever_nearer_to_all_of_them():
    job = chain_job(4, {"system.guard": 2, "target.duration_ns": 20, "start.amplitude_mhz": 8, "integrator.steps": 600})
    problems = [reduced(job.problem, quanta) for quanta in (1, 2, 3, None)]
    assert [problem.system.levels for problem in problems] == [48, 104, 160, 256]
    *with_fewer, with_all = (
        DiscreteObjective(problem, Ranks.alone()).swept(job.start()).finals[0, problem.system.essential]
        for problem in problems
    )
    errors = [distance(finals, with_all) for finals in with_fewer]
    assert errors[0] > 10 * errors[1] > 100 * errors[2]


def test_a_guard_quantum_is_added_where_the_states_left_out_make_a_difference():
    remedy, stage = MoreStates(chain_job(3)), Stage(100, guard_quanta=2)
    finding = Finding(np.zeros(1), Terms(9e-4), Score(9e-4, 0.0, 10.0), 5e-5, 0.5, False, False, False, 0)
    assert remedy.correct(stage, finding) == stage
    assert remedy.correct(stage, finding._replace(basis_error=2e-4)).guard_quanta == 3


@pytest.mark.parametrize("seed", range(4))
def test_the_geodesic_has_the_generators_length_and_direction(seed):
    generator = np.random.default_rng(seed)
    gate, vectors = unitary_group.rvs(6, 2, random_state=generator)
    angles = generator.uniform(-2, 2, 6)
    turn = vectors * (angles - angles.mean()) @ vectors.conj().T
    final, target = np.exp(1j * seed) * gate @ expm(1j * turn), Gate(np.eye(6), gate).along_geodesics()
    match = target.match(final[None])
    assert target.distance(1 - match.fidelities[0] + match.margin) == pytest.approx(angles.var())
    heading = 1j * final.conj().T @ (match.nearest[0] - final)
    assert distance((heading + heading.conj().T) / 2, turn) < 1e-12


def test_a_ladder_grows_by_what_its_population_asks_for():
    assert levels_asked(below=1e-1, top=1e-2, empty=1.1e-4, guard=10) == 4
    assert levels_asked(below=1e-1, top=1e-5, empty=1e-4, guard=10) == 0
    assert levels_asked(below=0.1, top=0.2, empty=1e-4, guard=10) == 10


def test_a_displaced_cavity_gets_its_levels_at_once(monkeypatch):
    """A detuned drive takes it round a circle that reaches six photons, which needs some twenty levels."""
    system = {"essential": 2, "guard": 8, "frequency_ghz": 5, "self_kerr_ghz": 0}
    target = {"initial_state": 0, "final_state": 0, "duration_ns": 100}
    pulse = {"max_amplitude_mhz": 20, "splines": 6, "carriers_ghz": [0.01]}
    tables = {"system": system, "target": target, "pulse": pulse, "start": {"file": np.repeat([0.077, 0], 6)}}
    job = hpcqc.Job.from_dict(tables)
    monkeypatch.setattr(more_levels, "replay_like", counted := Mock(wraps=more_levels.replay_like))
    score = Checks.of(job, job.start(), Ranks.alone()).whole()
    assert (score.levels_converged, score.needed_levels[0] >= 8, counted.call_count <= 2) == (True, True, True)


def test_check_tells_the_states_and_the_time_and_refuses_what_cannot_fit():
    small, large = (
        hpcqc_command("check", JOBS / "chain-cnot.toml", f"--set=target.duration_ns={ns}", "--json").figures()
        for ns in (260, 26000)
    )
    assert (small["levels"], small["states"], small["kernel"], small["newton"]) == (81, 104, "split", True)
    assert large["check_seconds"] > 30 * small["check_seconds"] > 0
    assert large["iteration_seconds"] > 30 * small["iteration_seconds"] > 0


def test_a_system_that_cannot_fit_is_refused_before_it_is_built(monkeypatch):
    monkeypatch.setattr("hpcqc.runtime.limits.available_memory", lambda alone: 5 * 10**8)
    monkeypatch.setattr("hpcqc.model.device.device.Device.uncoupled_energies", lambda _: pytest.fail("it was built"))
    with pytest.raises(InputError, match=r"14,348,907 levels.*MB.*lower system.essential"):
        hpcqc.Job.load(JOBS / "swap3.toml", {"system.essential": [2] * 15})


def test_the_time_that_remains_follows_from_a_steady_fall_and_is_unknown_on_a_plateau():
    def history(*infidelities):
        blank = Iteration(*[0] * (len(Iteration._fields) - len(Iteration._field_defaults)))
        return [blank._replace(discrete_infidelity=value, seconds=10 * k) for k, value in enumerate(infidelities)]

    assert seconds_to_goal(history(1, 0.1, 0.01), 1e-5) == pytest.approx(30)
    assert seconds_to_goal(history(0.99, 0.9, 0.8), 1e-5) is None
    assert seconds_to_goal(history(0.01, 0.01, 0.01), 1e-5) is None
