"""What flux lines ask of the device: loops to thread, a range that the model holds over, levels and a frame."""

from contextlib import nullcontext
from dataclasses import replace

import numpy as np

from hpcqc.job.inputs import for_each
from hpcqc.job.schema.pulse import LineTable
from hpcqc.job.schema.settings import Settings
from hpcqc.job.schema.system import SystemTable
from hpcqc.model.device.device import Device
from hpcqc.model.device.lines import FluxLine
from hpcqc.model.device.qudit import LEVELS_IN_A_FLUX_GATE, Qudit
from hpcqc.runtime.errors import InputError, located
from hpcqc.runtime.units import RealArray

# A search adds no levels to a moving basis. Its correction stands in for them, but only for those that stay empty.
_DRIVEN_GUARD_LEVELS = 3
_LEAST_TUNED_RATIO = 10.0  # of E_J/E_C
_ROUGHEST_BASIS_GHZ = 1e-3  # A basis that puts an essential level further off than this gives no figure at all.


def with_flux_limits(device: Device, settings: Settings, lines: list[LineTable], crosstalk: RealArray) -> Device:
    """Return the device whose flux lines know how far their limits let them reach, through this crosstalk (C, C)."""
    if not any(line.is_flux for line in lines):
        return device
    transfer = _largest_gains(settings, lines)[:, None] * crosstalk
    # Line j adds between the lesser and the greater of its two limits, each times the transfer, to line k.
    contributions = transfer[..., None] * np.array([_flux_limits(line) for line in lines])
    extremes = np.column_stack([contributions.min(axis=2).sum(axis=1), contributions.max(axis=2).sum(axis=1)])
    is_direct = np.array_equal(transfer, np.eye(len(lines)))
    with nullcontext() if is_direct else located("with gains, overshoot and crosstalk"):
        return with_flux_reach(device, extremes)


def _largest_gains(settings: Settings, lines: list[LineTable]) -> RealArray:
    """Return the most (C,) that a step on each line is amplified: by its offset, its range and its overshoot."""
    gains = np.array([1 + sum(max(share, 0) for share in line.settling_amplitudes or ()) for line in lines])
    for name, table in (("offsets", settings.offsets), ("robust", settings.robust)):
        percents = for_each(f"{name}.amplitude_percent", table.amplitude_percent or [0.0], len(lines), "lines")
        gains = gains * (1 + np.maximum(percents, 0) / 100)
    return gains


def with_flux_reach(device: Device, values: RealArray) -> Device:
    """Return the device whose flux lines reach as far as these values (C, any) do, if the model holds so far."""
    listed = list(device.lines)
    threaded: set[int] = set()
    for number, line in enumerate(listed):
        if not isinstance(line, FluxLine):
            continue
        with located(f"line.{number}"):
            _require_own_loop(line, device, threaded)
            fluxes = line.weights[0] * values[number]
            reach = float(fluxes.min(initial=0)), float(fluxes.max(initial=0))
            if any(reach):
                listed[number] = replace(line, reach=reach)
                require_within_model(device.qudits[line.qudits[0]], reach)
        threaded.update(line.qudits)
    return replace(device, listed_lines=tuple(listed)) if threaded else device


def _flux_limits(line: LineTable) -> tuple[float, float]:
    """Return the least and the most flux that a line plays, which are 0 on any other kind of line."""
    most = line.max_flux or 0.0
    return -most if line.min_flux is None else line.min_flux, most


def _require_own_loop(line: FluxLine, device: Device, threaded: set[int]) -> None:
    index = line.qudits[0]
    if len(line.qudits) > 1 or index in threaded:
        raise InputError(
            "a flux line belongs to one qudit, which has no other. To reach more, give each its own flux line, with "
            "max_flux = 0 if it plays nothing, and join them by instrument.crosstalk."
        )
    if index not in device.tunable:
        raise InputError(
            f"qudit {index} has no loop for a flux. Give its system.circuit an asymmetry or a flux, as in "
            '{ kind = "transmon", asymmetry = 0.2, flux = 0.1 }.'
        )


def require_within_model(qudit: Qudit, reach: tuple[float, float]) -> None:
    """Refuse this least and most flux beyond the bias, if it takes a SQUID to where the model does not hold."""
    squid = qudit.squid
    if squid is None:
        return
    _, farthest = squid.turning_points(*reach)
    where = f"a flux of {farthest:+.4g} beyond the bias of {squid.flux:g}"
    if abs(farthest - squid.sweet_spot) >= 0.5:
        raise InputError(
            f"{where} reaches half a flux quantum, where the SQUID's minimum turns over and the model does not hold. "
            "Keep the flux short of that."
        )
    ratio = qudit.circuit.with_flux(farthest).ej_ghz / qudit.circuit.ec_ghz
    ratio_at_rest = qudit.circuit.ej_ghz / qudit.circuit.ec_ghz
    if ratio < min(_LEAST_TUNED_RATIO, ratio_at_rest / 2):
        raise InputError(
            f"{where} lowers E_J/E_C to {ratio:.3g}, where the well no longer holds a transmon's levels. "
            "Keep the flux further from half a quantum."
        )


def with_flux_levels(device: Device, table: SystemTable) -> Device:
    """Return the device with the levels that a flux gate needs, unless the table as it was given states them."""
    if device.squid_lines and table.rotating_wave:
        raise InputError(
            "system.rotating_wave: a flux line needs the counter-rotating terms, which set how far it moves a "
            "transmon. Remove the key."
        )
    if table.guard is not None:
        return device
    for line in device.lines:
        index = line.qudits[0]
        qudit = device.qudits[index]
        if isinstance(line, FluxLine) and qudit.squid is None:  # A fluxonium's levels stay at rest.
            levels = max(qudit.levels, line.basis_levels(qudit, qudit.essential, _ROUGHEST_BASIS_GHZ / 10))
            device = device.with_qudit(index, replace(qudit, levels=levels))
    if not device.squid_lines:
        return device

    is_driven = device.drive_on_qudits(np.ones(len(device.lines))) > 0
    lacking = []
    for qudit, has_drive in zip(device.qudits, is_driven, strict=True):
        levels = LEVELS_IN_A_FLUX_GATE if device.exchange else 0
        if has_drive and qudit.is_truncated:
            levels = max(levels, int(min(qudit.essential + _DRIVEN_GUARD_LEVELS, qudit.ladder.rotating_levels)))
        lacking.append(max(levels - qudit.levels, 0))
    moving = replace(device, rotating_wave=True).with_levels(lacking)
    return moving if device.rotating_wave else moving.in_laboratory


def require_flux_basis(device: Device) -> None:
    """Refuse a device whose levels stay at rest, and are too few to show what the flux does to the essential ones."""
    for line in device.lines:
        if not isinstance(line, FluxLine) or device.has_moving_basis:
            continue
        (index,) = line.qudits
        qudit = device.qudits[index]
        needed = line.basis_levels(qudit, qudit.essential, _ROUGHEST_BASIS_GHZ)
        if qudit.levels < needed:
            raise InputError(
                f"system.guard: a flux of {max(line.reach, key=abs):+.4g} takes qudit {index} past its basis of "
                f"{qudit.levels} levels, and the figures would be wrong. Give it {needed - qudit.essential} guard "
                "levels or more, or keep the flux smaller."
            )


def jumping_lines(device: Device, lines: list[LineTable], staircases: list[int], crosstalk: RealArray) -> list[int]:
    """Return the lines that change some transmon's flux at once, so that its levels cannot follow.

    `staircases` are the lines whose held samples pass no filter. The crosstalk (C, C) passes each line's jumps on.
    """
    is_tuning = [line in device.squid_lines.values() for line in device.lines]
    reaching = [number for number, line in enumerate(lines) if crosstalk[is_tuning, number].any() and not line.is_off]
    return [number for number in reaching if number in staircases or not lines[number].zero_ends]
