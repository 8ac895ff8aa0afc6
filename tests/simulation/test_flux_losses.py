"""Flux noise and decoherence under a flux pulse, against a simulation of the circuits in the laboratory frame."""

import functools
import itertools
from pathlib import Path

import numpy as np
import pytest
import qutip
import scqubits
from scipy.linalg import expm
from scipy.optimize import brentq

import hpcqc
from benchmarks.oracles import flux
from helpers.derivatives import gradient_error
from helpers.flux import DURATION, SQUID, bump, flux_job, pulse_of, received_flux
from helpers.support import qudit_job
from hpcqc.runtime.errors import InputError
from oracles import circuits

SLOW = {"one_over_f": 3e-6, "low_hz": 1, "high_hz": 1e4}
SLOW_SIZE = 3e-6 * np.log(1e4) ** 0.5  # root mean square


def tone_loss(gate_under, size, tone_ghz=0.0):
    """The mean infidelity under a tone of this root mean square and of any phase. `gate_under` takes the noise."""
    quiet = gate_under(lambda t: 0.0)
    waves = (np.cos, np.sin) if tone_ghz else (np.cos,)
    signed = itertools.product(waves, (size, -size))
    gates = [
        gate_under(lambda t, wave=wave, height=height: height * wave(2 * np.pi * tone_ghz * t))
        for wave, height in signed
    ]
    return sum(flux.infidelity(gate, quiet) - flux.infidelity(quiet, quiet) for gate in gates) / 2


def tone_spectrum(size, tone_ghz):
    return [[1e9 * tone_ghz * edge, size**2 / (2e7 * tone_ghz)] for edge in (0.99, 1.01)]


def assert_costs(job, coefficients, loss, rel=0.01):
    figures = hpcqc.evaluate(job.updated({"integrator.points_per_period": 30}), coefficients)
    assert figures["noise_infidelity"] == pytest.approx(loss, rel=rel)
    assert figures["loss"] == pytest.approx(loss, rel=rel)


@pytest.mark.parametrize(("on", "frame"), [("flux", {}), ("flux", {"system.rotating_wave": False}), ("amplitude", {})])
def test_noise_follows_the_pulse_through_the_lines_weight_and_gain(on, frame):
    noise = {"on": on, "spectrum": tone_spectrum(1e-4, 0.06)}
    changes = {"noise": [noise], "line.0.weights": -0.5, "line.0.max_flux": 0.4, "offsets.amplitude_percent": 10}
    system = {"essential": 2, "circuit": SQUID | {"flux": 0.05}}
    job = flux_job(system, changes | frame)
    coefficients = pulse_of(job, lambda share: 0.35 * bump(share))
    played = received_flux(job, coefficients)
    chip = flux.Chip(system, [8])

    def gate_under(noise):
        if on == "flux":
            return chip.gate(DURATION, {0: lambda t: -0.55 * played(t) + noise(t)})
        return chip.gate(DURATION, {0: lambda t: -0.55 * played(t) * (1 + noise(t))})

    assert_costs(job, coefficients, tone_loss(gate_under, 1e-4, 0.06))


def test_a_bipolar_pulse_echoes_slow_noise_away_at_a_sweet_spot():
    system = {"essential": 2, "circuit": SQUID}
    job = flux_job(system, {"noise": [{"on": "flux", **SLOW}]})
    one_sided = pulse_of(job, lambda share: 0.18 * bump(share))
    played = received_flux(job, one_sided)
    chip = flux.Chip(system, [8])
    loss = tone_loss(lambda noise: chip.gate(DURATION, {0: lambda t: played(t) + noise(t)}), SLOW_SIZE)
    assert_costs(job, one_sided, loss)
    bipolar = pulse_of(job, lambda share: 0.18 * bump(2 * share) * np.sign(0.5 - share))
    assert hpcqc.evaluate(job, bipolar)["noise_infidelity"] < 1e-4 * loss


def test_noise_reaches_a_squid_without_a_line_and_its_gradient_is_exact():
    system = {
        "essential": [2, 2],
        "circuit": [SQUID, SQUID | {"ej_ghz": 17, "flux": 0.17}],
        "coupling_ghz": [[0, 1, 0.015]],
    }
    job = flux_job(system, {"noise": [{"on": "flux", **SLOW}]})
    coefficients = pulse_of(job, lambda share: 0.15 * bump(share))
    played = received_flux(job, coefficients)
    chip = flux.Chip(system, [6, 4])
    on_second = tone_loss(lambda noise: chip.gate(DURATION, {0: played, 1: noise}), SLOW_SIZE)
    assert_costs(job.updated({"noise.0.qudit": 1}), coefficients, on_second)

    loud = {"noise.0.one_over_f": 3e-4, "start.file": coefficients, "robust.flux": 1e-3, "integrator.steps": 800}
    for scheme in ("interaction", "split"):
        assert gradient_error(job.updated(loud | {"integrator.scheme": scheme})) < 1e-4


def test_flux_noise_at_its_frequency_flips_a_fluxonium_at_its_sweet_spot():
    circuit = circuits.LIGHT | {"flux": 0.5, "drive": "flux"}
    energies, operator = circuits.solved(circuit, 6)
    qubit = scqubits.Fluxonium(2.052, 0.567, 0.835, 0.5, cutoff=110)
    by_flux = 2 * np.pi * circuit["el_ghz"] * abs(qubit.matrixelement_table("phi_operator")[0, 1]) * operator
    tables = {
        "system": {"essential": 2, "guard": 3, "circuit": circuit},
        "target": {"gate": "z", "duration_ns": DURATION},
        "pulse": {"max_amplitude_mhz": 20},
        "noise": [{"on": "flux", "spectrum": tone_spectrum(1e-5, energies[1])}],
    }
    job = hpcqc.Job.from_dict(tables)

    def gate_under(noise):
        step = DURATION / 1500
        middles = step * (np.arange(1500) + 0.5)
        steps = expm(-2j * np.pi * step * np.array([np.diag(energies) + noise(t) * by_flux for t in middles]))
        return functools.reduce(np.matmul, steps[::-1])[:2, :2]

    assert_costs(job, np.zeros(job.problem.basis.size), tone_loss(gate_under, 1e-5, energies[1]), rel=0.02)


@pytest.mark.parametrize(
    ("heading", "written"),
    [
        ("flux noise (Phi0^2/Hz)", lambda s: s),
        ("S_Φ (Φ₀²/Hz)", lambda s: s),
        ("psd", lambda s: s),
        ("S_Phi [uPhi_0^2/Hz]", lambda s: 1e12 * s),
        ("PSD ((µΦ0)²/Hz)", lambda s: 1e12 * s),
        ("Flux noise (µΦ0/√Hz)", lambda s: 1e6 * np.sqrt(s)),
        ("sqrt(S_phi) (uPhi0/rtHz)", lambda s: 1e6 * np.sqrt(s)),
        ("asd_phi0_per_sqrt_hz", np.sqrt),
        ("two_sided_psd", lambda s: s / 2),
    ],
)
def test_a_flux_spectrum_is_in_the_unit_that_it_names(heading, written):
    spectrum = np.array([[1, 9e-12], [1e6, 4e-17]])
    rows = [f"{frequency},{written(density)}" for frequency, density in spectrum]
    Path("psd.csv").write_text("\n".join([f"f (Hz),{heading}", *rows]))
    job = flux_job({"essential": 2, "circuit": SQUID}, {"noise": [{"on": "flux", "spectrum": "psd.csv"}]})
    assert job.inputs["noise0_spectrum"] == pytest.approx(spectrum, rel=1e-12, abs=0)


@pytest.mark.parametrize(
    ("table", "text", "words"),
    [
        ({"spectrum": "psd.csv"}, "f,S (Hz²/Hz)\n1,1\n2,1", "no noise of flux"),
        ({"spectrum": "psd.csv"}, "f,frequency noise (Hz/√Hz)\n1,1\n2,1", "no noise of flux"),
        ({"spectrum": "psd.csv"}, "f,psd\n1,9\n100,0.09", "wrong unit"),
        ({"spectrum": "psd.csv", "on": "amplitude"}, "f,asd (µΦ0/√Hz)\n1,1\n2,1", "is a noise of flux"),
        (SLOW | {"one_over_f": 3}, "", "3 µΦ0 is 3e-6"),
        (SLOW | {"one_over_f": 9e-12}, "", "no square"),
        (SLOW | {"qudit": 1}, "", "qudit 1 has no loop"),
        (SLOW | {"qudit": 2}, "", "no qudit 2"),
    ],
)
def test_bad_flux_noise_is_refused(table, text, words):
    Path("psd.csv").write_text(text)
    system = {"essential": [2, 2], "circuit": [SQUID, {"kind": "transmon", "ej_ghz": 15.5, "ec_ghz": 0.25}]}
    with pytest.raises(InputError, match=words):
        flux_job(system, {"noise": [{"on": "flux"} | table]})


def test_a_device_without_a_loop_has_no_flux_noise():
    with pytest.raises(InputError, match="the system has no loop"):
        qudit_job({"noise": [{"on": "flux", **SLOW}]})


def detunings(fluxes, rotation_ghz):
    """The SQUID's frequency in rad/ns at these fluxes, as seen from the rotating frame."""
    nodes = np.linspace(0, 0.21, 9)
    frequency_ghz = np.polynomial.Polynomial.fit(nodes, [flux.transmon(SQUID, 2, node)[0][1] for node in nodes], 8)
    return 2 * np.pi * (frequency_ghz(abs(fluxes)) - rotation_ghz)


def mesolved(played, t1_ns, dephasing_ns, rotation_ghz):
    """The infidelity of a Z gate, with jumps among the transmon's eigenstates at each moment's flux."""
    times = np.linspace(0, DURATION, 2001)
    number = qutip.num(2)
    hamiltonian = qutip.QobjEvo([number, detunings(played(times), rotation_ghz)], tlist=times)
    jumps = [qutip.destroy(2) / t1_ns**0.5, number * (2 / dephasing_ns) ** 0.5]
    channel = qutip.propagator(hamiltonian, DURATION, jumps, options={"atol": 1e-11, "rtol": 1e-10, "nsteps": 10**6})
    return 1 - (qutip.to_super(qutip.sigmaz()).dag() * channel).tr().real / 4


@pytest.mark.parametrize(
    ("t1_us", "changes"),
    [
        (20, {}),
        (20, {"objective.decoherence": "full"}),
        (20, {"system.rotating_wave": False}),
        (0.02, {"objective.decoherence": "full"}),
    ],
    ids=["first order", "full", "laboratory", "strong"],
)
def test_decoherence_under_a_flux_pulse_is_that_of_the_moving_levels(t1_us, changes):
    lifetimes = {"system.t1_us": t1_us, "system.t2_us": t1_us, "target.max_infidelity": 0.4}
    lifetimes["integrator.steps"] = 10_000
    job = flux_job({"essential": 2, "circuit": SQUID}, lifetimes | changes)
    (rotation,) = job.settings.system.rotation_ghz
    shape = pulse_of(job, bump)
    fluxes = received_flux(job, shape)(np.linspace(0, DURATION, 500, endpoint=False))
    height = brentq(lambda height: DURATION * detunings(height * fluxes, rotation).mean() + 5 * np.pi, 0.15, 0.2)
    coefficients = height * shape
    played = received_flux(job, coefficients)
    loss = mesolved(played, 1e3 * t1_us, 2e3 * t1_us, rotation) - mesolved(played, 1e15, 1e15, rotation)
    figures = hpcqc.evaluate(job, coefficients)
    assert figures["infidelity"] - figures["coherent_infidelity"] == pytest.approx(loss, rel=0.01)
    closed = job.updated({"system.t1_us": None, "system.t2_us": None, "objective.decoherence": None})
    swept = (
        figures["discrete_infidelity"] + figures["loss"] - hpcqc.evaluate(closed, coefficients)["discrete_infidelity"]
    )
    assert swept == pytest.approx(loss, rel=0.01)
