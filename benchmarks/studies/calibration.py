"""From a wrong datasheet to a pulse for a hidden device."""

import re
import tempfile
import tomllib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import hpcqc
from benchmarks.harness import JOBS, command, header, row
from benchmarks.oracles.hidden import HiddenChip, HiddenDevice, misreading, transmon_ladder

RANGES = {"calibrate.frequency_khz": 1000, "calibrate.self_kerr_khz": 1000, "calibrate.amplitude_percent": 10}
_TRANSMON_CHANGES = {
    "system.essential": 7,
    "target.duration_ns": 425,
    "calibrate.transitions_khz": 1000,
    "calibrate.amplitude_percent": 10,
}


def swap(states: int) -> Any:
    """Return the gate that swaps the lowest and the highest of so many states."""
    return np.eye(states)[[states - 1, *range(1, states - 1), 0]]


def hidden_swap3(khz: float = 300, kerr_khz: float = 400, percent: float = -7, **more: Any) -> HiddenDevice:
    """Return the device of jobs/swap3.toml with two more levels, and its frequency, self-Kerr and gain off."""
    return HiddenDevice.kerr(4.8 + khz / 1e6, 0.22 + kerr_khz / 1e6, 1 + percent / 100, levels=7, read=4, **more)


def _hidden_transmon(**more: Any) -> HiddenDevice:
    transitions, elements = transmon_ladder(32.191, 0.099, 0.25, levels=10)
    shifts_khz = np.array([300, -450, 120, 610, -280, -700, 500, -350, 200])
    return HiddenDevice([transitions + shifts_khz / 1e6], [elements], [0.93], read=7, **more)


def loop(ranks: int = 2) -> None:
    """one pass of experiments and calibrate against a hidden device, as whole commands on two ranks"""
    header(
        "gate and device", "experiments", "before", "after", "χ² per degree", "status", "planning, s", "calibrating, s"
    )
    swap3 = ("swap3", RANGES)
    transmon = ("transmon-swap10", _TRANSMON_CHANGES)
    cases = {
        "d = 3; +300 kHz, +400 kHz, −7%": (*swap3, hidden_swap3()),
        "d = 3; −300 kHz, −400 kHz, +7%": (*swap3, hidden_swap3(-300, -400, 7)),
        "The first, with 3% misread": (*swap3, hidden_swap3(confusion=misreading(4, 0.03))),
        "d = 6 transmon; each transition off by up to 700 kHz, −7%": (*transmon, _hidden_transmon()),
        "The same, with 3% misread": (*transmon, _hidden_transmon(confusion=misreading(7, 0.03))),
    }
    for name, (job, changes, device) in cases.items():
        readout = {} if device.confusion is None else {"calibrate.readout": device.confusion}
        given = hpcqc.Job.load(JOBS / f"{job}.toml", {**changes, **readout})
        _report_loop(name, given, device, partial(_infidelity_on, device), ranks)


def _report_loop(
    name: str, job: "hpcqc.Job", device: HiddenDevice | HiddenChip, infidelity: Callable[[Path], float], ranks: int
) -> None:
    """Solve, plan, measure and calibrate, and print a row. `infidelity` judges a result's file on the device."""
    with tempfile.TemporaryDirectory() as folder:
        old = Path(folder, "old.h5")
        new = Path(folder, "new.h5")
        plan = Path(folder, "plan")
        hpcqc.optimize(job, old)
        planning = command(ranks, "experiments", old, "-o", plan)
        device.measure(plan / "plan.csv", plan / "counts.csv", seed=0)
        calibrating = command(ranks, "calibrate", old, plan / "counts.csv", "-o", new)
        row(
            name,
            planning.figures["experiments"],
            f"{infidelity(old):.1e}",
            f"{infidelity(new):.1e}",
            f"{calibrating.figures['fit']['chi2_per_degree']:.2f}",
            calibrating.figures["status"],
            f"{planning.seconds:.1f}",
            f"{calibrating.seconds:.1f}",
        )


def _infidelity_on(device: HiddenDevice, result: Path) -> float:
    """Export the result's SWAP, and play that file on the device."""
    pulse = result.with_suffix(".csv")
    command(1, "export", result, "--format", "csv", "-o", pulse)
    return device.infidelity(pulse, swap(device.read))


def flux_loop(ranks: int = 1) -> None:
    """one calibration of the direct CZ against transmons in the laboratory frame, whose bias and gains are off"""
    header("the device", "experiments", "before", "after", "χ² per degree", "status", "planning, s", "calibrating, s")
    tables = tomllib.loads((JOBS / "flux-cz.toml").read_text())
    tables["line"] += [{"on": qudit, "max_amplitude_mhz": 0} for qudit in (0, 1)]
    tables["target"]["duration_ns"] = 36
    tables["instrument"] = {"rate_ghz": 2, "bandwidth_ghz": 0.6}
    tables["calibrate"] = {"flux": 3e-3, "amplitude_percent": [3, 5, 5], "probe_amplitude_mhz": 25}
    for bias, gain in ((1.5e-3, 1.012), (-2e-3, 0.985)):
        chip = HiddenChip(tables["system"], [9, 5], [bias, 0], [(0, gain), (0, 0.97), (1, 1.02)], bandwidth_ghz=0.6)
        name = f"bias {bias:+g}, gain {gain - 1:+.1%}"
        _report_loop(name, hpcqc.Job.from_dict(tables), chip, partial(_cz_infidelity_on, chip), ranks)


def _cz_infidelity_on(chip: HiddenChip, path: Path) -> float:
    """Export the result's CZ, play that file on the chip, and undo the phases that the result names."""
    pulse = path.with_suffix(".csv")
    command(1, "export", path, "--format", "csv", "-o", pulse)
    result = hpcqc.Result.load(path)
    assert result.phases is not None
    phases = np.exp(1j * np.add.outer(*result.phases)).ravel()
    return chip.infidelity(pulse, np.diag(phases * [1, 1, 1, -1]), result.job.settings.system.rotation_ghz)


def errors() -> None:
    """the error bars of the d = 3 fit over 50 hidden devices, and devices that the model does not describe"""
    result = hpcqc.optimize(hpcqc.Job.load(JOBS / "swap3.toml", RANGES))
    with tempfile.TemporaryDirectory() as folder:
        hpcqc.experiments(result, folder)
        plan = Path(folder, "plan.csv")
        counts = Path(folder, "counts.csv")
        _report_error_bars(result, plan, counts, devices=50)
        _report_wrong_models(result, plan, counts)


def _report_error_bars(result: "hpcqc.Result", plan: Path, counts: Path, devices: int) -> None:
    """Fit devices that are drawn within the ranges, and print by how many error bars each parameter is off."""
    pulls = np.empty((devices, len(RANGES)))
    in_doubt = 0
    for seed in range(devices):
        truth = np.random.default_rng([seed, 1]).uniform(-0.95, 0.95, len(RANGES)) * list(RANGES.values())
        hidden_swap3(*truth).measure(plan, counts, seed)
        fit = hpcqc.calibrate(result, counts, overrides={"optimizer.max_iterations": 0}).fit
        assert fit is not None
        pulls[seed] = np.abs(fit.values - truth) / fit.errors
        if fit.doubts:
            in_doubt += 1

    header("parameter", "within two error bars", "root mean square, in error bars", "the farthest")
    by_parameter = dict(zip(RANGES, pulls.T, strict=True)) | {"all": pulls.ravel()}
    for key, sample in by_parameter.items():
        name = key.removeprefix("calibrate.")
        row(name, f"{np.mean(sample <= 2):.1%}", f"{np.mean(sample**2) ** 0.5:.2f}", f"{sample.max():.1f}")
    print(f"\nFits in doubt: {in_doubt} of {devices}\n")


def _report_wrong_models(result: "hpcqc.Result", plan: Path, counts: Path) -> None:
    header("the device has, and the job has not", "χ² per degree", "status", "the first doubt")
    devices = {
        "1% more gain above the 0-1 transition": hidden_swap3(second_tone=1.01),
        "3% misread": hidden_swap3(confusion=misreading(4, 0.03)),
        "T1 = 20 µs": hidden_swap3(t1_us=20),
        "A filter of 1 GHz": hidden_swap3(bandwidth_ghz=1),
        "The other sign of q": hidden_swap3(sign=-1),
        "A frequency 1.2 MHz off": hidden_swap3(khz=1200),
    }
    for name, device in devices.items():
        device.measure(plan, counts, seed=0)
        calibrated = hpcqc.calibrate(result, counts)
        fit = calibrated.fit
        assert fit is not None
        first_clause = re.split("[:,]", fit.doubts[0])[0] if fit.doubts else ""
        row(name, f"{fit.chi2_per_degree:.3g}", calibrated.status, first_clause)
