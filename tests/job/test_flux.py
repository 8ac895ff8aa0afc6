"""Flux pulses: the two bases, the derivatives, the default searches, and the limits of the model."""

import pickle
import tomllib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import hpcqc
from benchmarks.oracles.flux import Chip, best_phases, infidelity, smooth_lines
from helpers.derivatives import gradient_error, jacobian_of
from helpers.flux import SQUID, bump, flux_job, pulse_of
from helpers.support import JOBS, distance, figures_of, script
from hpcqc.model.device.hamiltonian import system_of
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import GHZ
from hpcqc.search.advice.misses import missed_advice
from hpcqc.search.verification import resting_basis
from hpcqc.search.verification.replay import replay
from hpcqc.simulation.objective import DiscreteObjective
from oracles import circuits

CZ = np.diag([1, 1, 1, -1])
FIXED = {"kind": "transmon", "ej_ghz": 15.5, "ec_ghz": 0.25, "offset_charge": 0.25}
PAIR = {"essential": [2, 2], "circuit": [SQUID, FIXED], "coupling_ghz": [[0, 1, 0.02]]}
FLUXONIUM = {"kind": "fluxonium", "ej_ghz": 4.0, "ec_ghz": 1.0, "el_ghz": 1.0, "flux": 0.5}
GENERATOR = {"line.0.rate_ghz": 2, "line.0.bandwidth_ghz": 0.4}
VOLTS = {"line.0.volts_per_flux": 0.2, "line.0.full_scale_volts": 2.1}
DRIVES = [{"on": 0, "max_amplitude_mhz": 40}, {"on": 1, "max_amplitude_mhz": 40}]


def shipped(name):
    return tomllib.loads((JOBS / f"{name}.toml").read_text())


def solved(tables):
    result = hpcqc.optimize(hpcqc.Job.from_dict(tables))
    assert result.status == "met"
    return result


def played(result, chip):
    """The gate that the oracle makes of a result's flux lines and drives."""
    fluxes, drives = {}, {}
    for line, pulse, ghz in zip(result.job.lines, smooth_lines(result), result.job.line_rotations_ghz, strict=True):
        if line.is_flux:
            fluxes[line.on[0]] = pulse
        else:
            drives[line.on[0]] = lambda t, pulse=pulse, ghz=ghz: (pulse(t) * np.exp(1j * GHZ * ghz * t)).real
    return chip.gate(result.job.settings.target.duration_ns, fluxes, drives, tolerance=1e-10)


def levels_ghz(system, values, count):
    """The lowest levels above the ground state, while the lines hold these values."""
    frozen = system.frozen(np.array(values), np.zeros(len(values)))
    energies = np.linalg.eigvalsh(system.dense(system.energies, frozen[system.element_ids]))
    return (energies[1 : count + 1] - energies[0]) / GHZ


@pytest.mark.parametrize(("flux", "moving_error_ghz"), [(0.0, 3e-5), (0.06, 1e-3), (0.12, 5e-4)])
def test_both_bases_have_a_couplers_levels_at_every_flux(flux, moving_error_ghz):
    tables = shipped("coupler-cz")
    chip = Chip(tables["system"], [5, 5, 5], offsets=[0, flux, 0])
    exact = np.linalg.eigvalsh(np.diag(chip.energies) + chip.coupling.toarray()) / GHZ
    device = hpcqc.Job.from_dict(tables).device
    assert levels_ghz(system_of(device.in_laboratory), [flux], 9) == pytest.approx(exact[1:10] - exact[0], abs=5e-5)
    moving = system_of(device)
    in_laboratory = replace(moving, energies=moving.energies - device.frame_energies(is_laboratory=True))
    assert levels_ghz(in_laboratory, [flux], 9) == pytest.approx(exact[1:10] - exact[0], abs=moving_error_ghz)


@pytest.mark.parametrize("drive", ["charge", "flux"])
def test_a_steady_flux_on_a_coupled_fluxonium_is_a_change_of_its_bias(drive):
    circuit = FLUXONIUM | {"drive": drive}
    system = {"essential": [2, 2], "guard": [12, 2], "circuit": [circuit, circuit | {"ej_ghz": 3.6, "flux": 0.45}]}
    device = flux_job(system | {"coupling_ghz": [[0, 1, 0.02]]}).device
    rebiased = levels_ghz(system_of(device.with_flux(0, 0.05)), [0.0], 3)
    assert levels_ghz(system_of(device), [0.05], 3) == pytest.approx(rebiased, abs=2e-6)


WAYS = {
    "moving": {},
    "at rest": {"system.rotating_wave": False},
    "by Verlet": {"integrator.scheme": "interaction"},
    "with a weight, on an ensemble": {"line.0.weights": 0.9, "robust.flux": 1e-3, "robust.amplitude_percent": 1},
    "modulated": {"line.0.carriers_ghz": [0, 0.4]},
    "sampled": {"instrument.rate_ghz": 2, "instrument.bandwidth_ghz": 0.6, "line.0.splines": None},
    "lossy": {"system.t1_us": 0.5, "integrator.steps": 400, "objective.decoherence": "full"},
}


def with_bump(changes):
    job = flux_job(PAIR, changes)
    noise = job.problem.unknowns.coefficients(np.random.default_rng(0).normal(size=len(job.problem.unknowns)))
    return job.updated(
        {"start.file": job.problem.unknowns.allowed(pulse_of(job, lambda s: 0.15 * bump(s)) + noise / 200)}
    )


@pytest.mark.parametrize("way", WAYS)
def test_the_gradient_agrees_with_differences(way):
    assert gradient_error(with_bump(WAYS[way])) < 1e-5


@pytest.mark.parametrize("way", ["moving", "by Verlet", "modulated", "sampled"])
def test_newtons_rows_are_the_final_states_derivatives(way):
    job = with_bump(WAYS[way] | {"integrator.steps": 1200})
    start, problem = job.start(), job.problem
    step = 1e-7 * problem.unknowns.coefficients(np.random.default_rng(1).normal(size=len(problem.unknowns)))
    objective = DiscreteObjective(problem, Ranks.alone())
    before, after = (objective.swept(start + sign * step / 2).finals[0] for sign in (-1, 1))
    change = after - before * np.exp(1j * np.angle(np.vdot(before, after)))  # The global phase is free.
    assert np.linalg.norm(step @ jacobian_of(job, start)) == pytest.approx(np.linalg.norm(change) / 2, rel=5e-3)


def test_a_pruned_replay_is_the_whole_one(monkeypatch):
    job = with_bump({"system.rotating_wave": False, "line.0.carriers_ghz": [0, 0.9]})
    pruned = replay(job.problem, job.start(), Ranks.alone())
    monkeypatch.setattr("hpcqc.simulation.closed.replay.is_worth_pruning", lambda problem: False)
    whole = replay(job.problem, job.start(), Ranks.alone())
    assert 0 < distance(pruned.final, whole.final) < 1e-4
    assert pruned.infidelity == pytest.approx(whole.infidelity, rel=1e-4)


def test_a_direct_cz_is_a_flat_top_of_one_sign():
    tables = shipped("flux-cz")
    result = solved(tables)
    flux = result.pulse(np.linspace(0, 24, 241))[0]
    assert not flux.imag.any()
    assert flux.real.min() >= 0
    assert np.abs(flux[[0, -1]]).max() < 1e-12
    assert np.ptp(flux.real[60:-60]) < 0.03 * flux.real.max()
    gate = played(result, Chip(tables["system"], [10, 5]))
    assert infidelity(gate, best_phases(gate, CZ)) == pytest.approx(result.infidelity, abs=2e-7)


def test_a_robust_cz_keeps_its_goal_and_its_phases_over_the_biases():
    tables = shipped("robust-flux-cz")
    result = solved(tables)
    rotations = np.broadcast_to(result.job.settings.system.rotation_ghz, 2)
    wanted = np.exp(1j * np.add.outer(*result.phases)).reshape(4, 1) * CZ
    errors = []
    for offset in (-1e-3, 4e-4, 1e-3):
        chip = Chip(tables["system"], [10, 5], offsets=[offset, 0])
        errors.append(infidelity(chip.in_frames(played(result, chip), 50, rotations), wanted))
    assert max(errors) <= result.summary()["worst_infidelity"] * 1.01 <= 1e-4


def test_a_coupler_makes_a_cz():
    tables = shipped("coupler-cz")
    result = solved(tables)
    gate = played(result, Chip(tables["system"], [5, 11, 5]))
    assert infidelity(gate, best_phases(gate, CZ)) == pytest.approx(result.infidelity, abs=2e-7)


def test_three_ranks_find_the_flux_pulse_of_one():
    alone = solved(shipped("flux-cz"))
    commands = [["optimize", JOBS / "flux-cz.toml", "-o", f"{number}.h5"] for number in range(2)]
    for number, figures in enumerate(figures_of(commands, ranks=3, layouts=["1,3,1", "1,1,3"])):
        assert figures["infidelity"] == pytest.approx(alone.infidelity, rel=1e-2)
        assert distance(hpcqc.load(f"{number}.h5").coefficients, alone.coefficients) < 1e-5


def test_three_ranks_give_the_gradient_of_one():
    job = with_bump({"line.0.carriers_ghz": [0, 0.4], "integrator.scheme": "interaction"})
    Path("job.pickle").write_bytes(pickle.dumps(job))
    source = """
import os, pickle, hpcqc, numpy
job = pickle.load(open("job.pickle", "rb"))
for layout in ("1,3,1", "1,1,3"):
    os.environ["HPCQC_LAYOUT"] = layout
    gradient = hpcqc.Objective(job).value_and_gradient(job.start())[1]
    if os.environ["OMPI_COMM_WORLD_RANK"] == "0":
        numpy.save(layout, gradient)
"""
    script(source, ranks=3).succeeds()
    _, alone = hpcqc.Objective(job).value_and_gradient(job.start())
    for layout in ("1,3,1", "1,1,3"):
        assert distance(np.load(f"{layout}.npy"), alone) < 1e-10


def test_a_qubits_line_finds_the_crossing_that_a_distant_coupler_opens():
    tables = shipped("coupler-cz")
    tables["system"]["circuit"][2] |= {"asymmetry": 0.4}
    tables["line"] = [
        tables["line"][0] | {"max_flux": 0.08},
        {"kind": "flux", "on": 2, "min_flux": 0, "max_flux": 0.15},
    ]
    job = hpcqc.Job.from_dict(tables)
    assert job.figures()["carriers_ghz"] == [[0], [0]]
    assert hpcqc.Objective(job).value(job.start()) < 0.01


def test_a_gate_out_of_a_steady_fluxs_reach_gets_a_resonant_modulation():
    tables = shipped("parametric-entangler")
    tables["target"] = {"gate": "sqrt_iswap", "free_phases": True, "duration_ns": 80, "max_infidelity": 2e-2}
    result = solved(tables)
    chip = Chip(tables["system"], [8, 4])
    assert max(result.summary()["carriers_ghz"]) == pytest.approx(chip.frequencies[0] - chip.frequencies[1], abs=0.015)
    assert result.iterations <= 2
    gate = played(result, chip)
    assert abs(gate[1, 2]) ** 2 == pytest.approx(0.5, abs=0.1)


def test_a_flux_and_two_drives_make_a_cnot():
    tables = shipped("flux-cz")
    tables["target"] = {"gate": "cnot", "duration_ns": 60}
    tables["line"] += DRIVES
    result = solved(tables)
    chip = Chip(tables["system"], [11, 7])
    gate = chip.in_frames(played(result, chip), 60, result.job.line_rotations_ghz[1:])
    assert infidelity(gate, np.eye(4)[[0, 1, 3, 2]]) == pytest.approx(result.infidelity, abs=1e-6)


def test_a_flux_drives_a_fluxonium_through_its_inductor():
    system = {"essential": 2, "circuit": FLUXONIUM | {"drive": "flux"}}
    line = {"kind": "flux", "max_flux": 0.02}
    result = solved({"system": system, "target": {"gate": "x", "duration_ns": 20}, "line": [line]})
    qubit = circuits.scqubits.Fluxonium(4.0, 1.0, 1.0, 0.5, cutoff=120)
    energies, states = qubit.eigensys(10)
    phase = qubit.matrixelement_table("phi_operator", states, 10).real
    (flux,) = smooth_lines(result)

    def slope(time, flat):
        hamiltonian = np.diag(energies - energies[0]) - 2 * np.pi * 1.0 * flux(time) * phase
        return (-1j * GHZ * hamiltonian @ flat.reshape(10, 2)).ravel()

    final = solve_ivp(slope, (0, 20), np.eye(10, 2, dtype=complex).ravel(), "DOP853", rtol=1e-9, atol=1e-9).y[:, -1]
    gate = np.exp(1j * GHZ * (energies[:2] - energies[0]) * 20)[:, None] * final.reshape(10, 2)[:2]
    assert infidelity(gate, np.array([[0, 1], [1, 0]])) == pytest.approx(result.infidelity, abs=2e-6)


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"line.0.max_flux": 0.6}, "past half a flux quantum"),
        (
            {"system.circuit.0.flux": 0.35},
            r"line.0: a flux of \+0.2 beyond the bias of 0.35 reaches half a flux quantum",
        ),
        ({"system.circuit.0.flux": -0.7, "line.0.min_flux": 0}, "reaches half a flux quantum"),
        ({"line.0.weights": -3}, "reaches half a flux quantum"),
        ({"line.0.max_flux": 0.47, "offsets.amplitude_percent": 10}, r"with gains.*0.517 .* reaches half"),
        ({"line.0.max_flux": 0.47, "robust.amplitude_percent": 10}, r"with gains.*0.517 .* reaches half"),
        ({"line.0.max_flux": 0.4, "line.0.settling_amplitudes": 0.3, "line.0.settling_ns": 200} | GENERATOR, "0.52 "),
        (
            {"line.0.min_flux": 0, "line.0.bits": 4} | GENERATOR | VOLTS,
            "one code of the converter is 1.[35].* flux quanta",
        ),
        ({"system.circuit.0.asymmetry": 0, "line.0.max_flux": 0.48}, "no longer holds a transmon's levels"),
        ({"system.rotating_wave": False, "system.guard": 1}, "past its basis of 3 levels"),
        ({"system.rotating_wave": True}, "needs the counter-rotating terms"),
        ({"line.0.on": 1}, "qudit 1 has no loop"),
        ({"line.0.on": [0, 1]}, "belongs to one qudit"),
        ({"line.0.max_flux": None}, "needs a limit"),
        ({"line.0.max_amplitude_mhz": 100}, "is in flux quanta"),
        ({"line.0.kind": "frequency"}, "max_flux limits only a flux line"),
    ],
)
def test_a_flux_that_the_model_cannot_hold_is_refused(changes, words):
    with pytest.raises(InputError, match=words):
        flux_job(PAIR, changes)


def test_a_given_pulse_past_the_limits_is_judged_truly_or_refused():
    job = flux_job({"essential": 2, "circuit": SQUID}, {"line.0.max_flux": 0.02, "target.gate": "identity"})
    far = pulse_of(job, lambda share: 0.35 * bump(share))
    chip = Chip({"essential": 2, "circuit": SQUID}, [18])
    pulse = job.problem.signal.received(far)
    gate = chip.in_frames(chip.gate(12, {0: lambda time: pulse([time])[0, 0].real}), 12, chip.frequencies)
    assert hpcqc.evaluate(job, far)["infidelity"] == pytest.approx(infidelity(gate, np.eye(2)), abs=1e-4)
    with pytest.raises(InputError, match=r"the pulse: .* reaches half a flux quantum"):
        hpcqc.evaluate(job, 1.5 * far)
    with pytest.raises(InputError, match=r"the pulse: .* reaches half a flux quantum"):
        hpcqc.evaluate(job.updated({"offsets.amplitude_percent": 10}), 1.35 * far)
    few = job.updated({"system.rotating_wave": False, "system.guard": 2})
    with pytest.raises(InputError, match="past its basis of 4 levels"):
        hpcqc.evaluate(few, far)


def test_a_start_is_found_where_the_splines_leave_no_room_for_a_flat_top():
    tables = shipped("flux-cz")
    tables["line"] = [line | {"splines": 5} for line in tables["line"] + DRIVES]
    tables["target"] = {"gate": "cnot", "duration_ns": 60}
    job = hpcqc.Job.from_dict(tables)
    assert job.problem.signal.received(job.start())([30.0])[0, 0].real > 0.1


def test_a_tunable_qutrit_is_judged_over_its_offset_charges():
    tables = {
        "system": {"essential": 3, "circuit": {"kind": "transmon", "ej_ghz": 12, "ec_ghz": 0.3, "asymmetry": 0.3}},
        "target": {"gate": "x", "duration_ns": 100},
        "line": [{"max_amplitude_mhz": 20}, {"kind": "flux", "max_flux": 0.1}],
    }
    job = hpcqc.Job.from_dict(tables)
    figures = hpcqc.evaluate(job, job.start())
    assert figures["infidelity"] <= figures["worst_infidelity"] <= 1


def test_a_basis_at_rest_that_may_not_grow_leaves_the_levels_in_doubt(monkeypatch):
    job = flux_job(PAIR)
    pulse = pulse_of(job, lambda share: 0.19 * bump(share))
    monkeypatch.setattr(resting_basis, "_NEGLIGIBLE", 0.0)
    monkeypatch.setattr(resting_basis, "MAX_RESTING_LEVELS", 100)
    assert hpcqc.evaluate(job, pulse)["levels_converged"] is False


def shallow_pair():
    """Transmons whose level 2 moves by tens of kHz with the offset charge, once the flux has lowered it."""
    tables = shipped("flux-cz")
    circuits = [{"ej_ghz": 19, "asymmetry": 0.1}, {"ej_ghz": 13}]
    tables["system"]["circuit"] = [{"kind": "transmon", "ec_ghz": 0.3} | circuit for circuit in circuits]
    tables["system"]["coupling_ghz"] = [[0, 1, 0.015]]
    tables["target"]["duration_ns"] = 50
    tables["line"] = [{"kind": "flux", "on": 0, "max_flux": 0.3}]
    return tables


def test_the_worst_offset_charges_count_at_the_flux_of_the_gate():
    tables = shallow_pair()
    result = solved(tables)

    def gate_at(charges):
        circuits = zip(tables["system"]["circuit"], charges, strict=True)
        system = tables["system"] | {"circuit": [circuit | {"offset_charge": n} for circuit, n in circuits]}
        return played(result, Chip(system, [11, 4]))

    wanted = best_phases(gate_at((0.25, 0.25)), CZ)
    worst = max(infidelity(gate_at(charges), wanted) for charges in ((0, 0.5), (0.5, 0)))
    assert worst > 10 * result.infidelity
    assert result.worst_infidelity == pytest.approx(worst, rel=0.03)


@pytest.mark.parametrize(
    "changes",
    [
        {"system.t1_us": 30, "system.t2_us": 20},
        {"line.0.zero_ends": False},
        {"line.0.rate_ghz": 1, "line.0.bandwidth_ghz": 0.3, "line.0.bits": 11, "target.duration_ns": 36},
    ],
    ids=["with losses", "with jumps", "with rounding"],
)
def test_a_cz_meets_its_default_goal(changes):
    result = hpcqc.optimize(hpcqc.Job.load(JOBS / "flux-cz.toml", changes), walltime=60)
    assert result.status == "met"
    assert (result.coherent_infidelity or result.infidelity) < 1e-4


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"target.free_phases": False}, "--set target.free_phases=true"),
        ({"target.max_infidelity": 1e-5}, "The offset charge moves a transmon's level 2"),
    ],
)
def test_a_miss_blames_the_fixed_phases_or_the_offset_charge(changes, words):
    job = hpcqc.Job.from_dict(shallow_pair()).as_given(changes | {"optimizer.max_iterations": 3})
    assert words in missed_advice(hpcqc.optimize(job).record, Path("cz.h5"))
