"""Qblox: a sequence for each sequencer, as JSON, with its Q1ASM program."""

import json

from hpcqc.commands.exports.makers.maker import Maker, header, virtual_z_turns
from hpcqc.commands.exports.makers.outputs import Output, Wave
from hpcqc.search.results.result import Result

_FULL_GAIN = 2**15 - 1
_PHASE_STEPS = 10**9  # in a turn
_SETUP = "enable modulation and sync; the local oscillator's frequency plus the NCO's is the carrier's"
_FLUX_SETUP = (
    'for a baseband QCM: connect_out<k>("I"), mod_en_awg(False) and sync_en(True); out<k>_offset is the offset'
)


class Qblox(Maker):
    """The QCM and the QCM-RF. I and Q share a sequencer's 16,384 samples, and a flux line has them all."""

    form = "qblox"
    outputs = (Output(1.0, min_samples=4, max_samples=8192, bits=16),)
    flux_outputs = (outputs[0]._replace(max_samples=16_384, ranges_volts=(2.5,), top=_FULL_GAIN / 2**15),)
    has_file_per_control = True

    def programs(self, result: Result, waves: list[Wave], caveats: list[str]) -> list[str]:
        shifts = virtual_z_turns(result)
        programs = []
        for control, (shares, _, range_volts) in enumerate(waves):
            # A gain or a phase takes effect with the next play or upd_param.
            if range_volts:
                parts = {"flux": shares.real}
                instructions = [f"set_awg_gain {_FULL_GAIN},0", f"play 0,0,{len(shares)}"]
            else:
                parts = {"I": shares.real, "Q": shares.imag}
                instructions = [f"set_awg_gain {_FULL_GAIN},{_FULL_GAIN}", "reset_ph", f"play 0,1,{len(shares)}"]
            if control in shifts:
                shift = round(shifts[control] * _PHASE_STEPS) % _PHASE_STEPS
                instructions += [f"set_ph_delta {shift}", "upd_param 4"]
            setup = _FLUX_SETUP if range_volts else _SETUP
            comments = header(result, waves, "#", *caveats, f"this is control {control}", setup)
            sequence = {
                "waveforms": {name: {"data": parts[name].tolist(), "index": index} for index, name in enumerate(parts)},
                "weights": {},
                "acquisitions": {},
                "program": comments + "\n".join(["wait_sync 4", *instructions, "stop", ""]),
            }
            programs.append(json.dumps(sequence, indent=1) + "\n")
        return programs
