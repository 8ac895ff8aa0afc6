"""A Touchstone file's S21 as the response of each line."""

import functools

import numpy as np

from hpcqc.job.inputs import Arrays
from hpcqc.job.schema.settings import Settings
from hpcqc.model.device.device import Device
from hpcqc.model.pulse.instrument import Measured
from hpcqc.model.pulse.transmission import TOLERANCE, Transmission, group_delay, impulse_response
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.units import GHZ

# Beyond the essential transitions. It takes in the next one, and does not grow as a search adds guard levels.
_MARGIN, _LEAST_MARGIN = 0.5 * GHZ, 0.05 * GHZ
_FEWEST_POINTS = 20
_FAINT = 0.01
_LOSS = (np.pi / 2) ** 2  # of a π pulse, for each square of an error in its amplitude
_NARROW = 0.3 * GHZ


def fitted_responses(
    given: Arrays, settings: Settings, device: Device | None, notes: list[str], is_stored: bool
) -> tuple[Measured, ...]:
    """A sweep that a result has stored is not refused for being coarse, since the result has to open."""
    if device is None:
        raise InputError("is against frequency, but matrices have no rotation_ghz. Give the response against time.")
    if any(line.is_real for line in device.lines):
        raise InputError("is against frequency, and a line has no mixer. Give the responses against time.")
    frequencies, s21 = GHZ * given["frequency_ghz"], given["s21"]
    used = np.concatenate([[qudit.rotation, *qudit.essential_transitions] for qudit in device.qudits])
    covered = f"{frequencies[0] / GHZ:.5g} to {frequencies[-1] / GHZ:.5g} GHz"
    low, high = used.min() - _MARGIN, used.max() + _MARGIN
    wider = f"Measure from {max(low, 0) / GHZ:.4g} to {high / GHZ:.4g} GHz"
    if (spare := min(used.min() - frequencies[0], frequencies[-1] - used.max())) < _LEAST_MARGIN:
        raise InputError(f"covers {covered}, which is not all of the pulse's band. {wider}, or check the file's unit.")
    if spare < _NARROW:
        notes.append(f"instrument.response: covers only {covered}, and is taken to be flat beyond. {wider}")
    in_band = (frequencies >= low) & (frequencies <= high)
    if in_band.sum() < _FEWEST_POINTS:
        raise InputError(f"has only {in_band.sum()} points in the pulse's band. {wider}, with 200 or more.")

    responses, goal = [], settings.target.max_infidelity
    for rotation in device.line_rotations.tolist():
        if not np.interp(rotation, frequencies, np.abs(s21)) > _FAINT * np.abs(s21[in_band]).max():
            raise InputError(
                f"S21 passes next to nothing at the rotation, {rotation / GHZ:.5g} GHz. "
                "Check that port 1 is the generator's, or move system.rotation_ghz into the line's band."
            )
        offsets, band = tuple(frequencies - rotation), (low - rotation, high - rotation)
        sizes = 1 / (settings.instrument.rate_ghz or 1), settings.target.duration_ns / 2
        response, error, (delay, rival) = _fitted(offsets, tuple(s21), band, *sizes)
        if rival is not None and not is_stored:
            raise InputError(
                f"its sweep is too coarse for the line's delay, which may be {delay:.4g} or {rival:.4g} ns. "
                f"{wider}, in even steps."
            )
        if error > TOLERANCE and _LOSS * error**2 > goal:
            raise InputError(
                f"no response that is short enough for the gate matches S21 to better than {error:.2%}, which would "
                f"cost about {_LOSS * error**2:.1e}, above the goal of {goal:g}. For a late echo, lengthen the gate. "
                "For noise or too few points, measure again with more of both averages and points. "
                "Or raise target.max_infidelity."
            )
        responses.append(response)
    return tuple(responses)


@functools.lru_cache(maxsize=16)  # A search states its job anew at each stage.
def _fitted(
    offsets: tuple[float, ...], s21: tuple[complex, ...], band: tuple[float, float], period: float, longest: float
) -> tuple[Measured, float, tuple[float, float | None]]:
    """The response, its error, and what `group_delay` gives."""
    measured = Transmission(np.array(offsets), np.array(s21), band)
    delays = group_delay(measured)
    return *impulse_response(measured, delays[0], period, longest), delays
