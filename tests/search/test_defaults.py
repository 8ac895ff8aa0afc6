"""With nothing but the required keys, a pulse that is called met works on the device."""

import itertools
import shlex
from pathlib import Path

import numpy as np
import pytest

import hpcqc
from benchmarks.oracles import datasheet
from helpers.support import JOBS, figures_of, hpcqc_command
from hpcqc.model.device.circuits import Transmon
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.search.advice.misses import missed_advice
from hpcqc.search.verification.checks import Checks
from hpcqc.search.verification.replay import replay
from hpcqc.search.verification.score import Score
from hpcqc.studies.calibration.model import with_static_shifts

X, CZ = np.eye(2)[::-1], np.diag([1.0, 1, 1, -1])
PAIR = {
    "system.essential": [2, 2],
    "system.frequency_ghz": [4.9, 5.01],
    "system.coupling_ghz": [[0, 1, 0.012]],
    "target.gate": "cz",
    "target.duration_ns": 110,
    "pulse.max_amplitude_mhz": 45,
}


def job_with(changes=None):
    tables = {
        "system": {"essential": 2, "frequency_ghz": 5.0, "self_kerr_ghz": 0.24},
        "target": {"gate": "x", "duration_ns": 24},
        "pulse": {"max_amplitude_mhz": 30},
    }
    return hpcqc.Job.from_dict(tables).updated(changes or {})


def next_changes(result):
    """The changes of the first command that the advice after a miss gives."""
    words = shlex.split(missed_advice(result.record, None).splitlines()[2])
    return dict(word.split("=", 1) for before, word in itertools.pairwise(words) if before == "--set")


@pytest.mark.parametrize("seed", [0, 1, 8, 17, 18, 19, 4, 12, 22])
def test_a_random_datasheet_job_keeps_its_goal_in_an_independent_simulation(seed):
    """`tools/bench datasheets` runs a hundred."""
    tables, gate = datasheet.random_job(seed)
    result = hpcqc.optimize(hpcqc.Job.from_dict(tables))
    assert result.status == "met"
    charges = datasheet.every_charge(len(tables["system"]["essential"]))
    worst = datasheet.infidelities(result, gate, charges[::5] if charges.shape[1] == 1 else charges[:4]).max()
    assert worst <= 1e-4
    assert worst == pytest.approx(result.score.highest, abs=3e-6)


def test_so_does_one_of_three_transmons():
    tables, gate = datasheet.random_job(15)
    result = hpcqc.optimize(hpcqc.Job.from_dict(tables))
    (worst,) = datasheet.infidelities(result, gate, [0.25 + np.array(result.worst_case["offset_charge"])], more=1)
    assert result.status == "met"
    assert worst == pytest.approx(result.score.highest, abs=3e-6)
    assert worst <= 1e-4


def test_no_shipped_job_draws_a_warning():
    for path in sorted(set(JOBS.glob("*.toml")) - set(JOBS.glob("*campaign.toml"))):
        assert [note for note in hpcqc.Job.load(path).notes if type(note) is str] == [], path


# The circuit


@pytest.mark.parametrize(
    ("system", "kinds"),
    [
        ({}, ["transmon"]),
        ({"guard": 0}, ["transmon"]),
        ({"frequency_ghz": None, "self_kerr_ghz": None, "transitions_ghz": [5.0, 4.76]}, ["transmon"]),
        ({"self_kerr_ghz": None, "guard": 0}, ["oscillator"]),  # two levels
        ({"frequency_ghz": 0.008, "self_kerr_ghz": 3e-5}, ["oscillator"]),  # a nuclear spin
        ({"essential": [2, 2], "frequency_ghz": [5, 7], "self_kerr_ghz": [0.2, 1e-5]}, ["transmon", "oscillator"]),
    ],
)
def test_a_qudit_is_a_transmon_unless_it_is_a_cavity_or_a_spin(system, kinds):
    job = job_with({"system": system})
    assert [circuit.kind for circuit in job.settings.system.circuit] == kinds
    assert [isinstance(qudit.ladder, Transmon) for qudit in job.device.qudits] == [one == "transmon" for one in kinds]


def test_every_ordinary_datasheet_has_its_transmon():
    for frequency, self_kerr in np.random.default_rng(0).uniform([3.5, 0.05], [8, 0.3], (40, 2)).tolist():
        ladder = job_with({"system": {"frequency_ghz": frequency, "self_kerr_ghz": self_kerr}}).device.qudits[0].ladder
        assert (ladder.ej_ghz, ladder.ec_ghz) == pytest.approx(datasheet.fitted(frequency, self_kerr), rel=1e-8)


@pytest.mark.parametrize(
    ("system", "way"),
    [
        ({"essential": 12}, "Lower system.essential"),
        ({"self_kerr_ghz": -0.24}, "minus the anharmonicity"),
        ({"frequency_ghz": 3.0, "self_kerr_ghz": 0.4}, "offset_charge"),
        ({"frequency_ghz": None, "self_kerr_ghz": None, "transitions_ghz": [5, 4.8, 4.79]}, "Check the transitions"),
    ],
)
def test_a_ladder_that_no_transmon_has_is_refused_with_both_ways_out(system, way):
    with pytest.raises(InputError, match=f'{way}.*circuit = "oscillator"'):
        job_with({"system": system})
    job_with({"system": system | {"circuit": "oscillator"}})


def test_two_levels_have_to_be_asked_for():
    with pytest.raises(InputError, match=r"self_kerr_ghz is missing.*guard = 0"):
        job_with({"system.self_kerr_ghz": None})
    assert job_with({"system.self_kerr_ghz": None, "system.circuit": "oscillator"}).problem.system.levels == 2


def test_a_transmon_without_a_guard_level_is_checked_with_more():
    changes = {"system.guard": 0, "target.duration_ns": 12, "pulse.max_amplitude_mhz": 45}
    assert datasheet.infidelities(hpcqc.optimize(job_with(changes)), X, [[0.25]]) <= 1e-4
    two_levels = hpcqc.optimize(job_with(changes | {"system.circuit": "oscillator"}))
    assert (two_levels.status, two_levels.infidelity_more_levels) == ("met", None)


# The offset charge


def test_five_levels_hold_at_every_charge_unless_one_is_stated():
    changes = {"system.essential": 5, "target.gate": "swap", "target.duration_ns": 200, "system.self_kerr_ghz": 0.22}
    swap, charges = np.eye(5)[[4, 1, 2, 3, 0]], np.linspace(0, 0.5, 9)[:, None]
    assert datasheet.infidelities(hpcqc.optimize(job_with(changes)), swap, charges).max() <= 1e-4
    stated = hpcqc.optimize(job_with(changes | {"system.circuit.offset_charge": 0.25}))
    assert (stated.status, stated.worst_infidelity) == ("met", None)
    at_stated, at_zero = datasheet.infidelities(stated, swap, [[0.25], [0]])
    assert at_stated == pytest.approx(stated.infidelity_more_levels, abs=3e-6)
    assert at_zero > 1e-3


def test_a_guard_level_that_the_charge_moves_through_a_resonance_is_found(monkeypatch):
    """A search that looks at few charges leaves narrow peaks between them."""
    tables, gate = datasheet.random_job(2)
    with monkeypatch.context() as patch:
        patch.setattr("hpcqc.search.verification.worst_case._MOST_CHARGE_FINENESS", 1)
        result = hpcqc.optimize(hpcqc.Job.from_dict(tables))
    worst = datasheet.infidelities(result, gate, more=0).max()
    assert (result.status, worst > 1.2e-4) == ("met", True)
    assert Checks.of(result.job, result.coefficients, Ranks()).verdict(is_stuck=False).worst_infidelity > 0.98 * worst


def test_so_is_a_peak_from_a_level_above_the_model(monkeypatch):
    tables, gate = datasheet.random_job(42)
    with monkeypatch.context() as patch:
        patch.setattr(Checks, "_scan_with_more_levels", lambda *_: None)
        result = hpcqc.optimize(hpcqc.Job.from_dict(tables))
    worst = datasheet.infidelities(result, gate).max()
    assert result.score.highest < 0.9 * worst
    assert Checks.of(result.job, result.coefficients, Ranks()).verdict(is_stuck=False).highest > 0.97 * worst


def test_levels_that_no_pulse_can_follow_are_a_quick_miss_whose_advice_works():
    changes = {"system.essential": 7, "target.gate": "swap", "target.duration_ns": 350, "pulse.max_amplitude_mhz": 9}
    job = job_with(changes | {"system.frequency_ghz": 4.8, "system.self_kerr_ghz": 0.22})
    result = hpcqc.optimize(job)
    assert (result.status, result.iterations < 20) == ("missed", True)
    assert "The offset charge moves level 6 by ±70" in missed_advice(result.record, None)
    assert next_changes(result) == {"system.circuit.offset_charge": "0.25"}
    assert hpcqc.optimize(result.record.continued({"system.circuit.offset_charge": 0.25})).status == "met"


def test_a_jobs_own_members_leave_out_the_charges_that_it_never_named():
    job = job_with({"robust.frequency_khz": 50, "robust.amplitude_percent": 1, "robust.members": [[1, -1]]})
    assert job.problem.members == ((1, 0, -1),)


# The counter-rotating terms, and the dressed basis


@pytest.fixture(scope="module")
def pair_path(tmp_path_factory, compiled):
    path = tmp_path_factory.mktemp("pair") / "pair.h5"
    hpcqc.optimize(job_with(PAIR), path)
    return path


def test_the_search_takes_up_the_counter_rotating_terms_and_stays_in_the_rotating_frame(pair_path):
    result = hpcqc.Result.load(pair_path)
    assert (result.status, result.job.settings.target.basis, result.job.device.rotating_wave) == (
        "met",
        "dressed",
        True,
    )
    assert datasheet.infidelities(result, CZ, [[0.25, 0.25]]) == pytest.approx(result.infidelity_more_levels, abs=2e-6)
    without = hpcqc.optimize(job_with(PAIR | {"system.rotating_wave": True}))
    assert without.status == "met"
    assert datasheet.infidelities(without, CZ, [[0.25, 0.25]]) > 1e-4


def test_the_result_keeps_the_objective_that_was_solved(pair_path):
    result = hpcqc.Result.load(pair_path)
    assert hpcqc.Objective(result.job).value(result.coefficients) == pytest.approx(result.objective, rel=1e-9)
    assert replay(result.job.problem, result.coefficients, Ranks()).infidelity == pytest.approx(result.infidelity)
    again = hpcqc.optimize(job_with(PAIR | {"start.file": pair_path, "system.guard": result.job.settings.system.guard}))
    assert (again.status, again.iterations) == ("met", 0)


def test_three_ranks_have_the_same_figures_and_an_exact_gradient(pair_path):
    command = ["evaluate", pair_path, "--check-gradient"]
    alone = hpcqc_command(*command, "--json").figures()
    for figures in figures_of([command] * 2, 3, ["1,1,3", "1,3,1"]):
        assert figures["gradient_error"] < 1e-5
        for key in ("infidelity", "worst_infidelity", "objective"):
            assert figures[key] == pytest.approx(alone[key], rel=1e-4)


@pytest.mark.parametrize("amplitude", [1, 8])
def test_a_slow_qubit_is_right_in_the_laboratory_frame(amplitude):
    """A weak drive gets the correction, and a strong one the laboratory frame outright."""
    system = {"frequency_ghz": 0.05, "self_kerr_ghz": None, "guard": 0}
    job = job_with({"system": system, "target.duration_ns": 410 / amplitude, "pulse.max_amplitude_mhz": amplitude})
    result = hpcqc.optimize(job)
    assert (result.status, result.job.device.rotating_wave) == ("met", amplitude == 1)
    assert datasheet.infidelities(result, X, [[0]], more=0) == pytest.approx(result.infidelity, abs=1e-6)


@pytest.mark.parametrize(("t1_us", "goal"), [(30, 1e-3), (0.02, 0.2)])
def test_the_full_equation_has_those_terms_under_weak_and_strong_decay(t1_us, goal):
    target = {"initial_state": 0, "final_state": 1, "max_infidelity": goal, "duration_ns": 12}
    changes = {"system.t1_us": t1_us, "objective.decoherence": "full", "pulse.max_amplitude_mhz": 60}
    result = hpcqc.optimize(job_with(changes | {"target": target, "system.more_levels": False}))
    exact, without = (hpcqc.assess(result, {"system.rotating_wave": flag}).infidelity for flag in (False, True))
    assert abs(result.infidelity - exact) < 0.05 * abs(without - exact)


def test_a_calibration_has_the_static_shifts_of_those_terms():
    problem = job_with(PAIR).problem
    models = problem.on_device(problem.device.in_laboratory), with_static_shifts(problem), problem

    def spectrum(model):
        system, quanta = model.system, problem.device.occupations().sum(axis=0)
        energies = system.energies + quanta * model.device.system_rotations[0]
        return np.diff(np.linalg.eigvalsh(system.dense(energies, system.coupling))[:3])

    laboratory, shifted, plain = map(spectrum, models)
    assert abs(shifted - laboratory).max() < 0.02 * abs(plain - laboratory).max()


def test_a_result_takes_changes_that_alter_its_ranges_or_its_frame():
    result = hpcqc.optimize(job_with({"system.essential": 4, "target.duration_ns": 70}))
    assert result.job.problem.members
    for change in ({"offsets.offset_charge": 0.1}, {"system.self_kerr_ghz": 0}):
        assert result.record.varied(change).problem.members == ()
    assert not result.record.varied({"pulse.max_amplitude_mhz": 200}).device.rotating_wave


def test_dressed_states_without_clear_labels_are_refused_with_the_way_out():
    with pytest.raises(InputError, match='basis = "bare"'):
        job_with(PAIR | {"system.frequency_ghz": [5, 5]})
    job_with(PAIR | {"system.frequency_ghz": [5, 5], "target.basis": "bare"})


# The goal


def test_a_pulse_that_is_too_weak_is_missed_though_no_floor_is_known():
    changes = {"system.t1_us": 500, "target.phase": "each", "pulse.max_amplitude_mhz": None, "pulse.splines": 8}
    job = job_with(changes | {"pulse.max_modulus_mhz": 10, "optimizer.max_iterations": 60})
    assert (job.settings.target.max_infidelity, job.settings.target.max_coherent_infidelity) == (1e-2, 1e-4)
    result = hpcqc.optimize(job)
    assert (result.status, 1e-4 < result.score.highest < 1e-2) == ("missed", True)
    assert "without losses the infidelity reaches" in missed_advice(result.record, None)
    assert "pulse.max_modulus_mhz=15" in missed_advice(result.record, None)


def test_noise_is_lowered_though_the_goal_is_loose():
    noise = {"on": "frequency", "one_over_f": 2e5, "low_hz": 1, "high_hz": 1e8}
    job = job_with({"noise": [noise], "target.duration_ns": 50, "optimizer.max_iterations": 80})
    result, plain = hpcqc.optimize(job), hpcqc.optimize(job.updated({"noise": None}))
    assert (result.status, result.job.settings.target.max_infidelity) == ("met", 1e-2)
    assert result.coherent_infidelity <= 1e-4
    assert result.infidelity < 0.7 * hpcqc.assess(plain, {"noise": [noise]}).infidelity


def test_noise_that_the_verdict_would_leave_out_is_refused_if_it_could_matter():
    def job(density):
        noise = {"on": "frequency", "spectrum": np.array([[1, density], [1e9, density]])}
        return job_with({"noise": [noise], "target.duration_ns": 20_000, "target.max_infidelity": 0.1})

    assert hpcqc.check(job(1.0))
    with pytest.raises(InputError, match=r"resolved up to 5\.1e\+07 Hz, and what lies above may cost 0\.04"):
        hpcqc.check(job(100.0))


def test_a_stated_goal_without_losses_outlasts_another_goal_and_has_the_counter_rotating_terms():
    job = job_with({"system.t1_us": 5, "target.max_coherent_infidelity": 1e-6}).updated({"target.max_infidelity": 0.02})
    assert job.settings.target.max_coherent_infidelity == 1e-6
    score = Score(3e-3, 0, 1, coherent_infidelity=5e-7)
    assert (score.meets(job.settings.target), score.raised_by(1e-5).meets(job.settings.target)) == (True, False)


def test_no_automatic_goal_is_above_a_hundredth():
    assert job_with({"system.t1_us": 1.22}).settings.target.max_infidelity == 1e-2
    with pytest.raises(InputError, match=r"0\.01 is below the floor.*give a higher goal"):
        hpcqc.optimize(job_with({"system.t1_us": 0.5}))


def test_shortest_begins_where_decoherence_allows_the_goal():
    changes = {"system.t1_us": 50, "target.max_infidelity": 3e-4, "target.duration_ns": 80, "pulse.splines": 6}
    trials = []
    result = hpcqc.shortest(job_with(changes | {"optimizer.max_iterations": 15}), progress=trials.append)
    assert (result.status, trials[0].duration_ns < 30) == ("met", True)


def test_leakage_is_judged_over_the_ranges():
    changes = {"robust.amplitude_percent": 8, "target.max_infidelity": 2e-2}
    free = hpcqc.optimize(job_with(changes | {"target.max_guard_population": 1}))
    limit = (free.guard_population + free.score.worst_guard_population) / 2
    result = hpcqc.optimize(job_with(changes | {"target.max_guard_population": limit}))
    leaks = [
        hpcqc.evaluate(result.job.updated({"offsets.amplitude_percent": gain}), result.coefficients) for gain in (-8, 8)
    ]
    worst = max(figures["guard_population"] for figures in leaks)
    assert result.status == "met"
    assert result.score.worst_guard_population == pytest.approx(worst, rel=0.01)
    assert result.guard_population < worst <= limit


def test_rounding_that_spoils_the_goal_is_a_quick_miss_that_names_the_bits():
    instrument = {"rate_ghz": 1, "bits": 5, "full_scale_mhz": 100}
    result = hpcqc.optimize(job_with(PAIR | {"instrument": instrument, "target.gate": "perfect_entangler"}))
    assert (result.status, result.iterations < 50) == ("missed", True)
    assert result.job.problem.steps <= 4 * result.request.problem.steps
    assert next_changes(result) == {"instrument.bits": "7"}


def test_no_iteration_is_a_miss_with_advice():
    result = hpcqc.optimize(job_with({"optimizer.max_iterations": 0}))
    assert next_changes(result) == {"optimizer.max_iterations": "1000"}


@pytest.mark.parametrize("instrument", [{}, {"rate_ghz": 4}])
def test_a_waveform_that_is_better_than_the_goal_comes_back_no_worse(instrument):
    changes = {"instrument": instrument, "system.guard": 2, "pulse.zero_ends": True}
    fine = hpcqc.optimize(job_with(changes | {"pulse.splines": 17, "target.max_infidelity": 1e-7}))
    times = np.arange(96 if instrument else 961) / (4 if instrument else 40)
    values = 1e3 / (2 * np.pi) * (fine.samples if instrument else fine.pulse(times))[0]
    np.savetxt(
        "start.csv", np.c_[times, values.real, values.imag], delimiter=",", header="time_ns,p_mhz,q_mhz", comments=""
    )
    job = job_with(changes | {"start.file": Path("start.csv")})
    assert hpcqc.evaluate(job)["infidelity"] > 1e-6  # once it is refitted
    assert hpcqc.optimize(job).infidelity < 1.1e-7


def test_assess_has_rows_for_single_transitions():
    assessment = hpcqc.assess(hpcqc.optimize(job_with({"robust.transitions_khz": 20})))
    assert [drift.offset for drift in assessment.drifts if drift.key == "transitions_khz"] == [20, 20]
    assert assessment.tolerances["transitions_khz"][0] > 20
