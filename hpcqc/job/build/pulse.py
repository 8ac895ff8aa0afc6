"""[pulse] as a basis and its limits."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hpcqc.job.build.bases import Bases
from hpcqc.job.inputs import for_each
from hpcqc.job.schema.pulse import LIMIT_KEYS, PulseTable
from hpcqc.model import defaults
from hpcqc.model.device.qudits import Device
from hpcqc.model.operators.system import System
from hpcqc.model.pulse.amplitudes import AmplitudeLimits
from hpcqc.model.pulse.instrument import Instrument
from hpcqc.model.pulse.splines import PulseBasis, in_ghz
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.limits import MAX_COEFFICIENTS, require_at_most
from hpcqc.runtime.units import GHZ, MHZ, RealArray

Carriers = tuple[tuple[float, ...], ...]


def per_control(key: str, megahertz: list[float] | None, controls: int) -> RealArray | None:
    return None if megahertz is None else MHZ * np.array(for_each(key, megahertz, controls, "controls"))


def build_splines(
    table: PulseTable, system: System, device: Device | None, duration: float, columns: int, ranges: int
) -> Bases:
    """The job's own, and what it leaves open of them. The system and the device are in the rotating frame."""
    oscillators = device.oscillators if device else (0.0,) * system.controls
    sizes = least_limits(table, system.controls)

    def splines(rule: Callable[..., int], knots: float, carriers: Carriers) -> int:
        return rule(knots, len(system.essential), columns, sum(map(len, carriers)), ranges)

    carriers = _carriers(table, oscillators, lambda: defaults.default_carriers(system, duration))
    count = table.splines or splines(
        defaults.default_splines, duration * defaults.spline_rate(system, sizes) / math.pi, carriers
    )
    former = splines(defaults.default_splines, duration / defaults.FORMER_KNOT_SPACING, carriers)
    is_open = table.carriers_ghz is None
    bases = Bases(
        PulseBasis(duration, count, carriers), system, None if table.splines else former, is_open, oscillators
    )
    if device and device.is_chip and is_open:
        carriers = _carriers(table, oscillators, lambda: defaults.chip_carriers(device, duration))
        knots = duration * (sizes * defaults.drive_strengths(system)).max() / math.pi
        count = table.splines or splines(defaults.chip_splines, knots, carriers)
        bases = bases.succeeded_by(PulseBasis(duration, count, carriers))
    fix = "Lower pulse.splines, or use fewer carriers."
    require_at_most(bases.default.size, MAX_COEFFICIENTS, "coefficients", fix)
    return bases


def basis_keys(table: PulseTable, basis: PulseBasis) -> PulseTable:
    """The table, with these splines and carriers in place of those that it leaves open."""
    listed: list[list[float]] = table.carriers_ghz or [[]]
    given = for_each("pulse.carriers_ghz", listed, basis.controls, "controls")
    carriers = [own + list(map(in_ghz, every[len(own) :])) for own, every in zip(given, basis.carriers, strict=True)]
    return table.model_copy(update={"splines": basis.splines, "carriers_ghz": carriers})


def _carriers(table: PulseTable, oscillators: tuple[float, ...], transitions: Callable[[], Carriers]) -> Carriers:
    """The job's, or else on those transitions. One-sided limits need a 0."""
    listed, controls = table.carriers_ghz, len(oscillators)
    if not listed:
        found = ([in_ghz(one - shift) for one in own] for own, shift in zip(transitions(), oscillators, strict=True))
        lowest = for_each("pulse.min_amplitude_mhz", table.min_amplitude_mhz or [-1.0], controls, "controls")
        listed = [own + [0.0] * (low >= 0 and 0 not in own) for own, low in zip(found, lowest, strict=True)]
    return tuple(
        tuple(GHZ * one for one in own) for own in for_each("pulse.carriers_ghz", listed, controls, "controls")
    )


def _limits(table: PulseTable, controls: int) -> list[RealArray | None]:
    """On the amplitude, the modulus and the coefficients, each (C,)."""
    bare, *rest = (per_control(f"pulse.{key}", getattr(table, key), controls) for key in LIMIT_KEYS)
    return [rest[0] if bare is None else bare / MHZ, *rest[1:]]


def least_limits(table: PulseTable, controls: int) -> RealArray:
    """(C,) the smallest of each control's limits."""
    return np.asarray(np.min([limit for limit in _limits(table, controls) if limit is not None], axis=0))


def with_driven(system: System, table: PulseTable) -> System:
    """A control with a limit of 0 keeps its place, and does nothing."""
    is_driven = least_limits(table, system.controls) > 0
    if not is_driven.any():
        raise InputError("pulse: every control has some limit of 0, so nothing is driven. Raise one.")
    return system.with_only(is_driven)


def build_limits(
    table: PulseTable, system: System, basis: PulseBasis, instrument: Instrument | None, full_scale: RealArray | None
) -> tuple[AmplitudeLimits | None, RealArray | None]:
    """On the amplitudes, and on the coefficients (C,). A box on samples is a limit on the amplitudes.

    A control that is not driven is pinned at 0, and borrows the weakest limits.
    """
    is_driven = system.is_driven
    upper, modulus, box = (
        None if one is None else np.where(is_driven, one, one[one > 0].min()) for one in _limits(table, basis.controls)
    )
    lower = per_control("pulse.min_amplitude_mhz", table.min_amplitude_mhz, basis.controls)
    if upper is None and modulus is None and full_scale is None and not basis.is_held:
        if instrument and instrument.bits:
            raise InputError("instrument.bits: they span ± the amplitude limit. Give pulse.max_amplitude_mhz.")
        return None, box
    upper, modulus, sides = (np.full(basis.controls, np.inf) if one is None else one for one in (upper, modulus, box))
    lower = -upper if lower is None else np.where(is_driven, lower, -upper)
    if basis.is_held:
        lower, upper, box = np.maximum(lower, -sides), np.minimum(upper, sides), None
    if full_scale is not None:  # It counts only where it can be reached, since a modulus is the dearer limit.
        modulus = np.where(
            full_scale < math.sqrt(2) * np.maximum(upper, -lower), np.minimum(modulus, full_scale), modulus
        )
    limits = AmplitudeLimits(lower, upper, modulus, np.zeros(basis.controls), full_scale)
    if table.min_amplitude_mhz is None:
        return limits, box
    _require_room(limits, sides, table, basis, instrument)
    diagonal = np.minimum(modulus / math.sqrt(2), sides)
    middle = (np.maximum(lower, -diagonal) + np.minimum(upper, diagonal)) / 2
    has_constant = [basis.is_held or (0.0 in own and not table.zero_ends) for own in basis.carriers]
    return replace(limits, centre=np.where(has_constant, middle, 0.0)), box


def _require_room(
    limits: AmplitudeLimits, box: RealArray, table: PulseTable, basis: PulseBasis, instrument: Instrument | None
) -> None:
    """For a lower limit."""
    quanta = limits.quanta(instrument.bits) if instrument and instrument.bits else np.zeros(basis.controls)
    for control, lower in enumerate(limits.lower):
        ceilings = {
            "max_coefficient_mhz": box[control],
            "max_amplitude_mhz": limits.upper[control],
            "max_modulus_mhz": limits.modulus[control] / math.sqrt(2),
        }
        place = f"pulse.min_amplitude_mhz: {lower / MHZ:g} MHz"
        for key in (key for key, ceiling in ceilings.items() if lower + quanta[control] >= ceiling):
            raise InputError(
                f"{place} contradicts {key}, which lets p and q both reach {ceilings[key] / MHZ:.4g} MHz at most. "
                "Move them apart."
            )
        if lower > 0 and (table.zero_ends or (instrument and len(instrument.lags) > 1)):
            cause = "zero_ends" if table.zero_ends else "the filter, whose tails need zeros at the ends"
            raise InputError(f"{place} contradicts {cause}. Give 0 or less.")
        if lower >= 0 and not basis.is_held and (table.zero_ends or 0.0 not in basis.carriers[control]):
            cause, fix = ("zero_ends", "Remove that") if table.zero_ends else ("no carrier at 0", "Add one")
            raise InputError(
                f'{place} cannot be guaranteed of splines with {cause}. {fix}, go below 0, or use shape = "samples".'
            )
