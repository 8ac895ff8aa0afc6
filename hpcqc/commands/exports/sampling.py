"""A result's pulse as held samples, with the verdict on exactly those."""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from hpcqc.commands.exports.verdict import Miss, Verdict, miss_as_played, score_as_played
from hpcqc.job.build.instrument import too_slow_for
from hpcqc.job.build.lines import key_of
from hpcqc.job.job import Job
from hpcqc.kernels.replay.drives import HeldDrive
from hpcqc.model.pulse.channel import Channel
from hpcqc.model.pulse.instrument import Instrument, LineSamples
from hpcqc.problem.signal import Drive
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.limits import MAX_SAMPLES, require_at_most, require_memory
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import GHZ, RealArray
from hpcqc.search.advice.misses import command_for
from hpcqc.search.results.result import Result
from hpcqc.search.verification.score import Score
from hpcqc.simulation.signals.direct import Direct
from hpcqc.simulation.signals.generator import Generated, rounded

_ROUND_OFF = 1e-12
_MOST_DOUBLINGS = 8  # of a default rate
_REPORTED = (
    "infidelity",
    "guard_population",
    "infidelity_more_levels",
    "worst_infidelity",
    "worst_state_infidelity",
    "leftover_flux",
    "leftover_phase_rad",
)
_UNCHECKED = (
    "whether these samples meet the goal is unknown, since no file holds the job's target.function. "
    "To check them, export hpcqc.Result.load(path, function=f) from Python"
)


@dataclass(frozen=True, eq=False)
class Staircase(Direct):
    """A signal whose replays play held samples. Its sweeps, which only find small differences, stay smooth."""

    held: HeldDrive

    def drive(self, coefficients: RealArray) -> Drive:
        return self.held


class Converter(NamedTuple):
    """The converter that a maker's generator has for one line."""

    bits: int
    full_scale: float  # what its largest code plays, in rad/ns or in flux quanta
    keys: dict[str, Any]  # the overrides that solve the job for it


def require_rate(result: Result, rate_ghz: float) -> None:
    """Refuse a rate that is absurd, that differs from the job's instrument's, or that gives too many samples."""
    if not 1e-6 <= rate_ghz <= 1e5:
        hint = ", and looks like a wrong unit" if rate_ghz > 1e5 else ""
        raise InputError(f"--rate-ghz: {rate_ghz:g} is no sample rate{hint}. Give samples per ns, such as 2.4.")
    solved = [line.rate_ghz for line in result.job.lines if line.rate_ghz]
    count = rate_ghz * result.pulse.basis.duration
    if len(solved) == len(result.job.lines) and not np.allclose(solved, rate_ghz, rtol=1e-9, atol=0):
        listed = " and ".join(f"{rate:g}" for rate in dict.fromkeys(solved))
        raise InputError(f"--rate-ghz: the pulse is made for {listed} GS/s alone. {_advice_for_rate(result, rate_ghz)}")
    if solved and not math.isclose(count, round(count)):
        raise InputError(
            f"--rate-ghz: the gate has {count:.6g} such samples, and beside lines with a rate of their own it needs a "
            f"whole number. {_advice_for_rate(result, rate_ghz)}"
        )
    if solved:
        count = math.lcm(round(count), *(round(rate * result.pulse.basis.duration) for rate in solved))
    samples = count * result.pulse.basis.controls
    require_at_most(samples, MAX_SAMPLES, "samples", "Lower --rate-ghz.")
    require_memory(200 * samples, "this many samples", "Lower --rate-ghz.", alone=True)  # bytes, with their text


def sampled(result: Result, rate_ghz: float | None, converters: list[Converter], ranks: Ranks) -> Verdict:
    """Sample the pulse, and judge exactly those samples. Every rank calls this.

    A line with a sample rate gives its own samples, which pass its converter if there are any. Any other line's smooth
    pulse is sampled at `rate_ghz`, or else at a rate that keeps the goal.
    """
    origin = result.job.problem.signal.origin
    if not isinstance(origin, Generated):
        return _smooth_pulse_verdict(result, rate_ghz, ranks)
    if None in origin.instrument.channels:
        return _partly_smooth_verdict(result, origin, rate_ghz, ranks)
    return _instrument_verdict(result, origin, converters, ranks)


def key_for(job: Job, number: int, name: str) -> str:
    """Return the key that sets this one of [instrument] for a line. Flux lines and drives have unlike generators."""
    is_own = job.problem.is_flux.any() or key_of(job.settings, number, name).startswith("line.")
    return f"line.{number}.{name}" if is_own else f"instrument.{name}"


def changes_for_rate(job: Job, number: int, rate_ghz: float | str) -> dict[str, Any]:
    """Return the overrides that solve the job for a generator of this rate on one line."""
    changes: dict[str, Any] = {key_for(job, number, "rate_ghz"): rate_ghz}
    # On samples, limits on the coefficients would become limits on the pulse itself, and lines would lose their shapes.
    if job.problem.coefficient_limits is None and not job.settings.line and job.settings.pulse.shape != "constant":
        changes["pulse.shape"] = "samples"
    return changes


def _instrument_verdict(result: Result, origin: Generated, converters: list[Converter], ranks: Ranks) -> Verdict:
    through = _through(origin, converters) if converters else origin
    verdict = _held_by(result, through)
    if through is origin:
        return _judged(verdict, result.score)
    if not result.job.problem.target.can_match:
        return replace(verdict, unchecked=_UNCHECKED)
    score = score_as_played(result, result.job, through, ranks)
    bits = min(converter.bits for converter in converters)
    changes = {key: value for converter in converters for key, value in converter.keys.items()}
    command = command_for(result.saved, result.path, changes, f"{bits}bits")
    keys = dict.fromkeys("volts_per_flux" if line.is_flux else "full_scale_mhz" for line in result.job.lines)
    advice = f"Attenuate the line and measure its {' or '.join(keys)} again, or solve with the rounding:\n  {command}"
    return _judged(
        verdict, score, miss_as_played(result, score, f"when rounded to the generator's {bits} bits", advice)
    )


@dataclass(frozen=True, eq=False)
class Rounded(Generated):
    """An instrument's signal whose samples, which may be rounded already, pass other converters."""

    converters: list[Converter]

    def line_samples(self, coefficients: RealArray) -> LineSamples:
        assert self.limits is not None
        limits = replace(self.limits, full_scale=np.array([converter.full_scale for converter in self.converters]))
        return rounded(super().line_samples(coefficients), limits, [converter.bits for converter in self.converters])


def _through(origin: Generated, converters: list[Converter]) -> Generated:
    """Return the signal behind these converters, which is the same one if the job has them already."""
    limits = origin.limits
    assert limits is not None
    has_their_bits = [channel.bits for channel in origin.instrument.sampled.values()] == [
        own.bits for own in converters
    ]
    full_scales = [converter.full_scale for converter in converters]
    if has_their_bits and limits.full_scale is not None and np.allclose(limits.full_scale, full_scales, 1e-12, 0):
        return origin
    return Rounded(origin.shape, origin.oscillators, origin.instrument, limits, converters)


def _held_by(result: Result, origin: Generated) -> Verdict:
    """Return the samples of a signal that has a channel for every line, without a judgement."""
    duration = result.pulse.basis.duration
    pieces = origin.instrument.pieces
    channels = origin.instrument.sampled.values()
    repeats = tuple(pieces // channel.count for channel in channels)
    by_line = zip(origin.line_samples(result.coefficients), repeats, strict=True)
    held = HeldDrive(np.array([np.repeat(np.array(own), count) for own, count in by_line]), duration / pieces, duration)
    pairs = zip(result.job.lines, channels, strict=True)
    rates_ghz = [line.rate_ghz or channel.count / duration for line, channel in pairs]
    if max(repeats) == 1:
        return Verdict(held, {"rate_ghz": rates_ghz[0], "samples": pieces})
    return Verdict(held, {"line_rates_ghz": rates_ghz}, repeats=repeats)


def _judged(verdict: Verdict, score: Score, miss: Miss | None = None) -> Verdict:
    return replace(verdict, figures=verdict.figures | _reported(score), miss=miss)


def _partly_smooth_verdict(result: Result, origin: Generated, rate_ghz: float | None, ranks: Ranks) -> Verdict:
    """Sample the lines that have no rate. By default they take a multiple of the others' rates that keeps the goal."""
    basis = result.pulse.basis
    pieces = origin.instrument.pieces
    can_match = result.job.problem.target.can_match
    if rate_ghz is None:
        first = pieces * math.ceil(basis.sample_count(16 if can_match else 64) / pieces)
        counts = [first * 2**power for power in range(_MOST_DOUBLINGS + 1)]
    else:
        counts = [round(rate_ghz * basis.duration)]
    for count in counts:
        added = Channel(basis.duration / count, count)
        played = replace(origin, instrument=Instrument(tuple(own or added for own in origin.instrument.channels)))
        if not can_match:
            return replace(_held_by(result, played), unchecked=_UNCHECKED)
        score = score_as_played(result, result.job, played, ranks)
        if _is_last_rate(result, score, count * basis.controls):
            break
    rate_ghz = count / basis.duration
    miss = miss_as_played(result, score, f"as samples at {rate_ghz:g} GS/s", _advice_for_rate(result, rate_ghz))
    return _judged(_held_by(result, played), score, miss)


def _smooth_pulse_verdict(result: Result, rate_ghz: float | None, ranks: Ranks) -> Verdict:
    if not result.job.problem.target.can_match:
        # Nothing can tell which rate is enough, so the default is ample: 64 samples in the shortest period.
        rate_ghz = rate_ghz or result.pulse.basis.sample_count(64) / result.pulse.basis.duration
        held = HeldDrive.of(result.pulse, rate_ghz)
        return Verdict(held, {"rate_ghz": rate_ghz, "samples": held.pieces}, unchecked=_UNCHECKED)
    if rate_ghz is None:
        rate_ghz, held, score = _sampled_finely_enough(result, ranks)
    else:
        held = HeldDrive.of(result.pulse, rate_ghz)
        score = _held_score(result, result.job, held, ranks)
    figures = {"rate_ghz": rate_ghz, "samples": held.pieces, **_reported(score), "smooth_infidelity": result.infidelity}

    advice = _advice_for_rate(result, rate_ghz)
    how = f"as samples at {rate_ghz:g} GS/s"
    fastest_ghz = np.abs(result.pulse.basis.frequencies).max() / GHZ
    if 2 * fastest_ghz >= rate_ghz:
        how += f", too low for the carrier at {fastest_ghz:g} GHz"
    miss = miss_as_played(result, score, how, advice)

    is_last_sample_cut = not math.isclose(held.pieces * held.period, held.duration, rel_tol=_ROUND_OFF)
    if is_last_sample_cut:
        whole_score = _whole_samples_score(result, held, ranks)
        figures["whole_samples_infidelity"] = whole_score.largest
        how = f"as {held.pieces} whole samples at {rate_ghz:g} GS/s, where the gate has {held.duration * rate_ghz:.2f}"
        miss = miss or miss_as_played(result, whole_score, how, advice)
    return Verdict(held, figures, miss)


def _reported(score: Score) -> dict[str, Any]:
    return {key: value for key, value in score.figures().items() if key in _REPORTED}


def _sampled_finely_enough(result: Result, ranks: Ranks) -> tuple[float, HeldDrive, Score]:
    """Double the rate until sampling costs the goal nothing, and return that rate, its samples and their score.

    The rates start at 16 samples in the pulse's shortest period, and double at most eight times. Each is a power of two
    in GHz, raised until the gate is a whole number of samples.
    """
    basis = result.pulse.basis
    first_power = math.ceil(math.log2(basis.sample_count(16) / basis.duration))
    for power in range(first_power, first_power + _MOST_DOUBLINGS + 1):
        count = math.ceil(2.0**power * basis.duration * (1 - _ROUND_OFF))
        rate_ghz = count / basis.duration
        held = HeldDrive.of(result.pulse, rate_ghz)
        score = _held_score(result, result.job, held, ranks)
        if _is_last_rate(result, score, held.values.size):
            break
    return rate_ghz, held, score


def _is_last_rate(result: Result, score: Score, samples: int) -> bool:
    """Whether so many samples, which have this score, are fine enough, or twice as many would be too many."""
    if 2 * samples > MAX_SAMPLES / 10:
        return True
    if result.status == "met":
        return score.meets(result.job.settings.target)
    return score.infidelity <= 1.1 * result.infidelity


def _held_score(result: Result, job: Job, held: HeldDrive, ranks: Ranks) -> Score:
    signal = job.problem.signal
    return score_as_played(result, job, Staircase(signal.shape, signal.oscillators, held), ranks)


def _whole_samples_score(result: Result, held: HeldDrive, ranks: Ranks) -> Score:
    """Score the samples with the last one held for its whole period, as an instrument would play it."""
    duration = held.pieces * held.period
    with ranks.together():
        longer_job = result.saved.varied(
            {"target.duration_ns": duration, "integrator.steps": None, "start.file": None, "start.kind": None}
        )
    return _held_score(result, longer_job, replace(held, duration=duration), ranks)


def _advice_for_rate(result: Result, rate_ghz: float) -> str:
    """Say how to solve for this rate on the lines that have none, or on all of them if each has one."""
    job = result.job
    numbers = [number for number, line in enumerate(job.lines) if line.rate_ghz is None] or list(range(len(job.lines)))
    complaint = too_slow_for(job.device, rate_ghz, numbers) if job.device else None
    if complaint:
        return f"No pulse could do better, since {complaint}."
    changes: dict[str, Any] = {}
    for number in numbers:
        changes |= changes_for_rate(job, number, float(f"{rate_ghz:.12g}"))
    command = command_for(result.saved, result.path, changes, f"{rate_ghz:g}GSps")
    return f"{filter_advice(job)}Solve it for that rate:\n  {command}"


def filter_advice(job: Job) -> str:
    """Return a sentence that asks for the filter of a smooth flux line that is to be sampled; or none."""
    for number, line in enumerate(job.lines):
        if line.is_flux and not line.is_off and line.rate_ghz is None:
            return (
                f"Bare steps of a flux excite its circuit, so add the line's filter, as line.{number}.bandwidth_ghz. "
            )
    return ""
