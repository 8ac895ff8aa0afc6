"""The drive map of a system whose controls pass through curves. Its gradient is the chain rule's."""

from dataclasses import replace

import numpy as np

from hpcqc.kernels.drive.waveform import STRIDE, make_waveform, tabulate, tabulate_transposed
from hpcqc.problem.problem import Problem
from hpcqc.problem.signal import DriveMap
from hpcqc.runtime.units import RealArray


def make_drive_map(problem: Problem, steps: range) -> DriveMap:
    """The map from the coefficients to what multiplies the controls' matrices, on these steps of the grid."""
    signal = problem.signal.drive_map(problem, steps)
    return CurvedDriveMap(problem, signal, steps) if problem.system.curves else signal


class CurvedDriveMap:
    """Evaluates the signal on the half steps, and tabulates g of that, as (C, 2, points) from one point earlier."""

    is_tabulated = True

    def __init__(self, problem: Problem, signal: DriveMap, steps: range) -> None:
        self._system = problem.system
        self._signal = signal
        controls = problem.basis.controls
        self.basis = replace(signal.basis, carriers=((0.0,),) * controls)  # The table has the carriers in it.
        window = slice(2 * steps.start, 2 * steps.stop)
        self._waveform, _ = make_waveform(signal.basis, 2 * problem.steps, np.zeros(0), window, signal.is_tabulated)
        self._points = 2 * len(steps) + 1
        padded = (2 * len(steps) // STRIDE + 1) * STRIDE
        self._values = np.zeros((padded, controls), complex)  # p + iq, before the curves
        self._table = np.zeros((controls, 2, padded + 2))
        self._coefficients = np.zeros(problem.basis.size)  # that those two are of

    def table(self, coefficients: RealArray) -> RealArray:
        if not np.array_equal(coefficients, self._coefficients):
            self._coefficients = coefficients.copy()
            tabulate(self._waveform, self._signal.table(coefficients), self._values)
            factors = self._system.through_curves(self._values[: self._points]).T
            self._table[:, 0, 1 : self._points + 1] = factors.real
            self._table[:, 1, 1 : self._points + 1] = factors.imag
        return self._table

    def gradient(self, by_table: RealArray) -> RealArray:
        by_p, by_q = by_table[..., 1 : self._points + 1].transpose(1, 2, 0)
        by_values = np.zeros_like(self._values)
        by_values[: self._points] = by_p * self._system.curve_slopes(self._values[: self._points]) + 1j * by_q
        signal_table = self._signal.table(self._coefficients)
        by_signal_table = np.zeros_like(signal_table)
        tabulate_transposed(self._waveform, signal_table, by_values, by_signal_table)
        return self._signal.gradient(by_signal_table)
