"""Each maker's file, put through that maker's own offline check, and played as its documentation says.

A reader gives each line's output as wires.py takes it, in shares of the full scale. Where the instrument has an
oscillator of its own, that runs at 130 MHz, and the local oscillator so much lower. Such an oscillator has been
running, and its frame has been shifted, so each has some phase until the program resets it.
"""

import importlib
import importlib.util
import json
import platform
import re
import runpy
import subprocess
import sys
import types
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np
import pytest

from oracles import wires

IF_GHZ = 0.13
STALE_PHASE, STALE_FRAME = 0.7, 0.4  # rad


class Line(NamedTuple):
    output: Callable
    shift: float = 0.0  # rad, that the program adds to the oscillator's phase after the pulse


class FluxLine(NamedTuple):
    volts: np.ndarray  # as the converter rounds them, without any offset
    rate_ghz: float
    start_ns: float = 0.0  # after the trigger


def is_flux(text, control):
    return f"control {control}: a real waveform" in text


def modulated(i, q, rate_ghz, ghz, phase, signs=(1, -1, 1, 1)):
    """I' = I·cos − Q·sin and Q' = I·sin + Q·cos, which a mixer takes to the upper sideband."""
    i, q = wires.held(i, rate_ghz), wires.held(q, rate_ghz)

    def envelope(times):
        cos, sin = np.cos(wires.TAU * IF_GHZ * times + phase), np.sin(wires.TAU * IF_GHZ * times + phase)
        a, b, c, d = signs
        return a * i(times) * cos + b * q(times) * sin + 1j * (c * i(times) * sin + d * q(times) * cos)

    return wires.mixer(envelope, ghz - IF_GHZ)


def stated_ghz(text, control):
    return float(re.search(rf"control {control}: carrier at (\S+) Hz", text)[1]) / 1e9


def qua_config(module):
    """An OPX+ with a mixer for each drive, or beside flux lines an OPX1000's LF-FEM; and the elements' names."""
    hertz, fluxes = module["FREQUENCIES_HZ"], module["FLUX"]
    names, between = [f"qubit{k}" for k in range(len(hertz))], IF_GHZ * 1e9
    outputs = {port + 1: {"offset": 0.0} for port in range(2 * len(names))}
    device, place = {"analog_outputs": outputs}, ("con1",)
    if fluxes:
        device, place = {"type": "opx1000", "fems": {5: {"type": "LF", "analog_outputs": outputs}}}, ("con1", 5)
    config = {"controllers": {"con1": device}, "elements": {}, "mixers": {}}
    for k, name in enumerate(names):
        if k in fluxes:
            config["elements"][name] = {"singleInput": {"port": (*place, 2 * k + 1)}}
            outputs[2 * k + 1]["output_mode"] = "amplified" if fluxes[k]["range"] == 2.5 else "direct"
            outputs[2 * k + 1] |= {"sampling_rate": 2e9} if fluxes[k]["rate"] == 2e9 else {"upsampling_mode": "pulse"}
            continue
        inputs = {"I": (*place, 2 * k + 1), "Q": (*place, 2 * k + 2), "lo_frequency": hertz[k] - between, "mixer": name}
        config["elements"][name] = {"mixInputs": inputs, "intermediate_frequency": between}
        config["mixers"][name] = [
            {"intermediate_frequency": between, "lo_frequency": hertz[k] - between, "correction": [1, 0, 0, 1]}
        ]
    return config, names, outputs


def qua(paths):
    qm = pytest.importorskip("qm")
    from qm.program._qua_config_schema import load_config

    qm.QuantumMachinesManager.set_capabilities_offline()
    module = runpy.run_path(*paths)
    config, names, outputs = qua_config(module)
    load_config(module["add_to"](config, names))
    with qm.qua.program() as program:
        module["play"](names)
    script = qm.generate_qua_script(program).replace('"', "'")
    before, after = script.partition("play(")[0], script.rpartition("play(")[2]
    plays = re.findall(r"play\('(\w+)', '(\w+)'\)", script)
    turns = {element: float(angle) for angle, element in re.findall(r"rotation_2pi\((.+), '(\w+)'\)", after)}
    assert [element for _, element in plays] == names
    lines = []
    for (operation, element), own in zip(plays, module["FREQUENCIES_HZ"], strict=True):
        pulse = config["pulses"][config["elements"][element]["operations"][operation]]
        volts = np.array([config["waveforms"][name]["samples"] for name in pulse["waveforms"].values()])
        # Only the instrument's own compiler checks these.
        assert pulse["length"] >= 16
        assert pulse["length"] % 4 == 0
        if list(pulse["waveforms"]) == ["single"]:
            port = outputs[config["elements"][element]["singleInput"]["port"][-1]]
            rate_ghz, peak = (
                port.get("sampling_rate", 1e9) / 1e9,
                {"direct": 0.5, "amplified": 2.5}[port["output_mode"]],
            )
            assert volts.shape[1] == pulse["length"] * rate_ghz
            assert np.abs(volts + port["offset"]).max() < peak
            lines.append(FluxLine(np.rint(volts[0] / peak * 2**15) * peak / 2**15, rate_ghz))
            continue
        assert list(pulse["waveforms"]) == ["I", "Q"]
        assert volts.shape[1] == pulse["length"]
        assert np.hypot(*volts).max() <= 0.5 - 2**-16
        phase = 0 if "reset_global_phase()" in before else STALE_PHASE
        frame = 0 if f"reset_frame('{element}')" in before else STALE_FRAME
        output = modulated(*np.rint(volts * 2**16) / 2**15, 1, own / 1e9, phase + frame)
        lines.append(Line(output, wires.TAU * turns.get(element, 0)))
    return lines


def seqc_waves(text, routing, devices, control):
    """I and Q as the outputs get them, once each device's compiler has made exactly these of the program."""
    compile_seqc = pytest.importorskip("zhinst.seqc_compiler").compile_seqc
    waves = {
        name: np.array(",".join(re.findall(r"vect\(([^)]*)", parts)).split(","), float)
        for name, parts in re.findall(r"wave (\w+) = ([^;]*)", text)
    }
    routed = np.array([waves[name] for name in re.search(rf"playWave\({routing}\)", text).groups()])
    for device, options in devices.items():
        binary, report = compile_seqc(text, device, [], control, **options)
        # It pads a waveform of a wrong length, and clips one that is too strong, with only a warning.
        assert report["messages"] == ""
        assert np.rint(routed.T * 32767).astype("<i2").tobytes() in binary
    return routed


def hdawg_flux(text, control):
    """The setting `range` is peak to peak into 50 Ω."""
    rate = float(re.search(r"HDAWG at (\S+) GS/s", text)[1])
    (shares,) = seqc_waves(text, r"1, (\w+)", {"HDAWG8": {"samplerate": rate * 1e9}}, control)
    setting = float(re.search(r"range to (\S+) V", text)[1])
    assert setting in (0.2, 0.4, 0.6, 0.8, 1, 2, 3, 4, 5)
    waits = re.findall(r"(?m)^playZero\((\d+)\)", text)
    return FluxLine(np.rint(shares * 32767) / 32767 * setting / 2, rate, sum(map(int, waits)) / rate)


def zurich(paths):
    lines = []
    for control, text in enumerate(Path(path).read_text() for path in paths):
        if is_flux(text, control):
            lines.append(hdawg_flux(text, control))
            continue
        routed = seqc_waves(text, r"1, 2, (\w+), 1, 2, (\w+)", {"SHFSG8": {}, "SHFQC": {"sequencer": "sg"}}, control)
        steps = dict(re.findall(r"(?m)^(\w+)\((.*?)\);", text))
        order = [name for name in steps if name != "waitDigTrigger"]
        assert order[:4] == ["setSinePhase", "resetOscPhase", "playZero", "playWave"]
        assert order[4:] in ([], ["waitWave", "incrementSinePhase"])  # The sequencer runs ahead of what is played.
        ghz, wait_ns = stated_ghz(text, control), int(steps["playZero"]) / 2
        assert wait_ns >= 56
        assert wait_ns % 10 == 0
        phase = np.radians(float(steps["setSinePhase"])) + wires.TAU * ghz * wait_ns
        gains = json.loads(f"[{re.search(r'gains [(](.*?)[)]', text)[1]}]")
        output = modulated(*np.rint(routed * 8191) / 8191, 2, ghz, phase, gains)
        lines.append(Line(output, np.radians(float(steps.get("incrementSinePhase", 0)))))
    return lines


def hdawg(paths):
    """Into a mixer that makes I·cos − Q·sin."""
    lines = []
    for control, text in enumerate(Path(path).read_text() for path in paths):
        if is_flux(text, control):
            lines.append(hdawg_flux(text, control))
            continue
        rate = float(re.search(r"HDAWG at (\S+) GS/s", text)[1])
        routed = seqc_waves(text, r"1, (\w+), 2, (\w+)", {"HDAWG8": {"samplerate": rate * 1e9}}, control)
        i, q = np.rint(routed * 32767) / 32767
        lines.append(Line(wires.mixer(wires.held(i + 1j * q, rate), stated_ghz(text, control))))
    return lines


def qblox_schemas():
    """Its folder, and its module of schemas without the packages' `__init__`, which import all of its drivers."""
    if (spec := importlib.util.find_spec("qblox_instruments")) is None:
        pytest.skip("tools/setup installs qblox-instruments")
    folder, bare = Path(spec.origin).parent, {}
    for name, path in {"qblox_instruments": folder, "qblox_instruments.native": folder / "native"}.items():
        bare[name] = types.ModuleType(name)
        bare[name].__path__ = [str(path)]
    with mock.patch.dict(sys.modules, bare):
        return folder, importlib.import_module("qblox_instruments.native.definitions")


def qblox(paths):
    validate, (folder, schemas) = pytest.importorskip("fastjsonschema").validate, qblox_schemas()
    lines = []
    for control, path in enumerate(paths):
        sequence = json.loads(Path(path).read_text())
        validate(schemas.QCM_SEQUENCE_JSON_SCHEMA, sequence)
        for wave in sequence["waveforms"].values():
            validate(schemas.WAVE_JSON_SCHEMA, wave)
        program = sequence["program"]
        if platform.machine() == "x86_64":  # The assembler is built for nothing else.
            Path("program.q1asm").write_text(program)
            subprocess.run([folder / "assemblers/q1asm_linux", "-o", "program", "program.q1asm"], check=True)
        steps = dict([*line.split(), ""][:2] for line in program.splitlines() if not line.startswith("#"))
        shift = ["set_ph_delta", "upd_param"] if "set_ph_delta" in steps else []  # The second applies the first.
        reset = [] if is_flux(program, control) else ["reset_ph"]
        assert list(steps) == ["wait_sync", "set_awg_gain", *reset, "play", *shift, "stop"]
        (*indices, nanoseconds), gains = (json.loads(f"[{steps[name]}]") for name in ("play", "set_awg_gain"))
        by_index = {wave["index"]: np.array(wave["data"]) for wave in sequence["waveforms"].values()}
        i, q = (np.rint(by_index[index] * gain) / 2**15 for index, gain in zip(indices, gains, strict=True))
        assert len(i) == len(q) == nanoseconds
        if is_flux(program, control):  # A baseband QCM gives 5 V from peak to peak.
            assert not q.any()
            lines.append(FluxLine(2.5 * i, 1))
            continue
        output = modulated(i, q, 1, stated_ghz(program, control), 0)
        lines.append(Line(output, wires.TAU * int(steps.get("set_ph_delta", 0)) / 1e9))
    return lines


def openpulse(paths):
    parse, text = pytest.importorskip("openpulse").parse, Path(*paths).read_text()
    _, calibration, gate, without_reset, call = parse(text).statements
    rates = [1 / float(period) for period in re.findall(r"(\S+) ns for d\d", text)]
    assert without_reset.body == gate.body[len(rates) :]
    assert (call.name.name, len(call.qubits)) == (gate.name.name, len(gate.qubits))
    declared = {statement.identifier.name: statement.init_expression for statement in calibration.body}

    def value(node):
        if hasattr(node, "lhs"):
            return value(node.lhs) + {"+": 1, "-": -1}[node.op.name] * value(node.rhs)
        if hasattr(node, "op"):
            return {"-": -1}[node.op.name] * value(node.expression)
        return node.value * (1j if type(node).__name__ == "ImaginaryLiteral" else 1)

    phases, outputs = dict.fromkeys(declared, STALE_PHASE), {}
    for step in (statement.expression for statement in gate.body):
        frame, argument = step.arguments[0].name, step.arguments[1]
        assert declared[frame].name.name == "newframe"
        if step.name.name == "play":
            # A frame is the carrier e^{i(2πft + θ)}.
            samples = np.array(list(map(value, declared[argument.name].values))) * np.exp(1j * phases[frame])
            port, hertz = declared[frame].arguments[:2]
            outputs[frame] = int(port.name[1:]), samples, value(hertz) / 1e9
        else:
            phases[frame] = {"set_phase": 0, "shift_phase": phases[frame]}[step.name.name] + value(argument)
    lines = []
    for frame, (control, samples, ghz) in outputs.items():
        if is_flux(text, control):
            assert ghz == 0
            peak = float(re.search(rf"control {control}: .* range of \+-(\S+) V", text)[1])
            lines.append(FluxLine(peak * samples.real, rates[control]))
        else:
            lines.append(Line(wires.mixer(wires.held(samples, rates[control]), ghz), phases[frame]))
    return lines
