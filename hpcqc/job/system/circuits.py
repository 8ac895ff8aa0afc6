"""system.circuit as the levels of one qudit."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from hpcqc.job.schema.circuit_table import CircuitTable
from hpcqc.model.device.circuits import CIRCUIT_LEVELS, DEFAULT_OFFSET_CHARGE, Fluxonium, Transmon
from hpcqc.model.device.fitting import LEAST_RATIO, MOST_RATIO, fitted_transmon, is_anharmonic, measured_ghz
from hpcqc.model.device.ladders import KerrLadder, Ladder, MeasuredLadder
from hpcqc.model.device.squid import Squid
from hpcqc.runtime.errors import InputError, Remark

_KEEP_THE_LADDER = 'give circuit = "oscillator" to solve the ladder as it stands'
_LEAST_SQUID_RATIO = 1e-3  # of E_J to E_C. A flux line's curve is relative to E_J at the bias.


def default_circuit(plain: Ladder) -> CircuitTable:
    """The circuit of a job that names none: a fitted transmon, unless the ladder is a cavity's or a spin's."""
    if not is_anharmonic(plain):
        return CircuitTable(kind="oscillator")
    transmon = _fitted(plain, DEFAULT_OFFSET_CHARGE)
    if _fits_poorly(transmon):
        raise InputError(
            f"no transmon has this ladder: the nearest is off by {1e3 * np.abs(transmon.residuals_ghz).max():.3g} MHz. "
            f"Check the transitions, or {_KEEP_THE_LADDER}."
        )
    return CircuitTable(kind="transmon")


def with_defaults(table: CircuitTable) -> CircuitTable:
    """Fill in a circuit's defaults. A transmon's offset charge has none: without it, the goal holds at every charge."""
    if table.has_squid:
        return table.model_copy(update={"asymmetry": table.asymmetry or 0.0, "flux": table.flux or 0.0})
    if table.kind != "fluxonium":
        return table
    flux = 0.5 if table.flux is None else table.flux
    return table.model_copy(update={"flux": flux, "drive": table.drive or "charge"})


def build_circuit(table: CircuitTable, plain: Ladder | None) -> Ladder:
    """The levels of one qudit. `plain` is the ladder that [system] gives, for a circuit without its own energies."""
    if table.kind == "fluxonium":
        return _fluxonium(with_defaults(table))
    if table.kind == "transmon":
        return _transmon(table, plain)
    if table.frequency_ghz:
        return KerrLadder(table.frequency_ghz, table.self_kerr_ghz or 0.0)
    assert plain is not None
    return plain


def _transmon(table: CircuitTable, plain: Ladder | None) -> Transmon:
    charge = DEFAULT_OFFSET_CHARGE if table.offset_charge is None else table.offset_charge
    if table.ej_ghz and table.ec_ghz:
        transmon = Transmon(table.ej_ghz, table.ec_ghz, charge)
    else:
        assert plain is not None
        transmon = _fitted(plain, charge)
    if table.has_squid:
        transmon = _biased(transmon, Squid(table.asymmetry or 0.0, table.flux or 0.0))
    ratio = transmon.ej_ghz / transmon.ec_ghz
    if ratio > MOST_RATIO:
        raise InputError(f"E_J/E_C = {ratio:.3g} looks like a wrong unit. Give both in GHz.")
    if table.has_squid and ratio < _LEAST_SQUID_RATIO:
        raise InputError(
            f"at a flux of {table.flux or 0:g}, E_J/E_C = {ratio:.3g} is all but gone, and this is no transmon. "
            "Bias it further from half a flux quantum, or give the SQUID its asymmetry."
        )
    if ratio < LEAST_RATIO and table.offset_charge is None:
        other_way = _KEEP_THE_LADDER if plain else "check that both energies are in GHz"
        if table.flux:
            other_way = "bias it further from half a flux quantum"
        raise InputError(
            f"E_J/E_C = {ratio:.3g} is in the charge regime, where every level moves with the offset charge. "
            f"Give the circuit its offset_charge, or {other_way}."
        )
    return transmon


def _biased(at_top: Transmon, squid: Squid) -> Transmon:
    """The transmon at its SQUID's bias. Its energies, or its measured transitions, are those at its top frequency.

    What the fit leaves unexplained of each measured transition is added at the bias too, as it is under a pulse.
    """
    if not squid.sweet_spot:
        return replace(at_top, squid=squid)
    biased = Transmon(at_top.ej_ghz * float(squid.share()), at_top.ec_ghz, at_top.offset_charge, squid=squid)
    transitions = biased.listed_ghz(len(at_top.measured_ghz)) + at_top.residuals_ghz
    return replace(biased, measured_ghz=tuple(transitions.tolist()))


def _fitted(plain: Ladder, offset_charge: float) -> Transmon:
    if isinstance(plain, MeasuredLadder) and len(plain.transitions_ghz) < 2:
        raise InputError("a transmon is fitted to two transitions or more. Add that of 1-2 to system.transitions_ghz.")
    try:
        return fitted_transmon(measured_ghz(plain), offset_charge)
    except InputError as error:
        raise InputError(
            f"{error}. Check the transitions, and that the self-Kerr is minus the anharmonicity; or {_KEEP_THE_LADDER}."
        ) from None


def _fits_poorly(transmon: Transmon) -> bool:
    """Whether the fit misses a measured transition by over a tenth of the anharmonicity."""
    anharmonicity = transmon.measured_ghz[0] - transmon.measured_ghz[1]
    return bool(np.abs(transmon.residuals_ghz).max() > 0.1 * anharmonicity)


def _fluxonium(table: CircuitTable) -> Fluxonium:
    energies = (table.ej_ghz or 0.0, table.ec_ghz or 0.0, table.el_ghz or 0.0)
    fluxonium = Fluxonium(*energies, table.flux or 0.0, table.drive == "flux", bool(table.centred))
    # A larger grid takes too long to diagonalise, and round-off would mix two levels that are under 1 kHz apart.
    if fluxonium.grid[0] > 3000 or fluxonium.listed_ghz(1)[0] < 1e-6 or fluxonium.unit < 1e-6:
        raise InputError(
            "the wells of this fluxonium are so deep that levels 0 and 1 do not tunnel, and no pulse can drive them. "
            "Check that ej_ghz, ec_ghz and el_ghz are in GHz."
        )
    return fluxonium


def require_levels(ladder: Ladder, essential: int, levels: int, is_rotating_wave_stated: bool) -> None:
    """Refuse a qudit with more essential levels, or more levels in all, than its circuit can supply."""
    if isinstance(ladder, Transmon):
        well = max(ladder.rotating_levels, 2)
        capacity = f"the well of a transmon with E_J/E_C = {ladder.ej_ghz / ladder.ec_ghz:.3g} holds {well} levels"
        if essential > well:
            other_way = _KEEP_THE_LADDER if ladder.measured_ghz else "raise E_J/E_C"
            raise InputError(f"{capacity}, and {essential} are essential. Lower system.essential, or {other_way}.")
        if levels > well and is_rotating_wave_stated:
            raise InputError(
                f"{capacity}, and the model has {levels}. Those above it are no ladder: lower system.guard, "
                "or remove system.rotating_wave."
            )
    if not ladder.has(levels):
        raise InputError(f"a circuit has at most {CIRCUIT_LEVELS} levels, not {levels}. Lower system.guard.")


def circuit_notes(table: CircuitTable, ladder: Ladder) -> Iterator[str]:
    """What the user should be told of a circuit: a suspect unit, or the outcome of a fit."""
    frequency = ladder.listed_ghz(1)[0]
    if table.ej_ghz and frequency > 20:
        yield f"0-1 lies at {frequency:.3g} GHz, which looks like a wrong unit. If these are in rad/ns, divide by 2π"
    if not (isinstance(ladder, Transmon) and ladder.measured_ghz):
        return
    ej_ghz = ladder.ej_ghz
    kept = "The given transitions are kept"
    if ladder.squid and ladder.squid.sweet_spot:
        ej_ghz /= float(ladder.squid.share())
        kept = f"At the bias, 0-1 lies at {frequency:.6g} GHz. The given transitions are kept at the top frequency"
    residuals = ", ".join(f"{round(1e3 * residual, 3) + 0.0:g}" for residual in ladder.residuals_ghz)
    fit = f"fitted ej_ghz = {ej_ghz:.6g} and ec_ghz = {ladder.ec_ghz:.6g}. {kept}; their residuals are {residuals} MHz"
    yield f"{fit}, which is too much for a transmon" if _fits_poorly(ladder) else Remark(fit)
