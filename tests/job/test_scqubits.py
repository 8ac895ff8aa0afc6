"""The qubits and Hilbert spaces of scqubits as systems, against that package's own spectra."""

import tracemalloc

import numpy as np
import pytest
import scqubits

import hpcqc
from hpcqc.model.flux_spectrum import FluxSpectrum

pytestmark = pytest.mark.without_kernels
REST = {"target": {"gate": "identity", "duration_ns": 20}, "pulse": {"max_amplitude_mhz": 20}}


def transmon(ej=20.0, ng=0.0, levels=6):
    return scqubits.Transmon(EJ=ej, EC=0.25, ng=ng, ncut=25, truncated_dim=levels)


def fluxonium(flux, ej=4.0, levels=8):
    return scqubits.Fluxonium(EJ=ej, EC=1, EL=1, flux=flux, cutoff=90, truncated_dim=levels)


def job_of(space, **more):
    guard = [part.truncated_dim - 2 for part in space]
    system = {"circuit": space, "essential": 2, "guard": guard, "rotating_wave": False, **more}
    return hpcqc.Job.from_dict({"system": system} | REST)


def spectrum(job, count=6):
    """Return the lowest levels above the ground state, in GHz."""
    system = job.problem.system
    energies = np.linalg.eigvalsh(system.dense(system.energies, system.coupling)) / (2 * np.pi)
    return energies[1:count] - energies[0]


def scqubits_spectrum(space, count=6):
    energies = np.linalg.eigvalsh(space.hamiltonian().full())
    return energies[1:count] - energies[0]


def test_a_qubit_is_a_system_and_an_uncoupled_space_has_no_couplings():
    qubit = fluxonium(0.47)
    job = hpcqc.Job.from_dict({"system": qubit} | REST)
    assert spectrum(job, 5) == pytest.approx(qubit.eigenvals(5)[1:] - qubit.eigenvals(1), abs=1e-9)
    coupled = {"system.circuit": [qubit, fluxonium(0.45)], "system.coupling_ghz": [[0, 1, 0.01]]}
    space = scqubits.HilbertSpace([qubit, fluxonium(0.5)])
    assert job.updated(coupled).updated({"system.circuit": space}).settings.system.coupling_ghz is None


@pytest.mark.parametrize(("ng", "tolerance"), [(0.0, 1e-9), (0.3, 1e-6)])
@pytest.mark.parametrize("operator", ["n_operator", "phi_operator"])
def test_a_space_has_its_own_spectrum(ng, tolerance, operator):
    """An offset charge biases the neighbours. A bias moves their bases, and with those where they are cut off."""
    tunable = scqubits.TunableTransmon(EJmax=20, EC=0.25, d=0.1, flux=0.15, ng=ng, ncut=25, truncated_dim=5)
    heavy = fluxonium(0.47)
    cavity = scqubits.KerrOscillator(E_osc=6.5, K=0.05, truncated_dim=5)
    space = scqubits.HilbertSpace([tunable, heavy, cavity])
    space.add_interaction(g=0.05, op1=getattr(heavy, operator), op2=tunable.n_operator)
    space.add_interaction(g=-0.08, op1=tunable.n_operator, op2=cavity.creation_operator, add_hc=True)
    if ng:
        space.add_interaction(expr="0.02 * n", op1=("n", tunable.n_operator(), tunable))
    assert spectrum(job_of(space)) == pytest.approx(scqubits_spectrum(space), abs=tolerance)


def under_flux(job, flux, count):
    """Return the lowest levels above the ground state in GHz, while the job's one line holds this flux."""
    system = job.problem.system
    factor = system.curves[0](np.array(flux)) if system.curves else flux
    energies = np.linalg.eigvalsh(system.dense(system.energies, system.coupling + factor * system.symmetric[0]))
    return (energies[1:count] - energies[0]) / (2 * np.pi)


@pytest.mark.parametrize("is_coupled", [False, True])
@pytest.mark.parametrize(("kind", "bias"), [("squid", 0.0), ("squid", -1.15), ("fluxonium", 0.47)])
def test_a_loop_keeps_its_flux_and_a_line_tunes_it_as_scqubits_does(kind, bias, is_coupled):
    tunable = scqubits.TunableTransmon(EJmax=20, EC=0.25, d=-0.3, flux=bias, ng=0.1, ncut=25, truncated_dim=12)
    part = tunable if kind == "squid" else fluxonium(bias, levels=12)
    space = scqubits.HilbertSpace([part, transmon(17, levels=5)] if is_coupled else [part])
    if is_coupled:
        space.add_interaction(g=-0.02, op1=part.n_operator, op2=space[1].n_operator)
    system = {"circuit": space if is_coupled else part, "essential": 2, "rotating_wave": False}
    system["guard"] = [each.truncated_dim - 2 for each in space]
    line = {"kind": "flux", "on": 0, "max_flux": 0.06}
    job = hpcqc.Job.from_dict({"system": system, "target": REST["target"], "line": [line]})
    fluxes = np.array([-0.06, 0.0, 0.03])
    drawn = np.sort(FluxSpectrum.of(job.device, 0, fluxes).energies_ghz)
    for flux, levels in zip(fluxes, drawn, strict=True):
        part.flux = bias + flux
        assert under_flux(job, flux, 4) == pytest.approx(scqubits_spectrum(space, 4), abs=2e-5)
        assert levels[:2] == pytest.approx(scqubits_spectrum(space, 3), abs=2e-5)


def test_a_squid_with_one_junction_is_fixed_and_one_with_no_energy_left_is_refused():
    def job_with(d, flux):
        qubit = scqubits.TunableTransmon(EJmax=20, EC=0.25, d=d, flux=flux, ng=0, ncut=25)
        return hpcqc.Job.from_dict({"system": qubit} | REST)

    assert job_with(1, 0.3).device.tunable == []
    with pytest.raises(ValueError, match="further from half a flux quantum"):
        job_with(0, 0.5)


@pytest.mark.parametrize("centred", [False, True])
def test_the_means_of_fluxoniums_off_their_sweet_spots_count_in_their_couplings(centred):
    """This holds for a HilbertSpace, and for the same system as a job file would state it."""
    parts = [fluxonium(flux, ej, levels=6) for flux, ej in ((0.45, 4.0), (0.42, 4.3), (0.5, 3.7))]
    tables = [part.matrixelement_table("phi_operator").real for part in parts]
    space = scqubits.HilbertSpace(parts)
    couplings = []
    for k, m in ((0, 1), (2, 1)):
        named = {f"op{j + 1}": (f"p{j}", parts[j].phi_operator(), parts[j]) for j in (k, m)}
        means = [tables[j][0, 0] if centred else 0.0 for j in (k, m)]
        space.add_interaction(expr=f"0.004 * (p{k} - {means[0]}) * (p{m} - {means[1]})", **named)
        couplings.append([k, m, 0.004 * abs(tables[k][0, 1] * tables[m][0, 1])])
    keys = {"kind": "fluxonium", "ec_ghz": 1, "el_ghz": 1, "drive": "flux", "centred": centred}
    circuits = [keys | {"ej_ghz": part.EJ, "flux": part.flux} for part in parts]
    stated = job_of(space, circuit=circuits, coupling_ghz=couplings)
    assert spectrum(stated) == pytest.approx(scqubits_spectrum(space), abs=1e-9)
    assert spectrum(job_of(space)) == pytest.approx(scqubits_spectrum(space), abs=1e-6 if centred else 1e-9)


def test_terms_count_alike_however_they_are_written():
    parts = [transmon(20 + k, ng=0.1, levels=3) for k in range(3)]
    plain, text, whole = (scqubits.HilbertSpace(parts) for _ in range(3))
    for k, g in ((0, 0.01), (1, -0.02)):
        plain.add_interaction(g=g, op1=parts[k].n_operator, op2=parts[2].n_operator)
    operators = {f"op{k + 1}": (f"n{k}", part.n_operator(), part) for k, part in enumerate(parts)}
    text.add_interaction(expr="(0.005 * n0 - 0.01 * n1) * n2", add_hc=True, **operators)
    whole.add_interaction(qobj=plain.interaction_hamiltonian())
    first, *others = (np.array(job_of(space).settings.system.coupling_ghz) for space in (plain, text, whole))
    assert first[:, :2].tolist() == [[0, 2], [1, 2]]
    assert others == [pytest.approx(first, abs=1e-12)] * 2


@pytest.mark.parametrize("expression", ["a * a * b", "a * b * c", "a * b + phi * c", "a * a", "1j * a * b"])
def test_an_interaction_that_is_no_coupling_of_ours_is_refused(expression):
    a, b, c = fluxonium(0.5, levels=4), transmon(levels=3), transmon(22, levels=3)
    space = scqubits.HilbertSpace([a, b, c])
    named = {"op1": ("a", a.n_operator(), a), "op2": ("b", b.n_operator(), b), "op3": ("c", c.n_operator(), c)}
    space.add_interaction(expr=f"0.01 * ({expression})", op4=("phi", a.phi_operator(), a), **named)
    with pytest.raises(ValueError, match="not products of two"):
        job_of(space)


def test_no_operator_is_built_on_the_whole_of_a_large_space():
    """Five transmons with 16 levels each, of which we take three."""
    parts = [transmon(20 + k, levels=16) for k in range(5)]
    space = scqubits.HilbertSpace(parts)
    for k in range(4):
        space.add_interaction(g=0.002, op1=parts[k].n_operator, op2=parts[k + 1].n_operator, check_validity=False)
    tracemalloc.start()
    job = hpcqc.Job.from_dict({"system": space} | REST)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    elements = [abs(part.matrixelement_table("n_operator")[0, 1]) for part in parts]
    wanted = [[k, k + 1, 0.002 * elements[k] * elements[k + 1]] for k in range(4)]
    assert np.array(job.settings.system.coupling_ghz) == pytest.approx(np.array(wanted))
    assert peak < 100e6
