"""The lines' splines and carriers: those that a job gives, the defaults for the rest, and what a search may add."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hpcqc.job.build.limits import least_limits
from hpcqc.job.build.lines import complete_lines
from hpcqc.job.schema.pulse import LineTable, PulseTable
from hpcqc.job.schema.settings import Settings
from hpcqc.model import defaults
from hpcqc.model.device.device import Device
from hpcqc.model.operators.system import System
from hpcqc.model.pulse.line_shape import LineShape, with_negatives
from hpcqc.model.pulse.splines import SAME_CARRIER, PulseBasis, in_ghz
from hpcqc.runtime.limits import MAX_COEFFICIENTS, require_at_most
from hpcqc.runtime.units import GHZ

Carriers = tuple[tuple[float, ...], ...]  # of each line, in rad/ns


@dataclass(frozen=True, eq=False)
class Bases:
    """The job's basis, and the others that its pulse may have where the job leaves the splines or carriers open."""

    default: PulseBasis
    system: System  # in the rotating frame, if it has one
    oscillators: tuple[float, ...]  # by which each line's carriers lie below that system's transitions
    lines: tuple[LineTable, ...]  # complete, with None for what the job leaves open
    may_gain_carriers: tuple[bool, ...]  # the lines that list none themselves, and are no constant

    def missing_carriers(self, basis: PulseBasis) -> list[tuple[int, float]]:
        """The line and the frequency of each carrier that a search could add to this basis."""
        by_line: dict[int, list[float]] = {}
        for control, carrier in defaults.missing_carriers(self.system, basis, self.oscillators):
            if self.may_gain_carriers[control]:
                by_line.setdefault(control, []).append(carrier)
        return [
            (control, carrier)
            for control, carriers in by_line.items()
            for carrier in (with_negatives(carriers) if self.lines[control].is_real else carriers)
        ]

    def admits(self, other: PulseBasis) -> bool:
        """Whether a stored pulse in that basis can stay in it, since it agrees with all that the job states."""
        if not self.has_carriers(other):
            return False
        allowed = replace(self.default, carriers=other.carriers)
        if _has_open_splines(self.lines) and other.intervals % _stated_intervals(self.lines) == 0:
            allowed = replace(allowed, splines=other.splines)
        return allowed.is_close(other)

    def has_carriers(self, other: PulseBasis) -> bool:
        """Whether the other's are the job's own, with any more after those where the job leaves them open."""
        if other.controls != self.default.controls:
            return False
        for line, own, stored in zip(self.lines, self.default.carriers, other.carriers, strict=True):
            compared = stored[: len(own)] if line.carriers_ghz is None and line.shape == "splines" else stored
            if len(compared) != len(own) or np.abs(np.subtract(compared, own)).max() >= SAME_CARRIER:
                return False
        return True


def build_bases(
    settings: Settings, lines: list[LineTable], system: System, device: Device | None, columns: int, ranges: int
) -> Bases:
    """The splines for a target of so many columns, under so many hard ranges of [robust].

    The system and the device are in the rotating frame.
    """
    duration = settings.target.duration_ns
    oscillators = device.oscillators if device else (0.0,) * system.controls
    has_open_splines = np.array([_leaves_splines_open(line) for line in lines])
    sizes = least_limits(lines) * has_open_splines
    is_chip = bool(device and device.is_chip) and any(line.carriers_ghz is None for line in lines)

    def transitions() -> Carriers:
        if device and is_chip:
            return defaults.chip_carriers(device, system, duration)
        return defaults.default_carriers(system, duration)

    carriers = _carriers(lines, oscillators, transitions)
    intervals = _stated_intervals(lines)
    if has_open_splines.any():
        if is_chip:
            rule, rate = defaults.chip_splines, (sizes * defaults.drive_strengths(system)).max()
        else:
            rule, rate = defaults.default_splines, defaults.spline_rate(system, sizes)
        open_carriers = sum(len(carriers[number]) for number in np.flatnonzero(has_open_splines))
        wanted = rule(duration * rate / math.pi, len(system.essential), columns, open_carriers, ranges) - 2
        intervals *= math.ceil(wanted / intervals)

    basis = PulseBasis(duration, intervals + 2, carriers)
    fix = "Lower pulse.splines, or use fewer carriers."
    if len({line.splines for line in lines}) > 1:
        fix = "The lines share the knots of them all, so choose splines − 2 that divide each other, or fewer."
    require_at_most(basis.size, MAX_COEFFICIENTS, "coefficients", fix)
    listed = settings.line or [LineTable()] * len(lines)
    may_gain = [own.carriers_ghz is None and line.shape != "constant" for own, line in zip(listed, lines, strict=True)]
    return Bases(basis, system, oscillators, tuple(lines), tuple(may_gain))


def _leaves_splines_open(line: LineTable) -> bool:
    return line.splines is None and line.shape != "constant"


def _has_open_splines(lines: tuple[LineTable, ...]) -> bool:
    return any(line.splines is None and line.shape == "splines" for line in lines)


def _stated_intervals(lines: list[LineTable] | tuple[LineTable, ...]) -> int:
    """The fewest equal intervals whose knots include those of every line that states its splines."""
    return math.lcm(*(line.splines - 2 for line in lines if line.splines))


def _carriers(lines: list[LineTable], oscillators: tuple[float, ...], transitions: Callable[[], Carriers]) -> Carriers:
    """Those that each line has been given, or else those on its transitions."""
    needs_defaults = any(line.carriers_ghz is None for line in lines)
    found = transitions() if needs_defaults else ((),) * len(lines)
    carriers = []
    for line, frequencies, oscillator in zip(lines, found, oscillators, strict=True):
        listed = line.carriers_ghz
        if listed is None:
            listed = [0.0] if line.shape == "constant" else [in_ghz(one - oscillator) for one in frequencies]
            is_one_sided = line.min_amplitude_mhz is not None and line.min_amplitude_mhz >= 0
            if is_one_sided and 0 not in listed:
                listed.append(0.0)
        if line.is_real:
            listed = with_negatives(listed)
        carriers.append(tuple(GHZ * carrier for carrier in listed))
    return tuple(carriers)


def line_shapes(settings: Settings, lines: list[LineTable], basis: PulseBasis) -> tuple[LineShape, ...]:
    """What each line may play of the common basis."""
    shapes = []
    for number, line in enumerate(lines):
        # A stored job states the splines that its search chose, and a resumed search may still refine those.
        is_own_count = bool(settings.line and settings.line[number].splines) or line.splines != basis.splines
        has_own_knots = line.shape == "splines" and line.splines is not None and is_own_count
        shapes.append(
            LineShape(
                intervals=line.splines - 2 if line.splines and has_own_knots else None,
                is_constant=line.shape == "constant",
                is_real=line.is_real,
                zero_ends=bool(line.zero_ends),
            )
        )
    return tuple(shapes)


def basis_keys(settings: Settings, basis: PulseBasis) -> PulseTable:
    """[pulse], with the splines and carriers that give this basis. Carriers that were given keep their digits."""
    lines = complete_lines(settings, basis.controls)
    carriers = []
    for line, frequencies in zip(lines, basis.carriers, strict=True):
        given = line.carriers_ghz or []
        exact = with_negatives(given) if line.is_real else given
        carriers.append(exact + [in_ghz(frequency) for frequency in frequencies[len(exact) :]])
    is_stated = settings.pulse.splines is not None and _stated_intervals(lines) == basis.intervals
    splines = settings.pulse.splines if is_stated else basis.splines
    return settings.pulse.model_copy(update={"splines": splines, "carriers_ghz": carriers})
