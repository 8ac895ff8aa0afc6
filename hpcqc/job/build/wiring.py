"""[instrument]'s mixers and crosstalk, as the rest of the signal's way."""

import numpy as np

from hpcqc.job.inputs import for_each
from hpcqc.job.readers.numbers import as_numbers
from hpcqc.job.schema.pulse import InstrumentTable
from hpcqc.model.device.qudits import Device
from hpcqc.problem.signal import Signal
from hpcqc.runtime.errors import InputError, located
from hpcqc.runtime.units import ComplexArray, MaskArray
from hpcqc.simulation.signals.crosstalk import Crosstalk
from hpcqc.simulation.signals.imbalance import Imbalance

_STRONGEST = 1.5


def wired(signal: Signal, table: InstrumentTable, device: Device | None, is_played: MaskArray) -> Signal:
    """`is_played` (C,) says which lines have a pulse. What is perfect is left out, and costs nothing."""
    controls = len(is_played)
    gains = for_each("instrument.iq_gain", table.iq_gain or [1.0], controls, "controls")
    degrees = for_each("instrument.iq_phase_deg", table.iq_phase_deg or [0.0], controls, "controls")
    if ((factors := np.array(gains) * np.exp(1j * np.radians(degrees))) != 1).any():
        signal = Imbalance(signal.shape, signal.oscillators, signal, factors)
    if table.crosstalk and not np.array_equal(matrix := _matrix(table.crosstalk, controls), np.eye(controls)):
        rotations = np.array([qudit.rotation for qudit in device.qudits]) if device else np.zeros(controls)
        signal = Crosstalk(signal.shape, signal.oscillators, signal, matrix * is_played, rotations)
    return signal


def _matrix(rows: list[list[float | str]], controls: int) -> ComplexArray:
    if len(rows) != controls:
        raise InputError(f"instrument.crosstalk: has {len(rows)} rows for {controls} controls. Give one for each.")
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
