"""The lines' limits on their amplitudes and on their coefficients."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpcqc.job.build.lines import is_one_sided, key_of
from hpcqc.job.schema.pulse import LineTable
from hpcqc.job.schema.settings import Settings
from hpcqc.model.operators.system import System
from hpcqc.model.pulse.amplitudes import AmplitudeLimits
from hpcqc.model.pulse.instrument import Instrument
from hpcqc.model.pulse.splines import PulseBasis
from hpcqc.problem.signal import Shape
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.units import MHZ, MaskArray, RealArray


class _GivenLimits(NamedTuple):
    """The upper limits of the C lines, in rad/ns or in flux quanta. One that is not given is infinite."""

    amplitude: RealArray  # on p and on q
    modulus: RealArray  # on |p + iq|
    coefficient: RealArray


def _given_limits(lines: list[LineTable]) -> _GivenLimits:
    def in_rad_per_ns(megahertz: float | None) -> float:
        return math.inf if megahertz is None else MHZ * megahertz

    amplitudes = [math.inf if line.upper_limit is None else line.upper_limit for line in lines]
    return _GivenLimits(
        amplitude=np.array(amplitudes, float),
        modulus=np.array([in_rad_per_ns(line.max_modulus_mhz) for line in lines]),
        coefficient=np.array([in_rad_per_ns(line.max_coefficient_mhz) for line in lines]),
    )


def least_limits(lines: list[LineTable]) -> RealArray:
    """Return how far from 0 each line may go (C,), by the tightest of its limits, in its own unit."""
    given = _given_limits(lines)
    downwards = [-(line.lower_limit or 0) for line in lines]
    return np.asarray(np.min([np.maximum(given.amplitude, downwards), given.modulus, given.coefficient], axis=0))


def line_extents(lines: list[LineTable]) -> RealArray:
    """Return the least and the most (2, C) that each line's p may be, in its own unit."""
    given = _given_limits(lines)
    sizes = np.minimum(given.modulus, given.coefficient)
    lower = [
        -upper if line.lower_limit is None else line.lower_limit
        for line, upper in zip(lines, given.amplitude, strict=True)
    ]
    return np.asarray(np.clip([lower, given.amplitude], -sizes, sizes))


def with_driven(system: System, lines: list[LineTable]) -> System:
    """Return the system in which each line with a limit of 0 keeps its place, and does nothing."""
    is_driven = least_limits(lines) > 0
    if not is_driven.any():
        raise InputError("pulse: every line has some limit of 0, so nothing is driven. Raise one.")
    if not (system.is_driven & is_driven).any():
        raise InputError("pulse: no line acts on any of the system's levels. Check the controls' matrices.")
    return system.with_only(is_driven)


def build_limits(
    settings: Settings, lines: list[LineTable], is_driven: MaskArray, shape: Shape, instrument: Instrument | None
) -> tuple[AmplitudeLimits | None, RealArray | None]:
    """Return the limits on the amplitudes, and those on the coefficients (C,), or None for either that the job lacks.

    Samples are their own coefficients, so all their limits are on the amplitudes.
    """
    basis = shape.basis
    scale = least_limits(lines).max()
    given = _GivenLimits(*(_lent_to_undriven(limits, is_driven, scale) for limits in _given_limits(lines)))
    full_scale = None
    if any(line.full_scale for line in lines):  # The codes of a line with none span its limit.
        stated = np.array([line.full_scale or 0.0 for line in lines])
        extent = np.where(is_driven, np.abs(line_extents(lines)).max(axis=0), scale)
        full_scale = np.where(stated > 0, stated, extent)
    if np.isinf([given.amplitude, given.modulus]).all() and full_scale is None and not basis.is_held:
        if any(line.bits for line in lines):
            raise InputError("instrument.bits: they span ± the amplitude limit. Give pulse.max_amplitude_mhz.")
        return None, given.coefficient

    limits = _amplitude_limits(given, full_scale, lines, is_driven, shape)
    with_lower_limit = [number for number, line in enumerate(lines) if line.lower_limit is not None]
    for number in with_lower_limit:
        complaint = _lower_limit_complaint(limits, given.coefficient, number, lines[number], basis, instrument)
        if complaint:
            if lines[number].is_flux:
                raise InputError(f"line.{number}.min_flux: {limits.lower[number]:g} {complaint}")
            key = key_of(settings, number, "min_amplitude_mhz")
            raise InputError(f"{key}: {limits.lower[number] / MHZ:g} MHz {complaint}")
    if with_lower_limit:
        limits = replace(limits, centre=_centres(limits, given.coefficient, lines, basis))

    if basis.is_held or np.isinf(given.coefficient).all():
        return limits, None
    return limits, given.coefficient


def _lent_to_undriven(limits: RealArray, is_driven: MaskArray, scale: float) -> RealArray:
    """Give the lines that are not driven the smallest limit above 0, or else this one. They need it only as a scale."""
    return np.where(is_driven, limits, min(limits[limits > 0], default=scale))


def _amplitude_limits(
    given: _GivenLimits, full_scale: RealArray | None, lines: list[LineTable], is_driven: MaskArray, shape: Shape
) -> AmplitudeLimits:
    """Return the limits on p, q and their modulus, with their centre at 0."""
    upper = given.amplitude
    lower = -upper
    for number, line in enumerate(lines):
        if line.lower_limit is not None and is_driven[number]:
            lower[number] = line.lower_limit
    if shape.basis.is_held:
        lower = np.maximum(lower, -given.coefficient)
        upper = np.minimum(upper, given.coefficient)

    modulus = given.modulus
    if full_scale is not None:  # It counts only where it can be reached, since a modulus is the dearer limit.
        is_stated = np.array([line.full_scale is not None for line in lines])
        is_reached = is_stated & (full_scale < math.sqrt(2) * np.maximum(upper, -lower))
        modulus = np.where(is_reached, np.minimum(modulus, full_scale), modulus)

    # On a real line, the modulus is just another limit on p.
    has_q = np.array([not line.is_real for line in shape.lines])
    lower = np.where(has_q, lower, np.maximum(lower, -modulus))
    upper = np.where(has_q, upper, np.minimum(upper, modulus))
    modulus = np.where(has_q, modulus, np.inf)
    return AmplitudeLimits(lower, upper, modulus, np.zeros(len(lines)), has_q, full_scale)


def _centres(
    limits: AmplitudeLimits, coefficient_limits: RealArray, lines: list[LineTable], basis: PulseBasis
) -> RealArray:
    """Return the middle of each line's range (C,), or 0 for a line that cannot play a constant."""
    largest = np.minimum(limits.modulus / math.sqrt(2), coefficient_limits)  # of a constant with p = q
    middle = (np.maximum(limits.lower, -largest) + np.minimum(limits.upper, largest)) / 2
    plays_constant = [
        basis.is_held or (0.0 in carriers and not line.zero_ends)
        for line, carriers in zip(lines, basis.carriers, strict=True)
    ]
    return np.where(plays_constant, middle, 0.0)


def _lower_limit_complaint(
    limits: AmplitudeLimits,
    coefficient_limits: RealArray,
    number: int,
    line: LineTable,
    basis: PulseBasis,
    instrument: Instrument | None,
) -> str | None:
    """Return why no pulse could keep this line's lower limit, and what to do about it; or None."""
    lower = limits.lower[number]
    quantum = limits.quanta(line.bits)[number] if line.bits else 0.0
    if line.is_flux and lower + quantum >= limits.upper[number]:
        step = f", since one code of the converter is {quantum:.4g} flux quanta" if quantum else ""
        return f"leaves no room under the most flux, {limits.upper[number]:.4g}{step}. Move them apart."
    ceilings = {
        "max_coefficient_mhz": coefficient_limits[number],
        "max_amplitude_mhz": limits.upper[number],
        "max_modulus_mhz": limits.modulus[number] / math.sqrt(2),
    }
    for key, ceiling in ceilings.items():
        if lower + quantum >= ceiling:
            reach = "p and q both reach" if limits.has_q[number] else "p reach"
            return f"contradicts {key}, which lets {reach} {ceiling / MHZ:.4g} MHz at most. Move them apart."
    if lower > 0 and line.zero_ends:
        return "contradicts zero_ends. Give 0 or less."
    channel = instrument.channels[number] if instrument else None
    if lower > 0 and channel and any(channel.margins):
        return "contradicts the filter, whose tails need zeros at the ends. Give 0 or less."
    if is_one_sided(line) and not basis.is_held:
        alternatives = f'go {"below" if lower >= 0 else "above"} 0, or use shape = "samples".'
        if line.zero_ends and basis.carriers[number] != (0.0,):
            return f"cannot be guaranteed of splines with zero_ends and carriers. Give carriers_ghz = 0, {alternatives}"
        if 0.0 not in basis.carriers[number]:
            return f"cannot be guaranteed of splines with no carrier at 0. Add one, {alternatives}"
    return None
