"""A result's pulse as held samples, with the verdict on exactly those."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hpcqc.commands.exports.verdict import Verdict, miss_as_played, score_as_played
from hpcqc.job.build.instrument import too_slow_for
from hpcqc.job.job import Job
from hpcqc.kernels.replay.drives import HeldDrive
from hpcqc.problem.signal import Drive
from hpcqc.runtime.errors import InputError
from hpcqc.runtime.limits import MAX_SAMPLES, require_at_most, require_memory
from hpcqc.runtime.mpi.ranks import Ranks
from hpcqc.runtime.units import GHZ, ComplexArray, RealArray
from hpcqc.search.advice.misses import command_for
from hpcqc.search.results.result import Result
from hpcqc.search.verification.score import Score
from hpcqc.simulation.signals.direct import Direct
from hpcqc.simulation.signals.generator import Generated

_ROUND_OFF = 1e-12
_REPORTED = ("infidelity", "guard_population", "infidelity_more_levels", "worst_infidelity", "worst_state_infidelity")


@dataclass(frozen=True, eq=False)
class Staircase(Direct):
    """A signal whose replays play held samples. Its sweeps, which only find small differences, stay smooth."""

    held: HeldDrive

    def drive(self, coefficients: RealArray) -> Drive:
        return self.held


@dataclass(frozen=True, eq=False)
class Rounded(Generated):
    """An instrument's signal whose samples, which may be rounded already, pass a converter of so many bits."""

    bits: int

    def samples(self, coefficients: RealArray) -> ComplexArray:
        assert self.limits is not None
        return self.limits.rounded(super().samples(coefficients), self.bits)


def require_rate(result: Result, rate_ghz: float) -> None:
    """Refuse a rate that is absurd, that differs from the job's instrument's, or that gives too many samples."""
    if not 1e-6 <= rate_ghz <= 1e5:
        hint = ", and looks like a wrong unit" if rate_ghz > 1e5 else ""
        raise InputError(f"--rate-ghz: {rate_ghz:g} is no sample rate{hint}. Give samples per ns, such as 2.4.")
    solved_ghz = result.job.settings.instrument.rate_ghz
    if solved_ghz and not math.isclose(solved_ghz, rate_ghz):
        advice = _advice_for_rate(result, rate_ghz)
        raise InputError(f"--rate-ghz: the pulse is made for {solved_ghz:g} GS/s alone. {advice}")
    samples = rate_ghz * result.pulse.basis.duration * result.pulse.basis.controls
    require_at_most(samples, MAX_SAMPLES, "samples", "Lower --rate-ghz.")
    require_memory(200 * samples, "this many samples", "Lower --rate-ghz.", alone=True)  # bytes, with their text


def sampled(result: Result, rate_ghz: float | None, bits: int | None, ranks: Ranks) -> Verdict:
    """Sample the pulse, and judge exactly those samples. Every rank calls this.

    A job with an instrument gives that instrument's samples, rounded to `bits` if there are any. Any other job's smooth
    pulse is sampled at `rate_ghz`, or else at a rate that keeps the goal.
    """
    origin = result.job.problem.signal.origin
    if isinstance(origin, Generated):
        return _instrument_verdict(result, origin, bits, ranks)
    return _smooth_pulse_verdict(result, rate_ghz, ranks)


def changes_for_rate(job: Job, rate_ghz: float | str) -> dict[str, Any]:
    """Return the overrides that solve the job for a generator of this rate."""
    changes: dict[str, Any] = {"instrument.rate_ghz": rate_ghz}
    # On samples, limits on the coefficients would become limits on the pulse itself, and lines would lose their shapes.
    if job.problem.coefficient_limits is None and not job.settings.line and job.settings.pulse.shape != "constant":
        changes["pulse.shape"] = "samples"
    return changes


def _instrument_verdict(result: Result, origin: Generated, bits: int | None, ranks: Ranks) -> Verdict:
    is_rounded_anew = bits is not None and bits != origin.instrument.bits
    if bits and is_rounded_anew:
        origin = Rounded(origin.shape, origin.oscillators, origin.instrument, origin.limits, bits)
    held = HeldDrive(origin.samples(result.coefficients), origin.instrument.period, result.pulse.basis.duration)
    rate_ghz = result.job.settings.instrument.rate_ghz
    score = result.score
    miss = None
    if is_rounded_anew:
        if not result.job.problem.target.can_match:
            return _unchecked_verdict(held, rate_ghz)
        score = score_as_played(result, result.job, origin, ranks)
        command = command_for(result.saved, result.path, {"instrument.bits": bits}, f"{bits}bits")
        advice = f"Attenuate the line and lower instrument.full_scale_mhz, or solve with the rounding:\n  {command}"
        miss = miss_as_played(result, score, f"when rounded to the generator's {bits} bits", advice)
    return Verdict(held, _figures(held, rate_ghz, score), miss)


def _unchecked_verdict(held: HeldDrive, rate_ghz: float | None) -> Verdict:
    """Return the samples without figures, for a result that lacks its target's function."""
    reason = (
        "whether these samples meet the goal is unknown, since no file holds the job's target.function. "
        "To check them, export hpcqc.Result.load(path, function=f) from Python"
    )
    return Verdict(held, {"rate_ghz": rate_ghz, "samples": held.pieces}, unchecked=reason)


def _smooth_pulse_verdict(result: Result, rate_ghz: float | None, ranks: Ranks) -> Verdict:
    if not result.job.problem.target.can_match:
        # Nothing can tell which rate is enough, so the default is ample: 64 samples in the shortest period.
        rate_ghz = rate_ghz or result.pulse.basis.sample_count(64) / result.pulse.basis.duration
        return _unchecked_verdict(HeldDrive.of(result.pulse, rate_ghz), rate_ghz)
    if rate_ghz is None:
        rate_ghz, held, score = _sampled_finely_enough(result, ranks)
    else:
        held = HeldDrive.of(result.pulse, rate_ghz)
        score = _held_score(result, result.job, held, ranks)
    figures = _figures(held, rate_ghz, score) | {"smooth_infidelity": result.infidelity}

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


def _figures(held: HeldDrive, rate_ghz: float | None, score: Score) -> dict[str, Any]:
    reported = {key: value for key, value in score.figures().items() if key in _REPORTED}
    return {"rate_ghz": rate_ghz, "samples": held.pieces, **reported}


def _sampled_finely_enough(result: Result, ranks: Ranks) -> tuple[float, HeldDrive, Score]:
    """Double the rate until sampling costs the goal nothing, and return that rate, its samples and their score.

    The rates start at 16 samples in the pulse's shortest period, and double at most eight times. Each is a power of two
    in GHz, raised until the gate is a whole number of samples.
    """
    basis = result.pulse.basis
    first_power = math.ceil(math.log2(basis.sample_count(16) / basis.duration))
    for power in range(first_power, first_power + 9):
        count = math.ceil(2.0**power * basis.duration * (1 - _ROUND_OFF))
        rate_ghz = count / basis.duration
        held = HeldDrive.of(result.pulse, rate_ghz)
        score = _held_score(result, result.job, held, ranks)
        if result.status == "met":
            is_fine_enough = score.meets(result.job.settings.target)
        else:
            is_fine_enough = score.infidelity <= 1.1 * result.infidelity
        is_next_too_large = 2 * held.values.size > MAX_SAMPLES / 10
        if is_fine_enough or is_next_too_large:
            break
    return rate_ghz, held, score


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
    complaint = too_slow_for(result.job.device, rate_ghz) if result.job.device else None
    if complaint:
        return f"No pulse could do better, since {complaint}."
    changes = changes_for_rate(result.job, float(f"{rate_ghz:.12g}"))
    command = command_for(result.saved, result.path, changes, f"{rate_ghz:g}GSps")
    return f"Solve it for that rate:\n  {command}"
