"""The lines' limits on their amplitudes and on their coefficients."""

import math
from dataclasses import replace

import numpy as np

from hpcqc.job.build.lines import name_of
from hpcqc.job.schema.pulse import LineTable
from hpcqc.job.schema.settings import Settings
from hpcqc.model.operators.system import System
from hpcqc.model.pulse.amplitudes import AmplitudeLimits
from hpcqc.model.pulse.instrument import Instrument
from hpcqc.model.pulse.splines import PulseBasis
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.units import MHZ, MaskArray, RealArray


def _given_limits(lines: list[LineTable]) -> RealArray:
    """(3, C) in rad/ns: on p and q, on their modulus, and on the coefficients. One that is not given is infinite."""
    limits = np.full((3, len(lines)), np.inf)
    for number, line in enumerate(lines):
        for row, megahertz in enumerate((line.max_amplitude_mhz, line.max_modulus_mhz, line.max_coefficient_mhz)):
            if megahertz is not None:
                limits[row, number] = MHZ * megahertz
        if line.max_amplitude is not None:
            limits[0, number] = line.max_amplitude
    return limits


def least_limits(lines: list[LineTable]) -> RealArray:
    """(C,) the smallest of each line's limits."""
    return np.asarray(_given_limits(lines).min(axis=0))


def with_driven(system: System, lines: list[LineTable]) -> System:
    """A line with a limit of 0 keeps its place, and does nothing."""
    is_driven = least_limits(lines) > 0
    if not is_driven.any():
        raise InputError("pulse: every line has some limit of 0, so nothing is driven. Raise one.")
    return system.with_only(is_driven)


def build_limits(
    settings: Settings, lines: list[LineTable], is_driven: MaskArray, basis: PulseBasis, instrument: Instrument | None
) -> tuple[AmplitudeLimits | None, RealArray | None]:
    """The limits on the amplitudes, and those on the coefficients (C,). A box on samples limits their amplitudes.

    A line that is not driven is pinned at 0, and borrows the smallest limits of the others.
    """
    upper, modulus, box = (
        np.where(is_driven, limit, limit[limit > 0].min(initial=np.inf)) for limit in _given_limits(lines)
    )
    full_scale = MHZ * np.array([line.full_scale_mhz for line in lines]) if lines[0].full_scale_mhz else None
    if np.isinf([upper, modulus]).all() and full_scale is None and not basis.is_held:
        if instrument and instrument.bits:
            raise InputError("instrument.bits: they span ± the amplitude limit. Give pulse.max_amplitude_mhz.")
        return None, box

    has_lower = np.array([line.min_amplitude_mhz is not None for line in lines])
    lower = np.where(has_lower & is_driven, [MHZ * (line.min_amplitude_mhz or 0) for line in lines], -upper)
    if basis.is_held:
        lower, upper = np.maximum(lower, -box), np.minimum(upper, box)
    if full_scale is not None:  # It counts only where it can be reached, since a modulus is the dearer limit.
        is_reached = full_scale < math.sqrt(2) * np.maximum(upper, -lower)
        modulus = np.where(is_reached, np.minimum(modulus, full_scale), modulus)

    # On a real line, the modulus is just another limit on p.
    has_q = np.array([not line.is_real for line in lines])
    lower = np.where(has_q, lower, np.maximum(lower, -modulus))
    upper = np.where(has_q, upper, np.minimum(upper, modulus))
    modulus = np.where(has_q, modulus, np.inf)

    limits = AmplitudeLimits(lower, upper, modulus, np.zeros(len(lines)), has_q, full_scale)
    if has_lower.any():
        for number in np.flatnonzero(has_lower).tolist():
            complaint = _lower_limit_complaint(limits, box[number], number, lines[number], basis, instrument)
            if complaint:
                raise InputError(
                    f"{name_of(settings, number)}.min_amplitude_mhz: {lower[number] / MHZ:g} MHz {complaint}"
                )
        limits = replace(limits, centre=_centres(limits, box, lines, basis))
    return limits, None if basis.is_held or np.isinf(box).all() else box


def _centres(limits: AmplitudeLimits, box: RealArray, lines: list[LineTable], basis: PulseBasis) -> RealArray:
    """(C,) the middle of each line's range, if it can play a constant; or else 0."""
    diagonal = np.minimum(limits.modulus / math.sqrt(2), box)
    middle = (np.maximum(limits.lower, -diagonal) + np.minimum(limits.upper, diagonal)) / 2
    plays_constant = [
        basis.is_held or (0.0 in carriers and not line.zero_ends)
        for line, carriers in zip(lines, basis.carriers, strict=True)
    ]
    return np.where(plays_constant, middle, 0.0)


def _lower_limit_complaint(
    limits: AmplitudeLimits, box: float, number: int, line: LineTable, basis: PulseBasis, instrument: Instrument | None
) -> str | None:
    """Why no pulse could keep this line's lower limit, and what to do about it."""
    lower = limits.lower[number]
    quantum = limits.quanta(instrument.bits)[number] if instrument and instrument.bits else 0.0
    ceilings = {
        "max_coefficient_mhz": box,
        "max_amplitude_mhz": limits.upper[number],
        "max_modulus_mhz": limits.modulus[number] / math.sqrt(2),
    }
    for key, ceiling in ceilings.items():
        if lower + quantum >= ceiling:
            return f"contradicts {key}, which lets p and q both reach {ceiling / MHZ:.4g} MHz at most. Move them apart."
    if lower > 0 and line.zero_ends:
        return "contradicts zero_ends. Give 0 or less."
    if lower > 0 and instrument and len(instrument.lags) > 1:
        return "contradicts the filter, whose tails need zeros at the ends. Give 0 or less."
    if lower >= 0 and not basis.is_held:
        alternatives = 'go below 0, or use shape = "samples".'
        if line.zero_ends:
            return f"cannot be guaranteed of splines with zero_ends. Remove that, {alternatives}"
        if 0.0 not in basis.carriers[number]:
            return f"cannot be guaranteed of splines with no carrier at 0. Add one, {alternatives}"
    return None
