"""OpenQASM 3, with the pulse as a gate's calibration in the OpenPulse grammar."""

import math

import numpy as np

from hpcqc.commands.exports.makers.maker import (
    Maker,
    comments,
    decimals,
    identifier,
    listed,
    rotations_hz,
    virtual_z_turns,
)
from hpcqc.runtime.units import ComplexArray
from hpcqc.search.results.result import Result


class OpenPulse(Maker):
    """The language leaves the rate to each port."""

    form = "openpulse"

    def programs(self, result: Result, waves: ComplexArray, caveats: list[str]) -> list[str]:
        gate, controls = identifier(result), range(len(waves))
        qubits, period = ", ".join(f"${k}" for k in controls), result.pulse.basis.duration / waves.shape[1]
        ports = f"give each port your device's name for it; its dt has to be {period:.12g} ns"
        lines = [
            comments(result, "//", *caveats, ports),
            "OPENQASM 3.0;",
            'defcalgrammar "openpulse";\n',
            "cal {",
        ]
        for k, hertz in enumerate(rotations_hz(result)):
            lines += [
                f"    port d{k};",
                f"    frame drive{k} = newframe(d{k}, {hertz!r}, 0.0);",
                f"    waveform wave{k} = {{\n{listed(_numbers(waves[k]), ' ' * 8, 3)}\n    }};",
            ]
        resets = [f"    set_phase(drive{k}, 0.0);" for k in controls]
        plays = [f"    play(drive{k}, wave{k});" for k in controls]
        plays += [
            f"    shift_phase(drive{k}, {math.tau * turns:.10f});" for k, turns in virtual_z_turns(result).items()
        ]
        lines += ["}\n", f"defcal {gate} {qubits} {{", *resets, *plays, "}\n"]
        lines.append("// The same in the frames that earlier gates have left.")
        lines += [f"defcal {gate}_no_reset {qubits} {{", *plays, "}\n"]
        return ["\n".join([*lines, f"{gate} {qubits};\n"])]


def _numbers(wave: ComplexArray) -> list[str]:
    parts = zip(decimals(wave.real), np.where(wave.imag < 0, "-", "+"), decimals(np.abs(wave.imag)), strict=True)
    return [f"{real} {sign} {size}im" for real, sign, size in parts]
