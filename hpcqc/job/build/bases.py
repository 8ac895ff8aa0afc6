"""The lines' splines and carriers: those that a job gives, the defaults for the rest, and what a search may add."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcqc.job.build.limits import least_limits, line_extents
from hpcqc.job.build.lines import (
    FEWEST_WITH_ZERO_ENDS,
    complete_lines,
    is_one_sided,
    keeps_sign_by_weights,
    listed_lines,
)
from hpcqc.job.schema.pulse import LineTable, PulseTable
from hpcqc.job.schema.settings import Settings
from hpcqc.model import defaults
from hpcqc.model.baseband import Baseband, find_baseband
from hpcqc.model.device.device import Device
from hpcqc.model.operators.system import System
from hpcqc.model.pulse.line_shape import LineShape, with_negatives
from hpcqc.model.pulse.splines import SAME_CARRIER, PulseBasis, in_ghz
from hpcqc.model.tuning import modulated_transitions, tunings_of
from hpcqc.problem.target import Target
from hpcqc.runtime.limits import MAX_COEFFICIENTS, require_at_most
from hpcqc.runtime.units import GHZ, RealArray

Carriers = tuple[tuple[float, ...], ...]  # of each line, in rad/ns


@dataclass(frozen=True, eq=False)
class Bases:
    """The job's basis, and the others that its pulse may have where the job leaves the splines or carriers open."""

    default: PulseBasis
    system: System  # in the rotating frame, if it has one
    oscillators: tuple[float, ...]  # by which each line's carriers lie below that system's transitions
    lines: tuple[LineTable, ...]  # complete, with None for what the job leaves open
    may_gain_carriers: tuple[bool, ...]  # the lines that list none themselves, and could play more
    has_idle_q: tuple[bool, ...]  # the Hermitian controls of custom matrices, whose q does nothing

    def is_real(self, number: int, basis: PulseBasis) -> bool:
        """Whether a line has no q. One whose q would be idle needs it only for a carrier without its negative."""
        return self.lines[number].is_real or (self.has_idle_q[number] and _is_mirrored(basis.carriers[number]))

    def missing_carriers(self, basis: PulseBasis) -> list[tuple[int, float]]:
        """Return the line and the frequency of each carrier that a search could add to this basis."""
        unserved = defaults.missing_carriers(self.system, basis, self.oscillators)
        missing = []
        for number, line in enumerate(self.lines):
            is_steady_flux = line.is_flux and not any(basis.carriers[number])  # Its gate needs no modulation.
            if is_steady_flux or not self.may_gain_carriers[number]:
                continue
            carriers = [carrier for control, carrier in unserved if control == number]
            if self.is_real(number, basis):
                carriers = with_negatives(carriers)
            missing += [(number, carrier) for carrier in carriers]
        return missing

    def admits(self, stored: PulseBasis) -> bool:
        """Whether a stored pulse can stay in its basis, since that agrees with all that the job states."""
        if not self.has_carriers(stored):
            return False
        splines = stored.splines if self._allows_knots_of(stored) else self.default.splines
        return replace(self.default, splines=splines, carriers=stored.carriers).is_close(stored)

    def _allows_knots_of(self, stored: PulseBasis) -> bool:
        """Whether some lines leave their splines open and could have these, which include the other lines' knots."""
        open_lines = [line for line in self.lines if line.shape == "splines" and line.splines is None]
        if stored.splines < FEWEST_WITH_ZERO_ENDS and any(line.zero_ends for line in open_lines):
            return False
        return bool(open_lines) and stored.intervals % _stated_intervals(self.lines) == 0

    def has_carriers(self, stored: PulseBasis) -> bool:
        """Whether a basis has the job's carriers. Where the job leaves them open, more may follow those."""
        if stored.controls != self.default.controls:
            return False
        for line, expected, carriers in zip(self.lines, self.default.carriers, stored.carriers, strict=True):
            if line.is_real and not _is_mirrored(carriers):
                return False
            if line.shape == "splines" and line.carriers_ghz is None:
                carriers = carriers[: len(expected)]
            if len(carriers) != len(expected) or np.abs(np.subtract(carriers, expected)).max() >= SAME_CARRIER:
                return False
        return True


def _is_mirrored(carriers: tuple[float, ...]) -> bool:
    """Whether each carrier's negative is there too, as a real pulse needs."""
    return len(with_negatives(list(carriers))) <= len(carriers)


def build_bases(
    settings: Settings, lines: list[LineTable], system: System, device: Device | None, target: Target, ranges: int
) -> Bases:
    """Choose the splines and carriers for this target, under so many hard ranges of [robust].

    The lines are complete. The system and the device are in the rotating frame.
    """
    duration = settings.target.duration_ns
    oscillators = device.oscillators if device else (0.0,) * system.controls
    transitions, baseband = _transitions(lines, system, device, target, duration)
    carriers = tuple(map(_line_carriers, lines, transitions, oscillators))

    intervals = _stated_intervals(lines)
    is_open = np.array([line.splines is None and line.shape != "constant" for line in lines])
    if is_open.any():
        is_flux = np.array([line.is_flux for line in lines])
        limits = np.where(is_open & ~is_flux, least_limits(lines), 0.0)
        choose_splines, rate = _spline_rule(system, limits, baseband, _has_chip_carriers(device, lines))
        carrier_count = sum(len(carriers[number]) for number in np.flatnonzero(is_open))
        splines = choose_splines(
            duration * rate / math.pi, len(system.essential), target.columns, carrier_count, ranges
        )
        if is_flux[is_open].any():
            splines = max(splines if limits.any() else 0, defaults.flux_splines(duration))
        intervals *= math.ceil((splines - 2) / intervals)  # A multiple keeps the knots of the other lines.

    basis = PulseBasis(duration, intervals + 2, carriers)
    _require_size_within_limit(basis, lines)
    pairs = zip(listed_lines(settings, len(lines)), lines, strict=True)
    may_gain_carriers = tuple(
        listed.carriers_ghz is None and line.shape != "constant" and not keeps_sign_by_weights(line)
        for listed, line in pairs
    )
    is_hermitian = ~system.has_q & (device is None)
    has_idle_q = tuple(bool(is_hermitian[c]) and not _counts_q(line, settings) for c, line in enumerate(lines))
    return Bases(basis, system, oscillators, tuple(lines), may_gain_carriers, has_idle_q)


def _has_chip_carriers(device: Device | None, lines: list[LineTable]) -> bool:
    return device is not None and device.is_chip and any(line.carriers_ghz is None for line in lines)


def _transitions(
    lines: list[LineTable], system: System, device: Device | None, target: Target, duration: float
) -> tuple[Carriers, Baseband]:
    """Return the frequencies that each line's default carriers are to reach, and the controls that need none."""
    has_open_carriers = any(line.carriers_ghz is None for line in lines)
    baseband = Baseband(np.zeros(len(lines), bool))
    if device and (device.has_moving_basis or _has_chip_carriers(device, lines)):
        transitions = defaults.chip_carriers(device, duration)
    elif has_open_carriers:
        transitions = defaults.default_carriers(system, duration)
    else:
        transitions = ((),) * len(lines)
    if not has_open_carriers:
        return transitions, baseband

    if device:
        overrides = _modulations(device, system, lines, target, duration)
    else:
        has_one_side = np.array([is_one_sided(line) for line in lines])
        baseband = find_baseband(system, least_limits(lines), has_one_side, transitions, target.columns)
        overrides = dict.fromkeys(np.flatnonzero(baseband.has_control).tolist(), (0.0,))
    return tuple(overrides.get(number, listed) for number, listed in enumerate(transitions)), baseband


def _spline_rule(
    system: System, limits: RealArray, baseband: Baseband, is_chip: bool
) -> tuple[Callable[[float, int, int, int, int], int], float]:
    """Return the rule for the number of splines under these limits (C,), and the rate in rad/ns that it goes by."""
    if is_chip:
        return defaults.chip_splines, (limits * defaults.drive_strengths(system)).max()
    if limits.any() and baseband.has_control[limits > 0].all():
        return defaults.baseband_splines, baseband.fastest
    return defaults.default_splines, defaults.spline_rate(system, limits) if limits.any() else 0.0


def _counts_q(line: LineTable, settings: Settings) -> bool:
    """Whether something on the line's way may turn its q into a p, or the job asks about its modulus."""
    has_mixer = line.iq_gain is not None or line.iq_phase_deg is not None
    may_mix = has_mixer or bool(settings.instrument.crosstalk or settings.instrument.response)
    return may_mix or line.max_modulus_mhz is not None


def _modulations(
    device: Device, system: System, lines: list[LineTable], target: Target, duration: float
) -> dict[int, tuple[float, ...]]:
    """Return the carriers of each line that tunes a frequency: 0, and any modulation that the target needs."""
    least, most = line_extents(lines)
    limits = {number: (least[number], most[number]) for number in device.tuning_lines if least[number] < most[number]}
    tunings = tunings_of(device, system, limits) if device.exchange else []
    gates = target.example_gates(system.essential)
    needed = modulated_transitions(device, tunings, gates, duration) if tunings else []

    modulations = {}
    for number in device.tuning_lines:
        carriers = [0.0]
        for transition in needed:
            joining = [tuning for tuning in tunings if tuning.control == number and tuning.joins(transition)]
            if joining and not is_one_sided(lines[number]):
                amplitude = min(-least[number], most[number]) / 2
                carriers.append(min(tuning.resonance(transition, amplitude) for tuning in joining))
        modulations[number] = defaults.distinct(np.array(carriers), 2 * math.pi / duration)
    return modulations


def _stated_intervals(lines: Sequence[LineTable]) -> int:
    """Return the fewest equal intervals whose knots include those of every line that states its splines."""
    return math.lcm(*(line.splines - 2 for line in lines if line.splines))


def _line_carriers(line: LineTable, transitions: tuple[float, ...], oscillator: float) -> tuple[float, ...]:
    """Return the carriers that the line was given, or else those on its transitions, in rad/ns."""
    if line.carriers_ghz is not None:
        carriers_ghz = line.carriers_ghz
    elif line.shape == "constant":
        carriers_ghz = [0.0]
    else:
        carriers_ghz = [in_ghz(transition - oscillator) for transition in transitions]
        if is_one_sided(line) and 0 not in carriers_ghz:
            carriers_ghz.append(0.0)
    if line.is_real:
        carriers_ghz = with_negatives(carriers_ghz)
    return tuple(GHZ * carrier for carrier in carriers_ghz)


def _require_size_within_limit(basis: PulseBasis, lines: list[LineTable]) -> None:
    if len({line.splines for line in lines}) > 1:
        fix = "The lines share the knots of them all, so choose splines − 2 that divide each other, or fewer."
    else:
        fix = "Lower pulse.splines, or use fewer carriers."
    require_at_most(basis.size, MAX_COEFFICIENTS, "coefficients", fix)


def line_shapes(settings: Settings, bases: Bases, basis: PulseBasis) -> tuple[LineShape, ...]:
    """Return what each of the complete lines may play of the common basis."""
    shapes = []
    for number, listed in enumerate(listed_lines(settings, basis.controls)):
        line = bases.lines[number]
        # A stored job's [pulse] states the splines that its search chose, and a resumed search may still refine those.
        follows_basis = listed.splines is None and line.splines == basis.splines
        intervals = None
        if line.shape == "splines" and line.splines is not None and not follows_basis:
            intervals = line.splines - 2
        is_constant = line.shape == "constant"
        shapes.append(
            LineShape(intervals, is_constant, bases.is_real(number, basis), bool(line.zero_ends), line.is_flux)
        )
    return tuple(shapes)


def basis_keys(settings: Settings, basis: PulseBasis) -> PulseTable:
    """Return [pulse] with the splines and carriers that give this basis. Carriers that were given keep their digits."""
    lines = complete_lines(settings, basis.controls)
    carriers_ghz = []
    for line, carriers in zip(lines, basis.carriers, strict=True):
        given = line.carriers_ghz or []
        if line.is_real:
            given = with_negatives(given)
        carriers_ghz.append(given + [in_ghz(carrier) for carrier in carriers[len(given) :]])

    # The basis may be finer than [pulse] says, to include the knots of a line with splines of its own.
    splines = settings.pulse.splines
    if splines is None or _stated_intervals(lines) != basis.intervals:
        splines = basis.splines
    return settings.pulse.model_copy(update={"splines": splines, "carriers_ghz": carriers_ghz})
