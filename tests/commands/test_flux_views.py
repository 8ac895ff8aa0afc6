"""Flux lines as users see them: in figures, in summaries and in files. None is ever converted as if it were a rate."""

import numpy as np
import pytest

import hpcqc
from hpcqc.model.flux_spectrum import FluxSpectrum
from oracles.flux import Chip, transmon

TUNABLE = {"kind": "transmon", "ej_ghz": 20, "ec_ghz": 0.25, "asymmetry": 0.3}
FIXED = {"kind": "transmon", "ej_ghz": 15.5, "ec_ghz": 0.25}
PAIR = {"essential": [2, 2], "circuit": [TUNABLE, FIXED], "coupling_ghz": [[0, 1, 0.015]]}
CZ = {"gate": "cz", "free_phases": True, "duration_ns": 36}
FLUX_LINE = {"kind": "flux", "on": 0, "min_flux": -0.02, "max_flux": 0.2}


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

    identity = {"gate": "identity", "duration_ns": 10}
    figure = hpcqc.plot(job_of({"essential": 2, "circuit": TUNABLE}, target=identity))
    fluxes, energies = curves(figure, "one quantum (GHz)")["|1⟩"]
    assert energies[-1] == pytest.approx(transmon(TUNABLE, 2, fluxes[-1])[0][1], abs=1e-8)
    assert len(figure.axes) == 2

    circuit = {"kind": "fluxonium", "ej_ghz": 4, "ec_ghz": 1, "el_ghz": 1, "flux": 0.45}
    job = job_of({"essential": 2, "circuit": circuit}, [FLUX_LINE | {"max_flux": 0.03}], identity)
    spectrum = FluxSpectrum.of(job.device, 0, np.array([-0.02, 0.03]))
    levels = scqubits.Fluxonium(EJ=4, EC=1, EL=1, flux=0.48, cutoff=90).eigenvals(3)
    assert spectrum.energies_ghz[1] == pytest.approx(levels[1:] - levels[0], abs=1e-8)
