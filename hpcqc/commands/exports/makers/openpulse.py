"""OpenQASM 3, with the pulse as a gate's calibration in the OpenPulse grammar."""

import math

import numpy as np

from hpcqc.commands.exports.makers.maker import (
    Maker,
    comma_separated,
    decimals,
    header,
    identifier,
    rotations_hz,
    virtual_z_turns,
)
from hpcqc.commands.exports.makers.outputs import Wave
from hpcqc.runtime.units import ComplexArray
from hpcqc.search.results.result import Result


class OpenPulse(Maker):
    """Any generator that takes OpenQASM 3. The language leaves the sample rate to each port."""

    form = "openpulse"

    def programs(self, result: Result, waves: list[Wave], caveats: list[str]) -> list[str]:
        gate = identifier(result)
        controls = range(len(waves))
        device = result.job.device
        qubits = ", ".join(f"${qubit}" for qubit in range(len(device.qudits) if device else len(waves)))
        periods = ", ".join(f"{1 / wave.rate_ghz:.12g} ns for d{control}" for control, wave in enumerate(waves))
        setup = f"give each port your device's name for it; its dt has to be {periods}"

        declarations = []
        frames = [f"{'flux' if wave.range_volts else 'drive'}{control}" for control, wave in enumerate(waves)]
        for control, hertz in enumerate(rotations_hz(result)):
            wave = waves[control]
            literals = decimals(wave.shares.real) if wave.range_volts else _complex_literals(wave.shares)
            samples = comma_separated(literals, indent=" " * 8, per_line=3)
            declarations += [
                f"    port d{control};",
                f"    frame {frames[control]} = newframe(d{control}, {hertz!r}, 0.0);",
                f"    waveform wave{control} = {{\n{samples}\n    }};",
            ]
        resets = [f"    set_phase({frames[control]}, 0.0);" for control in controls]
        plays = [f"    play({frames[control]}, wave{control});" for control in controls]
        for control, turns in virtual_z_turns(result).items():
            plays.append(f"    shift_phase(drive{control}, {math.tau * turns:.10f});")

        lines = [
            header(result, waves, "//", *caveats, setup),
            "OPENQASM 3.0;",
            'defcalgrammar "openpulse";\n',
            _block("cal", declarations),
            _block(f"defcal {gate} {qubits}", resets + plays),
            "// The same in the frames that earlier gates have left.",
            _block(f"defcal {gate}_no_reset {qubits}", plays),
            f"{gate} {qubits};\n",
        ]
        return ["\n".join(lines)]


def _block(opening: str, statements: list[str]) -> str:
    return "\n".join([f"{opening} {{", *statements, "}\n"])


def _complex_literals(wave: ComplexArray) -> list[str]:
    signs = np.where(wave.imag < 0, "-", "+")
    parts = zip(decimals(wave.real), signs, decimals(np.abs(wave.imag)), strict=True)
    return [f"{real} {sign} {imaginary}im" for real, sign, imaginary in parts]
