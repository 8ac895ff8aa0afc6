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

_LARGEST_RATIO = 1.5  # of crosstalk. A larger entry is taken for percent or decibels.


def wired(
    signal: Signal, table: InstrumentTable, lines: list[LineTable], device: Device | None, is_played: MaskArray
) -> Signal:
    """Return the signal after the mixers and the crosstalk. What is perfect is left out, and so costs nothing.

    `is_played` (C,) says which lines have a pulse.
    """
    is_real = np.array([line.is_real for line in lines])
    gains = np.array([line.iq_gain or 1.0 for line in lines])
    phases = np.radians([line.iq_phase_deg or 0.0 for line in lines])
    imbalances = np.where(is_real, 1, gains * np.exp(1j * phases))
    if (imbalances != 1).any():
        signal = Imbalance(signal.shape, signal.oscillators, signal, imbalances)

    matrix = crosstalk_matrix(table, lines)
    if np.array_equal(matrix, np.eye(len(lines))):
        return signal
    rotations = device.line_rotations if device else np.zeros(len(lines))
    return Crosstalk(signal.shape, signal.oscillators, signal, matrix * is_played, rotations)


def crosstalk_matrix(table: InstrumentTable, lines: list[LineTable]) -> ComplexArray:
    """Return the checked matrix (C, C), which is the identity if the table gives none."""
    rows = table.crosstalk
    if not rows:
        return np.eye(len(lines), dtype=complex)
    is_real = np.array([line.is_real for line in lines])
    kinds = np.array([line.kind for line in lines])
    key = "instrument.crosstalk"
    if len(rows) != len(is_real):
        raise InputError(f"{key}: has {len(rows)} rows for {len(is_real)} lines. Give one for each.")
    with located(key):
        matrix = as_numbers(rows).astype(complex)
    row, column = np.unravel_index(np.abs(matrix).argmax(), matrix.shape)
    if abs(matrix[row, column]) > _LARGEST_RATIO:
        raise InputError(
            f"{key}: {rows[row][column]} in row {row} looks like percent or decibels. "
            "Give ratios of amplitudes, such as 0.05 for 5% or −26 dB."
        )
    if not matrix.diagonal().all():
        row = np.abs(matrix.diagonal()).argmin()
        raise InputError(f"{key}: row {row} has 0 for its own line. Put 1 on the diagonal.")
    if matrix[kinds[:, None] != kinds].any() or matrix[is_real].imag.any():
        raise InputError(
            f"{key}: a line with no mixer shares only real crosstalk, and only with its like. "
            "Put 0 between lines of different kinds."
        )
    return matrix
