"""[[line]] as the device's lines, and as a *complete* table for each line, which has all the keys that apply to it."""

from dataclasses import replace
from typing import Any

from hpcqc.job.inputs import for_each
from hpcqc.job.schema.pulse import AMPLITUDE_KEYS, LIMIT_KEYS, SETTLING_KEYS, InstrumentTable, LineTable, PulseTable
from hpcqc.job.schema.settings import Settings
from hpcqc.job.schema.values import Table, as_list
from hpcqc.model.device.device import Device
from hpcqc.model.device.lines import LINE_KINDS, Line
from hpcqc.runtime.errors import InputError

# The keys of [pulse] and of [instrument] that a line may give for itself.
_PULSE_KEYS = tuple(key for key in PulseTable.model_fields if key in LineTable.model_fields)
_INSTRUMENT_KEYS = tuple(key for key in InstrumentTable.model_fields if key in LineTable.model_fields)
_NEEDING_A_RATE = ("granularity", "bits", "bandwidth_ghz", "response", "delay_ns", *SETTLING_KEYS)
FEWEST_WITH_ZERO_ENDS = 5  # splines, of which two at each end are pinned


def with_lines(device: Device, tables: list[LineTable]) -> Device:
    """Return the device with the lines that the job lists, if it lists any."""
    if not tables:
        return device
    lines = (_line(f"line.{number}", table, len(device.qudits)) for number, table in enumerate(tables))
    return replace(device, listed_lines=tuple(lines))


def _line(name: str, table: LineTable, qudits: int) -> Line:
    if table.on is None and qudits > 1:
        raise InputError(f"{name}.on: this key is missing. Give the qudit that the line acts on, or a list of several.")
    on = table.on or [0]
    if max(on) >= qudits:
        raise InputError(f"{name}.on: the system has no qudit {max(on)}. Number its {qudits} qudits from 0.")
    weights = for_each(f"{name}.weights", table.weights or [1.0], len(on), "qudits in `on`")
    return LINE_KINDS[table.kind](tuple(on), tuple(weights))


def listed_lines(settings: Settings, count: int) -> list[LineTable]:
    """Return the [[line]] tables as they were given. A job that lists none has so many lines with no keys."""
    return settings.line or [LineTable()] * count


def complete_lines(settings: Settings, count: int) -> list[LineTable]:
    """Return a table for each of the job's lines, with the keys that it lacks taken from [pulse] and [instrument]."""
    defaults = _by_line("pulse", settings.pulse, _PULSE_KEYS, count)
    defaults |= _by_line("instrument", settings.instrument, tuple(set(_INSTRUMENT_KEYS) - {"columns"}), count)

    lines = []
    for number, table in enumerate(listed_lines(settings, count)):
        inherited = {key: values[number] for key, values in defaults.items() if getattr(table, key) is None}
        if table.max_amplitude is not None or table.max_amplitude_mhz is not None:  # They are one limit in two units.
            inherited.pop("max_amplitude", None)
            inherited.pop("max_amplitude_mhz", None)
        if table.bandwidth_ghz or table.response:  # They are two ways to give one filter.
            inherited.pop("bandwidth_ghz", None)
            inherited.pop("response", None)
        if table.is_flux:  # It has a unit of its own, and begins and ends at rest unless it says otherwise itself.
            inherited = {key: value for key, value in inherited.items() if key not in AMPLITUDE_KEYS}
            inherited["zero_ends"] = table.zero_ends is not False
        is_plain_drive = not table.is_real and table.shape != "constant"
        if count > len(settings.pulse.carriers_ghz or ()) and not is_plain_drive:
            inherited.pop("carriers_ghz", None)  # One list for all lines is meant for the drives.
        line = table.model_copy(update=inherited)
        if line.upper_limit == 0 and table.min_amplitude_mhz is None:  # It is off, whatever the others' lower limit.
            line = line.model_copy(update={"min_amplitude_mhz": None})
        if line.shape == "constant":
            line = line.model_copy(update={"splines": None, "zero_ends": False})
        if keeps_sign_by_weights(line) and line.carriers_ghz is None:
            line = line.model_copy(update={"carriers_ghz": [0.0]})
        lines.append(line)
    return [_with_rate_of_its_like(line, lines) if line.is_off else line for line in lines]


def _with_rate_of_its_like(line: LineTable, lines: list[LineTable]) -> LineTable:
    """Give a line that plays nothing the rate of another of its kind, so that it need not state one."""
    rates = [other.rate_ghz for other in (line, *lines) if other.kind == line.kind and other.rate_ghz]
    return line.model_copy(update={"rate_ghz": rates[0]}) if rates else line


def shared_rate(lines: list[LineTable], needed_by: str) -> float | None:
    """Return the one sample rate of all the complete lines in GHz, or None if they have none. Others are refused."""
    rates = [line.rate_ghz for line in lines]
    for number, rate in enumerate(rates):
        if rate != rates[0]:
            first, other = (f"{own:g} GS/s" if own else "none" for own in (rates[0], rate))
            raise InputError(
                f"line.{number}.rate_ghz: {needed_by} one sample rate for all lines, but line 0 has {first} and this "
                f"has {other}. Give only instrument.rate_ghz."
            )
    return rates[0]


def is_one_sided(line: LineTable) -> bool:
    """Whether a complete line's range has 0 at its edge, or leaves it out."""
    return line.lower_limit is not None and (line.lower_limit >= 0 or line.upper_limit == 0)


def keeps_sign_by_weights(line: LineTable) -> bool:
    """Whether a complete line's splines begin and end on a limit 0, which they can keep only on the carrier 0 alone."""
    return is_one_sided(line) and line.shape == "splines" and bool(line.zero_ends)


def _by_line(name: str, table: Table, keys: tuple[str, ...], count: int) -> dict[str, list[Any]]:
    """Return the table's values of these keys, with one for each of so many lines."""
    return {key: for_each(f"{name}.{key}", as_list(getattr(table, key)), count, "lines") for key in keys}


def name_of(settings: Settings, number: int) -> str:
    """Return the table to name in a message about a line as a whole."""
    return f"line.{number}" if settings.line else "pulse"


def key_of(settings: Settings, number: int, key: str) -> str:
    """Return the dotted key that a line has this value from: its own, or that of [pulse] or [instrument]."""
    if settings.line and getattr(settings.line[number], key) is not None:
        return f"line.{number}.{key}"
    return f"instrument.{key}" if key in _INSTRUMENT_KEYS else f"pulse.{key}"


def is_instrument_key(key: str) -> bool:
    """Whether a dotted key describes the electronics, for all lines or for one."""
    is_of_line = key.startswith("line.") and key.endswith(_INSTRUMENT_KEYS + SETTLING_KEYS)
    return is_of_line or key.startswith("instrument.")


def require_line_for_each_matrix(tables: list[LineTable], controls: int) -> None:
    """Refuse lines that do more than give each control of custom matrices its shape and limits."""
    if tables and len(tables) != controls:
        raise InputError(f"line: there are {len(tables)} for the matrices' {controls} controls. Give one for each.")
    for number, table in enumerate(tables):
        if table.on or table.weights or table.kind != "drive":
            raise InputError(f"line.{number}: custom matrices say what each line does. Remove kind, on and weights.")


def require_plain_constants(settings: Settings, lines: list[LineTable]) -> None:
    """Refuse a constant with carriers in a job of samples, which have none."""
    for number, line in enumerate(lines):
        if line.shape == "constant" and any(line.carriers_ghz or ()):
            key = key_of(settings, number, "carriers_ghz")
            raise InputError(f"{key}: beside samples, a constant has none. Remove it.")


def require_consistent(settings: Settings, lines: list[LineTable]) -> None:
    """Refuse complete lines whose keys contradict each other."""
    for number, line in enumerate(lines):
        complaint = _complaint(line, lines)
        if complaint:
            raise InputError(f"{name_of(settings, number)}: {complaint}.")
        _require_rate(settings, number, line)
        for key, neutral in (("iq_gain", 1), ("iq_phase_deg", 0)):
            is_listed = len(getattr(settings.instrument, key) or ()) == len(lines)
            if line.is_real and is_listed and getattr(line, key) != neutral:
                raise InputError(f"instrument.{key}: line {number} has no mixer. Give it {neutral}.")
    for key in LIMIT_KEYS:
        if all(getattr(line, key) == 0 and line.min_amplitude_mhz is None for line in lines):
            raise InputError(f"pulse: {key} is 0 for every line, so nothing is driven. Give a number above 0.")
    if any(line.shape == "samples" for line in lines):
        shared_rate(lines, 'shape = "samples" needs')


def _require_rate(settings: Settings, number: int, line: LineTable) -> None:
    """Refuse a complete line with no sample rate, if one of its keys needs that."""
    if line.rate_ghz:
        return
    fix = f"Give instrument.rate_ghz, or line.{number}.rate_ghz." if settings.line else "Give instrument.rate_ghz."
    if line.shape == "samples":
        raise InputError(f'{key_of(settings, number, "shape")}: "samples" needs their rate. {fix}')
    for key in _NEEDING_A_RATE:
        if getattr(line, key) is not None:
            raise InputError(f"{key_of(settings, number, key)}: is given, but line {number} has no sample rate. {fix}")


def _complaint(line: LineTable, lines: list[LineTable]) -> str | None:
    """Return what is wrong with one of the lines, and the fix; or None."""
    if not _limits_amplitude(line):
        if line.max_coefficient_mhz is None:
            return "the pulse has no limit. Give max_amplitude_mhz, max_modulus_mhz or max_coefficient_mhz"
        if line.min_amplitude_mhz is not None:
            return "min_amplitude_mhz needs an upper limit too. Give max_amplitude_mhz or max_modulus_mhz"
        if any(map(_limits_amplitude, lines)):
            return "other lines have a limit on their amplitude, so this needs one too. Give max_amplitude_mhz"
    if line.zero_ends and line.splines is not None and line.splines < FEWEST_WITH_ZERO_ENDS:
        return f"zero_ends pins two splines at each end. Give {FEWEST_WITH_ZERO_ENDS} splines or more"
    if line.full_scale_mhz is None and not line.is_flux and any(other.full_scale_mhz for other in lines):
        return "other lines have a full_scale_mhz, so this needs one too. Give it"
    if line.shape == "splines" and any(other.shape == "samples" for other in lines):
        return 'splines and samples do not go together in one job. Give every line one of the two shapes, or "constant"'
    return None


def _limits_amplitude(line: LineTable) -> bool:
    return line.upper_limit is not None or line.max_modulus_mhz is not None
