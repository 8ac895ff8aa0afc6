"""Qblox: a sequence for each sequencer, as JSON, with its Q1ASM program."""

import json

from hpcqc.commands.exports.makers.maker import Maker, header, virtual_z_turns
from hpcqc.runtime.units import ComplexArray
from hpcqc.search.results.result import Result

_FULL_GAIN = 2**15 - 1
_PHASE_STEPS = 10**9  # in a turn
_SETUP = "enable modulation and sync; the local oscillator's frequency plus the NCO's is the carrier's"


class Qblox(Maker):
    """The QCM and the QCM-RF. I and Q share a sequencer's 16,384 samples."""

    form = "qblox"
    rates_ghz = (1.0,)
    min_samples = 4
    max_samples = 8192
    bits = 16
    has_file_per_control = True

    def programs(self, result: Result, waves: ComplexArray, caveats: list[str]) -> list[str]:
        shifts = virtual_z_turns(result)
        programs = []
        for control, wave in enumerate(waves):
            # A gain or a phase takes effect with the next play or upd_param.
            instructions = [
                "wait_sync 4",
                f"set_awg_gain {_FULL_GAIN},{_FULL_GAIN}",
                "reset_ph",
                f"play 0,1,{len(wave)}",
            ]
            if control in shifts:
                shift = round(shifts[control] * _PHASE_STEPS) % _PHASE_STEPS
                instructions += [f"set_ph_delta {shift}", "upd_param 4"]
            comments = header(result, "#", *caveats, f"this is control {control}", _SETUP)
            sequence = {
                "waveforms": {
                    "I": {"data": wave.real.tolist(), "index": 0},
                    "Q": {"data": wave.imag.tolist(), "index": 1},
                },
                "weights": {},
                "acquisitions": {},
                "program": comments + "\n".join([*instructions, "stop", ""]),
            }
            programs.append(json.dumps(sequence, indent=1) + "\n")
        return programs
