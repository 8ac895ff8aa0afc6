"""Quantum Machines: a Python module that adds the pulse to a QUA configuration, and plays it."""

from hpcqc.commands.exports.makers.maker import (
    Maker,
    comma_separated,
    decimals,
    full_scales_mhz,
    header,
    identifier,
    rotations_hz,
    virtual_z_turns,
)
from hpcqc.runtime.units import ComplexArray, RealArray
from hpcqc.search.results.result import Result

_FUNCTIONS = '''
def add_to(config, elements, operation=OPERATION):
    """Give each of these elements, one for each control, the operation. Set their frequencies to FREQUENCIES_HZ."""
    if isinstance(elements, str) or len(elements) != len(I):
        raise ValueError(f"the pulse has {len(I)} controls. Give a list with an element for each")
    for element, i, q in zip(elements, I, Q):
        volts = 0.5 * max(map(abs, map(complex, i, q)))
        # An Octave's mixers are calibrated at 0.125 V. Scaling the samples down would make another gate.
        if "RF_inputs" in config["elements"][element] and volts > 0.125 + 2**-16:
            limits = [scale / 4 for scale in FULL_SCALES_MHZ]
            raise ValueError(
                f"{element} is on an Octave, which takes 0.125 V, but the pulse has {volts:.4f} V. Raise the Octave's "
                f"gain and measure the full scale again, or solve with pulse.max_modulus_mhz = {limits}"
            )
    for element, parts in zip(elements, zip(I, Q)):
        settings = config["elements"][element]
        name = f"{operation}.{element}"
        # A microwave module takes shares of its full power; the other outputs take volts.
        full = (1.0 if "MWInput" in settings else 0.5) - 2**-16
        # An element with one output, such as a flux line, plays I alone.
        outputs = ["single"] if "singleInput" in settings and not any(parts[1]) else ["I", "Q"]
        for part, samples in zip(outputs, parts):
            waveform = {"type": "arbitrary", "samples": [full * sample for sample in samples]}
            config.setdefault("waveforms", {})[f"{name}.{part}"] = waveform
        config.setdefault("pulses", {})[name] = {
            "operation": "control",
            "length": len(parts[0]),
            "waveforms": {part: f"{name}.{part}" for part in outputs},
        }
        settings.setdefault("operations", {})[operation] = name
    return config


def play(elements, operation=OPERATION, reset=True):
    """In a QUA program: reset the oscillators' phases, play on all elements at once, and apply any virtual Z gates.

    With reset=False it goes on in the frames that earlier gates have left.
    """
    from qm import qua

    if reset:
        qua.reset_global_phase()
        qua.reset_frame(*elements)
    qua.align(*elements)
    for element in elements:
        qua.play(operation, element)
    for control, turns in VIRTUAL_Z_TURNS.items():
        qua.frame_rotation_2pi(turns, elements[control])
'''


class Qua(Maker):
    """The OPX+ and the OPX1000, whose clock cycle is 4 ns."""

    form = "qua"
    rates_ghz = (1.0,)
    granularity = 4
    min_samples = 16
    max_samples = 65_000
    bits = 16

    def programs(self, result: Result, waves: ComplexArray, caveats: list[str]) -> list[str]:
        lines = [
            header(result, "#", *caveats),
            f"OPERATION = {identifier(result)!r}",
            f"FREQUENCIES_HZ = {rotations_hz(result)}  # the local oscillator's plus the intermediate one",
            f"FULL_SCALES_MHZ = {full_scales_mhz(result)}  # p/2pi at 0.5 V, or at a microwave module's full power",
            f"VIRTUAL_Z_TURNS = {virtual_z_turns(result)}  # by control",
            "# For each control, as shares of the full output.",
            f"I = {_nested_list(waves.real)}",
            f"Q = {_nested_list(waves.imag)}\n",
            _FUNCTIONS,
        ]
        return ["\n".join(lines)]


def _nested_list(parts: RealArray) -> str:
    rows = [f"    [\n{comma_separated(decimals(row), ' ' * 8)},\n    ],\n" for row in parts]
    return "[\n" + "".join(rows) + "]"
