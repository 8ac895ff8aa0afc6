"""A Touchstone file's S21 as the response of a line."""

import functools
from typing import NamedTuple

import numpy as np

from hpcqc.job.inputs import Arrays
from hpcqc.job.schema.settings import Settings
from hpcqc.model.device.device import Device
from hpcqc.model.pulse.responses import Measured
from hpcqc.model.pulse.transmission import TOLERANCE, Transmission, group_delay, impulse_response
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.units import GHZ

# How far a sweep reaches beyond the essential transitions. The whole margin takes in the next transition, and does not
# grow as a search adds guard levels. A narrow one gets a note, and less than the least is refused.
_MARGIN = 0.5 * GHZ
_NARROW_MARGIN = 0.3 * GHZ
_LEAST_MARGIN = 0.05 * GHZ
_FEWEST_POINTS = 20  # in the band
_FAINT_SHARE = 0.01  # of the largest |S21| in the band
_LOSS_PER_SQUARED_ERROR = (np.pi / 2) ** 2  # of a π pulse, for a relative error in its amplitude


class _Fit(NamedTuple):
    response: Measured
    error: float  # relative, of the S21 that the response has
    delay: float  # ns
    other_delay: float | None  # another delay that the sweep cannot tell from the first


def fitted_response(
    given: Arrays,
    key: str,
    settings: Settings,
    number: int,
    period: float,
    device: Device | None,
    notes: list[str],
    is_stored: bool,
) -> Measured:
    """Return the impulse response of the line of this number, for samples of this period in ns.

    A sweep that a result has stored is not refused for being coarse, since the result has to open.
    """
    if device is None:
        raise InputError("is against frequency, but matrices have no rotation_ghz. Give the response against time.")
    if device.lines[number].is_real:
        raise InputError(
            f"is against frequency, and line {number} has no mixer. Give that line a bandwidth_ghz, or a response "
            "against time; or give the file as the response of each drive."
        )
    frequencies = GHZ * given["frequency_ghz"]
    s21 = given["s21"]
    used = np.concatenate([[qudit.rotation, *qudit.essential_transitions] for qudit in device.qudits])
    low = used.min() - _MARGIN
    high = used.max() + _MARGIN

    covered = f"{frequencies[0] / GHZ:.5g} to {frequencies[-1] / GHZ:.5g} GHz"
    fix = f"Measure from {max(low, 0) / GHZ:.4g} to {high / GHZ:.4g} GHz"
    margin = min(used.min() - frequencies[0], frequencies[-1] - used.max())
    if margin < _LEAST_MARGIN:
        raise InputError(f"covers {covered}, which is not all of the pulse's band. {fix}, or check the file's unit.")
    note = f"{key}: covers only {covered}, and is taken to be flat beyond. {fix}"
    if margin < _NARROW_MARGIN and note not in notes:
        notes.append(note)
    in_band = (frequencies >= low) & (frequencies <= high)
    if in_band.sum() < _FEWEST_POINTS:
        raise InputError(f"has only {in_band.sum()} points in the pulse's band. {fix}, with 200 or more.")

    rotation = float(device.line_rotations[number])
    gain = np.interp(rotation, frequencies, np.abs(s21))
    if not gain > _FAINT_SHARE * np.abs(s21[in_band]).max():
        raise InputError(
            f"S21 passes next to nothing at the rotation, {rotation / GHZ:.5g} GHz. "
            "Check that port 1 is the generator's, or move system.rotation_ghz into the line's band."
        )
    band = (low - rotation, high - rotation)
    fit = _fit(tuple(frequencies - rotation), tuple(s21), band, period, settings.target.duration_ns / 2)
    if fit.other_delay is not None and not is_stored:
        raise InputError(
            f"its sweep is too coarse for the line's delay, which may be {fit.delay:.4g} or "
            f"{fit.other_delay:.4g} ns. {fix}, in even steps."
        )
    _require_close_fit(fit.error, settings.target.max_infidelity)
    return fit.response


def _require_close_fit(error: float, goal: float) -> None:
    loss = _LOSS_PER_SQUARED_ERROR * error**2
    if error > TOLERANCE and loss > goal:
        raise InputError(
            f"no response that is short enough for the gate matches S21 to better than {error:.2%}, which would "
            f"cost about {loss:.1e}, above the goal of {goal:g}. For a late echo, lengthen the gate. "
            "For noise or too few points, measure again with more of both averages and points. "
            "Or raise target.max_infidelity."
        )


@functools.lru_cache(maxsize=16)  # A search states its job anew at each stage.
def _fit(
    offsets: tuple[float, ...], s21: tuple[complex, ...], band: tuple[float, float], period: float, longest: float
) -> _Fit:
    """Fit a response of at most `longest` ns to S21 at these offsets from the rotation, which are in rad/ns."""
    measured = Transmission(np.array(offsets), np.array(s21), band)
    delay, other_delay = group_delay(measured)
    response, error = impulse_response(measured, delay, period, longest)
    return _Fit(response, error, delay, other_delay)
