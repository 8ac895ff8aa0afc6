"""Circuits, matrix elements and lifetimes by level, against scqubits, SciPy and QuTiP."""

import numpy as np
import pytest
import qutip

import hpcqc
from helpers.support import JOBS, hpcqc_command, qudit_job
from hpcqc.model.device.circuits import Transmon
from hpcqc.model.device.fitting import fitted_transmon
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.search.verification.checks import Checks
from oracles import circuits
from oracles.circuits import DEEP, HEAVY, LIGHT, TAU, swap

X = np.eye(2)[::-1]
CZ = np.diag([1, 1, 1, -1])
SHALLOW = {"kind": "transmon", "ej_ghz": 9.0, "ec_ghz": 0.3, "offset_charge": 0.1}
CAVITY = {"kind": "oscillator", "frequency_ghz": 5.6}
ROTATING = {"system.rotating_wave": True}
DRESSED_CZ = {"target.gate": "cz", "target.free_phases": True}
MEASURED = np.diff(circuits.solved(DEEP, 8)[0]).tolist()


def job_of(circuit, changes=None, essential=2, gate="x", duration=40):
    tables = {"system.circuit": circuit, "system.essential": essential, "pulse.max_amplitude_mhz": 30}
    return hpcqc.Job.from_dict(tables | {"target.gate": gate, "target.duration_ns": duration} | (changes or {}))


def deep_swap(d, duration, changes=None):
    sizes = {"system.essential": d + 1, "target.duration_ns": duration}
    return hpcqc.Job.load(JOBS / "transmon-swap10.toml", sizes | (changes or {}))


def matrices(job):
    """The drift in GHz, and what 2p multiplies for each control."""
    system = job.problem.system
    drives = [system.dense(0 * system.energies, entries / 2 + 0j) for entries in system.symmetric]
    return system.dense(system.energies, system.coupling) / TAU, drives


def without_mean(operator):
    return operator - operator[0, 0] * np.eye(len(operator))


def random_circuit(seed):
    uniform = np.random.default_rng(seed).uniform
    if seed % 2:
        ec = uniform(0.08, 0.4)
        return {"kind": "transmon", "ej_ghz": ec * uniform(8, 330), "ec_ghz": ec, "offset_charge": uniform(0.05, 0.45)}
    energies = {"ej_ghz": uniform(2, 8), "ec_ghz": uniform(0.45, 2), "el_ghz": uniform(0.13, 1.5)}
    flux = 0.5 if seed % 3 == 0 else uniform(0.42, 0.5)
    return {"kind": "fluxonium", **energies, "flux": flux, "drive": "flux" if seed % 4 else "charge"}


@pytest.mark.parametrize("seed", range(24))
def test_energies_and_matrix_elements_are_those_of_scqubits(seed):
    circuit = random_circuit(seed)
    drift, (drive,) = matrices(job_of(circuit, {"system.guard": 6, "system.rotating_wave": False}))
    energies, operator = circuits.solved(circuit, 8)
    assert np.abs(drift - np.diag(energies)).max() < 1e-9
    assert np.abs(without_mean(drive) - without_mean(operator)).max() < 1e-9 * np.abs(operator).max()


def test_couplings_use_the_true_elements():
    parts = [DEEP, LIGHT | {"flux": 0.46}, CAVITY]
    changes = {"system.guard": [2, 2, 1], "system.coupling_ghz": [[0, 1, 0.02], [2, 1, -0.01]]}
    (e0, d0), (e1, d1), (e2, d2) = map(circuits.solved, parts, (4, 4, 3))
    d0 = without_mean(d0)  # The drive is n − n_g.
    wanted = np.diag(np.add.outer(np.add.outer(e0, e1), e2).ravel()) + 0.02 * np.kron(np.kron(d0, d1), np.eye(3))
    wanted -= 0.01 * np.kron(np.eye(4), np.kron(d1, d2))
    assert np.abs(matrices(job_of(parts, changes, gate="identity"))[0] - wanted).max() < 1e-9


@pytest.mark.parametrize(("d", "duration", "rotating_wave"), [(3, 140, True), (10, 700, True), (3, 140, False)])
def test_swaps_on_the_deep_transmon_work_in_the_charge_basis(d, duration, rotating_wave):
    result = hpcqc.optimize(deep_swap(d, duration, {"system.rotating_wave": rotating_wave}))
    true = circuits.infidelity(result, swap(d))
    assert result.status == "met"
    assert true < 1e-4
    assert result.summary()["infidelity_more_levels"] == pytest.approx(true, rel=0.05)


@pytest.mark.parametrize(
    ("circuit", "duration", "limit"), [(HEAVY | {"drive": "flux"}, 100, 10), (HEAVY, 100, 10), (LIGHT, 20, 40)]
)
def test_a_fluxonium_gets_its_frame_and_carriers_unasked(circuit, duration, limit):
    job = job_of(circuit, {"pulse.max_amplitude_mhz": limit}, duration=duration)
    result = hpcqc.optimize(job)
    assert (job.notes, job.settings.system.rotating_wave, job.settings.pulse.carriers_ghz) == ((), False, [[0.0]])
    assert result.status == "met"
    assert circuits.infidelity(result, X, more=8) < 1e-4


def test_a_cz_between_coupled_circuits_works_in_the_dressed_basis():
    pair = [{"kind": "transmon", "ej_ghz": ej, "ec_ghz": ec} for ej, ec in ((15, 0.22), (17.5, 0.21))]
    result = hpcqc.optimize(job_of(pair, DRESSED_CZ | {"system.coupling_ghz": [[0, 1, 0.012]]}, duration=150))
    assert result.status == "met"
    assert circuits.infidelity(result, CZ, more=1) < 1e-4


def test_levels_above_the_well_are_taken_with_every_element():
    job = job_of(SHALLOW, ROTATING | {"system.guard": 1, "pulse.max_amplitude_mhz": 120}, 4, "swap", 15)
    result = hpcqc.optimize(job, "out.h5")
    solved = hpcqc.Result.load("out.h5").job.settings.system
    assert (job.settings.system.rotating_wave, solved.rotating_wave, result.status) == (True, False, "met")
    assert circuits.infidelity(result, swap(3), more=6) < 1e-4


def test_a_probe_in_the_laboratory_frame_finds_the_levels_change_alone(monkeypatch):
    job = job_of(DEEP, ROTATING | {"system.more_levels": False, "target.max_infidelity": 1e-3}, 3, "swap", 90)
    result = hpcqc.optimize(job)
    changes = {"system.more_levels": True, "target.max_infidelity": 0.1}

    def change():
        score = Checks.of(result.job.updated(changes), result.coefficients, Ranks()).whole()
        assert not any(score.needed_levels)
        return score.infidelity_more_levels - score.infidelity

    rotating = change()
    monkeypatch.setattr(Transmon, "rotating_levels", 4)
    assert rotating != change() == pytest.approx(rotating, rel=0.25)


def test_a_robust_pulse_holds_at_every_offset_charge():
    circuit = {"kind": "transmon", "ej_ghz": 13.0, "ec_ghz": 0.24, "offset_charge": 0.25}
    plain, robust = (
        hpcqc.optimize(job_of(circuit, ROTATING | {"robust.offset_charge": size}, 3, "swap", 150))
        for size in (0.0, 0.25)
    )

    def worst(result, charges):
        shifted = [circuit | {"offset_charge": charge} for charge in charges]
        return max(circuits.infidelity(result, swap(2), circuits=[transmon]) for transmon in shifted)

    (drift,) = (row for row in hpcqc.assess(plain).drifts if row.key == "offset_charge")
    assert robust.status == "met"
    assert worst(robust, np.linspace(0, 0.5, 5)) < 1e-4 < drift.infidelity
    assert drift.infidelity == pytest.approx(worst(plain, (0, 0.5)), rel=0.1)


def test_a_fit_finds_the_circuit_and_keeps_what_was_measured():
    exact = job_of("transmon", {"system.transitions_ghz": MEASURED[:3]}, essential=7, gate="swap")
    assert np.allclose(matrices(exact)[0], matrices(job_of(DEEP, essential=7, gate="swap"))[0], rtol=0, atol=1e-8)
    assert "ej_ghz = 32.191 and ec_ghz = 0.099" in exact.notes[0]

    given = (np.add(MEASURED[:4], [0, 0, 0.002, 0])).tolist()
    job = job_of("transmon", {"system.transitions_ghz": given}, essential=5, gate="swap")
    transmon = job.device.qudits[0].ladder
    fitted = np.diff(circuits.solved(DEEP | {"ej_ghz": transmon.ej_ghz, "ec_ghz": transmon.ec_ghz}, 6)[0])
    printed = [float(text) for text in job.notes[0].split("residuals are ")[1].removesuffix(" MHz").split(",")]
    assert job.device.qudits[0].transitions / TAU == pytest.approx([*given, fitted[4]], abs=1e-9)
    assert printed == pytest.approx(1e3 * (given - fitted[:4]), abs=1e-3)


def test_a_fit_to_any_ladder_ends_with_a_transmon_or_a_reason():
    generator = np.random.default_rng(0)
    outcomes = set()
    for count in generator.integers(2, 7, 25):
        measured = np.r_[5, 5 - generator.uniform(0.02, 0.4), generator.uniform(4, 5.5, count - 2)]
        try:
            transmon = fitted_transmon(tuple(measured))
            outcomes.add(1 < transmon.ej_ghz / transmon.ec_ghz < 1e5)
        except ValueError as error:
            outcomes.add(str(error).split(":")[0])
    assert outcomes == {True, "no transmon has this ladder"}


def test_a_circuit_has_more_levels_even_with_no_guard():
    result = hpcqc.optimize(job_of(DEEP, ROTATING | {"system.guard": 0}, 3, "swap", 100))
    assert result.status == "met"
    assert circuits.infidelity(result, swap(2)) < 1e-4


@pytest.mark.parametrize(
    ("charges", "ranges", "box"),
    [
        ((None, 0), None, {0: 0.25}),
        ((None, None), [0, 0.1], {0: 0.25, 1: 0.1}),
        ((0, None), None, {1: 0.25}),
        ((0, 0), None, {}),
    ],
)
def test_each_open_offset_charge_has_its_whole_range(charges, ranges, box):
    pair = [circuit | {"offset_charge": charge} for circuit, charge in zip((SHALLOW, DEEP), charges, strict=True)]
    job = job_of(pair, {"robust.offset_charge": ranges}, essential=[3, 2], gate="identity")
    assert {parameter.number: parameter.size for parameter in job.problem.box_of_devices} == box


def test_guard_levels_that_no_pulse_reaches_do_not_refine_the_search_over_offset_charges(monkeypatch):
    ladder = {"system.frequency_ghz": 5.2, "system.self_kerr_ghz": 0.25, "pulse.max_amplitude_mhz": 10}
    result = hpcqc.optimize(job_of("transmon", ladder, duration=60))
    monkeypatch.setattr(
        "hpcqc.search.verification.checks.worst_case", lambda *_: pytest.fail("it replays every charge")
    )
    score = Checks.of(result.saved.varied({"system.guard": 12}), result.coefficients, Ranks()).whole()
    assert score.worst_infidelity == pytest.approx(result.worst_infidelity, rel=0.05)


def test_default_carriers_are_never_doubted():
    assert job_of([LIGHT, CAVITY], {"system.coupling_ghz": [[0, 1, 0.02]]}, gate="cz").notes == ()


def test_a_ladder_is_solved_as_its_transmon_and_an_oscillator_is_assessed_on_it():
    job = deep_swap(3, 140, ROTATING | {"system.circuit": "oscillator", "system.transitions_ghz": MEASURED})
    result = hpcqc.optimize(job, "ladder.h5")
    figures = hpcqc.assess(result).summary()
    true = circuits.infidelity(result, swap(3), 0, circuits=[DEEP])
    assert result.status == "met"
    assert 1e-4 < true == pytest.approx(figures["infidelity_transmon"], rel=1e-3)
    assert "the transmon with this spectrum" in hpcqc_command("assess", "ladder.h5").succeeds().stdout
    unsaid = hpcqc.optimize(job.updated({"system.circuit": None}))
    assert circuits.infidelity(unsaid, swap(3), circuits=[DEEP]) < 1e-4


def test_the_counter_rotating_terms_count_unless_the_job_drops_them():
    job = job_of(DEEP, {"pulse.max_amplitude_mhz": 100}, 3, "swap", 20)
    result = hpcqc.optimize(job)
    assert result.status == "met"
    assert circuits.infidelity(result, swap(2)) < 1e-4
    assessment = hpcqc.assess(hpcqc.optimize(job.updated(ROTATING)))
    assert assessment.status == "met"
    assert assessment.infidelity_without_rwa > 1e-4
    assert "system.rotating_wave" in repr(assessment)


@pytest.mark.parametrize("anharmonicity", [0.2, 0.32])
def test_assess_has_the_searchs_figure_with_more_levels_however_shallow_the_well(anharmonicity):
    system = {"system.frequency_ghz": 4.96, "system.self_kerr_ghz": anharmonicity, "pulse.max_amplitude_mhz": 40}
    fine = {"target.max_infidelity": 1e-3, "pulse.splines": 260}  # which reach the counter-rotating terms' frequency
    result = hpcqc.optimize(job_of("transmon", system | fine, 3, "qft", 14))
    assessment = hpcqc.assess(result)
    assert assessment.status == result.status == "met"
    assert assessment.infidelity_more_levels == pytest.approx(result.record.score.infidelity_more_levels, abs=2e-5)


def test_a_ladder_that_no_transmon_has_is_said_to_be_one():
    result = hpcqc.optimize(hpcqc.Job.load(JOBS / "qft8.toml"), "out.h5")
    assert "holds 8 levels in its well" in hpcqc_command("assess", "out.h5").succeeds().stdout
    assert result.status == "met"
    with pytest.raises(ValueError, match=r'Lower system\.essential, or give circuit = "oscillator"'):
        result.request.updated({"system.circuit": None, "system.essential": 9})


def test_a_spin_has_its_own_matrix_elements(caplog):
    result = hpcqc.optimize(hpcqc.Job.load(JOBS / "spin-qft8.toml"))
    assert (result.status, caplog.text) == ("met", "")
    spin = qutip.jmat(3.5, "x").full()
    assert matrices(result.job)[1][0] == pytest.approx(spin / spin[0, 1] / 2, abs=1e-9)


def test_added_levels_go_on_from_the_given_elements():
    changes = {"system.matrix_elements": [1, 1.3], "pulse.max_amplitude_mhz": 150}
    result = hpcqc.optimize(qudit_job(changes, essential=2, gate="x", duration=5))
    (elements,) = result.job.settings.system.matrix_elements
    assert len(elements) > 2
    assert elements[1:] == pytest.approx(1.3 * np.sqrt(np.arange(2, len(elements) + 1) / 2))


@pytest.mark.parametrize(("circuit", "frame", "duration"), [(DEEP, ROTATING, 120), (LIGHT, {}, 20)])
def test_lifetimes_by_level_agree_with_mesolve(circuit, frame, duration):
    t1 = np.array([6.0, 3.2, 2.1])
    t2 = np.array([7.0, 4.0, 2.5])
    closed = hpcqc.optimize(job_of(circuit, frame | {"system.guard": 1, "system.more_levels": False}, 2, "x", duration))
    lifetimes = {"system.level_t1_us": t1, "system.level_t2_us": t2}
    figures = hpcqc.assess(closed, lifetimes).summary()
    system = closed.job.settings.system
    energies, drive = circuits.solved(closed.job.settings.tables()["system"]["circuit"], 3)
    rotation = TAU * system.rotation_ghz[0]
    decays = 1e-3 / t1[:2]
    pure = 1e-3 / t2[:2] - np.add(decays, [0, decays[0]]) / 2
    collapse = [np.diag(np.sqrt(decays), 1), np.diag(np.cumsum([0, *np.sqrt(2 * pure)]))]
    times = np.linspace(0, duration, 20_001)
    pulse = closed.pulse(times)[0]
    drift = TAU * energies
    if system.rotating_wave:
        drive = np.diag(drive.diagonal(1), 1)
        drift = drift - rotation * np.arange(3)
        turn = np.eye(2)
    else:
        pulse = pulse * np.exp(1j * rotation * times)
        turn = np.diag([1, np.exp(-1j * rotation * duration)])
    parts = [qutip.Qobj(np.diag(drift)), [qutip.Qobj(drive), pulse], [qutip.Qobj(drive).dag(), pulse.conj()]]
    hamiltonian = qutip.QobjEvo(parts, tlist=times)
    gate = turn @ X
    fidelity = 0
    options = {"atol": 1e-13, "rtol": 1e-12, "nsteps": 10**7, "method": "dop853", "normalize_output": False}
    for j, k in np.ndindex(2, 2):
        start = qutip.projection(3, j, k)
        jumps = list(map(qutip.Qobj, collapse))
        final = qutip.mesolve(hamiltonian, start, [0, duration], jumps, options=options).states[-1].full()
        fidelity += gate[:, j].conj() @ final[:2, :2] @ gate[:, k] / 4
    assert figures["infidelity"] == pytest.approx(1 - fidelity.real, abs=1e-7)
    assert figures["infidelity"] > 1e-3


def test_each_transition_decays_at_its_own_t2():
    t2 = [70, 40, 25]
    job = job_of(DEEP, {"system.level_t1_us": [60, 32, 21], "system.level_t2_us": t2}, essential=4, gate="swap")
    jumps = [np.zeros((5, 5)) for _ in range(2)]
    for jump, (rows, columns, values) in zip(jumps, job.device.decoherence().operators, strict=True):
        jump[rows, columns] = values
    liouvillian = qutip.liouvillian(None, list(map(qutip.Qobj, jumps))).full()
    assert [-1e-3 / liouvillian[6 * j + 1, 6 * j + 1].real for j in range(3)] == pytest.approx(t2)


def test_overrides_reach_into_a_circuit_or_replace_it():
    def circuit(job):
        return job.settings.tables()["system"]["circuit"]

    job = job_of(DEEP)
    assert circuit(job.updated({"system.circuit.EJ_GHz": 30})) == DEEP | {"ej_ghz": 30}
    assert circuit(job.updated({"system.circuit": LIGHT})) == LIGHT | {"flux": 0.5, "drive": "charge"}
    assert circuit(qudit_job({"system.circuit": [DEEP]})) == DEEP
    assert circuit(qudit_job({"system.circuit": None})) == {"kind": "transmon"}
    assert circuit(job_of({"ej_ghz": 30, "ec_ghz": 0.1})) == {"kind": "transmon", "ej_ghz": 30, "ec_ghz": 0.1}


@pytest.mark.parametrize(
    ("circuit", "changes", "message"),
    [
        (DEEP, {"system.essential": 17}, "holds 16 levels, and 17 are essential. Lower system.essential"),
        (DEEP, ROTATING | {"system.guard": 15}, "the model has 17.*remove system.rotating_wave"),
        (LIGHT, {"system.guard": 70}, "at most 64 levels"),
        (DEEP | {"ej_ghz": 1.5, "offset_charge": None}, {}, "charge regime.*Give the circuit its offset_charge"),
        (DEEP | {"ej_ghz": 32191}, {}, "circuit.ej_ghz: .*If that is in MHz, write 32.191"),
        (DEEP | {"ec_ghz": 99}, {}, "circuit.ec_ghz: .*If that is in MHz, write 0.099"),
        (DEEP | {"ej_ghz": 2.133e-23}, {}, "If that is in joules, write 32.19"),
        (HEAVY | {"ec_ghz": 0.02}, {}, "do not tunnel"),
        (HEAVY | {"flux": 3.14}, {}, "circuit.flux: 3.14 is not allowed"),
        (DEEP | {"el_ghz": 1}, {}, "has no key el_ghz"),
        (DEEP | {"ec_ghz": None}, {}, "ec_ghz is missing"),
        ("transmonn", {}, "circuit.kind: 'transmonn' is not allowed here. Give one of"),
        ("fluxonium", {}, "ej_ghz is missing"),
        ("transmon", {}, "frequency_ghz is missing"),
        ("transmon", {"system.transitions_ghz": [4.8]}, "two transitions or more"),
        ("transmon", {"system.transitions_ghz": [5, 4.8, 5.3]}, "no transmon has this ladder"),
        ("transmon", {"system.transitions_ghz": [4.8, 5.0]}, "no transmon has this ladder"),
        (DEEP, {"system.frequency_ghz": 4.8}, "circuit and frequency_ghz exclude each other"),
        ([DEEP, DEEP], {"system.essential": [2, 2, 2]}, "system.circuit: has 2 values for 3 qudits"),
        (DEEP, {"system.matrix_elements": [1]}, "3 levels, guard levels included, have 2 transitions, and 1 are"),
        (DEEP, {"system.essential": 4, "system.level_t1_us": [60, 30]}, "take 3 times or more, and 2 are given"),
        (DEEP, {"system.level_t1_us": [60, 30], "system.level_t2_us": [70, 50]}, "transition 1-2 is above 40 µs"),
        (DEEP, {"system.level_t1_us": [60], "system.t1_us": 60}, "exclude each other"),
        (LIGHT, {"robust.offset_charge": 0.1}, "has no transmon circuits"),
        (DEEP, {"robust.offset_charge": 2}, "at most 0.5"),
    ],
)
def test_bad_circuits_get_one_message(circuit, changes, message):
    with pytest.raises(ValueError, match=message):
        job_of(circuit, changes)


@pytest.mark.parametrize("circuit", [[DEEP, CAVITY], LIGHT])
def test_every_range_row_and_plot_has_a_meaning(circuit):
    ranges = {"robust.frequency_khz": 20, "robust.self_kerr_khz": 20, "robust.amplitude_percent": 0.1}
    if isinstance(circuit, list):
        ranges |= {"robust.offset_charge": 0.25, "robust.coupling_percent": 1, "system.coupling_ghz": [[0, 1, 0.005]]}
        ranges = {key: size for key, size in ranges.items() if "khz" not in key} | {"system.guard": [1, 0]}
    job = job_of(
        circuit, ranges | {"optimizer.max_iterations": 0, "start.amplitude_mhz": 1}, gate="identity", duration=4
    )
    hpcqc.optimize(job, "out.h5")
    rows = hpcqc_command("assess", "out.h5", "-o", "drifts.png").succeeds().stdout
    hpcqc_command("plot", "out.h5", "-o", "out.png").succeeds()
    assert all(key.removeprefix("robust.") in rows for key in ranges if key.startswith("robust."))
    assert "transmon with" not in rows
