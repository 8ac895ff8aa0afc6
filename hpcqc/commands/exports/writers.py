"""Our own files of samples and of coefficients, each with a header that says what it holds."""

import io
import json
from typing import Any

import numpy as np

from hpcqc.commands.exports.verdict import Verdict
from hpcqc.job.starts.coefficients import pulse_arrays
from hpcqc.kernels.replay.drives import HeldDrive
from hpcqc.runtime.units import MHZ, RealArray
from hpcqc.runtime.version import RELEASE, __version__
from hpcqc.search.results.result import Result

_HAMILTONIAN = "H = drift + p*symmetric + i*q*antisymmetric for each control; for a qudit, p(a + a') + iq(a - a')"
_PHASES = (
    "the pulse makes diag(exp(i*theta))*gate, where a state's theta is the sum of its qudits' free phases; "
    "undo [0, theta] on a qubit by multiplying p + iq of its later pulses by exp(-i*theta)"
)


def table_text(header: list[str], table: RealArray, delimiter: str = " ", names: str = "") -> bytes:
    text = io.BytesIO()
    text.write("".join([*(f"# {line}\n" for line in header), f"{names}\n" if names else ""]).encode())
    np.savetxt(text, table + 0.0, fmt="%.17g", delimiter=delimiter)
    return text.getvalue()


def csv(result: Result, held: HeldDrive, remarks: list[str]) -> bytes:
    header = [
        RELEASE,
        f"p/2pi and q/2pi in MHz, in the {_frame(result)}",
        _HAMILTONIAN,
        f"hold each row from its time until the next, and the last until {held.duration:.15g} ns",
        *made_for(result),
        *remarks,
    ]
    names = ["time_ns", *(f"{part}{control}_mhz" for control in range(len(held.values)) for part in "pq")]
    columns = [part / MHZ for values in held.values for part in (values.real, values.imag)]
    return table_text(header, np.column_stack([held.starts, *columns]), ",", ",".join(names))


def npz(result: Result, verdict: Verdict) -> bytes:
    held, archive, quanta = verdict.held, io.BytesIO(), _quanta(result)
    assert held is not None
    more: dict[str, Any] = {"instrument": "; ".join(lines)} if (lines := made_for(result)) else {}
    if quanta is not None:
        more |= {
            "mhz_per_code": quanta / MHZ,
            "codes": np.rint([held.values.real, held.values.imag] / quanta[:, None]).astype(np.int64),
        }
    if result.phases:
        more |= {f"free_phases_{qudit}_rad": own for qudit, own in enumerate(result.phases)}
        more["free_phases"] = _PHASES
    if verdict.miss:
        more["missed"] = verdict.miss.reason
    if lines := synchronization(result):
        more["synchronization"] = "; ".join(lines)
    more |= {f"basis_{name}": array for name, array in pulse_arrays(result.pulse).items() if name != "coefficients"}
    np.savez(
        archive,
        time_ns=held.starts,
        p_mhz=held.values.real / MHZ,
        q_mhz=held.values.imag / MHZ,
        duration_ns=held.duration,
        rate_ghz=1 / held.period,
        rotation_ghz=result.job.settings.system.rotation_ghz or [],
        coefficients=result.coefficients,
        units="p_mhz and q_mhz are p/2pi and q/2pi, held from each time_ns to the next; coefficients are in rad/ns",
        frame=_frame(result),
        hamiltonian=_HAMILTONIAN,
        hpcqc=__version__,
        **more,
    )
    return archive.getvalue()


def coefficients(result: Result, verdict: Verdict) -> bytes:
    basis, sizes = result.pulse.basis, result.job.figures()
    order = (
        "[control][p, q][sample], before rounding" if basis.is_held else "[control][carrier][real, imaginary][spline]"
    )
    header = [
        f"coefficients in rad/ns, as {order}",
        f"in the {_frame(result)}",
        f"duration_ns = {basis.duration:.15g}, {'samples' if basis.is_held else 'splines'} = {basis.splines}",
        *([] if basis.is_held else [f"carriers_ghz = {sizes['carriers_ghz']}"]),
        *made_for(result),
        *caveats(result, verdict),
        RELEASE,
    ]
    return table_text(header, result.coefficients)


def _frame(result: Result) -> str:
    rotations = ", ".join(f"{rotation:.10g}" for rotation in result.job.settings.system.rotation_ghz or [])
    if not rotations:
        return "frame of the job's matrices"
    return f"rotating frame at f = {rotations} GHz; the laboratory drive is 2p*cos(2*pi*f*t) - 2q*sin(2*pi*f*t)"


def _quanta(result: Result) -> RealArray | None:
    limits, bits = result.job.problem.amplitude_limits, result.job.settings.instrument.bits
    return limits.quanta(bits) if limits and bits else None


def caveats(result: Result, verdict: Verdict) -> list[str]:
    """Why playing the pulse does not simply give the gate. Every export states these."""
    lines = []
    if verdict.miss:
        lines.append(f"GOAL MISSED: written because of --force, although {verdict.miss.reason}")
    if result.phases:
        lines += [f"free phases (radians), by qudit and level: {json.dumps(result.phases)}", _PHASES]
    return lines


def synchronization(result: Result) -> list[str]:
    """A gate of several lines fails if their oscillators have run on since the last."""
    if result.pulse.basis.controls == 1:
        return []
    return ["all lines start together, with their carriers' phases reset before each gate"]


def made_for(result: Result) -> list[str]:
    table, lines = result.job.settings.instrument, []
    if table.rate_ghz:
        gaussian = table.bandwidth_ghz and f"a Gaussian filter of {', '.join(map(str, table.bandwidth_ghz))} GHz"
        behind = gaussian or ("the job's measured response" if table.response else "no filter")
        lines.append(f"made for {table.rate_ghz:.12g} GS/s and {behind}, so load the samples as they are")
    if wiring := [key for key in ("delay_ns", "iq_gain", "iq_phase_deg", "crosstalk") if getattr(table, key)]:
        lines.append(f"it makes up for the job's {', '.join(wiring)}, so correct none of that again")
    if (quanta := _quanta(result)) is not None:
        lines.append(f"{table.bits} bits, with one code for {', '.join(f'{one / MHZ:.12g}' for one in quanta)} MHz")
    return lines
