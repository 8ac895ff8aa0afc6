"""Zurich Instruments: a SeqC program for each channel, with its samples in it."""

import math

import numpy as np

from hpcqc.commands.exports import SIDEBANDS
from hpcqc.commands.exports.makers.maker import (
    Maker,
    comments,
    decimals,
    listed,
    q_signs,
    rotations_hz,
    virtual_z_turns,
)
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.units import ComplexArray, RealArray
from hpcqc.search.results.result import Result

_MOST_IN_VECT = 96  # The compiler warns of more than 100.
_SHF_GHZ = 2.0
# An oscillator's reset takes up to 56 ns. The wait also has to be a multiple of the sequencer's 8 ns, and of 10 ns, in
# which any centre frequency makes whole turns.
_RESET_NS = 80
_SHF_SETUP = (
    "for an SHFSG or SHFQC: enable modulation, with the gains (1, -1, 1, 1) and an output amplitude of 1",
    "the centre frequency plus the oscillator's is the carrier's",
)
_TEST_TONE = "while (true) { playWave(1, cosine(4800, 0.1, 0, 100), 2, sine(4800, 0.1, 0, 100)); }"


class Shf(Maker):
    """The signal generators of the SHFSG and the SHFQC."""

    form, rates_ghz = "zurich", (_SHF_GHZ,)
    granularity, fewest, most, bits = 16, 32, 98_304, 14
    has_file_per_control = True

    def require(self, result: Result, rate_ghz: float | None) -> None:
        rate = rate_ghz or result.job.settings.instrument.rate_ghz or _SHF_GHZ
        if math.isclose(rate, Hdawg.rates_ghz[0]):
            raise InputError(
                f"--format {self.form}: is for an SHF, which has no {rate:g} GS/s. For an HDAWG, use --format "
                f"{Hdawg.form}. For an SHF, give --rate-ghz {_SHF_GHZ:g} to get the command that solves it."
            )
        super().require(result, rate_ghz)

    def programs(self, result: Result, waves: ComplexArray, caveats: list[str]) -> list[str]:
        # So that the carrier's phase is zero after the wait, when the pulse begins.
        starts = -q_signs(result) * np.array(rotations_hz(result)) * _RESET_NS / 1e9
        shifts = virtual_z_turns(result)
        programs = []
        for control, wave in enumerate(waves):
            lines = [
                comments(result, "//", *caveats, f"this is control {control}", *_SHF_SETUP),
                _waves(wave),
                f"setSinePhase({_degrees(starts[control])});  // which makes up for the wait below",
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
    """Without modulation. Its outputs feed the user's own mixer, whose sign only the user can know."""

    form, rates_ghz = "hdawg", (2.4, 2.0)
    granularity, fewest, most, bits = 16, 32, 2**26, 16
    has_file_per_control = True
    has_oscillators = False

    def __init__(self, sideband: str | None) -> None:
        if sideband not in SIDEBANDS:
            raise InputError(
                f"--format {self.form}: the sign of q depends on your mixer. Play the tone below, and see on which "
                "side of the local oscillator its line lies. Give --sideband upper if above, or --sideband lower:\n"
                f"  {_TEST_TONE}"
            )
        self._sideband = sideband

    def programs(self, result: Result, waves: ComplexArray, caveats: list[str]) -> list[str]:
        # A job with a negative iq_gain has turned q already.
        signs = q_signs(result) if self._sideband == "upper" else -q_signs(result)
        setup = (
            f"for an HDAWG at {result.job.settings.instrument.rate_ghz:g} GS/s without modulation: its two outputs "
            "are I and Q of a mixer at the carrier's frequency",
            f"made for a mixer that puts this tone into its {self._sideband} sideband: {_TEST_TONE}",
        )
        programs = []
        for control, wave in enumerate(waves):
            is_flipped = signs[control] < 0
            header = comments(result, "//", *caveats, f"this is control {control}", *setup, is_flipped=is_flipped)
            played = wave.conj() if is_flipped else wave
            programs.append("\n".join([header, _waves(played), *_trigger(waves), "playWave(1, wI, 2, wQ);", ""]))
        return programs


def _trigger(waves: ComplexArray) -> list[str]:
    if len(waves) == 1:
        return []
    return ["waitDigTrigger(1);  // which starts all channels together"]


def _degrees(turns: float) -> str:
    return f"{360 * (round(turns, 9) % 1):.6f}"


def _waves(wave: ComplexArray) -> str:
    return "\n".join([_wave("wI", wave.real), _wave("wQ", wave.imag + 0.0)])


def _wave(name: str, values: RealArray) -> str:
    parts = (decimals(values[k : k + _MOST_IN_VECT]) for k in range(0, len(values), _MOST_IN_VECT))
    vectors = ",\n".join(f"  vect(\n{listed(part, '    ')}\n  )" for part in parts)
    return f"wave {name} = {'join' * (len(values) > _MOST_IN_VECT)}(\n{vectors}\n);\n"
