"""From a wrong datasheet to a pulse for a hidden device."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import hpcqc
from benchmarks.harness import JOBS, command, header, row
from benchmarks.oracles.hidden import HiddenDevice, misreading, transmon_ladder

RANGES = {"calibrate.frequency_khz": 1000, "calibrate.self_kerr_khz": 1000, "calibrate.amplitude_percent": 10}
_CIRCUIT = {
    "system.essential": 7,
    "target.duration_ns": 425,
    "calibrate.transitions_khz": 1000,
    "calibrate.amplitude_percent": 10,
}
_SHIFTS_KHZ = [300, -450, 120, 610, -280, -700, 500, -350, 200]
_DEVICES = 50


def swap(states: int) -> Any:
    return np.eye(states)[[states - 1, *range(1, states - 1), 0]]


def hidden_swap3(khz: float = 300, kerr_khz: float = 400, percent: float = -7, **more: Any) -> HiddenDevice:
    """That of jobs/swap3.toml, off by so much, and with two more levels."""
    return HiddenDevice.kerr(4.8 + khz / 1e6, 0.22 + kerr_khz / 1e6, 1 + percent / 100, levels=7, read=4, **more)


def _hidden_circuit(**more: Any) -> HiddenDevice:
    transitions, elements = transmon_ladder(32.191, 0.099, 0.25, levels=10)
    return HiddenDevice([transitions + np.array(_SHIFTS_KHZ) / 1e6], [elements], [0.93], read=7, **more)


def loop(ranks: int = 2) -> None:
    """one round of experiments and calibrate against a hidden device, as whole commands on two ranks"""
    header(
        "gate and device", "experiments", "before", "after", "χ² per degree", "status", "planning, s", "calibrating, s"
    )
    cases = {
        "d = 3; +300 kHz, +400 kHz, −7%": ("swap3", RANGES, hidden_swap3()),
        "d = 3; −300 kHz, −400 kHz, +7%": ("swap3", RANGES, hidden_swap3(-300, -400, 7)),
        "The first, with 3% misread": ("swap3", RANGES, hidden_swap3(confusion=misreading(4, 0.03))),
        "d = 6 transmon; each transition off by up to 700 kHz, −7%": ("transmon-swap10", _CIRCUIT, _hidden_circuit()),
        "The same, with 3% misread": ("transmon-swap10", _CIRCUIT, _hidden_circuit(confusion=misreading(7, 0.03))),
    }
    for name, (job, changes, device) in cases.items():
        with tempfile.TemporaryDirectory() as folder:
            old, new, plan, pulse = (Path(folder, one) for one in ("old.h5", "new.h5", "plan", "pulse.csv"))
            readout = {} if device.confusion is None else {"calibrate.readout": device.confusion}
            hpcqc.optimize(hpcqc.Job.load(JOBS / f"{job}.toml", {**changes, **readout}), old)
            planning = command(ranks, "experiments", old, "-o", plan)
            device.measure(plan / "plan.csv", plan / "counts.csv", seed=0)
            run, infidelities = command(ranks, "calibrate", old, plan / "counts.csv", "-o", new), []
            for result in (old, new):
                command(1, "export", result, "--format", "csv", "-o", pulse, "--overwrite")
                infidelities.append(f"{device.infidelity(pulse, swap(device.read)):.1e}")
        verdict = f"{run.figures['fit']['chi2_per_degree']:.2f}", run.figures["status"]
        row(
            name,
            planning.figures["experiments"],
            *infidelities,
            *verdict,
            f"{planning.seconds:.1f}",
            f"{run.seconds:.1f}",
        )


def pulls(result: "hpcqc.Result", plan: Path, seed: int) -> tuple[Any, tuple[str, ...]]:
    """For a device drawn within the ranges: by how many error bars each parameter is off, and the fit's doubts."""
    truth = np.random.default_rng([seed, 1]).uniform(-0.95, 0.95, 3) * list(RANGES.values())
    hidden_swap3(*truth).measure(plan, plan.with_name("counts.csv"), seed)
    fit = hpcqc.calibrate(result, plan.with_name("counts.csv"), overrides={"optimizer.max_iterations": 0}).fit
    assert fit is not None
    return (fit.values - truth) / fit.errors, fit.doubts


def errors() -> None:
    """the error bars of the d = 3 fit over 50 hidden devices, and devices that the model does not describe"""
    result = hpcqc.optimize(hpcqc.Job.load(JOBS / "swap3.toml", RANGES))
    with tempfile.TemporaryDirectory() as folder:
        hpcqc.experiments(result, folder)
        plan, counts = Path(folder, "plan.csv"), Path(folder, "counts.csv")
        found, doubts = zip(*(pulls(result, plan, seed) for seed in range(_DEVICES)), strict=True)
        header("parameter", "within two error bars", "root mean square, in error bars", "the farthest")
        for name, own in [*zip(RANGES, np.abs(found).T, strict=True), ("all", np.abs(found).ravel())]:
            row(
                name.removeprefix("calibrate."),
                f"{np.mean(own <= 2):.1%}",
                f"{np.mean(own**2) ** 0.5:.2f}",
                f"{own.max():.1f}",
            )
        print(f"\nFits in doubt: {sum(map(bool, doubts))} of {_DEVICES}\n")
        header("the device has, and the job has not", "χ² per degree", "status", "the first doubt")
        lacking = {
            "1% more gain above the 0-1 transition": hidden_swap3(second_tone=1.01),
            "3% misread": hidden_swap3(confusion=misreading(4, 0.03)),
            "T1 = 20 µs": hidden_swap3(t1_us=20),
            "A filter of 1 GHz": hidden_swap3(bandwidth_ghz=1),
            "The other sign of q": hidden_swap3(sign=-1),
            "A frequency 1.2 MHz off": hidden_swap3(khz=1200),
        }
        for name, device in lacking.items():
            device.measure(plan, counts, seed=0)
            new = hpcqc.calibrate(result, counts)
            assert new.fit is not None
            row(
                name,
                f"{new.fit.chi2_per_degree:.3g}",
                new.status,
                "".join(new.fit.doubts[:1]).split(":")[0].split(",")[0],
            )
