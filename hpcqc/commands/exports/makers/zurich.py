"""Zurich Instruments: a SeqC program for each channel, with its samples in it."""

import math

import numpy as np

from hpcqc.commands.exports import SIDEBANDS
from hpcqc.commands.exports.makers.maker import (
    Maker,
    comma_separated,
    decimals,
    header,
    q_signs,
    rotations_hz,
    virtual_z_turns,
)
from hpcqc.commands.exports.makers.outputs import Output, Wave
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.units import ComplexArray, RealArray
from hpcqc.search.results.result import Result

_MOST_IN_VECT = 96  # The compiler warns of more than 100.
_SHF_GHZ = 2.0
_HDAWG_GHZ = 2.4
_HDAWG_VOLTS = (0.1, 0.2, 0.3, 0.4, 0.5, 1.0, 1.5, 2.0, 2.5)  # half of each range
_HDAWG_OUTPUTS = tuple(
    Output(rate, granularity=16, min_samples=32, max_samples=2**26, bits=16, ranges_volts=_HDAWG_VOLTS)
    for rate in (_HDAWG_GHZ, 2.0)
)
# An oscillator's reset takes up to 56 ns. The wait also has to be a multiple of the sequencer's 8 ns, and of 10 ns, in
# which any centre frequency makes whole turns.
_RESET_NS = 80
_SHF_SETUP = (
    "for an SHFSG or SHFQC: enable modulation, with the gains (1, -1, 1, 1) and an output amplitude of 1",
    "the centre frequency plus the oscillator's is the carrier's",
)
_TEST_TONE = "while (true) { playWave(1, cosine(4800, 0.1, 0, 100), 2, sine(4800, 0.1, 0, 100)); }"


class Shf(Maker):
    """The signal generators of the SHFSG and the SHFQC, with an HDAWG beside them for any flux lines."""

    form = "zurich"
    outputs = (Output(_SHF_GHZ, granularity=16, min_samples=32, max_samples=98_304, bits=14),)
    flux_outputs = _HDAWG_OUTPUTS
    has_file_per_control = True

    def require_playable(self, result: Result, rate_ghz: float | None) -> None:
        rates = [rate_ghz or line.rate_ghz or _SHF_GHZ for line in result.job.lines if not line.is_flux]
        if any(math.isclose(rate, _HDAWG_GHZ) for rate in rates):
            raise InputError(
                f"--format {self.form}: is for an SHF, which has no {_HDAWG_GHZ:g} GS/s. For an HDAWG, use --format "
                f"{Hdawg.form}. For an SHF, give --rate-ghz {_SHF_GHZ:g} to get the command that solves it."
            )
        super().require_playable(result, rate_ghz)

    def programs(self, result: Result, waves: list[Wave], caveats: list[str]) -> list[str]:
        # So that the carrier's phase is zero after the wait, when the pulse begins.
        start_turns = -q_signs(result) * np.array(rotations_hz(result)) * _RESET_NS / 1e9
        shifts = virtual_z_turns(result)
        programs = []
        for control, wave in enumerate(waves):
            if wave.range_volts:
                wait_ns = 0 if result.job.problem.is_flux.all() else _RESET_NS
                programs.append(_flux_program(result, waves, control, caveats, wait_ns))
                continue
            lines = [
                header(result, waves, "//", *caveats, f"this is control {control}", *_SHF_SETUP),
                _iq_declarations(wave.shares),
                f"setSinePhase({_degrees(start_turns[control])});  // which makes up for the wait below",
                *_trigger(waves),
                "resetOscPhase();",
                f"playZero({round(_RESET_NS * _SHF_GHZ)});  // until the reset has taken effect",
                "playWave(1, 2, wI, 1, 2, wQ);",
            ]
            if control in shifts:
                lines += ["waitWave();", f"incrementSinePhase({_degrees(shifts[control])});  // the virtual Z gate"]
            programs.append("\n".join([*lines, ""]))
        return programs


class Hdawg(Maker):
    """The HDAWG, without modulation. Its outputs go to the user's own mixer, whose sign only the user can know."""

    form = "hdawg"
    outputs = _HDAWG_OUTPUTS
    flux_outputs = _HDAWG_OUTPUTS
    has_file_per_control = True
    has_oscillators = False

    def __init__(self, sideband: str | None) -> None:
        self._sideband = sideband

    def require_playable(self, result: Result, rate_ghz: float | None) -> None:
        if self._sideband not in SIDEBANDS and not result.job.problem.is_flux.all():
            raise InputError(
                f"--format {self.form}: the sign of q depends on your mixer. Play the tone below, and see on which "
                "side of the local oscillator its line lies. Give --sideband upper if above, or --sideband lower:\n"
                f"  {_TEST_TONE}"
            )
        super().require_playable(result, rate_ghz)

    def programs(self, result: Result, waves: list[Wave], caveats: list[str]) -> list[str]:
        # A job with a negative iq_gain has turned q already.
        signs = q_signs(result) if self._sideband == "upper" else -q_signs(result)
        programs = []
        for control, wave in enumerate(waves):
            if wave.range_volts:
                programs.append(_flux_program(result, waves, control, caveats, wait_ns=0))
                continue
            setup = (
                f"this is control {control}",
                f"for an HDAWG at {wave.rate_ghz:g} GS/s without modulation: its two outputs are I and Q of a mixer "
                "at the carrier's frequency",
                f"made for a mixer that puts this tone into its {self._sideband} sideband: {_TEST_TONE}",
            )
            is_flipped = signs[control] < 0
            comments = header(result, waves, "//", *caveats, *setup, is_q_flipped=is_flipped)
            played = wave.shares.conj() if is_flipped else wave.shares
            programs.append(
                "\n".join([comments, _iq_declarations(played), *_trigger(waves), "playWave(1, wI, 2, wQ);", ""])
            )
        return programs


def _flux_program(result: Result, waves: list[Wave], control: int, caveats: list[str], wait_ns: float) -> str:
    """Write an HDAWG's program for a flux line, which begins so long after the trigger."""
    shares, rate_ghz, range_volts = waves[control]
    assert range_volts is not None
    setup = (
        f"this is control {control}",
        f"for an HDAWG at {rate_ghz:g} GS/s without modulation, on the first output of its core",
        f"set that output's range to {2 * range_volts:g} V, which is peak to peak into 50 ohms, and its amplitude to 1",
    )
    lines = [header(result, waves, "//", *caveats, *setup), _declaration("w", shares.real), *_trigger(waves)]
    if wait_ns:
        lines.append(f"playZero({round(wait_ns * rate_ghz)});  // as long as the drives wait for their oscillators")
    return "\n".join([*lines, "playWave(1, w);", ""])


def _trigger(waves: list[Wave]) -> list[str]:
    if len(waves) == 1:
        return []
    return ["waitDigTrigger(1);  // which starts all channels together"]


def _degrees(turns: float) -> str:
    return f"{360 * (round(turns, 9) % 1):.6f}"


def _iq_declarations(wave: ComplexArray) -> str:
    return "\n".join([_declaration("wI", wave.real), _declaration("wQ", wave.imag + 0.0)])  # Adding 0 turns −0 into 0.


def _declaration(name: str, values: RealArray) -> str:
    vectors = []
    for first in range(0, len(values), _MOST_IN_VECT):
        numbers = comma_separated(decimals(values[first : first + _MOST_IN_VECT]), indent="    ")
        vectors.append(f"  vect(\n{numbers}\n  )")
    function = "join" if len(vectors) > 1 else ""
    arguments = ",\n".join(vectors)
    return f"wave {name} = {function}(\n{arguments}\n);\n"
