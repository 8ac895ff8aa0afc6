"""Quandary's files: the coefficients, each control over time, and the configurations that give them their meaning."""

import hashlib
import itertools
import logging
import math
import os
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tomli_w

from hpcqc.commands.exports.verdict import Verdict
from hpcqc.commands.exports.writers import caveats, table_text
from hpcqc.model.device.device import Device, Pair
from hpcqc.model.device.lines import one_drive_each
from hpcqc.problem.grid import steps_for
from hpcqc.runtime.units import GHZ, RealArray
from hpcqc.runtime.version import __version__
from hpcqc.search.results.result import Result

_log = logging.getLogger(__name__)

# Users keep their own configurations and gates in the folder, under the usual names, and they edit ours. A gate's file
# allows no comment, so each of our configurations ends with the checksums of itself and of the files that it names.
_CHECKSUMS_PREFIX = b"# An export replaces only the files that still have these checksums: "
_CHECKSUMS_LINE = re.compile(re.escape(_CHECKSUMS_PREFIX) + rb"(.*)\n")


class Setting(NamedTuple):
    """One setting, by its keys in config.cfg and in config.toml."""

    cfg: dict[str, Any]
    toml: dict[str, Any]  # by "table.key"


def pulse_names(result: Result) -> list[str]:
    """Name the files that hold the pulse: its coefficients, and each control over time."""
    control_names = [f"control{control}.dat" for control in range(result.pulse.basis.controls)]
    return ["params.dat", *control_names]


def pulse_files(result: Result, verdict: Verdict) -> list[bytes]:
    """Return the content of each of `pulse_names`. The control files hold points of the smooth pulse."""
    basis = result.pulse.basis
    rotations_ghz = np.array(result.job.line_rotations_ghz)
    carriers_ghz = rotations_ghz[basis.owners] + basis.frequencies / GHZ
    fastest_ghz = max(np.abs(carriers_ghz).max(), basis.sample_count(1) / basis.duration)

    remarks = caveats(result, verdict)
    if verdict.held is None:
        times = _default_times(fastest_ghz, basis.duration)
    else:
        times = np.append(verdict.held.starts, basis.duration)
        if 2 * fastest_ghz * verdict.held.period >= 1:
            aliasing = f"the laboratory column reaches {fastest_ghz:.3g} GHz, and is aliased at this rate"
            remarks.append(aliasing)
            _log.warning("%s. Play p and q, or leave out --rate-ghz", aliasing)

    contents = [table_text([], result.coefficients)]  # params.dat allows no header.
    for envelope, rotation, line in zip(result.pulse(times) / GHZ, rotations_ghz, result.job.lines, strict=True):
        laboratory = envelope.real if line.is_real else 2 * (envelope * np.exp(1j * GHZ * rotation * times)).real
        header = (
            f"time (ns), then in GHz: p/2pi and q/2pi in the frame rotating at {rotation:.10g} GHz, laboratory f/2pi; "
            f"written by hpcqc {__version__}"
        )
        table = np.column_stack([times, envelope.real, envelope.imag, laboratory])
        contents.append(table_text([header, *remarks], table))
    return contents


def _default_times(fastest_ghz: float, duration: float) -> RealArray:
    """Return 64 times in each period of the laboratory drive, or as few as 8 where that would pass a million rows.

    With 64, straight lines between the rows lose under 1e-3 of the drive's amplitude.
    """
    periods = fastest_ghz * duration
    intervals = max(8 * periods, min(64 * periods, 1_000_000))
    return np.linspace(0, duration, math.ceil(intervals) + 1)


def problem_files(result: Result, verdict: Verdict, folder: Path, overwrite: bool) -> dict[Path, bytes]:
    """Return both configurations, and the gate or the states that they name, at paths where nothing is lost."""
    device = _kerr_device(result)
    targets = _target_files(result) if device else {}
    replaceable = _listed_checksums(folder) if overwrite else set()
    paths = {name: _free_path(folder / name, replaceable) for name in ("config.cfg", "config.toml", *targets)}

    settings = _system_settings(device) if device else []
    settings += _pulse_settings(result)
    settings += _target_settings({name: f"./{paths[name].name}" for name in targets})
    header = _configuration_header(result, verdict, has_system=device is not None, has_target=bool(targets))

    target_files = {paths[name]: content for name, content in targets.items()}
    files = {}
    for name, text in (("config.cfg", _cfg_text(settings)), ("config.toml", _toml_text(settings))):
        files[paths[name]] = _with_checksums(paths[name], (header + text).encode(), target_files)
    return files | target_files


def _configuration_header(result: Result, verdict: Verdict, has_system: bool, has_target: bool) -> str:
    """Write the comments at the top of each configuration, and warn of any part that it lacks."""
    lines = [f"What params.dat means, written by hpcqc {__version__}. In ns and GHz; run Quandary in this folder."]
    if result.coherent_infidelity is not None:
        lines.append("This is the closed system, whose figure is coherent_infidelity.")
    if not has_target:
        lacking = ["target"] if has_system else ["system", "target"]
        lines.append(f"Add your {' and '.join(lacking)}, for which Quandary has no such keys.")
        _log.warning("the configurations lack the %s, which Quandary's keys cannot state", " and the ".join(lacking))
    lines += caveats(result, verdict)
    if result.phases and has_target:
        lines.append("The target that is named below has these phases in it.")
    return "".join(f"# {line}\n" for line in lines)


def _kerr_device(result: Result) -> Device | None:
    """Return the job's device if it is Quandary's model: Kerr oscillators with a drive each, in the rotating frame."""
    device = result.job.device
    if device is None or not device.rotating_wave or result.job.problem.corrections:
        return None
    if device.lines != one_drive_each(len(device.qudits)):
        return None
    for qudit in device.qudits:
        has_one_anharmonicity = np.allclose(np.diff(qudit.transitions, 2), 0)
        has_harmonic_elements = np.allclose(qudit.lowering.values**2, qudit.lowering.columns)
        if not (has_one_anharmonicity and has_harmonic_elements):
            return None
    return device


def _target_files(result: Result) -> dict[str, bytes]:
    """Return the gate's file, or those of one initial and one target state, by name.

    Quandary takes them in the essential levels and the rotating frame. A target that has no such form gets no file.
    """
    problem = result.job.problem.fixed(result.score.figures())
    if problem.target.gate_states is None:
        return {}
    frame_phases = np.exp(1j * problem.basis.duration * problem.frame_energies)
    final = frame_phases[:, None] * problem.measurement.at_end(problem.target.gate_states)
    initial = problem.initial[problem.system.essential]
    target = final[problem.system.essential]
    if not np.allclose(np.linalg.norm([initial, target], axis=1), 1, rtol=1e-12):  # A state has weight in the guard.
        return {}

    if problem.columns == len(initial):
        matrices = {"gate.dat": target @ initial.conj().T}
    elif problem.columns == 1:
        matrices = {"initial.dat": initial, "target.dat": target}
    else:
        return {}
    return {name: table_text([], np.ravel([matrix.T.real, matrix.T.imag])) for name, matrix in matrices.items()}


def _setting(cfg_key: str, toml_key: str, value: Any) -> Setting:
    """Make a setting that has the same value in both files."""
    return Setting({cfg_key: value}, {toml_key: value})


def _system_settings(device: Device) -> list[Setting]:
    qudits = device.qudits
    pairs = list(itertools.combinations(range(len(qudits)), 2))

    def for_each_pair(cfg_key: str, toml_key: str, couplings: tuple[Pair, ...]) -> Setting:
        if not pairs:
            return Setting({cfg_key: [0.0]}, {})
        strengths = {frozenset((first, second)): _in_ghz(strength) for first, second, strength in couplings}
        values = [strengths.get(frozenset(pair), 0.0) for pair in pairs]
        entries = [{"subsystem": pair, "value": value} for pair, value in zip(pairs, values, strict=True)]
        return Setting({cfg_key: values}, {toml_key: entries})

    self_kerrs = []
    for qudit in qudits:
        anharmonicity = qudit.transitions[0] - qudit.transitions[1] if len(qudit.transitions) > 1 else 0.0
        self_kerrs.append(round(float(anharmonicity) / GHZ, 12))
    return [
        _setting("nlevels", "system.nlevels", [qudit.levels for qudit in qudits]),
        _setting("nessential", "system.nessential", [qudit.essential for qudit in qudits]),
        _setting("transfreq", "system.transition_frequency", [_in_ghz(qudit.transitions[0]) for qudit in qudits]),
        _setting("selfkerr", "system.selfkerr", self_kerrs),
        _setting("rotfreq", "system.rotation_frequency", [_in_ghz(qudit.rotation) for qudit in qudits]),
        for_each_pair("crosskerr", "system.crosskerr_coupling", device.cross_kerr),
        for_each_pair("Jkl", "system.dipole_coupling", device.exchange),
    ]


def _time_steps(result: Result) -> int:
    """Return the steps that resolve the pulse, and keep the phase error of Quandary's midpoint rule under 3 mrad."""
    problem = result.job.problem
    system = problem.system
    duration = problem.basis.duration
    energy = np.abs([system.energies, system.energies - problem.frame_energies])[:, system.essential].max()
    for_phases = duration * math.sqrt(duration * energy**3 / (12 * 3e-3))  # That error is T·E³·h²/12.
    for_pulse = steps_for(replace(problem, scheme="plain"), 80)
    return math.ceil(max(for_phases, for_pulse))


def _pulse_settings(result: Result) -> list[Setting]:
    problem = result.job.problem
    basis = problem.basis
    steps = _time_steps(result)
    carriers_ghz = [list(map(_in_ghz, carriers)) for carriers in basis.carriers]
    bounds_ghz = []
    for carriers, rows, drive_size in zip(basis.carriers, basis.carrier_slices, problem.drive_sizes, strict=True):
        largest = max(np.abs(result.pulse.weights[rows]).max(), drive_size)
        # Quandary divides a bound among the carriers and the two parts, and clips the coefficients to it.
        bounds_ghz.append(_in_ghz(1.5 * len(carriers) * largest))

    def for_each_control(cfg_key: str, cfg_values: list[Any], toml_key: str, toml_value: Any) -> Setting:
        cfg = {f"{cfg_key}{control}": value for control, value in enumerate(cfg_values)}
        return Setting(cfg, {f"control.{toml_key}": toml_value})

    def for_all_controls(cfg_key: str, toml_key: str, table: dict[str, Any]) -> Setting:
        return for_each_control(cfg_key, [list(table.values())] * basis.controls, toml_key, table)

    carrier_entries = [{"subsystem": control, "value": carriers} for control, carriers in enumerate(carriers_ghz)]
    return [
        _setting("ntime", "system.ntime", steps),
        _setting("dt", "system.dt", basis.duration / steps),
        Setting({}, {"system.total_time": basis.duration}),
        Setting({"collapse_type": "none"}, {"system.decoherence": {"type": "none"}}),
        for_all_controls("control_segments", "parameterization", {"type": "spline", "num": basis.splines}),
        for_each_control("carrier_frequency", carriers_ghz, "carrier_frequency", carrier_entries),
        for_all_controls("control_initialization", "initialization", {"type": "file", "filename": "./params.dat"}),
        for_each_control("control_bounds", bounds_ghz, "amplitude_bound", bounds_ghz),
        _setting("control_enforceBC", "control.zero_boundary_condition", False),
        _setting("runtype", "solver.runtype", "simulation"),
        _setting("usematfree", "solver.usematfree", False),
        _setting("datadir", "output.directory", "./data_out"),
    ]


def _target_settings(written_as: dict[str, str]) -> list[Setting]:
    """`written_as` maps the usual name of each of the target's files to the name that it has in this folder."""
    objective = [
        _setting("optim_objective", "optimization.objective", "Jtrace"),
        Setting({"optim_regul": 0.0}, {"optimization.tikhonov": {"coeff": 0.0}}),
        Setting({"optim_penalty": 0.0}, {"optimization.penalty": {"leakage": 0.0}}),
    ]
    if "gate.dat" in written_as:
        gate = written_as["gate.dat"]
        initial = {"type": "basis"}
        target = Setting(
            {"optim_target": ["gate", "file", gate], "gate_rot_freq": 0.0},
            {"optimization.target": {"type": "gate", "filename": gate, "gate_rot_freq": 0.0}},
        )
    elif "target.dat" in written_as:
        state = written_as["target.dat"]
        initial = {"type": "file", "filename": written_as["initial.dat"]}
        target = Setting(
            {"optim_target": ["file", state]}, {"optimization.target": {"type": "state", "filename": state}}
        )
    else:
        return objective
    start = Setting({"initialcondition": list(initial.values())}, {"system.initial_condition": initial})
    return [start, target, *objective]


def _in_ghz(rate: float) -> float:
    """Convert from rad/ns, and drop the round-off of the conversion there and back."""
    return float(f"{rate / GHZ:.15g}")


def _cfg_text(settings: list[Setting]) -> str:
    lines = [f"{key} = {_cfg_value(value)}\n" for setting in settings for key, value in setting.cfg.items()]
    return "".join(lines)


def _cfg_value(value: Any) -> str:
    if isinstance(value, list):
        return ", ".join(map(_cfg_value, value))
    if isinstance(value, float):
        return f"{value:.15g}"
    if isinstance(value, bool):
        return str(value).lower()
    return str(value)


def _toml_text(settings: list[Setting]) -> str:
    tables: dict[str, dict[str, Any]] = {}
    for setting in settings:
        for name, value in setting.toml.items():
            table, key = name.split(".")
            tables.setdefault(table, {})[key] = value
    return tomli_w.dumps(tables)


def _free_path(usual: Path, replaceable: set[bytes]) -> Path:
    """Return the usual path, or one beside it if a file is there whose checksum is not among the `replaceable`."""
    path = usual
    tried = 1
    while os.path.lexists(path) and _checksum(path, _content(path)) not in replaceable:
        mark = "hpcqc" if tried == 1 else f"hpcqc{tried}"
        path = usual.with_stem(f"{usual.stem}.{mark}")
        tried += 1
    if path != usual:
        _log.warning("%s is left as it is, and the one that goes with this pulse is %s", usual, path.name)
    return path


def _with_checksums(path: Path, configuration: bytes, target_files: dict[Path, bytes]) -> bytes:
    files = {path: configuration} | target_files
    checksums = [_checksum(file, content) for file, content in files.items()]
    return configuration + _CHECKSUMS_PREFIX + b" ".join(checksums) + b"\n"


def _listed_checksums(folder: Path) -> set[bytes]:
    checksums = set()
    for configuration in [*folder.glob("config*.cfg"), *folder.glob("config*.toml")]:
        for line in _CHECKSUMS_LINE.findall(_content(configuration)):
            checksums.update(line.split())
    return checksums


def _checksum(path: Path, content: bytes) -> bytes:
    """Hash a file's name as well as its content, since a user's own gate may be the same as ours."""
    return hashlib.sha256(path.name.encode() + _CHECKSUMS_LINE.sub(b"", content)).hexdigest()[:12].encode()


def _content(path: Path) -> bytes:
    """Read a regular file. Anything else cannot be a file of ours, and counts as empty."""
    with suppress(OSError):
        if path.is_file() and not path.is_symlink():
            return path.read_bytes()
    return b""
