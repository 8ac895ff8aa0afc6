"""Qblox: a sequence for each sequencer, as JSON, with its Q1ASM program."""

import json

from hpcqc.commands.exports.makers.maker import Maker, comments, virtual_z_turns
from hpcqc.runtime.units import ComplexArray
from hpcqc.search.results.result import Result

_FULL_GAIN = 2**15 - 1
_PHASE_STEPS = 10**9  # in a turn
_SETUP = "enable modulation and sync; the local oscillator's frequency plus the NCO's is the carrier's"


class Qblox(Maker):
    """The QCM and the QCM-RF. I and Q share a sequencer's 16,384 samples."""

    form, rates_ghz = "qblox", (1.0,)
    fewest, most, bits = 4, 8192, 16
    has_file_per_control = True

    def programs(self, result: Result, waves: ComplexArray, caveats: list[str]) -> list[str]:
        shifts = virtual_z_turns(result)
        programs = []
        for control, wave in enumerate(waves):
            # A gain or a phase takes effect with the next play or upd_param.
            steps = ["wait_sync 4", f"set_awg_gain {_FULL_GAIN},{_FULL_GAIN}", "reset_ph", f"play 0,1,{len(wave)}"]
            if control in shifts:
                steps += [f"set_ph_delta {round(shifts[control] * _PHASE_STEPS) % _PHASE_STEPS}", "upd_param 4"]
            header = comments(result, "#", *caveats, f"this is control {control}", _SETUP)
            parts = enumerate({"I": wave.real, "Q": wave.imag}.items())
            sequence = {
                "waveforms": {name: {"data": part.tolist(), "index": index} for index, (name, part) in parts},
                "weights": {},
                "acquisitions": {},
                "program": header + "\n".join([*steps, "stop", ""]),
            }
            programs.append(json.dumps(sequence, indent=1) + "\n")
        return programs
