"""[instrument]'s mixers and crosstalk, as the rest of the signal's way."""

import numpy as np

from hpcqc.job.readers.numbers import as_numbers
from hpcqc.job.schema.pulse import InstrumentTable, LineTable
from hpcqc.model.device.device import Device
from hpcqc.problem.signal import Signal
from hpcqc.runtime.errors import InputError, located
from hpcqc.runtime.units import ComplexArray, MaskArray
from hpcqc.simulation.signals.crosstalk import Crosstalk
from hpcqc.simulation.signals.imbalance import Imbalance

_STRONGEST = 1.5


def wired(
    signal: Signal, table: InstrumentTable, lines: list[LineTable], device: Device | None, is_played: MaskArray
) -> Signal:
    """`is_played` (C,) says which lines have a pulse. What is perfect is left out, and costs nothing."""
    is_real = np.array([line.is_real for line in lines])
    gains = np.array([line.iq_gain or 1.0 for line in lines])
    phases = np.radians([line.iq_phase_deg or 0.0 for line in lines])
    factors = np.where(is_real, 1, gains * np.exp(1j * phases))
    if (factors != 1).any():
        signal = Imbalance(signal.shape, signal.oscillators, signal, factors)
    if not table.crosstalk:
        return signal
    matrix = _matrix(table.crosstalk, len(lines))
    if matrix[is_real[:, None] != is_real].any() or matrix[is_real].imag.any():
        raise InputError(
            "instrument.crosstalk: a line with no mixer shares only real crosstalk, and only with its like. "
            "Put 0 between it and the drives."
        )
    if np.array_equal(matrix, np.eye(len(lines))):
        return signal
    rotations = device.line_rotations if device else np.zeros(len(lines))
    return Crosstalk(signal.shape, signal.oscillators, signal, matrix * is_played, rotations)


def _matrix(rows: list[list[float | str]], controls: int) -> ComplexArray:
    if len(rows) != controls:
        raise InputError(f"instrument.crosstalk: has {len(rows)} rows for {controls} lines. Give one for each.")
    with located("instrument.crosstalk"):
        matrix = as_numbers(rows).astype(complex)
    row, line = np.unravel_index(np.abs(matrix).argmax(), matrix.shape)
    if abs(matrix[row, line]) > _STRONGEST:
        raise InputError(
            f"instrument.crosstalk: {rows[row][line]} in row {row} looks like percent or decibels. "
            "Give ratios of amplitudes, such as 0.05 for 5% or −26 dB."
        )
    if not matrix.diagonal().all():
        row = np.abs(matrix.diagonal()).argmin()
        raise InputError(f"instrument.crosstalk: row {row} has 0 for its own line. Put 1 on the diagonal.")
    return matrix
