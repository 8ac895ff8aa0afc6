"""A hidden qubit, and experiments of a user's own on it."""

from pathlib import Path

import numpy as np

from benchmarks.oracles.hidden import HiddenDevice

QUBIT = {"pulse.max_amplitude_mhz": 25, "calibrate.frequency_khz": 2000, "calibrate.amplitude_percent": 15}


def hidden_qubit(khz=700, percent=-6, **more):
    return HiddenDevice.kerr(4.8 + khz / 1e6, 0.22, 1 + percent / 100, **{"levels": 6, "read": 2} | more)


def write_waveform(name, values, period, rotation="4.8"):
    """From (C, samples) in MHz."""
    table = np.column_stack(
        [period * np.arange(len(values[0])), *(part for own in values for part in (own.real, own.imag))]
    )
    names = ",".join(f"p{k}_mhz,q{k}_mhz" for k in range(len(values)))
    np.savetxt(
        name, table, delimiter=",", header=f"# rotating frame at f = {rotation} GHz\ntime_ns,{names}", comments=""
    )


def own_counts(device, rows):
    Path("own.csv").write_text("waveform,repeats,shots\n" + "".join(f"{name},{count},2000\n" for name, count in rows))
    device.measure(Path("own.csv"), Path("counts.csv"), 0)
    return "counts.csv"
