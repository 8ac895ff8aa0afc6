"""Quandary's files: the coefficients, each control over time, and the configurations that give them their meaning."""

import itertools
import logging
import math
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tomli_w

from hpcqc.commands.exports.quandary_folder import QuandaryFolder, sealed
from hpcqc.commands.exports.verdict import Verdict
from hpcqc.commands.exports.writers import caveats, table_text
from hpcqc.model.device.qudits import Device, Pair
from hpcqc.problem.grid import steps_for
from hpcqc.runtime.units import GHZ
from hpcqc.runtime.version import __version__
from hpcqc.search.results.result import Result

_log = logging.getLogger(__name__)

# In a period of the laboratory drive. With the most, straight lines between the rows lose under 1e-3 of its amplitude.
_ROWS_PER_PERIOD, _MOST_ROWS = (8, 64), 1_000_000
_MIDPOINT_ERROR = 3e-3  # on a phase, in radians, from Quandary's implicit midpoint rule


class Setting(NamedTuple):
    """One fact, as config.cfg's keys and as config.toml's."""

    cfg: dict[str, Any]
    toml: dict[str, Any]  # by "table.key"


def pulse_names(result: Result) -> list[str]:
    return ["params.dat", *(f"control{control}.dat" for control in range(result.pulse.basis.controls))]


def pulse_files(result: Result, verdict: Verdict) -> list[bytes]:
    """As in `pulse_names`. The control files hold the smooth pulse at points, and params.dat allows no header."""
    basis, held, contents = result.pulse.basis, verdict.held, [table_text([], result.coefficients)]
    rotations = np.array(result.job.settings.system.rotation_ghz or [0.0] * basis.controls)
    fastest = max(
        np.abs(rotations[basis.owners] + basis.frequencies / GHZ).max(), basis.sample_count(1) / basis.duration
    )
    count = math.ceil(np.clip(_MOST_ROWS, *fastest * basis.duration * np.array(_ROWS_PER_PERIOD)))
    times = np.append(held.starts, basis.duration) if held else np.linspace(0, basis.duration, count + 1)
    remarks = caveats(result, verdict)
    if held and 2 * fastest * held.period >= 1:
        remarks.append(f"the laboratory column reaches {fastest:.3g} GHz, and is aliased at this rate")
        _log.warning("%s. Play p and q, or leave out --rate-ghz", remarks[-1])
    for values, rotation in zip(result.pulse(times) / GHZ, rotations, strict=True):
        laboratory = 2 * (values * np.exp(1j * GHZ * rotation * times)).real
        header = (
            f"time (ns), then in GHz: p/2pi and q/2pi in the frame rotating at {rotation:.10g} GHz, laboratory f/2pi; "
            f"written by hpcqc {__version__}"
        )
        contents.append(table_text([header, *remarks], np.column_stack([times, values.real, values.imag, laboratory])))
    return contents


def problem_files(result: Result, verdict: Verdict, folder: QuandaryFolder) -> dict[Path, bytes]:
    """The configurations, and the gate or the states that they name."""
    device, targets = _model(result), _targets(result)
    paths = {name: folder.place(name) for name in ("config.cfg", "config.toml", *targets)}
    settings = [
        *(_system_settings(device) if device else []),
        *_pulse_settings(result),
        *_target_settings({name: f"./{paths[name].name}" for name in targets}),
    ]
    lines = [f"What params.dat means, written by hpcqc {__version__}. In ns and GHz; run Quandary in this folder."]
    if result.coherent_infidelity is not None:
        lines.append("This is the closed system, whose figure is coherent_infidelity.")
    if lacking := [part for part, known in (("system", device), ("target", targets)) if not known]:
        lines.append(f"Add your {' and '.join(lacking)}, for which Quandary has no such keys.")
        _log.warning("the configurations lack the %s, which Quandary's keys cannot state", " and the ".join(lacking))
    lines += caveats(result, verdict)
    if result.phases and targets:
        lines.append("The target that is named below has these phases in it.")
    header = "".join(f"# {line}\n" for line in lines)
    named = {paths[name]: content for name, content in targets.items()}
    texts = {paths["config.cfg"]: _cfg(settings), paths["config.toml"]: _toml(settings)}
    return {path: sealed(path, (header + text).encode(), named) for path, text in texts.items()} | named


def _model(result: Result) -> Device | None:
    """The job's qudits, if Quandary has keys for them."""
    device = result.job.device
    is_kerr = device and all(
        np.allclose(np.diff(qudit.transitions, 2), 0) and np.allclose(qudit.lowering.values**2, qudit.lowering.columns)
        for qudit in device.qudits
    )
    return device if device and is_kerr and device.rotating_wave and not result.job.problem.corrections else None


def _targets(result: Result) -> dict[str, bytes]:
    """By their names, in the essential levels and the rotating frame, if they can be stated there."""
    problem = result.job.problem.fixed(result.score.figures())
    if (final := problem.target.gate_states) is None:
        return {}
    final = np.exp(1j * problem.basis.duration * problem.frame_energies)[:, None] * problem.measurement.at_end(final)
    initial, target = (one[problem.system.essential] for one in (problem.initial, final))
    if _model(result) is None or not np.allclose(np.linalg.norm([initial, target], axis=1), 1, rtol=1e-12):
        return {}
    if problem.columns == len(initial):
        matrices = {"gate.dat": target @ initial.conj().T}
    else:
        matrices = {"initial.dat": initial, "target.dat": target} if problem.columns == 1 else {}
    return {name: table_text([], np.ravel([one.T.real, one.T.imag])) for name, one in matrices.items()}


def _same(cfg: str, toml: str, value: Any) -> Setting:
    return Setting({cfg: value}, {toml: value})


def _system_settings(device: Device) -> list[Setting]:
    qudits = device.qudits
    pairs = list(itertools.combinations(range(len(qudits)), 2))

    def by_pair(cfg: str, toml: str, listed: tuple[Pair, ...]) -> Setting:
        strengths = {frozenset((first, second)): _in_ghz(strength) for first, second, strength in listed}
        values = [strengths.get(frozenset(pair), 0.0) for pair in pairs]
        entries = [{"subsystem": pair, "value": value} for pair, value in zip(pairs, values, strict=True)]
        return Setting({cfg: values or [0.0]}, {toml: entries} if entries else {})

    kerrs = [round(float(qudit.transitions[0] - qudit.transitions[:2][-1]) / GHZ, 12) for qudit in qudits]
    return [
        _same("nlevels", "system.nlevels", [qudit.levels for qudit in qudits]),
        _same("nessential", "system.nessential", [qudit.essential for qudit in qudits]),
        _same("transfreq", "system.transition_frequency", [_in_ghz(qudit.transitions[0]) for qudit in qudits]),
        _same("selfkerr", "system.selfkerr", kerrs),
        _same("rotfreq", "system.rotation_frequency", [_in_ghz(qudit.rotation) for qudit in qudits]),
        by_pair("crosskerr", "system.crosskerr_coupling", device.cross_kerr),
        by_pair("Jkl", "system.dipole_coupling", device.exchange),
    ]


def _pulse_settings(result: Result) -> list[Setting]:
    problem = result.job.problem
    basis, system = problem.basis, problem.system
    energy = np.abs([system.energies, system.energies - problem.frame_energies])[:, system.essential].max()
    # The rule's error in a phase is T·E³·h²/12.
    steps = basis.duration * math.sqrt(basis.duration * energy**3 / (12 * _MIDPOINT_ERROR))
    steps = math.ceil(max(steps, steps_for(replace(problem, scheme="plain"), 80)))
    carriers = [list(map(_in_ghz, own)) for own in basis.carriers]
    # Quandary divides a bound among the carriers and the two parts, and clips the coefficients to it.
    bounds = [
        _in_ghz(1.5 * len(own) * max(np.abs(result.pulse.weights[part]).max(), size))
        for own, part, size in zip(carriers, basis.carrier_slices, problem.drive_sizes, strict=True)
    ]

    def each(cfg: str, values: list[Any], toml: str, value: Any) -> Setting:
        return Setting({f"{cfg}{k}": own for k, own in enumerate(values)}, {f"control.{toml}": value})

    def shared(cfg: str, toml: str, table: dict[str, Any]) -> Setting:
        return each(cfg, [list(table.values())] * basis.controls, toml, table)

    listed = [{"subsystem": control, "value": own} for control, own in enumerate(carriers)]
    return [
        _same("ntime", "system.ntime", steps),
        _same("dt", "system.dt", basis.duration / steps),
        Setting({}, {"system.total_time": basis.duration}),
        Setting({"collapse_type": "none"}, {"system.decoherence": {"type": "none"}}),
        shared("control_segments", "parameterization", {"type": "spline", "num": basis.splines}),
        each("carrier_frequency", carriers, "carrier_frequency", listed),
        shared("control_initialization", "initialization", {"type": "file", "filename": "./params.dat"}),
        each("control_bounds", bounds, "amplitude_bound", bounds),
        _same("control_enforceBC", "control.zero_boundary_condition", False),
        _same("runtype", "solver.runtype", "simulation"),
        _same("usematfree", "solver.usematfree", False),
        _same("datadir", "output.directory", "./data_out"),
    ]


def _target_settings(files: dict[str, str]) -> list[Setting]:
    """`files` has the name that each of `_targets` was given."""
    settings = [
        _same("optim_objective", "optimization.objective", "Jtrace"),
        Setting({"optim_regul": 0.0}, {"optimization.tikhonov": {"coeff": 0.0}}),
        Setting({"optim_penalty": 0.0}, {"optimization.penalty": {"leakage": 0.0}}),
    ]
    if gate := files.get("gate.dat"):
        initial = {"type": "basis"}
        target = Setting(
            {"optim_target": ["gate", "file", gate], "gate_rot_freq": 0.0},
            {"optimization.target": {"type": "gate", "filename": gate, "gate_rot_freq": 0.0}},
        )
    elif state := files.get("target.dat"):
        initial = {"type": "file", "filename": files["initial.dat"]}
        target = Setting(
            {"optim_target": ["file", state]}, {"optimization.target": {"type": "state", "filename": state}}
        )
    else:
        return settings
    start = Setting({"initialcondition": list(initial.values())}, {"system.initial_condition": initial})
    return [start, target, *settings]


def _in_ghz(rate: float) -> float:
    """Without the round-off of the way in and out."""
    return float(f"{rate / GHZ:.15g}")


def _cfg(settings: list[Setting]) -> str:
    def cell(value: Any) -> str:
        return (
            f"{value:.15g}"
            if isinstance(value, float)
            else str(value).lower()
            if isinstance(value, bool)
            else str(value)
        )

    keys = {key: value if isinstance(value, list) else [value] for one in settings for key, value in one.cfg.items()}
    return "".join(f"{key} = {', '.join(map(cell, values))}\n" for key, values in keys.items())


def _toml(settings: list[Setting]) -> str:
    tables: dict[str, dict[str, Any]] = {}
    for setting in settings:
        for name, value in setting.toml.items():
            table, key = name.split(".")
            tables.setdefault(table, {})[key] = value
    return tomli_w.dumps(tables)
