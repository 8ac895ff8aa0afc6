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
from hpcqc.commands.exports.makers.outputs import Output, Wave
from hpcqc.runtime.units import RealArray
from hpcqc.search.results.result import Result

_TOP = 1 - 2**-15
_FUNCTIONS = '''
def add_to(config, elements, operation=OPERATION):
    """Give each of these elements, one for each control, the operation. Set their frequencies to FREQUENCIES_HZ."""
    if isinstance(elements, str) or len(elements) != len(I):
        raise ValueError(f"the pulse has {len(I)} controls. Give a list with an element for each")
    drives = {element: (i, q) for element, i, q in zip(elements, I, Q) if i}
    for element, (i, q) in drives.items():
        volts = 0.5 * max(map(abs, map(complex, i, q)))
        # An Octave's mixers are calibrated at 0.125 V. Scaling the samples down would make another gate.
        if "RF_inputs" in config["elements"][element] and volts > 0.125 + 2**-16:
            limits = [scale / 4 for scale in FULL_SCALES_MHZ if scale]
            raise ValueError(
                f"{element} is on an Octave, which takes 0.125 V, but the pulse has {volts:.4f} V. Raise the Octave's "
                f"gain and measure the full scale again, or solve with pulse.max_modulus_mhz = {limits}"
            )
    for control, line in FLUX.items():
        _check_flux_element(config, elements[control], line, drives)

    for element, parts in drives.items():
        settings = config["elements"][element]
        # A microwave module takes shares of its full power; the other outputs take volts.
        full = (1.0 if "MWInput" in settings else 0.5) - 2**-16
        # An element with one output, such as a frequency line, plays I alone.
        outputs = ["single"] if "singleInput" in settings and not any(parts[1]) else ["I", "Q"]
        waveforms = {output: [full * sample for sample in samples] for output, samples in zip(outputs, parts)}
        _add_operation(config, element, operation, waveforms)
    for control, line in FLUX.items():
        _add_operation(config, elements[control], operation, {"single": line["volts"]})
        if line["offset"] is not None:
            _port(config, config["elements"][elements[control]]["singleInput"])["offset"] = line["offset"]
    return config


def _add_operation(config, element, operation, waveforms):
    name = f"{operation}.{element}"
    for output, samples in waveforms.items():
        config.setdefault("waveforms", {})[f"{name}.{output}"] = {"type": "arbitrary", "samples": list(samples)}
    config.setdefault("pulses", {})[name] = {
        "operation": "control",
        "length": LENGTH_NS,
        "waveforms": {output: f"{name}.{output}" for output in waveforms},
    }
    config["elements"][element].setdefault("operations", {})[operation] = name


def _port(config, connection):
    """The settings of the analogue output that an element's input is connected to."""
    controller, *module, number = connection["port"]
    device = config["controllers"][controller]
    return (device["fems"][module[0]] if module else device)["analog_outputs"][number]


def _check_flux_element(config, element, line, drives):
    """Refuse an element that would play a flux line's waveform otherwise than it was checked."""
    settings = config["elements"][element]
    if "singleInput" not in settings or settings.get("intermediate_frequency"):
        raise ValueError(f"{element} is to play a flux. Give it a singleInput, and no intermediate_frequency")
    port = _port(config, settings["singleInput"])
    peak = 2.5 if port.get("output_mode") == "amplified" else 0.5
    if peak != line["range"]:
        mode = "amplified" if line["range"] > 0.5 else "direct"
        raise ValueError(
            f"{element} has a range of {peak} V, and the waveform was made for {line['range']} V. Use an LF-FEM's "
            f"output_mode {mode!r}, or solve the job with the line's full_scale_volts = {peak}"
        )
    offset = port.get("offset", 0.0) if line["offset"] is None else line["offset"]
    volts = max(abs(offset + sample) for sample in line["volts"])
    if volts > peak:
        raise ValueError(f"{element} reaches {volts:.4f} V with its offset, past its {peak} V. Lower max_flux")
    if port.get("sampling_rate", 1e9) != line["rate"]:
        raise ValueError(f"{element} needs an output with a sampling_rate of {line['rate']:g}. Set that on its LF-FEM")
    is_on_module = len(settings["singleInput"]["port"]) == 3
    if is_on_module and line["rate"] == 1e9 and port.get("upsampling_mode") != "pulse":
        raise ValueError(f"{element} would ring after each step. Give its port the upsampling_mode 'pulse'")
    for drive in drives:
        connection = config["elements"][drive].get("MWInput")
        if connection and not port.get("delay"):
            delay = 161 if _port(config, connection).get("band") == 2 else 141
            raise ValueError(f"{element} would play before {drive}, on its MW-FEM. Give its port a delay of {delay} ns")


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
    outputs = (Output(1.0, granularity=4, min_samples=16, max_samples=65_000, bits=16),)
    flux_outputs = (
        outputs[0]._replace(ranges_volts=(0.5, 2.5), top=_TOP),
        outputs[0]._replace(ranges_volts=(0.5, 2.5), top=_TOP, rate_ghz=2.0, granularity=8, min_samples=32),
    )

    def programs(self, result: Result, waves: list[Wave], caveats: list[str]) -> list[str]:
        drives = [None if wave.range_volts else wave.shares for wave in waves]
        lines = [
            header(result, waves, "#", *caveats),
            f"OPERATION = {identifier(result)!r}",
            f"LENGTH_NS = {round(result.pulse.basis.duration)}",
            f"FREQUENCIES_HZ = {rotations_hz(result)}  # the local oscillator's plus the intermediate one",
            f"FULL_SCALES_MHZ = {full_scales_mhz(result)}  # p/2pi at 0.5 V, or at a microwave module's full power",
            f"VIRTUAL_Z_TURNS = {virtual_z_turns(result)}  # by control",
            "# For each control but the flux lines, as shares of the full output.",
            f"I = {_nested_list([None if shares is None else shares.real for shares in drives])}",
            f"Q = {_nested_list([None if shares is None else shares.imag for shares in drives])}",
            "# For each flux line, by control: its port's range and offset in V, its rate in Hz, and its waveform.",
            f"FLUX = {_flux_lines(result, waves)}\n",
            _FUNCTIONS,
        ]
        return ["\n".join(lines)]


def _nested_list(parts: list[RealArray | None]) -> str:
    return "[\n" + "".join(f"    {'None' if row is None else _list(row)},\n" for row in parts) + "]"


def _list(values: RealArray) -> str:
    return f"[\n{comma_separated(decimals(values), ' ' * 8)},\n    ]"


def _flux_lines(result: Result, waves: list[Wave]) -> str:
    entries = []
    for control, (shares, rate_ghz, peak) in enumerate(waves):
        if peak:
            port = f'"range": {peak}, "offset": {result.job.lines[control].offset_volts}, "rate": {rate_ghz:g}e9'
            entries.append(f'    {control}: {{{port}, "volts": {_list(_TOP * peak * shares.real)}}},\n')
    return "{\n" + "".join(entries) + "}"
