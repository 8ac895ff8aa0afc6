"""Flux lines as users see them: in figures, in summaries and in files. None is ever converted as if it were a rate."""

import pickle
import shlex
from pathlib import Path

import h5py
import numpy as np
import pytest

import hpcqc
from benchmarks.oracles.flux import Chip, transmon
from hpcqc.commands.cli.overview import job_overview
from hpcqc.job.schema.tables import parse_overrides
from hpcqc.model.flux_spectrum import FluxSpectrum
from hpcqc.runtime.errors import InputError
from hpcqc.search.advice.misses import missed_advice

TUNABLE = {"kind": "transmon", "ej_ghz": 20, "ec_ghz": 0.25, "asymmetry": 0.3}
FIXED = {"kind": "transmon", "ej_ghz": 15.5, "ec_ghz": 0.25}
PAIR = {"essential": [2, 2], "circuit": [TUNABLE, FIXED], "coupling_ghz": [[0, 1, 0.015]]}
CZ = {"gate": "cz", "free_phases": True, "duration_ns": 36}
FLUX_LINE = {"kind": "flux", "on": 0, "min_flux": -0.02, "max_flux": 0.2}
IDLE = {"gate": "identity", "duration_ns": 12}
MHZ = 2 * np.pi / 1000
TIMES = np.linspace(0, 12, 121)
BUMP = np.clip((TIMES - 1.5) * (10.5 - TIMES) / 4.5**2, 0, None) ** 4


def job_of(system=PAIR, lines=(FLUX_LINE,), target=CZ, **tables):
    return hpcqc.Job.from_dict({"system": system, "target": target, "line": list(lines), **tables})


def curves(figure, ylabel):
    """The labelled curves of the first subplot with this label, each as its x and y."""
    axes = next(axes for axes in figure.axes if axes.get_ylabel() == ylabel)
    return {line.get_label(): line.get_data() for line in axes.lines}


def test_the_levels_through_a_coupler_are_the_oracles():
    coupler = {"kind": "transmon", "ej_ghz": 55, "ec_ghz": 0.1, "asymmetry": 0.2, "flux": 0.2}
    circuits = [FIXED | {"ej_ghz": 10}, coupler, FIXED | {"ej_ghz": 9.2}]
    system = {"essential": [2, 1, 2], "circuit": circuits, "coupling_ghz": [[0, 1, 0.08], [1, 2, 0.07], [0, 2, 0.005]]}
    job = job_of(system, [FLUX_LINE | {"on": 1, "max_flux": 0.1}])
    spectrum = FluxSpectrum.of(job.device, 1, np.linspace(-0.05, 0.13, 10))
    assert spectrum.pairs == [(0, 2)]
    for point in (0, 5, 9):
        chip = Chip(system, [5, 5, 5], [0, spectrum.fluxes[point], 0])
        assert spectrum.level_ghz(0)[point] == pytest.approx(chip.dressed_ghz[2] - chip.dressed_ghz[0], abs=1e-6)
        assert spectrum.zz_ghz(0, 2)[point] == pytest.approx(chip.zz_ghz, abs=1e-6)


@pytest.mark.parametrize("frame", [{}, {"rotating_wave": False}])
def test_a_job_is_drawn_with_its_levels_and_its_zz_against_flux(frame):
    figure = hpcqc.plot(job_of(PAIR | frame))
    fluxes, both = curves(figure, "two quanta (GHz)")["|11⟩"]
    _, second = curves(figure, "two quanta (GHz)")["|20⟩"]
    _, zz = curves(figure, "ZZ (MHz)")["of 0 and 1"]
    chip = Chip(PAIR, [5, 5], [fluxes[110], 0])
    assert both[110] == pytest.approx(chip.dressed_ghz[3] - chip.dressed_ghz[0], abs=1e-6)
    assert zz[110] == pytest.approx(1000 * chip.zz_ghz, abs=1e-3)
    # The levels repel, by about 2√2·J, and never cross.
    assert fluxes[0] < -0.02 < 0.2 < fluxes[-1]
    assert (second - both).min() == pytest.approx(2 * 2**0.5 * 0.015, rel=0.1)


def test_a_lone_transmon_and_a_fluxonium_have_levels_and_no_zz():
    import scqubits

    figure = hpcqc.plot(job_of({"essential": 2, "circuit": TUNABLE}, target=IDLE))
    fluxes, energies = curves(figure, "one quantum (GHz)")["|1⟩"]
    assert energies[-1] == pytest.approx(transmon(TUNABLE, 2, fluxes[-1])[0][1], abs=1e-8)
    assert len(figure.axes) == 2

    circuit = {"kind": "fluxonium", "ej_ghz": 4, "ec_ghz": 1, "el_ghz": 1, "flux": 0.45}
    job = job_of({"essential": 2, "circuit": circuit}, [FLUX_LINE | {"max_flux": 0.03}], IDLE)
    spectrum = FluxSpectrum.of(job.device, 0, np.array([-0.02, 0.03]))
    levels = scqubits.Fluxonium(EJ=4, EC=1, EL=1, flux=0.48, cutoff=90).eigenvals(3)
    assert spectrum.energies_ghz[1] == pytest.approx(levels[1:] - levels[0], abs=1e-8)


def mixed_job(**tables):
    """A transmon whose flux line lies between two drives."""
    drive = {"on": 0, "max_amplitude_mhz": 20, "carriers_ghz": 0}
    lines = [drive, FLUX_LINE | {"volts_per_flux": -2.0}, drive]
    system = {"essential": 2, "circuit": TUNABLE | {"flux": 0.1, "offset_charge": 0.25}}
    return job_of(system, lines, IDLE, pulse={"splines": 26}, **tables)


def table(header, *heights):
    np.savetxt("pulse.csv", np.c_[TIMES, np.outer(BUMP, heights)], delimiter=",", header=header, comments="")
    return {"file": "pulse.csv"}


@pytest.fixture(scope="module")
def mixed(tmp_path_factory):
    path = tmp_path_factory.mktemp("flux") / "mixed.h5"
    start = np.c_[TIMES, np.outer(BUMP, [5, 1, 0.1, 0, 2])]
    job = mixed_job(start={"file": start}, optimizer={"max_iterations": 0})
    return hpcqc.optimize(job, path)


@pytest.mark.parametrize(
    ("header", "heights"),
    [
        ("time_ns,p0_mhz,q0_mhz,flux1,p2_mhz,q2_mhz", [5, 1, 0.1, 0, 2]),
        ("time_ns,p0_mhz,q0_mhz,volts1,p2_mhz,q2_mhz", [5, 1, -0.2, 0, 2]),
        ("t,Flux (mV),I1,Q1,I2,Q2", [-200, 5, 1, 0, 2]),
        ("t,p1,q1,p3,q3,Flux 2 [mΦ₀]", [5, 1, 0, 2, 100]),
        ("The flux is in flux quanta\nt,p0,q0,p1,q1,flux", [5, 1, 0, 2, 0.1]),
        ("t,p0,q0,p1,q1,Φ/Φ0", [5, 1, 0, 2, 0.1]),
        ("", [5, 1, 0.1, 0, 2]),
        ("", [5, 1, 0.1, 0, 0, 2]),
    ],
)
def test_a_table_has_fluxes_beside_drives(header, heights):
    job = mixed_job(start=table(header, *heights))
    pulse = job.problem.signal.received(job.start())
    assert pulse([6.0])[:, 0] == pytest.approx([(5 + 1j) * MHZ, 0.1, 2j * MHZ], rel=2e-3)


@pytest.mark.parametrize(
    ("header", "heights", "message"),
    [
        ("t,p0,q0,p1,q1,p2,q2", [5, 1, 0.1, 0, 0, 2], "has no flux, but the job's flux lines need flux1"),
        ("t,p0,q0,p1,q1,flux5", [5, 1, 0, 2, 0.1], "has `flux5`, but"),
        ("t,p0,q0,flux", [5, 1, 0.1], "the 2 other lines"),
        ("t,p0,q0,p1,q1,flux_ghz", [5, 1, 0, 2, 0.1], "a flux line is in flux quanta"),
        ("t,u0,u1,u2_mhz,u3,u4", [5, 1, 0.1, 0, 2], "falls to a flux line"),
        ("Flux in volts\nt,p0_mhz,q0_mhz,p1_mhz,q1_mhz,flux", [5, 1, 0, 2, 0.1], "its title has `volts`"),
        ("t,p0,q0,p1,q1,flux", [5, 1, 0, 2, 100], "wrong unit. A flux is in flux quanta"),
    ],
)
def test_a_table_whose_flux_is_in_doubt_is_refused(header, heights, message):
    with pytest.raises(InputError, match=message):
        mixed_job(start=table(header, *heights))


def test_a_start_in_another_unit_is_never_taken_for_a_flux(mixed):
    with pytest.raises(InputError, match=r"Give line\.0\.volts_per_flux"):
        job_of(target=IDLE, start=table("t,volts0", 0.1))
    with pytest.raises(InputError, match="line 1 is a flux line, whose pulse is not in MHz"):
        mixed_job(start={"amplitude_mhz": 1})
    assert mixed_job(start={"amplitude_mhz": [1, 0, 1]}).start().any()
    shifted = mixed_job().updated({"line.1.kind": "frequency", "line.1.max_amplitude_mhz": 50})
    for source in (mixed, mixed.path):
        with pytest.raises(InputError, match="line 1 is a flux line there, and not in the job"):
            shifted.updated({"start.file": source})
    whole_flux = np.c_[TIMES, np.zeros((121, 2)), 0.1 + 0.05 * BUMP, np.zeros((121, 2))]
    assert any("Subtract the bias" in note for note in mixed_job(start={"file": whole_flux}).notes)


def test_a_result_shows_and_stores_each_line_in_its_own_unit(mixed):
    assert (mixed.peak_flux, mixed.amplitude_mhz) == pytest.approx((0.1, 5), rel=2e-3)
    assert "peak flux               0.1000 flux quanta" in str(pickle.loads(pickle.dumps(mixed)))
    assert "<img" in mixed._repr_html_()
    figure = hpcqc.plot(mixed)
    drawn = curves(figure, "flux (Φ₀)")
    assert "q" not in drawn
    assert (drawn["flux"][1].max(), drawn["limit"][1][0]) == pytest.approx((0.1, 0.2), rel=2e-3)
    path = next(axes for axes in figure.axes if axes.get_ylabel() == "time (ns)").lines[-1]
    assert path.get_xdata().max() == pytest.approx(0.1, rel=2e-3)
    with h5py.File(mixed.path) as file:
        assert file["pulse/p"][1].max() == pytest.approx(0.1, rel=2e-3)
        names = ("coefficients", "pulse/p", "resume/iterate", "inputs/start/samples")
        assert {file[name].attrs["units"] for name in names} == {"rad/ns, Phi0, rad/ns"}


@pytest.mark.parametrize("form", ["csv", "npz"])
def test_an_export_reads_back_and_a_stretched_flux_keeps_its_height(mixed, form):
    hpcqc.export(mixed, form, f"out.{form}", force=True, rate_ghz=4)
    job = mixed_job(start={"file": f"out.{form}"}).updated({"target.duration_ns": 24})
    middle = job.problem.signal.received(job.start())([12.0])[:, 0]
    assert middle == pytest.approx([(5 + 1j) * MHZ / 2, 0.1, 1j * MHZ], rel=1e-2)


def test_check_says_what_a_flux_line_reaches_and_what_would_slow_the_search():
    job = job_of()
    text = job_overview(job, hpcqc.check(job))
    top, lowest = (transmon(TUNABLE, 2, flux)[0][1] for flux in (0, 0.2))
    assert "from -0.02 to 0.2 flux quanta" in text
    assert f"0-1 lies at {top:.4f} GHz at the bias of 0, and reaches {lowest:.4f} to {top:.4f} GHz" in text
    assert "MHz" not in text
    assert job_of(lines=[FLUX_LINE | {"min_flux": 0, "max_flux": 1e-4}]).notes == ()
    for changes, note in [
        ({"instrument.rate_ghz": 2}, "a flux with no filter jumps"),
        ({"line.0.zero_ends": False}, "line.0: its flux jumps"),
        ({"pulse.max_amplitude_mhz": 20}, "every line is a flux line"),
    ]:
        assert note in " ".join(job.updated(changes).notes)
    assert job.updated({"instrument.rate_ghz": 2, "line.0.bandwidth_ghz": 0.4}).notes == ()


def test_a_miss_names_the_crossing_that_is_out_of_reach_and_a_limit_that_reaches_it():
    short = job_of(lines=[{"kind": "flux", "on": 0, "min_flux": 0, "max_flux": 0.1}], optimizer={"max_iterations": 1})
    result = hpcqc.optimize(short, "short.h5")
    assert "MHz" not in str(result)
    _, evidence, command, *_ = missed_advice(result.record, Path("short.h5")).splitlines()
    energies = [transmon(circuit, 3, flux)[0] for circuit, flux in ((TUNABLE, 0.1), (FIXED, 0))]
    gap_mhz = 1000 * (energies[0][2] - energies[0][1] - energies[1][1])
    assert evidence.startswith("Within the flux limits, |11⟩ and |20⟩ stay")
    assert float(evidence.split()[8]) == pytest.approx(gap_mhz, abs=5)
    wider = short.updated(parse_overrides(shlex.split(command)[4:-2:2]))
    energies[0] = transmon(TUNABLE, 3, wider.lines[0].max_flux)[0]
    assert -200 < 1000 * (energies[0][2] - energies[0][1] - energies[1][1]) < 0
    assert wider.lines[0].min_flux == 0


@pytest.mark.parametrize(
    ("duration", "evidence", "changes"),
    [
        (20, "meet with a gap of 39", {"target.duration_ns": 34, "start.kind": "auto"}),
        (36, "The flux reaches its limit", {"line.0.max_flux": 0.25, "line.0.min_flux": -0.2}),
    ],
)
def test_a_miss_whose_crossing_is_within_reach_asks_for_time_or_for_the_limit_that_binds(duration, evidence, changes):
    start = {"file": np.c_[TIMES * duration / 12, 0.199 * BUMP]}
    lines = [{"kind": "flux", "on": 0, "max_flux": 0.2}]
    job = job_of(PAIR, lines, CZ | {"duration_ns": duration}, start=start, optimizer={"max_iterations": 0})
    advice = missed_advice(hpcqc.optimize(job).record, Path("short.h5")).splitlines()
    (place,) = [place for place, line in enumerate(advice) if evidence in line]
    assert parse_overrides(shlex.split(advice[place + 1])[4:-2:2]) == changes


def test_a_campaign_over_a_bias_tabulates_the_flux_and_a_study_states_its_units():
    start = {"file": np.c_[TIMES, 0.1 * BUMP]}
    job = job_of(target=CZ | {"duration_ns": 12}, start=start, optimizer={"max_iterations": 0})
    folder = hpcqc.campaign(job, "biases", grid={"system.circuit.0.flux": [0.05]})
    assert "peak_flux" in str(folder)
    assert "amplitude_mhz" not in str(folder)
    assert Path("biases/summary.csv").read_text().splitlines()[0].endswith("peak_flux,hpcqc")
    result = folder["flux=0.05"]
    assert result.job.device.qudits[0].squid.flux == 0.05
    study = hpcqc.hessian(result, output="study.h5", method="gauss-newton")
    with h5py.File("study.h5") as file:
        assert [file[name].attrs["units"] for name in ("coefficients", "eigenvalues")] == ["Phi0", "1/Phi0^2"]
    assert "all" in curves(hpcqc.plot(study), "1/Φ₀²")


def test_a_squid_from_its_measured_top_follows_its_bias():
    measured = [6.0, 5.72, 5.415]
    system = {"essential": 2, "transitions_ghz": measured, "circuit": {"asymmetry": 0.3, "flux": 0.2}}
    job = job_of(system, target=IDLE)
    ladder = job.device.qudits[0].ladder
    assert ladder.with_flux(-0.2).listed_ghz(3) == pytest.approx(measured, abs=1e-9)
    ej_ghz = float(job.notes[0].split("ej_ghz = ")[1].split()[0])
    own = {"ej_ghz": ej_ghz, "ec_ghz": ladder.ec_ghz, "asymmetry": 0.3}
    fall = transmon(own, 2)[0][1] - transmon(own, 2, 0.2)[0][1]
    assert job.settings.system.rotation_ghz == pytest.approx([6.0 - fall], abs=1e-5)

    stored = hpcqc.Job.restore(job.to_toml(), job.inputs, "stored", job.derived)
    assert stored.differences(job) == ([], [])
    at_top = stored.as_given(parse_overrides(["system.circuit.flux=0"]))
    assert at_top.settings.system.rotation_ghz == pytest.approx([6.0], abs=1e-9)


def test_one_circuit_of_a_list_is_changed_by_its_number():
    system = {"essential": [2, 2], "frequency_ghz": [6.0, 5.0], "self_kerr_ghz": 0.25, "coupling_ghz": [[0, 1, 0.01]]}
    job = job_of(system | {"circuit": [{"asymmetry": 0.3}, "transmon"]})
    moved = job.updated(parse_overrides(["system.circuit.0.flux=0.1", "system.circuit.1.asymmetry=0.5"]))
    assert [(qudit.squid.asymmetry, qudit.squid.flux) for qudit in moved.device.qudits] == [(0.3, 0.1), (0.5, 0)]
    assert moved.updated({"system.circuit.1.asymmetry": None}).device.tunable == [0]
    with pytest.raises(InputError, match="the job has 2 circuits"):
        job.updated({"system.circuit.2.flux": 0.1})
